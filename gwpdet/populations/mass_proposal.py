"""Fit a mass model's draws to an importance proposal, so that more of them are of masses that are detected.

A proposal says how much more often to draw each pair of masses. A mass model draws m1 and then m2, so it follows the
proposal in two steps: p(m1) is multiplied by a factor that depends on m1, and p(m2 | m1) by a power of m2. Weights undo
both. Any proposal gives the same ξ, so no derivative needs to follow this one as it changes.
"""

import math
from collections.abc import Callable

import numpy as np

from gwpdet.arrays import TINY, Array, Namespace, locate, safe_log, scipy_special, stop_gradient
from gwpdet.populations.distributions import log_spaced

# A function of m1 and m2, in solar masses, that returns ln of how much more often to draw them.
MassProposal = Callable[[Array, Array], Array]

PROPOSAL_NODES = 64  # a proposal is smooth, so this many primary masses resolve it
_LIGHT_MASS_RATIO = 0.2  # the proposal's slope in m2 is measured from this mass ratio to 1
_LARGEST_EXTRA_SLOPE = 5.0
_TRIAL_QUANTILES = [[0.125], [0.375], [0.625], [0.875]]  # of m2, to average the proposal over a primary's partners


class FittedProposal:
    """A proposal in the form that a mass model can draw from: a factor for each m1, and a power of m2.

    Args:
        xp: `numpy` or `jax.numpy`.
        proposal: The proposal to follow.
        nodes: The model's grid of primary masses, in solar masses.
        log_primary: ln p(m1) at those nodes, in any normalisation.
        draw_secondary: The model's method of that name.

    Attributes:
        extra_slope: The power of m2 by which to multiply p(m2 | m1).
    """

    def __init__(
        self,
        xp: Namespace,
        proposal: MassProposal,
        nodes: Array,
        log_primary: Array,
        draw_secondary: Callable[[Namespace, Array, Array, Array], tuple[Array, Array]],
    ) -> None:
        self._xp = xp
        inner_masses = log_spaced(xp, nodes[0], nodes[-1], PROPOSAL_NODES)
        self._primaries = stop_gradient(xp.concatenate([nodes[:1], inner_masses, nodes[-1:]]))
        self._log_lightest = xp.log(self._primaries[0])
        log_span = xp.maximum(xp.log(self._primaries[-1] / self._primaries[0]), TINY)
        self._log_step = log_span / (PROPOSAL_NODES - 1)

        self.extra_slope = self._mean_slope_in_secondary(proposal, nodes, log_primary)

        # The factor for each primary is the proposal's mean over that primary's partners.
        partners, log_weights = draw_secondary(xp, self._primaries, xp.asarray(_TRIAL_QUANTILES), self.extra_slope)
        factors = xp.exp(log_weights + proposal(self._primaries, partners))
        self._log_factors = stop_gradient(safe_log(xp, xp.mean(factors, axis=0)))

    def log_primary_factor(self, m1: Array) -> Array:
        """Return ln of how much more often to draw each primary mass `m1`, which is in solar masses."""
        return self._interpolate(self._log_factors, m1)

    def _mean_slope_in_secondary(self, proposal: MassProposal, nodes: Array, log_primary: Array) -> Array:
        """Return the proposal's slope as a power law in m2, averaged over the primaries that are detected."""
        xp = self._xp
        partners = self._primaries * np.array([[1.0], [_LIGHT_MASS_RATIO]])
        log_at_equal_masses, log_with_light_partner = proposal(self._primaries, partners)
        slopes = (log_at_equal_masses - log_with_light_partner) / -math.log(_LIGHT_MASS_RATIO)

        log_detected = log_primary + self._interpolate(log_at_equal_masses, nodes)
        shares = scipy_special(xp).softmax(log_detected + safe_log(xp, _trapezoid_weights(xp, nodes)))
        mean_slope = xp.sum(shares * self._interpolate(slopes, nodes))
        return stop_gradient(xp.clip(mean_slope, 0, _LARGEST_EXTRA_SLOPE))

    def _interpolate(self, values: Array, m1: Array) -> Array:
        """Interpolate `values`, one for each of the proposal's primaries, linearly in ln m1."""
        xp = self._xp
        cell, position = locate(xp, xp.log(m1), self._log_lightest, self._log_step, PROPOSAL_NODES)
        return values[cell] + position * xp.diff(values)[cell]


def _trapezoid_weights(xp: Namespace, nodes: Array) -> Array:
    """Return each node's weight in the trapezium rule, times two."""
    gaps = xp.diff(nodes)
    return xp.concatenate([gaps[:1], gaps[:-1] + gaps[1:], gaps[-1:]])
