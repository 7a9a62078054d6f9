"""From a merger rate to a number of mergers: N = T R(0) ∫ (dV_c/dz) ψ(z) / (1 + z) dz, with ψ(0) = 1."""

from typing import Annotated

from pydantic import Field

from gwpdet.arrays import Array, Namespace
from gwpdet.cosmology import Cosmology
from gwpdet.populations.parameters import Mass, Number
from gwpdet.populations.population import Population
from gwpdet.schema import Schema


class Rate(Schema):
    """The merger rate at one redshift and, with mass_1, per solar mass at one primary mass."""

    value: Annotated[Number, Field(ge=0, le=1e30, description="Gpc⁻³ yr⁻¹, or Gpc⁻³ yr⁻¹ per solar mass")]
    redshift: Annotated[Number, Field(ge=0, le=100)] = 0.0
    mass_1: Mass | None = None


def log_mergers_per_unit_rate(
    xp: Namespace, population: Population, cosmology: Cosmology, redshift: float = 0.0, mass_1: float | None = None
) -> Array:
    """ln of the mergers a year, out to z_max, when the rate is 1 at this redshift and primary mass."""
    model = population.redshift
    total = model.distribution(xp, cosmology).log_norm - model.log_rate(xp, xp.asarray(redshift))
    return total if mass_1 is None else total - population.mass.log_primary_density(xp, xp.asarray(mass_1))
