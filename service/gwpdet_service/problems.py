"""Errors as HTTP responses, in the form of RFC 9457's problem documents."""

import json
from http import HTTPStatus
from typing import Any

from starlette.exceptions import HTTPException
from starlette.responses import Response

from gwpdet.errors import GwpdetError, ServiceError

MEDIA_TYPE = "application/problem+json"


class RefusalError(ServiceError):
    """A fault of the HTTP exchange, such as a missing key, and not of what was asked.

    Args:
        status: The HTTP status to answer with.
        message: What went wrong, and what to do about it.
        headers: Any headers to add to the response.
        code: The end of the problem's `type`, if it is not that of a `ServiceError`.
    """

    def __init__(
        self, status: int, message: str, headers: dict[str, str] | None = None, code: str | None = None
    ) -> None:
        super().__init__(message)
        self.status = status
        self.headers = headers or {}
        if code:
            self.code = code


def unavailable(message: str) -> RefusalError:
    """Return a 503, which tells the client to try again in a second.

    Args:
        message: Why the service cannot answer now.
    """
    return RefusalError(503, message, {"Retry-After": "1"})


def busy(excess: str) -> RefusalError:
    """Return the 503 for a service that has reached a limit on what may wait.

    Args:
        excess: What is waiting, such as "too many requests".
    """
    return unavailable(f"the service has {excess} waiting; try again shortly")


def problem_response(error: GwpdetError) -> Response:
    """Return the response that reports an error.

    Args:
        error: The error, which knows its own HTTP status.
    """
    document = {
        "type": f"urn:gwpdet:{error.code}",
        "title": HTTPStatus(error.status).phrase,
        "status": error.status,
        "detail": str(error.errors[0]),
        "errors": [fault._asdict() for fault in error.errors],
    }
    headers = error.headers if isinstance(error, RefusalError) else {}
    # The standard library's encoder can escape any text that a user sent, whereas orjson refuses a lone surrogate.
    return Response(json.dumps(document), error.status, headers, MEDIA_TYPE)


async def handle_exception(_request: Any, error: Exception) -> Response:
    """Return the response for any exception. One that is a fault of ours gets a 500, which does not give its cause.

    Args:
        _request: The request, which Starlette passes to every handler.
        error: The exception.
    """
    if isinstance(error, GwpdetError):
        return problem_response(error)
    if isinstance(error, HTTPException):  # Starlette raises these for an unknown route or method.
        message = f"{error.detail}; /docs lists the routes"
        return problem_response(RefusalError(error.status_code, message, dict(error.headers or {})))
    message = "the service failed; its log has the cause, under this request's X-Request-ID"
    return problem_response(RefusalError(500, message))
