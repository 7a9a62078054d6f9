"""From recipes to networks that have learnt their simulations. Every step resumes from the cache."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from gwpdet.binaries.table import Binaries
from gwpdet.console import progress, say
from gwpdet.errors import InvalidInputError
from gwpdet.threads import parallel_map
from gwpdet_training.reach.average import MEANS, MeanFit, covering_inputs
from gwpdet_training.reach.learning import learn_simulations
from gwpdet_training.reach.network import ReachNetwork
from gwpdet_training.recipe import JointRecipe, ReachMethod, Recipe
from gwpdet_training.simulation.coverage import Coverage
from gwpdet_training.simulation.curves import simulate_curves
from gwpdet_training.simulation.detectors import Network
from gwpdet_training.simulation.shards import Shard, binaries_of
from gwpdet_training.simulation.waveforms import SCALES_WITH_MASS_FROM
from gwpdet_training.workspace import Workspace

_ARCHITECTURE = 4  # part of the cache keys, so that checkpoints of another shape are ignored


@dataclass(frozen=True)
class SimulatedRun:
    recipe: Recipe
    detectors: Network
    network: ReachNetwork
    probes: Binaries  # near their threshold, for checking an export


def learn_runs(
    joint: JointRecipe, detectors: list[Network], workspace: Workspace
) -> tuple[list[SimulatedRun], list[Any]]:
    """The runs, and the settings that made them."""
    method, domain = joint.method, joint.recipes[0].card.domain
    coverage, *others = (Coverage(domain, recipe.simulation.lowest_frequency) for recipe in joint.recipes)
    if any(other.total_masses != coverage.total_masses for other in others):
        message = "signals in this domain end below the band, so the runs need the same lowest frequency"
        raise InvalidInputError(f"{message}; or train each by itself", field="recipes")
    if method.heavy and not (coverage.ends_with_the_band and coverage.total_masses[1] > 2 * SCALES_WITH_MASS_FROM):
        message = "needs a domain whose heaviest signals end below the band, at over 600 solar masses; leave it out"
        raise InvalidInputError(message, field="method.heavy")
    runs: list[SimulatedRun] = []
    campaigns = []
    settings: list[Any] = [_ARCHITECTURE, domain, joint.seed, method.width, method.steps]
    for index, (recipe, observing) in enumerate(zip(joint.recipes, detectors, strict=True)):
        own = recipe.method
        assert isinstance(own, ReachMethod)
        say(f"Simulating {recipe.card.name}")
        campaigns.append(
            simulate_curves(observing, recipe.card.domain, own.waveforms, own.skies, recipe.seed, workspace)
        )
        trunk = runs[0].network.trunk if runs else None
        network = ReachNetwork(coverage, recipe.ceiling or observing.ceiling, method.width, joint.seed + index, trunk)
        runs.append(SimulatedRun(recipe, observing, network, _probes(campaigns[-1])))
        settings += [observing.fingerprint, recipe.seed, own.waveforms, own.skies]

    say("Learning the simulation")
    networks = [run.network for run in runs]
    learn_simulations(networks, campaigns, method.steps, joint.seed, workspace.folder("network", *settings))
    return runs, settings


def fit_means(
    runs: list[SimulatedRun], joint: JointRecipe, settings: list[Any], workspace: Workspace
) -> list[dict[str, float]]:
    """For each run and head, its largest misfit, as a share of what the averaging promise allows."""
    say("Fitting the averages over angles")
    method = joint.method
    inputs = covering_inputs(runs[0].network, method.average_binaries, joint.seed)
    fits = [
        MeanFit(
            run.network,
            kind,
            inputs,
            method,
            joint.seed,
            workspace.folder("average", *settings, method.average_binaries, method.average_steps, index),
        )
        for kind in MEANS
        for index, run in enumerate(runs)
    ]
    with progress("Fitting the averages", len(fits)) as advance:

        def fit(one: MeanFit) -> float:
            misfit = one.run()
            advance(1)
            return round(misfit, 2)

        misfits = parallel_map(fit, fits)
    return [dict(zip(MEANS, misfits[index :: len(runs)], strict=True)) for index in range(len(runs))]


def _probes(campaign: Shard) -> Binaries:
    probes = binaries_of(campaign).replace(luminosity_distance_gpc=np.exp(campaign["log_reach"] - 0.3))[:4096]
    # Where the waveform jumps, at the most unequal masses, float32's own rounding can pass the export's tolerance.
    return probes[probes.mass_ratio > 0.05].map(np.copy)
