"""A set of injections, and the estimate ξ = Σ_found p(θ | Λ) / p_draw(θ) / N_generated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.network.observing_runs import OBSERVING_RUNS, RunName
from gwpdet.populations.population import Population


class Reweighted(NamedTuple):
    efficiency: float
    relative_error: float


@dataclass(frozen=True)
class Injections:
    """`log_draw` is the density in m1, q, z, spin magnitudes and cosine tilts, over any mixture weight."""

    binaries: Binaries
    found: Array
    log_draw: Array
    generated: float
    time_yr: float
    is_semianalytic: bool = False  # found by an SNR, and not by a search
    row_runs: Array = None  # each row's observing run, or "", where the file says

    def rows(self, chosen: Array, share: float = 1.0) -> Self:
        """Some of the rows, standing for `share` of the campaign."""
        return replace(
            self,
            binaries=self.binaries[chosen],
            found=self.found[chosen],
            log_draw=self.log_draw[chosen],
            generated=self.generated * share,
            row_runs=None if self.row_runs is None else self.row_runs[chosen],
        )

    def of_runs(self, names: Sequence[RunName]) -> Self:
        """The rows of these runs. Their share of the draws is their share of the time."""
        if self.row_runs is None:
            return self
        # An O4 file counts whole months, even if every row lies within a run. Another may hold only part of a run.
        time = min(sum(OBSERVING_RUNS[name].time_yr for name in names if name in self.row_runs), self.time_yr)
        kept = self.rows(np.isin(self.row_runs, names), time / self.time_yr)
        return replace(kept, time_yr=time, is_semianalytic=set(kept.row_runs) <= {"o1", "o2"})

    def found_only(self) -> Self:
        return self.rows(self.found)

    def split(self, every: int) -> tuple[Self, Self]:
        """Rows to fit to, and the last of each `every` to set aside."""
        aside = np.arange(len(self.found)) % every == every - 1
        return self.rows(~aside, 1 - 1 / every), self.rows(aside, 1 / every)

    def weights(self, population: Population, cosmology: Cosmology) -> Array:
        """p(θ | Λ) / p_draw(θ) for each row."""
        return np.exp(population.log_density(np, cosmology, self.binaries) - self.log_draw)

    def reweight(self, population: Population, cosmology: Cosmology) -> Reweighted:
        weights = self.weights(population, cosmology)[self.found]
        total = float(weights.sum())
        return Reweighted(total / self.generated, float(np.linalg.norm(weights / total)) if total else np.inf)
