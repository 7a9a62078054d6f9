"""What users stored with an earlier release still opens. The files in tests/stored are never made again."""

import json
import shutil

import numpy as np
import pytest

from gwpdet import Emulator, InvalidInputError
from gwpdet.populations.reference import FIDUCIAL
from gwpdet_training.recipe import read_any_recipe, read_recipe
from gwpdet_training.simulation import curves
from gwpdet_training.simulation.detectors import build_network
from gwpdet_training.workspace import Workspace
from support import ONE, STORED

MODELS = ["o3_format_1", "o4a_format_2", "ce_format_3"]


def stored(name):
    return Emulator(name, model_store=STORED / "models")


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_model_gives_its_answers(name):
    old, answers = stored(name), json.loads((STORED / f"{name}_answers.json").read_text())
    for case in answers["cases"]:
        assert old.predict(case["binaries"], **case.get("options", {})) == pytest.approx(case["pdet"], abs=2e-6)
    answer = old.efficiency(hyperparameters=FIDUCIAL | {"z_max": 1.9}, n_samples=2**18)
    assert answer.efficiency == pytest.approx(answers["fiducial_efficiency"], rel=2e-4)
    assert (answer.model_error is None) == (not old.card().draws)
    if old.card().draws:  # one answer's is estimated from 48 detections, and so is known to only 5%
        errors = [
            old.efficiency(hyperparameters=FIDUCIAL | {"z_max": 1.9}, seed=seed).model_error for seed in range(64)
        ]
        draws = [
            old.efficiency(hyperparameters=FIDUCIAL | {"z_max": 1.9}, model_draw=draw).efficiency
            for draw in range(1, 33)
        ]
        assert np.mean(errors) == pytest.approx(np.std(np.log(draws)), rel=0.02)


def test_a_model_of_format_1_joins_a_sum_and_refuses_what_it_lacks():
    old = stored("o3_format_1")
    answer = old.efficiency(hyperparameters=FIDUCIAL | {"z_max": 1.9}, model="o3_format_1+o4a", far_threshold=0.25)
    assert (answer.model_error, answer.by_run.o3_format_1.model_error) == (None, None)
    assert answer.by_run.o4a.model_error >= 0.03
    assert np.isnan(old.sensitive_vt(ONE, model="o3_format_1+o4a").model_error).all()
    for option, words in (({"far_threshold": 0.25}, "its threshold is fixed"), ({"model_draw": 1}, "no draws")):
        with pytest.raises(InvalidInputError, match=words):
            old.predict(ONE, **option)


@pytest.mark.parametrize("name", MODELS)
def test_a_stored_recipe_keeps_every_setting(name):
    now = read_recipe(STORED / f"{name}.toml").model_dump(mode="json", exclude={"card"}, exclude_none=True)

    def kept(then, now):
        if isinstance(then, dict):
            return all(kept(value, now[key]) for key, value in then.items())
        return all(map(kept, then, now)) and len(then) == len(now) if isinstance(then, list) else then == now

    assert kept(stored(name).card().provenance.recipe, now)


def test_a_joint_recipe_of_format_2_opens():
    joint = read_any_recipe(STORED / "joint_format_2.toml")
    assert (joint.names, joint.method.width) == (["o4a", "campaign"], 32)
    assert [(one.runs, one.scale) for one in joint.corrections] == [(["o4a", "campaign"], 1), (["campaign"], 0.3)]


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_campaign_is_found_and_not_run_again(tmp_path, monkeypatch, version):
    recipe = read_recipe(STORED / f"campaign_format_{version}.toml")
    workspace = Workspace(None, shutil.copytree(STORED / "cache", tmp_path / "cache"))
    monkeypatch.setattr(curves, "_simulate", lambda *_: pytest.fail("simulated again"))
    detectors = build_network(recipe.simulation, workspace)
    campaign = curves.simulate_curves(detectors, recipe.card.domain, 40, 2, recipe.seed, workspace)
    assert campaign["detected"].shape == (80, 16)
