"""A request's cost is known before it is expanded, it chooses the request's lane, and any request can be stopped."""

import asyncio
import json
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pyarrow as pa
import pytest
from starlette.testclient import TestClient

from files.test_arrow import stream
from gwpdet import Emulator, LimitError
from gwpdet.caches import Recent
from gwpdet.populations import samples
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.selection import efficiency, reach, reach_table, shells
from gwpdet.selection.costs import Cost
from gwpdet.selection.requests import EfficiencyRequest
from gwpdet.tables.arrow import MEDIA_TYPE
from gwpdet.threads import AbandonedError, abandoned
from gwpdet_service import app, contract, lanes
from gwpdet_service.settings import Settings
from populations.cases import BASE, CHI_P, FALLING_MEAN, POWER_LAW
from support import ONE, serving, wait_until

LIMITS = Settings().limits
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


@pytest.fixture(scope="module")
def service():
    with TestClient(app.create_app(Settings())) as client:
        yield client


@pytest.fixture
def lane_of(service, monkeypatch):
    """The last lane that a request ran in."""
    advance, threads = lanes._Job.advance, []
    monkeypatch.setattr(lanes._Job, "advance", lambda job: (threads.append(this_lane()), advance(job)))

    def ask(route, body=None, status=200, **request):
        assert service.post(route, json=body, **request).status_code == status
        return threads[-1]

    return ask


def this_lane():
    name = threading.current_thread().name.partition("_")[0]
    return name if name in ("light", "tables", "heavy") else "event loop"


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
def test_a_small_body_that_would_expand_is_refused_first(lane_of, monkeypatch, route, body):
    monkeypatch.setattr(samples, "_row", lambda *_: pytest.fail("it was expanded"))
    assert lane_of(route, body, 413) == "light"


def test_cost_chooses_the_lane(lane_of):
    assert lane_of("/pdet", {"binaries": ONE}) == "event loop"
    assert lane_of("/pdet", {"binaries": ONE | {"psi": 1}}) == "light"  # a long average
    assert lane_of("/pdet", {"binaries": ONE | {"psi": [1] * 3000}}) == "heavy"
    assert lane_of("/efficiency", {"hyperparameters": FIDUCIAL}) == "light"
    assert lane_of("/efficiency", {"population": ["gwtc4_bbh"] * 70, "n_samples": 16}) == "heavy"
    assert lane_of("/efficiency", {"population": BASE, "n_samples": 2**14}) == "light"
    assert lane_of("/efficiency", {"population": VARYING_SPINS, "n_samples": 2**14}) == "heavy"
    assert lane_of("/detections", {"population": BASE, "n_detections": 5}) == "light"
    assert lane_of("/detections", {"population": BASE, "n_detections": 5, "posterior_samples": 4000}) == "heavy"
    packed = stream(pa.table(dict.fromkeys(("mass_1", "mass_2", "z"), np.ones(300_000))), "zstd")
    assert len(packed) < 4096
    assert lane_of("/pdet", content=packed, headers={"Content-Type": MEDIA_TYPE}) == "heavy"


@pytest.mark.parametrize(
    ("route", "body"),
    [
        ("/vt", {"binaries": ONE, "model": "o1+o4b"}),
        ("/vt", {"binaries": ONE, "cosmology": {"H0": 61.5, "Om0": 0.3}}),
        ("/vt", {"binaries": ONE, "min_snr": 47}),
        ("/efficiency", {"population": BASE, "model": "o2+o4b"}),
        ("/efficiency", {"population": BASE, "cosmology": {"H0": 62.5, "Om0": 0.3}}),
        ("/injections", {"n_samples": 64, "cosmology": {"H0": 63.5, "Om0": 0.3}}),
    ],
)
def test_tables_are_built_in_their_own_lane_and_once(lane_of, monkeypatch, route, body):
    built = []
    for cache in (reach._recent_log_last_seen, reach_table._in_source_frame, shells.recent_shells):
        monkeypatch.setattr(
            cache, "_build", lambda *given, build=cache._build: (built.append(this_lane()), build(*given))[1]
        )
    assert [lane_of(route, body), lane_of(route, body)] == ["tables", "light"]
    assert set(built) == {"tables"}


def test_the_schema_is_not_built_on_the_event_loop(service, monkeypatch):
    def build(_):
        with pytest.raises(RuntimeError, match="no running event loop"):
            asyncio.get_running_loop()
        return {"built": True}

    monkeypatch.setattr(contract, "openapi", build)
    assert service.get("/openapi.json").json() == {"built": True}


def test_a_cache_says_what_it_still_holds():
    squares = Recent(lambda x: x * x, 2)
    assert [squares(x) for x in (1, 2, 1, 3)] == [1, 4, 1, 9]
    assert [squares.has(x) for x in (1, 2, 3, 4)] == [True, False, True, False]


def first_cost(model, **request):
    steps = efficiency.efficiency(Emulator().store.get(model), EfficiencyRequest.parse(request), LIMITS)
    return next(steps).evaluations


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
        first_cost("o3", **options)


@pytest.mark.slow
def test_twenty_by_twenty_cells_are_answered_for_every_run(client):
    bins = {"mass_1_source": np.geomspace(5, 100, 21), "redshift": np.linspace(0, 2.3, 21)}
    answer = client.efficiency(population="gwtc3_bbh", model="gwtc5", bins=bins)
    assert np.sum(answer.binned.sensitive_vt) == pytest.approx(answer.sensitive_vt, rel=0.005)


@pytest.mark.parametrize(
    "ask",
    [
        lambda _: EfficiencyRequest.parse({"population": ["gwtc4_bbh"] * 3}),
        lambda _: EfficiencyRequest.parse({"population": {"lamb": [1, 2]}, "population_models": {"mass": POWER_LAW}}),
        lambda o3: o3.predict(ONE),
        lambda o3: o3.sensitive_vt(ONE),
    ],
    ids=["validation", "a flat table", "pdet", "vt"],
)
def test_work_that_nobody_waits_for_stops(o3, ask):
    stop = threading.Event()
    stop.set()
    with ThreadPoolExecutor(1, initializer=abandoned.set, initargs=(stop,)) as thread, pytest.raises(AbandonedError):
        thread.submit(ask, o3).result()


@pytest.mark.parametrize("cost", [Cost(1000), Cost(builds_tables=True), Cost(10**7)], ids=["light", "tables", "heavy"])
def test_a_request_in_any_lane_stops_when_its_client_leaves(cost):
    def endless():
        yield cost
        while True:
            yield Cost()

    async def has_left():
        return True

    threads = lanes.Lanes(Settings())
    with pytest.raises(lanes.ClientDisconnect):
        asyncio.run(threads.run(endless(), has_left))
    threads.close()  # which would wait for ever, if it had not stopped


@pytest.mark.slow
def test_a_gradient_of_a_long_table_stops_at_the_time_limit_or_when_its_client_leaves():
    body = {"population": BASE | {"mass": table_of(2000)}, "gradient": True}
    with serving(GWPDET_MAX_SECONDS=3) as server:
        assert "longer than the limit of 3 s" in server.post("/efficiency", body).json()["detail"]
        with pytest.raises(httpx.ReadTimeout):
            httpx.post(f"{server.url}/efficiency", json=body, timeout=0.5)
        wait_until(lambda: json.loads(server.log.read_text().splitlines()[-1])["status"] == 499)
