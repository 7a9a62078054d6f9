"""Mass models of simple shapes: power laws, a power law with a peak, log-normals, and a table."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gwpdet.answers import Note
from gwpdet.arrays import (
    TINY,
    Array,
    Namespace,
    evenly_spaced,
    is_fixed_at,
    namespace_of,
    safe_log,
    scipy_special,
)
from gwpdet.populations import normal, power_law
from gwpdet.populations.distributions import Gridded, log_mixture, log_spaced, merge_nodes, zero_outside
from gwpdet.populations.mass import CLEARLY_ABOVE, MassModel, SecondaryLimits, WeightedMasses, notes_if_rising
from gwpdet.populations.mass_proposal import MassProposal
from gwpdet.populations.nodes import NORMAL_REACH, nodes_around
from gwpdet.populations.parameters import (
    NARROWEST,
    Constraints,
    Fraction,
    Mass,
    MassWidth,
    Number,
    Parameters,
    Slope,
    Values,
    is_increasing,
    table_constraints,
)
from gwpdet.populations.peaks import EVERYWHERE, Peak, normal_peak
from gwpdet.populations.truncated_normal import TruncatedNormal

_JUST_ABOVE = 1 + 1e-9  # One mass counts as above another if their ratio is more than this.


def _lightest_primary(xp: Namespace, m1_min: Array, m2_min: Array) -> Array:
    """Return where the grid of primaries starts. A primary that is lighter than `m2_min` could have no partner."""
    return xp.where(m2_min > m1_min * CLEARLY_ABOVE, m2_min, m1_min)


class PowerLaw(MassModel):
    """p(m1) ∝ m1^(+alpha) from m1_min to m1_max, and m2^(+beta_q) from m2_min to the smaller of m1 and m2_max.

    With "conditional" pairing the law for m2 is normalised at each m1. With "joint" pairing,
    p(m1, m2) ∝ m1^alpha m2^beta_q wherever m2 ≤ m1.
    """

    model: Literal["power_law"] = "power_law"
    alpha: Slope
    m1_min: Mass
    m1_max: Mass
    beta_q: Slope
    m2_min: Mass
    m2_max: Mass | None = None
    pairing: Literal["conditional", "joint"] = "conditional"

    def constraints(self) -> Constraints:
        yield self.m1_max > self.m1_min * _JUST_ABOVE, "m1_max must be above m1_min"
        yield self.m2_max is None or self.m2_max > self.m2_min * _JUST_ABOVE, "m2_max must be above m2_min"
        yield self.m1_max > self.m2_min * _JUST_ABOVE, "m2_min must be below m1_max"
        yield self.pairing == "joint" or self.m2_min <= self.m1_min, "m2_min must not be above m1_min"

    def primary_nodes(self, xp: Namespace) -> Array:
        lightest = _lightest_primary(xp, self.m1_min, self.m2_min)
        return merge_nodes(xp, lightest, self.m1_max, log_spaced(xp, lightest, self.m1_max))

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        log_power = self.alpha * xp.log(m1)
        if self.pairing == "conditional":
            return log_power
        # p(m1) is the joint density's integral over m2.
        slope, lightest, heaviest = self.secondary_law(xp, m1)
        return log_power + power_law.log_norm(xp, slope, lightest, heaviest)

    def secondary_law(self, xp: Namespace, m1: Array) -> tuple[Array, Array, Array]:
        heaviest = m1 if self.m2_max is None else xp.minimum(m1, self.m2_max)
        return self.beta_q, self.m2_min, heaviest

    def peaks(self) -> list[Peak]:
        heaviest_m2 = self.m1_max if self.m2_max is None else self.m2_max
        windows = {"mass_1_source": (self.m1_min, self.m1_max), "mass_2_source": (self.m2_min, heaviest_m2)}
        return [Peak(1.0, windows)]

    def notes(self) -> list[Note]:
        return notes_if_rising(self.alpha, "m1^(+alpha)")


class BrokenPowerLaw(MassModel):
    """p(m1) is continuous, and goes as m1^(+slopes[i]) from breaks[i] to breaks[i + 1].

    p(m2 | m1) ∝ m2^(+beta_q) from m2_min to m1.
    """

    model: Literal["broken_power_law"] = "broken_power_law"
    breaks: Annotated[list[Mass], Field(min_length=2, max_length=101, description="With both ends of the range")]
    slopes: Annotated[list[Slope], Field(min_length=1, max_length=100)]
    beta_q: Slope
    m2_min: Mass

    def constraints(self) -> Constraints:
        yield len(self.slopes) == len(self.breaks) - 1, "there must be one slope fewer than there are breaks"
        yield is_increasing(self.breaks), "breaks must increase"
        yield self.m2_min <= self.breaks[0], "m2_min must not be above the first break"

    def primary_nodes(self, xp: Namespace) -> Array:
        breaks = xp.asarray(self.breaks)
        smooth_nodes = log_spaced(xp, breaks[0], breaks[-1], count=2048)
        return merge_nodes(xp, breaks[0], breaks[-1], smooth_nodes, breaks)

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        # ln p is linear in ln m1 from each break to the next.
        log_breaks = xp.log(xp.asarray(self.breaks))
        rise_by_segment = xp.asarray(self.slopes) * xp.diff(log_breaks)
        log_density_at_breaks = xp.concatenate([xp.zeros(1), xp.cumsum(rise_by_segment)])
        return xp.interp(xp.log(m1), log_breaks, log_density_at_breaks)

    def secondary_law(self, xp: Namespace, m1: Array) -> tuple[Array, Array, Array]:
        return self.beta_q, self.m2_min, m1


# The range of masses in the model of Callister, Essick & Holz (2024).
_PAPER_LIGHTEST = 2.0
_PAPER_HEAVIEST = 100.0


class PaperMassParameters(Parameters):
    """The mass parameters of Callister, Essick & Holz (2024), which their model and `Hyperparameters` share."""

    alpha: Annotated[Slope, Field(description="p(m1) ∝ m1^(+alpha), so a falling mass function has alpha < 0")]
    mu_m: Annotated[Mass, Field(ge=2, le=100, description="Centre of the peak, solar masses")]
    sigma_m: Annotated[MassWidth, Field(description="Width of the peak, solar masses")]
    f_peak: Annotated[Fraction, Field(description="Weight of the peak, before tapering")]
    m_low: Annotated[Mass, Field(le=100, description="The lower taper acts below this, solar masses")]
    delta_m_low: MassWidth
    m_high: Annotated[Mass, Field(ge=2, description="The upper taper acts above this, solar masses")]
    delta_m_high: MassWidth
    beta_q: Annotated[Slope, Field(description="p(m2 | m1) ∝ m2^(+beta_q)")]

    def constraints(self) -> Constraints:
        yield self.m_low <= self.m_high, "m_low must not be above m_high"


class TaperedPowerLawPeak(PaperMassParameters, MassModel):
    """p(m1) ∝ t(m1) [f_peak N(mu_m, sigma_m) + (1 − f_peak) PL(m1)] on 2 to 100 solar masses.

    It is the model of Callister, Essick & Holz (2024). PL ∝ m1^(+alpha) is normalised on that range. t is 1 from m_low
    to m_high, and falls as a normal of width delta_m_low below and delta_m_high above.
    p(m2 | m1) ∝ m2^(+beta_q) from 2 to m1.
    """

    model: Literal["tapered_power_law_peak"] = "tapered_power_law_peak"

    def primary_nodes(self, xp: Namespace) -> Array:
        widths_into_taper = evenly_spaced(0, NORMAL_REACH, 73)
        lower_taper = self.m_low - self.delta_m_low * widths_into_taper
        upper_taper = self.m_high + self.delta_m_high * widths_into_taper
        smooth_nodes = log_spaced(xp, _PAPER_LIGHTEST, _PAPER_HEAVIEST)
        peak = self._peak_nodes(xp)
        return merge_nodes(xp, _PAPER_LIGHTEST, _PAPER_HEAVIEST, smooth_nodes, peak, lower_taper, upper_taper)

    def _peak_nodes(self, xp: Namespace) -> Array:
        """Return nodes around the peak, where it lies after tapering.

        A peak that lies in a taper is multiplied by it. The product is a narrower normal, between the two.
        """
        taper_start = xp.clip(self.mu_m, self.m_low, self.m_high)
        taper_width = xp.where(self.mu_m < self.m_low, self.delta_m_low, self.delta_m_high)
        depth_in_taper = self.mu_m - taper_start

        # The peak and the taper count by their inverse variances. The cap keeps the square finite in float32.
        peak_weight = 1 / (1 + xp.minimum(self.sigma_m / taper_width, 1e9) ** 2)
        centre = taper_start + peak_weight * depth_in_taper
        is_wholly_in_taper = xp.abs(depth_in_taper) > 3 * self.sigma_m
        width = self.sigma_m * xp.where(is_wholly_in_taper, xp.sqrt(peak_weight), 1.0)
        return nodes_around(xp, centre, width)

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        log_peak = normal.log_density(xp, m1, self.mu_m, self.sigma_m)
        log_continuum = power_law.log_density(xp, m1, self.alpha, _PAPER_LIGHTEST, _PAPER_HEAVIEST)
        log_untapered = log_mixture(xp, (self.f_peak, log_peak), (1 - self.f_peak, log_continuum))

        widths_below = xp.minimum(m1 - self.m_low, 0) / self.delta_m_low
        widths_above = xp.maximum(m1 - self.m_high, 0) / self.delta_m_high
        return log_untapered - (widths_below**2 + widths_above**2) / 2

    def secondary_law(self, xp: Namespace, m1: Array) -> tuple[Array, Array, Array]:
        return self.beta_q, _PAPER_LIGHTEST, m1

    def peaks(self) -> list[Peak]:
        return [EVERYWHERE, normal_peak(self.f_peak, self.mu_m, self.sigma_m, "mass_1_source")]

    def notes(self) -> list[Note]:
        return notes_if_rising(self.alpha, "m1^(+alpha)")


# Distances from the median of a log-normal mass, in units of sigma.
_FARTHEST_PLAIN_DRAW = 5.2  # the normal's quantile at EDGE
_FARTHEST_PROPOSED_DRAW = 7
_FARTHEST_LIMIT = 40  # a cell's limit is moved in to here, so that it is finite


class LogNormal(MassModel):
    """Two independent masses with ln m ~ N(ln m1, sigma) and N(ln m2, sigma), then ordered. sigma = 0 is a point."""

    # The fields m1 and m2 are the two medians. Either body may turn out to be the heavier, so each density below is a
    # sum over both orders.
    model: Literal["log_normal"] = "log_normal"
    m1: Mass
    m2: Mass
    sigma: Annotated[Number, Field(ge=0, le=2, description="Width in ln m")]

    @property
    def has_density(self) -> bool:
        return not is_fixed_at(self.sigma, 0)

    def log_density(self, xp: Namespace, m1: Array, mass_ratio: Array) -> Array:
        m2 = m1 * mass_ratio
        log_in_order = self._log_one_body(xp, m1, self.m1) + self._log_one_body(xp, m2, self.m2)
        log_swapped = self._log_one_body(xp, m1, self.m2) + self._log_one_body(xp, m2, self.m1)
        return zero_outside(xp, mass_ratio, 0, 1, xp.logaddexp(log_in_order, log_swapped) + xp.log(m1))

    def log_primary_density(self, xp: Namespace, m1: Array) -> Array:
        def log_as_primary(median: float, partner_median: float) -> Array:
            log_partner_is_lighter = normal.log_cdf(xp, xp.log(m1 / partner_median) / self.sigma)
            return self._log_one_body(xp, m1, median) + log_partner_is_lighter

        return xp.logaddexp(log_as_primary(self.m1, self.m2), log_as_primary(self.m2, self.m1))

    def _log_one_body(self, xp: Namespace, mass: Array, median: float) -> Array:
        """Return ln of one body's density, per solar mass, before the two are ordered."""
        log_mass = xp.log(mass)
        return normal.log_density(xp, log_mass, xp.log(median), self.sigma) - log_mass

    def primary_cdf(self, m1: Array) -> Array:
        sigma = max(self.sigma, NARROWEST)
        first_is_lighter = normal.cdf(np, np.log(m1 / self.m1) / sigma)
        second_is_lighter = normal.cdf(np, np.log(m1 / self.m2) / sigma)
        return first_is_lighter * second_is_lighter

    def draw(self, xp: Namespace, u1: Array, u2: Array, proposal: MassProposal | None = None) -> WeightedMasses:
        first, first_weight = self._draw_one_body(xp, u1, self.m1, self.m2, proposal)
        second, second_weight = self._draw_one_body(xp, u2, self.m2, self.m1, proposal)
        return WeightedMasses(xp.maximum(first, second), xp.minimum(first, second), first_weight * second_weight)

    def _draw_one_body(
        self, xp: Namespace, u: Array, median: float, partner_median: float, proposal: MassProposal | None
    ) -> tuple[Array, Array]:
        """Return the masses of the body with this `median`, and their weights."""
        if proposal is None or is_fixed_at(self.sigma, 0):
            return median * xp.exp(self.sigma * normal.quantile(xp, u)), xp.ones_like(u)

        # Tabulate the proposal by this body's standard score, summed over three typical partners.
        nodes = xp.linspace(-_FARTHEST_PROPOSED_DRAW, _FARTHEST_PROPOSED_DRAW, 141)
        masses = median * xp.exp(self.sigma * nodes)
        partners = partner_median * xp.exp(self.sigma * xp.asarray([[-1.0], [0.0], [1.0]]))
        log_factors = proposal(xp.maximum(masses, partners), xp.minimum(masses, partners))
        log_factor = scipy_special(xp).logsumexp(log_factors, axis=0)

        score, proposed_density = Gridded(xp, nodes, log_factor - nodes**2 / 2).quantile_and_density(u)
        density = xp.exp(normal.log_density(xp, score, 0.0, 1.0))
        return median * xp.exp(self.sigma * score), density / xp.maximum(proposed_density, TINY)

    def draw_within(
        self, u1: Array, u2: Array, primaries: tuple[Array, Array], partners: SecondaryLimits, proposal: MassProposal
    ) -> WeightedMasses:
        # Each half of the points takes one of the two bodies for the primary, so each point counts twice. The half
        # is chosen by u2, which is then folded so that it is uniform again. A point in mass has only one order.
        orders = 2.0 if self.sigma else 1.0
        is_swapped = (u2 > 0.5) & (self.sigma > 0)
        folded_u2 = np.clip(np.abs(2 * u2 - 1), 1e-9, 1 - 1e-9)
        larger_median = max(self.m1, self.m2)
        smaller_median = min(self.m1, self.m2)

        primary_median = np.where(is_swapped, smaller_median, larger_median)
        m1, m1_share = self._draw_one_body_within(u1, primary_median, *primaries)

        secondary_median = np.where(is_swapped, larger_median, smaller_median)
        lightest_m2, heaviest_m2 = partners(m1)
        heaviest_m2 = np.minimum(heaviest_m2, m1 * (1 + 1e-12))  # just above m1, so that equal masses are kept
        m2, m2_share = self._draw_one_body_within(folded_u2, secondary_median, lightest_m2, heaviest_m2)
        return WeightedMasses(m1, np.minimum(m2, m1), orders * m1_share * m2_share)

    def _draw_one_body_within(self, u: Array, median: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """Return one body's masses between `low` and `high`, and the share of its distribution that lies there."""
        if not self.sigma:
            return median + np.zeros_like(u), (low <= median) & (median < high)

        def standard_score(mass: Array) -> Array:
            score = np.log(np.maximum(mass, TINY) / median) / self.sigma
            return np.clip(score, -_FARTHEST_LIMIT, _FARTHEST_LIMIT)

        low_score = standard_score(low)
        high_score = standard_score(high)
        scores = TruncatedNormal(0.0, 1.0, low_score, np.maximum(high_score, low_score))
        share = np.where(high_score > low_score, np.exp(scores.log_share(np)), 0.0)
        return median * np.exp(self.sigma * scores.quantile(np, u)), share

    def ranges(self) -> dict[str, tuple[float, float]]:
        xp = namespace_of(self.m1, self.m2, self.sigma)
        spread = xp.exp(_FARTHEST_PLAIN_DRAW * self.sigma)
        larger_median = xp.maximum(self.m1, self.m2)
        ratio = xp.minimum(self.m1 / self.m2, self.m2 / self.m1)
        return {
            "mass_1_source": (larger_median / spread, larger_median * spread),
            "mass_ratio": (ratio / spread**2, xp.minimum(ratio * spread**2, 1.0)),
        }

    def peaks(self) -> list[Peak]:
        xp = namespace_of(self.m1, self.m2, self.sigma)
        larger_median = xp.maximum(self.m1, self.m2)
        smaller_median = xp.minimum(self.m1, self.m2)
        spread = xp.exp(2 * self.sigma)
        windows = {
            "mass_1_source": (larger_median / spread, larger_median * spread),
            "mass_2_source": (smaller_median / spread, smaller_median * spread),
        }
        return [Peak(1.0, windows)]


class TabulatedMass(MassModel):
    """p(m1) ∝ density, per unit mass, linear between the points and zero outside them.

    p(m2 | m1) ∝ m2^(+beta_q) from m2_min to m1.
    """

    model: Literal["tabulated"] = "tabulated"
    m1: Annotated[list[Mass], Field(min_length=2, max_length=10_000)]
    density: Values
    beta_q: Slope
    m2_min: Mass

    def constraints(self) -> Constraints:
        yield from table_constraints("m1", self.m1, "density", self.density)

        # The density starts to rise at the point before its first positive value.
        xp = namespace_of(*self.m1, *self.density)
        first_positive = xp.argmax(xp.asarray(self.density) > 0)
        lightest = xp.asarray(self.m1)[xp.maximum(first_positive - 1, 0)]
        message = "m2_min must not be above the lightest primary"
        if xp is np:  # a traced number cannot be printed
            message += f", {lightest:g}"
        yield self.m2_min <= lightest, message

    def primary_nodes(self, xp: Namespace) -> Array:
        masses = xp.asarray(self.m1)
        lightest = _lightest_primary(xp, masses[0], self.m2_min)
        # Each interval is cut in four, so that an importance proposal is followed even where the table is coarse.
        intervals = len(masses) - 1
        quarter_rows = xp.linspace(0, intervals, 4 * intervals + 1)
        refined = xp.interp(quarter_rows, xp.arange(len(masses)), masses)
        return merge_nodes(xp, lightest, masses[-1], refined, log_spaced(xp, lightest, masses[-1]))

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        return safe_log(xp, xp.interp(m1, xp.asarray(self.m1), xp.asarray(self.density)))

    def secondary_law(self, xp: Namespace, m1: Array) -> tuple[Array, Array, Array]:
        return self.beta_q, self.m2_min, m1
