"""Weighted binaries from a population, such that ξ = mean(weight × P).

Every method maps fixed points through quantile functions, so the estimate is smooth in the hyperparameters.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.network.card import GraphKind
from gwpdet.network.observation import Observation
from gwpdet.populations import distributions as d
from gwpdet.populations.mixture import AnyPopulation, merger_shares
from gwpdet.populations.population import Population
from gwpdet.populations.redshift import PowerLawRedshift
from gwpdet.populations.steering import SteeredDraws
from gwpdet.selection.points import Points
from gwpdet.selection.reach import Reach, reach_table

Method = Literal["importance", "direct", "hybrid"]
HYBRID_KAPPA = -1.5
_FACE_ON_RATE = 2.0  # detections go roughly as exp(2 |cos ι|)


@dataclass(frozen=True)
class Sampler:
    """Draws for one graph: with every angle for "full", and without orientation, sky and phi_12 for "averaged"."""

    cosmology: Cosmology
    method: Method = "direct"
    graph: GraphKind = "full"
    reach_table: Array = None
    table_edges: Array = None  # the redshifts of the table's distances, if it was made for another cosmology

    @classmethod
    def for_model(cls, model: Observation, cosmology: Cosmology, method: Method, *, angles: bool = False) -> "Sampler":
        graph: GraphKind = "averaged" if model.has_average and not angles else "full"
        return cls(cosmology, method, graph, reach_table(model, cosmology) if method == "importance" else None)

    def draw(self, xp: Namespace, population: AnyPopulation, u: Points) -> tuple[Binaries, Array]:
        """Each part of a mixture takes all the points, in turn."""
        if isinstance(population, Population):
            return self.complete(xp, *self._columns(xp, population, u), u)
        shares = merger_shares(xp, population, self.cosmology)
        parts = [self.draw(xp, part, u) for part in population.mixture]
        columns = {name: xp.concatenate([getattr(part, name) for part, _ in parts]) for name in parts[0][0].columns()}
        weights = [len(parts) * share * weight for share, (_, weight) in zip(shares, parts, strict=True)]
        return Binaries(**columns), xp.concatenate(weights)

    def steered(self, xp: Namespace, population: Population, u: Points) -> SteeredDraws:
        """What `draw` does for "importance", in a form that a nearby population can start from."""
        redshifts = population.redshift.distribution(xp, self.cosmology)
        return SteeredDraws(xp, population, redshifts, u, self.guide(xp, redshifts))

    def guide(self, xp: Namespace, redshifts: d.Gridded) -> Reach:
        return Reach(xp, self.reach_table, redshifts, self.table_edges)

    def complete(self, xp: Namespace, columns: dict[str, Array], weight: Array, u: Points) -> tuple[Binaries, Array]:
        """Source-frame columns as binaries, with any angles that the graph needs."""
        if self.graph == "full":
            columns = columns | {angle: isotropic(angle, u[angle]) for angle in (*EXTRINSIC_ANGLES, "phi_12")}
            if self.method == "importance":
                signed = columns["cos_inclination"]
                size = d.exponential_quantile(xp, xp.abs(signed), _FACE_ON_RATE)
                columns["cos_inclination"] = xp.sign(signed) * size
                weight = weight * xp.exp(d.log_exponential_norm(xp, _FACE_ON_RATE) - _FACE_ON_RATE * size)
        return Binaries.from_source_frame(xp, self.cosmology, **columns), weight

    def masses_and_redshift(self, xp: Namespace, population: Population, u: Points) -> tuple[Array, ...]:
        """m1, m2, z and the weight."""
        columns, weight = self._columns(xp, population, u)
        return columns["mass_1_source"], columns["mass_2_source"], columns["redshift"], weight

    def _columns(self, xp: Namespace, population: Population, u: Points) -> tuple[dict[str, Array], Array]:
        redshifts = population.redshift.distribution(xp, self.cosmology)
        if self.method != "hybrid":
            return population.draw(xp, redshifts, u, self.guide(xp, redshifts) if self.method == "importance" else None)
        reference = PowerLawRedshift.model_construct(kappa=HYBRID_KAPPA, z_max=population.z_max)
        proposal = reference.distribution(xp, self.cosmology)
        z = proposal.quantile(u["redshift"])
        columns, weight = population.draw_at(xp, z, u)
        log_ratio = population.redshift.log_rate(xp, z) - reference.log_rate(xp, z)
        return columns, weight * xp.exp(log_ratio + proposal.log_norm - redshifts.log_norm)


class Evaluated:
    """One block of a population's draws, with each run's P. `steered` is None unless the method is "importance"."""

    def __init__(self, model: Observation, sampler: Sampler, population: Population, u: Points) -> None:
        self.u = u
        self.steered = sampler.steered(np, population, u) if sampler.method == "importance" else None
        if self.steered:
            self.binaries, self.weight = sampler.complete(np, self.steered.columns, self.steered.weight, u)
        else:
            self.binaries, self.weight = sampler.draw(np, population, u)
        self.by_run = model.by_run(sampler.graph, self.binaries)[:, 0]
