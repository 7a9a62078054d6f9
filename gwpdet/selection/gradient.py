"""∂ξ/∂Λ and its error, by finite differences on common random numbers.

The same points are mapped through the population with one parameter moved by a step h. Most of the sampling noise then
cancels in the difference, and edges, steps and single values need no special care. Half of the scrambles take one step
and half another, h and −h if both are possible, and otherwise h and 2h. Their slopes

    s(h) = (ξ(Λ + h) − ξ(Λ)) / h = ξ' + ξ'' h / 2 + ...

extrapolate to h = 0, and the scatter within each half gives the sampling error. The gap b between the two slopes
measures the curvature, and the error that the extrapolation leaves is about b² / |ξ'|. The step narrows while that is
the larger of the two errors.

Where a density has gaps or steps, a few points jump across them, and their noise can swamp a derivative. One that
matters and is still imprecise gets a second try on many more points. If its parameter moves no edge, those points are
reweighted and not drawn again, so that none can jump. The other parameters of that population model are then reweighted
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
from gwpdet.populations.protocol import Distribution, StatedPopulation
from gwpdet.schema import field_bounds
from gwpdet.selection.costs import Allowance, cost_of_draws
from gwpdet.selection.sampling import Sampler
from gwpdet.threads import parallel_map

_FEWEST_POINTS = 2**8
_MOST_POINTS = 2**17
_MOST_POINTS_ON_ONE_THREAD = 2**13  # with fewer, the time goes on small arrays, and threads would wait for each other

# The steps.
_STEP = 0.01  # of a parameter's scale
_STEP_OF_A_FRACTION = 0.04  # of a parameter's range, if that is as short as a fraction's
_SMALLEST_SCALE = 0.02  # so that a parameter at zero still gets a step
_SMALLEST_SIGNED_SCALE = 0.5  # for an index or a mean, to which zero is a value like any other
_SMALLEST_EXTENT = 0.1
_STEP_SIZES_TRIED = 5  # each is a quarter of the one before

# The errors, as fractions of the derivative.
_LEAST_ERROR = 0.002  # allows for the third derivative, which two slopes cannot show
_CERTAIN = 0.007  # a derivative with no more error than this is seldom off by 2%
_IMPRECISE = 0.017  # one with more error than this may get a second try
# An error is negligible if it moves ξ by no more than this fraction, over the parameter's scale.
_NEGLIGIBLE = 4e-5

# An imprecise derivative gets a second try if it could move ξ by this fraction, over the parameter's extent.
_EFFECT_THAT_MATTERS = 0.01
# ξ depends so weakly on spins that most of theirs are imprecise, so for those the error alone must move ξ by this.
_SPIN_ERROR_THAT_MATTERS = 0.005
_SECOND_TRY_FACTOR = 64  # in the number of points
_MOST_SECOND_TRY_POINTS = 2**18


class Derivative(NamedTuple):
    """The derivative of ξ by one parameter.

    Args:
        value: The derivative, per unit of the parameter.
        error: Its one-sigma error, from sampling and from the size of the step.
        is_certain: Whether that error is small, either beside the value or in its effect on ξ.
    """

    value: float
    error: float
    is_certain: bool


class Parameter(NamedTuple):
    """One number of a request that ξ has a derivative by.

    Args:
        path: The keys that lead to it within the population. A cosmology's numbers start with "cosmology".
        value: Its value in the request.
        low: The lowest value that it may take.
        high: The highest value that it may take.
    """

    path: NumberPath
    value: float
    low: float
    high: float

    @property
    def scale(self) -> float:
        """Its typical size."""
        # The slope of a `Line` has a sign too, but is per solar mass or the like, and may need a much finer step.
        is_signed = self.low < 0 and self.path[-1] != "slope"
        smallest_scale = _SMALLEST_SIGNED_SCALE if is_signed else _SMALLEST_SCALE
        return max(abs(self.value), smallest_scale)

    @property
    def is_like_a_fraction(self) -> bool:
        """Whether its whole range is no longer than that of a cosine."""
        return self.high - self.low <= 2

    @property
    def extent(self) -> float:
        """How far it might plausibly move."""
        if self.is_like_a_fraction:
            return self.high - self.low
        return max(self.scale, _SMALLEST_EXTENT)

    @property
    def first_step(self) -> float:
        """The first step that is tried, which is the largest."""
        if self.is_like_a_fraction:
            return _STEP_OF_A_FRACTION * self.extent
        return _STEP * self.scale


def parameters_of(stated: StatedPopulation, cosmology: Any) -> list[Parameter]:
    """Return every number that ξ has a derivative by.

    Args:
        stated: The population, as the request states it.
        cosmology: The request's cosmology. Only one that is given by its numbers adds parameters.
    """
    parameters = [Parameter(path, value, *stated.range_of(path)) for path, value in stated.differentiable_numbers()]
    if isinstance(cosmology, FlatCosmology):
        for name, value in cosmology.model_dump(exclude_none=True).items():
            parameters.append(Parameter(("cosmology", name), value, *field_bounds(FlatCosmology, name)))
    return parameters


def gradient_points(samples: int) -> int:
    """Return how many points each derivative first uses. A difference on common points needs fewer than ξ itself.

    Args:
        samples: The number of samples that ξ has.
    """
    per_scramble = samples // 2 // SCRAMBLES
    return min(max(per_scramble * SCRAMBLES, _FEWEST_POINTS), _MOST_POINTS)


class _DrawnPart(NamedTuple):
    """One part of a population, drawn on one half of the points."""

    part: Distribution
    points: Points
    binaries: Binaries
    terms: Array  # weight × P
    log_density: Array = None  # of the part at those binaries, if they are to be reweighted


class _Redrawing:
    """Gives ξ of a moved population on either half of some points, by mapping those points through it."""

    def __init__(self, model: Observation, sampler: Sampler, population: Distribution, seed: int, count: int) -> None:
        self._model = model
        self._sampler = sampler
        self.count = count

        all_points = sobol_points(seed, count)
        self._unmoved_parts_by_half = []
        for half in (0, 1):
            points = {name: u.reshape(2, -1)[half] for name, u in all_points.items()}
            parts = [self._draw(part, KeptPoints(points)) for _, part in population.parts]
            self._unmoved_parts_by_half.append(parts)
        self.unmoved_efficiency = [self.efficiency(population, half) for half in (0, 1)]

    def efficiency(self, population: Distribution, half: int) -> Array:
        """Return ξ of a population in each scramble of half 0 or half 1."""
        terms: Array = 0
        for (share, part), unmoved in zip(population.parts, self._unmoved_parts_by_half[half], strict=True):
            # The parts of a mixture that have not moved keep their terms.
            part_terms = unmoved.terms if part == unmoved.part else self._moved_terms(unmoved, part)
            terms = terms + share * part_terms
        return np.reshape(terms, (SCRAMBLES // 2, -1)).mean(axis=1)

    def _draw(self, part: Distribution, points: Points) -> _DrawnPart:
        """Map the points through one part of a population, and run the network on the binaries."""
        binaries, weights = self._sampler.draw(part, points)
        terms = weights * self._model.run(self._sampler.graph, binaries)
        return _DrawnPart(part, points, binaries, terms)

    def _moved_terms(self, unmoved: _DrawnPart, moved: Distribution) -> Array:
        """Return weight × P of a moved part, at the points of the unmoved one."""
        return self._draw(moved, unmoved.points).terms


class _Reweighting(_Redrawing):
    """Gives ξ of a moved population by reweighting the unmoved one's binaries, so that none can jump across a gap."""

    def _draw(self, part: Distribution, points: Points) -> _DrawnPart:
        drawn = super()._draw(part, points)
        return drawn._replace(log_density=part.log_density(drawn.binaries))

    def _moved_terms(self, unmoved: _DrawnPart, moved: Distribution) -> Array:
        return unmoved.terms * np.exp(moved.log_density(unmoved.binaries) - unmoved.log_density)


class _Slope(NamedTuple):
    """The slope s(h) on one half of the points."""

    step: float
    by_scramble: Array


class _Extrapolation(NamedTuple):
    """The slope at h = 0, and its two errors."""

    value: float
    sampling_error: float
    truncation_error: float


def _extrapolate(first: _Slope, second: _Slope) -> _Extrapolation:
    """Extrapolate two slopes along a straight line to a step of zero."""
    h_1 = first.step
    h_2 = second.step
    s_1 = first.by_scramble.mean()
    s_2 = second.by_scramble.mean()
    error_1 = sampling_error(first.by_scramble)
    error_2 = sampling_error(second.by_scramble)

    value = float(h_2 * s_1 - h_1 * s_2) / (h_2 - h_1)
    noise = math.hypot(h_2 * error_1, h_1 * error_2) / abs(h_2 - h_1)

    # Only the part of the gap that stands above its own noise is evidence of curvature.
    gap = max(abs(float(s_1 - s_2)) - 2 * math.hypot(error_1, error_2), 0)
    truncation = min(gap**2 / (abs(value) + 1e-300), gap)
    is_one_sided = h_1 != -h_2
    if is_one_sided:
        truncation *= 2
    return _Extrapolation(value, noise, truncation)


def _better_of(first: Derivative, second: Derivative) -> Derivative:
    """Return the more precise of two tries. The second has far more points, so it is believed where they disagree."""
    they_agree = abs(first.value - second.value) <= 2 * math.hypot(first.error, second.error)
    return first if they_agree and first.error < second.error else second


class Gradient:
    """Works out the derivatives of one population's ξ.

    Args:
        model: The observing run, or sum of runs.
        sampler: What turns points into weighted binaries, in the request's cosmology.
        stated: The population, as the request states it.
        cosmology: The cosmology, as the request states it.
        seed: The seed of the Sobol points.
        count: How many points the first try of each derivative uses.
        allowance: Is charged for all the work beyond each parameter's first step, before that work is done.
    """

    def __init__(
        self,
        model: Observation,
        sampler: Sampler,
        stated: StatedPopulation,
        cosmology: Any,
        seed: int,
        count: int,
        allowance: Allowance,
    ) -> None:
        self._model = model
        self._sampler = sampler
        self._stated_population = stated
        self._stated_cosmology = cosmology
        self._seed = seed
        self._allowance = allowance
        self._population = stated.build(np, sampler.cosmology)
        self._first_draws = _Redrawing(model, sampler, self._population, seed, count)
        self._efficiency = float(np.mean(self._first_draws.unmoved_efficiency))

    def derivatives(self) -> dict[NumberPath, Derivative]:
        """Return the derivative of ξ by each parameter, keyed by the parameter's path."""
        parameters = parameters_of(self._stated_population, self._stated_cosmology)
        derivatives = self._derivatives_on(self._first_draws, parameters)

        to_redraw, to_reweight = self._choose_second_tries(derivatives)
        count = min(_SECOND_TRY_FACTOR * self._first_draws.count, _MOST_SECOND_TRY_POINTS)
        if to_redraw or to_reweight:
            self._charge(count, passes=1 + len(to_redraw) + len(to_reweight))  # the 1 is for the unmoved population
        for method, retried in ((_Redrawing, to_redraw), (_Reweighting, to_reweight)):
            if not retried:
                continue
            draws = method(self._model, self._sampler, self._population, self._seed, count)
            for parameter, second_try in self._derivatives_on(draws, retried).items():
                derivatives[parameter] = _better_of(derivatives[parameter], second_try)
        return {parameter.path: derivative for parameter, derivative in derivatives.items()}

    def _choose_second_tries(self, first_tries: dict[Parameter, Derivative]) -> tuple[list[Parameter], list[Parameter]]:
        """Return the parameters that get a second try by drawing again, and those that get one by reweighting."""
        to_redraw = []
        to_reweight = []
        models_with_gaps = set()  # by their paths
        for parameter, first_try in first_tries.items():
            if not self._needs_a_second_try(parameter, first_try):
                continue
            if not self._can_reweight(parameter):
                to_redraw.append(parameter)
                continue
            to_reweight.append(parameter)
            if not self._stated_population.is_of_spins(parameter.path):
                models_with_gaps.add(parameter.path[:-1])

        # The other parameters of such a model may look precise only because no point happened to jump.
        for parameter in first_tries:
            is_suspect = parameter.path[:-1] in models_with_gaps and parameter not in to_reweight
            if is_suspect and self._can_reweight(parameter):
                to_reweight.append(parameter)
        return to_redraw, to_reweight

    def _needs_a_second_try(self, parameter: Parameter, first_try: Derivative) -> bool:
        """Return whether a derivative is both imprecise and able to matter."""
        if first_try.error <= _IMPRECISE * abs(first_try.value):
            return False
        if self._stated_population.is_of_spins(parameter.path):
            return first_try.error * parameter.extent > _SPIN_ERROR_THAT_MATTERS * self._efficiency
        steepest_plausible = abs(first_try.value) + 2 * first_try.error
        return steepest_plausible * parameter.extent > _EFFECT_THAT_MATTERS * self._efficiency

    def _can_reweight(self, parameter: Parameter) -> bool:
        """Return whether a step in this parameter moves no edge, so that the same binaries still cover the density."""
        moved = self._moved(parameter, parameter.first_step) or self._moved(parameter, -parameter.first_step)
        if moved is None:
            return False
        pairs = zip(self._population.parts, moved.parts, strict=True)
        return all(before == after or before.is_close_to(after) for (_, before), (_, after) in pairs)

    def _charge(self, points: int, passes: int) -> None:
        """Charge the allowance for some passes of the network over this many points."""
        self._allowance.spend(passes * cost_of_draws(self._model, self._population, points), "gradient")

    def _derivatives_on(self, draws: _Redrawing, parameters: list[Parameter]) -> dict[Parameter, Derivative]:
        """Return the derivatives by some parameters, all on the same draws."""
        if draws.count > _MOST_POINTS_ON_ONE_THREAD:
            derivatives = parallel_map(partial(self._derivative, draws), parameters)
        else:
            derivatives = [self._derivative(draws, parameter) for parameter in parameters]
        return dict(zip(parameters, derivatives, strict=True))

    def _derivative(self, draws: _Redrawing, parameter: Parameter) -> Derivative:
        """Return one derivative, narrowing the step until its size is no longer the main source of error."""
        negligible_error = _NEGLIGIBLE * self._efficiency / parameter.scale
        # These stand if the parameter cannot move at all.
        value = 0.0
        error = self._efficiency / parameter.scale
        for attempt in range(_STEP_SIZES_TRIED):
            if attempt > 0:
                self._charge(draws.count, passes=1)
            slopes = self._slopes(draws, parameter, parameter.first_step / 4**attempt)
            if slopes is None:
                continue
            value, noise, truncation = _extrapolate(*slopes)
            least_error = _LEAST_ERROR * abs(value)
            error = math.hypot(noise, truncation, least_error)
            if truncation <= max(noise, least_error, negligible_error / 2):
                break
        is_certain = error <= max(_CERTAIN * abs(value), negligible_error)
        return Derivative(value, error, is_certain)

    def _slopes(self, draws: _Redrawing, parameter: Parameter, step: float) -> tuple[_Slope, _Slope] | None:
        """Return the slope on each half of the points, or None if no two steps of this size are possible."""
        for first_step, second_step in ((step, -step), (step, 2 * step), (-step, -2 * step)):
            first_moved = self._moved(parameter, first_step)
            second_moved = self._moved(parameter, second_step)
            if first_moved is None or second_moved is None:
                continue
            try:
                first_change = draws.efficiency(first_moved, 0) - draws.unmoved_efficiency[0]
                second_change = draws.efficiency(second_moved, 1) - draws.unmoved_efficiency[1]
            except InvalidInputError:  # from a user's function, whose parameters have no declared range
                continue
            return _Slope(first_step, first_change / first_step), _Slope(second_step, second_change / second_step)
        return None

    def _moved(self, parameter: Parameter, step: float) -> Distribution | None:
        """Return the population with one parameter moved by a step, or None if that value is impossible."""
        value = parameter.value + step
        if not parameter.low <= value <= parameter.high:
            return None
        stated = self._stated_population
        cosmology = self._sampler.cosmology
        if parameter.path[0] == "cosmology":
            moved_numbers = self._stated_cosmology.model_copy(update={parameter.path[1]: value})
            cosmology = Cosmology.from_parameters(np, moved_numbers)
        else:
            stated = stated.with_value(parameter.path, value)
        is_possible = cosmology.distance_rises and all(stated.conditions())
        return stated.build(np, cosmology) if is_possible else None
