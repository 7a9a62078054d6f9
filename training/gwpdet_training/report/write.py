"""A folder of scores and figures for one or more models."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.console import say
from gwpdet.errors import InvalidInputError
from gwpdet.io.files import written_whole
from gwpdet.network.observation import Observation
from gwpdet.populations.population import Population
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from gwpdet_training.evidence.volumes import read_volumes
from gwpdet_training.injections.sources import Source, read_sources, read_targets
from gwpdet_training.recipe import PaperMethod, Recipe, SimulatedSet
from gwpdet_training.report import figures
from gwpdet_training.report.binned_scores import score_volumes
from gwpdet_training.report.measures import KS_QUANTITIES, Measurer
from gwpdet_training.report.runs import own_recipe, own_volumes, require_same_run, score_run
from gwpdet_training.report.scores import random_populations
from gwpdet_training.report.tables import markdown_table, pull_summary
from gwpdet_training.simulation.detectors import build_network
from gwpdet_training.simulation.shards import binaries_of
from gwpdet_training.simulation.trials import simulate_trials
from gwpdet_training.workspace import Workspace

_PLAIN_THRESHOLD = 10
_SHAPE = ("mass_1_source", "mass_2_source", "chi_eff", "luminosity_distance_gpc")
_UNCHECKED = {"injected_bbh": EXTRINSIC_ANGLES, "injected_nsbh": _SHAPE, "injected_bns": _SHAPE}
_COMPARED_DETECTIONS = 100_000  # so that a tenth of them is known to 1%


def write_report(
    models: Sequence[Observation], recipe: Recipe | None, workspace: Workspace, output: Path, trials: int = 60_000
) -> str:
    """Returns the scores as Markdown. `trials` injections are simulated for the plain SNR thresholds.

    With no recipe, the first model's own is used. A sum is scored run by run, and then on the volumes that it covers.
    """
    first, *others = models
    if (first.is_sum and (others or recipe)) or any(other.is_sum for other in others):
        raise InvalidInputError(
            "a sum is scored by itself, and by its runs' own recipes; leave --beside and --recipe out"
        )
    sections = []
    scores: dict[str, Any] = {}
    for run in first.runs:
        folder = output / run.name if first.is_sum else output
        scored = _report_run([run, *others], recipe or own_recipe(run), workspace, folder, trials)
        sections.append(markdown_table(scored))
        scores |= scored
    runs = {run.name: run for run in first.runs}
    if volumes := {table.file: score_volumes(runs, read_volumes(table, workspace)) for table in own_volumes(first)}:
        scores.setdefault(first.name, {})["volumes"] = volumes
        sections.append(markdown_table({first.name: {"volumes": volumes}}))
    if first.is_sum and (summary := pull_summary(scores)):
        sections.append(summary)
    with written_whole(output / "scores.json") as draft:
        draft.write_text(json.dumps(scores, indent=2) + "\n", encoding="utf-8")
    return "\n\n".join(sections)


def _report_run(
    models: Sequence[Observation], recipe: Recipe, workspace: Workspace, output: Path, trials: int
) -> dict[str, Any]:
    for model in models:
        require_same_run(model, recipe)
    sources = read_sources(recipe, workspace)
    targets = read_targets(recipe, sources)
    measurers = {model.name: Measurer(model, recipe.cosmology) for model in models}
    output.mkdir(parents=True, exist_ok=True)
    scores = {}
    for model in models:
        say(f"Scoring {model.name}")
        scores[model.name] = score_run(model, recipe, sources, targets, workspace)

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
    return scores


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
