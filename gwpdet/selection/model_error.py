"""The model's own error in any volume V, be it a binary's, a cell's, a population's or a sum of runs':

    model_error = std_k(ln V_k),

where V_k is from plausible version k of the model, which `model_draw` = k gives. While it is small, that is the
fractional error. The parts of a total carry their ratios V_k / V to the best fit's V, so their errors add only as far
as the draws move them together. A ratio is NaN where the draws tell nothing: for a model that has none, for masses far
outside its domain, and where P is so small that every draw gives the network's floor.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation

_PARTS, _EACH = 16, 8  # ranges of mass, and the detections that stand for each
# Each range takes other quantiles of distance, so that together they reach the rare, far detections.
_OFFSETS = np.repeat((7 * np.arange(_PARTS) % _PARTS + 0.5) / _PARTS, _EACH)
_QUANTILES = (np.arange(_PARTS * _EACH) + _OFFSETS) / (_PARTS * _EACH)
FAINTEST = 1e-15  # a P below this is the network's floor, or as good as that
_SMALLEST_RATIO = 1e-6  # a first-order ratio, or one of negative weights, can fall to zero
_FAR_OUTSIDE = 2.0  # a factor in mass
NEGLIGIBLE = 0.01  # a total still has an error if the parts that have none hold no more than this share of it


def scatter_above(ratios: Array, floor: float) -> Array:
    """Return the standard deviation of ln V_k, but no less than a `floor`. NaN in either gives NaN.

    `ratios` are V_k / V, with the draws along the first axis.
    """
    return np.maximum(np.std(np.log(np.maximum(ratios, _SMALLEST_RATIO)), axis=0), floor)


def scatter(ratios: Array, model: Observation) -> Array:
    """Return model_error in a `model`, from the same `ratios`."""
    floor = min(run.card.least_model_error for run in model.runs) if model.card.draws else np.nan
    return scatter_above(ratios, floor)


def stated_error(ratios: Array, model: Observation) -> float | None:
    """The same for one volume, as an answer has it."""
    error = float(scatter(ratios, model))
    return None if np.isnan(error) else error


def of_total(ratios: Sequence[Any], volumes: Sequence[Any]) -> Array:
    """V_k / V of a total, from its parts' ratios and volumes. Where nothing is seen, the parts count alike."""
    weights = np.abs(volumes) + 1e-300
    shares, is_unknown = (weights / weights.sum(axis=0))[:, None], np.isnan(ratios)
    total = np.sum(shares * np.where(is_unknown, 1, ratios), axis=0)
    return np.where(np.sum(shares * is_unknown, axis=0) > NEGLIGIBLE, np.nan, total)


def far_outside(run: Observation, binaries: Binaries) -> Array:
    heavy, light = binaries.mass_1_source, binaries.mass_2_source
    return (heavy > _FAR_OUTSIDE * run.domain.mass_max) | (_FAR_OUTSIDE * light < run.domain.mass_min)


def draw_ratios(model: Observation, binaries: Binaries) -> list[Array]:
    """For each run, P over that of the best fit, by draw and binary."""
    ratios = dict.fromkeys(model.runs, np.full((DRAWS, len(binaries)), np.nan))
    for family in model.families:
        if family.card.draws:
            for run, p in zip(family.runs, family.by_run("draws", binaries), strict=True):
                ratios[run] = np.where(far_outside(run, binaries) | (p[0] < FAINTEST), np.nan, p[1:] / p[0])
    return [ratios[run] for run in model.runs]


def typical_detections(binaries: Binaries, terms: Array) -> Binaries:
    return binaries[typical_rows(binaries.mass_1_source * binaries.mass_2_source, binaries.redshift, terms)]


def typical_rows(mass_products: Array, redshifts: Array, terms: Array) -> Array:
    """A few of a population's weighted samples that follow its detections: in equal parts by mass, then by distance."""
    terms = terms + 1e-300
    # Rounded, so that a population of one mass is not sorted by rounding errors that follow distance.
    heavy = np.round(np.log(mass_products), 5) + 1e-10 * np.arange(len(terms))
    by_mass = np.argsort(heavy)
    cumulative = np.cumsum(terms[by_mass])
    part = np.floor(_PARTS * (cumulative - terms[by_mass] / 2) / cumulative[-1])
    in_order = by_mass[np.argsort(part + redshifts[by_mass] / (1 + redshifts.max()))]
    return in_order[np.searchsorted(np.cumsum(terms[in_order]), _QUANTILES * cumulative[-1])]


def population_ratios(run: Observation, typical: Binaries) -> Array:
    """ξ_k / ξ in one run, from its `typical_detections`."""
    return draw_ratios(run, typical)[0].mean(axis=1)
