"""A coarse table of how far a model sees, which gives importance proposals, horizons and the detections past z_max.

It only chooses where samples go, so its errors add noise but no bias.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array, Namespace, locate
from gwpdet.binaries.table import ANGLES, TILTS, Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.network.card import Card, Domain
from gwpdet.network.observation import Observation
from gwpdet.populations.distributions import Gridded
from gwpdet.populations.drawing.points import sobol_points
from gwpdet.populations.protocol import Distribution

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


_UNSEEN, _HORIZON_MARGIN = 1e-7, 1.25
_PILOT = 256
_LENSED_REDSHIFTS = np.geomspace(1e-4, Z_EDGES[-1], 126)
_DETECTED_CHI_EFF = 0.3  # selection favours aligned spins, and too high a guess is the safer
_BEYOND = 2.5  # too few draws far out would cost more than too few nearby


def table_edges(xp: Namespace, made_for: Cosmology, cosmology: Cosmology) -> Array:
    """The redshifts at which another cosmology puts a table's distances."""
    return cosmology.redshift(made_for.luminosity_distance(Z_EDGES), xp)


def share_beyond(table: ReachTable, population: Distribution, detected: Binaries, farthest: float) -> float:
    """Roughly, the share of detections that would lie from z_max to `farthest` if the population went on."""
    z = np.clip(Z_EDGES, 0, [[population.z_max], [farthest]])
    z[1] = np.maximum(z[1], population.z_max)
    log_mergers = population.log_mergers_at(np.maximum((z[:, 1:] + z[:, :-1]) / 2, Z_CENTRES[0] / 2))
    if log_mergers is None:
        return 0.0
    mergers = np.exp(log_mergers - log_mergers.max()) * np.diff(z)
    mass, part = place_on(table.log_masses, np.log(detected.mass_1_source))
    ratio, _ = place_on(LOG_RATIO, np.log(detected.mass_ratio))
    lighter, heavier = (
        np.divide(*np.maximum(mergers[::-1] @ (table.probability[len(CHI_EFF) // 2, at, ratio + 1] - FLOOR).T, 1e-100))
        for at in (mass, mass + 1)
    )
    more = float(np.mean(lighter ** (1 - part) * heavier**part))
    return more / (1 + more)


class Reach:
    """The table folded with one population's redshifts."""

    def __init__(self, xp: Namespace, table: ReachTable, redshifts: Gridded, edges: Array = None) -> None:
        self.pilot = sobol_points(0, _PILOT, 1)
        cumulative = redshifts.cdf(xp.asarray(Z_EDGES if edges is None else edges))
        shares = xp.maximum(xp.diff(cumulative), 0)
        log_quantile = xp.log(xp.maximum((cumulative[1:] + cumulative[:-1]) / 2, 1e-20))
        flat = table.probability.reshape(-1, len(shares))
        efficiency = (flat @ shares).reshape(table.probability.shape[:-1]) + FLOOR**2
        self._xp, self._read = xp, partial(_read, xp, table.log_masses)
        self._log_efficiency = xp.log(efficiency)
        self._log_quantile = (flat @ (shares * log_quantile)).reshape(efficiency.shape) / efficiency

    def log_efficiency(self, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        return self._read(self._log_efficiency, mass_1, mass_2, chi_eff)

    def log_mass_factor(self, mass_1: Array, mass_2: Array) -> Array:
        return self.log_efficiency(mass_1, mass_2, _DETECTED_CHI_EFF)

    def typical_quantile(self, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        """The share of the population that is nearer than a typical detection of such a binary."""
        return self._xp.exp(self._read(self._log_quantile, mass_1, mass_2, chi_eff))

    def redshift_quantile(self, u: Array, mass_1: Array, mass_2: Array, chi_eff: Array) -> tuple[Array, Array]:
        """A quantile of the population's redshifts, and its weight.

        It is log-logistic: centred past the binary's reach, and covering the whole population.
        """
        centre = _BEYOND * self.typical_quantile(mass_1, mass_2, chi_eff)
        rest = centre + (1 - u)
        return centre * u / rest, centre * (1 + centre) / rest**2


def _log_last_seen(model: Observation, cosmology: Cosmology, halved: int) -> tuple[Array, Array]:
    """The table's axis of masses, and ln of the redshift past which nothing is seen."""
    xp, table = cosmology.xp, redshifted(model, cosmology, halved)
    unseen = table.probability <= _UNSEEN
    first_unseen = xp.where(unseen.any(axis=-1), xp.argmax(unseen, axis=-1), len(Z_CENTRES))
    return table.log_masses, xp.log(xp.asarray(Z_EDGES)[xp.maximum(first_unseen, 1)])


_recent_log_last_seen = lru_cache(32)(_log_last_seen)  # a traced cosmology must not be kept


def horizon(xp: Namespace, model: Observation, cosmology: Cosmology, binaries: Binaries) -> Array:
    """A redshift past which each binary is not seen, whatever its tilts, the threshold or the draw."""
    tabulated = _recent_log_last_seen if cosmology.xp is np else _log_last_seen
    log_masses, table = tabulated(model.stored, cosmology, halvings(model))
    most_aligned = xp.abs(binaries.replace(cos_tilt_1=1.0, cos_tilt_2=1.0).chi_eff)
    masses = binaries.mass_1_source, binaries.mass_2_source
    if binaries.magnification is None:
        return _HORIZON_MARGIN * xp.exp(_read(xp, log_masses, table, *masses, most_aligned))

    # At each redshift, a magnified binary looks like a nearer and heavier one that is not magnified.
    z = _LENSED_REDSHIFTS[:, None]
    apparent_z = cosmology.redshift(cosmology.luminosity_distance(z) / xp.sqrt(binaries.magnification))
    mass_1, mass_2 = (mass * (1 + z) / (1 + apparent_z) for mass in masses)
    last_seen = xp.exp(_read(xp, log_masses, table, mass_1, mass_2, most_aligned + 0 * apparent_z))
    step = _LENSED_REDSHIFTS[1] / _LENSED_REDSHIFTS[0]
    return step * xp.where(apparent_z < _HORIZON_MARGIN * last_seen, z, z[0]).max(axis=0)


def _read(xp: Namespace, log_masses: Array, table: Array, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
    flat = table.ravel()
    places = ((xp.asarray(chi_eff), CHI_EFF), (xp.log(mass_1), log_masses), (xp.log(mass_2 / mass_1), LOG_RATIO))
    cells, parts = zip(*(place_on(axis, x, xp) for x, axis in places), strict=True)
    strides = (len(log_masses) * len(LOG_RATIO), len(LOG_RATIO), 1)

    first: Array = sum(cell * stride for cell, stride in zip(cells, strides, strict=True))
    offsets = np.tensordot(strides, np.indices((2, 2, 2)), 1)
    corners = xp.asarray(flat).take(first + offsets.reshape(2, 2, 2, *[1] * first.ndim), mode="clip")
    for part in parts:
        low, high = corners
        corners = low + part * (high - low)
    return corners
