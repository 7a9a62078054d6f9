"""Importance sampling: draw a population more often where it is detected, with weights that undo that."""

from collections.abc import Callable
from typing import Protocol

from gwpdet.arrays import Array, Namespace
from gwpdet.populations.distributions import Gridded, exponential_quantile, log_exponential_norm
from gwpdet.populations.drawing.points import Points


class ImportanceProposal(Protocol):
    """A rough guess at where the detections are, for one distribution of redshifts. `selection` supplies it.

    A poor guess adds noise to an estimate, but no bias.

    Attributes:
        pilot: A few points, for a small trial of the population.
    """

    pilot: Points

    def log_efficiency(self, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        """Return, roughly, ln of the share of such binaries that are detected, over all their redshifts.

        Args:
            mass_1: The primaries' source-frame masses, in solar masses.
            mass_2: The secondaries' source-frame masses, in solar masses.
            chi_eff: The effective aligned spins.
        """

    def log_mass_factor(self, mass_1: Array, mass_2: Array) -> Array:
        """Return ln of how much more often to draw these masses than the population has them, up to a constant.

        Args:
            mass_1: The primaries' source-frame masses, in solar masses.
            mass_2: The secondaries' source-frame masses, in solar masses.
        """

    def redshift_quantile(self, u: Array, mass_1: Array, mass_2: Array, chi_eff: Array) -> tuple[Array, Array]:
        """Choose how far away to put each binary.

        Args:
            u: A uniform number from 0 to 1 for each binary.
            mass_1: The primaries' source-frame masses, in solar masses.
            mass_2: The secondaries' source-frame masses, in solar masses.
            chi_eff: The effective aligned spins.

        Returns:
            The quantile of the distribution of redshifts at which each binary goes, and its weight.
        """


# A population calls this with its distribution of redshifts, and gets the proposal for them.
Proposal = Callable[[Gridded], ImportanceProposal]


def exponential_tilt(xp: Namespace, u: Points, rates: dict[str, Array]) -> tuple[Points, Array]:
    """Move uniform points so that some of their coordinates have densities ∝ exp(rate × u).

    This is the exponential tilting of statistics, and is not named after the spins' tilts.

    Args:
        xp: numpy or jax.numpy.
        u: Uniform points in the unit cube.
        rates: The rate for each coordinate that is to move, as one number or an array that broadcasts with the
            points. A positive rate moves the points towards 1.

    Returns:
        The moved points, and the weights that undo the move.
    """
    moved = dict(u)
    log_weight = 0.0
    for name, rate in rates.items():
        moved[name] = exponential_quantile(xp, u[name], rate)
        log_weight = log_weight + (log_exponential_norm(xp, rate) - rate * moved[name])
    return moved, xp.exp(log_weight)
