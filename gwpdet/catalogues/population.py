"""A table of simulated binaries as a population: each row merges at the rate weight × ψ(z)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import TILTS, Binaries
from gwpdet.catalogues.history import Births, History
from gwpdet.catalogues.shells import by_shell, farthest_redshift, shells_for
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.protocol import Cell, Distribution, Draws
from gwpdet.threads import parallel_map

_BLOCK = 2000


@dataclass(frozen=True, eq=False)
class Catalogue(Distribution):
    """Its own draws follow the detections in `model`, so it needs no other importance proposal."""

    model: Observation
    cosmology: Cosmology
    history: History
    rows: Array  # their numbers in the user's table
    binaries: Binaries
    births: Births
    weights: Array
    volumes: Array  # each row's VT
    cost_of_a_row: float  # in evaluations, for that VT

    xp = np

    @property
    def variables(self) -> set[str]:
        return {"redshift"}

    @property
    def z_max(self) -> float:
        return farthest_redshift(self.model, self.binaries)

    def cost_of_rows(self, count: float) -> float:
        """Return the evaluations for `count` draws. Each row that is drawn has its shells worked out again."""
        return min(count, len(self.rows)) * self.cost_of_a_row

    def log_density(self, binaries: Binaries) -> Array:
        raise InvalidInputError("a catalogue has no density in the masses; fit a Density to it", field="binaries")

    @cached_property
    def mergers_a_year(self) -> float:
        """Σ weight ∫ ψ dV_c / (1 + z) to z_max, in Gpc³."""
        shells = shells_for(self.cosmology, self.z_max)

        def mergers(rows: Array) -> float:
            births = self.births.of_rows(rows)
            steps = shells.steps_for(
                np, np.broadcast_to(self.history.farthest(np, births), len(rows)).clip(max=self.z_max)
            )
            return float(self.weights[rows] @ self.history.mergers(np, shells, steps, births).sum(axis=1))

        return sum(parallel_map(mergers, _blocks(np.arange(len(self.rows)))))

    def log_mergers_per_unit_rate(self, redshift: Array = 0.0, mass_1: Array = None) -> Array:
        rate = (self.weights[:, None] * self.history.rate(self.births, np.array([[redshift]]))).sum()
        return np.log(self.mergers_a_year + 1e-300) - np.log(rate) if rate > 0 else np.inf

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.weights * self.volumes)

    def _places(self, u: Points) -> Array:
        """Rows, each as often as it is detected."""
        levels = u["mass_1"] * self._cumulative[-1]
        return np.searchsorted(self._cumulative, levels)

    def labels(self, u: Points) -> dict[str, Array]:
        return {"row": self.rows[self._places(u)]}

    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> Draws:
        """Of the mergers that can be detected. `catalogue_cells` shares a catalogue among cells without any draws."""
        if cell is not None:
            raise NotImplementedError
        places = self._places(u)
        z, weight = np.empty((2, len(places)))

        def fill(draws: Array) -> None:
            z[draws], weight[draws] = self._redshifts(places[draws], u["redshift"][draws])

        parallel_map(fill, _blocks(np.argsort(places)))  # so that a row's draws are together, and share its shells
        columns = self.binaries[places].source_frame_columns() | {"redshift": z}
        for tilt in TILTS:
            given = columns.get(tilt, np.nan)
            columns[tilt] = np.where(np.isnan(given), isotropic(tilt, u[tilt]), given)
        return columns, weight * self._cumulative[-1] / self.volumes[places] / self.mergers_a_year

    def _redshifts(self, places: Array, u: Array) -> tuple[Array, Array]:
        """They follow mergers × √P, because a binary that faces us is seen much further than its mean P suggests."""
        rows, place = np.unique(places, return_inverse=True)
        own = by_shell(np, self.model, self.binaries[rows], self.births.of_rows(rows), self.history, self.cosmology)
        heights = np.sqrt(own.mergers.astype(float) * sum(own.detections))
        cumulative = np.cumsum(heights, axis=1)
        levels = u * cumulative[place, -1]
        shell = np.count_nonzero(cumulative[place] < levels[:, None], axis=1)
        height = np.maximum(heights[place, shell], TINY)
        part = np.clip(1 - (cumulative[place, shell] - levels) / height, 0, 1)
        near, far = (own.shells.edges[own.steps[place], shell + step] ** 3 for step in (0, 1))
        return np.cbrt(near + part * (far - near)), own.mergers[place, shell] * cumulative[place, -1] / height


def _blocks(rows: Array) -> list[Array]:
    return [rows[start : start + _BLOCK] for start in range(0, len(rows), _BLOCK)]
