"""What lets the same lines run on NumPy and on JAX, and on every core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar, copy_context
from functools import cache
from importlib import import_module
from threading import Event
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any  # numpy or jax.numpy

LOG_ZERO = -1e30  # finite, because infinities turn gradients into NaN
TINY = 1e-30  # its square root and logarithm are still finite in float32

_MOST_THREADS = 8
abandoned: ContextVar[Event | None] = ContextVar("abandoned", default=None)  # set when nobody waits for the answer
_is_mapping = ContextVar("is_mapping", default=False)


class AbandonedError(Exception):
    pass


_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@cache
def special(xp: Namespace) -> Any:
    """The `scipy.special` that goes with a namespace."""
    return import_module("scipy.special" if xp is np else "jax.scipy.special")


@cache
def evenly_spaced(low: float, high: float, count: int) -> Array:
    """A constant grid, which is made once."""
    grid = np.linspace(low, high, count)
    grid.flags.writeable = False
    return grid


def safe_log(xp: Namespace, x: Array) -> Array:
    positive = x > 0
    return xp.where(positive, xp.log(xp.where(positive, x, 1.0)), LOG_ZERO)


def safe_sqrt(xp: Namespace, x: Array) -> Array:
    """A square root whose gradient at zero is zero."""
    return xp.sqrt(xp.maximum(x, TINY))


def locate(xp: Namespace, x: Array, start: float, step: float, size: int) -> tuple[Array, Array]:
    """The cell of an even grid that holds each x, and how far through it; held at the ends."""
    position = xp.minimum(xp.maximum((x - start) / step, 0), size - 1)
    cell = xp.minimum(position.astype(int), size - 2)
    return cell, position - cell


def namespace_of(*values: Any) -> Namespace:
    """NumPy unless some value is JAX's, so that work on constants is done once and not at every step."""
    return import_module("jax.numpy") if any(type(v).__module__.startswith("jax") for v in values) else np


def is_fixed_at(value: Any, number: float) -> bool:
    """A traced value cannot be tested, and is taken to differ."""
    return isinstance(value, float | int) and value == number


def map_over(xp: Namespace, function: Callable[[Array], tuple[Array, ...]], values: Array) -> tuple[Array, ...]:
    """Each of the function's results, stacked over the values."""
    if xp is np:
        return tuple(map(np.array, zip(*map(function, values), strict=True)))
    return import_module("jax").vmap(function)(values)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_MOST_THREADS, "gwpdet")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)  # a child has none of its parent's threads


def stop_if_abandoned() -> None:
    """Long work calls this between its steps."""
    if (signal := abandoned.get()) is not None and signal.is_set():
        raise AbandonedError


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
                stop_if_abandoned()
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
