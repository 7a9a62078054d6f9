"""The parts that the networks are built from.

Arrays are (features, binaries), or (nodes, features, binaries), which keeps ONNX Runtime's element-wise loops long.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from gwpdet_training.fitting import Tensor
from gwpdet_training.reach.reshaping import reshaped
from gwpdet_training.soap import Layer

_SHALLOWEST = 1.5
_SLOPE_RANGE = 14.0  # noise of 1 in an SNR near 10 blurs any edge at least this much


def log_eta_of(mass_ratio: float) -> float:
    """Return ln 4η for a `mass_ratio`, as the features of the masses have it."""
    return math.log(4 * mass_ratio / (1 + mass_ratio) ** 2)


def odd_modes_input(asymmetry_squared: Tensor) -> Tensor:
    """Return the odd modes' amplitude, which vanishes at equal masses, shifted and scaled to be of order one."""
    return 3 * tf.sqrt(asymmetry_squared + 0.002) - 1.5


def rows_of(x: Tensor, names: Sequence[str]) -> dict[str, Tensor]:
    return dict(zip(names, tf.split(x, len(names), axis=-2), strict=True))


def stack_rows(rows: Sequence[Tensor]) -> Tensor:
    return tf.concat(list(rows), axis=-2)


def sum_rows(x: Tensor) -> Tensor:
    """In an exported graph it is a product, which ONNX Runtime does faster than a sum over few rows."""
    if len(x.shape) > 2 and x.shape[0] is None:
        return tf.matmul(np.ones((1, x.shape[-2]), np.float32), x)
    return tf.reduce_sum(x, axis=-2, keepdims=True)


class Perceptron(keras.layers.Layer):
    def __init__(
        self, sizes: Sequence[int], rng: np.random.Generator, last_bias: Sequence[float] | None = None
    ) -> None:
        super().__init__()
        self.kernels, self.biases = [], []
        for inputs, outputs in pairwise(sizes):
            self.kernels.append(self.add_weight(shape=(outputs, inputs), initializer="zeros"))
            self.biases.append(self.add_weight(shape=(outputs, 1), initializer="zeros"))
            self.kernels[-1].assign(rng.normal(0, inputs**-0.5, (outputs, inputs)))
        self.kernels[-1].assign(self.kernels[-1] * 0.1)
        if last_bias is not None:
            self.biases[-1].assign(np.reshape(last_bias, (-1, 1)))
        self.built = True

    @property
    def layers(self) -> list[Layer]:
        return list(zip(self.kernels, self.biases, strict=True))

    def activation(self, x: Tensor) -> Tensor:
        return x * tf.sigmoid(x)

    def hidden(self, x: Tensor) -> Tensor:
        """What the last layer is given."""
        for kernel, bias in zip(self.kernels[:-1], self.biases[:-1], strict=True):
            x = self.activation(tf.matmul(kernel, x) + bias)
        return x

    def outputs(self, hidden: Tensor, sizes: Sequence[int]) -> list[Tensor]:
        """The last layer in parts, each from its own product, because splitting one would copy it."""
        kernels, biases = tf.split(self.kernels[-1], sizes), tf.split(self.biases[-1], sizes)
        return [tf.matmul(kernel, hidden) + bias for kernel, bias in zip(kernels, biases, strict=True)]

    def call(self, x: Tensor) -> Tensor:
        return tf.matmul(self.kernels[-1], self.hidden(x)) + self.biases[-1]


class Mixture(NamedTuple):
    """P over its ceiling is Σ w exp(−exp(−s (x + o))) / Σ w. Each array is (components, binaries).

    If it has a `reshaping`, x goes through that first.
    """

    weights: Tensor
    offsets: Tensor
    negative_slopes: Tensor
    reshaping: Tensor | None = None

    @classmethod
    def from_parts(cls, logits: Tensor, offsets: Tensor, slopes: Tensor) -> "Mixture":
        # A head's inputs are bounded, so its outputs are, and a sigmoid cannot overflow where an exponential could.
        return cls(tf.sigmoid(logits), offsets, -_SLOPE_RANGE * tf.sigmoid(slopes) - _SHALLOWEST)

    @classmethod
    def from_parameters(cls, parameters: Tensor) -> "Mixture":
        """With exact weights. The full head's can all be tiny, and ONNX Runtime's sigmoid is only good to 1e-7."""
        logits, offsets, slopes = tf.split(parameters, 3, axis=-2)
        weights = 1 / (1 + tf.exp(tf.minimum(-logits, 40.0)))
        return cls.from_parts(logits, offsets, slopes)._replace(weights=weights)

    def as_row(self, x: Tensor) -> Tensor:
        """For x of shape (1, binaries), or (nodes or distances, 1, binaries), and of that shape."""
        if self.reshaping is not None:
            x = reshaped(x, self.reshaping)
        # The limits leave exp(-55) far away, and keep slow subnormal numbers out.
        depth = tf.clip_by_value(self.negative_slopes * (x + self.offsets), -40.0, 4.0)
        return sum_rows(self.weights * tf.exp(-tf.exp(depth))) / sum_rows(self.weights)

    def __call__(self, x: Tensor) -> Tensor:
        return tf.squeeze(self.as_row(x), axis=-2)
