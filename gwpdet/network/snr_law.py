"""How a signal's network SNR ρ relates to its loudness y, the factor by which it could be farther and still be found.

A signal's own SNR falls as 1 / D, which would give y = ρ / ρ0, where ρ0 is the SNR at the run's own threshold. But a
forecast is cut on the SNR that is measured, and noise lifts a faint signal more than a loud one. So

    ln y = ln(ρ / ρ0) + excess,

where the excess is zero at ρ0, and levels off at a few percent for loud signals.

A run that is cut on SNR has this law in its graphs, as that is how `snr_threshold` acts. It is read from them here, so
that `min_snr`, `snr_threshold` and a mock's `snr` all mean the same SNR. A run that is cut on false-alarm rate has no
excess: its ρ0 comes from counts of real injections, and their SNRs follow y = ρ / ρ0.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.network.observation import Observation, Variant

_THRESHOLDS_READ = 17  # over the range of snr_threshold, which leaves about 0.01% to interpolation
_FACTORS_PAST_THE_RANGE = np.geomspace(1, 30, 25)[1:]  # on the highest snr_threshold; the excess is level by the last
_DISTANCES_TIMES_THRESHOLD = np.geomspace(1e-2, 1e5, 512)  # in Gpc; P falls to half of its ceiling between these


class _Excess(NamedTuple):
    """A table of the excess, which is constant past both ends.

    Args:
        log_snr_ratios: Increasing values of ln(ρ / ρ0).
        values: The excess at each.
    """

    log_snr_ratios: Array
    values: Array


def loudness_at(xp: Namespace, run: Observation, snr: float, chirp_mass: Array) -> Array:
    """Return the loudness y of signals that have a network SNR, relative to the run's own threshold.

    Args:
        xp: `numpy` or `jax.numpy`.
        run: One run, whose card has an `snr_scale`.
        snr: The network SNR.
        chirp_mass: The signals' chirp masses, in solar masses in the detector frame.
    """
    assert run.card.snr_scale is not None
    excess = _excess_of(run.stored)
    snr_ratio = snr / run.card.snr_scale.at(xp, chirp_mass)
    return snr_ratio * xp.exp(xp.interp(xp.log(snr_ratio), excess.log_snr_ratios, excess.values))


def snr_at(run: Observation, loudness: Array, chirp_mass: Array) -> Array:
    """Return the network SNR of signals that have some loudness. It is the inverse of `loudness_at`.

    Args:
        run: One run, whose card has an `snr_scale`.
        loudness: Each signal's y, relative to the run's own threshold.
        chirp_mass: Each one's chirp mass, in solar masses in the detector frame.
    """
    assert run.card.snr_scale is not None
    excess = _excess_of(run.stored)
    log_loudness_in_table = excess.log_snr_ratios + excess.values
    snr_ratio = loudness * np.exp(-np.interp(np.log(loudness), log_loudness_in_table, excess.values))
    return snr_ratio * run.card.snr_scale.at(np, chirp_mass)


@lru_cache(maxsize=32)
def _excess_of(run: Observation) -> _Excess:
    """Return the excess of a run as it is stored."""
    allowed = run.card.threshold_range
    if allowed is None or allowed.option != "snr_threshold" or allowed.lowest == allowed.highest:
        return _Excess(log_snr_ratios=np.zeros(1), values=np.zeros(1))

    thresholds = np.union1d(np.geomspace(allowed.lowest, allowed.highest, _THRESHOLDS_READ), allowed.own)
    log_reaches = np.array([_log_reach_times_threshold(run, float(threshold)) for threshold in thresholds])
    values = np.interp(allowed.own, thresholds, log_reaches) - log_reaches

    # Noise adds a constant to the mean of ρ², so past the highest threshold the excess goes on linearly in 1 / ρ².
    slope = (values[-1] - values[0]) / (allowed.highest**-2 - allowed.lowest**-2)
    louder_snrs = allowed.highest * _FACTORS_PAST_THE_RANGE
    louder_values = values[-1] + slope * (louder_snrs**-2 - allowed.highest**-2)

    snrs = np.concatenate([thresholds, louder_snrs])
    return _Excess(np.log(snrs / allowed.own), np.concatenate([values, louder_values]))


def _log_reach_times_threshold(run: Observation, threshold: float) -> float:
    """Return ln(D × threshold), where D is the distance in Gpc at which P is half of its ceiling at this snr_threshold.

    A threshold acts as one factor on every binary's distance, so any binary serves.
    """
    mass = np.full(len(_DISTANCES_TIMES_THRESHOLD), math.sqrt(run.domain.mass_min * run.domain.mass_max))
    zeros = np.zeros_like(mass)
    spins = dict.fromkeys(SPINS, zeros)
    binaries = Binaries(mass, mass, _DISTANCES_TIMES_THRESHOLD / threshold, zeros, **spins)
    probability = run.variant(Variant(snr_threshold=threshold)).run("averaged", binaries)
    # np.interp needs an axis that rises, and P falls.
    return float(np.interp(-run.ceiling / 2, -probability, np.log(_DISTANCES_TIMES_THRESHOLD)))
