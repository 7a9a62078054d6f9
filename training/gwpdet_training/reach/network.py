"""P = ceiling × Σ_k w_k exp(−exp(−s_k (x + o_k))), where x = ln(reach / distance).

No layer sees the distance, the weights w sum to one and the slopes s are positive. So whatever is learnt, P tends to
the ceiling nearby, never rises with distance, and falls faster than any power far away.

- The trunk turns masses and spins into the reach, and into a few numbers, the context, that say how the dependence
  on angles differs from binary to binary. One of them scales the overlap of the in-plane spins, and so phi_12.
  It is a polynomial in the spins, with coefficients that are learnt functions of the masses. A free network would
  also learn the waveform's jump where the remnant's spin turns over, and few tilts would no longer average it.
- The full head turns the angles into a mixture whose parameters are linear in the context. Its mean over the angles
  is therefore so smooth that the averaged head, which takes the context alone, can be fitted to it everywhere.
- The correction, fitted to real injections, is a rising map of x ahead of both heads, so it keeps them in agreement.

Arrays are (features, binaries) throughout, which keeps ONNX Runtime's element-wise loops long.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf

from gwpdet.network.card import Domain, GraphKind
from gwpdet_training.fitting import Tensor
from gwpdet_training.simulation.curves import LIGHTEST_BINARIES_RATIO, smallest_mass_ratio, total_mass_range

CONTEXT = 2
_SPIN_TERMS = 12
EXTRA = slice(8, None)  # the angles' features, or the mean and variance of the spins' overlap
_ANGLE_FEATURES = 8
_COMPONENTS = {"full": 5, "averaged": 10}
_HEAD_WIDTH = 32
_CORRECTION_WIDTH = 16
_CENTRE = np.array([[4.0], [-0.7], [0.3], [0], [0], [0.1], [0.2]], dtype=np.float32)
_SPREAD = np.array([[1.3], [1.0], [0.35], [0.4], [0.3], [0.3], [0.3]], dtype=np.float32)
_FALL_PAST_HEAVIEST = 6.0  # d ln reach / d ln M beyond the simulation, where the signal has left the band
_SHALLOWEST = 1.5
_SLOPE_RANGE = 12.0  # noise of 1 in an SNR near 10 blurs any edge at least this much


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

    def activation(self, x: Tensor) -> Tensor:
        return x * tf.sigmoid(x)

    def call(self, x: Tensor) -> Tensor:
        for kernel, bias in zip(self.kernels[:-1], self.biases[:-1], strict=True):
            x = self.activation(tf.matmul(kernel, x) + bias)
        return tf.matmul(self.kernels[-1], x) + self.biases[-1]


class BoundedPerceptron(Perceptron):
    """Levels off away from its data, where SiLU would run on in a straight line."""

    def activation(self, x: Tensor) -> Tensor:
        return tf.tanh(x)


class Mixture(NamedTuple):
    """Each is (components, binaries)."""

    weights: Tensor
    offsets: Tensor
    slopes: Tensor

    @classmethod
    def from_parameters(cls, parameters: Tensor) -> "Mixture":
        logits, offsets, slopes = tf.split(parameters, 3)
        weights = tf.exp(tf.clip_by_value(logits, -10.0, 10.0))
        weights /= tf.reduce_sum(weights, axis=0, keepdims=True)
        return cls(weights, tf.clip_by_value(offsets, -5.0, 3.0), _SHALLOWEST + _SLOPE_RANGE * tf.sigmoid(slopes))

    def __call__(self, x: Tensor) -> Tensor:
        """P over the ceiling, for x of shape (1, binaries) or (distances, 1, binaries)."""
        # The floor leaves exp(-55) far away, and keeps slow subnormal numbers out.
        t = tf.clip_by_value(self.slopes * (x + self.offsets), -4.0, 40.0)
        return tf.reduce_sum(self.weights * tf.exp(-tf.exp(-t)), axis=-2)


def _spin_terms(features: Tensor) -> Tensor:
    aligned, difference, difference_squared, plane = tf.split(features[4:8], 4)
    square = aligned * aligned
    powers = tf.concat([aligned * 0 + 1, aligned, square], 0)
    rest = [square * aligned, square * square, plane * plane, difference, difference * aligned, difference_squared]
    return tf.concat([powers, powers * plane, *rest], 0)


class ReachNetwork:
    def __init__(self, domain: Domain, ceiling: float, width: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.ceiling = ceiling
        start = [-3.0] + [0.0] * ((1 + CONTEXT) * _SPIN_TERMS - 1) + [0.5]
        self.trunk = Perceptron((3, width, width, len(start)), rng, start)
        self.heads = {kind: self._head(kind, rng) for kind in ("full", "averaged")}
        self.correction = BoundedPerceptron((7, _CORRECTION_WIDTH, 3), rng)
        self.corrected_masses: tuple[float, float] | None = None  # ln total mass, once the correction is in use
        self._log_masses = tuple(map(math.log, total_mass_range(domain)))
        self._log_lightest = math.log(domain.mass_min)
        ratio = smallest_mass_ratio(domain)
        self._lowest_log_eta = math.log(4 * ratio / (1 + ratio) ** 2)

    @staticmethod
    def _head(kind: str, rng: np.random.Generator) -> Perceptron:
        count, width = _COMPONENTS[kind], _HEAD_WIDTH
        start = [*np.linspace(-2, 0, count), *np.linspace(-1.5, 0.3, count), *np.linspace(-2, -0.5, count)]
        if kind == "averaged":
            return Perceptron((CONTEXT + 2, width, width, len(start)), rng, start)
        start += [0.0] * len(start) * (CONTEXT + 1)
        return Perceptron((_ANGLE_FEATURES, width, width, len(start)), rng, start)

    def _scaled(self, features: Tensor, log_masses: Sequence[float], count: int = 7) -> Tensor:
        """The first intrinsic features, held at the edge of what was trained on. Three are of the masses."""
        low, high = np.full((2, count, 1), [[[-2]], [[2]]], dtype=np.float32)
        low[0], high[0] = log_masses
        low[1] = self._lowest_log_eta
        held = tf.minimum(tf.maximum(features[1 : 1 + count], low), high)
        return (held - _CENTRE[:count]) * (1 / _SPREAD[:count])

    def _with_trained_ratio(self, features: Tensor) -> Tensor:
        """The first four features, with the secondary no lighter than any that was simulated."""
        log_ratio = tf.minimum(self._log_lightest - features[1:2], math.log(LIGHTEST_BINARIES_RATIO))
        floor = math.log(4) + log_ratio - 2 * tf.exp(log_ratio)  # just under ln 4η
        return tf.concat(
            [features[:2], tf.maximum(features[2:3], floor), tf.minimum(features[3:4], 1 - tf.exp(floor))], 0
        )

    def _coefficients(self, features: Tensor) -> Tensor:
        return self.trunk(self._scaled(self._with_trained_ratio(features), self._log_masses, 3))

    def simulated(self, features: Tensor, coefficients: Tensor = None) -> tuple[Tensor, Tensor]:
        """x and the context, before any correction."""
        coefficients = self._coefficients(features) if coefficients is None else coefficients
        *polynomials, gain = tf.split(coefficients, [_SPIN_TERMS] * (1 + CONTEXT) + [1])
        terms = _spin_terms(features)
        log_reach, *context = (tf.reduce_sum(part * terms, axis=0, keepdims=True) for part in polynomials)
        too_heavy = tf.nn.relu(features[1:2] - self._log_masses[1])
        return features[:1] + log_reach - _FALL_PAST_HEAVIEST * too_heavy, tf.tanh(tf.concat([*context, gain], 0))

    def averaged_inputs(self, context: Tensor, extra: Tensor) -> Tensor:
        """The context, and the mean and variance of the overlap once it is scaled."""
        gain = context[CONTEXT:]
        return tf.concat([context[:CONTEXT], gain * extra[:1], gain * gain * extra[1:]], 0)

    def context_terms(self, angles: Tensor) -> Tensor:
        return self.heads["full"](angles)[3 * _COMPONENTS["full"] :]

    def full_parameters(self, coefficients: Sequence[Tensor], angles: Tensor) -> Tensor:
        total, *terms = tf.split(self.heads["full"](angles), CONTEXT + 2)
        for coefficient, term in zip(coefficients, terms, strict=True):
            total += coefficient * term
        return total

    def mixture(self, kind: GraphKind, context: Tensor, extra: Tensor) -> Mixture:
        if kind == "averaged":
            return Mixture.from_parameters(self.heads[kind](self.averaged_inputs(context, extra)))
        *rest, gain = tf.split(context, CONTEXT + 1)
        return Mixture.from_parameters(self.full_parameters([*rest, gain * extra[:1]], extra[1:]))

    def corrected(self, features: Tensor, x: Tensor) -> Tensor:
        """Shift x, stretch it, and bend it by less than would turn it back."""
        if self.corrected_masses is None:
            return x
        shift, stretch, bend = tf.split(0.3 * self.correction(self._scaled(features, self.corrected_masses)), 3)
        return shift + tf.exp(stretch) * (x + 0.6 * tf.tanh(bend) * (tf.sqrt(x * x + 0.25) - 0.5))

    def probability(self, kind: GraphKind, features: Tensor, coefficients: Tensor = None) -> Tensor:
        x, context = self.simulated(features, coefficients)
        return self.ceiling * self.mixture(kind, context, features[EXTRA])(self.corrected(features, x))

    def at_many_tilts(self, features: Tensor) -> Tensor:
        """The averaged P for (features, tilts, binaries). The trunk is half the work, and runs once for a binary."""
        coefficients = tf.tile(self._coefficients(features[:, 0]), [1, tf.shape(features)[1]])
        return self.probability("averaged", tf.reshape(features, (features.shape[0], -1)), coefficients)
