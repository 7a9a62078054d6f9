"""Mass models: p(m1, m2) = p(m1) p(m2 | m1), with m2 ≤ m1. Every mass is in solar masses, in the source frame.

`MassModel` is their base, and documents the arguments of the methods that they share. A subclass that has a `model`
name is offered everywhere, and its docstring becomes its schema's description.
"""

import math
from collections.abc import Callable, Iterator
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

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
    namespace_of,
    safe_log,
    special,
)
from gwpdet.populations import normal, power_law
from gwpdet.populations.distributions import Gridded, inside, log_exponential_norm, log_mixture, log_spaced, merge_nodes
from gwpdet.populations.drawing.points import EDGE
from gwpdet.populations.mass_proposal import PROPOSAL_NODES, FittedProposal, MassProposal
from gwpdet.populations.nodes import NORMAL_REACH, nodes_around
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
from gwpdet.populations.truncated_normal import TruncatedNormal

Partners = Callable[[Array], tuple[Array, Array]]  # a function of m1 that returns the lowest and the highest m2

# One mass counts as above another if their ratio is more than this.
_JUST_ABOVE = 1 + 1e-9
CLEARLY_ABOVE = 1 + 1e-5  # enough for float32 to tell them apart

FLOAT64_FLOOR = 1e-300  # keeps a logarithm or a ratio finite, in code that only NumPy runs
_EXTREME_QUANTILES = (1e-12, 1 - 1e-12)  # they stand for 0 and 1, where a quantile function need not be finite
_TYPICAL_MASS_RATIO = 0.7
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class WeightedMasses(NamedTuple):
    """Draws of both masses, with m2 ≤ m1, and the importance weight of each pair."""

    m1: Array
    m2: Array
    weight: Array


class MassModel(Part):
    """The base of the mass models.

    A model gives `primary_nodes`, `log_primary` and `secondary_law`, and the other methods follow from those. If its
    p(m2 | m1) is not a power law, it replaces `draw_secondary` and `log_secondary`, and needs no `secondary_law`.
    """

    part: ClassVar[str] = "mass"

    def primary_nodes(self, xp: Namespace) -> Array:
        """Return a sorted grid of m1, in solar masses, that spans p(m1) and resolves its features.

        Args:
            xp: `numpy` or `jax.numpy`.
        """
        raise NotImplementedError

    def log_primary(self, xp: Namespace, m1: Array) -> Array:
        """Return ln p(m1), in any normalisation.

        Args:
            xp: `numpy` or `jax.numpy`.
            m1: Primary masses, in solar masses.
        """
        raise NotImplementedError

    def secondary_law(self, xp: Namespace, m1: Array) -> tuple[Array, Array, Array]:
        """Return the power law that m2 follows at each m1.

        Args:
            xp: `numpy` or `jax.numpy`.
            m1: Primary masses, in solar masses.

        Returns:
            Its slope, and its lowest and highest mass in solar masses. Each is one number, or one for each `m1`.
        """
        raise NotImplementedError

    @property
    def has_density(self) -> bool:
        """Whether the masses have a density. They have none if every binary has the same two."""
        return True

    def log_density(self, xp: Namespace, m1: Array, mass_ratio: Array) -> Array:
        """Return ln p(m1, q), normalised, per solar mass and unit mass ratio.

        Args:
            xp: `numpy` or `jax.numpy`.
            m1: Primary masses, in solar masses.
            mass_ratio: q = m2 / m1 for each.
        """
        log_jacobian = xp.log(m1)  # dm2 = m1 dq
        return self.log_primary_density(xp, m1) + self.log_secondary(xp, m1, m1 * mass_ratio) + log_jacobian

    def log_primary_density(self, xp: Namespace, m1: Array) -> Array:
        """Return ln p(m1), normalised, per solar mass.

        Args:
            xp: `numpy` or `jax.numpy`.
            m1: Primary masses, in solar masses.
        """
        nodes = self.primary_nodes(xp)
        # One call serves both the nodes and m1, so that JAX compiles the model once.
        log_primary = self.log_primary(xp, xp.concatenate([nodes, xp.ravel(m1)]))
        log_at_nodes = log_primary[: len(nodes)]
        log_at_m1 = log_primary[len(nodes) :].reshape(np.shape(m1))
        log_norm = Gridded(xp, nodes, log_at_nodes).log_norm
        return inside(xp, m1, nodes[0], nodes[-1], log_at_m1 - log_norm)

    def log_secondary(self, xp: Namespace, m1: Array, m2: Array) -> Array:
        """Return ln p(m2 | m1), normalised, per solar mass.

        Args:
            xp: `numpy` or `jax.numpy`.
            m1: Primary masses, in solar masses.
            m2: The secondary mass for each, in solar masses.
        """
        slope, lightest, heaviest = self.secondary_law(xp, m1)
        return power_law.log_density(xp, m2, slope, lightest, heaviest)

    def primary_cdf(self, m1: Array) -> Array:
        """Return the share of the primaries that are lighter than each `m1`, which is in solar masses."""
        nodes = self.primary_nodes(np)
        return Gridded(np, nodes, self.log_primary(np, nodes)).cdf(m1)

    def secondary_cdf(self, m1: Array, m2: Array) -> Array:
        """Return the share of each primary's partners that are lighter than some mass.

        Args:
            m1: Primary masses, in solar masses.
            m2: That mass, for each primary. It may lie outside the partners' range.
        """
        if type(self).draw_secondary is not MassModel.draw_secondary:
            return self._invert_draw_secondary(m1, m2)
        slope, lightest, heaviest = self.secondary_law(np, m1)
        log_below = power_law.log_norm(np, slope, lightest, np.clip(m2, lightest, heaviest))
        log_whole = power_law.log_norm(np, slope, lightest, heaviest)
        return np.select([m2 >= heaviest, m2 > lightest], [1.0, np.exp(log_below - log_whole)], default=0.0)

    def _invert_draw_secondary(self, m1: Array, m2: Array) -> Array:
        """Return `secondary_cdf` for a model that draws m2 in its own way, by finding the u that gives each m2."""
        from scipy.optimize.elementwise import find_root  # slow to import

        def excess_mass(u: Array, primary: Array, target: Array) -> Array:
            secondary, _ = self.draw_secondary(np, primary, u)
            return secondary - target

        lightest, heaviest = self._secondary_range(np, m1)
        root = find_root(excess_mass, _EXTREME_QUANTILES, args=(m1, np.clip(m2, lightest, heaviest)))
        return np.select([m2 >= heaviest, m2 > lightest], [1.0, root.x], default=0.0)

    def draw(self, xp: Namespace, u1: Array, u2: Array, proposal: MassProposal | None = None) -> WeightedMasses:
        """Turn uniform numbers into pairs of masses.

        Args:
            xp: `numpy` or `jax.numpy`.
            u1: A number from 0 to 1 for each binary, which sets its m1.
            u2: Another, which sets its m2.
            proposal: How much more often to draw each pair of masses. Left out, the draws follow the model, and every
                weight is 1.
        """
        nodes = self.primary_nodes(xp)
        log_primary = self.log_primary(xp, nodes)
        log_primary = log_primary - held(xp.max(log_primary))
        primaries = Gridded(xp, nodes, log_primary)
        if proposal is None:
            m1 = primaries.quantile(u1)
            m2, _ = self.draw_secondary(xp, m1, u2)
            return WeightedMasses(m1, m2, xp.ones_like(u1))

        fitted = FittedProposal(xp, proposal, nodes, log_primary, self.draw_secondary)
        proposed_primaries = Gridded(xp, nodes, log_primary + fitted.log_primary_factor(nodes))
        m1 = proposed_primaries.quantile(u1)
        m2, log_m2_weight = self.draw_secondary(xp, m1, u2, fitted.extra_slope)
        log_weight = log_m2_weight + proposed_primaries.log_norm - primaries.log_norm - fitted.log_primary_factor(m1)
        return WeightedMasses(m1, m2, xp.exp(log_weight))

    def draw_secondary(self, xp: Namespace, m1: Array, u: Array, extra_slope: Array = 0.0) -> tuple[Array, Array]:
        """Draw each primary's partner from the importance proposal ∝ p(m2 | m1) m2^extra_slope.

        Args:
            xp: `numpy` or `jax.numpy`.
            m1: Primary masses, in solar masses.
            u: Numbers from 0 to 1, in a shape that broadcasts with `m1`.
            extra_slope: How much the proposal favours heavy partners. At 0 the draws follow the model.

        Returns:
            m2 in solar masses, and ln of the weight that undoes the proposal.
        """
        slope, lightest, heaviest = self.secondary_law(xp, m1)
        proposed_slope = slope + extra_slope
        m2 = xp.minimum(power_law.quantile(xp, u, proposed_slope, lightest, heaviest), m1)

        # The proposal is normalised by the model's mean of (m2 / lightest)^extra_slope.
        log_span = xp.log(heaviest / lightest)
        log_proposed_norm = log_exponential_norm(xp, (proposed_slope + 1) * log_span)
        log_norm = log_exponential_norm(xp, (slope + 1) * log_span)
        return m2, log_proposed_norm - log_norm - extra_slope * xp.log(m2 / lightest)

    def draw_within(
        self, u1: Array, u2: Array, primaries: tuple[float, float], partners: Partners, proposal: MassProposal
    ) -> WeightedMasses:
        """Draw masses within limits, with weights whose mean is the share of the population that lies there.

        Args:
            u1: A number from 0 to 1 for each binary, which sets its m1.
            u2: Another, which sets its m2.
            primaries: The lowest and highest m1, in solar masses.
            partners: A function that returns the lowest and highest m2 at each m1.
            proposal: How much more often to draw each pair of masses.
        """
        nodes = self.primary_nodes(np)
        low = max(primaries[0], nodes[0])
        high = min(primaries[1], nodes[-1])
        if low >= high:  # the model has no such primaries, so any masses will do, with no weight
            return WeightedMasses(np.full_like(u1, nodes[0]), np.full_like(u1, nodes[0]), np.zeros_like(u1))

        # The same interpolated density as `draw` has, so that the cells add up to the whole however sharp p(m1) is.
        all_primaries = Gridded(np, nodes, self.log_primary(np, nodes))
        inner_nodes = nodes[(nodes > low) & (nodes < high)]
        cell_nodes = merge_nodes(np, low, high, inner_nodes, log_spaced(np, low, high, PROPOSAL_NODES))
        log_primary = np.log(all_primaries.density(cell_nodes) + FLOAT64_FLOOR)
        log_factor = proposal(cell_nodes, _TYPICAL_MASS_RATIO * cell_nodes)
        m1, proposed_density = Gridded(np, cell_nodes, log_primary + log_factor).quantile_and_density(u1)

        lightest_m2, heaviest_m2 = partners(m1)
        share_too_light = self.secondary_cdf(m1, lightest_m2)
        share_within = self.secondary_cdf(m1, heaviest_m2) - share_too_light
        m2, log_m2_weight = self.draw_secondary(np, m1, share_too_light + u2 * share_within)

        density = share_within * all_primaries.density(m1) * np.exp(log_m2_weight)
        return WeightedMasses(m1, m2, density / np.maximum(proposed_density, TINY))

    def ranges(self) -> dict[str, tuple[float, float]]:
        """Return the lowest and highest value of `mass_1_source`, in solar masses, and of `mass_ratio`."""
        numbers = []
        for value in vars(self).values():
            numbers += value if isinstance(value, list) else [value]
        xp = namespace_of(*numbers)

        m1 = self.primary_nodes(xp)
        lightest_m2, heaviest_m2 = self._secondary_range(xp, m1)
        lowest_ratio = (lightest_m2 / m1).min()
        highest_ratio = xp.minimum((heaviest_m2 / m1).max(), 1.0)
        return {"mass_1_source": (m1[0], m1[-1]), "mass_ratio": (lowest_ratio, highest_ratio)}

    def _secondary_range(self, xp: Namespace, m1: Array) -> tuple[Array, Array]:
        """Return the lightest and the heaviest partner that can be drawn for each m1."""
        lowest_u, highest_u = _EXTREME_QUANTILES
        lightest, _ = self.draw_secondary(xp, m1, xp.full(np.shape(m1), lowest_u))
        heaviest, _ = self.draw_secondary(xp, m1, xp.full(np.shape(m1), highest_u))
        return lightest, heaviest

    def mass_range(self) -> tuple[float, float]:
        """Return the lightest secondary and the heaviest primary, in solar masses, but for 10⁻⁷ of the draws."""
        if self._draws_from_its_nodes:
            m1 = self.primary_nodes(np)[[0, -1]]
            m2, _ = self.draw_secondary(np, m1, np.full(2, EDGE))
        else:  # the extremes are taken to come from the four corners of the unit square
            u1 = np.array([EDGE, 1 - EDGE, EDGE, 1 - EDGE])
            u2 = np.array([EDGE, EDGE, 1 - EDGE, 1 - EDGE])
            m1, m2, _ = self.draw(np, u1, u2)
        return float(m2.min()), float(m1.max())

    def is_close_to(self, other: "MassModel") -> bool:
        """Return whether its density and that of an `other` model are within a factor of 1.3 everywhere.

        They are not if an edge or a step has moved. Models that evolve, or that have no nodes, never count as close.
        """
        if self.varying() or not self._draws_from_its_nodes:
            return False
        # Every node of both models is tried at six mass ratios. Multiples of the golden ratio spread those evenly in
        # ln q, from 10⁻³ to 1, and make them different at each node.
        nodes = np.union1d(self.primary_nodes(np), other.primary_nodes(np))
        m1 = np.tile(nodes, 6)
        mass_ratio = 1e-3 ** (np.arange(len(m1)) * _GOLDEN_RATIO % 1)

        log_density = np.maximum(self.log_density(np, m1, mass_ratio), LOG_ZERO)
        other_log_density = np.maximum(other.log_density(np, m1, mass_ratio), LOG_ZERO)
        return bool(np.abs(log_density - other_log_density).max() < math.log(1.3))

    @property
    def _draws_from_its_nodes(self) -> bool:
        """Whether it keeps the base's `draw`. A model that replaces it need not have `primary_nodes`."""
        return type(self).draw is MassModel.draw

    def conditions(self) -> Iterator[Any]:
        """Yield the tests that its numbers must pass. If they vary with redshift, `evolving` tests them instead."""
        if not self.varying():
            yield from super().conditions()

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> Any:
        """Return a schema in which every number may also be a `Line`, which lets it vary with redshift."""
        schema = handler(core_schema)
        line_schema = handler(Line.__pydantic_core_schema__)
        fields = handler.resolve_ref_schema(schema)["properties"]
        for name, field in fields.items():
            if field.get("type") == "number":
                # These describe the field in either form, so they move out of the number's own schema.
                annotations = {key: field.pop(key) for key in ("title", "description", "default") if key in field}
                fields[name] = {"anyOf": [field, line_schema], **annotations}
        return schema


def notes_if_rising(slope: float, convention: str) -> list[Note]:
    """Return a note if a mass function rises with mass, which usually means that alpha has the wrong sign.

    Args:
        slope: The power of m1 in p(m1).
        convention: How the model writes that power law, such as "m1^(−alpha)".
    """
    if slope <= 0:
        return []
    message = f"This mass function rises with mass: in this model it goes as {convention}. Check the sign of alpha."
    return [note("rising_mass_function", message)]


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
        yield rises(self.breaks), "breaks must increase"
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
        return inside(xp, mass_ratio, 0, 1, xp.logaddexp(log_in_order, log_swapped) + xp.log(m1))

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
        log_factor = special(xp).logsumexp(log_factors, axis=0)

        score, proposed_density = Gridded(xp, nodes, log_factor - nodes**2 / 2).quantile_and_density(u)
        density = xp.exp(normal.log_density(xp, score, 0.0, 1.0))
        return median * xp.exp(self.sigma * score), density / xp.maximum(proposed_density, TINY)

    def draw_within(
        self, u1: Array, u2: Array, primaries: tuple[float, float], partners: Partners, proposal: MassProposal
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
