"""What /pdet accepts and refuses, in process and over HTTP."""

from contextlib import suppress
from itertools import combinations

import astropy.cosmology
import numpy as np
import pandas as pd
import pytest
from astropy import units
from astropy.table import QTable, Table

from gwpdet import AssumptionWarning, InvalidInputError, UnknownModelError
from gwpdet.binaries.fields import FIELDS
from support import ANGLE_RANGES, ONE, random_binaries

COSMOLOGY = astropy.cosmology.Planck15
MPC = COSMOLOGY.luminosity_distance(0.4).value
CHIRP = 750**0.6 / 55**0.2
MASSES = {"mass_1_source": 30, "mass_2_source": 25}


def codes(answer):
    return {note.code for note in answer.notes}


def test_the_papers_example_runs_unchanged(backend):
    binaries = {
        "mass_1": [2.5, 10.0, 15.0],
        "mass_2": [1.2, 5.0, 10.0],
        "a_1": [0.0, 0.2, 0.3],
        "a_2": [0.1, 0.4, 0.2],
        "redshift": [0.1, 0.9, 1.0],
    }
    answer = backend.evaluate(binaries)
    assert ((answer.pdet >= 0) & (answer.pdet < 0.01)).all()
    assert answer.in_domain.tolist() == [True] * 3
    assert "source_frame_assumed" in codes(answer)
    assert answer.model.name == "o3"


@pytest.mark.parametrize(
    ("binary", "convention"),
    [
        (MASSES | {"luminosity_distance_mpc": MPC}, None),
        (MASSES | {"luminosity_distance_gpc": MPC / 1000}, None),
        (MASSES | {"comoving_distance_mpc": MPC / 1.4}, None),
        (MASSES | {"comoving_distance_gpc": MPC / 1400}, None),
        ({"chirp_mass_source": CHIRP, "mass_ratio": 25 / 30, "z": 0.4}, None),
        ({"chirp_mass_detector": 1.4 * CHIRP, "mass_ratio": 25 / 30, "z": 0.4}, None),
        ({"mass_1": 30, "mass_2": 25, "luminosity_distance": MPC / 1000}, None),
        ({"mass_1": 30, "mass_2": 25, "comoving_distance": MPC / 1400}, "pdet"),
        ({"mass_1": 42, "mass_2": 35, "luminosity_distance": MPC}, "bilby"),
        ({"chirp_mass": 1.4 * CHIRP, "mass_ratio": 25 / 30, "comoving_distance": MPC / 1.4}, "bilby"),
        ({"mass1": 42, "mass2": 35, "distance": MPC}, "pycbc"),
        ({"mchirp": 1.4 * CHIRP, "q": 1.2, "distance": MPC}, "pycbc"),
        ({"srcmass1": 30, "srcmass2": 25, "redshift": 0.4}, None),
        ({"mass1": 42, "mass2": 35, "luminosity_distance": MPC}, "lvk"),
        ({"mass1_source": 30, "mass2_source": 25, "z": 0.4}, None),
        ({"mass1_detector": 42, "mass2_detector": 35, "z": 0.4}, None),
        ({"Mass(1)": 25, "Mass(2)": 30, "redshift": 0.4}, None),
        ({"S1_mass": 30, "S2_mass": 25, "S1_spin": 0, "S2_spin": 0, "redshift": 0.4}, None),
        ({"mass_1": 30, "mass_2": 25, "bhspin_1": 0, "bhspin_2": 0, "redshift": 0.4}, None),
        ({"Mass_0": 30, "Mass_1": 25, "redshift": 0.4}, None),
        (ONE | {"mass1": 42, "q": 1.2, "distance": MPC, "chirp_mass": 1.4 * CHIRP}, None),
    ],
)
def test_every_way_to_name_one_binary_gives_one_answer(backend, o3, binary, convention):
    assert backend.predict(binary, convention=convention) == pytest.approx(o3.predict(ONE), rel=1e-4)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({"chi_eff": -0.4}, {"a_1": 0.4, "a_2": 0.4, "cos_tilt_1": -1, "cos_tilt_2": -1}),
        ({"spin_1z": 0.7}, {"a_1": 0.7, "a_2": 0, "cos_tilt_1": 1}),
        ({"chi_1": 0.7, "chi_2": -0.2}, {"a_1": 0.7, "a_2": 0.2, "cos_tilt_1": 1, "cos_tilt_2": -1}),
        ({"a_1": 0.5}, {"a_1": 0.5, "a_2": 0}),
        (
            {"spin1x": 0.3, "spin1y": 0, "spin1z": 0.4, "spin2x": 0, "spin2y": 0.6, "spin2z": 0},
            {"a_1": 0.5, "a_2": 0.6, "cos_tilt_1": 0.8, "cos_tilt_2": 0, "phi_12": np.pi / 2},
        ),
        (
            {
                "spin1_a": 0.5,
                "spin1_polar": 1,
                "spin1_azimuthal": 1,
                "spin2_a": 0.9,
                "spin2_polar": 2,
                "spin2_azimuthal": 4,
            },
            {"a_1": 0.5, "a_2": 0.9, "cos_theta_1": np.cos(1), "cos_theta_2": np.cos(2), "phi_12": 3},
        ),
        ({"S1_spin": 0.9, "S1_spin_orbit_tilt_at_merger": 0.3}, {"a_1": 0.9, "tilt_1": 0.3}),
        ({"iota": 0.3, "theta_jn": 1.2}, {"cos_inclination": np.cos(0.3)}),
        ({"theta_jn": 0.3}, {"inclination": 0.3}),
        (
            {"right_ascension": 1 - 4 * np.pi, "declination": 0.5},
            {"right_ascension": 1, "sin_declination": np.sin(0.5)},
        ),
        ({"cos_inclination": None, "a_1": 0.4, "tilt_1": np.nan}, {"a_1": 0.4}),
        ({"cos_inclination": 1 + 1e-9}, {"cos_inclination": 1}),
    ],
)
def test_spins_and_angles_mean_what_they_say(backend, given, meant):
    assert backend.predict(ONE | given) == pytest.approx(backend.predict(ONE | meant), rel=1e-5)


@pytest.mark.parametrize(
    ("binary", "field", "words"),
    [
        ({"mass_1": 30, "mass_2": 25, "redshift": 0.4, "theta_jn": 1}, "mass_1", "convention"),
        ({"mass1": 30, "mass2": 25, "redshift": 0.4}, "mass1", "convention"),
        ({"chirp_mass": 30, "mass_ratio": 1, "redshift": 0.4}, "chirp_mass", "convention"),
        (MASSES | {"distance": 1}, "distance", "convention"),
        (MASSES | {"luminosity_distance": 1, "psi": 1}, "luminosity_distance", "bilby"),
        (MASSES, "redshift", "missing"),
        ({"mass_1_source": 30, "redshift": 0.4}, "mass_2_source", "missing"),
        (ONE | {"redshfit": 1}, "redshfit", "did you mean 'redshift'"),
        (ONE | {"luminosity_distance_mpc": 1.6 * MPC}, "redshift", "disagrees"),
        (ONE | {"mass_1_detector": 55, "mass_2_detector": 35}, "mass_1_source", "disagrees"),
        (ONE | {"inclination": 1, "cos_inclination": 0.9}, "inclination", "disagrees"),
        (ONE | {"a_1": 0.5, "tilt_1": 0, "chi_eff": 0.5}, "chi_eff", "disagrees"),
        (ONE | {"spin_1x": 0.8, "spin_1z": 0.8}, "spin_1z", "at most 1"),
        (ONE | {"a_1": [0.1, None]}, "a_1", "missing"),
        (ONE | {"mass_1_source": np.inf}, "mass_1_source", "positive mass"),
        (ONE | {"inclination": 45}, "inclination", "radians"),
        (ONE | {"a_1": "high"}, "a_1", "number"),
        (ONE | {"a_1": [0.1, 0.2], "a_2": [0.1] * 3}, "a_2", "one length"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(backend, binary, field, words):
    with pytest.raises(InvalidInputError) as refusal:
        backend.predict(binary)
    assert refusal.value.errors[0].field == field
    assert words in refusal.value.errors[0].message


def test_what_the_detectors_see_wins(o3):
    seen = {"mass_1_detector": 42, "mass_2_detector": 35, "luminosity_distance_mpc": MPC}
    assert o3.predict(seen | {"mass_1_source": 30.4, "mass_2_source": 25.3, "redshift": 0.405}) == o3.predict(seen)


def test_the_cosmology_only_converts(backend):
    seen = {"mass_1_detector": 42, "mass_2_detector": 35}
    universe = astropy.cosmology.FlatLambdaCDM(H0=80, Om0=0.2)
    by_distance = backend.predict(seen | {"luminosity_distance_mpc": universe.luminosity_distance(0.4).value})
    assert backend.predict(ONE, cosmology={"H0": 80, "Om0": 0.2}) == pytest.approx(by_distance, rel=1e-4)


def test_containers_agree(backend, o3):
    columns = random_binaries(5)
    frame = pd.DataFrame(columns).assign(label="x")
    expected = o3.predict(columns)
    rows = pd.DataFrame(columns).to_dict("records")
    for container in (frame, Table.from_pandas(frame), frame.to_records(index=False), rows):
        assert np.array_equal(backend.predict(container), expected)
    assert "label" in next(n.message for n in backend.evaluate(frame).notes if n.code == "columns_ignored")


def test_quantities_are_converted(backend):
    given = {"mass_1_source": ([30] * units.solMass).to("kg"), "mass_2_source": [25] * units.solMass}
    table = QTable(given | {"luminosity_distance": [MPC] * units.Mpc, "inclination": [60] * units.deg})
    assert backend.predict(table) == pytest.approx(backend.predict(ONE | {"cos_inclination": 0.5}), rel=1e-4)


@pytest.mark.parametrize("empty", [[], {}, {name: [] for name in ONE}])
def test_empty_gives_empty(backend, empty):
    assert backend.predict(empty).shape == (0,)


def test_null_for_bad_rows_answers_the_rest(backend):
    answer = backend.evaluate(ONE | {"a_1": [0, 2, None, "x", 0]}, on_invalid="null")
    assert np.isnan(answer.pdet).tolist() == [False, True, True, True, False]
    assert answer.pdet[4] == backend.predict(ONE)[0]
    assert "invalid_rows" in codes(answer)


def test_a_missing_angle_is_averaged_for_that_row_alone(backend):
    mixed = backend.predict(ONE | {"cos_inclination": [0.9, None]})
    assert mixed.tolist() == [backend.predict(ONE | {"cos_inclination": 0.9})[0], backend.predict(ONE)[0]]


def test_draws_depend_on_the_seed_and_the_row_alone(backend):
    binaries = random_binaries(50, angles=())
    whole = backend.predict(binaries, fill="draw", seed=3)
    tail = backend.predict({name: column[17:] for name, column in binaries.items()}, fill="draw", seed=3, first_row=17)
    assert np.array_equal(whole[17:], tail)
    assert not np.allclose(whole, backend.predict(binaries, fill="draw", seed=4))


def test_draws_average_to_the_average(o3):
    binary = ONE | {"a_1": 0.8, "a_2": 0.5}
    draws = o3.predict(binary | {"redshift": np.full(400_000, 0.4)}, fill="draw")
    assert draws.mean() == pytest.approx(o3.predict(binary)[0], rel=0.01)


def test_the_input_is_left_as_it_was(o3):
    given = random_binaries(20) | {"mass_2_source": np.full(20, 90.0), "right_ascension": np.full(20, 10.0)}
    before = {name: column.copy() for name, column in given.items()}
    o3.predict(given)
    assert all(np.array_equal(given[name], before[name]) for name in before)
    assert set(given) == {*ONE, "a_1", "a_2", *ANGLE_RANGES}


def test_any_fields_together_give_an_answer_or_a_cause(o3):
    rng, answered = np.random.default_rng(0), 0
    several = (rng.choice(list(FIELDS), rng.integers(3, 7), replace=False).tolist() for _ in range(1500))
    for names in (*combinations(FIELDS, 2), *several):
        with suppress(InvalidInputError):
            assert 0 <= o3.evaluate(dict.fromkeys(names, 0.3) | ONE).pdet[0] <= 1
            answered += 1
    assert answered > 300


@pytest.mark.parametrize("tilt", ["s1_spin_orbit_tilt_at_merger", "s1_spin_orbit_tilt_second_sn"])
def test_posydons_tilt_must_agree_with_an_aligned_spin(o3, tilt):
    spin = ONE | {"a_1": 0.8, "spin_1z": 0.4}
    assert o3.predict(spin | {tilt: np.pi / 3}) == pytest.approx(o3.predict(spin))
    for contradiction in (spin, ONE | {"chi_eff": 0.4}):
        with pytest.raises(InvalidInputError, match=tilt):
            o3.predict(contradiction | {tilt: 2.5})


def test_notes_become_warnings(backend):
    with pytest.warns(AssumptionWarning) as caught:
        backend.predict(ONE)
    assert any(str(warning.message).startswith("zero_spin_assumed") for warning in caught)


def test_an_unknown_model_is_refused(backend):
    with pytest.raises(UnknownModelError, match="o3"):
        backend.predict(ONE, model="o9")
    with pytest.raises(UnknownModelError):
        backend.card("o9")


@pytest.mark.parametrize(
    ("name", "consistent", "contradictory"),
    [("chi_a", (25 * -0.1 - 30 * 0.4) / 55, 0.5), ("xi1", 0.3, 0.8), ("phi_a", 2 * np.pi - 1, 1.0)],
)
def test_pycbcs_spins_must_agree_with_the_columns_that_are_used(backend, name, consistent, contradictory):
    spins = {"spin_1z": 0.4, "spin_2z": -0.1, "chi_1_in_plane": 0.3, "phi_12": 1.0}
    binary = MASSES | spins | {"redshift": 0.4, "chi_eff": (30 * 0.4 + 25 * -0.1) / 55}
    answer = backend.evaluate(binary | {name: consistent})
    assert answer.pdet == pytest.approx(backend.evaluate(binary).pdet)
    assert "columns_differ" not in codes(answer)
    with pytest.raises(InvalidInputError, match=f"{name}, row 0: .* disagrees with"):
        backend.evaluate(binary | {name: contradictory})
