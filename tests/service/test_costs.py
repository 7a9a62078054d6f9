"""A request's cost is known before it is expanded, and it chooses the pool of workers that the request runs in."""

import asyncio
import json

import numpy as np
import pyarrow as pa
import pytest
from starlette.testclient import TestClient

from files.test_arrow import stream
from gwpdet import Emulator, LimitError
from gwpdet.io.arrow import MEDIA_TYPE
from gwpdet.populations import samples
from gwpdet.populations.reference import FIDUCIAL
from gwpdet_service import app, contract
from gwpdet_service.jobs import Job, run_job
from gwpdet_service.settings import Settings
from gwpdet_service.sizes import Size, likely_size
from populations.cases import BASE, CHI_P, FALLING_MEAN, POWER_LAW
from support import ONE

EDGES = list(range(1, 300))
PART = {"weight": 1, "mass": POWER_LAW, "redshift": BASE["redshift"]}
VARYING_SPINS = {"mass": POWER_LAW, "spin": CHI_P | {"mu_chi_eff": FALLING_MEAN}, "redshift": BASE["redshift"]}


def table_of(points):
    return {
        "model": "tabulated",
        "m1": np.linspace(5, 80, points).tolist(),
        "density": [1] * points,
        "beta_q": 1,
        "m2_min": 4,
    }


def pool_of(route, body=None, status=200, content=None, kind=""):
    """The last pool that a request runs in. The job is run in this process."""
    job = Job(route, content or json.dumps(body).encode(), kind, [], "")
    outcome = likely_size(route, job.content, b"")
    while isinstance(outcome, Size):
        size, outcome = outcome, run_job(job, outcome, Settings())
    assert outcome.response.status_code == status
    return size.name.lower()


@pytest.mark.parametrize(
    "body",
    [
        {"population": {"mixture": [PART | {"weight": [1] * 10_000}, *[PART] * 99]}},
        {"population": {"mixture": [PART] * 100}, "rate": {"value": [1] * 10_000}},
        {"population": BASE | {"mass": table_of(1000) | {"beta_q": [1] * 10_000}}},
        {"population": {"lamb": [1] * 10_000}, "population_models": {"mass": table_of(1000)}},
    ],
    ids=["a column of weights", "a column of rates", "a table in each row", "a fixed table in each row"],
)
@pytest.mark.parametrize("route", ["/efficiency", "/detections", "/injections"])
def test_a_small_body_that_would_expand_is_refused_first(monkeypatch, route, body):
    monkeypatch.setattr(samples, "_row", lambda *_: pytest.fail("it was expanded"))
    assert pool_of(route, body, 413) == "light"


def test_cost_chooses_the_pool():
    assert pool_of("/pdet", {"binaries": ONE}) == "quick"
    assert pool_of("/pdet", {"binaries": ONE, "cosmology": {"H0": 61.5, "Om0": 0.3}}) == "light"
    assert pool_of("/vt", {"binaries": ONE}) == "light"
    assert pool_of("/vt", {"binaries": ONE, "bins": {"chirp_mass_source": EDGES, "mass_1_source": EDGES}}) == "heavy"
    assert pool_of("/pdet", {"binaries": ONE | {"psi": 1}}) == "light"  # a long average
    assert pool_of("/pdet", {"binaries": ONE | {"psi": [1] * 3000}}) == "heavy"
    assert pool_of("/efficiency", {"hyperparameters": FIDUCIAL}) == "light"
    assert pool_of("/efficiency", {"population": ["gwtc4_bbh"] * 70, "n_samples": 16}) == "heavy"
    assert pool_of("/efficiency", {"population": BASE, "n_samples": 2**14}) == "light"
    assert pool_of("/efficiency", {"population": VARYING_SPINS, "n_samples": 2**14}) == "heavy"
    assert pool_of("/detections", {"population": BASE, "n_detections": 5}) == "light"
    assert pool_of("/detections", {"population": BASE, "n_detections": 5, "posterior_samples": 4000}) == "heavy"
    packed = stream(pa.table(dict.fromkeys(("mass_1", "mass_2", "z"), np.ones(300_000))), "zstd")
    assert len(packed) < 4096
    assert pool_of("/pdet", content=packed, kind=MEDIA_TYPE) == "heavy"


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("/efficiency", {"hyperparameters": [FIDUCIAL] * 200, "method": "direct"}),
        (
            "/efficiency",
            {"population": BASE, "model": "gwtc5", "bins": {"mass_1_source": EDGES, "redshift": EDGES[:99]}},
        ),
        ("/detections", {"population": BASE, "n_detections": 2_000_001}),
        ("/injections", {"population": [BASE] * 150, "n_samples": 2_000_000}),
    ],
)
def test_too_much_work_is_refused_without_waiting_for_a_heavy_worker(route, body):
    assert pool_of(route, body, 413) == "light"


@pytest.mark.parametrize("cell", [True, False, "0.5", [0.5], {}, 10**400])
def test_a_cell_that_is_no_number_is_refused_among_numbers(cell):
    body = {"binaries": ONE | {"a_1": [0.5, 0, 1, cell]}}
    reply = run_job(Job("/pdet", json.dumps(body).encode(), "", [], ""), Size.HEAVY, Settings())
    faults = json.loads(reply.response.body)["errors"]
    assert [(fault["field"], fault["row"]) for fault in faults] == [("a_1", 3)]


def test_json_columns_give_the_answer_of_pythons_own_lists(o3):
    binaries = ONE | {"a_1": [0.5, 0, 1], "cos_tilt_1": [0.25, None, -1], "delay_time_myr": [100, 2.5, 10**5]}
    reply = run_job(Job("/pdet", json.dumps({"binaries": binaries}).encode(), "", [], ""), Size.HEAVY, Settings())
    assert json.loads(reply.response.body)["pdet"] == o3.predict(binaries).tolist()


def test_a_column_that_is_too_long_is_refused_before_it_is_parsed():
    content = b'{"binaries": {"mass_1": [' + b"1," * 10**5 + b"this is no JSON"
    settings = Settings(max_binaries=1000, max_population_bytes=1000)
    reply = run_job(Job("/pdet", content, "", [], ""), Size.HEAVY, settings)
    assert reply.response.status_code == 413


def test_the_schema_is_not_built_on_the_event_loop(monkeypatch):
    def build(_):
        with pytest.raises(RuntimeError, match="no running event loop"):
            asyncio.get_running_loop()
        return {"built": True}

    monkeypatch.setattr(contract, "openapi", build)
    assert TestClient(app.create_app()).get("/openapi.json").json() == {"built": True}


@pytest.mark.parametrize(
    ("options", "field"),
    [
        ({"population": VARYING_SPINS, "n_samples": 2**24}, "n_samples"),
        ({"population": BASE | {"mass": table_of(10_000)}, "gradient": True}, "gradient"),
        ({"population": {"mixture": [PART] * 9}, "bins": {"redshift": np.linspace(0, 1, 1000).tolist()}}, "bins"),
        ({"population": {"mixture": [PART] * 99}, "mass_1_bins": list(range(5, 200))}, "mass_1_bins"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_names_the_option_that_costs_most(options, field):
    with pytest.raises(LimitError, match=f"^{field}: needs"):
        Emulator(limits=Settings().limits).efficiency(**options)


@pytest.mark.slow
def test_twenty_by_twenty_cells_are_answered_for_every_run(client):
    bins = {"mass_1_source": np.geomspace(5, 100, 21), "redshift": np.linspace(0, 2.3, 21)}
    answer = client.efficiency(population="gwtc3_bbh", model="gwtc5", bins=bins)
    assert np.sum(answer.binned.sensitive_vt) == pytest.approx(answer.sensitive_vt, rel=0.005)
