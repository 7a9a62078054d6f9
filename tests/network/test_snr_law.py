"""In a run that is cut on SNR, `min_snr`, `snr_threshold` and a mock's `snr` all mean the same SNR."""

import numpy as np
import pytest
from scipy import stats

from gwpdet import Density
from support import NEXT_DETECTORS

NEUTRON_STARS = {"mass_1_source": 1.4, "mass_2_source": 1.3}
BLACK_HOLES = {"mass_1_source": 40, "mass_2_source": 30, "a_1": 0.5}


@pytest.mark.parametrize(
    ("model", "snr"),
    [*((name, snr) for name in NEXT_DETECTORS for snr in (11, 30, 100)), ("o5", 11.5), ("o2", 11.5), ("o5+et", 12)],
)
def test_min_snr_counts_what_snr_threshold_does(o3, model, snr):
    for binary in (NEUTRON_STARS, BLACK_HOLES):
        expected = o3.sensitive_vt(binary, model=model, snr_threshold=snr).total
        assert o3.sensitive_vt(binary, model=model, min_snr=snr).total == pytest.approx(expected, rel=0.003)


def test_min_snr_is_a_second_cut_on_a_lowered_threshold(o3):
    def volume(**options):
        return o3.sensitive_vt(NEUTRON_STARS, model="et_2ce", **options).total

    assert volume(snr_threshold=8, min_snr=9) == pytest.approx(volume(snr_threshold=9), rel=0.003)
    assert volume(snr_threshold=8, min_snr=5) == volume(snr_threshold=8)


@pytest.mark.parametrize("snr", [30, 100])
def test_past_o5s_highest_threshold_min_snr_follows_the_noise(o3, snr):
    """Sources are uniform in a Euclidean volume. The squared SNR of n detectors is non-central χ² with 2n degrees."""
    optimal = np.geomspace(1, 1e4, 2000)

    def detections(threshold):
        # Each of three detectors observes 70% of the time, and the reach goes roughly as the root of their number.
        passing = sum(
            stats.binom.pmf(n, 3, 0.7) * n**1.5 * stats.ncx2.sf(threshold**2, 2 * n, np.minimum(optimal, 300) ** 2)
            for n in (1, 2, 3)
        )
        return np.sum(passing * optimal**-3)

    distance = np.geomspace(1e-4, 10, 2000)
    binaries = {"mass_1_detector": 1.4, "mass_2_detector": 1.3, "luminosity_distance_gpc": distance}
    loud, every = (np.sum(o3.predict(binaries, model="o5", min_snr=least) * distance**3) for least in (snr, None))
    assert loud / every == pytest.approx(detections(snr) / detections(10), rel=0.02)


@pytest.mark.parametrize("options", [{}, {"snr_threshold": 8}])
def test_the_share_of_loud_mock_detections_is_that_of_a_raised_threshold(o3, options):
    request = {"binaries": {"mass_1_source": 0.3, "mass_2_source": 0.3}, "model": "et_2ce"}
    snr = o3.detections(**request, **options, n_detections=20_000, observe=True).snr
    every = o3.sensitive_vt(**request, **options).total
    for threshold in (12, 20, 30):
        share = o3.sensitive_vt(**request, snr_threshold=threshold).total / every
        assert stats.binomtest(np.count_nonzero(snr > threshold), len(snr), share).pvalue > 0.001


@pytest.mark.parametrize("option", ["snr_threshold", "min_snr"])
def test_the_faintest_mock_detection_is_at_the_cut(backend, option):
    bounds = {"mass_1_source": (1.2, 2), "mass_ratio": (0.9, 1), "redshift": (0.01, 3)}
    density = Density(lambda binaries: 2 * np.log(binaries["redshift"]), bounds)  # which a Client observes by itself
    mock = backend.detections(population=density, model="et_2ce", n_detections=1000, observe=True, **{option: 30})
    assert 29.99 < mock.snr.min() < 30.1
