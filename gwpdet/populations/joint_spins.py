"""Both bodies' spin magnitudes and tilts, as one distribution."""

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
    """Return χ_eff, the mass-weighted mean of the spins' components along the orbital angular momentum.

    Args:
        spins: The columns `a_1`, `a_2`, `cos_tilt_1` and `cos_tilt_2`.
        mass_ratio: q = m2 / m1 for each binary.
    """
    primary_term = spins["a_1"] * spins["cos_tilt_1"]
    secondary_term = mass_ratio * spins["a_2"] * spins["cos_tilt_2"]
    return (primary_term + secondary_term) / (1 + mass_ratio)


class JointSpins(ABC):
    """A distribution of the four spin variables: `a_1`, `a_2`, `cos_tilt_1` and `cos_tilt_2`."""

    # The coordinates of the uniform points that move χ_eff. They change P, so they are importance sampled.
    chi_eff_coordinates: ClassVar[tuple[str, ...]] = SPINS

    @abstractmethod
    def draw(self, xp: Namespace, u: Points, context: Context) -> tuple[dict[str, Array], Array]:
        """Turn uniform numbers into spins.

        Args:
            xp: `numpy` or `jax.numpy`.
            u: Under the name of each of the four variables, a number from 0 to 1 for every binary.
            context: Each binary's `mass_1_source` in solar masses, `mass_ratio` and `redshift`.

        Returns:
            The four columns by name, and their weight, which is one number or one for each binary.
        """

    def draw_within(
        self, xp: Namespace, u: Points, context: Context, low: Array, high: Array
    ) -> tuple[dict[str, Array], Array]:
        """Return draws as `draw` does, for a caller that will keep only those within a range of χ_eff.

        A model may draw within that range alone, and weight its draws by the share that lies there. It need not.

        Args:
            xp: `numpy` or `jax.numpy`.
            u: As for `draw`.
            context: As for `draw`.
            low: The lowest χ_eff that is wanted. It is one number, or one for each binary.
            high: The highest.
        """
        return self.draw(xp, u, context)

    @abstractmethod
    def joint_log_density(self, xp: Namespace, binaries: Binaries, context: Context) -> Array:
        """Return ln of the normalised density of the spins, per unit of each of `variables`.

        Args:
            xp: `numpy` or `jax.numpy`.
            binaries: The binaries whose spins it is evaluated at.
            context: Their `mass_1_source` in solar masses, `mass_ratio` and `redshift`.
        """

    @property
    @abstractmethod
    def variables(self) -> set[str]:
        """The names of the spin variables that have a density."""

    @property
    def depends_on_masses(self) -> bool:
        """Whether the spins depend on the masses, other than through a parameter that is a `Line`."""
        return False


class SeparateSpins(JointSpins):
    """Spins whose magnitudes are independent of each other and of the tilts.

    Args:
        magnitudes: The model of both magnitudes.
        tilts: The model of both tilts.
    """

    def __init__(self, magnitudes: SpinModel, tilts: TiltModel) -> None:
        self._magnitudes = magnitudes
        self._tilts = tilts

    def draw(self, xp: Namespace, u: Points, context: Context) -> tuple[dict[str, Array], Array]:
        if self._magnitudes.bodies_are_alike:
            a_1, a_2 = self._magnitudes.quantile(xp, 1, xp.stack([u["a_1"], u["a_2"]]), context)
        else:
            a_1 = self._magnitudes.quantile(xp, 1, xp.asarray(u["a_1"]), context)
            a_2 = self._magnitudes.quantile(xp, 2, xp.asarray(u["a_2"]), context)
        cos_tilt_1, cos_tilt_2 = self._tilts.draw(xp, u["cos_tilt_1"], u["cos_tilt_2"], context)
        return {"a_1": a_1, "a_2": a_2, "cos_tilt_1": cos_tilt_1, "cos_tilt_2": cos_tilt_2}, 1.0

    def joint_log_density(self, xp: Namespace, binaries: Binaries, context: Context) -> Array:
        log_density = self._log_density_of_magnitudes(xp, binaries, context)
        if "cos_tilt_1" in self.variables:
            log_density += self._tilts.log_density(xp, binaries.cos_tilt_1, binaries.cos_tilt_2, context)
        return log_density

    def _log_density_of_magnitudes(self, xp: Namespace, binaries: Binaries, context: Context) -> Array:
        """Return the sum of ln p(a) over the bodies whose magnitude has a density."""
        model = self._magnitudes
        # Each body has a call of its own. If they are stacked, XLA cannot vectorise the sum, which is then far slower.
        bodies = [body for body in (1, 2) if model.has_density(body)]
        return sum(model.log_density(xp, body, getattr(binaries, f"a_{body}"), context) for body in bodies)

    @property
    def variables(self) -> set[str]:
        """The magnitudes and tilts that have a density. Tilts are not variables when the spins are zero."""
        variables = {f"a_{body}" for body in (1, 2) if self._magnitudes.has_density(body)}
        if self._tilts.has_density and not self._magnitudes.is_zero:
            variables.update(TILTS)
        return variables

    @property
    def depends_on_masses(self) -> bool:
        return getattr(self._magnitudes, "a_max_neutron_star", None) is not None


def joint_spins(spin: SpinModel, tilt: TiltModel) -> JointSpins:
    """Return the distribution of all four spin variables.

    Args:
        spin: A population's spin model.
        tilt: Its tilt model, which is not needed if the spin model sets the tilts too.
    """
    if isinstance(spin, JointSpins):
        return spin
    return SeparateSpins(spin, tilt)
