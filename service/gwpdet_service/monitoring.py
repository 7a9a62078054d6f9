"""A request id, one JSON log line and Prometheus metrics for every request."""

import json
import logging
import os
import re
import time
import traceback
from datetime import UTC, datetime
from pathlib import Path

from prometheus_client import REGISTRY, CollectorRegistry, Counter, Gauge, Histogram, generate_latest, multiprocess
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gwpdet_service import problems
from gwpdet_service.admission import COMPUTING_ROUTES

LOG = logging.getLogger("gwpdet.requests")
_REQUEST_ID = re.compile(rb"[\w.:-]{1,64}")
_CLIENT_LEFT = 499  # nginx's code for it

_REQUESTS = Counter("gwpdet_requests", "Requests answered", ["route", "status"])
_SECONDS = Histogram(
    "gwpdet_request_seconds", "Time to answer", ["route"], buckets=(0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)
)
_IN_FLIGHT = Gauge("gwpdet_requests_in_flight", "Requests waiting or running", multiprocess_mode="livesum")
BINARIES = Counter("gwpdet_binaries", "Binaries given a probability")


def _forget_dead_workers() -> None:
    """One that was killed could not take its requests off the gauge."""
    if os.name != "posix":  # elsewhere, the signal below is no mere question
        return
    for path in Path(os.environ["PROMETHEUS_MULTIPROC_DIR"]).glob("gauge_livesum_*.db"):
        try:
            os.kill(int(path.stem.rpartition("_")[2]), 0)
        except (ProcessLookupError, PermissionError):
            path.unlink(missing_ok=True)


def exposition() -> bytes:
    """With several workers, the sum over them all."""
    if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
        return generate_latest(REGISTRY)
    _forget_dead_workers()
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)
    return generate_latest(registry)


class Observer:
    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        given = next((value for name, value in scope["headers"] if name == b"x-request-id"), b"")
        request_id = given if _REQUEST_ID.fullmatch(given) else os.urandom(16).hex().encode()
        start, status, failure = time.perf_counter(), None, {}

        async def labelled_send(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                added = [(b"x-request-id", request_id), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message["headers"], *added]
            await send(message)

        _IN_FLIGHT.inc()
        try:
            await self.app(scope, receive, labelled_send)
        except ClientDisconnect:
            if status is None:
                await problems.problem_response(problems.RefusalError(408, "the client left"))(scope, receive, send)
            status = _CLIENT_LEFT
        except Exception as error:
            failure = {"error": traceback.format_exc()}
            if status is None:
                await (await problems.handle(None, error))(scope, receive, labelled_send)
        finally:
            _IN_FLIGHT.dec()
            _record(scope, request_id.decode(), status or _CLIENT_LEFT, time.perf_counter() - start, failure)


def _record(scope: Scope, request_id: str, status: int, seconds: float, failure: dict[str, str]) -> None:
    # Labels come from the routes and never from the user, so their number is bounded.
    path = scope["path"]
    route = path if path in COMPUTING_ROUTES else getattr(scope.get("route"), "path", "other")
    _REQUESTS.labels(route, status).inc()
    _SECONDS.labels(route).observe(seconds)
    line = {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "request_id": request_id,
        "method": scope["method"],
        "path": path[:200],
        "status": status,
        "seconds": round(seconds, 6),
    }
    LOG.log(logging.ERROR if failure else logging.INFO, json.dumps(line | failure))
