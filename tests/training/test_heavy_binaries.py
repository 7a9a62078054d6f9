"""The step that learns the reach of heavy binaries, and the card's score for them."""

import numpy as np
import pytest

from gwpdet import Emulator, InvalidInputError
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import EXTRINSIC_ANGLES
from gwpdet_training.calibrate.stored_network import StoredNetwork
from gwpdet_training.pipeline import train
from gwpdet_training.recipe import SHIPPED, JointRecipe, read_recipe
from gwpdet_training.report.forecast import score_forecast
from gwpdet_training.simulation.detectors import finely_resolved
from gwpdet_training.simulation.heavy import mean_distances, simulate_spectra
from gwpdet_training.simulation.search import observed_snr
from gwpdet_training.simulation.waveforms import inner_products
from gwpdet_training.workspace import Workspace
from support import ROOT

DESIGN = (SHIPPED / "design.toml").read_text().partition("[method]")[0]
PAST_THE_BAND = {"mass_max": 1e4, "mass_ratio_min": 0.1}
TINY = """
[method]
kind = "reach"
waveforms = 2000
width = 24
steps = 500
average_binaries = 30
average_steps = 600
heavy = { binaries = 256, steps = 2000 }
"""


def recipe_with(folder, domain):
    """The design's detectors, with this domain."""
    (folder / "mine.toml").write_text(DESIGN + TINY)
    recipe = read_recipe(folder / "mine.toml")
    card = recipe.card.model_copy(update={"domain": recipe.card.domain.model_copy(update=domain)})
    return recipe.model_copy(update={"card": card})


@pytest.mark.slow
def test_stretched_waveforms_give_the_mean_distance_of_trials_at_that_mass(tmp_path):
    recipe, workspace = recipe_with(tmp_path, PAST_THE_BAND), Workspace(None, tmp_path)
    network, rng = finely_resolved(recipe.simulation, workspace), np.random.default_rng(0)
    spectra = simulate_spectra("IMRPhenomXPHM", recipe.card.domain, 128, workspace)
    found = mean_distances(network, spectra, (400, 2000), seed=0)
    chosen = rng.choice(np.flatnonzero(found.binaries.mass_ratio > 0.5), 12)

    ratios = []
    for row in chosen:
        angles = {angle: isotropic(angle, rng.random(200)) for angle in (*EXTRINSIC_ANGLES, "phi_12")}
        trials = found.binaries[np.full(200, row)].replace(**angles)
        moments = network.draw_moments(200, 8, rng)
        snrs, detectors = network.searched_snrs(trials, inner_products(network, trials, rng), moments)
        distances = np.linspace(0.01, 6, 300) * snrs.mean() / recipe.simulation.snr_threshold
        passed = [np.mean(observed_snr(rng, snrs / d, detectors) > recipe.simulation.snr_threshold) for d in distances]
        ratios.append(found.distances[row] / (distances[0] + np.trapezoid(passed, distances)))
    assert ratios == pytest.approx(np.ones(12), abs=0.15)
    assert np.mean(ratios) == pytest.approx(1, abs=0.035)


@pytest.mark.slow
def test_the_step_mends_the_heavy_binaries_of_a_rough_model_and_moves_no_others(tmp_path):
    recipe, workspace = recipe_with(tmp_path, PAST_THE_BAND), Workspace(None, tmp_path / "cache")
    without = recipe.model_copy(update={"method": recipe.method.model_copy(update={"heavy": None})})
    train(without, workspace, tmp_path / "before")
    train(recipe, workspace, tmp_path / "after")
    before, after = (Emulator("design", model_store=tmp_path / store) for store in ("before", "after"))

    light = {"mass_1_detector": [2, 30, 150], "mass_2_detector": [1.5, 20, 100], "chi_eff": 0.4}
    light["luminosity_distance_gpc"] = [0.2, 2, 5]
    assert np.array_equal(after.predict(light), before.predict(light))

    # These are other binaries than it was fitted to, because a shard's seed includes its size.
    spectra = simulate_spectra("IMRPhenomXPHM", recipe.card.domain, 128, workspace)
    fresh = mean_distances(finely_resolved(recipe.simulation, workspace), spectra, (500, 2000), seed=9)
    distances = np.geomspace(1e-5, 300, 120)
    misses = []
    for emulator in (before, after):
        model = emulator.store.get("design")
        at_each = [fresh.binaries.replace(luminosity_distance_gpc=np.full(len(fresh.distances), d)) for d in distances]
        curves = [model.run("averaged", binaries) / model.ceiling for binaries in at_each]
        misses.append(np.median(np.abs(np.log(np.trapezoid(curves, distances, axis=0) / fresh.distances))))
    assert misses[1] < min(0.06, 0.7 * misses[0])


def test_the_step_is_refused_where_it_cannot_work(tmp_path):
    recipe = recipe_with(tmp_path, {})
    with pytest.raises(InvalidInputError, match="heaviest signals end below the band"):
        train(recipe_with(tmp_path, {"mass_max": 50}), Workspace(None, tmp_path), tmp_path)
    other = recipe.model_copy(update={"card": recipe.card.model_copy(update={"name": "other"})})
    joint = {"recipes": [recipe, other], "corrections": [{"runs": ["design", "other"]}], "method": {"kind": "reach"}}
    with pytest.raises(InvalidInputError, match="trained alone"):
        JointRecipe.parse(joint)


def test_a_shipped_forecast_is_rebuilt_from_its_weights():
    """Loading fails unless the rebuilt network agrees with the graphs all over the domain."""
    assert StoredNetwork.load(ROOT / "model_store/ce").network.trunk.heavy is not None


class Misjudging:
    """A model whose reach is too short by a factor, for binaries that it does not see at some distance in Gpc."""

    def __init__(self, model, factor, unseen_at):
        self.model, self.factor, self.unseen_at, self.ceiling = model, factor, unseen_at, model.ceiling

    def run(self, kind, binaries):
        distances = binaries.luminosity_distance_gpc
        there = self.model.run(kind, binaries.replace(luminosity_distance_gpc=np.full_like(distances, self.unseen_at)))
        farther = np.where(there < 0.1, self.factor * distances, distances)
        return self.model.run(kind, binaries.replace(luminosity_distance_gpc=farther))


@pytest.mark.slow
def test_the_score_of_the_heaviest_follows_those_that_are_seen_and_not_the_faintest(tmp_path, data):
    model, recipe, workspace = Emulator("ce").store.get("ce"), read_recipe("ce"), Workspace(data, tmp_path)

    def score(run):
        return score_forecast(run, recipe, workspace)["volume_by_total_mass"][-1]["model_over_real"]

    own = score(model)
    assert own == pytest.approx(model.card.accuracy["fresh_simulation"]["volume_by_total_mass"][-1]["model_over_real"])
    assert score(Misjudging(model, 3, unseen_at=0.1)) == pytest.approx(own, rel=0.005)
    assert score(Misjudging(model, 1.1, unseen_at=1e4)) == pytest.approx(own / 1.1**3, rel=0.04)
