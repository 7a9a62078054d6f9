"""Each binary's detections in shells of redshift out to its horizon, from a few evaluations of the network.

The network is run at a few redshifts, the nodes, and P is interpolated from them to the middle of every shell. A
shell's detections are its mergers times P and the observing time. Their sum over the shells is the binary's VT.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array, Namespace, namespace_of
from gwpdet.binaries.table import TILTS, Binaries
from gwpdet.catalogues.history import Births, History
from gwpdet.catalogues.shell_grid import MIDDLE_ROOTS, ShellGrid, shell_grid_for
from gwpdet.cosmology import Cosmology
from gwpdet.network.averaging import Plan, missing_angles
from gwpdet.network.observation import Observation
from gwpdet.populations.redshift import LARGEST_REDSHIFT
from gwpdet.selection.reach import horizon

_USUAL_NODES = 20
_NODES_TO_HIGH_REDSHIFT = 32
_HIGH_REDSHIFT = 3.0  # past this, the redshifted masses move through the detectors' band as well
_NODES_WITHOUT_HORIZON = 160  # a network with no built-in fall has no horizon to scale the nodes to
HEAVY_NODE_FACTOR = 5  # the heaviest binaries get this many times the nodes

_DEPTH_OFFSET = 0.5  # added to −ln(P / ceiling), so that its logarithm is finite where P is at the ceiling
_LARGEST_LOG_DEPTH = 3.7  # P stops falling at about e⁻⁴⁰, which float32 still holds


class ShellDetections(NamedTuple):
    """Some binaries' mergers and detections in their shells.

    Args:
        grid: The shells of every possible horizon.
        rungs: The rung of each binary's horizon in that grid.
        mergers: ∫ ψ dV_c / (1 + z) in Gpc³, by binary and shell.
        detections: For each run, the mergers times P and the run's observing time, in Gpc³ yr.
        probability_at_end: P at the grid's farthest redshift, by run and binary. It is zero if the horizon is nearer.
    """

    grid: ShellGrid
    rungs: Array
    mergers: Array
    detections: list[Array]
    probability_at_end: Array

    def middle_redshifts(self, xp: Namespace) -> Array:
        """Return the redshift in the middle of each shell, by binary and shell. `xp` is NumPy or JAX."""
        return xp.asarray(self.grid.middles)[self.rungs]


def detections_by_shell(
    xp: Namespace,
    model: Observation,
    binaries: Binaries,
    births: Births,
    history: History,
    cosmology: Cosmology,
    probability: Callable[[Binaries], Array] | None = None,
    precise_tail: bool = False,
) -> ShellDetections:
    """Return each binary's mergers and detections in shells of redshift.

    Args:
        xp: NumPy or JAX.
        model: The run or sum of runs that observes the binaries.
        binaries: Their source-frame masses and their spins are used, and their redshifts are not.
        births: Their delay times and metallicities.
        history: Gives the merger rate ψ.
        cosmology: Gives the distances and volumes.
        probability: Gives P by run and row, for a table in which each binary is repeated at its nodes. By default,
            ONNX Runtime does.
        precise_tail: Make the farthest shells precise too, for binaries that lack tilts, at about ten times the cost.
    """
    grid = shell_grid_for(cosmology, farthest_redshift(model, binaries))
    reach = xp.minimum(horizon(xp, model, cosmology, binaries), history.farthest_merger(xp, births))
    rungs = grid.rungs_for(xp, reach)
    horizons = xp.asarray(grid.horizons)[rungs, None]
    mergers = grid.mergers(xp, rungs, history, births)

    def probability_at_nodes(chosen: Binaries, their_horizons: Array, node_count: int) -> Array:
        """Return P by run, binary and node."""
        at_nodes = at_redshifts(xp, chosen, their_horizons * _node_fractions(node_count), cosmology)
        if probability is None:
            missing = np.repeat(missing_angles(chosen), node_count)
            every_row = np.ones(len(at_nodes), bool)
            by_run = Plan(model, at_nodes, missing, every_row, precise_tail).by_run()
        else:
            by_run = probability(at_nodes)
        return by_run.reshape(-1, len(chosen), node_count)

    usual_count = nodes_for(model, binaries)
    finer_count = HEAVY_NODE_FACTOR * usual_count
    is_heavy = needs_more_nodes(model, binaries)
    if xp is np:
        log_depths = np.empty((len(model.runs), *mergers.shape), np.float32)
        at_horizon = np.empty((len(model.runs), len(binaries)))
        for is_chosen, node_count in ((~is_heavy, usual_count), (is_heavy, finer_count)):
            if is_chosen.any():
                at_nodes = probability_at_nodes(binaries[is_chosen], horizons[is_chosen], node_count)
                log_depths[:, is_chosen] = _log_depths_in_shells(xp, model, at_nodes)
                at_horizon[:, is_chosen] = at_nodes[:, :, -1]
    else:
        # JAX's shapes cannot depend on values, so every binary gets the finer nodes. The usual ones are among them.
        at_finer_nodes = probability_at_nodes(binaries, horizons, finer_count)
        at_usual_nodes = at_finer_nodes[..., HEAVY_NODE_FACTOR - 1 :: HEAVY_NODE_FACTOR]
        from_finer_nodes = _log_depths_in_shells(xp, model, at_finer_nodes)
        log_depths = xp.where(is_heavy[:, None], from_finer_nodes, _log_depths_in_shells(xp, model, at_usual_nodes))
        at_horizon = at_finer_nodes[:, :, -1]

    detections = [
        _exposure(xp, run, log_depth) * mergers for run, log_depth in zip(model.runs, log_depths, strict=True)
    ]
    return ShellDetections(grid, rungs, mergers, detections, probability_at_end=at_horizon * (rungs == 0))


def _node_fractions(node_count: int) -> Array:
    """Return the redshifts at which the network is run, as fractions of the horizon's."""
    return (np.arange(1, node_count + 1) / node_count) ** 2


def _log_depths_in_shells(xp: Namespace, model: Observation, at_nodes: Array) -> Array:
    """Return ln(offset − ln(P / ceiling)) by run, binary and shell, from P by run, binary and node.

    That is what the spline interpolates, because it is nearly straight far away.
    """
    ceilings = np.array([[[run.ceiling]] for run in model.runs])
    share_of_ceiling = xp.maximum((at_nodes / ceilings).astype(np.float32), TINY)
    log_depth_at_nodes = xp.log(_DEPTH_OFFSET - xp.log(share_of_ceiling))
    # Each binary has a matrix product of its own, which adds in the same order however many binaries there are.
    return (log_depth_at_nodes[:, :, None] @ _spline_weights(at_nodes.shape[2]))[:, :, 0]


def _exposure(xp: Namespace, run: Observation, log_depth: Array) -> Array:
    """Return one run's P × observing time in years, from its `_log_depths_in_shells`."""
    depth = xp.exp(xp.clip(log_depth, -np.inf, _LARGEST_LOG_DEPTH))  # NumPy's `clip` is twice as quick as `minimum`
    return xp.exp(math.log(run.ceiling * run.observing_time_yr) + _DEPTH_OFFSET - depth)


@cache
def _spline_weights(node_count: int) -> Array:
    """Return the weights of a cubic spline, by node and shell. Shells nearer than the first node take its value."""
    from scipy.interpolate import CubicSpline  # slow to import

    node_roots = np.sqrt(_node_fractions(node_count))
    splines = CubicSpline(node_roots, np.eye(node_count))
    weights = splines(np.maximum(MIDDLE_ROOTS, node_roots[0]))
    return weights.T.astype(np.float32, order="C")


def farthest_redshift(model: Observation, binaries: Binaries) -> float:
    """Return the redshift at which VT stops.

    Args:
        model: The run or sum of runs. VT usually stops where its domain ends.
        binaries: If they are magnified, VT goes further. The network knows only detector-frame masses and distance,
            and a lens brings a far binary within those.
    """
    if binaries.magnification is not None and model.has_average:
        return LARGEST_REDSHIFT
    return model.farthest_redshift


def nodes_for(model: Observation, binaries: Binaries) -> int:
    """Return the number of redshifts at which the network is run, for a binary that is not among the heaviest.

    Args:
        model: The run or sum of runs.
        binaries: The table, which matters only if it is magnified.
    """
    if not model.has_average:
        return _NODES_WITHOUT_HORIZON
    if farthest_redshift(model, binaries) > _HIGH_REDSHIFT:
        return _NODES_TO_HIGH_REDSHIFT
    return _USUAL_NODES


def needs_more_nodes(model: Observation, binaries: Binaries) -> Array:
    """Return which binaries are so heavy that redshift takes them out of the band. Their P falls abruptly there.

    Args:
        model: The run or sum of runs. If its network has no built-in fall, every binary has enough nodes already.
        binaries: The table to test.
    """
    heaviest_usual = model.domain.mass_max / 2 if model.has_average else np.inf
    return binaries.mass_1_source + binaries.mass_2_source > heaviest_usual


def at_redshifts(xp: Namespace, binaries: Binaries, z: Array, cosmology: Cosmology) -> Binaries:
    """Return a table in which each binary is repeated at several redshifts, with its source-frame masses kept.

    Args:
        xp: NumPy or JAX.
        binaries: The binaries to repeat.
        z: A row of redshifts for each binary. The new table is in the order of `z.ravel()`.
        cosmology: Gives the distances.
    """
    columns = {
        name: namespace_of(column).repeat(column, z.shape[1])
        for name, column in binaries.source_frame_columns().items()
        if name != "redshift"
    }
    return Binaries.from_source_frame(xp, cosmology, **columns, redshift=z.ravel())


def with_missing_tilts_at(binaries: Binaries, cosine: float) -> Binaries:
    """Return the binaries with every tilt that was left out set to one value.

    Args:
        binaries: A table in which a tilt may be None, or NaN in some rows.
        cosine: The cosine that those tilts get.
    """
    tilts = {}
    for name in TILTS:
        tilt = getattr(binaries, name)
        tilts[name] = np.full(len(binaries), cosine) if tilt is None else np.nan_to_num(tilt, nan=cosine)
    return binaries.replace(**tilts)


def unsearched_shares(xp: Namespace, model: Observation, binaries: Binaries, shells: ShellDetections) -> Array:
    """Return the share of each binary's VT that lies below the template bank, by run and binary.

    Args:
        xp: NumPy or JAX.
        model: The run or sum of runs.
        binaries: The binaries, at a redshift near zero.
        shells: Their detections in that model.

    Returns:
        The shares, or None if every binary is within the bank at every redshift.
    """
    # A binary that is within the bank near z = 0 is within it everywhere, because redshift makes it look heavier.
    if model.unsearched(binaries) is None:
        return None
    chirp_mass_source = binaries.chirp_mass_detector / (1 + binaries.redshift)
    chirp_mass_in_shells = chirp_mass_source[:, None] * (1 + shells.middle_redshifts(xp))
    shares = []
    for run, detections in zip(model.runs, shells.detections, strict=True):
        shares.append(share_where(xp, detections, chirp_mass_in_shells < run.lightest_chirp_mass))
    return xp.stack(shares)


def share_where(xp: Namespace, detections: Array, is_counted: Array) -> Array:
    """Return the share of each binary's detections that lies in some of its shells.

    Args:
        xp: NumPy or JAX.
        detections: The detections, by binary and shell.
        is_counted: Which shells count, by binary and shell.
    """
    return (detections * is_counted).sum(axis=1) / xp.maximum(detections.sum(axis=1), TINY)
