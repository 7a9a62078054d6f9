import sys
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import numpy as np
import pytest

from gwpdet import Client, InvalidInputError, LimitError, ServiceError
from gwpdet.populations.reference import FIDUCIAL
from support import ONE, free_port, random_binaries, run, serving


@pytest.fixture(scope="module")
def strict():
    with serving(GWPDET_MAX_BINARIES=700, GWPDET_MAX_BODY_BYTES=30_000, GWPDET_MAX_EVALUATIONS=20_000) as server:
        yield Client(server.url, rows_per_request=1700)


@pytest.mark.parametrize("fill", ["average", "draw"])
def test_splitting_changes_no_answer(strict, o3, fill):
    binaries = random_binaries(5000, angles=())
    np.testing.assert_equal(*(backend.evaluate(binaries, fill=fill, seed=2, first_row=9) for backend in (strict, o3)))


def test_an_error_in_a_later_part_has_its_own_row(strict):
    with pytest.raises(InvalidInputError, match="a_1, row 4321"):
        strict.predict(ONE | {"a_1": 2.0 * (np.arange(5000) == 4321)})


def test_lists_of_populations_are_split_too(strict, o3):
    members = [FIDUCIAL | {"kappa": kappa} for kappa in range(7)]
    assert strict.efficiency(hyperparameters=members) == o3.efficiency(hyperparameters=members)
    with pytest.raises(LimitError):
        strict.efficiency(hyperparameters=FIDUCIAL, n_samples=2**16)


@contextmanager
def scripted(*steps):
    """A server that takes one step for each request, and the steps that it has left."""
    left, over = list(steps), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            step = left.pop(0)
            if step == "hang":
                over.wait()
            elif step != "drop":
                self.send_response(step)
                self.end_headers()
                self.wfile.write(b'{"models": [1]}')

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", left
        over.set()
        server.shutdown()


def test_busy_and_lost_are_retried_with_growing_waits(monkeypatch):
    waits = []
    monkeypatch.setattr("gwpdet.io.connection.time.sleep", waits.append)
    with scripted(503, "drop", 502, 200) as (url, left):
        assert (Client(url).models(), left) == ([1], [])
    assert waits[0] < waits[1] < waits[2]


@pytest.mark.parametrize(
    ("steps", "words", "unused"), [((503,) * 3, "503", 1), ((500, 200), "500", 1), (("hang", 200), "within", 1)]
)
def test_it_gives_up(steps, words, unused):
    with scripted(*steps) as (url, left), pytest.raises(ServiceError, match=words):
        Client(url, retries=1, timeout=0.5).models()
    assert len(left) == unused


def test_no_service():
    with pytest.raises(ServiceError, match="could not reach"):
        Client(f"127.0.0.1:{free_port()}", retries=0).predict(ONE)


@pytest.mark.parametrize(
    ("url", "key", "field"),
    [
        ("me:hunter2@127.0.0.1:port", None, "url"),
        ("127.0.0.1:99999", None, "url"),
        ("127.0.0.1", "hunter2é", "api_key"),
    ],
)
def test_a_bad_setting_is_named_and_no_secret_is_shown(url, key, field):
    with pytest.raises(InvalidInputError, match=field) as refusal:
        Client(url, api_key=key)
    assert "hunter2" not in str(refusal.value)


def test_a_password_in_the_url_is_not_shown():
    with pytest.raises(ServiceError, match="could not reach") as refusal:
        Client(f"http://me:hunter2@127.0.0.1:{free_port()}", retries=0).models()
    assert "hunter2" not in str(refusal.value)


def test_a_lost_connection_with_no_message_is_named_by_its_kind():
    def lose(_):
        raise httpx.ReadError("")

    client = Client(f"127.0.0.1:{free_port()}", retries=0)
    client._connection._http._transport = httpx.MockTransport(lose)
    with pytest.raises(ServiceError, match=r"could not reach .*: ReadError"):
        client.models()


def test_a_server_that_answers_a_page(server):
    page = httpx.Response(200, html="<p>Log in</p>")
    with Client(server.url) as client:
        client._connection._http._transport = httpx.MockTransport(lambda _: page)
        for call in (client.models, lambda: client.predict(ONE), lambda: client.efficiency(hyperparameters=FIDUCIAL)):
            with pytest.raises(ServiceError, match="text/html"):
                call()


def test_telemetry_is_off_unless_the_user_chose(monkeypatch):
    monkeypatch.delenv("ORT_DISABLE_TELEMETRY")
    code = "import os, gwpdet; gwpdet.Emulator; print(os.environ['ORT_DISABLE_TELEMETRY'])"
    assert run(sys.executable, "-c", code).stdout == "1\n"
    assert run(sys.executable, "-c", code, ORT_DISABLE_TELEMETRY=0).stdout == "0\n"
