"""Ways to compare a model with found injections."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import ks_2samp

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, CosmologyChoice, cosmology_for
from gwpdet.mocks.detections import detections
from gwpdet.network.observation import Observation
from gwpdet.populations.drawing.points import sobol_blocks, sobol_points
from gwpdet.populations.population import Population
from gwpdet.requests import DetectionsRequest, EfficiencyRequest
from gwpdet.selection.costs import Limits
from gwpdet.selection.efficiency import efficiency
from gwpdet.selection.sampling import Sampler

KS_QUANTITIES = (
    "mass_1_source",
    "mass_2_source",
    "mass_ratio",
    "a_1",
    "a_2",
    "cos_tilt_1",
    "cos_tilt_2",
    "chi_eff",
    "redshift",
)
_CELL_CUTS = (("mass_1_source", 6), ("mass_ratio", 3), ("chi_eff", 3), ("luminosity_distance_gpc", 4))
_CELL_DRAWS = 2**20
_SUMS_KNOWN_TO = 0.02


@dataclass(frozen=True)
class Measurer:
    model: Observation
    cosmology_choice: CosmologyChoice

    @property
    def cosmology(self) -> Cosmology:
        return cosmology_for(self.cosmology_choice)

    def efficiency(self, population: Population) -> float:
        request = EfficiencyRequest(population=population, cosmology=self.cosmology_choice, n_samples=2**17)
        return efficiency(self.model, request, Limits()).efficiency

    def detections(self, population: Population, seed: int, count: int = 10_000) -> Binaries:
        request = DetectionsRequest(
            population=population, cosmology=self.cosmology_choice, n_detections=count, seed=seed
        )
        return Binaries.from_source_frame(np, self.cosmology, **detections(self.model, request, Limits()).binaries)

    def cell_efficiencies(self, population: Population, cells: "Cells") -> Array:
        """The share of the population that is detected in each cell."""
        sampler = Sampler.for_model(self.model, self.cosmology, "importance")
        total = np.zeros(cells.count)
        for points, _ in sobol_blocks(0, _CELL_DRAWS):
            binaries, weight = sampler.draw(population.build(np, self.cosmology), points)
            total += cells.sums(binaries, weight * self.model.run(sampler.graph, binaries))
        return total / _CELL_DRAWS

    def cell_ratios(self, population: Population, cells: "Cells") -> Array:
        """By draw and cell: the efficiency over that of the best fit."""
        sampler = Sampler.for_model(self.model, self.cosmology, "importance")
        binaries, weight = sampler.draw(population.build(np, self.cosmology), sobol_points(0, _CELL_DRAWS // 16))
        sums = np.array([cells.sums(binaries, weight * p) for p in self.model.by_run("draws", binaries)[0]])
        return sums[1:] / np.maximum(sums[0], TINY)


class Cells:
    """Nested cuts in primary mass, mass ratio, χ_eff and distance that share some binaries out evenly."""

    def __init__(self, binaries: Binaries) -> None:
        self._edges: list[Array] = []
        self.count = 1
        for name, parts in _CELL_CUTS:
            cell, values, levels = self._index(binaries), getattr(binaries, name), np.arange(1, parts) / parts
            groups = (values[cell == c] if (cell == c).any() else values for c in range(self.count))
            self._edges.append(np.array([np.quantile(group, levels) for group in groups]))
            self.count *= parts

    def _index(self, binaries: Binaries) -> Array:
        cell = np.zeros(len(binaries), dtype=int)
        for (name, parts), edges in zip(_CELL_CUTS, self._edges, strict=False):
            cell = cell * parts + (getattr(binaries, name)[:, None] > edges[cell]).sum(axis=1)
        return cell

    @property
    def places(self) -> Array:
        """By quantity and cell."""
        return np.array(np.unravel_index(np.arange(self.count), [parts for _, parts in _CELL_CUTS]))

    def sums(self, binaries: Binaries, weights: Array) -> Array:
        return np.bincount(self._index(binaries), weights, self.count)


def ks_p_values(emulated: Binaries, real: Binaries) -> dict[str, float]:
    return {
        name: float(ks_2samp(getattr(emulated, name), getattr(real, name), method="asymp").pvalue)
        for name in KS_QUANTITIES
    }


def rounded(value: Any, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


def comparison(label: str, model: float, real: float, noise: float, use: str) -> dict[str, Any]:
    """`noise` is the real figure's relative error. `use` says whether it was fitted to."""
    ratio = rounded(model / real, 4) if real else None
    return {"bin": label, "model_over_real": ratio, "noise": rounded(noise, 2), "use": str(use)}


def pulls_along_each_axis(figures: Array, places: Array) -> list[float]:
    """`pulls_of_sums` with the bins sorted by each quantity in turn. So the same bins are used once for each."""
    orders = (np.lexsort(np.roll(places, -axis, axis=0)[::-1]) for axis in range(len(places)))
    return [pull for order in orders for pull in pulls_of_sums(figures[:, order])]


def pulls_of_sums(figures: Array) -> list[float]:
    """Residuals over the combined error, for runs of neighbouring bins that are summed until each is known to 2%.

    The rows of `figures` are the real values, their variances, the best fit's values, and then each draw's.
    """
    pulls, sums = [], np.zeros(len(figures))
    for column in figures.T:
        sums += column
        total, variance, model, *by_draw = sums
        if total and variance <= (_SUMS_KNOWN_TO * total) ** 2:
            pulls.append(round(float((model - total) / np.sqrt(variance + np.var(by_draw))), 2))
            sums[:] = 0
    return pulls
