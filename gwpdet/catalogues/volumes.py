"""Each binary's sensitive volume: VT = Σ_runs T ∫ P (dV_c/dz) ψ(z) / (1 + z) dz, to the end of each run's domain.

This module answers the request. It validates the table, counts the work, and takes the rows in blocks on every core.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gwpdet.answers import Note, distinct_notes
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.bins import grids_of
from gwpdet.catalogues.blocks import Block, BlockVolumes, Volumes, block_volumes, in_blocks
from gwpdet.catalogues.cells import (
    NUMBERS_PER_EVALUATION,
    TRIAL_COSINES,
    merger_rate_sums,
    numbers_per_row,
    spreads_in_chi_eff,
    sums_in_cells,
)
from gwpdet.catalogues.history import History
from gwpdet.catalogues.partial_sums import (
    Accumulator,
    ByFigure,
    CellSums,
    PartialSums,
    check_cells,
    detection_sums,
    groups_of,
)
from gwpdet.catalogues.sampling_check import metallicity_counts
from gwpdet.catalogues.shells import HEAVY_NODE_FACTOR, needs_more_nodes, nodes_for
from gwpdet.catalogues.source_rows import SourceRows, source_rows
from gwpdet.catalogues.totals import with_totals
from gwpdet.cosmology import cosmology_for
from gwpdet.network.averaging import Plan, missing_angles
from gwpdet.network.observation import Observation
from gwpdet.requests import VtOptions
from gwpdet.results import ModelIdentity, VtAnswer
from gwpdet.selection.costs import Limits
from gwpdet.selection.model_error import scatter
from gwpdet.selection.probability import fill_notes
from gwpdet.selection.template_bank import LARGEST_UNSEARCHED_SHARE, UNSEARCHED_NOTE

_TILT_NODES = 16  # in a usual average over tilts


class _BlockAnswer(NamedTuple):
    """What one block of rows gives to the answer."""

    vt: Array  # by row, in Gpc³ yr
    model_error: Array  # by row
    sums: ByFigure[CellSums]
    notes: list[Note]


def sensitive_vt(model: Observation, columns: Columns, options: VtOptions, limits: Limits) -> VtAnswer:
    """Return the answer of /vt: each row's VT in Gpc³ yr, and the table's totals.

    Args:
        model: The run or sum of runs.
        columns: The user's table of binaries.
        options: The request.
        limits: How much work one call may ask for.
    """
    limits.check("binaries", columns.rows, "binaries")
    groups = groups_of(columns, options)
    check_cells(len(groups.labels), options, limits)
    cosmology = cosmology_for(options.cosmology)
    history = History(model, options, cosmology)
    accumulator = Accumulator(model, options, groups.labels)
    notes = [*columns.notes, *model.notes, *history.notes]
    vt = np.full(columns.rows, np.nan)
    model_error = np.full(columns.rows, np.nan)
    if columns.rows == 0:
        answer = _answer_for_rows(model, vt, model_error, np.zeros(0, bool), notes)
        return with_totals(answer, accumulator.partial_sums(), options)

    rows = source_rows(model, columns, options, history)
    checked = rows.checked
    in_domain, row_notes = checked.finish()
    notes += [*rows.notes, *row_notes, *fill_notes(missing_angles(checked.binaries) * checked.wanted)]
    limits.check("evaluations", volumes_cost(model, rows, options), "binaries")

    table = Block(model, cosmology, history, checked.binaries, rows.births, rows.weights, groups.places)
    wanted = np.flatnonzero(checked.wanted)

    def answer_block(block_rows: Array) -> _BlockAnswer:
        return _answer_block(table.of_rows(block_rows), options)

    for block_rows, block_answer in in_blocks(answer_block, wanted, _numbers_for_totals(options)):
        vt[block_rows] = block_answer.vt
        model_error[block_rows] = block_answer.model_error
        accumulator.add(block_answer.sums)
        notes = distinct_notes([*notes, *block_answer.notes])
    if checked.absent is not None:  # these rows are not mergers, so their VT is exactly zero
        vt[checked.absent] = 0
        model_error[checked.absent] = 0 if model.card.draws else np.nan

    sums = _with_sums_before_selection(accumulator.partial_sums(), table, wanted, options)
    return with_totals(_answer_for_rows(model, vt, model_error, in_domain, notes), sums, options)


def _answer_for_rows(
    model: Observation, vt: Array, model_error: Array, in_domain: Array, notes: list[Note]
) -> VtAnswer:
    """Return an answer that has no totals yet."""
    return VtAnswer(
        sensitive_vt=vt,
        model_error=model_error,
        in_domain=in_domain,
        notes=distinct_notes(notes),
        model=ModelIdentity.in_this_release(model.identity),
    )


def _with_sums_before_selection(sums: PartialSums, table: Block, wanted: Array, options: VtOptions) -> PartialSums:
    """Add the sums that need no network: the count of wanted rows, their local merger rate and their metallicities."""
    sums = replace(sums, rows=len(wanted))
    if options.n_observed is not None:
        local_rates = table.history.rate(table.births.of_rows(wanted), np.zeros((1, 1)))
        sums = replace(sums, local_rate=float(np.sum(table.weights[wanted, None] * local_rates)))
    if options.stars:
        counts = metallicity_counts(options.stars.sampled, table.births.log_metallicity[wanted])
        sums = replace(sums, metallicity_counts=counts)
    return sums


def _answer_block(block: Block, options: VtOptions) -> _BlockAnswer:
    """Return one block's VT and its sums. A row that lies too much below any run's template bank gets NaN."""
    has_redshift_bins = any(grid.redshift for grid in grids_of(options.bins))
    volumes = block_volumes(block, with_trend=has_redshift_bins)
    sums = _block_sums(block, volumes, options)

    notes = list(volumes.notes)
    is_unsearched = np.max([run.unsearched_shares for run in volumes.by_run], axis=0) > LARGEST_UNSEARCHED_SHARE
    if is_unsearched.any():
        notes.append(UNSEARCHED_NOTE)
    vt = np.where(is_unsearched, np.nan, volumes.summed.vt)
    model_error = np.where(is_unsearched, np.nan, scatter(volumes.summed.draw_ratios, block.model))
    return _BlockAnswer(vt, model_error, sums, notes)


def _block_sums(block: Block, volumes: BlockVolumes, options: VtOptions) -> ByFigure[CellSums]:
    """Return what one block adds to each figure that the request asks for."""
    every_row = np.arange(len(block.binaries))

    def sums_by_group(run_or_sum: Volumes) -> CellSums:
        terms = block.weights * run_or_sum.vt
        return detection_sums(block.groups, terms, every_row, run_or_sum.draw_ratios.T, run_or_sum.unsearched_shares)

    return ByFigure(
        total=sums_by_group(volumes.summed),
        by_run=[sums_by_group(run) for run in volumes.by_run] if block.model.is_sum else [],
        merger_rates=merger_rate_sums(block, options.merger_rate_at) if options.merger_rate_at else None,
        by_grid=[sums_in_cells(block, volumes, grid) for grid in grids_of(options.bins)],
    )


def _numbers_for_totals(options: VtOptions) -> int:
    """Return how many numbers each row needs for the merger rates and the cells."""
    in_cells = sum(numbers_per_row(grid) for grid in grids_of(options.bins))
    return len(options.merger_rate_at or ()) + in_cells


def volumes_cost(model: Observation, rows: SourceRows, options: VtOptions) -> float:
    """Return the work of `sensitive_vt`, in evaluations of the network.

    Args:
        model: The run or sum of runs.
        rows: The validated table.
        options: The request, whose merger rates and cells add to the work.
    """
    binaries = rows.checked.binaries
    wanted = rows.checked.wanted
    missing = missing_angles(binaries)

    # Rows that lack a tilt are worked out again: at a few tilts for bins of χ_eff, and by quadrature for redshift.
    repeats = 0
    for grid in grids_of(options.bins):
        if grid.chi_eff:
            repeats += len(TRIAL_COSINES)
        if grid.redshift:
            repeats += _TILT_NODES
    repeated_rows = repeats * int(np.count_nonzero(wanted & spreads_in_chi_eff(binaries)))

    evaluations = 0
    for family in model.families:
        nodes = nodes_for(family, binaries)
        is_heavy = wanted & needs_more_nodes(family, binaries)
        evaluations += nodes * Plan(family, binaries, missing, wanted & ~is_heavy).evaluations
        if is_heavy.any():
            evaluations += HEAVY_NODE_FACTOR * nodes * Plan(family, binaries, missing, is_heavy).evaluations
        evaluations += repeated_rows * nodes * len(family.runs)
    return evaluations + np.count_nonzero(wanted) * _numbers_for_totals(options) / NUMBERS_PER_EVALUATION
