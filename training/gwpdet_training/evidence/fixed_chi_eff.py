"""Isotropic spins with uniform magnitudes, given their χ_eff.

With magnitudes up to 1, a spin's aligned part s has the density −ln |s| / 2, and at given s its magnitude is
log-uniform from |s| to 1.
"""

import numpy as np
from scipy.special import xlogy

from gwpdet.arrays import Array
from gwpdet.selection.points import Points

_STEPS = np.linspace(0, 1, 49, dtype=np.float32)[:, None]


def _aligned_cdf(s: Array) -> Array:
    return (1 + s - xlogy(s, np.abs(s))) / 2


def _secondary_grid(chi_eff: Array, q: Array) -> tuple[Array, Array]:
    """Edges over the secondary's possible aligned spins, and each step's part of p(χ_eff | q)."""
    total, q = np.float32((1 + q) * chi_eff), np.float32(q)
    low, high = np.maximum((total - 1) / q, -1), np.minimum((total + 1) / q, 1)
    edges = low + (high - low) * _STEPS
    secondary, primary = (np.abs(np.diff(_aligned_cdf(s), axis=0)) for s in (edges, total - q * edges))
    return edges, secondary * primary * (1 + q) / (q * (edges[1] - edges[0]))


def chi_eff_density(chi_eff: Array, mass_ratio: Array, spin_max: float) -> Array:
    return _secondary_grid(chi_eff / spin_max, mass_ratio)[1].sum(axis=0) / spin_max


def spins_given_chi_eff(chi_eff: Array, mass_ratio: Array, spin_max: float, u: Points) -> dict[str, Array]:
    edges, parts = _secondary_grid(chi_eff / spin_max, mass_ratio)
    above = np.cumsum(parts, axis=0)
    passed = np.clip((u["cos_tilt_2"] * above[-1] - (above - parts)) / np.maximum(parts, 1e-30), 0, 1).sum(axis=0)
    aligned_2 = edges[0] + passed * (edges[1] - edges[0])
    spins: dict[str, Array] = {}
    for body, aligned in ((1, (1 + mass_ratio) * chi_eff / spin_max - mass_ratio * aligned_2), (2, aligned_2)):
        magnitude = np.clip(np.abs(aligned), 1e-9, 1) ** u[f"a_{body}"]
        spins |= {f"a_{body}": spin_max * magnitude, f"cos_tilt_{body}": np.clip(aligned / magnitude, -1, 1)}
    return spins
