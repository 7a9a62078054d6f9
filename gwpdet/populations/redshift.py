"""Redshift models: p(z) ∝ (dV_c/dz) ψ(z) / (1 + z) up to z_max, where ψ is the rate per comoving volume and time."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from gwpdet.answers import Note, note
from gwpdet.arrays import LOG_ZERO, Array, Namespace, evenly_spaced, namespace_of, safe_log
from gwpdet.cosmology import Cosmology
from gwpdet.populations import distributions as d
from gwpdet.populations.parameters import Constraints, Number, Slope, Values, table_constraints
from gwpdet.populations.registry import Part

LargestRedshift = Annotated[Number, Field(ge=1e-4, le=100, description="The population ends at this redshift")]
_NEAREST = 1e-6  # of z_max; the volume inside is a part in 10^18


class RedshiftModel(Part):
    part: ClassVar[str] = "redshift"

    z_max: LargestRedshift = 1.9

    def log_rate(self, xp: Namespace, z: Array) -> Array:
        """ln ψ(z), in any normalisation."""
        raise NotImplementedError

    def extra_nodes(self, xp: Namespace) -> list[Array]:
        return []

    def log_mergers(self, xp: Namespace, cosmology: Cosmology, z: Array) -> Array:
        """ln of the mergers per unit redshift and observer's year, for a rate of ψ per Gpc³ and year."""
        return self.log_rate(xp, z) + safe_log(xp, cosmology.volume_element(z, xp)) - xp.log1p(z)

    def distribution(self, xp: Namespace, cosmology: Cosmology, span: tuple[float, float] | None = None) -> d.Gridded:
        """Of the mergers out to z_max, or of those within a span below it."""
        low, high = (max(span[0], _NEAREST * span[1]), span[1]) if span else (_NEAREST * self.z_max, self.z_max)
        even = low + (high - low) * evenly_spaced(0, 1, 512)[1:-1]
        nodes = d.merge_nodes(xp, low, high, d.log_spaced(xp, low, high, 768), even, *self.extra_nodes(xp))
        return d.Gridded(xp, nodes, self.log_mergers(xp, cosmology, nodes))

    def log_density(self, xp: Namespace, cosmology: Cosmology, z: Array) -> Array:
        log_norm = self.distribution(xp, cosmology).log_norm
        return d.inside(xp, z, 0, self.z_max, self.log_mergers(xp, cosmology, z) - log_norm)


class PowerLawRedshift(RedshiftModel):
    """ψ(z) = (1 + z)^(+kappa). gwpopulation calls this kappa `lamb`."""

    model: Literal["power_law"] = "power_law"
    kappa: Slope

    def log_rate(self, xp: Namespace, z: Array) -> Array:
        return self.kappa * xp.log1p(z)


class MadauDickinsonRedshift(RedshiftModel):
    """ψ(z) ∝ (1 + z)^(+gamma) / (1 + ((1 + z) / (1 + z_peak))^(+kappa)), as in gwpopulation.

    Well past the peak the slope is gamma − kappa. Papers that write gamma + kappa in the denominator mean a kappa
    that is smaller than this one by gamma.
    """

    model: Literal["madau_dickinson"] = "madau_dickinson"
    gamma: Slope
    kappa: Slope
    z_peak: Annotated[Number, Field(ge=0, le=100)]

    def log_rate(self, xp: Namespace, z: Array) -> Array:
        return self.gamma * xp.log1p(z) - xp.logaddexp(0.0, self.kappa * (xp.log1p(z) - xp.log1p(self.z_peak)))


class TabulatedRedshift(RedshiftModel):
    """ψ(z) ∝ rate, per comoving volume and source time, linear between the points and zero outside them."""

    model: Literal["tabulated"] = "tabulated"
    z: Values
    rate: Values

    def constraints(self) -> Constraints:
        yield from table_constraints("z", self.z, "rate", self.rate)
        xp = namespace_of(*self.z, *self.rate, self.z_max)
        probes = xp.clip(xp.asarray([*self.z, self.z_max]), 2 * _NEAREST * self.z_max, self.z_max * (1 - 1e-5))
        yield self.log_rate(xp, probes).max() > LOG_ZERO, "rate must be positive somewhere below z_max"

    def log_rate(self, xp: Namespace, z: Array) -> Array:
        return safe_log(xp, xp.interp(z, xp.asarray(self.z), xp.asarray(self.rate), left=0.0, right=0.0))

    def extra_nodes(self, xp: Namespace) -> list[Array]:
        return [xp.asarray(self.z), d.nodes_at_step(xp, self.z[0]), d.nodes_at_step(xp, self.z[-1])]

    def notes(self) -> list[Note]:
        if self.z[0] == 0 and self.z[-1] >= self.z_max:
            return []
        return [note("rate_zero_outside_table", "The table does not span 0 to z_max; the rate is zero outside it.")]
