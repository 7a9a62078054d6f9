"""A model against real figures in bins: counts, sensitive volumes, and lower bounds on them."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.network.observation import Observation
from gwpdet.selection.reach import mean_table, reach_table
from gwpdet_training.evidence.binned import FITTED, SET_ASIDE, TEST, Binned
from gwpdet_training.evidence.counts import binned_counts, binned_vt
from gwpdet_training.evidence.lower_bounds import binned_lower_bounds
from gwpdet_training.evidence.volumes import VolumeSource, binned_volumes
from gwpdet_training.evidence_recipe import Counts, LowerBounds, Reference
from gwpdet_training.recipe import Recipe
from gwpdet_training.report.measures import comparison, pulls_along_each_axis, rounded

_SEED = 1001  # of the integrals, and no fit's
_WELL_KNOWN = 0.25
_CHI_EFF_EDGES = (-0.6, -0.3, -0.1, 0.1, 0.3, 0.6)
_MASS_EDGES = (0, 20, 44, 102.5, 143.5, np.inf)
_LIGHTER_THAN = 102.5


def score_counts(run: Observation, counts: Counts, cosmology: Cosmology) -> list[dict[str, Any]] | None:
    """One entry a bin. None if the model does not take the thresholds that were counted."""
    span = run.card.threshold_range
    is_nested = counts.by == "far_threshold"
    if is_nested and not (
        span and span.option == counts.by and span.lowest <= counts.edges[0] <= counts.edges[-1] <= span.highest
    ):
        return None
    binned = binned_counts(counts, run.name, cosmology, reach_table(run, cosmology), _SEED)
    real = binned.real
    noise = 1 / np.sqrt(np.maximum(real, 1))
    if is_nested and span:
        expected = binned.expected({run.name: run})[None]
        own = int(np.argmin(np.abs(np.log(np.array(counts.edges) / span.own))))
        # One set of injections holds the other, so only their difference is noisy.
        noise = np.sqrt(np.abs(noise**2 - noise[own] ** 2))
        labels = [f"below {far:g} a year" for far in counts.edges]
        # These have no pulls: model_error is that of a volume, and not of its ratio between two thresholds.
        rows = _rows(labels, binned, expected * real[own] / expected[0, own], noise)
        return rows[:own] + rows[own + 1 :]
    expected = _by_draw(binned, run)
    if counts.generated is None:
        expected *= real.sum() / expected.sum(axis=1, keepdims=True)
    return _rows(_spans(counts.edges), binned, expected, noise, counts.allowance)


def score_vt(run: Observation, reference: Reference) -> list[dict[str, Any]]:
    reach = reach_table(run, cosmology_for(reference.cosmology))
    binned = binned_vt(reference, run.name, run.observing_time_yr, reach, _SEED)
    return _rows(["in all"], binned, _by_draw(binned, run), np.array([reference.vt_error]))


def score_lower_bounds(run: Observation, bounds: LowerBounds, recipe: Recipe) -> list[dict[str, Any]]:
    """The model should be above these, so they have no pulls."""
    binned = binned_lower_bounds(bounds, recipe, _SEED)
    expected = binned.expected({recipe.card.name: run})
    return _rows(_spans(bounds.edges), binned, expected[None], 1 / np.sqrt(bounds.n_eff))


def _spans(edges: Sequence[float]) -> list[str]:
    return [f"{low:g} to {high:g}" for low, high in pairwise(edges)]


def _by_draw(binned: Binned, run: Observation) -> Array:
    """The best fit's values, and then those of any draws."""
    return binned.by_draw({run.name: run}) if run.card.draws else binned.expected({run.name: run})[None]


def _rows(
    labels: list[str], binned: Binned, by_draw: Array, noise: Array, allowance: float = 0
) -> list[dict[str, Any]]:
    """A pull is the residual over all its errors: the real figure's noise and allowance, and the model's own."""
    rows = [comparison(*row) for row in zip(labels, by_draw[0], binned.real, noise, binned.use, strict=True)]
    if len(by_draw) > 1:
        variance = (noise**2 + allowance**2) * np.maximum(binned.real, 1) ** 2 + by_draw[1:].var(axis=0)
        for row, pull in zip(rows, (by_draw[0] - binned.real) / np.sqrt(variance + TINY), strict=True):
            row["pull"] = round(float(pull), 2)
    return rows


def score_volumes(runs: Mapping[str, Observation], source: VolumeSource) -> dict[str, Any]:
    table, names = source.table, list(source.settings.runs or ())
    times = {name: runs[name].observing_time_yr for name in names}
    tables = [reach_table(runs[name], cosmology_for(source.settings.cosmology)) for name in names]
    binned = binned_volumes(source, times, mean_table(tables, list(times.values())), _SEED)
    expected = binned.expected(runs)
    is_known = (table.vt > 0) & (table.sigma < _WELL_KNOWN * table.vt)
    scores: dict[str, Any] = {"runs": names, "cells_known_to_25_percent": {}}
    for use in (FITTED, SET_ASIDE, TEST):
        if (chosen := is_known & (source.use == use)).any():
            squares = ((expected - table.vt)[chosen] / table.sigma[chosen]) ** 2
            # A cell that by chance had few found injections states too small an error, which favours a model that is
            # too low. Pearson's χ² takes the variance from the model instead.
            pearsons = squares * table.vt[chosen] / (expected[chosen] + TINY)
            scores["cells_known_to_25_percent"][use] = {
                "cells": int(chosen.sum()),
                "chi_squared_per_cell": rounded(squares.mean()),
                "pearsons_chi_squared_per_cell": rounded(pearsons.mean()),
            }

    def summed(label: str, chosen: Array, use: str = FITTED) -> list[dict[str, Any]]:
        real = table.vt[chosen].sum()
        return (
            [comparison(label, expected[chosen].sum(), real, np.linalg.norm(table.sigma[chosen]) / real, use)]
            if real
            else []
        )

    heaviest, is_aside = table.mass_1[:, 1], source.use != FITTED
    groups = {
        f"primaries of {low:.0f} to {min(high, heaviest.max()):.0f}": (heaviest > low) & (heaviest <= high)
        for low, high in pairwise(_MASS_EDGES)
    }
    if table.by == "chi_eff":
        layer = np.digitize(table.layer.mean(axis=1), _CHI_EFF_EDGES) - 1
        groups = {
            f"χ_eff of {low:g} to {high:g}, primaries below {_LIGHTER_THAN:.0f}": (layer == place)
            & (heaviest < _LIGHTER_THAN)
            for place, (low, high) in enumerate(pairwise(_CHI_EFF_EDGES))
        }
    scores["sums"] = [row for label, chosen in groups.items() for row in summed(label, chosen)]
    scores["sums"] += [row for label, chosen in groups.items() for row in summed(label, chosen & is_aside, SET_ASIDE)]
    if all(runs[name].card.draws for name in names):
        figures = np.vstack([table.vt, table.sigma**2, binned.by_draw(runs)])[:, is_aside]
        axes = np.array([table.mass_1, table.mass_2, table.layer])[:, is_aside, 0]
        scores["pulls_of_set_aside_sums"] = pulls_along_each_axis(figures, axes)
    return scores
