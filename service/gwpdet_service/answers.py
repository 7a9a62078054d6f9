"""The shapes of the answers, as Pydantic models. They serve only to make the OpenAPI schema.

Those of the computing routes are made from the classes in `gwpdet.results`, so each field is declared once.
"""

from functools import cache, reduce
from operator import or_
from types import UnionType
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import Field, create_model
from pydantic.fields import FieldInfo

from gwpdet.answers import Answer
from gwpdet.errors import FaultCode
from gwpdet.network.card import Card
from gwpdet.populations.rate import Rate
from gwpdet.results import InJson, Sometimes, declared_fields
from gwpdet.schema import Schema


@cache  # An answer that is nested in several others must have one model, or the schema would list it several times.
def schema_of(result: type[Answer]) -> type[Schema]:
    """Return a Pydantic model with the name, the docstring and the fields of one kind of answer.

    Args:
        result: A class that declares an answer's fields, such as `gwpdet.results.PdetAnswer`.
    """
    fields: Any = {name: _as_pydantic_field(annotation) for name, annotation in declared_fields(result).items()}
    return create_model(result.__name__, __base__=Schema, __doc__=result.__doc__, __module__=__name__, **fields)


def _as_pydantic_field(annotation: Any) -> tuple[Any, Any]:
    """Return the type that an answer's field has in JSON, and its default, as `create_model` takes them."""
    python_type = annotation
    markers: list[Any] = []
    if get_origin(annotation) is Annotated:
        python_type, *markers = get_args(annotation)

    json_types = [marker.kind for marker in markers if isinstance(marker, InJson)]
    json_type = json_types[0] if json_types else _with_models(python_type)
    if descriptions := [marker for marker in markers if isinstance(marker, FieldInfo)]:
        json_type = Annotated[json_type, *descriptions]

    if Sometimes in markers:
        # A factory makes the field optional without showing a default in the schema.
        return json_type, Field(default_factory=lambda: None)
    return json_type, ...  # To Pydantic, the ellipsis means that the field is required.


def _with_models(annotation: Any) -> Any:
    """Return a type in which each kind of answer is replaced by its model, even within a union, a list or a dict."""
    inner_types = get_args(annotation)
    if isinstance(annotation, UnionType):
        return reduce(or_, [_with_models(choice) for choice in inner_types])
    container = get_origin(annotation)
    if container in (list, dict):
        return container[tuple(_with_models(inner_type) for inner_type in inner_types)]
    if isinstance(annotation, type) and issubclass(annotation, Answer):
        return schema_of(annotation)
    return annotation


class ModelCard(Card):
    """What a model is, where it holds, what it was made from and how well it scores."""

    name: str
    sha256: str
    runs: list[str] = Field([], description="The names of its runs, if the model is a sum of several")


class ModelCards(Schema):
    """The card of every model that the service has."""

    models: list[ModelCard]


class NamedPopulation(Schema):
    """A population that a request can give by its name alone."""

    name: str
    population: dict[str, Any] = Field(description="Its parts, as /efficiency takes them")
    rate: Rate | None = Field(description="Its merger rate. Only the catalogues' fits and the forecasts have one")


class NamedPopulations(Schema):
    """Every population that has a name."""

    populations: list[NamedPopulation]


class Health(Schema):
    """The answer to a health check."""

    status: Literal["live", "ready"]


class Fault(Schema):
    """One thing that is wrong with a request."""

    field: str | None
    row: int | None = Field(description="The row that is at fault, counted from zero")
    message: str
    code: FaultCode = Field("invalid", description="What kind of fault it is. The codes are stable across releases")


class Problem(Schema):
    """An RFC 9457 problem document, with the first twenty faults."""

    type: str
    title: str
    status: int
    detail: str
    errors: list[Fault]
