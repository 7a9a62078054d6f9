"""The simulation, against lalsuite's own routines and the run's known duty."""

import lal
import lalsimulation
import numpy as np
import pytest
from scipy.stats import ncx2

from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet_training.recipe import read_recipe
from gwpdet_training.simulation.detectors import build_network
from gwpdet_training.simulation.search import pass_probability
from gwpdet_training.simulation.trials import SnrBound
from gwpdet_training.simulation.waveforms import inner_products
from gwpdet_training.workspace import Workspace
from support import random_binaries


@pytest.fixture(scope="module")
def design():
    return build_network(read_recipe("design").simulation, Workspace(None, None))


def some_binaries(count):
    return Binaries.from_source_frame(np, cosmology_for("Planck15"), **random_binaries(count))


def test_antenna_patterns_are_lals(design):
    binaries, moments = some_binaries(20), np.arange(20)[:, None] * 3000
    ours = np.array(design.antenna_patterns(binaries, moments))[:, :, 0]
    for row in range(20):
        sky = (
            binaries.right_ascension[row],
            np.arcsin(binaries.sin_declination[row]),
            binaries.polarization_angle[row],
        )
        for index, name in enumerate(design.names):
            theirs = lal.ComputeDetAMResponse(
                lal.cached_detector_by_prefix[name].response, *sky, design.sidereal_angle[moments[row, 0]]
            )
            assert ours[:, row, index] == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize("mass", [1.4, 30, 120])
def test_the_snr_is_that_of_a_finely_sampled_waveform(design, mass):
    binary = Binaries(*np.array([[mass, mass, 1, 0, 0, 0, 1, 1, 0, 1]]).T)
    kilograms = mass * lal.MSUN_SI
    plus, _ = lalsimulation.SimInspiralChooseFDWaveform(
        kilograms,
        kilograms,
        *[0] * 6,
        1e9 * lal.PC_SI,
        *[0] * 5,
        1 / 16,
        15,
        2048,
        15,
        None,
        lalsimulation.IMRPhenomXPHM,
    )
    noise = lal.CreateREAL8FrequencySeries("noise", 0, 0, 1 / 16, lal.DimensionlessUnit, plus.data.length)
    lalsimulation.SimNoisePSDaLIGODesignSensitivityT1800044(noise, 14)
    ours = inner_products(design, binary, np.random.default_rng(0))[0, 0, 0, 0] ** 0.5
    assert ours == pytest.approx(lalsimulation.MeasureSNRFD(plus, noise, 15, 2000), rel=0.01)


def test_the_cheap_bound_is_above_the_snr(design):
    binaries, moments = some_binaries(600), np.arange(600) * 100
    squared = design.squared_snrs(
        binaries, inner_products(design, binaries, np.random.default_rng(0)), moments[:, None]
    )
    assert (
        SnrBound(design)(binaries, moments) > np.sqrt(squared[:, 0]) / binaries.luminosity_distance_gpc[:, None]
    ).all()


def test_the_search_is_a_non_central_chi_squared(design):
    steady, snr = design.settings.model_copy(update={"snr_scatter": 0}), np.linspace(5, 13, 9)
    assert pass_probability(steady, np.log(snr), np.full(9, 2)) == pytest.approx(ncx2.sf(9.5**2, 4, snr**2), abs=1e-3)


def test_who_was_observing(design, data):
    assert design.ceiling == pytest.approx(1 - 0.3**3, abs=0.003)
    o3 = build_network(read_recipe("o3").simulation, Workspace(data, None))
    assert o3.observing[:, :2].any(axis=1).mean() == pytest.approx(0.891, abs=0.002)
    assert o3.observing.any(axis=1).mean() == pytest.approx(0.966, abs=0.002)
    assert o3.ceiling == pytest.approx(0.9411, abs=0.002)
