"""Changing a physical input changes the answer or is refused, unless the manual says why it cannot matter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gwpdet import InvalidInputError
from gwpdet.binaries import histories
from gwpdet.binaries.fields import ALIASES, FIELDS, MASS, MPC
from gwpdet.binaries.names import is_distance
from gwpdet.requests import (
    CatalogueDetectionsOptions,
    DetectionsRequest,
    EfficiencyRequest,
    InjectionsRequest,
    PdetOptions,
    VtOptions,
)
from populations.cases import POPULATIONS
from selection.test_where_a_population_ends import STARS
from support import ROOT

MANUAL = " ".join(" ".join(page.read_text() for page in (ROOT / "docs").glob("*.md")).split())
LAW = {"mean": 0.01, "slope": -0.1, "sigma": 1.0, "sampled": [1e-4, 0.03]}
STAR_TABLE = {"z": [0, 5], "metallicity": [1e-4, 0.03], "rate": [[1, 1], [1, 2]], "sampled": [1e-4, 0.03]}
TABLE_ROUTES = {
    "pdet": lambda emulator, binaries, options: emulator.evaluate(binaries, **options),
    "vt": lambda emulator, binaries, options: emulator.sensitive_vt(binaries, **options),
    "mock": lambda emulator, binaries, options: emulator.detections(binaries=binaries, **{"n_detections": 4} | options),
}
POPULATION_ROUTES = {
    "efficiency": lambda emulator, options: emulator.efficiency(**{"n_samples": 256} | options),
    "detections": lambda emulator, options: emulator.detections(**{"n_detections": 4} | options),
    "injections": lambda emulator, options: emulator.injections(**{"n_samples": 256} | options),
}
REQUESTS = {"pdet": PdetOptions, "vt": VtOptions, "mock": CatalogueDetectionsOptions}
REQUESTS |= {"efficiency": EfficiencyRequest, "detections": DetectionsRequest, "injections": InjectionsRequest}


def numbers_in(answer):
    """All that an answer says, but for what only repeats the request."""
    if isinstance(answer, dict):
        kept = sorted(answer.keys() - {"notes", "model", "seed", "cosmology", "threshold"})
        return [(name, numbers_in(answer[name])) for name in kept]
    return repr(answer.tolist() if isinstance(answer, np.ndarray) else answer)


def matters(ask, first, second):
    try:
        return numbers_in(ask(first)) != numbers_in(ask(second))
    except InvalidInputError:
        return True


def excused(sentence):
    assert sentence in MANUAL
    return True


def binary_with(name, value):
    """A whole binary that has this column, and no other for the same quantity, so that no column overrules it."""
    quantity = FIELDS[ALIASES.get(name, name)].quantity
    columns = {"mass_1_source": 35.0, "mass_2_source": 20.0, "redshift": 0.35, "a_1": 0.8, "a_2": 0.7}
    columns |= {"cos_tilt_1": 0.3, "cos_tilt_2": -0.2}
    angles = {"cos_inclination": 0.4, "sin_declination": 0.3, "polarization_angle": 1.0, "right_ascension": 2.0}
    if quantity in (*angles, "cos_theta_jn", "phi_12", "phi_a") or quantity.startswith("azimuth"):
        columns |= angles | ({"spin1_azimuthal": 0.0, "spin2_azimuthal": 0.0} if quantity.startswith("azimuth") else {})
        columns.pop("spin" + quantity[-1] + "_azimuthal", None)
        columns.pop("cos_inclination" if quantity == "cos_theta_jn" else quantity, None)
    elif is_distance(name):
        del columns["redshift"]
    elif quantity.startswith("chirp"):
        columns = {key: x for key, x in columns.items() if "mass" not in key} | {"mass_ratio": 0.7}
    elif quantity == "mass_ratio":
        del columns["mass_2_source"]
    elif quantity.endswith("_detector"):
        columns = {key.replace("_source", "_detector"): x for key, x in columns.items()}
    elif "tilt" in quantity:
        del columns[f"cos_tilt_{quantity[-1]}"]
    elif quantity not in columns and quantity != "magnification":  # another way to give the spins
        columns = {key: x for key, x in columns.items() if key[:2] != "a_" and "tilt" not in key}
        columns |= {"chi_eff": 0.0} if quantity == "chi_a" else {}
    return without(columns, quantity) | {name: value}


def without(columns, name):
    return {key: value for key, value in columns.items() if key != name}


def two_values(name, fraction):
    kind = FIELDS[ALIASES.get(name, name)].kind
    scale = 25 if kind is MASS else 2000 if kind is MPC else 1
    values = np.array([0.3 + 0.1 * fraction, 0.6 + 0.1 * fraction]) * scale
    return 1 / values if name == "inverse_mass_ratio" else values


@pytest.mark.parametrize("route", TABLE_ROUTES)
@pytest.mark.parametrize("name", [*FIELDS, *ALIASES])
def test_every_column_of_a_binary(o3, route, name):
    rng = np.random.default_rng(list(f"{route} {name}".encode()))
    options = {"model": str(rng.choice(["o3", "o4b", "o1+o2"]))}
    first, second = (binary_with(name, value) for value in two_values(name, rng.random()))
    if route == "pdet":
        o3.evaluate(first)  # so that a refusal below cannot be of this test's own making
    if not matters(lambda binaries: TABLE_ROUTES[route](o3, binaries, options), first, second):
        assert route == "vt"
        assert is_distance(name)
        assert excused("so a column of redshifts or distances is not used")


# A code's whole row, and for each of its columns about the past, a value that must change what comes of it.
ROWS = {
    "any": (
        {"mass_1_source": 30, "mass_2_source": 25, "delay_time_myr": 500, "metallicity": 1e-3, "weight": 1},
        {"delay_time_myr": 900, "metallicity": 2e-3, "weight": 2},
    ),
    "other names": (
        {"mass_1_source": 30, "mass_2_source": 25, "delay_time_gyr": 1, "Z": 1e-3, "weights": 1},
        {"delay_time_gyr": 2, "Z": 2e-3, "weights": 2},
    ),
    "COMPAS": (
        {"mass(1)": 30, "mass(2)": 25, "time": 5, "coalescence_time": 500, "metallicity@zams(1)": 1e-3}
        | {"stellar_type(1)": 14, "stellar_type(2)": 14, "merges_hubble_time": 1, "mixture_weight": 1}
        | {"optimistic_ce": 0, "immediate_rlof>ce": 0},
        {"time": 50, "coalescence_time": 900, "metallicity@zams(1)": 2e-3, "stellar_type(1)": 11, "stellar_type(2)": 1}
        | {"merges_hubble_time": 0, "mixture_weight": 2, "optimistic_ce": 1, "immediate_rlof>ce": 1},
    ),
    "COSMIC": (
        {"mass_1": 30, "mass_2": 25, "kstar_1": 14, "kstar_2": 14, "tphys": [5, 9], "sep": 20, "ecc": 0.1}
        | {"metallicity": 1e-3, "bin_state": 0, "bin_num": [1, 2]},
        {"kstar_1": 11, "kstar_2": 1, "tphys": [50, 90], "sep": 25, "ecc": 0.5, "bin_state": 1, "bin_num": [1, 1]},
    ),
    "POSYDON": (
        {"s1_mass": 30, "s2_mass": 25, "s1_state": "BH", "s2_state": "BH", "state": "contact", "event": "CO_contact"}
        | {"time": 500, "metallicity_zsun": 0.1},
        {"s1_state": "WD", "s2_state": "WD", "state": "disrupted", "event": "ZAMS", "metallicity_zsun": 0.2},
    ),
    "SEVN": (
        {"mass_0": 30, "mass_1": 25, "remnanttype_0": 6, "remnanttype_1": 6, "bworldtime": 5, "gwtime": 500}
        | {"semimajor": 20, "zmet_0": 1e-3, "id": [1, 2]},
        {"remnanttype_0": 0, "remnanttype_1": 1, "bworldtime": 50, "gwtime": 900, "semimajor": np.nan}
        | {"zmet_0": 2e-3, "id": [1, 1]},
    ),
    "SEVN's other name": ({"mass_0": 30, "mass_1": 25, "bworldtime": 5, "gwtime": 500, "z_0": 1e-3}, {"z_0": 2e-3}),
    "Rapster": ({"m1": 30, "m2": 25, "chi1": 0.5, "theta1": 1, "zform": 3, "t": 500, "Z": 1e-3}, {"t": 900}),
}
ONLY_SHOW_THE_CODE = {"zform", "id1", "m_final", "logl", "repeats_previous_row"}


@pytest.mark.parametrize(("code", "name"), [(code, name) for code, (_, changes) in ROWS.items() for name in changes])
def test_every_column_of_a_binarys_past(o3, code, name):
    (row, changes), options = ROWS[code], {"formation": STARS, "metallicity": LAW}
    assert o3.sensitive_vt(row, **options).total > 0
    assert matters(lambda binaries: o3.sensitive_vt(binaries, **options), row, row | {name: changes[name]})


def test_those_are_all_the_columns_of_a_past():
    assert {name for _, changes in ROWS.values() for name in changes} | ONLY_SHOW_THE_CODE == set(
        histories.HISTORY_NAMES
    )


# Two values of each option, and any others that it goes with.
OPTIONS = {
    "model": ("o3", "o4a"),
    "far_threshold": (0.1, 2),
    "snr_threshold": (9, 11, {"model": "o2"}),
    "min_snr": (15, 20),
    "range_scale": (0.8, 0.9),
    "observing_time_yr": (1, 2, {"duration_yr": 3}),
    "model_draw": (1, 2),
    "cosmology": ("Planck15", {"H0": 50, "Om0": 0.3}),
    "seed": (1, 2, {"fill": "draw"}),
    "fill": ("average", "draw"),
    "first_row": (0, 5, {"fill": "draw"}),
    "details": (False, True),
    "totals": (False, True),
    "duration_yr": (1, 2),
    "compas_cuts": (False, True),
    "evolution": (STARS, STARS | {"gamma": 1.0}),
    "formation": (STARS, STARS | {"gamma": 1.0}),
    "metallicity": (LAW, LAW | {"slope": -0.4}, {"formation": STARS}),
    "star_formation": (STAR_TABLE, STAR_TABLE | {"rate": [[3, 1], [1, 2]]}),
    "mass_evolved": (1e3, 2e3, {"formation": STARS, "formation_rate": 1.0}),
    "formation_rate": (1.0, 2.0, {"formation": STARS, "mass_evolved": 1e3}),
    "merger_rate_at": ([0.1], [0.5], {"evolution": STARS}),
    "bins": ({"redshift": [0, 0.3]}, {"redshift": [0, 0.6]}),
    "mass_1_bins": ([5, 20], [5, 40]),
    "group_by": (None, "metallicity"),
    "partial_sums": (False, True),
    "n_observed": (1, 2),
    "rate_prior": ("jeffreys", "uniform", {"n_observed": 1}),
    "rate": ({"value": 1}, {"value": 2}, {"n_detections": None}),
    "n_detections": (3, 4),
    "observe": (False, True),
    "posterior_samples": (5, 6),
    "error_scale": (0.5, 2, {"observe": True}),
    "gradient": (False, True),
    "method": ("importance", "direct"),
    "n_samples": (256, 512),
    "broad_share": (0.1, 0.5),
    "angles": (False, True),
}
# These say how the input is to be read, or are the population itself. Their own tests are elsewhere.
NOT_PHYSICAL = {"convention", "on_invalid", "population", "hyperparameters", "population_models"}
TABLE = {"mass_1_source": [30, 12], "mass_2_source": [25, 9], "redshift": 0.3, "delay_time_myr": 2000}
TABLE |= {"metallicity": [1e-3, 1e-2], "Optimistic_CE": [0, 1]}


@pytest.mark.parametrize(
    ("route", "name"),
    [(route, name) for route, request in REQUESTS.items() for name in request.model_fields if name not in NOT_PHYSICAL],
)
def test_every_option_of_every_route(o3, route, name):
    first, second, *others = OPTIONS[name]
    beside = {key: value for more in others for key, value in more.items() if key in REQUESTS[route].model_fields}

    def ask(value):
        if route in TABLE_ROUTES:
            is_of_a_volume = (route, name) == ("mock", "rate")  # a list of mergers refuses it
            table = without(TABLE, "redshift") if is_of_a_volume else TABLE
            return TABLE_ROUTES[route](o3, table, beside | {name: value})
        return POPULATION_ROUTES[route](o3, {"population": POPULATIONS["base"]} | beside | {name: value})

    if not matters(ask, first, second):
        assert (route, name) == ("vt", "seed")
        assert excused("`seed` changes nothing here, because nothing is drawn")


def paths_to_numbers(value, path=()):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from paths_to_numbers(value[key], (*path, key))
    elif not isinstance(value, str):
        yield path


def scaled(value, path, factor):
    if not path:
        return factor * value or factor - 1
    copy = value.copy()
    copy[path[0]] = scaled(value[path[0]], path[1:], factor)
    return copy


NUMBERS = [(name, path) for name, population in POPULATIONS.items() for path in paths_to_numbers(population)]


@settings(max_examples=120)
@given(st.sampled_from(list(POPULATION_ROUTES)), st.sampled_from(NUMBERS), st.floats(0.8, 0.97))
def test_any_number_of_any_population(o3, route, number, factor):
    name, path = number
    first, second = POPULATIONS[name], scaled(POPULATIONS[name], path, factor)
    assert matters(lambda population: POPULATION_ROUTES[route](o3, {"population": population}), first, second)
