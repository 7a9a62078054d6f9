"""The shipped model against real injections."""

import pytest

from gwpdet.cosmology import FlatCosmology
from gwpdet.populations.reference import FIDUCIAL, INJECTION_COSMOLOGY, REFERENCE_POPULATIONS
from gwpdet_training.report.measures import Measurer
from gwpdet_training.report.scores import score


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


def test_the_scores_meet_their_targets_and_are_the_cards(o3, real):
    scores = score(Measurer(o3.store.get("o3"), FlatCosmology(**INJECTION_COSMOLOGY)), [real], [])
    scored, carded = scores["injections"][real.name], o3.card().accuracy.injections[real.name]
    assert scored["random_populations"]["count"] >= 25
    assert scored["random_populations"]["rms_relative_error"] <= 0.01
    assert scored["random_populations"]["worst_relative_error"] <= 0.03
    assert scored["set_aside"]["chi_squared_per_cell"] <= 1.2
    assert scored["set_aside"]["share_of_seeds_with_ks_above_0.01"] > 0.5
    for name in ("rms_relative_error", "worst_relative_error"):
        assert scored["random_populations"][name] == pytest.approx(carded.random_populations[name], rel=0.03)
