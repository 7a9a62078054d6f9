"""Both bodies' magnitudes and tilts, as one distribution."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

from gwpdet.arrays import Array, Namespace
from gwpdet.binaries.table import SPINS, TILTS, Binaries
from gwpdet.populations.drawing.points import Points
from gwpdet.populations.parameters import Context
from gwpdet.populations.spin import SpinModel
from gwpdet.populations.tilt import TiltModel


def chi_eff_of(spins: Mapping[str, Array], mass_ratio: Array) -> Array:
    return (spins["a_1"] * spins["cos_tilt_1"] + mass_ratio * spins["a_2"] * spins["cos_tilt_2"]) / (1 + mass_ratio)


class JointSpins(ABC):
    chi_eff_coordinates: ClassVar[tuple[str, ...]] = (
        SPINS  # of the points: those that move χ_eff, and so are importance sampled
    )

    @abstractmethod
    def draw(self, xp: Namespace, u: Points, context: Context) -> tuple[dict[str, Array], Array]:
        """The four columns, and their weights."""

    def draw_within(
        self, xp: Namespace, u: Points, context: Context, low: Array, high: Array
    ) -> tuple[dict[str, Array], Array]:
        """The same, when only χ_eff from `low` to `high` is wanted. A model may leave the rest out, or not."""
        return self.draw(xp, u, context)

    @abstractmethod
    def joint_log_density(self, xp: Namespace, binaries: Binaries, context: Context) -> Array:
        """In `variables`."""

    @property
    @abstractmethod
    def variables(self) -> set[str]: ...

    @property
    def depends_on_masses(self) -> bool:
        return False


class SeparateSpins(JointSpins):
    """Magnitudes that are independent of each other and of the tilts."""

    def __init__(self, magnitudes: SpinModel, tilts: TiltModel) -> None:
        self._magnitudes, self._tilts = magnitudes, tilts

    def draw(self, xp: Namespace, u: Points, context: Context) -> tuple[dict[str, Array], Array]:
        if self._magnitudes.bodies_are_alike:
            magnitudes = self._magnitudes.quantile(xp, 1, xp.stack([u["a_1"], u["a_2"]]), context)
        else:
            magnitudes = [self._magnitudes.quantile(xp, body, xp.asarray(u[f"a_{body}"]), context) for body in (1, 2)]
        tilts = self._tilts.draw(xp, u["cos_tilt_1"], u["cos_tilt_2"], context)
        return dict(zip(SPINS, (*magnitudes, *tilts), strict=True)), 1.0

    def joint_log_density(self, xp: Namespace, binaries: Binaries, context: Context) -> Array:
        sizes = {body: getattr(binaries, f"a_{body}") for body in (1, 2) if f"a_{body}" in self.variables}
        if sizes and self._magnitudes.bodies_are_alike:
            total = sum(self._magnitudes.log_density(xp, 1, xp.stack(list(sizes.values())), context))
        else:
            total = sum(self._magnitudes.log_density(xp, body, size, context) for body, size in sizes.items())
        if "cos_tilt_1" in self.variables:
            total += self._tilts.log_density(xp, binaries.cos_tilt_1, binaries.cos_tilt_2, context)
        return total

    @property
    def variables(self) -> set[str]:
        """No spin has no tilt."""
        tilts = TILTS if self._tilts.has_density and not self._magnitudes.is_zero else ()
        return {*tilts, *(f"a_{body}" for body in (1, 2) if self._magnitudes.has_density(body))}

    @property
    def depends_on_masses(self) -> bool:
        return getattr(self._magnitudes, "a_max_neutron_star", None) is not None


def joint_spins(spin: SpinModel, tilt: TiltModel) -> JointSpins:
    """Return the distribution of all four spin variables. A `spin` model that sets the tilts too needs no `tilt`."""
    return spin if isinstance(spin, JointSpins) else SeparateSpins(spin, tilt)
