"""uvicorn, with a limit on headers, no upgrades of the protocol, and workers that stop taking connections together."""

import asyncio
from typing import Any

import httptools
import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.supervisors import Multiprocess

from gwpdet_service.problems import RefusalError, problem_response

MAX_HEADER_BYTES = 64 * 1024


class _HeadWithBody:
    """A transport that sends an answer's head with its body. A proxy cannot try again once it has passed a head on."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport, self._head = transport, b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if not self._head and data[:9] == b"HTTP/1.1 ":
            self._head = data
            asyncio.get_running_loop().call_soon(self._flush)
            return
        head, self._head = self._head, b""
        self._transport.write(head + data)

    def _flush(self) -> None:
        head, self._head = self._head, b""
        if head and not self._transport.is_closing():
            self._transport.write(head)

    def close(self) -> None:
        self._flush()
        self._transport.close()


class BoundedHeaders(HttpToolsProtocol):
    """httptools gathers a request's line and headers for as long as they come."""

    _header_bytes: int | None = 0  # None while a body comes
    _head_without_offer = b""  # of a request that is about to be parsed again

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.transport = _HeadWithBody(transport)  # type: ignore[assignment]
        # uvicorn closes an idle connection only once it has carried a request.
        self.timeout_keep_alive_task = self.loop.call_later(self.timeout_keep_alive, self.timeout_keep_alive_handler)

    def data_received(self, data: bytes) -> None:
        while data and not self.transport.is_closing():
            room = len(data) if self._header_bytes is None else MAX_HEADER_BYTES - self._header_bytes
            if not room:
                self._refuse_the_headers()
                return
            part, data = data[:room], data[room:]
            if self._header_bytes is not None:
                self._header_bytes += len(part)
            self._parse(part)

    def _parse(self, data: bytes) -> None:
        """Parse as uvicorn does, but decline an offer of another protocol, as of HTTP/2 by Java and curl.

        httptools takes whatever follows such a head to be in the new protocol, and so would lose the body. The head is
        therefore parsed again, without the offer.
        """
        self._unset_keepalive_if_required()
        while data:
            try:
                self.parser.feed_data(data)
                return
            except httptools.HttpParserError:
                self.send_400_response("Invalid HTTP request received.")
                return
            except httptools.HttpParserUpgrade as upgrade:
                data = self._head_without_offer + data[upgrade.args[0] :] if self._head_without_offer else b""
                self._head_without_offer = b""
                # The old parser would take nothing more, if the head said that the connection is to close.
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)

    def _refuse_the_headers(self) -> None:
        message = f"the request's line and headers are longer than the limit of {MAX_HEADER_BYTES:,} bytes"
        refusal = problem_response(RefusalError(400, message, {"Connection": "close"}))
        headers = b"".join(b"%s: %s\r\n" % pair for pair in refusal.raw_headers)
        self.transport.write(b"HTTP/1.1 400 Bad Request\r\n" + headers + b"\r\n" + refusal.body)
        self.transport.close()

    def on_headers_complete(self) -> None:
        self._header_bytes = None
        if not (self.parser.should_upgrade() and any(name == b"upgrade" for name, _ in self.headers)):
            super().on_headers_complete()
            return
        first_line = b"%s %s HTTP/%s" % (self.parser.get_method(), self.url, self.parser.get_http_version().encode())
        kept = (b"%s: %s" % (name, value) for name, value in self.headers if name != b"upgrade")
        self._head_without_offer = b"\r\n".join([first_line, *kept, b"", b""])

    def on_message_complete(self) -> None:
        if not self._head_without_offer:
            self._header_bytes = 0
            super().on_message_complete()


class _Workers(Multiprocess):
    def keep_subprocess_alive(self) -> None:
        # While the parent holds a worker's end of their pipe too, it waits a whole timeout for one that was killed.
        for worker in self.processes:
            worker.child_conn.close()
        super().keep_subprocess_alive()

    def terminate_all(self) -> None:
        # While the parent listens, new connections queue for workers that will never take them.
        for listener in self.sockets:
            listener.close()
        super().terminate_all()


def run_server(workers: int, **settings: Any) -> None:
    settings |= {"app": "gwpdet_service.app:create_app", "factory": True}
    settings |= {"http": BoundedHeaders, "workers": workers}
    if workers == 1:
        uvicorn.run(**settings)
        return
    config = uvicorn.Config(**settings)
    _Workers(config, sockets=[config.bind_socket()]).run()
