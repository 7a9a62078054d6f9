"""What every population is, once it has been built for a cosmology. `gwpdet.selection` sees nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self

from gwpdet.answers import Note
from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations.drawing.importance import Proposal
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.mass import Partners
from gwpdet.populations.parameters import NumberPath
from gwpdet.populations.peaks import Peak

Span = tuple[float, float]
Draws = tuple[dict[str, Array], Array]  # mass_1_source, mass_2_source, redshift and the spins; and their weights
VARIABLES = ("mass_1_source", "mass_ratio", "redshift", *SPINS)


class Cell(NamedTuple):
    """Limits on each draw. Masses are in the source frame, in solar masses."""

    mass_1: Span
    redshift: Span
    partners: Partners  # the limits on m2 at each m1
    chi_eff: tuple[Array, Array]  # draws may lie outside these, and the caller drops them


class Distribution(ABC):
    """A density f of binaries, and a way to draw from it. Every angle but the tilts is isotropic.

    A subclass gives `draw`, `log_density`, `variables` and `z_max`. The rest is optional.
    """

    xp: Namespace
    cosmology: Cosmology
    is_mixture = False
    needs_adaptation = False  # true if `draw` does not follow f, so that the sampler has to learn where f is

    @abstractmethod
    def draw(self, u: Points, proposal: Proposal | None = None, cell: Cell | None = None) -> Draws:
        """Map points in the unit cube to binaries, so that mean(weight × g) estimates ∫ f g for any function g.

        With a `proposal` they concentrate where detections are. With a `cell`, the integral is over that alone.
        """

    @abstractmethod
    def log_density(self, binaries: Binaries) -> Array:
        """ln f, per unit of each of `variables`."""

    @property
    @abstractmethod
    def variables(self) -> set[str]:
        """Those of VARIABLES in which it has a density. It holds the others at one value."""

    @property
    @abstractmethod
    def z_max(self) -> float:
        """The redshift at which it ends."""

    @property
    def end_is_assumed(self) -> bool:
        """Whether z_max is a convention that its user did not choose."""
        return False

    @property
    def parts(self) -> Sequence[tuple[Array, "Distribution"]]:
        """Subpopulations, each with its share of the mergers."""
        return [(1.0, self)]

    @property
    def stated_variables(self) -> list[str]:
        """Those that its user would write its density in."""
        return [name for name in VARIABLES if name in self.variables]

    @property
    def has_isotropic_tilts(self) -> bool:
        """Whether its tilts are those of the usual prior, so that samples need not give them."""
        return False

    def peaks(self) -> list[Peak]:
        """Its narrow parts, which a fixed set of samples could miss."""
        return []

    def notes(self) -> list[Note]:
        return []

    def labels(self, u: Points) -> dict[str, Array]:
        """Whole numbers that say where each of the draws from these points came from."""
        return {}

    def is_close_to(self, other: "Distribution") -> bool:
        """Whether its draws can safely be reweighted to `other`, because the two densities are close everywhere."""
        return False

    def mass_range(self) -> Span:
        """Limits that hold both bodies' source-frame masses, in solar masses."""
        return 0.0, float("inf")

    def primary_cdf(self, mass_1: Array) -> Array:
        """The share of the mergers whose primary is lighter than each of these source-frame masses."""
        raise NotImplementedError

    def redshift_slabs(self, low: float, high: float) -> list[Span]:
        """A span of redshift in the parts that a `Cell` may have."""
        return [(low, high)]

    def log_mergers_per_unit_rate(self, redshift: Array = 0.0, mass_1: Array = None) -> Array:
        """ln of the mergers a year when the rate is 1 Gpc⁻³ yr⁻¹ at `redshift`, and per solar mass at any `mass_1`.

        None if f is not a probability density that goes with a merger rate.
        """
        return None

    def log_mergers_at(self, z: Array) -> Array:
        """ln dN/dz in any normalisation, continued past z_max. None if it cannot be."""
        return None


class Stated(Protocol):
    """A population as a request states it."""

    def build(self, xp: Namespace, cosmology: Cosmology) -> Distribution: ...

    def continuous(self) -> Iterator[tuple[NumberPath, float]]:
        """Each number that ξ has a derivative by."""

    def range_of(self, path: NumberPath) -> Span: ...

    def is_of_spins(self, path: NumberPath) -> bool: ...

    def with_value(self, path: NumberPath, value: Any) -> Self: ...

    def conditions(self) -> Iterator[Any]:
        """All true if its numbers are possible."""
