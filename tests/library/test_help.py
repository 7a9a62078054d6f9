"""What `help()` and an editor say of the public methods."""

import inspect
import multiprocessing
import re
import textwrap
import warnings

import pytest

from gwpdet import AssumptionWarning, Client, Density, Emulator, InvalidInputError
from gwpdet.selection import requests
from support import ONE

REQUESTS = {
    "predict": requests.PdetOptions.model_fields.keys() - {"details"},
    "evaluate": requests.PdetOptions.model_fields.keys(),
    "sensitive_vt": requests.VtOptions.model_fields.keys(),
    "efficiency": requests.EfficiencyRequest.model_fields.keys(),
    "detections": requests.DetectionsRequest.model_fields.keys(),
    "injections": requests.InjectionsRequest.model_fields.keys(),
}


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
    "thing", [Emulator, Client, Density, *(getattr(Emulator, name) for name in [*REQUESTS, "card"])]
)
def test_every_argument_is_documented(thing):
    documented = set(re.findall(r"^    (\w+): ", inspect.getdoc(thing), re.MULTILINE))
    assert documented == inspect.signature(thing).parameters.keys() - {"self"}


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
