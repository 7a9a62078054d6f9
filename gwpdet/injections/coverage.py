"""Where a set of draws has none, though a binary could be detected there.

A population that reaches such a place gets too low a ξ, and the draws' own scatter cannot show it. So a few probes are
drawn from far beyond the model's domain, and those that the draws do not cover are kept beside them. Reweighting the
probes then says how much of a population's ξ the draws would miss.
"""

from collections.abc import Callable

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import LOG_ZERO, Array
from gwpdet.binaries.table import Binaries
from gwpdet.injections.parents import Parent, evenly_detected, held_spins, spins_that_hold
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import SCRAMBLES, pilot_points
from gwpdet.populations.protocol import VARIABLES
from gwpdet.populations.redshift import LARGEST_REDSHIFT
from gwpdet.populations.variables import LIMITS, values_of
from gwpdet.selection.sampling import Sampler

_FEWEST_PROBES, _MOST_PROBES = 2**9, 2**12
_PAST_THE_DOMAIN = 5  # a factor in mass
_SPARSE = 0.02  # where the draws are this much sparser than the probes, they cover nothing


def probe_count(draws: int) -> int:
    """Return how many probes go with so many `draws`."""
    return int(np.clip(draws // SCRAMBLES, _FEWEST_PROBES, _MOST_PROBES))


def uncovered_probes(
    model: Observation, sampler: Sampler, parents: list[Parent], draws: int, log_mix: Callable[[Binaries], Array]
) -> Answer:
    """Return the probes that the draws do not cover, as columns. Σ f / prior over them is the ξ that the draws miss.

    Args:
        model: The run or sum that the draws are for.
        sampler: One for the model, which has not been adapted to any population.
        parents: The populations that the draws are from.
        draws: How many were drawn.
        log_mix: Gives ln of the density of the draws, over P.
    """
    spins = spins_that_hold(held_spins([parent.population for parent in parents if not parent.is_added]))
    if spins is None:
        return Answer({name: np.empty(0) for name in (*VARIABLES, "prior")})
    lightest = min(run.domain.mass_min for run in model.runs) / _PAST_THE_DOMAIN
    heaviest = max(run.domain.mass_max for run in model.runs) * _PAST_THE_DOMAIN
    masses = np.clip([lightest, heaviest], *LIMITS["mass_1_source"])
    # A network with no built-in fall means nothing past its own redshifts.
    z_max = LARGEST_REDSHIFT if model.has_average else max(run.domain.redshift_max for run in model.runs)
    population = evenly_detected(model, sampler.cosmology, tuple(masses), z_max, spins)

    count = probe_count(draws)
    binaries, weight = sampler.draw(population, pilot_points(0, count, 0))
    detected = weight * model.run(sampler.graph, binaries)
    log_density = population.log_density(binaries)
    log_draws_per_probe = log_mix(binaries) - log_density + np.log(detected.mean() * draws / count)
    is_uncovered = log_draws_per_probe < np.log(_SPARSE * min(draws / SCRAMBLES / count, 1))
    kept = is_uncovered & (detected > 1e-9 * detected.mean()) & (log_density > LOG_ZERO / 2)
    return Answer(values_of(VARIABLES, binaries[kept]), prior=count * np.exp(log_density[kept]) / detected[kept])
