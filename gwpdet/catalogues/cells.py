"""A catalogue's detections in the cells of a grid. Each row's VT is shared out exactly, with no sampling.

A row has fixed masses, so it lies in one bin of each axis of mass. Its VT is spread over the bins of redshift. It is
spread over those of χ_eff too if one of its tilts is missing. A merger in a list has a fixed redshift as well.
"""

from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.table import Binaries
from gwpdet.bins import Bins
from gwpdet.catalogues.blocks import Block, BlockVolumes
from gwpdet.catalogues.partial_sums import CellSums, detection_sums, rate_sums
from gwpdet.catalogues.shells import ShellDetections, with_missing_tilts_at
from gwpdet.catalogues.volume_draws import changes_by_redshift
from gwpdet.network.card import DRAWS

TRIAL_COSINES = np.array([-0.7, 0.0, 0.7])  # of the missing tilts, at which the dependence of VT on χ_eff is found
NUMBERS_PER_EVALUATION = 100  # so many numbers in cells cost about as much as one evaluation of the network
_SLICES = 32  # of the range of χ_eff that a row's missing tilts allow
_NEGLIGIBLE_SPREAD = 1e-9  # in χ_eff


class _ChiEffRange(NamedTuple):
    """The values of χ_eff that each binary's missing tilts allow."""

    centre: Array  # the part of χ_eff that comes from the tilts that are given
    half_widths: Array  # how far each body's missing tilt can move it either way, by body and binary


def numbers_per_row(grid: Bins) -> int:
    """Return how many numbers one row may need in memory, to be shared among the cells of a `grid`."""
    per_redshift_bin = len(grid.edges("chi_eff")) + DRAWS
    if grid.chi_eff:
        per_redshift_bin += _SLICES
    return _bin_count(grid, "redshift") * per_redshift_bin


def sums_in_cells(block: Block, volumes: BlockVolumes, grid: Bins) -> CellSums:
    """Return what a block adds to the sums of weight × VT in each cell of a grid.

    Args:
        block: The rows.
        volumes: Their VT. If the grid has bins of redshift, the draws must have their trends.
        grid: The cells. They are numbered by group, then by the axes of mass, by redshift and by χ_eff.
    """
    summed = volumes.summed
    mass_cell, is_inside = _fixed_cells(block.binaries, block.groups, grid, spread_axes=("redshift", "chi_eff"))
    if grid.redshift:
        redshift_shares = _redshift_shares(block, volumes, grid.edges("redshift"))
        draw_ratios = _draw_ratios_by_redshift(volumes, grid.edges("redshift"))
    else:
        redshift_shares = np.ones((len(block.binaries), 1))
        draw_ratios = summed.draw_ratios.T
    redshift_bins = _bin_count(grid, "redshift")
    unsearched_shares = np.repeat(summed.unsearched_shares, redshift_bins)

    # A piece is one row in one bin of redshift. Most are empty, and only the others go on.
    terms_by_piece = (block.weights * summed.vt * is_inside)[:, None] * redshift_shares
    row, redshift_bin = np.nonzero(terms_by_piece)
    terms = terms_by_piece[row, redshift_bin]
    pieces = row * redshift_bins + redshift_bin
    cells = mass_cell[row] * redshift_bins + redshift_bin

    if grid.chi_eff:
        tilted_detections = _tilted_detections(block, grid.edges("redshift"))
        chi_eff_shares = _chi_eff_shares(block.binaries, grid, tilted_detections)[row, redshift_bin]
        entry, chi_eff_bin = np.nonzero(chi_eff_shares)
        terms = terms[entry] * chi_eff_shares[entry, chi_eff_bin]
        pieces = pieces[entry]
        cells = cells[entry] * _bin_count(grid, "chi_eff") + chi_eff_bin
    return detection_sums(cells, terms, pieces, draw_ratios, unsearched_shares)


class Mergers(NamedTuple):
    """Some rows of a list of mergers, and their detections in one run or in a sum.

    Args:
        binaries: The rows, each at its own redshift.
        groups: The number of each row's group.
        detections: Each row's weight × P.
        draw_ratios: P_k / P, by draw and row.
        unsearched_shares: The share of each row's detections that lies below the template bank.
    """

    binaries: Binaries
    groups: Array
    detections: Array
    draw_ratios: Array
    unsearched_shares: Array

    def sums(self, cells: Array, terms: Array, rows: Array) -> CellSums:
        """Return the sums of some `terms` in their `cells`. Each term is all or part of one of these `rows`."""
        return detection_sums(cells, terms, rows, self.draw_ratios.T, self.unsearched_shares)


def merger_sums_in_cells(mergers: Mergers, tilted_probabilities: Array, grid: Bins) -> CellSums:
    """Return what some rows of a list of mergers add to the sums of weight × P in each cell of a grid.

    Args:
        mergers: The rows.
        tilted_probabilities: P of the rows that `spreads_in_chi_eff` picks, with their missing tilts at each of
            TRIAL_COSINES, by cosine and row. Only a grid with bins of χ_eff uses it.
        grid: The cells, which are numbered as for `sums_in_cells`.
    """
    cell, is_inside = _fixed_cells(mergers.binaries, mergers.groups, grid, spread_axes=("chi_eff",))
    terms_by_bin = (mergers.detections * is_inside)[:, None]
    if grid.chi_eff:
        in_one_redshift_bin = tilted_probabilities[:, :, None]
        terms_by_bin = terms_by_bin * _chi_eff_shares(mergers.binaries, grid, in_one_redshift_bin)[:, 0]
    row, chi_eff_bin = np.nonzero(terms_by_bin)
    cells = cell[row] * _bin_count(grid, "chi_eff") + chi_eff_bin
    return mergers.sums(cells, terms_by_bin[row, chi_eff_bin], row)


def numbers_per_merger(grid: Bins) -> int:
    """Return how many numbers one row of a list may need in memory, to be shared among the cells of a `grid`."""
    return numbers_per_row(grid) // _bin_count(grid, "redshift")


def merger_rate_sums(block: Block, redshifts: list[float]) -> CellSums:
    """Return what a block adds to the sums of weight × ψ(z), whose cells are numbered by group and then by redshift.

    Args:
        block: The rows.
        redshifts: Where the merger rate is wanted.
    """
    rates = block.weights[:, None] * block.history.rate(block.births, np.array([redshifts]))
    cells = block.groups[:, None].astype(int) * len(redshifts) + np.arange(len(redshifts))
    return rate_sums(cells.ravel(), rates.ravel())


def _bin_count(grid: Bins, axis: str) -> int:
    """Return the number of bins along an axis, which is 1 if the grid leaves it out."""
    return len(grid.edges(axis)) - 1


def _fixed_cells(binaries: Binaries, groups: Array, grid: Bins, spread_axes: tuple[str, ...]) -> tuple[Array, Array]:
    """Return each row's cell among the groups and the axes that it is not spread along, and whether it is in any."""
    cell = groups.astype(int)
    is_inside = np.ones(len(binaries), bool)
    for axis in grid.axes:
        if axis in spread_axes:
            continue
        if axis == "chirp_mass_source":
            values = binaries.chirp_mass_detector / (1 + binaries.redshift)
        else:
            values = getattr(binaries, axis)
        edges = grid.edges(axis)
        bin_on_axis = np.searchsorted(edges, values, side="right") - 1
        cell = cell * _bin_count(grid, axis) + bin_on_axis
        is_inside &= (values >= edges[0]) & (values < edges[-1])
    return cell, is_inside


def _detections_between(edges: Array, shells_by_family: list[ShellDetections]) -> Array:
    """Return the detections of all runs in Gpc³ yr, by binary and bin of redshift."""
    in_bins: Array = 0
    for shells in shells_by_family:
        binary_count, shell_count = shells.mergers.shape
        cumulative = np.zeros((binary_count, shell_count + 1))
        np.cumsum(sum(shells.detections), axis=1, out=cumulative[:, 1:])
        shell, fraction = shells.grid.locate(shells.rungs, edges)
        in_bins = in_bins + np.diff(_interpolate(cumulative, shell, fraction))
    return in_bins


def _interpolate(table: Array, index: Array, fraction: Array) -> Array:
    """Read a table along its last axis, at a fraction of the way from each index to the next."""
    before = np.take_along_axis(table, index, axis=-1)
    after = np.take_along_axis(table, index + 1, axis=-1)
    return before + fraction * (after - before)


def _redshift_shares(block: Block, volumes: BlockVolumes, edges: Array) -> Array:
    """Return the share of each row's VT that lies in each bin of redshift."""
    # One more bin at each end holds the detections outside the grid.
    padded_edges = np.concatenate([[0], edges, [1e30]])
    detections = _detections_between(padded_edges, volumes.shells)

    # A far bin may hold only the tail of P, where the usual average over missing tilts is not precise.
    rows = np.flatnonzero(spreads_in_chi_eff(block.binaries))
    if rows.size:
        precise_shells = block.of_rows(rows).shells_by_family(precise_tail=True)
        detections[rows] = _detections_between(padded_edges, precise_shells)
    return detections[:, 1:-1] / (detections.sum(axis=1, keepdims=True) + 1e-300)


def _draw_ratios_by_redshift(volumes: BlockVolumes, edges: Array) -> Array:
    """Return V_k / V for each row in each bin of redshift, in shape (rows × bins, draws)."""
    detections: Array = 0
    changes: Array = 0
    for shells, draws in zip(volumes.shells, volumes.draws, strict=True):
        family_detections, family_changes = changes_by_redshift(shells, draws, edges)
        detections = detections + family_detections
        changes = changes + family_changes
    ratios = changes / (detections[..., None] + np.float32(TINY))
    ratios += 1  # in place, because this is the largest array here
    has_no_model_error = ~np.isfinite(volumes.summed.draw_ratios[0])
    ratios[has_no_model_error] = np.nan
    return ratios.reshape(-1, DRAWS)


def _chi_eff_range(binaries: Binaries) -> _ChiEffRange:
    """Split χ_eff into the part that is known, and the parts that depend on a missing tilt."""
    q = binaries.mass_ratio
    # Each body adds this much to χ_eff, times the cosine of its tilt.
    largest_parts = (binaries.a_1 / (1 + q), binaries.a_2 * q / (1 + q))
    tilts = (binaries.cos_tilt_1, binaries.cos_tilt_2)
    centre = np.zeros(len(q))
    half_widths = []
    for largest_part, tilt in zip(largest_parts, tilts, strict=True):
        cosine = np.full(len(q), np.nan) if tilt is None else tilt
        centre += largest_part * np.nan_to_num(cosine)
        half_widths.append(largest_part * np.isnan(cosine))
    return _ChiEffRange(centre, np.array(half_widths))


def spreads_in_chi_eff(binaries: Binaries) -> Array:
    """Return which of the `binaries` have no one χ_eff, because the tilt of a spinning body is missing."""
    return _chi_eff_range(binaries).half_widths.sum(axis=0) > _NEGLIGIBLE_SPREAD


def _tilted_detections(block: Block, redshift_edges: Array) -> Array:
    """Return the detections of the rows that lack a tilt, by trial cosine, row and bin of redshift."""
    rows = np.flatnonzero(spreads_in_chi_eff(block.binaries))
    detections = np.empty((len(TRIAL_COSINES), len(rows), len(redshift_edges) - 1))
    if rows.size:
        lacking = block.of_rows(rows)
        for trial, cosine in enumerate(TRIAL_COSINES):
            tilted = lacking._replace(binaries=with_missing_tilts_at(lacking.binaries, cosine))
            detections[trial] = _detections_between(redshift_edges, tilted.shells_by_family())
    return detections


def _chi_eff_shares(binaries: Binaries, grid: Bins, tilted_detections: Array) -> Array:
    """Return the share in each bin of χ_eff, of each row's detections in each bin of redshift.

    The `tilted_detections` are those of the rows that lack a tilt, by trial cosine, row and bin of redshift.
    """
    edges = grid.edges("chi_eff")
    centre, half_widths = _chi_eff_range(binaries)
    redshift_bins = tilted_detections.shape[-1]

    # Where χ_eff is known, the share below an edge is all or nothing. Shares are by row, bin of redshift and edge.
    is_below = centre[:, None] < edges
    share_below = np.repeat(is_below[:, None], redshift_bins, axis=1).astype(np.float32)

    rows = np.flatnonzero(spreads_in_chi_eff(binaries))
    if rows.size:
        spread = _ChiEffRange(centre[rows], half_widths[:, rows])
        share_below = share_below.astype(float)
        share_below[rows] = _share_below_edges(spread, tilted_detections, grid)
    return np.diff(share_below)


def _share_below_edges(spread: _ChiEffRange, tilted_detections: Array, grid: Bins) -> Array:
    """Return the share of the detections below each edge of χ_eff, by row, bin of redshift and edge.

    Every row here lacks a tilt. Its range of χ_eff is cut into slices, whose detections are in proportion to their
    share of isotropic tilts and to how well they are detected.
    """
    isotropic_weights = _isotropic_weights(spread.half_widths)
    weights = isotropic_weights[:, None] * _relative_detections(tilted_detections)
    cumulative = np.concatenate([np.zeros_like(weights[..., :1]), np.cumsum(weights, axis=-1)], axis=-1)

    scaled_edges = (grid.edges("chi_eff") - spread.centre[:, None]) / spread.half_widths.sum(axis=0)[:, None]
    edges_in_slices = ((np.clip(scaled_edges, -1, 1) + 1) / 2 * _SLICES)[:, None]
    edge_slice = np.minimum(edges_in_slices.astype(int), _SLICES - 1)
    return _interpolate(cumulative, edge_slice, edges_in_slices - edge_slice) / cumulative[..., -1:]


def _isotropic_weights(half_widths: Array) -> Array:
    """Return weights in proportion to the share of isotropic tilts in each slice, by binary and slice.

    With the range of χ_eff scaled to run from −1 to 1, it is the sum of two uniform numbers. Its density is then a
    trapezium, and its cumulative distribution is a sum of parabolas that start at the trapezium's corners.
    """
    narrower = np.maximum(half_widths.min(axis=0) / half_widths.sum(axis=0), 1e-6)[:, None]
    flat_top = 1 - 2 * narrower  # the density is constant from minus this to plus this
    slice_edges = np.linspace(-1, 1, _SLICES + 1)

    def parabola_from(corner: Array) -> Array:
        return np.maximum(slice_edges - corner, 0) ** 2

    cumulative = parabola_from(-1) - parabola_from(-flat_top) - parabola_from(flat_top)
    return np.maximum(np.diff(cumulative), 0) / narrower


def _relative_detections(tilted_detections: Array) -> Array:
    """Return the detections relative to those at the centre of the range, by row, bin of redshift and slice.

    They are known at three tilts, and their logarithm is taken to be quadratic in χ_eff.
    """
    # The floor keeps the parabola tame in a bin that is seen at some of the tilts only.
    log_detections = np.log(tilted_detections + 1e-6 * tilted_detections.max(axis=0) + 1e-300)
    log_ratios = log_detections - log_detections[1]

    slice_middles = (np.arange(_SLICES) + 0.5) / _SLICES * 2 - 1
    parabola_weights = np.vander(slice_middles, 3) @ np.linalg.inv(np.vander(TRIAL_COSINES))  # by slice and cosine
    return np.exp(np.einsum("sc,crz->rzs", parabola_weights, log_ratios))
