"""The speed of ξ, its gradient, VT in cells, and a sampler's step. Leave the machine idle."""

import itertools
import sys
import time
from collections.abc import Callable
from pathlib import Path

import gwpopulation
import jax
import jax.numpy as jnp
import numpy as np
from gwpopulation.hyperpe import Model
from gwpopulation.models import mass, redshift
from gwpopulation.vt import ResamplingVT

from baseline import against_the_baseline, in_turns
from gwpdet import Density, Emulator
from gwpdet.integrations.gwpopulation import SelectionFunction
from gwpdet.integrations.jax import JaxEmulator
from gwpdet.populations.population import Population
from gwpdet.populations.reference import FIDUCIAL, REFERENCE_POPULATIONS
from harness import scaled, show

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from own_model import DENSITY, START

O3 = Emulator()
GWTC4 = REFERENCE_POPULATIONS["gwtc4_bbh"]
PEAK = {"alpha": 3.4, "beta": 1.1, "mmin": 5.1, "mmax": 87.0, "lam": 0.04, "mpp": 34.0, "sigpp": 3.6, "delta_m": 4.8}


def efficiencies() -> None:
    factors, errors = itertools.count(1, -1e-6), []

    def twenty(**options: bool) -> None:
        for _ in range(20):
            factor = next(factors)  # every number moves, as in a fit, so that no cache helps
            answer = O3.efficiency(hyperparameters={name: factor * x for name, x in FIDUCIAL.items()}, **options)
            errors.append(answer.error / answer.efficiency)

    seconds, baseline = against_the_baseline(twenty)
    show(
        f"ξ of `FIDUCIAL` to {max(errors):.2%}",
        f"{50 * seconds:.1f} ms",
        f"1/{20 * baseline / seconds:.0f} of the baseline",
    )
    alone, both = in_turns(twenty, lambda: twenty(gradient=True), rounds=5)
    show("With its 16 derivatives", f"{50 * both:.0f} ms", f"{both / alone:.1f} × ξ alone")

    def catalogue(**options: bool) -> None:
        for _ in range(5):
            O3.efficiency(population=scaled(GWTC4, next(factors)), model="gwtc4", **options)

    alone, both = in_turns(catalogue, lambda: catalogue(gradient=True), rounds=9)
    show("`gwtc4_bbh` in `gwtc4`, with its 22 derivatives", f"{200 * both:.0f} ms", f"{both / alone:.1f} × ξ alone")


def cells() -> None:
    flat = {
        "model": "power_law",
        "alpha": -1,
        "m1_min": 5,
        "m1_max": 200,
        "beta_q": -1,
        "m2_min": 5,
        "pairing": "joint",
    }
    population = {
        "mass": flat,
        "spin": {"model": "uniform"},
        "redshift": {"model": "power_law", "kappa": 0, "z_max": 2},
    }
    masses, edges = np.geomspace(5, 200, 23), [0.01, 0.1, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2]
    bins = {"mass_1_source": masses, "mass_2_source": masses, "redshift": edges}
    start = time.perf_counter()
    binned = O3.efficiency(population=population, bins=bins, model="gwtc4").binned
    seconds, volume, error = time.perf_counter() - start, np.array(binned.sensitive_vt), np.array(binned.error)
    seen = (
        volume > 1e-3 * volume[..., :1] * np.diff(np.power(edges, 3)) / edges[1] ** 3 / (1 + np.array(edges[1:])) ** 3
    )
    show("VT of `gwtc4` in 2,024 cells", f"{seconds:.0f} s", f"To {(error[seen] / volume[seen]).max():.1%} where seen")


def step(function: Callable[[dict], jax.Array], values: dict[str, float]) -> Callable[[], object]:
    compiled, arrays = jax.jit(jax.value_and_grad(function)), jax.tree.map(jnp.asarray, values)
    return lambda: jax.block_until_ready(compiled(arrays))


def population_of(values: dict) -> dict:
    masses = {"model": "gwtc3_power_law_peak"} | {name: values[name] for name in PEAK}
    return {"mass": masses, "redshift": {"model": "power_law", "kappa": values["lamb"]}}


def their_model() -> Model:
    return Model([mass.SinglePeakSmoothedMassDistribution(), redshift.PowerLawRedshift(z_max=1.9)], cache=False)


def their_step(values: dict[str, float], error: float) -> tuple[Callable[[], object], int]:
    """With as many found injections, drawn as the LVK's were for O3, as give that relative error."""
    drawn = {"model": "power_law", "alpha": -2.35, "m1_min": 2, "m1_max": 100, "beta_q": 1, "m2_min": 2}
    parent = {"mass": drawn, "redshift": {"model": "power_law", "kappa": 1}}
    found = O3.detections(population=parent, n_detections=100_000).binaries
    m1, q, z = found.mass_1_source, found.mass_2_source / found.mass_1_source, found.redshift
    prior = m1**-2.35 * q / (1 - (2 / m1) ** 2) * JaxEmulator().cosmology.volume_element(z)

    def selection(count: int) -> ResamplingVT:
        columns = {"mass_1": m1, "mass_ratio": q, "redshift": z, "prior": prior}
        data = {name: jnp.asarray(np.resize(column, count)) for name, column in columns.items()}
        return ResamplingVT(their_model(), data | {"total_generated": 1e3 * count}, enforce_convergence=False)

    efficiency, variance = selection(len(z)).detection_efficiency(dict(values))
    count = int(len(z) * variance / (error * efficiency) ** 2)
    enough = selection(count)
    return step(lambda values: enough.detection_efficiency(dict(values))[0], values), count


def steps() -> None:
    values, emulator = PEAK | {"lamb": 2.7}, JaxEmulator(n_samples=1024)
    answer = emulator.answer(population=population_of(values))
    fixed = step(lambda values: emulator.efficiency(population=population_of(values)), values)
    free = step(
        lambda v: emulator.efficiency(population=population_of(v), cosmology={"H0": v["H0"], "Om0": v["Om0"]}),
        values | {"H0": 68.0, "Om0": 0.3},
    )
    theirs, count = their_step(values, answer.error / answer.efficiency)
    ours, with_cosmology, resampled = in_turns(fixed, free, theirs, rounds=21)
    show(
        f"A jitted ξ and gradient, to {answer.error / answer.efficiency:.2%}",
        f"{1000 * ours:.1f} ms",
        f"{resampled / ours:.0f} × as fast as `ResamplingVT` with the {count:,} found injections that it needs",
    )
    show("With H0 and Om0 free", f"{1000 * with_cosmology:.1f} ms", f"{with_cosmology / ours:.2f} × a fixed cosmology")


def steps_on_fixed_draws() -> None:
    """The draws are for these numbers, with the usual broad share. The step is at others, about 1 σ of a fit away."""
    values = PEAK | {"alpha": 3.6, "mpp": 35.0, "sigpp": 4.5, "lamb": 3.5}
    draws = O3.injections(population=[population_of(PEAK | {"lamb": 2.7})], n_samples=2**13)

    def reweighted(values: dict) -> tuple:
        found = draws.reweighted_to(Population.parse(population_of(values)).build(jnp, draws.cosmology_tables))
        return found.efficiency, found.variance

    selection = SelectionFunction(density=their_model(), at=PEAK | {"lamb": 2.7}, n_samples=2**13)
    for name, function in (("a built-in population", reweighted), ("gwpopulation's own model", selection)):
        efficiency, variance = jax.jit(function)(values)
        theirs, count = their_step(values, error := float(variance**0.5 / efficiency))
        ours, resampled = in_turns(step(lambda v, function=function: function(v)[0], values), theirs, rounds=21)
        show(
            f"On fixed draws, {name}, to {error:.2%}",
            f"{1000 * ours:.1f} ms",
            f"{resampled / ours:.0f} × as fast as `ResamplingVT` with {count:,}",
        )


def first_calls() -> None:
    """Tracing, compiling and running a jitted ξ and its gradient, in JAX's default precision."""
    emulator, draws = JaxEmulator("gwtc4"), O3.injections(population=[GWTC4], model="gwtc4", n_samples=2**13)
    values = {part: {n: float(x) for n, x in own.items() if n not in ("model", "z_max")} for part, own in GWTC4.items()}

    def population(values: dict) -> dict:
        return {part: GWTC4[part] | values[part] for part in GWTC4}

    def on_draws(stated: Population | Density) -> jax.Array:
        return draws.reweighted_to(stated.build(jnp, draws.cosmology_tables)).efficiency

    def seconds(function: Callable[[dict], jax.Array], values: dict) -> float:
        start = time.process_time()
        step(function, values)()
        return time.process_time() - start

    whole = seconds(lambda values: emulator.efficiency(population=population(values)), values)
    show("First call, `gwtc4_bbh` in `JaxEmulator('gwtc4')`", f"{whole:.1f} s of CPU", "")
    for name, cost in (
        ("`gwtc4_bbh`", seconds(lambda values: on_draws(Population.parse(population(values))), values)),
        ("the spline of `own_model.py`", seconds(lambda values: on_draws(DENSITY.at(**values)), START)),
    ):
        show(f"First call on fixed draws, {name}", f"{cost:.1f} s of CPU", f"{cost / whole:.2f} of that")


if __name__ == "__main__":
    print("| Work | Measured | Ratio |\n|---|---|---|")
    efficiencies()
    cells()
    first_calls()
    gwpopulation.set_backend("jax")
    steps()
    steps_on_fixed_draws()
