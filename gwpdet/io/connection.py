"""A client's connection to a service: its address and key, its retries, and its errors as gwpdet's exceptions."""

import random
import time
from collections.abc import Callable
from typing import Any, TypeVar

import httpx
import tenacity

from gwpdet.errors import (
    Fault,
    GwpdetError,
    InvalidInputError,
    LimitError,
    ModelError,
    ServiceError,
    UnknownModelError,
    excerpt,
)
from gwpdet.proxies import proxy_for

_Parsed = TypeVar("_Parsed")

_ERRORS_BY_PROBLEM_TYPE = {
    f"urn:gwpdet:{error.code}": error for error in (InvalidInputError, UnknownModelError, LimitError, ModelError)
}
_BUSY_STATUSES = (httpx.codes.BAD_GATEWAY, httpx.codes.SERVICE_UNAVAILABLE)
_NETWORK_ERRORS = (httpx.NetworkError, httpx.TimeoutException, httpx.RemoteProtocolError, httpx.ProxyError)
_HIGHEST_PORT = 65535
_LONGEST_TIME_TO_CONNECT = 10  # seconds
_LONGEST_WAIT = 10  # seconds, between tries
_GROWING_WAIT = tenacity.wait_exponential(multiplier=0.1, max=_LONGEST_WAIT)


class Connection:
    """Sends requests to one service. Threads may share it. No error that it raises shows the key or a password.

    Args:
        url: The service's address. With no scheme, it is taken as http.
        api_key: The service's key, or "" if it has none.
        timeout: How long to wait for an answer, in seconds.
        retries: How many times to try again when the service is busy or the connection is lost.
    """

    def __init__(self, url: str, api_key: str, timeout: float, retries: int) -> None:
        self._api_key = api_key.strip()  # one that was read from a file ends in a new line
        if not (self._api_key.isascii() and self._api_key.isprintable()):
            raise InvalidInputError("has a character that is not printable ASCII; copy it again", field="api_key")
        self._address = _parse_address(url)
        self._timeout = timeout
        self._retries = retries
        # The proxy is chosen here, and not by httpx, which would send it even a request to this machine, key and all.
        self._proxy = proxy_for(self._address)
        self._http = httpx.Client(
            base_url=self._address,
            headers={"Authorization": f"Bearer {self._api_key}"} if self._api_key else {},
            timeout=httpx.Timeout(timeout, connect=min(timeout, _LONGEST_TIME_TO_CONNECT)),
            transport=httpx.HTTPTransport(proxy=self._proxy),
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the settings, key included. Sockets cannot be copied, so a copy opens its own."""
        return Connection, (str(self._address), self._api_key, self._timeout, self._retries)

    def close(self) -> None:
        """Close its sockets."""
        self._http.close()

    def request(self, method: str, route: str, parse: Callable[[bytes], _Parsed], **httpx_arguments: Any) -> _Parsed:
        """Send a request and return its parsed answer, or raise the error that the service reports.

        Args:
            method: "GET" or "POST".
            route: The path, such as "/pdet".
            parse: Reads the answer's body, and raises an error if it is not what gwpdet would send.
            httpx_arguments: The request's `content`, `headers` and `params`.
        """
        response = self._send(method, route, httpx_arguments)
        if not response.is_success:
            raise _error_from(response, self._description)
        try:
            return parse(response.content)
        except (ValueError, KeyError, TypeError, OSError):
            content_type = excerpt(response.headers.get("Content-Type", "nothing"))
            message = f"{self._description} answered with {content_type}, and not as gwpdet does; check the URL"
            raise ServiceError(message) from None

    def _send(self, method: str, route: str, httpx_arguments: dict[str, Any]) -> httpx.Response:
        """Return the first response that is not "busy", or else that of the last try."""
        retrying = tenacity.Retrying(
            sleep=time.sleep,
            stop=tenacity.stop_after_attempt(self._retries + 1),
            wait=_wait_before_retry,
            retry=tenacity.retry_if_exception(_is_a_lost_connection) | tenacity.retry_if_result(_is_busy),
            retry_error_callback=_last_outcome,
        )
        try:
            return retrying(self._http.request, method, route, **httpx_arguments)
        except httpx.ReadTimeout:
            raise ServiceError(f"{self._description} did not answer within {self._timeout} s; raise timeout") from None
        except _NETWORK_ERRORS as error:
            cause = str(error) or type(error).__name__  # some have no message
            raise ServiceError(f"could not reach {self._description}: {cause}") from None
        except httpx.HTTPError as error:  # its message may quote a header, and so the key
            raise ServiceError(f"the request to {self._description} failed with {type(error).__name__}") from None

    @property
    def _description(self) -> str:
        """The service's address, and that of any proxy on the way, for messages."""
        address = _without_password(self._http.base_url)
        if self._proxy is None:
            return address
        return f"{address} (through the proxy {_without_password(self._proxy)})"


def _parse_address(url: str) -> httpx.URL:
    """Return a service's address. A bad one is not quoted in the error, because it may hold a password."""
    refusal = InvalidInputError(f"must be like http://host:port, with a port up to {_HIGHEST_PORT}", field="url")
    try:
        address = httpx.URL(url if "://" in url else f"http://{url}")
    except httpx.InvalidURL:
        raise refusal from None
    has_valid_port = address.port is None or 0 <= address.port <= _HIGHEST_PORT
    if address.scheme not in ("http", "https") or not address.host or not has_valid_port:
        raise refusal
    return address


def _without_password(address: httpx.URL) -> str:
    return str(address.copy_with(userinfo=b"")).rstrip("/")


def _is_busy(response: httpx.Response) -> bool:
    return response.status_code in _BUSY_STATUSES


def _is_a_lost_connection(error: BaseException) -> bool:
    """Return whether a request is worth sending again. A slow one is not, as the service may still be working on it."""
    return isinstance(error, _NETWORK_ERRORS) and not isinstance(error, httpx.ReadTimeout)


def _last_outcome(state: tenacity.RetryCallState) -> httpx.Response:
    """Return the last try's response, or raise its error, in place of tenacity's own."""
    assert state.outcome is not None
    return state.outcome.result()


def _wait_before_retry(state: tenacity.RetryCallState) -> float:
    """Return the seconds to wait: more after each try, or what the service advises if that is longer."""
    wait = _GROWING_WAIT(state)
    if state.outcome is not None and not state.outcome.failed:
        advised_wait = state.outcome.result().headers.get("Retry-After", "")
        if advised_wait.isdecimal():
            wait = max(wait, min(int(advised_wait), _LONGEST_WAIT))
    return wait * random.uniform(1, 1.5)  # so that many clients do not all return at once


def _error_from(response: httpx.Response, description: str) -> GwpdetError:
    """Return the exception that `Emulator` would have raised, from the problem that a response reports."""
    try:
        problem = response.json()
        faults = [Fault(fault["field"], fault["row"], fault["message"], fault["code"]) for fault in problem["errors"]]
        error_class = _ERRORS_BY_PROBLEM_TYPE.get(problem["type"], ServiceError)
        return error_class.from_faults(faults)
    except (ValueError, KeyError, TypeError, IndexError):  # it is no problem of gwpdet's, but a proxy's own page
        message = f"{description} answered {response.status_code} {response.reason_phrase} for {response.url.path}"
        if response.status_code == httpx.codes.REQUEST_ENTITY_TOO_LARGE:
            return LimitError(message)
        return ServiceError(message)
