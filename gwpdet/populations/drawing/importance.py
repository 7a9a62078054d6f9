"""Importance sampling: draw a population more often where it is detected, with weights that undo that."""

from collections.abc import Callable
from typing import Protocol

from gwpdet.arrays import Array, Namespace
from gwpdet.populations import distributions as d
from gwpdet.populations.drawing.points import Points


class ImportanceProposal(Protocol):
    """An importance proposal for one distribution of redshifts. Masses are in the source frame, in solar masses."""

    pilot: Points  # a few points, for trying the population out

    def log_efficiency(self, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        """Roughly, ln of the share of such binaries that are detected."""

    def log_mass_factor(self, mass_1: Array, mass_2: Array) -> Array:
        """ln of how much more often to draw these masses."""

    def redshift_quantile(self, u: Array, mass_1: Array, mass_2: Array, chi_eff: Array) -> tuple[Array, Array]:
        """For each uniform number `u`, the quantile of the redshifts at which to put the binary, and its weight."""


Proposal = Callable[[d.Gridded], ImportanceProposal]  # from a population's redshifts


def exponential_tilt(xp: Namespace, u: Points, rates: dict[str, Array]) -> tuple[Points, Array]:
    """Points whose named coordinates have densities ∝ exp(rate × u), and the weights that undo that."""
    tilted = {name: d.exponential_quantile(xp, u[name], rate) for name, rate in rates.items()}
    log_weight = sum(d.log_exponential_norm(xp, rate) - rate * tilted[name] for name, rate in rates.items())
    return u | tilted, xp.exp(log_weight)
