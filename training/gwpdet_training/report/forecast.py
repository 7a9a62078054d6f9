"""A model that is based on simulation alone, against a simulation that it has not seen."""

from itertools import pairwise
from typing import Any

import numpy as np

from gwpdet.arrays import Array
from gwpdet.network.observation import Observation
from gwpdet_training.recipe import ReachMethod, Recipe
from gwpdet_training.report.measures import comparison, rounded
from gwpdet_training.simulation.curves import DISTANCE_BINS, simulate_curves
from gwpdet_training.simulation.detectors import finely_resolved
from gwpdet_training.simulation.shards import Shard, binaries_of
from gwpdet_training.workspace import Workspace

_WAVEFORMS, _MASS_BINS = 4000, 6
_FRESH = 2**31  # no recipe's seed is this large
_FAINT = 0.01  # a binary whose volume is under this share of the mean in its range of mass counts for less


def score_forecast(run: Observation, recipe: Recipe, workspace: Workspace) -> dict[str, Any]:
    """Return the rms error of P, and the model's Euclidean volumes over the simulated ones in ranges of total mass.

    Args:
        run: The model.
        recipe: Gives the simulation and the domain.
        workspace: Where the noise curves are, and the fresh simulation is kept.
    """
    detectors = finely_resolved(recipe.simulation, workspace)
    count = min(_WAVEFORMS, recipe.method.waveforms) if isinstance(recipe.method, ReachMethod) else _WAVEFORMS
    campaign = simulate_curves(detectors, recipe.card.domain, count, 1, _FRESH + recipe.seed, workspace)
    campaign = _without_equal_masses_that_spin(campaign)
    binaries, simulated = binaries_of(campaign), campaign["detected"].T
    distances = np.exp(campaign["log_reach"] + campaign["log_offset"].T)
    emulated = np.array([run.run("full", binaries.replace(luminosity_distance_gpc=d)) for d in distances]) / run.ceiling
    shells = distances.astype(float) ** 3 * np.diff(DISTANCE_BINS)[:, None]
    simulated_volumes = (shells * simulated).sum(axis=0)
    emulated_volumes = (shells * emulated).sum(axis=0)

    total = binaries.mass_1_detector + binaries.mass_2_detector
    rows = []
    for low, high in pairwise(np.quantile(total, np.linspace(0, 1, _MASS_BINS + 1))):
        chosen = (total >= low) & (total <= high)
        rows.append(_compare_volumes(f"{low:.0f} to {high:.0f}", emulated_volumes[chosen], simulated_volumes[chosen]))
    return {
        "binaries": count,
        "rms_error_of_pdet": rounded(np.sqrt(np.mean((emulated - simulated) ** 2))),
        "volume_by_total_mass": rows,
    }


def _without_equal_masses_that_spin(campaign: Shard) -> Shard:
    """IMRPhenomXPHM gives those the wrong ringdown, though it is right for masses that differ by one part in 10¹²."""
    binaries = binaries_of(campaign)
    is_wrong = (binaries.mass_ratio == 1) & (binaries.a_1 + binaries.a_2 > 0)
    return {name: column[~is_wrong] for name, column in campaign.items()}


def _compare_volumes(label: str, emulated: Array, simulated: Array) -> dict[str, Any]:
    """Compare the sums of some binaries' volumes, with weights that make all but the faintest count alike.

    The unit of each is the model's own volume, because the simulated one depends on phases that no model sees, and
    would bias the sums. The unit has a floor. Without it, a few signals that have all but left the band, and whose
    volumes are tiny and off by a large factor, would decide the score, and it would change with every training.
    """
    units = emulated + _FAINT * simulated.mean()
    emulated, simulated = emulated / units, simulated / units
    residuals = simulated / simulated.sum() - emulated / emulated.sum()
    return comparison(label, emulated.sum(), simulated.sum(), float(np.linalg.norm(residuals)), "set aside")
