"""Adaptive importance sampling, one axis at a time (VEGAS: Lepage, J. Comput. Phys. 27, 192).

To integrate t(u) over the unit cube, draw each coordinate from a density g_i, and weight by 1 / Π g_i. Among such
products the variance is least for g_i(x)² ∝ ∫ t² / Π_(j≠i) g_j over the other coordinates. Each round estimates that
from a histogram of t² on points from the last round's maps.

The maps are fitted on points of their own, so the estimate that uses them is unbiased and its error is honest. They
cannot follow a diagonal ridge: the error then stays large, and says so.
"""

from collections.abc import Callable

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS
from gwpdet.populations.distributions import Gridded
from gwpdet.populations.drawing.points import EDGE, Points, pilot_points

_BINS = {"mass_1": 96, "redshift": 24, "mass_2": 32} | dict.fromkeys(SPINS, 16)
_FIRST_POINTS, _MOST_POINTS = 2**13, 2**17
_GOOD_ROUNDS, _MOST_ROUNDS = 4, 8
_FEW_EFFECTIVE = 50  # a round with fewer effective samples does not count, and the next has more points
_UNIFORM_SHARE = 0.1  # keeps every weight below 10 on each axis
_EVEN_NODES = np.linspace(0, 1, 17)


class AxisMaps:
    """A density on [0, 1] for each of some coordinates."""

    def __init__(self, densities: dict[str, Gridded]) -> None:
        self.densities = densities

    def __call__(self, u: Points) -> tuple[Points, Array]:
        """Uniform points moved to follow the densities, and the weights that undo that."""
        moved, weight = dict(u), 1.0
        for name, own in self.densities.items():
            x, density = own.quantile_and_density(u[name])
            moved[name], weight = np.clip(x, EDGE, 1 - EDGE), weight / density
        return moved, weight


def adapt(integrand: Callable[[Points], Array], seed: int) -> AxisMaps:
    """Maps that follow a function of points in the unit cube, which is nowhere negative."""
    maps = AxisMaps({name: Gridded(np, _EVEN_NODES, 0 * _EVEN_NODES) for name in _BINS})
    count, good_rounds = _FIRST_POINTS, 0
    for number in range(_MOST_ROUNDS):
        u = pilot_points(seed, count, number)
        moved, weight = maps(u)
        terms = weight * integrand(moved)
        effective = 0.0
        if terms.max() > 0:
            terms = terms / terms.max()
            effective = terms.sum() ** 2 / np.square(terms).sum()
            maps = AxisMaps({name: _refined(maps.densities[name], u[name], terms, n) for name, n in _BINS.items()})
        if effective < _FEW_EFFECTIVE:
            count = min(4 * count, _MOST_POINTS)
        elif (good_rounds := good_rounds + 1) == _GOOD_ROUNDS:
            break
    return maps


def _refined(last: Gridded, u: Array, terms: Array, bins: int) -> Gridded:
    """The bins hold equal shares of the last density, so they narrow onto a peak from round to round."""
    squares = np.bincount((u * bins).astype(int), np.square(terms), bins)
    heights = np.sqrt(np.convolve(np.pad(squares, 1, "edge"), [0.25, 0.5, 0.25], "valid"))
    nodes = np.union1d(last.quantile(np.linspace(0, 1, 2 * bins + 1)[1:-1]), _EVEN_NODES)
    density = last.density(nodes) * np.interp(last.cdf(nodes), (np.arange(bins) + 0.5) / bins, heights)
    return Gridded(np, nodes, np.log((1 - _UNIFORM_SHARE) * density / np.trapezoid(density, nodes) + _UNIFORM_SHARE))
