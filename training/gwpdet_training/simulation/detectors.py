"""A network of detectors through a run: noise, antenna patterns, and who was observing when."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lal
import lalsimulation
import numpy as np
from scipy.integrate import cumulative_trapezoid

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.errors import InvalidInputError, suggestion
from gwpdet_training.recipe import Detector, Simulation
from gwpdet_training.workspace import Workspace

_MOMENTS = 65_536
_SIDEREAL_DAY = 86164.0905
_NOISE_STEP = 1 / 16  # Hz
_HORIZON_OVER_RANGE = 2.2648


@dataclass(frozen=True)
class Network:
    """The run is stood for by moments spread evenly through it, sorted so that regular samples are stratified."""

    settings: Simulation
    names: list[str]
    responses: Array  # detector, 3, 3
    frequencies: Array
    noise_weights: Array  # epoch, detector, frequency: 4 ∫ df / S over each bin
    epoch: Array  # the rest are by moment
    sidereal_angle: Array
    observing: Array  # moment, detector
    searched: Array  # the share of such moments in which a loud signal is found

    @property
    def ceiling(self) -> float:
        return float(self.searched.mean())

    @property
    def fingerprint(self) -> str:
        """Changes when the settings or the content of their files do."""
        # Campaigns of format 1 must still be found. Ranges and time shares show in the arrays.
        unused: Any = {"epochs": {"__all__": {"time_shares": True, "detectors": {"__all__": {"bns_range_mpc"}}}}}
        settings = self.settings.model_dump_json(exclude=unused | {"snr": self.settings.snr == "noisy"})
        content = settings.encode() + self.observing.tobytes()
        return hashlib.sha256(content + np.log1p(self.noise_weights).round(4).tobytes()).hexdigest()

    def antenna_patterns(self, binaries: Binaries, moments: Array) -> tuple[Array, Array]:
        """F+ and F×, by binary, moment and detector."""
        hour_angle = self.sidereal_angle[moments] - binaries.right_ascension[:, None]
        sin_h, cos_h = np.sin(hour_angle), np.cos(hour_angle)
        sin_d = binaries.sin_declination[:, None] * np.ones_like(sin_h)
        west = np.stack([-sin_h, -cos_h, np.zeros_like(sin_h)], axis=-1)
        north = np.stack([-cos_h * sin_d, sin_h * sin_d, np.sqrt(1 - sin_d**2)], axis=-1)

        def project(a: Array, b: Array) -> Array:
            return (a[..., :, None] * b[..., None, :]).reshape(*a.shape[:-1], 9) @ self.responses.reshape(-1, 9).T

        plus, cross = project(west, west) - project(north, north), 2 * project(west, north)
        twice = 2 * binaries.polarization_angle[:, None, None]
        return plus * np.cos(twice) + cross * np.sin(twice), cross * np.cos(twice) - plus * np.sin(twice)

    def squared_snrs(self, binaries: Binaries, products: Array, moments: Array) -> Array:
        """Optimal SNR² at 1 Gpc by binary, moment and detector, whether or not the detector was observing."""
        plus, cross = self.antenna_patterns(binaries, moments)
        inner = products[np.arange(len(binaries))[:, None], self.epoch[moments]]
        return np.maximum(plus**2 * inner[..., 0] + cross**2 * inner[..., 1] + 2 * plus * cross * inner[..., 2], 0)


def build_network(settings: Simulation, workspace: Workspace) -> Network:
    names = sorted({name for epoch in settings.epochs for name in epoch.detectors})
    if unknown := sorted({*names, *settings.alone} - set(lal.cached_detector_by_prefix)):
        raise InvalidInputError(
            f"no detector is named {unknown[0]}; choose from {sorted(lal.cached_detector_by_prefix)}"
        )
    edges = np.geomspace(settings.low_frequency, settings.high_frequency, settings.frequencies + 1)
    spans = np.array([epoch.end_gps - epoch.start_gps for epoch in settings.epochs])
    ends = np.cumsum(spans)
    rng = np.random.default_rng(0)
    elapsed = (np.arange(_MOMENTS) + rng.random(_MOMENTS)) * ends[-1] / _MOMENTS
    epoch_of = np.searchsorted(ends, elapsed)
    gps = np.array([epoch.end_gps for epoch in settings.epochs])[epoch_of] - (ends[epoch_of] - elapsed)

    weights = np.zeros((len(spans), len(names), settings.frequencies))
    observing = np.zeros((_MOMENTS, len(names)), dtype=bool)
    for index, epoch in enumerate(settings.epochs):
        during = epoch_of == index
        for name, detector in epoch.detectors.items():
            weights[index, names.index(name)] = _noise_weights(detector, edges, workspace)
            if not epoch.time_shares:
                observing[during, names.index(name)] = _is_observing(detector, gps[during], rng, workspace)
        if epoch.time_shares:
            observing[during] = _drawn_by_shares(epoch.time_shares, names, int(during.sum()), rng)

    alone = observing @ np.array([settings.alone.get(name, 1.0) for name in names])
    searched = np.where(observing.sum(axis=1) > 1, 1.0, alone)
    if not searched.any():
        raise InvalidInputError("no detector is ever observing; check the epochs against the segments")
    start = settings.epochs[0].start_gps
    sidereal = (lal.GreenwichMeanSiderealTime(start) + 2 * np.pi * (gps - start) / _SIDEREAL_DAY) % (2 * np.pi)
    order = np.lexsort((sidereal, epoch_of, *observing.T))
    responses = np.array([lal.cached_detector_by_prefix[name].response for name in names], dtype=float)
    moments = (epoch_of[order], sidereal[order], observing[order], searched[order])
    return Network(settings, names, responses, np.sqrt(edges[1:] * edges[:-1]), weights, *moments)


def _read_columns(path: Path, meaning: str) -> Array:
    try:
        columns = np.loadtxt(path, usecols=(0, 1), ndmin=2, encoding="utf-8-sig").T
    except ValueError as error:
        raise InvalidInputError(f"{path.name} must hold {meaning} in columns of numbers: {error}") from None
    if not columns.size or not np.isfinite(columns).all():
        raise InvalidInputError(f"{path.name} must hold {meaning}, and is empty or has values that are not finite")
    return columns[:, np.argsort(columns[0])]


def _noise_weights(detector: Detector, edges: Array, workspace: Workspace) -> Array:
    f = np.arange(0, edges[-1] + 1, _NOISE_STEP)
    if detector.asd_file:
        frequency, asd = _read_columns(workspace.file(detector.asd_file), "frequency and strain per root Hz")
        if not 1e-30 < np.median(asd) < 1e-15:
            raise InvalidInputError(f"{detector.asd_file} is not strain per root Hz; is it a power spectrum?")
        psd = np.interp(f, frequency, asd, left=0, right=0) ** 2
    else:
        psd = _lal_noise(str(detector.lal_noise), len(f), edges[0])
    # Integrating over each bin keeps a narrow line from counting for a whole bin, or for nothing.
    inverse = np.divide(4, psd, out=np.zeros_like(psd), where=psd > 0)
    weights = np.diff(np.interp(edges, f, cumulative_trapezoid(inverse, f, initial=0)))
    if detector.bns_range_mpc:
        weights *= (detector.bns_range_mpc / bns_range_mpc(np.sqrt(edges[1:] * edges[:-1]), weights)) ** 2
    return weights


def bns_range_mpc(frequencies: Array, noise_weights: Array) -> float:
    """How far a 1.4 + 1.4 inspiral has an SNR of 8, averaged over sky and orientation, in a flat and static space."""
    chirp_mass = 1.4 * 2**-0.2 * lal.MTSUN_SI
    strain_squared = 5 / 24 * np.pi ** (-4 / 3) * chirp_mass ** (5 / 3) * frequencies ** (-7 / 3)
    horizon = lal.C_SI * np.sqrt(strain_squared @ noise_weights) / 8
    return float(horizon / _HORIZON_OVER_RANGE / (1e6 * lal.PC_SI))


def _lal_noise(name: str, length: int, low_frequency: float) -> Array:
    curve: Any = getattr(lalsimulation, f"SimNoisePSD{name}", None)
    if not callable(curve):
        known = [n.removeprefix("SimNoisePSD") for n in dir(lalsimulation) if n.startswith("SimNoisePSD")]
        raise InvalidInputError(f"lalsimulation has no noise curve {name!r}{suggestion(name, known)}")
    series = lal.CreateREAL8FrequencySeries(name, 0, 0, _NOISE_STEP, lal.DimensionlessUnit, length)
    if formula := getattr(lalsimulation, f"SimNoisePSD{name}Ptr", None):
        lalsimulation.SimNoisePSD(series, low_frequency - _NOISE_STEP, formula)
    else:
        curve(series, low_frequency - _NOISE_STEP)
    return np.array(series.data.data)


def _is_observing(detector: Detector, gps: Array, rng: np.random.Generator, workspace: Workspace) -> Array:
    if detector.segments_file is None:
        return rng.random(len(gps)) < (detector.duty_factor or 0)
    starts, ends = _read_columns(workspace.file(detector.segments_file), "GPS start and end")
    return np.searchsorted(starts, gps, side="right") > np.searchsorted(np.sort(ends), gps, side="right")


def _drawn_by_shares(shares: dict[str, float], names: list[str], count: int, rng: np.random.Generator) -> Array:
    """Who is observing, by moment and detector. In the time that no share covers, nobody is."""
    states = np.array([[name in joined.split("+") for name in names] for joined in (*shares, "")])
    levels = rng.permutation(count) + 0.5
    return states[np.searchsorted(np.cumsum(list(shares.values())) * count, levels)]
