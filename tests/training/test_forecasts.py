"""The shipped forecasts for the next detectors, against fresh waveforms and antenna patterns, and on every route."""

import numpy as np
import pytest
from scipy import stats

from gwpdet import Density
from populations.cases import BASE
from support import NEXT_DETECTORS, codes, expect_a_miss
from training import direct

PAIR = {"mass_1_source": 30, "mass_2_source": 25}
STARS = {"model": "madau_dickinson", "gamma": 2.7, "kappa": 5.6, "z_peak": 1.9, "z_max": 100}


# direct.misses says what each measure is. A model_error is one standard deviation, so two of them must cover a miss.
USUAL_TARGETS = {"rms": 0.02, "worst": 0.05, "volume": 0.04}
HEAVY_TARGETS = {"worst": 0.08, "volume": 0.1, "faint": 2, "unseen": 1e-6}
TARGETS = {
    "usual": USUAL_TARGETS,
    "loud": USUAL_TARGETS,
    "heaviest": HEAVY_TARGETS | {"rms": 0.02},
    "any spins": HEAVY_TARGETS,
    "unequal": HEAVY_TARGETS,
    "light unequal": HEAVY_TARGETS,
}
# By trials, measure and model: the reason for a known miss, and its ceiling.
MISSES = {
    ("light unequal", "worst", "et_2ce"): (
        "the first network misses one binary, whose spin of 0.99 is against the orbit",
        0.105,
    ),
}


@pytest.mark.parametrize("name", NEXT_DETECTORS)
@pytest.mark.parametrize(("span", "measure"), [(span, measure) for span in TARGETS for measure in TARGETS[span]])
@pytest.mark.slow
@pytest.mark.xdist_group("waveforms")
def test_against_direct_trials(data, name, span, measure, request):
    miss = direct.misses(data, name, span)[measure]
    reason, ceiling = MISSES.get((span, measure, name), (None, None))
    expect_a_miss(request, reason, miss, ceiling)
    assert miss < TARGETS[span][measure]


@pytest.mark.parametrize("name", NEXT_DETECTORS)
@pytest.mark.parametrize("threshold", [None, 100])
@pytest.mark.parametrize("mass", [0.15, 30, 3000])
def test_the_routes_agree(backend, name, threshold, mass):
    options = {"model": name, "snr_threshold": threshold}
    population = {"mass": {"model": "log_normal", "m1": mass, "m2": 0.8 * mass, "sigma": 0}, "redshift": STARS}
    volume = backend.sensitive_vt({"mass_1_source": mass, "mass_2_source": 0.8 * mass}, evolution=STARS, **options)
    answer = backend.efficiency(population=population, **options)
    assert answer.sensitive_vt == pytest.approx(volume.sensitive_vt[0], rel=0.005)
    assert not {"out_of_domain", "z_max_truncates", "few_effective_samples"} & codes(answer)

    z = np.median(backend.detections(population=population, n_detections=2000, **options).binaries.redshift)
    nearer = backend.efficiency(population=population | {"redshift": STARS | {"z_max": z}}, **options)
    assert stats.binomtest(1000, 2000, nearer.sensitive_vt / answer.sensitive_vt).pvalue > 1e-4


@pytest.mark.parametrize("name", NEXT_DETECTORS)
def test_the_default_injections_and_a_density_cover_the_early_universe(o3, name):
    def log_density(binaries, cosmology):
        z = binaries["redshift"]
        return np.log(cosmology.volume_element(z) / (1 + z) / binaries["mass_1_source"])

    bounds = {"mass_1_source": (5, 200), "mass_ratio": (0.5, 1), "redshift": (0, 100)}
    density = Density(log_density, bounds)
    expected = o3.efficiency(population=density, model=name)
    draws = o3.injections(model=name, n_samples=2**17)
    efficiency, variance, *_ = draws.reweighted_to(density.build(np, draws.cosmology_tables))
    assert abs(efficiency - expected.efficiency) < 4 * np.hypot(variance**0.5, expected.error) < 0.05 * efficiency


@pytest.mark.parametrize("name", NEXT_DETECTORS)
def test_a_chosen_z_max_that_cuts_off_detections_gets_a_note(o3, name):
    population = BASE | {"redshift": {"model": "power_law", "kappa": 0, "z_max": 1.9}}
    assert "z_max_truncates" in codes(o3.efficiency(population=population, model=name))


@pytest.mark.parametrize(
    ("change", "inside"),
    [
        ({"mass_1_source": 1e4, "mass_2_source": 100, "redshift": 100}, True),
        ({"mass_1_source": 0.1, "mass_2_source": 0.1, "a_1": 1}, True),
        ({"mass_2_source": 0.29}, False),
        ({"mass_1_source": 1.1e4, "mass_2_source": 1e3}, False),
        ({"redshift": 101}, False),
    ],
)
def test_the_domain(o3, change, inside):
    assert o3.evaluate(PAIR | {"redshift": 2} | change, model="et_2ce").in_domain[0] == inside
