"""Each binary's detections in shells of redshift out to its horizon, from a few evaluations of the network."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array, Namespace, namespace_of
from gwpdet.binaries.table import Binaries
from gwpdet.catalogues.history import Births, History
from gwpdet.cosmology import Cosmology
from gwpdet.network.averaging import Plan, missing_angles
from gwpdet.network.observation import Observation
from gwpdet.populations.redshift import LARGEST_REDSHIFT
from gwpdet.selection.reach import horizon

SHELLS = 144
_HORIZON_STEP = 0.01  # in ln z; horizons are rounded up to these steps, so that their shells are worked out once
_HORIZONS = 1200
# In the root of z over the horizon. They crowd at the far end, where a delay time cuts the mergers off.
_EDGES = np.sin(np.linspace(0, np.pi / 2, SHELLS + 1))
_MIDDLES = np.sqrt((_EDGES[1:] ** 2 + _EDGES[:-1] ** 2) / 2)
_BELOW_CEILING = 0.5


class Shells:
    """For each step of the horizon, up to `farthest`: arrays by step and shell."""

    def __init__(self, cosmology: Cosmology, farthest: float) -> None:
        self.farthest = farthest
        self.horizons = farthest * np.exp(-_HORIZON_STEP * np.arange(_HORIZONS))
        self.edges, self.middles = (self.horizons[:, None] * roots**2 for roots in (_EDGES, _MIDDLES))
        ends = cosmology.volume_element(self.edges) / (1 + self.edges)
        middles = cosmology.volume_element(self.middles) / (1 + self.middles)
        volumes = np.diff(self.edges) * (ends[:, 1:] + 4 * middles + ends[:, :-1]) / 6  # ∫ dV_c / (1 + z)
        self.times = cosmology.lookback(self.edges)
        self.volumes, self.volumes_a_gyr = (
            volumes.astype(np.float32),
            (volumes / cosmology.xp.diff(self.times)).astype(np.float32),
        )
        self.middles = self.middles.astype(np.float32)

    def steps_for(self, xp: Namespace, horizon: Array) -> Array:
        steps = xp.log(self.farthest / xp.maximum(horizon, TINY)) / _HORIZON_STEP
        return xp.clip(steps, 0, _HORIZONS - 1).astype(int)

    def places_of(self, steps: Array, redshifts: Array) -> tuple[Array, Array]:
        """By binary and redshift: the shell that holds it, and how far through. It is held at the horizon."""
        roots = np.sqrt(np.minimum(redshifts / self.horizons[steps, None], 1))
        shell = np.minimum((np.arcsin(roots) * (2 / np.pi * SHELLS)).astype(int), SHELLS - 1)
        near, far = _EDGES[shell] ** 6, _EDGES[shell + 1] ** 6  # in proportion to the volume within
        return shell, np.clip((roots**6 - near) / (far - near), 0, 1)


_recent_shells = lru_cache(4)(Shells)


def shells_for(cosmology: Cosmology, farthest: float) -> Shells:
    return (_recent_shells if cosmology.xp is np else Shells)(cosmology, farthest)  # a traced one must not be kept


def node_fractions(count: int) -> Array:
    """Where the network is run, as fractions of the horizon's redshift."""
    return (np.arange(1, count + 1) / count) ** 2


@cache
def _spline_weights(count: int) -> Array:
    from scipy.interpolate import CubicSpline  # slow to import

    roots = np.sqrt(node_fractions(count))
    return CubicSpline(roots, np.eye(count))(np.maximum(_MIDDLES, roots[0])).T.astype(np.float32, order="C")


def in_shells(xp: Namespace, at_nodes: Array, ceiling: float, scale: float) -> Array:
    """`scale` × P, from P by binary and node. ln(−ln P) is what is interpolated: far away, it is nearly straight."""
    depth = xp.log(_BELOW_CEILING - xp.log(xp.maximum((at_nodes / ceiling).astype(np.float32), TINY)))
    # einsum, unlike a matrix product, adds in the same order however many rows there are.
    between = xp.einsum("bn,ns->bs", depth, _spline_weights(at_nodes.shape[1]))
    return xp.exp(math.log(ceiling * scale) + _BELOW_CEILING - xp.exp(xp.minimum(between, 3.7)))


# Redshifts at which the network is run. Past a redshift of a few, the masses move through the band as well.
_NODES, _NODES_FAR_AWAY, _FAR_AWAY = 20, 32, 3.0
FINER = 5  # times as many, for the heaviest binaries
_NODES_WITHOUT_FALL = 160  # a network with no built-in fall has no horizon to scale the nodes to


class ByShell(NamedTuple):
    shells: Shells
    steps: Array  # each binary's horizon, as a row of the shells' tables
    mergers: Array  # ∫ ψ dV_c / (1 + z) in Gpc³, by binary and shell
    detections: list[Array]  # for each run, those times P and its observing time, in Gpc³ yr
    at_the_end: Array  # P by run and binary where the model's domain ends, or zero if the binary's horizon is nearer

    def middle_redshifts(self, xp: Namespace) -> Array:
        """Return the redshift in the middle of each shell, by binary and shell."""
        return xp.asarray(self.shells.middles)[self.steps]


def farthest_redshift(model: Observation, binaries: Binaries) -> float:
    """Return the redshift at which VT stops: where the `model`'s domain ends, unless the `binaries` are magnified.

    The network knows only detector-frame masses and distance, and a lens brings a far binary within those.
    """
    if binaries.magnification is not None and model.has_average:
        return LARGEST_REDSHIFT
    return max(run.domain.redshift_max for run in model.runs)


def nodes_for(model: Observation, binaries: Binaries) -> int:
    if not model.has_average:
        return _NODES_WITHOUT_FALL
    return _NODES_FAR_AWAY if farthest_redshift(model, binaries) > _FAR_AWAY else _NODES


def needs_more_nodes(model: Observation, binaries: Binaries) -> Array:
    """Which binaries are so heavy that redshift takes them out of the band. Their P falls abruptly there."""
    return binaries.mass_1_source + binaries.mass_2_source > (
        model.domain.mass_max / 2 if model.has_average else np.inf
    )


def unsearched_shares(xp: Namespace, model: Observation, binaries: Binaries, shells: ByShell) -> Array:
    """Return the share of each binary's VT that lies below the template bank, by run and binary. None is none."""
    if model.unsearched(binaries) is None:  # they stand at so low a redshift that they can only look heavier elsewhere
        return None
    chirp_mass = binaries.chirp_mass_detector / (1 + binaries.redshift)
    redshifted = chirp_mass[:, None] * (1 + shells.middle_redshifts(xp))
    runs = zip(model.runs, shells.detections, strict=True)
    return xp.stack([share_where(xp, detections, redshifted < run.lightest_chirp_mass) for run, detections in runs])


def share_where(xp: Namespace, detections: Array, is_counted: Array) -> Array:
    """Return the share of each binary's `detections` that lies in the counted shells. Both are by binary and shell."""
    return (detections * is_counted).sum(axis=1) / xp.maximum(detections.sum(axis=1), TINY)


def placed(xp: Namespace, binaries: Binaries, z: Array, cosmology: Cosmology) -> Binaries:
    """Each binary at each redshift of its row of `z`, with its source-frame masses kept."""
    columns = {
        name: namespace_of(column).repeat(column, z.shape[1])
        for name, column in binaries.source_frame_columns().items()
        if name != "redshift"
    }
    return Binaries.from_source_frame(xp, cosmology, **columns, redshift=z.ravel())


def by_shell(
    xp: Namespace,
    model: Observation,
    binaries: Binaries,
    births: Births,
    history: History,
    cosmology: Cosmology,
    probability: Callable[[Binaries], Array] | None = None,
    in_the_tail: bool = False,
) -> ByShell:
    """`probability` gives P by run and row, for each binary repeated at its nodes. By default, ONNX Runtime does.

    `in_the_tail` makes the farthest shells precise too, for binaries that lack tilts, at about ten times the cost.
    """
    shells, nodes = shells_for(cosmology, farthest_redshift(model, binaries)), nodes_for(model, binaries)
    steps = shells.steps_for(xp, xp.minimum(horizon(xp, model, cosmology, binaries), history.farthest(xp, births)))
    horizons, mergers = xp.asarray(shells.horizons)[steps, None], history.mergers(xp, shells, steps, births)

    def at_nodes(count: int, rows: Array = slice(None)) -> Array:
        """P by run, binary and node."""
        chosen = binaries if isinstance(rows, slice) else binaries[rows]
        moved = placed(xp, chosen, horizons[rows] * node_fractions(count), cosmology)
        if probability is None:
            missing = np.repeat(missing_angles(chosen), count)
            by_run = Plan(model, moved, missing, np.ones(len(moved), bool), in_the_tail).by_run()
        else:
            by_run = probability(moved)
        return by_run.reshape(-1, len(chosen), count)

    def seen(by_run: Array) -> list[Array]:
        runs = zip(model.runs, by_run, strict=True)
        return [in_shells(xp, own, run.ceiling, run.observing_time_yr) for run, own in runs]

    is_heavy = needs_more_nodes(model, binaries)
    if xp is np:
        times = seen(by_run := at_nodes(nodes))
        if (heavy := np.flatnonzero(is_heavy)).size:
            for own, finer in zip(times, seen(at_nodes(FINER * nodes, heavy)), strict=True):
                own[heavy] = finer
    else:  # shapes cannot depend on values, and the usual nodes are among the finer ones
        by_run = at_nodes(FINER * nodes)
        pairs = zip(seen(by_run), seen(by_run[..., FINER - 1 :: FINER]), strict=True)
        times = [xp.where(is_heavy[:, None], finer, usual) for finer, usual in pairs]
    detections = [own * mergers for own in times]
    return ByShell(shells, steps, mergers, detections, by_run[:, :, -1] * (steps == 0))
