"""Isotropic spins with magnitudes uniform to 1, given their χ_eff, or their χ_eff and χ_p.

Write s for a spin's component along the orbital angular momentum, and t for the size of its component in the orbital
plane. One spin then has the density t / 2(s² + t²) on the half disc s² + t² ≤ 1, and

    χ_eff = (s_1 + q s_2) / (1 + q),    χ_p = max(t_1, k t_2),    where k = q (3 + 4q) / (4 + 3q).

χ_eff fixes s_1 once s_2 is chosen, so one integral over s_2 is left. Each body's factor in it has a logarithmic peak,
which a sum over points would miss. So s_2 is cut into cells, and each factor is integrated over a cell in closed form.
Arrays of cells have the shape (cells, binaries).
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array, Namespace, safe_sqrt

_CELLS_FOR_DRAWS = 24
_CELLS_FOR_DENSITY = 192
_BATCH = 1024  # NumPy takes this many binaries at a time, so that their cells stay in the processor's cache
_SMALLEST = 1e-6  # a floor on χ_p and on |s|
_SMALLEST_INTEGRAL = 1e-18  # a floor for dividing by a cell's integral, whose square is still a float32


def chi_p_of(xp: Namespace, spins: Mapping[str, Array], mass_ratio: Array) -> Array:
    """Return χ_p, the effective precessing spin.

    Args:
        xp: `numpy` or `jax.numpy`.
        spins: The columns `a_1`, `a_2`, `cos_tilt_1` and `cos_tilt_2`.
        mass_ratio: q = m2 / m1 for each binary.
    """
    t_1 = spins["a_1"] * safe_sqrt(xp, 1 - spins["cos_tilt_1"] ** 2)
    t_2 = spins["a_2"] * safe_sqrt(xp, 1 - spins["cos_tilt_2"] ** 2)
    return xp.maximum(t_1, _secondary_weight(mass_ratio) * t_2)


def largest_chi_p(xp: Namespace, chi_eff: Array, mass_ratio: Array) -> Array:
    """Return the largest χ_p that two spins can have at a given χ_eff.

    The secondary's spin then gives all that it can to χ_eff, which leaves the most of the primary's for the plane.

    Args:
        xp: `numpy` or `jax.numpy`.
        chi_eff: Each binary's χ_eff.
        mass_ratio: Its q = m2 / m1.
    """
    smallest_s_1 = xp.maximum((1 + mass_ratio) * xp.abs(chi_eff) - mass_ratio, 0)
    return xp.sqrt(xp.maximum(1 - smallest_s_1**2, _SMALLEST**2))


def density(xp: Namespace, chi_eff: Array, chi_p: Array, mass_ratio: Array) -> Array:
    """Return p(χ_eff, χ_p | q), or p(χ_eff | q), for isotropic spins with uniform magnitudes.

    Args:
        xp: `numpy` or `jax.numpy`.
        chi_eff: A one-dimensional array of each binary's χ_eff.
        chi_p: Each binary's χ_p, or None for the density of χ_eff alone.
        mass_ratio: Each binary's q = m2 / m1.
    """
    if xp is np and len(chi_eff) > _BATCH:
        return np.concatenate([density(np, *batch) for batch in _batches(chi_eff, chi_p, mass_ratio)])
    return _cells(xp, chi_eff, chi_p, mass_ratio, _CELLS_FOR_DENSITY).integrals.sum(axis=0)


def draw(xp: Namespace, chi_eff: Array, chi_p: Array, q: Array, u: Mapping[str, Array]) -> dict[str, Array]:
    """Draw the magnitudes and tilts of isotropic spins that have a given χ_eff, and perhaps a given χ_p.

    Args:
        xp: `numpy` or `jax.numpy`.
        chi_eff: A one-dimensional array of each binary's χ_eff.
        chi_p: Each binary's χ_p, or None to leave it free.
        q: The mass ratio m2 / m1. It is one number, or one for each binary.
        u: Numbers from 0 to 1 for each binary, under the names `a_2` and `cos_tilt_2`, and `a_1` too if χ_p is free.

    Returns:
        The columns `a_1`, `cos_tilt_1`, `a_2` and `cos_tilt_2`.
    """
    s_2, primary_sets_chi_p = _draw_s_2(xp, chi_eff, chi_p, q, u["cos_tilt_2"])
    s_1 = xp.clip((1 + q) * chi_eff - q * s_2, -1, 1)

    if chi_p is None:
        a_1 = _draw_magnitude(xp, s_1, None, u["a_1"])
        a_2 = _draw_magnitude(xp, s_2, None, u["a_2"])
    else:
        # The body that sets χ_p has the largest t that χ_p allows it, so only the other body needs a uniform number.
        a_1 = _draw_magnitude(xp, s_1, chi_p, xp.where(primary_sets_chi_p, 1.0, u["a_2"]))
        a_2 = _draw_magnitude(xp, s_2, chi_p / _secondary_weight(q), xp.where(primary_sets_chi_p, u["a_2"], 1.0))
    return {"a_1": a_1, "cos_tilt_1": xp.clip(s_1 / a_1, -1, 1), "a_2": a_2, "cos_tilt_2": xp.clip(s_2 / a_2, -1, 1)}


def _secondary_weight(mass_ratio: Array) -> Array:
    """Return k, the factor by which the secondary's t counts in χ_p."""
    return mass_ratio * (3 + 4 * mass_ratio) / (4 + 3 * mass_ratio)


def _batches(*columns: Array) -> Iterator[list[Array]]:
    """Yield the same columns for one batch of binaries at a time. A column that is None stays None."""
    for start in range(0, len(columns[0]), _BATCH):
        rows = slice(start, start + _BATCH)
        yield [None if column is None else column[rows] for column in columns]


def _draw_magnitude(xp: Namespace, s: Array, largest_t: Array, u: Array) -> Array:
    """Draw a spin's magnitude at a given s. It is log-uniform from |s| up to 1, or to where t reaches any limit."""
    smallest = xp.maximum(xp.abs(s), _SMALLEST)
    largest = 1.0 if largest_t is None else xp.minimum(xp.sqrt(smallest**2 + largest_t**2), 1)
    return smallest * (largest / smallest) ** u


def _draw_s_2(xp: Namespace, chi_eff: Array, chi_p: Array, q: Array, u: Array) -> tuple[Array, Array]:
    """Return s_2 at the quantiles `u`, and whether it is the primary that sets any χ_p."""
    if xp is np and len(u) > _BATCH:
        q = np.broadcast_to(q, len(u))
        by_batch = [_draw_s_2(np, *batch) for batch in _batches(chi_eff, chi_p, q, u)]
        s_2, primary_sets_chi_p = zip(*by_batch, strict=True)
        return np.concatenate(s_2), np.concatenate(primary_sets_chi_p)
    if xp is np and chi_p is not None:  # the cells' arctangents take most of ξ's time, and are quicker in float32
        chi_eff = np.asarray(chi_eff, np.float32)
        chi_p = np.asarray(chi_p, np.float32)
        q = np.asarray(q, np.float32)

    cells = _cells(xp, chi_eff, chi_p, q, _CELLS_FOR_DRAWS)
    cumulative = xp.cumsum(cells.integrals, axis=0)
    target = u * cumulative[-1]
    index = xp.minimum((cumulative <= target).sum(axis=0), len(cumulative) - 1)

    def in_chosen_cell(by_cell: Array) -> Array:
        return xp.take_along_axis(by_cell, index[None], axis=0)[0]

    # Within its cell, s_2 is taken to be uniform.
    start = in_chosen_cell(cells.starts)
    end = in_chosen_cell(cells.ends)
    integral = xp.maximum(in_chosen_cell(cells.integrals), _SMALLEST_INTEGRAL)
    share_left_over = xp.clip((in_chosen_cell(cumulative) - target) / integral, 0, 1)
    s_2 = end - share_left_over * (end - start)
    return xp.clip(s_2, -1, 1), index < _CELLS_FOR_DRAWS


class _Cells(NamedTuple):
    """Cells in s_2, each with its part of the density of χ_eff and any χ_p."""

    starts: Array
    ends: Array
    integrals: Array


class _Edges(NamedTuple):
    """The edges of equal cells along the line of one χ_eff, in the plane of s_1 and s_2."""

    s_1: Array
    s_2: Array
    scale: Array  # it turns the product of both bodies' shares in a cell into a density of χ_eff


def _cells(xp: Namespace, chi_eff: Array, chi_p: Array, q: Array, count: int) -> _Cells:
    """Return `count` cells in s_2 if χ_p is None, and otherwise twice as many.

    The first half are then those in which the primary sets χ_p, in rising order of s_2. In the second half the
    secondary sets it, and they run back down, so that s_2 has no great jump from one half to the other.
    """
    if chi_p is None:
        edges = _edges(xp, chi_eff, q, count, largest_s_1=1.0, largest_s_2=1.0)
        integrals = _share_at_any_t(xp, edges.s_1) * _share_at_any_t(xp, edges.s_2) * edges.scale
        return _Cells(edges.s_2[:-1], edges.s_2[1:], integrals)

    # The body that sets χ_p has this t, and the other has less than its own.
    k = _secondary_weight(q)
    t_1 = xp.clip(chi_p, _SMALLEST, 1)
    t_2 = xp.minimum(t_1 / k, 1)

    first = _edges(xp, chi_eff, q, count, largest_s_1=_largest_s(xp, t_1), largest_s_2=1.0)
    primary_sets_it = _density_at_t(xp, first.s_1, t_1) * _share_below_t(xp, first.s_2, t_2) * first.scale
    second = _edges(xp, chi_eff, q, count, largest_s_1=1.0, largest_s_2=_largest_s(xp, t_2))
    secondary_sets_it = _share_below_t(xp, second.s_1, t_1) * _density_at_t(xp, second.s_2, t_2) * (second.scale / k)

    falling_s_2 = second.s_2[::-1]
    return _Cells(
        starts=xp.concatenate([first.s_2[:-1], falling_s_2[:-1]]),
        ends=xp.concatenate([first.s_2[1:], falling_s_2[1:]]),
        integrals=xp.concatenate([primary_sets_it, secondary_sets_it[::-1]]),
    )


def _edges(xp: Namespace, chi_eff: Array, q: Array, count: int, largest_s_1: Array, largest_s_2: Array) -> _Edges:
    """Return the edges of `count` cells that cover every s_2 at which both |s_1| and |s_2| are within their limits."""
    weighted_sum = (1 + q) * xp.clip(chi_eff, -1 + _SMALLEST, 1 - _SMALLEST)  # s_1 + q s_2
    lowest_s_2 = xp.maximum((weighted_sum - largest_s_1) / q, -largest_s_2)
    highest_s_2 = xp.minimum((weighted_sum + largest_s_1) / q, largest_s_2)
    span = xp.maximum(highest_s_2 - lowest_s_2, 0)

    s_2 = lowest_s_2 + span * np.linspace(0, 1, count + 1, dtype=weighted_sum.dtype)[:, None]
    s_1 = weighted_sum - q * s_2

    # A cell is q × span / count wide in s_1, and ds_1 / dχ_eff is 1 + q. The scale is zero if no s_2 is possible.
    is_possible = span > _SMALLEST**2
    scale = is_possible * (1 + q) * count / (q * xp.maximum(span, _SMALLEST**2))
    return _Edges(s_1, s_2, scale)


def _largest_s(xp: Namespace, t: Array) -> Array:
    """Return the largest |s| that a spin can have at this t."""
    return safe_sqrt(xp, 1 - t**2)


def _clip_to_disc(xp: Namespace, s: Array, t: Array) -> Array:
    """Return the nearest s that a spin can have at this t."""
    largest = _largest_s(xp, t)
    return xp.minimum(xp.maximum(s, -largest), largest)


def _cumulative_at_any_t(xp: Namespace, s: Array) -> Array:
    """Return the integral from 0 to s of p(s) = −ln |s| / 2, which is one spin's density whatever its t."""
    return s * (1 - xp.log(xp.maximum(xp.abs(s), TINY))) / 2


def _share_at_any_t(xp: Namespace, s_edges: Array) -> Array:
    """Return the share of one body's spins whose s lies in each cell."""
    return xp.abs(xp.diff(_cumulative_at_any_t(xp, s_edges), axis=0))


def _density_at_t(xp: Namespace, s_edges: Array, t: Array) -> Array:
    """Return the share of one body's spins whose s lies in each cell, per unit of t, at this t."""
    angles = xp.arctan(_clip_to_disc(xp, s_edges, t) / t)
    return xp.abs(xp.diff(angles, axis=0)) / 2


def _share_below_t(xp: Namespace, s_edges: Array, t: Array) -> Array:
    """Return the share of one body's spins whose s lies in each cell, and whose in-plane component is below t."""
    s = _clip_to_disc(xp, s_edges, t)
    cumulative = s * xp.log1p(t**2 / (s**2 + _SMALLEST**3)) / 4 + t / 2 * xp.arctan(s / t)
    # At any larger |s|, the edge of the disc keeps every spin below t.
    cumulative += _cumulative_at_any_t(xp, s_edges) - _cumulative_at_any_t(xp, s)
    return xp.abs(xp.diff(cumulative, axis=0))
