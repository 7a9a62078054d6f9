"""The spin of a merger's remnant, which sets the frequency at which it rings down.

Where a primary spins against the orbit by more than the orbit's own angular momentum, the remnant turns the other way.
IMRPhenomXPHM then gives its whole spin a minus sign, the part in the orbital plane too. So a precessing binary's
ringdown frequency jumps there, at mass ratios below 0.3, and no smooth function of the spins can follow its reach.
"""

from collections.abc import Mapping
from functools import cache

import lalsimulation
import numpy as np
import tensorflow as tf
from scipy.stats import qmc

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.features import (
    MASS_FEATURES,
    SPIN_FEATURES,
    averaged_reach_features,
    feature_blocks,
    feature_matrix,
)
from gwpdet_training.fitting import Tensor
from gwpdet_training.reach.layers import rows_of, stack_rows

REMNANT_FEATURES = ("ringdown", "spin", "sense", "signed_in_plane")
_JUMP_WIDTH = 0.002  # in the spin along the orbit; the jump is spread over this, so that P keeps a derivative
_FITTED_BINARIES = 4096
_NEAR_THE_JUMP = 0.03  # the fit must be best for remnants whose spin along the orbit is within this of zero
_SOFTENING = 1e-3  # keeps each square root's derivative finite
# ln of the ringdown frequency is nearly linear in (1 − spin)^(1/4). It is measured from a remnant's usual spin of 0.7.
_RINGDOWN_SLOPE, _USUAL_ROOT = -1.3, 0.3**0.25


def remnant_features(masses: Mapping[str, Tensor], spins: Mapping[str, Tensor]) -> Tensor:
    """Return the REMNANT_FEATURES as rows.

    They are roughly ln of the ringdown frequency, the signed spin, its sign, and its part in the orbital plane.

    Args:
        masses: A row for each of the MASS_FEATURES.
        spins: A row for each of the SPIN_FEATURES.
    """
    along_orbit = tf.matmul(_coefficients(), _terms(masses, spins))
    squared_shares = 0.5 + 0.5 * masses["asymmetry_squared"]
    in_plane_squared = squared_shares * squared_shares * spins["in_plane_squared"]
    sense = tf.tanh(along_orbit * (1 / _JUMP_WIDTH))
    spin = sense * tf.sqrt(along_orbit * along_orbit + in_plane_squared + _SOFTENING**2)
    root = tf.sqrt(tf.sqrt(tf.nn.relu(1 - spin) + _SOFTENING))
    ringdown = _RINGDOWN_SLOPE * (root - _USUAL_ROOT)
    return stack_rows([ringdown, spin, sense, sense * tf.sqrt(in_plane_squared + _SOFTENING)])


def _terms(masses: Mapping[str, Tensor], spins: Mapping[str, Tensor]) -> Tensor:
    """Return the rows in which the remnant's spin along the orbit is linear: the bodies' own, and the orbit's part."""
    eta = 0.25 - 0.25 * masses["asymmetry_squared"]
    difference = spins["weighted_difference"]
    own = (1 - 2 * eta) * spins["chi_eff"] + 2 * eta * difference  # (S1 + S2) / M², along the orbit
    square = own * own
    in_spins = stack_rows([own * 0 + 1, own, square, square * own, difference, spins["difference_squared"]])
    return stack_rows([own, eta * in_spins, eta * eta * in_spins, eta * eta * eta * in_spins])


@cache
def _coefficients() -> Array:
    """Return the terms' weights, fitted to the final spin of Jiménez-Forteza and others 2017, arXiv:1611.00332."""
    place, *cosines = qmc.Sobol(3, scramble=False).random(_FITTED_BINARIES).T
    mass_ratio = (1 - place) ** 2
    spin_1z, spin_2z = 2 * np.array(cosines) - 1
    eta = mass_ratio / (1 + mass_ratio) ** 2
    final_spins = np.vectorize(lalsimulation.SimIMRPhenomXFinalSpin2017)(eta, spin_1z, spin_2z)

    ones = np.ones(_FITTED_BINARIES)
    binaries = Binaries(ones, mass_ratio, ones, 0 * ones, ones, ones, cos_tilt_1=spin_1z, cos_tilt_2=spin_2z)
    blocks = feature_blocks(feature_matrix(np, averaged_reach_features, binaries))
    with tf.init_scope():  # the first call may come while a graph is being traced
        terms = _terms(rows_of(blocks["masses"], MASS_FEATURES), rows_of(blocks["spins"], SPIN_FEATURES)).numpy()
    weights = 1 / np.hypot(final_spins, _NEAR_THE_JUMP)
    coefficients = np.linalg.lstsq((terms * weights).T, final_spins * weights)[0]
    return coefficients[None].astype(np.float32)
