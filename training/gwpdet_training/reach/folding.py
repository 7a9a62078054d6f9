"""The same network in fewer passes over its arrays, for export. ONNX Runtime's time goes on passes, not on products."""

import copy
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from gwpdet.arrays import Array
from gwpdet_training.fitting import Tensor
from gwpdet_training.reach.layers import Perceptron
from gwpdet_training.reach.network import ReachNetwork
from gwpdet_training.reach.trunk import Trunk

_CONSTANT = 32.0  # so far up the activation that it comes out as it went in


class FoldedPerceptron:
    """Each layer has one more unit, which is constant and carries the next layer's bias. So no bias is added apart.

    `constant` is the last row of the input, if that has one already.
    """

    def __init__(self, perceptron: Perceptron, constant: float | None = None) -> None:
        self._activation, self._needs_ones = perceptron.activation, constant is None
        self._kernels: list[Array] = []
        constant = constant or 1.0
        for kernel, bias in perceptron.layers:
            carried = np.append(np.zeros(kernel.shape[1]), _CONSTANT / constant)
            self._kernels.append(np.float32(np.vstack([np.hstack([kernel, bias / constant]), carried])))
            constant = _CONSTANT
        self._kernels[-1] = self._kernels[-1][:-1]

    def hidden(self, x: Tensor) -> Tensor:
        if self._needs_ones:
            x = tf.pad(x, [[0, 0], [0, 1], [0, 0]], constant_values=1.0)
        for kernel in self._kernels[:-1]:
            x = self._activation(tf.matmul(kernel, x))
        return x

    def outputs(self, hidden: Tensor, sizes: Sequence[int]) -> list[Tensor]:
        return [tf.matmul(part, hidden) for part in np.split(self._kernels[-1], np.cumsum(sizes)[:-1])]

    def __call__(self, x: Tensor) -> Tensor:
        return tf.matmul(self._kernels[-1], self.hidden(x))


def folded_trunk(trunk: Trunk) -> Trunk:
    folded = copy.copy(trunk)
    folded.of_masses = FoldedPerceptron(trunk.of_masses)  # type: ignore[assignment]
    if trunk.heavy is not None:
        folded.heavy = copy.copy(trunk.heavy)
        folded.heavy.ringdown = FoldedPerceptron(trunk.heavy.ringdown)  # type: ignore[assignment]
        folded.heavy.reach = FoldedPerceptron(trunk.heavy.reach)  # type: ignore[assignment]
    return folded


def folded_network(network: ReachNetwork) -> ReachNetwork:
    folded = copy.copy(network)
    folded.trunk = folded_trunk(network.trunk)
    folded.reach = FoldedPerceptron(network.reach, _CONSTANT)  # type: ignore[assignment]
    folded.heads = {kind: FoldedPerceptron(head) for kind, head in network.heads.items()}  # type: ignore[misc]
    return folded
