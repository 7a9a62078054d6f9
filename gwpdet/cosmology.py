"""Distances in a flat universe, tabulated from its expansion rate E(z) = H(z) / H0.

    D_C(z) = (c / H0) ∫ dz / E(z)
    dV_c/dz = 4π D_C² (c / H0) / E(z)
    D_L = (1 + z) D_C (Ξ0 + (1 − Ξ0) / (1 + z)^n)

D_L is the distance that gravitational waves measure (Belgacem and others, Phys. Rev. D 98, 023510). wcosmo has no Ξ0,
and chooses its array library for the whole process, so the tables are made here and tested against it.

A request names its cosmology with a `CosmologyChoice`, and `cosmology_for` turns that into a `Cosmology`, the tables.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, WrapValidator, model_validator

from gwpdet.arrays import TINY, Array, Namespace, is_fixed_at, is_tracer, locate, namespace_of, take_from_each_row
from gwpdet.named_cosmologies import NAMED_COSMOLOGIES, AstropyName
from gwpdet.schema import TraceableSchema, Unit, as_user_gave

_LIGHT_SPEED = 299.792458  # In 1000 km/s, so that c / H0 is in Gpc for H0 in km/s/Mpc.
_GYR_PER_GPC = 3.2615637771674333  # The time that light takes to go 1 Gpc.
_HUBBLE_UNIT = Unit("km / (s Mpc)")

# The tables' nodes are even in ln z. JAX builds its tables again for every set of traced numbers, so it has fewer.
_NODES = 16_384
_REDSHIFT_RANGE = (1e-7, 1e4)
_TRACED_NODES = 768
_TRACED_REDSHIFT_RANGE = (1e-4, 200)

_FunctionOfRedshift = Callable[[Array], Array]
_Validator = Callable[[Any], Any]


class FlatCosmology(TraceableSchema):
    """A flat universe without radiation. Unless they are given, w0 = −1 and Xi0 = 1, which is ΛCDM, and n = 2."""

    H0: Annotated[float, _HUBBLE_UNIT, Field(strict=True, ge=10, le=200, description="Hubble constant, km/s/Mpc")]
    Om0: Annotated[float, Field(strict=True, ge=0.01, le=1, description="Matter density today")]
    w0: Annotated[float, Field(strict=True, ge=-5, le=0, description="Dark energy's equation of state")] | None = None
    Xi0: Annotated[float, Field(strict=True, ge=0.01, le=100, description="D_GW / D_L far away")] | None = None
    n: Annotated[float, Field(strict=True, ge=0, le=100, description="How soon that ratio is reached")] | None = None

    def inverse_expansion(self, z: Array) -> Array:
        """Return 1 / E(z) = H0 / H(z) at the redshifts `z`."""
        matter = self.Om0 * (1 + z) ** 3
        dark_energy_growth = 1.0 if self.w0 is None else (1 + z) ** (3 * (1 + self.w0))
        dark_energy = (1 - self.Om0) * dark_energy_growth
        return (matter + dark_energy) ** -0.5

    def distance_ratio(self, z: Array) -> Array:
        """Return the luminosity distance of gravitational waves over that of light, at the redshifts `z`."""
        ratio_far_away = 1.0 if self.Xi0 is None else self.Xi0
        power = 2.0 if self.n is None else self.n
        return ratio_far_away + (1 - ratio_far_away) * (1 + z) ** -power

    @model_validator(mode="after")
    def _require_rising_distance(self) -> Self:
        """Refuse numbers for which one distance would belong to several redshifts."""
        if any(is_tracer(number) for number in vars(self).values()):
            return self  # The caller masks its result with `Cosmology.distance_rises` instead.
        could_fall = self.Xi0 is not None and self.Xi0 < 1
        if could_fall and not Cosmology.from_parameters(np, self).distance_rises:
            raise ValueError("with this Xi0 and n the distance falls with redshift somewhere; raise Xi0, or lower n")
        return self


class AstropyCosmology:
    """A hashable wrapper for a cosmology that has neither a name nor a FlatCosmology. It cannot be sent to a service.

    Args:
        universe: Any flat cosmology of astropy's.
    """

    def __init__(self, universe: Any) -> None:
        self.universe = universe

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AstropyCosmology) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return repr(self.universe)


def _accept_cosmology_objects(value: Any, validate: _Validator) -> Any:
    """Validate a choice of cosmology, which in Python may also be an object of astropy's or wcosmo's."""
    if isinstance(value, AstropyCosmology):
        return value
    if not hasattr(value, "inv_efunc"):  # Both libraries' cosmologies have this method.
        return validate(value)
    if type(value).__module__.startswith("wcosmo"):
        return validate(_numbers_of_wcosmo(value))
    return _choice_from_astropy(value, validate)


def _numbers_of_wcosmo(universe: Any) -> dict[str, Any]:
    """Return the fields of a FlatCosmology. All of wcosmo's cosmologies are flat, and have no radiation."""
    numbers = as_user_gave({"H0": universe.H0, "Om0": universe.Om0, "w0": universe.w0})
    if is_fixed_at(numbers["w0"], -1):
        numbers["w0"] = None
    return numbers


def _choice_from_astropy(universe: Any, validate: _Validator) -> Any:
    """Return an astropy cosmology's name or its numbers if those say all, because they can be sent. Else wrap it."""
    import astropy.cosmology

    if not universe.is_flat:
        raise ValueError("must be flat")
    for name in NAMED_COSMOLOGIES:
        if universe == getattr(astropy.cosmology, name):
            return name

    has_our_form = type(universe) in (astropy.cosmology.FlatLambdaCDM, astropy.cosmology.FlatwCDM)
    if not has_our_form or universe.Tcmb0.value:  # A temperature means that it has radiation.
        return AstropyCosmology(universe)
    numbers = {"H0": float(universe.H0.value), "Om0": float(universe.Om0)}
    if hasattr(universe, "w0"):
        numbers["w0"] = float(universe.w0)
    return validate(numbers)


_PLANCK15_LAL = FlatCosmology(H0=67.9, Om0=0.3065)

# The tags choose one branch of the union, so that an error speaks only of the form that the user meant.
CosmologyChoice = Annotated[
    Annotated[Literal[AstropyName, "Planck15_LAL"], Tag("<name>")] | Annotated[FlatCosmology, Tag("<flat>")],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<flat>"),
    WrapValidator(_accept_cosmology_objects),
    Field(description="An astropy name, Planck15_LAL, or the numbers of a flat universe"),
]


def parse_cosmology(text: str) -> Any:
    """Read a cosmology from a flag or a query string.

    Args:
        text: A name, a JSON object, or numbers written as H0=67.9,Om0=0.3065.

    Returns:
        A dictionary of the numbers. Any other text is returned as it is, to be validated as a name.
    """
    bare_text = re.sub(r'[{}"\s]', "", text)
    numbers = {}
    try:
        for pair in bare_text.split(","):
            name, value = re.split("[=:]", pair)
            numbers[name] = float(value)
    except ValueError:
        return text
    return numbers


class _PowerTable:
    """A tabulated function y(x), for a y that grows nearly as a power of x.

    It stores y / x^power, which is nearly constant and so interpolates well. Its grid is even in ln x, so that a
    value is found without a search.

    Args:
        xp: `numpy` or `jax.numpy`.
        x: Positive nodes, in rising order.
        y: The function's values there.
        power: The power of x that y follows as x goes to zero.
    """

    def __init__(self, xp: Namespace, x: Array, y: Array, power: int = 1) -> None:
        log_x = xp.log(x)
        self._power = power
        self._log_start = log_x[0]
        self._log_step = (log_x[-1] - log_x[0]) / (len(x) - 1)
        even_log_x = self._log_start + self._log_step * xp.arange(len(x))
        self._ratios = xp.interp(even_log_x, log_x, y / x**power)
        self._ratio_steps = xp.diff(self._ratios)

    def _interpolate(self, xp: Namespace, values: Array, steps: Array, x: Array) -> Array:
        """Return `values`, which are on the grid and rise by `steps` from each node to the next, at `x`."""
        log_x = xp.log(xp.maximum(x, TINY))
        cell, fraction = locate(xp, log_x, self._log_start, self._log_step, len(self._ratios))
        if is_tracer(self._ratios):  # A fit of the cosmology does this for every sample at every step.
            start, step = take_from_each_row(xp, xp.stack([values[:-1], steps]), cell)
            return start + fraction * step
        return xp.asarray(values)[cell] + fraction * xp.asarray(steps)[cell]

    def __call__(self, x: Array, xp: Namespace = None) -> Array:
        """Return y at `x`. The namespace `xp` is by default that of `x` or of the table."""
        xp = xp or namespace_of(x, self._ratios)
        return x**self._power * self._interpolate(xp, self._ratios, self._ratio_steps, x)

    def slope(self, x: Array, xp: Namespace = None) -> Array:
        """Return dy/dx at `x`. The namespace `xp` is by default that of `x` or of the table."""
        xp = xp or namespace_of(x, self._ratios)
        # With y = x^p r, the slope is x^(p − 1) (p r + dr / d ln x).
        factors = self._power * self._ratios + xp.gradient(xp.asarray(self._ratios)) / self._log_step
        return x ** (self._power - 1) * self._interpolate(xp, factors, xp.diff(factors), x)


def _integral_from_zero(xp: Namespace, fine_z: Array, integrand: Array) -> Array:
    """Return ∫ integrand dz from zero to every second point of `fine_z`, by Simpson's rule in ln z."""
    log_step = np.log(fine_z[2] / fine_z[0])
    per_log_z = integrand * fine_z
    simpson_sums = per_log_z[:-1:2] + 4 * per_log_z[1::2] + per_log_z[2::2]
    from_first_node = xp.concatenate([xp.zeros(1), xp.cumsum(simpson_sums)]) * log_step / 6
    below_first_node = per_log_z[0]  # The first node is so near zero that the integrand is constant below it.
    return below_first_node + from_first_node


class Cosmology:
    """Tables of distances, volumes and times, which are called as functions of NumPy or JAX arrays.

    Args:
        xp: The namespace of the tables. It is `jax.numpy` if the cosmology's own numbers are traced.
        hubble_distance: c / H0, in Gpc.
        inverse_expansion: Gives 1 / E(z).
        distance_ratio: Gives the luminosity distance of gravitational waves over that of light, by redshift.

    Attributes:
        luminosity_distance: Gives D_L in Gpc, by redshift. Its method `slope` gives dD_L/dz.
        redshift: Gives the redshift, by D_L in Gpc.
        volume_element: Gives dV_c/dz over the whole sky in Gpc³, by redshift.
        lookback: Gives the lookback time in Gyr, by redshift.
        distance_rises: Whether D_L rises with redshift everywhere. If not, `redshift` means nothing.
        farthest_comoving_distance: D_C at the tables' last redshift, in Gpc.
    """

    def __init__(
        self,
        xp: Namespace,
        hubble_distance: Array,
        inverse_expansion: _FunctionOfRedshift,
        distance_ratio: _FunctionOfRedshift,
    ) -> None:
        # Simpson's rule needs the midpoints between the nodes too.
        if xp is np:
            fine_z = np.geomspace(*_REDSHIFT_RANGE, 2 * _NODES - 1)
        else:
            fine_z = np.geomspace(*_TRACED_REDSHIFT_RANGE, 2 * _TRACED_NODES - 1)
        z = fine_z[::2]

        comoving_per_z = hubble_distance * inverse_expansion(fine_z)
        comoving_distance = _integral_from_zero(xp, fine_z, comoving_per_z)
        light_travel_distance = _integral_from_zero(xp, fine_z, comoving_per_z / (1 + fine_z))
        luminosity_distance = (1 + z) * comoving_distance * distance_ratio(z)
        volume_per_z = 4 * np.pi * comoving_distance**2 * comoving_per_z[::2]

        self._jax_namespace = None if xp is np else xp  # NumPy's tables must pickle, and a module cannot.
        self._z = z
        self._comoving_distance = comoving_distance
        self.distance_rises = xp.all(xp.diff(luminosity_distance) > 0)
        self.farthest_comoving_distance = comoving_distance[-1]
        self.luminosity_distance = _PowerTable(xp, z, luminosity_distance)
        self.redshift = _PowerTable(xp, luminosity_distance, z)
        self.volume_element = _PowerTable(xp, z, volume_per_z, power=2)
        self.lookback = _PowerTable(xp, z, _GYR_PER_GPC * light_travel_distance)

    @classmethod
    def from_astropy(cls, universe: Any) -> Self:
        """Return the tables for a flat `universe` of astropy's, in which gravitational waves travel as light does."""
        return cls(np, universe.hubble_distance.to_value("Gpc"), universe.inv_efunc, np.ones_like)

    @classmethod
    def from_parameters(cls, xp: Namespace, numbers: FlatCosmology) -> Self:
        """Return the tables for a flat universe's `numbers`, which may be traced if `xp` is `jax.numpy`."""
        return cls(xp, _LIGHT_SPEED / numbers.H0, numbers.inverse_expansion, numbers.distance_ratio)

    @property
    def xp(self) -> Namespace:
        """The namespace of the tables."""
        return self._jax_namespace or np

    def is_same_as(self, other: "Cosmology") -> bool:
        """Return whether the `other` has the same distances. A traced cosmology is the same only as itself."""
        if self.xp is not np or other.xp is not np:
            return self is other
        return bool(np.allclose(self.luminosity_distance(self._z), other.luminosity_distance(self._z), rtol=1e-9))

    def redshift_at_comoving(self, distance: Array, xp: Namespace = None) -> Array:
        """Return the redshift at a comoving distance.

        Args:
            distance: D_C, in Gpc.
            xp: `numpy` or `jax.numpy`. By default it is the namespace of the distance or of the tables.
        """
        xp = xp or namespace_of(distance, self._comoving_distance)
        # The ratio z / D_C is nearly constant close by, so it interpolates better than z does.
        return distance * xp.interp(distance, self._comoving_distance, self._z / self._comoving_distance)


@lru_cache(32)
def cosmology_for(choice: str | FlatCosmology | AstropyCosmology) -> Cosmology:
    """Return the tables of distances and volumes for a request's `choice` of cosmology."""
    if isinstance(choice, AstropyCosmology):
        return Cosmology.from_astropy(choice.universe)
    if isinstance(choice, FlatCosmology):
        return Cosmology.from_parameters(np, choice)
    if choice == "Planck15_LAL":
        return Cosmology.from_parameters(np, _PLANCK15_LAL)
    named = NAMED_COSMOLOGIES[choice]
    return Cosmology(np, _LIGHT_SPEED / named.H0, named.inverse_expansion, np.ones_like)
