"""∂ξ/∂Λ by differences, on the same points, with only the part of the population that has changed drawn again.

A small step serves most numbers. It fails where a change puts mergers far from every sample, as it does at the edge of
a range, so those numbers, and any that come out noisy, are done again with wide steps and more points.
"""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from gwpdet.arrays import Array, parallel_map
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, FlatCosmology
from gwpdet.network.observation import Observation
from gwpdet.populations.joint_spins import chi_eff_of
from gwpdet.populations.mixture import Mixture, merger_shares
from gwpdet.populations.parameters import Parameters, Path, bounds
from gwpdet.populations.population import Hyperparameters, Population, context_of
from gwpdet.selection.points import SCRAMBLES, Points, sobol_points
from gwpdet.selection.reach import reach_table
from gwpdet.selection.sampling import Sampler

Described = Hyperparameters | Population | Mixture
_FEWEST_POINTS, _MOST_POINTS = 2**7, 2**12  # at the first try, which has half of the request's samples
_RETRIES = (4, 32)  # times as many
_LAST_RESORT, _MOST_STUBBORN = 128, 4  # and as many again, if only a few numbers need them
_QUICK_STEP, _CAREFUL_STEP = 1e-3, 0.1  # of a number's scale
_NARROWINGS = 7
_MOST_CAREFUL = 64  # numbers in one request
_GOOD_ENOUGH = 0.007  # the relative error of a derivative
_NEGLIGIBLE = 4e-5  # an error in it that moves ξ by no more than this fraction, over the number's scale
_CURVED = 0.08


class Derivative(NamedTuple):
    value: float
    is_certain: bool


def gradient_cost(described: Described, cosmology: Any) -> int:
    """Typical, in evaluations of one run: the few numbers that are done again cost more, and the rest less."""
    return len(_numbers(described, cosmology)) * _MOST_POINTS * _RETRIES[0]


def gradient(
    model: Observation, sampler: Sampler, described: Described, choice: Any, seed: int, samples: int
) -> dict[Path, Derivative]:
    """`choice` is the request's cosmology, whose numbers have paths that start with "cosmology"."""
    sampler = Sampler(sampler.cosmology, "importance", sampler.graph, reach_table(model, sampler.cosmology))
    with_points = cache(partial(_Differences, model, sampler, described, choice, seed))
    points = int(np.clip(2 ** int(math.log2(samples) - 1), _FEWEST_POINTS, _MOST_POINTS))
    quick = with_points(points)

    def at_first(number: _Number) -> Derivative:
        step = _QUICK_STEP * number.scale
        if number.low <= number.value - 10 * step and number.value + 10 * step <= number.high:
            for signed in (step, -step):
                if quick.is_possible(number, 20 * signed):
                    return quick.judged(number, quick.change(number, signed) / signed)
        return Derivative(0.0, False)

    numbers = _numbers(described, choice)
    derivatives = dict(zip(numbers, parallel_map(at_first, numbers), strict=True))
    for place, number in enumerate([number for number in numbers if not derivatives[number].is_certain]):
        for more in _RETRIES if place < _MOST_CAREFUL else (1,):
            if not derivatives[number].is_certain:
                derivatives[number] = with_points(more * points).with_wide_steps(number, more == _RETRIES[-1])
    stubborn = [number for number in numbers if not derivatives[number].is_certain]
    is_dear = any(part.spin.sets_tilts or part.mass.lines() for _, part in described.as_population().components())
    for number in stubborn if len(stubborn) <= _MOST_STUBBORN and not is_dear else ():
        derivatives[number] = with_points(_LAST_RESORT * points).with_wide_steps(number, True)
    return {number.path: derivative for number, derivative in derivatives.items()}


@dataclass(frozen=True)
class _Number:
    path: Path
    value: float
    low: float
    high: float

    @property
    def scale(self) -> float:
        is_signed = self.low < 0 and self.path[-1] != "slope"
        return max(abs(self.value), 0.5 if is_signed else 0.02)


def _numbers(described: Described, choice: Any) -> list[_Number]:
    numbers = []
    for path, value in described.continuous():
        owner: Any = described
        *branches, leaf = path[:-1] if isinstance(path[-1], int) else path
        for branch in branches:
            owner = owner[branch] if isinstance(branch, int) else getattr(owner, branch)
        numbers.append(_Number(path, value, *bounds(owner.__class__, leaf)))
    given = choice.model_dump(exclude_none=True) if isinstance(choice, FlatCosmology) else {}
    return numbers + [
        _Number(("cosmology", name), value, *bounds(FlatCosmology, name)) for name, value in given.items()
    ]


class _FrozenDraws:
    """One population's draws, steered once. The same steering is fair for any other population."""

    def __init__(self, sampler: Sampler, population: Population, u: Points) -> None:
        self._sampler, self._population = sampler, population
        redshifts = population.redshift.distribution(np, sampler.cosmology)
        self._guide = sampler.guide(np, redshifts)
        self._u, spin_weight = population.steered_spin_points(np, u, self._guide)
        self._masses = mass_1, mass_2, _ = population.steered_masses(np, u, self._guide)
        self._spins = population.spins.draw(np, self._u, context_of(mass_1, mass_2, 0.0))
        chi_eff = chi_eff_of(self._spins[0], mass_2 / mass_1)
        self._quantile, distance_weight = self._guide.steered_quantile(u["redshift"], mass_1, mass_2, chi_eff)
        self._z, self._weight = redshifts.quantile(self._quantile), spin_weight * distance_weight

    def draw(self, moved: Population, cosmology: Cosmology) -> tuple[Binaries, Array]:
        def differs(part: str) -> bool:
            return vars(getattr(moved, part)) != vars(getattr(self._population, part))

        z, masses, spins, sampler = self._z, self._masses, self._spins, self._sampler
        if cosmology is not sampler.cosmology or differs("redshift"):
            z, sampler = (
                moved.redshift.distribution(np, cosmology).quantile(self._quantile),
                Sampler(cosmology, sampler.method, sampler.graph),
            )
        if moved.mass.lines() or differs("mass"):
            masses = moved.steered_masses(np, self._u, self._guide, z)
        if (
            differs("spin")
            or differs("tilt")
            or moved.lines()
            or moved.spin.sets_tilts
            or moved.spins.depends_on_masses
        ):
            spins = moved.spins.draw(np, self._u, context_of(masses[0], masses[1], z))
        columns = {"mass_1_source": masses[0], "mass_2_source": masses[1], "redshift": z, **spins[0]}
        return sampler.complete(np, columns, self._weight * masses[2] * spins[1], self._u)


class _Differences:
    """Each scramble's estimate of ξ, and how it changes."""

    def __init__(
        self, model: Observation, sampler: Sampler, described: Described, choice: Any, seed: int, count: int
    ) -> None:
        self._model, self._sampler, self._described, self._choice = model, sampler, described, choice
        parts = [part for _, part in described.as_population().components()]
        self._draws = [_FrozenDraws(sampler, part, sobol_points(seed, count)) for part in parts]
        self._parts = [self._means(place, part, sampler.cosmology) for place, part in enumerate(parts)]
        self._start = np.array(merger_shares(np, described.as_population(), sampler.cosmology)) @ self._parts

    def _means(self, place: int, part: Population, cosmology: Cosmology) -> Array:
        binaries, weight = self._draws[place].draw(part, cosmology)
        return (weight * self._model.run(self._sampler.graph, binaries)).reshape(SCRAMBLES, -1).mean(axis=1)

    def _moved(self, number: _Number, step: float) -> tuple[Any, Cosmology]:
        if number.path[0] != "cosmology":
            return self._described.with_value(number.path, number.value + step), self._sampler.cosmology
        numbers = self._choice.model_copy(update={number.path[1]: number.value + step})
        return self._described, Cosmology.from_parameters(np, numbers)

    def is_possible(self, number: _Number, step: float) -> bool:
        if not number.low <= number.value + step <= number.high:
            return False
        described, cosmology = self._moved(number, step)
        return bool(cosmology.distance_rises) and _meets_constraints(described)

    def change(self, number: _Number, step: float) -> Array:
        described, cosmology = self._moved(number, step)
        population = described.as_population()
        only = number.path[1] if number.path[0] == "mixture" else None
        parts = [
            self._means(place, part, cosmology) if only in (None, place) else self._parts[place]
            for place, (_, part) in enumerate(population.components())
        ]
        return np.array(merger_shares(np, population, cosmology)) @ parts - self._start

    def judged(self, number: _Number, slopes: Array) -> Derivative:
        value, error = float(slopes.mean()), _error(slopes)
        return Derivative(value, error <= max(_GOOD_ENOUGH * abs(value), self._negligible(number)))

    def _negligible(self, number: _Number) -> float:
        return _NEGLIGIBLE * float(self._start.mean()) / number.scale

    def _slopes(self, number: _Number, pair: tuple[float, float]) -> tuple[Array, Array, Array]:
        """Over each of two steps, and at the start by both."""
        near, far = (self.change(number, step) / step for step in pair)
        return near, far, (near * pair[1] - far * pair[0]) / (pair[1] - pair[0])

    def _holds_at_half(self, number: _Number, pair: tuple[float, float], slopes: Array) -> bool:
        """A bend that is opposite on the two sides shows only as the step changes."""
        shift = self._slopes(number, (pair[0] / 2, pair[1] / 2))[2] - slopes
        allowed = max(_GOOD_ENOUGH * abs(slopes.mean()), 3 * _error(shift), 2 * self._negligible(number))
        return bool(abs(shift.mean()) <= allowed)

    def with_wide_steps(self, number: _Number, is_last: bool) -> Derivative:
        """Second-order differences, one-sided at an edge, whose step narrows until ξ is nearly straight across it."""
        span = number.high - number.low
        step, best = _CAREFUL_STEP * (span if span <= 2 else number.scale), Derivative(0.0, False)
        for _ in range(_NARROWINGS):
            pairs = ((step, -step), (step, 2 * step), (-step, -2 * step))
            pair = next((pair for pair in pairs if all(self.is_possible(number, s) for s in pair)), None)
            if pair:
                near, far, slopes = self._slopes(number, pair)
                best = self.judged(number, slopes)
                bend = abs((near - far).mean())
                # A small derivative may bend much beside itself, and yet little beside ξ.
                is_harmless = bend * step / number.scale <= 10 * self._negligible(number) and pair[1] == -pair[0]
                unseen = max(_CURVED * abs(best.value), 3 * _error(near - far), 1e-6 * self._start.mean() / step)
                if (is_harmless or bend <= unseen) and self._holds_at_half(number, pair, slopes):
                    allowed = max(1.5 * _GOOD_ENOUGH * abs(best.value), 5 * self._negligible(number))
                    is_near_enough = is_last and _error(slopes) <= allowed
                    return best._replace(is_certain=best.is_certain or is_near_enough)
            step /= 4
        return best._replace(is_certain=False)


def _error(by_scramble: Array) -> float:
    return float(by_scramble.std(ddof=1)) / math.sqrt(SCRAMBLES)


def _meets_constraints(parameters: Parameters) -> bool:
    values = (item for value in vars(parameters).values() for item in (value if isinstance(value, list) else [value]))
    is_evolving = hasattr(parameters, "primary_nodes") and parameters.lines()  # its population tests it
    own = is_evolving or all(holds for holds, _ in parameters.constraints())
    return bool(own) and all(_meets_constraints(item) for item in values if isinstance(item, Parameters))
