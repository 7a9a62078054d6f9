"""A catalogue's detections in cells. A row has fixed masses, so its VT is shared out exactly, with no sampling."""

from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.table import TILTS, Binaries
from gwpdet.bins import Bins
from gwpdet.catalogues.history import Births, History
from gwpdet.catalogues.partial_sums import Terms, terms_of
from gwpdet.catalogues.shells import ByShell, by_shell
from gwpdet.catalogues.volume_draws import SHELLS_A_LAYER, RunDraws, changes_by_redshift
from gwpdet.cosmology import Cosmology
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation

_COSINES = np.array([-0.7, 0.0, 0.7])  # of the missing tilts, at which the dependence of VT on χ_eff is found
_SLICES = 32  # of the range of χ_eff that those tilts allow


class Block(NamedTuple):
    """Some rows, and what has been found of them."""

    model: Observation
    binaries: Binaries
    births: Births
    history: History
    cosmology: Cosmology
    families: list[ByShell]
    draws: list[list[RunDraws]]  # by family and run
    terms: Array  # weight × VT
    ratios: Array  # VT_k / VT, by draw and row
    unsearched: Array  # the share of VT that lies below the template bank
    groups: Array


def cells_per_row(grid: Bins) -> int:
    """How many numbers one row may need."""
    return (len(grid.edges("redshift")) - 1) * (len(grid.edges("chi_eff")) + DRAWS + _SLICES * bool(grid.chi_eff))


def in_cells(block: Block, grid: Bins) -> Terms:
    binaries, rows = block.binaries, len(block.binaries)
    cell, is_inside = block.groups.astype(int), np.ones(rows, bool)
    for axis in (axis for axis in grid.axes if axis not in ("redshift", "chi_eff")):
        values = binaries.chirp_mass_detector / (1 + binaries.redshift) if "chirp" in axis else getattr(binaries, axis)
        edges = grid.edges(axis)
        cell = cell * (len(edges) - 1) + np.searchsorted(edges, values, side="right") - 1
        is_inside &= (values >= edges[0]) & (values < edges[-1])

    shares, ratios = _by_redshift(block, grid) if grid.redshift else (np.ones((rows, 1)), block.ratios.T)
    values, layers = (block.terms * is_inside)[:, None] * shares, len(grid.edges("chi_eff")) - 1
    row, depth = np.nonzero(values)
    values, cell, source = (
        values[row, depth],
        (cell[row] * shares.shape[1] + depth) * layers,
        row * shares.shape[1] + depth,
    )
    unsearched = np.repeat(block.unsearched, shares.shape[1])
    if not grid.chi_eff:
        return terms_of(cell, values, source, ratios, unsearched)
    by_layer = _by_chi_eff(block, grid)[row, depth]
    entry, layer = np.nonzero(by_layer)
    return terms_of(cell[entry] + layer, values[entry] * by_layer[entry, layer], source[entry], ratios, unsearched)


def _between(edges: Array, own: ByShell) -> Array:
    """A family's detections, by binary and bin of redshift."""
    below = np.zeros((len(own.steps), own.mergers.shape[1] + 1))
    np.cumsum(sum(own.detections), axis=1, out=below[:, 1:])
    shell, part = own.shells.places_of(own.steps, edges)
    before, after = (np.take_along_axis(below, shell + step, axis=1) for step in (0, 1))
    return np.diff(before + part * (after - before))


def _by_redshift(block: Block, grid: Bins) -> tuple[Array, Array]:
    """Each row's shares of its VT; and V_k / V in each, by row and bin together, and by draw."""
    edges = grid.edges("redshift")
    all_edges = np.concatenate([[0], edges, [1e30]])
    with_the_rest: Array = sum(_between(all_edges, own) for own in block.families)
    if (rows := np.flatnonzero(spreads_in_chi_eff(block.binaries))).size:  # a far bin may hold only the tail of P
        given = block.binaries[rows], block.births.of_rows(rows), block.history, block.cosmology
        families = (by_shell(np, family, *given, in_the_tail=True) for family in block.model.families)
        with_the_rest[rows] = sum(_between(all_edges, own) for own in families)
    shares = with_the_rest[:, 1:-1] / (with_the_rest.sum(axis=1, keepdims=True) + 1e-300)
    parts = []
    for own, runs in zip(block.families, block.draws, strict=True):
        places: Array = np.float32(sum(own.shells.places_of(own.steps, edges)) / SHELLS_A_LAYER)
        below = np.clip(places[:, :, None] - np.arange(len(runs[0].layers.depths), dtype=np.float32), 0, 1)
        parts.append(changes_by_redshift(runs, np.diff(below, axis=1)))
    detections, changes = (np.sum(own, axis=0) for own in zip(*parts, strict=True))
    ratios = changes / (detections[..., None] + np.float32(TINY))
    ratios += (1 + 0 * block.ratios[0, :, None, None]).astype(np.float32)  # NaN where the row has no error
    return shares, ratios.reshape(-1, DRAWS)


def _chi_eff_parts(binaries: Binaries) -> tuple[Array, Array]:
    """The part of χ_eff that is known; and by body, how far a missing tilt can move it."""
    q, known, widths = binaries.mass_ratio, 0.0, []
    for largest, tilt in (
        (binaries.a_1 / (1 + q), binaries.cos_tilt_1),
        (binaries.a_2 * q / (1 + q), binaries.cos_tilt_2),
    ):
        cosine = np.full(len(q), np.nan) if tilt is None else tilt
        known = known + largest * np.nan_to_num(cosine)
        widths.append(largest * np.isnan(cosine))
    return known, np.array(widths)


def spreads_in_chi_eff(binaries: Binaries) -> Array:
    """Whether a tilt that matters is missing."""
    return _chi_eff_parts(binaries)[1].sum(axis=0) > 1e-9


def _by_chi_eff(block: Block, grid: Bins) -> Array:
    """Shares by row, bin of redshift and bin of χ_eff."""
    edges, redshifts = grid.edges("chi_eff"), grid.edges("redshift")
    known, widths = _chi_eff_parts(block.binaries)
    below = np.repeat((known[:, None] < edges)[:, None], len(redshifts) - 1, axis=1).astype(np.float32)
    if (spread := np.flatnonzero(spreads_in_chi_eff(block.binaries))).size:
        widths = widths[:, spread]
        weights = _isotropic_slices(widths)[:, None] * _favoured(block, spread, redshifts)
        cumulative = np.concatenate([0 * weights[..., :1], np.cumsum(weights, axis=-1)], axis=-1)
        position = (np.clip((edges - known[spread, None]) / widths.sum(axis=0)[:, None], -1, 1) + 1) / 2 * _SLICES
        place = np.minimum(position.astype(int), _SLICES - 1)[:, None]
        before, after = (np.take_along_axis(cumulative, place + step, axis=-1) for step in (0, 1))
        below = below.astype(float)
        below[spread] = (before + (position[:, None] - place) * (after - before)) / cumulative[..., -1:]
    return np.diff(below)


def _isotropic_slices(widths: Array) -> Array:
    """The share of isotropic tilts in each slice. The sum of two uniform numbers has a trapezium for its density."""
    narrow = np.maximum(widths.min(axis=0) / widths.sum(axis=0), 1e-6)[:, None]
    x = np.linspace(-1, 1, _SLICES + 1)
    corners = ((1, 1), (1 - 2 * narrow, -1), (2 * narrow - 1, -1))
    return np.maximum(np.diff(sum(sign * np.maximum(x + at, 0) ** 2 for at, sign in corners)), 0) / narrow


def _favoured(block: Block, rows: Array, redshifts: Array) -> Array:
    """In proportion to the detections, by row, bin of redshift and slice. Their logarithm is quadratic in χ_eff."""
    binaries, births, logs = block.binaries[rows], block.births.of_rows(rows), []
    for cosine in _COSINES:
        given = {
            name: np.full(len(rows), np.nan) if (tilt := getattr(binaries, name)) is None else tilt for name in TILTS
        }
        tilted = binaries.replace(**{name: np.nan_to_num(tilt, nan=cosine) for name, tilt in given.items()})
        families = (
            by_shell(np, family, tilted, births, block.history, block.cosmology) for family in block.model.families
        )
        logs.append(sum(_between(redshifts, own) for own in families))
    logs = np.log(np.array(logs) + 1e-6 * np.max(logs, axis=0) + 1e-300)
    middles = (np.arange(_SLICES) + 0.5) / _SLICES * 2 - 1
    quadratic = np.vander(middles, 3) @ np.linalg.inv(np.vander(_COSINES))
    return np.exp(np.einsum("sc,crz->rzs", quadratic, logs - logs[1]))
