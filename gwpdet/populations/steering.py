"""Drawing a population oftener where it is detected, with weights that undo that."""

import copy
from typing import TYPE_CHECKING, Protocol

from gwpdet.arrays import Array, Namespace
from gwpdet.populations import distributions as d
from gwpdet.populations.joint_spins import Points, chi_eff_of
from gwpdet.populations.parameters import context_of

if TYPE_CHECKING:
    from gwpdet.populations.population import Population


class Guide(Protocol):
    """Where detections are expected, among one population's redshifts."""

    pilot: Points  # a few points, for trying the population out

    def log_efficiency(self, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array: ...

    def mass_boost(self, mass_1: Array, mass_2: Array) -> Array: ...

    def steered_quantile(self, u: Array, mass_1: Array, mass_2: Array, chi_eff: Array) -> tuple[Array, Array]: ...


class SteeredDraws:
    """One population's draws under a guide. The same steering is fair for any other population."""

    def __init__(self, xp: Namespace, population: "Population", redshifts: d.Gridded, u: Points, guide: Guide) -> None:
        self._xp, self.population, self._redshifts, self._guide = xp, population, redshifts, guide
        self._masses = mass_1, mass_2, _ = population.steered_masses(xp, u, guide)
        self._u, self._spin_weight = population.steered_spin_points(xp, u, guide)
        self._spins = population.spins.draw(xp, self._u, context_of(mass_1, mass_2, 0.0))
        self._chi_eff = chi_eff_of(self._spins[0], mass_2 / mass_1)
        self._steer_redshifts(mass_1, mass_2)

    def _steer_redshifts(self, mass_1: Array, mass_2: Array) -> None:
        self._quantile, weight = self._guide.steered_quantile(self._u["redshift"], mass_1, mass_2, self._chi_eff)
        self._z, self._steering_weight = self._redshifts.quantile(self._quantile), self._spin_weight * weight
        self.columns, self.weight = self.redrawn(self.population)

    def steered_for(self, mass_1: Array, mass_2: Array) -> "SteeredDraws":
        """The same population's, with the redshifts that would suit other masses."""
        other = copy.copy(self)
        other._steer_redshifts(mass_1, mass_2)
        return other

    def differs(self, other: "Population", part: str) -> bool:
        return other is not self.population and vars(getattr(other, part)) != vars(getattr(self.population, part))

    def redrawn(self, other: "Population", redshifts: d.Gridded | None = None) -> tuple[dict[str, Array], Array]:
        """Columns and weights for another population, and its redshifts if they differ. What it shares is kept."""
        z = self._z if redshifts is None else redshifts.quantile(self._quantile)
        masses, spins = self._masses, self._spins
        if other.mass.lines() or self.differs(other, "mass"):
            masses = other.steered_masses(self._xp, self._u, self._guide, z)
        follows_masses = other.lines() or other.spin.sets_tilts or other.spins.depends_on_masses
        if (
            self.differs(other, "spin")
            or self.differs(other, "tilt")
            or any(line.of == "redshift" for _, line in other.lines())
            or (follows_masses and masses is not self._masses)
        ):
            spins = other.spins.draw(self._xp, self._u, context_of(masses[0], masses[1], z))
        columns = {"mass_1_source": masses[0], "mass_2_source": masses[1], "redshift": z, **spins[0]}
        return columns, self._steering_weight * masses[2] * spins[1]


def exponential_rate_for_mean(mean: Array) -> Array:
    """A density ∝ exp(k u) on [0, 1] has a mean of about 1/2 + k/12."""
    return 12 * (mean - 0.5)


def leaning(xp: Namespace, u: Points, rates: dict[str, Array]) -> tuple[Points, Array]:
    """Points whose named coordinates have densities ∝ exp(rate × u), and the weights that undo that."""
    leant = {name: d.exponential_quantile(xp, u[name], rate) for name, rate in rates.items()}
    return u | leant, xp.exp(sum(d.log_exponential_norm(xp, rate) - rate * leant[name] for name, rate in rates.items()))
