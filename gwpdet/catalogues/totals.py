"""A catalogue's totals: Σ weight × VT by group, run and cell, and its merger rate.

The rows are independent draws of a simulation. So with t for a row's term, √Σ t² is the sampling error of Σ t.
"""

from typing import Any

import numpy as np

from gwpdet.answers import Answer, Note, distinct, note
from gwpdet.arrays import Array
from gwpdet.binaries.groups import similar_labels
from gwpdet.bins import Bins, as_asked, binned_answer, grids_of
from gwpdet.catalogues.partial_sums import (
    FIRST_DRAW,
    SIZE,
    SQUARES,
    TOTAL,
    UNKNOWN,
    UNSEARCHED,
    ByFigure,
    PartialSums,
    empty_sums,
)
from gwpdet.catalogues.sampling_check import sampling_notes
from gwpdet.errors import excerpt
from gwpdet.requests import VtOptions
from gwpdet.results import Binned, CatalogueTotals, RunTotals, VtAnswer
from gwpdet.selection.model_error import NEGLIGIBLE, scatter_above
from gwpdet.selection.rate_estimate import rate_estimate
from gwpdet.selection.template_bank import LARGEST_UNSEARCHED_SHARE, require_searched

_FEW_ROWS = 100
_LeastErrors = dict[str, float | None]  # by run; None for a run that has no draws


def with_totals(answer: VtAnswer, sums: PartialSums, options: VtOptions) -> VtAnswer:
    """Return the `answer` for a table's rows, with its totals, or with its `sums` if the `options` ask for those."""
    if options.partial_sums:
        return VtAnswer(answer, partial_sums=sums.as_answer_field())
    figures, notes = summarised(sums, options)
    return VtAnswer(answer, **figures, notes=distinct([*answer.notes, *notes]))


def summarised(sums: PartialSums, options: VtOptions) -> tuple[dict[str, Any], list[Note]]:
    """Return a whole table's totals from its `sums` and `options`, and the notes that only the whole table can give."""
    least_errors = sums.least_model_error
    by_group = dict(sorted(sums.by_group.items()))
    whole = empty_sums(len(least_errors), options)
    for label, group in by_group.items():
        whose = "" if options.group_by is None else f"of the group {excerpt(label)} "
        _require_searched(group, list(least_errors), whose)
        whole = whole.map(np.add, group)

    figures = dict(_totals_of_a_group(whole, least_errors, options))
    has_draws = None not in least_errors.values()
    figures["total_by_draw"] = whole.total[0, FIRST_DRAW:].tolist() if has_draws else []
    if options.group_by is not None:
        totals = {label: _totals_of_a_group(group, least_errors, options) for label, group in by_group.items()}
        figures["by_group"] = Answer(totals)
    if options.n_observed is not None:
        volume = figures["total"] / sums.local_rate if sums.local_rate > 0 else None
        figures["rate_estimate"] = rate_estimate(options, volume, figures["total_model_error"])

    notes = similar_labels(by_group)
    if options.stars and sums.metallicity_counts is not None:
        notes += sampling_notes(options.stars.sampled, np.asarray(sums.metallicity_counts))
    count = figures["n_effective"]
    if sums.rows > 1 and 0 < count < _FEW_ROWS:
        message = f"The total is as uncertain as {count:.3g} equal rows would make it: {count**-0.5:.0%}."
        notes.append(note("few_effective_samples", f"{message} See total_error."))
    return figures, notes


def _require_searched(group: ByFigure[Array], runs: list[str], whose: str) -> None:
    """Refuse one group's totals if, in any run, too many of its detections lie below the template bank."""
    for run, (sums,) in zip(runs, group.by_run or [group.total], strict=True):
        require_searched(sums[UNSEARCHED] / (sums[SIZE] or 1), f"{whose}in {run}", "binaries")


def _totals_of_a_group(group: ByFigure[Array], least_errors: _LeastErrors, options: VtOptions) -> CatalogueTotals:
    floors = [np.nan if least is None else least for least in least_errors.values()]
    floor = float(np.min(floors))  # NaN, and so no model_error, if any run has no draws
    scale = options.mergers_per_weight
    totals = CatalogueTotals(_total(group.total[0], floor, scale))
    if group.by_run:
        runs = zip(least_errors, group.by_run, floors, strict=True)
        totals["by_run"] = Answer({name: _total(sums[0], least, scale) for name, sums, least in runs})
    if group.merger_rates is not None:
        unit = 1 if scale is None else scale
        totals["merger_rate"] = (unit * group.merger_rates[:, TOTAL]).tolist()
        totals["merger_rate_error"] = (unit * np.sqrt(group.merger_rates[:, SQUARES])).tolist()
    if options.bins:
        grids = zip(grids_of(options.bins), group.by_grid, strict=True)
        totals["binned"] = as_asked(options.bins, [_binned(grid, sums, floor, scale) for grid, sums in grids])
    return totals


def _model_errors(sums: Array, floor: float) -> Array:
    total = sums[..., TOTAL]
    is_known = (total != 0) & (sums[..., UNKNOWN] <= NEGLIGIBLE * sums[..., SIZE])
    ratios = np.moveaxis(sums[..., FIRST_DRAW:], -1, 0) / np.where(is_known, total, np.nan)
    return scatter_above(ratios, floor)


def _total(sums: Array, floor: float, scale: float | None) -> RunTotals:
    total = float(sums[TOTAL])
    error = float(np.sqrt(sums[SQUARES]))
    model_error = float(_model_errors(sums, floor))
    figures = RunTotals(
        total=total,
        total_error=error,
        n_effective=(total / error) ** 2 if error else 0.0,
        total_model_error=None if np.isnan(model_error) else model_error,
    )
    if scale is not None:
        figures["expected_detections"] = scale * total
        figures["expected_detections_error"] = scale * error
    return figures


def _binned(grid: Bins, sums: Array, floor: float, scale: float | None) -> Binned:
    volume = sums[:, TOTAL]
    error = np.sqrt(sums[:, SQUARES])
    figures = {"sensitive_vt": volume, "error": error, "model_error": _model_errors(sums, floor)}
    if scale is not None:
        figures["expected_detections"] = scale * volume
        figures["expected_detections_error"] = scale * error
    is_unsearched = sums[:, UNSEARCHED] > LARGEST_UNSEARCHED_SHARE * sums[:, SIZE]
    return binned_answer(grid, figures, is_unsearched)
