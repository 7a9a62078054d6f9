"""The kinds of hyperparameter, and the base of every population model."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from gwpdet.answers import Note
from gwpdet.arrays import Array, is_tracer, namespace_of
from gwpdet.schema import TraceableSchema, Unit, field_bounds

NARROWEST = 1e-9  # the smallest standard deviation that a formula divides by
SOLAR_MASSES = Unit("solMass")
_SMALLEST_STEP = 1e-9  # between the points of a table, as a fraction of any point that is above 1

# The kinds of hyperparameter. Each holds its range, and any unit that an astropy quantity is converted to.
Number = Annotated[float, Field(strict=True)]  # strict, so that a string or a boolean is refused
Slope = Annotated[Number, Field(ge=-100, le=100, description="Power-law index")]
Mass = Annotated[Number, SOLAR_MASSES, Field(ge=0.01, le=1e5, description="Solar masses, source frame")]
MassWidth = Annotated[Number, SOLAR_MASSES, Field(ge=NARROWEST, le=1e4, description="Solar masses")]
TaperWidth = Annotated[Number, SOLAR_MASSES, Field(ge=0, le=1e4, description="Solar masses; 0 is a sharp edge")]
Width = Annotated[Number, Field(ge=NARROWEST, le=1e4, description="A standard deviation, not a variance")]
SpinWidth = Annotated[Number, Field(ge=0, le=1e4, description="A standard deviation, not a variance; 0 is one value")]
Centre = Annotated[Number, Field(ge=-100, le=100, description="The mean before truncation")]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Values = Annotated[list[Annotated[Number, Field(ge=0, le=1e100)]], Field(min_length=2, max_length=10_000)]

# The mass_1_source (in solar masses), mass_ratio and redshift of each binary, which a `Line` may depend on.
Context = Mapping[str, Array]
# The way from the top of nested parameters to one number, such as ("mixture", 0, "mass", "alpha").
NumberPath = tuple[str | int, ...]
# Conditions, each with the message to give if it fails. JAX may be tracing a condition.
Constraints = Iterator[tuple[Any, str]]


class Parameters(TraceableSchema):
    """The base of every set of hyperparameters. A field may be a number, other `Parameters`, or a list of either."""

    tagged_by_model: ClassVar[bool] = True  # `model` says which class it is, so it is sent even if it was left out

    def constraints(self) -> Constraints:
        """Yield each relation that must hold between its numbers, with the message to give if it does not.

        Plain numbers that break one are refused. Numbers that JAX traces cannot raise an error, and give NaN.
        """
        yield from ()

    @model_validator(mode="after")
    def _meets_its_constraints(self) -> Self:
        for holds, message in self.constraints():
            if not is_tracer(holds):
                require(bool(holds), message)
        return self

    def conditions(self) -> Iterator[Any]:
        """Yield whether each range and constraint holds, its parts' too, for numbers that were not validated."""
        yield from super().conditions()
        for holds, _ in self.constraints():
            yield holds

    def differentiable_numbers(self) -> Iterator[tuple[NumberPath, float]]:
        """Yield the path and the value of each number that ξ has a derivative by, its parts' too."""
        for name, value in self:
            if type(self).model_fields[name].exclude:  # such a field only stands in for another, as usual_z_max does
                continue
            if isinstance(value, list):
                for index, item in enumerate(value):
                    yield from _numbers_in(item, (name, index))
            else:
                yield from _numbers_in(value, (name,))

    def is_of_spins(self, path: NumberPath) -> bool:
        """Return whether a number describes spin magnitudes or tilts.

        Args:
            path: The way to the number, as `continuous` gives it.
        """
        return "spin" in path or "tilt" in path

    def range_of(self, path: NumberPath) -> tuple[float, float]:
        """Return the lowest and highest value that a number may have.

        Args:
            path: The way to the number, as `continuous` gives it.
        """
        name = str(path[0])
        rest = path[1:]
        value = getattr(self, name)
        if isinstance(value, list):
            value = value[int(rest[0])]
            rest = rest[1:]
        if rest:
            return value.range_of(rest)
        return field_bounds(type(self), name)

    def with_value(self, path: NumberPath, value: Any) -> Self:
        """Return a copy with one number changed. The copy is not validated.

        Args:
            path: The way to the number, as `continuous` gives it.
            value: The number's new value.
        """
        name = str(path[0])
        changed_field = _with_value(getattr(self, name), path[1:], value)
        return self.model_copy(update={name: changed_field})

    def varying_parameters(self) -> list[tuple[str, "Line"]]:
        """Return the name and the `Line` of each parameter that varies linearly with another quantity."""
        return [(name, value) for name, value in vars(self).items() if isinstance(value, Line)]

    def evaluated_at(self, context: Context) -> Self:
        """Return a copy in which each parameter that varies is replaced by its value for some binaries.

        Args:
            context: The binaries' values of the quantities that the parameters vary with.
        """
        return self.model_copy(update={name: value_at(line, context) for name, line in self.varying_parameters()})

    def notes(self) -> list[Note]:
        """Return any cautions about these numbers, which go into the answer."""
        return []


def _numbers_in(value: Any, path: NumberPath) -> Iterator[tuple[NumberPath, float]]:
    """Yield the whole path and the value of each number in a `value` that itself lies at `path`."""
    if isinstance(value, Parameters):
        for inner_path, number in value.differentiable_numbers():
            yield (*path, *inner_path), number
    elif isinstance(value, float | int):
        yield path, value


def _with_value(original: Any, path: NumberPath, value: Any) -> Any:
    """Return a copy of a number, a list or some `Parameters`, with the number at `path` within it changed."""
    if not path:
        return value
    if isinstance(original, list):
        index = int(path[0])
        items = list(original)
        items[index] = _with_value(items[index], path[1:], value)
        return items
    return original.with_value(path, value)


class Line(Parameters):
    """A parameter that varies linearly with another quantity: value + slope × (x − pivot), where `of` names x."""

    value: Annotated[Number, Field(ge=-1e4, le=1e4)]
    slope: Annotated[Number, Field(ge=-1e4, le=1e4)]
    of: Literal["mass_1_source", "mass_ratio", "redshift"]
    pivot: Annotated[Number, Field(ge=-1e5, le=1e5)] = 0.0


def _number_or_line(value: Any) -> str:
    """Return which of the two a user meant, so that an error speaks of that one alone."""
    return "<line>" if isinstance(value, dict | Line) else "<number>"


# The kinds of hyperparameter that may be either a number or a `Line`.
_Line = Annotated[Line, Tag("<line>")]
VaryingCentre = Annotated[Annotated[Centre, Tag("<number>")] | _Line, Discriminator(_number_or_line)]
VaryingWidth = Annotated[Annotated[Width, Tag("<number>")] | _Line, Discriminator(_number_or_line)]
VaryingSpinWidth = Annotated[Annotated[SpinWidth, Tag("<number>")] | _Line, Discriminator(_number_or_line)]
VaryingFraction = Annotated[Annotated[Fraction, Tag("<number>")] | _Line, Discriminator(_number_or_line)]


def context_of(mass_1: Array, mass_2: Array, z: Array) -> Context:
    """Return the quantities that a `Line` may depend on, for some binaries.

    Args:
        mass_1: The primaries' source-frame masses, in solar masses.
        mass_2: The secondaries' source-frame masses, in solar masses.
        z: The redshifts.
    """
    return {"mass_1_source": mass_1, "mass_ratio": mass_2 / mass_1, "redshift": z}


def value_at(parameter: float | Line, context: Context) -> Array:
    """Return a parameter's value for some binaries.

    Args:
        parameter: A `Line`, or a number, which is returned as it is.
        context: The binaries' values of the quantity that a `Line` varies with.
    """
    if isinstance(parameter, Line):
        return parameter.value + parameter.slope * (context[parameter.of] - parameter.pivot)
    return parameter


def require(condition: bool, message: str) -> None:
    """Raise a ValueError unless a condition holds. In a validator, Pydantic adds the field's name to the error.

    Args:
        condition: What must be true.
        message: What to tell the user if it is not.
    """
    if not condition:
        raise ValueError(message)


def is_increasing(values: list[Any]) -> Any:
    """Return whether each number is greater than the one before it, by more than rounding.

    Args:
        values: The points of a table. If JAX traces any of them, it traces the result too.
    """
    xp = namespace_of(*values)
    points = xp.asarray(values)
    return xp.all(xp.diff(points) > _SMALLEST_STEP * xp.maximum(points[1:], 1))


def table_constraints(x_name: str, x: list[float], y_name: str, y: list[float]) -> Constraints:
    """Yield the constraints on a tabulated function y(x) that serves as a density.

    Args:
        x_name: The name of the field that holds `x`, for the messages.
        x: The points at which the function is given.
        y_name: The name of the field that holds `y`.
        y: The function's value at each point.
    """
    yield len(x) == len(y), f"{x_name} and {y_name} must have the same length"
    yield is_increasing(x), f"{x_name} must increase"
    xp = namespace_of(*y)
    yield xp.asarray(y).max() > 1e-100, f"{y_name} must be positive somewhere"
