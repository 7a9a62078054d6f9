"""The routes. Their schemas are in `contract`, because bodies are parsed off the event loop and not by FastAPI."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import fastapi
from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import FileResponse

from gwpdet.errors import UnknownModelError
from gwpdet.populations.reference import CATALOGUE_RATES, FORECAST_RATES, REFERENCE_POPULATIONS
from gwpdet.selection.costs import Steps
from gwpdet.selection.detections import catalogue_detections
from gwpdet.selection.detections import detections as draw_detections
from gwpdet.selection.efficiency import efficiency as find_efficiency
from gwpdet.selection.injections import injections as draw_injections
from gwpdet.selection.probability import evaluate
from gwpdet.selection.requests import (
    CatalogueDetectionsOptions,
    CommonOptions,
    DetectionsRequest,
    EfficiencyRequest,
    InjectionsRequest,
    PdetOptions,
    TableOptions,
    VtOptions,
)
from gwpdet.selection.volumes import sensitive_vt
from gwpdet_service import contract, monitoring
from gwpdet_service.bodies.requests import Body
from gwpdet_service.bodies.writing import (
    description_response,
    detections_response,
    injections_response,
    json_response,
    pdet_response,
)
from gwpdet_service.models import Models
from gwpdet_service.problems import RefusalError

router = APIRouter()
EXPLORER = Path(__file__).parent / "explorer"


async def _compute(request: Request, work: Callable[[Body, Models], Steps[Response]]) -> Response:
    state, admitted = request.app.state, request.scope["state"]
    query = request.query_params.multi_items() if request.scope["query_string"] else []
    body = Body(admitted["body"], request.headers.get("content-type", ""), query, state.settings)
    response = await state.lanes.run(work(body, state.models), request.is_disconnected)
    admitted["ticket"].hold(len(response.body))
    return response


def _for_a_table(body: Body, models: Models, schema: type[TableOptions], answer: Callable[..., Any]) -> Steps[Any]:
    columns, options = yield from body.table_request(schema)
    model = yield from models.chosen_by(options)
    return (yield from answer(model, columns, options, body.limits))


def _for_a_population(
    body: Body, models: Models, schema: type[CommonOptions], answer: Callable[..., Any]
) -> Steps[Any]:
    options = yield from body.population_request(schema)
    model = yield from models.chosen_by(options)
    return (yield from answer(model, options, body.limits))


@router.post("/pdet", **contract.PDET)
async def pdet(request: Request) -> Response:
    """The probability that a merger at a random time in the run was detected, for each binary."""

    def work(body: Body, models: Models) -> Steps[Response]:
        answer = yield from _for_a_table(body, models, PdetOptions, evaluate)
        monitoring.BINARIES.inc(len(answer.pdet))
        return pdet_response(answer, request.headers.get("accept", ""))

    return await _compute(request, work)


@router.post("/vt", **contract.VT)
async def vt(request: Request) -> Response:
    """The sensitive volume of each binary, in Gpc³ yr, and a simulated catalogue's totals."""

    def work(body: Body, models: Models) -> Steps[Response]:
        answer = yield from _for_a_table(body, models, VtOptions, sensitive_vt)
        return pdet_response(answer, request.headers.get("accept", ""))

    return await _compute(request, work)


@router.post("/efficiency", **contract.EFFICIENCY)
async def efficiency(request: Request) -> Response:
    """The fraction of a population that was detected, its sensitive volume, and the detections to expect."""

    def work(body: Body, models: Models) -> Steps[Response]:
        return json_response((yield from _for_a_population(body, models, EfficiencyRequest, find_efficiency)))

    return await _compute(request, work)


@router.post("/detections", **contract.DETECTIONS)
async def detections(request: Request) -> Response:
    """A mock catalogue of detections from a population, or from a table of simulated binaries."""

    def work(body: Body, models: Models) -> Steps[Response]:
        if (yield from body.has_table()):
            answer = yield from _for_a_table(body, models, CatalogueDetectionsOptions, catalogue_detections)
        else:
            answer = yield from _for_a_population(body, models, DetectionsRequest, draw_detections)
        return detections_response(answer, request.headers.get("accept", ""))

    return await _compute(request, work)


@router.post("/injections", **contract.INJECTIONS)
async def injections(request: Request) -> Response:
    """Weighted draws that stand in for found injections, to reweight to any population."""

    def work(body: Body, models: Models) -> Steps[Response]:
        answer = yield from _for_a_population(body, models, InjectionsRequest, draw_injections)
        return injections_response(answer, request.headers.get("accept", ""))

    return await _compute(request, work)


@router.get("/populations", **contract.POPULATIONS)
def populations() -> Response:
    """The populations that can be asked for by name, with the rates of the catalogues' fits and the forecasts."""
    named = REFERENCE_POPULATIONS.items()
    rates = CATALOGUE_RATES | FORECAST_RATES
    listed = [{"name": name, "population": parts, "rate": rates.get(name)} for name, parts in named]
    return description_response({"populations": listed})


@router.get("/models", **contract.MODELS)
def models(request: Request) -> Response:
    """Every model's card."""
    return description_response({"models": request.app.state.models.emulator.models()})


@router.get("/models/{name}", **contract.MODEL)
def model(
    request: Request, name: Annotated[str, fastapi.Path(examples=["o3"], openapi_examples={"A run": {"value": "o3"}})]
) -> Response:
    """One model's or sum's run, threshold, observing time, domain, data, accuracy and checksums."""
    try:
        return description_response(request.app.state.models.emulator.card(name))
    except UnknownModelError as error:
        raise RefusalError(404, error.errors[0].message, code=error.code) from None


@router.get("/health/live", **contract.LIVE)
async def live() -> Response:
    """Answers whenever the process does."""
    return description_response({"status": "live"})


@router.get("/health/ready", **contract.READY)
async def ready(request: Request) -> Response:
    """Ready once the default model has answered. The others load when they are first asked for."""
    if not request.app.state.ready:
        raise RefusalError(503, "the models are not loaded", {"Retry-After": "1"})
    return description_response({"status": "ready"})


@router.get("/metrics", **contract.METRICS)
def metrics() -> Response:
    """Prometheus metrics."""
    return Response(monitoring.exposition(), media_type=CONTENT_TYPE_LATEST)


@router.get("/", include_in_schema=False)
async def explorer() -> Response:
    policy = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"
    return FileResponse(EXPLORER / "index.html", headers={"Content-Security-Policy": policy})
