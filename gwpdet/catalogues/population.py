"""A table of simulated binaries as a population: each row merges at the rate weight × ψ(z)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import TILTS, Binaries
from gwpdet.catalogues.history import Births, History
from gwpdet.catalogues.shell_grid import shell_grid_for
from gwpdet.catalogues.shells import detections_by_shell, farthest_redshift
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.protocol import Cell, Distribution, WeightedColumns
from gwpdet.threads import parallel_map

_ROWS_PER_BLOCK = 2000  # few enough to keep their shells in the processor's cache


@dataclass(frozen=True, eq=False)
class Catalogue(Distribution):
    """A simulation's table as a population that mock detections can be drawn from.

    Its own draws follow the detections in `model`, so it needs no other importance proposal.

    Args:
        model: The run or sum of runs that observes the binaries.
        cosmology: Gives the distances and volumes.
        history: Gives the merger rate ψ.
        row_numbers: Each binary's row in the user's table, from which some rows may have been left out.
        binaries: Their masses and spins.
        births: Their delay times and metallicities.
        weights: How many binaries each row stands for. None may be negative.
        sensitive_vt: Each row's VT in the model, in Gpc³ yr.
        evaluations_per_row: The work of finding one row's VT, in evaluations of the network.
    """

    model: Observation
    cosmology: Cosmology
    history: History
    row_numbers: Array
    binaries: Binaries
    births: Births
    weights: Array
    sensitive_vt: Array
    evaluations_per_row: float

    xp = np

    @property
    def variables(self) -> set[str]:
        """Only the redshift has a density. The masses and spins are those of the rows."""
        return {"redshift"}

    @property
    def z_max(self) -> float:
        """The redshift at which the rows' VT stops."""
        return farthest_redshift(self.model, self.binaries)

    def cost_of_rows(self, draw_count: float) -> float:
        """Return the evaluations for `draw_count` draws. Each row that is drawn has its shells worked out again."""
        return min(draw_count, len(self.row_numbers)) * self.evaluations_per_row

    def log_density(self, binaries: Binaries) -> Array:
        """Raise an error for any `binaries`, because a table's masses have no density."""
        raise InvalidInputError("a catalogue has no density in the masses; fit a Density to it", field="binaries")

    @cached_property
    def merger_volume(self) -> float:
        """Σ weight ∫ ψ dV_c / (1 + z) out to z_max, in Gpc³. Times a rate in Gpc⁻³ yr⁻¹, it is the mergers per year."""
        z_max = self.z_max
        grid = shell_grid_for(self.cosmology, z_max)

        def volume_of_block(rows: Array) -> float:
            births = self.births.of_rows(rows)
            farthest = np.broadcast_to(self.history.farthest_merger(np, births), len(rows))
            rungs = grid.rungs_for(np, np.minimum(farthest, z_max))
            mergers = grid.mergers(np, rungs, self.history, births)
            return float(self.weights[rows] @ mergers.sum(axis=1))

        every_row = np.arange(len(self.row_numbers))
        return sum(parallel_map(volume_of_block, _in_blocks(every_row)))

    def log_mergers_per_unit_rate(self, redshift: Array = 0.0, mass_1: Array = None) -> Array:
        """Return ln of the mergers per year at a rate of 1 Gpc⁻³ yr⁻¹, or infinity if nothing merges at that redshift.

        Args:
            redshift: Where the rate has that value.
            mass_1: Always None. A rate per solar mass is refused, because a table has no density in the masses.
        """
        rates = self.history.rate(self.births, np.array([[redshift]]))
        total_rate = (self.weights[:, None] * rates).sum()
        if total_rate > 0:
            return np.log(self.merger_volume + 1e-300) - np.log(total_rate)
        return np.inf

    def labels(self, u: Points) -> dict[str, Array]:
        """Return the `row` of the user's table that each of the points `u` draws."""
        return {"row": self.row_numbers[self._choose_rows(u)]}

    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> WeightedColumns:
        """Return draws of the mergers that can be detected, and their importance weights.

        Args:
            u: Points in the unit cube, one for each draw.
            proposal: Not used, because the draws follow the detections already.
            cell: Must be None. `gwpdet.catalogues.cells` shares a catalogue among cells without any draws.
        """
        if cell is not None:
            raise NotImplementedError
        rows = self._choose_rows(u)
        z = np.empty(len(rows))
        volumes = np.empty(len(rows))

        def draw_redshifts(draws: Array) -> None:
            z[draws], volumes[draws] = self._draw_redshifts(rows[draws], u["redshift"][draws])

        # Sorting brings a row's draws together, so that they share its shells.
        parallel_map(draw_redshifts, _in_blocks(np.argsort(rows)))

        columns = self.binaries[rows].source_frame_columns()
        columns["redshift"] = z
        for tilt in TILTS:
            cosines = columns.get(tilt, np.nan)
            columns[tilt] = np.where(np.isnan(cosines), isotropic(tilt, u[tilt]), cosines)

        # A row is chosen with the probability weight × VT / total, so its own weight cancels.
        total_vt = self._cumulative_vt[-1]
        return columns, volumes * total_vt / self.sensitive_vt[rows] / self.merger_volume

    @cached_property
    def _cumulative_vt(self) -> Array:
        """The running sum of weight × VT over the rows."""
        return np.cumsum(self.weights * self.sensitive_vt)

    def _choose_rows(self, u: Points) -> Array:
        """Return a row for each point. Each row is chosen in proportion to its detections."""
        levels = u["mass_1"] * self._cumulative_vt[-1]
        return np.searchsorted(self._cumulative_vt, levels)

    def _draw_redshifts(self, rows: Array, u: Array) -> tuple[Array, Array]:
        """Return a redshift for each of the rows, and a weight in Gpc³: its shell's mergers over the shell's chance.

        The shells are chosen in proportion to mergers × √P, because a binary that faces us is seen much further than
        its mean P suggests.
        """
        distinct_rows, binary_of_draw = np.unique(rows, return_inverse=True)
        births = self.births.of_rows(distinct_rows)
        shells = detections_by_shell(np, self.model, self.binaries[distinct_rows], births, self.history, self.cosmology)
        shell_weights = np.sqrt(shells.mergers.astype(float) * sum(shells.detections))
        cumulative = np.cumsum(shell_weights, axis=1)

        total_weight = cumulative[binary_of_draw, -1]
        levels = u * total_weight
        shell = np.count_nonzero(cumulative[binary_of_draw] < levels[:, None], axis=1)
        shell_weight = np.maximum(shell_weights[binary_of_draw, shell], TINY)

        # Within its shell, a draw is uniform in z³.
        fraction = np.clip(1 - (cumulative[binary_of_draw, shell] - levels) / shell_weight, 0, 1)
        rungs = shells.rungs[binary_of_draw]
        near_cubed = shells.grid.edges[rungs, shell] ** 3
        far_cubed = shells.grid.edges[rungs, shell + 1] ** 3
        z = np.cbrt(near_cubed + fraction * (far_cubed - near_cubed))
        return z, shells.mergers[binary_of_draw, shell] * total_weight / shell_weight


def require_no_negative_weights(weights: Array, wanted: Array) -> None:
    """Raise an error for the first row whose weight is negative, because no detection can be drawn from it.

    Args:
        weights: Each row's weight.
        wanted: Which rows count.
    """
    negative_rows = np.flatnonzero(wanted & (weights < 0))
    if negative_rows.size:
        raise InvalidInputError("must be 0 or more, to draw detections", field="weight", row=int(negative_rows[0]))


def _in_blocks(rows: Array) -> list[Array]:
    """Cut an array into blocks, for the threads to share."""
    return [rows[start : start + _ROWS_PER_BLOCK] for start in range(0, len(rows), _ROWS_PER_BLOCK)]
