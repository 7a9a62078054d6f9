"""What the benchmarks share: an earlier commit's code, a real server, random binaries, and a quick HTTP client."""

import asyncio
import compileall
import io
import os
import re
import socket
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from gwpdet import Client

BIN = Path(sys.executable).parent
REPOSITORY = Path(__file__).parents[1]
STORED_MODELS = REPOSITORY / "tests/stored/models"
A_BINARY = {"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4}


def show(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


@contextmanager
def source_of(commit: str) -> Iterator[Path]:
    """Yield a temporary folder with the files of a commit."""
    archive = subprocess.run(["git", "archive", commit], cwd=REPOSITORY, capture_output=True, check=True)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as source:
            source.extractall(folder)
        yield Path(folder)


def compile_packages(source: Path) -> None:
    """Write the bytecode of the library and the service, as an installer does."""
    for package in ("gwpdet", "service"):
        compileall.compile_dir(source / package, quiet=1)


def environment_for(source: Path | None) -> dict[str, str]:
    """Return the environment of a process with default settings, which imports gwpdet from any `source` folder."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GWPDET_")}
    if source:
        environment["PYTHONPATH"] = os.pathsep.join([str(source), str(source / "service")])
    return environment


@contextmanager
def serving(source: Path | None = None) -> Iterator[tuple[int, subprocess.Popen]]:
    """The service on loopback, with default settings: its port and its process. `source` is another release's code."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    command = [BIN / "gwpdet-serve"]
    if source:
        scripts = tomllib.loads((source / "pyproject.toml").read_text())["project"]["scripts"]
        module, function = scripts["gwpdet-serve"].split(":")
        command = [sys.executable, "-P", "-c", f"from {module} import {function}; {function}()"]
    process = subprocess.Popen([*command, "--port", str(port)], env=environment_for(source), **quiet)
    try:
        Client(f"127.0.0.1:{port}", retries=10).models()
        yield port, process
    finally:
        process.terminate()
        process.wait()


def mebibytes_of(pid: int, measure: str = "pss") -> float:
    """Return the memory of a process and its descendants. "pss" counts a shared page once, and "rss" in each."""
    service, total = psutil.Process(pid), 0
    for process in [service, *service.children(recursive=True)]:
        with suppress(psutil.NoSuchProcess):
            total += getattr(process.memory_full_info(), measure)
    return total / 2**20


def binaries(count: int, seed: int = 0) -> dict[str, np.ndarray]:
    """Black holes with every angle."""
    rng = np.random.default_rng(seed)
    mass_1 = rng.uniform(5, 100, count)
    ranges = dict.fromkeys(("a_1", "a_2"), (0, 1)) | {"redshift": (0.01, 1.5), "polarization_angle": (0, np.pi)}
    ranges |= dict.fromkeys(("cos_tilt_1", "cos_tilt_2", "cos_inclination", "sin_declination"), (-1, 1))
    ranges |= dict.fromkeys(("phi_12", "right_ascension"), (0, 2 * np.pi))
    masses = {"mass_1_source": mass_1, "mass_2_source": mass_1 * rng.uniform(0.2, 1, count)}
    return masses | {name: rng.uniform(low, high, count) for name, (low, high) in ranges.items()}


def scaled(population: dict, factor: float) -> dict:
    """Return a population with each of its numbers multiplied by a factor."""
    return {
        part: {name: value if name == "model" else factor * value for name, value in fields.items()}
        for part, fields in population.items()
    }


def request(route: str, body: bytes | None = None, kind: str = "application/json") -> bytes:
    if body is None:
        return f"GET {route} HTTP/1.1\r\nHost: x\r\n\r\n".encode()
    return (
        f"POST {route} HTTP/1.1\r\nHost: x\r\nContent-Type: {kind}\r\nContent-Length: {len(body)}\r\n\r\n".encode()
        + body
    )


async def exchange(port: int, requests: Iterator[bytes]) -> list[int]:
    """The statuses of requests sent in turn on one connection. A full client would be slower than the server."""
    reader, writer = await asyncio.open_connection("127.0.0.1", port)
    statuses = []
    for content in requests:
        writer.write(content)
        head = await reader.readuntil(b"\r\n\r\n")
        await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
        statuses.append(int(head[9:12]))
    writer.close()
    return statuses


async def from_many(clients: int, port: int, requests: Iterator[bytes]) -> list[int]:
    answered = await asyncio.gather(*(exchange(port, requests) for _ in range(clients)))
    return [status for statuses in answered for status in statuses]
