"""Options are declared once, as the fields of a request. This gives them to a method's signature and its help."""

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from functools import wraps
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from gwpdet.errors import InvalidInputError, suggestion
from gwpdet.schema import Schema

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_HELP_WIDTH = 112


def fields_of(*requests: type[Schema], without: Collection[str] = ()) -> dict[str, FieldInfo]:
    """Return the options of some `requests` by name, less those that they are to be `without`."""
    fields: dict[str, FieldInfo] = {}
    for request in requests:
        fields |= request.model_fields
    return {name: field for name, field in fields.items() if name not in without}


def plain_type(annotation: Any) -> Any:
    """Return the type of an option that is one number, word or switch. Any other takes many forms, and gives Any."""
    origin = get_origin(annotation)
    if origin is Annotated:
        return plain_type(get_args(annotation)[0])
    if origin in (Union, UnionType):
        choices = [choice for choice in get_args(annotation) if choice is not NoneType]
        return plain_type(choices[0]) if len(choices) == 1 else Any
    return annotation if origin is Literal or annotation in (bool, int, float, str) else Any


def without_none(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `options` that were really given. None stands for an option's default."""
    return {name: value for name, value in options.items() if value is not None}


def takes_options(
    *requests: type[Schema], without: Collection[str] = (), check_names: bool = True
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Return a decorator for a method whose `**options` are the fields of some requests.

    The method's signature and the Args of its docstring then list each option. A misspelt one is refused as the service
    refuses it.

    Args:
        requests: The requests whose fields it takes.
        without: Fields that it does not take.
        check_names: False for a method that refuses unknown names itself, because another error must come first.
    """

    def decorate(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature = inspect.signature(method)
        named = [one for one in signature.parameters.values() if one.kind is not one.VAR_KEYWORD]
        fields = fields_of(*requests, without=[*without, *(one.name for one in named)])
        known = {*fields, *(one.name for one in named)} - {"self"}

        @wraps(method)
        def checked(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
            unknown = sorted(options.keys() - known) if check_names else []
            for name in unknown:
                if options.pop(name) is not None:
                    message = f"unknown field{suggestion(name, known)}"
                    raise InvalidInputError(message, field=name, fault="unknown_field")
            return method(*arguments, **options)

        keywords = [_keyword(name, field) for name, field in fields.items()]
        checked.__signature__ = signature.replace(parameters=[*named, *keywords])  # type: ignore[attr-defined]
        checked.__doc__ = _with_arguments(inspect.getdoc(method) or "", fields)
        return checked

    return decorate


def _keyword(name: str, field: FieldInfo) -> inspect.Parameter:
    kind = plain_type(field.annotation)
    annotation = Any if kind is Any else kind | None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _with_arguments(docstring: str, fields: dict[str, FieldInfo]) -> str:
    """Return a `docstring` whose Args go on with the descriptions of these `fields`."""
    before, heading, returned = docstring.partition("\n\nReturns:")
    lines = [before] if "\nArgs:\n" in before else [before, "", "Args:"]
    for name, field in fields.items():
        entry = f"{name}: {field.description}."
        lines.append(textwrap.fill(entry, _HELP_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8))
    return "\n".join(lines) + heading + returned
