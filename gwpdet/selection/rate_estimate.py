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

_PRIOR_SHAPES = {"jeffreys": 0.5, "uniform": 1.0}
_QUANTILES = {"median": 0.5, "low": 0.05, "high": 0.95, "upper_limit": 0.9}
_NORMAL_NODES = np.linspace(-7, 7, 281)
_LARGEST_LOG = 700


def rate_estimate(options: RateOptions, volume: float | None, model_error: float | None) -> RateEstimate:
    """Return the rate's quantiles, in Gpc⁻³ yr⁻¹.

    Args:
        options: The count, `n_observed`, and the prior.
        volume: The detections to expect at a rate of 1 Gpc⁻³ yr⁻¹ at z = 0, in Gpc³ yr. None if there is no such rate.
        model_error: The error of the volume's logarithm. None means that it is unknown, which is refused.
    """
    assert options.n_observed is not None
    if volume is None:
        message = (
            "needs a merger rate at z = 0 to estimate, and this population has none; sensitive_vt is relative to it"
        )
        raise InvalidInputError(message, field="n_observed")
    undetectable = InvalidInputError(
        "sets no limit on the rate, as none of these could be detected", field="n_observed"
    )
    if not volume > 0:
        raise undetectable
    if model_error is None:
        message = (
            "sets no limit on the rate, as the volume's own error is unknown: these binaries lie far outside what the "
            "model was trained on or can see, or the model has no draws. Keep to the domain in the model's card"
        )
        raise InvalidInputError(message, field="n_observed")
    prior = _PRIOR_SHAPES[options.rate_prior or ("jeffreys" if options.n_observed else "uniform")]
    shape = options.n_observed + prior
    log_volume = math.log(volume) - prior * model_error**2
    logs = {name: _log_quantile(shape, model_error, level) - log_volume for name, level in _QUANTILES.items()}
    if max(logs.values()) > _LARGEST_LOG:
        raise undetectable
    return RateEstimate({name: math.exp(log) for name, log in logs.items()})


def _log_quantile(shape: float, width: float, level: float) -> float:
    """A quantile of ln G + N(0, width²), where G has a gamma distribution."""
    from scipy import optimize, special  # slow to import

    weights = special.softmax(-(_NORMAL_NODES**2) / 2)
    log_gammas = np.log(special.gammaincinv(shape, special.ndtr(_NORMAL_NODES)))

    def excess(x: float) -> float:
        # The sum is over the narrower of the two terms, so that what is summed is smooth.
        if width**2 <= special.polygamma(1, shape):
            return weights @ special.gammainc(shape, np.exp(x + width * _NORMAL_NODES)) - level
        return weights @ special.ndtr((x - log_gammas) / width) - level

    return optimize.brentq(excess, log_gammas[0] - 7 * width, log_gammas[-1] + 7 * width)
