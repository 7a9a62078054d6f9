"""The FastAPI application, assembled from its routes, its middleware and its pools of workers."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache

from fastapi import FastAPI, Request, Response
from fastapi.routing import APIRoute
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.routing import Route
from starlette.staticfiles import StaticFiles

from gwpdet.emulator import Emulator
from gwpdet.errors import GwpdetError
from gwpdet.version import VERSION
from gwpdet_service import contract, routes
from gwpdet_service.admission import Gate
from gwpdet_service.bodies.writing import json_response
from gwpdet_service.monitoring import Observer
from gwpdet_service.pools import Pools
from gwpdet_service.problems import handle_exception
from gwpdet_service.settings import Settings, read_settings

_DESCRIPTION = (
    "How likely LIGO and Virgo were to detect a compact binary merger, and what fraction of a population they would "
    "detect. Masses are in solar masses, angles in radians and rates in Gpc⁻³ yr⁻¹."
)


def create_app(settings: Settings | None = None) -> FastAPI:
    """Return the application. Its worker processes start when a server starts it.

    Args:
        settings: The key and the limits. By default they are read from the environment.
    """
    settings = settings or read_settings()
    # FastAPIOffline serves the scripts of /docs itself, so that the page needs no internet.
    app = FastAPIOffline(
        title="gwpdet",
        version=VERSION,
        description=_DESCRIPTION,
        lifespan=_lifespan,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},  # The default is a host on the internet.
        exception_handlers={GwpdetError: handle_exception, HTTPException: handle_exception},
    )
    app.state.settings = settings
    app.state.emulator = Emulator()  # It only lists the models' cards. The workers do the computing.
    app.state.ready = False

    app.openapi = cache(lambda: contract.openapi(app))  # type: ignore[method-assign]
    # This goes in front of FastAPI's own route for the schema.
    app.router.routes.insert(0, Route("/openapi.json", _openapi_json, include_in_schema=False))
    # Routes are tried in order, and those of an included router take several times as long to reach.
    app.router.routes[:0] = routes.computing_router.routes
    app.include_router(routes.router)
    _answer_head_wherever_get_is(app)
    app.mount("/explorer", StaticFiles(directory=routes.EXPLORER_FOLDER))

    # The last to be added is the outermost, so the observer also logs what the gate refuses.
    app.add_middleware(Gate, settings=settings)
    app.add_middleware(Observer)
    return app


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    """Start the workers before the first request, and end them after the last."""
    app.state.pools = Pools(app.state.settings)
    await app.state.pools.start()
    app.state.ready = True
    yield
    app.state.ready = False
    app.state.pools.stop()


def _openapi_json(request: Request) -> Response:
    """Answer with the schema. Building it takes most of a second, so this is not async, and runs on a thread."""
    return json_response(request.app.openapi())


def _answer_head_wherever_get_is(app: FastAPI) -> None:
    """Add a HEAD route for each GET route. FastAPI does not, and load balancers check health with HEAD."""
    for route in [*app.router.routes, *routes.router.routes]:
        if isinstance(route, APIRoute) and route.methods == {"GET"}:
            app.add_api_route(route.path, route.endpoint, methods=["HEAD"], include_in_schema=False)
