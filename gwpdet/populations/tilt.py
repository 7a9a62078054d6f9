"""Models of cos θ1 and cos θ2, the cosines of the angles between the spins and the orbital angular momentum.

`TiltModel` is their base, and documents the arguments of the methods that they share.
"""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from gwpdet.arrays import TINY, Array, Namespace, evenly_spaced
from gwpdet.binaries.table import TILTS
from gwpdet.populations.distributions import Gridded, log_mixture, merge_nodes
from gwpdet.populations.drawing.points import EDGE
from gwpdet.populations.nodes import nodes_for_normal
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
from gwpdet.populations.truncated_normal import TruncatedNormal

_LOG_ISOTROPIC = math.log(0.5)  # one isotropic spin has p(cos θ) = 1/2
_EVEN_NODES = 258
_RESOLVED_WIDTH = 0.0617  # those nodes resolve a normal that is this wide, which is about eight of their steps


class TiltModel(Part):
    """The base of the tilt models, which give `draw` and `log_density`."""

    part: ClassVar[str] = "tilt"
    has_density: ClassVar[bool] = True  # false if the tilts are fixed, and the model then needs no `log_density`

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        """Turn uniform numbers into cos θ1 and cos θ2.

        Args:
            xp: `numpy` or `jax.numpy`.
            u1: A number from 0 to 1 for each binary, which sets its primary's tilt.
            u2: Another, which sets its secondary's.
            context: Each binary's `mass_1_source` in solar masses, `mass_ratio` and `redshift`.
        """
        raise NotImplementedError

    def log_density(self, xp: Namespace, cos_1: Array, cos_2: Array, context: Context) -> Array:
        """Return ln p(cos θ1, cos θ2), normalised.

        Args:
            xp: `numpy` or `jax.numpy`.
            cos_1: The cosine of each binary's primary's tilt.
            cos_2: That of its secondary's.
            context: Each binary's `mass_1_source` in solar masses, `mass_ratio` and `redshift`.
        """
        raise NotImplementedError


def _cosine_nodes(xp: Namespace, mean: Array, width: Array) -> Array:
    """Return a grid of cosines that resolves a normal with this mean and width."""
    even_nodes = evenly_spaced(-1, 1, _EVEN_NODES)[1:-1]
    peak_nodes = nodes_for_normal(xp, mean, width, -1.0, 1.0, _RESOLVED_WIDTH)
    return merge_nodes(xp, -1.0, 1.0, even_nodes, peak_nodes)


class IsotropicTilt(TiltModel):
    """p(cos θ) = 1/2 for each spin."""

    model: Literal["isotropic"] = "isotropic"

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        return 2 * u1 - 1, 2 * u2 - 1

    def log_density(self, xp: Namespace, cos_1: Array, cos_2: Array, context: Context) -> Array:
        return xp.full_like(cos_1, 2 * _LOG_ISOTROPIC)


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

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        # Both spins go through one call, so that JAX compiles it once.
        if self.varying_parameters():
            cosines = self._draw_by_component(xp, xp.stack([u1, u2]), context)
        else:
            nodes = _cosine_nodes(xp, self.mu_u, self.sigma_u)
            mixture = Gridded(xp, nodes, self._log_one_spin(xp, nodes, context))
            cosines = mixture.quantile(xp.concatenate([u1, u2])).reshape(2, -1)
        return cosines[0], cosines[1]

    def log_density(self, xp: Namespace, cos_1: Array, cos_2: Array, context: Context) -> Array:
        log_primary, log_secondary = self._log_one_spin(xp, xp.stack([cos_1, cos_2]), context)
        return log_primary + log_secondary

    def peaks(self) -> list[Peak]:
        normal = self._normal({})
        share_with_both_in_normal = (1 - value_at(self.f_iso, {})) ** 2
        return [EVERYWHERE, normal_peak(share_with_both_in_normal, normal.mean, normal.width, *TILTS)]

    def _normal(self, context: Context) -> TruncatedNormal:
        """Return the mixture's normal component, for the binaries in `context`."""
        return TruncatedNormal(value_at(self.mu_u, context), value_at(self.sigma_u, context), -1.0, 1.0)

    def _log_one_spin(self, xp: Namespace, cosine: Array, context: Context) -> Array:
        """Return ln p(cos θ) for one spin."""
        isotropic_share = value_at(self.f_iso, context)
        log_normal = self._normal(context).log_density(xp, cosine)
        return log_mixture(xp, (isotropic_share, _LOG_ISOTROPIC), (1 - isotropic_share, log_normal))

    def _draw_by_component(self, xp: Namespace, u: Array, context: Context) -> Array:
        """Draw cosines from a mixture that differs for each binary, so that no one grid serves them all.

        As u rises, the cosine goes up through the isotropic component and then back down through the normal one. So
        it has no jump where u passes from one to the other.
        """
        isotropic_share = value_at(self.f_iso, context)
        is_isotropic = u < isotropic_share

        # Each component is worked out for every u, with harmless numbers where it is the other that applies.
        if_isotropic = 2 * u / xp.where(is_isotropic, isotropic_share, 1.0) - 1
        normal_share = xp.where(is_isotropic, 1.0, 1 - isotropic_share)
        rank_in_normal = xp.where(is_isotropic, 0.5, (1 - u) / normal_share)
        if_normal = self._normal(context).quantile(xp, xp.minimum(rank_in_normal, 1 - EDGE))
        return xp.where(is_isotropic, if_isotropic, if_normal)


class IsotropicPlusPowerTilt(TiltModel):
    """p(cos θ) = f_iso / 2 + (1 − f_iso) (n + 1) / 2 × ((1 + cos θ) / 2)^n for each spin apart, where n is `power`.

    The LVK's O4 injections have f_iso = 0.7 and n = 3.
    """

    model: Literal["isotropic_plus_power"] = "isotropic_plus_power"
    f_iso: Fraction
    power: Annotated[Number, Field(ge=1, le=20)]

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        nodes = xp.linspace(-1, 1, 1025)
        cosines = Gridded(xp, nodes, self._log_one_spin(xp, nodes))
        return cosines.quantile(u1), cosines.quantile(u2)

    def log_density(self, xp: Namespace, cos_1: Array, cos_2: Array, context: Context) -> Array:
        return self._log_one_spin(xp, cos_1) + self._log_one_spin(xp, cos_2)

    def _log_one_spin(self, xp: Namespace, cosine: Array) -> Array:
        """Return ln p(cos θ) for one spin."""
        alignment = xp.maximum((1 + cosine) / 2, TINY)
        log_power_law = xp.log((self.power + 1) / 2) + self.power * xp.log(alignment)
        return log_mixture(xp, (self.f_iso, _LOG_ISOTROPIC), (1 - self.f_iso, log_power_law))


class Gwtc3MixtureTilt(TiltModel):
    """p(cos θ1, cos θ2) = (1 − xi_spin) / 4 + xi_spin N(cos θ1; 1, sigma_spin) N(cos θ2; 1, sigma_spin).

    The normals are cut to −1 and 1. xi_spin is the aligned fraction, as in gwpopulation. mu_spin moves their mean
    from 1.
    """

    model: Literal["gwtc3_mixture"] = "gwtc3_mixture"
    xi_spin: Fraction
    sigma_spin: Width
    mu_spin: Centre | None = None

    @property
    def _mean(self) -> float:
        """The mean of the aligned component's normal."""
        return 1.0 if self.mu_spin is None else self.mu_spin

    def draw(self, xp: Namespace, u1: Array, u2: Array, context: Context) -> tuple[Array, Array]:
        nodes = _cosine_nodes(xp, self._mean, self.sigma_spin)
        standard_scores = (nodes - self._mean) / self.sigma_spin
        aligned = Gridded(xp, nodes, -(standard_scores**2) / 2)

        isotropic_share = 1 - self.xi_spin
        cos_1 = aligned.quantile_with_uniform(xp.asarray(u1), isotropic_share)

        # Both spins belong to the same component, so by Bayes' theorem the first changes the odds for the second.
        twice_density_of_cos_1 = isotropic_share + 2 * self.xi_spin * aligned.density(cos_1)
        isotropic_share_given_cos_1 = isotropic_share / xp.maximum(twice_density_of_cos_1, 1e-15)
        cos_2 = aligned.quantile_with_uniform(xp.asarray(u2), isotropic_share_given_cos_1)
        return cos_1, cos_2

    def log_density(self, xp: Namespace, cos_1: Array, cos_2: Array, context: Context) -> Array:
        aligned = TruncatedNormal(self._mean, self.sigma_spin, -1.0, 1.0)
        log_primary, log_secondary = aligned.log_density(xp, xp.stack([cos_1, cos_2]))
        return log_mixture(xp, (1 - self.xi_spin, 2 * _LOG_ISOTROPIC), (self.xi_spin, log_primary + log_secondary))

    def peaks(self) -> list[Peak]:
        return [EVERYWHERE, normal_peak(self.xi_spin, self._mean, self.sigma_spin, *TILTS)]
