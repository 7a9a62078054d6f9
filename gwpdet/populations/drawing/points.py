"""The fixed points in the unit cube that binaries are drawn from.

A population maps each point to one binary, through quantile functions. The points are scrambled Sobol points, which
cover the cube more evenly than random ones. They come in independent scrambles, and the scatter between the scrambles'
estimates is the sampling error. A seed fixes the points, so an estimate is smooth in the hyperparameters.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gwpdet.arrays import Array

# What matters most comes first, where Sobol points are most even.
COORDINATES = (
    "mass_1",
    "redshift",
    "mass_2",
    "cos_tilt_1",
    "a_1",
    "cos_tilt_2",
    "a_2",
    "cos_inclination",
    "sin_declination",
    "polarization_angle",
    "right_ascension",
    "phi_12",
)
SCRAMBLES = 16  # the number of independent sets of points in an estimate
POINTS_PER_BLOCK = 32_768  # the most points that are worked on at once, which bounds the memory
EDGE = 1e-7  # points stay this far from 0 and 1, which keeps quantile functions finite, in float32 too

# For each of the COORDINATES, an array that has a number between 0 and 1 for each point.
Points = dict[str, Array]
_Drawn = TypeVar("_Drawn")


class _KeptDraw(NamedTuple):
    """Something that was drawn from some points, and the models that it depended on."""

    depends_on: Any
    result: Any


class KeptPoints(dict[str, Array]):
    """Points that keep what the first population drew from them, so that nearby populations need not draw it again.

    A gradient changes one number at a time. A step in the rate's slope, for one, leaves the masses as they were.

    Args:
        points: The points themselves.
    """

    def __init__(self, points: Points) -> None:
        super().__init__(points)
        self.kept: dict[str, _KeptDraw] = {}


def unless_kept(u: Points, name: str, depends_on: Any, draw: Callable[[], _Drawn]) -> _Drawn:
    """Return the result of `draw`, without calling it if the points have kept that result.

    Args:
        u: The points that `draw` uses. Only `KeptPoints` keep anything, and only the first result under each name.
        name: What is being drawn, such as "masses".
        depends_on: Everything else that the result depends on. A kept result is used only if this is equal.
        draw: Makes the draw.
    """
    if not isinstance(u, KeptPoints):
        return draw()
    if name not in u.kept:
        u.kept[name] = _KeptDraw(depends_on, draw())
    kept = u.kept[name]
    return kept.result if kept.depends_on == depends_on else draw()


def _by_coordinate(cube: Array) -> Points:
    """Return an array of shape (points, coordinates) as named columns, each of which is contiguous for speed."""
    inside_the_edges = np.clip(cube, EDGE, 1 - EDGE)
    columns = np.ascontiguousarray(inside_the_edges.T)
    return dict(zip(COORDINATES, columns, strict=True))


def random_points(rng: np.random.Generator, count: int) -> Points:
    """Return points that are independent of each other, as a mock catalogue's must be.

    Args:
        rng: The source of the random numbers.
        count: How many points to return.
    """
    return _by_coordinate(rng.random((count, len(COORDINATES))))


def _sobol_engine(seed: int, scramble: int) -> Any:
    """Return SciPy's generator of one scrambled Sobol sequence."""
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(len(COORDINATES), rng=np.random.default_rng([seed, scramble]))


def _next_points(engine: Any, count: int) -> Array:
    """Return the next `count` points of a Sobol sequence. SciPy warns unless it is asked for a power of two."""
    power_of_two = 1 << (count - 1).bit_length()
    return engine.random(power_of_two)[:count]


@lru_cache(maxsize=8)
def _whole_scrambles(seed: int, per_scramble: int, scrambles: range) -> Points:
    """Return the first points of each of the `scrambles` in turn. Callers share the result, and must not change it."""
    cubes = [_next_points(_sobol_engine(seed, scramble), per_scramble) for scramble in scrambles]
    return _by_coordinate(np.concatenate(cubes))


def sobol_points(seed: int, count: int, scrambles: int = SCRAMBLES) -> Points:
    """Return Sobol points, as equally long runs from each scramble in turn.

    Args:
        seed: Fixes the scrambling.
        count: How many points to return in all. It is rounded down to a multiple of `scrambles`.
        scrambles: How many independent scrambles to take them from.
    """
    return _whole_scrambles(seed, count // scrambles, range(scrambles))


def pilot_points(seed: int, count: int, number: int) -> Points:
    """Return Sobol points for tuning a proposal, which are independent of those that the estimates use.

    Args:
        seed: Fixes the scrambling.
        count: How many points to return.
        number: Which set of pilot points, counted from 0. Each is a scramble of its own.
    """
    scramble = SCRAMBLES + number
    return _whole_scrambles(seed, count, range(scramble, scramble + 1))


def sobol_blocks(seed: int, count: int) -> Iterator[tuple[Points, Array]]:
    """Yield the same points as `sobol_points`, in blocks of at most BLOCK.

    Args:
        seed: Fixes the scrambling.
        count: How many points to yield in all. It is rounded down to a multiple of SCRAMBLES.

    Yields:
        A block's points, and the number of each point's scramble.
    """
    per_scramble = count // SCRAMBLES
    if per_scramble <= POINTS_PER_BLOCK:
        # A population builds its grids again for every block, so each block takes as many scrambles as fit.
        scrambles_per_block = POINTS_PER_BLOCK // per_scramble
        for first in range(0, SCRAMBLES, scrambles_per_block):
            scrambles = range(first, min(first + scrambles_per_block, SCRAMBLES))
            yield _whole_scrambles(seed, per_scramble, scrambles), np.repeat(scrambles, per_scramble)
        return

    for scramble in range(SCRAMBLES):
        engine = _sobol_engine(seed, scramble)
        for start in range(0, per_scramble, POINTS_PER_BLOCK):
            size = min(POINTS_PER_BLOCK, per_scramble - start)
            yield _by_coordinate(_next_points(engine, size)), np.full(size, scramble)


def sampling_error(by_scramble: Array) -> Array:
    """Return the standard error of the mean of the scrambles' estimates.

    Args:
        by_scramble: Each scramble's own estimate, along the first axis. Any other axes are kept.
    """
    return by_scramble.std(axis=0, ddof=1) / len(by_scramble) ** 0.5
