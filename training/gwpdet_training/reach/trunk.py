"""The work on a binary's masses and spins that every run shares, so that a sum of runs does it once."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from gwpdet.network.card import Domain
from gwpdet.network.features import MASS_FEATURES, SPIN_FEATURES
from gwpdet_training.fitting import Tensor
from gwpdet_training.reach import correction
from gwpdet_training.reach.layers import Perceptron, rows_of, stack_rows, sum_rows
from gwpdet_training.simulation.curves import LIGHTEST_BINARIES_RATIO, smallest_mass_ratio, total_mass_range

CONTEXT = 2
SPIN_TERMS = 12
_CENTRE = np.array([[4.0], [-0.7], [0.3]], dtype=np.float32)
_SPREAD = np.array([[1.3], [1.0], [0.35]], dtype=np.float32)
_FALL_PAST_HEAVIEST = 6.0  # d ln reach / d ln M beyond the simulation, where the signal has left the band


class Shared(NamedTuple):
    log_amplitude: Tensor  # all that distance enters
    mass_terms: Tensor  # a run's ln reach is a polynomial in the spins, whose coefficients are linear in these
    spin_terms: Tensor
    context: Tensor  # how the dependence on angles differs from binary to binary
    overlap_gain: Tensor  # how much the overlap of the in-plane spins, and so phi_12, matters
    correction_basis: Tensor
    correction_terms: Tensor


def _spin_terms(spins: Mapping[str, Tensor]) -> Tensor:
    """A free network would also learn the waveform's jump in spin, and few tilts would no longer average it."""
    aligned, difference, plane = spins["chi_eff"], spins["weighted_difference"], spins["in_plane_squared"]
    square = aligned * aligned
    powers = stack_rows([aligned * 0 + 1, aligned, square])
    rest = [square * aligned, square * square, plane * plane, difference, difference * aligned]
    return stack_rows([powers, powers * plane, *rest, spins["difference_squared"]])


class Trunk:
    def __init__(self, domain: Domain, width: int, rng: np.random.Generator) -> None:
        start = [0.0] * CONTEXT * SPIN_TERMS + [0.5]
        self.layers = Perceptron((len(_CENTRE), 2 * width // 3, width, len(start)), rng, start)
        self._log_masses = tuple(map(math.log, total_mass_range(domain)))
        self._log_lightest = math.log(domain.mass_min)
        ratio = smallest_mass_ratio(domain)
        self._lowest_log_eta = math.log(4 * ratio / (1 + ratio) ** 2)

    @property
    def trainable_variables(self) -> list[Any]:
        return self.layers.trainable_variables

    def _held_at_the_edge(self, masses: Mapping[str, Tensor]) -> Tensor:
        """The total mass within what was simulated, and the secondary no lighter than any that was."""
        log_ratio = tf.minimum(self._log_lightest - masses["log_total"], math.log(LIGHTEST_BINARIES_RATIO))
        floor = math.log(4) + log_ratio - 2 * tf.exp(log_ratio)  # just under ln 4η
        floor = tf.maximum(floor, self._lowest_log_eta)
        return stack_rows(
            [
                tf.clip_by_value(masses["log_total"], *self._log_masses),
                tf.maximum(masses["log_eta"], floor),
                tf.minimum(masses["asymmetry_squared"], 1 - tf.exp(floor)),
            ]
        )

    def __call__(self, mass_features: Tensor, spin_features: Tensor) -> Shared:
        masses, spins = rows_of(mass_features, MASS_FEATURES), rows_of(spin_features, SPIN_FEATURES)
        mass_terms = self.layers.hidden((self._held_at_the_edge(masses) - _CENTRE) * (1 / _SPREAD))
        spin_terms = _spin_terms(spins)
        *polynomials, gain = self.layers.outputs(mass_terms, [SPIN_TERMS] * CONTEXT + [1])
        too_heavy = tf.nn.relu(masses["log_total"] - self._log_masses[1])
        return Shared(
            masses["log_amplitude"] - _FALL_PAST_HEAVIEST * too_heavy,
            mass_terms,
            spin_terms,
            tf.tanh(stack_rows([sum_rows(polynomial * spin_terms) for polynomial in polynomials])),
            tf.tanh(gain),
            correction.basis(masses["log_total"]),
            correction.terms(masses, spins),
        )
