"""Give a method the options of a request, in its signature and its help. Each is declared once, as a Pydantic field."""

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
_HELP_WIDTH = 112  # characters, before help() indents them


def fields_of(*requests: type[Schema], without: Collection[str] = ()) -> dict[str, FieldInfo]:
    """Return the Pydantic fields of some requests, by name.

    Args:
        requests: The requests' classes. If two have a field of one name, the later one's is returned.
        without: The names of fields to leave out.
    """
    fields: dict[str, FieldInfo] = {}
    for request in requests:
        fields |= request.model_fields
    return {name: field for name, field in fields.items() if name not in without}


def plain_type(annotation: Any) -> Any:
    """Return the bare type of an option that is one number, word or switch, and `Any` for one that takes many forms.

    Args:
        annotation: The field's annotation. Its constraints are dropped, and so is a choice of None.
    """
    origin = get_origin(annotation)
    if origin is Annotated:
        return plain_type(get_args(annotation)[0])
    if origin in (Union, UnionType):
        choices = [choice for choice in get_args(annotation) if choice is not NoneType]
        return plain_type(choices[0]) if len(choices) == 1 else Any
    if origin is Literal or annotation in (bool, int, float, str):
        return annotation
    return Any


def without_none(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `options` that are not None. None stands for an option's default."""
    return {name: value for name, value in options.items() if value is not None}


def takes_options(
    *requests: type[Schema], without: Collection[str] = (), check_names: bool = True
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Return a decorator for a method whose `**options` are the fields of some requests.

    The method's signature and the Args of its docstring then list each option. A misspelt one is refused as the service
    refuses it.

    Args:
        requests: The requests whose fields the method takes.
        without: The fields that it does not take.
        check_names: False for a method that refuses unknown names itself, because another error must come first.
    """

    def decorate(method: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature = inspect.signature(method)
        parameters = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
        parameter_names = [parameter.name for parameter in parameters]
        fields = fields_of(*requests, without=[*without, *parameter_names])
        valid_names = {*fields, *parameter_names} - {"self"}

        @wraps(method)
        def decorated(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
            if check_names:
                _remove_or_refuse_unknown(options, valid_names)
            return method(*arguments, **options)

        keywords = [_keyword_parameter(name, field) for name, field in fields.items()]
        decorated.__signature__ = signature.replace(parameters=[*parameters, *keywords])  # type: ignore[attr-defined]
        decorated.__doc__ = _docstring_with_options(inspect.getdoc(method) or "", fields)
        return decorated

    return decorate


def _remove_or_refuse_unknown(options: dict[str, Any], valid_names: set[str]) -> None:
    """Raise an error for an unknown option. One that is None asks for nothing, and is only removed, in place."""
    for name in sorted(options.keys() - valid_names):
        value = options.pop(name)
        if value is not None:
            message = f"unknown field{suggestion(name, valid_names)}"
            raise InvalidInputError(message, field=name, fault="unknown_field")


def _keyword_parameter(name: str, field: FieldInfo) -> inspect.Parameter:
    """Return an option's entry in a signature."""
    option_type = plain_type(field.annotation)
    annotation = Any if option_type is Any else option_type | None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def _docstring_with_options(docstring: str, fields: dict[str, FieldInfo]) -> str:
    """Return a docstring whose Args go on with the descriptions of these fields."""
    opening, returns_heading, returns_text = docstring.partition("\n\nReturns:")
    lines = [opening]
    if "\nArgs:\n" not in opening:
        lines += ["", "Args:"]
    for name, field in fields.items():
        entry = f"{name}: {field.description}."
        lines.append(textwrap.fill(entry, _HELP_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8))
    return "\n".join(lines) + returns_heading + returns_text
