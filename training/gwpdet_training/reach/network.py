"""One run's network: P = ceiling × Σ_k w_k exp(−exp(−s_k (x + o_k))), where x = ln(reach / distance).

No layer sees the distance, the weights w sum to one and the slopes s are positive. So whatever is learnt, P tends to
the ceiling nearby, never rises with distance, and falls faster than any power far away.

- The trunk, which runs may share, turns masses and spins into terms and into a few numbers, the context.
- The run's reach is linear in those terms.
- The full head turns the angles into a mixture whose parameters are linear in the context. Its means over the angles
  are therefore so smooth that more heads can be fitted to them everywhere: the averaged head takes the context alone,
  and the inclined head the inclination too.
- The isotropic head averages over the tilts as well, for all but extreme masses.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from gwpdet.network.card import GraphKind
from gwpdet.network.features import MASS_FEATURES, SPIN_FEATURES
from gwpdet_training.fitting import Tensor
from gwpdet_training.reach.layers import Mixture, Perceptron, stack_rows, sum_rows
from gwpdet_training.reach.trunk import CONTEXT, SPIN_TERMS, Shared, Trunk
from gwpdet_training.simulation.coverage import Coverage
from gwpdet_training.soap import Layer

_MASSES = slice(len(MASS_FEATURES))
_SPINS = slice(_MASSES.stop, _MASSES.stop + len(SPIN_FEATURES))
EXTRA = slice(_SPINS.stop, None)  # the spins' overlap and the angles' features; for a mean, the overlap's variance too


class _Head(NamedTuple):
    inputs: int
    hidden: tuple[int, ...]
    components: int


_HEADS: dict[GraphKind, _Head] = {
    "full": _Head(8, (32, 32), 5),
    "averaged": _Head(CONTEXT + 2, (24, 32), 12),
    "inclined": _Head(CONTEXT + 3, (32, 36), 11),
    "isotropic": _Head(CONTEXT + 5, (24, 24), 8),
}
# A network that is narrower than this is meant to be quick, so most of its heads are smaller too.
_USUAL_WIDTH = 48
_QUICK_HEADS = _HEADS | {
    "full": _Head(8, (24, 24), 4),
    "averaged": _Head(CONTEXT + 2, (20, 24), 8),
    "inclined": _Head(CONTEXT + 3, (32, 36), 8),
    "isotropic": _Head(CONTEXT + 5, (32, 32), 9),  # a real run's correction and thresholds give it more to follow
}


class ReachNetwork:
    def __init__(self, coverage: Coverage, ceiling: float, width: int, seed: int, trunk: Trunk | None = None) -> None:
        rng = np.random.default_rng(seed)
        self.ceiling = ceiling
        self.trunk = trunk or Trunk(coverage, width, rng)
        self.reach = Perceptron((width, SPIN_TERMS), rng, [-3.0] + [0.0] * (SPIN_TERMS - 1))
        self._sizes = _HEADS if width >= _USUAL_WIDTH else _QUICK_HEADS
        self.heads = {kind: self._head(kind, rng) for kind in _HEADS}

    def _head(self, kind: GraphKind, rng: np.random.Generator) -> Perceptron:
        inputs, hidden, count = self._sizes[kind]
        start = [*np.linspace(-3, -1, count), *np.linspace(-1.5, 0.3, count), *np.linspace(-2, -0.5, count)]
        if kind == "full":
            start += [0.0] * len(start) * (CONTEXT + 1)
        return Perceptron((inputs, *hidden, len(start)), rng, start)

    @property
    def simulation_layers(self) -> list[Layer]:
        """The run's own, which are fitted to its campaign."""
        return [*self.reach.layers, *self.heads["full"].layers]

    def shared(self, features: Tensor) -> Shared:
        return self.trunk(features[_MASSES], features[_SPINS])

    def uncorrected_x(self, shared: Shared) -> Tensor:
        return shared.log_amplitude + sum_rows(self.reach(shared.mass_terms) * shared.spin_terms)

    def mean_inputs(self, shared: Shared, extra: Tensor) -> Tensor:
        """The context, the mean and variance of the overlap once it is scaled, and any inclination."""
        gain = shared.overlap_gain
        mean, variance, *inclination = tf.split(extra, extra.shape[-2], axis=-2)
        return stack_rows([shared.context, gain * mean, gain * gain * variance, *inclination])

    def isotropic_inputs(self, shared: Shared, extra: Tensor) -> Tensor:
        return stack_rows([shared.context, extra])

    def context_terms(self, angles: Tensor) -> Tensor:
        return self.heads["full"](angles)[3 * self._sizes["full"].components :]

    def full_parameters(self, coefficients: Sequence[Tensor], angles: Tensor) -> Tensor:
        head = self.heads["full"]
        total, *terms = head.outputs(head.hidden(angles), [3 * self._sizes["full"].components] * (CONTEXT + 2))
        for coefficient, term in zip(coefficients, terms, strict=True):
            total += coefficient * term
        return total

    def mixture(self, kind: GraphKind, shared: Shared, extra: Tensor) -> Mixture:
        return self._head_mixture(kind, shared, extra)._replace(reshaping=shared.reshaping)

    def _head_mixture(self, kind: GraphKind, shared: Shared, extra: Tensor) -> Mixture:
        if kind != "full":
            inputs = self.isotropic_inputs if kind == "isotropic" else self.mean_inputs
            hidden = self.heads[kind].hidden(inputs(shared, extra))
            return Mixture.from_parts(*self.heads[kind].outputs(hidden, [self._sizes[kind].components] * 3))
        overlap, angles = tf.split(extra, [1, _HEADS["full"].inputs], axis=-2)
        coefficients = [*tf.split(shared.context, CONTEXT, axis=-2), shared.overlap_gain * overlap]
        return Mixture.from_parameters(self.full_parameters(coefficients, angles))

    def probability(self, kind: GraphKind, features: Tensor) -> Tensor:
        """As simulated, for a matrix of features by binaries."""
        shared = self.shared(features)
        return self.ceiling * self.mixture(kind, shared, features[EXTRA])(self.uncorrected_x(shared))
