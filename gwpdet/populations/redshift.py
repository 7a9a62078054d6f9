"""Redshift models: p(z) ∝ (dV_c/dz) ψ(z) / (1 + z) up to z_max, where ψ is the rate per comoving volume and time."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, model_validator

from gwpdet.answers import Note, note
from gwpdet.arrays import LOG_ZERO, Array, Namespace, evenly_spaced, is_tracer, namespace_of, safe_log
from gwpdet.cosmology import Cosmology
from gwpdet.populations import distributions as d
from gwpdet.populations.parameters import Constraints, Number, NumberPath, Slope, Values, table_constraints
from gwpdet.populations.registry import Part

LARGEST_REDSHIFT = 100
LargestRedshift = Annotated[Number, Field(ge=1e-4, le=LARGEST_REDSHIFT)]
USUAL_END = 1.9  # where the field ends a power law
FIRST_STARS = 20.0
_NEAREST = 1e-6  # of z_max; the volume inside is a part in 10^18


def unstated(value: float, description: str, **settings: Any) -> Any:
    """Return a field whose default the schema hides. A client that filled it in would seem to have chosen it."""
    return Field(default_factory=lambda: value, description=description, **settings)


class RedshiftModel(Part):
    part: ClassVar[str] = "redshift"
    ends_by_itself: ClassVar[bool] = False  # true if the rate dies away, so that no answer hangs on z_max

    z_max: LargestRedshift = unstated(
        USUAL_END,
        "The rate is zero past this redshift. Left out, a table ends where it does. A power law then ends at "
        "usual_z_max, and a forecast refuses it if that changes the detections by over 1%",
    )
    usual_z_max: LargestRedshift = unstated(
        USUAL_END,
        "Where a power law with no z_max ends in the real runs. Left out, it is 1.9 in a population, 20 in a "
        "formation, and 100 in an evolution",
        exclude=True,
    )

    def model_post_init(self, context: Any) -> None:
        given = self.model_fields_set
        if "usual_z_max" in given and "z_max" not in given:
            vars(self)["z_max"] = self.usual_z_max  # in this way, so that it still does not count as given

    @property
    def end_is_assumed(self) -> bool:
        """Whether z_max is a convention, which neither the user nor the shape of the rate has chosen."""
        return not self.ends_by_itself and "z_max" not in self.model_fields_set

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
    ends_by_itself: ClassVar[bool] = True
    z_max: LargestRedshift = unstated(FIRST_STARS, "The rate is zero past this redshift, which is 20 unless given")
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
    ends_by_itself: ClassVar[bool] = True

    @model_validator(mode="before")
    @classmethod
    def _ends_with_its_table(cls, data: Any) -> Any:
        redshifts = data.get("z") if isinstance(data, dict) else None
        if not (isinstance(redshifts, list | tuple) and redshifts) or data.keys() & {"z_max", "usual_z_max"}:
            return data
        last = redshifts[-1]
        if isinstance(last, float | int) and not isinstance(last, bool) and last > 0:
            return data | {"z_max": min(last, LARGEST_REDSHIFT)}
        return data | {"z_max": last} if is_tracer(last) else data

    def range_of(self, path: NumberPath) -> tuple[float, float]:
        """Past its table, z_max has no effect. So at the table's end, the derivative by z_max is one-sided."""
        lowest, highest = super().range_of(path)
        ends_within_its_table = path == ("z_max",) and self.z_max <= self.z[-1]
        return lowest, self.z[-1] if ends_within_its_table else highest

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
