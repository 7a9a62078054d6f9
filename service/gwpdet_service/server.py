"""The HTTP server. It is uvicorn, with these changes:

- A request's line and headers have a limit on their size.
- An offer to upgrade to another protocol is declined, and the request is answered over HTTP/1.1.
- A response's head is sent together with its body.
- Several servers on one port stop taking connections together, and one that is killed is soon replaced.
"""

import asyncio
from typing import Any

import httptools
import uvicorn
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol
from uvicorn.supervisors import Multiprocess

from gwpdet_service.problems import RefusalError, problem_response

MAX_HEADER_BYTES = 64 * 1024
_START_OF_A_RESPONSE = b"HTTP/1.1 "


def run_server(workers: int, **uvicorn_settings: Any) -> None:
    """Serve the application until a signal stops it.

    Args:
        workers: How many servers share the port, each in a process.
        uvicorn_settings: Any other arguments of `uvicorn.Config`, such as `host` and `port`.
    """
    uvicorn_settings.update(app="gwpdet_service.app:create_app", factory=True, http=GuardedProtocol, workers=workers)
    if workers == 1:
        uvicorn.run(**uvicorn_settings)
        return
    config = uvicorn.Config(**uvicorn_settings)
    _Supervisor(config, sockets=[config.bind_socket()]).run()


class GuardedProtocol(HttpToolsProtocol):
    """uvicorn's handler of one connection, with a limit on each request's head, and with no upgrades.

    By itself, httptools would gather a request's line and headers for as long as they came. The public methods here
    are the callbacks of asyncio and of httptools.
    """

    _header_bytes: int | None = 0  # This counts the head that is arriving. It is None while a body arrives.
    _head_without_offer = b""  # This holds the head of a request that offered an upgrade, until it is parsed again.

    def connection_made(self, transport: Any) -> None:
        """Set up a new connection, and start the timer that closes it if no request ever comes."""
        super().connection_made(transport)
        self.transport = _HeadWithBodyTransport(transport)  # type: ignore[assignment]
        # uvicorn starts this timer only once the connection has carried a request.
        self.timeout_keep_alive_task = self.loop.call_later(self.timeout_keep_alive, self.timeout_keep_alive_handler)

    def data_received(self, data: bytes) -> None:
        """Parse what has arrived, but never give the parser more of a head than the limit allows."""
        while data and not self.transport.is_closing():
            if self._header_bytes is None:
                self._parse(data)
                return
            room = MAX_HEADER_BYTES - self._header_bytes
            if room == 0:
                self._refuse_the_headers()
                return
            part = data[:room]
            data = data[room:]
            self._header_bytes += len(part)
            self._parse(part)

    def on_headers_complete(self) -> None:
        """Start the request. If it offers an upgrade, only keep its head without that offer, to parse again."""
        self._header_bytes = None
        has_upgrade_header = any(name == b"upgrade" for name, _ in self.headers)
        if not (self.parser.should_upgrade() and has_upgrade_header):
            super().on_headers_complete()
            return

        version = self.parser.get_http_version().encode()
        head = b"%s %s HTTP/%s\r\n" % (self.parser.get_method(), self.url, version)
        other_headers = [(name, value) for name, value in self.headers if name != b"upgrade"]
        self._head_without_offer = head + _header_block(other_headers)

    def on_message_complete(self) -> None:
        """End the request and start counting the next one's head, unless this one is about to be parsed again."""
        if not self._head_without_offer:
            self._header_bytes = 0
            super().on_message_complete()

    def _parse(self, data: bytes) -> None:
        """Parse as uvicorn does, but decline an offer of another protocol, as Java and curl make of HTTP/2.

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
                end_of_head = upgrade.args[0]
                # CONNECT is an upgrade too. It has no offer to remove, and what follows it is not HTTP.
                data = self._head_without_offer + data[end_of_head:] if self._head_without_offer else b""
                self._head_without_offer = b""
                # The old parser would take nothing more, if the head said that the connection is to close.
                self.parser = httptools.HttpRequestParser(self)
                self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn sets its own

    def _refuse_the_headers(self) -> None:
        """Answer with a 400 and close the connection. The response is written here, as there is no request yet."""
        message = f"the request's line and headers are longer than the limit of {MAX_HEADER_BYTES:,} bytes"
        response = problem_response(RefusalError(400, message, {"Connection": "close"}))
        self.transport.write(b"HTTP/1.1 400 Bad Request\r\n" + _header_block(response.raw_headers) + response.body)
        self.transport.close()


def _header_block(headers: list[tuple[bytes, bytes]]) -> bytes:
    """Return headers as HTTP writes them, with the empty line that ends them."""
    lines = [b"%s: %s\r\n" % (name, value) for name, value in headers]
    return b"".join(lines) + b"\r\n"


class _HeadWithBodyTransport:
    """A wrapper of a transport, which holds a response's head back so that it goes out in one write with the body.

    A proxy can send a request to another replica if this one dies, but not once it has passed a head on to its client.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._waiting_head = b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        """Write some data, after any head that is waiting. A head waits for at most one turn of the event loop."""
        is_a_head = data[: len(_START_OF_A_RESPONSE)] == _START_OF_A_RESPONSE
        if is_a_head and not self._waiting_head:
            self._waiting_head = data
            asyncio.get_running_loop().call_soon(self._flush)
            return
        self._transport.write(self._take_head() + data)

    def close(self) -> None:
        """Write any head that is waiting, and close the connection."""
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        """Write any head that is still waiting, as when a response has no body."""
        head = self._take_head()
        if head and not self._transport.is_closing():
            self._transport.write(head)

    def _take_head(self) -> bytes:
        """Return any head that is waiting, and forget it."""
        head = self._waiting_head
        self._waiting_head = b""
        return head


class _Supervisor(Multiprocess):
    """uvicorn's parent process for several servers, which notices sooner when one dies and stops them more cleanly."""

    def keep_subprocess_alive(self) -> None:
        """Replace any server that has died."""
        # While the parent holds a server's end of their pipe too, it waits a whole timeout for one that was killed.
        for server in self.processes:
            server.child_conn.close()
        super().keep_subprocess_alive()

    def terminate_all(self) -> None:
        """Stop listening, and then ask every server to stop."""
        # While the parent listens, new connections queue for servers that will never take them.
        for listener in self.sockets:
            listener.close()
        super().terminate_all()
