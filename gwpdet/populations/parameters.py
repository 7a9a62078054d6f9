"""The kinds of hyperparameter, and the base of every population model."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from gwpdet.answers import Note
from gwpdet.arrays import Array, is_tracer, namespace_of
from gwpdet.schema import Numbers, Unit, bounds

NARROWEST = 1e-9
Number = Annotated[float, Field(strict=True)]
Slope = Annotated[Number, Field(ge=-100, le=100, description="Power-law index")]
SOLAR_MASSES = Unit("solMass")
Mass = Annotated[Number, SOLAR_MASSES, Field(ge=0.01, le=1e5, description="Solar masses, source frame")]
MassWidth = Annotated[Number, SOLAR_MASSES, Field(ge=NARROWEST, le=1e4, description="Solar masses")]
TaperWidth = Annotated[Number, SOLAR_MASSES, Field(ge=0, le=1e4, description="Solar masses; 0 is a sharp edge")]
Width = Annotated[Number, Field(ge=NARROWEST, le=1e4, description="A standard deviation, not a variance")]
SpinWidth = Annotated[Number, Field(ge=0, le=1e4, description="A standard deviation, not a variance; 0 is one value")]
Centre = Annotated[Number, Field(ge=-100, le=100, description="The mean before truncation")]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Values = Annotated[list[Annotated[Number, Field(ge=0, le=1e100)]], Field(min_length=2, max_length=10_000)]

Context = Mapping[str, Array]  # mass_1_source, mass_ratio and redshift of each binary
NumberPath = tuple[str | int, ...]  # from the top of nested parameters to one number
Constraints = Iterator[tuple[Any, str]]  # conditions, which may be traced, each with what to say if it fails


class Parameters(Numbers):
    """Hyperparameters, which may be nested."""

    tagged_by_model: ClassVar[bool] = True  # `model` says which class it is, so it is sent even if it was left out

    def constraints(self) -> Constraints:
        """The relations between its numbers. Plain numbers that break one are refused, and traced ones give NaN."""
        yield from ()

    @model_validator(mode="after")
    def _meets_its_constraints(self) -> Self:
        for holds, message in self.constraints():
            require(is_tracer(holds) or bool(holds), message)
        return self

    def conditions(self) -> Iterator[Any]:
        """Every range and constraint, its parts' too, for numbers that were not checked on the way in."""
        yield from super().conditions()
        yield from (holds for holds, _ in self.constraints())

    def continuous(self) -> Iterator[tuple[NumberPath, float]]:
        for name, value in self:
            if type(self).model_fields[name].exclude:  # it only stands in for another number
                continue
            for place, item in enumerate(value) if isinstance(value, list) else [(None, value)]:
                start: NumberPath = (name,) if place is None else (name, place)
                if isinstance(item, Parameters):
                    yield from (((*start, *path), number) for path, number in item.continuous())
                elif isinstance(item, float | int):
                    yield start, item

    def is_of_spins(self, path: NumberPath) -> bool:
        """Whether the number at `path` describes spin magnitudes or tilts."""
        return "spin" in path or "tilt" in path

    def range_of(self, path: NumberPath) -> tuple[float, float]:
        """The lowest and highest value of the number at `path`."""
        name, *rest = path
        value = getattr(self, str(name))
        if isinstance(value, list):
            value = value[int(rest.pop(0))]
        return value.range_of(tuple(rest)) if rest else bounds(type(self), str(name))

    def with_value(self, path: NumberPath, value: Any) -> Self:
        """A copy with one number changed, unchecked."""
        name, *rest = path
        return self.model_copy(update={str(name): _changed(getattr(self, str(name)), rest, value)})

    def varying(self) -> list[tuple[str, "Line"]]:
        """The parameters that vary linearly with another quantity, each with its name."""
        return [(name, value) for name, value in vars(self).items() if isinstance(value, Line)]

    def evaluated_at(self, context: Context) -> Self:
        """With each parameter that varies replaced by its value for the binaries in `context`."""
        return self.model_copy(update={name: value_at(line, context) for name, line in self.varying()})

    def notes(self) -> list[Note]:
        return []


def _changed(holder: Any, path: list[Any], value: Any) -> Any:
    if not path:
        return value
    if isinstance(holder, list):
        return [_changed(item, path[1:], value) if place == path[0] else item for place, item in enumerate(holder)]
    return holder.with_value(path, value)


class Line(Parameters):
    """A parameter that varies linearly with another quantity: value + slope × (x − pivot), where `of` names x."""

    value: Annotated[Number, Field(ge=-1e4, le=1e4)]
    slope: Annotated[Number, Field(ge=-1e4, le=1e4)]
    of: Literal["mass_1_source", "mass_ratio", "redshift"]
    pivot: Annotated[Number, Field(ge=-1e5, le=1e5)] = 0.0


def _number_or_line(value: Any) -> str:
    return "<line>" if isinstance(value, dict | Line) else "<number>"


_Line = Annotated[Line, Tag("<line>")]
VaryingCentre = Annotated[Annotated[Centre, Tag("<number>")] | _Line, Discriminator(_number_or_line)]
VaryingWidth = Annotated[Annotated[Width, Tag("<number>")] | _Line, Discriminator(_number_or_line)]
VaryingSpinWidth = Annotated[Annotated[SpinWidth, Tag("<number>")] | _Line, Discriminator(_number_or_line)]
VaryingFraction = Annotated[Annotated[Fraction, Tag("<number>")] | _Line, Discriminator(_number_or_line)]


def context_of(mass_1: Array, mass_2: Array, z: Array) -> Context:
    return {"mass_1_source": mass_1, "mass_ratio": mass_2 / mass_1, "redshift": z}


def value_at(parameter: float | Line, context: Context) -> Array:
    if isinstance(parameter, Line):
        return parameter.value + parameter.slope * (context[parameter.of] - parameter.pivot)
    return parameter


def require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


def rises(values: list[Any], by: float = 1e-9) -> Any:
    xp = namespace_of(*values)
    points = xp.asarray(values)
    return xp.all(xp.diff(points) > by * xp.maximum(points[1:], 1))


def table_constraints(x_name: str, x: list[float], y_name: str, y: list[float]) -> Constraints:
    yield len(x) == len(y), f"{x_name} and {y_name} must have the same length"
    yield rises(x), f"{x_name} must increase"
    yield namespace_of(*y).asarray(y).max() > 1e-100, f"{y_name} must be positive somewhere"
