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

# The coordinates that are adapted, each with the number of bins in its histogram.
_BINS = {"mass_1": 96, "redshift": 24, "mass_2": 32} | dict.fromkeys(SPINS, 16)
_FIRST_POINTS = 2**13
_MOST_POINTS = 2**17
_FEWEST_EFFECTIVE = 50  # a round with fewer effective samples is not a good one, and the next has more points
_GOOD_ROUNDS = 4  # the adaptation ends after this many good rounds,
_MOST_ROUNDS = 8  # or after this many of any kind
_UNIFORM_SHARE = 0.1  # of each density, which keeps every weight below 10 on each axis
_EVEN_NODES = np.linspace(0, 1, 17)  # every density has these nodes, beside those that follow it
_SMOOTHING = (0.25, 0.5, 0.25)  # each bin of a histogram is averaged with its neighbours


class AxisMaps:
    """A map of the unit cube onto itself, which moves each of some coordinates to follow a density of its own.

    Args:
        densities: The density on [0, 1] for each coordinate that moves.
    """

    def __init__(self, densities: dict[str, Gridded]) -> None:
        self.densities = densities

    def __call__(self, u: Points) -> tuple[Points, Array]:
        """Return the points moved to follow the densities, and the weights that undo that.

        Args:
            u: Uniform points in the unit cube.
        """
        moved = dict(u)
        weight = 1.0
        for name, distribution in self.densities.items():
            coordinate, density = distribution.quantile_and_density(u[name])
            moved[name] = np.clip(coordinate, EDGE, 1 - EDGE)
            weight = weight / density
        return moved, weight


def adapt(integrand: Callable[[Points], Array], seed: int) -> AxisMaps:
    """Return maps that move points to where a function is large.

    Args:
        integrand: Takes points in the unit cube, and returns a value for each, which is never negative.
        seed: Fixes the pilot points that the maps are fitted on.
    """
    uniform = Gridded(np, _EVEN_NODES, np.zeros_like(_EVEN_NODES))
    maps = AxisMaps(dict.fromkeys(_BINS, uniform))
    point_count = _FIRST_POINTS
    good_rounds = 0
    for round_number in range(_MOST_ROUNDS):
        u = pilot_points(seed, point_count, round_number)
        moved, weight = maps(u)
        terms = weight * integrand(moved)

        effective_samples = 0.0
        if terms.max() > 0:
            terms = terms / terms.max()  # so that their squares neither overflow nor all vanish
            effective_samples = terms.sum() ** 2 / np.square(terms).sum()
            refined = {name: _refined(maps.densities[name], u[name], terms, bins) for name, bins in _BINS.items()}
            maps = AxisMaps(refined)

        if effective_samples < _FEWEST_EFFECTIVE:
            point_count = min(4 * point_count, _MOST_POINTS)
        else:
            good_rounds += 1
        if good_rounds == _GOOD_ROUNDS:
            break
    return maps


def _refined(last: Gridded, u: Array, terms: Array, bins: int) -> Gridded:
    """Return a better density for one coordinate.

    The bins are even in `u`, so they hold equal shares of the last density, and narrow onto a peak from round to round.

    Args:
        last: The density that this round's points were drawn from.
        u: The points' uniform numbers in this coordinate, before they were moved.
        terms: Each point's weight times the integrand.
        bins: The number of bins in the histogram.
    """
    bin_of_point = (u * bins).astype(int)
    squares = np.bincount(bin_of_point, weights=np.square(terms), minlength=bins)
    smoothed = np.convolve(np.pad(squares, 1, "edge"), _SMOOTHING, "valid")
    correction = np.sqrt(smoothed)  # the better density over the last, in each bin

    edges_and_centres = np.linspace(0, 1, 2 * bins + 1)[1:-1]
    nodes = np.union1d(last.quantile(edges_and_centres), _EVEN_NODES)
    centres = (np.arange(bins) + 0.5) / bins
    density = last.density(nodes) * np.interp(last.cdf(nodes), centres, correction)
    with_uniform_share = (1 - _UNIFORM_SHARE) * density / np.trapezoid(density, nodes) + _UNIFORM_SHARE
    return Gridded(np, nodes, np.log(with_uniform_share))
