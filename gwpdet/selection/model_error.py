"""The model's own error: the scatter of a sensitive volume over the model's plausible versions, as a fraction.

Errors at different masses, or in different runs, may all lean the same way. So a total's is the mean of its parts'.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gwpdet.arrays import TINY, Array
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


class TypicalDetections:
    """A few of a population's weighted samples, chosen to follow its detections, in equal parts by mass."""

    def __init__(self, model: Observation, binaries: Binaries, terms_by_run: Array) -> None:
        terms = model.mean_over_runs(terms_by_run) + 1e-300
        many = evenly(terms, 16 * _PARTS * _EACH)
        # Rounded, so that a population of one mass is not sorted by rounding errors that follow distance.
        heavy = np.round(np.log(binaries.mass_1_source[many] * binaries.mass_2_source[many]), 6)
        parts = many[np.argsort(heavy, kind="stable")].reshape(_PARTS, -1)
        by_distance = np.take_along_axis(parts, np.argsort(binaries.redshift[parts], axis=1), axis=1)
        chosen = by_distance[:, 8::16].ravel()
        self.binaries, self._model = binaries[chosen], model
        self._shares = (terms_by_run[:, chosen] / terms[chosen]).reshape(-1, _PARTS, _EACH) + TINY

    def model_errors(self) -> list[float | None]:
        """For each run."""
        errors = []
        for run, ratios, shares in zip(
            self._model.runs, draw_ratios(self._model, self.binaries), self._shares, strict=True
        ):
            by_draw = None if ratios is None else np.einsum("dpe,pe->dp", ratios.reshape(-1, _PARTS, _EACH), shares)
            errors.append(None if by_draw is None else mean_error(scatter(by_draw, run), by_draw[0]))
        return errors


def evenly(weights: Array, count: int) -> Array:
    """Places, each as often as its weight asks."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
