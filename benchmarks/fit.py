"""Whole fits, and the speed of their likelihood. Leave the machine idle.

    python benchmarks/fit.py real        # gwtc3_default on the 69 real events, beside the LVK's result
    python benchmarks/fit.py speed       # a call of the likelihood, beside gwpopulation's
    python benchmarks/fit.py scaling     # a call's time and memory, up to 300 events of 10,000 samples
    python benchmarks/fit.py recovery    # gwtc4_default on a mock catalogue, beside the truth

The first two need the public data in GWPDET_DATA, and the first needs `make readers` too.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from baseline import in_turns
from gwpdet import AssumptionWarning, Emulator
from gwpdet.inference import fit, load_fit
from gwpdet.inference.likelihood import HierarchicalLikelihood
from gwpdet.inference.lvk_defaults import Gwtc4Default
from gwpdet.inference.target import Target
from gwpdet.io.hyperposteriors import with_values
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from harness import show

ROOT = Path(__file__).resolve().parents[1]
sys.path += [str(ROOT / "tests"), str(ROOT / "examples")]
from inference.event_files import lvk_name, real_events, write_with_pesummary  # noqa: E402
from public_data import found_injections, gwtc3_posteriors  # noqa: E402

DATA = Path(os.environ.get("GWPDET_DATA", "data"))
MASS_PARAMETERS = ("alpha", "beta", "mmin", "mmax", "lam", "mpp", "sigpp", "delta_m")
LVK_NAMES = {f"mass.{name}": name for name in MASS_PARAMETERS} | {
    "spin.mean": "mu_chi",
    "spin.variance": "sigma_chi",
    "tilt.xi_spin": "xi_spin",
    "tilt.sigma_spin": "sigma_spin",
    "redshift.kappa": "lamb",
}


def numbers_of(name: str) -> dict[str, float]:
    """Return the numbers of the population with this `name`, by names such as mass.alpha."""
    parts = REFERENCE_POPULATIONS[name].items()
    return {f"{part}.{key}": float(value) for part, model in parts for key, value in model.items() if key != "model"}


def interval(samples: np.ndarray) -> str:
    return "{1:.3g} ({0:.3g} to {2:.3g})".format(*np.quantile(samples, [0.05, 0.5, 0.95]))


def real() -> None:
    """Leave fit.h5, fit.png and fit.json in the working folder."""
    with tempfile.TemporaryDirectory() as folder:
        events = Path(folder, "events")
        events.mkdir()
        files = {events / lvk_name(name): {"C01:Mixed": {"samples": one}} for name, one in real_events(DATA).items()}
        write_with_pesummary(files, Path(folder))
        flags = ["--population", "gwtc3_default", "-o", "fit.h5", "--plot", "fit.png", "--summary", "fit.json"]
        start = time.perf_counter()
        process = subprocess.Popen([Path(sys.executable).with_name("gwpdet"), "fit", events, *flags])
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
    assert status == 0
    print(f"{seconds:.0f} s, {usage.ru_utime + usage.ru_stime:.0f} s of CPU, and {usage.ru_maxrss / 1024:.0f} MiB")

    ours = load_fit("fit.h5").samples
    theirs = {
        name: np.array(column) for name, column in json.loads((DATA / "gwtc3_hyperposterior.json").read_text()).items()
    }
    pairs = {name: (ours[name], theirs[their_name]) for name, their_name in LVK_NAMES.items()}
    pairs["rate"] = ours["rate"], theirs["rate"]
    pairs["rate_at_reference_redshift"] = ours["rate_at_reference_redshift"], theirs["rate"] * 1.2 ** theirs["lamb"]
    print("| Parameter | gwpdet | The LVK | Shift, in the LVK's σ |\n|---|---|---|---|")
    for name, (our_samples, their_samples) in pairs.items():
        shift = (np.median(our_samples) - np.median(their_samples)) / their_samples.std()
        show(f"`{name}`", interval(our_samples), interval(their_samples), f"{shift:+.2f}")


def speed() -> None:
    """Both give ln L and its variance for the 69 events, compiled. Ours is in JAX's default, single precision."""
    import gwpopulation
    from gwpopulation.experimental.jax import JittedLikelihood
    from gwpopulation.hyperpe import HyperparameterLikelihood, Model
    from gwpopulation.models import mass, redshift, spin
    from gwpopulation.vt import ResamplingVT
    from pandas import DataFrame

    gwpopulation.set_backend("jax", enable_x64=False)
    events = gwtc3_posteriors(DATA)
    numbers = numbers_of("gwtc3_bbh")
    del numbers["redshift.z_max"]

    def model() -> Model:
        spins = [spin.iid_spin_magnitude_beta, spin.iid_spin_orientation_gaussian_isotropic]
        return Model([mass.SinglePeakSmoothedMassDistribution(), *spins, redshift.PowerLawRedshift()], cache=False)

    def renamed(columns: dict) -> dict:
        return {name.removesuffix("_source"): column for name, column in columns.items()}

    found, generated, years = found_injections(DATA)
    posteriors = [DataFrame(renamed(event)) for event in events.values()]

    def gwpopulations(is_double: bool) -> Callable[[], object]:
        with jax.enable_x64(is_double):
            rows = {name: jax.numpy.asarray(column) for name, column in renamed(found).items()}
            rows |= {"total_generated": generated, "analysis_time": years}
            selection = ResamplingVT(model(), rows, len(events))
            theirs = JittedLikelihood(HyperparameterLikelihood(posteriors, model(), selection_function=selection))
        return jax.enable_x64(is_double)(lambda: [float(theirs.log_likelihood_ratio(parameters)) for _ in range(calls)])

    parameters = {name.partition(".")[2]: value for name, value in numbers.items()}
    parameters |= {"lamb": parameters.pop("kappa"), "amax": 1.0, "mu_spin": 1.0}

    draws = Emulator("gwtc3").injections(population="gwtc3_bbh", n_samples=2**14, broad_share=0.25)
    likelihood = HierarchicalLikelihood(events, draws)

    @jax.jit
    def ours(values: dict) -> tuple:
        result = likelihood(population=with_values(REFERENCE_POPULATIONS["gwtc3_bbh"], values))
        return result.log_likelihood, result.variance

    calls = 50
    our_seconds, *their_seconds = in_turns(
        lambda: [float(ours(numbers)[0]) for _ in range(calls)], gwpopulations(True), gwpopulations(False), rounds=5
    )
    show(f"gwpdet, with {len(draws.prior):,} draws", f"{1000 * our_seconds / calls:.2f} ms", "1")
    for precision, seconds in zip(("double precision, its default", "single precision"), their_seconds, strict=True):
        title = f"gwpopulation, with {len(found['prior']):,} real injections, in {precision}"
        show(title, f"{1000 * seconds / calls:.1f} ms", f"{seconds / our_seconds:.1f}")


def scaling() -> None:
    print("| Events | Samples of each | A call | Per million samples | Peak memory |\n|---|---|---|---|---|")
    for events, samples in ((75, 1000), (75, 10_000), (150, 10_000), (258, 5000), (300, 10_000)):
        subprocess.run([sys.executable, __file__, "one_size", str(events), str(samples)], check=True)


def one_size(events: str, samples: str) -> None:
    """Time the fit's own calls of gwtc4_default in gwtc5. The events repeat, which does not change the work."""
    gwtc5 = Emulator("gwtc5")
    some = gwtc5.detections(population="gwtc5_bbh", n_detections=3, posterior_samples=int(samples)).posteriors
    draws = gwtc5.injections(population="gwtc5_bbh", n_samples=2**16, broad_share=0.25)
    likelihood = HierarchicalLikelihood([some[number % 3] for number in range(int(events))], draws)
    prior = Gwtc4Default("Planck15")
    target = Target(prior, likelihood, draws.draws, np.ones((32, len(draws.draws)), np.float32))
    points = prior.allowed_draws(0).points[:20]
    (seconds,) = in_turns(lambda: target(points), rounds=3)
    milliseconds = 1000 * seconds / len(points)
    per_million = milliseconds / (int(events) * int(samples) / 1e6)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    show(events, f"{int(samples):,}", f"{milliseconds:.1f} ms", f"{per_million:.0f} ms", f"{memory:,.0f} MiB")


def recovery() -> None:
    events = Emulator("gwtc4").detections(population="gwtc4_bbh", n_detections=40, posterior_samples=2000).posteriors
    start = time.perf_counter()
    result = fit(events, "gwtc4_default", model="gwtc4", effective_samples=1000)
    print(f"{time.perf_counter() - start:.0f} s", result.summary.diagnostics, result.summary.predictive_checks)
    truth = numbers_of("gwtc4_bbh")
    truth["rate"] = len(events) / Emulator("gwtc4").efficiency(population="gwtc4_bbh").sensitive_vt
    print("| Parameter | Truth | Fit | Share of the posterior below the truth |\n|---|---|---|---|")
    for name in filter(result.samples.__contains__, truth):
        samples = result.samples[name]
        show(f"`{name}`", f"{truth[name]:.3g}", interval(samples), f"{np.mean(samples < truth[name]):.2f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", AssumptionWarning)
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    jobs = {job.__name__: job for job in (real, speed, scaling, one_size, recovery)}
    jobs[sys.argv[1]](*sys.argv[2:])
