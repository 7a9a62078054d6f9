"""What many tests share: real processes on loopback, and random binaries."""

import os
import shutil
import socket
import ssl
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import httpx
import numpy as np
import psutil
import pytest
from typer.testing import CliRunner

from gwpdet import GwpdetError
from gwpdet.binaries.table import Binaries
from gwpdet.cli.main import app
from gwpdet.cosmology import cosmology_for

ROOT = Path(__file__).resolve().parents[1]
BIN = Path(sys.executable).parent
NO_TLS = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # or httpx loads every certificate for each plain request
ONE = {"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4}
RUNS = ("o1", "o2", "o3", "o4a", "o4b", "o5")
NEXT_DETECTORS = ("asharp", "ce", "et", "et_2ce")
MODELS = (*RUNS, *NEXT_DETECTORS)
STORED = ROOT / "tests/stored"
ANGLE_RANGES = {
    "cos_inclination": (-1, 1),
    "sin_declination": (-1, 1),
    "polarization_angle": (0, np.pi),
    "right_ascension": (0, 2 * np.pi),
    "cos_tilt_1": (-1, 1),
    "cos_tilt_2": (-1, 1),
    "phi_12": (0, 2 * np.pi),
}


def unavailable(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def expect_a_miss(request, reason, miss, ceiling):
    """If there is a reason, the running test is a strict expected failure. It still fails if the miss has grown."""
    if reason:
        assert miss <= ceiling, f"a known miss has grown to {miss:.3g}"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason, raises=AssertionError))


def program(*names):
    search = os.pathsep.join([str(ROOT / ".tools/bin"), os.environ["PATH"], "/usr/sbin"])
    return next(filter(None, (shutil.which(n, path=search) for n in names)), None) or unavailable(f"needs {names[0]}")


def environment(**settings):
    """Without the developer's own settings."""
    kept = {
        name: value for name, value in os.environ.items() if not name.startswith("GWPDET_") or name == "GWPDET_DATA"
    }
    return kept | {"PATH": f"{BIN}{os.pathsep}{kept['PATH']}"} | {name: str(value) for name, value in settings.items()}


def run(*command, check=True, cwd=None, stdin=None, **settings):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, cwd=cwd, input=stdin, env=environment(**settings)
    )
    assert not check or done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def gwpdet(*arguments, stdin=None):
    """The command, in this process. Its refusals are raised."""
    return CliRunner().invoke(app, list(map(str, arguments)), input=stdin, catch_exceptions=False)


def outcome(*arguments):
    """With a refusal shown as the command's entry point shows it."""
    try:
        return gwpdet(*arguments)
    except GwpdetError as refusal:
        return SimpleNamespace(exit_code=1, stdout="", stderr=str(refusal))


def walk(tree, path):
    return walk(tree[path[0]], path[1:]) if path else tree


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)


@dataclass
class Server:
    port: int
    process: subprocess.Popen
    log: Path

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def is_ready(self):
        assert self.process.poll() is None, self.log.read_text()
        try:
            return httpx.get(f"{self.url}/health/ready", verify=NO_TLS).is_success
        except httpx.TransportError:
            return False

    def post(self, route, body=None, **request):
        return httpx.post(self.url + route, json=body, timeout=120, verify=NO_TLS, **request)


@contextmanager
def serving(*command, port=None, cwd=None, **settings):
    port = port or free_port()
    with tempfile.NamedTemporaryFile() as log:
        settings = environment(**settings | {"GWPDET_PORT": port, "GWPDET_HOST": "127.0.0.1"})
        arguments = list(map(str, command or ["gwpdet-serve"]))
        process = subprocess.Popen(arguments, stdout=log, stderr=log, cwd=cwd, env=settings)
        try:
            server = Server(port, process, Path(log.name))
            wait_until(server.is_ready)
            yield server
        finally:
            process.terminate()
            process.wait(60)


def job_workers(server):
    """The processes that run a service's requests, which are the children of its fork server."""
    children = psutil.Process(server.process.pid).children()
    return [worker for child in children for worker in child.children()]


def random_binaries(count, seed=0, angles=tuple(ANGLE_RANGES)):
    rng = np.random.default_rng(seed)
    mass_1 = rng.uniform(5, 80, count)
    return {
        "mass_1_source": mass_1,
        "mass_2_source": mass_1 * rng.uniform(0.4, 1, count),
        "redshift": rng.uniform(0.02, 0.8, count),
        "a_1": rng.random(count),
        "a_2": rng.random(count),
    } | {name: rng.uniform(*ANGLE_RANGES[name], count) for name in angles}


def network_pdet(emulator, mass_1, mass_2, redshift):
    """With no spins, straight from the network, which also answers below the template bank."""
    zeros = dict.fromkeys(("a_1", "a_2", "cos_tilt_1", "cos_tilt_2"), np.zeros(len(redshift)))
    masses = {"mass_1_source": np.maximum(mass_1, mass_2), "mass_2_source": np.minimum(mass_1, mass_2)}
    binaries = Binaries.from_source_frame(np, cosmology_for("Planck15"), **masses, redshift=redshift, **zeros)
    return emulator.store.get(emulator.model).run("averaged", binaries).astype(float)


def listed(folder):
    return sorted(path.name for path in folder.iterdir())


def as_lists(columns):
    return {name: np.asarray(column).tolist() for name, column in columns.items()}


def codes(answer):
    return {note["code"] for note in answer["notes"]}
