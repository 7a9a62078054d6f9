"""Helpers that let the same lines of physics run on NumPy and on JAX.

An argument named `xp` is the module `numpy` or `jax.numpy`. JAX is optional, so it is imported only once one of its
arrays has been seen.
"""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from types import NoneType
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any  # numpy or jax.numpy

LOG_ZERO = -1e30  # Stands for ln 0. It is finite, because infinities turn gradients into NaN.
TINY = 1e-30  # Stands for 0. Its square root and logarithm are still finite in float32.
_NOT_JAX_TYPES = (np.ndarray, np.generic, float, int, NoneType)
_NUMPY_MASK_TYPES = (np.ndarray, np.bool_, bool)


@cache
def scipy_special(xp: Namespace) -> Any:
    """Return `scipy.special` if `xp` is NumPy, and `jax.scipy.special` if it is JAX."""
    return import_module("scipy.special" if xp is np else "jax.scipy.special")


@cache
def evenly_spaced(low: float, high: float, count: int) -> Array:
    """Return an even grid. It is made once and then shared, so it is read-only.

    Args:
        low: The first point.
        high: The last point.
        count: The number of points.
    """
    grid = np.linspace(low, high, count)
    grid.flags.writeable = False
    return grid


def safe_log(xp: Namespace, x: Array) -> Array:
    """Return ln x where `x` is positive and LOG_ZERO elsewhere, in the namespace `xp`."""
    is_positive = x > 0
    # The branch that `where` discards must be finite too, or JAX's gradient is NaN.
    positive_x = xp.where(is_positive, x, 1.0)
    return xp.where(is_positive, xp.log(positive_x), LOG_ZERO)


def safe_sqrt(xp: Namespace, x: Array) -> Array:
    """Return the square root of `x` in the namespace `xp`. Its gradient at zero is zero, and not infinite."""
    return xp.sqrt(xp.maximum(x, TINY))


def locate(xp: Namespace, x: Array, start: float, step: float, size: int) -> tuple[Array, Array]:
    """Find points on an even grid, for linear interpolation. A point beyond the grid is moved to its nearer end.

    Args:
        xp: `numpy` or `jax.numpy`.
        x: The points, of any shape.
        start: The grid's first node.
        step: The spacing of its nodes.
        size: The number of its nodes.

    Returns:
        The index of the node below each point, and the fraction of the way from there to the next node.
    """
    position = xp.minimum(xp.maximum((x - start) / step, 0), size - 1)
    cell = xp.minimum(position.astype(int), size - 2)
    return cell, position - cell


def namespace_of(*values: Any) -> Namespace:
    """Return `jax.numpy` if any of the `values` is a JAX array or tracer, and `numpy` otherwise.

    Work on constants thus stays in NumPy, where it is done once, and not at every step of a compiled function.

    Each array names its own namespace, as the array API standard lays down. The `array_namespace` of array-api-compat
    cannot serve, because it refuses plain numbers alone, and NumPy's arrays beside JAX's.
    """
    for value in values:
        if not isinstance(value, _NOT_JAX_TYPES) and hasattr(type(value), "__array_namespace__"):
            return value.__array_namespace__()
    return np


class _LazyNamespace:
    """A namespace that chooses between NumPy and JAX at each call, by that call's own arguments."""

    def __getattr__(self, name: str) -> Callable[..., Array]:
        def call(*arguments: Any, **keywords: Any) -> Array:
            function = getattr(namespace_of(*arguments), name)
            return function(*arguments, **keywords)

        return call


def lazy_namespace(*values: Any) -> Namespace:
    """Return a namespace for work on `values` of which some may be JAX's, and the rest NumPy's.

    It is NumPy if none is JAX's. Otherwise its functions use JAX only when an argument needs it. What follows from
    NumPy's values alone is then never traced, and so can still be tested.
    """
    return np if namespace_of(*values) is np else _LazyNamespace()


def clipped(values: Array, low: float, high: float) -> Array:
    """Return the `values`, with those below `low` or above `high` moved onto that limit.

    A value that is exactly on a limit keeps its whole derivative, of which JAX's own `clip` would give half.
    """
    xp = namespace_of(values)
    if xp is np:
        return np.clip(values, low, high)
    at_most_high = xp.where(values > high, high, values)
    return xp.where(values < low, low, at_most_high)


def stop_gradient(value: Array) -> Array:
    """Return the `value`, marked as a constant for JAX's derivatives. JAX then has less to compile."""
    if is_tracer(value):
        return import_module("jax").lax.stop_gradient(value)
    return value


def is_tracer(value: Any) -> bool:
    """Return whether JAX is tracing a `value`, under `jit`, `grad` or `vmap`. It then cannot be tested or printed."""
    return type(value).__name__.endswith("Tracer")


def could_be_any(mask: Array) -> bool:
    """Return whether some element of a `mask` may be true. A JAX array may be traced, so for one the answer is yes."""
    if isinstance(mask, _NUMPY_MASK_TYPES):
        return bool(np.count_nonzero(mask))
    return True


def is_fixed_at(value: Any, number: float) -> bool:
    """Return whether a `value` is exactly this `number`. A traced value cannot be tested, and is taken to differ."""
    return isinstance(value, float | int) and value == number


def map_over(xp: Namespace, function: Callable[[Array], tuple[Array, ...]], values: Array) -> tuple[Array, ...]:
    """Apply a function to each of some values, as `jax.vmap` does.

    Args:
        xp: `numpy` or `jax.numpy`.
        function: Takes one value, and returns a tuple of arrays.
        values: The values, along the first axis.

    Returns:
        Each of the function's outputs, stacked along a new first axis.
    """
    if xp is not np:
        return import_module("jax").vmap(function)(values)
    results = [function(value) for value in values]
    return tuple(np.array(outputs) for outputs in zip(*results, strict=True))


def take_from_each_row(xp: Namespace, table: Array, index: Array) -> Array:
    """Return `table[:, index]`, with any index that is out of range moved to the nearer end.

    In JAX it loops over the rows. Otherwise XLA joins the look-up to all the arithmetic around it, which it then cannot
    vectorise, and the whole takes five times as long.

    Args:
        xp: `numpy` or `jax.numpy`.
        table: A few rows of numbers.
        index: The columns to take, in an array of any shape.
    """
    if xp is np:
        return table.take(index, axis=1, mode="clip")
    return import_module("jax").lax.map(lambda row: row.take(index, mode="clip"), table)


def fori_loop(xp: Namespace, count: int, step: Callable[[Array, Array], Array], state: Array) -> Array:
    """Run a loop of fixed length, and return its last state. JAX compiles the step only once.

    Args:
        xp: `numpy` or `jax.numpy`.
        count: The number of steps.
        step: Takes the step's index, from zero, and the state. Returns the next state.
        state: The first state.
    """
    if xp is not np:
        return import_module("jax").lax.fori_loop(0, count, step, state)
    for index in range(count):
        state = step(index, state)
    return state


@cache
def keep_freed_memory(mebibytes: int) -> None:
    """Make glibc keep the memory of freed arrays for reuse. With another C library, this does nothing.

    By default glibc gives that memory back to the system, and fetching it again takes a tenth of a large table's time.
    Once it has freed one large block, it keeps up to twice that much. So this allocates such a block, and drops it.

    Args:
        mebibytes: The block's size. glibc heeds sizes of up to 32 MiB.
    """
    np.empty(mebibytes * 2**20, np.uint8)
