"""Sums over a catalogue's rows, from which all its totals follow.

They add up over the parts of a table. So a table that is answered in chunks, on a cluster or in several requests has
the same totals as one that is answered whole. With t for a row's term, each figure has these sums, along the last axis:

    Σ t,   Σ t²,   Σ |t|,   Σ |t| with no model_error,   Σ |t| below the template bank,   and Σ t in each model draw.

A merger rate has only the first two, because no observing run enters it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from operator import itemgetter
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.groups import check_group_count
from gwpdet.bins import grids_of
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation
from gwpdet.requests import VtOptions
from gwpdet.selection.costs import Limits

TOTAL, SQUARES, SIZE, UNKNOWN, UNSEARCHED, FIRST_DRAW = range(6)  # places among a figure's sums
_SUMS_OF_A_RATE = 2
_SUMS_OF_A_VOLUME = FIRST_DRAW + DRAWS

_Each = TypeVar("_Each")


@dataclass(frozen=True)
class ByFigure(Generic[_Each]):
    """Something for each kind of figure that a catalogue's totals have."""

    total: _Each
    by_run: list[_Each]  # empty unless the model is a sum of runs
    merger_rates: _Each | None
    by_grid: list[_Each]

    def map(self, function: Callable[..., Any], *others: "ByFigure[Any]") -> "ByFigure[Any]":
        """Return a `function` of each figure's value here, and of its values in any `others`."""
        every = (self, *others)
        return ByFigure(
            total=function(*(one.total for one in every)),
            by_run=list(map(function, *(one.by_run for one in every))),
            merger_rates=None if self.merger_rates is None else function(*(one.merger_rates for one in every)),
            by_grid=list(map(function, *(one.by_grid for one in every))),
        )


class Terms(NamedTuple):
    """What one block of rows adds to a figure's sums."""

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
    is_occupied = np.bincount(cells) > 0
    places = (np.cumsum(is_occupied) - 1)[cells]
    count = np.count_nonzero(is_occupied)
    sums = [np.bincount(places, terms, count) for terms in (values, values * values)]
    if ratios is None:
        return Terms(np.flatnonzero(is_occupied), np.transpose(sums))
    from scipy import sparse  # slow to import

    is_unknown = np.isnan(ratios[:, 0])
    sizes = abs(values)
    sums += [np.bincount(places, part, count) for part in (sizes, sizes * is_unknown[rows], sizes * unsearched[rows])]
    known_ratios = np.where(is_unknown[:, None], 1, ratios) if is_unknown.any() else ratios
    by_draw = sparse.coo_array((values, (places, rows)), shape=(count, len(ratios))) @ known_ratios
    return Terms(np.flatnonzero(is_occupied), np.column_stack([*sums, by_draw]))


def check_cells(groups: int, options: VtOptions, limits: Limits) -> None:
    """Refuse `options` that ask for more cells and merger rates, in so many `groups`, than the `limits` allow."""
    in_a_group = sum(grid.cells for grid in grids_of(options.bins)) + len(options.merger_rate_at or ())
    limits.check("cells", max(groups, 1) * in_a_group, "bins" if options.bins else "merger_rate_at")


def empty_sums(runs: int, options: VtOptions) -> ByFigure[Array]:
    """Return the sums of no rows, by cell, for a model of so many `runs` and for these `options`."""
    redshifts = options.merger_rate_at
    return ByFigure(
        total=np.zeros((1, _SUMS_OF_A_VOLUME)),
        by_run=[np.zeros((1, _SUMS_OF_A_VOLUME)) for _ in range(runs)] if runs > 1 else [],
        merger_rates=np.zeros((len(redshifts), _SUMS_OF_A_RATE)) if redshifts else None,
        by_grid=[np.zeros((grid.cells, _SUMS_OF_A_VOLUME)) for grid in grids_of(options.bins)],
    )


@dataclass(frozen=True)
class PartialSums:
    """All that the totals need to know of one part of a table."""

    by_group: dict[str, ByFigure[Array]]  # a table with no groups has one, whose label is empty
    least_model_error: dict[str, float | None]  # by run; None for a run that has no draws
    rows: int = 0  # that count
    local_rate: float = 0.0  # Σ weight × ψ(0), if a rate is to be estimated
    metallicity_counts: Array = None  # a histogram, to check how the metallicities were sampled

    def as_answer_field(self) -> dict[str, Any]:
        """Return them as an answer's `partial_sums`, which can be written as JSON."""
        return asdict(self)

    @classmethod
    def from_answer_field(cls, fields: Mapping[str, Any]) -> Self:
        """Return the sums whose `fields` an answer holds. Their arrays may have become lists."""
        by_group = {label: ByFigure(**sums).map(np.asarray) for label, sums in fields["by_group"].items()}
        return cls(**{**fields, "by_group": by_group})

    def plus(self, other: "PartialSums", options: VtOptions) -> Self:
        """Return the sums of this part of a table and of the `other`. Both were asked for with these `options`."""
        by_group = self.by_group | other.by_group
        check_group_count(len(by_group))
        check_cells(len(by_group), options, Limits())
        for label in self.by_group.keys() & other.by_group.keys():
            by_group[label] = self.by_group[label].map(np.add, other.by_group[label])
        counts = [part.metallicity_counts for part in (self, other) if part.metallicity_counts is not None]
        return replace(
            self,
            by_group=by_group,
            rows=self.rows + other.rows,
            local_rate=self.local_rate + other.local_rate,
            metallicity_counts=np.sum(counts, axis=0) if counts else None,
        )


class Accumulator:
    """Adds up blocks of rows, in a `model` and for some `options`, in the groups with these `labels`."""

    def __init__(self, model: Observation, options: VtOptions, labels: Sequence[str]) -> None:
        self._model = model
        self._labels = labels
        self._sums = empty_sums(len(model.runs), options).map(lambda sums: np.zeros((len(labels), *sums.shape)))

    def add(self, block: ByFigure[Terms]) -> None:
        """Add one `block`'s terms to the sums."""
        self._sums.map(_add_in_place, block)

    def partial_sums(self) -> PartialSums:
        """Return what has been added so far."""
        by_group = {label: self._sums.map(itemgetter(place)) for place, label in enumerate(self._labels)}
        least = {run.name: run.card.least_model_error if run.card.draws else None for run in self._model.runs}
        return PartialSums(by_group, least)


def _add_in_place(sums: Array, terms: Terms) -> None:
    sums.reshape(-1, sums.shape[-1])[terms.cells] += terms.sums
