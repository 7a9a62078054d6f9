"""A catalogue's totals: Σ weight × VT by group, run and cell, and its merger rate.

Every figure comes from sums over the rows, which add up over the parts of a table. So a table that is answered in
chunks, on a cluster or in several requests has the same totals as one that is answered whole. For each figure they are

    Σ t,   Σ t²,   Σ |t|,   Σ |t| with no model_error,   Σ |t| below the template bank,   and Σ t in each model draw,

where t is a row's term. The rows are independent draws of a simulation, so √Σ t² is the sampling error of Σ t.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gwpdet.answers import Answer, Note, distinct, note
from gwpdet.arrays import Array
from gwpdet.binaries.groups import check_group_count, similar_labels
from gwpdet.errors import excerpt
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation
from gwpdet.results import Binned, CatalogueTotals, RunTotals, VtAnswer
from gwpdet.selection.bins import Bins, as_asked, grids_of
from gwpdet.selection.costs import Limits
from gwpdet.selection.model_error import NEGLIGIBLE, log_scatter
from gwpdet.selection.rate_estimate import rate_estimate
from gwpdet.selection.requests import VtOptions
from gwpdet.selection.sampling_check import sampling_notes
from gwpdet.selection.template_bank import LARGEST_UNSEARCHED_SHARE, require_searched

_SIZE, _UNKNOWN, _UNSEARCHED, _FIRST_DRAW = 2, 3, 4, 5  # places among a figure's sums
_PLAIN, _WIDTH = 2, _FIRST_DRAW + DRAWS  # how many sums a figure has, without and with the model's error
_FEW_ROWS = 100
PartialSums = dict[str, Any]  # as an answer has them


class Terms(NamedTuple):
    """A block's part of one table of sums."""

    cells: Array  # distinct, and numbered flat by group and then by cell
    sums: Array


def terms_of(cells: Array, values: Array, rows: Array = None, ratios: Array = None, unsearched: Array = None) -> Terms:
    """Return the sums of some values in their cells.

    Args:
        cells: Each value's cell.
        values: The terms.
        rows: Each value's place in the next two. Without them, only Σ t and Σ t² are found.
        ratios: V_k / V, by row and draw.
        unsearched: By row, the share that lies below the template bank.
    """
    occupied = np.bincount(cells) > 0
    places, size = (np.cumsum(occupied) - 1)[cells], np.count_nonzero(occupied)
    sums = [np.bincount(places, own, size) for own in (values, values * values)]
    if ratios is None:
        return Terms(np.flatnonzero(occupied), np.transpose(sums))
    from scipy import sparse  # slow to import

    is_unknown = np.isnan(ratios[:, 0])
    sizes = abs(values)
    sums += [np.bincount(places, part, size) for part in (sizes, sizes * is_unknown[rows], sizes * unsearched[rows])]
    known = np.where(is_unknown[:, None], 1, ratios) if is_unknown.any() else ratios
    by_draw = sparse.coo_array((values, (places, rows)), shape=(size, len(ratios))) @ known
    return Terms(np.flatnonzero(occupied), np.column_stack([*sums, by_draw]))


def check_cells(groups: int, options: VtOptions, limits: Limits) -> int:
    """How many cells and merger rates the `options` ask for in so many `groups`. Past `limits`, they are refused."""
    cells = max(groups, 1) * (sum(grid.cells for grid in grids_of(options.bins)) + len(options.merger_rate_at or ()))
    limits.check("cells", cells, "bins" if options.bins else "merger_rate_at")
    return cells


class Accumulator:
    """Its tables are the total, each run's if there are several, any merger rates, and each grid's cells."""

    def __init__(self, model: Observation, options: VtOptions, labels: Sequence[str]) -> None:
        shapes = [(1, _WIDTH)] * (1 + len(model.runs) * model.is_sum)
        shapes += [(len(options.merger_rate_at), _PLAIN)] if options.merger_rate_at else []
        shapes += [(grid.cells, _WIDTH) for grid in grids_of(options.bins)]
        self._labels, self._tables = labels, [np.zeros((len(labels), *shape)) for shape in shapes]
        least = {run.name: run.card.least_model_error if run.card.draws else None for run in model.runs}
        self._rest: PartialSums = {
            "least_model_error": least,
            "shapes": shapes,
            "rows": 0,
            "metallicities": None,
        } | ({} if options.n_observed is None else {"local_rate": 0.0})

    def add(self, terms: Sequence[Terms]) -> None:
        for table, own in zip(self._tables, terms, strict=True):
            table.reshape(-1, table.shape[-1])[own.cells] += own.sums

    def count(self, rows: int, metallicities: Array) -> None:
        self._rest |= {"rows": rows, "metallicities": metallicities}

    def set_local_rate(self, rate: float) -> None:
        """Σ weight ψ(0), which `rate_estimate` needs."""
        self._rest["local_rate"] = rate

    def partial_sums(self) -> PartialSums:
        by_group = {label: [table[place] for table in self._tables] for place, label in enumerate(self._labels)}
        return self._rest | {"groups": by_group}


def added(one: PartialSums | None, other: PartialSums, options: VtOptions) -> PartialSums:
    """The sums of two parts of a table."""
    if one is None:
        return other
    check_group_count(len(labels := one["groups"].keys() | other["groups"].keys()))
    check_cells(len(labels), options, Limits())
    groups = {**one["groups"], **other["groups"]}
    for label in one["groups"].keys() & other["groups"].keys():
        groups[label] = list(map(np.add, one["groups"][label], other["groups"][label]))
    counts = [part["metallicities"] for part in (one, other) if part["metallicities"] is not None]
    sums: PartialSums = {name: one[name] + other[name] for name in ("rows", "local_rate") if name in one}
    return {**one, **sums, "groups": groups, "metallicities": np.sum(counts, axis=0) if counts else None}


def with_totals(answer: VtAnswer, sums: PartialSums, options: VtOptions) -> VtAnswer:
    """The answer for a table's rows, with what its sums give."""
    if options.partial_sums:
        return VtAnswer(answer, partial_sums=sums)
    figures, notes = summarised(sums, options)
    return VtAnswer(answer, **figures, notes=distinct([*answer.notes, *notes]))


def summarised(sums: PartialSums, options: VtOptions) -> tuple[dict[str, Any], list[Note]]:
    """The totals of a whole table, and the notes that only the whole table can give."""
    groups = {label: list(map(np.asarray, sums["groups"][label])) for label in sorted(sums["groups"])}
    whole = [
        sum((own[place] for own in groups.values()), np.zeros(shape)) for place, shape in enumerate(sums["shapes"])
    ]
    least = sums["least_model_error"]
    for label, tables in groups.items():
        _require_searched(tables, list(least), "" if options.group_by is None else f"of the group {excerpt(label)} ")
    figures = dict(_group(whole, least, options))
    figures["total_by_draw"] = [] if None in least.values() else whole[0][0, _FIRST_DRAW:].tolist()
    if options.group_by is not None:
        figures["by_group"] = Answer({label: _group(own, least, options) for label, own in groups.items()})

    notes = similar_labels(groups)
    if options.n_observed is not None:
        volume = figures["total"] / sums["local_rate"] if sums["local_rate"] > 0 else None
        figures["rate_estimate"] = rate_estimate(options, volume, figures["total_model_error"])
    if options.stars and sums["metallicities"] is not None:
        notes += sampling_notes(options.stars.sampled, np.asarray(sums["metallicities"]))
    if sums["rows"] > 1 and 0 < (count := figures["n_effective"]) < _FEW_ROWS:
        message = (
            f"The total is as uncertain as {count:.3g} equal rows would make it: {count**-0.5:.0%}. See total_error."
        )
        notes.append(note("few_effective_samples", message))
    return figures, notes


def _require_searched(tables: list[Array], runs: list[str], whose: str) -> None:
    """Refuse one group's totals if, in any run, too many of its detections lie below the template bank."""
    by_run = tables[1:] if len(runs) > 1 else tables
    for run, (sums,) in zip(runs, by_run, strict=False):  # the other tables follow the runs'
        require_searched(sums[_UNSEARCHED] / (sums[_SIZE] or 1), f"{whose}in {run}", "binaries")


def _group(tables: list[Array], least: dict[str, float | None], options: VtOptions) -> CatalogueTotals:
    floors, scale, rest = list(least.values()), options.mergers_per_weight, iter(tables)
    floor = None if None in floors else min(floors)  # type: ignore[type-var]
    figures = CatalogueTotals(_totals(next(rest)[0], floor, scale))
    if len(least) > 1:
        figures["by_run"] = Answer({name: _totals(next(rest)[0], own, scale) for name, own in least.items()})
    if options.merger_rate_at:
        rates, squares = next(rest).T
        unit = 1 if scale is None else scale
        figures |= {"merger_rate": (unit * rates).tolist(), "merger_rate_error": (unit * np.sqrt(squares)).tolist()}
    if options.bins:
        grids = zip(grids_of(options.bins), rest, strict=True)
        figures["binned"] = as_asked(options.bins, [_binned(grid, sums, floor, scale) for grid, sums in grids])
    return figures


def _model_errors(sums: Array, floor: float | None) -> Array:
    total, size, unknown = sums[..., 0], sums[..., _SIZE], sums[..., _UNKNOWN]
    is_known = (total != 0) & (unknown <= NEGLIGIBLE * size) & (floor is not None)
    ratios = sums[..., _FIRST_DRAW:] / np.where(is_known, total, 1)[..., None]
    return np.where(is_known, np.maximum(log_scatter(ratios, axis=-1), floor or 0), np.nan)


def _totals(sums: Array, floor: float | None, scale: float | None) -> RunTotals:
    total, error, model_error = float(sums[0]), float(np.sqrt(sums[1])), float(_model_errors(sums, floor))
    figures = RunTotals(
        total=total,
        total_error=error,
        n_effective=(total / error) ** 2 if error else 0.0,
        total_model_error=None if np.isnan(model_error) else model_error,
    )
    if scale is not None:
        figures |= {"expected_detections": scale * total, "expected_detections_error": scale * error}
    return figures


def _binned(grid: Bins, sums: Array, floor: float | None, scale: float | None) -> Binned:
    arrays = {"sensitive_vt": sums[:, 0], "error": np.sqrt(sums[:, 1]), "model_error": _model_errors(sums, floor)}
    if scale is not None:
        arrays |= {"expected_detections": scale * sums[:, 0], "expected_detections_error": scale * arrays["error"]}
    is_unsearched = sums[:, _UNSEARCHED] > LARGEST_UNSEARCHED_SHARE * sums[:, _SIZE]
    known = {name: np.where(is_unsearched, np.nan, values) for name, values in arrays.items()}
    lists = {name: np.ma.masked_invalid(values).reshape(grid.shape).tolist() for name, values in known.items()}
    return Binned(axes=Answer(grid.axes), **lists)
