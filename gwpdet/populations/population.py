"""A whole population, from its four parts or from the hyperparameters of Callister, Essick & Holz (2024)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from gwpdet.arrays import Array, Namespace, is_tracer, namespace_of
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations import evolving, mass_gwtc, mass_joint, spin_effective  # noqa: F401 (defining a model offers it)
from gwpdet.populations.joint_spins import JointSpins, joint_spins
from gwpdet.populations.mass import MassModel, PaperMassParameters, TaperedPowerLawPeak
from gwpdet.populations.parameters import (
    Centre,
    Constraints,
    Fraction,
    NumberPath,
    Parameters,
    Slope,
    SpinWidth,
    Width,
    bounds,
    require,
    value_at,
)
from gwpdet.populations.parametric import Parametric
from gwpdet.populations.protocol import Distribution
from gwpdet.populations.redshift import (
    USUAL_END,
    LargestRedshift,
    PowerLawRedshift,
    RedshiftModel,
    TabulatedRedshift,
    unstated,
)
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from gwpdet.populations.registry import MODELS, any_model
from gwpdet.populations.spin import SpinModel, TruncatedNormalSpin, ZeroSpin
from gwpdet.populations.tilt import IsotropicPlusNormalTilt, IsotropicTilt, TiltModel

if TYPE_CHECKING:
    AnyMass = MassModel
    AnySpin = SpinModel
    AnyTilt = TiltModel
    AnyRedshift = RedshiftModel
else:
    AnyMass = any_model(MassModel, evolving.with_varying_parameters)
    AnySpin, AnyTilt, AnyRedshift = map(any_model, (SpinModel, TiltModel, RedshiftModel))


_NEARBY = 0.2  # a table that starts within this redshift was surely meant to hold nearer still


def named_parts(name: Any) -> dict[str, Any]:
    """Return the parts of the population with this `name`. The end of its power law counts as a convention."""
    is_known = isinstance(name, str) and name in REFERENCE_POPULATIONS
    require(is_known, f"must be an object, or one of {list(REFERENCE_POPULATIONS)}")
    parts = REFERENCE_POPULATIONS[name]
    redshift = dict(parts["redshift"])
    if redshift["model"] == "power_law":
        redshift["usual_z_max"] = redshift.pop("z_max")
    return parts | {"redshift": redshift}


def _also_a_name(schema: dict[str, Any]) -> None:
    """In the schema, `name` may stand in for the parts that are otherwise required."""
    meaning = "A named population. Any part that is given beside it replaces its own"
    schema["properties"]["name"] = {"enum": list(REFERENCE_POPULATIONS), "type": "string", "description": meaning}
    schema["required"] = [name for name in schema["required"] if name not in ("mass", "redshift")]
    schema["anyOf"] = [{"required": ["mass", "redshift"]}, {"required": ["name"]}]


class Population(Parameters):
    """Masses, spin magnitudes, spin tilts and redshifts. Every other angle is isotropic."""

    model_config = ConfigDict(json_schema_extra=_also_a_name)

    mass: AnyMass
    # With no default in the schema, because a part that is left out differs from one that is given.
    spin: AnySpin = Field(default_factory=ZeroSpin, description="Zero if it is left out")
    tilt: AnyTilt = Field(default_factory=IsotropicTilt, description="Isotropic if it is left out")
    redshift: AnyRedshift

    @model_validator(mode="before")
    @classmethod
    def _fill_in_from_its_name(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and "name" in data):
            return data
        replaced = {part: model for part, model in data.items() if part != "name"}
        kept = named_parts(data["name"])
        if _sets_tilts(replaced.get("spin")):
            del kept["tilt"]
        return kept | replaced

    @model_validator(mode="after")
    def _holds_the_nearest_mergers(self) -> Self:
        """This is no constraint, because such a table is possible, and a derivative may step into one."""
        table = self.redshift
        if isinstance(table, TabulatedRedshift) and not (is_tracer(table.z[0]) or is_tracer(table.rate[0])):
            require(
                table.z[0] == 0 or table.z[0] >= _NEARBY or table.rate[0] == 0,
                "its table of redshifts starts just above 0, so the nearest and loudest mergers would be left out; "
                "add the rate at z = 0",
            )
        return self

    def constraints(self) -> Constraints:
        is_unsaid = "tilt" not in self.model_fields_set
        yield is_unsaid or not self.spin.sets_tilts, "this spin model sets the tilts too, so tilt must be left out"
        yield from evolving.constraints(self.mass, self.z_max)
        for part in (self.spin, self.tilt):
            for name, line in part.varying():
                low, high = bounds(type(part), name)
                for end in self._span(line.of):
                    value = value_at(line, {line.of: end})
                    where = f"reaches {value:g} at {line.of} = {end:g}" if namespace_of(value) is np else "varies"
                    yield (
                        (value >= low - 1e-10) & (value <= high + 1e-10),
                        f"{name} {where}; it must stay from {low:g} to {high:g}",
                    )

    def _span(self, quantity: str) -> list[Array]:
        if quantity == "redshift":
            return [0.0, self.z_max]
        return [end for z in (0.0, self.z_max) for end in self.mass.evaluated_at({"redshift": z}).ranges()[quantity]]

    def build(self, xp: Namespace, cosmology: Cosmology) -> Distribution:
        """The distribution that it describes, in a cosmology. `xp` is numpy or jax.numpy."""
        return Parametric(
            xp, cosmology, self.mass, self.spin, self.tilt, self.redshift, "spin" in self.model_fields_set
        )

    def as_population(self) -> "Population":
        return self

    @property
    def z_max(self) -> float:
        return self.redshift.z_max

    @property
    def spins(self) -> JointSpins:
        """The distribution of both bodies' magnitudes and tilts together."""
        return joint_spins(self.spin, self.tilt)

    def components(self) -> Iterator[tuple[Any, "Population"]]:
        """Each part's share of the merger rate at z = 0."""
        yield 1.0, self

    def log_density(self, xp: Namespace, cosmology: Cosmology, binaries: Binaries) -> Array:
        """Return ln p(m1, q, z, a_1, a_2, cos θ1, cos θ2) of some `binaries`, less the variables that are fixed."""
        return self.build(xp, cosmology).log_density(binaries)


def _sets_tilts(spin: Any) -> bool:
    """Whether a spin model, which may not have been validated yet, gives the tilts too."""
    model = MODELS["spin"].get(str(spin.get("model"))) if isinstance(spin, dict) else spin
    return getattr(model, "sets_tilts", False)


class Hyperparameters(PaperMassParameters):
    """The black hole population of Callister, Essick & Holz.

    Its parts are the models tapered_power_law_peak, truncated_normal, isotropic_plus_normal and power_law.
    """

    mu_chi: Centre
    sigma_chi: SpinWidth
    f_iso: Annotated[Fraction, Field(description="Fraction of spins with isotropic tilts")]
    mu_u: Centre
    sigma_u: Width
    kappa: Annotated[Slope, Field(description="The merger rate goes as (1 + z)^(+kappa)")]
    z_max: LargestRedshift = unstated(
        USUAL_END, "The population ends here. It is 1.9 if left out, but a forecast then needs it if it matters"
    )

    def build(self, xp: Namespace, cosmology: Cosmology) -> Distribution:
        """The distribution that it describes, in a cosmology. `xp` is numpy or jax.numpy."""
        return self.as_population().build(xp, cosmology)

    def is_of_spins(self, path: NumberPath) -> bool:
        """Whether the number at `path` describes spin magnitudes or tilts."""
        return path[0] in TruncatedNormalSpin.model_fields | IsotropicPlusNormalTilt.model_fields

    def as_population(self) -> Population:
        def part(model: Any) -> Any:
            numbers = {name: vars(self)[name] for name in model.model_fields.keys() & vars(self).keys()}
            return model.model_construct(numbers.keys() & self.model_fields_set, **numbers)

        return Population.model_construct(
            mass=part(TaperedPowerLawPeak),
            spin=part(TruncatedNormalSpin),
            tilt=part(IsotropicPlusNormalTilt),
            redshift=part(PowerLawRedshift),
        )
