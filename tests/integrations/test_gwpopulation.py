"""With the real package, and against its own reweighting of the real injections."""

import json
import pickle
import sys
from copy import deepcopy

import astropy.cosmology
import h5py
import numpy as np
import pandas as pd
import pytest
from gwpopulation.conversions import convert_to_beta_parameters
from gwpopulation.experimental.cosmo_models import CosmoModel
from gwpopulation.hyperpe import HyperparameterLikelihood, Model, RateLikelihood
from gwpopulation.models import mass, redshift, spin
from gwpopulation.vt import ResamplingVT
from scipy import stats

from gwpdet import AssumptionWarning, Emulator, InvalidInputError
from gwpdet.integrations.gwpopulation import SelectionFunction
from populations.cases import GWTC3, POWER_LAW, from_gwpopulation
from support import ONE, ROOT, gwpdet, run

PARAMETERS = GWTC3 | {
    "alpha_chi": 1.6,
    "beta_chi": 4.1,
    "amax": 1,
    "xi_spin": 0.7,
    "sigma_spin": 0.9,
    "mu_spin": 0.8,
    "lamb": 2.7,
}


def their_model():
    spins = [spin.iid_spin_magnitude_beta, spin.iid_spin_orientation_gaussian_isotropic]
    return Model([mass.SinglePeakSmoothedMassDistribution(), *spins, redshift.PowerLawRedshift(z_max=1.9)])


def selection_for(backend=None, **options):
    return SelectionFunction(backend, density=their_model(), at=PARAMETERS, **{"n_samples": 2**13} | options)


@pytest.fixture(scope="module")
def real_vt(data):
    with h5py.File(data / "o3_bbh_found.h5") as file:
        found = {name: file[name][()] for name in file}
    found |= {"total_generated": found.pop("total").item(), "analysis_time": found.pop("time").item()}
    return ResamplingVT(their_model(), found | {"mass_1": found["mass_1_source"]}, n_events=3)


def likelihood(kind, selection):
    rng = np.random.default_rng(0)
    ranges = {"mass_1": (20, 40), "mass_ratio": (0.6, 1), "redshift": (0.1, 0.5), "a_1": (0, 1), "a_2": (0, 1)}
    ranges |= {"cos_tilt_1": (-1, 1), "cos_tilt_2": (-1, 1), "prior": (1, 2)}
    events = [pd.DataFrame({name: rng.uniform(*ends, 200) for name, ends in ranges.items()}) for _ in range(3)]
    return kind(events, their_model(), selection_function=selection)


def test_likelihoods_and_rates_are_those_of_real_injections(backend, real_vt):
    ours, parameters = selection_for(backend), PARAMETERS | {"unrelated": 7, "rate": 1e4}
    assert ours(parameters)[0] == pytest.approx(real_vt(parameters)[0], rel=0.03)
    assert ours.surveyed_hypervolume(parameters) == pytest.approx(real_vt.surveyed_hypervolume(parameters), rel=2e-3)
    for kind in (HyperparameterLikelihood, RateLikelihood):
        with_ours, with_real = (likelihood(kind, s).log_likelihood_ratio(parameters) for s in (ours, real_vt))
        assert with_ours == pytest.approx(with_real, abs=0.4 if kind is RateLikelihood else 0.1)
    hyper = likelihood(HyperparameterLikelihood, ours)
    volume = ours(parameters)[0] * ours.surveyed_hypervolume(parameters)
    np.random.seed(0)  # noqa: NPY002 (gwpopulation draws from the global generator)
    rates = [hyper.generate_rate_posterior_sample(parameters) for _ in range(100)]
    assert np.mean(rates) == pytest.approx(3 / volume, rel=0.2)


def test_an_impossible_sample_is_rejected_and_a_mistake_is_raised():
    ours = selection_for()
    assert ours(PARAMETERS | {"H0": -70})[0] == np.inf
    assert likelihood(HyperparameterLikelihood, ours).log_likelihood_ratio(PARAMETERS | {"H0": 500}) < -1e100
    with pytest.raises(InvalidInputError, match="lamb"):
        ours({name: value for name, value in PARAMETERS.items() if name != "lamb"})


def test_a_sample_that_the_draws_cannot_resolve_is_rejected_with_a_word():
    ours, spike = selection_for(), PARAMETERS | {"alpha_chi": 1, "beta_chi": 500}
    with pytest.warns(AssumptionWarning, match="population_too_narrow"):
        assert ours(spike)[0] == np.inf
    with pytest.raises(InvalidInputError, match="too few"):
        ours.detection_efficiency(spike)


@pytest.mark.parametrize("options", [{}, {"z_max": 1.9}, {"population": lambda _: "gwtc3_bbh"}])
def test_it_must_be_given_the_users_own_model(options):
    with pytest.raises(InvalidInputError, match=r"density: missing.*density=model, at=parameters"):
        SelectionFunction(Emulator("gwtc3"), **options)


def test_the_real_events_give_the_lvks_growth_of_the_rate(data):
    sys.path.insert(0, str(ROOT / "examples"))
    from public_data import gwtc3_posteriors

    events = [
        pd.DataFrame(samples).rename(columns={"mass_1_source": "mass_1"}) for samples in gwtc3_posteriors(data).values()
    ]
    hyper = HyperparameterLikelihood(events, their_model(), selection_function=selection_for(Emulator("gwtc3")))
    kappas = np.linspace(-1, 7, 9)
    log_posterior = np.array([hyper.log_likelihood_ratio(PARAMETERS | {"lamb": kappa}) for kappa in kappas])
    assert np.average(kappas, weights=np.exp(log_posterior - log_posterior.max())) == pytest.approx(2.7, abs=0.5)


def test_sigma_chi_is_read_as_a_variance():
    moments = {"mu_chi": 0.3, "sigma_chi": 0.03, "amax": 0.9}
    theirs, _ = convert_to_beta_parameters(dict(moments))
    ours = from_gwpopulation(GWTC3 | moments | {"lamb": 0}, spin="beta")["spin"]
    assert (ours["alpha_chi"], ours["beta_chi"]) == pytest.approx((theirs["alpha_chi"], theirs["beta_chi"]))


def test_written_injections_serve_resampling_vt(o3, tmp_path):
    broad = {
        "mass": POWER_LAW | {"m1_max": 100},
        "spin": {"model": "uniform"},
        "redshift": {"model": "power_law", "kappa": 2},
    }
    (tmp_path / "broad.json").write_text(json.dumps(broad))
    gwpdet("injections", tmp_path / "broad.json", "-o", tmp_path / "draws.h5")
    with h5py.File(tmp_path / "draws.h5") as file:
        efficiency, variance = ResamplingVT(their_model(), {name: file[name][()] for name in file}, n_events=59)(
            PARAMETERS
        )
    assert efficiency == pytest.approx(
        o3.efficiency(population=from_gwpopulation(PARAMETERS, spin="beta", tilt="gwtc3_mixture")).efficiency, rel=0.01
    )
    assert variance**0.5 < 0.01 * efficiency


@pytest.fixture(scope="module")
def found(real_vt):
    """The real injections, with a prior in χ_eff, or in χ_eff and χ_p, from a histogram of isotropic spins."""
    rows = {name: np.asarray(column) for name, column in real_vt.data.items()}

    def effective(spins, q):
        planes = [spins[f"a_{n}"] * np.sqrt(1 - spins[f"cos_tilt_{n}"] ** 2) for n in (1, 2)]
        chi_eff = (spins["a_1"] * spins["cos_tilt_1"] + q * spins["a_2"] * spins["cos_tilt_2"]) / (1 + q)
        return chi_eff, np.maximum(planes[0], q * (3 + 4 * q) / (4 + 3 * q) * planes[1])

    rows["chi_eff"], rows["chi_p"] = effective(rows, rows["mass_ratio"])
    draws = np.random.default_rng(0).uniform([[0], [0], [-1], [-1]], 1, (4, 2_000_000))
    isotropic = dict(zip(("a_1", "a_2", "cos_tilt_1", "cos_tilt_2"), draws, strict=True))
    rows["p_chi_eff"], rows["p_both"] = np.ones((2, len(rows["prior"])))
    for step in range(1, 21):
        counts = np.histogram2d(*effective(isotropic, (step - 0.5) / 20), [80, 40], [(-1, 1), (0, 1)], density=True)[0]
        near = np.ceil(20 * rows["mass_ratio"]) == step
        i, j = (40 * (rows["chi_eff"][near] + 1)).astype(int), (40 * rows["chi_p"][near]).astype(int)
        rows["p_chi_eff"][near], rows["p_both"][near] = (
            counts.mean(axis=1)[i],
            np.maximum(counts[i, j], 8e-4),
        )  # one draw
    return rows


@pytest.mark.parametrize("with_chi_p", [False, True])
def test_the_chi_eff_models_are_gwpopulations_on_real_injections(real_vt, found, with_chi_p):
    parameters = GWTC3 | {"lamb": 2.7, "mu_chi_eff": 0.15, "sigma_chi_eff": 0.15}
    parameters |= {"mu_chi_p": 0.35, "sigma_chi_p": 0.2, "spin_covariance": 0.5} if with_chi_p else {}
    spins = spin.GaussianChiEffChiP() if with_chi_p else spin.gaussian_chi_eff
    model = Model([mass.SinglePeakSmoothedMassDistribution(), spins, redshift.PowerLawRedshift(z_max=1.9)])
    data = found | {"prior": found["prior"] * 4 * found["p_both" if with_chi_p else "p_chi_eff"]}
    theirs, variance = ResamplingVT(model, data | {"total_generated": real_vt.total_injections}, n_events=3)(parameters)
    ours = Emulator().efficiency(
        population=from_gwpopulation(parameters, spin="gaussian_chi_eff" + "_chi_p" * with_chi_p)
    )
    assert abs(ours.efficiency - theirs) < 3 * np.hypot(np.sqrt(variance), ours.model_error * theirs)
    assert np.sqrt(variance) < 0.02 * theirs


@pytest.mark.parametrize("universe", [{"H0": 40, "Om0": 0.3075, "w0": -1}, {"H0": 90, "Om0": 0.5, "w0": -0.7}])
def test_a_sampled_cosmology_is_gwpopulations_on_real_injections(real_vt, found, universe):
    z, made = found["redshift"], astropy.cosmology.FlatLambdaCDM(67.9, 0.3065)
    distance = made.luminosity_distance(z).value
    slope = distance / (1 + z) + (1 + z) * made.hubble_distance.value * made.inv_efunc(z)
    data = {name: found[name] for name in ("mass_ratio", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2")}
    data |= {
        "mass_1_detector": found["mass_1"] * (1 + z),
        "luminosity_distance": distance,
        "prior": found["prior"] / slope / (1 + z),
    }
    parts = [
        mass.SinglePeakSmoothedMassDistribution(),
        spin.iid_spin_magnitude_beta,
        spin.iid_spin_orientation_gaussian_isotropic,
    ]
    model = CosmoModel([*parts, redshift.PowerLawRedshift(z_max=1.9, cosmo_model="FlatwCDM")], cosmo_model="FlatwCDM")
    theirs, variance = ResamplingVT(model, data | {"total_generated": real_vt.total_injections}, n_events=3)(
        PARAMETERS | universe
    )
    ours = Emulator().efficiency(
        population=from_gwpopulation(PARAMETERS, spin="beta", tilt="gwtc3_mixture"), cosmology=universe
    )
    assert abs(ours.efficiency - theirs) < 3 * np.hypot(np.sqrt(variance), ours.model_error * theirs)


def test_a_wrong_option_is_refused():
    for options in ({"n_samples": 8}, {"z_max": 1.9}):
        with pytest.raises(InvalidInputError, match=next(iter(options))):
            selection_for(**options)


@pytest.mark.parametrize(
    "copy", [deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))], ids=["deepcopy", "pickle"]
)
def test_copies_work(backend, copy):
    selection = selection_for(backend, n_samples=1024)
    assert copy(selection)(PARAMETERS) == selection(PARAMETERS)


@pytest.mark.slow
def test_the_jitted_likelihood_in_a_pool(data, tmp_path):
    compiled_once = {"JAX_COMPILATION_CACHE_DIR": tmp_path, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0}
    script = ROOT / "examples/gwpopulation_pool.py"
    printed = run(sys.executable, script, "--data", data, "--steps", 3, **compiled_once).stdout
    assert 10 < float(printed.split()[-1]) < 140


def test_draws_with_no_spins_reweight_to_a_model_with_none(o3, tmp_path):
    broad = {"mass": POWER_LAW | {"m1_max": 100}, "redshift": {"model": "power_law", "kappa": 2}}
    (tmp_path / "broad.json").write_text(json.dumps(broad))
    draws = {
        name: np.asarray(value)
        for name, value in json.loads(gwpdet("injections", tmp_path / "broad.json").stdout).items()
    }
    model = Model([mass.SinglePeakSmoothedMassDistribution(), redshift.PowerLawRedshift(z_max=1.9)])
    expected = o3.efficiency(population=from_gwpopulation(GWTC3 | {"lamb": 2.7}, spin="zero"))
    assert ResamplingVT(model, draws, n_events=3)(PARAMETERS)[0] == pytest.approx(expected.efficiency, rel=0.01)


@pytest.mark.parametrize("correlation", [-0.8, 0.6])
@pytest.mark.slow
def test_the_widths_of_chi_eff_and_chi_p_are_gwpopulations(correlation):
    spins = {"mu_chi_eff": 0.15, "sigma_chi_eff": 0.2, "mu_chi_p": 0.1, "sigma_chi_p": 0.25}
    parameters = GWTC3 | {"lamb": 0} | spins | {"spin_covariance": correlation}
    population = from_gwpopulation(parameters, spin="gaussian_chi_eff_chi_p")
    ours = population["spin"]
    widths, points = np.array([ours["sigma_chi_eff"], ours["sigma_chi_p"]]), np.random.default_rng(0).random((50, 2))
    normal = stats.multivariate_normal([0.15, 0.1], np.outer(widths, widths) * [[1, correlation], [correlation, 1]])
    theirs = spin.GaussianChiEffChiP()(
        dict(zip(("chi_eff", "chi_p"), points.T, strict=True)), **spins, spin_covariance=correlation
    )
    assert np.ptp(np.log(theirs) - normal.logpdf(points)) < 1e-9

    model = [mass.SinglePeakSmoothedMassDistribution(), spin.GaussianChiEffChiP(), redshift.PowerLawRedshift(1.9)]
    own = SelectionFunction(density=model, at=parameters)(parameters)[0]
    assert Emulator().efficiency(population=population).efficiency == pytest.approx(own, rel=0.005)


def test_a_wcosmo_cosmology_works_and_a_wrong_model_fails_at_once(backend):
    import wcosmo.astropy

    for theirs, ours in (
        (wcosmo.astropy.FlatwCDM(80.0, 0.25, -0.8), {"H0": 80, "Om0": 0.25, "w0": -0.8}),
        (wcosmo.astropy.Planck15, {"H0": 67.74, "Om0": 0.3075}),
    ):
        assert backend.predict(ONE, cosmology=theirs) == backend.predict(ONE, cosmology=ours)
    with pytest.raises(InvalidInputError, match="no model is named 'o4'"):
        selection_for(Emulator("o4"))
    with pytest.raises(InvalidInputError, match="far_threshold"):
        selection_for(backend, model="o1", far_threshold=0.1)


NODES = np.geomspace(2, 100, 8)
OWN_MODELS = {
    "splines": (
        lambda: [
            mass.InterpolatedPowerlaw(nodes=8, normalization_shape=(300, 200)),
            spin.SplineSpinMagnitudeIdentical(nodes=4),
            spin.SplineSpinTiltIdentical(nodes=4),
        ],
        {"alpha": 3.0, "beta": 1.1, "mmin": 5.0, "mmax": 90.0, "delta_m": 4.0}
        | {f"mass{n}": x for n, x in enumerate(NODES)}
        | {f"fmass{n}": x for n, x in enumerate([0, 0, 0.3, 1.2, -0.5, 1.0, -0.3, 0])}
        | {f"a{n}": n / 3 for n in range(4)}
        | {f"fa{n}": x for n, x in enumerate([0.5, 1.0, -0.5, -1.5])}
        | {f"cos_tilt{n}": 2 * n / 3 - 1 for n in range(4)}
        | {f"fcos_tilt{n}": x for n, x in enumerate([-0.7, 0.0, 0.4, 0.6])},
    ),
    "multi_peak": (
        lambda: [
            mass.MultiPeakSmoothedMassDistribution(normalization_shape=(300, 200)),
            spin.independent_spin_magnitude_beta,
            spin.independent_spin_orientation_gaussian_isotropic,
        ],
        {"alpha": 3.0, "beta": 1.1, "mmin": 5.0, "mmax": 90.0, "delta_m": 4.0, "lam": 0.3, "lam_1": 0.85}
        | {"mpp_1": 10.0, "sigpp_1": 1.2, "mpp_2": 33.0, "sigpp_2": 4.0, "xi_spin": 0.7, "sigma_1": 0.6, "sigma_2": 1.5}
        | {"alpha_chi_1": 2.0, "beta_chi_1": 3.0, "alpha_chi_2": 1.2, "beta_chi_2": 5.0, "amax_1": 1.0, "amax_2": 1.0}
        | {"mu_1": 1.0, "mu_2": 1.0},
    ),
}


def on_real_injections(found, total, name, parameters):
    """By gwpopulation alone. With H0 they are held in the detector frame."""
    data = {
        key: found[key]
        for key in ("mass_1", "mass_ratio", "redshift", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2", "prior")
    }
    parts = [
        *OWN_MODELS[name][0](),
        redshift.PowerLawRedshift(1.9, "FlatLambdaCDM" if "H0" in parameters else "Planck15"),
    ]
    if "H0" in parameters:
        z, made = data.pop("redshift"), astropy.cosmology.FlatLambdaCDM(67.9, 0.3065)
        distance = made.luminosity_distance(z).value
        slope = distance + (1 + z) ** 2 * made.hubble_distance.value * made.inv_efunc(z)
        data |= {"mass_1_detector": data.pop("mass_1") * (1 + z), "luminosity_distance": distance}
        data["prior"] = data["prior"] / slope
    model = CosmoModel(parts, "FlatLambdaCDM") if "H0" in parameters else Model(parts)
    return model, ResamplingVT(model, data | {"total_generated": total, "analysis_time": 0.911019}, n_events=3)


@pytest.mark.parametrize("universe", [{}, {"H0": 68.0, "Om0": 0.3}], ids=["fixed", "free"])
@pytest.mark.parametrize("name", OWN_MODELS)
@pytest.mark.slow
def test_the_users_own_model_agrees_with_real_injections(backend, real_vt, found, name, universe):
    start = OWN_MODELS[name][1] | {"lamb": 2.7} | universe
    model, theirs = on_real_injections(found, real_vt.total_injections, name, start)
    theirs(start)  # its caches now hold the real injections, as a likelihood's would hold the events
    ours = pickle.loads(pickle.dumps(SelectionFunction(backend, density=model, at=[start, start | {"alpha": 2.0}])))
    for parameters in (start, start | {"alpha": 3.6, "lamb": 1.0} | ({"H0": 45.0} if universe else {})):
        theirs = on_real_injections(found, real_vt.total_injections, name, parameters)[1]
        (efficiency, variance), (expected, noise) = ours(parameters), theirs(parameters)
        assert abs(efficiency - expected) < 3 * np.hypot(noise**0.5, 0.012 * expected)
        assert variance**0.5 < 0.004 * efficiency
        assert ours.surveyed_hypervolume(parameters) == pytest.approx(theirs.surveyed_hypervolume(parameters))
    adapted = SelectionFunction(density=model, at=start).answer(parameters)
    assert abs(adapted.efficiency - efficiency) < 4 * np.hypot(adapted.error, variance**0.5)
    assert ours(start | universe | {"H0": 500.0, "Om0": 0.3})[0] == np.inf


@pytest.mark.slow
@pytest.mark.parametrize("name", OWN_MODELS)
def test_the_users_own_model_is_jitted_with_a_free_cosmology(name):
    """In a process of its own, because gwpopulation's backend is global."""
    script = f"""
import json, pickle, sys
sys.path.insert(0, {str(ROOT / "tests")!r})
import gwpopulation, jax
from integrations.test_gwpopulation import *
start = OWN_MODELS[{name!r}][1] | {{"lamb": 2.7, "H0": 68.0, "Om0": 0.3}}
start = {{name: float(value) for name, value in start.items()}}
def selection():
    parts = [*OWN_MODELS[{name!r}][0](), redshift.PowerLawRedshift(1.9, "FlatLambdaCDM")]
    return SelectionFunction(density=CosmoModel(parts, "FlatLambdaCDM"), at=start, n_samples=8192)
plain = selection()
expected = [float(plain(start | {{"H0": hubble}})[0]) for hubble in (68.0, 110.0)]
slope = (plain(start | {{"lamb": 2.701}})[0] - expected[0]) / 0.001
gwpopulation.set_backend("jax")
ours = selection()
step = jax.jit(jax.value_and_grad(lambda p: ours(p)[0]))
values = [float(step(start | {{"H0": hubble}})[0]) for hubble in (68.0, 110.0)]
again = float(pickle.loads(pickle.dumps(ours))(start)[0])
print(json.dumps([[*values, again, float(step(start)[1]["lamb"])], [*expected, expected[0], slope]]))
"""
    traced, expected = json.loads(run(sys.executable, "-c", script).stdout)
    assert traced == pytest.approx(expected, rel=0.003)


def test_a_model_that_cannot_serve_as_a_density_is_refused():
    first = {}

    def caching(dataset):
        return first.setdefault(len(dataset["mass_1"]), dataset["mass_1"] ** -2.0 * dataset["mass_ratio"])

    masses, rate = mass.SinglePeakSmoothedMassDistribution(), redshift.PowerLawRedshift()
    for parts, at, words in (
        ([masses], PARAMETERS, "redshift models"),
        ([masses, rate], GWTC3, "lamb"),
        ([masses, rate], None, "at: missing"),
        ([masses, rate, lambda dataset: dataset["eccentricity"]], PARAMETERS, "eccentricity"),
        ([masses, rate, lambda dataset: dataset["mass_2"]], PARAMETERS, "giving bounds"),
        ([caching, rate], PARAMETERS, "earlier binaries"),
    ):
        with pytest.raises(InvalidInputError, match=words):
            SelectionFunction(density=Model(parts), at=at)
