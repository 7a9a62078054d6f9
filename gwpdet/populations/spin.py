"""Models of the two spin magnitudes, which are independent of each other."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from gwpdet.arrays import TINY, Array, Namespace, is_fixed_at, special
from gwpdet.populations import distributions as d
from gwpdet.populations.parameters import NARROWEST, Context, Number, VaryingCentre, VaryingSpinWidth, value_at
from gwpdet.populations.peaks import EVERYWHERE, Peak, normal_peak
from gwpdet.populations.registry import Part

NEUTRON_STAR_MASS = 2.5  # lighter bodies are neutron stars
LargestSpin = Annotated[Number, Field(ge=0, le=1)]
Shape = Annotated[Number, Field(ge=0.01, le=1e6)]
NeutronStarSpin = Annotated[Number, Field(ge=0, le=1, description="The limit for bodies under 2.5 solar masses")]


class SpinModel(Part):
    part: ClassVar[str] = "spin"
    sets_tilts: ClassVar[bool] = False

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        """The magnitudes of `body` 1 or 2 at the quantiles `u`. `context` has each binary's masses and redshift."""
        raise NotImplementedError

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        """ln p(a), normalised, at the magnitudes `a` of `body` 1 or 2."""
        raise NotImplementedError

    def has_density(self, body: int) -> bool:
        return True

    @property
    def bodies_are_alike(self) -> bool:
        """If so, one call serves both, with a row for each."""
        return False

    @property
    def is_zero(self) -> bool:
        return False


class _Magnitudes(SpinModel):
    a_max_neutron_star: NeutronStarSpin | None = None

    def _limit(self, xp: Namespace, body: int, context: Context, of_black_holes: Array) -> Array:
        if self.a_max_neutron_star is None:
            return of_black_holes
        mass = context["mass_1_source"] * (1 if body == 1 else context["mass_ratio"])
        return xp.where(mass < NEUTRON_STAR_MASS, xp.maximum(self.a_max_neutron_star, NARROWEST), of_black_holes)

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


class UniformSpin(_Magnitudes):
    """p(a_1) = 1 / a1_max from 0 to a1_max, and likewise a_2."""

    model: Literal["uniform"] = "uniform"
    a1_max: LargestSpin = 1.0
    a2_max: LargestSpin = 1.0

    def peaks(self) -> list[Peak]:
        return [Peak(1.0, {f"a_{body}": (0.0, self._largest(body)) for body in (1, 2) if self.has_density(body)})]

    def _largest(self, body: int) -> float:
        return self.a1_max if body == 1 else self.a2_max

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        return self._limit(xp, body, context, self._largest(body)) * u

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        limit = self._limit(xp, body, context, self._largest(body))
        return d.inside(xp, a, 0, limit, -xp.log(limit))

    def has_density(self, body: int) -> bool:
        return super().has_density(body) and not is_fixed_at(self._largest(body), 0)

    @property
    def is_zero(self) -> bool:
        return all(is_fixed_at(limit, 0) for limit in (self.a1_max, self.a2_max)) and self.a_max_neutron_star is None


class _SharedMagnitudes(_Magnitudes):
    @property
    def bodies_are_alike(self) -> bool:
        # A user's subclass may tell the bodies apart.
        return self.a_max_neutron_star is None and type(self).__module__ == __name__


class TruncatedNormalSpin(_SharedMagnitudes):
    """p(a) ∝ exp(−(a − mu_chi)² / 2 sigma_chi²) from 0 to 1. These are GWTC-4's default magnitudes.

    sigma_chi is a width. In GWTC-3's beta distribution, gwpopulation's parameter of that name is a variance.
    """

    model: Literal["truncated_normal"] = "truncated_normal"
    mu_chi: VaryingCentre
    sigma_chi: VaryingSpinWidth

    def peaks(self) -> list[Peak]:
        return [normal_peak(1.0, self.mu_chi, self.sigma_chi, "a_1", "a_2") if self.has_density(1) else EVERYWHERE]

    def _normal(self, xp: Namespace, body: int, context: Context) -> tuple[Array, ...]:
        width = xp.maximum(value_at(self.sigma_chi, context), NARROWEST)
        return value_at(self.mu_chi, context), width, 0.0, self._limit(xp, body, context, 1.0)

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        return d.truncated_normal_quantile(xp, u, *self._normal(xp, body, context))

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        return d.log_truncated_normal(xp, a, *self._normal(xp, body, context))

    def has_density(self, body: int) -> bool:
        return super().has_density(body) and not is_fixed_at(self.sigma_chi, 0)


class BetaSpin(_SharedMagnitudes):
    """p(a) ∝ a^(alpha_chi − 1) (amax − a)^(beta_chi − 1) from 0 to amax."""

    model: Literal["beta"] = "beta"
    alpha_chi: Shape
    beta_chi: Shape
    amax: Annotated[Number, Field(ge=1e-9, le=1)] = 1.0

    _NODES: ClassVar[int] = 768

    def peaks(self) -> list[Peak]:
        total = self.alpha_chi + self.beta_chi
        mean = self.alpha_chi / total
        width = (mean * (1 - mean) / (total + 1)) ** 0.5
        return [normal_peak(1.0, self.amax * mean, self.amax * width, "a_1", "a_2")]

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        # In the logit the density is smooth and has one peak, even where it diverges at the ends.
        width = xp.minimum(xp.sqrt(1 / self.alpha_chi + 1 / self.beta_chi), 1.0)
        logit = xp.log(self.alpha_chi / self.beta_chi) + width / 4 * xp.sinh(xp.linspace(-9, 9, self._NODES))
        log_density = -self.alpha_chi * xp.logaddexp(0.0, -logit) - self.beta_chi * xp.logaddexp(0.0, logit)
        return self._limit(xp, body, context, self.amax) * special(xp).expit(
            d.Gridded(xp, logit, log_density).quantile(u)
        )

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        limit = self._limit(xp, body, context, self.amax)
        x = a / limit
        shape = (self.alpha_chi - 1) * xp.log(xp.maximum(x, TINY))
        shape += (self.beta_chi - 1) * xp.log(xp.maximum(1 - x, TINY))
        return d.inside(xp, x, 0, 1, shape - special(xp).betaln(self.alpha_chi, self.beta_chi) - xp.log(limit))
