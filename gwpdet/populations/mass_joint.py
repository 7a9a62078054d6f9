"""One mass model for neutron stars and black holes together (Fishbach, Essick & Holz, ApJL 899, L8; GWTC-4).

Every mass is in solar masses, in the source frame. `MassModel` documents the arguments of the methods.
"""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gwpdet.arrays import LOG_ZERO, Array, Namespace, safe_log
from gwpdet.populations import power_law
from gwpdet.populations.distributions import Gridded, log_spaced, merge_nodes
from gwpdet.populations.mass import CLEARLY_ABOVE, FLOAT64_FLOOR, MassModel
from gwpdet.populations.nodes import nodes_at_step, nodes_for_normal
from gwpdet.populations.parameters import Constraints, Fraction, Mass, MassWidth, Number, Slope
from gwpdet.populations.peaks import EVERYWHERE, Peak, normal_peak
from gwpdet.populations.truncated_normal import TruncatedNormal

Sharpness = Annotated[Number, Field(ge=0, le=1000, description="The index of an edge")]
PeakHeight = Annotated[Number, Field(ge=0, le=1e9)]
Pairing = Annotated[Slope, Field(ge=-10, le=20)]

# No injections pair a primary that is heavier than the first with a secondary that is lighter than the second, so the
# model has no such binaries.
_HEAVY_PRIMARY = 60.0
_LIGHT_SECONDARY = 3.0

_GENTLE_EDGE = 20.0  # the log-spaced nodes resolve an edge with a smaller index than this
_SMALLEST_SHARE = 1e-15  # a floor for dividing by the share of the partners on one side of the break


class _PartnersOnOneSide:
    """The secondaries on one side of mbreak that each primary may have.

    Args:
        xp: `numpy` or `jax.numpy`.
        secondaries: f(m2) m2^beta over the pairing function's norm on this side, and zero on the other.
        m1: The primary masses.
        beta: The pairing function's slope on this side.

    Attributes:
        log_integral: ln ∫ f(m2) g(q) dm2 over each primary's partners on this side.
    """

    def __init__(self, xp: Namespace, secondaries: Gridded, m1: Array, beta: Array) -> None:
        self._xp = xp
        self._secondaries = secondaries
        self._share_too_light = xp.where(m1 > _HEAVY_PRIMARY, secondaries.cdf(xp.asarray(_LIGHT_SECONDARY)), 0.0)
        self._share_allowed = xp.maximum(secondaries.cdf(m1) - self._share_too_light, 0)
        # The last term completes q^beta = m2^beta / m1^beta.
        log_integral = secondaries.log_norm + safe_log(xp, self._share_allowed) - beta * xp.log(m1)
        self.log_integral = xp.maximum(log_integral, LOG_ZERO)

    def quantile(self, u: Array) -> Array:
        """Return the mass below which a share `u` of each primary's partners on this side lies."""
        return self._secondaries.quantile(self._share_too_light + self._xp.clip(u, 0, 1) * self._share_allowed)

    def cdf(self, m2: Array) -> Array:
        """Return the share of each primary's partners on this side that are lighter than `m2`."""
        share_below = self._secondaries.cdf(m2) - self._share_too_light
        return np.clip(share_below / np.maximum(self._share_allowed, FLOAT64_FLOOR), 0, 1)


class PowerLawDipBreak(MassModel):
    """p(m1, m2) ∝ f(m1) f(m2) g(q), from absolute_mmin to absolute_mmax, and zero where m1 > 60 and m2 < 3.

    The pairing function is g ∝ q^(+beta), with beta_pair_1 where m2 < mbreak and beta_pair_2 above. With "normalised"
    pairing, as in the LVK's fits, g integrates to 1 on each side: from q = absolute_mmin / absolute_mmax below the
    break, and from mbreak / absolute_mmax above it. With "plain" pairing, g = q^beta.

    With edge(x, n) = 1 / (1 + x^n), f is the product of:
    a continuous power law, m^(+alpha_1) below NSmax, m^(+alpha_dip) up to BHmin and m^(+alpha_2) above;
    1 + mix1 N(mu1, sig1) + mix2 N(mu2, sig2), with the normals cut to the range;
    1 − A edge(NSmax / m, n1) edge(m / BHmin, n2); 1 − A2 edge(UPPERmin / m, n3) edge(m / UPPERmax, n4);
    edge(NSmin / m, n0); and edge(m / BHmax, n5).
    """

    model: Literal["power_law_dip_break"] = "power_law_dip_break"
    A: Fraction
    A2: Fraction
    NSmin: Mass
    NSmax: Mass
    BHmin: Mass
    BHmax: Mass
    UPPERmin: Mass
    UPPERmax: Mass
    n0: Sharpness
    n1: Sharpness
    n2: Sharpness
    n3: Sharpness
    n4: Sharpness
    n5: Sharpness
    alpha_1: Slope
    alpha_2: Slope
    alpha_dip: Slope
    mu1: Mass
    sig1: MassWidth
    mix1: PeakHeight
    mu2: Mass
    sig2: MassWidth
    mix2: PeakHeight
    mbreak: Mass
    beta_pair_1: Pairing
    beta_pair_2: Pairing
    absolute_mmin: Mass = 0.5
    absolute_mmax: Mass = 350.0
    pairing: Literal["normalised", "plain"] = "normalised"

    def constraints(self) -> Constraints:
        yield self.NSmax <= self.BHmin, "NSmax must not be above BHmin"
        yield self.absolute_mmax > self.absolute_mmin * CLEARLY_ABOVE, "absolute_mmax must be above absolute_mmin"

    def primary_nodes(self, xp: Namespace) -> Array:
        lightest = self.absolute_mmin
        heaviest = self.absolute_mmax
        return merge_nodes(
            xp,
            lightest,
            heaviest,
            log_spaced(xp, lightest, heaviest),
            _edge_nodes(xp, self.NSmin, self.n0),
            _edge_nodes(xp, self.NSmax, self.n1),
            _edge_nodes(xp, self.BHmin, self.n2),
            _edge_nodes(xp, self.UPPERmin, self.n3),
            _edge_nodes(xp, self.UPPERmax, self.n4),
            _edge_nodes(xp, self.BHmax, self.n5),
            nodes_for_normal(xp, self.mu1, self.sig1, lightest, heaviest),
            nodes_for_normal(xp, self.mu2, self.sig2, lightest, heaviest),
            nodes_at_step(xp, self.mbreak),
            nodes_at_step(xp, _HEAVY_PRIMARY),
            nodes_at_step(xp, _LIGHT_SECONDARY),
        )

    def log_density(self, xp: Namespace, m1: Array, mass_ratio: Array) -> Array:
        m2 = m1 * mass_ratio
        is_below_break = m2 < self.mbreak
        beta = xp.where(is_below_break, self.beta_pair_1, self.beta_pair_2)
        log_pairing = beta * xp.log(mass_ratio) - xp.where(is_below_break, *self._log_pairing_norms(xp))
        log_jacobian = xp.log(m1)  # dm2 = m1 dq
        log_shape = self._log_one_body(xp, m1) + self._log_one_body(xp, m2) + log_pairing + log_jacobian

        nodes = self.primary_nodes(xp)
        log_norm = Gridded(xp, nodes, self.log_primary(xp, nodes)).log_norm

        is_in_range = (m2 >= self.absolute_mmin) & (m1 <= self.absolute_mmax) & (m2 <= m1)
        is_allowed_pair = (m1 <= _HEAVY_PRIMARY) | (m2 >= _LIGHT_SECONDARY)
        return xp.where(is_in_range & is_allowed_pair, log_shape - log_norm, LOG_ZERO)

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        return self._log_one_body(xp, m1) + self._log_integral_over_partners(xp, m1)

    def secondary_cdf(self, m1: Array, m2: Array) -> Array:
        light, heavy = self._partners(np, m1)
        light_share = np.exp(light.log_integral - np.logaddexp(light.log_integral, heavy.log_integral))
        return light_share * light.cdf(m2) + (1 - light_share) * heavy.cdf(m2)

    def draw_secondary(self, xp: Namespace, m1: Array, u: Array, extra_slope: Array = 0.0) -> tuple[Array, Array]:
        light, heavy = self._partners(xp, m1, extra_slope)
        log_proposed_integral = xp.logaddexp(light.log_integral, heavy.log_integral)
        light_share = xp.exp(light.log_integral - log_proposed_integral)

        # The lowest values of u give the partners below the break, and the rest give those above it.
        m2_if_light = light.quantile(u / xp.maximum(light_share, _SMALLEST_SHARE))
        m2_if_heavy = heavy.quantile((u - light_share) / xp.maximum(1 - light_share, _SMALLEST_SHARE))
        m2 = xp.clip(xp.where(u < light_share, m2_if_light, m2_if_heavy), self.absolute_mmin, m1)

        log_integral = self._log_integral_over_partners(xp, m1)
        log_weight = log_proposed_integral - log_integral - extra_slope * xp.log(m2)
        has_partners = xp.minimum(log_integral, log_proposed_integral) > LOG_ZERO / 2
        return m2, xp.where(has_partners, log_weight, 0.0)

    def peaks(self) -> list[Peak]:
        first_peak = normal_peak(self.mix1, self.mu1, self.sig1, "mass_1_source")
        second_peak = normal_peak(self.mix2, self.mu2, self.sig2, "mass_1_source")
        return [EVERYWHERE, first_peak, second_peak]

    def _log_one_body(self, xp: Namespace, mass: Array) -> Array:
        """Return ln f(m), the mass function that both bodies share, in any normalisation."""
        log_mass = xp.log(mass)

        def log_falling_edge(place: Array, index: Array) -> Array:
            return -xp.logaddexp(0.0, index * (log_mass - xp.log(place)))

        def log_rising_edge(place: Array, index: Array) -> Array:
            return log_falling_edge(place, -index)

        def peak(height: Array, mean: Array, width: Array) -> Array:
            shape = TruncatedNormal(mean, width, self.absolute_mmin, self.absolute_mmax)
            return height * xp.exp(shape.log_density(xp, mass))

        log_dip_start = xp.log(self.NSmax)
        log_dip_end = xp.log(self.BHmin)
        log_power_law = (
            self.alpha_1 * xp.minimum(log_mass, log_dip_start)
            + self.alpha_dip * xp.clip(log_mass, log_dip_start, log_dip_end)
            + self.alpha_2 * xp.maximum(log_mass - log_dip_end, 0)
        )
        log_ends = log_rising_edge(self.NSmin, self.n0) + log_falling_edge(self.BHmax, self.n5)

        lower_gap = xp.exp(log_rising_edge(self.NSmax, self.n1) + log_falling_edge(self.BHmin, self.n2))
        upper_gap = xp.exp(log_rising_edge(self.UPPERmin, self.n3) + log_falling_edge(self.UPPERmax, self.n4))
        log_gaps = safe_log(xp, 1 - self.A * lower_gap) + safe_log(xp, 1 - self.A2 * upper_gap)

        log_peaks = xp.log1p(peak(self.mix1, self.mu1, self.sig1) + peak(self.mix2, self.mu2, self.sig2))
        return log_power_law + log_ends + log_gaps + log_peaks

    def _log_pairing_norms(self, xp: Namespace) -> tuple[Array, Array]:
        """Return ln of what q^beta is divided by, below mbreak and above it."""
        if self.pairing == "plain":
            return 0.0, 0.0
        # A break outside the range of masses leaves one side empty, and its norm need only be finite.
        break_mass = xp.clip(self.mbreak, self.absolute_mmin, self.absolute_mmax * (1 - 1e-5))
        log_norm_below = power_law.log_norm(xp, self.beta_pair_1, self.absolute_mmin / self.absolute_mmax, 1.0)
        log_norm_above = power_law.log_norm(xp, self.beta_pair_2, break_mass / self.absolute_mmax, 1.0)
        return log_norm_below, log_norm_above

    def _partners(
        self, xp: Namespace, m1: Array, extra_slope: Array = 0.0
    ) -> tuple[_PartnersOnOneSide, _PartnersOnOneSide]:
        """Return each primary's partners below mbreak and above it, with their density times m2^extra_slope."""
        nodes = self.primary_nodes(xp)
        log_one_body = self._log_one_body(xp, nodes)

        def one_side(is_on_side: Array, beta: Array, log_pairing_norm: Array) -> _PartnersOnOneSide:
            log_density = log_one_body + (beta + extra_slope) * xp.log(nodes) - log_pairing_norm
            secondaries = Gridded(xp, nodes, xp.where(is_on_side, log_density, LOG_ZERO))
            return _PartnersOnOneSide(xp, secondaries, m1, beta)

        log_norm_below, log_norm_above = self._log_pairing_norms(xp)
        light = one_side(nodes < self.mbreak, self.beta_pair_1, log_norm_below)
        heavy = one_side(nodes >= self.mbreak, self.beta_pair_2, log_norm_above)
        return light, heavy

    def _log_integral_over_partners(self, xp: Namespace, m1: Array) -> Array:
        """Return ln ∫ f(m2) g(q) dm2 for each primary."""
        light, heavy = self._partners(xp, m1)
        return xp.logaddexp(light.log_integral, heavy.log_integral)


def _edge_nodes(xp: Namespace, place: Array, index: Array) -> Array:
    """Return nodes that resolve an edge at the mass `place`. Its width in ln m is about 1 / index."""
    widths_from_edge = xp.linspace(-7.97, 7.97, 64)  # off round numbers, as a peak's nodes are
    return place * xp.exp(widths_from_edge / xp.maximum(index, _GENTLE_EDGE))
