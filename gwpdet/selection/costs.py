"""How much work a calculation is, and how much one request may ask for.

Work is counted in evaluations. One is the time to draw a binary and run one observing run's network on it, which is a
little under a microsecond. A calculation checks its count against its `Limits` before it does the work.
"""

import math
from dataclasses import dataclass
from threading import Lock
from typing import Literal

from gwpdet.arrays import is_fixed_at
from gwpdet.errors import LimitError
from gwpdet.network.observation import Observation
from gwpdet.populations import evolving
from gwpdet.populations.drawing.points import POINTS_PER_BLOCK
from gwpdet.populations.mass_joint import PowerLawDipBreak
from gwpdet.populations.parameters import Parameters
from gwpdet.populations.parametric import Parametric
from gwpdet.populations.protocol import Distribution
from gwpdet.populations.spin import SpinModel
from gwpdet.populations.spin_effective import GaussianChiEff, GaussianChiEffChiP

GRID_COST = 4096  # to build the grids that a usual population is drawn from

# What some population models cost beyond a usual one, in evaluations. These are for each block of draws:
_DIP_BREAK_GRID_COST = 24_000  # its grids are in both masses
_TABLE_POINT_COST = 3  # for each point of a tabulated model
# These are for each binary:
_EVOLVING_MASS_COST = 3
_CHI_EFF_COST = 1  # and as much again for each parameter that varies
_CHI_EFF_CHI_P_COST = 3
_VARYING_CHI_EFF_CHI_P_COST = 5
_VARYING_COVARIANT_SPINS_COST = 20  # with a covariance, each binary has its own normalising integral

Counted = Literal["binaries", "detections", "evaluations", "cells"]


@dataclass(frozen=True)
class Limits:
    """How much one request may ask for. The defaults, for use in process, only stop what memory could never hold.

    Args:
        binaries: The most rows in a table.
        detections: The most mock detections, posterior samples or injections.
        evaluations: The most work, in evaluations.
        cells: The most cells, over all the grids of a request.
    """

    binaries: int = 2**62
    detections: int = 10**8
    evaluations: int = 2**62
    cells: int = 10**5

    def check(self, what: Counted, count: float, field: str, noun: str = "") -> None:
        """Raise an error if a count is past its limit.

        Args:
            what: Which of the limits applies.
            count: How many are asked for.
            field: The option that the error blames.
            noun: What the error calls them, if not by the limit's own name.
        """
        limit = getattr(self, what)
        if count > limit:
            usual_noun = "network evaluations" if what == "evaluations" else what
            message = f"needs {count:,.0f} {noun or usual_noun}, and the limit is {limit:,}; ask for less at a time"
            raise LimitError(message, field=field)


class Allowance:
    """A request's running total of evaluations, for work that takes more samples if its first ones are too noisy.

    The threads that work on one request share it.

    Args:
        limits: The limits that the total must keep within.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._spent = 0.0
        self._lock = Lock()

    def spend(self, evaluations: float, field: str) -> None:
        """Add work that is about to be done, and raise an error if the total is then past the limit.

        Args:
            evaluations: The work, in evaluations.
            field: The option that asks for it, which the error blames.
        """
        with self._lock:
            self._spent += evaluations
        self._limits.check("evaluations", self._spent, field)


def cost_of_draws(model: Observation, population: Distribution, count: float) -> float:
    """Return the evaluations that it takes to draw binaries from a population and to find their P.

    Args:
        model: The observing run, or sum of runs. Each run's network is run on every binary.
        population: The population to draw from.
        count: How many binaries are drawn from each of its parts.
    """
    usual_cost = len(model.runs) * max(count, GRID_COST)
    return sum(usual_cost + extra_cost_of_draws(part, count) for _, part in population.parts)


def extra_cost_of_draws(population: Distribution, count: float) -> float:
    """Return how many more evaluations the draws of this population take than those of a usual one.

    Args:
        population: A population that is no mixture.
        count: How many binaries are drawn.
    """
    if not isinstance(population, Parametric):
        return 0
    mass = population.mass
    cost_per_block = _DIP_BREAK_GRID_COST if isinstance(mass, PowerLawDipBreak) else _cost_of_tables(mass)
    cost_per_binary = _cost_of_spins(population.spin)
    if mass.varying_parameters():
        # Masses that evolve have their grids built at each anchor in redshift, and their binaries are drawn twice.
        cost_per_block = (GRID_COST + cost_per_block) * evolving.ANCHOR_COUNT // 2
        cost_per_binary = _EVOLVING_MASS_COST + 2 * cost_per_binary
    cost_per_block += _cost_of_tables(population.redshift)
    blocks = math.ceil(count / POINTS_PER_BLOCK)
    return cost_per_block * blocks + cost_per_binary * count


def _cost_of_tables(model: Parameters) -> int:
    """Return the evaluations that a model's lists of numbers add to building its grids."""
    points = sum(len(value) for value in vars(model).values() if isinstance(value, list))
    return _TABLE_POINT_COST * points


def _cost_of_spins(spin: SpinModel) -> int:
    """Return how many more evaluations one binary's spins take to draw than usual."""
    if isinstance(spin, GaussianChiEffChiP):
        if not spin.varying_parameters():
            return _CHI_EFF_CHI_P_COST
        if is_fixed_at(spin.spin_covariance, 0):
            return _VARYING_CHI_EFF_CHI_P_COST
        return _VARYING_COVARIANT_SPINS_COST
    if isinstance(spin, GaussianChiEff):
        return _CHI_EFF_COST * (1 + len(spin.varying_parameters()))
    return 0
