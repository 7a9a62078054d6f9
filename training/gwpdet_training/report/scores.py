"""A model's scores against the real data of a recipe."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from gwpdet.cosmology import Cosmology
from gwpdet.injections.campaign import CampaignEfficiency
from gwpdet.populations.mass_basic import PowerLaw
from gwpdet.populations.population import Hyperparameters, Population
from gwpdet.populations.reference import draw_from_priors
from gwpdet.threads import parallel_map
from gwpdet_training.evidence.binned import FITTED, SET_ASIDE, TEST
from gwpdet_training.injections.sources import Source, Target
from gwpdet_training.report.measures import Cells, Measurer, comparison, ks_p_values, pulls_along_each_axis, rounded

_POPULATIONS = 40
_MOST_TRIES = 3000
_LARGEST_ERROR = 0.011
_KS_SEEDS = 20
_KS_LEVEL = 0.01
_MASS_EDGES = (3, 12, 35, 100)


@dataclass(frozen=True)
class RandomPopulation:
    population: Population
    real: CampaignEfficiency


def random_populations(source: Source, cosmology: Cosmology) -> list[RandomPopulation]:
    """Draws from the priors of Callister, Essick & Holz that the injections cover, and fix to about 1%."""
    if source.population is None:
        return []
    lightest, heaviest = source.population.mass.ranges()["mass_1_source"]
    if lightest > 2.001 or heaviest < 99.9 or source.population.redshift.z_max < 1.9:
        return []
    rng, found = np.random.default_rng(0), source.whole.found_only()
    if len(found.found) < _LARGEST_ERROR**-2:
        return []
    glance = found.rows(slice(None, None, 16), 1 / 16)  # a sixteenth of the rows has four times the error
    kept: list[RandomPopulation] = []
    for _ in range(_MOST_TRIES):
        population = Hyperparameters(**draw_from_priors(rng)).as_population()
        if glance.reweight(population, cosmology).relative_error > 5 * _LARGEST_ERROR:
            continue
        real = found.reweight(population, cosmology)
        if real.relative_error <= _LARGEST_ERROR:
            kept.append(RandomPopulation(population, real))
        if len(kept) == _POPULATIONS:
            break
    return kept


def score(measurer: Measurer, sources: list[Source], targets: list[Target]) -> dict[str, Any]:
    references = {}
    for target in targets:
        emulated = measurer.efficiency(target.population)
        references[target.name] = {
            "efficiency": rounded(emulated, 5),
            "target": target.efficiency,
            "relative_error": rounded(emulated / target.efficiency - 1),
            "fitted_to_by_recipe": bool(target.trials),
        }
    by_file = {s.name: _score_source(measurer, s, s.population) for s in sources if s.population}
    return {"reference_efficiencies": references, "injections": by_file}


def _score_source(measurer: Measurer, source: Source, population: Population) -> dict[str, Any]:
    cosmology, aside = measurer.cosmology, source.set_aside.found_only()
    cells = Cells(source.training.found_only().binaries)
    weights = aside.weights(population, cosmology)
    expected = aside.generated * measurer.cell_efficiencies(population, cells)
    variance = np.maximum(expected, 1e-9) * np.square(weights).sum() / weights.sum()
    chi_squared = np.mean((cells.sums(aside.binaries, weights) - expected) ** 2 / variance)

    real = source.set_aside_detections(cosmology)
    smallest = parallel_map(
        lambda seed: min(ks_p_values(measurer.detections(population, seed), real).values()), range(_KS_SEEDS)
    )
    scores: dict[str, Any] = {
        "set_aside": {
            "rows": len(weights),
            "kind": "test rows" if source.test else "validation rows",
            "cells": cells.count,
            "chi_squared_per_cell": rounded(chi_squared),
            "median_smallest_ks_p_value": rounded(np.median(smallest), 2),
            "share_of_seeds_with_ks_above_0.01": float(np.mean(np.array(smallest) > _KS_LEVEL)),
        }
    }
    scores["both_masses_within"] = _by_masses(measurer, source, population)
    if measurer.model.card.draws:
        by_draw = expected * measurer.cell_ratios(population, cells)
        figures = np.vstack([cells.sums(aside.binaries, weights), variance, expected, by_draw])
        scores["pulls_of_set_aside_sums"] = pulls_along_each_axis(figures, cells.places)
    if randoms := random_populations(source, cosmology):
        errors = np.array([measurer.efficiency(r.population) / r.real.efficiency - 1 for r in randoms])
        scores["random_populations"] = {
            "count": len(randoms),
            "rests_on": f"all {int(source.whole.found.sum())} found rows, the fitted ones among them",
            "rms_relative_error": rounded(np.sqrt(np.mean(errors**2))),
            "worst_relative_error": rounded(np.abs(errors).max()),
            "rms_noise_of_injections": rounded(np.sqrt(np.mean([r.real.relative_error**2 for r in randoms]))),
        }
    return scores


def _by_masses(measurer: Measurer, source: Source, population: Population) -> list[dict[str, Any]]:
    """ξ of binaries with both masses in one range, and all else as in the source's own population."""
    lightest, heaviest = population.mass.ranges()["mass_1_source"]
    rows = []
    for low, high in pairwise(_MASS_EDGES):
        if lightest <= low and high <= heaviest * (1 + 1e-6):
            masses = PowerLaw(alpha=-1, m1_min=low, m1_max=high, beta_q=-1, m2_min=low, pairing="joint")
            narrow = population.model_copy(update={"mass": masses})
            emulated = measurer.efficiency(narrow)
            for injections, use in ((source.whole, FITTED), (source.set_aside, TEST if source.test else SET_ASIDE)):
                if (real := injections.reweight(narrow, measurer.cosmology)).efficiency:
                    rows.append(comparison(f"{low} to {high}", emulated, *real, use))
    return rows
