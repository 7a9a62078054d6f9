"""A whole population, from its four parts or from the paper's hyperparameters."""

from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, model_validator

from gwpdet.answers import Answer
from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations import mass_gwtc  # noqa: F401 (its models join the union by being defined)
from gwpdet.populations.mass import MassModel, PaperMassParameters, TaperedPowerLawPeak
from gwpdet.populations.parameters import (
    NARROWEST,
    Centre,
    Context,
    Fraction,
    Line,
    Parameters,
    Slope,
    Width,
    at,
    require,
)
from gwpdet.populations.redshift import LargestRedshift, PowerLawRedshift, RedshiftModel
from gwpdet.populations.spin import SpinModel, TruncatedNormalSpin, ZeroSpin
from gwpdet.populations.tilt import IsotropicPlusNormalTilt, IsotropicTilt, TiltModel
from gwpdet.schema import descendants

MODELS: dict[str, dict[str, type[Parameters]]] = {
    part: {cls.model_fields["model"].default: cls for cls in descendants(base) if "model" in cls.model_fields}
    for part, base in (("mass", MassModel), ("spin", SpinModel), ("tilt", TiltModel), ("redshift", RedshiftModel))
}

if TYPE_CHECKING:
    AnyMass = MassModel
    AnySpin = SpinModel
    AnyTilt = TiltModel
    AnyRedshift = RedshiftModel
else:
    AnyMass, AnySpin, AnyTilt, AnyRedshift = (
        Annotated[reduce(or_, models.values()), Field(discriminator="model")] for models in MODELS.values()
    )

_LINE_LIMITS = {"sigma": (NARROWEST, 1e4), "f": (0.0, 1.0), "mu": (-100.0, 100.0)}


class Population(Parameters):
    """Masses, spin magnitudes, spin tilts and redshifts. Every other angle is isotropic."""

    mass: AnyMass
    spin: AnySpin = ZeroSpin()
    tilt: AnyTilt = IsotropicTilt()
    redshift: AnyRedshift

    @model_validator(mode="after")
    def _lines_stay_possible(self) -> Self:
        lines = self.lines()
        ranges = self.mass.ranges() | {"redshift": (0.0, self.redshift.z_max)} if lines else {}
        for name, line in lines:
            low, high = _LINE_LIMITS[name.partition("_")[0]]
            for end in ranges[line.of]:
                value = at(line, {line.of: end})
                message = f"{name} reaches {value:g} at {line.of} = {end:g}; it must stay from {low:g} to {high:g}"
                require(low - 1e-10 <= value <= high + 1e-10, message)
        return self

    def lines(self) -> list[tuple[str, Line]]:
        return [(name, value) for name, value in (*self.spin, *self.tilt) if isinstance(value, Line)]

    def as_population(self) -> "Population":
        return self

    def notes(self) -> list[Answer]:
        return [n for part in (self.mass, self.spin, self.tilt, self.redshift) for n in part.notes()]

    def log_density(self, xp: Namespace, cosmology: Cosmology, binaries: Binaries) -> Array:
        """ln p(m1, q, z, a_1, a_2, cos θ1, cos θ2), less the variables that the population holds at one value."""
        context: Context = {name: getattr(binaries, name) for name in ("mass_1_source", "mass_ratio", "redshift")}
        total = self.redshift.log_density(xp, cosmology, binaries.redshift)
        total += self.mass.log_density(xp, context["mass_1_source"], context["mass_ratio"])
        for body, magnitude in ((1, binaries.a_1), (2, binaries.a_2)):
            if self.spin.has_density(body):
                total += self.spin.log_density(xp, body, magnitude, context)
        if self.tilt.has_density:
            total += self.tilt.log_density(xp, binaries.cos_tilt_1, binaries.cos_tilt_2, context)
        return total


class Hyperparameters(PaperMassParameters):
    """The black hole population of Callister, Essick & Holz.

    Its parts are the models tapered_power_law_peak, truncated_normal, isotropic_plus_normal and power_law.
    """

    mu_chi: Centre
    sigma_chi: Width
    f_iso: Annotated[Fraction, Field(description="Fraction of spins with isotropic tilts")]
    mu_u: Centre
    sigma_u: Width
    kappa: Annotated[Slope, Field(description="The merger rate goes as (1 + z)^(+kappa)")]
    z_max: LargestRedshift = 1.9

    def as_population(self) -> Population:
        def part(model: Any) -> Any:
            return model.model_construct(**{name: value for name, value in self if name in model.model_fields})

        return Population.model_construct(
            mass=part(TaperedPowerLawPeak),
            spin=part(TruncatedNormalSpin),
            tilt=part(IsotropicPlusNormalTilt),
            redshift=part(PowerLawRedshift),
        )
