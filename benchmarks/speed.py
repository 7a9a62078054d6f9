"""Speeds, as ratios to a yardstick that is timed in turns with them. Leave the machine idle."""

import asyncio
import itertools
import json
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import httpx
import numpy as np

from baseline import ROWS, against_the_baseline, in_turns
from gwpdet import Client, Emulator
from gwpdet.cosmology import cosmology_for
from gwpdet.populations.reference import FIDUCIAL
from harness import STORED_MODELS, binaries, from_many, request, serving, show

MILLION = 10**6
ALL = binaries(MILLION)
MASSES = ("mass_1_source", "mass_2_source", "redshift")
SPINS = (*MASSES, "a_1", "a_2", "cos_tilt_1", "cos_tilt_2")
EMULATOR = Emulator(model_store=STORED_MODELS)


def show_rate(title: str, rows: int, work: Callable[[], object]) -> None:
    seconds, baseline = against_the_baseline(work, 9)
    show(
        title,
        f"{rows / seconds / MILLION:.2f} million rows/s",
        f"{rows / seconds * baseline / ROWS:.1f} × the baseline",
    )


def rows(names: tuple[str, ...], model: str = "o3", **more: np.ndarray) -> Callable[[], object]:
    return partial(EMULATOR.evaluate, {name: ALL[name] for name in names} | more, model=model)


def in_process() -> None:
    distance = cosmology_for("Planck15").luminosity_distance(ALL["redshift"])
    for title, work in (
        ("`Emulator.predict`, 10⁶ binaries, every angle given", rows(tuple(ALL))),
        ("With masses and redshift alone", rows(MASSES)),
        ("With masses and distance alone", rows(MASSES[:2], luminosity_distance_gpc=distance)),
        ("With spins and tilts", rows(SPINS)),
        ("With spin magnitudes but no tilts", rows(SPINS[:5])),
        ("With masses, redshift and inclination", rows((*MASSES, "cos_inclination"))),
        ("`gwtc4`, every angle given", rows(tuple(ALL), "gwtc4")),
        ("`gwtc4`, masses and redshift alone", rows(MASSES, "gwtc4")),
    ):
        show_rate(title, MILLION, work)


def by_model() -> None:
    """Each model's time over that of the stored model of format 1."""
    names, kappas = ("o3_format_1", "o1", "o2", "o3", "o4a", "o4b", "o5", "gwtc4"), itertools.count(3, 1e-4)

    def efficiencies(model: str) -> None:
        for _ in range(10):
            EMULATOR.efficiency(hyperparameters=FIDUCIAL | {"kappa": next(kappas), "z_max": 1.9}, model=model)

    print(f"\n| Time over `{names[0]}`'s | {' | '.join(names[1:])} |\n{'|---' * len(names)}|")
    for title, work in (
        ("Rows with every angle", partial(rows, tuple(ALL))),
        ("Rows with none", partial(rows, MASSES)),
        ("ξ", partial(partial, efficiencies)),
    ):
        first, *others = in_turns(*map(work, names), rounds=5)
        show(title, *(f"{seconds / first:.2f}" for seconds in others))


def inclinations() -> None:
    """In each model, the time with an inclination alone over that with no angle."""
    names, some = [card.name for card in EMULATOR.models() if "format" not in card.name], slice(200_000)
    tables = [{name: ALL[name][some] for name in own} for own in (MASSES, (*MASSES, "cos_inclination"))]
    times = (in_turns(*(partial(EMULATOR.evaluate, table, model=name) for table in tables), rounds=5) for name in names)
    print(f"\n| Model | {' | '.join(names)} |\n{'|---' * (1 + len(names))}|")
    show("An inclination alone, over none", *(f"{inclined / plain:.1f}" for plain, inclined in times))


def over_http() -> None:
    with (
        serving() as (port, _),
        Client(f"127.0.0.1:{port}") as client,
        httpx.Client(base_url=f"http://127.0.0.1:{port}") as http,
    ):
        show_rate("`Client.predict` over loopback, 10⁶ binaries", MILLION, lambda: client.evaluate(ALL))
        body = json.dumps({"binaries": {name: column[:ROWS].tolist() for name, column in ALL.items()}}).encode()
        show_rate(
            "`POST /pdet`, JSON columns, 10⁵ binaries",
            ROWS,
            lambda: http.post("/pdet", content=in_pieces(body)).raise_for_status(),
        )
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
                [[per_second(r, clients) for r in (one, request("/health/live"))] for _ in range(7)]
            )
            work = f"`POST /pdet`, one binary with {kind}, {clients} at once"
            show(work, f"{np.median(ours):,.0f} a second", f"{np.median(ours / empty):.2f} of `/health/live`")


def in_pieces(body: bytes) -> Iterator[bytes]:
    """httpx copies what is left of a body after every write, which would be timed as ours."""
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


if __name__ == "__main__":
    print("| Work | Measured | Ratio |\n|---|---|---|")
    in_process()
    over_http()
    by_model()
    inclinations()
