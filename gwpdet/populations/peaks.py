"""The narrow parts of a population.

A fixed set of samples can miss such a part altogether. Their scatter then shows nothing amiss, so the part has to be
known beforehand: a built-in model states its own, and a user's function is scanned for them.
"""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple

from gwpdet.arrays import Array, namespace_of
from gwpdet.binaries.table import Binaries
from gwpdet.populations.variables import LIMITS, values_of

_WINDOW_IN_WIDTHS = 2  # a normal's window reaches this many standard deviations to each side
Windows = dict[str, tuple[Array, Array]]


class Peak(NamedTuple):
    """A part of a population that is narrow in some variables. JAX may be tracing its numbers.

    Args:
        share: Its share of the population, or any number that is zero only if the part is absent.
        windows: The lowest and highest value of each variable in which it is narrow. Masses are in solar masses.
    """

    share: Array
    windows: Windows

    def contains(self, binaries: Binaries) -> Array:
        """Return, for each binary, whether it lies within all the windows.

        Args:
            binaries: Any binaries that have the windows' variables.
        """
        values = values_of(self.windows, binaries)
        is_inside = binaries.mass_1_detector > 0  # all true, in the binaries' own kind of array
        for name, (low, high) in self.windows.items():
            is_inside = is_inside & (values[name] >= low) & (values[name] <= high)
        return is_inside

    def __str__(self) -> str:
        """Return where the peak lies, for an error message."""
        descriptions = []
        for name, (low, high) in self.windows.items():
            centre = float(low + high) / 2
            half_width = float(high - low) / 2
            descriptions.append(f"{name} = {centre:.6g} ± {half_width:.2g}")
        return ", ".join(descriptions)


# This stands for the smooth part of a model, which is narrow in no variable.
EVERYWHERE = Peak(1.0, {})


def normal_peak(share: Array, centre: Array, width: Array, *variables: str) -> Peak:
    """Return the peak of a normal distribution, with its windows cut to the values that are possible.

    Args:
        share: The normal's share of its model.
        centre: Its mean, in the variables' unit. If that is not a possible value, the peak lies at the nearest that is.
        width: Its standard deviation, in the same unit.
        *variables: The names of the variables that each follow this normal.
    """
    xp = namespace_of(centre, width)
    half_window = _WINDOW_IN_WIDTHS * width
    windows = {}
    for name in variables:
        lowest, highest = LIMITS[name]
        middle = xp.clip(centre, lowest, highest)
        windows[name] = xp.maximum(middle - half_window, lowest), xp.minimum(middle + half_window, highest)
    return Peak(share, windows)


def joint_peaks(*by_model: Iterable[Peak]) -> list[Peak]:
    """Return the peaks of a product of independent models: one for each way to take a part from every model.

    Args:
        *by_model: Each model's parts, with EVERYWHERE for a smooth one. A product of smooth parts alone is left out.
    """
    joint = []
    for one_from_each_model in product(*by_model):
        share = 1.0
        windows: Windows = {}
        for peak in one_from_each_model:
            share = share * peak.share
            windows |= peak.windows
        if windows:
            joint.append(Peak(share, windows))
    return joint
