"""200,000 good and bad requests over all models, with stalled and departing clients among them. Leave the machine idle.

It fails on any 5xx but 503, a wrong status, growing memory, or one binary's p99 above five times its idle value.
"""

import argparse
import asyncio
import json
import multiprocessing
import os
import random
import socket
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from multiprocessing.connection import Connection
from threading import Thread

import numpy as np
import psutil

from gwpdet.io import arrow
from gwpdet.populations.reference import CATALOGUE_POPULATIONS, FIDUCIAL
from harness import binaries, from_many, mebibytes_of, request, serving

ROUNDS = 20
WARMING_REQUESTS = 100_000  # open every model in each worker, and fill the caches of cosmologies
PROBE_SECONDS = 0.01  # between one binary and the next
ONE = {"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4}
MODELS = ("o1", "o2", "o3", "o4a", "o4b", "o5", "gwtc3", "gwtc4", "gwtc5", "o3+o5", "asharp", "et", "ce", "et_2ce")
STREAM = arrow.write_stream(binaries(2000))
TEXT = b"mass_1;mass_2;z\n" + b"30;25;0,4\n" * 200
CATALOGUE = ONE | {"delay_time_myr": [100, 5000], "weight": [1, 2]}
TOTALS = {"formation": {"model": "power_law", "kappa": 1}, "mass_evolved": 1e6, "formation_rate": 1e7, "n_observed": 3}
TOTALS |= {"merger_rate_at": [0, 1], "bins": {"redshift": [0, 0.5, 3]}, "group_by": "weight"}
_PART = CATALOGUE_POPULATIONS["gwtc3_bbh"]
WOULD_EXPAND = json.dumps({"population": {"mixture": [_PART | {"weight": [1] * 10_000}, *[_PART] * 99]}}).encode()


def as_json(route: str, body: object) -> bytes:
    return request(route, json.dumps(body).encode())


def damaged(rng: random.Random, content: bytes) -> bytes:
    body = bytearray(content)
    for _ in range(3):
        body[rng.randrange(min(len(body), 1500))] = rng.randrange(256)
    return bytes(body)


def mixture(rng: random.Random, count: int) -> Iterator[bytes]:
    def for_any_model(route: str, **body: object) -> bytes:
        return as_json(route, body | {"model": rng.choice(MODELS)})

    def cosmology() -> dict[str, float]:
        return {"H0": rng.uniform(60, 80), "Om0": 0.3}

    kinds = {
        lambda: for_any_model("/pdet", binaries=ONE): 20,
        lambda: for_any_model("/pdet", binaries=ONE | {"a_1": rng.random()}): 10,
        lambda: for_any_model("/pdet", binaries=ONE, model_draw=rng.randint(1, 32)): 5,
        lambda: for_any_model("/pdet", binaries=ONE, cosmology=cosmology()): 0.2,
        lambda: for_any_model("/vt", binaries=ONE): 1,
        lambda: for_any_model("/vt", binaries=ONE, cosmology=cosmology()): 0.02,
        lambda: request(f"/pdet?model={rng.choice(MODELS)}", STREAM, arrow.MEDIA_TYPE): 2,
        lambda: request("/pdet", TEXT, "text/csv"): 2,
        lambda: for_any_model("/efficiency", hyperparameters=FIDUCIAL | {"kappa": rng.uniform(0, 5)}): 0.5,
        lambda: for_any_model("/efficiency", hyperparameters=FIDUCIAL, seed=rng.randrange(10**6)): 0.05,
        lambda: for_any_model("/efficiency", hyperparameters=FIDUCIAL, gradient=True): 0.01,
        lambda: for_any_model("/detections", hyperparameters=FIDUCIAL, n_detections=50): 0.05,
        lambda: for_any_model("/injections", population=["gwtc4_bbh"], n_samples=1024): 0.02,
        lambda: for_any_model("/pdet", binaries=ONE, min_snr=rng.uniform(10, 40), details=True): 2,
        lambda: for_any_model("/vt", binaries=CATALOGUE, **TOTALS): 0.05,
        lambda: for_any_model("/detections", binaries=CATALOGUE, n_detections=5): 0.01,
        lambda: for_any_model("/detections", population="forecast_bbh", n_detections=2, posterior_samples=100): 0.01,
        lambda: for_any_model("/efficiency", population="forecast_bbh", n_observed=rng.randrange(200)): 0.05,
        lambda: for_any_model("/efficiency", population="gwtc3_bbh", bins={"redshift": [0, 0.5, 1]}): 0.01,
        lambda: request("/efficiency", WOULD_EXPAND): 0.05,
        lambda: request(rng.choice(["/populations", "/models", f"/models/{rng.choice(MODELS)}", "/metrics"])): 0.5,
        lambda: request("/health/ready"): 5,
        lambda: as_json("/pdet", {"binaries": ONE | {"a_1": 1 + rng.random()}}): 15,
        lambda: as_json("/pdet", {"binaries": ONE | {f"field_{rng.random()}": 1}}): 5,
        lambda: request("/pdet", damaged(rng, json.dumps({"binaries": ONE}).encode())): 20,
        lambda: request("/pdet", damaged(rng, STREAM), arrow.MEDIA_TYPE): 2,
        lambda: request("/pdet", damaged(rng, TEXT), "text/csv"): 2,
        lambda: as_json("/efficiency", {"hyperparameters": [FIDUCIAL] * 20, "n_samples": 2**24}): 0.5,
        lambda: request(f"/nowhere/{rng.random()}"): 10,
    }
    return (make() for make in rng.choices(list(kinds), list(kinds.values()), k=count))


async def misbehave(port: int, content: bytes, seconds: float, tally: Counter, name: str) -> None:
    """Again and again: send this, wait so long at most for an answer, and leave."""
    while True:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        writer.write(content)
        try:
            tally[int((await asyncio.wait_for(reader.read(12), seconds))[9:])] += 1
        except TimeoutError:
            pass
        finally:
            writer.transport.abort()
        tally[name] += 1
        await asyncio.sleep(1)


async def soak(port: int, clients: int, count: int, after_a_round: Callable[[], None]) -> Counter:
    tally: Counter = Counter()
    start_of_a_large_upload = request("/pdet", bytes(2**26))[:1000]
    heavy = as_json("/efficiency", {"hyperparameters": FIDUCIAL, "n_samples": 2**23})
    unruly = [(start_of_a_large_upload, 60, "stalled")] * 32 + [(start_of_a_large_upload, 0.1, "left")] * 4
    unruly += [(heavy, 0.05, "left"), (request("/pdet", STREAM, arrow.MEDIA_TYPE), 0.0001, "left")]
    tasks = [asyncio.create_task(misbehave(port, content, wait, tally, name)) for content, wait, name in unruly]
    for number in range(ROUNDS):
        tally.update(await from_many(clients, port, mixture(random.Random(number), count // ROUNDS)))
        after_a_round()
    assert not any(task.done() for task in tasks)
    return tally


def probe(port: int, orders: Connection) -> None:
    """Time one binary, in a process of its own. Each order is answered with the milliseconds since the last."""
    content, times = as_json("/pdet", {"binaries": ONE}), []
    with socket.create_connection(("127.0.0.1", port)) as connection:
        while True:
            start = time.perf_counter()
            connection.sendall(content)
            assert connection.recv(2**16).startswith(b"HTTP/1.1 200")
            times.append(1000 * (time.perf_counter() - start))
            if orders.poll(PROBE_SECONDS):
                orders.recv()
                orders.send(times)
                times = []


def watch_memory(pid: int, mebibytes: list[float]) -> None:
    """One reading would depend on the requests in hand."""
    with suppress(psutil.NoSuchProcess):
        while True:
            mebibytes.append(mebibytes_of(pid))
            time.sleep(1)


def main() -> None:
    flags = argparse.ArgumentParser(description=__doc__)
    flags.add_argument("--requests", type=int, default=200_000)
    flags.add_argument("--clients", type=int, default=4, help="each keeps one request waiting at all times")
    arguments = flags.parse_args()
    with serving() as (port, process):
        orders, far_end = multiprocessing.Pipe()
        prober = multiprocessing.Process(target=probe, args=(port, far_end), daemon=True)
        prober.start()
        os.nice(10)  # the load stands for other machines

        def latencies(after: float = 0) -> list[float]:
            time.sleep(after)
            orders.send(None)
            return orders.recv()

        latencies(3)  # the probe and the service are still starting
        idle, busy, resident, readings = latencies(20), [], [], list[float]()
        Thread(target=watch_memory, args=(process.pid, readings), daemon=True).start()

        def measure() -> None:
            resident.append(round(np.median(readings)))
            readings.clear()
            busy.append(latencies())

        tally = asyncio.run(soak(port, arguments.clients, arguments.requests, measure))
        prober.kill()
    # The first round loads the models.
    idle_figures, busy_figures = (np.percentile(times, [50, 99]) for times in (idle, np.concatenate(busy[1:])))
    print(f"Answers and clients: {dict(tally.most_common())}")
    print(f"Median MiB of all processes in each {arguments.requests // ROUNDS:,} requests: {resident}")
    print(f"One binary's median and p99 in ms: {idle_figures.round(2)} idle, and {busy_figures.round(2)} in the soak")
    is_wrong = tally.keys() - {200, 404, 408, 413, 422, 503, "stalled", "left"}
    settled = resident[min(WARMING_REQUESTS * ROUNDS // arguments.requests, ROUNDS // 2) :]
    grows = np.median(settled[-5:]) > 1.03 * np.median(settled[:5])
    sys.exit(bool(is_wrong or grows or busy_figures[1] > 5 * idle_figures[1]))


if __name__ == "__main__":
    main()
