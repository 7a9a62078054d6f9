"""From a merger rate to a number of mergers: N = T R(0) ∫ (dV_c/dz) ψ(z) / (1 + z) dz, with ψ(0) = 1."""

from typing import Annotated

from pydantic import Field

from gwpdet.arrays import LOG_ZERO, Array, Namespace
from gwpdet.cosmology import Cosmology
from gwpdet.populations import distributions as d
from gwpdet.populations.mixture import AnyPopulation
from gwpdet.populations.parameters import Mass, Number
from gwpdet.schema import Schema


class Rate(Schema):
    """The merger rate at one redshift and, with mass_1, per solar mass at one primary mass."""

    value: Annotated[Number, Field(ge=0, le=1e30, description="Gpc⁻³ yr⁻¹, or Gpc⁻³ yr⁻¹ per solar mass")]
    redshift: Annotated[Number, Field(ge=0, le=100)] = 0.0
    mass_1: Mass | None = None


def log_mergers_per_unit_rate(
    xp: Namespace, population: AnyPopulation, cosmology: Cosmology, redshift: float = 0.0, mass_1: float | None = None
) -> Array:
    """ln of the mergers a year, out to z_max, when the rate is 1 at this redshift and primary mass."""
    mergers, rates = [], []
    for share, part in population.components():
        model = part.redshift
        local = 0.0 if part is population else model.log_rate(xp, xp.asarray(0.0))  # one alone may have no local rate
        rate = model.log_rate(xp, xp.asarray(redshift)) - local
        if mass_1 is not None:
            rate += part.mass.evaluated_at({"redshift": redshift}).log_primary_density(xp, xp.asarray(mass_1))
        mergers.append((share, model.distribution(xp, cosmology).log_norm - local))
        # A part has ended by its z_max, unless all have.
        rates.append((share, xp.where((redshift > part.z_max) & (redshift <= population.z_max), LOG_ZERO, rate)))
    return d.log_mixture(xp, *mergers) - d.log_mixture(xp, *rates)
