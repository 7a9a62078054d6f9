"""How far above the threshold a detection is, as a datum whose likelihood agrees with P.

At fixed detector-frame masses and spins, P falls with the distance D. So P(D) is the chance that the binary's critical
distance D_c, the farthest at which it would still be found, lies beyond D. Its loudness is y = D_c / D, and

    it is detected if y > 1,        p(ln y | θ) = −∂P/∂ ln D at the distance y D,        ∫_{y > 1} p(ln y | θ) = P(D).

Detection then depends on the data alone, as the usual hierarchical likelihood assumes.

A detection's loudness is drawn at its own orientation and place on the sky. Its posterior has no samples of those
angles, so the likelihood is the mean over them, which is the same formula with the averaged P.
"""

import numpy as np

from gwpdet.arrays import TINY, Array, safe_log
from gwpdet.binaries.table import Binaries
from gwpdet.network.card import GraphKind
from gwpdet.network.observation import Observation
from gwpdet.network.snr_law import snr_at

# Every critical distance lies between these two, in ln(D / Gpc).
_LOG_NEAREST = np.log(1e-9)
_LOG_FARTHEST = np.log(1e6)
_TOLERANCE = 5e-7  # in ln D, which is about what the network's float32 can resolve
_NO_ROOT_IN_BRACKET = -1  # a status of SciPy's find_root
_DERIVATIVE_STEP = 0.01  # in ln D: far less than the width of the fall in P, and far more than its rounding errors

_EVALUATIONS_PER_SEARCH = 26  # for the limits on work; a search for a distance takes about half of this on average
EVALUATIONS_PER_LOUDNESS = 1 + 2 * _EVALUATIONS_PER_SEARCH  # P at the true distance, and at most two searches


def draw_loudness(run: Observation, at_own_threshold: Observation, binaries: Binaries, u: Array) -> tuple[Array, Array]:
    """Return each detection's loudness y, and its network SNR.

    Args:
        run: The one run that detected the binaries, with any threshold and min_snr that was asked for.
        at_own_threshold: The same run without those. Its card has the SNR of a binary that just passes that threshold.
        binaries: The detected binaries, with every angle.
        u: A uniform random number for each. The critical distance solves P(D_c) = u P(D).
    """
    distance = np.maximum(binaries.luminosity_distance_gpc, np.exp(_LOG_NEAREST))
    critical_probability = np.maximum(u * _probability_at(run, "full", binaries, distance), TINY)
    critical_distance = np.maximum(_distance_where(run, binaries, critical_probability), distance)
    loudness = critical_distance / distance

    # The SNR follows from the loudness that the signal would have at the run's own threshold.
    if run.identity == at_own_threshold.identity:
        threshold_distance = critical_distance
    else:
        threshold_distance = _distance_where(at_own_threshold, binaries, critical_probability)
    return loudness, snr_at(run, threshold_distance / distance, binaries.chirp_mass_detector)


def loudness_likelihood(run: Observation, binaries: Binaries, loudness: float) -> Array:
    """Return p(ln y | θ) for each binary θ.

    Args:
        run: The one run that made the detection.
        binaries: The possible parameters θ, with their tilts and no other angle.
        loudness: The detection's loudness y.
    """
    critical_distance = loudness * binaries.luminosity_distance_gpc
    nearer = _probability_at(run, "averaged", binaries, critical_distance * np.exp(-_DERIVATIVE_STEP))
    farther = _probability_at(run, "averaged", binaries, critical_distance * np.exp(_DERIVATIVE_STEP))
    return np.maximum(nearer - farther, 0) / (2 * _DERIVATIVE_STEP)


def _probability_at(run: Observation, graph: GraphKind, binaries: Binaries, distance_gpc: Array) -> Array:
    """Return P for the binaries at other distances, with their detector-frame masses kept."""
    return run.run(graph, binaries.replace(luminosity_distance_gpc=distance_gpc))


def _distance_where(run: Observation, binaries: Binaries, probability: Array) -> Array:
    """Return the distance in Gpc at which each binary's P, at its own angles, has fallen to this probability."""
    from scipy.optimize.elementwise import find_root  # slow to import

    log_wanted = np.log(probability)

    def log_excess(log_distance: Array, rows: Array) -> Array:
        """Return ln(P / the wanted P) for the rows whose search has not ended."""
        at_distance = _probability_at(run, "full", binaries[rows], np.exp(log_distance))
        return safe_log(np, at_distance) - log_wanted[rows]

    every_row = np.arange(len(binaries))
    search = find_root(log_excess, (_LOG_NEAREST, _LOG_FARTHEST), args=(every_row,), tolerances={"xatol": _TOLERANCE})

    # There is no root if the wanted P is below the network's floor or above its ceiling. The closer limit is taken.
    _, excess_when_far = search.f_bracket
    limit = np.where(excess_when_far > 0, _LOG_FARTHEST, _LOG_NEAREST)
    return np.exp(np.where(search.status == _NO_ROOT_IN_BRACKET, limit, search.x))
