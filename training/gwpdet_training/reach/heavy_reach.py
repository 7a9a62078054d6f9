"""The reach of heavy binaries, which takes the place of the trunk's polynomials in the spins.

While a signal leaves the band, a change of 1% in its ringdown frequency can move its reach by a fifth. Polynomials
cannot follow that, so this is a free network of the masses and spins. It changes only the reach, so the heads still
agree with each other, and it leaves lighter binaries exactly as they were.
"""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from gwpdet_training.fitting import Tensor
from gwpdet_training.reach.layers import Perceptron, stack_rows
from gwpdet_training.soap import Layer

_FADES_IN_OVER = 0.3  # in ln M
# In ln M from the heaviest signal that is in band, after a learnt shift for the remnant's ringdown frequency.
_STEPS, _STEP_WIDTH = np.linspace(-1.5, -0.05, 24, dtype=np.float32)[:, None], 0.06
_SPIN_SCALES = np.array([[2], [3], [3], [3]], dtype=np.float32)  # bring each of the SPIN_FEATURES to a spread near 1
_MASS_RATIO_ROWS = 3  # of the trunk's inputs, after the first
_RINGDOWN_WIDTH, _WIDTH = 16, 40
_TYPICAL_VALUE, _TYPICAL_SPREAD = -4.0, 2.0  # of ln reach less ln amplitude


class HeavyReach:
    """A network for ln reach less ln amplitude, and the share that it has in a binary's reach.

    Args:
        total_masses: Where its share begins to rise from zero, and the heaviest signal that is in band. Both are in
            solar masses in the detector frame.
        trunk_inputs: How many inputs the trunk has. This network is given them too.
        rng: For the first weights.
    """

    def __init__(self, total_masses: tuple[float, float], trunk_inputs: int, rng: np.random.Generator) -> None:
        self.total_masses = total_masses
        self.ringdown = Perceptron((_MASS_RATIO_ROWS + len(_SPIN_SCALES), _RINGDOWN_WIDTH, 1), rng)
        self.reach = Perceptron((trunk_inputs + len(_SPIN_SCALES) + len(_STEPS), _WIDTH, _WIDTH, _WIDTH, 1), rng)

    @property
    def layers(self) -> list[Layer]:
        return self.ringdown.layers + self.reach.layers

    @property
    def trainable_variables(self) -> list[Any]:
        return [variable for layer in self.layers for variable in layer]

    def share(self, log_total: Tensor) -> Tensor:
        """Return a smooth step from 0 to 1, given ln of the total mass."""
        place = (log_total - math.log(self.total_masses[0])) * (1 / _FADES_IN_OVER)
        place = tf.clip_by_value(place, 0.0, 1.0)
        return place * place * (3 - 2 * place)

    def __call__(self, log_total: Tensor, trunk_inputs: Tensor, spin_features: Tensor) -> Tensor:
        spins = spin_features * _SPIN_SCALES
        other_rows = trunk_inputs.shape[-2] - 1 - _MASS_RATIO_ROWS
        _, of_mass_ratio, _ = tf.split(trunk_inputs, [1, _MASS_RATIO_ROWS, other_rows], axis=-2)
        shift = self.ringdown(stack_rows([of_mass_ratio, spins]))
        place = tf.minimum(log_total - math.log(self.total_masses[1]), 0.0) + shift
        steps = tf.tanh((place - _STEPS) * (1 / _STEP_WIDTH))
        return _TYPICAL_VALUE + _TYPICAL_SPREAD * self.reach(stack_rows([trunk_inputs, spins, 0.5 * steps]))
