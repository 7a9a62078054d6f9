"""Mock posteriors are the true posteriors of their data, so a fit to them finds the truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from gwpdet import Density
from gwpdet.cosmology import cosmology_for
from gwpdet.inference.events.columns import by_column
from gwpdet.injections.samples import Samples
from gwpdet.mocks import posterior
from gwpdet.requests import EfficiencyRequest
from support import gwpdet

PLANCK = cosmology_for("Planck15")
SPINS = ("a_1", "a_2", "cos_tilt_1", "cos_tilt_2")


def in_both_frames(columns):
    """From posterior samples or from true binaries."""
    own = dict(columns)
    if "redshift" in own:
        own["mass_1_detector"] = own["mass_1_source"] * (1 + own["redshift"])
        own["mass_ratio"] = own["mass_2_source"] / own["mass_1_source"]
        own["luminosity_distance_mpc"] = 1000 * PLANCK.luminosity_distance(own["redshift"])
    q, z = own["mass_ratio"], PLANCK.redshift(own["luminosity_distance_mpc"] / 1000)
    return own | {
        "redshift": z,
        "mass_1_source": own["mass_1_detector"] / (1 + z),
        "chirp_mass_detector": own["mass_1_detector"] * q**0.6 / (1 + q) ** 0.2,
        "chi_eff": (own["a_1"] * own["cos_tilt_1"] + q * own["a_2"] * own["cos_tilt_2"]) / (1 + q),
    }


def test_a_posterior_matches_the_prior_weighted_by_the_manuals_likelihood(o3):
    """By brute force: plain draws from the prior, and the slope of P from /pdet."""
    run, loudness, widths = o3.store.get("o4b"), 1.3, np.array([0.2, 0.4, 0.3, 0.5])
    mass = run.card.measurement_errors.transition_mass

    def stretched(chirp_mass):
        return np.log(chirp_mass / mass) - (mass / chirp_mass) ** 2 / 2

    data = np.array([stretched(45), np.log(0.8), np.arctanh(0.3), np.log(3)])
    ours = posterior.posterior_samples(posterior.Event(run, loudness, data, widths), 8000, np.random.default_rng(0))

    rng, count = np.random.default_rng(1), 1_500_000
    light, heavy = rng.uniform(12, 80, count), rng.uniform(30, 170, count)
    light, heavy, count = light[light < heavy], heavy[light < heavy], np.count_nonzero(light < heavy)
    prior = {"mass_1_detector": heavy, "mass_ratio": light / heavy}
    prior["luminosity_distance_mpc"] = 9000 * rng.random(count) ** (1 / 3)
    prior |= {name: rng.uniform(0 if name.startswith("a") else -1, 1, count) for name in SPINS}
    own, log_q = in_both_frames(prior), np.log(prior["mass_ratio"])

    def normal(place, value):
        return np.exp(-(((value - data[place]) / widths[place]) ** 2) / 2)

    weights = normal(0, stretched(own["chirp_mass_detector"])) * (normal(1, log_q) + normal(1, -log_q))
    weights *= normal(2, np.arctanh(own["chi_eff"])) * normal(3, np.log(own["luminosity_distance_mpc"] / 1000))
    kept = rng.random(count) * weights.max() < 4 * weights  # thinning the light draws saves most of the evaluations
    weights, prior = np.maximum(weights, weights.max() / 4)[kept], {name: x[kept] for name, x in prior.items()}
    near, far = (
        o3.evaluate(
            prior | {"luminosity_distance_mpc": step * loudness * prior["luminosity_distance_mpc"]}, model="o4b"
        )
        for step in (0.98, 1 / 0.98)
    )
    weights *= near.pdet - far.pdet
    assert weights.sum() ** 2 / np.square(weights).sum() > 5000
    for name in (*prior, "chi_eff", "chirp_mass_detector"):
        values, sampled = in_both_frames(prior)[name], in_both_frames(ours)[name]
        mean = np.average(values, weights=weights)
        width = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        assert (sampled.mean(), sampled.std()) == pytest.approx((mean, width), abs=0.05 * width), name


def the_samples_own_prior(binaries):
    z, distance = binaries["redshift"], PLANCK.luminosity_distance
    return np.log(binaries["mass_1_source"] * ((1 + z) * distance(z)) ** 2 * distance.slope(z))


@pytest.mark.parametrize("masses", [(5, 15), (25, 90)], ids=["light", "heavy"])
@pytest.mark.slow
def test_true_values_are_uniformly_ranked_among_the_samples(o3, masses):
    """The binaries come from a box of the prior, so they are ranked among the samples in that box.

    Choosing events by their data keeps the ranks uniform. O5's SNR scale is constant, so there the SNR is a datum.
    """
    box = {"mass_1_source": masses, "mass_ratio": (0.25, 1), "redshift": (0, 6)}
    spins = {name: (0 if name.startswith("a") else -1, 1) for name in SPINS}
    population = Density(the_samples_own_prior, box | spins)
    mock = o3.detections(population=population, model="o5", n_detections=900, posterior_samples=200)
    true, samples = (
        in_both_frames(mock.binaries),
        in_both_frames({n: np.array(x) for n, x in by_column(mock.posteriors)[1].items()}),
    )
    inside = np.all([(samples[name] >= low) & (samples[name] <= high) for name, (low, high) in box.items()], axis=0)
    kinds = {
        "all": mock.snr > 0,
        "loud": mock.snr > 16,
        "marginal": mock.snr < 11,
        "equal": mock.observed.mass_ratio > 0.85,
    }
    for name in ("chirp_mass_detector", "mass_1_detector", "mass_ratio", "luminosity_distance_mpc", "chi_eff", *SPINS):
        below = (inside & (samples[name] < true[name][:, None])).sum(axis=1)
        ranks = (below + np.random.default_rng(0).random(len(below))) / (inside.sum(axis=1) + 1)
        for kind, events in kinds.items():
            assert events.sum() > 60
            assert stats.kstest(ranks[events], "uniform").pvalue > 0.01 / 72, (name, kind)  # 1% over all the tests


TRUTH = {"m1": 30.0, "sigma_chi": 0.35, "kappa": 2.5, "H0": 70.0}


def request(m1, sigma_chi, kappa, H0):  # noqa: N803
    population = {
        "mass": {"model": "log_normal", "m1": m1, "m2": 0.8 * m1, "sigma": 0.2},
        "spin": {"model": "truncated_normal", "mu_chi": 0, "sigma_chi": sigma_chi},
        "redshift": {"model": "power_law", "kappa": kappa, "z_max": 3},
    }
    return {"population": population, "cosmology": {"H0": H0, "Om0": 0.3}, "model": "o4b"}


def pulls(emulator):
    """To first order, a fit's pull is the slope of ln L at the truth, over that slope's scatter among the events."""
    mock = emulator.detections(**request(**TRUTH), n_detections=600, posterior_samples=500)
    events = Samples(by_column(mock.posteriors)[1], PLANCK)

    def log_likelihoods(**changed):
        asked = EfficiencyRequest.parse(request(**TRUTH | changed))
        population = asked.population.build(np, cosmology_for(asked.cosmology))
        efficiency = emulator.answer_efficiency(asked).efficiency
        return special.logsumexp(events.log_weights(population), axis=1) - np.log(efficiency)

    slopes = {
        name: log_likelihoods(**{name: 1.01 * x}) - log_likelihoods(**{name: 0.99 * x}) for name, x in TRUTH.items()
    }
    return {name: own.mean() / own.std() * np.sqrt(len(own)) for name, own in slopes.items()}


@pytest.mark.slow
def test_a_fit_to_the_samples_is_unbiased(o3):
    assert pulls(o3) == pytest.approx(dict.fromkeys(TRUTH, 0), abs=3)


@pytest.mark.slow
def test_without_the_loudness_term_the_same_fit_is_biased(o3, monkeypatch):
    monkeypatch.setattr(posterior, "loudness_likelihood", lambda run, binaries, loudness: np.ones(len(binaries)))
    assert pulls(o3)["kappa"] > 4


@pytest.mark.parametrize("frame", ["source", "detector"])
def test_gwpopulation_reads_the_commands_samples(o3, tmp_path, frame):
    """Its own likelihood gives each event the weight that ours does."""
    from gwpopulation.experimental.cosmo_models import CosmoModel
    from gwpopulation.hyperpe import HyperparameterLikelihood, Model
    from gwpopulation.models.mass import power_law_primary_mass_ratio
    from gwpopulation.models.redshift import PowerLawRedshift

    flags = ["-n", 6, "--posterior-samples", 300, "--posteriors", tmp_path / "p.parquet", "--posterior-frame", frame]
    gwpdet("detections", "gwtc5_bbh", *flags, "-o", tmp_path / "mock.json")
    events = [samples for _, samples in pd.read_parquet(tmp_path / "p.parquet").groupby("event")]
    models = [power_law_primary_mass_ratio, PowerLawRedshift(z_max=3, cosmo_model="Planck15")]
    model = Model(models) if frame == "source" else CosmoModel(models, cosmo_model="Planck15")
    theirs = HyperparameterLikelihood(events, model)
    logs, _ = theirs._compute_per_event_ln_bayes_factors({"alpha": 2, "beta": 1, "mmin": 2, "mmax": 200, "lamb": 3})

    mass = {"model": "power_law", "alpha": -2, "m1_min": 2, "m1_max": 200, "beta_q": 1, "m2_min": 2}
    parts = {"mass": mass, "spin": {"model": "uniform"}, "redshift": {"model": "power_law", "kappa": 3, "z_max": 3}}
    population = EfficiencyRequest.parse({"population": parts}).population.build(np, PLANCK)
    mock = o3.detections(population="gwtc5_bbh", n_detections=6, posterior_samples=300)
    ours = special.logsumexp(Samples(by_column(mock.posteriors)[1], PLANCK).log_weights(population), axis=1) - np.log(
        300
    )
    assert logs - np.log(4) == pytest.approx(ours, abs=0.01)  # its population leaves out the tilts' density of 1/4
