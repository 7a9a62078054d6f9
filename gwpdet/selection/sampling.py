"""Drawing weighted binaries from a population, such that ξ = mean(weight × P).

There are three methods. "direct" follows the population, "hybrid" draws its redshifts nearer, and "importance" draws
more often wherever binaries are detected. Each maps fixed points in the unit cube, called `u`, through quantile
functions, so the estimate is smooth in the hyperparameters.
"""

from dataclasses import dataclass, replace
from functools import partial

from gwpdet.arrays import TINY, Array, Namespace, safe_log
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import GraphKind
from gwpdet.network.observation import Observation
from gwpdet.populations.distributions import Gridded, exponential_quantile, log_exponential_norm
from gwpdet.populations.drawing.adaptation import AxisMaps, adapt
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points, sobol_points
from gwpdet.populations.peaks import Peak
from gwpdet.populations.protocol import Cell, Distribution
from gwpdet.requests import Method
from gwpdet.selection.reach import ReachProposal, ReachTable, proposal_pilot, reach_table, table_edges

_ISOTROPIC_ANGLES = (*EXTRINSIC_ANGLES, "phi_12")  # the graph "averaged" is a mean over these
_HYBRID_KAPPA = -1.5  # the hybrid method draws redshifts as if the merger rate went as (1 + z)^kappa
_FACE_ON_RATE = 2.0  # detections go roughly as exp(2 |cos ι|)

# A Density is refused unless each of its peaks gets enough of some trial draws.
_TRIAL_DRAWS = 2**13
_FEWEST_DRAWS_IN_A_PEAK = 8


def narrow_peak_error(peak: Peak, field: str) -> InvalidInputError:
    """Return the error for a peak of a Density that the draws would miss.

    Args:
        peak: The peak, whose place the error names.
        field: The part of the request that the draws are for, which the error blames.
    """
    message = (
        f"the function has a peak at {peak}, which is too narrow for the draws to find. Integrate that peak as a "
        "Density of its own, with bounds close around it, and add the two answers; or use a mixture of built-in models"
    )
    return InvalidInputError(message, field=field)


@dataclass(frozen=True)
class Sampler:
    """Turns points in the unit cube into weighted binaries, for one of a model's graphs.

    Args:
        cosmology: The cosmology that the `reach_table` was made for.
        method: "direct", "hybrid" or "importance".
        graph: "full" gives the binaries every angle. "averaged" leaves out orientation, sky position and phi_12.
        reach_table: How far the model sees, which guides importance sampling in masses, spins and redshift.
        maps: Maps of the unit cube that are applied first, as `adapted_to` learns them for a Density.
    """

    cosmology: Cosmology
    method: Method = "direct"
    graph: GraphKind = "full"
    reach_table: ReachTable | None = None
    maps: AxisMaps | None = None

    @classmethod
    def for_model(cls, model: Observation, cosmology: Cosmology, method: Method, *, angles: bool = False) -> "Sampler":
        """Return the sampler that suits a model.

        Args:
            model: The observing run, or sum of runs, that is to be run on the binaries.
            cosmology: The cosmology that turns their redshifts into distances.
            method: "direct", "hybrid" or "importance".
            angles: Whether to draw every angle, even if the model can average over them.
        """
        graph: GraphKind = "averaged" if model.has_average and not angles else "full"
        table = reach_table(model, cosmology) if method == "importance" else None
        return cls(cosmology, method, graph, table)

    def adapted_to(self, population: Distribution, model: Observation, seed: int) -> "Sampler":
        """Return a sampler that has learnt where a population is detected, if its own draws do not follow its density.

        Only importance sampling learns. Under any method, a peak that the draws would miss raises an error.

        Args:
            population: The population. Only a Density needs this, and for any other the sampler stays as it is.
            model: The observing run, or sum of runs, that detects it.
            seed: The seed of the trial draws.
        """
        if not population.needs_adaptation:
            return self
        # The trials use the averaged graph if there is one, as it is the quicker and has no noise from the angles.
        trial_sampler = replace(self, graph="averaged" if model.has_average else "full")
        maps = None
        if self.method == "importance":
            maps = adapt(partial(trial_sampler.terms, model, population), seed)
        replace(trial_sampler, maps=maps)._require_draws_in_each_peak(population, seed)
        return replace(self, maps=maps)

    def _require_draws_in_each_peak(self, population: Distribution, seed: int) -> None:
        """Raise an error if some peak of the population gets too few of this sampler's draws."""
        peaks = population.peaks()
        if not peaks:
            return
        binaries, _ = self.draw(population, sobol_points(seed, _TRIAL_DRAWS))
        for peak in peaks:
            if peak.contains(binaries).sum() < _FEWEST_DRAWS_IN_A_PEAK:
                raise narrow_peak_error(peak, "population")

    def terms(self, model: Observation, population: Distribution, u: Points) -> Array:
        """Return weight × P for the binaries that some points map to. Its mean estimates ξ.

        Args:
            model: The observing run, or sum of runs, that gives P.
            population: The population to draw from.
            u: Points in the unit cube, by coordinate.
        """
        binaries, weights = self.draw(population, u)
        return weights * model.run(self.graph, binaries)

    def draw(self, population: Distribution, u: Points, cell: Cell | None = None) -> tuple[Binaries, Array]:
        """Return the binaries that some points map to, and their weights.

        Args:
            population: The population to draw from. Each part of a mixture takes all the points, in turn.
            u: Points in the unit cube, by coordinate.
            cell: Limits on the masses, redshifts and χ_eff. The weights then integrate over that cell alone.
        """
        xp = population.xp
        map_weights: Array = 1.0
        if self.maps:
            u, map_weights = self.maps(u)
        columns, weights = population.draw(u, self._proposal(population), cell)
        weights = weights * map_weights

        if self.graph == "full":
            parts = len(population.parts)
            angles = {name: isotropic(name, xp.tile(u[name], parts)) for name in _ISOTROPIC_ANGLES}
            if self.method == "importance":
                angles["cos_inclination"], inclination_weights = _towards_face_on(xp, angles["cos_inclination"])
                weights = weights * inclination_weights
            # A table of simulated binaries may have angles of its own, with NaN where a row leaves one out.
            for name in angles.keys() & columns.keys():
                angles[name] = xp.where(xp.isnan(columns[name]), angles[name], columns[name])
            columns = columns | angles
        return Binaries.from_source_frame(xp, population.cosmology, **columns), weights

    def _proposal(self, population: Distribution) -> Proposal | None:
        """Return what guides the population's draws under this method, or None if they follow the population."""
        if self.reach_table is None:
            return partial(_HybridProposal, population) if self.method == "hybrid" else None
        edges = None
        if population.cosmology is not self.cosmology:
            edges = table_edges(population.xp, self.cosmology, population.cosmology)
        return partial(ReachProposal, population.xp, self.reach_table, edges=edges)


def _towards_face_on(xp: Namespace, cos_inclination: Array) -> tuple[Array, Array]:
    """Return uniform values of cos ι moved towards ±1, where binaries are louder, and the weights that undo that."""
    magnitude = exponential_quantile(xp, xp.abs(cos_inclination), _FACE_ON_RATE)
    weights = xp.exp(log_exponential_norm(xp, _FACE_ON_RATE) - _FACE_ON_RATE * magnitude)
    return xp.sign(cos_inclination) * magnitude, weights


class _HybridProposal:
    """The proposal of Callister, Essick & Holz (2024): redshifts follow a falling rate, and the rest is left as it is.

    Its methods are those of an `ImportanceProposal`.
    """

    def __init__(self, population: Distribution, redshifts: Gridded) -> None:
        xp = population.xp
        z = redshifts.nodes
        log_volume = safe_log(xp, population.cosmology.volume_element(z, xp))
        log_mergers = log_volume + (_HYBRID_KAPPA - 1) * xp.log1p(z)  # the −1 is for time dilation
        self.pilot = proposal_pilot()
        self._xp = xp
        self._population_redshifts = redshifts
        self._proposed_redshifts = Gridded(xp, z, log_mergers)

    def log_efficiency(self, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        """Return zeros in the shape that the arguments broadcast to, so that no spin is favoured."""
        return 0 * (mass_1 + mass_2 + chi_eff)

    def log_mass_factor(self, mass_1: Array, mass_2: Array) -> Array:
        """Return zeros in the shape that the arguments broadcast to, so that no mass is favoured."""
        return 0 * (mass_1 + mass_2)

    def redshift_quantile(self, u: Array, mass_1: Array, mass_2: Array, chi_eff: Array) -> tuple[Array, Array]:
        """Return the population's quantile of the redshift that each `u` maps to, and its weight."""
        z, proposed_density = self._proposed_redshifts.quantile_and_density(u)
        weights = self._population_redshifts.density(z) / self._xp.maximum(proposed_density, TINY)
        return self._population_redshifts.cdf(z), weights
