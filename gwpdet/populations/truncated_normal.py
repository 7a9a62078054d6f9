"""A normal distribution that is cut to a range. It stays accurate when its mean lies far outside that range."""

from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array, Namespace
from gwpdet.populations import normal
from gwpdet.populations.distributions import exponential_quantile, zero_outside

# How many widths below the mean Φ can be trusted, before it comes close to underflowing.
_FARTHEST_IN_FLOAT32 = -10.0
_FARTHEST_IN_FLOAT64 = -30.0


class TruncatedNormal(NamedTuple):
    """A normal distribution between two limits. Its numbers share one unit, and each may differ for every binary.

    Args:
        mean: The mean before the normal is cut.
        width: The standard deviation before it is cut.
        low: The lower limit.
        high: The upper limit.
    """

    mean: Array
    width: Array
    low: Array
    high: Array

    def between(self, low: Array, high: Array) -> "TruncatedNormal":
        """Return the same normal, cut to the limits `low` and `high` in place of its own."""
        return TruncatedNormal(self.mean, self.width, low, high)

    def log_share(self, xp: Namespace) -> Array:
        """Return ln of the share of the whole normal that lies between the limits. `xp` is `numpy` or `jax.numpy`."""
        limits = self._standard_limits(xp)
        log_below_start, log_below_stop = normal.log_cdf(xp, xp.stack([limits.start, limits.stop]))
        part_above_start = -xp.expm1(log_below_start - log_below_stop)
        return log_below_stop + xp.log(xp.maximum(part_above_start, TINY))

    def log_density(self, xp: Namespace, x: Array) -> Array:
        """Return ln of the normalised density, which is LOG_ZERO outside the limits.

        Args:
            xp: `numpy` or `jax.numpy`.
            x: Where to evaluate it.
        """
        log_density = normal.log_density(xp, x, self.mean, self.width) - self.log_share(xp)
        return zero_outside(xp, x, self.low, self.high, log_density)

    def quantile(self, xp: Namespace, u: Array) -> Array:
        """Return the values below which a share `u` of the distribution lies.

        Args:
            xp: `numpy` or `jax.numpy`.
            u: An array of numbers from 0 to 1.
        """
        is_mirrored, start, stop = self._standard_limits(xp)
        rank = xp.where(is_mirrored, 1 - u, u)
        farthest = _FARTHEST_IN_FLOAT32 if u.dtype.itemsize < 8 else _FARTHEST_IN_FLOAT64

        below_start, below_stop = normal.cdf(xp, xp.stack([start, xp.maximum(stop, farthest)]))
        below_x = below_start + rank * (below_stop - below_start)
        standard_score = normal.quantile(xp, xp.maximum(below_x, xp.finfo(u.dtype).tiny))
        x = self.mean + xp.where(is_mirrored, -self.width, self.width) * standard_score

        # Φ underflows where the mean is far outside the range. The density then falls exponentially from the nearer
        # limit. NumPy can skip this when no mean is that far out, but JAX cannot test the values.
        if xp is not np or np.min(stop) < farthest:
            rate = xp.minimum(stop, farthest) * (stop - start)
            from_limit = (self.high - self.low) * exponential_quantile(xp, 1 - rank, rate)
            x_in_far_tail = xp.where(is_mirrored, self.low + from_limit, self.high - from_limit)
            x = xp.where(stop < farthest, x_in_far_tail, x)
        return xp.clip(x, self.low, self.high)

    def _standard_limits(self, xp: Namespace) -> "_StandardLimits":
        """Return the limits in widths from the mean, mirrored if need be into the lower tail, where Φ is precise."""
        is_mirrored = self.low + self.high > 2 * self.mean
        standard_low = (self.low - self.mean) / self.width
        standard_high = (self.high - self.mean) / self.width
        start = xp.where(is_mirrored, -standard_high, standard_low)
        stop = xp.where(is_mirrored, -standard_low, standard_high)
        return _StandardLimits(is_mirrored, start, stop)


class _StandardLimits(NamedTuple):
    is_mirrored: Array
    start: Array
    stop: Array
