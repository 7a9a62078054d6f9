"""Counts of found injections, and efficiencies and sensitive volumes of whole populations."""

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.populations import evolving
from gwpdet.populations.drawing.points import sobol_points
from gwpdet.populations.parameters import context_of
from gwpdet.populations.protocol import Distribution
from gwpdet.selection.reach import ReachProposal, ReachTable
from gwpdet.selection.sampling import Sampler
from gwpdet_training.evidence.binned import FITTED, SET_ASIDE, Binned, Draws, uses
from gwpdet_training.evidence_recipe import Counts, Reference
from gwpdet_training.injections.sources import Target

_DRAWS = 2**17


def binned_counts(counts: Counts, run: str, cosmology: Cosmology, reach: ReachTable, seed: int) -> Binned:
    """`reach` is the run's `reach_table`."""
    binaries, weights = _draw_class(counts, cosmology, reach, seed)
    chirp_mass = binaries.chirp_mass_detector
    low, high = counts.chirp_mass or (0, np.inf)
    kept, size = (chirp_mass >= low) & (chirp_mass < high) & (weights > 0), len(counts.found)
    weights = weights * (counts.generated or 1) / _DRAWS
    if counts.by == "far_threshold":
        binaries, weights = binaries[kept], weights[kept]
        matrices = (Draws.matrix_of(np.full(len(weights), place), weights, size) for place in range(size))
        draws = [Draws(binaries, matrix, {run: 1}, far) for matrix, far in zip(matrices, counts.edges, strict=True)]
    else:
        bins = np.digitize(chirp_mass if counts.by == "chirp_mass" else binaries.redshift, counts.edges) - 1
        kept &= (bins >= 0) & (bins < size)
        draws = [Draws(binaries[kept], Draws.matrix_of(bins[kept], weights[kept], size), {run: 1})]
    if not np.all(sum(part.matrix.sum(axis=1) for part in draws) > 0):
        raise InvalidInputError(f"a bin of the counts {counts.name!r} holds none of their population; check its edges")

    found = np.array(counts.found, dtype=float)
    own_level = f"{run}: {counts.name}"
    if counts.generated is None:
        level, level_error = own_level, np.inf
    else:
        level, level_error = (counts.level or own_level) if counts.level_error else "", counts.level_error
    unit = 1 + counts.allowance**2 * found
    return Binned(counts.name, draws, found, unit, uses(size, counts.set_aside), np.full(size, level), level_error)


def binned_efficiency(target: Target, run: str, cosmology: Cosmology, reach: ReachTable, seed: int) -> Binned:
    draws = _of_population(target.population.build(np, cosmology), {run: 1}, reach, seed)
    real, unit = np.array([target.efficiency]), np.array([1 / (target.trials or 1)])
    return Binned(target.name, [draws], real, unit, np.array([FITTED if target.trials else SET_ASIDE]), np.array([""]))


def binned_vt(reference: Reference, run: str, years: float, reach: ReachTable, seed: int) -> Binned:
    population = reference.population.build(np, cosmology_for(reference.cosmology))
    mergers = years * np.exp(population.log_mergers_per_unit_rate())
    real, use = np.array([reference.sensitive_vt]), np.array([SET_ASIDE if reference.set_aside else FITTED])
    draws = _of_population(population, {run: mergers}, reach, seed)
    return Binned(reference.name, [draws], real, reference.vt_error**2 * real, use, np.array([""]))


def _of_population(population: Distribution, runs: dict[str, float], reach: ReachTable, seed: int) -> Draws:
    count = _DRAWS // 2
    sampler = Sampler(population.cosmology, "importance", "averaged", reach)
    binaries, weights = sampler.draw(population, sobol_points(seed, count, 1))
    return Draws(binaries, Draws.matrix_of(np.zeros(count, dtype=int), weights / count, 1), runs)


def _draw_class(counts: Counts, cosmology: Cosmology, reach: ReachTable, seed: int) -> tuple[Binaries, Array]:
    """Evenly in ln m1, so that faint bins are as well known as bright ones."""
    population, u = counts.population, sobol_points(seed, _DRAWS, 1)
    (low_1, high_1), (low_2, high_2) = counts.mass_1, counts.mass_2
    mass_1 = low_1 * (high_1 / low_1) ** u["mass_1"]
    span_2 = np.minimum(mass_1, high_2) - low_2
    mass_2 = low_2 + span_2 * u["mass_2"]
    redshifts = population.redshift.distribution(np, cosmology)
    quantile, weights = ReachProposal(np, reach, redshifts).redshift_quantile(u["redshift"], mass_1, mass_2, 0.1)
    z = redshifts.quantile(quantile)
    density = np.exp(evolving.log_density(np, population.mass, population.z_max, context_of(mass_1, mass_2, z)))
    spins, spin_weights = population.spins.draw(np, u, context_of(mass_1, mass_2, z))
    binaries = Binaries.from_source_frame(
        np, cosmology, mass_1_source=mass_1, mass_2_source=mass_2, redshift=z, **spins
    )
    return binaries, weights * spin_weights * density * np.log(high_1 / low_1) * span_2
