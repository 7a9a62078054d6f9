"""Spins described by χ_eff and χ_p, with gwpopulation's parameters (Miller, Callister & Farr, ApJ 895, 128).

At given values of those, the spins are those of an isotropic population with uniform magnitudes.
"""

from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from gwpdet.answers import Note, note
from gwpdet.arrays import Array, Namespace, is_fixed_at, namespace_of, special
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.populations import distributions as d
from gwpdet.populations import isotropic_spins
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.joint_spins import JointSpins
from gwpdet.populations.parameters import NARROWEST, Context, Number, VaryingCentre, VaryingSpinWidth
from gwpdet.populations.peaks import Peak, joint_peaks, normal_peak
from gwpdet.populations.spin import SpinModel
from gwpdet.populations.variables import log_spins_given

_LEVELS, _LEVEL_WEIGHTS = np.polynomial.legendre.leggauss(64)


class GaussianChiEff(SpinModel, JointSpins):
    """p(χ_eff) ∝ N(mu_chi_eff, sigma_chi_eff) from −1 to 1. It sets the tilts too."""

    model: Literal["gaussian_chi_eff"] = "gaussian_chi_eff"
    mu_chi_eff: VaryingCentre
    sigma_chi_eff: VaryingSpinWidth

    sets_tilts: ClassVar[bool] = True
    chi_eff_coordinates: ClassVar[tuple[str, ...]] = ("cos_tilt_1",)

    def peaks(self) -> list[Peak]:
        return [normal_peak(1.0, self.mu_chi_eff, self.sigma_chi_eff, "chi_eff")]

    def _chi_eff_normal(self, xp: Namespace) -> tuple[Array, Array]:
        return self.mu_chi_eff, xp.maximum(self.sigma_chi_eff, NARROWEST)

    def draw(self, xp: Namespace, u: Points, context: Context) -> tuple[dict[str, Array], Array]:
        return self.draw_within(xp, u, context, -1.0, 1.0)

    def draw_within(
        self, xp: Namespace, u: Points, context: Context, low: Array, high: Array
    ) -> tuple[dict[str, Array], Array]:
        """Between two values of χ_eff, with weights whose mean is the share that lies there."""
        here = self.evaluated_at(context)
        normal, low, high = here._chi_eff_normal(xp), np.maximum(low, -1.0), np.minimum(high, 1.0)
        chi_eff = d.truncated_normal_quantile(xp, xp.asarray(u["cos_tilt_1"]), *normal, low, high)
        share = xp.exp(d.log_normal_mass(xp, *normal, low, high) - d.log_normal_mass(xp, *normal, -1.0, 1.0))
        chi_p, weight = here._draw_chi_p(xp, chi_eff, context["mass_ratio"], xp.asarray(u["a_1"]))
        return isotropic_spins.draw(xp, chi_eff, chi_p, context["mass_ratio"], u), share * weight

    def _draw_chi_p(self, xp: Namespace, chi_eff: Array, mass_ratio: Array, u: Array) -> tuple[Array, Array]:
        return None, 1.0

    def joint_log_density(self, xp: Namespace, binaries: Binaries, context: Context) -> Array:
        return log_spins_given(binaries, None) + d.log_truncated_normal(
            xp, binaries.chi_eff, *self.evaluated_at(context)._chi_eff_normal(xp), -1.0, 1.0
        )

    @property
    def variables(self) -> set[str]:
        is_one_value = any(is_fixed_at(value, 0) for name, value in self if name.startswith("sigma"))
        return set() if is_one_value else set(SPINS)


class GaussianChiEffChiP(GaussianChiEff):
    """p(χ_eff, χ_p) ∝ a normal in both, cut to −1 < χ_eff < 1 and 0 < χ_p < 1. It sets the tilts too.

    spin_covariance is their correlation coefficient. No black holes have some of those pairs, such as 0.9 and 0.9.
    They count as mergers that are never detected, as they do when injections are reweighted.
    """

    model: Literal["gaussian_chi_eff_chi_p"] = "gaussian_chi_eff_chi_p"  # type: ignore[assignment]
    mu_chi_p: VaryingCentre
    sigma_chi_p: VaryingSpinWidth
    spin_covariance: Annotated[Number, Field(ge=-0.999, le=0.999)] = 0.0

    def peaks(self) -> list[Peak]:
        return joint_peaks(super().peaks(), [normal_peak(1.0, self.mu_chi_p, self.sigma_chi_p, "chi_p")])

    def _chi_p_normal(self, xp: Namespace, chi_eff: Array) -> tuple[Array, ...]:
        """At a given χ_eff."""
        (mean, width), own_width = self._chi_eff_normal(xp), xp.maximum(self.sigma_chi_p, NARROWEST)
        shift = self.spin_covariance * own_width * (chi_eff - mean) / width
        return self.mu_chi_p + shift, own_width * xp.sqrt(1 - self.spin_covariance**2), 0.0, 1.0

    def _log_tilt(self, xp: Namespace, chi_eff: Array) -> Array:
        """ln of the factor by which cutting χ_p changes p(χ_eff), which it does if the two are correlated."""
        if is_fixed_at(self.spin_covariance, 0):
            return 0.0
        levels = d.truncated_normal_quantile(
            xp, xp.asarray(_LEVELS[:, None] + 1) / 2, *self._chi_eff_normal(xp), -1.0, 1.0
        )
        kept, everywhere = (d.log_normal_mass(xp, *self._chi_p_normal(xp, x)) for x in (chi_eff, levels))
        return kept - special(xp).logsumexp(everywhere + np.log(_LEVEL_WEIGHTS[:, None] / 2), axis=0)

    def _draw_chi_p(self, xp: Namespace, chi_eff: Array, mass_ratio: Array, u: Array) -> tuple[Array, Array]:
        """Among the values that spins can have, so that the weight moves smoothly with the parameters."""
        (mean, width, low, _), most = (
            self._chi_p_normal(xp, chi_eff),
            isotropic_spins.largest_chi_p(xp, chi_eff, mass_ratio),
        )
        weight = xp.exp(xp.minimum(self._log_tilt(xp, chi_eff), 60.0) + self._log_share_below(xp, chi_eff, most))
        return d.truncated_normal_quantile(xp, u, mean, width, low, most), weight

    def _log_share_below(self, xp: Namespace, chi_eff: Array, chi_p: Array) -> Array:
        mean, width, low, high = self._chi_p_normal(xp, chi_eff)
        below, whole = (d.log_normal_mass(xp, mean, width, low, end) for end in (chi_p, high))
        return xp.minimum(below - whole, 0)

    def joint_log_density(self, xp: Namespace, binaries: Binaries, context: Context) -> Array:
        here, chi_eff = self.evaluated_at(context), binaries.chi_eff
        chi_p = isotropic_spins.chi_p_of(namespace_of(chi_eff), vars(binaries), binaries.mass_ratio)
        total = d.log_truncated_normal(xp, chi_eff, *here._chi_eff_normal(xp), -1.0, 1.0) + here._log_tilt(xp, chi_eff)
        total += d.log_truncated_normal(xp, chi_p, *here._chi_p_normal(xp, chi_eff))
        return total + log_spins_given(binaries, chi_p)

    def notes(self) -> list[Note]:
        levels = (np.arange(1024) + 0.5) / 1024
        typical = self.evaluated_at({"mass_1_source": 30.0, "mass_ratio": 0.8, "redshift": 0.0})
        chi_eff = d.truncated_normal_quantile(np, levels, *typical._chi_eff_normal(np), -1.0, 1.0)
        log_share = typical._log_share_below(np, chi_eff, isotropic_spins.largest_chi_p(np, chi_eff, 0.8))
        if (lost := 1 - np.mean(np.exp(log_share))) < 0.01:
            return []
        return [
            note(
                "impossible_spins", f"No spins have about {lost:.0%} of these χ_eff and χ_p, which count as undetected."
            )
        ]
