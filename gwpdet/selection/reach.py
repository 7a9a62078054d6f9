"""What the table of a model's reach is used for: importance proposals, horizons, and the detections past z_max."""

from functools import lru_cache, partial

import numpy as np

from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.network.observation import Observation
from gwpdet.populations.distributions import Gridded
from gwpdet.populations.points import sobol_points
from gwpdet.populations.protocol import Distribution
from gwpdet.selection.reach_table import (
    CHI_EFF,
    FLOOR,
    LOG_RATIO,
    Z_CENTRES,
    Z_EDGES,
    ReachTable,
    halvings,
    place_on,
    redshifted,
)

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
