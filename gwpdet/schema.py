"""The Pydantic base of every request, and the translation of its complaints into faults."""

from collections.abc import Iterator, Mapping
from typing import Any, Self, get_args

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from gwpdet.errors import MAX_FAULTS, Fault, FaultCode, InvalidInputError, excerpt, suggestion

_MOST_LISTED = 50_000  # listing more would take seconds


class Schema(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, protected_namespaces=())

    @classmethod
    def parse(cls, data: Any) -> Self:
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            if error.error_count() > _MOST_LISTED:
                raise InvalidInputError(
                    f"{error.error_count():,} fields are wrong; check the request's shape"
                ) from None
            problems = error.errors(include_url=False)[:MAX_FAULTS]
            raise InvalidInputError.from_faults(_fault(cls, problem, data) for problem in problems) from None


def descendants(cls: Any) -> Iterator[Any]:
    for child in cls.__subclasses__():
        yield child
        yield from descendants(child)


def plain(value: Any) -> Any:
    """The value with NumPy and JAX numbers and arrays turned into those of JSON."""
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_none=True)
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def as_given(value: Any) -> Any:
    """The same, but without the fields that were left out, so that each takes its default where it is used."""
    if type(value) in (float, int, str):
        return value
    if isinstance(value, BaseModel):
        named = value.model_fields_set | ({"model"} if getattr(value, "tagged_by_model", False) else set())
        return {name: as_given(item) for name, item in value if name in named and item is not None}
    if names := getattr(value, "colnames", None) or getattr(getattr(value, "dtype", None), "names", None):
        return {name: plain(value[name]) for name in names}  # an astropy Table, or a structured array
    if isinstance(value, Mapping) or (hasattr(value, "iloc") and not isinstance(next(iter(value.keys()), ""), int)):
        return {key: as_given(item) for key, item in value.items()}
    return [as_given(item) for item in value] if isinstance(value, list | tuple) else plain(value)


def _fault(schema: type[Schema], problem: Mapping[str, Any], data: Any) -> Fault:
    path, row, whole = [], None, data
    for position, step in enumerate(problem["loc"], start=1):
        # Pydantic's locations also name the branches of unions, which are not in the user's data.
        if isinstance(data, list) and isinstance(step, int):
            data, row = data[step], step if row is None else row
        elif isinstance(data, dict) and isinstance(step, int) and step not in data:  # columns, which were read as rows
            row = step if row is None else row
        elif isinstance(data, dict) and step in data:
            data = data[step]
            path.append(str(step))
        elif problem["type"] == "missing" and position == len(problem["loc"]):
            path.append(str(step))
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "extra_forbidden":
        message = f"unknown field{suggestion(path[-1], _fields_at(schema, whole, problem['loc'][:-1]))}"
    elif problem["type"] == "union_tag_not_found":
        path.append(problem["ctx"]["discriminator"].strip("'"))
        message = "Field required"
    elif problem["type"] == "union_tag_invalid":
        path.append(problem["ctx"]["discriminator"].strip("'"))
        message = f"must be one of {problem['ctx']['expected_tags']}, not {excerpt(problem['ctx']['tag'])}"
    elif isinstance(problem["input"], str | int | float):
        message += f", not {excerpt(problem['input'])}"
    return Fault(".".join(path)[:200] or None, row, message[:500], _code(problem["type"]))


def _code(kind: str) -> FaultCode:
    if kind in ("missing", "union_tag_not_found"):
        return "missing"
    if kind == "extra_forbidden":
        return "unknown_field"
    if kind in ("value_error", "finite_number") or kind.startswith(("greater_than", "less_than")):
        return "out_of_range"
    return "wrong_type" if kind.endswith(("_type", "_parsing")) else "invalid"


def _fields_at(schema: type[Schema], data: Any, location: tuple[Any, ...]) -> list[str]:
    """The fields that are valid at one place in a request."""

    def within(annotation: Any) -> Iterator[type[Schema]]:
        if isinstance(annotation, type) and issubclass(annotation, Schema):
            yield annotation
        for inner in get_args(annotation):
            yield from within(inner)

    owners = [schema]
    for step in location:
        if isinstance(data, list) and isinstance(step, int):
            data = data[step]
        elif isinstance(data, dict) and step in data:
            data = data[step]
            inner = [
                c for owner in owners if step in owner.model_fields for c in within(owner.model_fields[step].annotation)
            ]
            owners = inner or owners
    for tag in ("model", "kind"):
        if location and isinstance(data, dict) and tag in data:
            family = {
                c
                for owner in owners
                for base in owner.__mro__[:2]
                if base is not Schema
                for c in (owner, *descendants(base))
            }
            owners = [c for c in family if tag in c.model_fields and c.model_fields[tag].default == data[tag]] or owners
    return sorted({name for owner in owners for name in owner.model_fields})
