"""The model's own error: the scatter of a sensitive volume over the model's plausible versions, as a fraction.

Errors at different masses, or in different runs, may all lean the same way. So a total's is the mean of its parts'.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gwpdet.arrays import TINY, Array, evenly_spaced
from gwpdet.binaries.table import Binaries
from gwpdet.network.observation import Observation

_PARTS, _EACH = 3, 16  # ranges of mass, and the detections that stand for each


def scatter(by_draw: Array, run: Observation) -> Array:
    """From volumes whose first axis is the best fit and then each draw."""
    return np.maximum(np.std(by_draw[1:] / np.maximum(by_draw[0], TINY), axis=0), run.card.least_model_error)


def draw_ratios(model: Observation, binaries: Binaries) -> list[Array | None]:
    """For each run, P over that of the best fit, by draw and binary. None if the run has no draws."""
    ratios: dict[Observation, Array] = {}
    for family in model.families:
        if family.card.draws:
            ratios |= {run: p / p[0] for run, p in zip(family.runs, family.by_run("draws", binaries), strict=True)}
    return [ratios.get(run) for run in model.runs]


def mean_error(errors: Sequence[Any], volumes: Sequence[Any]) -> Any:
    """Of a total, from its parts' numbers or arrays. Where nothing is seen, the parts count alike."""
    if any(error is None for error in errors):
        return None
    weights = np.abs(volumes) + 1e-300
    mean = np.sum(weights / weights.sum(axis=0) * errors, axis=0)
    return mean if mean.ndim else float(mean)


def typical_detections(binaries: Binaries, terms: Array) -> Binaries:
    """A few of a population's weighted samples that follow its detections: in equal parts by mass, then by distance."""
    terms = terms + 1e-300
    # Rounded, so that a population of one mass is not sorted by rounding errors that follow distance.
    heavy = np.round(np.log(binaries.mass_1_source * binaries.mass_2_source), 5) + 1e-10 * np.arange(len(terms))
    by_mass = np.argsort(heavy)
    cumulative = np.cumsum(terms[by_mass])
    ends = np.searchsorted(cumulative, evenly_spaced(0, 1 - 1e-12, _PARTS + 1) * cumulative[-1])
    chosen = []
    for start, stop in pairwise(ends):
        part = by_mass[start : stop + 1]
        by_distance = part[np.argsort(binaries.redshift[part])]
        chosen.append(by_distance[evenly(terms[by_distance], _EACH)])
    return binaries[np.concatenate(chosen)]


def population_error(run: Observation, typical: Binaries) -> float | None:
    """Of one run, from its `typical_detections`."""
    (ratios,) = draw_ratios(run, typical)
    return None if ratios is None else float(scatter(ratios.reshape(-1, _PARTS, _EACH).mean(axis=2), run).mean())


def evenly(weights: Array, count: int) -> Array:
    """Places, each as often as its weight asks."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
