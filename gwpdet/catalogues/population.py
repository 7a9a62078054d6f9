"""A table of simulated binaries as a population: each row merges at the rate weight × ψ(z)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.table import Binaries
from gwpdet.catalogues.history import Births, History
from gwpdet.catalogues.shell_grid import shell_grid_for
from gwpdet.catalogues.shells import detections_by_shell, farthest_redshift
from gwpdet.catalogues.table_population import TablePopulation
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import Points
from gwpdet.threads import parallel_map

_ROWS_PER_BLOCK = 2000  # few enough to keep their shells in the processor's cache


@dataclass(frozen=True, eq=False)
class Catalogue(TablePopulation):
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

    @cached_property
    def _cumulative_chances(self) -> Array:
        """The running sum of weight × VT, so that each row is drawn in proportion to its detections."""
        return np.cumsum(self.weights * self.sensitive_vt)

    def _redshifts_and_weights(self, rows: Array, u: Points) -> tuple[Array, Array]:
        z = np.empty(len(rows))
        volumes = np.empty(len(rows))

        def draw_redshifts(draws: Array) -> None:
            z[draws], volumes[draws] = self._draw_redshifts(rows[draws], u["redshift"][draws])

        # Sorting brings a row's draws together, so that they share its shells.
        parallel_map(draw_redshifts, _in_blocks(np.argsort(rows)))

        # A row is chosen with the probability weight × VT / total, so its own weight cancels.
        total_vt = self._cumulative_chances[-1]
        return z, volumes * total_vt / self.sensitive_vt[rows] / self.merger_volume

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


def _in_blocks(rows: Array) -> list[Array]:
    """Cut an array into blocks, for the threads to share."""
    return [rows[start : start + _ROWS_PER_BLOCK] for start in range(0, len(rows), _ROWS_PER_BLOCK)]
