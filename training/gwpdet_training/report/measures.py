"""Ways to compare a model with found injections."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import ks_2samp

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, CosmologyChoice, cosmology_for
from gwpdet.network.model import Model
from gwpdet.populations.population import Population
from gwpdet.selection.detections import detections
from gwpdet.selection.efficiency import efficiency
from gwpdet.selection.points import sobol_blocks
from gwpdet.selection.requests import DetectionsRequest, EfficiencyRequest, Limits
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


@dataclass(frozen=True)
class Measurer:
    model: Model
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
            binaries, weight = sampler.draw(np, population, points)
            total += cells.sums(binaries, weight * self.model.run(sampler.graph, binaries))
        return total / _CELL_DRAWS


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

    def sums(self, binaries: Binaries, weights: Array) -> Array:
        return np.bincount(self._index(binaries), weights, self.count)


def ks_p_values(emulated: Binaries, real: Binaries) -> dict[str, float]:
    return {
        name: float(ks_2samp(getattr(emulated, name), getattr(real, name), method="asymp").pvalue)
        for name in KS_QUANTITIES
    }
