"""Which pool of workers a request belongs in, so that it never waits behind a costlier kind.

Its body gives a first guess. The library then counts the work before doing it, and checks that count against the limits
that it was given. A worker's limits refuse a request that is past the service's own, and hand on one that is only too
large for that worker's pool.
"""

import math
from collections import Counter
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from typing import Self

from gwpdet.selection.costs import Counted, Limits
from gwpdet_service.settings import Settings


class Size(IntEnum):
    QUICK = 0  # a few binaries, which take about a millisecond
    LIGHT = 1  # up to about 0.2 s
    HEAVY = 2


# Costs are in evaluations, as in `gwpdet.selection.costs`.
_LARGEST_COST = {Size.QUICK: 256, Size.LIGHT: 2**18, Size.HEAVY: math.inf}
_COST_OF_A_BYTE = 0.25  # to parse it
_COST_OF_EACH = {"binaries": 4, "detections": 4, "cells": 8}  # to check it, and to write its figures


def _size_for(cost: float) -> Size:
    return min(size for size in Size if cost <= _LARGEST_COST[size])


def likely_size(route: str, content: bytes | bytearray, query: bytes) -> Size:
    """Return the least that a request can cost, from its `route`, the `content` of its body and its `query` string."""
    size = _size_for(_COST_OF_A_BYTE * (len(content) + len(query)))
    if size > Size.QUICK:
        return size
    may_build_tables = route != "/pdet" or b"cosmology" in content or b"cosmology" in query
    return Size.LIGHT if may_build_tables else Size.QUICK


class TooLargeForPoolError(Exception):
    """A request is allowed, but belongs in the pool for a larger `size`."""

    def __init__(self, size: Size) -> None:
        super().__init__(size)
        self.size = size


@dataclass(frozen=True)
class WorkerLimits(Limits):
    """The service's limits, for one request in the pool for one `size`."""

    size: Size = Size.HEAVY
    _other_costs: Counter[str] = field(default_factory=Counter)

    @classmethod
    def for_pool(cls, size: Size, settings: Settings) -> Self:
        """Return the limits of the `settings`, for a new request in the pool for this `size`."""
        return cls(**asdict(settings.limits), size=size)

    def check(self, what: Counted, count: float, field: str, noun: str = "") -> None:
        super().check(what, count, field, noun)
        # The evaluations are counted last. Waiting for them lets a request be refused before it joins a long queue.
        if what == "evaluations":
            self.require_room_for(count + self._other_costs.total())
        else:
            self._other_costs[what] = math.ceil(_COST_OF_EACH[what] * count)

    def require_room_for(self, cost: float) -> None:
        """Hand the request on to another pool, if a step of this `cost` is too large for this one."""
        if cost > _LARGEST_COST[self.size]:
            raise TooLargeForPoolError(_size_for(cost))
