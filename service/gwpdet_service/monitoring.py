"""For every request: an id, one line of JSON in the log, and metrics for Prometheus."""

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

from gwpdet_service.admission import COMPUTING_ROUTES
from gwpdet_service.problems import RefusalError, handle_exception, problem_response

_LOG = logging.getLogger("gwpdet.requests")
_USABLE_REQUEST_ID = re.compile(rb"[\w.:-]{1,64}")
_CLIENT_LEFT = 499  # This is no true HTTP status, but it is what nginx logs when a client leaves.
_LONGEST_LOGGED_PATH = 200  # in characters

_REQUESTS = Counter("gwpdet_requests", "Requests answered", ["route", "status"])
_SECONDS = Histogram(
    "gwpdet_request_seconds", "Time to answer", ["route"], buckets=(0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10, 60)
)
_IN_FLIGHT = Gauge("gwpdet_requests_in_flight", "Requests waiting or running", multiprocess_mode="livesum")
BINARIES = Counter("gwpdet_binaries", "Binaries given a probability")


def metrics_text() -> bytes:
    """Return the metrics in Prometheus's text format. If several servers share the port, they are added up."""
    if "PROMETHEUS_MULTIPROC_DIR" not in os.environ:
        return generate_latest(REGISTRY)
    _forget_dead_servers()
    registry = CollectorRegistry()
    multiprocess.MultiProcessCollector(registry)
    return generate_latest(registry)


def _forget_dead_servers() -> None:
    """Delete the gauge of any server that was killed, because it could not take its requests off that gauge."""
    if os.name != "posix":  # Elsewhere, the signal below would end the process.
        return
    for path in Path(os.environ["PROMETHEUS_MULTIPROC_DIR"]).glob("gauge_livesum_*.db"):
        process_id = int(path.stem.removeprefix("gauge_livesum_"))
        try:
            os.kill(process_id, 0)  # Signal 0 only asks whether the process exists.
        except (ProcessLookupError, PermissionError):  # It is gone, or its id now belongs to another user.
            path.unlink(missing_ok=True)


class Observer:
    """ASGI middleware that gives each request an id, times it and logs it. It answers any exception with a 500.

    Args:
        app: The application to observe.
    """

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return

        request_id = _request_id(scope)
        start_time = time.perf_counter()
        status = None  # until the response has begun
        failure = None

        async def send_with_our_headers(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                our_headers = [(b"x-request-id", request_id), (b"x-content-type-options", b"nosniff")]
                message["headers"] = [*message["headers"], *our_headers]
            await send(message)

        _IN_FLIGHT.inc()
        try:
            await self.app(scope, receive, send_with_our_headers)
        except ClientDisconnect:
            if status is None:  # uvicorn expects every request to get a response, even if nobody will read it.
                response = problem_response(RefusalError(408, "the client left"))
                await response(scope, receive, send)
            status = _CLIENT_LEFT
        except Exception as error:
            failure = traceback.format_exc()
            if status is None:
                response = await handle_exception(None, error)
                await response(scope, receive, send_with_our_headers)
        finally:
            _IN_FLIGHT.dec()
            seconds = time.perf_counter() - start_time
            _record(scope, request_id.decode(), status or _CLIENT_LEFT, seconds, failure)


def _request_id(scope: Scope) -> bytes:
    """Return the id in a request's X-Request-ID, or a new one if that is missing or unfit for the log."""
    sent_ids = [value for name, value in scope["headers"] if name == b"x-request-id"]
    if sent_ids and _USABLE_REQUEST_ID.fullmatch(sent_ids[0]):
        return sent_ids[0]
    return os.urandom(16).hex().encode()


def _record(scope: Scope, request_id: str, status: int, seconds: float, failure: str | None) -> None:
    """Add a finished request to the metrics and the log. `failure` is the traceback, if the service itself failed."""
    route = _route_label(scope)
    _REQUESTS.labels(route, status).inc()
    _SECONDS.labels(route).observe(seconds)

    line = {
        "time": datetime.now(UTC).isoformat(timespec="milliseconds"),
        "request_id": request_id,
        "method": scope["method"],
        "path": scope["path"][:_LONGEST_LOGGED_PATH],
        "status": status,
        "seconds": round(seconds, 6),
    }
    if failure:
        _LOG.error(json.dumps(line | {"error": failure}))
    else:
        _LOG.info(json.dumps(line))


def _route_label(scope: Scope) -> str:
    """Return a request's label in the metrics. It is never the user's own text, so the number of labels is bounded."""
    # A request that the gate refused never reached the router, and so has no route in its scope.
    if scope["path"] in COMPUTING_ROUTES:
        return scope["path"]
    return getattr(scope.get("route"), "path", "other")
