"""A network of detectors through a run: noise, antenna patterns, and who was observing when."""

import hashlib
from dataclasses import dataclass
from typing import Any

import lal
import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.table import Binaries
from gwpdet.errors import InvalidInputError
from gwpdet_training.recipe import Detector, Simulation
from gwpdet_training.simulation.noise import NOISE_STEP, noise_weights, read_columns
from gwpdet_training.simulation.sites import OBSERVATORIES, response
from gwpdet_training.workspace import Workspace

_MOMENTS = 65_536
_SIDEREAL_DAY = 86164.0905
_FINE_FREQUENCIES, _FINE_NOISE_STEP = 800, 1 / 256  # the second is in Hz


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

    def used(self, observing: Array) -> Array:
        """Which of the observing detectors, on the last axis, the search uses."""
        used = observing.copy()
        for name, others in (self.settings.search.ignored if self.settings.search else {}).items():
            used[..., self.names.index(name)] &= ~observing[..., list(map(self.names.index, others))].any(axis=-1)
        return used

    def draw_moments(self, binaries: int, each: int, rng: np.random.Generator) -> Array:
        """By binary: moments that are spread evenly through the time that is searched."""
        cumulative = np.cumsum(self.searched) / self.searched.sum()
        levels = (np.arange(each) + rng.random((binaries, 1))) / each
        return np.minimum(np.searchsorted(cumulative, levels), len(cumulative) - 1)

    def searched_snrs(self, binaries: Binaries, products: Array, moments: Array) -> tuple[Array, Array]:
        """By binary and moment: the optimal SNR at 1 Gpc in the detectors that the search uses, and their number."""
        used = self.used(self.observing[moments])
        squared = (self.squared_snrs(binaries, products, moments) * used).sum(axis=-1)
        return np.sqrt(np.maximum(squared, TINY)), used.sum(axis=-1)

    @property
    def fingerprint(self) -> str:
        """Changes when the settings or the content of their files do."""
        # Stored campaigns must still be found, so settings that came later count only through the arrays.
        later = {"bns_range_mpc", "psd_file", "low_frequency", "site"}
        unused: Any = {"epochs": {"__all__": {"time_shares": True, "detectors": {"__all__": later}}}}
        unused |= {
            name: True for name, usual in (("snr", "noisy"), ("search", None)) if getattr(self.settings, name) == usual
        }
        settings = self.settings.model_dump_json(exclude=unused)
        content = settings.encode() + self.observing.tobytes()
        content += self.responses.round(8).tobytes() if self.settings.sites else b""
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


def frequency_edges(settings: Simulation) -> Array:
    """Return the edges, in Hz, of the bins that a network's noise weights are for."""
    return np.geomspace(settings.lowest_frequency, settings.high_frequency, settings.frequencies + 1)


def finely_resolved(settings: Simulation, workspace: Workspace) -> Network:
    """Return the network with finer steps in frequency than a campaign can afford.

    A signal that is leaving the band has nearly all its SNR in the first few percent above the lowest frequency.

    Args:
        settings: A recipe's simulation.
        workspace: Where its noise curves and segments are.
    """
    finer = settings.model_copy(update={"frequencies": max(settings.frequencies, _FINE_FREQUENCIES)})
    return build_network(finer, workspace, _FINE_NOISE_STEP)


def build_network(settings: Simulation, workspace: Workspace, noise_step: float = NOISE_STEP) -> Network:
    names = sorted({name for epoch in settings.epochs for name in epoch.detectors})
    responses = np.array([response(name, settings.sites.get(name)) for name in names])
    if unknown := sorted(set(settings.alone) - {*names, *OBSERVATORIES}):
        raise InvalidInputError(f"no detector is named {unknown[0]}; choose from {names}", field="simulation.alone")
    edges = frequency_edges(settings)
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
            lowest = settings.start_of(detector)
            weights[index, names.index(name)] = noise_weights(detector, edges, lowest, workspace, noise_step)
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
    moments = (epoch_of[order], sidereal[order], observing[order], searched[order])
    return Network(settings, names, responses, np.sqrt(edges[1:] * edges[:-1]), weights, *moments)


def _is_observing(detector: Detector, gps: Array, rng: np.random.Generator, workspace: Workspace) -> Array:
    if detector.segments_file is None:
        return rng.random(len(gps)) < (detector.duty_factor or 0)
    starts, ends = read_columns(workspace.file(detector.segments_file), "GPS start and end")
    return np.searchsorted(starts, gps, side="right") > np.searchsorted(np.sort(ends), gps, side="right")


def _drawn_by_shares(shares: dict[str, float], names: list[str], count: int, rng: np.random.Generator) -> Array:
    """Who is observing, by moment and detector. In the time that no share covers, nobody is."""
    states = np.array([[name in joined.split("+") for name in names] for joined in (*shares, "")])
    levels = rng.permutation(count) + 0.5
    return states[np.searchsorted(np.cumsum(list(shares.values())) * count, levels)]
