"""Models of the two dimensionless spin magnitudes, which are independent of each other.

`SpinModel` is their base, and documents the arguments of the methods that they share.
"""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from gwpdet.arrays import TINY, Array, Namespace, is_fixed_at, scipy_special
from gwpdet.populations.distributions import Gridded, zero_outside
from gwpdet.populations.parameters import NARROWEST, Context, Number, VaryingCentre, VaryingSpinWidth, value_at
from gwpdet.populations.peaks import EVERYWHERE, Peak, normal_peak
from gwpdet.populations.registry import Part
from gwpdet.populations.truncated_normal import TruncatedNormal

NEUTRON_STAR_MASS = 2.5  # lighter bodies are neutron stars; in solar masses
LargestSpin = Annotated[Number, Field(ge=0, le=1)]
BetaShape = Annotated[Number, Field(ge=0.01, le=1e6)]
NeutronStarSpin = Annotated[Number, Field(ge=0, le=1, description="The limit for bodies under 2.5 solar masses")]

_BETA_NODES = 768


class SpinModel(Part):
    """The base of the spin models.

    A model of the magnitudes alone gives `quantile` and `log_density`. One that sets the tilts too also inherits from
    `JointSpins`, and gives that class's methods instead.
    """

    part: ClassVar[str] = "spin"
    sets_tilts: ClassVar[bool] = False

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        """Turn uniform numbers into one body's spin magnitudes.

        Args:
            xp: `numpy` or `jax.numpy`.
            body: 1 for the primary, or 2 for the secondary.
            u: For each binary, the share of the magnitudes that are smaller than its own, from 0 to 1.
            context: Each binary's `mass_1_source` in solar masses, `mass_ratio` and `redshift`.
        """
        raise NotImplementedError

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        """Return ln p(a), normalised, for one body.

        Args:
            xp: `numpy` or `jax.numpy`.
            body: 1 for the primary, or 2 for the secondary.
            a: That body's spin magnitude in each binary.
            context: Each binary's `mass_1_source` in solar masses, `mass_ratio` and `redshift`.
        """
        raise NotImplementedError

    def has_density(self, body: int) -> bool:
        """Return whether the magnitude of `body` 1 or 2 has a density. It has none if it is fixed at one value."""
        return True

    @property
    def bodies_are_alike(self) -> bool:
        """Whether both bodies have the same distribution. If so, one call serves both, with a row for each."""
        return False

    @property
    def is_zero(self) -> bool:
        """Whether neither body ever spins."""
        return False


class _LimitedMagnitudes(SpinModel):
    """The base of the models in which neutron stars may have a largest spin of their own."""

    a_max_neutron_star: NeutronStarSpin | None = None

    def _largest_spin(self, xp: Namespace, body: int, context: Context, black_hole_limit: Array) -> Array:
        """Return the largest magnitude that `body` may have in each binary."""
        if self.a_max_neutron_star is None:
            return black_hole_limit
        mass = context["mass_1_source"]
        if body == 2:
            mass = mass * context["mass_ratio"]
        neutron_star_limit = xp.maximum(self.a_max_neutron_star, NARROWEST)
        return xp.where(mass < NEUTRON_STAR_MASS, neutron_star_limit, black_hole_limit)

    def has_density(self, body: int) -> bool:
        return not is_fixed_at(self.a_max_neutron_star, 0)


class ZeroSpin(SpinModel):
    """a = 0 for both bodies."""

    model: Literal["zero"] = "zero"

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        return xp.zeros_like(u)

    def has_density(self, body: int) -> bool:
        return False

    @property
    def is_zero(self) -> bool:
        return True


class UniformSpin(_LimitedMagnitudes):
    """p(a_1) = 1 / a1_max from 0 to a1_max, and likewise a_2."""

    model: Literal["uniform"] = "uniform"
    a1_max: LargestSpin = 1.0
    a2_max: LargestSpin = 1.0

    def _black_hole_limit(self, body: int) -> float:
        return self.a1_max if body == 1 else self.a2_max

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        largest = self._largest_spin(xp, body, context, self._black_hole_limit(body))
        return largest * u

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        largest = self._largest_spin(xp, body, context, self._black_hole_limit(body))
        return zero_outside(xp, a, 0, largest, -xp.log(largest))

    def has_density(self, body: int) -> bool:
        return super().has_density(body) and not is_fixed_at(self._black_hole_limit(body), 0)

    @property
    def is_zero(self) -> bool:
        return is_fixed_at(self.a1_max, 0) and is_fixed_at(self.a2_max, 0) and self.a_max_neutron_star is None

    def peaks(self) -> list[Peak]:
        windows = {}
        for body in (1, 2):
            if self.has_density(body):
                windows[f"a_{body}"] = (0.0, self._black_hole_limit(body))
        return [Peak(1.0, windows)]


class _SharedMagnitudes(_LimitedMagnitudes):
    """The base of the models whose parameters are the same for both bodies."""

    @property
    def bodies_are_alike(self) -> bool:
        is_built_in = type(self).__module__ == __name__  # a user's subclass may tell the bodies apart
        return is_built_in and self.a_max_neutron_star is None


class TruncatedNormalSpin(_SharedMagnitudes):
    """p(a) ∝ exp(−(a − mu_chi)² / 2 sigma_chi²) from 0 to 1. These are GWTC-4's default magnitudes.

    sigma_chi is a width. In GWTC-3's beta distribution, gwpopulation's parameter of that name is a variance.
    """

    model: Literal["truncated_normal"] = "truncated_normal"
    mu_chi: VaryingCentre
    sigma_chi: VaryingSpinWidth

    def _magnitudes(self, xp: Namespace, body: int, context: Context) -> TruncatedNormal:
        """Return the distribution of one body's magnitude in each binary."""
        mean = value_at(self.mu_chi, context)
        width = xp.maximum(value_at(self.sigma_chi, context), NARROWEST)
        return TruncatedNormal(mean, width, 0.0, self._largest_spin(xp, body, context, 1.0))

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        return self._magnitudes(xp, body, context).quantile(xp, u)

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        return self._magnitudes(xp, body, context).log_density(xp, a)

    def has_density(self, body: int) -> bool:
        return super().has_density(body) and not is_fixed_at(self.sigma_chi, 0)

    def peaks(self) -> list[Peak]:
        if not self.has_density(1):
            return [EVERYWHERE]
        return [normal_peak(1.0, self.mu_chi, self.sigma_chi, "a_1", "a_2")]


class BetaSpin(_SharedMagnitudes):
    """p(a) ∝ a^(alpha_chi − 1) (amax − a)^(beta_chi − 1) from 0 to amax."""

    model: Literal["beta"] = "beta"
    alpha_chi: BetaShape
    beta_chi: BetaShape
    amax: Annotated[Number, Field(ge=1e-9, le=1)] = 1.0

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        # In the logit of a / amax the density is smooth and has one peak, even where p(a) diverges at its ends.
        mode = xp.log(self.alpha_chi / self.beta_chi)
        width = xp.minimum(xp.sqrt(1 / self.alpha_chi + 1 / self.beta_chi), 1.0)
        # The sinh packs the nodes around the mode, and still reaches a thousand widths into each tail.
        nodes = mode + width / 4 * xp.sinh(xp.linspace(-9, 9, _BETA_NODES))
        log_density = -self.alpha_chi * xp.logaddexp(0.0, -nodes) - self.beta_chi * xp.logaddexp(0.0, nodes)

        logit = Gridded(xp, nodes, log_density).quantile(u)
        return self._largest_spin(xp, body, context, self.amax) * scipy_special(xp).expit(logit)

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        largest = self._largest_spin(xp, body, context, self.amax)
        fraction = a / largest
        log_fraction = xp.log(xp.maximum(fraction, TINY))
        log_remainder = xp.log(xp.maximum(1 - fraction, TINY))
        log_shape = (self.alpha_chi - 1) * log_fraction + (self.beta_chi - 1) * log_remainder
        log_density = log_shape - scipy_special(xp).betaln(self.alpha_chi, self.beta_chi) - xp.log(largest)
        return zero_outside(xp, fraction, 0, 1, log_density)

    def peaks(self) -> list[Peak]:
        concentration = self.alpha_chi + self.beta_chi
        mean = self.alpha_chi / concentration
        width = (mean * (1 - mean) / (concentration + 1)) ** 0.5
        return [normal_peak(1.0, self.amax * mean, self.amax * width, "a_1", "a_2")]
