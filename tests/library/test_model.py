"""What the shipped model promises of any binary, and how stores treat damaged models."""

import json
import shutil

import numpy as np
import pytest
from scipy.stats import qmc

from gwpdet import Emulator, ModelError
from support import ANGLE_RANGES, ONE, ROOT, random_binaries, run

ANGLES = tuple(ANGLE_RANGES)
EXTRINSIC = ANGLES[:4]


def anywhere(count, angles, seed=0):
    """Detector-frame binaries, far outside the domain too."""
    rng = np.random.default_rng(seed)
    masses = {f"mass_{n}_detector": 10 ** rng.uniform(-2, 5, count) for n in (1, 2)}
    return {name: c for name, c in random_binaries(count, seed, angles).items() if name not in ONE} | masses


@pytest.mark.parametrize("angles", [ANGLES, ANGLES[4:6], ()])
def test_probability_falls_from_the_ceiling_to_nothing(o3, angles):
    distances = np.geomspace(1e-22, 1e5, 400)
    binaries = {name: np.repeat(column, len(distances)) for name, column in anywhere(400, angles).items()}
    p = o3.predict(binaries | {"luminosity_distance_gpc": np.tile(distances, 400)}).reshape(400, -1)
    assert p[:, 0] == pytest.approx(0.9411, abs=1e-3)
    assert np.diff(p, axis=1).max() <= 3e-7  # float32's rounding near the ceiling
    assert p[:, -1].max() < 1e-6
    assert p.min() >= 0


def test_nothing_is_seen_past_a_redshift_of_ten(o3):
    binaries = anywhere(100_000, ANGLES)
    assert o3.predict(binaries | {"redshift": 10}).max() < 1e-6


@pytest.mark.parametrize(("angle", "period"), [("right_ascension", 2 * np.pi), ("polarization_angle", np.pi)])
def test_periodic_angles_have_no_seam(o3, angle, period):
    binaries = random_binaries(200)
    assert o3.predict(binaries | {angle: 1e-6}) == pytest.approx(
        o3.predict(binaries | {angle: period - 1e-6}), abs=1e-4
    )


@pytest.mark.parametrize(
    "missing",
    [
        ANGLES,
        (*EXTRINSIC, "phi_12"),
        EXTRINSIC,
        (*EXTRINSIC, "cos_tilt_1"),
        (*EXTRINSIC, "cos_tilt_2", "phi_12"),
        ANGLES[1:],
        ANGLES[1:4],
        ANGLES[4:],
        ("cos_inclination", "polarization_angle"),
        *((angle,) for angle in ANGLES),
    ],
    ids="+".join,
)
def test_the_average_is_the_converged_mean(o3, missing):
    rng = np.random.default_rng(len(missing))
    mass_1 = 300 ** rng.random(400)
    mass_2 = np.where(
        rng.random(400) < 0.5, mass_1 ** rng.random(400), np.maximum(mass_1 * rng.uniform(0.3, 1, 400), 1)
    )
    binaries = random_binaries(400, 1, [angle for angle in ANGLES if angle not in missing])
    binaries |= {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": 10 ** rng.uniform(-2.5, 0.3, 400)}
    for n, mass in ((1, mass_1), (2, mass_2)):
        binaries[f"a_{n}"] = np.where(mass < 2, 0.4, 1) * np.minimum(1.2 * binaries[f"a_{n}"], 1)
    average = o3.predict(binaries)
    rows = np.flatnonzero((average > 0.002) & (average < 0.92))[:40]

    points = qmc.Sobol(len(missing), rng=1).random(2 ** min(7 + 2 * len(missing), 15)).T
    filled = {name: np.repeat(column[rows], points.shape[1]) for name, column in binaries.items()}
    for angle, u in zip(missing, points, strict=True):
        low, high = ANGLE_RANGES[angle]
        filled[angle] = np.tile(low + (high - low) * u, len(rows))
    mean = o3.predict(filled).reshape(len(rows), -1).mean(axis=1)
    assert len(rows) == 40
    assert (np.abs(average[rows] - mean) <= np.where(mean > 0.05, 0.01 * mean, 0.001)).all()


@pytest.mark.parametrize(
    ("change", "inside"),
    [
        ({"mass_1_source": 300, "mass_2_source": 1, "redshift": 3, "a_1": 1, "a_2": 0.4}, True),
        ({"mass_1_source": 301}, False),
        ({"mass_2_source": 0.9}, False),
        ({"redshift": 3.1}, False),
        ({"mass_2_source": 1.9, "a_2": 0.5}, False),
    ],
)
def test_the_domain(o3, change, inside):
    assert o3.evaluate(ONE | change).in_domain[0] == inside


@pytest.fixture
def mine(tmp_path):
    return shutil.copytree(ROOT / "model_store/o3", tmp_path / "mine")


def test_a_users_store_adds_to_the_shipped_one(o3, mine):
    emulator = Emulator("mine", model_store=mine.parent)
    assert [card.name for card in emulator.models()] == ["o3", "mine"]
    assert emulator.predict(ONE) == o3.predict(ONE)


def test_a_wrong_checksum_is_refused_by_name(mine):
    (mine / "full.onnx").write_bytes((mine / "averaged.onnx").read_bytes())
    with pytest.raises(ModelError, match=r"'mine'.*checksum of full\.onnx"):
        Emulator("mine", model_store=mine.parent).predict(ONE)
    refusal = run("gwpdet-serve", check=False, GWPDET_MODEL_STORE=mine.parent)
    assert (refusal.returncode, "'mine'" in refusal.stderr, "Traceback" in refusal.stderr) == (1, True, False)


def test_a_newer_format_is_refused_by_name(mine):
    card = json.loads((mine / "card.json").read_text())
    (mine / "card.json").write_text(json.dumps(card | {"format_version": 2, "new_field": 1}))
    with pytest.raises(ModelError, match="'mine' has format version 2"):
        Emulator("mine", model_store=mine.parent).predict(ONE)
