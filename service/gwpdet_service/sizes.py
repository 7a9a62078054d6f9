"""Which pool of workers a request belongs in, so that it never waits behind a costlier kind.

Its body gives a first guess. The library then counts the work before doing it, and checks that count against the limits
that it was given. A worker's limits refuse a request that is past the service's own, and hand on one that is only too
large for that worker's pool.

Every cost here is in evaluations, as in `gwpdet.selection.costs`. One evaluation takes a little under a microsecond.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Self

from gwpdet.selection.costs import Counted, Limits
from gwpdet_service.settings import Settings


class Size(IntEnum):
    """How much work a request is. Each size has its own pool of workers."""

    QUICK = 0  # a few binaries, which take about a millisecond
    LIGHT = 1  # up to about 0.2 s
    HEAVY = 2


_LARGEST_COST = {Size.QUICK: 256, Size.LIGHT: 2**18, Size.HEAVY: math.inf}
_COST_TO_PARSE_A_BYTE = 0.25
# This is the cost of checking each binary, detection or cell and of writing its figures, beside any network's work.
_COST_OF_EACH = {"binaries": 4, "detections": 4, "cells": 8}


def _size_for(cost: float) -> Size:
    """Return the smallest size that allows this cost."""
    return min(size for size, largest_cost in _LARGEST_COST.items() if cost <= largest_cost)


def likely_size(route: str, content: bytes | bytearray, query: bytes) -> Size:
    """Return the least size that a request can have, without parsing it.

    Args:
        route: The route's path, such as /pdet.
        content: The request's body.
        query: Its query string.
    """
    size = _size_for(_COST_TO_PARSE_A_BYTE * (len(content) + len(query)))
    if size > Size.QUICK:
        return size
    # Another route or another cosmology may first have to build tables, however short its request is.
    may_build_tables = route != "/pdet" or b"cosmology" in content or b"cosmology" in query
    return Size.LIGHT if may_build_tables else Size.QUICK


class TooLargeForPoolError(Exception):
    """A request is allowed, but belongs in another pool.

    Args:
        size: The size of the pool that it needs.
    """

    def __init__(self, size: Size) -> None:
        super().__init__(size)
        self.size = size


@dataclass(frozen=True)
class WorkerLimits(Limits):
    """The service's limits, as a worker applies them to one request. It adds up costs, so each request needs its own.

    Attributes:
        size: The size of the worker's pool.
    """

    size: Size = Size.HEAVY
    _handling_costs: dict[str, int] = field(default_factory=dict)  # of the binaries, detections and cells so far

    @classmethod
    def for_pool(cls, size: Size, settings: Settings) -> Self:
        """Return the limits for a new request.

        Args:
            size: The size of the pool that it runs in.
            settings: The service's own limits.
        """
        return cls(**vars(settings.limits), size=size)

    def check(self, what: Counted, count: float, field: str, noun: str = "") -> None:
        """Check a count as `Limits.check` does, and hand the request on if it is too large for this pool."""
        super().check(what, count, field, noun)
        # The evaluations are counted last. Waiting for them lets a request be refused before it joins a long queue.
        if what == "evaluations":
            self.require_room_for(count + sum(self._handling_costs.values()))
        else:
            self._handling_costs[what] = math.ceil(_COST_OF_EACH[what] * count)

    def require_room_for(self, cost: float) -> None:
        """Raise `TooLargeForPoolError` if a step is too large for this pool, which hands the request on to another.

        Args:
            cost: The step's cost, in evaluations.
        """
        if cost > _LARGEST_COST[self.size]:
            raise TooLargeForPoolError(_size_for(cost))
