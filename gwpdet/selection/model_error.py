"""The model's own error in any volume V, be it a binary's, a cell's, a population's or a sum of runs':

    model_error = std_k(ln V_k),

where V_k is from plausible version k of the model, which `model_draw` = k gives. These versions are called its draws.
While the error is small, it is the fractional error.

The parts of a total carry their ratios V_k / V to the best fit's V, so their errors add only as far as the draws move
them together. A ratio is NaN where the draws tell nothing: for a model that has none, for masses far outside its
domain, and where P is so small that every draw gives the network's floor.
"""

from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation

FAINTEST_PROBABILITY = 1e-15  # a P below this is the network's floor, or as good as that
NEGLIGIBLE_SHARE = 0.01  # a total still has an error if the parts that have none hold no more than this share of it
_SMALLEST_RATIO = 1e-6  # keeps the logarithm finite: a first-order ratio, or one of negative weights, can fall to zero
_FAR_OUTSIDE_FACTOR = 2.0  # in mass, past either end of the domain

# Running every draw on all of a population's samples would be slow, so a few typical detections stand for them.
_MASS_RANGES = 16  # each holds an equal share of the detections
_DETECTIONS_PER_RANGE = 8
_OFFSET_STRIDE = 7  # shares no factor with _MASS_RANGES, so that every range gets a different offset
_DEPTH_OFFSET = 0.3  # added to −ln(P / ceiling), so that the loudest detections are not left out


def _typical_quantiles() -> Array:
    """Return the quantiles of the typical detections, among all detections sorted by range of mass and by distance."""
    # Each range takes other quantiles of distance, so that together they reach the rare, far detections.
    offset_numbers = _OFFSET_STRIDE * np.arange(_MASS_RANGES) % _MASS_RANGES
    offsets = np.repeat((offset_numbers + 0.5) / _MASS_RANGES, _DETECTIONS_PER_RANGE)
    count = _MASS_RANGES * _DETECTIONS_PER_RANGE
    return (np.arange(count) + offsets) / count


_TYPICAL_QUANTILES = _typical_quantiles()


def scatter_above(ratios: Array, floor: float) -> Array:
    """Return the standard deviation of ln V_k over the draws, but no less than a floor.

    Args:
        ratios: V_k / V, with the draws along the first axis. NaN in any draw gives NaN.
        floor: The smallest error to state. If it is NaN, so is the result.
    """
    log_ratios = np.log(np.maximum(ratios, _SMALLEST_RATIO))
    return np.maximum(np.std(log_ratios, axis=0), floor)


def scatter(ratios: Array, model: Observation) -> Array:
    """Return the model_error of some volumes, which is NaN where it is unknown.

    Args:
        ratios: V_k / V, with the draws along the first axis.
        model: The observing run, or sum of runs. Its cards give the smallest error that may be stated.
    """
    floor = min(run.card.least_model_error for run in model.runs) if model.card.draws else np.nan
    return scatter_above(ratios, floor)


def stated_error(ratios: Array, model: Observation) -> float | None:
    """Return the model_error of one volume as an answer states it: a number, or None if it is unknown.

    Args:
        ratios: V_k / V, of shape (draws,).
        model: The observing run, or sum of runs.
    """
    error = float(scatter(ratios, model))
    return None if np.isnan(error) else error


def ratios_of_total(ratios: Array, volumes: Array) -> Array:
    """Return V_k / V of a total, from those of its parts. Where no part is seen at all, the parts count alike.

    Args:
        ratios: Each part's V_k / V, of shape (parts, draws, ...).
        volumes: Each part's V, in any one unit, of shape (parts, ...).

    Returns:
        An array of shape (draws, ...). It is NaN where parts whose ratio is NaN hold more than a NEGLIGIBLE share.
    """
    weights = np.abs(volumes) + 1e-300
    shares = (weights / weights.sum(axis=0))[:, None]
    is_unknown = np.isnan(ratios)
    total_ratios = np.sum(shares * np.where(is_unknown, 1, ratios), axis=0)
    unknown_share = np.sum(shares * is_unknown, axis=0)
    return np.where(unknown_share > NEGLIGIBLE_SHARE, np.nan, total_ratios)


def far_outside(run: Observation, binaries: Binaries) -> Array:
    """Return which binaries have a mass so far outside a run's domain that the draws tell nothing of their error.

    Args:
        run: One observing run.
        binaries: The binaries, each with its heavier body first.
    """
    is_too_heavy = binaries.mass_1_source > _FAR_OUTSIDE_FACTOR * run.domain.mass_max
    is_too_light = _FAR_OUTSIDE_FACTOR * binaries.mass_2_source < run.domain.mass_min
    return is_too_heavy | is_too_light


def draw_ratios(model: Observation, binaries: Binaries) -> list[Array]:
    """Return each draw's P over the best fit's P, both averaged over orientation and sky.

    Args:
        model: The observing run, or sum of runs.
        binaries: The binaries at which to compare them.

    Returns:
        For each run, an array of shape (draws, binaries). It is NaN where the draws tell nothing.
    """
    unknown = np.full((DRAWS, len(binaries)), np.nan)
    ratios_by_run = dict.fromkeys(model.runs, unknown)
    for family in model.families:
        if not family.card.draws:
            continue
        for run, probabilities in zip(family.runs, family.by_run("draws", binaries), strict=True):
            best_fit = probabilities[0]
            by_draw = probabilities[1:]
            tells_nothing = far_outside(run, binaries) | (best_fit < FAINTEST_PROBABILITY)
            ratios_by_run[run] = np.where(tells_nothing, np.nan, by_draw / best_fit)
    return [ratios_by_run[run] for run in model.runs]


def typical_rows(mass_products: Array, redshifts: Array, terms: Array) -> Array:
    """Return the row numbers of 128 of a population's weighted samples, which follow its detections.

    The samples are cut into ranges of mass that hold equal shares of the detections. The rows are spread evenly over
    the detections of each range in order of distance, so they count equally in a mean.

    Args:
        mass_products: Each sample's m1 × m2, in squared solar masses in the source frame.
        redshifts: Each sample's redshift.
        terms: Each sample's weight × P.
    """
    terms = terms + 1e-300  # so that rows are chosen even if nothing is detected

    # Rounded, so that a population of one mass is not sorted by rounding errors that follow distance.
    # The row number then breaks the ties.
    mass_keys = np.round(np.log(mass_products), 5) + 1e-10 * np.arange(len(terms))
    by_mass = np.argsort(mass_keys)
    cumulative = np.cumsum(terms[by_mass])
    total = cumulative[-1]
    range_numbers = np.floor(_MASS_RANGES * (cumulative - terms[by_mass] / 2) / total)

    # This is below 1, so adding it orders each range by distance without mixing the ranges.
    distance_keys = redshifts[by_mass] / (1 + redshifts.max())
    in_order = by_mass[np.argsort(range_numbers + distance_keys)]
    chosen = np.searchsorted(np.cumsum(terms[in_order]), _TYPICAL_QUANTILES * total)
    return in_order[chosen]


class TypicalDetections(NamedTuple):
    """A few of a population's samples, which stand for its detections in every run of a sum.

    Args:
        binaries: The samples.
        shares: The share of each run's detections that each stands for, by run and binary.
        depth_ratios: For each run, the mean depth of all its detections over the mean depth of these.
    """

    binaries: Binaries
    shares: Array
    depth_ratios: Array


def typical_detections(model: Observation, binaries: Binaries, weights: Array, probability: Array) -> TypicalDetections:
    """Choose the samples at which to run the model's draws.

    A draw changes ln P about in proportion to the depth, −ln(P / ceiling). So the samples follow the detections times
    their depths, with an equal say for each run.

    Args:
        model: The observing run, or sum of runs.
        binaries: A population's samples.
        weights: Their importance weights.
        probability: Their P, by run and sample.
    """
    ceilings = np.array([[run.ceiling] for run in model.runs])
    depths = _DEPTH_OFFSET - np.log(np.maximum(probability / ceilings, TINY), dtype=np.float32)
    terms = weights * probability + 1e-300  # so that rows are chosen even if nothing is detected
    terms_by_depth = terms * depths
    totals_by_depth = terms_by_depth.sum(axis=1)
    chances = (terms_by_depth / totals_by_depth[:, None]).sum(axis=0)
    rows = typical_rows(binaries.mass_1_source * binaries.mass_2_source, binaries.redshift, chances)

    shares = terms[:, rows] / chances[rows]
    shares /= shares.sum(axis=1, keepdims=True)
    mean_depths = totals_by_depth / terms.sum(axis=1)
    typical_depths = (shares * depths[:, rows]).sum(axis=1)
    return TypicalDetections(binaries[rows], shares, mean_depths / typical_depths)


def population_ratios(model: Observation, typical: TypicalDetections) -> list[Array]:
    """Return a population's ξ_k / ξ in each run, of shape (draws,).

    Args:
        model: The observing run, or sum of runs.
        typical: The population's `typical_detections` in that model.
    """
    by_binary = np.transpose(draw_ratios(model, typical.binaries))  # by binary, draw and run
    ratios = ratios_of_total(by_binary, typical.shares.T)
    # If the few binaries happen to lie too deep, their ln ξ_k / ξ is too large by the same factor.
    return list(np.transpose(ratios**typical.depth_ratios))
