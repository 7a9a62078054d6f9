"""Grids of cells in mass, redshift and χ_eff, as a request states them and as an answer gives them back."""

import math
from itertools import pairwise
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.populations.forms import one_or_many
from gwpdet.populations.parameters import SOLAR_MASSES, Fraction, Number, require
from gwpdet.results import Binned
from gwpdet.schema import Schema

# A value this near to an edge counts as on it. The margin is fractional, except in χ_eff, whose edges may be 0 or less.
_ROUNDING = 1e-7


def require_rising(edges: list[float]) -> list[float]:
    """Return a list of `edges` as it is, or raise a ValueError unless each is above the one before."""
    require(all(lower < upper for lower, upper in pairwise(edges)), "the edges must increase")
    return edges


_EDGE_RULES = (Field(min_length=2, max_length=1001), AfterValidator(require_rising))
_MassEdges = Annotated[list[Annotated[Number, SOLAR_MASSES, Field(ge=0, le=1e5)]], *_EDGE_RULES]
_MassRatioEdges = Annotated[list[Fraction], *_EDGE_RULES]
_RedshiftEdges = Annotated[list[Annotated[Number, Field(ge=0, le=100)]], *_EDGE_RULES]
_ChiEffEdges = Annotated[list[Annotated[Number, Field(ge=-1, le=1)]], *_EDGE_RULES]


class Bins(Schema):
    """The edges of a grid's cells, along each axis. Masses are in solar masses, in the source frame.

    Any axis may be left out. An answer nests its lists in the order of these fields.
    """

    chirp_mass_source: _MassEdges | None = None
    mass_1_source: _MassEdges | None = None
    mass_2_source: _MassEdges | None = None
    mass_ratio: _MassRatioEdges | None = None
    redshift: _RedshiftEdges | None = None
    chi_eff: _ChiEffEdges | None = None

    @model_validator(mode="after")
    def _has_axes(self) -> Self:
        require(bool(self.axes), "give the edges of at least one axis")
        require(not (self.mass_2_source and self.mass_ratio), "give mass_2_source or mass_ratio, and not both")
        return self

    @property
    def axes(self) -> dict[str, list[float]]:
        """The edges of each axis that was given, by its name."""
        return {name: edges for name, edges in self if edges}

    @property
    def shape(self) -> list[int]:
        """The number of cells along each axis that was given."""
        return [len(edges) - 1 for edges in self.axes.values()]

    @property
    def cells(self) -> int:
        """The number of cells in the whole grid."""
        return math.prod(self.shape)

    def edges(self, axis: str) -> Array:
        """Return the edges to sort values by along one axis, moved slightly to allow for rounding.

        As in numpy.histogram, a value on an edge is in the cell above it. One on the last edge is in the last cell.

        Args:
            axis: The name of a field. If that axis was left out, it has one cell that holds everything.
        """
        if axis == "chi_eff":
            edges = np.array(self.chi_eff or (-1, 1), dtype=float)
            margins = np.full_like(edges, _ROUNDING)
        else:
            edges = np.array(self.axes.get(axis, (0, 1e30)), dtype=float)
            margins = _ROUNDING * edges
        return np.append(edges[:-1] - margins[:-1], edges[-1] + margins[-1])


# A type checker needs the plain union. Pydantic needs the tags, to report the faults of only the form that was given.
if TYPE_CHECKING:
    OneOrManyGrids = Bins | list[Bins]
else:
    OneOrManyGrids = Annotated[
        Annotated[Bins, Tag("<one>")] | Annotated[list[Bins], Field(min_length=1, max_length=100), Tag("<many>")],
        Discriminator(one_or_many),
    ]


def grids_of(bins: Bins | list[Bins] | None) -> list[Bins]:
    """Return a request's grids as a list.

    Args:
        bins: The request's option, which is one grid, a list of them, or None.
    """
    if bins is None:
        return []
    return bins if isinstance(bins, list) else [bins]


def one_or_list_as_asked(bins: Bins | list[Bins] | None, by_grid: list[Any]) -> Any:
    """Return a list of answers if a list of grids was asked for, and otherwise the one answer alone.

    Args:
        bins: The request's option.
        by_grid: The answer for each of its grids.
    """
    return by_grid if isinstance(bins, list) else by_grid[0]


def binned_answer(grid: Bins, figures: dict[str, Array], is_unsearched: Array) -> Binned:
    """Return the answer for one grid, with each figure as lists that nest along its axes. NaN becomes null.

    Args:
        grid: The grid.
        figures: Arrays with one value for each cell, by their names in the answer.
        is_unsearched: Which cells have too many detections below the template bank. All their figures are null.
    """
    answer = Binned(axes=Answer(grid.axes))
    for name, values in figures.items():
        searched = np.where(is_unsearched, np.nan, values)
        answer[name] = np.ma.masked_invalid(searched).reshape(grid.shape).tolist()  # a masked value becomes None
    return answer
