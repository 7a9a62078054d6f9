"""What each route takes and gives, with examples, for the OpenAPI schema.

Each constant holds keyword arguments for its route's decorator in `routes`. The names of schemas refer to the
components that `contract` makes.
"""

from typing import Any

from gwpdet.io import arrow
from gwpdet.populations.reference import FIDUCIAL, REFERENCE_POPULATIONS
from gwpdet_service import problems
from gwpdet_service.bodies.requests import CSV, JSON

Json = dict[str, Any]

COMPONENT_PATH = "#/components/schemas/{model}"
# FastAPI would merge `responses` with its own guesses. So ours wait under this key, until `contract` swaps them in.
RESPONSES_KEY = "x-responses"

_MEANING_OF_STATUS = {
    401: "The service has an API key, and it was not given",
    404: "No model has this name",
    408: "The body arrived too slowly",
    413: "The request is past a limit on bytes, binaries, network evaluations or time",
    415: "The Content-Type or Content-Encoding is not one that is read",
    422: "The input is invalid",
    503: "The service is busy or not ready; try again after Retry-After seconds",
}
_ERRORS_OF_COMPUTING = (401, 408, 413, 415, 422, 503)


def reference(name: str) -> Json:
    """Return a reference to one of the schema's components.

    Args:
        name: The component's name, such as PdetAnswer.
    """
    return {"$ref": COMPONENT_PATH.format(model=name)}


def _json_content(*schema_names: str, **examples: Any) -> Json:
    """Describe a JSON body that follows any one of these schemas. Each keyword is an example's name."""
    references = [reference(name) for name in schema_names]
    content: Json = {"schema": references[0] if len(references) == 1 else {"anyOf": references}}
    if examples:
        content["examples"] = {name: {"value": example} for name, example in examples.items()}
    return content


def _text_content(example: str | None = None) -> Json:
    """Describe a body of text, such as CSV."""
    content: Json = {"schema": {"type": "string"}}
    if example:
        content["example"] = example
    return content


_ARROW_CONTENT = {"schema": {"type": "string", "format": "binary"}}


def _operation(name: str, answer: Json, errors: tuple[int, ...] = ()) -> Json:
    """Describe a route by its answer in each media type, and by the statuses of its errors."""
    responses = {"200": {"description": "The answer", "content": answer}}
    problem = {problems.MEDIA_TYPE: _json_content("Problem")}
    for status in errors:
        responses[str(status)] = {"description": _MEANING_OF_STATUS[status], "content": problem}
    return {"operation_id": name, "openapi_extra": {RESPONSES_KEY: responses}}


def _computing_operation(name: str, body: Json, answer: Json) -> Json:
    """Describe a route that computes, by its body and its answer in each media type."""
    operation = _operation(name, answer, _ERRORS_OF_COMPUTING)
    operation["openapi_extra"]["requestBody"] = {"required": True, "content": body}
    operation["openapi_extra"]["security"] = [{}, {"key": []}]  # The empty choice is for a service that has no key.
    return operation


_ONE_BINARY = {"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4}
_TWO_SOURCES = {"mass_1_source": [30, 10], "mass_2_source": [25, 8]}
_ONE_SOURCE_AS_CSV = "mass_1_source,mass_2_source\n30,25\n"

PDET = _computing_operation(
    "pdet",
    body={
        JSON: _json_content(
            "PdetRequest",
            columns={"binaries": _ONE_BINARY | {"redshift": [0.1, 0.4, 0.8], "a_1": 0.3, "a_2": 0.1}},
            rows={"binaries": [_ONE_BINARY], "fill": "draw", "seed": 1},
            loud={"binaries": _ONE_BINARY, "model": "et", "min_snr": 100, "details": True},
            mergers={
                "binaries": _ONE_BINARY | {"redshift": [1, 5, 20], "weight": [900, 90, 10]},
                "model": "et",
                "duration_yr": 1,
                "bins": {"redshift": [0, 10, 30]},
            },
        ),
        CSV: _text_content("mass_1_source,mass_2_source,redshift\n30,25,0.4\n"),
        arrow.MEDIA_TYPE: _ARROW_CONTENT,
    },
    answer={JSON: _json_content("PdetAnswer"), CSV: _text_content(), arrow.MEDIA_TYPE: _ARROW_CONTENT},
)

VT = _computing_operation(
    "vt",
    body={
        JSON: _json_content(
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
        ),
        CSV: _text_content(_ONE_SOURCE_AS_CSV),
        arrow.MEDIA_TYPE: _ARROW_CONTENT,
    },
    answer={JSON: _json_content("VtAnswer"), CSV: _text_content(), arrow.MEDIA_TYPE: _ARROW_CONTENT},
)

EFFICIENCY = _computing_operation(
    "efficiency",
    body={
        JSON: _json_content(
            "EfficiencyRequest",
            paper={"hyperparameters": FIDUCIAL},
            rate={"population": "gwtc5_bbh", "model": "o4b", "n_observed": 104},
            forecast={"population": "forecast_bbh", "model": "et_2ce"},
            changed={"population": {"name": "gwtc5_bbh", "spin": {"model": "uniform"}}, "model": "o4b"},
            parts={"population": REFERENCE_POPULATIONS["injected_bbh"], "rate": {"value": 28, "redshift": 0.2}},
        ),
    },
    answer={JSON: _json_content("EfficiencyAnswer", "EfficiencyAnswers")},
)

DETECTIONS = _computing_operation(
    "detections",
    body={
        JSON: _json_content(
            "DetectionsRequest",
            "CatalogueDetectionsRequest",
            paper={"hyperparameters": FIDUCIAL, "n_detections": 10, "seed": 1},
            observed={"population": "gwtc5_bbh", "model": "o4b", "n_detections": 10, "posterior_samples": 5},
            catalogue={"binaries": _TWO_SOURCES, "n_detections": 10},
        ),
        CSV: _text_content(_ONE_SOURCE_AS_CSV),
        arrow.MEDIA_TYPE: _ARROW_CONTENT,
    },
    answer={JSON: _json_content("DetectionsAnswer", "DetectionsAnswers"), arrow.MEDIA_TYPE: _ARROW_CONTENT},
)

# The example in CSV needs this in its query. /docs sends it with every example, so those in JSON must agree with it.
QUERY_EXAMPLES = {"n_detections": 10}

INJECTIONS = _computing_operation(
    "injections",
    body={
        JSON: _json_content(
            "InjectionsRequest",
            broad={"n_samples": 64},
            concentrated={"population": "gwtc4_bbh", "broad_share": 0.25, "model": "gwtc4", "n_samples": 64},
        ),
    },
    answer={JSON: _json_content("InjectionsAnswer"), arrow.MEDIA_TYPE: _ARROW_CONTENT},
)

POPULATIONS = _operation("populations", answer={JSON: _json_content("NamedPopulations")})
MODELS = _operation("models", answer={JSON: _json_content("ModelCards")})
MODEL = _operation("model", answer={JSON: _json_content("ModelCard")}, errors=(404,))
LIVE = _operation("live", answer={JSON: _json_content("Health", live={"status": "live"})})
READY = _operation("ready", answer={JSON: _json_content("Health", ready={"status": "ready"})}, errors=(503,))
METRICS = _operation("metrics", answer={"text/plain": _text_content()})
