"""The binaries that a campaign of real injections covers, as its own rows show. A file does not state its limits."""

import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.injections.campaign import InjectionCampaign

# A mixture joins campaigns that have other limits on spin and redshift for neutron stars, and for the heaviest black
# holes. Those campaigns end at 2, 2.5 and 100 solar masses, and each edge here lies just outside one such end.
_CLASS_EDGES = (1.98, 2.52, 101)
_QUANTITIES = ("mass_1_source", "mass_2_source", "mass_ratio", "redshift", *SPINS)


class CoveredRegion:
    """For each class of binary, the smallest box in masses, redshift and spins that holds the campaign's rows.

    The rows that lie on a box's faces count as outside it. Those that remain are then a fair sample of the inside,
    however few they are.

    Args:
        campaign: The injections, found or not.
    """

    def __init__(self, campaign: InjectionCampaign) -> None:
        binaries = campaign.binaries
        has_weight = np.isfinite(campaign.log_draw)
        classes = _classes_of(binaries)[has_weight]
        class_count = (len(_CLASS_EDGES) + 1) ** 2
        self._limits = {}
        for name in _QUANTITIES:
            values = getattr(binaries, name)[has_weight]
            lowest = np.full(class_count, np.inf)
            highest = np.full(class_count, -np.inf)
            np.minimum.at(lowest, classes, values)
            np.maximum.at(highest, classes, values)
            self._limits[name] = (lowest, highest)

    def contains(self, binaries: Binaries) -> Array:
        """Return which of some `binaries` lie inside. They must have both tilts."""
        classes = _classes_of(binaries)
        is_inside = np.ones(len(binaries), dtype=bool)
        for name, (lowest, highest) in self._limits.items():
            values = getattr(binaries, name)
            is_inside &= (values > lowest[classes]) & (values < highest[classes])
        return is_inside

    def span(self, name: str) -> tuple[float, float]:
        """Return the lowest and highest value, in any class, of the attribute of `Binaries` with this `name`."""
        lowest, highest = self._limits[name]
        return float(lowest.min()), float(highest.max())

    def __str__(self) -> str:
        lightest, _ = self.span("mass_2_source")
        _, heaviest = self.span("mass_1_source")
        _, farthest = self.span("redshift")
        return f"masses of {lightest:.3g} to {heaviest:.3g} solar, and redshifts to {farthest:.3g}"


def _classes_of(binaries: Binaries) -> Array:
    """Return a number for each binary that says between which of the edges each of its masses lies."""
    class_1 = np.searchsorted(_CLASS_EDGES, binaries.mass_1_source)
    class_2 = np.searchsorted(_CLASS_EDGES, binaries.mass_2_source)
    return class_1 * (len(_CLASS_EDGES) + 1) + class_2
