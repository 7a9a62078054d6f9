"""What lets the same lines run on NumPy and on JAX, and on every core."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any  # numpy or jax.numpy

LOG_ZERO = -1e30  # finite, because infinities turn gradients into NaN
TINY = 1e-30  # its square root and logarithm are still finite in float32

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def special(xp: Namespace) -> Any:
    """The `scipy.special` that goes with a namespace."""
    return import_module("scipy.special" if xp is np else "jax.scipy.special")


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


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def parallel_map(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
    """Map on threads, which suffice because NumPy and ONNX Runtime release the interpreter lock."""
    if len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(min(cores(), len(items), 8)) as pool:
        return list(pool.map(function, items))
