"""Models of the two spin magnitudes, which are independent of each other."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from gwpdet.arrays import TINY, Array, Namespace, special
from gwpdet.populations import distributions as d
from gwpdet.populations.parameters import Context, Number, Parameters, VaryingCentre, VaryingWidth, at

LargestSpin = Annotated[Number, Field(ge=0, le=1)]
Shape = Annotated[Number, Field(ge=0.01, le=1e6)]


class SpinModel(Parameters):
    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        raise NotImplementedError

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        raise NotImplementedError

    def has_density(self, body: int) -> bool:
        return True


class ZeroSpin(SpinModel):
    """a = 0 for both bodies."""

    model: Literal["zero"] = "zero"

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        return xp.zeros_like(u)

    def has_density(self, body: int) -> bool:
        return False


class UniformSpin(SpinModel):
    """p(a_1) = 1 / a1_max from 0 to a1_max, and likewise a_2."""

    model: Literal["uniform"] = "uniform"
    a1_max: LargestSpin = 1.0
    a2_max: LargestSpin = 1.0

    def _largest(self, body: int) -> float:
        return self.a1_max if body == 1 else self.a2_max

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        return self._largest(body) * u

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        return d.inside(xp, a, 0, self._largest(body), -xp.log(self._largest(body)))

    def has_density(self, body: int) -> bool:
        # A traced limit has no value to test, and is taken to be positive.
        return not isinstance(self._largest(body), float | int) or self._largest(body) > 0


class TruncatedNormalSpin(SpinModel):
    """p(a) ∝ exp(−(a − mu_chi)² / 2 sigma_chi²) from 0 to 1. sigma_chi is a width; gwpopulation's is a variance."""

    model: Literal["truncated_normal"] = "truncated_normal"
    mu_chi: VaryingCentre
    sigma_chi: VaryingWidth

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        return d.truncated_normal_quantile(xp, u, at(self.mu_chi, context), at(self.sigma_chi, context), 0.0, 1.0)

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        return d.log_truncated_normal(xp, a, at(self.mu_chi, context), at(self.sigma_chi, context), 0.0, 1.0)


class BetaSpin(SpinModel):
    """p(a) ∝ a^(alpha_chi − 1) (amax − a)^(beta_chi − 1) from 0 to amax."""

    model: Literal["beta"] = "beta"
    alpha_chi: Shape
    beta_chi: Shape
    amax: Annotated[Number, Field(ge=1e-9, le=1)] = 1.0

    _NODES: ClassVar[int] = 768

    def quantile(self, xp: Namespace, body: int, u: Array, context: Context) -> Array:
        # In the logit the density is smooth and has one peak, even where it diverges at the ends.
        width = xp.minimum(xp.sqrt(1 / self.alpha_chi + 1 / self.beta_chi), 1.0)
        logit = xp.log(self.alpha_chi / self.beta_chi) + width / 4 * xp.sinh(xp.linspace(-9, 9, self._NODES))
        log_density = -self.alpha_chi * xp.logaddexp(0.0, -logit) - self.beta_chi * xp.logaddexp(0.0, logit)
        return self.amax * special(xp).expit(d.Gridded(xp, logit, log_density).quantile(u))

    def log_density(self, xp: Namespace, body: int, a: Array, context: Context) -> Array:
        x = a / self.amax
        shape = (self.alpha_chi - 1) * xp.log(xp.maximum(x, TINY))
        shape += (self.beta_chi - 1) * xp.log(xp.maximum(1 - x, TINY))
        return d.inside(xp, x, 0, 1, shape - special(xp).betaln(self.alpha_chi, self.beta_chi) - xp.log(self.amax))
