"""The shipped models against real injections."""

from itertools import product

import numpy as np
import pytest
from scipy import stats

from gwpdet.populations.reference import FIDUCIAL, INJECTION_COSMOLOGY, REFERENCE_POPULATIONS
from gwpdet_training.evidence.volumes import read_volumes
from gwpdet_training.injections.sources import read_sources
from gwpdet_training.report.binned_scores import score_volumes
from gwpdet_training.report.runs import own_recipe, own_volumes, score_run
from gwpdet_training.report.tables import all_pulls
from gwpdet_training.workspace import Workspace
from support import expect_a_miss

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("scores")]


@pytest.mark.parametrize(
    ("name", "efficiency"),
    [
        ("injected_bbh", 1.0968e-3),
        ("astrophysical_bbh", 3.415e-4),
        ("injected_nsbh", 1.11993e-2),
        ("injected_bns", 1.60523e-2),
    ],
)
def test_the_service_gives_the_real_efficiencies(client, name, efficiency):
    answer = client.efficiency(population=REFERENCE_POPULATIONS[name], cosmology=INJECTION_COSMOLOGY)
    assert answer.efficiency == pytest.approx(efficiency, rel=0.02)


def test_the_fiducial_population(client):
    answer = client.efficiency(hyperparameters=FIDUCIAL, cosmology=INJECTION_COSMOLOGY)
    assert answer.efficiency == pytest.approx(2.003e-3, rel=0.03)


@pytest.fixture(scope="module")
def scores(o3, data, tmp_path_factory):
    """Measured afresh, as `gwpdet-train report` does."""
    workspace, found = Workspace(data, tmp_path_factory.mktemp("cache")), {}
    for run in o3.store.get("gwtc5").runs:
        recipe = own_recipe(run)
        found[run.name] = score_run(run, recipe, read_sources(recipe, workspace), [], workspace)
    gwtc4 = o3.store.get("gwtc4")
    runs = {run.name: run for run in gwtc4.runs}
    return found | {table.file: score_volumes(runs, read_volumes(table, workspace)) for table in own_volumes(gwtc4)}


def assert_within(rows, share, sigmas=2.5):
    assert rows
    assert [row for row in rows if abs(row["model_over_real"] - 1) > share + sigmas * row["noise"]] == []


def test_o3s_black_holes_meet_their_targets_and_are_the_cards(o3, scores):
    scored, carded = (one["injections"]["o3_bbh_found.h5"] for one in (scores["o3"], o3.card().accuracy))
    assert scored["random_populations"]["count"] >= 25
    assert scored["random_populations"]["rms_relative_error"] <= 0.007
    assert scored["random_populations"]["worst_relative_error"] <= 0.03
    assert scored["set_aside"]["chi_squared_per_cell"] <= 1.2
    assert scored["set_aside"]["share_of_seeds_with_ks_above_0.01"] > 0.5
    for name in ("rms_relative_error", "worst_relative_error"):
        assert scored["random_populations"][name] == pytest.approx(carded.random_populations[name], rel=0.03)


@pytest.mark.parametrize("name", ["o3", "o4a", "o4b"])
def test_a_populations_volume(scores, name):
    assert_within(scores[name]["reference_volumes"]["black holes with kappa 2.9"], 0.02, 0)


@pytest.mark.parametrize(
    ("name", "kind"), [*product(["o4a", "o4b"], ["BNS", "NSBH", "BBH"]), ("o3", "BNS"), ("o3", "NSBH")]
)
def test_counts_by_redshift_and_by_chirp_mass(scores, name, kind):
    assert_within(scores[name]["counts"][f"{kind} by redshift"], 0.02)
    assert_within(scores[name]["counts"][f"{kind} by chirp mass"], 0.03)


def test_o3s_neutron_star_black_holes(scores):
    assert_within(scores["o3"]["counts"]["NSBH by chirp mass"], 0.02)


BOUNDED = range(8)  # the bins of total mass that have over 300 effective injections
BELOW_THE_BEST_PIPELINE = {("o4b", 1): "1.0% below, where the bound is known to 0.48%; O4b's own counts fix this level"}
WRONG_BETWEEN_RUNS = {
    6: "8.8%: one pipeline did as well in O4a as in O4b here, and the runs share most of a correction"
}


def over_best_pipeline(scores, name, place):
    return scores[name]["lower_bounds"]["the best pipeline in H-L time"][place]


@pytest.mark.parametrize("name", ["o4a", "o4b"])
@pytest.mark.parametrize("place", BOUNDED)
def test_no_volume_is_below_the_best_pipelines(scores, name, place, request):
    row = over_best_pipeline(scores, name, place)
    expect_a_miss(request, BELOW_THE_BEST_PIPELINE.get((name, place)), 1 - row["model_over_real"], ceiling=0.012)
    assert row["model_over_real"] >= 1 - 2 * row["noise"]


@pytest.mark.parametrize("place", BOUNDED)
def test_o4b_over_o4a(scores, place, request):
    later, earlier = (over_best_pipeline(scores, name, place)["model_over_real"] for name in ("o4b", "o4a"))
    expect_a_miss(request, WRONG_BETWEEN_RUNS.get(place), abs(later / earlier - 1), ceiling=0.095)
    assert later / earlier == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("name", ["o1", "o2"])
def test_the_first_runs_volumes(scores, name):
    assert_within(scores[name]["injections"][f"{name}_bbh_found.h5"]["both_masses_within"], 0.02)


@pytest.mark.parametrize("name", ["o3", "o4a", "o4b"])
@pytest.mark.parametrize("kind", ["BNS", "NSBH", "BBH"])
def test_the_share_kept_at_each_threshold(scores, name, kind):
    assert_within(scores[name]["counts"][f"{kind} by threshold"], 0.015)


@pytest.mark.parametrize(("axis", "before"), [("redshift", 1.11), ("spin", 1.33)])
def test_gwtc4s_set_aside_cells_are_no_worse_than_in_the_last_versions(scores, axis, before, request):
    chi_squared = scores[f"gwtc4_vt_by_{axis}.csv"]["cells_known_to_25_percent"]["set aside"]["chi_squared_per_cell"]
    reason = "O4a's counts and volume from GWTC-5.0 put the model 2% above GWTC-4.0's cells"
    expect_a_miss(request, reason, chi_squared, ceiling=1.45)
    assert chi_squared <= before


def test_gwtc4s_volumes(scores):
    for axis in ("redshift", "spin"):
        cells = scores[f"gwtc4_vt_by_{axis}.csv"]["cells_known_to_25_percent"]["set aside"]
        assert stats.chi2.sf(cells["cells"] * cells["pearsons_chi_squared_per_cell"], cells["cells"]) > 0.01
    assert_within([row for row in scores["gwtc4_vt_by_spin.csv"]["sums"] if row["use"] == "fitted"], 0.05, 0)


def test_the_models_error_is_the_size_of_its_residuals(scores):
    pulls = np.array(all_pulls(scores))
    assert len(pulls) >= 35
    assert 0.7 <= np.sqrt(np.mean(pulls**2)) <= 1.3
    assert np.abs(pulls).max() <= 3.5
