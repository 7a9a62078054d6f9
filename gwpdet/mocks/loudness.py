"""How far above the threshold a detection is, as a datum whose likelihood agrees with P.

At fixed detector-frame masses and spins, P falls with the distance D. So P(D) is the chance that the binary's critical
distance D_c, the farthest at which it would still be found, lies beyond D. Its loudness is y = D_c / D, and

    it is detected if y > 1,        p(ln y | θ) = −∂P/∂ ln D at the distance y D,        ∫_{y > 1} p(ln y | θ) = P(D).

Detection then depends on the data alone, as the usual hierarchical likelihood assumes.
"""

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.observation import Observation

# Every critical distance lies between these two, in ln(D / Gpc).
_LOG_NEAREST = np.log(1e-9)
_LOG_FARTHEST = np.log(1e6)
_BISECTIONS = 26  # they leave less than float32 can resolve
_DERIVATIVE_STEP = 0.01  # in ln D: far less than the width of the fall in P, and far more than its rounding errors

EVALUATIONS_PER_LOUDNESS = 1 + 2 * _BISECTIONS  # P at the true distance, and at most two searches for a distance


def draw_loudness(run: Observation, at_own_threshold: Observation, binaries: Binaries, u: Array) -> tuple[Array, Array]:
    """Return each detection's loudness y, and its network SNR.

    Args:
        run: The one run that detected the binaries, with any threshold and min_snr that was asked for.
        at_own_threshold: The same run without those. Its card has the SNR of a binary that just passes that threshold.
        binaries: The detected binaries, with their tilts and no other angle.
        u: A uniform random number for each. The critical distance solves P(D_c) = u P(D).
    """
    assert run.card.snr_scale is not None
    distance = np.maximum(binaries.luminosity_distance_gpc, np.exp(_LOG_NEAREST))
    critical_probability = np.maximum(u * _probability_at(run, binaries, distance), TINY)
    critical_distance = np.maximum(_distance_where(run, binaries, critical_probability), distance)
    loudness = critical_distance / distance

    # The SNR falls as 1 / D, and is known at the critical distance for the run's own threshold.
    if run.identity == at_own_threshold.identity:
        threshold_distance = critical_distance
    else:
        threshold_distance = _distance_where(at_own_threshold, binaries, critical_probability)
    threshold_snr = run.card.snr_scale.at(np, binaries.chirp_mass_detector)
    return loudness, threshold_snr * threshold_distance / distance


def loudness_likelihood(run: Observation, binaries: Binaries, loudness: float) -> Array:
    """Return p(ln y | θ) for each binary θ.

    Args:
        run: The one run that made the detection.
        binaries: The possible parameters θ, with their tilts and no other angle.
        loudness: The detection's loudness y.
    """
    critical_distance = loudness * binaries.luminosity_distance_gpc
    nearer = _probability_at(run, binaries, critical_distance * np.exp(-_DERIVATIVE_STEP))
    farther = _probability_at(run, binaries, critical_distance * np.exp(_DERIVATIVE_STEP))
    return np.maximum(nearer - farther, 0) / (2 * _DERIVATIVE_STEP)


def _probability_at(run: Observation, binaries: Binaries, distance_gpc: Array) -> Array:
    """Return P for the binaries at other distances, with their detector-frame masses kept."""
    return run.run("averaged", binaries.replace(luminosity_distance_gpc=distance_gpc))


def _distance_where(run: Observation, binaries: Binaries, probability: Array) -> Array:
    """Return the distance in Gpc at which each binary's P has fallen to this probability."""
    log_near = np.full(len(probability), _LOG_NEAREST)
    log_far = np.full(len(probability), _LOG_FARTHEST)
    for _ in range(_BISECTIONS):
        log_middle = (log_near + log_far) / 2
        is_still_seen = _probability_at(run, binaries, np.exp(log_middle)) >= probability
        log_near = np.where(is_still_seen, log_middle, log_near)
        log_far = np.where(is_still_seen, log_far, log_middle)
    return np.exp(log_far)
