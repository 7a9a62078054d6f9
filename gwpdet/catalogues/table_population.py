"""What a simulation's table and a list of mergers share as populations: each draw is one of their rows."""

from abc import abstractmethod

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import TILTS, Binaries
from gwpdet.errors import InvalidInputError
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.protocol import Cell, Distribution, WeightedColumns


class TablePopulation(Distribution):
    """The base of the populations that are a user's table. A subclass says how likely each row is to be drawn.

    Attributes:
        row_numbers: Each binary's row in the user's table, from which some rows may have been left out.
        binaries: The rows.
    """

    row_numbers: Array
    binaries: Binaries

    xp = np

    @property
    @abstractmethod
    def _cumulative_chances(self) -> Array:
        """The running sum over the rows of their chances to be drawn, in any normalisation."""

    @abstractmethod
    def _redshifts_and_weights(self, rows: Array, u: Points) -> tuple[Array, Array]:
        """Return the redshift and the importance weight of each draw, from its row and its point."""

    def labels(self, u: Points) -> dict[str, Array]:
        """Return the `row` of the user's table that each of the points `u` draws."""
        return {"row": self.row_numbers[self._choose_rows(u)]}

    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> WeightedColumns:
        """Return draws of the mergers that can be detected, and their importance weights.

        Args:
            u: Points in the unit cube, one for each draw.
            proposal: Not used, because the draws follow the detections already.
            cell: Must be None. `gwpdet.catalogues.cells` shares a table among cells without any draws.
        """
        if cell is not None:
            raise NotImplementedError
        rows = self._choose_rows(u)
        columns = self.binaries[rows].source_frame_columns()
        columns["redshift"], weights = self._redshifts_and_weights(rows, u)
        for tilt in TILTS:
            cosines = columns.get(tilt, np.nan)
            columns[tilt] = np.where(np.isnan(cosines), isotropic(tilt, u[tilt]), cosines)
        return columns, weights

    def _choose_rows(self, u: Points) -> Array:
        """Return a row for each point."""
        return np.searchsorted(self._cumulative_chances, u["mass_1"] * self._cumulative_chances[-1])


def require_no_negative_weights(weights: Array, wanted: Array) -> None:
    """Raise an error for the first row whose weight is negative, because no detection can be drawn from it.

    Args:
        weights: Each row's weight.
        wanted: Which rows count.
    """
    negative_rows = np.flatnonzero(wanted & (weights < 0))
    if negative_rows.size:
        raise InvalidInputError("must be 0 or more, to draw detections", field="weight", row=int(negative_rows[0]))
