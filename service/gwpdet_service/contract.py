"""The OpenAPI schema: what each route takes and gives, with units, ranges and examples."""

from typing import Any

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema

from gwpdet.binaries import histories
from gwpdet.binaries.fields import ALIASES, BARE_NAMES, FIELDS, OWN_NAMES, Kind
from gwpdet.io import arrow
from gwpdet.populations.reference import FIDUCIAL, REFERENCE_POPULATIONS
from gwpdet.requests import (
    CatalogueDetectionsOptions,
    DetectionsRequest,
    EfficiencyRequest,
    InjectionsRequest,
    PdetOptions,
    VtOptions,
)
from gwpdet_service import answers, problems
from gwpdet_service.bodies.requests import CSV, JSON

Json = dict[str, Any]
_COMPONENT = "#/components/schemas/{model}"
_MODELS = (
    PdetOptions,
    VtOptions,
    CatalogueDetectionsOptions,
    answers.VtAnswer,
    EfficiencyRequest,
    DetectionsRequest,
    InjectionsRequest,
    answers.InjectionsAnswer,
    answers.PdetAnswer,
    answers.EfficiencyAnswers,
    answers.DetectionsAnswers,
    answers.ModelCards,
    answers.NamedPopulations,
    answers.Health,
    answers.Problem,
)
_ERRORS = {
    401: "The service has an API key, and it was not given",
    404: "No model has this name",
    408: "The body arrived too slowly",
    413: "Past a limit on bytes, binaries, network evaluations or time",
    415: "A Content-Type or Content-Encoding that is not read",
    422: "Invalid input",
    503: "Busy or not ready; try again after Retry-After seconds",
}
_QUERY_EXAMPLES = {"n_detections": 10}  # which the example in CSV needs, and those in JSON agree with
_ARROW = {"schema": {"type": "string", "format": "binary"}}


def _reference(name: str) -> Json:
    return {"$ref": _COMPONENT.format(model=name)}


def _json(schema: str | Json, **examples: Any) -> Json:
    content: Json = {"schema": _reference(schema) if isinstance(schema, str) else schema}
    return {JSON: content | ({"examples": {name: {"value": v} for name, v in examples.items()}} if examples else {})}


def _route(name: str, answer: Json, errors: tuple[int, ...] = (), **extra: Any) -> Json:
    problem = {problems.MEDIA_TYPE: {"schema": _reference("Problem")}}
    responses = {"200": {"description": "The answer", "content": answer}}
    responses |= {str(status): {"description": _ERRORS[status], "content": problem} for status in errors}
    return {"operation_id": name, "openapi_extra": {"x-responses": responses, **extra}}


def _computing(name: str, body: Json, answer: Json, **extra: Any) -> Json:
    request = {"required": True, "content": body}
    return _route(
        name, answer, (401, 408, 413, 415, 422, 503), requestBody=request, security=[{}, {"key": []}], **extra
    )


def _cell(kind: Kind) -> Json:
    cell: Json = {"type": ["number", "null"]}
    if kind.low > -1e300:
        cell |= {"exclusiveMinimum": 0} if kind.low > 0 else {"minimum": kind.low}
    return cell | ({"maximum": kind.high} if kind.high < 1e300 else {})


def _binary_schemas() -> Json:
    cells = {name: _cell(field.kind) | {"description": field.kind.expected} for name, field in FIELDS.items()}
    cells |= {alias: cells[ours] | {"description": f"the same as {ours}"} for alias, ours in ALIASES.items()}
    by_tool = BARE_NAMES | OWN_NAMES
    for name in dict.fromkeys(name for names in by_tool.values() for name in names):
        meanings = ", ".join(f"{names[name]} under {tool}" for tool, names in by_tool.items() if name in names)
        cells[name] = {"type": ["number", "null"], "description": f"by convention or code: {meanings}"}

    for name in histories.NAMES:
        cells[name] = {
            "type": ["number", "null"],
            "description": "of a binary's past; see the manual's page on catalogues",
        }

    def column(cell: Json) -> Json:
        number = {key: value for key, value in cell.items() if key != "description"}
        return {"description": cell["description"], "anyOf": [number, {"type": "array", "items": number}]}

    needs = "Two masses and a distance are needed. Spins left out are zero, and angles left out are isotropic."
    shape = {"type": "object", "additionalProperties": False}
    return {
        "Binary": shape | {"description": needs, "properties": cells},
        "BinaryColumns": shape
        | {
            "description": f"{needs} One number fills a column.",
            "properties": {n: column(c) for n, c in cells.items()},
        },
    }


_ONE_BINARY = {"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4}
_TWO_SOURCES = {"mass_1_source": [30, 10], "mass_2_source": [25, 8]}
PDET = _computing(
    "pdet",
    _json(
        "PdetRequest",
        columns={"binaries": _ONE_BINARY | {"redshift": [0.1, 0.4, 0.8], "a_1": 0.3, "a_2": 0.1}},
        rows={"binaries": [_ONE_BINARY], "fill": "draw", "seed": 1},
        loud={"binaries": _ONE_BINARY, "model": "et", "min_snr": 100, "details": True},
    )
    | {CSV: {"schema": {"type": "string"}, "example": "mass_1_source,mass_2_source,redshift\n30,25,0.4\n"}}
    | {arrow.MEDIA_TYPE: _ARROW},
    _json("PdetAnswer") | {CSV: {"schema": {"type": "string"}}, arrow.MEDIA_TYPE: _ARROW},
)
VT = _computing(
    "vt",
    _json(
        "VtRequest",
        runs={"binaries": _TWO_SOURCES, "model": "gwtc4"},
        catalogue={
            "binaries": _TWO_SOURCES | {"delay_time_myr": [5000, 100]},
            "formation": {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9},
            "mass_evolved": 1e6,
            "formation_rate": 1.5e7,
            "merger_rate_at": [0, 0.2, 1],
            "bins": {"redshift": [0, 0.5, 3]},
        },
    )
    | {CSV: {"schema": {"type": "string"}, "example": "mass_1_source,mass_2_source\n30,25\n"}}
    | {arrow.MEDIA_TYPE: _ARROW},
    _json("VtAnswer") | {CSV: {"schema": {"type": "string"}}, arrow.MEDIA_TYPE: _ARROW},
)
EFFICIENCY = _computing(
    "efficiency",
    _json(
        "EfficiencyRequest",
        paper={"hyperparameters": FIDUCIAL},
        rate={"population": "gwtc5_bbh", "model": "o4b", "n_observed": 104},
        forecast={"population": "forecast_bbh", "model": "et_2ce"},
        changed={"population": {"name": "gwtc5_bbh", "spin": {"model": "uniform"}}, "model": "o4b"},
        parts={"population": REFERENCE_POPULATIONS["injected_bbh"], "rate": {"value": 28, "redshift": 0.2}},
    ),
    _json({"anyOf": [_reference("EfficiencyAnswer"), _reference("EfficiencyAnswers")]}),
)
DETECTIONS = _computing(
    "detections",
    _json(
        {"anyOf": [_reference("DetectionsRequest"), _reference("CatalogueDetectionsRequest")]},
        paper={"hyperparameters": FIDUCIAL, "n_detections": 10, "seed": 1},
        observed={"population": "gwtc5_bbh", "model": "o4b", "n_detections": 10, "posterior_samples": 5},
        catalogue={"binaries": _TWO_SOURCES, "n_detections": 10},
    )
    | {
        CSV: {"schema": {"type": "string"}, "example": "mass_1_source,mass_2_source\n30,25\n"},
        arrow.MEDIA_TYPE: _ARROW,
    },
    _json({"anyOf": [_reference("DetectionsAnswer"), _reference("DetectionsAnswers")]}) | {arrow.MEDIA_TYPE: _ARROW},
)
INJECTIONS = _computing(
    "injections",
    _json(
        "InjectionsRequest",
        broad={"n_samples": 64},
        concentrated={"population": "gwtc4_bbh", "broad_share": 0.25, "model": "gwtc4", "n_samples": 64},
    ),
    _json("InjectionsAnswer") | {arrow.MEDIA_TYPE: _ARROW},
)
POPULATIONS = _route("populations", _json("NamedPopulations"))
MODELS = _route("models", _json("ModelCards"))
MODEL = _route("model", _json("ModelCard"), (404,))
LIVE = _route("live", _json("Health", live={"status": "live"}))
READY = _route("ready", _json("Health", ready={"status": "ready"}), (503,))
METRICS = _route("metrics", {"text/plain": {"schema": {"type": "string"}}})


def openapi(app: FastAPI) -> Json:
    document = get_openapi(title=app.title, version=app.version, description=app.description, routes=app.routes)
    for operation in (operation for path in document["paths"].values() for operation in path.values()):
        operation["responses"] = operation.pop("x-responses")

    schemas = models_json_schema([(model, "validation") for model in _MODELS], ref_template=_COMPONENT)[1]["$defs"]
    binaries = {"anyOf": [_reference("BinaryColumns"), {"type": "array", "items": _reference("Binary")}]}
    cosmology = {"type": "string", "description": "An astropy name, or H0=67.9,Om0=0.3065"}
    schemas |= _binary_schemas()
    for route, title in (("/pdet", "Pdet"), ("/vt", "Vt"), ("/detections", "CatalogueDetections")):
        options = schemas.pop(f"{title}Options")
        fields = {"binaries": binaries} | options["properties"]
        schemas[f"{title}Request"] = options | {
            "title": f"{title}Request",
            "required": ["binaries"],
            "properties": fields,
        }
        in_query = options["properties"] | {"cosmology": cosmology}
        document["paths"][route]["post"]["parameters"] = [_in_query(name, in_query[name]) for name in in_query]
    key = {"type": "http", "scheme": "bearer", "description": "Needed only if GWPDET_API_KEY is set"}
    document["components"] = {"schemas": dict(sorted(schemas.items())), "securitySchemes": {"key": key}}
    return document


def _in_query(name: str, schema: Json) -> Json:
    """With no default, which Swagger UI would send: an option may not be in both the query and the body."""
    own = {key: value for key, value in schema.get("anyOf", [schema])[0].items() if key != "default"}
    meaning = schema.get("description") or own.get("description", "")
    if own.get("type", "array") == "array":
        own, meaning = {"type": "string"}, f"{meaning}. In a query, as JSON"
    example = {"example": _QUERY_EXAMPLES[name]} if name in _QUERY_EXAMPLES else {}
    return {"name": name, "in": "query", "description": meaning, "schema": own, **example}
