"""The sets of variables that a user's density may be written in, and the change from each to the standard ones.

The standard variables are m1, q, z, both spin magnitudes and both cosine tilts. Whatever a density leaves unsaid about
the spins is as it is for isotropic spins with magnitudes uniform to 1.
"""

import math
from collections.abc import Collection

from gwpdet.arrays import LOG_ZERO, Array, namespace_of, safe_log
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.populations import isotropic_spins

# The lowest and highest possible value of each variable. Masses are in solar masses.
LIMITS = {
    "mass_1_source": (0.01, 1e5),
    "mass_ratio": (0.0, 1.0),
    "mass_2_source": (0.01, 1e5),
    "redshift": (0.0, 100.0),
    "chi_eff": (-1.0, 1.0),
    "chi_p": (0.0, 1.0),
    "a_1": (0.0, 1.0),
    "a_2": (0.0, 1.0),
    "cos_tilt_1": (-1.0, 1.0),
    "cos_tilt_2": (-1.0, 1.0),
}
# A density is written in one of these sets of spin variables. They are listed from the smallest to the largest.
SPIN_SETS = ((), ("chi_eff",), ("chi_eff", "chi_p"), ("a_1", "a_2"), SPINS)
SPIN_VARIABLES = {name for spin_set in SPIN_SETS for name in spin_set}
# The density of isotropic spins in the standard variables is 1 for each magnitude, times 1/2 for each cosine tilt.
ISOTROPIC_SPIN_DENSITY = 1 / 4


def values_of(variables: Collection[str], binaries: Binaries) -> dict[str, Array]:
    """Return a column for each of some variables.

    Args:
        variables: Names from LIMITS.
        binaries: The binaries to evaluate them for.
    """
    return {name: _chi_p(binaries) if name == "chi_p" else getattr(binaries, name) for name in variables}


def _chi_p(binaries: Binaries) -> Array:
    """Return each binary's effective precession spin."""
    xp = namespace_of(binaries.chi_eff)
    return isotropic_spins.chi_p_of(xp, vars(binaries), binaries.mass_ratio)


def log_to_standard(variables: Collection[str], binaries: Binaries) -> Array:
    """Return ln of the factor that turns a density in some variables into one in the standard variables.

    Args:
        variables: The names of the variables that the density is written in.
        binaries: The binaries at which the density was evaluated.

    Returns:
        A value for each binary, or one number if the factor is the same for all.
    """
    log_jacobian: Array = 0.0
    if "mass_2_source" in variables:  # dm2 = m1 dq
        xp = namespace_of(binaries.mass_1_source)
        log_jacobian = xp.log(binaries.mass_1_source)

    if "chi_eff" in variables:
        chi_p = _chi_p(binaries) if "chi_p" in variables else None
        return log_jacobian + log_spins_given_effective(binaries, chi_p)
    if "cos_tilt_1" in variables:
        return log_jacobian
    return log_jacobian + math.log(ISOTROPIC_SPIN_DENSITY)


def log_spins_given_effective(binaries: Binaries, chi_p: Array) -> Array:
    """Return ln of the isotropic density of the four spin variables, over the isotropic density of χ_eff and any χ_p.

    Adding this to a log density of the effective spins spreads it over the magnitudes and tilts that give them.

    Args:
        binaries: The binaries to evaluate it for.
        chi_p: Each binary's χ_p, or None for a density in χ_eff alone.
    """
    xp = namespace_of(binaries.chi_eff)
    effective_density = isotropic_spins.density(xp, binaries.chi_eff, chi_p, binaries.mass_ratio)
    log_ratio = -safe_log(xp, effective_density / ISOTROPIC_SPIN_DENSITY)
    return xp.where(effective_density > 0, log_ratio, LOG_ZERO)
