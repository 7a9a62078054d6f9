"""∂ξ/∂Λ and its error, by finite differences on common random numbers.

The same points are mapped through the population with one number moved by a step h. Most of the sampling noise then
cancels in the difference, and edges, steps and single values need no special care. Half of the scrambles take one step
and half another, h and −h if both are possible, and otherwise h and 2h. Their slopes

    s(h) = (ξ(Λ + h) − ξ(Λ)) / h = ξ' + ξ'' h / 2 + ...

extrapolate to h = 0, and the scatter within each half gives the sampling error. The gap b between the two slopes
measures the curvature, and the error that the extrapolation leaves is about b² / |ξ'|. The step narrows while that is
the larger of the two errors.

Where a density has gaps or steps, a few points jump across them, and their noise can swamp a derivative. One that
matters and is still imprecise gets a second try on many more points. If its number moves no edge, those points are
reweighted and not drawn again, so that none can jump. The other numbers of that population model are then reweighted
too: a sample in which no point happened to jump looks precise, and is biased.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, FlatCosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import SCRAMBLES, KeptPoints, Points, sampling_error, sobol_points
from gwpdet.populations.parameters import NumberPath
from gwpdet.populations.protocol import Distribution, Stated
from gwpdet.schema import bounds
from gwpdet.selection.costs import Allowance, cost_of_draws
from gwpdet.selection.sampling import Sampler
from gwpdet.threads import parallel_map

_FEWEST_POINTS, _MOST_POINTS = 2**8, 2**17
_STEP, _FRACTIONS_STEP = 0.01, 0.04  # of a number's scale; and of its range, if that is as short as a fraction's
_TRIES = 5  # each with a quarter of the last step
_LEAST_ERROR = 0.002  # of a derivative, for the third derivative that two slopes cannot show
_GOOD_ENOUGH = 0.007  # the relative error of a derivative, so that one is seldom off by 2%
SECOND_TRY_FACTOR, _MOST_SECOND_TRY_POINTS = 64, 2**18
_IMPRECISE = 0.017  # the relative error above which a derivative may get a second try
# It gets one if, over the number's extent, it could move ξ by the first fraction. ξ depends so weakly on spins that
# most of theirs would, so for those the error alone must reach the second.
_MATTERS, _SPIN_ERROR_MATTERS = 0.01, 0.005
_NEGLIGIBLE = 4e-5  # an error in it that moves ξ by no more than this fraction, over the number's scale


class Derivative(NamedTuple):
    value: float
    error: float
    is_certain: bool


def _better(first: Derivative, second: Derivative) -> Derivative:
    """The second try has far more points, so it is believed where the two disagree."""
    they_agree = abs(first.value - second.value) <= 2 * math.hypot(first.error, second.error)
    return first if they_agree and first.error < second.error else second


class Number(NamedTuple):
    """One number of a request, and its range. A cosmology's have paths that start with "cosmology"."""

    path: NumberPath
    value: float
    low: float
    high: float

    @property
    def scale(self) -> float:
        is_signed = self.low < 0 and self.path[-1] != "slope"
        return max(abs(self.value), 0.5 if is_signed else 0.02)

    @property
    def is_like_a_fraction(self) -> bool:
        return self.high - self.low <= 2

    @property
    def extent(self) -> float:
        """How far it might plausibly move."""
        return self.high - self.low if self.is_like_a_fraction else max(self.scale, 0.1)

    @property
    def step(self) -> float:
        """The first that is tried."""
        return _FRACTIONS_STEP * self.extent if self.is_like_a_fraction else _STEP * self.scale


def numbers_of(stated: Stated, cosmology: Any) -> list[Number]:
    """Those that ξ has a derivative by. `cosmology` is the request's."""
    given = cosmology.model_dump(exclude_none=True) if isinstance(cosmology, FlatCosmology) else {}
    return [
        *(Number(path, value, *stated.range_of(path)) for path, value in stated.continuous()),
        *(Number(("cosmology", name), value, *bounds(FlatCosmology, name)) for name, value in given.items()),
    ]


def gradient_points(samples: int) -> int:
    """For each number, when ξ has `samples`. A difference on common points needs fewer than ξ itself."""
    return min(max(samples // 2 // SCRAMBLES * SCRAMBLES, _FEWEST_POINTS), _MOST_POINTS)


class _Start(NamedTuple):
    """One part of the population as it was given, on one half of the points."""

    part: Distribution
    points: Points
    binaries: Binaries
    terms: Array  # weight × P
    log_density: Array = None


class _Redrawn:
    """ξ of a moved population on either half of some points, by mapping them through it."""

    def __init__(self, model: Observation, sampler: Sampler, population: Distribution, seed: int, count: int) -> None:
        self._model, self._sampler, self.count = model, sampler, count
        halves = [{name: u.reshape(2, -1)[half] for name, u in sobol_points(seed, count).items()} for half in (0, 1)]
        self._halves = [[self._drawn(part, KeptPoints(u)) for _, part in population.parts] for u in halves]
        self.unmoved = [self.efficiency(population, half) for half in (0, 1)]

    def efficiency(self, population: Distribution, half: int) -> Array:
        """By scramble. The parts of a mixture that have not moved keep their terms."""
        terms = sum(
            share * (start.terms if part == start.part else self._terms(start, part))
            for (share, part), start in zip(population.parts, self._halves[half], strict=True)
        )
        return np.reshape(terms, (SCRAMBLES // 2, -1)).mean(axis=1)

    def _drawn(self, part: Distribution, u: Points) -> _Start:
        binaries, weight = self._sampler.draw(part, u)
        return _Start(part, u, binaries, weight * self._model.run(self._sampler.graph, binaries))

    def _terms(self, start: _Start, moved: Distribution) -> Array:
        return self._drawn(moved, start.points).terms


class _Reweighted(_Redrawn):
    """The same, by reweighting the unmoved population's draws."""

    def _drawn(self, part: Distribution, u: Points) -> _Start:
        start = super()._drawn(part, u)
        return start._replace(log_density=part.log_density(start.binaries))

    def _terms(self, start: _Start, moved: Distribution) -> Array:
        return start.terms * np.exp(moved.log_density(start.binaries) - start.log_density)


class Gradient:
    """Evaluations beyond each number's first step are charged to the `allowance` before they are made."""

    def __init__(
        self,
        model: Observation,
        sampler: Sampler,
        stated: Stated,
        cosmology: Any,
        seed: int,
        count: int,
        allowance: Allowance,
    ) -> None:
        self._model, self._sampler, self._stated, self._choice = model, sampler, stated, cosmology
        self._seed, self._allowance, self._population = seed, allowance, stated.build(np, sampler.cosmology)
        self._redrawn = _Redrawn(model, sampler, self._population, seed, count)
        self._efficiency = float(np.mean(self._redrawn.unmoved))

    def derivatives(self) -> dict[NumberPath, Derivative]:
        found = self._on(self._redrawn, numbers_of(self._stated, self._choice))
        noisy = [number for number, first in found.items() if self._needs_a_second_try(number, first)]
        count = min(SECOND_TRY_FACTOR * self._redrawn.count, _MOST_SECOND_TRY_POINTS)
        again = {number: self._can_reweight(number) for number in noisy}
        with_gaps = {n.path[:-1] for n in noisy if again[n] and not self._stated.is_of_spins(n.path)}
        again |= {number: True for number in found if number.path[:-1] in with_gaps and self._can_reweight(number)}
        self._spend(count, len(again) + bool(again))
        for kind in (_Redrawn, _Reweighted):
            if numbers := [number for number, can_reweight in again.items() if can_reweight == (kind is _Reweighted)]:
                draws = kind(self._model, self._sampler, self._population, self._seed, count)
                for number, second in self._on(draws, numbers).items():
                    found[number] = _better(found[number], second)
        return {number.path: derivative for number, derivative in found.items()}

    def _spend(self, points: int, times: int) -> None:
        self._allowance.spend(times * cost_of_draws(self._model, self._population, points), "gradient")

    def _on(self, draws: _Redrawn, numbers: list[Number]) -> dict[Number, Derivative]:
        # With few points, the time goes on small arrays, and threads would only wait for each other.
        each = parallel_map if draws.count > 2**13 else map
        return dict(zip(numbers, each(partial(self._derivative, draws), numbers), strict=True))

    def _needs_a_second_try(self, number: Number, first: Derivative) -> bool:
        if first.error <= _IMPRECISE * abs(first.value):
            return False
        if self._stated.is_of_spins(number.path):
            return first.error * number.extent > _SPIN_ERROR_MATTERS * self._efficiency
        return (abs(first.value) + 2 * first.error) * number.extent > _MATTERS * self._efficiency

    def _can_reweight(self, number: Number) -> bool:
        moved = self._moved(number, number.step) or self._moved(number, -number.step)
        return moved is not None and all(
            before == after or before.is_close_to(after)
            for (_, before), (_, after) in zip(self._population.parts, moved.parts, strict=True)
        )

    def _moved(self, number: Number, step: float) -> Distribution | None:
        """None if that is impossible."""
        stated, cosmology, value = self._stated, self._sampler.cosmology, number.value + step
        if not number.low <= value <= number.high:
            return None
        if number.path[0] == "cosmology":
            cosmology = Cosmology.from_parameters(np, self._choice.model_copy(update={number.path[1]: value}))
        else:
            stated = stated.with_value(number.path, value)
        return stated.build(np, cosmology) if cosmology.distance_rises and all(stated.conditions()) else None

    def _slopes(self, draws: _Redrawn, number: Number, step: float) -> list[tuple[float, Array]] | None:
        """Each half's step, and its slope by scramble. None if no two steps of this size are possible."""
        for steps in ((step, -step), (step, 2 * step), (-step, -2 * step)):
            moved = [self._moved(number, h) for h in steps]
            if moved[0] and moved[1]:
                try:
                    ends = [draws.efficiency(moved[0], 0), draws.efficiency(moved[1], 1)]
                except InvalidInputError:  # a user's function, whose parameters have no declared range
                    continue
                return [(h, (end - start) / h) for h, end, start in zip(steps, ends, draws.unmoved, strict=True)]
        return None

    def _derivative(self, draws: _Redrawn, number: Number) -> Derivative:
        negligible = _NEGLIGIBLE * self._efficiency / number.scale
        value, error = 0.0, self._efficiency / number.scale  # of a number that cannot move at all
        for attempt in range(_TRIES):
            self._spend(draws.count, bool(attempt))
            if not (slopes := self._slopes(draws, number, number.step / 4**attempt)):
                continue
            (h_1, s_1), (h_2, s_2) = slopes
            value = float(h_2 * s_1.mean() - h_1 * s_2.mean()) / (h_2 - h_1)
            noise = math.hypot(h_2 * sampling_error(s_1), h_1 * sampling_error(s_2)) / abs(h_2 - h_1)
            # Only the part of the gap that stands above its own noise is evidence of curvature.
            gap = max(abs(float(s_1.mean() - s_2.mean())) - 2 * math.hypot(*map(sampling_error, (s_1, s_2))), 0)
            truncation = min(gap**2 / (abs(value) + 1e-300), gap) * (1 if h_1 == -h_2 else 2)
            error = math.hypot(noise, truncation, _LEAST_ERROR * value)
            if truncation <= max(noise, _LEAST_ERROR * abs(value), negligible / 2):
                break
        return Derivative(value, error, error <= max(_GOOD_ENOUGH * abs(value), negligible))
