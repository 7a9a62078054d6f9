"""The gate before every route that is not declared open: the key, the size of the body, and how much may wait."""

import asyncio
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gwpdet.errors import GwpdetError, LimitError
from gwpdet_service.problems import RefusalError, busy, problem_response
from gwpdet_service.settings import MIB, Settings

_TABLE_ROUTES = ("/pdet", "/vt", "/detections")
COMPUTING_ROUTES = (*_TABLE_ROUTES, "/efficiency", "/injections")
# These only describe the service. Any other route needs the key, and is held to the limits.
_OPEN = re.compile(
    r"/(|docs|openapi\.json|metrics|models|populations|(models|health|explorer|static-offline-docs)/.*)", re.DOTALL
)
_SMALL = 64 * 1024  # bodies this small are bounded by their number, and get in while large ones fill the budget


class Ticket:
    """One request's share of the bytes that may wait, for its body and its answer."""

    def __init__(self, gate: "Gate") -> None:
        self._gate, self.held = gate, 0

    def require_room(self, total: int) -> None:
        gate = self._gate
        others = gate.bytes_held - self.held
        if total > _SMALL and others > _SMALL and others + total > gate.settings.max_waiting_bytes:
            raise busy("many bytes")

    def hold(self, total: int) -> None:
        """It never refuses, so that work which has been done is not thrown away."""
        more = max(total - self.held, 0)
        self._gate.bytes_held, self.held = self._gate.bytes_held + more, self.held + more


class Gate:
    """Leaves the body and the ticket in the request's state, and holds the ticket until the answer has been sent."""

    def __init__(self, app: ASGIApp, settings: Settings) -> None:
        self.app, self.settings = app, settings
        self.requests = self.uploads = self.bytes_held = 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        route = scope.get("path", "").removeprefix(scope.get("root_path", ""))
        if scope["type"] != "http" or (scope["method"] in ("GET", "HEAD") and _OPEN.fullmatch(route)):
            await self.app(scope, receive, send)
            return
        headers = Headers(scope=scope)
        try:
            self._authorise(headers)
            with self._ticket() as ticket:
                body = await self._read(receive, headers, self._limit(route), ticket)
                self._require_a_place()
                state = scope.setdefault("state", {})
                state.update(body=body, ticket=ticket)
                self.requests += 1
                try:
                    await self.app(scope, receive, lambda message: self._send(send, message))
                finally:
                    self.requests -= 1
                    del state["body"]  # an idle connection keeps its last scope
        except GwpdetError as error:
            await problem_response(error)(scope, receive, send)

    def _authorise(self, headers: Headers) -> None:
        if self.settings.api_key is None:
            return
        scheme, _, key = headers.get("authorization", "").partition(" ")
        matches = secrets.compare_digest(
            key.strip().encode("latin-1"), self.settings.api_key.get_secret_value().encode()
        )
        if not (matches and scheme.lower() == "bearer"):
            raise RefusalError(
                401, "this service needs its key, as Authorization: Bearer KEY", {"WWW-Authenticate": "Bearer"}
            )

    def _limit(self, route: str) -> int:
        largest = self.settings.max_body_bytes
        return largest if route in _TABLE_ROUTES else min(largest, self.settings.max_population_bytes)

    def _require_a_place(self) -> None:
        """A request takes one only once its body is here, so that slow uploads keep nobody out."""
        if self.requests >= self.settings.max_waiting_requests:
            raise busy("many requests")

    @contextmanager
    def _ticket(self) -> Iterator[Ticket]:
        self._require_a_place()
        ticket = Ticket(self)
        try:
            yield ticket
        finally:
            self.bytes_held -= ticket.held

    async def _read(self, receive: Receive, headers: Headers, limit: int, ticket: Ticket) -> bytearray:
        def admit(size: int) -> None:
            if size > limit:
                raise LimitError(f"the body is larger than the limit of {limit:,} bytes; send it in parts")
            ticket.require_room(size)

        if headers.get("content-encoding", "identity").lower() != "identity":
            raise RefusalError(415, "Content-Encoding is not read; send the body as it is, or compressed Arrow")
        admit(int(headers.get("content-length", 0)))
        if self.uploads >= self.settings.max_uploads:
            raise busy("many uploads")
        settings, clock = self.settings, asyncio.get_running_loop().time
        body, more, deadline = bytearray(), True, clock() + settings.transfer_timeout_s
        self.uploads += 1
        try:
            while more:
                async with asyncio.timeout_at(min(deadline, clock() + settings.stall_timeout_s)):
                    message = await receive()
                if message["type"] == "http.disconnect":
                    raise ClientDisconnect
                admit(len(body) + len(message.get("body", b"")))
                body += message.get("body", b"")
                ticket.hold(len(body))
                more = message.get("more_body", False)
        except TimeoutError:
            limits = f"within {settings.transfer_timeout_s:g} s, or paused for {settings.stall_timeout_s:g} s"
            raise RefusalError(408, f"the body did not arrive {limits}", {"Connection": "close"}) from None
        finally:
            self.uploads -= 1
        return body

    async def _send(self, send: Send, message: Message) -> None:
        """In slices, so that the server's flow control applies and a slow reader keeps its ticket."""
        body: Any = message.get("body", b"")
        if len(body) <= MIB:
            await send(message)
            return
        try:
            async with asyncio.timeout(self.settings.transfer_timeout_s):
                for start in range(0, len(body), MIB):
                    more = start + MIB < len(body) or message.get("more_body", False)
                    await send({"type": message["type"], "body": bytes(body[start : start + MIB]), "more_body": more})
        except TimeoutError:
            raise ClientDisconnect from None
