"""The `gwpdet-serve` command."""

import json
import os
import signal
import sys
import tempfile
from contextlib import ExitStack
from typing import Annotated

import typer
from uvicorn.config import LOGGING_CONFIG

from gwpdet.console import run
from gwpdet.emulator import Emulator
from gwpdet_service.server import run_server
from gwpdet_service.settings import read_settings

_KEEP_ALIVE_SECONDS = 75  # longer than a proxy keeps a connection, so the proxy is never the one surprised
_LOGGING = LOGGING_CONFIG | {
    "handlers": LOGGING_CONFIG["handlers"]
    | {"requests": {"class": "logging.StreamHandler", "stream": "ext://sys.stdout"}},
    "loggers": LOGGING_CONFIG["loggers"] | {"gwpdet.requests": {"handlers": ["requests"], "level": "INFO"}},
}

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


@app.command()
def serve(
    host: Annotated[str, typer.Option(envvar="GWPDET_HOST")] = "127.0.0.1",
    port: Annotated[int, typer.Option(envvar="GWPDET_PORT", min=0, max=65535)] = 8000,
    workers: Annotated[int, typer.Option(envvar="GWPDET_WORKERS", min=1, help="Processes; limits apply to each")] = 1,
    schema: Annotated[bool, typer.Option("--schema", help="Print the OpenAPI schema, and stop")] = False,
) -> None:
    """Run the service. Its settings are GWPDET_* environment variables."""
    if schema:
        from gwpdet_service.app import create_app

        print(json.dumps(create_app().openapi(), indent=2))
        return
    # A bad setting or a damaged model stops the start with one line, and not a traceback from each worker.
    read_settings()
    Emulator().models()
    # uvicorn finishes the running requests and then raises the signal again. That is a clean stop.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    with ExitStack() as stack:
        if workers > 1 and "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
            os.environ["PROMETHEUS_MULTIPROC_DIR"] = stack.enter_context(tempfile.TemporaryDirectory(prefix="gwpdet-"))
        run_server(
            host=host,
            port=port,
            workers=workers,
            log_config=_LOGGING,
            access_log=False,
            timeout_keep_alive=_KEEP_ALIVE_SECONDS,
            timeout_worker_healthcheck=60,  # the default kills workers that are still importing on a busy machine
        )


def main() -> None:
    run(app)
