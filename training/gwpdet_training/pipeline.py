"""From a recipe to a scored model in a store."""

from importlib.metadata import version
from pathlib import Path

from gwpdet.console import say
from gwpdet_training.export import save
from gwpdet_training.injections.sources import read_sources, read_targets
from gwpdet_training.paper.method import train_paper
from gwpdet_training.reach.method import train_reach
from gwpdet_training.recipe import ReachMethod, Recipe
from gwpdet_training.report.measures import Measurer
from gwpdet_training.report.scores import score
from gwpdet_training.simulation.detectors import build_network
from gwpdet_training.workspace import Workspace


def train(recipe: Recipe, workspace: Workspace, store: Path) -> Path:
    sources = read_sources(recipe, workspace)
    targets = read_targets(recipe, sources)
    detectors = build_network(recipe.simulation, workspace)
    if isinstance(recipe.method, ReachMethod):
        model, training = train_reach(recipe, recipe.method, detectors, sources, targets, workspace)
    else:
        model, training = train_paper(recipe, recipe.method, detectors, sources, targets, workspace)
    say("Scoring")
    provenance = {
        "recipe": recipe.model_dump(exclude={"card"}, exclude_none=True),
        "data_sha256": {source.name: source.sha256 for source in sources},
        "software": {package: version(package) for package in ("gwpdet", "lalsuite", "keras", "tf2onnx")},
        "training": training,
    }
    return save(model, store, provenance, score(Measurer(model, recipe.cosmology), sources, targets))
