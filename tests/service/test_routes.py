import json
import tomllib

import httpx
import numpy as np
import pytest
from astropy.cosmology import Planck15
from prometheus_client.parser import text_string_to_metric_families

from gwpdet import Client, ServiceError
from gwpdet.io import arrow
from gwpdet.populations.reference import FIDUCIAL
from support import ONE, ROOT, as_lists, random_binaries, run, serving, wait_until

LARGE = random_binaries(12_000, angles=("cos_tilt_1", "cos_tilt_2"))  # past the size that is parsed in one call
LARGE_ROWS = [dict(zip(LARGE, row, strict=True)) for row in np.column_stack(list(LARGE.values())).tolist()]


def problem(response, status):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    assert response.json()["status"] == status
    return response.json()["errors"]


def test_an_impossible_value_gets_a_422_with_its_field_and_row(server):
    faults = problem(server.post("/pdet", {"binaries": ONE | {"a_1": [0.5] + [1.5] * 30}}), 422)
    assert [(fault["field"], fault["row"]) for fault in faults] == [("a_1", row) for row in range(1, 21)]
    assert "from 0 to 1" in faults[0]["message"]


@pytest.mark.parametrize("indent", [None, 1])
@pytest.mark.parametrize("binaries", [as_lists(LARGE), LARGE_ROWS], ids=["columns", "rows"])
def test_large_json_is_read_like_small(server, o3, binaries, indent):
    body = json.dumps({"fill": "draw", "binaries": binaries, "cosmology": {"H0": 70, "Om0": 0.3}}, indent=indent)
    expected = o3.evaluate(LARGE, fill="draw", cosmology={"H0": 70, "Om0": 0.3})
    assert server.post("/pdet", content=body).json() == expected | as_lists(
        {k: expected[k] for k in ("pdet", "in_domain")}
    )
    for damaged in (
        body[:-3],
        body + "x",
        body.replace(",", ",,", 9000).replace(",,", ",", 8999),
        body.replace("]", ",]", 1),
    ):
        assert "JSON" in problem(server.post("/pdet", content=damaged), 422)[0]["message"]


def test_large_json_names_a_late_row(server):
    columns = as_lists(LARGE) | {"a_2": [0.123456789012345678] * 11_999 + ["x"]}
    for binaries in (columns, [*LARGE_ROWS[:-1], LARGE_ROWS[-1] | {"a_2": "x"}]):
        assert problem(server.post("/pdet", {"binaries": binaries}), 422)[0]["row"] == 11_999
        assert server.post("/pdet", {"binaries": binaries, "on_invalid": "null"}).json()["pdet"].count(None) == 1


def test_nan_and_null_both_mean_missing(server):
    expected = server.post("/pdet", {"binaries": ONE}).json()["pdet"] * 2
    body = json.dumps({"binaries": ONE | {"inclination": [float("nan"), None]}})
    assert server.post("/pdet", content=body).json()["pdet"] == expected


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (b"", "not valid JSON"),
        (b"[1]", "object"),
        (b"{}", "binaries"),
        (b'{"binaries": 3}', "columns"),
        (b'{"binaries": [], "fil": 1}', "did you mean 'fill'"),
        (b'{"binaries": {"\\ud800": 1}}', "not valid JSON"),
        (b'{"binaries": {"z": true}}', "number"),
        (b'{"binaries":' + b"[" * 32 + b"]" * 32 + b"}", "nested"),
        (b"[" * 10**6, "JSON"),
    ],
    ids=lambda value: str(value[:20]),
)
def test_a_bad_body_gets_its_cause(server, body, words):
    assert words in str(problem(server.post("/pdet", content=body), 422))


def test_other_errors_are_problem_documents_too(server):
    problem(httpx.get(f"{server.url}/nowhere"), 404)
    problem(httpx.get(f"{server.url}/models/o9"), 404)
    problem(httpx.get(f"{server.url}/pdet"), 405)
    problem(server.post("/pdet", content="<a/>", headers={"Content-Type": "text/xml"}), 415)
    problem(server.post("/pdet", content="x", headers={"Content-Encoding": "gzip"}), 415)


def test_csv_and_arrow_answers(server, o3):
    request = {"content": "mass_1,mass_2,z,<b>\n30,25,0.4,x\n30,25,-1,y\n", "params": {"on_invalid": "null"}}
    as_csv = server.post("/pdet", **request, headers={"Content-Type": "text/csv", "Accept": "text/csv"})
    assert as_csv.text == f"pdet,in_domain\n{o3.predict(ONE)[0]},true\n,false\n"
    assert "columns_ignored" in {note["code"] for note in json.loads(as_csv.headers["gwpdet-notes"])}
    accept = f"application/json;q=0.5, {arrow.MEDIA_TYPE}"
    as_arrow = server.post("/pdet", **request, headers={"Content-Type": "text/csv", "Accept": accept})
    assert arrow.read_answer(as_arrow.content).pdet[0] == o3.predict(ONE)[0]


def test_models_and_health(server, o3):
    assert httpx.get(f"{server.url}/models").json() == {"models": o3.models()}
    card = httpx.get(f"{server.url}/models/o3").json()
    assert card["sha256"] == server.post("/pdet", {"binaries": ONE}).json()["model"]["sha256"]
    assert {"real_injections", "simulation"} <= card["support"].keys()
    assert httpx.get(f"{server.url}/health/live").json() == {"status": "live"}


def test_each_request_has_an_id_and_one_log_line(server):
    assert server.post("/pdet", {}, headers={"X-Request-ID": "mine-1"}).headers["x-request-id"] == "mine-1"
    made = httpx.get(f"{server.url}/a%0Afake%1b", headers={"X-Request-ID": 'bad"id'}).headers["x-request-id"]
    wait_until(lambda: made in server.log.read_text())
    lines = [json.loads(line) for line in server.log.read_text().splitlines() if "mine-1" in line or made in line]
    assert [(line["path"], line["status"]) for line in lines] == [("/pdet", 422), ("/a\nfake\x1b", 404)]


def test_the_key_guards_computing_and_metrics_cover_every_worker():
    with serving("gwpdet-serve", "--workers", 2, GWPDET_API_KEY="s3cret") as server:
        for route in ("/pdet", "/efficiency", "/detections"):
            for headers in ({}, {"Authorization": "Bearer s3cre"}, {"Authorization": "Basic s3cret"}):
                refusal = server.post(route, {"binaries": ONE}, headers=headers)
                assert problem(refusal, 401)
                assert refusal.headers["www-authenticate"] == "Bearer"
        with pytest.raises(ServiceError, match="key"):
            Client(server.url).predict(ONE)
        assert Client(server.url, api_key="s3cret").efficiency(hyperparameters=FIDUCIAL).efficiency > 0
        for _ in range(20):
            Client(server.url, api_key="s3cret").predict(ONE | {"a_1": [0, 0.5]})
        families = text_string_to_metric_families(httpx.get(f"{server.url}/metrics").text)
        samples = {
            (s.name, s.labels.get("route"), s.labels.get("status")): s.value for f in families for s in f.samples
        }
        assert samples["gwpdet_binaries_total", None, None] == 40
        assert samples["gwpdet_requests_total", "/pdet", "401"] == 4
        assert "s3cret" not in server.log.read_text()


@pytest.mark.parametrize(
    "cell", ["inf", "nan", "1 2", "", '"0.4"', "[0.4]", "0x1p-1", "0.4e", "\ufeff0.4", "\x01", "null"]
)
@pytest.mark.parametrize("row", [0, 70_000, 139_999])
def test_a_strange_cell_in_large_json_is_never_read_as_a_number(client, cell, row):
    cells = ["0.400000"] * 140_000
    cells[row] = cell
    body = '{"binaries": {"mass_1_source": 30, "redshift": [%s], "mass_2_source": 25}}' % ",".join(cells)  # noqa: UP031
    assert httpx.post(f"{client.url}/pdet", content=body.encode()).status_code == 422


@pytest.mark.parametrize("label", ["[" * 40, "a,b:{", 'a\\"' + "[" * 40, "\\", "\n" + "{" * 40])
def test_punctuation_in_a_label_is_not_counted(server, label):
    body = {"binaries": ONE | {"kind": [label, "[" * 40]}, "group_by": "kind"}
    assert server.post("/vt", body).json()["by_group"].keys() == {label.strip(), "[" * 40}


@pytest.mark.parametrize("padding", [0, 600_000])
@pytest.mark.parametrize("cells", ["+30,030", "30,030", "30.,30", ".3e2,30"])
def test_invalid_numbers_are_refused_in_small_and_large_bodies(server, cells, padding):
    body = f'{{"binaries": {{"mass_1_source": [{cells}], "mass_2_source": 25, "redshift": 0.4}}}}' + " " * padding
    assert "not valid JSON" in problem(server.post("/pdet", content=body), 422)[0]["message"]


def test_details_give_distances_and_support(backend):
    binaries = {"mass_1_source": [30, 250, -1], "mass_2_source": [25, 200, 1], "redshift": [0.4, 2, 1]}
    answer = backend.evaluate(binaries, details=True, on_invalid="null")
    distances = [*Planck15.luminosity_distance([0.4, 2]).value, np.nan]
    np.testing.assert_allclose(answer.luminosity_distance_mpc, distances, rtol=1e-6)
    assert answer.is_supported.tolist() == [True, False, False]
    assert not backend.evaluate(ONE, details=True, model="o3+et").is_supported[0]


def test_a_listed_population_is_the_one_of_its_name(server, o3):
    listed = {one["name"]: one for one in httpx.get(f"{server.url}/populations").json()["populations"]}
    with_rates = ["gwtc3_bbh", "gwtc4_bbh", "gwtc5_bbh", "forecast_bbh", "forecast_nsbh", "forecast_bns"]
    assert [name for name, one in listed.items() if one["rate"]] == with_rates
    assert o3.efficiency(population=listed["gwtc4_bbh"]["population"]) == o3.efficiency(population="gwtc4_bbh")


@pytest.mark.parametrize("command", ["gwpdet", "gwpdet-serve", "gwpdet-train"])
def test_each_command_gives_the_version(command):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert run(command, "--version").stdout == f"gwpdet {project['version']}\n"
