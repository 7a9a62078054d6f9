"""A model against real figures in bins: counts, and sensitive volumes in cells."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from gwpdet.arrays import Array
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.network.observation import Observation
from gwpdet.selection.reach import reach_table
from gwpdet_training.evidence.binned import FITTED, SET_ASIDE, TEST
from gwpdet_training.evidence.counts import binned_counts
from gwpdet_training.evidence.volumes import VolumeSource, binned_volumes
from gwpdet_training.evidence_recipe import Counts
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
    real, expected = binned.real, binned.expected({run.name: run})
    noise = 1 / np.sqrt(np.maximum(real, 1))
    if is_nested and span:
        own = int(np.argmin(np.abs(np.log(np.array(counts.edges) / span.own))))
        # One set of injections holds the other, so only their difference is noisy.
        noise = np.sqrt(np.abs(noise**2 - noise[own] ** 2))
        rows = zip(counts.edges, expected * real[own] / expected[own], real, noise, binned.use, strict=True)
        return [comparison(f"below {far:g} a year", *rest) for far, *rest in rows if far != counts.edges[own]]
    if counts.generated is None:
        expected *= real.sum() / expected.sum()
    labels = (f"{low:g} to {high:g}" for low, high in pairwise(counts.edges))
    return [comparison(*row) for row in zip(labels, expected, real, noise, binned.use, strict=True)]


def score_volumes(runs: Mapping[str, Observation], source: VolumeSource) -> dict[str, Any]:
    table, names = source.table, list(source.settings.runs or ())
    times = {name: runs[name].observing_time_yr for name in names}
    tables = [reach_table(runs[name], cosmology_for(source.settings.cosmology)) for name in names]
    binned = binned_volumes(source, times, np.average(tables, axis=0, weights=list(times.values())), _SEED)
    expected = binned.expected(runs)
    is_known = (table.vt > 0) & (table.sigma < _WELL_KNOWN * table.vt)
    scores: dict[str, Any] = {"runs": names, "cells_known_to_25_percent": {}}
    for use in (FITTED, SET_ASIDE, TEST):
        if (chosen := is_known & (source.use == use)).any():
            chi_squared = np.mean(((expected - table.vt)[chosen] / table.sigma[chosen]) ** 2)
            scores["cells_known_to_25_percent"][use] = {
                "cells": int(chosen.sum()),
                "chi_squared_per_cell": rounded(chi_squared),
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
        figures = np.array([table.vt, table.sigma**2, expected, binned.model_errors(runs)])[:, is_aside]
        axes = np.array([table.mass_1, table.mass_2, table.layer])[:, is_aside, 0]
        scores["pulls_of_set_aside_sums"] = pulls_along_each_axis(figures, axes)
    return scores
