"""A campaign of injections, and the estimate ξ = Σ_found p(θ | Λ) / p_draw(θ) / N_generated."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.network.observing_runs import OBSERVING_RUNS, RunName
from gwpdet.populations.population import Population

SEMIANALYTIC_RUNS = ("o1", "o2")  # No search was run on their injections.
_COSMOLOGY_DEGREE = 5  # of the polynomial that takes a file's redshifts to those of another cosmology

SnrKind = Literal["optimal", "observed"]


class CampaignEfficiency(NamedTuple):
    """A population's efficiency ξ according to the injections, and its fractional Monte Carlo error."""

    efficiency: float
    relative_error: float


@dataclass(frozen=True)
class InjectionCampaign:
    """The recorded rows of a campaign, in which simulated signals were added to the data and searched for.

    Attributes:
        binaries: Each row's binary.
        found: Whether each row was found.
        log_draw: ln of the density that each row was drawn from, over its weight in any mixture of campaigns. The
            variables are the source-frame m1, q, z, the spins' magnitudes and the cosines of their tilts.
        generated: The number that were drawn, including those too quiet to be recorded.
        time_yr: The time over which they were spread, in years.
        is_semianalytic: Whether they were found by their SNR, and not by a search.
        row_runs: Each row's observing run, or "" between runs. None if the file does not say.
        snr_kind: Which SNR any rows of O1 and O2 are cut on. None if the file has no SNR to cut on.
    """

    binaries: Binaries
    found: Array
    log_draw: Array
    generated: float
    time_yr: float
    is_semianalytic: bool = False
    row_runs: Array = None
    snr_kind: SnrKind | None = None

    @property
    def runs(self) -> list[RunName]:
        """The observing runs that have rows, earliest first. It is empty if the file does not say."""
        if self.row_runs is None:
            return []
        return [name for name in OBSERVING_RUNS if name in self.row_runs]

    def rows(self, chosen: Array, share: float = 1.0) -> Self:
        """Return the `chosen` rows, as a campaign that made this `share` of the draws."""
        return replace(
            self,
            binaries=self.binaries[chosen],
            found=self.found[chosen],
            log_draw=self.log_draw[chosen],
            generated=self.generated * share,
            row_runs=None if self.row_runs is None else self.row_runs[chosen],
        )

    def of_runs(self, names: Sequence[RunName]) -> Self:
        """Return the rows of the runs with these `names`. Their share of the draws is their share of the time."""
        if self.row_runs is None:
            return self
        held = [name for name in names if name in self.row_runs]
        # An O4 file counts whole months, even if every row lies within a run. Another may hold only part of a run.
        time_yr = min(sum(OBSERVING_RUNS[name].time_yr for name in held), self.time_yr)
        kept = self.rows(np.isin(self.row_runs, held), time_yr / self.time_yr)
        return replace(kept, time_yr=time_yr, is_semianalytic=set(held) <= set(SEMIANALYTIC_RUNS))

    def found_only(self) -> Self:
        """Return the rows that were found."""
        return self.rows(self.found)

    def split(self, every: int) -> tuple[Self, Self]:
        """Return the rows to fit to, and those to set aside, which are the last of `every` so many."""
        is_set_aside = np.arange(len(self.found)) % every == every - 1
        return self.rows(~is_set_aside, 1 - 1 / every), self.rows(is_set_aside, 1 / every)

    def in_cosmology(self, cosmology: Cosmology) -> Self:
        """Return the same signals, with the redshifts and source-frame masses that they have in a `cosmology`.

        What a search finds depends on the distance and the detector-frame masses, so those stay as they are.
        """
        z = self.binaries.redshift
        new_z = cosmology.redshift(self.binaries.luminosity_distance_gpc)
        # The file does not name its cosmology, so dz'/dz comes from a smooth fit to its own rows.
        log_stretch, _ = np.polynomial.Polynomial.fit(np.log1p(z), np.log(new_z / z), _COSMOLOGY_DEGREE, full=True)
        redshift_slope = new_z / z * (1 + z / (1 + z) * log_stretch.deriv()(np.log1p(z)))
        mass_slope = (1 + z) / (1 + new_z)
        log_draw = self.log_draw - np.log(redshift_slope * mass_slope)
        return replace(self, binaries=self.binaries.replace(redshift=new_z), log_draw=log_draw)

    def weights(self, population: Population, cosmology: Cosmology) -> Array:
        """Return p(θ | Λ) / p_draw(θ) for each row, for a `population` in a `cosmology`."""
        return np.exp(population.log_density(np, cosmology, self.binaries) - self.log_draw)

    def reweight(self, population: Population, cosmology: Cosmology) -> CampaignEfficiency:
        """Return the efficiency for a `population` in a `cosmology`."""
        weights = self.weights(population, cosmology)[self.found]
        total = float(weights.sum())
        relative_error = float(np.linalg.norm(weights / total)) if total else np.inf
        return CampaignEfficiency(total / self.generated, relative_error)
