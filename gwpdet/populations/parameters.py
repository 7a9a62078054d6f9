"""The kinds of hyperparameter, and the base of every population model."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Discriminator, Field, Tag

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.schema import Schema

NARROWEST = 1e-9
Number = Annotated[float, Field(strict=True)]
Slope = Annotated[Number, Field(ge=-100, le=100, description="Power-law index")]
Mass = Annotated[Number, Field(ge=0.01, le=1e5, description="Solar masses, source frame")]
MassWidth = Annotated[Number, Field(ge=NARROWEST, le=1e4, description="Solar masses")]
TaperWidth = Annotated[Number, Field(ge=0, le=1e4, description="Solar masses; 0 is a sharp edge")]
Width = Annotated[Number, Field(ge=NARROWEST, le=1e4, description="A standard deviation, not a variance")]
Centre = Annotated[Number, Field(ge=-100, le=100, description="The mean before truncation")]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Values = Annotated[list[Annotated[Number, Field(ge=0, le=1e100)]], Field(min_length=2, max_length=10_000)]

Context = Mapping[str, Array]  # mass_1_source, mass_ratio and redshift of each binary
Path = tuple[str, ...]


class Parameters(Schema):
    """Hyperparameters, which may be nested."""

    tagged_by_model: ClassVar[bool] = True  # `model` says which class it is, so it is sent even if it was left out

    def continuous(self) -> Iterator[tuple[Path, float]]:
        for name, value in self:
            if isinstance(value, Parameters):
                yield from (((name, *path), number) for path, number in value.continuous())
            elif isinstance(value, float | int):
                yield (name,), value

    def with_value(self, path: Path, value: Any) -> Self:
        """A copy with one number changed, unchecked."""
        name, *rest = path
        return self.model_copy(update={name: getattr(self, name).with_value(rest, value) if rest else value})

    def notes(self) -> list[Answer]:
        return []


class Line(Parameters):
    """A parameter that varies from binary to binary: value + slope × (x − pivot), where `of` names x."""

    value: Annotated[Number, Field(ge=-1e4, le=1e4)]
    slope: Annotated[Number, Field(ge=-1e4, le=1e4)]
    of: Literal["mass_1_source", "mass_ratio", "redshift"]
    pivot: Annotated[Number, Field(ge=-1e5, le=1e5)] = 0.0


def _number_or_line(value: Any) -> str:
    return "<line>" if isinstance(value, dict | Line) else "<number>"


_Line = Annotated[Line, Tag("<line>")]
VaryingCentre = Annotated[Annotated[Centre, Tag("<number>")] | _Line, Discriminator(_number_or_line)]
VaryingWidth = Annotated[Annotated[Width, Tag("<number>")] | _Line, Discriminator(_number_or_line)]
VaryingFraction = Annotated[Annotated[Fraction, Tag("<number>")] | _Line, Discriminator(_number_or_line)]


def at(parameter: float | Line, context: Context) -> Array:
    if isinstance(parameter, Line):
        return parameter.value + parameter.slope * (context[parameter.of] - parameter.pivot)
    return parameter


def require(condition: bool, message: str) -> None:
    if not condition:
        raise ValueError(message)


def require_table(x_name: str, x: list[float], y_name: str, y: list[float]) -> None:
    require(len(x) == len(y), f"{x_name} and {y_name} must have the same length")
    require(all(b - a > 1e-9 * max(b, 1) for a, b in pairwise(x)), f"{x_name} must increase")
    require(max(y) > 1e-100, f"{y_name} must be positive somewhere")
