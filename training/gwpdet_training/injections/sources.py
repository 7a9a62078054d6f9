"""The real data that a recipe names, read and split once."""

from dataclasses import dataclass

import numpy as np

from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.injections.campaign import InjectionCampaign
from gwpdet.injections.lvk_files import read_injection_file
from gwpdet.io.files import sha256
from gwpdet.network.observing_runs import runs_during
from gwpdet.populations.population import Population
from gwpdet_training.recipe import InjectionFile, Recipe, Reference
from gwpdet_training.workspace import Workspace


@dataclass(frozen=True)
class Source:
    name: str
    sha256: str
    population: Population | None
    whole: InjectionCampaign
    training: InjectionCampaign
    validation: InjectionCampaign
    test: InjectionCampaign | None
    lacks_rows: bool = True  # some of the injections that were generated

    @property
    def set_aside(self) -> InjectionCampaign:
        return self.test or self.validation

    def set_aside_detections(self, cosmology: Cosmology) -> Binaries:
        return self.detections(self.set_aside, cosmology)

    def detections(self, injections: InjectionCampaign, cosmology: Cosmology) -> Binaries:
        """The found rows, thinned to follow the population if it is not their parent."""
        found = injections.found_only()
        if self.population is None:
            return found.binaries
        weights = found.weights(self.population, cosmology)
        return found.binaries[np.random.default_rng(0).random(len(weights)) * weights.max() < weights]


@dataclass(frozen=True)
class Target:
    """A reference population with its efficiency settled."""

    name: str
    population: Population
    efficiency: float
    trials: float | None


def read_sources(recipe: Recipe, workspace: Workspace) -> list[Source]:
    sources = []
    for entry in recipe.injections:
        settings = (cosmology_for(recipe.cosmology), entry.far_threshold, entry.snr_threshold)
        path = workspace.file(entry.file)
        in_file = read_injection_file(path, *settings)
        whole = _own_rows(in_file, entry, recipe)
        test = None
        if entry.test_file and workspace.has(entry.test_file):
            test = _own_rows(read_injection_file(workspace.file(entry.test_file), *settings), entry, recipe)
        training, validation = whole.split(entry.validation_every)
        lacks_rows = len(in_file.found) < in_file.generated
        sources.append(
            Source(entry.file, sha256(path), entry.population, whole, training, validation, test, lacks_rows)
        )
    return sources


def _own_rows(injections: InjectionCampaign, entry: InjectionFile, recipe: Recipe) -> InjectionCampaign:
    names = [entry.run] if entry.run else runs_during([(e.start_gps, e.end_gps) for e in recipe.simulation.epochs])
    held = [] if injections.row_runs is None else sorted(set(injections.row_runs.tolist()) - {""})
    if set(names) & set(held):
        injections = injections.of_runs(names)
    elif entry.run:
        raise InvalidInputError(
            f"{entry.file} has no rows of {entry.run}; it has {held or 'no times or names of runs'}"
        )
    if not injections.found.any():
        raise InvalidInputError(f"no injection of {' or '.join(names)} in {entry.file} passes the threshold")
    return injections


def read_targets(recipe: Recipe, sources: list[Source]) -> list[Target]:
    cosmology = cosmology_for(recipe.cosmology)
    return [
        Target(ref.name, ref.population, ref.efficiency or _reweighted(ref, sources, cosmology), ref.trials)
        for ref in recipe.references
        if not ref.sensitive_vt
    ]


def _reweighted(reference: Reference, sources: list[Source], cosmology: Cosmology) -> float:
    estimates = [source.training.reweight(reference.population, cosmology) for source in sources]
    best = min(estimates, key=lambda estimate: estimate.relative_error, default=None)
    if best is None or not np.isfinite(best.relative_error):
        raise InvalidInputError(f"no injections cover the reference {reference.name!r}; give its efficiency")
    return best.efficiency
