"""Mass models: p(m1, m2) = p(m1) p(m2 | m1), in the source frame, with m2 ≤ m1.

A subclass that has a `model` name is offered everywhere, and its docstring becomes its schema's description.
"""

import math
from collections.abc import Callable, Iterator
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from gwpdet.answers import Note, note
from gwpdet.arrays import (
    LOG_ZERO,
    TINY,
    Array,
    Namespace,
    evenly_spaced,
    held,
    is_fixed_at,
    locate,
    namespace_of,
    safe_log,
    special,
)
from gwpdet.populations import distributions as d
from gwpdet.populations import normal
from gwpdet.populations.drawing.points import EDGE
from gwpdet.populations.parameters import (
    NARROWEST,
    Constraints,
    Fraction,
    Line,
    Mass,
    MassWidth,
    Number,
    Parameters,
    Slope,
    Values,
    rises,
    table_constraints,
)
from gwpdet.populations.peaks import EVERYWHERE, Peak, normal_peak
from gwpdet.populations.registry import Part

MassProposal = Callable[[Array, Array], Array]  # an importance proposal: ln of how much more often to draw m1 and m2
Partners = Callable[[Array], tuple[Array, Array]]  # the limits on m2 at each m1
_LIGHT_PARTNER = 0.2
_LARGEST_EXTRA_SLOPE = 5.0
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def _widths(xp: Namespace, nodes: Array) -> Array:
    gaps = xp.diff(nodes)
    return xp.concatenate([gaps[:1], gaps[:-1] + gaps[1:], gaps[-1:]])


def _by_bisection(quantile: Callable[[Array], Array], x: Array) -> Array:
    u = np.full(np.shape(x), 0.5)
    for halvings in range(2, 42):
        u = u + np.where(quantile(u) < x, 1, -1) * 0.5**halvings
    return u


class MassModel(Part):
    part: ClassVar[str] = "mass"

    def conditions(self) -> Iterator[Any]:
        # If it varies with redshift, the population tests it at both ends of its redshifts.
        return iter(()) if self.varying() else super().conditions()

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        schema = handler(core_schema)
        line = handler(Line.__pydantic_core_schema__)
        for name, field in (fields := handler.resolve_ref_schema(schema)["properties"]).items():
            if field.get("type") == "number":
                words = {key: field.pop(key) for key in ("title", "description", "default") if key in field}
                fields[name] = {"anyOf": [field, line], **words}
        return schema

    def primary_nodes(self, xp: Namespace) -> Array:
        """A sorted grid in solar masses that spans p(m1) and resolves its features. `xp` is numpy or jax.numpy."""
        raise NotImplementedError

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        """ln p(m1), in any normalisation, at each source-frame mass `m1` in solar masses."""
        raise NotImplementedError

    def secondary_law(self, xp: Namespace, m1: Array) -> tuple[Array, Array, Array]:
        """The slope of a power law for m2 at each `m1`, and its lowest and highest mass in solar masses."""
        raise NotImplementedError

    def draw_secondary(self, xp: Namespace, m1: Array, u: Array, extra_slope: Array = 0.0) -> tuple[Array, Array]:
        """m2 from the importance proposal p(m2 | m1) m2^extra_slope, at uniform numbers `u`, and ln of its weight."""
        slope, low, high = self.secondary_law(xp, m1)
        m2 = xp.minimum(d.power_law_quantile(xp, u, slope + extra_slope, low, high), m1)
        span = xp.log(high / low)
        moment = d.log_exponential_norm(xp, (slope + extra_slope + 1) * span) - d.log_exponential_norm(
            xp, (slope + 1) * span
        )
        return m2, moment - extra_slope * xp.log(m2 / low)

    def log_secondary(self, xp: Namespace, m1: Array, m2: Array) -> Array:
        return d.log_power_law(xp, m2, *self.secondary_law(xp, m1))

    def secondary_cdf(self, m1: Array, m2: Array) -> Array:
        """The share of a primary's partners that are lighter than m2."""
        if type(self).draw_secondary is not MassModel.draw_secondary:
            return _by_bisection(lambda u: self.draw_secondary(np, m1, u)[0], m2)
        slope, low, high = self.secondary_law(np, m1)
        below, whole = (d.log_power_law_norm(np, slope, low, end) for end in (np.clip(m2, low, high), high))
        return np.where(m2 >= high, 1.0, np.where(m2 > low, np.exp(below - whole), 0.0))

    def log_primary_density(self, xp: Namespace, m1: Array) -> Array:
        nodes = self.primary_nodes(xp)
        both = self.log_primary(xp, xp.concatenate([nodes, xp.ravel(m1)]))  # in one call, which JAX compiles once
        log_density = both[len(nodes) :].reshape(np.shape(m1)) - d.Gridded(xp, nodes, both[: len(nodes)]).log_norm
        return d.inside(xp, m1, nodes[0], nodes[-1], log_density)

    def primary_cdf(self, m1: Array) -> Array:
        nodes = self.primary_nodes(np)
        return d.Gridded(np, nodes, self.log_primary(np, nodes)).cdf(m1)

    def log_density(self, xp: Namespace, m1: Array, mass_ratio: Array) -> Array:
        """ln p(m1, q)."""
        return self.log_primary_density(xp, m1) + self.log_secondary(xp, m1, m1 * mass_ratio) + xp.log(m1)

    def draw(
        self, xp: Namespace, u1: Array, u2: Array, proposal: MassProposal | None = None
    ) -> tuple[Array, Array, Array]:
        """m1 and m2 in solar masses, from uniform numbers `u1` and `u2`, and their weights under any `proposal`."""
        nodes = self.primary_nodes(xp)
        log_density = self.log_primary(xp, nodes)
        log_density = log_density - held(xp.max(log_density))
        plain = d.Gridded(xp, nodes, log_density)
        if proposal is None:
            m1 = plain.quantile(u1)
            return m1, self.draw_secondary(xp, m1, u2)[0], xp.ones_like(u1)

        # Any proposal gives the same ξ, so the derivative need not follow this one as it changes.
        grid = held(xp.concatenate([nodes[:1], d.log_spaced(xp, nodes[0], nodes[-1], 64), nodes[-1:]]))
        start, step = xp.log(grid[0]), xp.maximum(xp.log(grid[-1] / grid[0]), TINY) / (len(grid) - 1)

        def between(on_grid: Array, m1: Array) -> Array:
            cell, part = locate(xp, xp.log(m1), start, step, len(grid))
            return on_grid[cell] + part * xp.diff(on_grid)[cell]

        at_equal_masses, with_light_partner = proposal(grid, grid * np.array([[1.0], [_LIGHT_PARTNER]]))
        # Approximate P as a power law in m2, and use that as the importance proposal.
        shares = special(xp).softmax(log_density + between(at_equal_masses, nodes) + safe_log(xp, _widths(xp, nodes)))
        slopes = (at_equal_masses - with_light_partner) / -math.log(_LIGHT_PARTNER)
        extra_slope = held(xp.clip(xp.sum(shares * between(slopes, nodes)), 0, _LARGEST_EXTRA_SLOPE))
        partners, log_weights = self.draw_secondary(
            xp, grid, xp.asarray([[0.125], [0.375], [0.625], [0.875]]), extra_slope
        )
        log_factor = held(safe_log(xp, xp.mean(xp.exp(log_weights + proposal(grid, partners)), axis=0)))

        proposed = d.Gridded(xp, nodes, log_density + between(log_factor, nodes))
        m1 = proposed.quantile(u1)
        m2, log_weight = self.draw_secondary(xp, m1, u2, extra_slope)
        return m1, m2, xp.exp(log_weight + proposed.log_norm - plain.log_norm - between(log_factor, m1))

    def draw_within(
        self, u1: Array, u2: Array, primaries: tuple[float, float], partners: Partners, proposal: MassProposal
    ) -> tuple[Array, Array, Array]:
        """m1 and m2 within limits, and weights whose mean is the share of the population that lies there."""
        nodes = self.primary_nodes(np)
        low, high = max(primaries[0], nodes[0]), min(primaries[1], nodes[-1])
        if low >= high:
            return np.full_like(u1, nodes[0]), np.full_like(u1, nodes[0]), np.zeros_like(u1)
        # The same interpolated density as `draw` has, so that the cells add up to the whole however sharp p(m1) is.
        whole = d.Gridded(np, nodes, self.log_primary(np, nodes))
        nodes = d.merge_nodes(np, low, high, nodes[(nodes > low) & (nodes < high)], d.log_spaced(np, low, high, 64))
        proposed = d.Gridded(np, nodes, np.log(whole.density(nodes) + 1e-300) + proposal(nodes, 0.7 * nodes))
        m1, density = proposed.quantile_and_density(u1)
        below, above = (self.secondary_cdf(m1, limit) for limit in partners(m1))
        m2, log_weight = self.draw_secondary(np, m1, below + u2 * (above - below))
        return m1, m2, (above - below) * whole.density(m1) * np.exp(log_weight) / np.maximum(density, TINY)

    def ranges(self) -> dict[str, tuple[float, float]]:
        """The span of m1 and of the mass ratio."""
        xp = namespace_of(*vars(self).values())
        m1 = self.primary_nodes(xp)
        ratios = [self.draw_secondary(xp, m1, xp.full(len(m1), u))[0] / m1 for u in (1e-12, 1 - 1e-12)]
        return {"mass_1_source": (m1[0], m1[-1]), "mass_ratio": (ratios[0].min(), xp.minimum(ratios[1].max(), 1.0))}

    def mass_range(self) -> tuple[float, float]:
        """The lightest secondary and the heaviest primary, in solar masses, but for the last 10⁻⁷ of the draws."""
        if type(self).draw is MassModel.draw:
            heaviest = self.primary_nodes(np)[[0, -1]]
            lightest, _ = self.draw_secondary(np, heaviest, np.full(2, EDGE))
        else:
            heaviest, lightest, _ = self.draw(np, *np.array([[EDGE, 1 - EDGE] * 2, [EDGE] * 2 + [1 - EDGE] * 2]))
        return float(lightest.min()), float(heaviest.max())

    def is_close_to(self, other: "MassModel") -> bool:
        """Whether the densities differ by under 30% everywhere. They do not if an edge or a step has moved."""
        if self.varying() or type(self).draw is not MassModel.draw:
            return False
        m1 = np.tile(np.union1d(self.primary_nodes(np), other.primary_nodes(np)), 6)
        mass_ratio = 1e-3 ** (np.arange(len(m1)) * _GOLDEN_RATIO % 1)  # even in ln q, and different at each m1
        ours, theirs = (np.maximum(model.log_density(np, m1, mass_ratio), LOG_ZERO) for model in (self, other))
        return bool(np.abs(ours - theirs).max() < math.log(1.3))

    @property
    def has_density(self) -> bool:
        return True


def rising_note(slope: float, convention: str) -> list[Note]:
    message = f"This mass function rises with mass: in this model it goes as {convention}. Check the sign of alpha."
    return [note("rising_mass_function", message)] if slope > 0 else []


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

    def peaks(self) -> list[Peak]:
        partners = self.m2_min, self.m1_max if self.m2_max is None else self.m2_max
        return [Peak(1.0, {"mass_1_source": (self.m1_min, self.m1_max), "mass_2_source": partners})]

    def constraints(self) -> Constraints:
        yield self.m1_max > self.m1_min * (1 + 1e-9), "m1_max must be above m1_min"
        yield self.m2_max is None or self.m2_max > self.m2_min * (1 + 1e-9), "m2_max must be above m2_min"
        yield self.m1_max > self.m2_min * (1 + 1e-9), "m2_min must be below m1_max"
        yield self.pairing == "joint" or self.m2_min <= self.m1_min, "m2_min must not be above m1_min"

    def primary_nodes(self, xp: Namespace) -> Array:
        low = xp.where(self.m2_min > self.m1_min * (1 + 1e-5), self.m2_min, self.m1_min)
        return d.merge_nodes(xp, low, self.m1_max, d.log_spaced(xp, low, self.m1_max))

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        partners = d.log_power_law_norm(xp, *self.secondary_law(xp, m1)) if self.pairing == "joint" else 0
        return self.alpha * xp.log(m1) + partners

    def secondary_law(self, xp: Namespace, m1: Array) -> tuple[Array, Array, Array]:
        return self.beta_q, self.m2_min, m1 if self.m2_max is None else xp.minimum(m1, self.m2_max)

    def notes(self) -> list[Note]:
        return rising_note(self.alpha, "m1^(+alpha)")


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
        yield rises(self.breaks), "breaks must increase"
        yield self.m2_min <= self.breaks[0], "m2_min must not be above the first break"

    def primary_nodes(self, xp: Namespace) -> Array:
        breaks = xp.asarray(self.breaks)
        return d.merge_nodes(xp, breaks[0], breaks[-1], d.log_spaced(xp, breaks[0], breaks[-1], 2048), breaks)

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        log_breaks = xp.log(xp.asarray(self.breaks))
        heights = xp.concatenate([xp.zeros(1), xp.cumsum(xp.asarray(self.slopes) * xp.diff(log_breaks))])
        return xp.interp(xp.log(m1), log_breaks, heights)

    def secondary_law(self, xp: Namespace, m1: Array) -> tuple[Array, Array, Array]:
        return self.beta_q, self.m2_min, m1


class PaperMassParameters(Parameters):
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

    def peaks(self) -> list[Peak]:
        return [EVERYWHERE, normal_peak(self.f_peak, self.mu_m, self.sigma_m, "mass_1_source")]

    def primary_nodes(self, xp: Namespace) -> Array:
        tail = evenly_spaced(0, 8.97, 73)
        tapers = (self.m_low - self.delta_m_low * tail, self.m_high + self.delta_m_high * tail)
        # A peak that lies in a taper is multiplied by it. The product is a narrower normal, between the two.
        edge = xp.clip(self.mu_m, self.m_low, self.m_high)
        taper = xp.where(self.mu_m < self.m_low, self.delta_m_low, self.delta_m_high)
        own_share = 1 / (1 + xp.minimum(self.sigma_m / taper, 1e9) ** 2)
        width = self.sigma_m * xp.where(xp.abs(self.mu_m - edge) > 3 * self.sigma_m, xp.sqrt(own_share), 1.0)
        peak = d.nodes_around(xp, edge + own_share * (self.mu_m - edge), width)
        return d.merge_nodes(xp, 2.0, 100.0, d.log_spaced(xp, 2.0, 100.0), peak, *tapers)

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        peak = d.log_normal_density(xp, m1, self.mu_m, self.sigma_m)
        continuum = d.log_power_law(xp, m1, self.alpha, 2.0, 100.0)
        below = xp.minimum(m1 - self.m_low, 0) / self.delta_m_low
        above = xp.maximum(m1 - self.m_high, 0) / self.delta_m_high
        return d.log_mixture(xp, (self.f_peak, peak), (1 - self.f_peak, continuum)) - (below**2 + above**2) / 2

    def secondary_law(self, xp: Namespace, m1: Array) -> tuple[Array, Array, Array]:
        return self.beta_q, 2.0, m1

    def notes(self) -> list[Note]:
        return rising_note(self.alpha, "m1^(+alpha)")


class LogNormal(MassModel):
    """Two independent masses with ln m ~ N(ln m1, sigma) and N(ln m2, sigma), then ordered. sigma = 0 is a point."""

    model: Literal["log_normal"] = "log_normal"
    m1: Mass
    m2: Mass
    sigma: Annotated[Number, Field(ge=0, le=2, description="Width in ln m")]

    def peaks(self) -> list[Peak]:
        xp = namespace_of(self.m1, self.m2, self.sigma)
        medians = {"mass_1_source": xp.maximum(self.m1, self.m2), "mass_2_source": xp.minimum(self.m1, self.m2)}
        factor = xp.exp(2 * self.sigma)
        return [Peak(1.0, {name: (median / factor, median * factor) for name, median in medians.items()})]

    @property
    def has_density(self) -> bool:
        return not is_fixed_at(self.sigma, 0)

    def draw(
        self, xp: Namespace, u1: Array, u2: Array, proposal: MassProposal | None = None
    ) -> tuple[Array, Array, Array]:
        one, weight_1 = self._draw_one(xp, u1, self.m1, self.m2, proposal)
        two, weight_2 = self._draw_one(xp, u2, self.m2, self.m1, proposal)
        return xp.maximum(one, two), xp.minimum(one, two), weight_1 * weight_2

    def _draw_one(
        self, xp: Namespace, u: Array, own: float, other: float, proposal: MassProposal | None
    ) -> tuple[Array, Array]:
        if proposal is None or is_fixed_at(self.sigma, 0):
            return own * xp.exp(self.sigma * normal.quantile(xp, u)), xp.ones_like(u)
        x = xp.linspace(-7, 7, 141)
        masses, partners = own * xp.exp(self.sigma * x), other * xp.exp(self.sigma * xp.asarray([[-1.0], [0.0], [1.0]]))
        log_factor = special(xp).logsumexp(proposal(xp.maximum(masses, partners), xp.minimum(masses, partners)), axis=0)
        x, density = d.Gridded(xp, x, log_factor - x**2 / 2).quantile_and_density(u)
        return own * xp.exp(self.sigma * x), xp.exp(d.log_normal_density(xp, x, 0.0, 1.0)) / xp.maximum(density, TINY)

    def draw_within(
        self, u1: Array, u2: Array, primaries: tuple[float, float], partners: Partners, proposal: MassProposal
    ) -> tuple[Array, Array, Array]:
        def between(u: Array, median: Array, low: Array, high: Array) -> tuple[Array, Array]:
            if not self.sigma:
                return median + 0 * u, (low <= median) & (median < high)
            low, high = (np.clip(np.log(np.maximum(end, TINY) / median) / self.sigma, -40, 40) for end in (low, high))
            x = d.truncated_normal_quantile(np, u, 0.0, 1.0, low, np.maximum(high, low))
            return median * np.exp(self.sigma * x), (high > low) * np.exp(
                d.log_normal_mass(np, 0.0, 1.0, low, np.maximum(high, low))
            )

        # Each half of the points takes one of the two bodies for the heavier.
        heavier, lighter = max(self.m1, self.m2), min(self.m1, self.m2)
        is_swapped = (u2 > 0.5) & (self.sigma > 0)
        m1, share_1 = between(u1, np.where(is_swapped, lighter, heavier), *primaries)
        low, high = partners(m1)
        u2 = np.clip(np.abs(2 * u2 - 1), 1e-9, 1 - 1e-9)
        m2, share_2 = between(u2, np.where(is_swapped, heavier, lighter), low, np.minimum(high, m1 * (1 + 1e-12)))
        return m1, np.minimum(m2, m1), (2.0 if self.sigma else 1.0) * share_1 * share_2

    def primary_cdf(self, m1: Array) -> Array:
        below = [normal.cdf(np, np.log(m1 / median) / max(self.sigma, NARROWEST)) for median in (self.m1, self.m2)]
        return below[0] * below[1]

    def _log_single(self, xp: Namespace, m: Array, median: float) -> Array:
        return d.log_normal_density(xp, xp.log(m), xp.log(median), self.sigma) - xp.log(m)

    def log_primary_density(self, xp: Namespace, m1: Array) -> Array:
        terms = (
            self._log_single(xp, m1, heavier) + normal.log_cdf(xp, xp.log(m1 / lighter) / self.sigma)
            for heavier, lighter in ((self.m1, self.m2), (self.m2, self.m1))
        )
        return xp.logaddexp(*terms)

    def log_density(self, xp: Namespace, m1: Array, mass_ratio: Array) -> Array:
        terms = (
            self._log_single(xp, m1, heavier) + self._log_single(xp, m1 * mass_ratio, lighter)
            for heavier, lighter in ((self.m1, self.m2), (self.m2, self.m1))
        )
        return d.inside(xp, mass_ratio, 0, 1, xp.logaddexp(*terms) + xp.log(m1))

    def ranges(self) -> dict[str, tuple[float, float]]:
        xp = namespace_of(self.m1, self.m2, self.sigma)
        spread = xp.exp(5.2 * self.sigma)  # as far as any plain draw goes
        heavier, ratio = xp.maximum(self.m1, self.m2), xp.minimum(self.m1 / self.m2, self.m2 / self.m1)
        return {
            "mass_1_source": (heavier / spread, heavier * spread),
            "mass_ratio": (ratio / spread**2, xp.minimum(ratio * spread**2, 1.0)),
        }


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
        xp = namespace_of(*self.m1, *self.density)
        lightest = xp.asarray(self.m1)[xp.maximum(xp.argmax(xp.asarray(self.density) > 0) - 1, 0)]
        yield (
            self.m2_min <= lightest,
            f"m2_min must not be above the lightest primary{f', {lightest:g}' if xp is np else ''}",
        )

    def primary_nodes(self, xp: Namespace) -> Array:
        points = xp.asarray(self.m1)
        low = xp.where(self.m2_min > points[0] * (1 + 1e-5), self.m2_min, points[0])
        # Several nodes in every interval, so that an importance proposal is followed even where the table is coarse.
        refined = xp.interp(xp.linspace(0, len(points) - 1, 4 * len(points) - 3), xp.arange(len(points)), points)
        return d.merge_nodes(xp, low, points[-1], refined, d.log_spaced(xp, low, points[-1]))

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        return safe_log(xp, xp.interp(m1, xp.asarray(self.m1), xp.asarray(self.density)))

    def secondary_law(self, xp: Namespace, m1: Array) -> tuple[Array, Array, Array]:
        return self.beta_q, self.m2_min, m1
