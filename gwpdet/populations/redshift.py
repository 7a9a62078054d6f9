"""Redshift models: p(z) ∝ (dV_c/dz) ψ(z) / (1 + z) up to z_max, where ψ is the rate per comoving volume and time.

`RedshiftModel` is their base, and documents the arguments of the methods that they share.
"""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, model_validator

from gwpdet.answers import Note, note
from gwpdet.arrays import LOG_ZERO, Array, Namespace, evenly_spaced, is_tracer, namespace_of, safe_log
from gwpdet.cosmology import Cosmology
from gwpdet.populations.distributions import Gridded, log_spaced, merge_nodes, zero_outside
from gwpdet.populations.nodes import nodes_at_step
from gwpdet.populations.parameters import Constraints, Number, NumberPath, Slope, Values, table_constraints
from gwpdet.populations.registry import Part

LARGEST_REDSHIFT = 100
LargestRedshift = Annotated[Number, Field(ge=1e-4, le=LARGEST_REDSHIFT)]
USUAL_Z_MAX = 1.9  # the redshift at which the field ends a power law
FIRST_STARS_REDSHIFT = 20.0  # the redshift before which no stars are taken to form

_NEAREST = 1e-6  # a grid starts at this fraction of its highest redshift; the volume inside is a part in 10^18
_LOG_SPACED_NODES = 768  # they resolve the nearby mergers, which are the ones that are detected
_EVEN_NODES = 512  # they resolve the distant ones, which are most of the population


def field_with_hidden_default(value: float, description: str, **settings: Any) -> Any:
    """Return a Pydantic field whose default the schema hides.

    A client that filled the default in from the schema would seem to have chosen it.

    Args:
        value: The default.
        description: The field's description.
        **settings: Further arguments of `pydantic.Field`.
    """
    return Field(default_factory=lambda: value, description=description, **settings)


class RedshiftModel(Part):
    """The base of the redshift models. A model gives `log_rate`, and the other methods follow from that."""

    part: ClassVar[str] = "redshift"
    ends_by_itself: ClassVar[bool] = False  # true if the rate dies away, so that no answer hangs on z_max

    z_max: LargestRedshift = field_with_hidden_default(
        USUAL_Z_MAX,
        "The rate is zero past this redshift. Left out, a table ends where it does. A power law then ends at "
        "usual_z_max, and a forecast refuses it if that changes the detections by over 1%",
    )
    usual_z_max: LargestRedshift = field_with_hidden_default(
        USUAL_Z_MAX,
        "Where a power law with no z_max ends in the real runs. Left out, it is 1.9 in a population, 20 in a "
        "formation, and 100 in an evolution",
        exclude=True,
    )

    def model_post_init(self, context: Any) -> None:
        """Let usual_z_max stand in for a z_max that was left out. Pydantic calls this, with its own `context`."""
        if "usual_z_max" in self.model_fields_set and "z_max" not in self.model_fields_set:
            # It is set behind Pydantic's back, so that it still counts as left out.
            vars(self)["z_max"] = self.usual_z_max

    @property
    def end_is_assumed(self) -> bool:
        """Whether z_max is a convention, which neither the user nor the shape of the rate has chosen."""
        return not self.ends_by_itself and "z_max" not in self.model_fields_set

    def log_rate(self, xp: Namespace, z: Array) -> Array:
        """Return ln ψ(z), the merger rate per comoving volume and source-frame time, in any normalisation.

        Args:
            xp: `numpy` or `jax.numpy`.
            z: Redshifts, which may lie past z_max.
        """
        raise NotImplementedError

    def extra_nodes(self, xp: Namespace) -> list[Array]:
        """Return arrays of the redshifts at which ψ has a corner or a step. `xp` is `numpy` or `jax.numpy`."""
        return []

    def log_mergers(self, xp: Namespace, cosmology: Cosmology, z: Array) -> Array:
        """Return ln of the mergers per unit redshift and observer's year, taking ψ to be in Gpc⁻³ yr⁻¹.

        Args:
            xp: `numpy` or `jax.numpy`.
            cosmology: The cosmology, which gives the comoving volume.
            z: Redshifts, which may lie past z_max.
        """
        log_volume = safe_log(xp, cosmology.volume_element(z, xp))
        log_time_dilation = xp.log1p(z)
        return self.log_rate(xp, z) + log_volume - log_time_dilation

    def distribution(self, xp: Namespace, cosmology: Cosmology, span: tuple[float, float] | None = None) -> Gridded:
        """Return the distribution of the mergers' redshifts. Its `log_norm` is the integral of `log_mergers`.

        Args:
            xp: `numpy` or `jax.numpy`.
            cosmology: The cosmology, which gives the comoving volume.
            span: The lowest and highest redshift to include, both at most z_max. Left out, it is 0 to z_max.
        """
        if span:
            high = span[1]
            low = max(span[0], _NEAREST * high)
        else:
            high = self.z_max
            low = _NEAREST * high
        log_spaced_nodes = log_spaced(xp, low, high, _LOG_SPACED_NODES)
        even_nodes = low + (high - low) * evenly_spaced(0, 1, _EVEN_NODES)[1:-1]
        nodes = merge_nodes(xp, low, high, log_spaced_nodes, even_nodes, *self.extra_nodes(xp))
        return Gridded(xp, nodes, self.log_mergers(xp, cosmology, nodes))

    def log_density(self, xp: Namespace, cosmology: Cosmology, z: Array) -> Array:
        """Return ln p(z), normalised from 0 to z_max.

        Args:
            xp: `numpy` or `jax.numpy`.
            cosmology: The cosmology, which gives the comoving volume.
            z: The redshifts at which to evaluate it.
        """
        log_norm = self.distribution(xp, cosmology).log_norm
        return zero_outside(xp, z, 0, self.z_max, self.log_mergers(xp, cosmology, z) - log_norm)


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
    z_max: LargestRedshift = field_with_hidden_default(
        FIRST_STARS_REDSHIFT, "The rate is zero past this redshift, which is 20 unless given"
    )
    gamma: Slope
    kappa: Slope
    z_peak: Annotated[Number, Field(ge=0, le=100)]

    def log_rate(self, xp: Namespace, z: Array) -> Array:
        log_rise = self.gamma * xp.log1p(z)
        log_turnover = xp.logaddexp(0.0, self.kappa * (xp.log1p(z) - xp.log1p(self.z_peak)))
        return log_rise - log_turnover


class TabulatedRedshift(RedshiftModel):
    """ψ(z) ∝ rate, per comoving volume and source time, linear between the points and zero outside them."""

    model: Literal["tabulated"] = "tabulated"
    z: Values
    rate: Values
    ends_by_itself: ClassVar[bool] = True

    @model_validator(mode="before")
    @classmethod
    def _ends_with_its_table(cls, data: Any) -> Any:
        """Fill in a z_max that was left out with the table's last redshift.

        Nothing has been validated yet. Anything that is malformed is passed on as it is, to get its own error.
        """
        if not isinstance(data, dict) or "z_max" in data or "usual_z_max" in data:
            return data
        redshifts = data.get("z")
        if not isinstance(redshifts, list | tuple) or not redshifts:
            return data

        last_redshift = redshifts[-1]
        if is_tracer(last_redshift):
            return data | {"z_max": last_redshift}
        is_number = isinstance(last_redshift, float | int) and not isinstance(last_redshift, bool)
        if is_number and last_redshift > 0:
            return data | {"z_max": min(last_redshift, LARGEST_REDSHIFT)}
        return data

    def constraints(self) -> Constraints:
        yield from table_constraints("z", self.z, "rate", self.rate)

        # The rate is linear between the points, so it is largest at one of them or at an end of the range.
        xp = namespace_of(*self.z, *self.rate, self.z_max)
        just_past_start = 2 * _NEAREST * self.z_max
        just_short_of_end = self.z_max * (1 - 1e-5)
        candidates = xp.clip(xp.asarray([*self.z, self.z_max]), just_past_start, just_short_of_end)
        yield self.log_rate(xp, candidates).max() > LOG_ZERO, "rate must be positive somewhere below z_max"

    def range_of(self, path: NumberPath) -> tuple[float, float]:
        """Return the lowest and highest value of the number at `path`.

        Past the table, z_max has no effect. So its range stops at the table's end, where its derivative is one-sided.
        """
        lowest, highest = super().range_of(path)
        if path == ("z_max",) and self.z_max <= self.z[-1]:
            highest = self.z[-1]
        return lowest, highest

    def log_rate(self, xp: Namespace, z: Array) -> Array:
        rate = xp.interp(z, xp.asarray(self.z), xp.asarray(self.rate), left=0.0, right=0.0)
        return safe_log(xp, rate)

    def extra_nodes(self, xp: Namespace) -> list[Array]:
        return [xp.asarray(self.z), nodes_at_step(xp, self.z[0]), nodes_at_step(xp, self.z[-1])]

    def notes(self) -> list[Note]:
        if self.z[0] == 0 and self.z[-1] >= self.z_max:
            return []
        return [note("rate_zero_outside_table", "The table does not span 0 to z_max; the rate is zero outside it.")]
