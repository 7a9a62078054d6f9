"""Whole fits, against a grid, against the truth of mocks, and through their files."""

import json
import signal
import subprocess
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma

from gwpdet import ConvergenceError, Density, Emulator, InvalidInputError
from gwpdet.cosmology import cosmology_for
from gwpdet.inference import fit, load_events, load_fit
from gwpdet.inference.events.prior_densities import NAMED_DISTANCE_PRIORS
from inference.event_files import (
    COMOVING,
    EUCLIDEAN,
    lvk_name,
    real_events,
    under_bilbys_names,
    write_quickly,
    write_with_bilby,
    write_with_pesummary,
)
from inference.small_fit import AS_TOML, TRUTH, WITH_PRIORS, Grid, deviations_from, moments, population
from support import BIN, environment, run

pytestmark = pytest.mark.slow
shares_the_small_fit = pytest.mark.xdist_group("small_fit")
O4B = Emulator("o4b")
COUNT = 60


def mock(stated, count=COUNT, samples=500, seed=1, **options):
    return O4B.detections(population=stated, n_detections=count, posterior_samples=samples, seed=seed, **options)


@pytest.fixture(autouse=True, scope="module")
def optimised_compilation():
    """The other tests compile without optimising, but a fit calls its likelihood thousands of times."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("JAX_DISABLE_MOST_OPTIMIZATIONS")
        jax.config.update("jax_disable_most_optimizations", False)
        yield
        jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="module")
def events():
    return mock(population(**TRUTH)).posteriors


@pytest.fixture(scope="module")
def grid(events):
    return Grid(events, O4B)


@pytest.fixture(scope="module")
def small_fit(events):
    return fit(events, WITH_PRIORS, model="o4b", model_error=False, effective_samples=4000)


@shares_the_small_fit
def test_two_parameters_agree_with_a_grid_in_the_posterior_the_evidence_and_the_rate(small_fit, grid):
    means, deviations = moments(small_fit)
    assert (means - grid.means) / grid.deviations == pytest.approx([0, 0], abs=0.08)
    assert deviations == pytest.approx(grid.deviations, rel=0.05)
    assert small_fit.log_evidence_error < 0.02
    assert small_fit.log_evidence == pytest.approx(grid.log_evidence, abs=0.1)

    # The mean of ln R is that of ln N − ln VT, where N has a gamma distribution. /efficiency gives VT afresh.
    likely = grid.weights > 1e-4
    answers = O4B.efficiency(population=[population(*point) for point in grid.points[likely].tolist()]).results
    log_volume = np.average(np.log([answer.sensitive_vt for answer in answers]), weights=grid.weights[likely])
    assert np.log(small_fit.samples["rate"]).mean() == pytest.approx(digamma(COUNT) - log_volume, abs=0.03)


@shares_the_small_fit
def test_the_curves_are_the_populations_own(small_fit):
    alpha, kappa, rate = (small_fit.samples[name][7] for name in ("mass.alpha", "redshift.kappa", "rate"))
    curves = small_fit.rates
    assert curves.redshift.rates[7] == pytest.approx(rate * (1 + curves.redshift.positions) ** kappa, rel=1e-4)
    masses = curves.mass_1_source.positions
    power_law = (masses > 6) * (alpha + 1) * masses**alpha / (80 ** (alpha + 1) - 6 ** (alpha + 1))
    assert curves.mass_1_source.rates[7] == pytest.approx(rate * 1.2**kappa * power_law, rel=1e-3)
    assert curves.a_1.rates[7] == pytest.approx(np.full(40, rate * 1.2**kappa), rel=0.01)


@shares_the_small_fit
def test_popsummary_opens_our_file_and_it_comes_back_whole(small_fit, tmp_path):
    from popsummary import PopulationResult

    small_fit.write(tmp_path / "fit.h5")
    theirs = PopulationResult(str(tmp_path / "fit.h5"))
    assert theirs.get_hyperparameter_samples(hyperparameters=["rate"])[:, 0] == pytest.approx(small_fit.samples["rate"])
    positions, rates = theirs.get_rates_on_grids("mass_1")
    assert (positions.shape, rates.shape) == ((1, 400), (500, 400))
    reweighted = theirs.get_reweighted_event_samples(events=["3"], parameters=["redshift"])
    assert reweighted.ravel() == pytest.approx(small_fit.event_samples["3"].redshift)

    again = load_fit(tmp_path / "fit.h5")
    assert again.summary == small_fit.summary
    for part in ("samples", "event_samples", "rates"):
        np.testing.assert_equal(getattr(again, part), getattr(small_fit, part))
    assert again.checks.chi_eff.observed == pytest.approx(small_fit.checks.chi_eff.observed, abs=1e-6)


@shares_the_small_fit
def test_a_fit_predicts_its_own_number_of_events(small_fit):
    request = small_fit.as_request()
    answers = O4B.efficiency(population=request["population"][:300], rate=request["rate"][:300]).results
    expected = [answer.expected_detections for answer in answers]
    assert stats.kstest(expected, stats.gamma(COUNT).cdf).pvalue > 0.01


@shares_the_small_fit
def test_the_predictive_checks_pass_for_the_true_model_and_fail_for_a_wrong_one(small_fit, events):
    assert [check.passes for check in small_fit.checks.values()] == [True] * 4
    wrong = fit(events, population(-0.5, {"uniform": [-6, 10]}), model="o4b", effective_samples=500)
    assert not wrong.checks.mass_1_source.passes
    assert wrong.checks.chi_eff.passes
    assert "predictive_check_failed" in [note.code for note in wrong.summary.notes]
    lightest = min(wrong.event_samples, key=lambda name: np.median(wrong.event_samples[name].mass_1_source))
    assert (lightest, "mass_1_source", "low") in [
        (one.name, one.quantity, one.side) for one in wrong.summary.worst_events
    ]


@shares_the_small_fit
def test_the_cut_on_the_variance_removes_the_share_that_the_grid_has(events, grid, small_fit):
    order = np.argsort(grid.variances)
    median_variance = float(grid.variances[order][np.searchsorted(np.cumsum(grid.weights[order]), 0.5)])
    result = fit(
        events, WITH_PRIORS, model="o4b", max_variance=median_variance, effective_samples=500, observing_time_yr=8
    )
    ratio = np.median(result.samples["rate"]) / np.median(small_fit.samples["rate"])
    assert ratio == pytest.approx(O4B.card().observing_time_yr / 8, rel=0.4)
    assert result.samples["variance"].max() <= median_variance
    share = result.summary.diagnostics.share_removed_by_max_variance
    assert 0.3 < share < 0.7
    assert result.log_evidence == pytest.approx(grid.log_evidence + np.log(1 - share), abs=0.15)


def test_the_pooled_model_error_agrees_with_separate_fits():
    """O5's versions differ enough to show it. Each version's own posterior is worked out on a grid."""
    from gwpdet.inference.pooling import cut_and_pool
    from gwpdet.inference.run import FitRun

    o5, pooled = Emulator("o5"), {}
    events = o5.detections(population=population(**TRUTH), n_detections=100, posterior_samples=300, seed=2).posteriors
    sample = FitRun._sample
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(FitRun, "_sample", lambda *arguments: pooled.setdefault("run", sample(*arguments)))
        result = fit(events, WITH_PRIORS, model="o5", max_variance=100, effective_samples=8000)
    posterior = pooled["run"][0]
    cut = cut_and_pool(posterior, 100, len(events))
    points = np.array([-5, -6]) + posterior.points[cut.rows] * [5, 16]
    means = cut.weights.T @ points

    extremes = [means[:, 1].argmin(), means[:, 1].argmax(), means[:, 0].argmax()]
    for version in extremes:
        separate = Grid(events, o5, nodes=50, model_draw=int(version) + 1)
        assert (means[version] - separate.means) / separate.deviations == pytest.approx([0, 0], abs=0.15)
    assert np.ptp(means[:, 1]) > 0.7 * separate.deviations[1]
    assert (moments(result)[0] - means.mean(axis=0)) / separate.deviations == pytest.approx([0, 0], abs=0.05)
    # The rate has the model's error on top of the count's 10%.
    assert np.log(result.samples["rate_at_reference_redshift"]).std() > 0.2


def test_the_same_events_give_the_same_fit_from_every_layout(tmp_path):
    """Each layout has samples of its own, drawn under its own prior from the same likelihoods."""
    from bilby.core.prior import PowerLaw, Uniform

    rng, names = np.random.default_rng(0), [f"GW2406{day:02}_120000" for day in range(1, 31)]
    pools = dict(zip(names, mock(population(**TRUTH), count=30, samples=20_000).posteriors, strict=True))

    def under(prior, name):
        pool = pools[name]
        m1, q, distance = pool.mass_1_detector, pool.mass_ratio, pool.luminosity_distance_mpc
        in_masses = q**0.6 / (1 + q) ** 0.2 if prior == "chirp mass" else m1
        in_distance = NAMED_DISTANCE_PRIORS["comoving"].density(distance) if prior == "comoving" else distance**2
        weights = in_masses * in_distance / pool.prior
        rows = rng.choice(len(weights), 1500, p=weights / weights.sum())
        return {column: values[rows] for column, values in under_bilbys_names(pool).items()}

    files = {}
    for layout, prior, stored in (
        ("nocosmo", "euclidean", EUCLIDEAN),
        ("cosmo", "comoving", EUCLIDEAN),
        ("gwtc4", "comoving", COMOVING),
    ):
        (tmp_path / layout).mkdir()
        for name in names:
            sibling = {"samples": under(prior, names[0]), "priors": {"luminosity_distance": stored}}
            files[tmp_path / layout / lvk_name(name, layout)] = {
                "C00:Mixed": {"samples": under(prior, name)},
                "C00:IMRPhenomXPHM": sibling,
            }
    write_with_pesummary(files, tmp_path)
    priors = {"chirp_mass": Uniform(1, 300), "mass_ratio": Uniform(0.01, 1), "luminosity_distance": PowerLaw(2, 1, 1e5)}
    for name in names:
        write_with_bilby(tmp_path / "bilby", name, under("chirp mass", name), priors)
    (tmp_path / "mislabelled").mkdir()
    for name in names:
        write_quickly(tmp_path / "mislabelled" / lvk_name(name), {"C01:Mixed": {"samples": under("comoving", name)}})

    reference = Grid(
        {name: {column: values[:4000] for column, values in pool.items()} for name, pool in pools.items()},
        O4B,
        nodes=30,
    )
    shifts = {}
    for layout in ("nocosmo", "cosmo", "gwtc4", "bilby", "mislabelled"):
        shifts[layout] = (
            np.abs(Grid(load_events(tmp_path / layout), O4B, nodes=30).means - reference.means) / reference.deviations
        )
    assert shifts.pop("mislabelled")[1] > 0.5
    assert np.max(list(shifts.values())) < 0.12, shifts


def test_a_density_recovers_its_truth_and_its_rate():
    def log_density(binaries, alpha, kappa, cosmology):
        m1, z = binaries["mass_1_source"], binaries["redshift"]
        return alpha * jnp.log(m1) + jnp.log(cosmology.volume_element(z)) + (kappa - 1) * jnp.log1p(z)

    density = Density(log_density, {"mass_1_source": (6, 80), "mass_ratio": (0.4, 1), "redshift": (0, 2)})
    count = 80
    events = mock(density.at(**TRUTH), count).posteriors
    priors = {"alpha": {"uniform": [-5, 0]}, "kappa": {"normal": [0, 5]}}
    result = fit(events, density, priors=priors, model="o4b", effective_samples=500)

    # With this f, the rate at z = 0 is its integral over the masses, and /efficiency is the detections a year.
    unit_rate = 0.6 * (6**-1.5 - 80**-1.5) / 1.5
    per_unit = O4B.efficiency(population=density.at(**TRUTH)).efficiency * O4B.card().observing_time_yr
    truth = TRUTH | {"rate_at_reference_redshift": count / per_unit * unit_rate * 1.2 ** TRUTH["kappa"]}
    assert np.abs(list(deviations_from(result, truth).values())).max() < 2.5
    ratios = result.samples["rate_at_reference_redshift"] / result.samples["rate"]
    assert ratios == pytest.approx(1.2 ** result.samples["kappa"], rel=0.01)
    with pytest.raises(InvalidInputError, match="fit of a Density"):
        O4B.efficiency(population=result)


def test_a_spectral_siren_recovers_the_hubble_constant(tmp_path):
    def siren(mass):
        peak = {"model": "log_normal", "m1": mass, "m2": 25, "sigma": 0.1}
        return {"mass": peak, "redshift": {"model": "power_law", "kappa": 2, "z_max": 3}}

    truth = siren(32) | {"spin": {"model": "uniform"}}
    events = mock(truth, count=60, samples=600, cosmology={"H0": 90.0, "Om0": 0.3}).posteriors
    with_priors = siren({"uniform": [26, 45]}) | {"cosmology": {"H0": {"uniform": [30, 150]}, "Om0": 0.3}}
    result = fit(events, with_priors, model="o4b", effective_samples=500, max_variance=5)
    assert np.abs(list(deviations_from(result, {"cosmology.H0": 90, "mass.m1": 32}).values())).max() < 2.5
    assert result.samples["cosmology.H0"].std() < 12
    with pytest.raises(InvalidInputError, match="a cosmology for each sample"):
        O4B.efficiency(population=result)


def with_a_spike(weight, width):
    base = population(**TRUTH)
    spike = {"model": "truncated_normal", "mu_chi": 0.0, "sigma_chi": width}
    others = {"model": "truncated_normal", "mu_chi": 0.7, "sigma_chi": 0.25}
    return {"mixture": [base | {"spin": spike, "weight": weight}, base | {"spin": others, "weight": 1}]}


def test_a_spike_in_spin_is_recovered_unless_it_is_too_narrow_for_the_samples():
    events = mock(with_a_spike(1.0, 0.1), count=80, samples=4000).posteriors
    prior = {"log_uniform": [0.02, 50]}
    result = fit(events, with_a_spike(prior, 0.1), model="o4b", effective_samples=500)
    low, high = np.quantile(result.samples["mixture.0.weight"], [0.005, 0.995])
    assert 0.1 < low < 1 < high < 10
    with pytest.raises(InvalidInputError, match=r"a_1 = 0\.001 ± 0\.001.*too narrow for the events' samples"):
        fit(events, with_a_spike(prior, 0.001), model="o4b")


def test_a_fit_that_is_killed_resumes_and_its_outputs_appear_only_at_the_end(tmp_path, checkpoints, events, grid):
    (tmp_path / "population.toml").write_text(AS_TOML)
    (tmp_path / "truth.json").write_text(json.dumps(population(**TRUTH)))
    flags = ["--model", "o4b", "-n", COUNT, "--seed", 1, "--posterior-samples", 500, "--posterior-frame", "detector"]
    run("gwpdet", "detections", "truth.json", *flags, "--posteriors", "samples.parquet", cwd=tmp_path)
    before = set(tmp_path.iterdir())
    command = ["fit", "samples.parquet", "--population", "population.toml", "--model", "o4b"]
    command += ["-o", "fit.h5", "--plot", "fit.pdf", "--summary", "fit.json"]

    stopped = run("gwpdet", *command, "--max-calls", 1500, cwd=tmp_path, check=False)
    assert (stopped.returncode, "did not converge within 1,500 calls" in stopped.stderr) == (1, True)
    (checkpoint,) = checkpoints.glob("fit-*.h5")
    first_saved = checkpoint.stat().st_mtime_ns
    with subprocess.Popen([BIN / "gwpdet", *command], cwd=tmp_path, env=environment()) as process:
        while checkpoint.stat().st_mtime_ns == first_saved and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert (process.returncode, set(tmp_path.iterdir())) == (-signal.SIGKILL, before)

    done = run("gwpdet", *command, cwd=tmp_path)
    summary = json.loads((tmp_path / "fit.json").read_text())
    assert summary["diagnostics"]["resumed_calls"] > 1500
    assert {path.name for path in set(tmp_path.iterdir()) - before} == {"fit.h5", "fit.pdf", "fit.json"}
    assert not checkpoint.exists()
    assert (tmp_path / "fit.pdf").read_bytes().startswith(b"%PDF")
    assert "redshift.kappa" in done.stdout
    assert summary["parameters"]["mass.alpha"]["median"] == pytest.approx(grid.means[0], abs=0.2 * grid.deviations[0])


def test_real_injections_give_the_same_fit_as_our_model(data, tmp_path):
    for name, samples in real_events(data).items():
        if name.startswith(("GW19", "GW20")):
            write_quickly(tmp_path / lvk_name(name), {"C01:Mixed": {"samples": samples}})
    events = load_events(tmp_path)
    stated = population({"uniform": [-5, 0]}, {"uniform": [-6, 10]})
    stated["mass"] |= {"m1_max": 100, "m2_min": 4}
    stated["redshift"]["z_max"] = 1.9
    ours = fit(events, stated, effective_samples=1000)
    theirs = fit(events, stated, effective_samples=1000, injections=data / "o3_bbh_found.h5")
    assert (ours.summary.model.name, theirs.summary.injections_file) == ("o3", "o3_bbh_found.h5")
    medians = {name: interval.median for name, interval in theirs.summary.parameters.items()}
    assert np.abs(list(deviations_from(ours, medians).values())).max() < 0.35
    with pytest.raises(InvalidInputError, match=r"o3_bbh_found\.h5.*gwtc3"):
        fit(events, stated, model="gwtc3", injections=data / "o3_bbh_found.h5")
    stated["mass"] |= {"alpha": -1.5, "m1_max": 200}
    with pytest.raises(InvalidInputError, match=r"o3_bbh_found\.h5: spans masses of .* detections lie outside it"):
        fit(events, stated, injections=data / "o3_bbh_found.h5")


def test_an_event_that_no_population_holds_is_refused_before_sampling(tmp_path, events, checkpoints):
    for day, event in enumerate(events[:5], start=1):
        samples = under_bilbys_names(event)
        if day == 3:
            samples |= {"mass_1": samples["mass_1"] * 0 + 1.5, "mass_2": samples["mass_2"] * 0 + 1.4}
        write_quickly(tmp_path / lvk_name(f"GW24060{day}_120000"), {"C01:Mixed": {"samples": samples}})
    with pytest.raises(InvalidInputError, match=r"GW240603_120000_PE.*no population that the priors allow"):
        fit(load_events(tmp_path), WITH_PRIORS, max_calls=100)


@pytest.mark.parametrize("population", ["gwtc3_default", "gwtc4_default"])
def test_the_lvks_defaults_refuse_the_events_that_the_lvk_leaves_out(tmp_path, events, population):
    for day, event in enumerate(events[:4], start=1):
        samples = under_bilbys_names(event)
        if day == 2:  # 2.6 solar masses in the source frame, as in GW190814, which the prior on mmin reaches
            samples |= {"mass_2": 2.6 * (1 + cosmology_for("Planck15").redshift(samples["luminosity_distance"] / 1000))}
        write_quickly(tmp_path / lvk_name(f"GW24060{day}_120000"), {"C01:Mixed": {"samples": samples}})
    with pytest.raises(InvalidInputError, match=r"lighter body: \W?GW240602_120000\W?\. Put them in exclude"):
        fit(load_events(tmp_path), population, max_calls=100)


def test_an_analysis_with_low_spins_is_refused_for_a_population_with_high_ones(tmp_path, events):
    for day, event in enumerate(events[:3], start=1):
        samples = under_bilbys_names(event)
        low = samples | {"a_2": samples["a_2"] / 20}
        analyses = {"C00:Mixed:HighSpin": {"samples": samples}, "C00:Mixed:LowSpin": {"samples": low}}
        write_quickly(tmp_path / lvk_name(f"GW24060{day}_120000", "gwtc4"), analyses)
    with pytest.raises(InvalidInputError, match=r"GW240602.*tried no spin above 0\.05"):
        fit(load_events(tmp_path, label={"GW240602_120000": "C00:Mixed:LowSpin"}), WITH_PRIORS, max_calls=100)


def test_samples_that_are_too_few_for_the_variance_cut_fail_with_the_reason(events):
    with pytest.raises(ConvergenceError, match=r"above max_variance.*Give more samples"):
        fit(events, WITH_PRIORS, model="o4b", max_variance=0.001, effective_samples=200)
