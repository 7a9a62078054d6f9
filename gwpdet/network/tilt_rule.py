"""How many nodes an average over the spins' tilts takes.

P varies more with the tilts as the spins grow and as the masses become unequal. So each body starts at the lowest order
of Gauss-Legendre quadrature, and takes steps up a list of orders for each condition that the binary meets.
"""

from itertools import product

from pydantic import Field

from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.table import Binaries
from gwpdet.schema import Schema

_PRIMARY_ORDERS = (2, 3, 4, 5, 7, 10, 12, 16, 20, 24, 192)
_SECONDARY_ORDERS = (2, 3, 4, 8)
# The last order in each list is costly, and takes this many steps. Any fewer stop at the order before it.
_STEPS_TO_THE_FINEST = 10
# Every pair of an order for the primary and one for the secondary. A row's tier is an index into this list.
TILT_ORDERS = list(product(_PRIMARY_ORDERS, _SECONDARY_ORDERS))

# Values of M f, with M the primary's mass and f the detectors' lowest frequency, above which more nodes are needed.
_HEAVY_MF = 0.004
_LEAVING_THE_BAND_MF = 0.065


class Refinement(Schema):
    """Conditions under which one body's tilt is averaged at a higher Gauss-Legendre order. A null one always holds."""

    spin_above: float | None = Field(None, description="This body's spin magnitude must be above this")
    mass_ratio_below: float | None = Field(None, description="m2 / m1 must be below this")
    mass_1_above: float | None = Field(
        None, description="The heavier body must be above this mass, in solar masses in the detector frame"
    )
    steps: int = Field(1, ge=1, description="How many steps higher the order is, if every condition holds")

    def steps_for(self, spin: Array, mass_ratio: Array, mass_1: Array) -> Array:
        """Return `steps` for each binary that meets every condition, and zero for the others.

        Args:
            spin: The spin magnitude of the body whose tilt is averaged over.
            mass_ratio: m2 / m1.
            mass_1: The heavier body's mass, in solar masses in the detector frame.
        """
        applies: Array = True
        if self.spin_above is not None:
            applies = spin > self.spin_above
        if self.mass_ratio_below is not None:
            applies = applies & (mass_ratio < self.mass_ratio_below)
        if self.mass_1_above is not None:
            applies = applies & (mass_1 > self.mass_1_above)
        if self.steps == 1:
            return applies  # booleans add up as ones and zeros, so this saves a pass over the rows
        return self.steps * applies


class IsotropicRegion(Schema):
    """The masses at which a model's isotropic graph holds, so that an average over tilts needs no nodes."""

    total_mass: tuple[float, float] = Field(
        description="The limits of the total mass, in solar masses in the detector frame"
    )
    mass_ratio_min: float = Field(description="The smallest m2 / m1")

    def contains(self, binaries: Binaries) -> Array:
        """Return which binaries are in the region, as booleans of shape (binaries,).

        Args:
            binaries: The binaries, heavier body first.
        """
        mass_1 = binaries.mass_1_detector
        mass_2 = binaries.mass_2_detector
        total = mass_1 + mass_2
        lightest, heaviest = self.total_mass
        return (total >= lightest) & (total <= heaviest) & (mass_2 >= self.mass_ratio_min * mass_1)


class TiltRule(Schema):
    """The conditions under which each body's tilt takes more nodes. The steps of all that hold add up.

    The defaults are the rule of format 1, whose cards state none.
    """

    primary: tuple[Refinement, ...] = (
        Refinement(spin_above=0.305),
        Refinement(spin_above=0.555),
        Refinement(spin_above=0.805),
        Refinement(spin_above=0.305, mass_ratio_below=0.445),
        Refinement(spin_above=0.555, mass_ratio_below=0.295),
        Refinement(mass_ratio_below=0.215, steps=3),
        Refinement(spin_above=0.555, mass_1_above=205),
        # The waveform jumps where the remnant's spin turns over, which matters when the merger is all that is in band.
        Refinement(spin_above=0.505, mass_ratio_below=0.125, mass_1_above=95, steps=_STEPS_TO_THE_FINEST),
        Refinement(spin_above=0.105, mass_ratio_below=0.045, mass_1_above=95, steps=_STEPS_TO_THE_FINEST),
    )
    secondary: tuple[Refinement, ...] = (
        Refinement(spin_above=0.605),
        Refinement(spin_above=0.905),
        Refinement(spin_above=0.205, mass_ratio_below=0.215),
        Refinement(spin_above=0.505, mass_ratio_below=0.215),
    )

    def near_the_band_edge(self, unit_mass: float) -> "TiltRule":
        """Return this rule with more nodes for heavy binaries, whose ringdown the tilts move into and out of the band.

        Args:
            unit_mass: The detector-frame mass, in solar masses, at which M f is 1 at the detectors' lowest frequency.
        """
        heavy_mass = round(_HEAVY_MF * unit_mass)
        mass_leaving_the_band = round(_LEAVING_THE_BAND_MF * unit_mass)
        primary = (
            Refinement(spin_above=0.105, mass_1_above=heavy_mass, steps=2),
            Refinement(spin_above=0.105, mass_ratio_below=0.125, mass_1_above=heavy_mass, steps=2),
            Refinement(spin_above=0.025, mass_1_above=mass_leaving_the_band, steps=2),
            Refinement(spin_above=0.105, mass_1_above=mass_leaving_the_band),
            # P jumps where a primary that spins against the orbit turns the remnant over, which takes a spin of about
            # 3.5 times the mass ratio. These three cover every binary whose tilts can do that. At the smaller
            # ratios the jump is so large that it matters even if the binary is light.
            Refinement(spin_above=0.025, mass_ratio_below=0.045, steps=_STEPS_TO_THE_FINEST),
            Refinement(spin_above=0.145, mass_ratio_below=0.125, steps=_STEPS_TO_THE_FINEST),
            Refinement(spin_above=0.405, mass_ratio_below=0.295, mass_1_above=heavy_mass, steps=_STEPS_TO_THE_FINEST),
        )
        secondary = (
            Refinement(spin_above=0.305, mass_1_above=heavy_mass),
            Refinement(spin_above=0.105, mass_1_above=mass_leaving_the_band, steps=_STEPS_TO_THE_FINEST),
        )
        return TiltRule(primary=self.primary + primary, secondary=self.secondary + secondary)

    def tiers(self, xp: Namespace, binaries: Binaries) -> Array:
        """Return each binary's index into `TILT_ORDERS`.

        It does not depend on distance, so that the averaged P still falls steadily with distance.

        Args:
            xp: `numpy` or `jax.numpy`.
            binaries: The binaries, heavier body first.
        """
        mass_ratio = binaries.mass_ratio
        mass_1 = binaries.mass_1_detector

        def index_of_order(refinements: tuple[Refinement, ...], spin: Array, orders: tuple[int, ...]) -> Array:
            steps = xp.zeros(len(spin), int)
            for refinement in refinements:
                steps = steps + refinement.steps_for(spin, mass_ratio, mass_1)
            finest = len(orders) - 1
            return xp.where(steps >= _STEPS_TO_THE_FINEST, finest, xp.minimum(steps, finest - 1))

        primary_index = index_of_order(self.primary, binaries.a_1, _PRIMARY_ORDERS)
        secondary_index = index_of_order(self.secondary, binaries.a_2, _SECONDARY_ORDERS)
        return primary_index * len(_SECONDARY_ORDERS) + secondary_index
