"""Sums over a catalogue's rows, from which all its totals follow.

They add up over the parts of a table. So a table that is answered in chunks, on a cluster or in several requests has
the same totals as one that is answered whole.

A figure is something that an answer totals: the VT, one run's VT, a merger rate, or the VT in a grid's cells. A list of
mergers has its detections in place of each VT. With t for a row's term, which is weight × VT, weight × P or weight × ψ,
each figure has these sums along the last axis of its array:

    TOTAL         Σ t
    SQUARES       Σ t²
    ABSOLUTE      Σ |t|
    UNKNOWN       Σ |t| over the rows that have no model_error
    UNSEARCHED    Σ |t| below the template bank
    FIRST_DRAW    Σ t in the model's first draw, and after it in each of the others

A merger rate has only the first two, because no observing run enters it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from operator import itemgetter
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.groups import Groups, check_group_count
from gwpdet.bins import grids_of
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation
from gwpdet.requests import TotalsOptions
from gwpdet.selection.costs import Limits

TOTAL, SQUARES, ABSOLUTE, UNKNOWN, UNSEARCHED, FIRST_DRAW = range(6)
_SUMS_OF_A_RATE = 2
_SUMS_OF_A_VOLUME = FIRST_DRAW + DRAWS

_Value = TypeVar("_Value")


@dataclass(frozen=True)
class ByFigure(Generic[_Value]):
    """One value, such as an array of sums, for each figure that a catalogue's totals have.

    Args:
        total: For the VT in the whole model.
        by_run: For each run's VT. It is empty unless the model is a sum of runs.
        merger_rates: For the merger rates, or None if none were asked for.
        by_grid: For the VT in the cells of each grid.
    """

    total: _Value
    by_run: list[_Value]
    merger_rates: _Value | None
    by_grid: list[_Value]

    def map(self, function: Callable[..., Any], *others: "ByFigure[Any]") -> "ByFigure[Any]":
        """Apply a function to each figure, as the built-in `map` does to each item.

        Args:
            function: Takes a figure's value here, and then its value in each of the others.
            others: More values for the same figures.
        """
        operands = (self, *others)
        total = function(*(operand.total for operand in operands))
        by_run = list(map(function, *(operand.by_run for operand in operands)))
        merger_rates = None
        if self.merger_rates is not None:
            merger_rates = function(*(operand.merger_rates for operand in operands))
        by_grid = list(map(function, *(operand.by_grid for operand in operands)))
        return ByFigure(total, by_run, merger_rates, by_grid)


class CellSums(NamedTuple):
    """What one block of rows adds to a figure's sums, in the cells that it touches.

    Args:
        cells: Those cells, each once. They are numbered by group, and then by cell within the group.
        sums: Their sums, by cell and kind of sum.
    """

    cells: Array
    sums: Array


def rate_sums(cells: Array, terms: Array) -> CellSums:
    """Return the two sums of a merger rate in each cell.

    Args:
        cells: The cell of each term.
        terms: The values of weight × ψ.
    """
    occupied_cells, places = _occupied_cells(cells)
    sums = [np.bincount(places, addend, len(occupied_cells)) for addend in (terms, terms * terms)]
    return CellSums(occupied_cells, np.transpose(sums))


def detection_sums(cells: Array, terms: Array, rows: Array, draw_ratios: Array, unsearched_shares: Array) -> CellSums:
    """Return all the sums of a VT, or of a number of detections, in each cell.

    Args:
        cells: The cell of each term.
        terms: The values of weight × VT in Gpc³ yr, or of weight × P.
        rows: Each term's row in the next two arrays. Several terms may share one.
        draw_ratios: V_k / V, by row and draw. It is NaN in a row that has no model_error.
        unsearched_shares: The share of each row's term that lies below the template bank.
    """
    from scipy import sparse  # slow to import

    occupied_cells, places = _occupied_cells(cells)
    cell_count = len(occupied_cells)
    is_unknown = np.isnan(draw_ratios[:, 0])
    sizes = abs(terms)
    addends = (terms, terms * terms, sizes, sizes * is_unknown[rows], sizes * unsearched_shares[rows])
    sums = [np.bincount(places, addend, cell_count) for addend in addends]

    # A row that has no model_error counts the same in every draw.
    if is_unknown.any():
        draw_ratios = np.where(is_unknown[:, None], 1, draw_ratios)
    terms_by_cell_and_row = sparse.coo_array((terms, (places, rows)), shape=(cell_count, len(draw_ratios)))
    sums_by_draw = terms_by_cell_and_row @ draw_ratios
    return CellSums(occupied_cells, np.column_stack([*sums, sums_by_draw]))


def _occupied_cells(cells: Array) -> tuple[Array, Array]:
    """Return the distinct cells, and each term's place among them, as `np.unique` would but without sorting."""
    is_occupied = np.bincount(cells) > 0
    places = (np.cumsum(is_occupied) - 1)[cells]
    return np.flatnonzero(is_occupied), places


def groups_of(columns: Columns, options: TotalsOptions) -> Groups:
    """Return a table's groups. Without group_by, every row is in one group, whose label is empty.

    Args:
        columns: The user's table.
        options: The request.
    """
    if columns.groups is not None:
        return columns.groups
    labels = ("",) if options.group_by is None else ()
    return Groups(labels, np.zeros(columns.rows, np.int8))


def check_cells(group_count: int, options: TotalsOptions, limits: Limits) -> None:
    """Refuse a request for more cells and merger rates than the limits allow.

    Args:
        group_count: The table's number of groups, each of which has its own cells.
        options: The request, with its `bins` and `merger_rate_at`.
        limits: How much one call may ask for.
    """
    cells_per_group = sum(grid.cells for grid in grids_of(options.bins)) + len(options.rate_redshifts)
    field = "bins" if options.bins else "merger_rate_at"
    limits.check("cells", max(group_count, 1) * cells_per_group, field)


def empty_sums(run_count: int, options: TotalsOptions) -> ByFigure[Array]:
    """Return zeros for every figure of one group, by cell and kind of sum.

    Args:
        run_count: The model's number of runs.
        options: The request, with its `bins` and `merger_rate_at`.
    """
    by_run = []
    if run_count > 1:
        by_run = [np.zeros((1, _SUMS_OF_A_VOLUME)) for _ in range(run_count)]
    merger_rates = None
    if options.rate_redshifts:
        merger_rates = np.zeros((len(options.rate_redshifts), _SUMS_OF_A_RATE))
    by_grid = [np.zeros((grid.cells, _SUMS_OF_A_VOLUME)) for grid in grids_of(options.bins)]
    return ByFigure(np.zeros((1, _SUMS_OF_A_VOLUME)), by_run, merger_rates, by_grid)


@dataclass(frozen=True)
class PartialSums:
    """All that the totals need to know of one part of a table.

    Args:
        by_group: Each group's sums, by its label. A table with no groups has one, whose label is empty.
        least_model_error: The floor under each run's model_error, by the run's name. It is None if it has no draws.
        rows: The number of rows that count.
        local_rate: Σ weight × ψ(0), if a rate is to be estimated.
        metallicity_counts: A histogram of the rows' metallicities, to check how they were sampled.
    """

    by_group: dict[str, ByFigure[Array]]
    least_model_error: dict[str, float | None]
    rows: int = 0
    local_rate: float = 0.0
    metallicity_counts: Array = None

    def as_answer_field(self) -> dict[str, Any]:
        """Return them as an answer's `partial_sums`, which can be written as JSON."""
        return asdict(self)

    @classmethod
    def from_answer_field(cls, fields: Mapping[str, Any]) -> Self:
        """Return the sums that an answer holds.

        Args:
            fields: The answer's `partial_sums`. Its arrays may have become lists.
        """
        by_group = {label: ByFigure(**sums).map(np.asarray) for label, sums in fields["by_group"].items()}
        return cls(**{**fields, "by_group": by_group})

    def plus(self, other: "PartialSums", options: TotalsOptions) -> Self:
        """Return the sums of two parts of a table together.

        Args:
            other: The sums of the other part.
            options: The request that both parts were answered with.
        """
        by_group = self.by_group | other.by_group
        check_group_count(len(by_group))
        check_cells(len(by_group), options, Limits())
        for label in self.by_group.keys() & other.by_group.keys():
            by_group[label] = self.by_group[label].map(np.add, other.by_group[label])
        histograms = [part.metallicity_counts for part in (self, other) if part.metallicity_counts is not None]
        return replace(
            self,
            by_group=by_group,
            rows=self.rows + other.rows,
            local_rate=self.local_rate + other.local_rate,
            metallicity_counts=np.sum(histograms, axis=0) if histograms else None,
        )


class Accumulator:
    """Adds up the sums of blocks of rows.

    Args:
        model: The run or sum of runs.
        options: The request, which says what figures are wanted.
        labels: The label of each group, in the order of their numbers.
    """

    def __init__(self, model: Observation, options: TotalsOptions, labels: Sequence[str]) -> None:
        self._model = model
        self._labels = labels
        one_group = empty_sums(len(model.runs), options)
        self._sums = one_group.map(lambda sums: np.zeros((len(labels), *sums.shape)))  # by group, cell and kind of sum

    def add(self, block_sums: ByFigure[CellSums]) -> None:
        """Add one block's sums, `block_sums`, to those so far."""
        self._sums.map(_add_in_place, block_sums)

    def partial_sums(self) -> PartialSums:
        """Return what has been added so far."""
        by_group = {label: self._sums.map(itemgetter(number)) for number, label in enumerate(self._labels)}
        least_model_error = {}
        for run in self._model.runs:
            least_model_error[run.name] = run.card.least_model_error if run.card.draws else None
        return PartialSums(by_group, least_model_error)


def _add_in_place(sums: Array, addition: CellSums) -> None:
    """Add to one figure's sums, through a view in which the groups' cells are numbered on one axis."""
    by_cell = sums.reshape(-1, sums.shape[-1])
    by_cell[addition.cells] += addition.sums
