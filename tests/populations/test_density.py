"""A population that is given by a function."""

import pickle

import astropy.units as u
import numpy as np
import pytest
from scipy import stats

from gwpdet import Client, Density, InvalidInputError
from gwpdet.binaries.table import Binaries
from gwpdet.populations.population import Population
from gwpdet.populations.reference import INJECTION_COSMOLOGY, REFERENCE_POPULATIONS
from populations import functions
from populations.cases import BASE, CHI_EFF, POPULATIONS
from populations.functions import BOUNDS, SPINS
from support import codes

SHAPES = {
    "spline": Density(functions.spline, BOUNDS),
    "step_in_spin": Density(functions.step_in_spin, BOUNDS | {"a_1": (0, 1), "a_2": (0, 1)}),
    "copula": Density(functions.copula, BOUNDS | SPINS),
}
POWER_LAW = Density(functions.power_law, BOUNDS)
BASE_BOUNDS = {"mass_1_source": (5, 80), "mass_2_source": (3, 80), "redshift": (0, 1.5)}
UNIFORM = BASE | {"spin": {"model": "uniform"}}


def base(b):
    return np.log(functions.base(b["mass_1_source"], b["mass_2_source"], b["redshift"]))


def assert_agree(ours, error, expected, noise):
    assert abs(ours - expected) < 4 * np.hypot(error, noise) + 1e-4 * expected


@pytest.mark.parametrize("name", ["gwtc3_bbh", "gwtc4_bbh", "injected_nsbh"])
def test_it_gives_the_efficiency_of_the_same_built_in_population(o3, name):
    population = Population.parse(REFERENCE_POPULATIONS[name])

    def log_density(b, cosmology):
        columns = {key: x for key, x in b.items() if key != "mass_ratio"}
        lighter = b["mass_ratio"] * b["mass_1_source"]
        return population.log_density(
            np, cosmology, Binaries.from_source_frame(np, cosmology, mass_2_source=lighter, **columns)
        )

    bounds = {"mass_1_source": (2, 300), "mass_ratio": (0, 1), "redshift": (0, 2.5)} | SPINS
    answer = o3.efficiency(population=Density(log_density, bounds), model="gwtc4")
    built_in = o3.efficiency(population=name, model="gwtc4", n_samples=2**16)
    assert answer.error <= 0.002 * answer.efficiency
    assert_agree(answer.efficiency, answer.error, built_in.efficiency, built_in.error)
    assert answer.model_error == pytest.approx(built_in.model_error, rel=0.2)  # each scatters by 4% over seeds
    assert answer.by_run.o2.efficiency == pytest.approx(built_in.by_run.o2.efficiency, rel=0.01)
    assert (answer.sensitive_vt, answer.expected_detections) == (None, None)


@pytest.mark.parametrize(
    ("spin", "bounds", "log_spins"),
    [
        ({"model": "uniform"}, {}, lambda b: 0),
        (BASE["spin"], {"a_1": (0, 0.9), "a_2": (0, 0.6)}, lambda b: -np.log(0.54)),
        (CHI_EFF, {"chi_eff": (-1, 1)}, lambda b: stats.norm.logpdf(b["chi_eff"], 0.06, 0.12)),
        (
            POPULATIONS["chi_p"]["spin"] | {"spin_covariance": 0.0},
            {"chi_eff": (-1, 1), "chi_p": (0, 1)},
            lambda b: (
                stats.norm.logpdf(b["chi_eff"], 0.06, 0.12)
                + stats.truncnorm.logpdf(b["chi_p"], -0.2 / 0.17, 0.8 / 0.17, 0.2, 0.17)
            ),
        ),
    ],
    ids=["none", "magnitudes", "chi_eff", "chi_p"],
)
def test_a_density_of_mergers_a_year_gives_detections_a_year(o3, spin, bounds, log_spins):
    density = Density(lambda b: np.log(30) + base(b) + log_spins(b), BASE_BOUNDS | bounds)
    answer, draws = o3.efficiency(population=density), o3.injections(population=density, n_samples=2**15)
    population = {"mass": BASE["mass"], "spin": spin, "redshift": BASE["redshift"]}
    built_in = o3.efficiency(population=population, rate={"value": 30}, n_samples=2**15)
    a_year = built_in.expected_detections / 0.911019
    assert answer.efficiency > 1
    assert_agree(answer.efficiency, answer.error, a_year, a_year * built_in.error / built_in.efficiency)
    assert ("uniform_spins_assumed" in codes(answer)) == ("chi_eff" not in bounds)

    assert draws.variables == list(density.bounds)
    is_inside = np.all(
        [(low <= draws.binaries[n]) & (draws.binaries[n] <= high) for n, (low, high) in bounds.items()], 0
    )
    with np.errstate(divide="ignore"):
        values = np.where(is_inside, density.log_density(draws.binaries), -np.inf)
    assert draws.efficiency(values)[0] == pytest.approx(a_year, rel=0.005)
    reweighted = draws.reweighted_to(Population.parse(population).build(np, draws.cosmology_tables))
    assert reweighted.efficiency == pytest.approx(built_in.efficiency, rel=0.01)


@pytest.mark.parametrize("name", SHAPES)
def test_it_agrees_with_the_real_injections(o3, real, name):
    density, rows = SHAPES[name], real.whole.binaries[real.whole.found]
    values = {key: getattr(rows, key) for key in density.bounds}
    is_inside = np.all([(low < values[key]) & (values[key] < high) for key, (low, high) in density.bounds.items()], 0)
    log_f = density.log_density({key: x[is_inside] for key, x in values.items()}) - np.log(4) * (name != "copula")
    weights = np.exp(log_f - real.whole.log_draw[real.whole.found][is_inside]) / real.whole.generated
    answer = o3.efficiency(population=density, cosmology=INJECTION_COSMOLOGY)
    noise = np.sqrt(np.square(weights).sum())
    assert noise < 0.012 * weights.sum()
    assert abs(answer.efficiency - weights.sum()) < 3 * np.hypot(noise, answer.model_error * answer.efficiency)
    assert answer.efficiency == pytest.approx(weights.sum(), rel=0.025)
    assert answer.error <= 0.002 * answer.efficiency


@pytest.mark.parametrize("n_samples", [None, 2**12])
@pytest.mark.parametrize("function", [functions.ridge, functions.hard_edge])
@pytest.mark.slow
def test_the_stated_error_is_the_scatter_over_seeds(o3, function, n_samples):
    answers = [o3.efficiency(population=Density(function, BOUNDS), seed=s, n_samples=n_samples) for s in range(14)]
    scatter = np.std([answer.efficiency for answer in answers], ddof=1)
    assert 0.5 < np.sqrt(np.mean([answer.error**2 for answer in answers])) / scatter < 2
    assert n_samples or all(answer.error <= 0.002 * answer.efficiency for answer in answers)


def test_a_narrow_peak_is_found_and_a_hopeless_one_is_refused(o3):
    def peak(b, width):
        return stats.norm.logpdf(b["mass_1_source"], 30, width) + np.log(functions.mergers(b["redshift"]))

    wide, narrow = (o3.efficiency(population=Density(peak, BOUNDS).at(width=width)) for width in (0.3, 0.003))
    assert narrow.efficiency == pytest.approx(wide.efficiency, rel=0.005)
    ridge = Density(lambda b, sharpness: sharpness * (functions.ridge(b) - functions.power_law(b)), BOUNDS)
    sharp = o3.efficiency(population=ridge.at(sharpness=4))
    assert (sharp.n_samples, "sample_limit_reached" in codes(sharp)) == (2**20, True)
    with pytest.raises(InvalidInputError, match="of 1,048,576 draws count"):
        o3.efficiency(population=ridge.at(sharpness=400))


def test_cells_detections_and_the_gradient_are_the_built_in_populations(o3):
    density = Density(base, BASE_BOUNDS)
    bins = {
        "mass_1_source": [0, 12, 33, 400],
        "mass_ratio": [0, 0.7, 1],
        "redshift": [0, 0.4, 3],
        "chi_eff": [-1, 0, 1],
    }
    ours, theirs = (o3.efficiency(population=p, bins=bins, mass_1_bins=[5, 20, 80]) for p in (density, UNIFORM))
    cells, errors = (0.911019 * np.array(ours.binned[name]) for name in ("efficiency", "efficiency_error"))
    expected = np.array(theirs.binned.sensitive_vt)
    assert (abs(cells - expected) <= 4 * np.hypot(errors, theirs.binned.error) + 0.002 * expected).all()
    assert set(np.ravel(ours.binned.sensitive_vt)) == {None}
    for name in ("population", "detected"):
        assert ours.mass_1_shares[name] == pytest.approx(theirs.mass_1_shares[name], rel=0.01)

    mock, other = (o3.detections(population=p, n_detections=4000).binaries for p in (density, UNIFORM))
    assert min(stats.ks_2samp(mock[name], other[name]).pvalue for name in other) > 1e-3

    def tilted(b, slopes):
        return base(b) + slopes[0] * b["redshift"] + slopes[1] * np.log(b["mass_1_source"])

    answer = o3.efficiency(population=Density(tilted, BASE_BOUNDS).at(slopes=[0.0, 0.0]), gradient=True)
    means = [np.mean(other.redshift), np.mean(np.log(other.mass_1_source))]
    assert np.divide(answer.gradient.slopes, answer.efficiency) == pytest.approx(means, rel=0.03)


def test_a_client_gives_the_emulators_answers(o3, client):
    options = {"population": SHAPES["spline"], "model": "o2+o3", "far_threshold": 0.25}
    here, there = o3.efficiency(**options), client.efficiency(**options)
    for name in ("efficiency", "error", "model_error"):
        assert there[name] == pytest.approx(here[name], rel=1e-3)
        assert there.by_run.o2[name] == pytest.approx(here.by_run.o2[name], rel=1e-3)
    assert (there.notes, there.model) == (here.notes, here.model)
    assert client.injections(**options, n_samples=256).prior == pytest.approx(
        o3.injections(**options, n_samples=256).prior, rel=1e-3
    )
    assert len(client.detections(population=POWER_LAW, n_detections=5).binaries.right_ascension) == 5
    mixed = client.efficiency(population=["gwtc3_bbh", POWER_LAW.at(alpha=-3)]).results
    assert mixed[0].efficiency == pytest.approx(o3.efficiency(population="gwtc3_bbh").efficiency, rel=1e-4)
    with Client(client.url, "o9") as wrong, pytest.raises(InvalidInputError, match="no model is named"):
        wrong.efficiency(population=POWER_LAW)


def test_it_is_given_the_cosmology_in_use_and_can_be_pickled(o3):
    def nearby(b, cosmology):
        return np.log(cosmology.volume_element(b["redshift"]))

    density = Density(nearby, {"mass_1_source": [30, 31] * u.M_sun, "mass_ratio": (0.9, 1), "redshift": (0, 0.002)})
    for hubble in (50, 100):
        volume = 4 * np.pi / 3 * (0.002 * 299.792 / hubble) ** 3
        answer = o3.efficiency(population=density, cosmology={"H0": hubble, "Om0": 0.3})
        assert answer.efficiency == pytest.approx(0.1 * volume * 0.9411, rel=0.005)
    copy = pickle.loads(pickle.dumps(POWER_LAW.at(alpha=-3)))
    assert o3.efficiency(population=copy) == o3.efficiency(population=POWER_LAW.at(alpha=-3))


def test_detections_outside_the_domain_get_a_note(o3):
    answer = o3.efficiency(population=Density(functions.power_law, BOUNDS | {"mass_1_source": (290, 600)}))
    assert answer.out_of_domain_detected_fraction > 0.8
    assert answer.out_of_domain_fraction == pytest.approx(
        1 - (290**-1.35 - 300**-1.35) / (290**-1.35 - 600**-1.35), abs=0.01
    )
    assert "out_of_domain" in codes(answer)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda b: np.log(b["mass_1_source"] - 10), r"returned nan .* as at mass_1_source = [5-9]\.\d+, mass_ratio = "),
        (lambda b: np.where(b["redshift"] > 1, np.inf, 0), r"returned inf .* redshift = 1\."),
        (lambda b: 0.0, r"shape \(\d+,\), and returned one of shape \(\), as at mass_1_source"),
        (lambda b: np.zeros((2, len(b["redshift"]))), "returned one of shape"),
        (lambda b, alpha: 0 * b["redshift"], r"missing a required argument: 'alpha'.*density\.at"),
    ],
)
def test_a_bad_function_is_refused_with_one_binary(backend, function, words):
    for ask in (backend.efficiency, backend.injections):
        with pytest.raises(InvalidInputError, match=words):
            ask(population=Density(function, BOUNDS))


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({}, "give mass_1_source"),
        ({name: BOUNDS[name] for name in ("mass_1_source", "mass_ratio")}, "give redshift"),
        ({name: BOUNDS[name] for name in ("mass_1_source", "redshift")}, "mass_ratio or mass_2_source"),
        (BOUNDS | {"redshift": (1, 1)}, "bounds.redshift: is empty"),
        (BOUNDS | {"redshift": (0, np.nan)}, "is empty"),
        (BOUNDS | {"redshift": 2}, "two numbers"),
        (BOUNDS | {"mass_ratio": (0, 2)}, "from 0 to 1"),
        (BOUNDS | {"mass_1_source": (0, np.inf)}, "must lie from"),
        (BOUNDS | {"mass_1_source": [5, 9] * u.m}, "not like solMass"),
        (BOUNDS | {"mass_2_source": (3, 9)}, "give one of them"),
        (BASE_BOUNDS | {"mass_2_source": (80, 90)}, "mass_2_source: is empty"),
        (BOUNDS | {"a_1": (0, 1)}, "a_2 is missing"),
        (BOUNDS | SPINS | {"chi_eff": (-1, 1)}, "do not go together"),
        (BOUNDS | {"mass_1": (3, 9)}, "did you mean 'mass_1_source'"),
    ],
)
def test_bad_bounds_are_refused(bounds, words):
    with pytest.raises(InvalidInputError, match=words):
        Density(functions.power_law, bounds)


def test_a_rate_a_bare_function_and_an_empty_density_are_refused(o3):
    for ask in (o3.efficiency, o3.detections):
        with pytest.raises(InvalidInputError, match="rate: cannot be given for a Density"):
            ask(population=POWER_LAW, rate={"value": 20})
    with pytest.raises(InvalidInputError, match=r"gwpdet\.Density\(function, bounds\)"):
        o3.efficiency(population=functions.power_law)
    nothing = Density(lambda b: np.full_like(b["redshift"], -np.inf), BOUNDS)
    with pytest.raises(InvalidInputError, match="nothing in this population"):
        o3.injections(population=nothing)
