"""A coarse table of how far a model sees. It only chooses where samples go, so its errors add noise but no bias."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array, Namespace, locate
from gwpdet.binaries.table import ANGLES, TILTS, Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.network.card import Card, Domain
from gwpdet.network.observation import Observation

LOG_RATIO = np.linspace(np.log(0.005), 0, 10)
CHI_EFF = np.linspace(-1, 1, 5)
Z_EDGES = np.concatenate([[0], np.geomspace(1e-4, 100, 90)])  # no population reaches further
Z_CENTRES = (Z_EDGES[1:] + Z_EDGES[:-1]) / 2
FLOOR = 1e-12  # so that every mass and redshift can be drawn


class ReachTable(NamedTuple):
    probability: Array  # by χ_eff, primary mass, mass ratio and redshift
    log_masses: Array  # of the primary, in the source frame


class _Axes(NamedTuple):
    """Logarithms of the primary's mass in solar masses, and of the luminosity distance in Gpc."""

    source_masses: Array
    detector_masses: Array
    distances: Array


@lru_cache(maxsize=32)
def _axes_for(*domains: Domain) -> _Axes:
    """Those for the LVK's runs, continued in the same steps until they lie well outside all of the domains."""

    def axis(low: float, high: float, count: int, wanted_low: float, wanted_high: float) -> Array:
        step = math.log(high / low) / (count - 1)
        below, above = (max(math.ceil(math.log(ratio) / step), 0) for ratio in (low / wanted_low, wanted_high / high))
        return math.log(low) + step * np.arange(-below, count + above)

    lightest = min(domain.mass_min for domain in domains) / 3
    heaviest, z = max(domain.mass_max for domain in domains), max(domain.redshift_max for domain in domains)
    farthest = 10 * float(cosmology_for("Planck15").luminosity_distance(np.array(z)))  # for any H0
    return _Axes(
        axis(0.3, 3000, 40, lightest, 10 * heaviest),
        axis(0.3, 2e4, 48, lightest, 2 * heaviest * (1 + z)),
        axis(1e-3, 1e3, 76, 1e-3, farthest),
    )


def place_on(axis: Array, x: Array, xp: Namespace = np) -> tuple[Array, Array]:
    """The cell of an even axis that holds each x, and how far through it."""
    return locate(xp, x, axis[0], axis[1] - axis[0], len(axis))


def _layer(shape: tuple[int, ...], chi_eff: float, cos_inclination: float) -> dict[str, Array]:
    """Spins and angles that stand for all binaries of one χ_eff."""
    rest = dict.fromkeys(ANGLES, 1.0) | dict.fromkeys(("a_1", "a_2"), abs(chi_eff))
    rest |= dict.fromkeys(TILTS, -1.0 if chi_eff < 0 else 1.0)
    rest |= {"cos_inclination": cos_inclination, "sin_declination": 0.5}
    return {name: np.full(shape, value) for name, value in rest.items()}


def tabulate(probability: Callable[[Binaries], Array], domain: Domain) -> ReachTable:
    """The table in Planck15, from any function that gives P."""
    log_masses = _axes_for(domain).source_masses
    mass_1, ratio, z = np.meshgrid(np.exp(log_masses), np.exp(LOG_RATIO), Z_CENTRES, indexing="ij")
    columns = {"mass_1_source": mass_1, "mass_2_source": mass_1 * ratio, "redshift": z}
    layers = (
        Binaries.from_source_frame(np, cosmology_for("Planck15"), **columns, **_layer(z.shape, chi_eff, 1.0))
        for chi_eff in CHI_EFF
    )
    return _falling(np.array([probability(layer).reshape(z.shape) for layer in layers], float), log_masses)


def mean_table(tables: Sequence[ReachTable], times: Sequence[float]) -> ReachTable:
    """Of runs that have one domain, by their observing times."""
    return ReachTable(np.average([one.probability for one in tables], axis=0, weights=times), tables[0].log_masses)


def _falling(probability: Array, log_masses: Array) -> ReachTable:
    # A network with no built-in fall may see signals again far away, and must not draw the samples there.
    return ReachTable(np.minimum.accumulate(probability, axis=-1) + FLOOR, log_masses)


@lru_cache(maxsize=32)
def _in_detector_frame(run: Observation) -> Array:
    """P by χ_eff, primary mass, mass ratio and distance. No cosmology enters, so the network fills it once."""
    own = _axes_for(run.domain)
    axes = np.meshgrid(own.detector_masses, LOG_RATIO, own.distances, indexing="ij")
    mass_1, ratio, distance = (np.exp(axis).ravel() for axis in axes)

    def probability(chi_eff: float, cos_inclination: float) -> Array:
        rest = _layer(mass_1.shape, chi_eff, cos_inclination)
        # A service gives no P below the template bank, and a client must build the same table.
        binaries = run.raised_to_the_bank(Binaries(mass_1, mass_1 * ratio, distance, np.zeros_like(distance), **rest))
        return run.run("averaged" if run.has_average else "full", binaries).reshape(axes[0].shape)

    inclinations = (1.0,) if run.has_average else (0.3, 0.8)
    layers = [np.mean([probability(chi, cosine) for cosine in inclinations], axis=0) for chi in CHI_EFF]
    return np.minimum.accumulate(layers, axis=-1)


def halvings(model: Observation) -> int:
    """How many whole times a raised SNR threshold, or min_snr, has halved the reach of every run."""
    threshold, min_snr = model.identity.get("snr_threshold"), model.identity.get("min_snr")

    def factor(card: Card) -> float:
        span = card.threshold_range
        raised = threshold / span.own if threshold and span and span.option == "snr_threshold" else 1
        return max(raised, min_snr / max(card.snr_scale.snrs) if min_snr and card.snr_scale else 1)

    return max(math.floor(math.log2(min(factor(run.card) for run in model.runs))), 0)


def reach_table(model: Observation, cosmology: Cosmology | None = None) -> ReachTable:
    """Draws of the model share it, and so do thresholds within a factor of two."""
    return _in_source_frame(model.stored, cosmology or cosmology_for("Planck15"), halvings(model))


@lru_cache(32)
def _in_source_frame(model: Observation, cosmology: Cosmology, halved: int) -> ReachTable:
    return _falling(*redshifted(model, cosmology, halved))


def redshifted(model: Observation, cosmology: Cosmology, halved: int) -> ReachTable:
    """As it is, with no floor. The cosmology may be traced, and `halved` is the model's `halvings`."""
    xp, log_masses = cosmology.xp, _axes_for(*(run.domain for run in model.runs)).source_masses
    log_distances = xp.log(2**halved * cosmology.luminosity_distance(Z_CENTRES, xp))
    shares: dict[Domain, Array] = {}  # runs with one domain have the same axes, and are interpolated together
    for run, share in zip(model.runs, model.time_shares, strict=True):
        shares[run.domain] = shares.get(run.domain, 0) + share * _in_detector_frame(run)

    def interpolated(axes: _Axes, table: Array) -> Array:
        cell, part = place_on(axes.distances, log_distances, xp)
        by_redshift = table[..., cell] * (1 - part) + table[..., cell + 1] * part
        cell, part = place_on(axes.detector_masses, log_masses[None, :, None, None] + np.log1p(Z_CENTRES))
        lighter, heavier = (xp.take_along_axis(by_redshift, cell + step, axis=1) for step in (0, 1))
        return lighter * (1 - part) + heavier * part

    return ReachTable(sum(interpolated(_axes_for(one), xp.asarray(own)) for one, own in shares.items()), log_masses)
