"""Models of the cosines of the angles between the spins and the orbital angular momentum."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from gwpdet.arrays import TINY, Array, Namespace, evenly_spaced
from gwpdet.binaries.table import TILTS
from gwpdet.populations import distributions as d
from gwpdet.populations.parameters import (
    Centre,
    Context,
    Fraction,
    Number,
    VaryingCentre,
    VaryingFraction,
    VaryingWidth,
    Width,
    value_at,
)
from gwpdet.populations.peaks import EVERYWHERE, Peak, normal_peak
from gwpdet.populations.registry import Part

_LOG_HALF = math.log(0.5)


class TiltModel(Part):
    part: ClassVar[str] = "tilt"
    has_density: ClassVar[bool] = True

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        """Both cosines, from the uniform numbers `u1` and `u2`. `context` has each binary's masses and redshift."""
        raise NotImplementedError

    def log_density(self, xp: Namespace, cos_1: Array, cos_2: Array, context: Context) -> Array:
        """ln p(cos θ1, cos θ2), normalised, at the cosines `cos_1` and `cos_2`."""
        raise NotImplementedError


def _log_mixed(xp: Namespace, cosine: Array, isotropic: Array, mean: Array, width: Array) -> Array:
    normal = d.log_truncated_normal(xp, cosine, mean, width, -1.0, 1.0)
    return d.log_mixture(xp, (isotropic, _LOG_HALF), (1 - isotropic, normal))


def _nodes(xp: Namespace, mean: Array, width: Array) -> Array:
    peak = d.nodes_for_normal(xp, mean, width, -1.0, 1.0, 0.0617)
    return d.merge_nodes(xp, -1.0, 1.0, evenly_spaced(-1, 1, 258)[1:-1], peak)


def _varying_mixture_draw(xp: Namespace, u: Array, isotropic: Array, mean: Array, width: Array) -> Array:
    """For a mixture that differs for each binary: up one component and down the other, so that u has no jump."""
    flat = u < isotropic
    rising = 2 * u / xp.where(flat, isotropic, 1.0) - 1
    level = xp.where(flat, 0.5, (1 - u) / xp.where(flat, 1.0, 1 - isotropic))
    falling = d.truncated_normal_quantile(xp, xp.minimum(level, 1 - 1e-7), mean, width, -1.0, 1.0)
    return xp.where(flat, rising, falling)


class IsotropicTilt(TiltModel):
    """p(cos θ) = 1/2 for each spin."""

    model: Literal["isotropic"] = "isotropic"

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        return 2 * u1 - 1, 2 * u2 - 1

    def log_density(self, xp: Namespace, cos_1: Array, cos_2: Array, context: Context) -> Array:
        return xp.full_like(cos_1, 2 * _LOG_HALF)


class AlignedTilt(TiltModel):
    """cos θ = 1 for both spins."""

    model: Literal["aligned"] = "aligned"
    has_density: ClassVar[bool] = False

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        return xp.ones_like(u1), xp.ones_like(u2)


class IsotropicPlusNormalTilt(TiltModel):
    """p(cos θ) = f_iso / 2 + (1 − f_iso) N(mu_u, sigma_u), with the normal cut to −1 and 1, for each spin apart."""

    model: Literal["isotropic_plus_normal"] = "isotropic_plus_normal"
    f_iso: VaryingFraction
    mu_u: VaryingCentre
    sigma_u: VaryingWidth

    def peaks(self) -> list[Peak]:
        isotropic, mean, width = self._mixture({})
        return [EVERYWHERE, normal_peak((1 - isotropic) ** 2, mean, width, *TILTS)]

    def _mixture(self, context: Context) -> tuple[Array, Array, Array]:
        return value_at(self.f_iso, context), value_at(self.mu_u, context), value_at(self.sigma_u, context)

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        if self.varying():
            both = _varying_mixture_draw(xp, xp.stack([u1, u2]), *self._mixture(context))
        else:
            nodes = _nodes(xp, self.mu_u, self.sigma_u)
            mixture = d.Gridded(xp, nodes, _log_mixed(xp, nodes, *self._mixture(context)))
            both = mixture.quantile(xp.concatenate([u1, u2])).reshape(2, -1)
        return both[0], both[1]

    def log_density(self, xp: Namespace, cos_1: Array, cos_2: Array, context: Context) -> Array:
        return sum(_log_mixed(xp, xp.stack([cos_1, cos_2]), *self._mixture(context)))


class IsotropicPlusPowerTilt(TiltModel):
    """p(cos θ) = f_iso / 2 + (1 − f_iso) (n + 1) / 2 × ((1 + cos θ) / 2)^n for each spin apart, where n is `power`.

    The LVK's O4 injections have f_iso = 0.7 and n = 3.
    """

    model: Literal["isotropic_plus_power"] = "isotropic_plus_power"
    f_iso: Fraction
    power: Annotated[Number, Field(ge=1, le=20)]

    def _log_single(self, xp: Namespace, cosine: Array) -> Array:
        rising = xp.log((self.power + 1) / 2) + self.power * xp.log(xp.maximum((1 + cosine) / 2, TINY))
        return d.log_mixture(xp, (self.f_iso, _LOG_HALF), (1 - self.f_iso, rising))

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        nodes = xp.linspace(-1, 1, 1025)
        cosines = d.Gridded(xp, nodes, self._log_single(xp, nodes))
        return cosines.quantile(u1), cosines.quantile(u2)

    def log_density(self, xp: Namespace, cos_1: Array, cos_2: Array, context: Context) -> Array:
        return self._log_single(xp, cos_1) + self._log_single(xp, cos_2)


class Gwtc3MixtureTilt(TiltModel):
    """p(cos θ1, cos θ2) = (1 − xi_spin) / 4 + xi_spin N(cos θ1; 1, sigma_spin) N(cos θ2; 1, sigma_spin).

    The normals are cut to −1 and 1. xi_spin is the aligned fraction, as in gwpopulation. mu_spin moves their mean
    from 1.
    """

    model: Literal["gwtc3_mixture"] = "gwtc3_mixture"
    xi_spin: Fraction
    sigma_spin: Width
    mu_spin: Centre | None = None

    def peaks(self) -> list[Peak]:
        return [EVERYWHERE, normal_peak(self.xi_spin, self._mean, self.sigma_spin, *TILTS)]

    @property
    def _mean(self) -> float:
        return 1.0 if self.mu_spin is None else self.mu_spin

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        nodes, isotropic = _nodes(xp, self._mean, self.sigma_spin), 1 - self.xi_spin
        aligned = d.Gridded(xp, nodes, -(((nodes - self._mean) / self.sigma_spin) ** 2) / 2)
        first = aligned.quantile_with_uniform(xp.asarray(u1), isotropic)
        isotropic_given_first = isotropic / xp.maximum(isotropic + 2 * self.xi_spin * aligned.density(first), 1e-15)
        return first, aligned.quantile_with_uniform(xp.asarray(u2), isotropic_given_first)

    def log_density(self, xp: Namespace, cos_1: Array, cos_2: Array, context: Context) -> Array:
        aligned = sum(d.log_truncated_normal(xp, xp.stack([cos_1, cos_2]), self._mean, self.sigma_spin, -1.0, 1.0))
        return d.log_mixture(xp, (1 - self.xi_spin, 2 * _LOG_HALF), (self.xi_spin, aligned))
