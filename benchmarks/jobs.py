"""The jobs that users wait for, which `against_commit.py` times. They use only names that every release has.

Run as a program, this reads the name of a job from each line of its input, and prints the seconds that it took.
"""

import asyncio
import itertools
import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

import gwpdet
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from harness import A_BINARY, binaries, from_many, request, scaled, serving

EMULATOR = gwpdet.Emulator()
CATALOGUE_ROWS = 20_000
# Every number of a population moves from call to call, as in a fit, so that no cache helps.
FACTORS = itertools.count(1, -1e-6)
CLEAN_UP = ExitStack()


def cpu_seconds(work: Callable[[], object], calls: int = 1) -> float:
    """Return the mean CPU time of a call, over all the threads of this process."""
    start = time.process_time()
    for _ in range(calls):
        work()
    return (time.process_time() - start) / calls


def start_up() -> float:
    program = f"import gwpdet; gwpdet.Emulator().predict({A_BINARY})"
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def one_binary() -> float:
    return cpu_seconds(lambda: EMULATOR.predict(A_BINARY), calls=500)


@cache
def detector_frame_table() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    mass_1 = rng.uniform(10, 150, 10**6)
    return {
        "mass_1_detector": mass_1,
        "mass_2_detector": mass_1 * rng.uniform(0.2, 1, 10**6),
        "luminosity_distance_mpc": rng.uniform(100, 8000, 10**6),
        "chi_eff": rng.uniform(-0.5, 0.5, 10**6),
    }


def million_rows() -> float:
    table = detector_frame_table()
    return cpu_seconds(lambda: EMULATOR.predict(table))


def next_population() -> dict:
    return scaled(REFERENCE_POPULATIONS["gwtc4_bbh"], next(FACTORS))


def efficiency() -> float:
    return cpu_seconds(lambda: EMULATOR.efficiency(population=next_population(), model="gwtc4"), calls=10)


def mass_bins() -> float:
    edges = np.geomspace(3, 150, 201).tolist()
    start = time.process_time()
    shares = EMULATOR.efficiency(population=next_population(), model="gwtc4", mass_1_bins=edges).mass_1_shares
    seconds = time.process_time() - start

    detected = np.array(shares.detected)
    matters = detected > 1e-3
    worst_error = np.max(np.array(shares.detected_error)[matters] / detected[matters])
    assert worst_error <= 0.01, f"A bin is known only to {worst_error:.2%}."
    return seconds


@cache
def catalogue() -> dict[str, np.ndarray]:
    rng = np.random.default_rng(1)
    drawn = binaries(CATALOGUE_ROWS)
    return {
        "mass_1_source": drawn["mass_1_source"],
        "mass_2_source": drawn["mass_2_source"],
        "delay_time_myr": 30 * 400 ** rng.random(CATALOGUE_ROWS),
        "metallicity": 1e-4 * 300 ** rng.random(CATALOGUE_ROWS),
    }


def volumes() -> float:
    table = catalogue()
    history = {
        "formation": {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9},
        "metallicity": {"mean": 0.035, "slope": -0.23, "sigma": 0.39, "sampled": [0.0001, 0.03]},
    }
    return cpu_seconds(lambda: EMULATOR.sensitive_vt(table, model="gwtc4", **history)) / CATALOGUE_ROWS


@cache
def service() -> tuple[int, psutil.Process]:
    """Start the service of the gwpdet that was imported, and return its port and its first process."""
    source = Path(gwpdet.__file__).parents[1]
    port, process = CLEAN_UP.enter_context(serving(source))
    return port, psutil.Process(process.pid)


def seconds_for_a_request(clock: Callable[[], float]) -> float:
    """Return the seconds on a clock for each request, from four clients that never pause."""
    port, _ = service()
    requests = [request("/pdet", json.dumps({"binaries": A_BINARY}).encode())] * 1000
    start = clock()
    statuses = asyncio.run(from_many(4, port, iter(requests)))
    assert set(statuses) == {200}
    return (clock() - start) / len(requests)


def cpu_of_the_service() -> float:
    """Return the CPU seconds that all the service's processes have used so far."""
    _, server = service()
    times = [process.cpu_times() for process in (server, *server.children(recursive=True))]
    return sum(used.user + used.system for used in times)


class Job(NamedTuple):
    """A row of the table. `measure` does the job and returns its seconds."""

    title: str
    measure: Callable[[], float]


JOBS = {
    "start": Job("Start Python, import gwpdet and answer for one binary", start_up),
    "one": Job("`predict` for one binary", one_binary),
    "million": Job("A million rows, with detector-frame masses and χ_eff", million_rows),
    "xi": Job("ξ of `gwtc4_bbh` in `gwtc4`", efficiency),
    "bins": Job("The same with 200 `mass_1_bins`, each to 1% where its share is over 0.1%", mass_bins),
    "vt": Job("A row of `sensitive_vt` in `gwtc4`, with formation and metallicity", volumes),
    "http": Job("A request for one binary over HTTP", partial(seconds_for_a_request, cpu_of_the_service)),
    # The server and its worker run side by side, so this is less than their CPU time. It needs an idle machine.
    "throughput": Job("The same in elapsed time, from four clients", partial(seconds_for_a_request, time.perf_counter)),
}

if __name__ == "__main__":
    with CLEAN_UP:
        for line in sys.stdin:
            print(JOBS[line.strip()].measure(), flush=True)
