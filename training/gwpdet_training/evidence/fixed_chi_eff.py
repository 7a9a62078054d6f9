"""Isotropic spins with uniform magnitudes up to any limit, given their χ_eff."""

import numpy as np

from gwpdet.arrays import Array
from gwpdet.populations import isotropic_spins
from gwpdet.populations.drawing.points import Points


def chi_eff_density(chi_eff: Array, mass_ratio: Array, spin_max: float) -> Array:
    return isotropic_spins.density(np, chi_eff / spin_max, None, mass_ratio) / spin_max


def spins_given_chi_eff(chi_eff: Array, mass_ratio: Array, spin_max: float, u: Points) -> dict[str, Array]:
    spins = isotropic_spins.draw(np, chi_eff / spin_max, None, mass_ratio, u)
    return spins | {name: spin_max * spins[name] for name in ("a_1", "a_2")}
