"""Weighted binaries from a population, such that ξ = mean(weight × P).

Every method maps fixed points through quantile functions, so the estimate is smooth in the hyperparameters.
"""

from dataclasses import dataclass, replace
from functools import partial

from gwpdet.arrays import TINY, Array, safe_log
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import GraphKind
from gwpdet.network.observation import Observation
from gwpdet.populations import distributions as d
from gwpdet.populations.drawing.adaptation import AxisMaps, adapt
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points, sobol_points
from gwpdet.populations.peaks import Peak
from gwpdet.populations.protocol import Cell, Distribution
from gwpdet.requests import Method
from gwpdet.selection.reach import Reach, ReachTable, reach_table, table_edges

HYBRID_KAPPA = -1.5
_TRIAL_DRAWS, _FEWEST_DRAWS_IN_A_PEAK = 2**13, 8
_FACE_ON_RATE = 2.0  # detections go roughly as exp(2 |cos ι|)


def too_narrow(peak: Peak, field: str) -> InvalidInputError:
    """Return the error for a `peak` of a Density that the draws for this `field` of the request would miss."""
    message = (
        f"the function has a peak at {peak}, which is too narrow for the draws to find. Integrate that peak as a "
        "Density of its own, with bounds close around it, and add the two answers; or use a mixture of built-in models"
    )
    return InvalidInputError(message, field=field)


@dataclass(frozen=True)
class Sampler:
    """Draws for one graph: with every angle for "full", and without orientation, sky and phi_12 for "averaged"."""

    cosmology: Cosmology  # the one that `reach_table` was made for
    method: Method = "direct"
    graph: GraphKind = "full"
    reach_table: ReachTable | None = None
    maps: AxisMaps | None = None

    @classmethod
    def for_model(cls, model: Observation, cosmology: Cosmology, method: Method, *, angles: bool = False) -> "Sampler":
        graph: GraphKind = "averaged" if model.has_average and not angles else "full"
        return cls(cosmology, method, graph, reach_table(model, cosmology) if method == "importance" else None)

    def adapted_to(self, population: Distribution, model: Observation, seed: int) -> "Sampler":
        """With maps of the unit cube that follow f × P, if the population's own draws do not."""
        if not population.needs_adaptation:
            return self
        maps = None
        quick = replace(self, graph="averaged" if model.has_average else "full")
        if self.method == "importance":
            maps = adapt(partial(quick.detected, model, population), seed)
        replace(quick, maps=maps)._require_draws_in_each_peak(population, seed)
        return replace(self, maps=maps)

    def _require_draws_in_each_peak(self, population: Distribution, seed: int) -> None:
        if not (peaks := population.peaks()):
            return
        binaries, _ = self.draw(population, sobol_points(seed, _TRIAL_DRAWS))
        for peak in peaks:
            if peak.contains(binaries).sum() < _FEWEST_DRAWS_IN_A_PEAK:
                raise too_narrow(peak, "population")

    def detected(self, model: Observation, population: Distribution, u: Points) -> Array:
        """weight × P."""
        binaries, weight = self.draw(population, u)
        return weight * model.run(self.graph, binaries)

    def draw(self, population: Distribution, u: Points, cell: Cell | None = None) -> tuple[Binaries, Array]:
        xp = population.xp
        u, map_weight = self.maps(u) if self.maps else (u, 1.0)
        columns, weight = population.draw(u, self._proposal(population), cell)
        weight = weight * map_weight
        if self.graph == "full":
            parts = len(population.parts)  # each takes all the points
            given = {angle: columns[angle] for angle in (*EXTRINSIC_ANGLES, "phi_12") if angle in columns}
            columns |= {angle: isotropic(angle, xp.tile(u[angle], parts)) for angle in (*EXTRINSIC_ANGLES, "phi_12")}
            if self.method == "importance":
                signed = columns["cos_inclination"]
                size = d.exponential_quantile(xp, xp.abs(signed), _FACE_ON_RATE)
                columns["cos_inclination"] = xp.sign(signed) * size
                weight = weight * xp.exp(d.log_exponential_norm(xp, _FACE_ON_RATE) - _FACE_ON_RATE * size)
            columns |= {angle: xp.where(xp.isnan(own), columns[angle], own) for angle, own in given.items()}
        return Binaries.from_source_frame(xp, population.cosmology, **columns), weight

    def _proposal(self, population: Distribution) -> Proposal | None:
        if self.reach_table is None:
            return partial(_Hybrid, population) if self.method == "hybrid" else None
        xp, cosmology = population.xp, population.cosmology
        edges = None if cosmology is self.cosmology else table_edges(xp, self.cosmology, cosmology)
        return partial(Reach, xp, self.reach_table, edges=edges)


class _Hybrid:
    """The proposal of Callister, Essick & Holz: redshifts follow a falling rate, and the rest is left as it is."""

    def __init__(self, population: Distribution, redshifts: d.Gridded) -> None:
        xp, z = population.xp, redshifts.nodes
        log_mergers = safe_log(xp, population.cosmology.volume_element(z, xp)) + (HYBRID_KAPPA - 1) * xp.log1p(z)
        self.pilot, self._xp = sobol_points(0, 256, 1), xp
        self._redshifts, self._proposed = redshifts, d.Gridded(xp, z, log_mergers)

    def log_efficiency(self, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        return 0 * (mass_1 + mass_2 + chi_eff)

    def log_mass_factor(self, mass_1: Array, mass_2: Array) -> Array:
        return 0 * (mass_1 + mass_2)

    def redshift_quantile(self, u: Array, mass_1: Array, mass_2: Array, chi_eff: Array) -> tuple[Array, Array]:
        z, density = self._proposed.quantile_and_density(u)
        return self._redshifts.cdf(z), self._redshifts.density(z) / self._xp.maximum(density, TINY)
