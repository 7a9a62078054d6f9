"""The time that a binary takes to merge by gravitational radiation (Peters 1964, Phys. Rev. 136, B1224)."""

from functools import cache

import numpy as np

from gwpdet.arrays import Array, namespace_of

_CIRCULAR_MYR = 150.2  # 5 c⁵ R☉⁴ / (256 G³ M☉³), in Myr
_WIDEST_ORBIT = 1e8  # In solar radii. No wider orbit merges, and the fourth power of this still fits in float32.
_NODES = 2001
_NEARLY_CIRCULAR = 0.03  # Below this eccentricity the integral has too few steps, and its limit of 1 is used.


def inspiral_myr(mass_1: Array, mass_2: Array, separation: Array, eccentricity: Array) -> Array:
    """Return the time until a binary merges, in Myr. It is NaN for an impossible eccentricity.

    Args:
        mass_1: One body's source-frame mass, in solar masses.
        mass_2: The other's.
        separation: The semi-major axis, in solar radii. Where it is zero, the time is zero.
        eccentricity: The orbit's eccentricity, from 0 to below 1.
    """
    xp = namespace_of(mass_1, mass_2, separation, eccentricity)
    e = xp.where((eccentricity >= 0) & (eccentricity < 1), eccentricity, np.nan)
    a = xp.minimum(abs(separation), _WIDEST_ORBIT)
    circular_time = _CIRCULAR_MYR * a**4 / (mass_1 * mass_2 * (mass_1 + mass_2))
    angles, factors = _eccentric_factors()
    time = circular_time * (1 - e**2) ** 3.5 * xp.interp(xp.arcsin(e), angles, factors)
    return xp.where(separation == 0, 0, time)


@cache
def _eccentric_factors() -> tuple[Array, Array]:
    """Return a grid of arcsin e, and on it the merger time over that of a circular orbit and over (1 − e²)^3.5.

    This factor runs from 1 at e = 0 to 768/425 at e = 1. With g = 1 + 121 e² / 304, Peters' integral is

        ∫ e^(29/19) g^(1181/2299) (1 − e²)^(−3/2) de.

    With e = sin θ, its singular part (1 − e²)^(−3/2) de is just d tan θ.
    """
    angles = np.linspace(0, np.pi / 2, _NODES)

    # The midpoint rule gives the integral up to each node between the two ends.
    e_middle = np.sin((angles[1:-1] + angles[:-2]) / 2)
    g_middle = 1 + 121 / 304 * e_middle**2
    steps = e_middle ** (29 / 19) * g_middle ** (1181 / 2299) * np.diff(np.tan(angles[:-1]))
    integral = np.cumsum(steps)

    e = np.sin(angles[1:-1])
    g = 1 + 121 / 304 * e**2
    factors = 48 / 19 * integral * np.sqrt(1 - e**2) / e ** (48 / 19) / g ** (3480 / 2299)
    factors = np.where(e < _NEARLY_CIRCULAR, 1, factors)
    return angles, np.concatenate([[1], factors, [768 / 425]])
