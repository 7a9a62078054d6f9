"""The routes. A route's docstring is its description in the OpenAPI schema.

The workers parse the bodies, so FastAPI cannot work out their schemas. Those are declared in `operations`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import fastapi
from fastapi import APIRouter, Request, Response
from fastapi.routing import APIRoute
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import FileResponse

from gwpdet.errors import UnknownModelError
from gwpdet.populations.reference import CATALOGUE_RATES, FORECAST_RATES, REFERENCE_POPULATIONS
from gwpdet_service import monitoring, operations
from gwpdet_service.bodies.writing import json_response
from gwpdet_service.jobs import Job
from gwpdet_service.problems import RefusalError, unavailable
from gwpdet_service.sizes import likely_size


class _ComputingRoute(APIRoute):
    """A route whose function takes the request and returns the response, so FastAPI has no parameters to solve for."""

    def get_route_handler(self) -> Callable[..., Any]:
        """Return the route's function itself."""
        return self.endpoint


computing_router = APIRouter(route_class=_ComputingRoute)
router = APIRouter()
EXPLORER_FOLDER = Path(__file__).parent / "explorer"
# The explorer page may load nothing from another host, and no other page may frame it.
_EXPLORER_POLICY = "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'"

_ModelName = Annotated[str, fastapi.Path(examples=["o3"], openapi_examples={"A run": {"value": "o3"}})]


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
    # The answer stays in memory until it has been sent, so it counts against the bytes that may wait.
    request.state.ticket.hold(len(reply.response.body))
    return reply.response


@computing_router.post("/pdet", **operations.PDET)
async def pdet(request: Request) -> Response:
    """For each binary, return the probability that a merger at a random time in the run was detected."""
    return await _from_a_worker("/pdet", request)


@computing_router.post("/vt", **operations.VT)
async def vt(request: Request) -> Response:
    """Return the sensitive volume of each binary, in Gpc³ yr, and a simulated catalogue's totals."""
    return await _from_a_worker("/vt", request)


@computing_router.post("/efficiency", **operations.EFFICIENCY)
async def efficiency(request: Request) -> Response:
    """Return the fraction of a population that was detected, its sensitive volume, and the detections to expect."""
    return await _from_a_worker("/efficiency", request)


@computing_router.post("/detections", **operations.DETECTIONS)
async def detections(request: Request) -> Response:
    """Draw a mock catalogue of detections from a population, or from a table of simulated binaries."""
    return await _from_a_worker("/detections", request)


@computing_router.post("/injections", **operations.INJECTIONS)
async def injections(request: Request) -> Response:
    """Draw weighted binaries that stand in for found injections, and can be reweighted to any population."""
    return await _from_a_worker("/injections", request)


@router.get("/populations", **operations.POPULATIONS)
def populations() -> Response:
    """List the populations that can be asked for by name, with the rates of the catalogues' fits and the forecasts."""
    rates = CATALOGUE_RATES | FORECAST_RATES
    entries = []
    for name, parts in REFERENCE_POPULATIONS.items():
        entries.append({"name": name, "population": parts, "rate": rates.get(name)})
    return json_response({"populations": entries})


@router.get("/models", **operations.MODELS)
def models(request: Request) -> Response:
    """List the models, each with the card that describes it."""
    return json_response({"models": request.app.state.emulator.models()})


@router.get("/models/{name}", **operations.MODEL)
def model(request: Request, name: _ModelName) -> Response:
    """Return the card of one run or a sum: its threshold, observing time, domain, data, accuracy and checksums."""
    try:
        return json_response(request.app.state.emulator.card(name))
    except UnknownModelError as error:
        # In a body, an unknown model is invalid input. Here the name is part of the path.
        raise RefusalError(404, error.errors[0].message, code=error.code) from None


@router.get("/health/live", **operations.LIVE)
async def live() -> Response:
    """Say that the server is running. It answers even while heavy requests are being computed."""
    return json_response({"status": "live"})


@router.get("/health/ready", **operations.READY)
async def ready(request: Request) -> Response:
    """Say whether the default model has answered in every worker. The others load when they are first asked for."""
    if not request.app.state.ready:
        raise unavailable("the models are not loaded")
    return json_response({"status": "ready"})


@router.get("/metrics", **operations.METRICS)
def metrics() -> Response:
    """Return the counts and times of requests, in the text format of Prometheus."""
    return Response(monitoring.metrics_text(), media_type=CONTENT_TYPE_LATEST)


@router.get("/", include_in_schema=False)
async def explorer() -> Response:
    """Return the explorer page."""
    return FileResponse(EXPLORER_FOLDER / "index.html", headers={"Content-Security-Policy": _EXPLORER_POLICY})
