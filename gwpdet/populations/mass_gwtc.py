"""The mass models of the LVK's catalogue papers, under gwpopulation's names and signs."""

from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gwpdet.answers import Note, note
from gwpdet.arrays import LOG_ZERO, Array, Namespace, evenly_spaced, safe_log
from gwpdet.populations import distributions as d
from gwpdet.populations import normal
from gwpdet.populations.mass import MassModel, rising_note
from gwpdet.populations.parameters import Constraints, Fraction, Mass, MassWidth, Slope, TaperWidth
from gwpdet.populations.peaks import EVERYWHERE, Peak, normal_peak


class _TaperedSecondary(MassModel):
    """p(m2 | m1) ∝ m2^beta S(m2) up to m1, where S is a Planck taper."""

    beta: Annotated[Slope, Field(ge=-30, le=30, description="p(q | m1) ∝ q^(+beta), before tapering")]

    def secondary_taper(self) -> tuple[float, float]:
        raise NotImplementedError

    def _heaviest(self, xp: Namespace) -> Array:
        raise NotImplementedError

    def _log_shape(self, xp: Namespace, m2: Array) -> Array:
        return self.beta * xp.log(m2) + d.log_planck_taper(xp, m2, *self.secondary_taper())

    def _partners(self, xp: Namespace, extra_slope: Array = 0.0) -> d.Gridded:
        """m2^extra_slope p(m2), for any primary."""
        numbers = (self.beta + extra_slope, *self.secondary_taper(), self._heaviest(xp))
        return _recent_tapered_power_law(np, *map(float, numbers)) if xp is np else _tapered_power_law(xp, *numbers)

    def draw_secondary(self, xp: Namespace, m1: Array, u: Array, extra_slope: Array = 0.0) -> tuple[Array, Array]:
        plain, proposed = self._partners(xp), self._partners(xp, extra_slope)
        below, proposed_below = plain.cdf(m1), proposed.cdf(m1)
        m2 = xp.minimum(proposed.quantile(u * proposed_below), m1)
        moment = proposed.log_norm - plain.log_norm + safe_log(xp, proposed_below) - safe_log(xp, below)
        # Deep in the taper no partner has any weight, and m2 is pinned to m1.
        return m2, xp.where(xp.minimum(below, proposed_below) > 0, moment - extra_slope * xp.log(m2), 0.0)

    def secondary_cdf(self, m1: Array, m2: Array) -> Array:
        partners = self._partners(np)
        return np.where(m2 >= m1, 1.0, partners.cdf(np.minimum(m2, m1)) / np.maximum(partners.cdf(m1), 1e-300))

    def log_secondary(self, xp: Namespace, m1: Array, m2: Array) -> Array:
        partners = self._partners(xp)
        share = partners.cdf(m1)
        log_density = self._log_shape(xp, m2) - partners.log_norm - safe_log(xp, share)
        return xp.where((share > 0) & (m2 <= m1), log_density, LOG_ZERO)


def _taper_nodes(xp: Namespace, start: Array, width: Array) -> Array:
    return start + width * evenly_spaced(0, 1, 256)


def _tapered_power_law(xp: Namespace, slope: Array, low: Array, width: Array, high: Array) -> d.Gridded:
    nodes = d.merge_nodes(xp, low, high, d.log_spaced(xp, low, high), _taper_nodes(xp, low, width))
    return d.Gridded(xp, nodes, slope * xp.log(nodes) + d.log_planck_taper(xp, nodes, low, width))


_recent_tapered_power_law = lru_cache(maxsize=8)(_tapered_power_law)  # one draw needs the same ones several times


class Gwtc3PowerLawPeak(_TaperedSecondary):
    """gwpopulation's: p(m1) ∝ S(m1) [(1 − lam) PL(m1) + lam N(mpp, sigpp)], with PL ∝ m1^(−alpha) from mmin to mmax.

    The normal is cut to mmin and gaussian_mass_maximum, which is 100 solar masses unless it is given. S is the Planck
    taper from mmin to mmin + delta_m. p(q | m1) ∝ q^(+beta) S(q m1).
    """

    model: Literal["gwtc3_power_law_peak"] = "gwtc3_power_law_peak"
    alpha: Annotated[Slope, Field(description="p(m1) ∝ m1^(−alpha), so a falling mass function has alpha > 0")]
    mmin: Mass
    mmax: Mass
    lam: Fraction
    mpp: Mass
    sigpp: MassWidth
    delta_m: TaperWidth
    gaussian_mass_maximum: Mass | None = None

    def peaks(self) -> list[Peak]:
        return [EVERYWHERE, normal_peak(self.lam, self.mpp, self.sigpp, "mass_1_source")]

    @property
    def _peak_end(self) -> float:
        return 100.0 if self.gaussian_mass_maximum is None else self.gaussian_mass_maximum

    def constraints(self) -> Constraints:
        yield self.mmax > self.mmin * (1 + 1e-5), "mmax must be above mmin"
        yield self._peak_end > self.mmin * (1 + 1e-5), "mmin must be below gaussian_mass_maximum, by default 100"

    def secondary_taper(self) -> tuple[float, float]:
        return self.mmin, self.delta_m

    def _heaviest(self, xp: Namespace) -> Array:
        return xp.where(self.mmax >= self._peak_end, self.mmax, self._peak_end)

    def primary_nodes(self, xp: Namespace) -> Array:
        high = self._heaviest(xp)
        peak = d.nodes_for_normal(xp, self.mpp, self.sigpp, self.mmin, self._peak_end)
        features = (peak, _taper_nodes(xp, self.mmin, self.delta_m))
        steps = (d.nodes_at_step(xp, self.mmax), d.nodes_at_step(xp, self._peak_end))
        return d.merge_nodes(xp, self.mmin, high, d.log_spaced(xp, self.mmin, high), *features, *steps)

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        continuum = d.log_power_law(xp, m1, -self.alpha, self.mmin, self.mmax)
        peak = d.log_truncated_normal(xp, m1, self.mpp, self.sigpp, self.mmin, self._peak_end)
        mixture = d.log_mixture(xp, (1 - self.lam, continuum), (self.lam, peak))
        return mixture + d.log_planck_taper(xp, m1, self.mmin, self.delta_m)

    def notes(self) -> list[Note]:
        notes = rising_note(-self.alpha, "m1^(−alpha)")
        if self.lam and self.gaussian_mass_maximum is None and self.mpp + 2 * self.sigpp > self._peak_end:
            notes.append(
                note("peak_truncated", "The peak is cut at 100 solar masses; gaussian_mass_maximum moves that.")
            )
        return notes


class Gwtc4BrokenPowerLawTwoPeaks(_TaperedSecondary):
    """p(m1) ∝ S(m1; mlow_1, delta_m_1) [lam_0 BPL + lam_1 N(mpp_1, sigpp_1) + (1 − lam_0 − lam_1) N(mpp_2, sigpp_2)].

    BPL is continuous from mlow_1 to mmax, as m1^(−alpha_1) below break_mass and m1^(−alpha_2) above. The normals
    are cut below mlow_1. S is the Planck taper. p(q | m1) ∝ q^(+beta) S(q m1; mlow_2, delta_m_2).
    """

    model: Literal["gwtc4_broken_power_law_two_peaks"] = "gwtc4_broken_power_law_two_peaks"
    alpha_1: Slope
    alpha_2: Slope
    break_mass: Mass
    lam_0: Fraction
    lam_1: Fraction
    mpp_1: Mass
    sigpp_1: MassWidth
    mpp_2: Mass
    sigpp_2: MassWidth
    mlow_1: Mass
    delta_m_1: TaperWidth
    mlow_2: Mass
    delta_m_2: TaperWidth
    mmax: Mass

    def peaks(self) -> list[Peak]:
        light = normal_peak(self.lam_1, self.mpp_1, self.sigpp_1, "mass_1_source")
        heavy = normal_peak(1 - self.lam_0 - self.lam_1, self.mpp_2, self.sigpp_2, "mass_1_source")
        return [EVERYWHERE, light, heavy]

    def constraints(self) -> Constraints:
        yield self.mmax > self.mlow_1 * (1 + 1e-5), "mmax must be above mlow_1"
        yield (
            (self.mlow_1 <= self.break_mass) & (self.break_mass <= self.mmax),
            "break_mass must lie from mlow_1 to mmax",
        )
        yield self.mlow_2 <= self.mlow_1, "mlow_2 must not be above mlow_1"
        yield self.lam_0 + self.lam_1 <= 1 + 1e-12, "lam_0 + lam_1 must not be above 1"

    def secondary_taper(self) -> tuple[float, float]:
        return self.mlow_2, self.delta_m_2

    def _heaviest(self, xp: Namespace) -> Array:
        means, widths = self._peaks(xp)
        return xp.maximum(self.mmax, xp.max(xp.maximum(means, self.mlow_1) + 8 * widths))

    def _peaks(self, xp: Namespace) -> tuple[Array, Array]:
        """Their means and widths. JAX compiles work on both at once more quickly than work on each."""
        return xp.asarray([self.mpp_1, self.mpp_2]), xp.asarray([self.sigpp_1, self.sigpp_2])

    def primary_nodes(self, xp: Namespace) -> Array:
        (means, widths), high = self._peaks(xp), self._heaviest(xp)
        peaks = d.nodes_for_normal(xp, means[:, None], widths[:, None], self.mlow_1, xp.inf).ravel()
        taper = _taper_nodes(xp, self.mlow_1, self.delta_m_1)
        steps = (d.nodes_at_step(xp, self.break_mass), d.nodes_at_step(xp, self.mmax))
        return d.merge_nodes(xp, self.mlow_1, high, d.log_spaced(xp, self.mlow_1, high), peaks, taper, *steps)

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        x, low, high = m1 / self.break_mass, self.mlow_1 / self.break_mass, self.mmax / self.break_mass
        pieces = (xp.asarray(pair) for pair in ([-self.alpha_1, -self.alpha_2], [low, 1.0], [1.0, high]))
        log_norm = xp.log(self.break_mass) + xp.logaddexp(*d.log_power_law_norm(xp, *pieces))
        broken = d.inside(xp, x, low, high, -xp.where(x < 1, self.alpha_1, self.alpha_2) * xp.log(x) - log_norm)
        means, widths = (pair.reshape(2, *[1] * np.ndim(m1)) for pair in self._peaks(xp))
        first, second = d.log_normal_density(xp, m1, means, widths) - normal.log_cdf(xp, (means - self.mlow_1) / widths)
        mixture = d.log_mixture(xp, (self.lam_0, broken), (self.lam_1, first), (1 - self.lam_0 - self.lam_1, second))
        return mixture + d.log_planck_taper(xp, m1, self.mlow_1, self.delta_m_1)
