"""Work on every core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

_MOST_THREADS = 8
_is_mapping = ContextVar("is_mapping", default=False)

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, "gwpdet")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)  # a child has none of its parent's threads


def parallel_map(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map on threads, which suffice because NumPy and ONNX Runtime release the interpreter lock.

    The caller works too, so it never waits for a helper that is busy elsewhere. Maps within a map stay on their thread.
    """
    if len(items) < 2 or _is_mapping.get():
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    places, failures = iter(range(len(items))), dict[int, BaseException]()

    def work() -> None:
        _is_mapping.set(True)
        for place in places:
            try:
                results[place] = function(items[place])
            except BaseException as error:
                failures[place] = error
            if failures:
                return

    helpers = [_helpers().submit(copy_context().run, work) for _ in range(min(cores(), len(items), _MOST_THREADS) - 1)]
    copy_context().run(work)
    wait([helper for helper in helpers if not helper.cancel()])
    if failures:
        raise failures[min(failures)]
    return results
