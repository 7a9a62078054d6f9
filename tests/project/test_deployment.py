"""All that can be checked without a Docker engine."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import pytest

from gwpdet.populations.reference import FIDUCIAL
from support import ONE, ROOT, RUNS, Server, free_port, program, run, serving, wait_until

DOCKERFILE = (ROOT / "Dockerfile").read_text().replace("\\\n", " ")


def instructions(name):
    return re.findall(rf"^{name} (.*)$", DOCKERFILE, re.MULTILINE)


def test_the_compose_file():
    services = json.loads(
        run(program("docker-compose"), "--profile", "train", "config", "--format", "json", cwd=ROOT).stdout
    )["services"]
    assert all(service["read_only"] for service in services.values())
    assert [(name, port["host_ip"]) for name, s in services.items() for port in s.get("ports", [])] == [
        ("proxy", "127.0.0.1")
    ]
    assert (services["train"]["profiles"], services["train"]["entrypoint"]) == (["train"], ["gwpdet-train"])
    upstreams = re.findall(r"server (\S+):8000", (ROOT / "deploy/nginx.conf").read_text())
    assert upstreams == sorted(services["proxy"]["depends_on"])
    assert all(services[name]["volumes"][0]["read_only"] for name in upstreams)


def test_the_dockerfile_passes_a_linter(tmp_path):
    lint = [
        program("trivy"),
        "config",
        "--skip-check-update",
        "--skip-version-check",
        "--disable-telemetry",
        "--exit-code",
        "1",
    ]
    lint += ["--cache-dir", tmp_path / "cache"]
    run(*lint, ROOT / "Dockerfile")
    (tmp_path / "Dockerfile").write_text(DOCKERFILE.replace("USER 10001", "USER root"))
    assert "root" in run(*lint, tmp_path / "Dockerfile", check=False).stdout


def test_the_images_own_commands_make_a_working_service(tmp_path):
    source, prefix = tmp_path / "src", str(tmp_path / "opt")
    source.mkdir()
    for *names, target in (shlex.split(line) for line in instructions("COPY") if not line.startswith("--from")):
        for name in names:
            assert f"!{name}\n" in (ROOT / ".dockerignore").read_text()
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / target)
    run("sh", "-c", instructions("RUN")[0].replace("/opt/gwpdet", prefix), cwd=source, EXTRAS="")
    shutil.rmtree(source)

    settings = dict(pair.split("=") for pair in instructions("ENV")[0].replace("/opt/gwpdet", prefix).split())
    settings |= {"PATH": settings["PATH"].replace("$PATH", "/usr/bin:/bin"), "HOME": tmp_path}
    health = json.loads(instructions("HEALTHCHECK")[0].partition("CMD")[2])
    with serving(*json.loads(instructions("CMD")[0]), cwd="/", **settings) as server:
        assert server.post("/pdet", {"binaries": ONE}).json()["pdet"][0] > 0.1
        assert httpx.get(f"{server.url}/explorer/main.js").is_success
        run(*health, **settings | {"GWPDET_PORT": server.port})
    assert run(*health, check=False, **settings | {"GWPDET_PORT": server.port}).returncode == 1


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_a_base_install_serves_outside_the_checkout(tmp_path, origin):
    copy, python = tmp_path / "copy", tmp_path / "venv/bin/python"
    shutil.copytree(
        ROOT, copy, ignore=shutil.ignore_patterns(".git", ".venv*", ".tools", ".*_cache", "data", "__pycache__")
    )
    if origin == "wheel":
        run("uv", "build", "--quiet", "--python", sys.executable, cwd=copy)  # by way of the source distribution
        (requirement,) = copy.glob("dist/*.whl")
    else:
        run(
            "sh",
            "-c",
            "git init -q && git add . && git -c user.name=test -c user.email=test@localhost commit -qm copy",
            cwd=copy,
        )
        requirement = f"git+{copy.as_uri()}"
    run("uv", "venv", "--quiet", "--python", sys.executable, tmp_path / "venv")
    run(
        "uv",
        "pip",
        "install",
        "--quiet",
        "--python",
        python,
        "--constraint",
        ROOT / "constraints.txt",
        requirement,
    )
    shutil.rmtree(copy)
    assert not re.search("tensorflow|jax|lalsuite", run("uv", "pip", "freeze", "--python", python).stdout)
    with serving(python.with_name("gwpdet-serve"), cwd="/") as server:
        assert (
            server.post("/efficiency", {"hyperparameters": FIDUCIAL, "gradient": True}).json()["gradient"]["kappa"] < 0
        )
        assert all(server.post("/pdet", {"binaries": ONE, "model": name}).json()["pdet"][0] > 0 for name in RUNS)
    refusal = run(python.with_name("gwpdet-train"), "design", "--store", "store", cwd=tmp_path, check=False)
    assert "`train` extra" in refusal.stderr


@pytest.fixture
def proxied(tmp_path):
    """The shipped configuration, with only its addresses and its scratch folder changed."""
    nginx, port = program("nginx"), free_port()
    with ExitStack() as stack:
        replicas = [stack.enter_context(serving()) for _ in range(2)]
        text = (ROOT / "deploy/nginx.conf").read_text().replace("/tmp/", f"{tmp_path}/")
        for number, replica in enumerate(replicas, start=1):
            text = text.replace(f"replica-{number}:8000", f"127.0.0.1:{replica.port}")
        (tmp_path / "nginx.conf").write_text(text.replace("listen 8080", f"listen 127.0.0.1:{port}"))
        log = stack.enter_context((tmp_path / "log").open("w"))
        directives = f"daemon off; user {tmp_path.owner()};"
        process = subprocess.Popen([nginx, "-e", "stderr", "-c", tmp_path / "nginx.conf", "-g", directives], stderr=log)
        stack.callback(process.wait)
        stack.callback(process.terminate)
        proxy = Server(port, process, tmp_path / "log")
        wait_until(proxy.is_ready)
        yield proxy, replicas


@pytest.mark.parametrize("stop", ["terminate", "kill"])
def test_stopping_a_replica_under_load_loses_no_request(proxied, stop):
    proxy, replicas = proxied
    statuses, over = [], []

    def keep_asking(number):
        route, body = (
            ("/pdet", {"binaries": ONE}) if number % 2 else ("/efficiency", {"hyperparameters": [FIDUCIAL] * 3})
        )
        with httpx.Client(base_url=proxy.url, timeout=60) as http:
            while not over:
                statuses.append(http.post(route, json=body).status_code)

    with ThreadPoolExecutor(8) as pool:
        jobs = [pool.submit(keep_asking, number) for number in range(8)]
        try:
            wait_until(lambda: all(replica.log.read_text().count("/efficiency") > 10 for replica in replicas))
            getattr(replicas[0].process, stop)()
            replicas[0].process.wait(60)
            answered = len(statuses)
            wait_until(lambda: len(statuses) > answered + 100)
        finally:
            over.append(True)
    assert ([job.exception() for job in jobs], set(statuses)) == ([None] * 8, {200})

    too_large = proxy.post("/pdet", content=bytes(2**28 + 1))
    replicas[1].process.kill()
    replicas[1].process.wait()
    unavailable = proxy.post("/pdet", {"binaries": ONE})
    assert (too_large.json()["status"], unavailable.json()["status"], unavailable.headers["retry-after"]) == (
        413,
        503,
        "1",
    )
