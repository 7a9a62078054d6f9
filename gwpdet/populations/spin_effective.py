"""Spins described by χ_eff and χ_p, with gwpopulation's parameters (Miller, Callister & Farr, ApJ 895, 128).

At given values of those, the spins are those of an isotropic population with uniform magnitudes. `JointSpins`
documents the arguments of the methods. A parameter may vary from binary to binary, so each public method first
evaluates the parameters, and the private methods are called on the result.
"""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, Namespace, is_fixed_at, namespace_of, scipy_special
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.populations import isotropic_spins
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.joint_spins import JointSpins
from gwpdet.populations.parameters import NARROWEST, Context, Number, VaryingCentre, VaryingSpinWidth
from gwpdet.populations.peaks import Peak, joint_peaks, normal_peak
from gwpdet.populations.spin import SpinModel
from gwpdet.populations.truncated_normal import TruncatedNormal
from gwpdet.populations.variables import log_spins_given_effective

# A Gauss-Legendre rule on −1 to 1, for a mean over the quantiles of χ_eff.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(64)

_LARGEST_LOG_WEIGHT = 60.0  # its exponential is finite in float32
_TYPICAL_BINARY = {"mass_1_source": 30.0, "mass_ratio": 0.8, "redshift": 0.0}
_NOTABLE_IMPOSSIBLE_SHARE = 0.01


class GaussianChiEff(SpinModel, JointSpins):
    """p(χ_eff) ∝ N(mu_chi_eff, sigma_chi_eff) from −1 to 1. It sets the tilts too."""

    model: Literal["gaussian_chi_eff"] = "gaussian_chi_eff"
    mu_chi_eff: VaryingCentre
    sigma_chi_eff: VaryingSpinWidth

    sets_tilts: ClassVar[bool] = True
    chi_eff_coordinates: ClassVar[tuple[str, ...]] = ("cos_tilt_1",)

    def draw(self, xp: Namespace, u: Points, context: Context) -> tuple[dict[str, Array], Array]:
        return self.draw_within(xp, u, context, -1.0, 1.0)

    def draw_within(
        self, xp: Namespace, u: Points, context: Context, low: Array, high: Array
    ) -> tuple[dict[str, Array], Array]:
        """Draw only between two values of χ_eff, with weights whose mean is the share that lies there."""
        evaluated = self.evaluated_at(context)
        mass_ratio = context["mass_ratio"]

        # The points' coordinates keep their usual names, but cos_tilt_1 sets χ_eff, and a_1 sets any χ_p.
        all_chi_eff = evaluated._chi_eff_distribution(xp)
        wanted_chi_eff = all_chi_eff.between(np.maximum(low, -1.0), np.minimum(high, 1.0))
        chi_eff = wanted_chi_eff.quantile(xp, xp.asarray(u["cos_tilt_1"]))
        wanted_share = xp.exp(wanted_chi_eff.log_share(xp) - all_chi_eff.log_share(xp))

        chi_p, chi_p_weight = evaluated._draw_chi_p(xp, chi_eff, mass_ratio, xp.asarray(u["a_1"]))
        spins = isotropic_spins.draw(xp, chi_eff, chi_p, mass_ratio, u)
        return spins, wanted_share * chi_p_weight

    def joint_log_density(self, xp: Namespace, binaries: Binaries, context: Context) -> Array:
        log_chi_eff = self.evaluated_at(context)._chi_eff_distribution(xp).log_density(xp, binaries.chi_eff)
        return log_spins_given_effective(binaries, None) + log_chi_eff

    @property
    def variables(self) -> set[str]:
        """All four spin variables, unless a width of zero fixes χ_eff or χ_p and leaves them with no density."""
        widths = [value for name, value in self if name.startswith("sigma")]
        if any(is_fixed_at(width, 0) for width in widths):
            return set()
        return set(SPINS)

    def peaks(self) -> list[Peak]:
        return [normal_peak(1.0, self.mu_chi_eff, self.sigma_chi_eff, "chi_eff")]

    def _chi_eff_distribution(self, xp: Namespace) -> TruncatedNormal:
        return TruncatedNormal(self.mu_chi_eff, xp.maximum(self.sigma_chi_eff, NARROWEST), -1.0, 1.0)

    def _draw_chi_p(self, xp: Namespace, chi_eff: Array, mass_ratio: Array, u: Array) -> tuple[Array, Array]:
        """Return χ_p and its weight. It is None here, because this model leaves it as isotropic spins have it."""
        return None, 1.0


class GaussianChiEffChiP(GaussianChiEff):
    """p(χ_eff, χ_p) ∝ a normal in both, cut to −1 < χ_eff < 1 and 0 < χ_p < 1. It sets the tilts too.

    spin_covariance is their correlation coefficient. No black holes have some of those pairs, such as 0.9 and 0.9.
    They count as mergers that are never detected, as they do when injections are reweighted.
    """

    model: Literal["gaussian_chi_eff_chi_p"] = "gaussian_chi_eff_chi_p"  # type: ignore[assignment]
    mu_chi_p: VaryingCentre
    sigma_chi_p: VaryingSpinWidth
    spin_covariance: Annotated[Number, Field(ge=-0.999, le=0.999)] = 0.0

    def joint_log_density(self, xp: Namespace, binaries: Binaries, context: Context) -> Array:
        evaluated = self.evaluated_at(context)
        chi_eff = binaries.chi_eff
        chi_p = isotropic_spins.chi_p_of(namespace_of(chi_eff), vars(binaries), binaries.mass_ratio)

        log_chi_eff = evaluated._chi_eff_distribution(xp).log_density(xp, chi_eff)
        log_chi_eff = log_chi_eff + evaluated._log_effect_of_chi_p_cut(xp, chi_eff)
        log_chi_p = evaluated._chi_p_distribution(xp, chi_eff).log_density(xp, chi_p)
        return log_chi_eff + log_chi_p + log_spins_given_effective(binaries, chi_p)

    def peaks(self) -> list[Peak]:
        chi_p_peak = normal_peak(1.0, self.mu_chi_p, self.sigma_chi_p, "chi_p")
        return joint_peaks(super().peaks(), [chi_p_peak])

    def notes(self) -> list[Note]:
        """Return a note if, for a typical binary, no spins could have 1% or more of these χ_eff and χ_p."""
        evaluated = self.evaluated_at(_TYPICAL_BINARY)
        even_quantiles = (np.arange(1024) + 0.5) / 1024
        chi_eff = evaluated._chi_eff_distribution(np).quantile(np, even_quantiles)
        largest_chi_p = isotropic_spins.largest_chi_p(np, chi_eff, _TYPICAL_BINARY["mass_ratio"])
        possible_shares = np.exp(evaluated._log_share_of_chi_p_below(np, chi_eff, largest_chi_p))

        impossible_share = 1 - np.mean(possible_shares)
        if impossible_share < _NOTABLE_IMPOSSIBLE_SHARE:
            return []
        message = f"No spins have about {impossible_share:.0%} of these χ_eff and χ_p, which count as undetected."
        return [note("impossible_spins", message)]

    def _chi_p_distribution(self, xp: Namespace, chi_eff: Array) -> TruncatedNormal:
        """Return p(χ_p | χ_eff), the conditional distribution of the bivariate normal."""
        all_chi_eff = self._chi_eff_distribution(xp)
        chi_p_width = xp.maximum(self.sigma_chi_p, NARROWEST)
        shift = self.spin_covariance * chi_p_width * (chi_eff - all_chi_eff.mean) / all_chi_eff.width
        conditional_width = chi_p_width * xp.sqrt(1 - self.spin_covariance**2)
        return TruncatedNormal(self.mu_chi_p + shift, conditional_width, 0.0, 1.0)

    def _log_effect_of_chi_p_cut(self, xp: Namespace, chi_eff: Array) -> Array:
        """Return ln of the factor by which cutting χ_p to 0 and 1 changes p(χ_eff), as it does if they are correlated.

        That factor is the share of χ_p that the cut keeps at this χ_eff, over the mean of that share.
        """
        if is_fixed_at(self.spin_covariance, 0):
            return 0.0
        log_kept = self._chi_p_distribution(xp, chi_eff).log_share(xp)

        # The rule's nodes lie along the first axis, because the parameters may differ for every binary.
        quantiles = xp.asarray(_GAUSS_NODES[:, None] + 1) / 2
        log_weights = np.log(_GAUSS_WEIGHTS[:, None] / 2)
        chi_eff_at_nodes = self._chi_eff_distribution(xp).quantile(xp, quantiles)
        log_kept_at_nodes = self._chi_p_distribution(xp, chi_eff_at_nodes).log_share(xp)
        log_mean_kept = scipy_special(xp).logsumexp(log_kept_at_nodes + log_weights, axis=0)
        return log_kept - log_mean_kept

    def _log_share_of_chi_p_below(self, xp: Namespace, chi_eff: Array, chi_p: Array) -> Array:
        """Return ln of the share of p(χ_p | χ_eff) that lies below `chi_p`."""
        all_chi_p = self._chi_p_distribution(xp, chi_eff)
        log_share = all_chi_p.between(0.0, chi_p).log_share(xp) - all_chi_p.log_share(xp)
        return xp.minimum(log_share, 0)

    def _draw_chi_p(self, xp: Namespace, chi_eff: Array, mass_ratio: Array, u: Array) -> tuple[Array, Array]:
        """Draw χ_p among the values that spins can have, with a weight for the share of the model that lies there.

        Dropping the impossible draws would also be right, but ξ would then jump as the parameters change.
        """
        largest_chi_p = isotropic_spins.largest_chi_p(xp, chi_eff, mass_ratio)
        chi_p = self._chi_p_distribution(xp, chi_eff).between(0.0, largest_chi_p).quantile(xp, u)

        log_chi_eff_weight = xp.minimum(self._log_effect_of_chi_p_cut(xp, chi_eff), _LARGEST_LOG_WEIGHT)
        log_possible_share = self._log_share_of_chi_p_below(xp, chi_eff, largest_chi_p)
        return chi_p, xp.exp(log_chi_eff_weight + log_possible_share)
