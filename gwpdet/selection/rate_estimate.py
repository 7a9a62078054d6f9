"""The merger rate R at z = 0, from a count of n detections and a sensitive volume V.

    p(R | n) ∝ R^(n + a − 1) ⟨V^n exp(−R V)⟩

The prior is ∝ R^(a − 1): a is 1/2 for Jeffreys' prior, and 1 for a uniform one. With no detection the default is
uniform, which gives the limit of 2.30 / V that the LVK quotes. The mean is over a log-normal V, whose median V0 is the
answer's volume and whose width σ is its model_error.

For a given V, R V has a gamma distribution of shape n + a, and its integral over R is ∝ V^(−a). That factor moves the
centre of ln V by −a σ². So R = G / V', for a gamma variable G and an independent ln V' ~ N(ln V0 − a σ², σ²).
"""

import math

import numpy as np

from gwpdet.errors import InvalidInputError
from gwpdet.requests import RateOptions
from gwpdet.results import RateEstimate

_PRIOR_SHAPES = {"jeffreys": 0.5, "uniform": 1.0}  # a, in the formulae above
_QUANTILES = {"median": 0.5, "low": 0.05, "high": 0.95, "upper_limit": 0.9}
_LARGEST_LOG = 700  # exp of much more overflows

# The values of a standard normal variable at which sums over it are taken.
_WIDTHS_COVERED = 7
_NORMAL_NODES = np.linspace(-_WIDTHS_COVERED, _WIDTHS_COVERED, 281)

_NO_LOCAL_RATE = (
    "needs a merger rate at z = 0 to estimate, and this population has none; sensitive_vt is relative to it"
)
_UNDETECTABLE = "sets no limit on the rate, as none of these could be detected"
_UNKNOWN_ERROR = (
    "sets no limit on the rate, as the volume's own error is unknown: these binaries lie far outside what the "
    "model was trained on or can see, or the model has no draws. Keep to the domain in the model's card"
)


def rate_estimate(options: RateOptions, volume: float | None, model_error: float | None) -> RateEstimate:
    """Return the quantiles of the posterior of the merger rate at z = 0, in Gpc⁻³ yr⁻¹.

    Args:
        options: The count of detections, `n_observed`, and the prior.
        volume: The detections to expect at a rate of 1 Gpc⁻³ yr⁻¹ at z = 0, in Gpc³ yr. None means that there is no
            such rate, which is refused.
        model_error: The error of the volume's logarithm. None means that it is unknown, which is refused.
    """
    assert options.n_observed is not None
    if volume is None:
        raise InvalidInputError(_NO_LOCAL_RATE, field="n_observed")
    if not volume > 0:
        raise InvalidInputError(_UNDETECTABLE, field="n_observed")
    if model_error is None:
        raise InvalidInputError(_UNKNOWN_ERROR, field="n_observed")

    default_prior = "jeffreys" if options.n_observed else "uniform"
    prior_shape = _PRIOR_SHAPES[options.rate_prior or default_prior]
    gamma_shape = options.n_observed + prior_shape
    central_log_volume = math.log(volume) - prior_shape * model_error**2

    rates = RateEstimate()
    for name, level in _QUANTILES.items():
        log_rate = _log_quantile(gamma_shape, model_error, level) - central_log_volume
        if log_rate > _LARGEST_LOG:
            raise InvalidInputError(_UNDETECTABLE, field="n_observed")
        rates[name] = math.exp(log_rate)
    return rates


def _log_quantile(shape: float, width: float, level: float) -> float:
    """Return the quantile at this `level` of ln G + N(0, width²), where G has a gamma distribution of this `shape`."""
    from scipy import optimize, special  # slow to import

    weights = special.softmax(-(_NORMAL_NODES**2) / 2)
    # The values of ln G at the same quantiles as the normal nodes, so that the same weights serve both.
    log_gamma_nodes = np.log(special.gammaincinv(shape, special.ndtr(_NORMAL_NODES)))
    log_gamma_variance = special.polygamma(1, shape)

    def cdf(value: float) -> float:
        # The sum is over the narrower of the two terms, so that what is summed is smooth.
        if width**2 <= log_gamma_variance:
            return weights @ special.gammainc(shape, np.exp(value + width * _NORMAL_NODES))
        return weights @ special.ndtr((value - log_gamma_nodes) / width)

    lowest = log_gamma_nodes[0] - _WIDTHS_COVERED * width
    highest = log_gamma_nodes[-1] + _WIDTHS_COVERED * width
    return optimize.brentq(lambda value: cdf(value) - level, lowest, highest)
