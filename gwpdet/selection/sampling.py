"""Weighted binaries from a population, such that ξ = mean(weight × P).

Every method maps fixed points through quantile functions, so the estimate is smooth in the hyperparameters.
"""

from dataclasses import dataclass
from typing import Literal

from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.network.card import GraphKind
from gwpdet.network.model import Model
from gwpdet.populations import distributions as d
from gwpdet.populations.population import Population
from gwpdet.populations.redshift import PowerLawRedshift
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

    @classmethod
    def for_model(cls, model: Model, cosmology: Cosmology, method: Method, *, angles: bool = False) -> "Sampler":
        graph: GraphKind = "averaged" if model.has_average and not angles else "full"
        return cls(cosmology, method, graph, reach_table(model) if method == "importance" else None)

    def draw(self, xp: Namespace, population: Population, u: Points) -> tuple[Binaries, Array]:
        mass_1, mass_2, z, weight = self.masses_and_redshift(xp, population, u)
        context = {"mass_1_source": mass_1, "mass_ratio": mass_2 / mass_1, "redshift": z}
        columns = {f"a_{body}": population.spin.quantile(xp, body, u[f"a_{body}"], context) for body in (1, 2)}
        tilts = population.tilt.draw(xp, u["cos_tilt_1"], u["cos_tilt_2"], context)
        columns |= {"cos_tilt_1": tilts[0], "cos_tilt_2": tilts[1]}
        if self.graph == "full":
            columns |= {angle: isotropic(angle, u[angle]) for angle in (*EXTRINSIC_ANGLES, "phi_12")}
            if self.method == "importance":
                signed = columns["cos_inclination"]
                size = d.exponential_quantile(xp, xp.abs(signed), _FACE_ON_RATE)
                columns["cos_inclination"] = xp.sign(signed) * size
                weight = weight * xp.exp(d.log_exponential_norm(xp, _FACE_ON_RATE) - _FACE_ON_RATE * size)
        binaries = Binaries.from_source_frame(
            xp, self.cosmology, mass_1_source=mass_1, mass_2_source=mass_2, redshift=z, **columns
        )
        return binaries, weight

    def masses_and_redshift(
        self, xp: Namespace, population: Population, u: Points
    ) -> tuple[Array, Array, Array, Array]:
        """m1, m2, z and the weight."""
        redshifts = population.redshift.distribution(xp, self.cosmology)
        if self.method == "importance":
            reach = Reach(xp, self.reach_table, redshifts)
            mass_1, mass_2, weight = population.mass.draw(xp, u["mass_1"], u["mass_2"], reach.log_efficiency)
            # Log-logistic in the population's own quantile: centred on the binary's reach, and covering all of it.
            centre = reach.typical_quantile(mass_1, mass_2)
            rest = centre + (1 - u["redshift"])
            z = redshifts.quantile(centre * u["redshift"] / rest)
            return mass_1, mass_2, z, weight * centre * (1 + centre) / rest**2

        mass_1, mass_2, weight = population.mass.draw(xp, u["mass_1"], u["mass_2"])
        if self.method == "direct":
            return mass_1, mass_2, redshifts.quantile(u["redshift"]), weight
        reference = PowerLawRedshift.model_construct(kappa=HYBRID_KAPPA, z_max=population.redshift.z_max)
        proposal = reference.distribution(xp, self.cosmology)
        z = proposal.quantile(u["redshift"])
        log_ratio = population.redshift.log_rate(xp, z) - reference.log_rate(xp, z)
        return mass_1, mass_2, z, weight * xp.exp(log_ratio + proposal.log_norm - redshifts.log_norm)
