"""A coarse table of how far a model sees, which gives importance proposals, horizons and the detections past z_max.

As a proposal it only chooses where samples go, so its errors add noise but no bias.

The network fills a table in the detector frame once for each run. That is interpolated to a `ReachTable` in the source
frame for each cosmology, and `ReachProposal` then folds in the redshifts of one population.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array, Namespace, locate
from gwpdet.binaries.table import ANGLES, TILTS, Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.network.card import Card, Domain, GraphKind
from gwpdet.network.observation import Observation
from gwpdet.populations.distributions import Gridded
from gwpdet.populations.drawing.points import Points, sobol_points
from gwpdet.populations.protocol import Distribution

# The axes that every table shares. Those of mass and distance depend on the model's domain.
_CHI_EFFS = np.linspace(-1, 1, 5)
_LOG_MASS_RATIOS = np.linspace(np.log(0.005), 0, 10)
_Z_EDGES = np.concatenate([[0], np.geomspace(1e-4, 100, 90)])  # no population reaches further
_Z_CENTRES = (_Z_EDGES[1:] + _Z_EDGES[:-1]) / 2
_CORNERS = np.array(list(np.ndindex(2, 2, 2)))  # of one cell of a table, in steps along its first three axes

_FLOOR = 1e-12  # added to P, so that every mass and redshift can be drawn
_COS_INCLINATIONS = (0.3, 0.8)  # they stand for all orientations, in a model that has no averaged graph

# For importance proposals.
_PILOT_POINTS = 256
_DETECTED_CHI_EFF = 0.3  # selection favours aligned spins, and too high a guess is the safer
_OUTWARD_FACTOR = 2.5  # too few draws far out would cost more than too few nearby

# For horizons.
_UNSEEN = 1e-7  # a binary with a P of no more than this is taken to be out of reach
_HORIZON_MARGIN = 1.25  # a factor in redshift, which allows for the table's coarseness
_LENSED_REDSHIFTS = np.geomspace(1e-4, _Z_EDGES[-1], 126)


class ReachTable(NamedTuple):
    """P on a coarse grid in the source frame.

    Args:
        probability: P, by χ_eff, primary mass, mass ratio and shell of redshift.
        log_masses: The axis of primary mass, as ln of solar masses in the source frame.
    """

    probability: Array
    log_masses: Array


class _Axes(NamedTuple):
    """Evenly spaced logarithms of the primary's mass in solar masses, and of the luminosity distance in Gpc."""

    log_source_masses: Array
    log_detector_masses: Array
    log_distances: Array


@lru_cache(maxsize=32)
def _axes_for(*domains: Domain) -> _Axes:
    """Return the axes for the LVK's runs, continued in the same steps until they end well outside all the domains."""
    lightest = min(domain.mass_min for domain in domains) / 3
    heaviest = max(domain.mass_max for domain in domains)
    z_max = max(domain.redshift_max for domain in domains)
    farthest = 10 * float(cosmology_for("Planck15").luminosity_distance(np.array(z_max)))  # enough for any H0
    return _Axes(
        log_source_masses=_log_axis(0.3, 3000, 40, covering=(lightest, 10 * heaviest)),
        log_detector_masses=_log_axis(0.3, 2e4, 48, covering=(lightest, 2 * heaviest * (1 + z_max))),
        log_distances=_log_axis(1e-3, 1e3, 76, covering=(1e-3, farthest)),
    )


def _log_axis(low: float, high: float, count: int, covering: tuple[float, float]) -> Array:
    """Return `count` evenly spaced logarithms from `low` to `high`, and as many more as it takes to cover a span."""
    step = math.log(high / low) / (count - 1)
    steps_below = max(math.ceil(math.log(low / covering[0]) / step), 0)
    steps_above = max(math.ceil(math.log(covering[1] / high) / step), 0)
    return math.log(low) + step * np.arange(-steps_below, count + steps_above)


def _place_on(axis: Array, values: Array, xp: Namespace = np) -> tuple[Array, Array]:
    """Return the interval of an evenly spaced axis that holds each value, and the fraction of the way through it."""
    return locate(xp, values, axis[0], axis[1] - axis[0], len(axis))


def _spins_and_angles(shape: tuple[int, ...], chi_eff: float, cos_inclination: float) -> dict[str, Array]:
    """Return constant columns of equal, aligned spins and of arbitrary angles, to stand for all binaries of a χ_eff."""
    values = dict.fromkeys(ANGLES, 1.0)
    values |= dict.fromkeys(("a_1", "a_2"), abs(chi_eff))
    values |= dict.fromkeys(TILTS, -1.0 if chi_eff < 0 else 1.0)
    values |= {"cos_inclination": cos_inclination, "sin_declination": 0.5}
    return {name: np.full(shape, value) for name, value in values.items()}


def _falling_with_a_floor(table: ReachTable) -> ReachTable:
    """Return the table with a P that never rises with redshift, and never reaches zero."""
    # A network with no built-in fall may see signals again far away, and must not draw the samples there.
    falling = np.minimum.accumulate(table.probability, axis=-1)
    return ReachTable(falling + _FLOOR, table.log_masses)


def tabulate(probability: Callable[[Binaries], Array], domain: Domain) -> ReachTable:
    """Return a table in the cosmology Planck15, from any function that gives P, such as a network in training.

    Args:
        probability: Gives P for each of some binaries, which have every angle and are face on.
        domain: The domain that the table's masses must cover.
    """
    log_masses = _axes_for(domain).log_source_masses
    mass_1, mass_ratio, z = np.meshgrid(np.exp(log_masses), np.exp(_LOG_MASS_RATIOS), _Z_CENTRES, indexing="ij")
    columns = {"mass_1_source": mass_1, "mass_2_source": mass_1 * mass_ratio, "redshift": z}
    by_chi_eff = []
    for chi_eff in _CHI_EFFS:
        spins_and_angles = _spins_and_angles(z.shape, chi_eff, cos_inclination=1.0)
        binaries = Binaries.from_source_frame(np, cosmology_for("Planck15"), **columns, **spins_and_angles)
        by_chi_eff.append(probability(binaries).reshape(z.shape))
    return _falling_with_a_floor(ReachTable(np.array(by_chi_eff, float), log_masses))


def mean_table(tables: Sequence[ReachTable], times: Sequence[float]) -> ReachTable:
    """Return the mean of several runs' tables, weighted by observing time.

    Args:
        tables: The tables of runs that have one domain, and so the same axes.
        times: Each run's observing time, in any one unit.
    """
    probability = np.average([table.probability for table in tables], axis=0, weights=times)
    return ReachTable(probability, tables[0].log_masses)


def reach_table(model: Observation, cosmology: Cosmology | None = None) -> ReachTable:
    """Return a model's table. It is cached, and shared by the model's draws and by thresholds within a factor of two.

    Args:
        model: The observing run, or sum of runs.
        cosmology: The cosmology that turns redshifts into distances. By default it is Planck15.
    """
    return _cached_table(model.stored, cosmology or cosmology_for("Planck15"), _reach_factor(model))


@lru_cache(maxsize=32)
def _cached_table(model: Observation, cosmology: Cosmology, reach_factor: float) -> ReachTable:
    return _falling_with_a_floor(_in_source_frame(model, cosmology, reach_factor))


def _reach_factor(model: Observation) -> float:
    """Return the factor on the stored model's distances that suits a table for this variant of it."""
    return model.range_scale / 2 ** _halvings_of_reach(model)


def _halvings_of_reach(model: Observation) -> int:
    """Return how many whole times a raised snr_threshold, or min_snr, has halved the reach of every run."""
    snr_threshold = model.identity.get("snr_threshold")
    min_snr = model.identity.get("min_snr")
    least_factor = min(_rise_in_threshold(run.card, snr_threshold, min_snr) for run in model.runs)
    return max(math.floor(math.log2(least_factor)), 0)


def _rise_in_threshold(card: Card, snr_threshold: float | None, min_snr: float | None) -> float:
    """Return the factor by which these options raise the SNR that a detection needs, in the run with this card."""
    by_threshold = 1.0
    if snr_threshold and card.threshold_range and card.threshold_range.option == "snr_threshold":
        by_threshold = snr_threshold / card.threshold_range.own
    by_min_snr = 1.0
    if min_snr and card.snr_scale:
        by_min_snr = min_snr / max(card.snr_scale.snrs)
    return max(by_threshold, by_min_snr)


@lru_cache(maxsize=32)
def _in_detector_frame(run: Observation) -> Array:
    """Return P by χ_eff, primary mass, mass ratio and distance. No cosmology enters, so the network fills it once."""
    axes = _axes_for(run.domain)
    grid = np.meshgrid(axes.log_detector_masses, _LOG_MASS_RATIOS, axes.log_distances, indexing="ij")
    mass_1, mass_ratio, distance = (np.exp(logarithms).ravel() for logarithms in grid)
    graph: GraphKind = "averaged" if run.has_average else "full"
    cos_inclinations = (1.0,) if run.has_average else _COS_INCLINATIONS

    def probability(chi_eff: float, cos_inclination: float) -> Array:
        spins_and_angles = _spins_and_angles(mass_1.shape, chi_eff, cos_inclination)
        binaries = Binaries(mass_1, mass_1 * mass_ratio, distance, np.zeros_like(distance), **spins_and_angles)
        # A service gives no P below the template bank, and a client must build the same table.
        binaries = run.raised_to_the_bank(binaries)
        return run.run(graph, binaries).reshape(grid[0].shape)

    by_chi_eff = []
    for chi_eff in _CHI_EFFS:
        by_inclination = [probability(chi_eff, cos_inclination) for cos_inclination in cos_inclinations]
        by_chi_eff.append(np.mean(by_inclination, axis=0))
    return np.minimum.accumulate(by_chi_eff, axis=-1)


def _in_source_frame(model: Observation, cosmology: Cosmology, reach_factor: float) -> ReachTable:
    """Interpolate the runs' detector-frame tables to source-frame masses and redshifts. The result has no floor.

    The cosmology may be traced by JAX. The model is taken to see `reach_factor` times as far as it does.
    """
    xp = cosmology.xp
    log_masses = _axes_for(*(run.domain for run in model.runs)).log_source_masses
    log_detector_masses = log_masses[None, :, None, None] + np.log1p(_Z_CENTRES)
    log_distances = xp.log(cosmology.luminosity_distance(_Z_CENTRES, xp) / reach_factor)

    # Runs with one domain have the same axes, so they are added up first and interpolated together.
    tables_by_domain: dict[Domain, Array] = {}
    for run, time_share in zip(model.runs, model.time_shares, strict=True):
        tables_by_domain[run.domain] = tables_by_domain.get(run.domain, 0) + time_share * _in_detector_frame(run)

    probability: Array = 0
    for domain, detector_frame_table in tables_by_domain.items():
        axes = _axes_for(domain)
        table = xp.asarray(detector_frame_table)
        nearer, fraction = _place_on(axes.log_distances, log_distances, xp)
        by_redshift = table[..., nearer] * (1 - fraction) + table[..., nearer + 1] * fraction

        lighter, fraction = _place_on(axes.log_detector_masses, log_detector_masses)
        at_lighter = xp.take_along_axis(by_redshift, lighter, axis=1)
        at_heavier = xp.take_along_axis(by_redshift, lighter + 1, axis=1)
        probability = probability + (at_lighter * (1 - fraction) + at_heavier * fraction)
    return ReachTable(probability, log_masses)


def _interpolate(xp: Namespace, log_masses: Array, table: Array, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
    """Interpolate linearly in a table by χ_eff, primary mass and mass ratio, at each of some binaries."""
    chi_eff_index, chi_eff_fraction = _place_on(_CHI_EFFS, xp.asarray(chi_eff), xp)
    mass_index, mass_fraction = _place_on(log_masses, xp.log(mass_1), xp)
    ratio_index, ratio_fraction = _place_on(_LOG_MASS_RATIOS, xp.log(mass_2 / mass_1), xp)

    # One `take` from the flattened table fetches all eight corners around each binary, which is quicker than indexing.
    mass_stride = len(_LOG_MASS_RATIOS)
    chi_eff_stride = len(log_masses) * mass_stride
    first_corner = chi_eff_index * chi_eff_stride + mass_index * mass_stride + ratio_index
    corner_offsets = _CORNERS @ (chi_eff_stride, mass_stride, 1)
    corner_offsets = corner_offsets.reshape((2, 2, 2) + (1,) * first_corner.ndim)
    corners = xp.asarray(table.ravel()).take(first_corner + corner_offsets, mode="clip")

    # Each step interpolates along the first axis that is left, and so halves the corners.
    for fraction in (chi_eff_fraction, mass_fraction, ratio_fraction):
        below, above = corners
        corners = below + fraction * (above - below)
    return corners


def table_edges(xp: Namespace, made_for: Cosmology, cosmology: Cosmology) -> Array:
    """Return the redshifts at which another cosmology puts the edges of a table's shells, so that it can use the table.

    Args:
        xp: numpy or jax.numpy.
        made_for: The cosmology that the table was made for.
        cosmology: The other cosmology, which may be traced.
    """
    return cosmology.redshift(made_for.luminosity_distance(_Z_EDGES), xp)


def proposal_pilot() -> Points:
    """Return the few fixed points with which an importance proposal tries a population out."""
    return sobol_points(0, _PILOT_POINTS, 1)


class ReachProposal:
    """The table folded with one population's redshifts, which makes an `ImportanceProposal` for that population.

    Args:
        xp: numpy or jax.numpy.
        table: How far the model sees.
        redshifts: The distribution of the population's mergers in redshift.
        edges: The `table_edges`, if the population's cosmology is not the table's.
    """

    def __init__(self, xp: Namespace, table: ReachTable, redshifts: Gridded, edges: Array = None) -> None:
        self.pilot = proposal_pilot()
        self._xp = xp
        self._log_masses = table.log_masses

        # Each shell's share of the mergers, and its quantile, which is the share of them that lies nearer.
        cumulative = redshifts.cdf(xp.asarray(_Z_EDGES if edges is None else edges))
        shell_shares = xp.maximum(xp.diff(cumulative), 0)
        shell_quantiles = (cumulative[1:] + cumulative[:-1]) / 2
        log_shell_quantiles = xp.log(xp.maximum(shell_quantiles, 1e-20))

        # By χ_eff, primary mass and mass ratio: the share that is detected, and the mean ln quantile of the detections.
        shape = table.probability.shape[:-1]
        by_shell = table.probability.reshape(-1, len(shell_shares))
        efficiency = (by_shell @ shell_shares).reshape(shape) + _FLOOR**2
        self._log_efficiencies = xp.log(efficiency)
        self._typical_log_quantiles = (by_shell @ (shell_shares * log_shell_quantiles)).reshape(shape) / efficiency

    def log_efficiency(self, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        """Return, roughly, ln of the share of such binaries that are detected, over the population's redshifts.

        Args:
            mass_1: The primaries' masses, in solar masses in the source frame.
            mass_2: The secondaries' masses, likewise.
            chi_eff: Their effective spins.
        """
        return _interpolate(self._xp, self._log_masses, self._log_efficiencies, mass_1, mass_2, chi_eff)

    def log_mass_factor(self, mass_1: Array, mass_2: Array) -> Array:
        """Return ln of how much more often to draw these masses, which is their efficiency at a typical χ_eff.

        Args:
            mass_1: The primaries' masses, in solar masses in the source frame.
            mass_2: The secondaries' masses, likewise.
        """
        return self.log_efficiency(mass_1, mass_2, _DETECTED_CHI_EFF)

    def redshift_quantile(self, u: Array, mass_1: Array, mass_2: Array, chi_eff: Array) -> tuple[Array, Array]:
        """Return the quantile of the population's redshifts at which to put each binary, and its weight.

        The quantiles have a log-logistic distribution, which is centred past a typical detection of such a binary and
        still covers the whole population.

        Args:
            u: A uniform number from 0 to 1 for each binary.
            mass_1: The primaries' masses, in solar masses in the source frame.
            mass_2: The secondaries' masses, likewise.
            chi_eff: Their effective spins.
        """
        xp = self._xp
        log_typical = _interpolate(xp, self._log_masses, self._typical_log_quantiles, mass_1, mass_2, chi_eff)
        centre = _OUTWARD_FACTOR * xp.exp(log_typical)
        denominator = centre + (1 - u)
        quantiles = centre * u / denominator
        weights = centre * (1 + centre) / denominator**2  # the derivative of the quantile by u
        return quantiles, weights


def share_beyond(
    table: ReachTable, population: Distribution, detected: Binaries, shares: Array, farthest: float
) -> float:
    """Return, roughly, the share of the detections that would lie past z_max if the population went on.

    Args:
        table: How far the model sees, in the population's cosmology.
        population: A population that is no mixture. If it cannot be continued past z_max, the share is zero.
        detected: A few binaries that stand for its detections.
        shares: The share of the detections that each stands for.
        farthest: The redshift out to which it is continued.
    """
    # The table's shells, cut to the redshifts within z_max in the first row, and to those beyond it in the second.
    edges_within = np.minimum(_Z_EDGES, population.z_max)
    edges_beyond = np.maximum(np.minimum(_Z_EDGES, farthest), population.z_max)
    edges = np.array([edges_within, edges_beyond])
    centres = np.maximum((edges[:, 1:] + edges[:, :-1]) / 2, _Z_CENTRES[0] / 2)
    log_mergers = population.log_mergers_at(centres)
    if log_mergers is None:
        return 0.0
    mergers_within, mergers_beyond = np.exp(log_mergers - log_mergers.max()) * np.diff(edges)

    without_spin = table.probability[len(_CHI_EFFS) // 2]
    mass_index, mass_fraction = _place_on(table.log_masses, np.log(detected.mass_1_source))
    ratio_index, _ = _place_on(_LOG_MASS_RATIOS, np.log(detected.mass_ratio))

    def beyond_per_detection_within(mass_index: Array) -> Array:
        by_shell = without_spin[mass_index, ratio_index + 1] - _FLOOR
        detections_within = np.maximum(by_shell @ mergers_within, 1e-100)
        detections_beyond = np.maximum(by_shell @ mergers_beyond, 1e-100)
        return detections_beyond / detections_within

    # The ratio is steep in mass, so it is its logarithm that is interpolated.
    at_lighter = beyond_per_detection_within(mass_index)
    at_heavier = beyond_per_detection_within(mass_index + 1)
    mean_ratio = float(np.sum(shares * at_lighter ** (1 - mass_fraction) * at_heavier**mass_fraction))
    return mean_ratio / (1 + mean_ratio)


def _log_last_seen(model: Observation, cosmology: Cosmology, reach_factor: float) -> tuple[Array, Array]:
    """Return the table's axis of masses, and ln of the redshift past which each of its binaries is not seen."""
    xp = cosmology.xp
    table = _in_source_frame(model, cosmology, reach_factor)
    is_unseen = table.probability <= _UNSEEN
    first_unseen_shell = xp.where(is_unseen.any(axis=-1), xp.argmax(is_unseen, axis=-1), len(_Z_CENTRES))
    last_seen = xp.asarray(_Z_EDGES)[xp.maximum(first_unseen_shell, 1)]  # the first edge is 0, and has no logarithm
    return table.log_masses, xp.log(last_seen)


_cached_log_last_seen = lru_cache(maxsize=32)(_log_last_seen)


def horizon(xp: Namespace, model: Observation, cosmology: Cosmology, binaries: Binaries) -> Array:
    """Return a redshift past which each binary is not seen, whatever its tilts, the threshold or the model's draw.

    Args:
        xp: numpy or jax.numpy.
        model: The observing run, or sum of runs.
        cosmology: The cosmology, which may be traced.
        binaries: The binaries. Their source-frame masses, spin magnitudes and any magnification are used.
    """
    # A traced cosmology must not be kept in a cache.
    tabulate_last_seen = _cached_log_last_seen if cosmology.xp is np else _log_last_seen
    log_masses, log_last_seen = tabulate_last_seen(model.stored, cosmology, _reach_factor(model))

    def unlensed_horizon(mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        return _HORIZON_MARGIN * xp.exp(_interpolate(xp, log_masses, log_last_seen, mass_1, mass_2, chi_eff))

    largest_chi_eff = xp.abs(binaries.replace(cos_tilt_1=1.0, cos_tilt_2=1.0).chi_eff)
    if binaries.magnification is None:
        return unlensed_horizon(binaries.mass_1_source, binaries.mass_2_source, largest_chi_eff)

    # At each redshift, a magnified binary looks like a nearer and heavier one that is not magnified.
    z = _LENSED_REDSHIFTS[:, None]
    apparent_z = cosmology.redshift(cosmology.luminosity_distance(z) / xp.sqrt(binaries.magnification))
    apparent_mass_1 = binaries.mass_1_source * (1 + z) / (1 + apparent_z)
    apparent_mass_2 = binaries.mass_2_source * (1 + z) / (1 + apparent_z)
    is_seen = apparent_z < unlensed_horizon(apparent_mass_1, apparent_mass_2, largest_chi_eff)
    farthest_seen = xp.where(is_seen, z, z[0]).max(axis=0)
    one_step_further = _LENSED_REDSHIFTS[1] / _LENSED_REDSHIFTS[0]
    return one_step_further * farthest_seen
