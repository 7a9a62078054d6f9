"""The shapes of the answers, for the schema. Those of the computing routes are made from `gwpdet.results`."""

from functools import cache, reduce
from operator import or_
from types import UnionType
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import Field, create_model
from pydantic.fields import FieldInfo

from gwpdet import answers, results
from gwpdet.errors import FaultCode
from gwpdet.network.card import Card
from gwpdet.populations.rate import Rate
from gwpdet.results import InJson, Sometimes, declared_fields
from gwpdet.schema import Schema


@cache
def schema_of(result: type[answers.Answer]) -> type[Schema]:
    fields: Any = {name: _field(kind) for name, kind in declared_fields(result).items()}
    return create_model(result.__name__, __base__=Schema, __doc__=result.__doc__, __module__=__name__, **fields)


def _field(kind: Any) -> tuple[Any, Any]:
    """Its type in JSON, and its default."""
    base, *marks = get_args(kind) if get_origin(kind) is Annotated else [kind]
    in_json = next((mark.kind for mark in marks if isinstance(mark, InJson)), None) or _with_schemas(base)
    details = [mark for mark in marks if isinstance(mark, FieldInfo)]
    default = Field(default_factory=lambda: None) if Sometimes in marks else ...
    return Annotated[in_json, *details] if details else in_json, default


def _with_schemas(kind: Any) -> Any:
    if isinstance(kind, UnionType):
        return reduce(or_, map(_with_schemas, get_args(kind)))
    if (container := get_origin(kind)) in (list, dict):
        return container[*map(_with_schemas, get_args(kind))]
    return schema_of(kind) if isinstance(kind, type) and issubclass(kind, answers.Answer) else kind


Note, ModelIdentity = schema_of(answers.Note), schema_of(results.ModelIdentity)
PdetAnswer, VtAnswer = schema_of(results.PdetAnswer), schema_of(results.VtAnswer)
MassShares = schema_of(results.MassShares)
EfficiencyAnswer, EfficiencyAnswers = schema_of(results.EfficiencyAnswer), schema_of(results.EfficiencyAnswers)
DetectionsAnswer, DetectionsAnswers = schema_of(results.DetectionsAnswer), schema_of(results.DetectionsAnswers)

InjectionsAnswer = schema_of(results.InjectionsAnswer)


class ModelCard(Card):
    """What a model is, where it holds, what it was made from and how well it scores."""

    name: str
    sha256: str
    runs: list[str] = Field([], description="For a sum: the names of its runs")


class ModelCards(Schema):
    models: list[ModelCard]


class NamedPopulation(Schema):
    name: str
    population: dict[str, Any] = Field(description="Its parts, as /efficiency takes them")
    rate: Rate | None = Field(description="Null unless it is a fit to a catalogue, or for forecasts")


class NamedPopulations(Schema):
    populations: list[NamedPopulation]


class Health(Schema):
    status: Literal["live", "ready"]


class Fault(Schema):
    field: str | None
    row: int | None = Field(description="Counted from zero")
    message: str
    code: FaultCode = Field("invalid", description="What kind of fault it is; stable across releases")


class Problem(Schema):
    """An RFC 9457 problem document, with the first twenty faults."""

    type: str
    title: str
    status: int
    detail: str
    errors: list[Fault]
