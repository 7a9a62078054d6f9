"""Grids of cells in mass, redshift and χ_eff, as a request states them."""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.populations.parameters import SOLAR_MASSES, Fraction, Number, require
from gwpdet.results import Binned
from gwpdet.schema import Schema

_ROUNDING = 1e-7
_WHOLE: dict[str, tuple[float, float]] = {"chi_eff": (-1, 1)}


def rising(edges: list[float]) -> list[float]:
    require(all(a < b for a, b in pairwise(edges)), "the edges must increase")
    return edges


_EDGES = (Field(min_length=2, max_length=1001), AfterValidator(rising))
_MassEdges = Annotated[list[Annotated[Number, SOLAR_MASSES, Field(ge=0, le=1e5)]], *_EDGES]


class Bins(Schema):
    """The edges of cells, which nest in this order. Any axis may be left out."""

    chirp_mass_source: _MassEdges | None = None
    mass_1_source: _MassEdges | None = None
    mass_2_source: _MassEdges | None = None
    mass_ratio: Annotated[list[Fraction], *_EDGES] | None = None
    redshift: Annotated[list[Annotated[Number, Field(ge=0, le=100)]], *_EDGES] | None = None
    chi_eff: Annotated[list[Annotated[Number, Field(ge=-1, le=1)]], *_EDGES] | None = None

    @model_validator(mode="after")
    def _has_axes(self) -> Self:
        require(bool(self.axes), "give the edges of at least one axis")
        require(not (self.mass_2_source and self.mass_ratio), "give mass_2_source or mass_ratio, and not both")
        return self

    @property
    def axes(self) -> dict[str, list[float]]:
        return {name: edges for name, edges in self if edges}

    @property
    def shape(self) -> list[int]:
        return [len(edges) - 1 for edges in self.axes.values()]

    @property
    def cells(self) -> int:
        return math.prod(self.shape)

    def edges(self, axis: str) -> Array:
        """Those of one cell that holds everything, if the axis is left out.

        They allow for rounding. As in numpy.histogram, a value on an edge is in the cell above it, or in the last one.
        """
        edges = np.array(self.axes.get(axis) or _WHOLE.get(axis, (0, 1e30)), dtype=float)
        margin = _ROUNDING * (np.ones_like(edges) if axis == "chi_eff" else edges)
        return np.append((edges - margin)[:-1], (edges + margin)[-1])


if TYPE_CHECKING:
    OneOrManyGrids = Bins | list[Bins]
else:
    OneOrManyGrids = Annotated[
        Annotated[Bins, Tag("<one>")] | Annotated[list[Bins], Field(min_length=1, max_length=100), Tag("<many>")],
        Discriminator(lambda value: "<many>" if isinstance(value, list) else "<one>"),
    ]


def grids_of(bins: Bins | list[Bins] | None) -> list[Bins]:
    return bins if isinstance(bins, list) else [bins] if bins else []


def as_asked(bins: Bins | list[Bins] | None, by_grid: list[Any]) -> Any:
    """A list of grids gives a list, and one grid gives one answer."""
    return by_grid if isinstance(bins, list) else by_grid[0]


def binned_answer(grid: Bins, figures: dict[str, Array], is_unsearched: Array) -> Binned:
    """Return some `figures` by cell as nested lists along a `grid`'s axes. Cells that are `is_unsearched` get null."""
    lists = {}
    for name, values in figures.items():
        known = np.ma.masked_invalid(np.where(is_unsearched, np.nan, values))
        lists[name] = known.reshape(grid.shape).tolist()
    return Binned(axes=Answer(grid.axes), **lists)
