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

_LOG_DISTANCES = np.log([1e-9, 1e6])  # in Gpc: every critical distance lies between these
BISECTIONS = 26  # they leave less than float32 can resolve
_STEP = 0.01  # in ln D: far less than the width of the fall in P, and far more than its rounding errors


def _probability(run: Observation, binaries: Binaries, distance: Array) -> Array:
    return run.run("averaged", binaries.replace(luminosity_distance_gpc=distance))


def draw_loudness(run: Observation, at_own_threshold: Observation, binaries: Binaries, u: Array) -> tuple[Array, Array]:
    """Each detection's loudness y, and its network SNR.

    Args:
        run: The one run that detected the binaries, with any threshold and min_snr that was asked for.
        at_own_threshold: The same without those, whose card has the SNR at that threshold.
        binaries: With their tilts, and no other angle.
        u: A uniform random number for each. The critical distance solves P(D_c) = u P(D).
    """
    assert run.card.snr_scale is not None
    distance = np.maximum(binaries.luminosity_distance_gpc, np.exp(_LOG_DISTANCES[0]))
    level = np.maximum(u * _probability(run, binaries, distance), TINY)
    critical = np.maximum(_distance_where(run, binaries, level), distance)
    at_own = (
        critical if run.identity == at_own_threshold.identity else _distance_where(at_own_threshold, binaries, level)
    )
    return critical / distance, run.card.snr_scale.at(np, binaries.chirp_mass_detector) * at_own / distance


def _distance_where(run: Observation, binaries: Binaries, level: Array) -> Array:
    """In Gpc, where P has fallen to `level`."""
    near, far = (np.full(len(level), end) for end in _LOG_DISTANCES)
    for _ in range(BISECTIONS):
        middle = (near + far) / 2
        is_still_seen = _probability(run, binaries, np.exp(middle)) >= level
        near, far = np.where(is_still_seen, middle, near), np.where(is_still_seen, far, middle)
    return np.exp(far)


def loudness_likelihood(run: Observation, binaries: Binaries, loudness: float) -> Array:
    """p(ln y | θ) in one `run`, for each of the `binaries` θ and one `loudness` y."""
    critical = loudness * binaries.luminosity_distance_gpc
    nearer, farther = (_probability(run, binaries, critical * np.exp(step)) for step in (-_STEP, _STEP))
    return np.maximum(nearer - farther, 0) / (2 * _STEP)
