"""The models, run by a service."""

import os
import random
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self
from urllib.parse import quote

import httpx
import numpy as np
import orjson
import tenacity

from gwpdet.answers import Answer, as_answer, distinct
from gwpdet.binaries.columns import Columns
from gwpdet.catalogues.partial_sums import PartialSums, check_cells
from gwpdet.catalogues.totals import with_totals
from gwpdet.cosmology import AstropyCosmology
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
from gwpdet.injections.draws import injections
from gwpdet.interface import Interface
from gwpdet.io import arrow
from gwpdet.mocks.detections import detections
from gwpdet.proxies import proxy_for
from gwpdet.remote import RemoteObservation
from gwpdet.requests import (
    CatalogueDetectionsOptions,
    DetectionsRequest,
    EfficiencyRequest,
    InjectionsRequest,
    PdetOptions,
    TableOptions,
    VtOptions,
)
from gwpdet.results import (
    AnyDetections,
    AnyEfficiency,
    DetectionsAnswer,
    DetectionsAnswers,
    EfficiencyAnswer,
    EfficiencyAnswers,
    InjectionsAnswer,
    PdetAnswer,
    VtAnswer,
)
from gwpdet.schema import Schema, as_given
from gwpdet.selection.costs import Limits
from gwpdet.selection.efficiency import efficiency
from gwpdet.threads import parallel_map

_KINDS = (InvalidInputError, UnknownModelError, LimitError, ModelError)
_ERRORS = {f"urn:gwpdet:{kind.code}": kind for kind in _KINDS}
_RETRIED_STATUSES = (502, 503)
_NETWORK_ERRORS = (httpx.NetworkError, httpx.TimeoutException, httpx.RemoteProtocolError, httpx.ProxyError)
_LONGEST_OPTION = 1000
_GROUP = "gwpdet.group"
_SENT_IN_PIECES = 2**20  # bytes; below this, a copy costs less than a write for each column
_LONGEST_WAIT = 10  # seconds
_BACKOFF = tenacity.wait_exponential(multiplier=0.1, max=_LONGEST_WAIT)


class Client(Interface):
    """The methods of `Emulator`, answered by a gwpdet service.

        with Client("http://localhost:8000", "gwtc4") as client:
            client.predict({"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4})

    A Density's function is never sent: its binaries are drawn here, and only their probabilities come from the service.

    Args:
        url: The service's address.
        model: The observing run or sum of runs that every call uses, unless it names another.
        api_key: The service's key, if it has one. By default, the value of GWPDET_API_KEY.
        timeout: How long to wait for an answer, in seconds.
        retries: How many times to try again when the service is busy or the connection is lost.
        rows_per_request: Large tables go in parts of this size, and in smaller ones if the service's limits are lower.
    """

    def __init__(
        self,
        url: str = "http://localhost:8000",
        model: str = "o3",
        *,
        api_key: str | None = None,
        timeout: float = 600,
        retries: int = 7,
        rows_per_request: int = 128_000,
    ) -> None:
        super().__init__(model)
        self.url, self.retries, self.rows_per_request = url, retries, rows_per_request
        key = (api_key or os.environ.get("GWPDET_API_KEY", "")).strip()  # one read from a file ends in a new line
        if not (key.isascii() and key.isprintable()):
            raise InvalidInputError("has a character that is not printable ASCII; copy it again", field="api_key")
        self._connection: dict[str, Any] = {
            "base_url": _address(url),
            "headers": {"Authorization": f"Bearer {key}"} if key else {},
            "timeout": httpx.Timeout(timeout, connect=min(timeout, 10)),
        }
        self._connect()

    def _connect(self) -> None:
        # The proxy is chosen here, and not by httpx, which would send it even a request to this machine, key and all.
        self._proxy = proxy_for(self._connection["base_url"])
        self._http = httpx.Client(**self._connection, transport=httpx.HTTPTransport(proxy=self._proxy))

    def __getstate__(self) -> dict[str, Any]:
        """Connections cannot be copied, so a copy opens its own. A pickle holds the key."""
        return {name: value for name, value in vars(self).items() if name not in ("_http", "_proxy")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()

    def close(self) -> None:
        """Close its connections. A `with` block does this for you."""
        self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def models(self) -> list[Answer]:
        return as_answer(self._json("GET", "/models")).models

    def card(self, name: str | None = None) -> Answer:
        return as_answer(self._json("GET", f"/models/{quote(name or self.model, safe='')}"))

    def answer_pdet(self, columns: Columns, options: PdetOptions) -> PdetAnswer:
        return PdetAnswer.of(_joined(self._in_parts("/pdet", columns, options), columns))

    def answer_vt(self, columns: Columns, options: VtOptions) -> VtAnswer:
        check_cells(len(columns.groups.labels) if columns.groups else 1, options, Limits())
        parts = self._in_parts("/vt", columns, options.model_copy(update={"partial_sums": True}))
        sums, *later_sums = (PartialSums.from_answer_field(part.pop("partial_sums")) for part in parts)
        for more in later_sums:
            sums = sums.plus(more, options)
        return with_totals(VtAnswer.of(_joined(parts, columns)), sums, options)

    def answer_catalogue_detections(self, columns: Columns, options: CatalogueDetectionsOptions) -> DetectionsAnswer:
        response = self._send_table("/detections", columns, options, arrow.MEDIA_TYPE)
        answer = DetectionsAnswer.of(self._read(response, arrow.read_answer))
        return DetectionsAnswer(answer, notes=distinct([*columns.notes, *answer.notes]))

    def _in_parts(self, route: str, columns: Columns, options: TableOptions) -> list[Answer]:
        columns, size = columns.with_repeats_marked(), self.rows_per_request
        starts = range(0, max(columns.rows, 1), size)
        groups = parallel_map(
            lambda start: self._parts(route, columns, options, start, min(start + size, columns.rows)), starts
        )
        return [part for group in groups for part in group]

    def _send_table(self, route: str, columns: Columns, options: TableOptions, accept: str) -> httpx.Response:
        given, values = _sendable(options), columns.values
        if columns.groups:  # under a name that no other column has, so that the labels are not also read as numbers
            given["group_by"], values = _GROUP, values | {_GROUP: arrow.labels_column(columns.groups)}
        query = {name: orjson.dumps(v).decode() if isinstance(v, dict | list) else v for name, v in given.items()}
        # A tabulated rate can be longer than a URL may be.
        long = {name: query.pop(name) for name in list(query) if len(str(query[name])) > _LONGEST_OPTION}
        pieces = arrow.stream_pieces(values, {arrow.OPTION + name: text for name, text in long.items()} or None)
        size = sum(map(len, pieces))
        body = pieces if size > _SENT_IN_PIECES else b"".join(pieces)
        headers = {"Content-Type": arrow.MEDIA_TYPE, "Accept": accept, "Content-Length": str(size)}
        return self._send("POST", route, params=query, content=body, headers=headers)

    def _parts(self, route: str, columns: Columns, options: TableOptions, start: int, stop: int) -> list[Answer]:
        own = options
        if isinstance(options, PdetOptions):
            own = options.model_copy(update={"first_row": options.first_row + start})
        try:
            return [
                self._read(self._send_table(route, columns.part(start, stop), own, arrow.MEDIA_TYPE), arrow.read_answer)
            ]
        except LimitError as error:
            if stop - start < 2 or error.errors[0].field in ("bins", "merger_rate_at"):  # fewer rows would not help
                raise
        except GwpdetError as error:
            raise error.shifted(start) from None
        middle = (start + stop) // 2
        return self._parts(route, columns, options, start, middle) + self._parts(route, columns, options, middle, stop)

    def answer_efficiency(self, request: EfficiencyRequest) -> AnyEfficiency:
        if request.has_density:
            return efficiency(RemoteObservation(self, request.model, request.variant), request, Limits())
        try:
            return (EfficiencyAnswers if request.is_list else EfficiencyAnswer).of(self._post("/efficiency", request))
        except LimitError:
            if len(request.rows) < 2:
                raise
        lists = {
            name: value
            for name in ("hyperparameters", "population", "rate")
            if isinstance(value := getattr(request, name), list)
        }
        middle = len(request.rows) // 2
        first = self.answer_efficiency(request.model_copy(update={name: rows[:middle] for name, rows in lists.items()}))
        try:
            second = self.answer_efficiency(
                request.model_copy(update={name: rows[middle:] for name, rows in lists.items()})
            )
        except GwpdetError as error:
            raise error.shifted(middle) from None
        return EfficiencyAnswers(first, results=first.results + second.results)

    def answer_detections(self, request: DetectionsRequest) -> AnyDetections:
        if request.has_density:
            return detections(RemoteObservation(self, request.model, request.variant), request, Limits())
        response = self._post_for_arrow("/detections", request)
        return (DetectionsAnswers if request.is_list else DetectionsAnswer).of(self._read(response, arrow.read_answer))

    def answer_injections(self, request: InjectionsRequest) -> InjectionsAnswer:
        if request.has_density:
            return injections(RemoteObservation(self, request.model, request.variant), request, Limits())
        return InjectionsAnswer.of(self._read(self._post_for_arrow("/injections", request), arrow.read_answer))

    def _post_for_arrow(self, route: str, request: Schema) -> httpx.Response:
        headers = {"Content-Type": "application/json", "Accept": arrow.MEDIA_TYPE}
        return self._send("POST", route, content=orjson.dumps(_sendable(request)), headers=headers)

    def _post(self, route: str, request: Schema) -> Any:
        body = orjson.dumps(_sendable(request))
        return self._json("POST", route, content=body, headers={"Content-Type": "application/json"})

    def _json(self, method: str, route: str, **request: Any) -> Any:
        return self._read(self._send(method, route, **request), _document)

    @property
    def _where(self) -> str:
        """The address, and that of any proxy on the way, without their passwords."""
        address = _without_password(self._http.base_url)
        return f"{address} (through the proxy {_without_password(self._proxy)})" if self._proxy else address

    def _read(self, response: httpx.Response, reader: Callable[[bytes], Any]) -> Any:
        try:
            return reader(response.content)
        except (ValueError, KeyError, TypeError, OSError, InvalidInputError):
            kind = excerpt(response.headers.get("Content-Type", "nothing"))
            raise ServiceError(f"{self._where} answered with {kind}, and not as gwpdet does; check the URL") from None

    def _send(self, method: str, route: str, **request: Any) -> httpx.Response:
        retrying = tenacity.Retrying(
            sleep=time.sleep,
            stop=tenacity.stop_after_attempt(self.retries + 1),
            wait=_wait_to_retry,
            retry=tenacity.retry_if_exception(_is_a_lost_connection)
            | tenacity.retry_if_result(lambda response: response.status_code in _RETRIED_STATUSES),
            retry_error_callback=lambda state: state.outcome and state.outcome.result(),
        )
        try:
            response = retrying(self._http.request, method, route, **request)
        except httpx.ReadTimeout:
            message = f"{self._where} did not answer within {self._http.timeout.read} s; raise timeout"
            raise ServiceError(message) from None
        except _NETWORK_ERRORS as lost:
            raise ServiceError(f"could not reach {self._where}: {lost or type(lost).__name__}") from None
        except httpx.HTTPError as failure:  # its message may quote a header
            raise ServiceError(f"the request to {self._where} failed with {type(failure).__name__}") from None
        if not response.is_success:
            raise _error_from(response, self._where)
        return response


def _is_a_lost_connection(error: BaseException) -> bool:
    """A slow answer is not one, because the service may still be working on it."""
    return isinstance(error, _NETWORK_ERRORS) and not isinstance(error, httpx.ReadTimeout)


def _wait_to_retry(state: tenacity.RetryCallState) -> float:
    """In seconds: a growing wait, or what the service advises if that is longer."""
    was_answered = state.outcome and not state.outcome.failed
    advised = state.outcome.result().headers.get("Retry-After", "") if state.outcome and was_answered else ""
    wait = max(_BACKOFF(state), min(int(advised), _LONGEST_WAIT) if advised.isdecimal() else 0)
    return wait * random.uniform(1, 1.5)  # so that many clients do not all return at once


def _address(url: str) -> httpx.URL:
    """The refusal does not quote it, because it may hold a password."""
    with suppress(httpx.InvalidURL):
        address = httpx.URL(url if "://" in url else f"http://{url}")
        if address.scheme in ("http", "https") and address.host and 0 <= (address.port or 0) < 2**16:
            return address
    raise InvalidInputError("must be like http://host:port, with a port up to 65535", field="url")


def _without_password(address: httpx.URL) -> str:
    return str(address.copy_with(userinfo=b"")).rstrip("/")


def _document(content: bytes) -> dict[str, Any]:
    document = orjson.loads(content)
    if not (isinstance(document, dict) and document.keys() & {"model", "models", "name"}):
        raise ValueError
    return document


def _sendable(request: Schema) -> dict[str, Any]:
    given = as_given(request)
    if isinstance(given.get("cosmology"), AstropyCosmology):
        message = "cannot be sent; give one of astropy's named cosmologies, or H0, Om0 and w0, or use Emulator"
        raise InvalidInputError(message, field="cosmology")
    return given


def _error_from(response: httpx.Response, where: str) -> GwpdetError:
    try:
        problem = response.json()
        faults = [
            Fault(fault["field"], fault["row"], fault["message"], fault.get("code", "invalid"))
            for fault in problem["errors"]
        ]
        return _ERRORS.get(problem["type"], ServiceError).from_faults(faults)
    except (ValueError, KeyError, TypeError, IndexError):  # a proxy's own page
        kind = LimitError if response.status_code == httpx.codes.REQUEST_ENTITY_TOO_LARGE else ServiceError
        return kind(f"{where} answered {response.status_code} {response.reason_phrase} for {response.url.path}")


def _joined(parts: list[Answer], columns: Columns) -> Answer:
    if any(part.model != parts[0].model for part in parts):
        raise ServiceError("the service's model changed between parts of the table; send it again")
    names = (name for name in parts[0] if name not in ("notes", "model"))
    return Answer(
        {name: np.concatenate([part[name] for part in parts]) for name in names},
        notes=distinct([*columns.notes, *(note for part in parts for note in part.notes)]),
        model=parts[0].model,
    )
