"""On a real Dask cluster of worker processes, one of which is killed midway."""

import json
import os
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from catalogues.test_merger_lists import EVERYTHING, FLAGS, mergers, totals_of
from gwpdet_training.recipe import SHIPPED
from gwpdet_training.workspace import load_arrays
from support import environment, listed, random_binaries, run, wait_until

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("cluster")]


@pytest.fixture(scope="module")
def cluster():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings) as local, Client(local) as client:
        yield client


def run_and_kill_a_worker(cluster, started, *command, cwd):
    cluster.wait_for_workers(2)
    pids = cluster.run(os.getpid)

    def busy():
        return [worker for worker, tasks in cluster.processing().items() if tasks]

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(run, *command, "--scheduler", cluster.scheduler.address, cwd=cwd)
        wait_until(lambda: job.done() or (started() and busy()))
        assert not job.done(), job.result()
        os.kill(pids[busy()[0]], signal.SIGKILL)
        return job.result()


def test_predict(cluster, tmp_path):
    frame = pd.DataFrame(random_binaries(240_000, angles=())).drop(columns="redshift").assign(weight=0.5)
    frame.assign(batch=np.arange(len(frame)) // 80_000).to_parquet(
        tmp_path / "set", partition_cols=["batch"], row_group_size=9000
    )
    command = ["gwpdet", "predict", "set", "--fill", "draw", "--seed", 3, "--redshifts", "0.1:0.5:5", "-o"]
    alone = run(*command, "alone.parquet", cwd=tmp_path)
    spread = run_and_kill_a_worker(
        cluster, lambda: any(tmp_path.glob(".*.parquet")), *command, "spread.parquet", cwd=tmp_path
    )
    assert pd.read_parquet(tmp_path / "spread.parquet").equals(pd.read_parquet(tmp_path / "alone.parquet"))
    assert spread.stdout == alone.stdout != ""


def test_workers_write_their_own_parts_of_a_history(o3, cluster, tmp_path):
    frame = pd.DataFrame(random_binaries(30_000, angles=())).drop(columns=["redshift", "a_1", "a_2"])
    frame = frame.assign(delay_time_myr=np.linspace(10, 9000, len(frame)))
    frame.to_parquet(tmp_path / "in.parquet", row_group_size=7000)
    (tmp_path / "stars.toml").write_text('model = "power_law"\nkappa = 1')
    flags = ["--sensitive-vt", "--formation", "stars.toml", "--scheduler", cluster.scheduler.address]
    run("gwpdet", "predict", "in.parquet", *flags, "-o", "parts", cwd=tmp_path)
    expected = o3.sensitive_vt(frame, formation={"model": "power_law", "kappa": 1}).sensitive_vt
    assert len(list((tmp_path / "parts").iterdir())) > 1
    assert pd.read_parquet(tmp_path / "parts").sensitive_vt.to_numpy() == pytest.approx(expected, rel=1e-6)


def test_a_cluster_gives_the_same_summary_and_counts_a_merger_once(o3, cluster, tmp_path):
    formed = pd.DataFrame({"bin_num": range(30), "mass_1": np.linspace(10, 40, 30), "mass_2": 9.0, "tphys": 5.0})
    formed = formed.assign(kstar_1=14, kstar_2=14, sep=8.0, ecc=0.1, channel=["a", "b", "c"] * 10)
    history = pd.concat([formed, formed.assign(tphys=900.0, sep=1e-4)]).sort_values(["bin_num", "tphys"])
    history.to_parquet(tmp_path / "in.parquet", row_group_size=7, index=False)
    flags = ["--group-by", "channel", "--bins", "redshift=0,0.3,3", "--summary", "s.json", "--scheduler"]
    expected = o3.sensitive_vt(formed, group_by="channel", bins={"redshift": [0, 0.3, 3]})
    for output in ("parts", "one.csv"):
        run("gwpdet", "predict", "in.parquet", *flags, cluster.scheduler.address, "-o", output, cwd=tmp_path)
        summary = json.loads((tmp_path / "s.json").read_text())
        assert summary["total_error"] == pytest.approx(expected.total_error)
        for label, own in summary["by_group"].items():
            assert own["binned"]["sensitive_vt"] == pytest.approx(expected.by_group[label].binned.sensitive_vt)


def test_a_cluster_gives_the_same_totals_of_a_list_of_mergers(o3, cluster, tmp_path):
    frame = pd.DataFrame(mergers(300)).sort_values("channel")
    frame.to_parquet(tmp_path / "in.parquet", row_group_size=70, index=False)
    (tmp_path / "grids.json").write_text(json.dumps({"bins": EVERYTHING["bins"]}))
    expected = totals_of(o3.evaluate(frame, **EVERYTHING))
    for output in ("parts", "one.csv"):
        flags = [*FLAGS, "--scheduler", cluster.scheduler.address, "-o", output]
        run("gwpdet", "predict", "in.parquet", *flags, cwd=tmp_path)
        summary = json.loads((tmp_path / "summary.json").read_text())
        assert totals_of(summary) == pytest.approx(expected, rel=1e-9, nan_ok=True)


def test_a_cluster_with_no_workers_that_then_goes_gets_a_line_for_each(tmp_path):
    pd.DataFrame(random_binaries(10)).to_parquet(tmp_path / "in.parquet")
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty:
        command = ["gwpdet", "predict", "in.parquet", "-o", "out.csv", "--scheduler", empty.scheduler_address]
        process = subprocess.Popen(command, cwd=tmp_path, env=environment(), stderr=subprocess.PIPE, text=True)
        assert "worker" in process.stderr.readline()
    rest = process.communicate(timeout=120)[1]
    assert (process.returncode, len(rest.splitlines()), listed(tmp_path)) == (1, 1, ["in.parquet"]), rest


def test_simulation(cluster, tmp_path):
    recipe = (SHIPPED / "design.toml").read_text().replace("waveforms = 200_000", "waveforms = 12_000\nskies = 1")
    (tmp_path / "small.toml").write_text(recipe)
    command = ["gwpdet-train", "simulate", "small.toml", "--cache"]
    run(*command, "alone", cwd=tmp_path)
    run_and_kill_a_worker(cluster, lambda: any(tmp_path.glob("spread/*/shard*")), *command, "spread", cwd=tmp_path)
    shards = sorted(path.relative_to(tmp_path / "alone") for path in tmp_path.glob("alone/*/shard*"))
    assert len(shards) == 6
    for shard in shards:
        np.testing.assert_equal(load_arrays(tmp_path / "spread" / shard), load_arrays(tmp_path / "alone" / shard))
