"""Clients that use their own defaults: offers of HTTP/2, HEAD, and proxies in the environment."""

import json
import pickle
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import pytest

from gwpdet import Client, ServiceError
from support import ONE, free_port, program, run

BODY = json.dumps({"binaries": ONE})
OFFER = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAAAAIAAAAB\r\n"
JAVA = """
import java.net.URI;
import java.net.http.*;

class Ask {
    public static void main(String[] given) throws Exception {
        var request = HttpRequest.newBuilder(URI.create(given[0])).POST(HttpRequest.BodyPublishers.ofString(given[1]));
        System.out.print(HttpClient.newHttpClient().send(request.build(), HttpResponse.BodyHandlers.ofString()).body());
    }
}
"""


@pytest.mark.parametrize("piece", [7, 10_000])
@pytest.mark.parametrize(
    "rest",
    [
        f"Content-Length: {len(BODY)}\r\n\r\n{BODY}",
        f"Transfer-Encoding: chunked\r\n\r\n{len(BODY):x}\r\n{BODY}\r\n0\r\n\r\n",
    ],
    ids=["length", "chunked"],
)
def test_an_offer_of_another_protocol_is_declined_and_the_request_answered(server, rest, piece):
    offered = f"POST /pdet HTTP/1.1\r\nHost: here\r\n{OFFER}{rest}"
    last = f"POST /pdet HTTP/1.1\r\nHost: here\r\nConnection: close\r\n{OFFER}{rest}"
    requests = (offered + last).encode()
    with socket.create_connection(("127.0.0.1", server.port), 30) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for start in range(0, len(requests), piece):
            connection.sendall(requests[start : start + piece])
        answers = connection.makefile("rb").read()
    assert (answers.count(b"HTTP/1.1 200"), answers.count(b'{"pdet":[0.169')) == (2, 2)


def test_curl_with_http2(server, o3):
    printed = run(program("curl"), "-s", "--noproxy", "*", "--http2", "-d", BODY, f"{server.url}/pdet").stdout
    assert json.loads(printed)["pdet"] == pytest.approx(o3.predict(ONE))


@pytest.mark.slow
def test_javas_default_client(server, o3, tmp_path):
    (tmp_path / "Ask.java").write_text(JAVA)
    printed = run(program("java"), tmp_path / "Ask.java", f"{server.url}/pdet", BODY).stdout
    assert json.loads(printed)["pdet"] == pytest.approx(o3.predict(ONE))


@pytest.mark.parametrize(
    "route", ["/health/ready", "/health/live", "/", "/models/o3", "/populations", "/metrics", "/docs"]
)
def test_head_is_answered_wherever_get_is(server, route):
    answer = httpx.head(server.url + route)
    assert (answer.status_code, answer.content) == (200, b"")


@pytest.fixture
def proxy(monkeypatch):
    """One on loopback, which refuses everything and keeps the addresses that it was asked for."""
    asked = []

    class Refusing(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(403)

    with HTTPServer(("127.0.0.1", 0), Refusing) as listening:
        threading.Thread(target=listening.serve_forever, args=[0.01], daemon=True).start()
        for name in ("http_proxy", "all_proxy", "no_proxy"):
            monkeypatch.delenv(name, raising=False)
            monkeypatch.delenv(name.upper(), raising=False)
        monkeypatch.setenv("HTTP_PROXY", f"http://me:secret@127.0.0.1:{listening.server_port}")
        yield asked
        listening.shutdown()


@pytest.mark.parametrize("host", ["localhost", "127.0.0.1", "127.1", "LOCALHOST"])
def test_a_request_to_this_machine_goes_through_no_proxy(server, proxy, host):
    client = Client(f"http://{host}:{server.port}", api_key="private")
    assert client.card().name == pickle.loads(pickle.dumps(client)).card().name == "o3"
    assert proxy == []


def test_an_error_from_a_proxy_names_it(proxy, monkeypatch):
    with pytest.raises(ServiceError, match=r"through the proxy http://127.0.0.1:\d+\) answered 403") as refusal:
        Client("http://service.invalid").card()
    assert (proxy, "secret" in str(refusal.value)) == (["http://service.invalid/models/o3"], False)
    monkeypatch.setenv("HTTP_PROXY", f"127.0.0.1:{free_port()}")
    with pytest.raises(ServiceError, match=r"could not reach .*through the proxy"):
        Client("http://service.invalid", retries=0).card()
