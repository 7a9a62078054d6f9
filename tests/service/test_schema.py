import itertools
import json

import httpx
import jsonschema_rs
import pytest

from support import ROOT, run, serving

SCHEMA = ROOT / "openapi/openapi.json"


def test_the_committed_schema_is_current(server):
    assert json.loads(SCHEMA.read_text()) == httpx.get(f"{server.url}/openapi.json").json(), "run `make openapi`"


def test_every_example_works_in_every_content_type(server):
    """As /docs sends them: with the example of every parameter, whichever body goes with it."""
    ran = set()
    for path, methods in json.loads(SCHEMA.read_text())["paths"].items():
        if "get" in methods:
            examples = {p["name"]: p["schema"]["examples"][0] for p in methods["get"].get("parameters", [])}
            assert httpx.get(server.url + path.format(**examples)).is_success
            continue
        operation = methods["post"]
        query = {p["name"]: p["example"] for p in operation.get("parameters", []) if "example" in p}
        for kind, content in operation["requestBody"]["content"].items():
            bodies = [json.dumps(example["value"]) for example in content.get("examples", {}).values()]
            bodies += [content["example"]] if "example" in content else []
            for body, accepted in itertools.product(bodies, operation["responses"]["200"]["content"]):
                answer = server.post(
                    path, content=body, params=query, headers={"Content-Type": kind, "Accept": accepted}
                )
                assert (answer.status_code, answer.headers["Content-Type"].split(";")[0]) == (200, accepted), body
                ran.add((path, kind))
    assert ("/detections", "text/csv") in ran
    assert len(ran) == 8


def test_every_json_example_meets_the_schema():
    document = json.loads(SCHEMA.read_text())
    for operation in (methods["post"] for methods in document["paths"].values() if "post" in methods):
        content = operation["requestBody"]["content"]["application/json"]
        for example in content["examples"].values():
            jsonschema_rs.validate(content["schema"] | {"components": document["components"]}, example["value"])


def test_a_client_that_fills_in_the_schemas_defaults_gets_the_same_answers(server):
    schemas = json.loads(SCHEMA.read_text())["components"]["schemas"]

    def filled(name, given):
        defaults = {key: field["default"] for key, field in schemas[name]["properties"].items() if "default" in field}
        return {key: value for key, value in defaults.items() if value is not None} | given

    stars = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9}
    request = {"binaries": {"mass_1_source": 30, "mass_2_source": 25, "delay_time_myr": 5000}, "formation": stars}
    whole = filled("VtRequest", request | {"formation": filled("MadauDickinsonRedshift", stars)})
    assert server.post("/vt", whole).json()["total"] == server.post("/vt", request).json()["total"]
    redshift = filled("PowerLawRedshift", {"kappa": 3})
    population = filled("Population", {"name": "gwtc5_bbh", "redshift": redshift})
    assert server.post("/efficiency", filled("EfficiencyRequest", {"population": population})).status_code == 200
    assert "z_max" in server.post("/efficiency", {"population": population, "model": "et"}).json()["detail"]


@pytest.mark.slow
def test_schemathesis_finds_no_500_and_no_answer_outside_the_schema(tmp_path):
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
    options = ["--checks", checks, "--seed", 1, "--max-examples", 40, "--phases", "examples,fuzzing"]
    with serving(GWPDET_MAX_EVALUATIONS=2**17, GWPDET_MAX_BINARIES=1000) as server:
        run(
            "schemathesis", "run", SCHEMA, "--url", server.url, *options, "--suppress-health-check", "all", cwd=tmp_path
        )
        assert '"path": "/efficiency", "status": 200' in server.log.read_text()
