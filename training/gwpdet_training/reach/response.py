"""P of fixed binaries in one run, as a function of that run's correction alone."""

from typing import Any

import numpy as np
import tensorflow as tf

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.card import GraphKind
from gwpdet.network.features import FEATURE_SETS, feature_matrix
from gwpdet_training.fitting import Tensor
from gwpdet_training.reach import correction
from gwpdet_training.reach.network import EXTRA, ReachNetwork


class Response:
    def __init__(
        self, network: ReachNetwork, kind: GraphKind, binaries: Binaries, log_threshold: float, shift_per_log: float
    ) -> None:
        features = tf.constant(feature_matrix(np, getattr(FEATURE_SETS["reach"], kind), binaries), tf.float32)
        shared = network.shared(features)
        self._x, self._mixture = network.uncorrected_x(shared), network.mixture(kind, shared, features[EXTRA])
        self._basis, self._terms = shared.correction_basis, shared.correction_terms
        self._ceiling, self._threshold = network.ceiling, (log_threshold, shift_per_log)

    def _controls(self, coefficients: Array) -> correction.Controls:
        controls = correction.controls(tf.constant(coefficients, tf.float32), self._basis, self._terms)
        return controls._replace(threshold_curve=controls.threshold_curve + tf.zeros_like(self._x))

    def _probability(self, controls: correction.Controls) -> Tensor:
        return self._ceiling * self._mixture(correction.corrected(self._x, controls, *self._threshold))

    def probability(self, coefficients: Array) -> Array:
        return self._probability(self._controls(coefficients)).numpy().astype(float)

    def _slopes(self, coefficients: Array) -> list[Array]:
        """For each row of the coefficients, the slope of each P by that row's sum over the masses' basis."""
        controls = self._controls(coefficients)
        with tf.GradientTape() as tape:
            tape.watch(controls)
            probability = self._probability(controls)
        by_control, terms = tape.gradient(probability, controls), self._terms.numpy()
        rows = zip(correction.ROWS, (*terms, 1), strict=True)
        return [getattr(by_control, name).numpy()[0] * term for (name, _), term in rows]

    def jacobian(self, coefficients: Array) -> Array:
        """By binary and coefficient."""
        basis = self._basis.numpy().T
        return np.hstack([slope[:, None] * basis for slope in self._slopes(coefficients)])

    def summed_jacobian(self, coefficients: Array, matrix: Any) -> Array:
        """`matrix @ jacobian`, for a sparse matrix, in far less memory."""
        basis = self._basis.numpy().T.astype(float, order="C")
        return np.hstack([matrix.multiply(slope).tocsr() @ basis for slope in self._slopes(coefficients)])
