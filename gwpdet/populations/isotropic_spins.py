"""Isotropic spins with uniform magnitudes, given their χ_eff, or their χ_eff and χ_p.

One spin has the density t / 2(s² + t²) on the half disc, where s is its aligned part and t its part in the plane.
χ_eff fixes the primary's s once the secondary's is chosen, so one integral is left. It is taken in cells, within which
each body's factor has a closed form, because both have logarithmic peaks.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from gwpdet.arrays import TINY, Array, Namespace, safe_sqrt

_DRAWING_CELLS, _DENSITY_CELLS = 24, 192
_AT_ONCE = 1024  # binaries, so that their cells stay in the cache
_SMALLEST = 1e-6  # of χ_p, and of an aligned part


def secondary_factor(mass_ratio: Array) -> Array:
    """χ_p is the larger of the primary's part in the plane, and this times the secondary's."""
    return mass_ratio * (3 + 4 * mass_ratio) / (4 + 3 * mass_ratio)


def chi_p_of(xp: Namespace, spins: Mapping[str, Array], mass_ratio: Array) -> Array:
    one, two = (spins[f"a_{n}"] * safe_sqrt(xp, 1 - spins[f"cos_tilt_{n}"] ** 2) for n in (1, 2))
    return xp.maximum(one, secondary_factor(mass_ratio) * two)


def largest_chi_p(xp: Namespace, chi_eff: Array, mass_ratio: Array) -> Array:
    """With the secondary's spin giving all that it can to χ_eff, the primary's has this much left for the plane."""
    aligned = xp.maximum((1 + mass_ratio) * xp.abs(chi_eff) - mass_ratio, 0)
    return xp.sqrt(xp.maximum(1 - aligned**2, _SMALLEST**2))


def _any_in_plane(xp: Namespace, s: Array) -> Array:
    """∫ ds of the density, from 0, whatever t."""
    return s * (1 - xp.log(xp.maximum(xp.abs(s), TINY))) / 2


def _within_the_disc(xp: Namespace, s: Array, t: Array) -> Array:
    reach = safe_sqrt(xp, 1 - t**2)
    return xp.minimum(xp.maximum(s, -reach), reach)


def _density_at(xp: Namespace, edges: Array, t: Array) -> Array:
    """For each cell in s."""
    return xp.abs(xp.diff(xp.arctan(_within_the_disc(xp, edges, t) / t), axis=0)) / 2


def _share_below(xp: Namespace, edges: Array, t: Array) -> Array:
    """For each cell in s."""
    inner = _within_the_disc(xp, edges, t)
    below = inner * xp.log1p(t**2 / (inner**2 + _SMALLEST**3)) / 4 + t / 2 * xp.arctan(inner / t)
    below += _any_in_plane(xp, edges) - _any_in_plane(xp, inner)
    return xp.abs(xp.diff(below, axis=0))


def _cells(xp: Namespace, chi_eff: Array, chi_p: Array, q: Array, count: int) -> tuple[Array, Array]:
    """Edges in the secondary's s, and each cell's part of the density.

    With χ_p there are two rounds of cells: where the primary sets it, and then back, where the secondary does.
    """
    total = (1 + q) * xp.clip(chi_eff, -1 + _SMALLEST, 1 - _SMALLEST)
    steps = np.linspace(0, 1, count + 1, dtype=total.dtype)[:, None]

    def grid(primary_reach: Array, secondary_reach: Array) -> tuple[Array, Array, Array]:
        low, high = (
            xp.maximum((total - primary_reach) / q, -secondary_reach),
            xp.minimum((total + primary_reach) / q, secondary_reach),
        )
        width = xp.maximum(high - low, 0)
        edges = low + width * steps
        return (
            edges,
            total - q * edges,
            (width > _SMALLEST**2) * (1 + q) * count / (q * xp.maximum(width, _SMALLEST**2)),
        )

    if chi_p is None:
        edges, primary, scale = grid(1.0, 1.0)
        one, two = (xp.abs(xp.diff(_any_in_plane(xp, s), axis=0)) for s in (primary, edges))
        return xp.stack([edges[:-1], edges[1:]]), one * two * scale
    t_1 = xp.clip(chi_p, _SMALLEST, 1)
    t_2 = xp.minimum(t_1 / secondary_factor(q), 1)
    edges, primary, scale = grid(safe_sqrt(xp, 1 - t_1**2), 1.0)
    first = _density_at(xp, primary, t_1) * _share_below(xp, edges, t_2) * scale
    back, primary, scale = grid(1.0, safe_sqrt(xp, 1 - t_2**2))
    second = _share_below(xp, primary, t_1) * _density_at(xp, back, t_2) * (scale / secondary_factor(q))
    starts, ends = xp.concatenate([edges[:-1], back[:0:-1]]), xp.concatenate([edges[1:], back[-2::-1]])
    return xp.stack([starts, ends]), xp.concatenate([first, second[::-1]])


def density(xp: Namespace, chi_eff: Array, chi_p: Array, mass_ratio: Array) -> Array:
    """p(χ_eff | q), or p(χ_eff, χ_p | q) unless χ_p is None."""
    if xp is not np or len(chi_eff) <= _AT_ONCE:
        return _cells(xp, chi_eff, chi_p, mass_ratio, _DENSITY_CELLS)[1].sum(axis=0)
    return np.concatenate([density(np, *part) for part in _in_parts(chi_eff, chi_p, mass_ratio)])


def _in_parts(*columns: Array) -> Iterator[list[Array]]:
    for start in range(0, len(columns[0]), _AT_ONCE):
        yield [None if column is None else column[start : start + _AT_ONCE] for column in columns]


def _aligned_secondary(xp: Namespace, chi_eff: Array, chi_p: Array, q: Array, u: Array) -> tuple[Array, Array]:
    """A quantile of the secondary's s, and whether it lies in the first round of cells."""
    if xp is np and len(u) > _AT_ONCE:
        results = [_aligned_secondary(np, *part) for part in _in_parts(chi_eff, chi_p, np.broadcast_to(q, len(u)), u)]
        return np.concatenate([s for s, _ in results]), np.concatenate([is_first for _, is_first in results])
    if xp is np and chi_p is not None:  # its arctangents take most of ξ's time, and are quicker in float32
        chi_eff, chi_p, q = (np.asarray(column, np.float32) for column in (chi_eff, chi_p, q))
    (starts, ends), parts = _cells(xp, chi_eff, chi_p, q, _DRAWING_CELLS)
    above = xp.cumsum(parts, axis=0)
    level = u * above[-1]
    cell = xp.minimum((above <= level).sum(axis=0), len(parts) - 1)[None]
    start, end, part, upto = (xp.take_along_axis(array, cell, axis=0)[0] for array in (starts, ends, parts, above))
    aligned = end - xp.clip((upto - level) / xp.maximum(part, 1e-18), 0, 1) * (end - start)
    return xp.clip(aligned, -1, 1), cell[0] < _DRAWING_CELLS


def draw(xp: Namespace, chi_eff: Array, chi_p: Array, q: Array, u: Mapping[str, Array]) -> dict[str, Array]:
    """The four columns. It uses the coordinates a_2 and cos_tilt_2, and a_1 too if χ_p is None."""
    aligned_2, primary_sets_chi_p = _aligned_secondary(xp, chi_eff, chi_p, q, u["cos_tilt_2"])
    aligned = {1: xp.clip((1 + q) * chi_eff - q * aligned_2, -1, 1), 2: aligned_2}

    spins: dict[str, Array] = {}
    for body, s in aligned.items():
        # At a given s, the magnitude is log-uniform from |s| up to its limit.
        least, most, rank = xp.maximum(xp.abs(s), _SMALLEST), 1.0, u[f"a_{body}"]
        if chi_p is not None:
            most = xp.minimum(xp.sqrt(least**2 + (chi_p / (1 if body == 1 else secondary_factor(q))) ** 2), 1)
            rank = xp.where(primary_sets_chi_p == (body == 1), 1.0, u["a_2"])
        magnitude = least * (most / least) ** rank
        spins |= {f"a_{body}": magnitude, f"cos_tilt_{body}": xp.clip(s / magnitude, -1, 1)}
    return spins
