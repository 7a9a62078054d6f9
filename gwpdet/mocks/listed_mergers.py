"""A list of mergers as a source of mock detections. Each detection keeps its row's redshift, masses and angles."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.isotropy import draw_missing
from gwpdet.binaries.table import Binaries
from gwpdet.catalogues.merger_list import mergers_per_weight
from gwpdet.catalogues.table_population import TablePopulation, require_no_negative_weights
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import Points
from gwpdet.requests import PdetOptions
from gwpdet.selection.costs import Limits
from gwpdet.selection.probability import CheckedRows

_MERGERS_AT_ONCE = 100_000
_MOST_MERGERS = 10**8  # that are observed one by one; it is a century of all the universe's neutron star mergers


@dataclass(frozen=True, eq=False)
class ListedMergers(TablePopulation):
    """The rows of a list of mergers that count and have a probability.

    `detect_each` observes each merger once. As a `Distribution`, the list gives any number of independent detections.

    Args:
        cosmology: Relates the rows' distances and redshifts.
        row_numbers: Each binary's row in the user's table, from which some rows may have been left out.
        binaries: The rows.
        mergers: How many mergers each row stands for in the model's observing time.
        probabilities: Each row's P in the model.
    """

    cosmology: Cosmology
    row_numbers: Array
    binaries: Binaries
    mergers: Array
    probabilities: Array

    @classmethod
    def of_table(cls, model: Observation, columns: Columns, options: PdetOptions, pdet: Array) -> Self:
        """Return the mergers in a user's table.

        Args:
            model: The run or sum of runs that observes them.
            columns: The table.
            options: Say how to read it, and what time it spans.
            pdet: Each row's P, as /pdet gives it for those options.
        """
        cosmology = cosmology_for(options.cosmology)
        checked = CheckedRows(model, columns.with_repeats_marked(), options, 0, cosmology)
        weights = checked.read_weights()
        require_no_negative_weights(weights, checked.wanted)
        rows = np.flatnonzero(checked.wanted & ~np.isnan(pdet))
        mergers = mergers_per_weight(model, options) * weights[rows]
        return cls(cosmology, rows, checked.binaries[rows], mergers, pdet[rows])

    @property
    def count(self) -> float:
        """The number of mergers in the model's observing time."""
        return float(self.mergers.sum())

    def detect_each(self, model: Observation, rng: np.random.Generator, limits: Limits) -> dict[str, Array]:
        """Observe every merger once, with any missing angles drawn, and return those that are detected.

        Args:
            model: The run or sum of runs.
            rng: Draws the angles, and whether each merger is detected.
            limits: How much work one call may ask for.

        Returns:
            The detections' source-frame columns, each one's `row` in the table, and the number of its `run`.
        """
        if self.count > _MOST_MERGERS:
            message = f"the list stands for {self.count:.3g} mergers, too many to observe each; give n_detections"
            raise InvalidInputError(message, field="binaries", fault="too_large")
        limits.check("evaluations", self.count * len(model.runs), "binaries")

        # A row that stands for 2.3 mergers gives two, and a third with a chance of 0.3.
        whole_mergers = np.floor(self.mergers + rng.random(len(self.mergers))).astype(int)
        mergers_up_to_row = np.cumsum(whole_mergers)
        merger_count = int(whole_mergers.sum())
        angle_seed = int(rng.integers(2**63))
        time_shares = np.array(model.time_shares)[:, None]

        batches = []
        # Even a list of no mergers takes one batch, which gives the names of the columns.
        for start in range(0, max(merger_count, 1), _MERGERS_AT_ONCE):
            merger_numbers = np.arange(start, min(start + _MERGERS_AT_ONCE, merger_count))
            rows = np.searchsorted(mergers_up_to_row, merger_numbers, side="right")
            binaries = draw_missing(self.binaries[rows], angle_seed, start)

            # One random level decides both whether a merger is detected, and in which run.
            chance_up_to_run = np.cumsum(time_shares * model.by_run("full", binaries)[:, 0], axis=0)
            run_numbers = (rng.random(len(rows)) >= chance_up_to_run).sum(axis=0)
            is_detected = run_numbers < len(model.runs)
            columns = binaries.source_frame_columns() | {"run": run_numbers, "row": self.row_numbers[rows]}
            batches.append({name: column[is_detected] for name, column in columns.items()})
        return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}

    @property
    def variables(self) -> set[str]:
        """None has a density, because the masses, spins and redshifts are those of the rows."""
        return set()

    @property
    def z_max(self) -> float:
        """The redshift of the farthest merger."""
        return float(self.binaries.redshift.max())

    def log_density(self, binaries: Binaries) -> Array:
        """Raise an error for any `binaries`, because a list has no density."""
        raise InvalidInputError("a list of mergers has no density; fit a Density to it", field="binaries")

    @cached_property
    def _cumulative_chances(self) -> Array:
        """The running sum of mergers × √P. With P itself, a faint row that happened to face us would weigh too much."""
        return np.cumsum(self.mergers * np.sqrt(self.probabilities))

    def _redshifts_and_weights(self, rows: Array, u: Points) -> tuple[Array, Array]:
        weights = self._cumulative_chances[-1] / self.count / np.sqrt(self.probabilities[rows])
        return self.binaries.redshift[rows], weights
