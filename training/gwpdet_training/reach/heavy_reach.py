"""The reach of heavy or very unequal binaries, which takes the place of the trunk's polynomials in the spins.

While a signal leaves the band, a change of 1% in its ringdown frequency can move its reach by a fifth. At very unequal
masses that frequency jumps, and the orbit can tumble. Polynomials cannot follow either, so this is a free network of
the masses, the spins and the remnant. It gives a reach, and reshapes P's fall with distance. Both act ahead of the
heads, so those still agree with each other, and other binaries are left exactly as they were.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.features import MASS_FEATURES, SPIN_FEATURES
from gwpdet_training.fitting import Tensor
from gwpdet_training.reach.layers import Perceptron, log_eta_of, odd_modes_input, rows_of, stack_rows
from gwpdet_training.reach.remnant import REMNANT_FEATURES, remnant_features
from gwpdet_training.reach.reshaping import RESHAPING_PARAMETERS
from gwpdet_training.simulation.coverage import Coverage
from gwpdet_training.soap import Layer

_FADE_IN_MASS, _FADE_IN_RATIO = 0.3, 0.15  # the spans of ln M and of ln η over which its share rises to one
# Steps in ln M from the heaviest signal that is in band, after a shift for the remnant's ringdown frequency. They are
# fine where the ringdown leaves the band, and coarse for the lighter binaries.
_STEPS = np.concatenate([np.linspace(-7, -2.5, 6), np.linspace(-2, 0.2, 32)], dtype=np.float32)[:, None]
_STEP_WIDTHS = np.gradient(_STEPS, axis=0)
_SPIN_SCALES = np.array([[2], [3], [3], [3]], dtype=np.float32)  # bring each of the SPIN_FEATURES to a spread near 1
_BINARY_INPUTS = len(REMNANT_FEATURES) + 3 + len(SPIN_FEATURES)  # three are of the mass ratio
_RINGDOWN_WIDTH, _WIDTH = 16, 48
_TYPICAL_VALUE, _TYPICAL_SPREAD = -2.0, 2.0  # of ln reach less ln amplitude


class HeavyTerms(NamedTuple):
    """What the network gives for some binaries."""

    log_reach: Tensor  # less ln amplitude
    reshaping: Tensor  # the parameters of `reshaping_from`


class HeavyReach:
    """The network, and the share that it has in a binary's reach.

    Args:
        coverage: The trunk's, which must end with the band.
        heavy_from: The total mass above which its share rises from zero, in solar masses in the detector frame.
        unequal_from: The mass ratio below which it does so, at any total mass.
        context_size: The number of rows in the trunk's context.
        rng: For the first weights.
    """

    def __init__(
        self, coverage: Coverage, heavy_from: float, unequal_from: float, context_size: int, rng: np.random.Generator
    ) -> None:
        self._coverage = coverage
        self._heavy_from = heavy_from
        self._unequal_from = unequal_from
        self.ringdown = Perceptron((_BINARY_INPUTS, _RINGDOWN_WIDTH, 1), rng)
        inputs = _BINARY_INPUTS + context_size + 2 + len(_STEPS)
        self.reach = Perceptron((inputs, _WIDTH, _WIDTH, _WIDTH, 1 + RESHAPING_PARAMETERS), rng)

    @property
    def layers(self) -> list[Layer]:
        return self.ringdown.layers + self.reach.layers

    @property
    def trainable_variables(self) -> list[Any]:
        return [variable for layer in self.layers for variable in layer]

    def answers_for(self, binaries: Binaries) -> Array:
        """Return which binaries are within the coverage, and have a share above zero."""
        total = binaries.mass_1_detector + binaries.mass_2_detector
        lightest, heaviest = self._coverage.total_masses
        has_share = (total > self._heavy_from) | (binaries.mass_ratio < self._unequal_from)
        return has_share & (total >= lightest) & (total <= heaviest)

    def share(self, mass_features: Tensor) -> Tensor:
        """Return a smooth step from 0 to 1, given the MASS_FEATURES."""
        masses = rows_of(mass_features, MASS_FEATURES)
        by_mass = _smooth_step((masses["log_total"] - math.log(self._heavy_from)) * (1 / _FADE_IN_MASS))
        by_ratio = _smooth_step((log_eta_of(self._unequal_from) - masses["log_eta"]) * (1 / _FADE_IN_RATIO))
        return 1 - (1 - by_mass) * (1 - by_ratio)

    def inputs(self, mass_features: Tensor, spin_features: Tensor) -> Tensor:
        """Return the rows that describe a binary whatever its total mass, from its MASS_FEATURES and SPIN_FEATURES."""
        masses = rows_of(mass_features, MASS_FEATURES)
        spins = rows_of(spin_features, SPIN_FEATURES)
        log_eta = tf.maximum(masses["log_eta"], log_eta_of(self._coverage.smallest_mass_ratio))
        asymmetry_squared = masses["asymmetry_squared"]
        # Each is shifted and scaled to be of order one.
        of_mass_ratio = stack_rows([log_eta + 1, 3 * asymmetry_squared - 1, odd_modes_input(asymmetry_squared)])
        ones = spins["chi_eff"] * 0 + 1  # at every node of an average
        return stack_rows([remnant_features(masses, spins), of_mass_ratio * ones, spin_features * _SPIN_SCALES])

    def __call__(self, log_total: Tensor, inputs: Tensor, context: Tensor) -> HeavyTerms:
        """Return the terms of some binaries.

        Args:
            log_total: ln of the total mass, in solar masses in the detector frame.
            inputs: From the method `inputs`.
            context: The trunk's. It moves the heads' curves, which this network must make up for.
        """
        lightest, heaviest = np.log(self._coverage.total_masses).tolist()
        mass_place = tf.clip_by_value(log_total, lightest, heaviest) - heaviest
        rough_ringdown, _ = tf.split(inputs, [1, _BINARY_INPUTS - 1], axis=-2)
        place = mass_place - rough_ringdown + self.ringdown(inputs)
        steps = tf.tanh((place - _STEPS) * (1 / _STEP_WIDTHS))
        # The waveform itself ends at one M f, whatever its ringdown, so the mass is given with no shift too.
        of_mass = stack_rows([0.4 * place + 1, 3 * tf.exp(mass_place) - 1 + 0 * place])
        hidden = self.reach.hidden(stack_rows([inputs, context, of_mass, 0.5 * steps]))
        log_reach, reshaping = self.reach.outputs(hidden, [1, RESHAPING_PARAMETERS])
        return HeavyTerms(_TYPICAL_VALUE + _TYPICAL_SPREAD * log_reach, reshaping)


def _smooth_step(place: Tensor) -> Tensor:
    place = tf.clip_by_value(place, 0.0, 1.0)
    return place * place * (3 - 2 * place)
