"""Extra nodes that let a `Gridded` density follow a peak or a step, however sharp it is."""

from gwpdet.arrays import Array, Namespace, evenly_spaced

# Nodes that slide past others, as a parameter changes, put a ripple in the gradient, most of all when many meet at
# once. So a peak's nodes stay near it, lie much closer together than any grid's own, and keep off round numbers.
NORMAL_REACH = 8.97  # in standard deviations
_NODES_IN_A_PEAK = 144
_RESOLVED_BY_A_LOG_GRID = 0.0073  # the width, over its centre, of a peak that a model's own log-spaced nodes resolve

_SIDES_OF_A_STEP = [1 - 1e-6, 1 + 1e-6]  # as close together as float32 can safely tell apart


def nodes_around(xp: Namespace, centre: Array, width: Array, resolved_width: Array = None) -> Array:
    """Return nodes that resolve a normal peak.

    Args:
        xp: `numpy` or `jax.numpy`.
        centre: The middle of the peak.
        width: Its standard deviation, in the same units.
        resolved_width: The narrowest peak that the rest of the grid resolves. The nodes spread no farther for a wider
            one. Left out, it suits a grid that is even in the logarithm.
    """
    if resolved_width is None:
        resolved_width = _RESOLVED_BY_A_LOG_GRID * centre
    standard_scores = evenly_spaced(-NORMAL_REACH, NORMAL_REACH, _NODES_IN_A_PEAK)
    return centre + xp.minimum(width, resolved_width) * standard_scores


def nodes_for_normal(
    xp: Namespace, mean: Array, width: Array, low: Array, high: Array, resolved_width: Array = None
) -> Array:
    """Return nodes that resolve a normal that is cut to a range.

    Args:
        xp: `numpy` or `jax.numpy`.
        mean: The normal's mean, which may lie outside the range.
        width: Its standard deviation, in the same units.
        low: The lower end of the range.
        high: The upper end.
        resolved_width: As for `nodes_around`.
    """
    # A normal whose mean lies outside the range piles up at the nearer end, more sharply the farther out it is.
    centre = xp.clip(mean, low, high)
    sharpening = 1 + xp.abs(mean - centre) / (1.5 * width)
    return nodes_around(xp, centre, width / sharpening, resolved_width)


def nodes_at_step(xp: Namespace, edge: Array) -> Array:
    """Return two nodes, just below and just above a place where a density jumps.

    Args:
        xp: `numpy` or `jax.numpy`.
        edge: The place of the jump.
    """
    return edge * xp.asarray(_SIDES_OF_A_STEP)
