"""The normal distribution: its density, and the standard normal's cumulative distribution Φ, ln Φ and Φ⁻¹.

With NumPy these are SciPy's functions. JAX's own take seconds to compile, so with JAX they are leaner versions.
"""

import math
from collections.abc import Callable
from functools import cache
from importlib import import_module

import numpy as np

from gwpdet.arrays import Array, Namespace, scipy_special

_FAR_TAIL = -12.0  # Φ is still a normal float32 here, and the asymptotic series is good to 10⁻⁸
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
_LARGEST_LOG_SLOPE = 10  # far above ln(φ / Φ) short of the far tail; it keeps the unused side of a `where` finite


def log_density(xp: Namespace, x: Array, mean: Array, width: Array) -> Array:
    """Return ln N(x; mean, width).

    Args:
        xp: `numpy` or `jax.numpy`.
        x: Where to evaluate the density.
        mean: The mean, in the units of `x`.
        width: The standard deviation, in the same units.
    """
    standard_score = (x - mean) / width
    return -(standard_score**2) / 2 - xp.log(width * math.sqrt(2 * math.pi))


def cdf(xp: Namespace, x: Array) -> Array:
    """Return Φ(x), the share of a standard normal that lies below x.

    Args:
        xp: `numpy` or `jax.numpy`.
        x: The distance from the mean, in standard deviations.
    """
    if xp is np:
        return scipy_special(np).ndtr(x)
    return scipy_special(xp).erfc(-x * math.sqrt(0.5)) / 2


def log_cdf(xp: Namespace, x: Array) -> Array:
    """Return ln Φ(x), which stays accurate where Φ itself underflows.

    Args:
        xp: `numpy` or `jax.numpy`.
        x: The distance from the mean, in standard deviations.
    """
    if xp is np:
        return scipy_special(np).log_ndtr(x)
    return _jax_log_cdf(xp)(xp.asarray(x, dtype=float))


def quantile(xp: Namespace, u: Array) -> Array:
    """Return Φ⁻¹(u), in standard deviations from the mean.

    Args:
        xp: `numpy` or `jax.numpy`.
        u: The share of the distribution that lies below, from 0 to 1.
    """
    if xp is np:
        return scipy_special(np).ndtri(u)
    return _jax_quantile(xp)(u)


def _tail_series(xp: Namespace, x: Array) -> Array:
    """Return −x Φ(x) / φ(x) from its asymptotic series, which holds far in the lower tail."""
    y = xp.minimum(x, _FAR_TAIL) ** -2
    return 1 - y * (1 - 3 * y * (1 - 5 * y * (1 - 7 * y)))


@cache
def _jax_log_cdf(xp: Namespace) -> Callable[[Array], Array]:
    """Return ln Φ with its derivative in closed form. JAX would otherwise differentiate every polynomial in it."""

    def evaluate(x: Array) -> Array:
        is_far = x < _FAR_TAIL
        cdf_over_density = -_tail_series(xp, x) / xp.minimum(x, _FAR_TAIL)
        # The far tail has ln Φ = ln(Φ / φ) + ln φ. It shares one logarithm with the rest, so there is less to compile.
        logarithm = xp.log(xp.where(is_far, cdf_over_density, cdf(xp, x)))
        return logarithm - xp.where(is_far, x * x / 2 + _LOG_ROOT_TWO_PI, 0)

    def differentiate(change_in_x: Array, log_share: Array, x: Array) -> Array:
        log_slope = -x * x / 2 - _LOG_ROOT_TWO_PI - log_share  # the slope is φ / Φ
        slope = xp.exp(xp.minimum(log_slope, _LARGEST_LOG_SLOPE))
        far_slope = -x / _tail_series(xp, x)
        return change_in_x * xp.where(x < _FAR_TAIL, far_slope, slope)

    function = import_module("jax").custom_jvp(evaluate)
    function.defjvps(differentiate)
    return function


@cache
def _jax_quantile(xp: Namespace) -> Callable[[Array], Array]:
    """Return Φ⁻¹ with its derivative, 1 / φ, in closed form."""

    def differentiate(change_in_u: Array, x: Array, u: Array) -> Array:
        return change_in_u * xp.exp(x * x / 2 + _LOG_ROOT_TWO_PI)

    function = import_module("jax").custom_jvp(scipy_special(xp).ndtri)
    function.defjvps(differentiate)
    return function
