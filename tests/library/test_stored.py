"""What users stored with an earlier release still opens. The files in tests/stored are never made again."""

import json
import shutil

import numpy as np
import pytest

from gwpdet import Emulator, InvalidInputError
from gwpdet.binaries.columns import as_columns
from gwpdet.cosmology import cosmology_for
from gwpdet.populations.population import Hyperparameters
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.selection.gradient import gradient_sums
from gwpdet.selection.points import sobol_points
from gwpdet.selection.requests import PdetOptions
from gwpdet.selection.sampling import Sampler
from gwpdet_training.recipe import read_recipe
from gwpdet_training.simulation import curves
from gwpdet_training.simulation.detectors import build_network
from gwpdet_training.workspace import Workspace
from support import ONE, STORED


@pytest.fixture(scope="module")
def old():
    return Emulator("o3_format_1", model_store=STORED / "models")


def test_a_model_of_format_1_gives_its_answers(old):
    answers = json.loads((STORED / "o3_format_1_answers.json").read_text())
    for case in answers["cases"]:
        assert old.predict(case["binaries"]) == pytest.approx(case["pdet"], abs=2e-6)
    answer = old.efficiency(hyperparameters=FIDUCIAL, n_samples=2**18)
    assert (answer.efficiency, answer.model_error) == (pytest.approx(answers["fiducial_efficiency"], rel=2e-4), None)


def test_it_joins_a_sum_and_refuses_what_it_lacks(old):
    answer = old.efficiency(hyperparameters=FIDUCIAL, model="o3_format_1+o4a", far_threshold=0.25)
    assert (answer.model_error, answer.by_run.o3_format_1.model_error) == (None, None)
    assert answer.by_run.o4a.model_error >= 0.03
    assert np.isnan(old.sensitive_vt(ONE, model="o3_format_1+o4a").model_error).all()
    for option, words in (({"far_threshold": 0.25}, "its threshold is fixed"), ({"model_draw": 1}, "no draws")):
        with pytest.raises(InvalidInputError, match=words):
            old.predict(ONE, **option)


def test_a_recipe_of_format_1_keeps_every_setting(old):
    now = read_recipe(STORED / "o3_format_1.toml").model_dump(exclude={"card"}, exclude_none=True)

    def kept(then, now):
        if isinstance(then, dict):
            return all(kept(value, now[key]) for key, value in then.items())
        return all(map(kept, then, now)) and len(then) == len(now) if isinstance(then, list) else then == now

    assert kept(old.card().provenance.recipe, now)


def test_a_campaign_of_format_1_is_found_and_not_run_again(tmp_path, monkeypatch):
    recipe = read_recipe(STORED / "campaign_format_1.toml")
    workspace = Workspace(None, shutil.copytree(STORED / "cache", tmp_path / "cache"))
    monkeypatch.setattr(curves, "_simulate", lambda *_: pytest.fail("simulated again"))
    detectors = build_network(recipe.simulation, workspace)
    campaign = curves.simulate_curves(detectors, recipe.card.domain, 40, 2, recipe.seed, workspace)
    assert campaign["detected"].shape == (80, 16)


def test_released_names_still_work(o3):
    from gwpdet.binaries.reading import Reading
    from gwpdet.tables.reading import open_table
    from gwpdet_service.bodies.reading import Body

    from gwpdet.arrays import parallel_map
    from gwpdet.catalogues.grids import sensitive_vt
    from gwpdet.populations.parameters import Line, at
    from gwpdet_service import observing

    assert all(map(callable, (Reading, open_table, Body, observing.exposition)))
    assert parallel_map(abs, [-1, -2]) == [1, 2]
    assert at(Line(value=1, slope=2, of="redshift"), {"redshift": 3}) == 7
    volumes = sensitive_vt(door=o3, columns=as_columns(ONE), options=PdetOptions())
    assert volumes.sensitive_vt == o3.sensitive_vt(ONE).sensitive_vt

    model = o3.store.get("o3")
    sampler = Sampler.for_model(model, cosmology_for("Planck15"), "importance")
    sums = gradient_sums(model, sampler, Hyperparameters(**FIDUCIAL), sobol_points(0, 4096))
    slope = o3.efficiency(hyperparameters=FIDUCIAL, gradient=True).gradient.kappa
    assert sums["kappa",] / 4096 == pytest.approx(slope, rel=0.01)
