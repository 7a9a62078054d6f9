"""Errors as RFC 9457 problem documents."""

import json
from http import HTTPStatus
from typing import Any

from starlette.exceptions import HTTPException
from starlette.responses import Response

from gwpdet.errors import GwpdetError, ServiceError

MEDIA_TYPE = "application/problem+json"


class RefusalError(ServiceError):
    """A fault of the HTTP exchange, and not of what was asked."""

    def __init__(
        self, status: int, message: str, headers: dict[str, str] | None = None, code: str | None = None
    ) -> None:
        super().__init__(message)
        self.status, self.headers, self.code = status, headers or {}, code or self.code


def busy(what: str) -> RefusalError:
    return RefusalError(503, f"the service has too {what} waiting; try again shortly", {"Retry-After": "1"})


def problem_response(error: GwpdetError) -> Response:
    status, headers = error.status, getattr(error, "headers", {})
    document = {
        "type": f"urn:gwpdet:{error.code}",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": str(error.errors[0]),
        "errors": [fault._asdict() for fault in error.errors],
    }
    # The standard library's encoder, because it can escape any text that a user sent.
    return Response(json.dumps(document), status, headers, MEDIA_TYPE)


async def handle(_: Any, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        message = f"{error.detail}; /docs lists the routes"
        error = RefusalError(error.status_code, message, dict(error.headers or {}))
    if not isinstance(error, GwpdetError):
        error = RefusalError(500, "the service failed; its log has the cause, under this request's X-Request-ID")
    return problem_response(error)
