"""The application, put together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache

from fastapi import FastAPI
from fastapi.routing import APIRoute
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.routing import Route
from starlette.staticfiles import StaticFiles

from gwpdet.emulator import Emulator
from gwpdet.errors import GwpdetError
from gwpdet.version import VERSION
from gwpdet_service import contract, problems, routes
from gwpdet_service.admission import Gate
from gwpdet_service.bodies.writing import json_response
from gwpdet_service.monitoring import Observer
from gwpdet_service.pools import Pools
from gwpdet_service.settings import Settings, read_settings

_DESCRIPTION = (
    "How likely LIGO and Virgo were to detect a compact binary merger, and what fraction of a population they would "
    "detect. Masses are in solar masses, angles in radians and rates in Gpc⁻³ yr⁻¹."
)


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    app.state.pools = Pools(app.state.settings)
    await app.state.pools.start()
    app.state.ready = True
    yield
    app.state.ready = False
    app.state.pools.stop()


def _answer_head_wherever_get_is(app: FastAPI) -> None:
    """FastAPI does not do so by itself, and load balancers check health with HEAD."""
    for route in [*app.router.routes, *routes.router.routes]:
        if isinstance(route, APIRoute) and route.methods == {"GET"}:
            app.add_api_route(route.path, route.endpoint, methods=["HEAD"], include_in_schema=False)


def create_app(settings: Settings | None = None) -> FastAPI:
    settings = settings or read_settings()
    app = FastAPIOffline(
        title="gwpdet",
        version=VERSION,
        description=_DESCRIPTION,
        lifespan=_lifespan,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},  # the default is a host on the internet
        exception_handlers={GwpdetError: problems.handle, HTTPException: problems.handle},
    )
    app.state.settings = settings
    app.state.emulator = Emulator()  # only for the cards, as the workers do the computing
    app.state.ready = False
    # FastAPI's own route would build the schema on the event loop, which takes most of a second.
    app.router.routes.insert(0, Route("/openapi.json", lambda _: json_response(app.openapi()), include_in_schema=False))
    app.include_router(routes.router)
    _answer_head_wherever_get_is(app)
    app.mount("/explorer", StaticFiles(directory=routes.EXPLORER))
    app.add_middleware(Gate, settings=settings)
    app.add_middleware(Observer)
    app.openapi = cache(lambda: contract.openapi(app))  # type: ignore[method-assign]
    return app
