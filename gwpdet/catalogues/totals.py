"""A table's totals by group, run and cell: a catalogue's Σ weight × VT and merger rate, or a list's Σ weight × P.

The rows are independent draws of a simulation. So with t for a row's term, √Σ t² is the sampling error of Σ t.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from gwpdet.answers import Answer, Note, distinct_notes, note
from gwpdet.arrays import Array
from gwpdet.binaries.groups import similar_labels
from gwpdet.bins import Bins, binned_answer, grids_of, one_or_list_as_asked
from gwpdet.catalogues.partial_sums import (
    ABSOLUTE,
    FIRST_DRAW,
    SQUARES,
    TOTAL,
    UNKNOWN,
    UNSEARCHED,
    ByFigure,
    PartialSums,
    empty_sums,
)
from gwpdet.catalogues.sampling_check import sampling_notes
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.requests import PdetOptions, TotalsOptions, VtOptions
from gwpdet.selection.model_error import NEGLIGIBLE_SHARE, scatter_above
from gwpdet.selection.rate_estimate import rate_estimate
from gwpdet.selection.template_bank import LARGEST_UNSEARCHED_SHARE, require_searched

_FEW_EFFECTIVE_ROWS = 100  # with fewer, the total's sampling error is over 10%

_TableAnswer = TypeVar("_TableAnswer", bound=Answer)


class _Detections:
    """The fields that the sums of a list of mergers are given as. Their terms are numbers of detections."""

    def figures(self, total: Array, error: Array) -> dict[str, Array]:
        """Return the fields for a `total` and its sampling `error`."""
        return {"expected_detections": total, "expected_detections_error": error}

    cell_figures = figures


class _Volumes(NamedTuple):
    """The fields that the sums of a catalogue are given as. Their terms are volumes, which may give detections too."""

    mergers_per_weight: float | None

    def figures(self, total: Array, error: Array) -> dict[str, Array]:
        """Return the fields for a `total` and its sampling `error`, in Gpc³ yr."""
        return {"total": total, "total_error": error, **self._detections(total, error)}

    def cell_figures(self, total: Array, error: Array) -> dict[str, Array]:
        """Return the fields for each cell's `total` and its sampling `error`, in Gpc³ yr."""
        return {"sensitive_vt": total, "error": error, **self._detections(total, error)}

    def _detections(self, total: Array, error: Array) -> dict[str, Array]:
        if self.mergers_per_weight is None:
            return {}
        return _Detections().figures(self.mergers_per_weight * total, self.mergers_per_weight * error)


_Quantity = _Detections | _Volumes


def with_totals(answer: _TableAnswer, sums: PartialSums, options: PdetOptions | VtOptions) -> _TableAnswer:
    """Return the answer for a table's rows, with the table's totals added.

    Args:
        answer: Each row's P or VT, and the notes so far.
        sums: The sums over those rows.
        options: The request. If it asks for `partial_sums`, the sums are added in place of the totals.
    """
    answer_class = type(answer)
    if options.partial_sums:
        return answer_class(answer, partial_sums=sums.as_answer_field())
    totals, notes = totals_and_notes(sums, options)
    return answer_class(answer, **totals, notes=distinct_notes([*answer["notes"], *notes]))


def totals_and_notes(sums: PartialSums, options: PdetOptions | VtOptions) -> tuple[dict[str, Any], list[Note]]:
    """Return a whole table's totals, as fields of its answer, and the notes that only the whole table can give.

    Args:
        sums: The sums over all the table's rows.
        options: The request, which says what totals are wanted.
    """
    if isinstance(options, VtOptions):
        return _summary_of_volumes(sums, options)
    try:
        return _summary(sums, options, _Detections())
    except InvalidInputError:
        if options.asks_for_totals:
            raise
        # Too much lies below the template bank. Only the weights called for totals, so the rows are still answered.
        return {}, []


def _summary_of_volumes(sums: PartialSums, options: VtOptions) -> tuple[dict[str, Any], list[Note]]:
    """Return a catalogue's totals and their notes, with any estimate of the rate and check of its metallicities."""
    totals, notes = _summary(sums, options, _Volumes(options.mergers_per_weight))
    if options.n_observed is not None:
        vt_per_local_rate = totals["total"] / sums.local_rate if sums.local_rate > 0 else None
        totals["rate_estimate"] = rate_estimate(options, vt_per_local_rate, totals["total_model_error"])
    if options.stars and sums.metallicity_counts is not None:
        notes += sampling_notes(options.stars.sampled, np.asarray(sums.metallicity_counts))
    return totals, notes


def _summary(sums: PartialSums, options: TotalsOptions, quantity: _Quantity) -> tuple[dict[str, Any], list[Note]]:
    """Return the totals of a whole table and of each of its groups, and the notes on them."""
    # A floor of NaN gives no model_error, which is right for a run that has no draws.
    error_floors = {run: np.nan if least is None else least for run, least in sums.least_model_error.items()}
    by_group = dict(sorted(sums.by_group.items()))
    whole_table = empty_sums(len(error_floors), options)
    for label, group in by_group.items():
        _require_searched(group, list(error_floors), None if options.group_by is None else label)
        whole_table = whole_table.map(np.add, group)

    totals = _group_totals(whole_table, error_floors, options, quantity)
    has_draws = None not in sums.least_model_error.values()
    totals["total_by_draw"] = whole_table.total[0, FIRST_DRAW:].tolist() if has_draws else []
    if options.group_by is not None:
        totals["by_group"] = Answer()
        for label, group in by_group.items():
            totals["by_group"][label] = _group_totals(group, error_floors, options, quantity)

    notes = similar_labels(by_group)
    n_effective = totals["n_effective"]
    if sums.rows > 1 and 0 < n_effective < _FEW_EFFECTIVE_ROWS:
        message = f"The total is as uncertain as {n_effective:.3g} equal rows would make it: {n_effective**-0.5:.0%}."
        notes.append(note("few_effective_samples", f"{message} See its sampling error."))
    return totals, notes


def _require_searched(group: ByFigure[Array], run_names: list[str], label: str | None) -> None:
    """Refuse one group's totals if, in any run, too many of its detections lie below the template bank."""
    of_the_group = "" if label is None else f"of the group {excerpt(label)} "
    sums_by_run = group.by_run or [group.total]
    for run_name, (sums,) in zip(run_names, sums_by_run, strict=True):
        unsearched_share = sums[UNSEARCHED] / (sums[ABSOLUTE] or 1)
        require_searched(unsearched_share, f"{of_the_group}in {run_name}", "binaries")


def _group_totals(
    sums: ByFigure[Array], error_floors: dict[str, float], options: TotalsOptions, quantity: _Quantity
) -> Answer:
    """Return every total of one group, or of the whole table."""
    error_floor = float(np.min(list(error_floors.values())))  # NaN if any run has no draws
    totals = _run_totals(sums.total[0], error_floor, quantity)
    if sums.by_run:
        totals["by_run"] = Answer()
        for run_name, (run_sums,) in zip(error_floors, sums.by_run, strict=True):
            totals["by_run"][run_name] = _run_totals(run_sums, error_floors[run_name], quantity)
    if sums.merger_rates is not None:
        assert isinstance(quantity, _Volumes)
        rate_unit = 1 if quantity.mergers_per_weight is None else quantity.mergers_per_weight
        totals["merger_rate"] = (rate_unit * sums.merger_rates[:, TOTAL]).tolist()
        totals["merger_rate_error"] = (rate_unit * np.sqrt(sums.merger_rates[:, SQUARES])).tolist()
    if options.bins:
        by_grid = []
        for grid, grid_sums in zip(grids_of(options.bins), sums.by_grid, strict=True):
            by_grid.append(_binned_totals(grid, grid_sums, error_floor, quantity))
        totals["binned"] = one_or_list_as_asked(options.bins, by_grid)
    return totals


def _model_errors(sums: Array, error_floor: float) -> Array:
    """Return each total's model_error. It is NaN for a total of zero, or one whose rows too often have none."""
    total = sums[..., TOTAL]
    is_known = (total != 0) & (sums[..., UNKNOWN] <= NEGLIGIBLE_SHARE * sums[..., ABSOLUTE])
    totals_by_draw = np.moveaxis(sums[..., FIRST_DRAW:], -1, 0)
    return scatter_above(totals_by_draw / np.where(is_known, total, np.nan), error_floor)


def _run_totals(sums: Array, error_floor: float, quantity: _Quantity) -> Answer:
    """Return a total and its errors, in one run or in their sum."""
    total = float(sums[TOTAL])
    error = float(np.sqrt(sums[SQUARES]))
    model_error = float(_model_errors(sums, error_floor))
    return Answer(
        quantity.figures(total, error),
        n_effective=(total / error) ** 2 if error else 0.0,
        total_model_error=None if np.isnan(model_error) else model_error,
    )


def _binned_totals(grid: Bins, sums: Array, error_floor: float, quantity: _Quantity) -> Answer:
    """Return the total and its errors in each cell of one grid."""
    by_cell = quantity.cell_figures(sums[:, TOTAL], np.sqrt(sums[:, SQUARES]))
    by_cell["model_error"] = _model_errors(sums, error_floor)
    is_unsearched = sums[:, UNSEARCHED] > LARGEST_UNSEARCHED_SHARE * sums[:, ABSOLUTE]
    return binned_answer(grid, by_cell, is_unsearched)
