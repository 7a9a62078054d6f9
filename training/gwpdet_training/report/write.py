"""A folder of scores and figures for one or more models."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.console import say
from gwpdet.files import written_whole
from gwpdet.network.model import Model
from gwpdet.populations.population import Population
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from gwpdet_training.injections.sources import Source, read_sources, read_targets
from gwpdet_training.recipe import PaperMethod, Recipe, SimulatedSet
from gwpdet_training.report import figures
from gwpdet_training.report.measures import KS_QUANTITIES, Measurer
from gwpdet_training.report.scores import random_populations, score
from gwpdet_training.simulation.detectors import build_network
from gwpdet_training.simulation.shards import binaries_of
from gwpdet_training.simulation.trials import simulate_trials
from gwpdet_training.workspace import Workspace

_PLAIN_THRESHOLD = 10
_SHAPE = ("mass_1_source", "mass_2_source", "chi_eff", "luminosity_distance_gpc")
_UNCHECKED = {"injected_bbh": EXTRINSIC_ANGLES, "injected_nsbh": _SHAPE, "injected_bns": _SHAPE}
_COMPARED_DETECTIONS = 100_000  # so that a tenth of them is known to 1%


def write_report(models: list[Model], recipe: Recipe, workspace: Workspace, output: Path, trials: int = 60_000) -> str:
    """Returns the scores as a Markdown table. `trials` injections are simulated for the plain SNR thresholds."""
    sources = read_sources(recipe, workspace)
    targets = read_targets(recipe, sources)
    measurers = {model.card.name: Measurer(model, recipe.cosmology) for model in models}
    output.mkdir(parents=True, exist_ok=True)
    scores = {}
    for name, measurer in measurers.items():
        say(f"Scoring {name}")
        scores[name] = score(measurer, sources, targets)

    say("Drawing")
    for index, source in enumerate(source for source in sources if source.population):
        for name, figure in _against_injections(measurers, source, recipe, workspace, trials).items():
            figures.save(figure, output / f"{name}{f'-{index + 1}' if index else ''}.png")
    unchecked = {
        name: (quantities, _detections(measurers, Population.parse(REFERENCE_POPULATIONS[name]), _COMPARED_DETECTIONS))
        for name, quantities in _UNCHECKED.items()
    }
    figures.save(figures.unchecked(unchecked), output / "unchecked.png")
    first, *others = measurers
    for other in others:
        scores[other][f"largest_difference_from_{first}_in_a_decile"] = {
            name: {quantity: _largest_difference(samples[first], samples[other], quantity) for quantity in quantities}
            for name, (quantities, samples) in unchecked.items()
        }
    with written_whole(output / "scores.json") as draft:
        draft.write_text(json.dumps(scores, indent=2) + "\n", encoding="utf-8")
    return _table(scores)


def _detections(measurers: dict[str, Measurer], population: Population, count: int) -> dict[str, Binaries]:
    return {name: measurer.detections(population, 0, count) for name, measurer in measurers.items()}


def _against_injections(
    measurers: dict[str, Measurer], source: Source, recipe: Recipe, workspace: Workspace, trials: int
) -> dict[str, Any]:
    first_name, first = next(iter(measurers.items()))
    population = source.population
    assert population is not None
    real, samples = source.set_aside_detections(first.cosmology), _detections(measurers, population, 10_000)
    plain = {first_name: samples[first_name]} | _plain_thresholds(population, recipe, workspace, trials)
    overall = ("mass_1_source", "mass_2_source", "mass_ratio", "a_1", "chi_eff", "luminosity_distance_gpc")
    many = plain | {first_name: first.detections(population, 0, _COMPARED_DETECTIONS)}
    drawn = {
        "distributions": figures.distributions("Detections against set-aside injections", KS_QUANTITIES, samples, real),
        "thresholds": figures.distributions("Plain SNR thresholds against set-aside injections", overall, plain, real),
        "shells": figures.shells(many, source.detections(source.whole, first.cosmology)),
    }
    if randoms := random_populations(source, first.cosmology):
        emulated = {name: np.array([m.efficiency(r.population) for r in randoms]) for name, m in measurers.items()}
        reweighted, errors = np.transpose([r.real for r in randoms])
        drawn["efficiencies"] = figures.efficiencies(reweighted, errors, emulated)
    return drawn


def _plain_thresholds(population: Population, recipe: Recipe, workspace: Workspace, trials: int) -> dict[str, Binaries]:
    network = build_network(recipe.simulation, workspace)
    wanted = SimulatedSet(kind="pipeline", population=population, count=trials)
    method = PaperMethod(kind="paper", sets=[wanted], cut_detectors=network.names)
    (shard,) = simulate_trials(network, recipe, method, workspace)
    return {
        f"{kind.capitalize()} SNR above {_PLAIN_THRESHOLD}": binaries_of(shard)[shard[f"{kind}_snr"] > _PLAIN_THRESHOLD]
        for kind in ("optimal", "observed")
    }


def _largest_difference(first: Binaries, other: Binaries, quantity: str) -> float:
    """Relative, in the other model's share of the detections in each of the first's deciles."""
    edges = np.quantile(getattr(first, quantity), np.arange(1, 10) / 10)
    shares = np.bincount(np.searchsorted(edges, getattr(other, quantity)), minlength=10) / len(other)
    return round(float(max(10 * shares - 1, key=abs)), 2)


def _rows(scores: dict[str, Any]) -> dict[str, str]:
    rows = {}
    for file, scored in scores["injections"].items():
        if randoms := scored.get("random_populations"):
            rows[f"ξ of {randoms['count']} random populations, rms ({file})"] = f"{randoms['rms_relative_error']:.2%}"
            rows[f"The worst of them ({file})"] = f"{randoms['worst_relative_error']:.2%}"
        aside = scored["set_aside"]
        rows[f"χ² per cell, {aside['rows']} {aside['kind']} ({file})"] = f"{aside['chi_squared_per_cell']:.2f}"
        rows[f"Smallest KS p-value, median over seeds ({file})"] = f"{aside['median_smallest_ks_p_value']:.2g}"
        rows[f"Seeds with it above 0.01 ({file})"] = f"{aside['share_of_seeds_with_ks_above_0.01']:.0%}"
    return rows | {
        f"ξ of {name}": f"{r['relative_error']:+.2%}" for name, r in scores["reference_efficiencies"].items()
    }


def _table(scores: dict[str, Any]) -> str:
    columns = [_rows(scored) for scored in scores.values()]
    lines = [["Measure", *scores], ["---"] * (len(scores) + 1)]
    lines += [[measure, *(column[measure] for column in columns)] for measure in columns[0]]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
