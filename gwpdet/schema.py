"""The Pydantic base of every request, what it accepts from Python, and the translation of its errors into faults."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from pydantic.fields import FieldInfo
from pydantic_core import PydanticCustomError

from gwpdet.arrays import is_tracer
from gwpdet.errors import MAX_FAULTS, Fault, FaultCode, InvalidInputError, excerpt, suggestion

_MOST_PROBLEMS_TO_LIST = 50_000  # Pydantic would take seconds to list more.
_LONGEST_FIELD_PATH = 200  # characters
_LONGEST_MESSAGE = 500  # characters
_NO_BOUND = 1e30  # Stands for infinity, and still fits in float32.
_JSON_TYPES_BUT_LIST = frozenset((float, int, str, bool, dict, type(None)))
_TAG_FIELDS = ("model", "kind")  # These fields say which class of a family an object is.


@dataclass(frozen=True)
class Unit:
    """Marks a field with the unit that an astropy quantity is converted to. Other fields take pure numbers.

    Args:
        name: The unit, as astropy spells it.
    """

    name: str


class Schema(BaseModel):
    """The base of every request and of its parts. It is frozen, and refuses unknown fields, infinities and NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, protected_namespaces=())

    @model_validator(mode="before")
    @classmethod
    def _convert_quantities(cls, data: Any) -> Any:
        """Replace each astropy quantity with plain numbers in its field's unit."""
        converted: dict[str, Any] = {}
        for name in _fields_holding(has_unit, data):
            if name not in cls.model_fields:
                converted[name] = None  # Pydantic goes on to refuse the name itself.
                continue
            try:
                converted[name] = in_unit(data[name], cls._unit_of(name, data))
            except ValueError as error:
                # A plain ValueError would blame the whole object, and not this field.
                problem = PydanticCustomError("unit_type", "{cause}", {"cause": str(error)})
                raise ValidationError.from_exception_data(
                    cls.__name__, [{"type": problem, "loc": (name,), "input": None}]
                ) from None
        return data | converted if converted else data

    @classmethod
    def _unit_of(cls, name: str, data: dict[str, Any]) -> str:
        """Return a field's unit, or "" for a pure number. A subclass may make it depend on the rest of the data."""
        for annotation in _annotations_of(cls, name):
            if isinstance(annotation, Unit):
                return annotation.name
        return ""

    @classmethod
    def parse(cls, data: Any) -> Self:
        """Validate a user's `data`, or raise an InvalidInputError that names each field and row at fault."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            raise _as_input_error(error, cls, data) from None


class TraceableSchema(Schema):
    """A schema whose numbers JAX may trace.

    Everything that is not traced is validated as usual. A traced number cannot raise an error, so `conditions` gives
    the tests that it must pass, and the caller masks its result with them.
    """

    @model_validator(mode="wrap")
    @classmethod
    def _validate_around_tracers(cls, data: Any, validate: Callable[[Any], Self]) -> Self:
        """Validate with a harmless number in the place of each tracer, and then put the tracers back."""
        traced_fields = _fields_holding(is_tracer, data)
        if not traced_fields:
            return validate(data)
        stand_ins = {name: cls._without_tracers(name, data[name]) for name in traced_fields}
        validated = validate(data | stand_ins)
        for name in traced_fields:
            vars(validated)[name] = data[name]  # The model is frozen, so setattr would refuse.
        return validated

    @classmethod
    def _without_tracers(cls, name: str, value: Any) -> Any:
        """Return a field's value, with each tracer replaced by the number in the field's range that is nearest to 1."""
        if isinstance(value, list):
            return [cls._without_tracers(name, item) for item in value]
        if not is_tracer(value):
            return value
        if name not in cls.model_fields:
            return 1.0
        low, high = field_bounds(cls, name)
        return float(min(max(1.0, low), high))

    def conditions(self) -> Iterator[Any]:
        """Yield whether each number is in its field's range, for this object and for the objects within it."""
        for name, value in self:
            for item in _as_list(value):
                if isinstance(item, TraceableSchema):
                    yield from item.conditions()
                elif not isinstance(item, str | None):
                    low, high = field_bounds(type(self), name)
                    yield (item >= low) & (item <= high)


def _as_list(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _fields_holding(is_special: Callable[[Any], bool], data: Any) -> list[str]:
    """Return the names of the fields whose value, or some item of whose list, passes a test."""
    if not isinstance(data, dict):
        return []
    if _JSON_TYPES_BUT_LIST.issuperset(map(type, data.values())):
        return []  # This is the usual case, and every object of every request comes this way.
    return [name for name, value in data.items() if any(map(is_special, _as_list(value)))]


def _annotations_of(owner: type[Schema], name: str) -> list[Any]:
    """Return everything that annotates a field, at any depth: its types, its limits and its Unit."""
    field = owner.model_fields[name]
    return [*_walk_annotation(field.annotation), *_walk_annotation(field)]


def _walk_annotation(annotation: Any) -> Iterator[Any]:
    """Yield an annotation, and then everything that is nested in it."""
    yield annotation
    nested = annotation.metadata if isinstance(annotation, FieldInfo) else get_args(annotation)
    for inner in nested:
        yield from _walk_annotation(inner)


@cache
def field_bounds(owner: type[Schema], name: str) -> tuple[float, float]:
    """Return the lowest and highest values that a field declares for its number, or for each number of its list.

    Open and closed ends are not told apart. An end that is not declared is ±10³⁰.

    Args:
        owner: The class that has the field.
        name: The field's name.
    """
    lows = [-_NO_BOUND]
    highs = [_NO_BOUND]
    for annotation in _annotations_of(owner, name):
        lows += [getattr(annotation, limit) for limit in ("ge", "gt") if hasattr(annotation, limit)]
        highs += [getattr(annotation, limit) for limit in ("le", "lt") if hasattr(annotation, limit)]
    return max(lows), min(highs)


def descendants(cls: Any) -> Iterator[Any]:
    """Yield every subclass of the class `cls`, at any depth."""
    for child in cls.__subclasses__():
        yield child
        yield from descendants(child)


# From Python's objects to those of JSON.


def has_unit(value: Any) -> bool:
    """Return whether a `value` is a quantity with a unit: astropy's, pint's or unyt's."""
    if type(value) in _JSON_TYPES_BUT_LIST:
        return False
    if getattr(value, "unit", None) is not None:
        return True
    return hasattr(value, "units") and hasattr(value, "to")  # pint and unyt


def in_unit(value: Any, unit: str) -> Any:
    """Return a value as plain numbers in a unit, or raise a ValueError if it cannot be converted.

    Args:
        value: An astropy quantity, or a list of them. Plain numbers are taken to be in the unit already.
        unit: The unit as astropy spells it, or "" for a pure number.
    """
    if isinstance(value, list | tuple):
        return [in_unit(item, unit) for item in value]
    if not has_unit(value):
        return value
    if not hasattr(value, "unit"):
        wanted = f"a plain number in {unit}" if unit else "a plain number"
        raise ValueError(f"has units that are not astropy's; give {wanted}")
    try:
        return (np.asarray(value) * value.unit.to(unit)).tolist()
    except (ValueError, TypeError):
        raise ValueError(f"is in {value.unit}, which is not like {unit or 'a pure number'}") from None


def as_json_types(value: Any) -> Any:
    """Return a `value` with its NumPy and JAX numbers and arrays, and its Pydantic models, turned into those of JSON.

    Tracers and quantities are left for the schema that receives them to deal with. An array of them becomes a list.
    """
    if isinstance(value, Mapping):
        return {key: as_json_types(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json_types(item) for item in value]
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_none=True)
    if is_tracer(value) or has_unit(value):
        if not np.ndim(value) or hasattr(value, "units"):  # An array of pint's or unyt's is refused whole.
            return value
        items = getattr(value, "quantity", value)  # The cells of an astropy Column would lose their unit.
        return [as_json_types(item) for item in items]
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return value


def as_user_gave(value: Any) -> Any:
    """Return a `value` in the types of JSON, as `plain` does, but with only those fields of a model that were set.

    Each field that was left out then takes its default where it is used. A table becomes a dictionary of its columns.
    """
    if type(value) in (float, int, str, bool):
        return value
    if isinstance(value, BaseModel):
        set_fields = set(value.model_fields_set)
        if getattr(value, "tagged_by_model", False):
            set_fields.add("model")  # It says which class this is, so it is needed even if it was left out.
        return {name: as_user_gave(item) for name, item in value if name in set_fields and item is not None}
    if column_names := _array_column_names(value):
        return {name: as_json_types(value[name]) for name in column_names}
    if isinstance(value, Mapping) or _is_labelled_pandas(value):
        return {key: as_user_gave(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_user_gave(item) for item in value]
    return as_json_types(value)


def _array_column_names(value: Any) -> Any:
    """Return the names of the columns of an astropy Table or a structured array, and None for anything else."""
    dtype = getattr(value, "dtype", None)
    return getattr(value, "colnames", None) or getattr(dtype, "names", None)


def _is_labelled_pandas(value: Any) -> bool:
    """Return whether this is a DataFrame or Series whose keys are names. A Series with numbered rows is a column."""
    if not hasattr(value, "iloc"):
        return False
    first_key = next(iter(value.keys()), "")
    return not isinstance(first_key, int)


# From Pydantic's errors to faults. A "problem" is one entry of ValidationError.errors().


def _as_input_error(error: ValidationError, schema: type[Schema], data: Any) -> InvalidInputError:
    """Return our error for Pydantic's, which arose in validating this data against this schema."""
    if error.error_count() > _MOST_PROBLEMS_TO_LIST:
        return InvalidInputError(f"{error.error_count():,} fields are wrong; check the request's shape")
    problems = error.errors(include_url=False)[:MAX_FAULTS]
    first_cause = problems[0].get("ctx", {}).get("error")
    if isinstance(first_cause, InvalidInputError):
        return first_cause  # One of our validators raised it, and it names its field and row already.
    return InvalidInputError.from_faults(_as_fault(problem, schema, data) for problem in problems)


def _as_fault(problem: Mapping[str, Any], schema: type[Schema], data: Any) -> Fault:
    """Return one problem in the user's terms."""
    path, row = _path_and_row(problem, data)
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        valid_names = _valid_names_at(problem["loc"][:-1], schema, data)
        message = f"unknown field{suggestion(path[-1], valid_names)}"
    elif problem["type"] == "union_tag_not_found":
        path.append(problem["ctx"]["discriminator"].strip("'"))
        message = "Field required"
    elif problem["type"] == "union_tag_invalid":
        path.append(problem["ctx"]["discriminator"].strip("'"))
        message = f"must be one of {problem['ctx']['expected_tags']}, not {excerpt(problem['ctx']['tag'])}"
    elif problem["type"] == "model_type" and (names := _valid_names_at(problem["loc"], schema, data)):
        message = f"must be an object with fields such as {', '.join(names)}, not {excerpt(problem['input'])}"
    elif isinstance(problem["input"], str | int | float):
        message += f", not {excerpt(problem['input'])}"
    field = ".".join(path)[:_LONGEST_FIELD_PATH] or None
    return Fault(field, row, message[:_LONGEST_MESSAGE], _fault_code(problem["type"]))


def _path_and_row(problem: Mapping[str, Any], data: Any) -> tuple[list[str], int | None]:
    """Return the names of the fields that lead to a problem, and its index in the outermost list on the way.

    Pydantic's locations also name the branches of unions. Those steps are not in the user's data, and are skipped.
    """
    path = []
    indices = []
    for depth, step in enumerate(problem["loc"], start=1):
        if isinstance(data, list) and isinstance(step, int):
            data = data[step]
            indices.append(step)
        elif isinstance(data, dict) and step in data:
            data = data[step]
            path.append(str(step))
        elif isinstance(data, dict) and isinstance(step, int):
            indices.append(step)  # The user gave columns, which were validated as rows.
        elif problem["type"] == "missing" and depth == len(problem["loc"]):
            path.append(str(step))
    row = indices[0] if indices else None
    return path, row


def _fault_code(problem_type: str) -> FaultCode:
    """Return our code for one of Pydantic's types of error."""
    if problem_type in ("missing", "union_tag_not_found"):
        return "missing"
    if problem_type == "extra_forbidden":
        return "unknown_field"
    if problem_type in ("value_error", "finite_number") or problem_type.startswith(("greater_than", "less_than")):
        return "out_of_range"
    if problem_type.endswith(("_type", "_parsing")):
        return "wrong_type"
    return "invalid"


def _valid_names_at(location: tuple[Any, ...], schema: type[Schema], data: Any) -> list[str]:
    """Return the names of the fields that the object at one location in a request may have."""
    candidates = [schema]  # The classes that the object reached so far may be.
    for step in location:
        if isinstance(data, list) and isinstance(step, int):
            data = data[step]
        elif isinstance(data, dict) and step in data:
            data = data[step]
            candidates = _schemas_of_field(candidates, step) or candidates

    if location and isinstance(data, dict):
        for tag_field in _TAG_FIELDS:
            if tag_field in data:
                candidates = _relatives_tagged(candidates, tag_field, data[tag_field]) or candidates
    return sorted({name for candidate in candidates for name in candidate.model_fields})


def _schemas_of_field(owners: list[type[Schema]], name: str) -> list[type[Schema]]:
    """Return the schemas that a field of this name may hold, in any of these classes."""
    schemas = []
    for owner in owners:
        if name not in owner.model_fields:
            continue
        for annotation in _walk_annotation(owner.model_fields[name].annotation):
            if isinstance(annotation, type) and issubclass(annotation, Schema):
                schemas.append(annotation)
    return schemas


def _relatives_tagged(schemas: list[type[Schema]], tag_field: str, tag: Any) -> list[type[Schema]]:
    """Return the classes that have this tag, among some schemas, their subclasses and their siblings.

    A user's own population model is in no annotation, but it is a sibling of those that are.
    """
    family = set()
    for schema in schemas:
        parent = schema.__mro__[1]
        family.add(schema)
        family.update(descendants(schema if parent is Schema else parent))
    with_the_field = [member for member in family if tag_field in member.model_fields]
    return [member for member in with_the_field if member.model_fields[tag_field].default == tag]
