"""The density p(x) ∝ x^slope between two limits. Every function here is smooth in the slope, even through −1.

In ln x, scaled so that the limits are 0 and 1, a power law is an exponential density.
"""

from gwpdet.arrays import TINY, Array, Namespace
from gwpdet.populations.distributions import exponential_quantile, log_exponential_norm, zero_outside


def quantile(xp: Namespace, u: Array, slope: Array, low: Array, high: Array) -> Array:
    """Return the values below which a share `u` of a power law lies.

    Args:
        xp: `numpy` or `jax.numpy`.
        u: Numbers from 0 to 1.
        slope: The power of x in the density.
        low: The lowest x, which is positive.
        high: The highest x, in the same units.
    """
    log_span = xp.log(high / low)
    return low * xp.exp(log_span * exponential_quantile(xp, u, (slope + 1) * log_span))


def log_norm(xp: Namespace, slope: Array, low: Array, high: Array) -> Array:
    """Return ln ∫ x^slope dx from `low` to `high`. It is very negative, but finite, if the range is empty.

    Args:
        xp: `numpy` or `jax.numpy`.
        slope: The power of x.
        low: The lowest x, which is positive.
        high: The highest x, in the same units.
    """
    log_span = xp.maximum(xp.log(high / low), TINY)
    return (slope + 1) * xp.log(low) + xp.log(log_span) + log_exponential_norm(xp, (slope + 1) * log_span)


def log_density(xp: Namespace, x: Array, slope: Array, low: Array, high: Array) -> Array:
    """Return ln of the normalised density, which is LOG_ZERO outside the limits.

    Args:
        xp: `numpy` or `jax.numpy`.
        x: The positive values at which to evaluate it.
        slope: The power of x in the density.
        low: The lowest x.
        high: The highest x.
    """
    return zero_outside(xp, x, low, high, slope * xp.log(x) - log_norm(xp, slope, low, high))
