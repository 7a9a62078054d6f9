"""What `help()` and an editor say of the public methods."""

import inspect
import json
import multiprocessing
import re
import shutil
import sys
import textwrap
import typing
import warnings

import pytest

from gwpdet import AssumptionWarning, Client, Density, Emulator, InvalidInputError, requests
from gwpdet.integrations.gwpopulation import SelectionFunction
from gwpdet.integrations.jax import JaxEmulator
from support import ONE, ROOT, gwpdet, run

REQUESTS = {
    "predict": requests.PdetOptions.model_fields.keys() - set(requests.BESIDE_PROBABILITIES),
    "evaluate": requests.PdetOptions.model_fields.keys(),
    "sensitive_vt": requests.VtOptions.model_fields.keys(),
    "efficiency": requests.EfficiencyRequest.model_fields.keys(),
    "detections": requests.DetectionsRequest.model_fields.keys(),
    "injections": requests.InjectionsRequest.model_fields.keys(),
}
REQUEST_TYPES = [
    requests.PdetOptions,
    requests.VtOptions,
    requests.EfficiencyRequest,
    requests.DetectionsRequest,
    requests.InjectionsRequest,
]
OF_INTEGRATIONS = [JaxEmulator.__init__, JaxEmulator.sensitive_vt, JaxEmulator.answer, SelectionFunction.__init__]


@pytest.mark.parametrize("name", REQUESTS)
def test_a_method_names_every_option(name):
    method = getattr(Emulator, name)
    parameters = inspect.signature(method).parameters
    assert REQUESTS[name] <= parameters.keys()
    assert not any(one.kind is one.VAR_KEYWORD for one in parameters.values())
    assert "Returns:" in method.__doc__


@pytest.mark.parametrize("name", REQUESTS)
@pytest.mark.slow
def test_a_methods_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = textwrap.dedent(inspect.getdoc(getattr(Emulator, name)).split("\n\n")[1])
    assert f".{name}(" in example
    exec(example, {"Emulator": Emulator})


@pytest.mark.parametrize(
    "thing", [Emulator, Client, Density, *(getattr(Emulator, name) for name in [*REQUESTS, "card"]), *OF_INTEGRATIONS]
)
def test_every_argument_is_documented(thing):
    documented = set(re.findall(r"^    (\w+): ", inspect.getdoc(thing), re.MULTILINE))
    assert documented == inspect.signature(thing).parameters.keys() - {"self"}


@pytest.mark.parametrize("command", ["predict", "efficiency", "fit", "detections", "injections", "check"])
def test_a_commands_help_cuts_no_word_short_in_a_usual_terminal(command, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 80)
    lines = gwpdet(command, "--help").stdout.splitlines()
    assert max(map(len, lines)) == 80
    assert [line for line in lines if "…" in line] == []


def test_a_misspelt_option_is_refused_with_the_nearest_name(o3):
    with pytest.raises(InvalidInputError, match="far_treshold: unknown field; did you mean 'far_threshold'"):
        o3.predict(ONE, far_treshold=1)


def test_a_warning_names_the_callers_line(o3):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AssumptionWarning)
        o3.predict(ONE)
    assert {one.filename for one in caught} == {__file__}


def test_a_spawned_process_gives_the_same_answer(o3):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(o3.evaluate, (ONE,)).pdet == o3.predict(ONE)


@pytest.mark.parametrize("request_type", [*REQUEST_TYPES, requests.CatalogueDetectionsOptions])
def test_every_option_is_described(request_type):
    assert [name for name, field in request_type.model_fields.items() if not field.description] == []


def test_editors_are_told_of_todays_options():
    assert run(sys.executable, ROOT / "scripts/option_types.py").stdout == (ROOT / "gwpdet/option_types.py").read_text()
    for method in (*(getattr(Emulator, name) for name in REQUESTS), *OF_INTEGRATIONS):
        *named, keywords = inspect.signature(method.__wrapped__).parameters.values()
        (typed,) = typing.get_args(keywords.annotation)
        assert {one.name for one in named} | typed.__annotations__.keys() == inspect.signature(method).parameters.keys()


@pytest.mark.slow
def test_one_declaration_gives_an_option_to_every_route_method_and_command(tmp_path):
    shutil.copytree(ROOT / "gwpdet", tmp_path / "gwpdet", ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "model_store").symlink_to(ROOT / "model_store")
    declaration = re.search(r"^    precision: .*\n", (ROOT / "docs/architecture.md").read_text(), re.MULTILINE)[0]
    source, heading = tmp_path / "gwpdet/requests.py", "class CommonOptions(Schema):\n"
    source.write_text(source.read_text().replace(heading, heading + declaration))

    def printed(*command):
        return run(*command, cwd=tmp_path, PYTHONPATH=tmp_path, COLUMNS=200).stdout

    for command in ("predict", "efficiency", "detections", "injections"):
        assert re.search(r"--precision .* The fractional error to aim for", printed("gwpdet", command, "--help"))
    assert "efficiency" in printed("gwpdet", "efficiency", "gwtc3_bbh", "--precision", 0.1)
    helped = printed(sys.executable, "-c", "import gwpdet; help(gwpdet.Emulator)")
    assert helped.count("precision: The fractional error to aim for.") == len(REQUESTS)
    paths = json.loads(printed("gwpdet-serve", "--schema"))["paths"]
    assert "precision" in [parameter["name"] for parameter in paths["/pdet"]["post"]["parameters"]]
