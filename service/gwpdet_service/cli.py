"""The `gwpdet-serve` command."""

import json
import os
import signal
import sys
import tempfile
from contextlib import ExitStack, suppress
from copy import deepcopy
from typing import Annotated, Any

import typer
from uvicorn.config import LOGGING_CONFIG

from gwpdet.console import VersionFlag, run, say
from gwpdet.emulator import Emulator
from gwpdet_service.server import run_server
from gwpdet_service.settings import Settings, read_settings

# This is longer than a proxy keeps an idle connection, so a proxy never sends on one that the service has closed.
_KEEP_ALIVE_SECONDS = 75
# With uvicorn's shorter default, a server that is still importing on a busy machine is taken for dead, and killed.
_HEALTH_CHECK_SECONDS = 60
_WANTED_OPEN_FILES = 65_536

_HOST_HELP = "The address to listen on. Give 0.0.0.0 to let other machines connect"
_PORT_HELP = "The port to listen on"
_WORKERS_HELP = "How many servers share the port. Each has its own computing processes, and the limits apply to each"
_SCHEMA_HELP = "Print the OpenAPI schema and exit"

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.command()
def serve(
    host: Annotated[str, typer.Option(envvar="GWPDET_HOST", help=_HOST_HELP)] = "127.0.0.1",
    port: Annotated[int, typer.Option(envvar="GWPDET_PORT", min=0, max=65535, help=_PORT_HELP)] = 8000,
    workers: Annotated[int, typer.Option(envvar="GWPDET_WORKERS", min=1, help=_WORKERS_HELP)] = 1,
    schema: Annotated[bool, typer.Option("--schema", help=_SCHEMA_HELP)] = False,
    version: VersionFlag = False,
) -> None:
    """Run gwpdet as a web service. Open its address in a browser to explore, or go to /docs for the routes.

    Other settings are environment variables, such as GWPDET_API_KEY. The manual's page on deployment lists them.
    """
    if schema:
        from gwpdet_service.app import create_app

        print(json.dumps(create_app().openapi(), indent=2))
        return

    # A bad setting or a damaged model stops the start here with one line, and not with a traceback from each server.
    settings = read_settings()
    _allow_enough_connections(settings)
    Emulator().models()

    # On SIGTERM, uvicorn finishes the running requests and then raises the signal again. That is a clean stop.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with ExitStack() as stack:
        if workers > 1 and "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
            # Several servers add up their metrics through files in this folder.
            metrics_folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="gwpdet-"))
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = metrics_folder
        run_server(
            host=host,
            port=port,
            workers=workers,
            log_config=_log_config(),
            access_log=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_worker_healthcheck=_HEALTH_CHECK_SECONDS,
        )


def _log_config() -> dict[str, Any]:
    """Return uvicorn's configuration of logging, with our line for each request going to standard output."""
    config = deepcopy(LOGGING_CONFIG)
    config["handlers"]["requests"] = {"class": "logging.StreamHandler", "stream": "ext://sys.stdout"}
    config["loggers"]["gwpdet.requests"] = {"handlers": ["requests"], "level": "INFO"}
    return config


def _allow_enough_connections(settings: Settings) -> None:
    """Raise the limit on open files, and warn if it is still too low.

    Each connection is an open file, and Docker allows only 1,024 of those unless a process asks for more.
    """
    if sys.platform == "win32":
        return
    import resource

    soft_limit, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted_limit = _WANTED_OPEN_FILES
    if hard_limit != resource.RLIM_INFINITY:
        wanted_limit = min(wanted_limit, hard_limit)
    wanted_limit = max(wanted_limit, soft_limit)
    with suppress(ValueError):  # macOS has a lower hard limit than it states.
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted_limit, hard_limit))
        soft_limit = wanted_limit

    needed_files = 2 * (settings.max_uploads + settings.max_waiting_requests)
    if 0 < soft_limit < needed_files:
        say(
            f"warning: this process may have only {soft_limit:,} open files, so about that many idle connections would "
            f"stop it answering. Allow at least {needed_files:,}, with ulimit -n or Docker's --ulimit nofile."
        )


def main() -> None:
    """Run the command, and report any error without a traceback."""
    run(app)
