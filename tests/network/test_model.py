"""What every shipped model promises of any binary, and how stores treat damaged models."""

import json
import shutil

import numpy as np
import pytest
from scipy.stats import qmc

from gwpdet import Emulator, ModelError
from gwpdet.network import engine
from support import ANGLE_RANGES, MODELS, NEXT_DETECTORS, ONE, ROOT, random_binaries, run

ANGLES = tuple(ANGLE_RANGES)
EXTRINSIC = ANGLES[:4]
ALL_BUT_SKY = (ANGLES[0], *ANGLES[4:])
# The shares of the time that count, from the segment lists and the duty factors.
CEILINGS = {"o1": 0.378, "o2": 0.441, "o3": 0.9411, "o4a": 0.830, "o4b": 0.8503, "o5": 1 - 0.3**3}
CEILINGS |= {"asharp": 1 - 0.15**3, "ce": 0.85, "et": 1 - 0.15**3, "et_2ce": 1 - 0.15**5}


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return Emulator(request.param)


def anywhere(count, angles, seed=0):
    """Detector-frame binaries, far outside the domain too."""
    rng = np.random.default_rng(seed)
    masses = {f"mass_{n}_detector": 10 ** rng.uniform(-2, 5, count) for n in (1, 2)}
    return {name: c for name, c in random_binaries(count, seed, angles).items() if name not in ONE} | masses


@pytest.mark.parametrize("angles", [ANGLES, ANGLES[4:6], ALL_BUT_SKY, ()])
@pytest.mark.parametrize("options", [{}, {"model_draw": 7}], ids=["best", "drawn"])
@pytest.mark.slow
def test_probability_falls_from_the_ceiling_to_nothing(model, angles, options):
    distances = np.geomspace(1e-22, 1e5, 400)  # Gpc
    # These averages take hundreds of evaluations a row.
    is_dear = angles == ALL_BUT_SKY or (not angles and (options or model.model != "o3"))
    count = 8 if is_dear else 150
    rows = anywhere(count, angles)
    binaries = {name: np.repeat(column, len(distances)) for name, column in rows.items()}
    p = model.predict(binaries | {"luminosity_distance_gpc": np.tile(distances, count)}, **options).reshape(count, -1)
    mass_1, mass_2 = rows["mass_1_detector"], rows["mass_2_detector"]
    is_unsearched = ((mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2 < 0.85) & (model.model in ("o3", "o4a", "o4b"))
    assert (np.isnan(p) == is_unsearched[:, None]).all()
    p, total_mass = p[~is_unsearched], (mass_1 + mass_2)[~is_unsearched]
    # In these forecasts, a signal that ends below the band is not seen at any distance.
    in_band = (total_mass < 9000) | (model.model not in NEXT_DETECTORS)
    assert p[in_band, 0] == pytest.approx(CEILINGS[model.model], abs=1e-3)
    assert np.diff(p, axis=1).max() <= 3e-7  # float32's rounding near the ceiling
    assert p.min() >= 0
    assert p[:, -1].max() < 1e-6


def test_nothing_is_seen_past_a_redshift_of_ten(o3):
    binaries = anywhere(100_000, ANGLES)
    assert np.nanmax(o3.predict(binaries | {"redshift": 10})) < 1e-6  # the lightest have no answer


@pytest.mark.parametrize(("angle", "period"), [("right_ascension", 2 * np.pi), ("polarization_angle", np.pi)])
def test_periodic_angles_have_no_seam(model, angle, period):
    binaries = random_binaries(200)
    assert model.predict(binaries | {angle: 1e-6}) == pytest.approx(
        model.predict(binaries | {angle: period - 1e-6}), abs=1e-4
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
@pytest.mark.slow
def test_the_average_is_the_converged_mean(model, missing):
    rng = np.random.default_rng(len(missing))
    domain, log_farthest = model.card().domain, 2 if model.model in NEXT_DETECTORS else 0.3
    mass_1 = domain.mass_min * (domain.mass_max / domain.mass_min) ** rng.random(400)
    lightest = np.maximum(domain.mass_min, (domain.mass_ratio_min or 0) * mass_1)
    mass_2 = np.where(
        rng.random(400) < 0.5,
        lightest * (mass_1 / lightest) ** rng.random(400),
        np.maximum(mass_1 * rng.uniform(0.3, 1, 400), lightest),
    )
    binaries = random_binaries(400, 1, [angle for angle in ANGLES if angle not in missing])
    binaries |= {
        "mass_1_source": mass_1,
        "mass_2_source": mass_2,
        "redshift": 10 ** rng.uniform(-2.5, log_farthest, 400),
    }
    for n, mass in ((1, mass_1), (2, mass_2)):
        binaries[f"a_{n}"] = np.where(mass < 2, domain.light_spin_max, 1) * np.minimum(1.2 * binaries[f"a_{n}"], 1)
    average = rows = np.empty(0)
    while len(rows) < 40 and len(average) < 400:  # a few at a time, as some of these averages are dear
        more = {name: column[len(average) :][:25] for name, column in binaries.items()}
        average = np.append(average, model.predict(more))
        rows = np.flatnonzero((average > 0.002) & (average < 0.978 * CEILINGS[model.model]))[:40]

    points = qmc.Sobol(len(missing), rng=1).random(2 ** min(7 + 2 * len(missing), 15)).T
    filled = {name: np.repeat(column[rows], points.shape[1]) for name, column in binaries.items()}
    for angle, u in zip(missing, points, strict=True):
        low, high = ANGLE_RANGES[angle]
        filled[angle] = np.tile(low + (high - low) * u, len(rows))
    mean = model.predict(filled).reshape(len(rows), -1).mean(axis=1)
    assert len(rows) == 40
    assert (np.abs(average[rows] - mean) <= np.where(mean > 0.05, 0.01 * mean, 0.001)).all()


@pytest.mark.parametrize("name", [*MODELS, "gwtc5", "o3+o5"])
@pytest.mark.parametrize("angles", [ANGLES, ALL_BUT_SKY, ()])
def test_an_answer_does_not_depend_on_its_neighbours(o3, name, angles):
    count = 500 if angles == ALL_BUT_SKY else 5000  # either is many chunks
    binaries = random_binaries(count, angles=angles)
    together = o3.predict(binaries, model=name)
    for rows in (slice(0, 1), slice(count - 79, count - 60), slice(None, None, -7)):
        assert np.array_equal(o3.predict({k: v[rows] for k, v in binaries.items()}, model=name), together[rows])


def test_the_forecasts_domain_reaches_past_its_horizon(o3):
    masses = np.geomspace(1, 300, 60)
    edge = {"redshift": o3.card("o5").domain.redshift_max, "chi_eff": 0.9}
    assert o3.predict({"mass_1_source": masses, "mass_2_source": masses} | edge, model="o5").max() < 1e-4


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
    assert [card.name for card in emulator.models()] == [*MODELS, "mine", "gwtc3", "gwtc4", "gwtc5"]
    assert emulator.predict(ONE) == o3.predict(ONE)


def test_a_wrong_checksum_is_refused_by_name(mine):
    (mine / "full.onnx").write_bytes((mine / "averaged.onnx").read_bytes())
    with pytest.raises(ModelError, match=r"'mine'.*checksum of full\.onnx"):
        Emulator("mine", model_store=mine.parent).predict(ONE)
    refusal = run("gwpdet-serve", check=False, GWPDET_MODEL_STORE=mine.parent)
    assert (refusal.returncode, "'mine'" in refusal.stderr, "Traceback" in refusal.stderr) == (1, True, False)


def test_a_newer_format_is_refused_by_name(mine):
    card = json.loads((mine / "card.json").read_text())
    (mine / "card.json").write_text(json.dumps(card | {"format_version": 4, "new_field": 1}))
    with pytest.raises(ModelError, match="'mine' has format version 4"):
        Emulator("mine", model_store=mine.parent).predict(ONE)


def test_the_identity_covers_what_can_change_an_answer(o3, mine):
    card = json.loads((mine / "card.json").read_text())

    def identity(**changes):
        (mine / "card.json").write_text(json.dumps(card | changes))
        return Emulator("mine", model_store=mine.parent).card().sha256

    assert identity(run="Other words") == o3.card().sha256
    changes = [{"observing_time_yr": 1}, {"ceiling": 0.9}, {"domain": {"redshift_max": 2}}, {"least_model_error": 0.5}]
    assert len({identity(), *(identity(**change) for change in changes)}) == 1 + len(changes)


def test_a_model_loads_on_first_use_and_once(monkeypatch):
    opened, open_session = [], engine.open_session
    monkeypatch.setattr(engine, "open_session", lambda graph: (opened.append(graph), open_session(graph))[1])
    emulator = Emulator()
    emulator.models()
    assert opened == []
    for options in ({}, {"far_threshold": 0.1}, {"model": "o3+o4a", "model_draw": 2}, {"model": "o3 o4a"}):
        emulator.predict(ONE, **options)
    assert len(opened) == 3  # one trunk, and a head for each run
