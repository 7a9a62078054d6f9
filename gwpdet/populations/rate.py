"""From a merger rate to a number of mergers: N = T R(0) ∫ (dV_c/dz) ψ(z) / (1 + z) dz, with ψ(0) = 1."""

from typing import Annotated, Any

from pydantic import Field

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError
from gwpdet.populations.parameters import Mass, Number
from gwpdet.populations.protocol import Distribution
from gwpdet.schema import TraceableSchema


class Rate(TraceableSchema):
    """The merger rate at one redshift and, with mass_1, per solar mass at one primary mass."""

    value: Annotated[Number, Field(ge=0, le=1e30, description="Gpc⁻³ yr⁻¹, or Gpc⁻³ yr⁻¹ per solar mass")]
    redshift: Annotated[Number, Field(ge=0, le=100)] = 0.0
    mass_1: Mass | None = None

    @classmethod
    def _unit_of(cls, name: str, data: dict[str, Any]) -> str:
        """Return the unit that an astropy quantity is converted to. That of `value` depends on `mass_1`."""
        if name != "value":
            return super()._unit_of(name, data)
        if data.get("mass_1") is None:
            return "1 / (Gpc3 yr)"
        return "1 / (Gpc3 yr solMass)"


def log_mergers_per_unit(rate: Rate, population: Distribution) -> Array:
    """Return ln of the mergers per year of observing, if the rate's `value` were 1.

    Args:
        rate: Says at which redshift, and at which primary mass if any, the rate is given. Its `value` is not read.
        population: The population that has this rate. A `Density` is refused, as it carries its own normalisation.
    """
    if rate.mass_1 is not None and "mass_1_source" not in population.variables:
        raise InvalidInputError("a single mass has no rate per solar mass; leave mass_1 out", field="rate.mass_1")
    log_mergers = population.log_mergers_per_unit_rate(rate.redshift, rate.mass_1)
    if log_mergers is None:
        message = "cannot be given for a Density, which is not normalised; put the rate in its function"
        raise InvalidInputError(message, field="rate")
    return log_mergers
