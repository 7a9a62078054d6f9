"""The steps in order: simulate, learn the simulation, fit the averages and the heavy binaries, calibrate,
average over tilts, export.
"""

import io
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import lal
import numpy as np

from gwpdet.arrays import Array
from gwpdet.console import say
from gwpdet.network.card import DRAWS, GraphKind
from gwpdet.network.model import Model
from gwpdet.network.tilt_rule import TiltRule
from gwpdet.threads import parallel_map
from gwpdet_training.evidence.volumes import VolumeSource
from gwpdet_training.export import assemble
from gwpdet_training.fitting import pack
from gwpdet_training.injections.sources import Source, Target
from gwpdet_training.measurement import with_measurement_data
from gwpdet_training.reach.calibration import Calibration, RunEvidence
from gwpdet_training.reach.graphs import CalibratedNetwork, trunk_graph
from gwpdet_training.reach.heavy_fit import fit_heavy_reach
from gwpdet_training.reach.isotropic import fit_isotropic, isotropic_region
from gwpdet_training.reach.network import ReachNetwork
from gwpdet_training.reach.orientations import with_angles_to_fit
from gwpdet_training.reach.simulated import fit_means, learn_runs
from gwpdet_training.reach.thresholds import threshold_law
from gwpdet_training.recipe import JointRecipe
from gwpdet_training.simulation.detectors import Network
from gwpdet_training.workspace import Workspace

# A head with a larger misfit would break the averaging promise, so quadrature takes its place. The inclined head's is
# largest at extreme masses and spins, and the isotropic head's adds to that of the averaged head.
WORST_MISFITS: dict[GraphKind, float] = {"inclined": 2.0, "isotropic": 0.8}
_DECLINATION_NODES = 24  # a lone detector's blind spots are narrow


class RunData(NamedTuple):
    """What one run's recipe names, read from the data folder."""

    detectors: Network
    sources: list[Source]
    targets: list[Target]


def train_together(
    joint: JointRecipe, data: Sequence[RunData], volumes: Sequence[VolumeSource], workspace: Workspace
) -> list[tuple[Model, dict[str, Any]]]:
    """Each run's model, and what its card should say of the training."""
    simulated, settings = learn_runs(joint, [run.detectors for run in data], workspace)
    misfits = fit_means(simulated, joint, settings, workspace)
    if joint.method.heavy:
        say("Fitting the reach of heavy binaries")
        fit_heavy_reach(simulated[0], joint.method.heavy, settings, workspace)
    runs = []
    for run, own in zip(simulated, data, strict=True):
        is_summed = any(run.recipe.card.name in (source.settings.runs or ()) for source in volumes)
        runs.append(RunEvidence(run, own.sources, own.targets, threshold_law(run.recipe, *own, is_summed)))

    say("Calibrating")
    evidence: list[Any] = [
        joint.model_dump(exclude={"recipes": {"__all__": {"card", "level_error"}}}, exclude_none=True)
    ]
    evidence += [[source.sha256 for source in volumes], [source.sha256 for run in data for source in run.sources]]
    prior = simulated[0].network.trunk.steps.prior_root()
    evidence += [prior, [recipe.card.observing_time_yr for recipe in joint.recipes]]
    complete = [source for run in data for source in run.sources if source.population is None]
    evidence += [with_angles_to_fit(source.training.binaries)[0] for source in complete]
    folder = workspace.folder("calibration", *settings, *evidence)
    coefficients, scores = Calibration(joint, runs, volumes).fit(folder)

    say("Fitting the average over tilts")

    def over_tilts(index: int) -> float:
        checkpoint = folder / f"isotropic-{index}.npz"
        return fit_isotropic(simulated[index].network, coefficients[index, 0], joint.method, joint.seed, checkpoint)

    for by_head, misfit in zip(misfits, parallel_map(over_tilts, range(len(runs))), strict=True):
        by_head["isotropic"] = round(misfit, 2)

    say("Exporting")
    trunk = trunk_graph(simulated[0].network.trunk, simulated[0].probes)
    return [
        (_model(run, own, trunk, misfit), _record(run, scores, misfit))
        for run, own, misfit in zip(runs, coefficients, misfits, strict=True)
    ]


def _record(run: RunEvidence, log_evidence: dict[str, float], misfits: Mapping[str, float]) -> dict[str, Any]:
    record: dict[str, Any] = {"log_evidence_by_weight_decay": log_evidence, "largest_misfit_of_means": misfits}
    search = run.simulated.detectors.settings.search
    return record | ({"fitted_search": search.model_dump()} if search and run.simulated.recipe.network_counts else {})


def _model(run: RunEvidence, coefficients: Array, trunk: bytes, misfits: Mapping[str, float]) -> Model:
    network, recipe = run.simulated.network, run.simulated.recipe
    heads = [kind for kind in network.heads if kind not in WORST_MISFITS or misfits[kind] <= WORST_MISFITS[kind]]
    graphs = CalibratedNetwork(network, coefficients, run.law.shift_per_log).graphs(heads, run.simulated.probes)
    coverage, rule = network.trunk.coverage, recipe.card.tilt_rule
    if coverage.ends_with_the_band and rule == TiltRule():  # a recipe's own rule is kept as it is
        rule = rule.near_the_band_edge(1 / (coverage.low_frequency * lal.MTSUN_SI))
    span = run.law.range
    own_snr = span.own if span and span.option == "snr_threshold" else recipe.simulation.snr_threshold
    return assemble(
        with_measurement_data(recipe.card, own_snr).model_copy(update={"tilt_rule": rule}),
        "reach",
        network.ceiling,
        {"trunk": trunk, **graphs},
        weights=packed_weights(network, coefficients),
        threshold_range=run.law.range,
        draws=DRAWS,
        least_model_error=recipe.level_error,
        isotropic_region=isotropic_region(coverage) if "isotropic" in heads else None,
        declination_nodes=_DECLINATION_NODES,
    )


def packed_weights(network: ReachNetwork, coefficients: Array) -> bytes:
    """With these, a later release can export other graphs and train nothing again."""
    arrays = {"correction": coefficients}
    parts: dict[Any, Any] = {"trunk": network.trunk, "reach": network.reach}
    if network.trunk.heavy is not None:
        parts["heavy"] = network.trunk.heavy
    for name, part in (parts | network.heads).items():
        arrays |= pack(part.trainable_variables, name)
    content = io.BytesIO()
    np.savez(content, **arrays)
    return content.getvalue()
