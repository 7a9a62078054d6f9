"""Assembling the OpenAPI schema from the routes, the requests, the answers and the names of a binary's fields."""

from fastapi import FastAPI
from fastapi.openapi.utils import get_openapi
from pydantic.json_schema import models_json_schema

from gwpdet import requests, results
from gwpdet.binaries import histories
from gwpdet.binaries.fields import ALIASES, BARE_NAMES, CODE_SPECIFIC_NAMES, FIELDS, Kind
from gwpdet_service import answers
from gwpdet_service.operations import COMPONENT_PATH, QUERY_EXAMPLES, RESPONSES_KEY, Json, reference

# The schema has a component for each of these, and for every model that they contain.
_MODELS = (
    requests.PdetOptions,
    requests.VtOptions,
    requests.CatalogueDetectionsOptions,
    requests.EfficiencyRequest,
    requests.DetectionsRequest,
    requests.InjectionsRequest,
    answers.schema_of(results.PdetAnswer),
    answers.schema_of(results.VtAnswer),
    answers.schema_of(results.EfficiencyAnswers),
    answers.schema_of(results.DetectionsAnswers),
    answers.schema_of(results.InjectionsAnswer),
    answers.ModelCards,
    answers.NamedPopulations,
    answers.Health,
    answers.Problem,
)

# The routes that take a table, each with the start of the names of its components, as in PdetOptions and PdetRequest.
_TABLE_ROUTES = {"/pdet": "Pdet", "/vt": "Vt", "/detections": "CatalogueDetections"}

_NO_BOUND = 1e300  # A field's bound beyond this only keeps its values finite, and is left out of the schema.


def openapi(app: FastAPI) -> Json:
    """Return the OpenAPI schema. It takes most of a second to build.

    Args:
        app: The application, with all its routes.
    """
    document = get_openapi(title=app.title, version=app.version, description=app.description, routes=app.routes)
    for operations in document["paths"].values():
        for operation in operations.values():
            operation["responses"] = operation.pop(RESPONSES_KEY)

    _, definitions = models_json_schema([(model, "validation") for model in _MODELS], ref_template=COMPONENT_PATH)
    schemas = definitions["$defs"] | _schemas_of_binaries()

    # A table's options come beside its binaries in a JSON body. They can also come in the query, as they must for CSV.
    for route, prefix in _TABLE_ROUTES.items():
        options = schemas.pop(f"{prefix}Options")
        schemas[f"{prefix}Request"] = _with_binaries(options, title=f"{prefix}Request")
        document["paths"][route]["post"]["parameters"] = _query_parameters(options)

    key_scheme = {"type": "http", "scheme": "bearer", "description": "Needed only if GWPDET_API_KEY is set"}
    document["components"] = {"schemas": dict(sorted(schemas.items())), "securitySchemes": {"key": key_scheme}}
    return document


def _with_binaries(options: Json, title: str) -> Json:
    """Return the schema of a JSON body that has these options, and its binaries as either columns or rows."""
    as_columns = reference("BinaryColumns")
    as_rows = {"type": "array", "items": reference("Binary")}
    properties = {"binaries": {"anyOf": [as_columns, as_rows]}} | options["properties"]
    return options | {"title": title, "required": ["binaries"], "properties": properties}


def _query_parameters(options: Json) -> list[Json]:
    """Return a parameter of the query string for each of these options."""
    cosmology_as_text = {"type": "string", "description": "An astropy name, or H0=67.9,Om0=0.3065"}
    properties = options["properties"] | {"cosmology": cosmology_as_text}
    return [_query_parameter(name, schema) for name, schema in properties.items()]


def _query_parameter(name: str, option_schema: Json) -> Json:
    """Return one option as a parameter of the query string."""
    # An option that may be null is a union, whose first choice is its true type.
    choices = option_schema.get("anyOf", [option_schema])
    value_schema = dict(choices[0])
    # Swagger UI would send a default, and an option may not be in both the query and the body.
    value_schema.pop("default", None)
    description = option_schema.get("description") or value_schema.get("description", "")

    is_a_list_or_object = "type" not in value_schema or value_schema["type"] == "array"
    if is_a_list_or_object:
        value_schema = {"type": "string"}
        description = f"{description.removesuffix('.')}. In a query, as JSON"

    parameter: Json = {"name": name, "in": "query", "description": description, "schema": value_schema}
    if name in QUERY_EXAMPLES:
        parameter["example"] = QUERY_EXAMPLES[name]
    return parameter


def _schemas_of_binaries() -> Json:
    """Return the components for one binary, and for many binaries as columns."""
    cells = _schemas_of_cells()
    columns = {name: _column_of(cell) for name, cell in cells.items()}
    description = "Two masses and a distance are needed. Spins left out are zero, and angles left out are isotropic."
    closed_object = {"type": "object", "additionalProperties": False}
    return {
        "Binary": {**closed_object, "description": description, "properties": cells},
        "BinaryColumns": {
            **closed_object,
            "description": f"{description} One number fills a column.",
            "properties": columns,
        },
    }


def _schemas_of_cells() -> Json:
    """Return the schema of one value under each name that a binary's field can have."""
    cells = {name: _cell_in_range(field.kind) for name, field in FIELDS.items()}
    for alias, our_name in ALIASES.items():
        cells[alias] = cells[our_name] | {"description": f"the same as {our_name}"}

    # A name such as mass_1 or distance means different things to different tools.
    meanings_by_name: dict[str, list[str]] = {}
    for tool, our_names in (BARE_NAMES | CODE_SPECIFIC_NAMES).items():
        for name, our_name in our_names.items():
            meanings_by_name.setdefault(name, []).append(f"{our_name} under {tool}")
    for name, meanings in meanings_by_name.items():
        cells[name] = {"type": ["number", "null"], "description": f"by convention or code: {', '.join(meanings)}"}

    of_a_history = "of a binary's past; see the manual's page on catalogues"
    for name in histories.HISTORY_NAMES:
        cells[name] = {"type": ["number", "null"], "description": of_a_history}
    return cells


def _cell_in_range(kind: Kind) -> Json:
    """Return the schema of one value of some kind, such as a mass or a cosine, with its bounds."""
    cell: Json = {"type": ["number", "null"]}
    if kind.low > 0:  # Such a bound is the smallest positive float.
        cell["exclusiveMinimum"] = 0
    elif kind.low > -_NO_BOUND:
        cell["minimum"] = kind.low
    if kind.high < _NO_BOUND:
        cell["maximum"] = kind.high
    cell["description"] = kind.expected
    return cell


def _column_of(cell: Json) -> Json:
    """Return the schema of a column of such cells: a list of them, or one that stands for all."""
    number = dict(cell)
    description = number.pop("description")
    return {"description": description, "anyOf": [number, {"type": "array", "items": number}]}
