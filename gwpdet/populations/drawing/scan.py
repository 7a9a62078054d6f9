"""A search for narrow peaks in a user's function, which random draws would miss.

The function is cheap, so it is evaluated along fine lines through a typical binary: along each variable, and along the
diagonals of the spins, which run into the corners of their bounds. A peak is a short stretch that stands well above the
rest of its line.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS, TILTS
from gwpdet.populations.drawing.points import BLOCK
from gwpdet.populations.peaks import Peak

_POINTS, _MASS_POINTS = 2**11, 2**19  # on a line; and on one along the primary mass, through the first binary
_MOVED_TOGETHER = (("a_1", "a_2"), TILTS, ("chi_eff", "chi_p"), SPINS)
_LEAST_CONTRAST = 3  # of a peak with the baseline under it
_LEAST_SHARE, _WHOLE_LINE = 0.005, 1 - 1e-6
_LARGEST_VOLUME = 1e-3  # of the bounds. Draws find a wider peak by themselves
Bounds = Mapping[str, tuple[float, float]]


class _Line(NamedTuple):
    through: dict[str, float]  # a binary
    directions: dict[str, bool]  # for each variable that moves, whether it rises
    steps: Array  # from 0 to 1

    def at(self, bounds: Bounds, steps: Array) -> dict[str, Array]:
        """Return the moving variables at these `steps`. Masses move evenly in their logarithm."""
        values = {}
        for name, rises in self.directions.items():
            low, high = bounds[name]
            place = steps if rises else 1 - steps
            if name.endswith("_source"):
                values[name] = low * np.exp(np.log(high / low) * place)
            else:
                values[name] = low + (high - low) * place
        return values


def find_peaks(
    log_function: Callable[[dict[str, Array]], Array], bounds: Bounds, typical: list[dict[str, float]]
) -> list[Peak]:
    """Return the narrow peaks of a function that hold a notable share of it.

    Args:
        log_function: Gives ln f, from a column for each variable.
        bounds: The lowest and highest value of each variable. Masses are in solar masses.
        typical: A few binaries at which f is not zero.
    """
    lines = list(_lines(bounds, typical))
    if not lines:
        return []
    ends = np.cumsum([len(line.steps) for line in lines])
    # Every call gets a whole block, because JAX compiles a function again for each new length.
    columns = {name: np.full(ends[-1] + -ends[-1] % BLOCK, typical[0][name]) for name in bounds}
    for line, end in zip(lines, ends, strict=True):
        for name, values in (line.through | line.at(bounds, line.steps)).items():
            columns[name][end - len(line.steps) : end] = values
    blocks = (
        {name: column[start : start + BLOCK] for name, column in columns.items()} for start in range(0, ends[-1], BLOCK)
    )
    by_line = np.split(np.concatenate([log_function(block) for block in blocks]), ends)
    return [peak for line, log_f in zip(lines, by_line, strict=False) for peak in _peaks_on(line, log_f, bounds)]


def _lines(bounds: Bounds, typical: list[dict[str, float]]) -> Iterator[_Line]:
    crowded_at_the_ends = np.sin(np.pi / 2 * (np.arange(_POINTS) + 0.5) / _POINTS) ** 2
    groups = [(name,) for name in bounds] + [names for names in _MOVED_TOGETHER if bounds.keys() >= set(names)]
    for binary in typical:
        for first, *others in groups:
            for rises in product((True, False), repeat=len(others)):
                yield _Line(binary, {first: True, **dict(zip(others, rises, strict=True))}, crowded_at_the_ends)
    for binary in typical[:1]:
        yield _Line(binary, {"mass_1_source": True}, (np.arange(_MASS_POINTS) + 0.5) / _MASS_POINTS)


def _peaks_on(line: _Line, log_f: Array, bounds: Bounds) -> Iterator[Peak]:
    from scipy import ndimage  # slow to import

    if masses := [name for name in line.directions if name.endswith("_source")]:
        lightest, heaviest = bounds[masses[0]]
        log_f = log_f + np.log(heaviest / lightest) * line.steps  # per unit of ln m
    f = np.exp(log_f - log_f.max())
    baseline = ndimage.grey_opening(f, size=_POINTS // 8 + 1)
    stands_out = f > _LEAST_CONTRAST * baseline
    if not stands_out.any():
        return
    lengths = np.gradient(line.steps)
    whole = f @ lengths
    dimensions = len(line.directions)
    for (stretch,) in ndimage.find_objects(ndimage.label(stands_out)[0]):
        excess = f[stretch] - baseline[stretch]
        height, area = excess.max(), excess @ lengths[stretch]
        core = stretch.start + np.flatnonzero(excess > np.exp(-2) * height)
        edges = np.array([line.steps[core[0]] - lengths[core[0]] / 2, line.steps[core[-1]] + lengths[core[-1]] / 2])
        # On a diagonal, the peak is taken to be equally wide in each variable.
        volume = height * (area / height) ** dimensions
        margin = 3 * (stretch.stop - stretch.start)
        with_its_tails = slice(max(stretch.start - margin, 0), stretch.stop + margin)
        rest = max(whole - f[with_its_tails] @ lengths[with_its_tails], 0)
        share = volume / (volume + rest + 1e-300)
        is_narrow = np.ptp(edges) ** dimensions < _LARGEST_VOLUME
        # A peak that is its whole line may be a ridge. It has nothing to hide behind, so draws follow it or fail.
        if is_narrow and _LEAST_SHARE < share < _WHOLE_LINE:
            windows = line.at(bounds, np.clip(edges, 0, 1))
            yield Peak(share, {name: (ends.min(), ends.max()) for name, ends in windows.items()})
