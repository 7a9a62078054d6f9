"""A rising map of x = ln(reach / distance), which changes the shape of a binary's fall with distance.

The heads draw their curves from a few numbers of the trunk's, which cannot follow the heaviest or most unequal
binaries. This map lies between the correction and the heads. It has a slope of its own between each two knots, and
rounded corners. Every slope is positive, so P still falls with distance.
"""

import numpy as np
import tensorflow as tf

from gwpdet_training.fitting import Tensor

# In x, which is near zero where P is half of its ceiling.
_KNOTS = np.array([[-0.3], [0.1], [0.5]], dtype=np.float32)
_CORNER_WIDTH = 0.2
_LARGEST_LOG_SLOPE = 1.4
_NEWTON_STEPS, _SMALL_STEP = 3, 0.05
RESHAPING_PARAMETERS = 2 + len(_KNOTS)  # an offset, and the slopes


def reshaping_from(parameters: Tensor) -> Tensor:
    """Return the rows that `reshaped` takes. Parameters of zero give the map that changes nothing.

    Args:
        parameters: RESHAPING_PARAMETERS rows of any numbers.
    """
    offset, free_slopes = tf.split(parameters, [1, RESHAPING_PARAMETERS - 1], axis=-2)
    slopes = tf.exp(_LARGEST_LOG_SLOPE * tf.tanh(free_slopes))
    # The map is the mean of the two outer slopes times x, and half of each change of slope times |x − knot|.
    each_slope = np.eye(len(_KNOTS) + 1, dtype=np.float32)
    mean_and_changes = np.vstack([each_slope[0] + each_slope[-1], np.diff(each_slope, axis=0)]) / 2
    return tf.concat([offset, tf.matmul(mean_and_changes, slopes)], axis=-2)


def reshaped(x: Tensor, reshaping: Tensor) -> Tensor:
    """Return the x that a head's curve is read at.

    Args:
        x: A row, which may have a leading axis of nodes, draws or distances.
        reshaping: From `reshaping_from`.
    """
    offset, slope, changes = tf.split(reshaping, [1, 1, len(_KNOTS)], axis=-2)
    from_knots = x - _KNOTS
    corners = changes * tf.sqrt(from_knots * from_knots + _CORNER_WIDTH**2)
    return offset + slope * x + tf.reduce_sum(corners, axis=-2, keepdims=True)


def before_reshaping(target: Tensor, reshaping: Tensor) -> Tensor:
    """Return the x that `reshaped` takes to a target, by Newton's method.

    Args:
        target: A row, with a leading axis of targets.
        reshaping: From `reshaping_from`.
    """
    x = target - reshaped(0 * target, reshaping)
    for _ in range(_NEWTON_STEPS):
        x = tf.stop_gradient(x)  # the last step alone gives the root's derivatives
        reached = reshaped(x, reshaping)
        slope = tf.stop_gradient(reshaped(x + _SMALL_STEP, reshaping) - reached) / _SMALL_STEP
        x += (target - reached) / slope
    return x
