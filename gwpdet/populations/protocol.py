"""What every population is: a `StatedPopulation` in a request, and a `Distribution` once it has a cosmology.

The calculations use a population through these two interfaces, whether it is a built-in model, a mixture, a user's
function or a table of simulated binaries.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self

from gwpdet.answers import Note
from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.mass import SecondaryLimits
from gwpdet.populations.parameters import NumberPath
from gwpdet.populations.peaks import Peak

# The lowest and the highest value of a quantity.
Span = tuple[float, float]
# The columns of some drawn binaries, and their weights. The columns are mass_1_source and mass_2_source in solar
# masses, redshift, and the four spin variables.
WeightedColumns = tuple[dict[str, Array], Array]
# The standard variables, which every `Distribution` gives its density in.
STANDARD_VARIABLES = ("mass_1_source", "mass_ratio", "redshift", *SPINS)


class Cell(NamedTuple):
    """The limits within which binaries are drawn, when ξ is wanted in bins.

    Args:
        mass_1: The limits on the primary's source-frame mass, in solar masses, for all the draws or for each.
        redshift: The limits on the redshift.
        partners: Takes the primaries' masses, and returns the lowest and highest secondary mass for each.
        chi_eff: The lowest and highest χ_eff of each draw. Draws may lie outside these, and the caller drops them.
    """

    mass_1: tuple[Array, Array]
    redshift: Span
    partners: SecondaryLimits
    chi_eff: tuple[Array, Array]


class Distribution(ABC):
    """A density f of binaries, and a way to draw from it. Every angle but the tilts is isotropic.

    A subclass must define `draw`, `log_density`, `variables` and `z_max`. The other members are optional.

    Attributes:
        xp: numpy or jax.numpy, whichever it computes with.
        cosmology: The cosmology that it was built for.
        is_mixture: Whether it is a sum of subpopulations, which are then its `parts`.
        needs_adaptation: Whether `draw` does not follow f, so that the sampler has to learn where f is large.
    """

    xp: Namespace
    cosmology: Cosmology
    is_mixture = False
    needs_adaptation = False

    @abstractmethod
    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> WeightedColumns:
        """Map points in the unit cube to binaries, so that mean(weight × g) estimates ∫ f g for any function g.

        Args:
            u: The points, with one uniform number for each binary in each coordinate.
            proposal: If it is given, the binaries concentrate where the detections are, and the weights undo that.
            cell: If it is given, the integral is over that cell alone.

        Returns:
            The binaries' columns and their weights.
        """

    @abstractmethod
    def log_density(self, binaries: Binaries) -> Array:
        """Return ln f, per unit of each of `variables`.

        Args:
            binaries: Where to evaluate it. They must have both tilts.
        """

    @property
    @abstractmethod
    def variables(self) -> set[str]:
        """Those of VARIABLES in which it has a density. It holds the others at one value."""

    @property
    @abstractmethod
    def z_max(self) -> float:
        """The redshift at which the population ends."""

    @property
    def end_is_assumed(self) -> bool:
        """Whether z_max is a convention that the user did not choose."""
        return False

    @property
    def parts(self) -> Sequence[tuple[Array, "Distribution"]]:
        """Each subpopulation's share of the mergers, and its distribution. A single population is its own one part."""
        return [(1.0, self)]

    @property
    def stated_variables(self) -> list[str]:
        """The variables that the user would write its density in, which need not be the standard ones."""
        return [name for name in STANDARD_VARIABLES if name in self.variables]

    @property
    def has_isotropic_tilts(self) -> bool:
        """Whether its tilts are isotropic, as in the usual prior, so that posterior samples need not give them."""
        return False

    def peaks(self) -> list[Peak]:
        """Return its narrow parts, which a fixed set of samples could miss."""
        return []

    def notes(self) -> list[Note]:
        """Return the assumptions and cautions that belong with any answer about this population."""
        return []

    def labels(self, u: Points) -> dict[str, Array]:
        """Return columns of whole numbers that say where each draw came from, such as which part of a mixture.

        Args:
            u: The points that were given to `draw`.
        """
        return {}

    def is_close_to(self, other: "Distribution") -> bool:
        """Return whether two densities are so close everywhere that draws of one can be reweighted to the other.

        Args:
            other: The distribution that this one's draws would be reweighted to.
        """
        return False

    def mass_range(self) -> Span:
        """Return limits that hold both bodies' source-frame masses, in solar masses."""
        return 0.0, float("inf")

    def primary_cdf(self, mass_1: Array) -> Array:
        """Return the share of the mergers whose primary is lighter than each of some masses.

        Args:
            mass_1: Source-frame masses in solar masses, in increasing order.
        """
        raise NotImplementedError

    def redshift_slabs(self, low: float, high: float) -> list[Span]:
        """Cut a span of redshift into the slabs that can each be the `redshift` of one `Cell`.

        Args:
            low: The redshift at which the span starts.
            high: The redshift at which it ends.
        """
        return [(low, high)]

    def log_mergers_per_unit_rate(self, redshift: Array = 0.0, mass_1: Array = None) -> Array:
        """Return ln of the mergers per year of observing, if the merger rate is 1 Gpc⁻³ yr⁻¹.

        Args:
            redshift: The redshift at which the rate is 1.
            mass_1: If it is given, the rate is 1 per solar mass at this source-frame primary mass, in solar masses.

        Returns:
            The logarithm, or None if f is not a probability density that goes with a merger rate.
        """
        return None

    def log_mergers_at(self, z: Array) -> Array:
        """Return ln dN/dz in any normalisation, or None if the population cannot be continued past z_max.

        Args:
            z: Redshifts, which may lie beyond z_max.
        """
        return None


class StatedPopulation(Protocol):
    """A population as a request states it. Its numbers can be listed and changed one at a time, for the gradient."""

    def build(self, xp: Namespace, cosmology: Cosmology) -> Distribution:
        """Return the distribution that it describes in a `cosmology`, computed with `xp` (numpy or jax.numpy)."""

    def differentiable_numbers(self) -> Iterator[tuple[NumberPath, float]]:
        """Yield the path and the value of each number that ξ has a derivative by."""

    def range_of(self, path: NumberPath) -> Span:
        """Return the lowest and highest value that the number at `path` may have."""

    def is_of_spins(self, path: NumberPath) -> bool:
        """Return whether the number at `path` is known to describe spin magnitudes or tilts."""

    def with_value(self, path: NumberPath, value: Any) -> Self:
        """Return a copy in which the number at `path` has this `value`, which is not checked."""

    def conditions(self) -> Iterator[Any]:
        """Yield conditions that are all true if its numbers are possible. JAX may be tracing them."""
