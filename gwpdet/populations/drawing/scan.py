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
from gwpdet.populations.drawing.points import POINTS_PER_BLOCK
from gwpdet.populations.peaks import Peak

_POINTS = 2**11  # on an ordinary line
_MASS_POINTS = 2**19  # on one much finer line along the primary mass, through the first binary
_MOVED_TOGETHER = (("a_1", "a_2"), TILTS, ("chi_eff", "chi_p"), SPINS)  # the variables of each set of diagonals

_BASELINE_POINTS = _POINTS // 8 + 1  # a bump that covers fewer points than this is not part of the baseline
_LEAST_CONTRAST = 3  # of a peak with the baseline under it
_CORE_HEIGHT = np.exp(-2)  # a peak's window is where it is above this share of its height: ±2σ for a normal
_TAIL_LENGTHS = 3  # a peak's tails are taken to reach this many times its own length to each side

_LARGEST_VOLUME = 1e-3  # as a share of the bounds. Draws find a wider peak by themselves
_LEAST_SHARE = 0.005  # of f. A peak that holds less does not matter
# A peak that is its whole line may be a ridge. It has nothing to hide behind, so draws either follow it or fail.
_WHOLE_LINE = 1 - 1e-6

_Bounds = Mapping[str, tuple[float, float]]
_LogFunction = Callable[[dict[str, Array]], Array]


class _ScanLine(NamedTuple):
    """A line on which some variables cross their whole bounds, while the others stay at one binary's values."""

    through: dict[str, float]  # that binary
    rises: dict[str, bool]  # for each variable that moves, whether it rises along the line or falls
    steps: Array  # the places, from 0 to 1, at which the function is evaluated

    def moving_values(self, bounds: _Bounds, steps: Array) -> dict[str, Array]:
        """Return the moving variables at these `steps`. Masses move evenly in their logarithm."""
        values = {}
        for name, rises in self.rises.items():
            low, high = bounds[name]
            fraction = steps if rises else 1 - steps
            if _is_a_mass(name):
                values[name] = low * np.exp(np.log(high / low) * fraction)
            else:
                values[name] = low + (high - low) * fraction
        return values


def find_peaks(log_function: _LogFunction, bounds: _Bounds, typical: list[dict[str, float]]) -> list[Peak]:
    """Return the narrow peaks of a function that hold a notable share of it.

    Args:
        log_function: Takes a column for each variable, and returns ln f.
        bounds: The lowest and highest value of each variable. Masses are in solar masses.
        typical: The variables of a few binaries at which f is not zero. With none, no peak is found.
    """
    if not typical:
        return []
    lines = list(_scan_lines(bounds, typical))
    log_f_by_line = _evaluate_on_lines(log_function, bounds, lines)
    peaks: list[Peak] = []
    for line, log_f in zip(lines, log_f_by_line, strict=True):
        peaks += _peaks_on_line(line, log_f, bounds)
    return peaks


def _is_a_mass(variable: str) -> bool:
    return variable.endswith("_source")


def _cell_centres(count: int) -> Array:
    """Return the centres of so many equal cells from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def _scan_lines(bounds: _Bounds, typical: list[dict[str, float]]) -> Iterator[_ScanLine]:
    """Yield the lines along each variable and each diagonal through every typical binary, and the fine one in m1."""
    crowded_at_the_ends = np.sin(np.pi / 2 * _cell_centres(_POINTS)) ** 2
    single_variables = [(name,) for name in bounds]
    diagonals = [names for names in _MOVED_TOGETHER if bounds.keys() >= set(names)]
    for binary in typical:
        for names in (*single_variables, *diagonals):
            # The first variable always rises, because a line is the same in either direction.
            for others_rise in product((True, False), repeat=len(names) - 1):
                rises = dict(zip(names, (True, *others_rise), strict=True))
                yield _ScanLine(binary, rises, crowded_at_the_ends)
    yield _ScanLine(typical[0], {"mass_1_source": True}, _cell_centres(_MASS_POINTS))


def _evaluate_on_lines(log_function: _LogFunction, bounds: _Bounds, lines: list[_ScanLine]) -> list[Array]:
    """Return ln f at the steps of each line."""
    ends = np.cumsum([len(line.steps) for line in lines])
    point_count = ends[-1]

    # Every call gets a whole block, because JAX compiles a function again for each new length. A typical binary fills
    # the rest of the last block.
    padded_count = point_count + -point_count % POINTS_PER_BLOCK
    columns = {name: np.full(padded_count, lines[0].through[name]) for name in bounds}
    for line, end in zip(lines, ends, strict=True):
        rows = slice(end - len(line.steps), end)
        for name, values in (line.through | line.moving_values(bounds, line.steps)).items():
            columns[name][rows] = values

    log_f_by_block = []
    for start in range(0, point_count, POINTS_PER_BLOCK):
        block = {name: column[start : start + POINTS_PER_BLOCK] for name, column in columns.items()}
        log_f_by_block.append(log_function(block))
    *by_line, _padding = np.split(np.concatenate(log_f_by_block), ends)
    return by_line


def _peaks_on_line(line: _ScanLine, log_f: Array, bounds: _Bounds) -> Iterator[Peak]:
    """Yield the peaks on one line that are narrow enough to be missed, and large enough to matter."""
    from scipy import ndimage  # slow to import

    for name in filter(_is_a_mass, line.rises):
        lightest, heaviest = bounds[name]
        log_f = log_f + np.log(heaviest / lightest) * line.steps  # f per unit of ln m, in which the line is even
    f = np.exp(log_f - log_f.max())
    baseline = ndimage.grey_opening(f, size=_BASELINE_POINTS)
    stands_out = f > _LEAST_CONTRAST * baseline
    if not stands_out.any():
        return

    step_lengths = np.gradient(line.steps)
    whole_area = f @ step_lengths
    dimensions = len(line.rises)
    stretch_numbers, _ = ndimage.label(stands_out)
    for (stretch,) in ndimage.find_objects(stretch_numbers):
        excess = f[stretch] - baseline[stretch]
        height = excess.max()

        core = stretch.start + np.flatnonzero(excess > _CORE_HEIGHT * height)
        core_start = line.steps[core[0]] - step_lengths[core[0]] / 2
        core_end = line.steps[core[-1]] + step_lengths[core[-1]] / 2
        is_narrow = (core_end - core_start) ** dimensions < _LARGEST_VOLUME

        # On a diagonal, the peak is taken to be equally wide in each variable.
        width = excess @ step_lengths[stretch] / height
        volume = height * width**dimensions
        with_tails = _with_tails(stretch)
        area_elsewhere = max(whole_area - f[with_tails] @ step_lengths[with_tails], 0)
        share = volume / (volume + area_elsewhere + 1e-300)

        if is_narrow and _LEAST_SHARE < share < _WHOLE_LINE:
            ends_by_variable = line.moving_values(bounds, np.clip([core_start, core_end], 0, 1))
            yield Peak(share, {name: (ends.min(), ends.max()) for name, ends in ends_by_variable.items()})


def _with_tails(stretch: slice) -> slice:
    """Return the stretch of a line that a peak covers, widened to take in its tails."""
    margin = _TAIL_LENGTHS * (stretch.stop - stretch.start)
    return slice(max(stretch.start - margin, 0), stretch.stop + margin)
