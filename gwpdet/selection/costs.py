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
from gwpdet.populations.drawing.points import BLOCK
from gwpdet.populations.mass_joint import PowerLawDipBreak
from gwpdet.populations.parameters import Parameters
from gwpdet.populations.parametric import Parametric
from gwpdet.populations.protocol import Distribution
from gwpdet.populations.spin import SpinModel
from gwpdet.populations.spin_effective import GaussianChiEff, GaussianChiEffChiP

GRID_COST = 4096  # to build a usual population's grids
_DIP_BREAK_GRID_COST = 24_000  # its grids are in both masses
_TABLE_POINT_COST = 3

Counted = Literal["binaries", "detections", "evaluations", "cells"]


@dataclass(frozen=True)
class Limits:
    """How much one request may ask for. The defaults, for use in process, only stop what memory could never hold."""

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
            noun = noun or ("network evaluations" if what == "evaluations" else what)
            message = f"needs {count:,.0f} {noun}, and the limit is {limit:,}; ask for less at a time"
            raise LimitError(message, field=field)


class Allowance:
    """A request's running total of evaluations, for work that takes more samples if its first ones are too noisy."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._spent = 0.0
        self._lock = Lock()

    def spend(self, evaluations: float, field: str) -> None:
        """Add `evaluations` that are about to be made. Past the limit, the error names the `field`."""
        with self._lock:
            self._spent += evaluations
        self._limits.check("evaluations", self._spent, field)


def cost_of_draws(model: Observation, population: Distribution, count: float) -> float:
    """Return the evaluations to draw `count` binaries from each part of a `population`, and find P in a `model`."""
    usual_cost = len(model.runs) * max(count, GRID_COST)
    return sum(usual_cost + extra_cost_of_draws(part, count) for _, part in population.parts)


def extra_cost_of_draws(population: Distribution, count: float) -> float:
    """Return how many more evaluations `count` draws of a `population` take than those of a usual one."""
    if not isinstance(population, Parametric):
        return 0
    mass = population.mass
    per_grid = _DIP_BREAK_GRID_COST if isinstance(mass, PowerLawDipBreak) else _cost_of_tables(mass)
    per_draw = _cost_of_spins(population.spin)
    if mass.varying():  # its grids are built at each anchor, and its binaries are drawn twice
        per_grid = (GRID_COST + per_grid) * evolving.ANCHORS // 2
        per_draw = 3 + 2 * per_draw
    per_grid += _cost_of_tables(population.redshift)
    return per_grid * math.ceil(count / BLOCK) + per_draw * count


def _cost_of_tables(model: Parameters) -> int:
    points = sum(len(value) for value in vars(model).values() if isinstance(value, list))
    return _TABLE_POINT_COST * points


def _cost_of_spins(spin: SpinModel) -> int:
    """Return how many more evaluations one binary's spins take to draw than usual."""
    if isinstance(spin, GaussianChiEffChiP):
        if not spin.varying():
            return 3
        # With a covariance, each binary has its own normalising integral.
        return 5 if is_fixed_at(spin.spin_covariance, 0) else 20
    if isinstance(spin, GaussianChiEff):
        return 1 + len(spin.varying())
    return 0
