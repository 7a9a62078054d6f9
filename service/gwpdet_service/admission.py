"""The gate in front of the routes. It checks the API key, reads the body, and limits how much may wait at once."""

import asyncio
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gwpdet.errors import GwpdetError, LimitError
from gwpdet_service.problems import RefusalError, busy, problem_response
from gwpdet_service.settings import MIB, Settings

_TABLE_ROUTES = ("/pdet", "/vt", "/detections")
COMPUTING_ROUTES = (*_TABLE_ROUTES, "/efficiency", "/injections")

# These routes only describe the service. Any other needs the key, and is held to the limits.
_OPEN_ROUTES = re.compile(
    r"/(|docs|openapi\.json|metrics|models|populations|(models|health|explorer|static-offline-docs)/.*)", re.DOTALL
)
# A body this small gets in even while large ones fill the memory. The limit on the number of requests bounds them.
_SMALL_BODY_BYTES = 64 * 1024
_SLICE_BYTES = MIB  # A larger answer is sent in slices of this size.


class Ticket:
    """One request's share of the memory for waiting requests. It covers the body, and later the answer.

    Args:
        gate: The gate, which keeps the total over all tickets.
    """

    def __init__(self, gate: "Gate") -> None:
        self._gate = gate
        self.bytes_held = 0

    def require_room(self, size: int) -> None:
        """Raise a 503 if the other requests leave no room for this one. A request that is alone always has room.

        Args:
            size: The bytes that this request would hold in all.
        """
        held_by_others = self._gate.bytes_held - self.bytes_held
        if size <= _SMALL_BODY_BYTES or held_by_others <= _SMALL_BODY_BYTES:
            return
        if held_by_others + size > self._gate.settings.max_waiting_bytes:
            raise busy("too many bytes")

    def hold(self, size: int) -> None:
        """Raise this request's share. It is never refused, so that an answer is not thrown away once it is computed.

        Args:
            size: The bytes that the request holds in all. A size below its present share changes nothing.
        """
        growth = max(size - self.bytes_held, 0)
        self.bytes_held += growth
        self._gate.bytes_held += growth


class Gate:
    """ASGI middleware that admits a request, or refuses it before any work is done.

    The route finds the whole body in `request.state.body`, and the `Ticket` in `request.state.ticket`. The ticket is
    held until the answer has been sent.

    Args:
        app: The application behind the gate.
        settings: The key and the limits.
    """

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self.app = app
        self.settings = settings
        self.bytes_held = 0  # by all the tickets together
        self._uploads = 0  # requests whose bodies are arriving
        self._admitted_requests = 0  # requests whose bodies have arrived

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = scope.get("path", "").removeprefix(scope.get("root_path", ""))
        if scope["type"] != "http" or _is_open(scope["method"], route):
            await self.app(scope, receive, send)
            return

        headers = Headers(scope=scope)
        try:
            self._require_the_key(headers)
            self._require_a_place()
            with self._new_ticket() as ticket:
                body = await self._read_body(receive, headers, self._body_limit(route), ticket)
                # A request takes its place only once its body is here, so that slow uploads keep nobody out.
                self._require_a_place()
                with self._admitted(scope, body, ticket):
                    await self.app(scope, receive, partial(self._send_in_slices, send))
        except GwpdetError as error:
            response = problem_response(error)
            await response(scope, receive, send)

    def _require_the_key(self, headers: Headers) -> None:
        """Raise a 401 if the service has an API key, and the request does not give it."""
        if self.settings.api_key is None:
            return
        scheme, _, sent_key = headers.get("authorization", "").partition(" ")
        true_key = self.settings.api_key.get_secret_value()
        # This comparison takes the same time however much of the key is right.
        is_right = secrets.compare_digest(sent_key.strip().encode("latin-1"), true_key.encode())
        if not (is_right and scheme.lower() == "bearer"):
            message = "this service needs its key, as Authorization: Bearer KEY"
            raise RefusalError(401, message, {"WWW-Authenticate": "Bearer"})

    def _require_a_place(self) -> None:
        """Raise a 503 if no more requests may be admitted."""
        if self._admitted_requests >= self.settings.max_waiting_requests:
            raise busy("too many requests")

    def _body_limit(self, route: str) -> int:
        """Return the most bytes that a body may have. Only a table needs many."""
        if route in _TABLE_ROUTES:
            return self.settings.max_body_bytes
        return min(self.settings.max_body_bytes, self.settings.max_population_bytes)

    @contextmanager
    def _new_ticket(self) -> Iterator[Ticket]:
        """Yield a ticket, and give its bytes back at the end."""
        ticket = Ticket(self)
        try:
            yield ticket
        finally:
            self.bytes_held -= ticket.bytes_held

    @contextmanager
    def _admitted(self, scope: Scope, body: bytearray, ticket: Ticket) -> Iterator[None]:
        """Count a request as admitted, and leave its body and its ticket where the route will find them."""
        state = scope.setdefault("state", {})
        state.update(body=body, ticket=ticket)
        self._admitted_requests += 1
        try:
            yield
        finally:
            self._admitted_requests -= 1
            del state["body"]  # An idle connection keeps its last scope, and would keep the body in memory.

    async def _read_body(self, receive: Receive, headers: Headers, limit: int, ticket: Ticket) -> bytearray:
        """Return a request's whole body, unless it is compressed, larger than `limit` bytes, or too slow."""
        if headers.get("content-encoding", "identity").lower() != "identity":
            raise RefusalError(415, "Content-Encoding is not read; send the body as it is, or compressed Arrow")
        declared_size = int(headers.get("content-length", 0))
        _check_body_size(declared_size, limit, ticket)
        if self._uploads >= self.settings.max_uploads:
            raise busy("too many uploads")

        self._uploads += 1
        try:
            return await self._receive_parts(receive, limit, ticket)
        except TimeoutError:
            message = (
                f"the body did not arrive within {self.settings.transfer_timeout_s:g} s, "
                f"or paused for {self.settings.stall_timeout_s:g} s"
            )
            raise RefusalError(408, message, {"Connection": "close"}) from None
        finally:
            self._uploads -= 1

    async def _receive_parts(self, receive: Receive, limit: int, ticket: Ticket) -> bytearray:
        """Gather a body as it comes. Its size is checked at each part, because a chunked body declares none."""
        loop = asyncio.get_running_loop()
        transfer_deadline = loop.time() + self.settings.transfer_timeout_s
        body = bytearray()
        while True:
            stall_deadline = loop.time() + self.settings.stall_timeout_s
            async with asyncio.timeout_at(min(transfer_deadline, stall_deadline)):
                message = await receive()
            if message["type"] == "http.disconnect":
                raise ClientDisconnect

            part = message.get("body", b"")
            _check_body_size(len(body) + len(part), limit, ticket)
            body += part
            ticket.hold(len(body))
            if not message.get("more_body", False):
                return body

    async def _send_in_slices(self, send: Send, message: Message) -> None:
        """Send a large answer in slices. The server's flow control then applies, so a slow reader keeps its ticket."""
        body = message.get("body", b"")
        if len(body) <= _SLICE_BYTES:
            await send(message)
            return
        try:
            async with asyncio.timeout(self.settings.transfer_timeout_s):
                for start in range(0, len(body), _SLICE_BYTES):
                    stop = start + _SLICE_BYTES
                    has_more = stop < len(body) or message.get("more_body", False)
                    await send({"type": message["type"], "body": bytes(body[start:stop]), "more_body": has_more})
        except TimeoutError:
            raise ClientDisconnect from None


def _is_open(method: str, route: str) -> bool:
    """Return whether a request may pass the gate with no key and no limits."""
    return method in ("GET", "HEAD") and _OPEN_ROUTES.fullmatch(route) is not None


def _check_body_size(size: int, limit: int, ticket: Ticket) -> None:
    """Raise a 413 if a body of this many bytes is past its limit, or a 503 if there is no room for it now."""
    if size > limit:
        raise LimitError(f"the body is larger than the limit of {limit:,} bytes; send it in parts")
    ticket.require_room(size)
