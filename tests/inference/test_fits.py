"""A likelihood or a reweighted ξ is right, or says that it cannot be."""

import sys

import h5py
import jax
import numpy as np
import pytest
from gwpopulation.hyperpe import Model
from gwpopulation.models import mass, redshift
from gwpopulation.vt import ResamplingVT
from scipy import stats

from gwpdet import Density, Emulator, InvalidInputError
from gwpdet.cosmology import cosmology_for
from gwpdet.injections.resolution import refuse
from gwpdet.integrations.jax import HierarchicalLikelihood, ReweightedInjections
from gwpdet.populations.mixture import Mixture
from gwpdet.populations.population import Population
from populations import functions
from populations.cases import BASE, GWTC3, POPULATIONS, from_gwpopulation
from support import ROOT, gwpdet

UNIFORM = BASE | {"spin": {"model": "uniform"}}
NO_SPINS = {part: BASE[part] for part in ("mass", "redshift")}
SPINS = ("a_1", "a_2", "cos_tilt_1", "cos_tilt_2")


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


@pytest.fixture(scope="module")
def draws(o3):
    return o3.injections(population=UNIFORM, n_samples=2**14)


def events(count=3, samples=1000):
    rng = np.random.default_rng(0)
    ranges = {"mass_1_source": (25, 45), "mass_ratio": (0.5, 1), "redshift": (0.1, 1.2), "prior": (1, 2)}
    ranges |= {"a_1": (0, 1), "a_2": (0, 1), "cos_tilt_1": (-1, 1), "cos_tilt_2": (-1, 1)}
    return [{name: rng.uniform(*ends, samples) for name, ends in ranges.items()} for _ in range(count)]


def without(event, *names):
    return {name: column for name, column in event.items() if name not in names}


def between(lightest, heaviest, **changes):
    masses = {
        "model": "power_law",
        "alpha": -2,
        "m1_min": lightest,
        "m1_max": heaviest,
        "beta_q": 1,
        "m2_min": lightest,
    }
    return UNIFORM | {"mass": masses} | changes


def reweighted(draws, population):
    """ξ and its error, or the error that a likelihood would raise."""
    if not isinstance(population, Density):
        population = (Mixture if "mixture" in population else Population).parse(population)
    found = draws.reweighted_to(population.build(np, draws.cosmology_tables))
    refuse([*found.uncovered, *found.unresolved])
    return found.efficiency, found.variance**0.5


def assert_agrees(emulator, draws, population):
    (efficiency, error), direct = reweighted(draws, population), emulator.efficiency(population=population)
    assert abs(efficiency - direct.efficiency) < 4 * np.hypot(error, direct.error), population
    return error / efficiency


def with_a_spike(width, share=0.8):
    spike = UNIFORM | {"spin": {"model": "truncated_normal", "mu_chi": 0, "sigma_chi": width}}
    return {"mixture": [spike | {"weight": share}, UNIFORM | {"weight": 1 - share}]}


def test_draws_for_one_population_serve_a_fit_that_leaves_it(o3):
    assert assert_agrees(o3, o3.injections(population="gwtc3_bbh"), between(3, 150)) < 0.02


@pytest.mark.parametrize(("model", "lightest", "heaviest"), [("o3", 1.2, 10), ("o4b", 1, 2.5), ("et", 0.2, 1)])
def test_the_default_draws_cover_the_whole_domain(model, lightest, heaviest):
    emulator = Emulator(model)
    assert assert_agrees(emulator, emulator.injections(), between(lightest, heaviest)) < 0.05


def test_a_corner_of_a_forecasts_domain_is_refused_until_there_are_enough_draws():
    et, heavy_and_near = Emulator("et"), between(300, 3000)
    with pytest.raises(InvalidInputError, match="too few"):
        reweighted(et.injections(), heavy_and_near)
    assert_agrees(et, et.injections(n_samples=2**19), heavy_and_near)


def test_a_population_that_leaves_the_draws_is_an_error_or_nan(backend, draws):
    narrow = backend.injections(population=between(10, 50), broad_share=0, n_samples=2**12)
    for given, population in (
        (narrow, between(10, 80)),
        (draws, between(5, 900, mass=between(5, 900)["mass"] | {"alpha": 0})),
    ):
        likelihood = HierarchicalLikelihood(events(), given)
        with pytest.raises(InvalidInputError, match="where the injections have no draws"):
            likelihood(population=population)
    likelihood = HierarchicalLikelihood(events(), narrow)
    traced = jax.jit(lambda heaviest: likelihood(population=between(10, heaviest)).log_likelihood)
    assert (np.isfinite(traced(48.0)), np.isnan(traced(80.0))) == (True, True)


def test_values_that_few_draws_have_are_an_error_or_nan(draws):
    values = np.where(draws.binaries.a_1 < 2e-4, 0.0, -np.inf)
    with pytest.raises(InvalidInputError, match="too few"):
        draws.efficiency(values)
    assert np.isnan(jax.jit(draws.efficiency)(values)[0])


def random_population(rng, domain):
    """Anything from a sliver to more than the domain, with narrow parts as often as wide ones."""

    def log_uniform(low, high):
        return float(low * (high / low) ** rng.random())

    def part():
        lightest = log_uniform(domain.mass_min, domain.mass_max / 2) if rng.random() < 0.5 else log_uniform(4, 30)
        masses = [
            between(lightest, lightest * log_uniform(1.01, 30))["mass"]
            | {"alpha": rng.uniform(-4, 1), "beta_q": rng.uniform(-2, 4)},
            {
                "model": "log_normal",
                "m1": lightest * log_uniform(1, 8),
                "m2": lightest,
                "sigma": log_uniform(0.002, 0.5),
            },
            {"model": "gwtc3_power_law_peak", **GWTC3, "lam": rng.random(), "sigpp": log_uniform(1e-4, 10)},
        ]
        spins = [
            {"model": "uniform", "a1_max": log_uniform(0.01, 1), "a2_max": log_uniform(0.1, 1)},
            {"model": "truncated_normal", "mu_chi": rng.random(), "sigma_chi": log_uniform(0.003, 3)},
            {"model": "beta", "alpha_chi": log_uniform(1, 10), "beta_chi": log_uniform(1, 10)},
        ]
        tilts = [
            {"model": "isotropic"},
            {"model": "gwtc3_mixture", "xi_spin": rng.random(), "sigma_spin": log_uniform(0.003, 4)},
        ]
        rates = [
            {"model": "power_law", "kappa": rng.uniform(-3, 6), "z_max": log_uniform(0.1, 5)},
            {"model": "madau_dickinson", "gamma": rng.uniform(0, 4), "kappa": 6, "z_peak": log_uniform(0.5, 8)},
        ]
        choices = {"mass": masses, "spin": spins, "tilt": tilts, "redshift": rates}
        return {name: models[rng.integers(len(models))] for name, models in choices.items()}

    return part() if rng.random() < 0.7 else {"mixture": [part() | {"weight": rng.random()} for _ in range(2)]}


@pytest.mark.parametrize(
    ("model", "drawn_from"), [("o3", None), ("gwtc4", "gwtc4_bbh"), ("o5", "broad"), ("et", "forecast_bbh")]
)
@pytest.mark.parametrize("count", [25, pytest.param(250, marks=pytest.mark.slow)])
def test_any_reweighted_efficiency_is_within_four_errors_or_is_refused(model, drawn_from, count):
    emulator, rng = Emulator(model), np.random.default_rng(count)
    draws, answered = emulator.injections(population=drawn_from), 0
    for _ in range(count):
        try:
            assert_agrees(emulator, draws, random_population(rng, emulator.card().domain))
            answered += 1
        except InvalidInputError:
            pass
    assert count / 10 < answered < count


def test_zero_spins_are_refused_and_only_a_population_without_any_takes_the_priors(draws):
    likelihood = HierarchicalLikelihood(events(), draws)
    with pytest.raises(InvalidInputError, match="leave spin out"):
        likelihood(population=NO_SPINS | {"spin": {"model": "zero"}})
    assert likelihood(population=NO_SPINS).efficiency == pytest.approx(likelihood(population=UNIFORM).efficiency)


def test_a_spike_that_the_samples_cannot_resolve(o3):
    own_draws = o3.injections(population=[with_a_spike(0.001), with_a_spike(0.1)], n_samples=2**14)
    likelihood = HierarchicalLikelihood(events(10), own_draws)
    with pytest.raises(InvalidInputError, match=r"a_1 = 0.001 ± 0.001.*too narrow for the events' samples"):
        likelihood(population=with_a_spike(0.001))
    traced = jax.jit(lambda width, share: likelihood(population=with_a_spike(width, share)).variance)
    assert min(traced(0.001, 0.8), traced(0.001, 0.02)) > 100
    assert max(traced(0.1, 0.8), traced(0.001, 0.0)) < 1


@pytest.mark.parametrize(
    "population",
    [
        with_a_spike(0.001),
        UNIFORM | {"tilt": {"model": "gwtc3_mixture", "xi_spin": 0.8, "sigma_spin": 0.001}},
        UNIFORM | {"mass": POPULATIONS["gwtc3"]["mass"] | {"sigpp": 1e-5}},
    ],
    ids=["mixture", "tilts", "masses"],
)
def test_a_spike_that_the_draws_cannot_resolve(draws, population):
    with pytest.raises(InvalidInputError, match="Draw injections from this population"):
        reweighted(draws, population)


def test_a_part_that_no_event_is_near_is_ruled_out_and_not_refused(o3):
    stars = between(1.2, 1.6, spin={"model": "uniform", "a1_max": 0.02, "a2_max": 0.02}, weight=0.5)
    mixture = {"mixture": [stars, UNIFORM | {"weight": 0.5}]}
    assert (
        HierarchicalLikelihood(events(), o3.injections(population=mixture, n_samples=2**12))(
            population=mixture
        ).variance
        < 1
    )


def test_weights_count_as_repeated_samples_do_and_raise_the_variance(draws):
    given = events()
    counts = [np.where(event["mass_1_source"] > 40, 5, 1) for event in given]
    weighted = [event | {"weights": 0.1 * count} for event, count in zip(given, counts, strict=True)]
    repeated = [
        {name: np.repeat(x, count) for name, x in event.items()} for event, count in zip(given, counts, strict=True)
    ]
    ours, expected = (HierarchicalLikelihood(one, draws)(population=UNIFORM) for one in (weighted, repeated))
    assert float(ours.log_likelihood) == pytest.approx(float(expected.log_likelihood), abs=1e-9)

    # Many events with one posterior: the scatter of their terms is what the variance estimates.
    many = [event | {"weights": event["redshift"] ** 3} for event in events(400, 500)]
    result = HierarchicalLikelihood(many, draws)(population=UNIFORM)
    assert float(result.events_variance) == pytest.approx(400 * float(np.var(result.event_log_likelihoods)), rel=0.2)
    with pytest.raises(InvalidInputError, match="weights: must be 0 or more"):
        HierarchicalLikelihood([given[0] | {"weights": -given[0]["prior"]}], draws)


def test_found_injections_have_their_weights_too():
    found, population = events(1)[0], Population.parse(UNIFORM).build(np, cosmology_for("Planck15"))
    plain, doubled = (ReweightedInjections(one, 1e4, 1) for one in (found, found | {"weights": np.full(1000, 2.0)}))
    assert doubled.reweighted_to(population).efficiency == pytest.approx(2 * plain.reweighted_to(population).efficiency)


def test_an_event_outside_the_population_is_named_by_the_result(draws):
    given = dict(zip("abc", events(), strict=True))
    given["b"]["mass_1_source"] += 100
    likelihood = HierarchicalLikelihood(given, draws)
    for result in (likelihood(population=UNIFORM), jax.jit(lambda top: likelihood(population=between(5, top)))(80.0)):
        assert (result.log_likelihood, result.variance) == (-np.inf, np.inf)
        assert np.compress(np.isinf(result.event_log_likelihoods), likelihood.event_names).tolist() == ["b"]


def test_an_event_that_lacks_a_column_is_named(draws):
    given = dict(zip("abc", events(), strict=True))
    with pytest.raises(InvalidInputError, match="a_1: is missing from the event 'b'"):
        HierarchicalLikelihood(given | {"b": without(given["b"], *SPINS)}, draws)


def test_magnitudes_without_tilts_are_isotropic(draws):
    # With its tilts, an event's prior is a density in them too, of a half each.
    whole = [event | {"prior": event["prior"] / 4} for event in events()]
    magnitudes = [without(event, *SPINS[2:]) for event in events()]
    for population in (BASE, NO_SPINS):
        ours, expected = (HierarchicalLikelihood(one, draws)(population=population) for one in (magnitudes, whole))
        assert float(ours.log_likelihood) == pytest.approx(float(expected.log_likelihood), abs=1e-9)
    with pytest.raises(InvalidInputError, match="varies cos_tilt_1, cos_tilt_2"):
        HierarchicalLikelihood(magnitudes, draws)(population=POPULATIONS["gwtc3_tilt"])


def test_the_real_events_need_the_runs_that_saw_them(o3, draws, data):
    sys.path.insert(0, str(ROOT / "examples"))
    from public_data import gwtc3_posteriors, o3_posteriors

    with pytest.raises(InvalidInputError, match=r"'GW150914', like 9 more, was seen outside o3.*\"gwtc3\""):
        HierarchicalLikelihood(gwtc3_posteriors(data), draws)
    assert len(HierarchicalLikelihood(o3_posteriors(data), draws).event_names) == 59
    likelihood = HierarchicalLikelihood(
        gwtc3_posteriors(data), o3.injections(population="gwtc3_bbh", model="gwtc3", n_samples=2**14)
    )

    def log_likelihood(kappa):
        population = {"name": "gwtc3_bbh", "redshift": {"model": "power_law", "kappa": kappa, "z_max": 2.3}}
        return likelihood(population=population).log_likelihood

    kappas = np.linspace(-1, 7, 17)
    assert np.average(kappas, weights=jax.nn.softmax(jax.jit(jax.vmap(log_likelihood))(kappas))) == pytest.approx(
        2.7, abs=0.3
    )


@pytest.mark.parametrize(("name", "words"), [("GW230518_125908", "No observing run"), ("S240413p", 'model "o4b"')])
def test_an_event_of_another_time(draws, name, words):
    with pytest.raises(InvalidInputError, match=words):
        HierarchicalLikelihood({name: events(1)[0]}, draws)


def spin_spike(b, width, centre=0.0):
    spike = stats.truncnorm(-centre / width, (1 - centre) / width, centre, width)
    return functions.power_law(b) + np.log(0.5 + 0.5 * spike.pdf(b["a_1"]) * spike.pdf(b["a_2"]))


def mass_spike(b, width, centre=34.567):
    masses = 0.9 * stats.uniform.pdf(b["mass_1_source"], 5, 85) + 0.1 * stats.norm.pdf(
        b["mass_1_source"], centre, width
    )
    return np.log(masses * functions.mergers(b["redshift"]))


WITH_SPINS = functions.BOUNDS | {"a_1": (0, 1), "a_2": (0, 1)}


@pytest.mark.parametrize(
    ("density", "words"),
    [
        (Density(spin_spike, WITH_SPINS).at(width=1e-3), "a_1 = 0.00"),
        (Density(spin_spike, WITH_SPINS).at(width=1e-6), "a_1 = "),
        (Density(spin_spike, WITH_SPINS).at(width=2e-4, centre=0.69), "a_2 = 0.6"),
        (Density(mass_spike, functions.BOUNDS).at(width=1e-4), "mass_1_source = 34.567"),
        (Density(mass_spike, functions.BOUNDS).at(width=1e-4, centre=80.1), "mass_1_source = 80.[01]"),
    ],
)
def test_a_densitys_hidden_peak_is_refused_on_every_route(o3, draws, density, words):
    for call in (
        lambda: o3.efficiency(population=density),
        lambda: o3.efficiency(population=density, method="direct", n_samples=2**14),
        lambda: o3.injections(population=density),
        lambda: reweighted(draws, density),
    ):
        with pytest.raises(InvalidInputError, match=f"{words}|draws count"):
            call()


@pytest.mark.parametrize("width", np.geomspace(0.003, 0.1, 5))
def test_a_wider_peak_gives_the_sum_of_its_parts_or_is_refused(o3, width):
    close = {"mass_1_source": (34.567 - 8 * width, 34.567 + 8 * width)}
    peak = o3.efficiency(population=Density(mass_spike, functions.BOUNDS | close).at(width=width)).efficiency
    rest = o3.efficiency(population=Density(mass_spike, functions.BOUNDS).at(width=1, centre=-100)).efficiency
    overlap = o3.efficiency(
        population=Density(mass_spike, functions.BOUNDS | close).at(width=1, centre=-100)
    ).efficiency
    try:
        whole = o3.efficiency(population=Density(mass_spike, functions.BOUNDS).at(width=width)).efficiency
    except InvalidInputError:
        assert width < 0.02
    else:
        assert whole == pytest.approx(peak + rest - overlap, rel=0.01)


@pytest.mark.parametrize("layout", ["gwpopulation", "lvk_gwtc4", "lvk_o3"])
def test_a_file_for_a_fit_without_spins(o3, tmp_path, layout):
    gwpdet("injections", "--no-spins", "--layout", layout, "--n-samples", 2**15, "-o", tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5") as file:
        node = file.get("injections", file)
        rows = file["events"][()] if "events" in file else {name: node[name][()] for name in node}
        names = rows.dtype.names if "events" in file else list(rows)
        if layout != "gwpopulation":  # as GWInferno reads them when it fits no spins
            prior = rows["sampling_pdf"] if layout == "lvk_o3" else np.exp(rows[names[0]])
            m1, m2, z = rows["mass1_source"], rows["mass2_source"], rows["redshift"]
            rows = {"mass_1": m1, "mass_ratio": m2 / m1, "redshift": z, "prior": prior * m1}
            rows["total_generated"] = file.attrs["total_generated"]
    assert not {"a_1", "spin1z"} & set(names)
    model = Model([mass.SinglePeakSmoothedMassDistribution(), redshift.PowerLawRedshift(z_max=1.9)])
    parameters = GWTC3 | {"lamb": 2.7}
    expected = o3.efficiency(population=from_gwpopulation(parameters)).efficiency
    assert ResamplingVT(model, rows, n_events=3)(parameters)[0] == pytest.approx(expected, rel=0.02)
