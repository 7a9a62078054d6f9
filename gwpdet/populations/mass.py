"""Mass models: p(m1, m2) = p(m1) p(m2 | m1), with m2 ≤ m1. Every mass is in solar masses, in the source frame.

`MassModel` is their base, and documents the arguments of the methods that they share. A subclass that has a `model`
name is offered everywhere, and its docstring becomes its schema's description.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gwpdet.answers import Note, note
from gwpdet.arrays import (
    LOG_ZERO,
    TINY,
    Array,
    Namespace,
    namespace_of,
    stop_gradient,
)
from gwpdet.populations import power_law
from gwpdet.populations.distributions import (
    Gridded,
    log_exponential_norm,
    log_spaced,
    zero_outside,
)
from gwpdet.populations.drawing.points import EDGE
from gwpdet.populations.mass_proposal import PROPOSAL_NODES, FittedProposal, MassProposal
from gwpdet.populations.parameters import (
    Line,
)
from gwpdet.populations.registry import Part

SecondaryLimits = Callable[[Array], tuple[Array, Array]]  # a function of m1 that returns the lowest and the highest m2

CLEARLY_ABOVE = 1 + 1e-5  # Two masses in this ratio are far enough apart for float32 to tell.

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
        return zero_outside(xp, m1, nodes[0], nodes[-1], log_at_m1 - log_norm)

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
        log_primary = log_primary - stop_gradient(xp.max(log_primary))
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
        self, u1: Array, u2: Array, primaries: tuple[Array, Array], partners: SecondaryLimits, proposal: MassProposal
    ) -> WeightedMasses:
        """Draw masses within limits, with weights whose mean is the share of the population that lies there.

        Args:
            u1: A number from 0 to 1 for each binary, which sets its m1.
            u2: Another, which sets its m2.
            primaries: The lowest and highest m1, in solar masses. Each is one number, or one for each binary.
            partners: A function that returns the lowest and highest m2 at each m1.
            proposal: How much more often to draw each pair of masses.
        """
        nodes = self.primary_nodes(np)
        low, high = np.clip(primaries, nodes[0], nodes[-1])
        edges = np.union1d(low, high)
        if len(edges) == 1:  # the model has no such primaries, so any masses will do, with no weight
            return WeightedMasses(np.full_like(u1, nodes[0]), np.full_like(u1, nodes[0]), np.zeros_like(u1))

        # The same interpolated density as `draw` has, so that the cells add up to the whole however sharp p(m1) is.
        all_primaries = Gridded(np, nodes, self.log_primary(np, nodes))
        inner_nodes = nodes[(nodes > edges[0]) & (nodes < edges[-1])]
        even_nodes = log_spaced(np, edges[:-1, None], edges[1:, None], PROPOSAL_NODES)
        cell_nodes = np.sort(np.concatenate([edges, inner_nodes, even_nodes.ravel()]))
        log_primary = np.log(all_primaries.density(cell_nodes) + FLOAT64_FLOOR)
        log_factor = proposal(cell_nodes, _TYPICAL_MASS_RATIO * cell_nodes)
        proposed = Gridded(np, cell_nodes, log_primary + log_factor).with_equal_parts(edges)

        proposed_below = proposed.cdf(low)
        proposed_within = proposed.cdf(high) - proposed_below
        m1, proposed_density = proposed.quantile_and_density(proposed_below + u1 * proposed_within)

        lightest_m2, heaviest_m2 = partners(m1)
        share_too_light = self.secondary_cdf(m1, lightest_m2)
        share_within = self.secondary_cdf(m1, heaviest_m2) - share_too_light
        m2, log_m2_weight = self.draw_secondary(np, m1, share_too_light + u2 * share_within)

        density = share_within * all_primaries.density(m1) * np.exp(log_m2_weight)
        return WeightedMasses(m1, m2, density * proposed_within / np.maximum(proposed_density, TINY))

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
        if self.varying_parameters() or not self._draws_from_its_nodes:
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
        if not self.varying_parameters():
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
