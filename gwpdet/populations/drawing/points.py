"""The fixed points in the unit cube that populations are mapped from."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, TypeVar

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
SCRAMBLES = 16  # independent, so that their scatter measures the error
BLOCK = 32_768
EDGE = 1e-7  # keeps quantile functions finite, in float32 too

_Drawn = TypeVar("_Drawn")
Points = dict[str, Array]  # in the unit cube, by coordinate


class KeptPoints(dict[str, Array]):
    """Points that keep what the first population drew from them, so that nearby populations need not draw it again."""

    def __init__(self, points: Points) -> None:
        super().__init__(points)
        self.kept: dict[str, tuple[Any, Any]] = {}


def unless_kept(u: Points, name: str, depends_on: Any, draw: Callable[[], _Drawn]) -> _Drawn:
    """The result of `draw`, or the one that the points keep under this name, if that depended on the same things."""
    if not isinstance(u, KeptPoints):
        return draw()
    if name not in u.kept:
        u.kept[name] = depends_on, draw()
    return u.kept[name][1] if u.kept[name][0] == depends_on else draw()


def _named(cube: Array) -> Points:
    return dict(zip(COORDINATES, np.ascontiguousarray(np.clip(cube, EDGE, 1 - EDGE).T), strict=True))


def random_points(rng: np.random.Generator, count: int) -> Points:
    return _named(rng.random((count, len(COORDINATES))))


def _engine(seed: int, scramble: int) -> Any:
    from scipy.stats import qmc  # slow to import

    return qmc.Sobol(len(COORDINATES), rng=np.random.default_rng([seed, scramble]))


def _next_points(engine: Any, count: int) -> Array:
    return engine.random(1 << (count - 1).bit_length())[:count]


@lru_cache(maxsize=8)
def _whole_scrambles(seed: int, each: int, scrambles: range) -> Points:
    return _named(np.concatenate([_next_points(_engine(seed, scramble), each) for scramble in scrambles]))


def sobol_points(seed: int, count: int, scrambles: int = SCRAMBLES) -> Points:
    """`count` points, as equal runs from each scramble in turn."""
    return _whole_scrambles(seed, count // scrambles, range(scrambles))


def pilot_points(seed: int, count: int, number: int) -> Points:
    """Points for tuning a proposal. Each `number` is its own scramble, independent of those that estimates use."""
    return _whole_scrambles(seed, count, range(SCRAMBLES + number, SCRAMBLES + number + 1))


def sampling_error(by_scramble: Array) -> Array:
    """The standard error of the mean of the scrambles' estimates, which lie along the first axis."""
    return by_scramble.std(axis=0, ddof=1) / len(by_scramble) ** 0.5


def sobol_blocks(seed: int, count: int) -> Iterator[tuple[Points, Array]]:
    """The same points in blocks of bounded size, each with the number of every point's scramble."""
    each = count // SCRAMBLES
    if together := BLOCK // each:  # every block pays for a population's grids, so they are few
        for first in range(0, SCRAMBLES, together):
            scrambles = range(SCRAMBLES)[first : first + together]
            yield _whole_scrambles(seed, each, scrambles), np.repeat(scrambles, each)
        return
    for scramble in range(SCRAMBLES):
        engine = _engine(seed, scramble)
        for start in range(0, each, BLOCK):
            size = min(BLOCK, each - start)
            yield _named(_next_points(engine, size)), np.full(size, scramble)
