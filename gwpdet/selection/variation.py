"""The numbers that ξ depends on, and the population and cosmology with one of them moved."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gwpdet.arrays import Array
from gwpdet.cosmology import Cosmology, FlatCosmology, cosmology_for
from gwpdet.populations.mixture import Mixture, merger_shares
from gwpdet.populations.parameters import NumberPath, Parameters, bounds
from gwpdet.populations.population import Hyperparameters, Population
from gwpdet.selection.points import SCRAMBLES

StatedPopulation = Hyperparameters | Population | Mixture  # as a request gives it
PartEfficiency = Callable[[int, Population, Cosmology], Array]  # by scramble, for the part at this place in a mixture
GOOD_ENOUGH = 0.007  # the relative error of a derivative, so that one is seldom off by 2%
_NEGLIGIBLE = 4e-5  # an error in it that moves ξ by no more than this fraction, over the number's scale


class Derivative(NamedTuple):
    value: float
    is_certain: bool


@dataclass(frozen=True)
class Variable:
    """One number of a request, and its range. A cosmology's have paths that start with "cosmology"."""

    path: NumberPath
    value: float
    low: float
    high: float

    @property
    def scale(self) -> float:
        is_signed = self.low < 0 and self.path[-1] != "slope"
        return max(abs(self.value), 0.5 if is_signed else 0.02)


class Variation:
    """`choice` is the request's cosmology."""

    def __init__(self, stated: StatedPopulation, choice: Any) -> None:
        self.stated, self._choice = stated, choice
        self.population, self.cosmology = stated.as_population(), cosmology_for(choice)
        self.variables = []
        for path, value in stated.continuous():
            owner, field = self.owner_and_field(path)
            self.variables.append(Variable(path, value, *bounds(owner.__class__, field)))
        given = choice.model_dump(exclude_none=True) if isinstance(choice, FlatCosmology) else {}
        self.variables += [Variable(("cosmology", n), value, *bounds(FlatCosmology, n)) for n, value in given.items()]

    def owner_and_field(self, path: NumberPath) -> tuple[Any, str]:
        owner: Any = self.stated
        *branches, field = path[:-1] if isinstance(path[-1], int) else path
        for branch in branches:
            owner = owner[branch] if isinstance(branch, int) else getattr(owner, branch)
        return owner, str(field)

    def moved(self, variable: Variable, step: float) -> tuple[StatedPopulation, Cosmology]:
        if variable.path[0] != "cosmology":
            return self.stated.with_value(variable.path, variable.value + step), self.cosmology
        numbers = self._choice.model_copy(update={variable.path[1]: variable.value + step})
        return self.stated, Cosmology.from_parameters(np, numbers)

    def is_possible(self, variable: Variable, step: float) -> bool:
        if not variable.low <= variable.value + step <= variable.high:
            return False
        stated, cosmology = self.moved(variable, step)
        return bool(cosmology.distance_rises) and _meets_constraints(stated)


class Changes:
    """How each scramble's estimate of ξ changes as one number moves."""

    def __init__(self, variation: Variation, part_efficiency: PartEfficiency) -> None:
        self.variation, self._part_efficiency = variation, part_efficiency
        population, cosmology = variation.population, variation.cosmology
        self._parts = [part_efficiency(n, part, cosmology) for n, (_, part) in enumerate(population.components())]
        self._start = np.array(merger_shares(np, population, cosmology)) @ self._parts
        self.efficiency = float(self._start.mean())

    def slopes(self, variable: Variable, step: float) -> Array:
        stated, cosmology = self.variation.moved(variable, step)
        population = stated.as_population()
        only = variable.path[1] if variable.path[0] == "mixture" else None
        parts = [
            self._part_efficiency(place, part, cosmology) if only in (None, place) else self._parts[place]
            for place, (_, part) in enumerate(population.components())
        ]
        return (np.array(merger_shares(np, population, cosmology)) @ parts - self._start) / step

    def negligible_error(self, variable: Variable) -> float:
        return _NEGLIGIBLE * self.efficiency / variable.scale

    def judged(self, variable: Variable, slopes: Array) -> Derivative:
        value = float(slopes.mean())
        return Derivative(value, error_of(slopes) <= max(GOOD_ENOUGH * abs(value), self.negligible_error(variable)))


def error_of(by_scramble: Array) -> float:
    return float(by_scramble.std(ddof=1)) / math.sqrt(SCRAMBLES)


def _meets_constraints(parameters: Parameters) -> bool:
    values = (item for value in vars(parameters).values() for item in (value if isinstance(value, list) else [value]))
    is_evolving = hasattr(parameters, "primary_nodes") and parameters.lines()  # its population tests it
    own = is_evolving or all(holds for holds, _ in parameters.constraints())
    return bool(own) and all(_meets_constraints(item) for item in values if isinstance(item, Parameters))
