"""Spread work over the machine's cores. Threads suffice, as NumPy and ONNX Runtime release the interpreter lock."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any, TypeVar

_MOST_THREADS = 8
_is_inside_a_map = ContextVar("is_inside_a_map", default=False)

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def cores() -> int:
    """Return the number of cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):  # macOS and Windows lack it
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _thread_pool() -> ThreadPoolExecutor:
    """Return the one pool that every map in this process shares."""
    return ThreadPoolExecutor(_MOST_THREADS, thread_name_prefix="gwpdet")


if hasattr(os, "register_at_fork"):
    # A forked child has none of its parent's threads, so it needs a pool of its own.
    os.register_at_fork(after_in_child=_thread_pool.cache_clear)


def parallel_map(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Apply a function to each item, on several threads, and return the results in order.

    The calling thread works too, so it never waits for a thread of the pool that is busy elsewhere. A map within a map
    stays on its own thread. If some items fail, the exception of the earliest of them is raised.

    Args:
        function: Takes one item. It must be safe to call from several threads at once.
        items: The pieces of work.
    """
    if len(items) < 2 or _is_inside_a_map.get():
        return [function(item) for item in items]

    results: list[Any] = [None] * len(items)
    failures: dict[int, BaseException] = {}
    remaining_indices = iter(range(len(items)))  # All threads share it, so each item is taken once.

    def work_until_done() -> None:
        _is_inside_a_map.set(True)
        for index in remaining_indices:
            try:
                results[index] = function(items[index])
            except BaseException as error:
                failures[index] = error
            if failures:
                return

    # Each thread works in a copy of the caller's context. It so inherits settings such as NumPy's errstate, and the
    # flag that it sets ends with the work.
    thread_count = min(cores(), len(items), _MOST_THREADS)
    futures = [_thread_pool().submit(copy_context().run, work_until_done) for _ in range(thread_count - 1)]
    copy_context().run(work_until_done)

    # Work that is still queued has nothing left to do. Only work that has started cannot be cancelled.
    started = [future for future in futures if not future.cancel()]
    wait(started)
    if failures:
        raise failures[min(failures)]
    return results
