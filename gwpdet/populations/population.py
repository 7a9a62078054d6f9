"""A whole population, from its four parts or from the hyperparameters of Callister, Essick & Holz (2024)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from gwpdet.arrays import Array, Namespace, is_tracer, namespace_of
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations import evolving, mass_basic, mass_gwtc, mass_joint, spin_effective  # noqa: F401 (each offers its models)
from gwpdet.populations.joint_spins import JointSpins, joint_spins
from gwpdet.populations.mass import MassModel
from gwpdet.populations.mass_basic import PaperMassParameters, TaperedPowerLawPeak
from gwpdet.populations.parameters import (
    Centre,
    Constraints,
    Fraction,
    NumberPath,
    Parameters,
    Slope,
    SpinWidth,
    Width,
    require,
    value_at,
)
from gwpdet.populations.parametric import Parametric
from gwpdet.populations.protocol import Distribution
from gwpdet.populations.redshift import (
    USUAL_Z_MAX,
    LargestRedshift,
    PowerLawRedshift,
    RedshiftModel,
    TabulatedRedshift,
    field_with_hidden_default,
)
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from gwpdet.populations.registry import MODELS, any_model
from gwpdet.populations.spin import SpinModel, TruncatedNormalSpin, ZeroSpin
from gwpdet.populations.tilt import IsotropicPlusNormalTilt, IsotropicTilt, TiltModel
from gwpdet.schema import field_bounds

# A type checker needs the base classes. Pydantic needs types that choose a model by its name.
if TYPE_CHECKING:
    AnyMass = MassModel
    AnySpin = SpinModel
    AnyTilt = TiltModel
    AnyRedshift = RedshiftModel
else:
    AnyMass = any_model(MassModel, evolving.with_varying_parameters)
    AnySpin = any_model(SpinModel)
    AnyTilt = any_model(TiltModel)
    AnyRedshift = any_model(RedshiftModel)

_Value = TypeVar("_Value")

_NEARBY_REDSHIFT = 0.2  # a table of rates that starts within this was surely meant to hold nearer still
_ROUNDING = 1e-10  # a parameter that varies may pass the end of its range by this much


def named_parts(name: Any) -> dict[str, Any]:
    """Return the parts of a named population, as a request would state them.

    If its rate is a power law, its z_max is marked as a convention, and not as the user's choice.

    Args:
        name: A key of REFERENCE_POPULATIONS. Anything else raises a ValueError that lists those.
    """
    is_known = isinstance(name, str) and name in REFERENCE_POPULATIONS
    require(is_known, f"must be an object, or one of {list(REFERENCE_POPULATIONS)}")
    parts = REFERENCE_POPULATIONS[name]
    redshift = dict(parts["redshift"])
    if redshift["model"] == "power_law":
        redshift["usual_z_max"] = redshift.pop("z_max")
    return parts | {"redshift": redshift}


def _add_name_to_schema(schema: dict[str, Any]) -> None:
    """Change a population's JSON schema so that `name` may stand in for the parts that are otherwise required."""
    meaning = "A named population. Any part that is given beside it replaces its own"
    schema["properties"]["name"] = {"enum": list(REFERENCE_POPULATIONS), "type": "string", "description": meaning}
    schema["required"] = [name for name in schema["required"] if name not in ("mass", "redshift")]
    schema["anyOf"] = [{"required": ["mass", "redshift"]}, {"required": ["name"]}]


def _sets_tilts(spin: Any) -> bool:
    """Return whether a spin model, which may not have been validated yet, gives the tilts too."""
    model = MODELS["spin"].get(str(spin.get("model"))) if isinstance(spin, dict) else spin
    return getattr(model, "sets_tilts", False)


class Population(Parameters):
    """A population of binaries, from one model each of their masses, spin magnitudes, spin tilts and redshifts.

    Every other angle is isotropic.
    """

    model_config = ConfigDict(json_schema_extra=_add_name_to_schema)

    mass: AnyMass
    # A factory keeps the default out of the schema, because a part that is left out differs from one that is given.
    spin: AnySpin = Field(default_factory=ZeroSpin, description="The spin magnitudes, which are zero if it is left out")
    tilt: AnyTilt = Field(
        default_factory=IsotropicTilt, description="The spin tilts, which are isotropic if it is left out"
    )
    redshift: AnyRedshift

    @model_validator(mode="before")
    @classmethod
    def _fill_in_from_its_name(cls, data: Any) -> Any:
        """Replace a `name` by that population's parts, keeping any part that is given beside it."""
        if not (isinstance(data, dict) and "name" in data):
            return data
        replacements = {part: model for part, model in data.items() if part != "name"}
        parts = named_parts(data["name"])
        if _sets_tilts(replacements.get("spin")):
            del parts["tilt"]
        return parts | replacements

    @model_validator(mode="after")
    def _holds_the_nearest_mergers(self) -> Self:
        """Refuse a table of rates that starts just above z = 0, which is most likely a slip.

        This is not among the `constraints`, because such a table is possible, and a derivative may step into one.
        """
        if not isinstance(self.redshift, TabulatedRedshift):
            return self
        first_z = self.redshift.z[0]
        first_rate = self.redshift.rate[0]
        if is_tracer(first_z) or is_tracer(first_rate):
            return self
        require(
            first_z == 0 or first_z >= _NEARBY_REDSHIFT or first_rate == 0,
            "its table of redshifts starts just above 0, so the nearest and loudest mergers would be left out; "
            "add the rate at z = 0",
        )
        return self

    def constraints(self) -> Constraints:
        """Yield each condition that ties one part to another, with what to say if it fails."""
        tilts_are_set_twice = "tilt" in self.model_fields_set and self.spin.sets_tilts
        yield not tilts_are_set_twice, "this spin model sets the tilts too, so tilt must be left out"
        yield from evolving.constraints(self.mass, self.z_max)
        yield from self._constraints_on_varying(self.spin)
        yield from self._constraints_on_varying(self.tilt)

    def _constraints_on_varying(self, part: Parameters) -> Constraints:
        """Yield the conditions that keep each of a part's varying parameters in its range, over the population."""
        for name, line in part.varying_parameters():
            low, high = field_bounds(type(part), name)
            # The parameter is linear, so it is in range everywhere if it is at the extremes.
            for extreme in self._extremes_of(line.of):
                value = value_at(line, {line.of: extreme})
                is_in_range = (value >= low - _ROUNDING) & (value <= high + _ROUNDING)
                can_be_printed = namespace_of(value) is np
                behaviour = f"reaches {value:g} at {line.of} = {extreme:g}" if can_be_printed else "varies"
                yield is_in_range, f"{name} {behaviour}; it must stay from {low:g} to {high:g}"

    def _extremes_of(self, quantity: str) -> list[Array]:
        """Return the ends of the range of redshift, or of a mass variable both at z = 0 and at z_max."""
        redshifts = [0.0, self.z_max]
        if quantity == "redshift":
            return redshifts
        extremes: list[Array] = []
        for z in redshifts:
            masses = self.mass.evaluated_at({"redshift": z})
            extremes += masses.ranges()[quantity]
        return extremes

    def build(self, xp: Namespace, cosmology: Cosmology) -> Distribution:
        """Return the distribution that this population describes, which can be drawn from and has a density.

        Args:
            xp: numpy or jax.numpy.
            cosmology: The cosmology that gives the volume at each redshift.
        """
        spins_were_given = "spin" in self.model_fields_set
        return Parametric(xp, cosmology, self.mass, self.spin, self.tilt, self.redshift, spins_were_given)

    @property
    def z_max(self) -> float:
        """The redshift at which the population ends."""
        return self.redshift.z_max

    @property
    def spins(self) -> JointSpins:
        """The distribution of both bodies' magnitudes and tilts together."""
        return joint_spins(self.spin, self.tilt)

    def components(self) -> Iterator[tuple[Any, "Population"]]:
        """Yield this population with a share of 1, as a `Mixture` yields each component with its share at z = 0."""
        yield 1.0, self

    def log_density(self, xp: Namespace, cosmology: Cosmology, binaries: Binaries) -> Array:
        """Return ln p(m1, q, z, a_1, a_2, cos θ1, cos θ2), leaving out any variable that is held at one value.

        Args:
            xp: numpy or jax.numpy.
            cosmology: The cosmology that gives the volume at each redshift.
            binaries: Where to evaluate it. The density is per solar mass of m1, in the source frame.
        """
        return self.build(xp, cosmology).log_density(binaries)


class Hyperparameters(PaperMassParameters):
    """The black hole population of Callister, Essick & Holz (2024), as one flat set of numbers.

    It is short for a population of the models tapered_power_law_peak, truncated_normal, isotropic_plus_normal and
    power_law.
    """

    mu_chi: Centre
    sigma_chi: SpinWidth
    f_iso: Annotated[Fraction, Field(description="Fraction of spins with isotropic tilts")]
    mu_u: Centre
    sigma_u: Width
    kappa: Annotated[Slope, Field(description="The merger rate goes as (1 + z)^(+kappa)")]
    z_max: LargestRedshift = field_with_hidden_default(
        USUAL_Z_MAX, "The population ends here. It is 1.9 if left out, but a forecast then needs it if it matters"
    )

    def as_population(self) -> Population:
        """Return the same population, as its four parts."""
        return Population.model_construct(
            mass=self._part(TaperedPowerLawPeak),
            spin=self._part(TruncatedNormalSpin),
            tilt=self._part(IsotropicPlusNormalTilt),
            redshift=self._part(PowerLawRedshift),
        )

    def _part(self, model: type[Parameters]) -> Any:
        """Return one model, with those of these numbers that it takes. They are valid already, and are not checked."""
        numbers = {name: value for name, value in self if name in model.model_fields}
        # A z_max that was left out must still count as left out, for a forecast to question it.
        chosen_by_the_user = self.model_fields_set & numbers.keys()
        return model.model_construct(chosen_by_the_user, **numbers)


def as_flat_hyperparameters(by_path: dict[NumberPath, _Value]) -> dict[NumberPath, _Value]:
    """Key some values, such as derivatives, by the fields of `Hyperparameters` and in their order.

    Args:
        by_path: A value for each number of `Hyperparameters.as_population()`, by a path such as ("mass", "alpha").
            Any other path, such as ("cosmology", "H0"), is kept as it is, and comes last.
    """
    by_name = {}
    others = {}
    for path, value in by_path.items():
        if path[0] in Population.model_fields:
            by_name[path[-1]] = value
        else:
            others[path] = value
    in_order: dict[NumberPath, _Value] = {(name,): by_name[name] for name in Hyperparameters.model_fields}
    return in_order | others
