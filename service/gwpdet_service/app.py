"""The application, put together."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cache
from importlib.metadata import version

from fastapi import FastAPI
from fastapi_offline import FastAPIOffline
from starlette.exceptions import HTTPException
from starlette.staticfiles import StaticFiles

from gwpdet.emulator import Emulator
from gwpdet.errors import GwpdetError
from gwpdet.populations.reference import FIDUCIAL
from gwpdet_service import contract, problems, routes
from gwpdet_service.admission import Gate
from gwpdet_service.lanes import Lanes
from gwpdet_service.monitoring import Observer
from gwpdet_service.settings import Settings, read_settings

_DESCRIPTION = (
    "How likely LIGO and Virgo were to detect a compact binary merger, and what fraction of a population they would "
    "detect. Masses are in solar masses, angles in radians and rates in Gpc⁻³ yr⁻¹."
)


def warm_up(emulator: Emulator) -> None:
    """Load the default model, and build the tables that its first answers would wait for."""
    unlimited = Emulator()
    unlimited.store = emulator.store
    unlimited.evaluate({"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4})
    unlimited.sensitive_vt({"mass_1_source": 30, "mass_2_source": 25})
    unlimited.efficiency(hyperparameters=FIDUCIAL)


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[None]:
    warm_up(app.state.lanes.emulator)
    app.state.ready = True
    yield
    app.state.ready = False
    app.state.lanes.close()


def create_app(settings: Settings | None = None) -> FastAPI:
    settings = settings or read_settings()
    app = FastAPIOffline(
        title="gwpdet",
        version=version("gwpdet"),
        description=_DESCRIPTION,
        lifespan=_lifespan,
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},  # the default is a host on the internet
        exception_handlers={GwpdetError: problems.handle, HTTPException: problems.handle},
    )
    app.state.settings, app.state.lanes, app.state.ready = settings, Lanes(settings), False
    app.include_router(routes.router)
    app.mount("/explorer", StaticFiles(directory=routes.EXPLORER))
    app.add_middleware(Gate, settings=settings)
    app.add_middleware(Observer)
    app.openapi = cache(lambda: contract.openapi(app))  # type: ignore[method-assign]
    return app
