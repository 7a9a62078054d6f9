"""The routes. Their schemas are in `contract`, because bodies are parsed by the workers and not by FastAPI."""

from pathlib import Path
from typing import Annotated

import fastapi
from fastapi import APIRouter, Request, Response
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import FileResponse

from gwpdet.errors import UnknownModelError
from gwpdet.populations.reference import CATALOGUE_RATES, FORECAST_RATES, REFERENCE_POPULATIONS
from gwpdet_service import contract, monitoring
from gwpdet_service.bodies.writing import json_response
from gwpdet_service.jobs import Job
from gwpdet_service.problems import RefusalError
from gwpdet_service.sizes import likely_size

router = APIRouter()
EXPLORER = Path(__file__).parent / "explorer"


async def _from_a_worker(route: str, request: Request) -> Response:
    """Hand a request to a worker process, and return its response. The gate has already read the body."""
    content = request.state.body
    job = Job(
        route=route,
        content=content,
        content_type=request.headers.get("content-type", ""),
        query=request.query_params.multi_items(),
        accept=request.headers.get("accept", ""),
    )
    size = likely_size(route, content, request.scope["query_string"])
    reply = await request.app.state.pools.answer(job, size, request.is_disconnected)
    monitoring.BINARIES.inc(reply.binaries)
    request.state.ticket.hold(len(reply.response.body))
    return reply.response


@router.post("/pdet", **contract.PDET)
async def pdet(request: Request) -> Response:
    """The probability that a merger at a random time in the run was detected, for each binary."""
    return await _from_a_worker("/pdet", request)


@router.post("/vt", **contract.VT)
async def vt(request: Request) -> Response:
    """The sensitive volume of each binary, in Gpc³ yr, and a simulated catalogue's totals."""
    return await _from_a_worker("/vt", request)


@router.post("/efficiency", **contract.EFFICIENCY)
async def efficiency(request: Request) -> Response:
    """The fraction of a population that was detected, its sensitive volume, and the detections to expect."""
    return await _from_a_worker("/efficiency", request)


@router.post("/detections", **contract.DETECTIONS)
async def detections(request: Request) -> Response:
    """A mock catalogue of detections from a population, or from a table of simulated binaries."""
    return await _from_a_worker("/detections", request)


@router.post("/injections", **contract.INJECTIONS)
async def injections(request: Request) -> Response:
    """Weighted draws that stand in for found injections, to reweight to any population."""
    return await _from_a_worker("/injections", request)


@router.get("/populations", **contract.POPULATIONS)
def populations() -> Response:
    """The populations that can be asked for by name, with the rates of the catalogues' fits and the forecasts."""
    named = REFERENCE_POPULATIONS.items()
    rates = CATALOGUE_RATES | FORECAST_RATES
    listed = [{"name": name, "population": parts, "rate": rates.get(name)} for name, parts in named]
    return json_response({"populations": listed})


@router.get("/models", **contract.MODELS)
def models(request: Request) -> Response:
    """Every model's card."""
    return json_response({"models": request.app.state.emulator.models()})


@router.get("/models/{name}", **contract.MODEL)
def model(
    request: Request, name: Annotated[str, fastapi.Path(examples=["o3"], openapi_examples={"A run": {"value": "o3"}})]
) -> Response:
    """One model's or sum's run, threshold, observing time, domain, data, accuracy and checksums."""
    try:
        return json_response(request.app.state.emulator.card(name))
    except UnknownModelError as error:
        raise RefusalError(404, error.errors[0].message, code=error.code) from None


@router.get("/health/live", **contract.LIVE)
async def live() -> Response:
    """Answers whenever the process does."""
    return json_response({"status": "live"})


@router.get("/health/ready", **contract.READY)
async def ready(request: Request) -> Response:
    """Ready once the default model has answered. The others load when they are first asked for."""
    if not request.app.state.ready:
        raise RefusalError(503, "the models are not loaded", {"Retry-After": "1"})
    return json_response({"status": "ready"})


@router.get("/metrics", **contract.METRICS)
def metrics() -> Response:
    """Prometheus metrics."""
    return Response(monitoring.exposition(), media_type=CONTENT_TYPE_LATEST)


@router.get("/", include_in_schema=False)
async def explorer() -> Response:
    policy = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"
    return FileResponse(EXPLORER / "index.html", headers={"Content-Security-Policy": policy})
