"""The work on a binary's masses and spins that every run shares, so that a sum of runs does it once."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from gwpdet.network.features import MASS_FEATURES, SPIN_FEATURES
from gwpdet_training.fitting import Tensor
from gwpdet_training.reach import correction
from gwpdet_training.reach.heavy_reach import HeavyReach
from gwpdet_training.reach.layers import Perceptron, log_eta_of, odd_modes_input, rows_of, stack_rows, sum_rows
from gwpdet_training.reach.reshaping import reshaping_from
from gwpdet_training.simulation.coverage import LIGHTEST_BINARIES_RATIO, Coverage
from gwpdet_training.soap import Layer

# Two numbers follow precession and higher modes. The third depends on the masses alone, as do the detectors' shares of
# the SNR and of the detections.
_SPIN_CONTEXT = 2
CONTEXT = _SPIN_CONTEXT + 1
SPIN_TERMS = 12
_CENTRE = np.array([[4.0], [-0.7], [0.3]], dtype=np.float32)
_SPREAD = np.array([[1.3], [1.0], [0.35]], dtype=np.float32)
# −d ln reach / d ln M beyond the simulation: while the signal is leaving the band, and once it has left.
_FALL_PAST_HEAVIEST, _FALL_PAST_THE_BAND = 6.0, 60.0
# In ln M from the heaviest signal that is in band.
_BAND_EDGE_STEPS, _BAND_EDGE_WIDTH = np.linspace(-2, -0.2, 12, dtype=np.float32)[:, None], 0.16
_BAND_EDGE_INPUTS = len(_CENTRE) + 2 + len(_BAND_EDGE_STEPS)
_HALVE_THE_FIRST = np.array([[0.5], [1], [1]], dtype=np.float32)  # such a domain spans twice as much of ln M


class Shared(NamedTuple):
    log_amplitude: Tensor  # all that distance enters
    mass_terms: Tensor  # a run's ln reach is a polynomial in the spins, whose coefficients are linear in these
    spin_terms: Tensor
    context: Tensor  # how the dependence on angles differs from binary to binary
    overlap_gain: Tensor  # how much the overlap of the in-plane spins, and so phi_12, matters
    correction_basis: Tensor
    correction_terms: Tensor
    reshaping: Tensor | None = None  # of the fall with distance, if the trunk has a network for heavy binaries

    def by_name(self) -> dict[str, Tensor]:
        """Return the outputs of the trunk's graph."""
        return {name: tensor for name, tensor in self._asdict().items() if tensor is not None}


def _spin_terms(spins: Mapping[str, Tensor], ones: Tensor) -> Tensor:
    """A free network would also learn the waveform's jump in spin, and few tilts would no longer average it."""
    aligned, difference, plane = spins["chi_eff"], spins["weighted_difference"], spins["in_plane_squared"]
    square = aligned * aligned
    powers = stack_rows([ones, aligned, square])
    rest = [square * aligned, square * square, plane * plane, difference, difference * aligned]
    return stack_rows([powers, powers * plane, *rest, spins["difference_squared"]])


class Trunk:
    def __init__(self, coverage: Coverage, width: int, rng: np.random.Generator) -> None:
        start = [0.0] * _SPIN_CONTEXT * SPIN_TERMS + [0.0, 0.5]
        inputs = _BAND_EDGE_INPUTS if coverage.ends_with_the_band else len(_CENTRE)
        self.of_masses = Perceptron((inputs, 2 * width // 3, width, len(start)), rng, start)
        self._ringdown = Perceptron((2 * SPIN_TERMS, 1), rng) if coverage.ends_with_the_band else None
        self.heavy: HeavyReach | None = None  # fitted after the rest, and not one of its layers
        self.coverage, self.steps = coverage, correction.MassSteps(coverage)
        self._log_masses = tuple(map(math.log, coverage.total_masses))
        self._fall = _FALL_PAST_THE_BAND if coverage.ends_with_the_band else _FALL_PAST_HEAVIEST
        self._log_lightest = math.log(coverage.domain.mass_min)
        self._lowest_log_eta = log_eta_of(coverage.smallest_mass_ratio)

    @property
    def layers(self) -> list[Layer]:
        return self.of_masses.layers + (self._ringdown.layers if self._ringdown else [])

    @property
    def trainable_variables(self) -> list[Any]:
        return [variable for layer in self.layers for variable in layer]

    def _inputs(self, masses: Mapping[str, Tensor], spin_terms: Tensor, ones: Tensor) -> Tensor:
        """The masses alone, unless the heaviest signals leave the band.

        Then the reach drops sharply as each mode's ringdown passes the lowest frequency. The mass at which it does so
        depends on the remnant's spin, so the network is also given fine steps in ln M, less a learnt shift.
        """
        log_total, _, asymmetry_squared = held = self._held_at_the_edge(masses)
        scaled = (stack_rows(held) - _CENTRE) * (1 / _SPREAD)
        if self._ringdown is None:
            return scaled
        shift = self._ringdown(stack_rows([spin_terms, spin_terms * asymmetry_squared]))
        place = log_total - self._log_masses[1] + shift
        steps = tf.tanh((place - _BAND_EDGE_STEPS) * (1 / _BAND_EDGE_WIDTH))
        odd_modes = odd_modes_input(asymmetry_squared)
        return stack_rows([scaled * ones * _HALVE_THE_FIRST, odd_modes * ones, 4 * tf.exp(place) - 1, 0.5 * steps])

    def _held_at_the_edge(self, masses: Mapping[str, Tensor]) -> list[Tensor]:
        """The total mass within what was simulated, and the secondary no lighter than any that was."""
        log_ratio = tf.minimum(self._log_lightest - masses["log_total"], math.log(LIGHTEST_BINARIES_RATIO))
        floor = math.log(4) + log_ratio - 2 * tf.exp(log_ratio)  # just under ln 4η
        floor = tf.maximum(floor, self._lowest_log_eta)
        return [
            tf.clip_by_value(masses["log_total"], *self._log_masses),
            tf.maximum(masses["log_eta"], floor),
            tf.minimum(masses["asymmetry_squared"], 1 - tf.exp(floor)),
        ]

    def __call__(self, mass_features: Tensor, spin_features: Tensor) -> Shared:
        masses, spins = rows_of(mass_features, MASS_FEATURES), rows_of(spin_features, SPIN_FEATURES)
        ones = spins["chi_eff"] * 0 + 1  # at every node of an average
        spin_terms = _spin_terms(spins, ones)
        inputs = self._inputs(masses, spin_terms, ones)
        mass_terms = self.of_masses.hidden(inputs)
        *polynomials, of_masses, gain = self.of_masses.outputs(mass_terms, [SPIN_TERMS] * _SPIN_CONTEXT + [1, 1])
        context = [*(sum_rows(polynomial * spin_terms) for polynomial in polynomials), of_masses * ones]
        too_heavy = tf.nn.relu(masses["log_total"] - self._log_masses[1])
        log_amplitude = masses["log_amplitude"] - self._fall * too_heavy
        shared = Shared(
            log_amplitude,
            mass_terms,
            spin_terms,
            tf.tanh(stack_rows(context)),
            tf.tanh(gain),
            self.steps.basis(masses["log_total"]),
            correction.terms(masses, spins, ones),
        )
        if self.heavy is None:
            return shared
        share = self.heavy.share(mass_features)
        heavy = self.heavy(masses["log_total"], self.heavy.inputs(mass_features, spin_features), shared.context)
        return shared._replace(
            log_amplitude=log_amplitude + share * heavy.log_reach,
            spin_terms=spin_terms * (1 - share),  # the run's polynomial gives way
            reshaping=reshaping_from(share * heavy.reshaping),
        )
