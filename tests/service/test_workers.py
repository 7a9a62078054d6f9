"""Whatever befalls a worker process costs only its own request, and no worker outlives the service."""

import json
import os
import resource
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import httpx
import psutil
import pytest

from gwpdet.populations.reference import FIDUCIAL
from support import ONE, job_workers, serving, wait_until

pytestmark = pytest.mark.slow

HEAVY = {"hyperparameters": FIDUCIAL, "method": "direct", "n_samples": 2**22}
ENDLESS = HEAVY | {"hyperparameters": [FIDUCIAL] * 3, "n_samples": 2**24, "model": "gwtc5"}


def busy_worker(server, but=None):
    """The heavy worker that has begun a job since this was called."""
    own_niceness = psutil.Process(server.process.pid).nice()
    before = {worker: worker.cpu_times().user for worker in job_workers(server)}

    def has_begun():
        heavy = [worker for worker in job_workers(server) if worker.nice() > own_niceness and worker != but]
        return [worker for worker in heavy if worker.cpu_times().user > before.get(worker, 0) + 0.1]

    wait_until(has_begun)
    return has_begun()[0]


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def assert_answers_every_size(server):
    assert server.post("/pdet", {"binaries": ONE}).is_success
    assert server.post("/efficiency", {"hyperparameters": FIDUCIAL}).is_success
    with ThreadPoolExecutor(2) as clients:
        answers = clients.map(lambda _: server.post("/efficiency", HEAVY | {"n_samples": 2**20}), range(2))
        assert [answer.status_code for answer in answers] == [200, 200]


def test_a_killed_job_costs_only_its_own_request():
    with serving() as server, ThreadPoolExecutor(2) as clients:
        doomed = clients.submit(server.post, "/efficiency", ENDLESS)
        victim = busy_worker(server)
        spared = clients.submit(server.post, "/efficiency", HEAVY)
        busy_worker(server, but=victim)
        victim.kill()
        assert (doomed.result().status_code, "was killed" in doomed.result().json()["detail"]) == (503, True)
        assert spared.result().status_code == 200
        assert_answers_every_size(server)


@pytest.mark.parametrize("with_the_fork_server", [False, True])
def test_idle_workers_that_are_killed_cost_no_request(with_the_fork_server):
    with serving() as server:
        workers = job_workers(server)
        for process in [workers[0].parent(), *workers] if with_the_fork_server else workers:
            process.kill()
        assert_answers_every_size(server)


def test_a_job_that_runs_out_of_memory_is_refused():
    with serving() as server:
        assert_answers_every_size(server)
        for worker in job_workers(server):
            limit = worker.memory_info().data + 100 * 2**20
            worker.rlimit(resource.RLIMIT_DATA, (limit, limit))
        refusal = server.post("/pdet", {"binaries": dict.fromkeys(ONE, [1.5] * 2_000_000)})
        assert (refusal.status_code, "more memory" in refusal.json()["detail"]) == (413, True)
        assert server.post("/pdet", {"binaries": ONE}).is_success


def test_a_job_is_ended_at_the_time_limit_or_when_its_client_leaves():
    with serving(GWPDET_MAX_SECONDS=8) as server, ThreadPoolExecutor(1) as clients:
        late = clients.submit(server.post, "/efficiency", ENDLESS)
        worker = busy_worker(server)
        assert late.result().status_code == 413
        wait_until(lambda: has_ended(worker), 5)
        assert "longer than the limit of 8 s" in late.result().json()["detail"]

        left = clients.submit(httpx.post, f"{server.url}/efficiency", json=ENDLESS, timeout=3)
        worker = busy_worker(server)
        assert isinstance(left.exception(), httpx.ReadTimeout)
        wait_until(lambda: json.loads(server.log.read_text().splitlines()[-1])["status"] == 499)
        wait_until(lambda: has_ended(worker), 5)


def test_a_heavy_worker_that_is_left_idle_gives_its_memory_back():
    with serving() as server, ThreadPoolExecutor(1) as clients:
        job = clients.submit(server.post, "/efficiency", HEAVY)
        worker = busy_worker(server)
        assert job.result().is_success
        wait_until(lambda: has_ended(worker), 30)
        assert_answers_every_size(server)


def test_a_client_that_leaves_the_queue_gives_its_place_back():
    with serving(GWPDET_HEAVY_THREADS=1) as server, ThreadPoolExecutor(1) as clients:
        running = clients.submit(server.post, "/efficiency", ENDLESS)
        worker = busy_worker(server)
        with pytest.raises(httpx.ReadTimeout):
            httpx.post(f"{server.url}/efficiency", json=HEAVY, timeout=1)
        wait_until(lambda: '"status": 499' in server.log.read_text())
        assert not running.done()
        worker.kill()
        assert server.post("/efficiency", HEAVY | {"n_samples": 2**19}).is_success


@pytest.mark.parametrize("to_its_group", [False, True])
def test_sigterm_lets_a_running_request_finish(to_its_group):
    with serving("setsid", "gwpdet-serve") as server, ThreadPoolExecutor(1) as clients:
        job = clients.submit(server.post, "/efficiency", HEAVY)
        busy_worker(server)
        descendants = psutil.Process(server.process.pid).children(recursive=True)
        assert not job.done()
        (os.killpg if to_its_group else os.kill)(server.process.pid, signal.SIGTERM)
        assert job.result().json()["n_samples"] == 2**22
        assert server.process.wait(60) == 0
        wait_until(lambda: all(map(has_ended, descendants)), 15)
        assert "Traceback" not in server.log.read_text()


def test_files_in_the_working_folder_are_not_imported(tmp_path):
    (tmp_path / "orjson.py").write_text("open('imported', 'w').close()")
    with serving(cwd=tmp_path) as server:
        assert server.post("/pdet", {"binaries": ONE}).is_success
    assert not (tmp_path / "imported").exists()


def test_no_worker_outlives_a_service_that_is_killed():
    with serving() as server, ThreadPoolExecutor(1) as clients:
        clients.submit(server.post, "/efficiency", ENDLESS)
        busy_worker(server)
        descendants = psutil.Process(server.process.pid).children(recursive=True)
        server.process.kill()
        wait_until(lambda: all(map(has_ended, descendants)), 15)
