"""ξ of populations that are very near a given one, without running the network for each.

P's slope by each column of the samples is found once. A nearby population then only draws the part that has changed.
The slopes are differences of the forward graph, which any stored model has, whatever its format.
"""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS, TILTS
from gwpdet.cosmology import Cosmology
from gwpdet.network.observation import Observation
from gwpdet.populations.population import Population
from gwpdet.selection.points import SCRAMBLES
from gwpdet.selection.sampling import Evaluated, Sampler
from gwpdet.threads import parallel_map

_SCALED = ("mass_1_detector", "mass_2_detector", "luminosity_distance_gpc")  # their steps are fractions of them
_MASSES = ("mass_1_source", "mass_2_source")
_STEP = 1e-3  # far above float32's rounding


@lru_cache(maxsize=4)
def _steps(count: int) -> Array:
    """Half of them go each way, so that P's curvature cancels."""
    return np.random.default_rng(0).choice([-_STEP, _STEP], count)


class LinearisedEfficiency:
    def __init__(self, model: Observation, sampler: Sampler, start: Evaluated) -> None:
        assert start.steered, "only steered draws can be moved"
        self._sampler, self._u, self._draws, self._binaries = sampler, start.u, start.steered, start.binaries
        self._probability = model.mean_over_runs(start.by_run)
        weight, population = start.weight, start.steered.population
        steps = {name: self._step(name) for name in (*_SCALED, *SPINS * (not population.spin.is_zero))}
        nudged = [self._binaries.replace(**{name: getattr(self._binaries, name) + steps[name]}) for name in steps]
        others = parallel_map(partial(model.run, sampler.graph), nudged)
        self._slopes = {
            name: weight * (other - self._probability) / steps[name] for name, other in zip(steps, others, strict=True)
        }
        self._steering_slopes = {} if population.mass.lines() else self._slopes_of_steering(weight)

    def _step(self, name: str) -> Array:
        column = getattr(self._binaries, name)
        step = _steps(len(column))
        if name in _SCALED:
            return step * column
        return np.where((column + step > 1) | (column + step < -(name in TILTS)), -step, step)

    def _slopes_of_steering(self, weight: Array) -> dict[str, Array]:
        """How each term changes if its redshift follows a mass. The mean is zero, but it cancels much of the noise."""
        masses, slopes = {name: self._draws.columns[name] for name in _MASSES}, {}
        for name, mass in masses.items():
            step = _steps(len(mass)) * mass
            draws = self._draws.steered_for(*(masses | {name: mass + step}).values())
            terms = self._terms(draws.columns, draws.weight, self._sampler.cosmology)
            slopes[name] = (terms - weight * self._probability) / step
        return slopes

    def _terms(self, columns: dict[str, Array], weight: Array, cosmology: Cosmology) -> Array:
        moved, weight = replace(self._sampler, cosmology=cosmology).complete(np, columns, weight, self._u)
        return weight * self._probability + _change(self._slopes, vars(moved), vars(self._binaries))

    def by_scramble(self, nearby: Population, cosmology: Cosmology) -> Array:
        is_as_far = cosmology is self._sampler.cosmology and not self._draws.differs(nearby, "redshift")
        columns, weight = self._draws.redrawn(
            nearby, None if is_as_far else nearby.redshift.distribution(np, cosmology)
        )
        terms = self._terms(columns, weight, cosmology) + _change(self._steering_slopes, columns, self._draws.columns)
        return terms.reshape(SCRAMBLES, -1).mean(axis=1)


def _change(slopes: dict[str, Array], new: dict[str, Array], old: dict[str, Array]) -> Array:
    return sum(slope * (new[name] - old[name]) for name, slope in slopes.items() if new[name] is not old[name])
