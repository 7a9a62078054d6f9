"""A whole population, from its four parts or from the paper's hyperparameters."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from gwpdet.answers import Note
from gwpdet.arrays import Array, Namespace, namespace_of, safe_log, special
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.populations import distributions as d
from gwpdet.populations import evolving, mass_gwtc, mass_joint, spin_effective  # noqa: F401 (defining a model offers it)
from gwpdet.populations.joint_spins import JointSpins, Points, SeparateSpins, chi_eff_of
from gwpdet.populations.mass import MassModel, PaperMassParameters, TaperedPowerLawPeak
from gwpdet.populations.parameters import (
    Centre,
    Constraints,
    Context,
    Fraction,
    Line,
    Parameters,
    Slope,
    SpinWidth,
    Width,
    bounds,
    context_of,
    value_at,
)
from gwpdet.populations.redshift import LargestRedshift, PowerLawRedshift, RedshiftModel
from gwpdet.populations.registry import MODELS, any_model
from gwpdet.populations.spin import SpinModel, TruncatedNormalSpin, ZeroSpin
from gwpdet.populations.steering import Guide, SteeredDraws, exponential_rate_for_mean, leaning
from gwpdet.populations.tilt import IsotropicPlusNormalTilt, IsotropicTilt, TiltModel

__all__ = ["MODELS", "AnyMass", "AnyRedshift", "AnySpin", "AnyTilt", "Guide", "Hyperparameters", "Population"]

if TYPE_CHECKING:
    AnyMass = MassModel
    AnySpin = SpinModel
    AnyTilt = TiltModel
    AnyRedshift = RedshiftModel
else:
    AnyMass = any_model(MassModel, evolving.with_lines)
    AnySpin, AnyTilt, AnyRedshift = map(any_model, (SpinModel, TiltModel, RedshiftModel))


class Population(Parameters):
    """Masses, spin magnitudes, spin tilts and redshifts. Every other angle is isotropic."""

    mass: AnyMass
    spin: AnySpin = ZeroSpin()
    tilt: AnyTilt = IsotropicTilt()
    redshift: AnyRedshift

    def constraints(self) -> Constraints:
        is_unsaid = "tilt" not in self.model_fields_set
        yield is_unsaid or not self.spin.sets_tilts, "this spin model sets the tilts too, so tilt must be left out"
        yield from evolving.constraints(self.mass, self.z_max)
        for part in (self.spin, self.tilt):
            for name, line in part.lines():
                low, high = bounds(type(part), name)
                for end in self._span(line.of):
                    value = value_at(line, {line.of: end})
                    where = f"reaches {value:g} at {line.of} = {end:g}" if namespace_of(value) is np else "varies"
                    yield (
                        (value >= low - 1e-10) & (value <= high + 1e-10),
                        f"{name} {where}; it must stay from {low:g} to {high:g}",
                    )

    def _span(self, quantity: str) -> list[Array]:
        if quantity == "redshift":
            return [0.0, self.z_max]
        return [end for z in (0.0, self.z_max) for end in self.mass.evaluated_at({"redshift": z}).ranges()[quantity]]

    def lines(self) -> list[tuple[str, Line]]:
        return [*self.spin.lines(), *self.tilt.lines()]

    def as_population(self) -> "Population":
        return self

    @property
    def z_max(self) -> float:
        return self.redshift.z_max

    @property
    def spins(self) -> JointSpins:
        return self.spin if isinstance(self.spin, JointSpins) else SeparateSpins(self.spin, self.tilt)

    @property
    def variables(self) -> set[str]:
        """Those in which it has a density. It holds the others at one value."""
        masses = {"mass_1_source", "mass_ratio"} if self.mass.has_density else set()
        return {"redshift", *masses, *self.spins.variables}

    def components(self) -> Iterator[tuple[Any, "Population"]]:
        """Each part's share of the merger rate at z = 0."""
        yield 1.0, self

    def notes(self) -> list[Note]:
        parts = (self.mass.evaluated_at({"redshift": 0.0}), self.spin, self.tilt, self.redshift)
        return [note for part in parts for note in part.notes()]

    def log_density(self, xp: Namespace, cosmology: Cosmology, binaries: Binaries) -> Array:
        """ln p(m1, q, z, a_1, a_2, cos θ1, cos θ2), less the variables that the population holds at one value."""
        context: Context = {name: getattr(binaries, name) for name in ("mass_1_source", "mass_ratio", "redshift")}
        total = self.redshift.log_density(xp, cosmology, binaries.redshift)
        total += evolving.log_density(xp, self.mass, self.z_max, context)
        return total + self.spins.joint_log_density(xp, binaries, context)

    def draw(
        self, xp: Namespace, redshifts: d.Gridded, u: Points, guide: Guide | None = None
    ) -> tuple[dict[str, Array], Array]:
        """Source-frame columns from points in the unit cube, and their weights.

        With a guide, masses, spins and redshifts are each drawn oftener where it expects detections.
        """
        if guide is None:
            return self.draw_at(xp, redshifts.quantile(u["redshift"]), u)
        draws = SteeredDraws(xp, self, redshifts, u, guide)
        return draws.columns, draws.weight

    def draw_at(self, xp: Namespace, z: Array, u: Points) -> tuple[dict[str, Array], Array]:
        """Plain draws at given redshifts."""
        mass_1, mass_2, weight = evolving.draw(xp, self.mass, self.z_max, z, u["mass_1"], u["mass_2"], None)
        spins, possible = self.spins.draw(xp, u, context_of(mass_1, mass_2, z))
        return {"mass_1_source": mass_1, "mass_2_source": mass_2, "redshift": z, **spins}, weight * possible

    def steered_masses(self, xp: Namespace, u: Points, guide: Guide, z: Array = None) -> tuple[Array, Array, Array]:
        """At each redshift, or else at one that is typical of detections."""
        if z is None:
            return evolving.typical(xp, self.mass, self.z_max).draw(xp, u["mass_1"], u["mass_2"], guide.mass_boost)
        return evolving.draw(xp, self.mass, self.z_max, z, u["mass_1"], u["mass_2"], guide.mass_boost)

    def steered_spin_points(self, xp: Namespace, u: Points, guide: Guide) -> tuple[Points, Array]:
        """The points, with each spin coordinate leaning as far as the detections do among those of a small trial."""
        if self.spin.is_zero:
            return u, 1.0
        mass_1, mass_2 = xp.asarray(30.0), xp.asarray(24.0)  # aligned spins help about as much at any mass
        if self.lines() or self.spins.depends_on_masses:
            mass_1, mass_2, _ = self.steered_masses(xp, guide.pilot, guide)
        spins, possible = self.spins.draw(xp, guide.pilot, context_of(mass_1, mass_2, 0.0))
        gain = guide.log_efficiency(mass_1, mass_2, chi_eff_of(spins, mass_2 / mass_1))
        if mass_1.ndim:
            gain = gain - guide.log_efficiency(mass_1, mass_2, 0.0)
        shares = special(xp).softmax(safe_log(xp, possible * xp.ones_like(gain)) + gain)
        means = {name: xp.sum(shares * guide.pilot[name]) for name in self.spins.chi_eff_coordinates}
        return leaning(xp, u, {name: exponential_rate_for_mean(mean) for name, mean in means.items()})


class Hyperparameters(PaperMassParameters):
    """The black hole population of Callister, Essick & Holz.

    Its parts are the models tapered_power_law_peak, truncated_normal, isotropic_plus_normal and power_law.
    """

    mu_chi: Centre
    sigma_chi: SpinWidth
    f_iso: Annotated[Fraction, Field(description="Fraction of spins with isotropic tilts")]
    mu_u: Centre
    sigma_u: Width
    kappa: Annotated[Slope, Field(description="The merger rate goes as (1 + z)^(+kappa)")]
    z_max: LargestRedshift = 1.9

    def as_population(self) -> Population:
        def part(model: Any) -> Any:
            return model.model_construct(
                **{name: vars(self)[name] for name in model.model_fields.keys() & vars(self).keys()}
            )

        return Population.model_construct(
            mass=part(TaperedPowerLawPeak),
            spin=part(TruncatedNormalSpin),
            tilt=part(IsotropicPlusNormalTilt),
            redshift=part(PowerLawRedshift),
        )
