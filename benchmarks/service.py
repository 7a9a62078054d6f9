"""The service beside an earlier commit's, in one run: latency under load, large requests and memory.

Leave the machine idle. Each figure is the median of a few rounds, in which the two services take turns.
"""

import argparse
import asyncio
import http.client
import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from threading import Event

import numpy as np

from gwpdet.io import arrow
from gwpdet.populations.reference import FIDUCIAL
from harness import A_BINARY, binaries, from_many, mebibytes_of, request, serving, show, source_of

ROUNDS = 3
ONE_BINARY = json.dumps({"binaries": A_BINARY}).encode()
SMALL_EFFICIENCY = json.dumps({"hyperparameters": FIDUCIAL}).encode()
HEAVY_EFFICIENCY = json.dumps({"hyperparameters": FIDUCIAL, "n_samples": 2**20}).encode()
COLUMNS = {name: column.tolist() for name, column in binaries(10**5).items()}
ROWS = [dict(zip(COLUMNS, row, strict=True)) for row in zip(*COLUMNS.values(), strict=True)]
LARGE_BODIES = {
    "10⁵ binaries as JSON columns": (json.dumps({"binaries": COLUMNS}).encode(), "application/json"),
    "10⁵ binaries as JSON rows": (json.dumps({"binaries": ROWS}).encode(), "application/json"),
    "128,000 binaries as Arrow, as `Client` sends them": (arrow.write_stream(binaries(128_000)), arrow.MEDIA_TYPE),
    "10⁶ binaries as Arrow": (arrow.write_stream(binaries(10**6)), arrow.MEDIA_TYPE),
}


def milliseconds(port: int, route: str, body: bytes, count: int, kind: str = "application/json") -> list[float]:
    """Return the times of `count` requests on one connection, with a short pause after each."""
    times = []
    with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:
        for _ in range(count):
            start = time.perf_counter()
            connection.request("POST", route, body, {"Content-Type": kind, "Accept": kind})
            response = connection.getresponse()
            response.read()
            times.append(1000 * (time.perf_counter() - start))
            assert response.status == 200
            time.sleep(0.005)
    return times


@contextmanager
def two_heavy_clients(port: int) -> Iterator[None]:
    has_ended = Event()

    def keep_asking() -> None:
        while not has_ended.is_set():
            milliseconds(port, "/efficiency", HEAVY_EFFICIENCY, 1)

    with ThreadPoolExecutor(2) as pool:
        clients = [pool.submit(keep_asking) for _ in range(2)]
        try:
            yield
        finally:
            has_ended.set()
        for client in clients:
            client.result()


def one_round(port: int, pid: int) -> dict[str, float]:
    figures = {}
    milliseconds(port, "/efficiency", HEAVY_EFFICIENCY, 1)
    figures["All processes, idle and warm, MiB"] = mebibytes_of(pid)
    figures["The same, with shared pages counted in each"] = mebibytes_of(pid, "rss")
    with two_heavy_clients(port):
        one_binary = milliseconds(port, "/pdet", ONE_BINARY, 500)
        small_efficiency = milliseconds(port, "/efficiency", SMALL_EFFICIENCY, 100)
    figures["One binary's p99 beside two heavy clients, ms"] = np.percentile(one_binary, 99)
    figures["A small ξ's p99 beside them, ms"] = np.percentile(small_efficiency, 99)
    figures["One binary's median when idle, ms"] = np.median(milliseconds(port, "/pdet", ONE_BINARY, 200))
    figures["A small ξ's median when idle, ms"] = np.median(milliseconds(port, "/efficiency", SMALL_EFFICIENCY, 30))
    start = time.perf_counter()
    asyncio.run(from_many(4, port, iter([request("/pdet", ONE_BINARY)] * 1000)))
    figures["Requests for one binary, a second"] = 1000 / (time.perf_counter() - start)
    for name, (body, kind) in LARGE_BODIES.items():
        figures[f"{name}, ms"] = np.median(milliseconds(port, "/pdet", body, 3, kind))
    figures["All processes just afterwards, MiB"] = mebibytes_of(pid)
    return figures


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("commit", help="the one to compare with, such as the last release's")
    commit = flags.parse_args().commit
    with source_of(commit) as source, serving(source) as earlier, serving() as today:
        rounds = [[one_round(port, process.pid) for port, process in (earlier, today)] for _ in range(ROUNDS)]
    show("Measure", commit, "Today", "Ratio")
    for name in rounds[0][0]:
        before, now = np.median([[figures[name] for figures in both] for both in rounds], axis=0)
        show(name, f"{before:.4g}", f"{now:.4g}", f"{now / before:.2f}")


if __name__ == "__main__":
    main()
