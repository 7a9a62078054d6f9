"""Where a set of draws has none, though a binary could be detected there.

A population that reaches such a place gets too low a ξ, and the draws' own scatter cannot show it. So a few probes are
drawn from far beyond the model's domain, and those that the draws do not cover are kept beside them. Reweighting the
probes then says how much of a population's ξ the draws would miss.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import LOG_ZERO, Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.injections.parents import (
    Parent,
    broadest_spin_models,
    domain_masses,
    evenly_detected,
    fixed_spin_values,
)
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import SCRAMBLES, pilot_points
from gwpdet.populations.protocol import STANDARD_VARIABLES
from gwpdet.populations.redshift import LARGEST_REDSHIFT
from gwpdet.populations.variables import LIMITS, values_of
from gwpdet.selection.sampling import Sampler

_FEWEST_PROBES = 2**9
_MOST_PROBES = 2**12
_PAST_THE_DOMAIN = 5  # the probes reach this factor in mass past each end of the model's domain
_SPARSE = 0.02  # where the draws are this much sparser than the probes, they cover nothing
_UNDETECTABLE = 1e-9  # a probe that adds less than this share of the mean probe to ξ is dropped


class _Probes(NamedTuple):
    """Binaries that are drawn from a population which reaches wherever anything could be detected."""

    binaries: Binaries
    detected: Array  # weight × P, whose mean is that population's ξ
    log_density: Array  # of that population, at each binary


def probe_count(draw_count: int) -> int:
    """Return how many probes go with some injections: as many as one scramble has draws, within limits.

    Args:
        draw_count: The number of injections that were drawn, in all scrambles.
    """
    return int(np.clip(draw_count // SCRAMBLES, _FEWEST_PROBES, _MOST_PROBES))


def uncovered_probes(
    model: Observation,
    cosmology: Cosmology,
    parents: list[Parent],
    draw_count: int,
    log_mix: Callable[[Binaries], Array],
) -> Answer:
    """Return the probes that the draws do not cover, as columns. Σ f / prior over them is the ξ that the draws miss.

    Args:
        model: The run or sum of runs that the draws are for.
        cosmology: The cosmology that they were drawn in.
        parents: The populations that they are from.
        draw_count: How many were drawn.
        log_mix: Takes binaries, and returns ln of the density of the draws there, over P.
    """
    fixed_spins = fixed_spin_values([parent.population for parent in parents if not parent.is_added])
    count = probe_count(draw_count)
    probes = _draw_probes(model, cosmology, tuple(fixed_spins.items()), count)
    if probes is None:
        return Answer({name: np.empty(0) for name in (*STANDARD_VARIABLES, "prior")})

    # The draws lie with the density draw_count × P × mix, and the probes with about count × P × p / ξ.
    efficiency = probes.detected.mean()
    log_draws_per_probe = log_mix(probes.binaries) - probes.log_density + np.log(efficiency * draw_count / count)
    # A set of draws so small that a scramble has fewer than the probes is held to that much less.
    fewest_draws_per_probe = _SPARSE * min(draw_count / SCRAMBLES / count, 1)
    is_uncovered = log_draws_per_probe < np.log(fewest_draws_per_probe)

    is_detectable = probes.detected > _UNDETECTABLE * efficiency
    has_density = probes.log_density > LOG_ZERO / 2
    kept = is_uncovered & is_detectable & has_density
    prior = count * np.exp(probes.log_density[kept]) / probes.detected[kept]
    return Answer(values_of(STANDARD_VARIABLES, probes.binaries[kept]), prior=prior)


@lru_cache(maxsize=8)
def _draw_probes(
    model: Observation, cosmology: Cosmology, fixed_spins: tuple[tuple[str, float], ...], count: int
) -> _Probes | None:
    """Return probes that have these spin variables fixed at these values, or None if no built-in spin model does.

    They depend on neither the seed nor the parents' masses and redshifts, so later requests share them, and must not
    change them. A model at another threshold is another object, and gets probes of its own.
    """
    spin_models = broadest_spin_models(dict(fixed_spins))
    if spin_models is None:
        return None
    lightest, heaviest = domain_masses(model)
    masses = np.clip([lightest / _PAST_THE_DOMAIN, heaviest * _PAST_THE_DOMAIN], *LIMITS["mass_1_source"])
    # A network with no built-in fall means nothing past its own redshifts.
    z_max = LARGEST_REDSHIFT if model.has_average else model.farthest_redshift
    population = evenly_detected(model, cosmology, tuple(masses), z_max, spin_models)

    sampler = Sampler.for_model(model, cosmology, "importance")
    binaries, weight = sampler.draw(population, pilot_points(0, count, 0))
    detected = weight * model.run(sampler.graph, binaries)
    return _Probes(binaries, detected, population.log_density(binaries))
