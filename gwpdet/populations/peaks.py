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

_WIDTHS = 2  # a normal's window reaches this many widths to each side
Windows = dict[str, tuple[Array, Array]]


class Peak(NamedTuple):
    """A part of a population. Its numbers may be traced."""

    share: Array  # of the population, or any number that is zero only if the part is absent
    windows: Windows  # the lowest and highest value of each variable in which it is narrow

    def contains(self, binaries: Binaries) -> Array:
        """Return which of some `binaries` lie within all its windows."""
        values = values_of(self.windows, binaries)
        is_inside = binaries.mass_1_detector > 0
        for name, (low, high) in self.windows.items():
            is_inside = is_inside & (values[name] >= low) & (values[name] <= high)
        return is_inside

    def __str__(self) -> str:
        return ", ".join(
            f"{name} = {float(low + high) / 2:.6g} ± {float(high - low) / 2:.2g}"
            for name, (low, high) in self.windows.items()
        )


EVERYWHERE = Peak(1.0, {})  # the smooth part of a model


def normal_peak(share: Array, centre: Array, width: Array, *variables: str) -> Peak:
    """Return the peak of a normal distribution, with this `share`, `centre` and `width`, in each of the `variables`."""
    xp = namespace_of(centre, width)
    windows = {}
    for name in variables:
        lowest, highest = LIMITS[name]
        middle = xp.clip(centre, lowest, highest)
        windows[name] = xp.maximum(middle - _WIDTHS * width, lowest), xp.minimum(middle + _WIDTHS * width, highest)
    return Peak(share, windows)


def joint_peaks(*by_model: Iterable[Peak]) -> list[Peak]:
    """Return the peaks of a product of independent models, from each model's own."""
    joint = []
    for peaks in product(*by_model):
        share, windows = 1.0, Windows()
        for peak in peaks:
            share = share * peak.share
            windows |= peak.windows
        if windows:
            joint.append(Peak(share, windows))
    return joint
