"""The simulated search. With n detectors observing, the squared noisy SNR is non-central χ² with 2n degrees."""

from functools import cache

import numpy as np
from scipy.stats import ncx2, norm

from gwpdet.arrays import Array, locate
from gwpdet_training.recipe import Simulation

_LOG_RATIO = np.linspace(-3, 3, 1201)  # ln of optimal SNR over the threshold


@cache
def _pass_table(threshold: float, scatter: float, most_detectors: int, snr: str) -> Array:
    if snr == "optimal":
        return np.array([np.zeros(len(_LOG_RATIO)), *[norm.cdf(_LOG_RATIO / max(scatter, 1e-9))] * most_detectors])
    drift, weights = np.polynomial.hermite_e.hermegauss(41)
    squared = (threshold * np.exp(_LOG_RATIO[:, None] + scatter * drift).clip(max=30)) ** 2
    rows = [ncx2.sf(threshold**2, 2 * n, squared) @ weights / weights.sum() for n in range(1, most_detectors + 1)]
    return np.array([np.zeros(len(_LOG_RATIO)), *rows])


def pass_probability(settings: Simulation, log_snr: Array, detectors: Array) -> Array:
    """The chance that noise and drifting sensitivity leave this optimal SNR above the threshold."""
    table = _pass_table(settings.snr_threshold, settings.snr_scatter, max(int(detectors.max()), 1), settings.snr)
    ratio = log_snr - np.log(settings.snr_threshold)
    cell, part = locate(np, ratio, _LOG_RATIO[0], _LOG_RATIO[1] - _LOG_RATIO[0], len(_LOG_RATIO))
    return (1 - part) * table[detectors, cell] + part * table[detectors, cell + 1]


def observed_snr(rng: np.random.Generator, snr: Array, detectors: Array) -> Array:
    return np.sqrt(rng.noncentral_chisquare(2 * np.maximum(detectors, 1), snr**2)) * (detectors > 0)
