"""Oversized and overwhelming input, against servers whose memory is capped."""

import json
import resource
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import numpy as np
import psutil
import pyarrow as pa
import pytest

from files.test_arrow import stream
from gwpdet import Client
from gwpdet.io.arrow import MEDIA_TYPE
from gwpdet.populations.reference import FIDUCIAL
from support import NO_TLS, ONE, job_workers, serving, wait_until

MIB = 2**20
HEAVY = {"hyperparameters": FIDUCIAL, "method": "direct", "n_samples": 2**21}


def cap_memory(server, spare):
    """An allocation past the cap fails, in the service and in each of its workers."""
    server.post("/efficiency", HEAVY | {"n_samples": 2**19}).raise_for_status()  # the threads exist from here on
    for process in [psutil.Process(server.process.pid), *job_workers(server)]:
        limit = process.memory_info().data + spare
        process.rlimit(resource.RLIMIT_DATA, (limit, limit))


@pytest.fixture(scope="module")
def capped():
    with serving() as server:
        cap_memory(server, 800 * MIB)
        yield server


def exchange(server, head):
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        connection.sendall(b"POST /pdet HTTP/1.1\r\nHost: x\r\n" + head)
        return connection.recv(4096)


def test_a_declared_length_is_refused_before_any_body(capped):
    assert b" 413 " in exchange(capped, b"Content-Length: 268435457\r\n\r\n")


def test_a_chunked_body_is_counted_as_it_comes(capped):
    assert capped.post("/pdet", content=(b" " * MIB for _ in range(700))).status_code == 413


@pytest.mark.parametrize(
    "table",
    [
        lambda: pa.table({"mass_1": pa.nulls(2**31 - 1)}),
        lambda: pa.table({"mass_1": pa.chunked_array([np.zeros(10**6)] * 200)}),
        lambda: pa.table({"mass_1": np.ones(1000), "label": pa.chunked_array([["x" * 10**6] * 10] * 100)}),
        lambda: pa.table(dict.fromkeys((" " * n + "z" for n in range(200)), pa.nulls(10**6))),
    ],
    ids=["nulls", "rows", "bytes", "columns"],
)
def test_arrow_that_would_unpack_too_far(capped, table):
    body = stream(table(), "zstd")
    assert len(body) < MIB
    assert capped.post("/pdet", content=body, headers={"Content-Type": MEDIA_TYPE}).status_code == 413


@pytest.mark.parametrize(
    ("body", "kind"),
    [
        (lambda: b'{"binaries": {"mass_1": [' + b"1," * 10**8 + b"1]}}", "application/json"),
        (lambda: b'{"binaries": [' + b"{}," * (6 * 10**7) + b"{}]}", "application/json"),
        (lambda: b'{"seed": [' + b"[]," * (6 * 10**7) + b"1]}", "application/json"),
        (lambda: b"mass_1,mass_2,z\n" + b"1,1,1\n" * (3 * 10**7), "text/csv"),
        (lambda: b"mass_1," * (2 * 10**7), "text/csv"),
    ],
    ids=["column", "rows", "option", "csv rows", "csv columns"],
)
@pytest.mark.slow
def test_bodies_that_would_parse_into_gigabytes(capped, body, kind):
    refusal = capped.post("/pdet", content=body(), headers={"Content-Type": kind})
    assert (refusal.status_code in (413, 422), "memory" in refusal.text) == (True, False)


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("/efficiency", {"hyperparameters": FIDUCIAL, "n_samples": 10**15}),
        ("/efficiency", {"hyperparameters": [FIDUCIAL] * 2000, "gradient": True}),
        ("/efficiency", {"hyperparameters": [FIDUCIAL] * 200, "method": "direct"}),
        ("/detections", {"hyperparameters": FIDUCIAL, "n_detections": 2_000_001}),
        ("/detections", {"hyperparameters": FIDUCIAL, "rate": {"value": 1e15}}),
        ("/pdet", {"binaries": ONE | {"a_1": 0.5, "a_2": 0.5, "psi": [1] * 40_000}}),
    ],
)
def test_too_much_work_is_refused(capped, route, body):
    assert capped.post(route, body).status_code in (413, 422)


def memory_of(server):
    """Of all its processes, with each shared page counted once."""
    service = psutil.Process(server.process.pid)
    return sum(process.memory_full_info().pss for process in [service, *service.children(recursive=True)])


@pytest.mark.slow
def test_twenty_of_the_largest_bodies_at_once():
    column = b"[" + b"0.12345678901234567," * (2_000_000 - 1) + b"0.1]"
    names = (b"mass_1", b"mass_2", b"z", b"a_1", b"cos_tilt_1", b"cos_tilt_2")
    body = (b'{"binaries": {' + b",".join(b'"%s": %s' % (name, column) for name in names) + b"}}").ljust(256 * MIB)

    def send(_):
        pieces = (body[start : start + MIB] for start in range(0, len(body), MIB))
        return server.post("/pdet", content=pieces, headers={"Content-Length": str(len(body))})

    with serving() as server, ThreadPoolExecutor(20) as pool:
        uploads, largest = [pool.submit(send, number) for number in range(20)], 0
        while not all(upload.done() for upload in uploads):
            largest = max(largest, memory_of(server))
            time.sleep(0.1)
        responses = [upload.result() for upload in uploads]
        assert largest < 4096 * MIB  # Compose's limit
        assert {response.status_code for response in responses} == {200, 503}
        assert all(r.headers["retry-after"] for r in responses if r.status_code == 503)
        assert send(0).status_code == 200


@pytest.mark.slow
def test_overload_gets_503_while_light_requests_go_on():
    with serving(GWPDET_MAX_WAITING_HEAVY_REQUESTS=2) as server, ThreadPoolExecutor(6) as pool:
        heavy = [pool.submit(server.post, "/efficiency", HEAVY | {"n_samples": 2**22}) for _ in range(6)]
        wait_until(lambda: sum(job.done() for job in heavy) >= 4)
        assert httpx.get(f"{server.url}/health/live").is_success
        assert server.post("/pdet", {"binaries": ONE}).is_success
        assert sum(job.done() for job in heavy) == 4  # so both were answered in the middle of the heavy work
        assert sorted(job.result().status_code for job in heavy) == [200] * 2 + [503] * 4


def test_a_stalled_body_gives_its_place_back():
    with serving(GWPDET_TRANSFER_TIMEOUT_S=0.5, GWPDET_MAX_WAITING_REQUESTS=1) as server:
        assert b" 408 " in exchange(server, b"Content-Length: 10\r\n\r\n{")
        assert server.post("/pdet", {"binaries": ONE}).is_success


def started(server, head):
    connection = socket.create_connection(("127.0.0.1", server.port), timeout=30)
    connection.sendall(b"POST /pdet HTTP/1.1\r\nHost: x\r\n" + head)
    return connection


def in_flight(server):
    lines = httpx.get(f"{server.url}/metrics", verify=NO_TLS).text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith("gwpdet_requests_in_flight")) - 1


def test_uploads_that_only_declare_their_size_keep_nobody_out(capped):
    lengths = [256 * MIB] * 2 + [100] * 64
    stalled = [started(capped, b"Content-Length: %d\r\n\r\n{" % length) for length in lengths]
    wait_until(lambda: in_flight(capped) == len(lengths))
    assert capped.post("/pdet", {"binaries": ONE | {"redshift": [0.123456] * 20_000}}).is_success
    for connection in stalled:
        connection.close()


def test_endless_headers_are_refused(capped):
    head, body = exchange(capped, b"X-Long: " + b"a" * 2**16).split(b"\r\n\r\n")
    assert (b" 400 " in head, json.loads(body)["status"]) == (True, 400)
    assert capped.post("/pdet", {"binaries": ONE}, headers={"X-Long": "a" * 60_000}).is_success


def test_a_key_from_a_file_guards_every_route_that_is_not_open():
    with serving(GWPDET_API_KEY="secret\n") as server:
        assert Client(server.url, api_key="secret\n").predict(ONE) > 0
        assert {server.post(route, {}).status_code for route in ("/vt", "/models", "/a-route-to-come")} == {401}
        assert all(httpx.get(server.url + route).is_success for route in ("/", "/docs", "/models/o3", "/metrics"))


@pytest.mark.slow
def test_a_killed_worker_leaves_the_gauge_and_stopping_workers_refuse_connections():
    def is_refused():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", server.port)) != 0

    with serving(GWPDET_WORKERS=2, GWPDET_STALL_TIMEOUT_S=120) as server:
        with started(server, b"Content-Length: 9\r\n\r\n{"):
            wait_until(lambda: in_flight(server) == 1)
            for worker in workers_of(server):
                worker.kill()
        wait_until(lambda: server.is_ready() and in_flight(server) == 0)
        with started(server, b"Content-Length: 9\r\n\r\n{"):
            wait_until(lambda: in_flight(server) == 1)
            server.process.terminate()
            wait_until(is_refused, 30)
            assert server.process.poll() is None


def workers_of(server):
    return [
        child for child in psutil.Process(server.process.pid).children() if "spawn_main" in " ".join(child.cmdline())
    ]


@pytest.mark.slow
def test_a_worker_that_is_killed_while_the_parent_waits_for_it_is_replaced():
    with serving(GWPDET_WORKERS=2) as server:
        victim = workers_of(server)[0]
        victim.suspend()
        time.sleep(1.5)  # the parent asks each worker twice a second, and is now waiting for this one
        victim.kill()
        wait_until(lambda: not psutil.pid_exists(victim.pid), 30)  # half of the time that it would wait for an answer
        wait_until(lambda: len(workers_of(server)) == 2)


@pytest.mark.slow
def test_a_low_limit_on_open_files_is_raised_or_warned_of():
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with serving("sh", "-c", "ulimit -Sn 1024; exec gwpdet-serve") as server, ExitStack() as idle:
        for _ in range(1100):
            idle.enter_context(socket.create_connection(("127.0.0.1", server.port), timeout=30))
        assert server.post("/pdet", {"binaries": ONE}).is_success
        assert "open files" not in server.log.read_text()
    with serving("sh", "-c", "ulimit -n 1024; exec gwpdet-serve") as server:
        assert "only 1,024 open files" in server.log.read_text()
