"""Weighted binaries from a population, such that ξ = mean(weight × P).

Every method maps fixed points through quantile functions, so the estimate is smooth in the hyperparameters.
"""

from dataclasses import dataclass
from typing import Literal

from gwpdet.arrays import Array, Namespace, safe_log, special
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import EXTRINSIC_ANGLES, SPINS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.network.card import GraphKind
from gwpdet.network.observation import Observation
from gwpdet.populations import distributions as d
from gwpdet.populations.population import Population
from gwpdet.populations.redshift import PowerLawRedshift
from gwpdet.selection.points import Points, sobol_points
from gwpdet.selection.reach import Reach, reach_table

Method = Literal["importance", "direct", "hybrid"]
HYBRID_KAPPA = -1.5
_FACE_ON_RATE = 2.0  # detections go roughly as exp(2 |cos ι|)
_PILOT = 256
_DETECTED_CHI_EFF = 0.3  # selection favours aligned spins, and too high a guess is the safer


@dataclass(frozen=True)
class Sampler:
    """Draws for one graph: with every angle for "full", and without orientation, sky and phi_12 for "averaged"."""

    cosmology: Cosmology
    method: Method = "direct"
    graph: GraphKind = "full"
    reach_table: Array = None

    @classmethod
    def for_model(cls, model: Observation, cosmology: Cosmology, method: Method, *, angles: bool = False) -> "Sampler":
        graph: GraphKind = "averaged" if model.has_average and not angles else "full"
        return cls(cosmology, method, graph, reach_table(model, cosmology) if method == "importance" else None)

    def draw(self, xp: Namespace, population: Population, u: Points) -> tuple[Binaries, Array]:
        if self.method == "importance":
            mass_1, mass_2, z, columns, weight = self._steered(xp, population, u)
        else:
            mass_1, mass_2, z, weight = self.masses_and_redshift(xp, population, u)
            columns = draw_spins(xp, population, u, mass_1, mass_2, z)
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

    def masses_and_redshift(self, xp: Namespace, population: Population, u: Points) -> tuple[Array, ...]:
        """m1, m2, z and the weight, by the paper's two methods."""
        redshifts = population.redshift.distribution(xp, self.cosmology)
        mass_1, mass_2, weight = population.mass.draw(xp, u["mass_1"], u["mass_2"])
        if self.method == "direct":
            return mass_1, mass_2, redshifts.quantile(u["redshift"]), weight
        reference = PowerLawRedshift.model_construct(kappa=HYBRID_KAPPA, z_max=population.redshift.z_max)
        proposal = reference.distribution(xp, self.cosmology)
        z = proposal.quantile(u["redshift"])
        log_ratio = population.redshift.log_rate(xp, z) - reference.log_rate(xp, z)
        return mass_1, mass_2, z, weight * xp.exp(log_ratio + proposal.log_norm - redshifts.log_norm)

    def _steered(self, xp: Namespace, population: Population, u: Points) -> tuple[Array, ...]:
        """m1, m2, z, the spins and the weight, each drawn oftener where the reach table expects detections."""
        redshifts = population.redshift.distribution(xp, self.cosmology)
        reach = Reach(xp, self.reach_table, redshifts)
        pilot = sobol_points(0, _PILOT, 1)
        u1, u2 = (xp.concatenate([pilot[name], u[name]]) for name in ("mass_1", "mass_2"))
        drawn = population.mass.draw(xp, u1, u2, lambda m1, m2: reach.log_efficiency(m1, m2, _DETECTED_CHI_EFF))
        mass_1, mass_2, weight = (column[_PILOT:] for column in drawn)

        # Each spin coordinate leans as far as the pilot's detections do.
        one, two, pilot_weight = (column[:_PILOT] for column in drawn)
        chi_eff = _chi_eff(draw_spins(xp, population, pilot, one, two), one, two)
        shares = special(xp).softmax(safe_log(xp, pilot_weight) + reach.log_efficiency(one, two, chi_eff))
        u = dict(u)
        for name in SPINS:
            lean = 12 * xp.sum(shares * (pilot[name] - 0.5))
            u[name] = d.exponential_quantile(xp, u[name], lean)
            weight = weight * xp.exp(d.log_exponential_norm(xp, lean) - lean * u[name])
        spins = draw_spins(xp, population, u, mass_1, mass_2)

        quantile, distance_weight = reach.steered_quantile(
            u["redshift"], mass_1, mass_2, _chi_eff(spins, mass_1, mass_2)
        )
        z = redshifts.quantile(quantile)
        if any(line.of == "redshift" for _, line in population.lines()):
            spins = draw_spins(xp, population, u, mass_1, mass_2, z)
        return mass_1, mass_2, z, spins, weight * distance_weight


def draw_spins(
    xp: Namespace, population: Population, u: Points, mass_1: Array, mass_2: Array, z: Array = 0.0
) -> dict[str, Array]:
    context = {"mass_1_source": mass_1, "mass_ratio": mass_2 / mass_1, "redshift": z}
    magnitudes = (population.spin.quantile(xp, body, xp.asarray(u[f"a_{body}"]), context) for body in (1, 2))
    tilts = population.tilt.draw(xp, u["cos_tilt_1"], u["cos_tilt_2"], context)
    return dict(zip(SPINS, (*magnitudes, *tilts), strict=True))


def _chi_eff(spins: dict[str, Array], mass_1: Array, mass_2: Array) -> Array:
    return Binaries(mass_1, mass_2, None, None, **spins).chi_eff
