"""The step that learns the reach of heavy binaries, and the card's score for them."""

import lalsimulation
import numpy as np
import pytest

from gwpdet import Emulator, InvalidInputError
from gwpdet.binaries.isotropy import isotropic
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.network.features import (
    MASS_FEATURES,
    SPIN_FEATURES,
    averaged_reach_features,
    feature_blocks,
    feature_matrix,
)
from gwpdet.network.tilt_rule import TILT_ORDERS
from gwpdet_training.calibrate.stored_network import StoredNetwork
from gwpdet_training.pipeline import train
from gwpdet_training.reach.layers import rows_of
from gwpdet_training.reach.remnant import REMNANT_FEATURES, remnant_features
from gwpdet_training.recipe import SHIPPED, JointRecipe, read_recipe
from gwpdet_training.report.forecast import score_forecast
from gwpdet_training.simulation.detectors import finely_resolved
from gwpdet_training.simulation.heavy import LEVELS, curves_at_many_masses, simulate_spectra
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


def total_mass(binaries):
    return binaries.mass_1_detector + binaries.mass_2_detector


@pytest.mark.slow
@pytest.mark.parametrize(
    "is_wanted",
    [
        lambda binaries: (total_mass(binaries) > 400) & (total_mass(binaries) < 2000) & (binaries.mass_ratio > 0.5),
        lambda binaries: (total_mass(binaries) > 15) & (total_mass(binaries) < 200) & (binaries.mass_ratio < 0.15),
    ],
    ids=["heavy", "light and unequal"],
)
def test_stretched_waveforms_give_the_curves_of_trials_at_that_mass(tmp_path, is_wanted):
    recipe, workspace = recipe_with(tmp_path, PAST_THE_BAND), Workspace(None, tmp_path)
    network, rng = finely_resolved(recipe.simulation, workspace), np.random.default_rng(0)
    spectra = simulate_spectra("IMRPhenomXPHM", recipe.card.domain, 128, workspace)
    found = curves_at_many_masses(network, spectra, is_wanted, seed=0)

    gaps = []
    for row in rng.choice(len(found.binaries), 12):
        angles = {angle: isotropic(angle, rng.random(200)) for angle in (*EXTRINSIC_ANGLES, "phi_12")}
        trials = found.binaries[np.full(200, row)].replace(**angles)
        moments = network.draw_moments(200, 8, rng)
        snrs, detectors = network.searched_snrs(trials, inner_products(network, trials, rng), moments)
        observed = [observed_snr(rng, snrs / distance, detectors) for distance in np.exp(found.log_distances[:, row])]
        gaps.append(np.mean(np.array(observed) > recipe.simulation.snr_threshold, axis=(1, 2)) - LEVELS)
    # Both sides are noisy: 200 trials leave 0.035 in P, and 13 waveforms about as much.
    assert np.abs(gaps).max() < 0.15
    assert np.abs(np.mean(gaps, axis=0)).max() < 0.035


def test_the_remnant_turns_over_where_the_waveforms_does():
    rng = np.random.default_rng(0)
    ratio = 0.01 ** rng.random(20_000)
    a_1, a_2 = rng.random((2, 20_000))
    cos_1, cos_2 = rng.uniform(-1, 1, (2, 20_000))
    along_orbit = np.vectorize(lalsimulation.SimIMRPhenomXFinalSpin2017)(
        ratio / (1 + ratio) ** 2, a_1 * cos_1, a_2 * cos_2
    )
    binaries = Binaries(1 + 0 * ratio, ratio, 1 + 0 * ratio, 0 * ratio, a_1, a_2, cos_tilt_1=cos_1, cos_tilt_2=cos_2)
    blocks = feature_blocks(np.float32(feature_matrix(np, averaged_reach_features, binaries)))
    features = remnant_features(rows_of(blocks["masses"], MASS_FEATURES), rows_of(blocks["spins"], SPIN_FEATURES))
    sense = rows_of(features, REMNANT_FEATURES)["sense"].numpy()[0]

    is_clear = np.abs(along_orbit) > 0.007
    assert sense[is_clear] == pytest.approx(np.sign(along_orbit[is_clear]), abs=0.01)
    # An average over the tilts of a heavy binary takes its finest rule wherever it has this jump to cross.
    turns_over = binaries[along_orbit < 0].replace(
        mass_1_detector=np.full(np.sum(along_orbit < 0), 1000.0), mass_2_detector=1000 * ratio[along_orbit < 0]
    )
    tiers = Emulator("et").store.get("et").tilt_rule.tiers(np, turns_over)
    assert {TILT_ORDERS[tier][0] for tier in tiers} == {192}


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
    network = finely_resolved(recipe.simulation, workspace)
    fresh = curves_at_many_masses(network, spectra, lambda b: (total_mass(b) > 500) & (total_mass(b) < 2000), seed=9)
    distances = np.geomspace(1e-5, 300, 240)
    halfway = fresh.log_distances[list(LEVELS).index(0.5)]
    misses = []
    for emulator in (before, after):
        model = emulator.store.get("design")
        at_each = [fresh.binaries.replace(luminosity_distance_gpc=np.full(len(halfway), d)) for d in distances]
        curves = np.array([model.run("averaged", binaries) / model.ceiling for binaries in at_each])
        ours = [np.interp(-0.5, -curve, np.log(distances)) for curve in curves.T]
        misses.append(np.median(np.abs(ours - halfway)))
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
