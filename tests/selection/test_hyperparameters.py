"""`hyperparameters` is short for a population of four models, and a request turns it into one."""

import pytest

from gwpdet import InvalidInputError
from gwpdet.populations.population import Population
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.requests import DetectionsRequest, EfficiencyRequest, InjectionsRequest
from gwpdet.schema import as_json_types, as_user_gave

MODELS = {
    "mass": "tapered_power_law_peak",
    "spin": "truncated_normal",
    "tilt": "isotropic_plus_normal",
    "redshift": "power_law",
}
NAMES = {
    "mass": ["alpha", "mu_m", "sigma_m", "f_peak", "m_low", "delta_m_low", "m_high", "delta_m_high", "beta_q"],
    "spin": ["mu_chi", "sigma_chi"],
    "tilt": ["f_iso", "mu_u", "sigma_u"],
    "redshift": ["kappa", "z_max"],
}
FLAT = FIDUCIAL | {"z_max": 1.5}


def in_parts(flat):
    return {part: {"model": MODELS[part]} | {name: flat[name] for name in names} for part, names in NAMES.items()}


IN_PARTS = in_parts(FLAT)


def test_a_request_gives_populations_and_keeps_what_was_sent():
    one = InjectionsRequest.parse({"hyperparameters": FLAT})
    many = EfficiencyRequest.parse({"hyperparameters": [FLAT, FLAT]})
    for population in (one.stated, *one.members, *many.stated, *(row.population for row in many.rows)):
        assert isinstance(population, Population)
        assert as_user_gave(population) == IN_PARTS
    assert as_user_gave(many) == {"hyperparameters": [FLAT, FLAT]}


def test_the_gradient_is_that_of_the_parts_laid_flat(o3):
    options = {"gradient": True, "n_samples": 512, "cosmology": {"H0": 70, "Om0": 0.3}}
    flat = o3.efficiency(hyperparameters=FLAT, **options)
    nested = o3.efficiency(population=IN_PARTS, **options)
    for field in ("gradient", "gradient_error"):
        expected = {name: nested[field][part][name] for part, names in NAMES.items() for name in names}
        assert list(flat[field]) == [*expected, "cosmology"]
        assert flat[field].pop("cosmology") == pytest.approx(nested[field].cosmology)
        assert flat[field] == pytest.approx(expected)


def test_a_mock_catalogue_is_seeded_by_the_flat_numbers():
    (row,) = DetectionsRequest.parse({"hyperparameters": FIDUCIAL, "n_detections": 1}).rows
    assert as_json_types(row) == [FIDUCIAL | {"z_max": 1.9}, None]


@pytest.mark.parametrize("field", ["hyperparameters", "population"])
@pytest.mark.parametrize(
    ("route", "options", "changes", "words"),
    [
        ("injections", {"n_samples": 512}, [{}, {"sigma_chi": 0}], "vary the same spins"),
        ("injections", {"n_samples": 512}, [{"sigma_chi": 0}, {"sigma_chi": 0, "mu_chi": 0.5}], "different values"),
        ("detections", {"n_detections": 1}, [{"kappa": 20, "z_max": 100}], "can be detected"),
    ],
)
def test_an_error_blames_the_field_that_was_given(o3, field, route, options, changes, words):
    rows = [FLAT | change for change in changes]
    if field == "population":
        rows = [in_parts(row) for row in rows]
    with pytest.raises(InvalidInputError, match=words) as raised:
        getattr(o3, route)(**{field: rows}, **options)
    assert raised.value.errors[0].field == field
