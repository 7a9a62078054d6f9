"""Shells of redshift out to each binary's horizon, and P in them from a few evaluations of the network."""

import math
from functools import cache, lru_cache

import numpy as np

from gwpdet.arrays import TINY, Array, Namespace
from gwpdet.cosmology import Cosmology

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
