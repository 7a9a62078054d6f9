"""The one form in which binaries travel once they are validated."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

from gwpdet.arrays import Array, Namespace
from gwpdet.cosmology import Cosmology

EXTRINSIC_ANGLES = ("cos_inclination", "sin_declination", "polarization_angle", "right_ascension")
TILTS = ("cos_tilt_1", "cos_tilt_2")
SPINS = ("a_1", "a_2", *TILTS)
ANGLES = (*EXTRINSIC_ANGLES, *TILTS, "phi_12")


@dataclass(frozen=True)
class Binaries:
    """A table of binaries, as NumPy or JAX columns with one value for each. Body 1 is the heavier.

    An angle that is left out is None, or is NaN in the rows that lack it.

    Attributes:
        mass_1_detector: The heavier body's mass in the detector frame, in solar masses.
        mass_2_detector: The lighter body's.
        luminosity_distance_gpc: The luminosity distance in Gpc, divided by the square root of any magnification.
        redshift: The cosmological redshift.
        a_1: The magnitude of the heavier body's dimensionless spin, from 0 to 1.
        a_2: The lighter body's.
        cos_tilt_1: The cosine of the angle between the heavier body's spin and the orbital angular momentum.
        cos_tilt_2: The lighter body's.
        phi_12: The second spin's azimuth in the orbital plane, less the first's, in radians.
        cos_inclination: The cosine of the angle between the orbital angular momentum and the line of sight.
        sin_declination: The sine of the declination.
        polarization_angle: The polarisation angle, in radians.
        right_ascension: The right ascension, in radians.
        magnification: The factor by which a lens raises the flux, or None if there is no lens.
    """

    mass_1_detector: Array
    mass_2_detector: Array
    luminosity_distance_gpc: Array
    redshift: Array
    a_1: Array
    a_2: Array
    cos_tilt_1: Array = None
    cos_tilt_2: Array = None
    phi_12: Array = None
    cos_inclination: Array = None
    sin_declination: Array = None
    polarization_angle: Array = None
    right_ascension: Array = None
    magnification: Array = None

    @classmethod
    def from_source_frame(
        cls, xp: Namespace, cosmology: Cosmology, *, mass_1_source: Array, mass_2_source: Array, **rest: Array
    ) -> Self:
        """Return binaries from their source-frame masses and redshifts. Nothing is checked.

        Args:
            xp: `numpy` or `jax.numpy`.
            cosmology: Gives the distance at each redshift.
            mass_1_source: The heavier body's mass in the source frame, in solar masses.
            mass_2_source: The lighter body's.
            rest: The columns `redshift`, `a_1` and `a_2`, and any of the optional ones.
        """
        redshift = rest["redshift"]
        distance = cosmology.luminosity_distance(redshift, xp)
        magnification = rest.get("magnification")
        if magnification is not None:
            distance = distance / magnification**0.5
        return cls(mass_1_source * (1 + redshift), mass_2_source * (1 + redshift), distance, **rest)

    def __len__(self) -> int:
        return len(self.mass_1_detector)

    def __getitem__(self, rows: Any) -> Self:
        """Return some `rows`, which are chosen as those of an array are."""
        return self.map(lambda column: column[rows])

    def map(self, function: Callable[[Array], Array]) -> Self:
        """Return the binaries that result when a `function` is applied to each column."""
        return type(self)(**{name: function(column) for name, column in self.columns().items()})

    def columns(self) -> dict[str, Array]:
        """Return the columns that are not None, by name."""
        return {name: column for name, column in vars(self).items() if column is not None}

    def source_frame_columns(self) -> dict[str, Array]:
        """Return the columns that `from_source_frame` would take to make these binaries."""
        columns = {"mass_1_source": self.mass_1_source, "mass_2_source": self.mass_2_source}
        for name, column in self.columns().items():
            if name not in ("mass_1_detector", "mass_2_detector", "luminosity_distance_gpc"):
                columns[name] = column
        return columns

    def replace(self, **columns: Array) -> Self:
        """Return these binaries with some of their `columns` replaced."""
        return type(self)(**(vars(self) | columns))

    @property
    def mass_1_source(self) -> Array:
        """The heavier body's mass in the source frame, in solar masses."""
        return self.mass_1_detector / (1 + self.redshift)

    @property
    def mass_2_source(self) -> Array:
        """The lighter body's mass in the source frame, in solar masses."""
        return self.mass_2_detector / (1 + self.redshift)

    @property
    def mass_ratio(self) -> Array:
        """The ratio q = m2 / m1, which is at most 1."""
        return self.mass_2_detector / self.mass_1_detector

    @property
    def chirp_mass_detector(self) -> Array:
        """The chirp mass in the detector frame, in solar masses."""
        return chirp_mass(self.mass_1_detector, self.mass_2_detector)

    @property
    def chi_eff(self) -> Array:
        """The mass-weighted spin along the orbital angular momentum. It needs both tilts."""
        q = self.mass_ratio
        return (self.a_1 * self.cos_tilt_1 + q * self.a_2 * self.cos_tilt_2) / (1 + q)

    def swapped(self) -> Self:
        """Return these binaries with the two bodies exchanged, and their spins with them."""
        return self.replace(
            mass_1_detector=self.mass_2_detector,
            mass_2_detector=self.mass_1_detector,
            a_1=self.a_2,
            a_2=self.a_1,
            cos_tilt_1=self.cos_tilt_2,
            cos_tilt_2=self.cos_tilt_1,
            phi_12=None if self.phi_12 is None else -self.phi_12,
        )

    def heavier_first(self, xp: Namespace) -> Self:
        """Return these binaries with the bodies exchanged wherever the second is the heavier.

        The tilts must both be arrays, or both be None.

        Args:
            xp: `numpy` or `jax.numpy`.
        """
        second_is_heavier = self.mass_2_detector > self.mass_1_detector
        columns = self.columns()
        for name, swapped_column in self.swapped().columns().items():
            if swapped_column is not columns[name]:
                columns[name] = xp.where(second_is_heavier, swapped_column, columns[name])
        return self.replace(**columns)


def chirp_mass(mass_1: Array, mass_2: Array) -> Array:
    """Return the chirp mass of bodies of `mass_1` and `mass_2`, in their frame and unit."""
    return (mass_1 * mass_2) ** 0.6 / (mass_1 + mass_2) ** 0.2
