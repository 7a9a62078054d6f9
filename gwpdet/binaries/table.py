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
    """Columns, heavier body first. An angle that is left out is None, or NaN in some rows."""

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
    magnification: Array = None  # of the flux. The distance has been divided by its root already

    @classmethod
    def from_source_frame(
        cls, xp: Namespace, cosmology: Cosmology, *, mass_1_source: Array, mass_2_source: Array, **rest: Array
    ) -> Self:
        redshift = rest["redshift"]
        distance = cosmology.luminosity_distance(redshift, xp)
        if (magnification := rest.get("magnification")) is not None:
            distance = distance / magnification**0.5
        return cls(mass_1_source * (1 + redshift), mass_2_source * (1 + redshift), distance, **rest)

    def __len__(self) -> int:
        return len(self.mass_1_detector)

    def __getitem__(self, rows: Any) -> Self:
        return self.map(lambda column: column[rows])

    def map(self, function: Callable[[Array], Array]) -> Self:
        return type(self)(**{name: function(column) for name, column in self.columns().items()})

    def columns(self) -> dict[str, Array]:
        return {name: column for name, column in vars(self).items() if column is not None}

    def source_frame_columns(self) -> dict[str, Array]:
        """The inverse of `from_source_frame`."""
        rest = {name: column for name, column in self.columns().items() if not name.endswith(("_detector", "_gpc"))}
        return {"mass_1_source": self.mass_1_source, "mass_2_source": self.mass_2_source, **rest}

    def replace(self, **columns: Array) -> Self:
        return type(self)(**vars(self) | columns)

    @property
    def mass_1_source(self) -> Array:
        return self.mass_1_detector / (1 + self.redshift)

    @property
    def mass_2_source(self) -> Array:
        return self.mass_2_detector / (1 + self.redshift)

    @property
    def mass_ratio(self) -> Array:
        return self.mass_2_detector / self.mass_1_detector

    @property
    def chirp_mass_detector(self) -> Array:
        one, two = self.mass_1_detector, self.mass_2_detector
        return (one * two) ** 0.6 / (one + two) ** 0.2

    @property
    def chi_eff(self) -> Array:
        """Mass-weighted spin along the orbital angular momentum."""
        q = self.mass_ratio
        return (self.a_1 * self.cos_tilt_1 + q * self.a_2 * self.cos_tilt_2) / (1 + q)

    def swapped(self) -> Self:
        """With the bodies exchanged, spins and all."""
        columns = {} if self.phi_12 is None else {"phi_12": -self.phi_12}
        for first, second in (("mass_1_detector", "mass_2_detector"), ("a_1", "a_2"), TILTS):
            columns |= {first: getattr(self, second), second: getattr(self, first)}
        return self.replace(**columns)

    def heavier_first(self, xp: Namespace) -> Self:
        """Swapped where the second body is the heavier. The tilts must both be arrays, or both None."""
        swap, own = self.mass_2_detector > self.mass_1_detector, self.columns()
        others = {name: column for name, column in self.swapped().columns().items() if column is not own[name]}
        return self.replace(**{name: xp.where(swap, column, own[name]) for name, column in others.items()})
