"""One mass model for neutron stars and black holes together (Fishbach, Essick & Holz, ApJL 899, L8; GWTC-4)."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from gwpdet.arrays import LOG_ZERO, Array, Namespace, safe_log
from gwpdet.populations import distributions as d
from gwpdet.populations.mass import MassModel
from gwpdet.populations.parameters import Constraints, Fraction, Mass, MassWidth, Number, Slope
from gwpdet.populations.peaks import EVERYWHERE, Peak, normal_peak

Sharpness = Annotated[Number, Field(ge=0, le=1000, description="The index of an edge")]
PeakHeight = Annotated[Number, Field(ge=0, le=1e9)]
Pairing = Annotated[Slope, Field(ge=-10, le=20)]
_HEAVY, _LIGHT = 60.0, 3.0  # no injections pair a heavier primary with a lighter secondary, so the model has none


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

    def peaks(self) -> list[Peak]:
        first = normal_peak(self.mix1, self.mu1, self.sig1, "mass_1_source")
        second = normal_peak(self.mix2, self.mu2, self.sig2, "mass_1_source")
        return [EVERYWHERE, first, second]

    def constraints(self) -> Constraints:
        yield self.NSmax <= self.BHmin, "NSmax must not be above BHmin"
        yield self.absolute_mmax > self.absolute_mmin * (1 + 1e-5), "absolute_mmax must be above absolute_mmin"

    def primary_nodes(self, xp: Namespace) -> Array:
        low, high = self.absolute_mmin, self.absolute_mmax
        places = (self.NSmin, self.NSmax, self.BHmin, self.UPPERmin, self.UPPERmax, self.BHmax)
        edges = (
            mass * xp.exp(xp.linspace(-7.97, 7.97, 64) / xp.maximum(n, 20.0))
            for mass, n in zip(places, (self.n0, self.n1, self.n2, self.n3, self.n4, self.n5), strict=True)
        )
        peaks = (
            d.nodes_for_normal(xp, *normal, low, high) for normal in ((self.mu1, self.sig1), (self.mu2, self.sig2))
        )
        steps = (d.nodes_at_step(xp, mass) for mass in (self.mbreak, _HEAVY, _LIGHT))
        return d.merge_nodes(xp, low, high, d.log_spaced(xp, low, high), *edges, *peaks, *steps)

    def _log_single(self, xp: Namespace, m: Array) -> Array:
        log_m = xp.log(m)

        def log_edge(mass: Array, n: Array) -> Array:
            return -xp.logaddexp(0.0, n * (log_m - xp.log(mass)))

        start, end = xp.log(self.NSmax), xp.log(self.BHmin)
        total = self.alpha_1 * xp.minimum(log_m, start) + self.alpha_dip * xp.clip(log_m, start, end)
        total += (
            self.alpha_2 * xp.maximum(log_m - end, 0) + log_edge(self.NSmin, -self.n0) + log_edge(self.BHmax, self.n5)
        )
        total += safe_log(xp, 1 - self.A * xp.exp(log_edge(self.NSmax, -self.n1) + log_edge(self.BHmin, self.n2)))
        total += safe_log(
            xp, 1 - self.A2 * xp.exp(log_edge(self.UPPERmin, -self.n3) + log_edge(self.UPPERmax, self.n4))
        )
        peaks = (
            height * xp.exp(d.log_truncated_normal(xp, m, mean, width, self.absolute_mmin, self.absolute_mmax))
            for height, mean, width in ((self.mix1, self.mu1, self.sig1), (self.mix2, self.mu2, self.sig2))
        )
        return total + xp.log1p(sum(peaks))

    def _log_pairing_norms(self, xp: Namespace) -> tuple[Array, Array]:
        """ln of what q^beta is divided by, below mbreak and above."""
        if self.pairing == "plain":
            return 0.0, 0.0
        # A break outside the range of masses leaves one side empty, and its norm need only be finite.
        low_break = xp.clip(self.mbreak, self.absolute_mmin, self.absolute_mmax * (1 - 1e-5))
        return (
            d.log_power_law_norm(xp, self.beta_pair_1, self.absolute_mmin / self.absolute_mmax, 1.0),
            d.log_power_law_norm(xp, self.beta_pair_2, low_break / self.absolute_mmax, 1.0),
        )

    def _partners(self, xp: Namespace, m1: Array, extra_slope: Array = 0.0) -> list["_Partners"]:
        """Those below mbreak and those above."""
        nodes = self.primary_nodes(xp)
        log_single = self._log_single(xp, nodes)
        sides = ((self.beta_pair_1, nodes < self.mbreak), (self.beta_pair_2, nodes >= self.mbreak))
        return [
            _Partners(
                xp,
                d.Gridded(
                    xp, nodes, xp.where(side, log_single + (beta + extra_slope) * xp.log(nodes) - norm, LOG_ZERO)
                ),
                m1,
                beta,
            )
            for (beta, side), norm in zip(sides, self._log_pairing_norms(xp), strict=True)
        ]

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        return self._log_single(xp, m1) + xp.logaddexp(*(side.log_amount for side in self._partners(xp, m1)))

    def draw_secondary(self, xp: Namespace, m1: Array, u: Array, extra_slope: Array = 0.0) -> tuple[Array, Array]:
        light, heavy = self._partners(xp, m1, extra_slope)
        log_amount = xp.logaddexp(light.log_amount, heavy.log_amount)
        share = xp.exp(light.log_amount - log_amount)
        below, above = (
            light.quantile(u / xp.maximum(share, 1e-15)),
            heavy.quantile((u - share) / xp.maximum(1 - share, 1e-15)),
        )
        m2 = xp.clip(xp.where(u < share, below, above), self.absolute_mmin, m1)
        plain = xp.logaddexp(*(side.log_amount for side in self._partners(xp, m1)))
        return m2, xp.where(
            xp.minimum(plain, log_amount) > LOG_ZERO / 2, log_amount - plain - extra_slope * xp.log(m2), 0.0
        )

    def secondary_cdf(self, m1: Array, m2: Array) -> Array:
        light, heavy = self._partners(np, m1)
        share = np.exp(light.log_amount - np.logaddexp(light.log_amount, heavy.log_amount))
        return share * light.cdf(m2) + (1 - share) * heavy.cdf(m2)

    def log_density(self, xp: Namespace, m1: Array, mass_ratio: Array) -> Array:
        nodes, m2 = self.primary_nodes(xp), m1 * mass_ratio
        beta = xp.where(m2 < self.mbreak, self.beta_pair_1, self.beta_pair_2)
        total = self._log_single(xp, m1) + self._log_single(xp, m2) + beta * xp.log(mass_ratio) + xp.log(m1)
        total -= xp.where(m2 < self.mbreak, *self._log_pairing_norms(xp))
        inside = (
            (m2 >= self.absolute_mmin) & (m1 <= self.absolute_mmax) & (m2 <= m1) & ((m1 <= _HEAVY) | (m2 >= _LIGHT))
        )
        return xp.where(inside, total - d.Gridded(xp, nodes, self.log_primary(xp, nodes)).log_norm, LOG_ZERO)


class _Partners:
    """The secondaries on one side of the break that each primary may have."""

    def __init__(self, xp: Namespace, masses: d.Gridded, m1: Array, beta: Array) -> None:
        self._xp, self._masses = xp, masses
        self._start = xp.where(m1 > _HEAVY, masses.cdf(xp.asarray(_LIGHT)), 0.0)
        self._share = xp.maximum(masses.cdf(m1) - self._start, 0)
        self.log_amount = xp.maximum(masses.log_norm + safe_log(xp, self._share) - beta * xp.log(m1), LOG_ZERO)

    def quantile(self, u: Array) -> Array:
        return self._masses.quantile(self._start + self._xp.clip(u, 0, 1) * self._share)

    def cdf(self, m2: Array) -> Array:
        return np.clip((self._masses.cdf(m2) - self._start) / np.maximum(self._share, 1e-300), 0, 1)
