"""`range_scale`, `min_snr` and a mock's SNRs, against direct waveforms, noise curves and antenna patterns."""

import lal
import numpy as np
import pytest
from astropy.cosmology import Planck15

from support import NEXT_DETECTORS, expect_a_miss
from training import direct

REDSHIFTS = np.geomspace(1e-4, 100, 600)
MASSES = (1.4, 5, 15, 40, 100)
# These misses are the stored networks' own, as both options only move a binary to another distance.
CEILINGS_WHEN_SCALED = {("asharp", 0.25): 0.04}
CEILINGS_WHEN_LOUD = {"asharp": 0.055, "et_2ce": 0.035}


def direct_volume(data, name, kind, mass_1, threshold=10):
    """VT in Gpc³ yr, for one year."""
    shells = 4 * np.pi * Planck15.differential_comoving_volume(REDSHIFTS).to_value("Gpc3 / sr") / (1 + REDSHIFTS)
    return np.trapezoid(direct.probability(data, name, kind, mass_1, REDSHIFTS, threshold) * shells, REDSHIFTS)


def worst_volume_error(emulator, data, name, threshold=10, **options):
    errors = []
    for kind in direct.KINDS:
        for mass_1 in MASSES:
            ours = emulator.sensitive_vt(kind.with_primary(mass_1), model=name, **options).total
            errors.append(abs(ours / direct_volume(data, name, kind, mass_1, threshold) - 1))
    return max(errors)


@pytest.mark.parametrize("name", NEXT_DETECTORS)
@pytest.mark.parametrize("scale", [0.25, 0.6, 1.7, 4])
@pytest.mark.slow
@pytest.mark.xdist_group("waveforms")
def test_range_scale_agrees_with_trials_on_scaled_noise_curves(o3, data, tmp_path, name, scale, request):
    (tmp_path / "noise").mkdir()
    for _, file, power, _ in direct.NETWORKS[name]:
        frequency, noise = np.loadtxt(data / "noise" / file).T
        np.savetxt(tmp_path / "noise" / file, np.column_stack([frequency, noise / scale ** (2 / power)]))
    miss = worst_volume_error(o3, tmp_path, name, range_scale=scale)
    ceiling = CEILINGS_WHEN_SCALED.get((name, scale))
    expect_a_miss(request, ceiling and "the network's reach is 1% off at some masses", miss, ceiling)
    assert miss < 0.03


@pytest.mark.parametrize("name", NEXT_DETECTORS)
@pytest.mark.slow
@pytest.mark.xdist_group("waveforms")
def test_min_snr_agrees_with_trials_at_that_threshold(o3, data, name, request):
    miss = worst_volume_error(o3, data, name, threshold=30, min_snr=30)
    ceiling = CEILINGS_WHEN_LOUD.get(name)
    expect_a_miss(request, ceiling and "snr_threshold=30 misses by as much", miss, ceiling)
    assert miss < 0.03


@pytest.mark.parametrize("name", ["ce", "et"])
def test_a_mocks_snr_follows_the_angles_beside_it(o3, name):
    """A light binary's SNR goes as the amplitude that its angles give, times chirp mass^(5/6) / distance."""
    population = {
        "mass": {"model": "log_normal", "m1": 1.4, "m2": 1.4, "sigma": 0},
        "redshift": {"model": "power_law", "kappa": 0, "z_max": 0.05},
    }
    mock = o3.detections(population=population, model=name, n_detections=1000, observe=True)
    true = mock.binaries
    distance = Planck15.luminosity_distance(true.redshift).value
    log_snr_at_one_distance = np.log(mock.snr * distance / (1 + true.redshift) ** (5 / 6))

    # A mock has no time of day, so its SNRs scatter about the mean over a turn of the Earth.
    log_amplitudes = [log_amplitude(name, true, turn) for turn in np.linspace(0, 2 * np.pi, 12, endpoint=False)]
    slope, _ = np.polyfit(np.mean(log_amplitudes, axis=0), log_snr_at_one_distance, 1)
    assert slope == pytest.approx(1, abs=0.1)


def log_amplitude(name, binaries, sidereal_time):
    """Of the dominant mode, in a network whose detectors all have one noise curve and all observe."""
    angles = binaries.right_ascension, np.arcsin(binaries.sin_declination), binaries.polarization_angle
    skies = np.column_stack(angles).tolist()
    cosine = binaries.cos_inclination
    squared = 0
    for detector, *_ in direct.NETWORKS[name]:
        plus, cross = np.transpose([lal.ComputeDetAMResponse(detector.response, *sky, sidereal_time) for sky in skies])
        squared += (plus * (1 + cosine**2) / 2) ** 2 + (cross * cosine) ** 2
    return np.log(squared) / 2
