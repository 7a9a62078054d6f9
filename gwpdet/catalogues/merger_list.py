"""The detections expected of a list of mergers, whose rows have their own redshifts: Σ weight × P.

This module answers /pdet. Its totals come from the same sums as a catalogue's volumes, with P in place of VT.

The model's error follows from each row's P_k / P, where k is one of the model's draws. One evaluation gives that ratio
in every draw, for the mean over orientation and sky. A row with its own angles can be much nearer to the threshold than
that mean, or much farther, so each draw is run on it in turn. Either way, a missing tilt is taken as a right angle.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gwpdet.answers import distinct_notes, note
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.histories import WEIGHTS
from gwpdet.binaries.names import normalise
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.bins import grids_of
from gwpdet.catalogues.blocks import in_blocks
from gwpdet.catalogues.cells import (
    NUMBERS_PER_EVALUATION,
    TRIAL_COSINES,
    Mergers,
    merger_sums_in_cells,
    numbers_per_merger,
    spreads_in_chi_eff,
)
from gwpdet.catalogues.partial_sums import Accumulator, ByFigure, CellSums, check_cells, groups_of
from gwpdet.catalogues.shells import with_missing_tilts_at
from gwpdet.catalogues.totals import with_totals
from gwpdet.catalogues.volume_draws import for_the_draws
from gwpdet.network.averaging import Plan, missing_angles
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation
from gwpdet.requests import PdetOptions
from gwpdet.results import PdetAnswer
from gwpdet.selection import probability
from gwpdet.selection.costs import Limits
from gwpdet.selection.model_error import FAINTEST_PROBABILITY, draw_ratios, ratios_of_total
from gwpdet.selection.probability import CheckedBlock
from gwpdet.selection.template_bank import UNSEARCHED_NOTE
from gwpdet.threads import parallel_map

ONLY_FOR_A_LIST = "is for a list of mergers: a table with its own redshifts or distances, of which no volume is asked"
_EVALUATIONS_FOR_THE_DRAWS = 4  # of one row in one run


def evaluate(model: Observation, columns: Columns, options: PdetOptions, limits: Limits) -> PdetAnswer:
    """Return the answer of /pdet: each row's probability of detection, and the detections expected of them all.

    Args:
        model: The run or sum of runs.
        columns: The user's table, with a redshift or a distance in each row.
        options: The request.
        limits: How much work one call may ask for.
    """
    if not needs_sums(columns, options):
        return with_plain_count(probability.evaluate(model, columns, options, limits), options)

    limits.check("binaries", columns.rows, "binaries")
    groups = groups_of(columns, options)
    check_cells(len(groups.labels), options, limits)
    blocks = probability.checked_blocks(model, columns, options, for_totals=True)
    limits.check("evaluations", sum(_cost(model, block, options) for block in blocks), "binaries")

    by_run_of_blocks = parallel_map(lambda block: block.plan.by_run(), blocks)
    accumulator = Accumulator(model, options, groups.labels)
    for block, probability_by_run in zip(blocks, by_run_of_blocks, strict=True):
        for block_sums in _sums_of_block(model, block, probability_by_run, groups.places[block.start :], options):
            accumulator.add(block_sums)
    sums = replace(accumulator.partial_sums(), rows=sum(int(block.wanted.sum()) for block in blocks))

    probabilities = [model.mean_over_runs(by_run) for by_run in by_run_of_blocks]
    answer = probability.answer_for_rows(model, columns, options, blocks, probabilities)
    if options.duration_yr is None:
        message = (
            f"The rows are counted as the mergers of the model's observing time, {model.observing_time_yr:.3g} yr. "
            "If they span another time, give duration_yr."
        )
        answer["notes"] = distinct_notes([*answer.notes, note("duration_assumed", message)])
    return with_totals(answer, sums, options)


def needs_sums(columns: Columns, options: PdetOptions) -> bool:
    """Return whether a request gets the full totals, which have the model's error and are made from partial sums.

    Args:
        columns: The user's table.
        options: The request.
    """
    if options.totals is not None:
        return options.totals
    return options.asks_for_totals or any(normalise(name) in WEIGHTS for name in columns.values)


def with_plain_count(answer: PdetAnswer, options: PdetOptions) -> PdetAnswer:
    """Return an answer with Σ P and its sampling error, which cost nothing, for a table that `needs_sums` passes over.

    Args:
        answer: Each row's probability.
        options: The request, which may want no totals at all.
    """
    if options.totals is False or UNSEARCHED_NOTE in answer.notes:  # without those rows, the count would be too low
        return answer
    answered = answer.pdet[~np.isnan(answer.pdet)]
    error = np.sqrt(np.square(answered).sum())
    return PdetAnswer(answer, expected_detections=float(answered.sum()), expected_detections_error=float(error))


def mergers_per_weight(model: Observation, options: PdetOptions) -> float:
    """Return how many mergers in the model's observing time a row of unit weight stands for.

    Args:
        model: The run or sum of runs.
        options: The request, whose `duration_yr` may say what time the rows span.
    """
    return 1.0 if options.duration_yr is None else model.observing_time_yr / options.duration_yr


def _sums_of_block(
    model: Observation, block: CheckedBlock, probability_by_run: Array, groups: Array, options: PdetOptions
) -> Iterator[ByFigure[CellSums]]:
    """Yield the sums of a block's mergers, a few thousand rows at a time. The `groups` start at its first row."""
    # A merger falls in each run of a sum with a chance in proportion to that run's time.
    mergers_by_run = mergers_per_weight(model, options) * np.array(model.time_shares)[:, None]

    def sums_of_rows(rows: Array) -> ByFigure[CellSums]:
        detections_by_run = mergers_by_run * block.weights[rows] * probability_by_run[:, rows]
        return _sums(model, block.binaries[rows], groups[rows], detections_by_run, options)

    for _, sums in in_blocks(sums_of_rows, np.flatnonzero(block.wanted), _numbers_for_cells(options)):
        yield sums


def _sums(
    model: Observation, binaries: Binaries, groups: Array, detections_by_run: Array, options: PdetOptions
) -> ByFigure[CellSums]:
    """Return what some mergers add to each figure that the request asks for."""
    ratios_by_run = _draw_ratios(model, binaries, options)
    unsearched_by_run = model.unsearched(binaries) or np.zeros_like(detections_by_run)
    by_run = []
    for detections, ratios, is_unsearched in zip(detections_by_run, ratios_by_run, unsearched_by_run, strict=True):
        by_run.append(Mergers(binaries, groups, detections, ratios, is_unsearched))
    summed = _sum_over_runs(by_run) if model.is_sum else by_run[0]

    every_row = np.arange(len(binaries))

    def sums_by_group(mergers: Mergers) -> CellSums:
        return mergers.sums(groups, mergers.detections, every_row)

    tilted_probabilities = None
    if _has_chi_eff_bins(options):
        lacking_tilts = binaries[spreads_in_chi_eff(binaries)]
        tilted_probabilities = np.array([_tilted_plan(model, lacking_tilts, cosine).run() for cosine in TRIAL_COSINES])
    return ByFigure(
        total=sums_by_group(summed),
        by_run=[sums_by_group(run) for run in by_run] if model.is_sum else [],
        merger_rates=None,
        by_grid=[merger_sums_in_cells(summed, tilted_probabilities, grid) for grid in grids_of(options.bins)],
    )


def _draw_ratios(model: Observation, binaries: Binaries, options: PdetOptions) -> Array:
    """Return P_k / P by run, draw and row. It is NaN where the draws tell nothing."""
    ratios = np.array(draw_ratios(model, for_the_draws(binaries)))
    rows = np.flatnonzero(_has_own_angles(binaries))
    if not (rows.size and model.card.draws):
        return ratios

    def probability_in(draw: int | None) -> Array:
        version = model.stored.variant(replace(options.variant, model_draw=draw))
        return _tilted_plan(version, binaries[rows], 0.0).by_run()

    best_fit = probability_in(None)[:, None]
    by_draw = np.stack([probability_in(draw) for draw in range(1, DRAWS + 1)], axis=1)
    tells_nothing = np.isnan(ratios[:, :, rows]) | (best_fit < FAINTEST_PROBABILITY)
    ratios[:, :, rows] = by_draw / np.where(tells_nothing, np.nan, best_fit)
    return ratios


def _has_own_angles(binaries: Binaries) -> Array:
    """Return which binaries have an angle of their orientation or sky position."""
    has_angles = np.zeros(len(binaries), bool)
    for name, column in binaries.columns().items():
        if name in EXTRINSIC_ANGLES:
            has_angles |= ~np.isnan(column)
    return has_angles


def _sum_over_runs(by_run: list[Mergers]) -> Mergers:
    """Return the same rows' detections in all the runs together."""
    detections_by_run = [run.detections for run in by_run]
    detections = np.sum(detections_by_run, axis=0)
    unsearched = sum(abs(run.detections) * run.unsearched_shares for run in by_run)
    return by_run[0]._replace(
        detections=detections,
        draw_ratios=ratios_of_total([run.draw_ratios for run in by_run], detections_by_run),
        unsearched_shares=unsearched / np.maximum(abs(detections), 1e-300),
    )


def _tilted_plan(model: Observation, binaries: Binaries, cosine: float) -> Plan:
    """Return the network's work on some binaries, with any missing tilts at this cosine."""
    tilted = with_missing_tilts_at(binaries, cosine)
    return Plan(model, tilted, missing_angles(tilted), np.ones(len(tilted), bool))


def _has_chi_eff_bins(options: PdetOptions) -> bool:
    return any(grid.chi_eff for grid in grids_of(options.bins))


def _numbers_for_cells(options: PdetOptions) -> int:
    """Return how many numbers each row needs, to be shared among the cells."""
    return sum(numbers_per_merger(grid) for grid in grids_of(options.bins))


def _cost(model: Observation, block: CheckedBlock, options: PdetOptions) -> float:
    """Return the work for one block's probabilities and sums, in evaluations of the network."""
    per_row = _EVALUATIONS_FOR_THE_DRAWS * len(model.runs) + _numbers_for_cells(options) / NUMBERS_PER_EVALUATION
    evaluations = block.plan.evaluations + per_row * np.count_nonzero(block.wanted)
    oriented = block.binaries[block.wanted & _has_own_angles(block.binaries)]
    evaluations += (1 + model.card.draws) * _tilted_plan(model, oriented, 0.0).evaluations
    if _has_chi_eff_bins(options):
        lacking_tilts = block.binaries[block.wanted & spreads_in_chi_eff(block.binaries)]
        evaluations += len(TRIAL_COSINES) * _tilted_plan(model, lacking_tilts, 0.0).evaluations
    return evaluations
