"""The mass models of the LVK's catalogue papers, under gwpopulation's names and signs.

Every mass is in solar masses, in the source frame. `MassModel` documents the arguments of the methods.
"""

from functools import lru_cache
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gwpdet.answers import Note, note
from gwpdet.arrays import LOG_ZERO, Array, Namespace, evenly_spaced, safe_log
from gwpdet.populations import normal, power_law
from gwpdet.populations.distributions import Gridded, log_mixture, log_spaced, merge_nodes, zero_outside
from gwpdet.populations.mass import CLEARLY_ABOVE, FLOAT64_FLOOR, MassModel, notes_if_rising
from gwpdet.populations.nodes import nodes_at_step, nodes_for_normal
from gwpdet.populations.parameters import Constraints, Fraction, Mass, MassWidth, Slope, TaperWidth
from gwpdet.populations.peaks import EVERYWHERE, Peak, normal_peak
from gwpdet.populations.truncated_normal import TruncatedNormal

_NODES_IN_A_TAPER = 256
_NODES_FOR_SECONDARIES = 1024
_USUAL_PEAK_END = 100.0  # where gwpopulation cuts GWTC-3's peak, in solar masses
_PEAK_REACH = 8  # GWTC-4's peaks have no upper end, so the grid follows them for this many widths


def _log_planck_taper(xp: Namespace, mass: Array, start: Array, width: Array) -> Array:
    """Return ln of the window that rises smoothly from 0 at `start` to 1 at `start + width`. A width of 0 is a step."""
    # The floor and the clipping keep every ratio finite.
    position = xp.clip((mass - start) / xp.maximum(width, 1e-12), 1e-6, 1 - 1e-6)
    exponent = 1 / position - 1 / (1 - position)
    # This is −ln(1 + e^exponent), in a form that cannot overflow and is twice as quick as `logaddexp`.
    log_window = -(exponent + xp.abs(exponent)) / 2 - xp.log(1 + xp.exp(-xp.abs(exponent)))
    log_past_start = xp.where(width > 0, log_window, 0.0)
    return xp.where(mass >= start, log_past_start, LOG_ZERO)


def _taper_nodes(start: Array, width: Array) -> Array:
    """Return nodes that resolve a Planck taper."""
    return start + width * evenly_spaced(0, 1, _NODES_IN_A_TAPER)


def _tapered_power_law(xp: Namespace, slope: Array, lightest: Array, taper_width: Array, heaviest: Array) -> Gridded:
    """Return the distribution ∝ m^slope S(m), where S is a Planck taper that starts at the lightest mass."""
    even_in_log = log_spaced(xp, lightest, heaviest, _NODES_FOR_SECONDARIES)
    nodes = merge_nodes(xp, lightest, heaviest, even_in_log, _taper_nodes(lightest, taper_width))
    return Gridded(xp, nodes, slope * xp.log(nodes) + _log_planck_taper(xp, nodes, lightest, taper_width))


def _nodes_below(xp: Namespace, mass: Array, lightest: Array, taper_width: Array, heaviest: Array) -> Array:
    """Return how many nodes of `_tapered_power_law` lie at or below each mass.

    Its two sets of nodes are evenly spaced, so they can be counted. A search of them would take half of a fit's time.
    """
    way_through_range = (xp.log(mass) - xp.log(lightest)) / xp.log(heaviest / lightest)
    way_through_taper = (mass - lightest) / xp.maximum(taper_width, 1e-12)
    count = 0
    for way_through, nodes in ((way_through_range, _NODES_FOR_SECONDARIES), (way_through_taper, _NODES_IN_A_TAPER)):
        count = count + xp.clip(xp.floor(way_through * (nodes - 1)) + 1, 0, nodes)
    # The taper's nodes that would lie past the heaviest mass are moved onto it.
    return xp.where(mass >= heaviest, _NODES_FOR_SECONDARIES + _NODES_IN_A_TAPER, count).astype(int)


_cached_tapered_power_law = lru_cache(maxsize=8)(_tapered_power_law)  # one draw needs the same ones several times


class _TaperedSecondary(MassModel):
    """The base of the models with p(m2 | m1) ∝ m2^beta S(m2) up to m1, where S is a Planck taper.

    That shape is the same for every primary. So it is tabulated once, and each primary takes the part below itself.
    """

    beta: Annotated[Slope, Field(ge=-30, le=30, description="p(q | m1) ∝ q^(+beta), before tapering")]

    def _secondary_taper(self) -> tuple[float, float]:
        """Return the mass at which the secondary's taper starts, and its width."""
        raise NotImplementedError

    def _heaviest_primary(self, xp: Namespace) -> Array:
        """Return the mass at which p(m1) ends."""
        raise NotImplementedError

    def _all_secondaries(self, xp: Namespace, extra_slope: Array = 0.0) -> Gridded:
        """Return the distribution ∝ m2^(beta + extra_slope) S(m2), up to the heaviest primary."""
        slope = self.beta + extra_slope
        lightest, taper_width = self._secondary_taper()
        heaviest = self._heaviest_primary(xp)
        if xp is np:  # only plain numbers can be the keys of a cache
            return _cached_tapered_power_law(np, float(slope), float(lightest), float(taper_width), float(heaviest))
        return _tapered_power_law(xp, slope, lightest, taper_width, heaviest)

    def _secondary_nodes_below(self, xp: Namespace, mass: Array) -> Array:
        """Return how many nodes of `_all_secondaries` lie at or below each mass, whatever its slope."""
        return _nodes_below(xp, mass, *self._secondary_taper(), self._heaviest_primary(xp))

    def log_secondary(self, xp: Namespace, m1: Array, m2: Array) -> Array:
        secondaries = self._all_secondaries(xp)
        share_below_m1 = secondaries.cdf(m1, self._secondary_nodes_below(xp, m1))
        log_shape = self.beta * xp.log(m2) + _log_planck_taper(xp, m2, *self._secondary_taper())
        log_density = log_shape - secondaries.log_norm - safe_log(xp, share_below_m1)
        return xp.where((share_below_m1 > 0) & (m2 <= m1), log_density, LOG_ZERO)

    def secondary_cdf(self, m1: Array, m2: Array) -> Array:
        secondaries = self._all_secondaries(np)
        share_below_m2 = secondaries.cdf(np.minimum(m2, m1))
        share_below_m1 = np.maximum(secondaries.cdf(m1), FLOAT64_FLOOR)
        return np.where(m2 >= m1, 1.0, share_below_m2 / share_below_m1)

    def draw_secondary(self, xp: Namespace, m1: Array, u: Array, extra_slope: Array = 0.0) -> tuple[Array, Array]:
        secondaries = self._all_secondaries(xp)
        proposed = self._all_secondaries(xp, extra_slope)
        nodes_below_m1 = self._secondary_nodes_below(xp, m1)
        share_below_m1 = secondaries.cdf(m1, nodes_below_m1)
        proposed_share_below_m1 = proposed.cdf(m1, nodes_below_m1)
        m2 = xp.minimum(proposed.quantile(u * proposed_share_below_m1), m1)

        # The proposal is normalised by the model's mean of m2^extra_slope, among the partners of each m1.
        log_ratio_of_norms = proposed.log_norm - secondaries.log_norm
        log_moment = log_ratio_of_norms + safe_log(xp, proposed_share_below_m1) - safe_log(xp, share_below_m1)
        log_weight = log_moment - extra_slope * xp.log(m2)

        # A primary that is deep in the taper has no partner with any weight. Its draw is left unweighted.
        has_partners = xp.minimum(share_below_m1, proposed_share_below_m1) > 0
        return m2, xp.where(has_partners, log_weight, 0.0)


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

    def constraints(self) -> Constraints:
        yield self.mmax > self.mmin * CLEARLY_ABOVE, "mmax must be above mmin"
        yield self._peak_end > self.mmin * CLEARLY_ABOVE, "mmin must be below gaussian_mass_maximum, by default 100"

    @property
    def _peak_end(self) -> float:
        """The mass at which the peak is cut."""
        return _USUAL_PEAK_END if self.gaussian_mass_maximum is None else self.gaussian_mass_maximum

    def _secondary_taper(self) -> tuple[float, float]:
        return self.mmin, self.delta_m

    def _heaviest_primary(self, xp: Namespace) -> Array:
        return xp.where(self.mmax >= self._peak_end, self.mmax, self._peak_end)

    def primary_nodes(self, xp: Namespace) -> Array:
        heaviest = self._heaviest_primary(xp)
        return merge_nodes(
            xp,
            self.mmin,
            heaviest,
            log_spaced(xp, self.mmin, heaviest),
            nodes_for_normal(xp, self.mpp, self.sigpp, self.mmin, self._peak_end),
            _taper_nodes(self.mmin, self.delta_m),
            nodes_at_step(xp, self.mmax),
            nodes_at_step(xp, self._peak_end),
        )

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        log_continuum = power_law.log_density(xp, m1, -self.alpha, self.mmin, self.mmax)
        log_peak = TruncatedNormal(self.mpp, self.sigpp, self.mmin, self._peak_end).log_density(xp, m1)
        log_untapered = log_mixture(xp, (1 - self.lam, log_continuum), (self.lam, log_peak))
        return log_untapered + _log_planck_taper(xp, m1, self.mmin, self.delta_m)

    def peaks(self) -> list[Peak]:
        return [EVERYWHERE, normal_peak(self.lam, self.mpp, self.sigpp, "mass_1_source")]

    def notes(self) -> list[Note]:
        notes = notes_if_rising(-self.alpha, "m1^(−alpha)")
        peak_reaches_its_end = self.lam and self.mpp + 2 * self.sigpp > self._peak_end
        if peak_reaches_its_end and self.gaussian_mass_maximum is None:
            message = "The peak is cut at 100 solar masses; gaussian_mass_maximum moves that."
            notes.append(note("peak_truncated", message))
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

    def constraints(self) -> Constraints:
        yield self.mmax > self.mlow_1 * CLEARLY_ABOVE, "mmax must be above mlow_1"
        break_is_in_range = (self.mlow_1 <= self.break_mass) & (self.break_mass <= self.mmax)
        yield break_is_in_range, "break_mass must lie from mlow_1 to mmax"
        yield self.mlow_2 <= self.mlow_1, "mlow_2 must not be above mlow_1"
        yield self.lam_0 + self.lam_1 <= 1 + 1e-12, "lam_0 + lam_1 must not be above 1"

    @property
    def _lam_2(self) -> float:
        """The weight of the second peak."""
        return 1 - self.lam_0 - self.lam_1

    def _peak_means_and_widths(self, xp: Namespace) -> tuple[Array, Array]:
        """Return both peaks' means, and their widths. JAX compiles work on both at once more quickly than on each."""
        means = xp.asarray([self.mpp_1, self.mpp_2])
        widths = xp.asarray([self.sigpp_1, self.sigpp_2])
        return means, widths

    def _secondary_taper(self) -> tuple[float, float]:
        return self.mlow_2, self.delta_m_2

    def _heaviest_primary(self, xp: Namespace) -> Array:
        means, widths = self._peak_means_and_widths(xp)
        peak_ends = xp.maximum(means, self.mlow_1) + _PEAK_REACH * widths
        return xp.maximum(self.mmax, xp.max(peak_ends))

    def primary_nodes(self, xp: Namespace) -> Array:
        means, widths = self._peak_means_and_widths(xp)
        heaviest = self._heaviest_primary(xp)
        return merge_nodes(
            xp,
            self.mlow_1,
            heaviest,
            log_spaced(xp, self.mlow_1, heaviest),
            nodes_for_normal(xp, means[:, None], widths[:, None], self.mlow_1, xp.inf).ravel(),
            _taper_nodes(self.mlow_1, self.delta_m_1),
            nodes_at_step(xp, self.break_mass),
            nodes_at_step(xp, self.mmax),
        )

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        log_continuum = self._log_broken_power_law(xp, m1)
        log_first_peak, log_second_peak = self._log_peaks(xp, m1)
        log_untapered = log_mixture(
            xp, (self.lam_0, log_continuum), (self.lam_1, log_first_peak), (self._lam_2, log_second_peak)
        )
        return log_untapered + _log_planck_taper(xp, m1, self.mlow_1, self.delta_m_1)

    def _log_broken_power_law(self, xp: Namespace, m1: Array) -> Array:
        """Return ln of the normalised broken power law. In units of break_mass, both its pieces are 1 at the break."""
        scaled_m1 = m1 / self.break_mass
        scaled_lightest = self.mlow_1 / self.break_mass
        scaled_heaviest = self.mmax / self.break_mass

        log_norm_below, log_norm_above = power_law.log_norm(
            xp,
            slope=xp.asarray([-self.alpha_1, -self.alpha_2]),
            low=xp.asarray([scaled_lightest, 1.0]),
            high=xp.asarray([1.0, scaled_heaviest]),
        )
        log_norm = xp.log(self.break_mass) + xp.logaddexp(log_norm_below, log_norm_above)

        slope = -xp.where(scaled_m1 < 1, self.alpha_1, self.alpha_2)
        return zero_outside(xp, scaled_m1, scaled_lightest, scaled_heaviest, slope * xp.log(scaled_m1) - log_norm)

    def _log_peaks(self, xp: Namespace, m1: Array) -> Array:
        """Return ln of each peak's density, normalised above mlow_1. The first axis is over the two peaks."""
        means, widths = self._peak_means_and_widths(xp)
        axes_of_m1 = (1,) * np.ndim(m1)
        means = means.reshape(2, *axes_of_m1)
        widths = widths.reshape(2, *axes_of_m1)
        log_share_above_cut = normal.log_cdf(xp, (means - self.mlow_1) / widths)
        return normal.log_density(xp, m1, means, widths) - log_share_above_cut

    def peaks(self) -> list[Peak]:
        first_peak = normal_peak(self.lam_1, self.mpp_1, self.sigpp_1, "mass_1_source")
        second_peak = normal_peak(self._lam_2, self.mpp_2, self.sigpp_2, "mass_1_source")
        return [EVERYWHERE, first_peak, second_peak]
