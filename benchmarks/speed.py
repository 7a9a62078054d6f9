"""Every speed target, as a ratio to a yardstick that is timed in the same run. Leave the machine idle."""

import asyncio
import itertools
import json
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import onnx
from threadpoolctl import threadpool_limits

from baseline import ROWS, baseline_seconds, median_seconds
from gwpdet import Client, Emulator
from gwpdet.cosmology import cosmology_for
from gwpdet.network.model import open_session, run_session
from gwpdet.populations.reference import FIDUCIAL
from harness import binaries, from_many, request, serving

MILLION = 10**6
ALL = binaries(MILLION)
MASSES = ("mass_1_source", "mass_2_source", "redshift")


def show(work: str, measured: str, ratio: str, target: str) -> None:
    print(f"| {work} | {measured} | {ratio} | {target} |", flush=True)


def show_rate(work: str, rows: int, seconds: float, baseline: float, target: str) -> None:
    show(work, f"{rows / seconds:,.0f} rows/s", f"{rows / seconds * baseline / ROWS:.1f} ×", target)


def in_process(baseline: float) -> None:
    o3 = Emulator()

    def timed(names: tuple[str, ...], **more: np.ndarray) -> float:
        return median_seconds(lambda: o3.evaluate({name: ALL[name] for name in names} | more))

    every_angle = timed(tuple(ALL))
    show_rate("`Emulator.predict`, 10⁶ binaries, every angle given", MILLION, every_angle, baseline, "10 ×")
    for work, names, target in (
        ("The same with tilts, averaged over the rest", (*MASSES, "a_1", "a_2", "cos_tilt_1", "cos_tilt_2"), "10 ×"),
        ("The same with masses and redshift alone", MASSES, "10 ×"),
        ("The same with spin magnitudes but no tilts", (*MASSES, "a_1", "a_2"), "2 ×"),
    ):
        show_rate(work, MILLION, timed(names), baseline, target)
    distance = cosmology_for("Planck15").luminosity_distance(ALL["redshift"])
    seconds = timed(tuple(name for name in ALL if name != "redshift"), luminosity_distance_gpc=distance)
    show(
        "Distances in place of redshifts",
        f"{MILLION / seconds:,.0f} rows/s",
        f"{every_angle / seconds:.2f} of the first row",
        "0.75",
    )

    kappas, errors = itertools.count(2, 0.01), []

    def efficiency() -> None:
        answer = o3.efficiency(hyperparameters=FIDUCIAL | {"kappa": next(kappas)})
        errors.append(answer.error / answer.efficiency)

    seconds = median_seconds(efficiency, 200)
    show(
        f"ξ to {max(errors):.2%}, new hyperparameters each call",
        f"{1000 * seconds:.1f} ms",
        f"1/{baseline / seconds:.0f} of its time",
        "1/25",
    )


def over_http(baseline: float) -> None:
    with (
        serving() as (port, _),
        Client(f"127.0.0.1:{port}") as client,
        httpx.Client(base_url=f"http://127.0.0.1:{port}") as http,
    ):
        show_rate(
            "`Client.predict` over loopback, 10⁶ binaries",
            MILLION,
            median_seconds(lambda: client.evaluate(ALL)),
            baseline,
            "5 ×",
        )
        body = json.dumps({"binaries": {name: column[:ROWS].tolist() for name, column in ALL.items()}}).encode()
        seconds = median_seconds(lambda: http.post("/pdet", content=body).raise_for_status())
        show_rate("`POST /pdet`, JSON columns, 10⁵ binaries", ROWS, seconds, baseline, "1 ×")

        one_binary(port)
        print(f"\nSlowest /health/live, beside three of the largest requests: {slowest_health(http):.2f} s")


def one_binary(port: int) -> None:
    def per_second(content: bytes, clients: int) -> float:
        start = time.perf_counter()
        assert set(asyncio.run(from_many(clients, port, itertools.repeat(content, 300)))) == {200}
        return 300 / (time.perf_counter() - start)

    for kind, names in (("masses and redshift", MASSES), ("every angle", tuple(ALL))):
        one = request("/pdet", json.dumps({"binaries": {name: ALL[name][0] for name in names}}).encode())
        for clients in (1, 16):
            # In turns, because the machine's speed drifts.
            ours, empty = np.transpose(
                [[per_second(r, clients) for r in (one, request("/health/live"))] for _ in range(15)]
            )
            work = f"`POST /pdet`, one binary with {kind}, {clients} at once"
            show(work, f"{np.median(ours):,.0f} a second", f"{np.median(ours / empty):.2f} of `/health/live`", "0.25")


def in_pieces(body: bytes) -> Iterator[bytes]:
    """httpx copies what is left of a body after every write, which would stall this process's own probe."""
    return (body[start : start + 2**20] for start in range(0, len(body), 2**20))


def slowest_health(http: httpx.Client) -> float:
    columns = {name: np.tile(ALL[name], 2).tolist() for name in (*MASSES, "a_1", "a_2", "cos_tilt_1")}
    efficiency = json.dumps({"hyperparameters": FIDUCIAL, "n_samples": 2**24}).encode()
    heavy = [("/pdet", json.dumps({"binaries": columns}).encode()), *[("/efficiency", efficiency)] * 2]
    slowest = 0.0
    with ThreadPoolExecutor(3) as pool:
        jobs = [pool.submit(http.post, route, content=in_pieces(body), timeout=300) for route, body in heavy]
        while not all(job.done() for job in jobs):
            start = time.perf_counter()
            http.get("/health/live").raise_for_status()
            slowest = max(slowest, time.perf_counter() - start)
            time.sleep(0.01)
    assert all(job.result().is_success for job in jobs)
    return slowest


def against_the_matrix_peak() -> None:
    """On one core: the full graph's multiply-adds a second, against those of a large float32 product."""
    graph = Emulator().store.get("o3").graphs["full"]
    proto = onnx.load_from_string(graph).graph
    kernels = {name for node in proto.node if node.op_type == "MatMul" for name in node.input}
    operations = 2 * sum(int(np.prod(tensor.dims)) for tensor in proto.initializer if tensor.name in kernels)
    session = open_session(graph)
    features = np.random.default_rng(0).normal(0, 0.3, (session.get_inputs()[0].shape[0], ROWS)).astype(np.float32)
    ours = operations * ROWS / median_seconds(lambda: run_session(session, features))
    square = np.ones((2048, 2048), np.float32)
    with threadpool_limits(1):
        peak = 2 * 2048**3 / median_seconds(lambda: square @ square)
    print(f"The network: {operations:,} operations a row, at {ours / 1e9:.0f} GFLOP/s on one core")
    print(f"The float32 matrix peak: {peak / 1e9:.0f} GFLOP/s, so the network reaches {ours / peak:.0%}")


if __name__ == "__main__":
    yardstick = baseline_seconds()
    print(f"Baseline: {ROWS / yardstick:,.0f} rows/s\n")
    print("| Work | Measured | Against the baseline | Target |\n|---|---|---|---|")
    in_process(yardstick)
    over_http(yardstick)
    against_the_matrix_peak()
