import json
from types import SimpleNamespace

import astropy.cosmology
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from gwpdet import InvalidInputError
from gwpdet.cosmology import FlatCosmology, cosmology_for
from gwpdet.populations.drawing.points import POINTS_PER_BLOCK, sobol_blocks, sobol_points
from gwpdet.populations.population import Hyperparameters, Population
from gwpdet.populations.reference import FIDUCIAL, INJECTION_COSMOLOGY, REFERENCE_POPULATIONS, draw_from_priors
from gwpdet.requests import EfficiencyRequest
from populations.cases import BASE, POPULATIONS, POWER_LAW
from support import ONE

POINT = {
    "mass": {"model": "log_normal", "m1": 30, "m2": 25, "sigma": 0},
    "redshift": {"model": "power_law", "kappa": 3},
}


def test_a_single_mass_gives_the_integral_of_pdet(backend):
    z = np.linspace(0, 1.9, 2001)
    mergers = 4 * np.pi * astropy.cosmology.Planck15.differential_comoving_volume(z).to_value("Gpc3/sr") * (1 + z) ** 2
    detected = integrate.simpson(mergers * backend.predict(ONE | {"redshift": z}), x=z)
    answer = backend.efficiency(population=POINT, rate={"value": 28, "redshift": 0.2})
    assert answer.efficiency == pytest.approx(detected / integrate.simpson(mergers, x=z), rel=2e-3)
    assert answer.sensitive_vt == pytest.approx(0.911019 * detected, rel=2e-3)
    assert answer.expected_detections == pytest.approx(28 / 1.2**3 * answer.sensitive_vt)


def test_a_rate_per_solar_mass(o3):
    share_at_20 = 1.35 * 20**-2.35 / (5**-1.35 - 80**-1.35)
    answer = o3.efficiency(population=BASE, rate={"value": 0.5, "mass_1": 20})
    assert answer.expected_detections == pytest.approx(0.5 / share_at_20 * answer.sensitive_vt, rel=1e-4)


@pytest.mark.parametrize("name", POPULATIONS)
@pytest.mark.slow
def test_the_three_methods_agree(o3, name):
    importance = o3.efficiency(population=POPULATIONS[name])
    assert importance.n_effective > 1000
    for method, n_samples in (("direct", 2**19), ("hybrid", 2**17)):
        other = o3.efficiency(population=POPULATIONS[name], method=method, n_samples=n_samples)
        assert abs(other.efficiency - importance.efficiency) < 4 * np.hypot(other.error, importance.error)
        assert other.error < 0.06 * other.efficiency


def test_sampling_errors_by_default(o3):
    named = [
        o3.efficiency(hyperparameters=FIDUCIAL),
        *o3.efficiency(population=[*REFERENCE_POPULATIONS.values()]).results,
    ]
    assert max(answer.error / answer.efficiency for answer in named) <= 0.003
    rng = np.random.default_rng(0)
    across_priors = o3.efficiency(hyperparameters=[draw_from_priors(rng) for _ in range(500)]).results
    assert max(answer.error / answer.efficiency for answer in across_priors) <= 0.01
    assert min(answer.n_effective for answer in across_priors) > 1000


@pytest.mark.parametrize(
    "narrow", [lambda w: {"sigma_chi": w}, lambda w: {"sigma_m": w, "f_peak": 1}], ids=["spin", "mass"]
)
def test_narrow_populations_stay_steady_where_reweighting_collapses(o3, real, narrow):
    widths = [FIDUCIAL | narrow(width) for width in (1e-2, 1e-3, 1e-4, 1e-6)]
    answers = o3.efficiency(hyperparameters=widths).results
    assert [a.efficiency for a in answers] == pytest.approx([answers[-1].efficiency] * 4, rel=0.005)
    assert [a.n_effective for a in answers] == pytest.approx([answers[-1].n_effective] * 4, rel=0.02)
    cosmology = cosmology_for(FlatCosmology(**INJECTION_COSMOLOGY))
    assert real.whole.reweight(Hyperparameters(**widths[-1]).as_population(), cosmology).relative_error > 0.5


def test_lists_keep_their_order_and_name_the_bad_one(backend):
    members = [FIDUCIAL | {"kappa": kappa} for kappa in (0, 4, 2)]
    assert backend.efficiency(hyperparameters=members).results == [
        backend.efficiency(hyperparameters=h) for h in members
    ]
    with pytest.raises(InvalidInputError) as refusal:
        backend.efficiency(hyperparameters=[FIDUCIAL, FIDUCIAL | {"f_iso": 2}])
    assert refusal.value.errors[0][:2] == ("hyperparameters.f_iso", 1)


def test_emulator_and_client_give_the_same_answer(o3, client):
    request = {"population": POPULATIONS["correlated_tilt"], "gradient": True, "rate": {"value": 3}, "seed": 5}
    assert client.efficiency(**request) == o3.efficiency(**request)


def test_the_out_of_domain_fraction(o3):
    heavy = BASE | {"mass": POWER_LAW | {"alpha": 0, "m1_min": 100, "m1_max": 600}}
    answer = o3.efficiency(population=heavy)
    assert answer.out_of_domain_fraction == pytest.approx(0.6, abs=0.005)
    assert "out_of_domain" in {note.code for note in answer.notes}
    assert o3.efficiency(hyperparameters=FIDUCIAL).out_of_domain_fraction == 0


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        (
            {
                "spin": {
                    "model": "truncated_normal",
                    "mu_chi": 0,
                    "sigma_chi": {"value": 0.2, "slope": -0.2, "of": "redshift"},
                }
            },
            "sigma_chi",
        ),
        (
            {
                "tilt": {
                    "model": "isotropic_plus_normal",
                    "mu_u": 1,
                    "sigma_u": 1,
                    "f_iso": {"value": 0, "slope": 0.02, "of": "mass_1_source"},
                }
            },
            "f_iso",
        ),
        ({"mass": POWER_LAW | {"m1_max": 4}}, "m1_max"),
        ({"mass": POWER_LAW | {"alhpa": 4}}, "did you mean 'alpha'"),
        ({"redshift": {"model": "flat"}}, "madau_dickinson"),
    ],
)
def test_an_impossible_population_is_refused(backend, parts, words):
    with pytest.raises(InvalidInputError, match=words):
        backend.efficiency(population=BASE | parts)


EXTREMES = st.sampled_from([0, 1e-300, 1e-9, 1e-6, 0.01, 1 - 1e-12, 1, 2, 30, 99, 100, 1e4, 1e5, 1e300, -1, -30, -100])


@st.composite
def strained(draw, schema, start):
    parsed = schema.parse(start)
    paths = [path for path, _ in parsed.differentiable_numbers()]
    for path in draw(st.lists(st.sampled_from(paths), min_size=1, max_size=4)):
        parsed = parsed.with_value(path, draw(EXTREMES | st.floats(-100, 100) | st.floats(0, 1)))
    return parsed.model_dump(exclude_none=True, warnings=False)


def assert_finite_or_refused(backend, requests):
    """Many requests are answered. A valid one may be refused only for one of a few causes."""
    answered = []

    @given(requests, OPTIONS)
    def check(population, options):
        try:
            answer = backend.efficiency(**population | options)
        except InvalidInputError as refusal:
            fields = [fault.field or "" for fault in refusal.errors]
            has_no_answer = "templates end" in str(refusal) or "draws count" in str(refusal)
        else:
            json.dumps(answer, allow_nan=False)
            assert 0 <= answer.efficiency <= 0.9411
            answered.append(True)
            return
        assert all(field.startswith((*population, "rate.")) for field in fields)
        assert fields[0].startswith("rate.") or has_no_answer or not is_valid(population)
        answered.append(False)

    check()
    assert sum(answered) > len(answered) / 5


def is_valid(population):
    try:
        return bool(EfficiencyRequest.parse(population))
    except InvalidInputError:
        return False


OPTIONS = st.fixed_dictionaries(
    {
        "n_samples": st.just(64),
        "method": st.sampled_from(["importance", "direct", "hybrid"]),
        "gradient": st.booleans(),
    },
    optional={"rate": st.sampled_from([{"value": 1, "redshift": 0.2}, {"value": 1, "mass_1": 20}])},
)


ANY_HYPERPARAMETERS = st.fixed_dictionaries({"hyperparameters": strained(Hyperparameters, FIDUCIAL)})
ANY_POPULATION = st.fixed_dictionaries(
    {"population": st.sampled_from(list(POPULATIONS.values())).flatmap(lambda start: strained(Population, start))}
)


def test_any_hyperparameters_give_a_finite_answer_or_a_cause(o3):
    assert_finite_or_refused(o3, ANY_HYPERPARAMETERS)


def test_any_population_gives_a_finite_answer_or_a_cause(o3):
    assert_finite_or_refused(o3, ANY_POPULATION)


@pytest.mark.parametrize("field", ["hyperparameters.alpha", "rate.redshift"])
def test_refusing_everything_does_not_pass_for_that(field):
    def refuse(**_):
        raise InvalidInputError("no", field=field)

    with pytest.raises(AssertionError):
        assert_finite_or_refused(SimpleNamespace(efficiency=refuse), st.just({"hyperparameters": FIDUCIAL}))


def test_detections_are_plain_draws_thinned_by_pdet(backend, o3):
    rng = np.random.default_rng(1)
    z = np.linspace(0, 0.6, 2001)
    mergers = astropy.cosmology.Planck15.differential_comoving_volume(z).value * (1 + z)
    mass_1 = stats.truncpareto(1.35, 16, scale=5).rvs(300_000, rng)
    plain = {
        "mass_1_source": mass_1,
        "mass_2_source": np.sqrt(9 + (mass_1**2 - 9) * rng.random(300_000)),
        "redshift": np.interp(rng.random(300_000), np.cumsum(mergers) / mergers.sum(), z),
        "a_1": 0.9 * rng.random(300_000),
        "a_2": 0.6 * rng.random(300_000),
        "cos_inclination": rng.uniform(-1, 1, 300_000),
        "cos_tilt_1": rng.uniform(-1, 1, 300_000),
    }
    found = rng.random(300_000) < o3.predict(plain, fill="draw")
    population = BASE | {"redshift": BASE["redshift"] | {"z_max": 0.6}}
    mock = backend.detections(population=population, n_detections=10_000, seed=2).binaries
    assert min(stats.ks_2samp(mock[name], plain[name][found]).pvalue for name in plain) > 1e-3
    assert backend.predict(mock).mean() > 0.3
    assert len(np.unique(mock["redshift"])) == 10_000


def test_a_rate_gives_a_poisson_count(o3):
    request = {"hyperparameters": FIDUCIAL, "rate": {"value": 10, "redshift": 0.2}}
    counts = [len(o3.detections(**request, seed=seed).binaries.redshift) for seed in range(60)]
    expected = o3.efficiency(**request).expected_detections
    assert np.mean(counts) == pytest.approx(expected, abs=4 * np.sqrt(expected / 60))
    assert np.var(counts) == pytest.approx(expected, rel=0.6)


def test_mass_shares(o3):
    answer = o3.efficiency(population=BASE, mass_1_bins=[5, 20, 80]).mass_1_shares
    assert answer.population[0] == pytest.approx((5**-1.35 - 20**-1.35) / (5**-1.35 - 80**-1.35), abs=1e-3)
    mock = o3.detections(population=BASE, n_detections=40_000).binaries
    assert answer.detected[0] == pytest.approx(np.mean(mock.mass_1_source < 20), abs=0.01)


@pytest.mark.parametrize("each", [1, 2048, 3000, 20_000, POINTS_PER_BLOCK + 5])
def test_blocks_hold_every_point_once_and_in_order(each):
    points, scrambles = zip(*sobol_blocks(3, 16 * each), strict=True)
    assert max(map(len, scrambles)) <= POINTS_PER_BLOCK
    assert np.array_equal(np.concatenate(scrambles), np.repeat(np.arange(16), each))
    assert np.array_equal(np.concatenate([u["a_2"] for u in points]), sobol_points(3, 16 * each)["a_2"])


@pytest.mark.parametrize("model", ["o5", "o1+o4a"])
def test_model_error_is_the_scatter_of_the_draws_own_efficiencies(o3, model):
    request = {"population": BASE | {"redshift": BASE["redshift"] | {"z_max": 1.9}}, "model": model, "n_samples": 2**11}
    answer = o3.efficiency(**request)
    draws = [o3.efficiency(**request, model_draw=k) for k in range(1, 33)]
    assert answer.model_error == pytest.approx(np.std(np.log([draw.efficiency for draw in draws])), rel=0.04)
    for name, run in answer.get("by_run", {}).items():
        scatter = np.std(np.log([draw.by_run[name].efficiency for draw in draws]))
        assert run.model_error == pytest.approx(max(scatter, o3.card(name).least_model_error), rel=0.04)
