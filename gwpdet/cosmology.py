"""Distances in a flat universe, tabulated from its expansion rate E(z).

D_C(z) = (c / H0) ∫ dz / E(z),   dV_c/dz = 4π D_C² (c / H0) / E(z),   D_L = (1 + z) D_C (Ξ0 + (1 − Ξ0) / (1 + z)^n)

D_L is the distance that gravitational waves measure (Belgacem and others, Phys. Rev. D 98, 023510). wcosmo has no Ξ0,
and chooses its array library for the whole process, so the tables are made here and tested against it.
"""

import re
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import Discriminator, Field, Tag, WrapValidator, model_validator

from gwpdet.arrays import TINY, Array, Namespace, is_fixed_at, is_tracer, locate, namespace_of
from gwpdet.schema import Numbers, Unit, as_given

_NODES, _TRACED_NODES = 16_384, 768
_LIGHT_SPEED = 299.792458  # over H0 in km/s/Mpc, it gives Gpc
_GYR_PER_GPC = 3.2615637771674333  # the time that light takes
_HUBBLE_UNIT = Unit("km / (s Mpc)")
Curve = Callable[[Array], Array]


class FlatCosmology(Numbers):
    """A flat universe without radiation. Unless they are given, w0 = −1 and Xi0 = 1, which is ΛCDM, and n = 2."""

    H0: Annotated[float, _HUBBLE_UNIT, Field(strict=True, ge=10, le=200, description="Hubble constant, km/s/Mpc")]
    Om0: Annotated[float, Field(strict=True, ge=0.01, le=1, description="Matter density today")]
    w0: Annotated[float, Field(strict=True, ge=-5, le=0, description="Dark energy's equation of state")] | None = None
    Xi0: Annotated[float, Field(strict=True, ge=0.01, le=100, description="D_GW / D_L far away")] | None = None
    n: Annotated[float, Field(strict=True, ge=0, le=100, description="How soon that ratio is reached")] | None = None

    @property
    def _propagation(self) -> tuple[Array, Array]:
        return 1.0 if self.Xi0 is None else self.Xi0, 2.0 if self.n is None else self.n

    def inverse_expansion(self, z: Array) -> Array:
        dark_energy = 1.0 if self.w0 is None else (1 + z) ** (3 * (1 + self.w0))
        return (self.Om0 * (1 + z) ** 3 + (1 - self.Om0) * dark_energy) ** -0.5

    def distance_ratio(self, z: Array) -> Array:
        far, power = self._propagation
        return far + (1 - far) * (1 + z) ** -power

    @model_validator(mode="after")
    def _distance_rises(self) -> Self:
        if any(map(is_tracer, vars(self).values())):
            return self  # its tables give the test, as `distance_rises`
        if self._propagation[0] < 1 and not Cosmology.from_parameters(np, self).distance_rises:
            raise ValueError("with this Xi0 and n the distance falls with redshift somewhere; raise Xi0, or lower n")
        return self


class AstropyCosmology:
    """Any flat cosmology of astropy's. It works in process, and cannot be sent."""

    def __init__(self, universe: Any) -> None:
        self.universe = universe

    def __eq__(self, other: object) -> bool:
        return isinstance(other, AstropyCosmology) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return repr(self.universe)


def _also_astropy(value: Any, validate: Callable[[Any], Any]) -> Any:
    """An astropy or wcosmo cosmology becomes its name or its numbers, if those say all."""
    if not hasattr(value, "inv_efunc"):
        return value if isinstance(value, AstropyCosmology) else validate(value)
    if type(value).__module__.startswith("wcosmo"):  # all of its cosmologies are flat, and have no radiation
        numbers = as_given({name: getattr(value, name) for name in ("H0", "Om0", "w0")})
        return validate(numbers | ({"w0": None} if is_fixed_at(numbers["w0"], -1) else {}))
    import astropy.cosmology

    if not value.is_flat:
        raise ValueError("must be flat")
    for name in _ASTROPY_NAMES:
        if value == getattr(astropy.cosmology, name):
            return name
    if type(value) in (astropy.cosmology.FlatLambdaCDM, astropy.cosmology.FlatwCDM) and not value.Tcmb0.value:
        numbers = {"H0": value.H0.value, "Om0": value.Om0} | ({"w0": value.w0} if hasattr(value, "w0") else {})
        return validate({name: float(number) for name, number in numbers.items()})
    return AstropyCosmology(value)


_AstropyName = Literal["Planck13", "Planck15", "Planck18", "WMAP1", "WMAP3", "WMAP5", "WMAP7", "WMAP9"]
_ASTROPY_NAMES = get_args(_AstropyName)
_PLANCK15_LAL = FlatCosmology(H0=67.9, Om0=0.3065)
CosmologyChoice = Annotated[
    Annotated[Literal[_AstropyName, "Planck15_LAL"], Tag("<name>")] | Annotated[FlatCosmology, Tag("<flat>")],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<flat>"),
    WrapValidator(_also_astropy),
    Field(description="An astropy name, Planck15_LAL, or the numbers of a flat universe"),
]


def parse_cosmology(text: str) -> Any:
    """From a flag or a query string: a name, JSON, or H0=67.9,Om0=0.3065. What fits none is left to be refused."""
    try:
        pairs = [re.split("[=:]", pair) for pair in re.sub(r'[{}"\s]', "", text).split(",")]
        return {name: float(value) for name, value in pairs}
    except ValueError:
        return text


class _PowerTable:
    """y(x), stored as y / x^power on an even grid in ln x: nearly constant, and read without a search."""

    def __init__(self, xp: Namespace, x: Array, y: Array, power: int = 1) -> None:
        log_x = xp.log(x)
        self._start, self._step, self._power = log_x[0], (log_x[-1] - log_x[0]) / (len(x) - 1), power
        self._ratio = xp.interp(self._start + self._step * xp.arange(len(x)), log_x, y / x**power)
        self._rise = xp.diff(self._ratio)

    def __call__(self, x: Array, xp: Namespace = None) -> Array:
        xp = xp or namespace_of(x, self._ratio)
        cell, part = locate(xp, xp.log(xp.maximum(x, TINY)), self._start, self._step, len(self._ratio))
        return x**self._power * (xp.asarray(self._ratio)[cell] + part * xp.asarray(self._rise)[cell])

    def slope(self, x: Array, xp: Namespace = None) -> Array:
        """dy/dx."""
        xp = xp or namespace_of(x, self._ratio)
        cell, part = locate(xp, xp.log(xp.maximum(x, TINY)), self._start, self._step, len(self._ratio))
        slopes = self._power * self._ratio + xp.gradient(xp.asarray(self._ratio)) / self._step
        return x ** (self._power - 1) * (slopes[cell] + part * xp.diff(slopes)[cell])


class Cosmology:
    """Functions of NumPy or JAX arrays.

    `luminosity_distance(z)` is in Gpc, and `redshift(D_L)` is its inverse. `volume_element(z)` is dV_c/dz over the
    whole sky, in Gpc³. `lookback(z)` is in Gyr.
    """

    def __init__(self, universe: Any) -> None:
        """From a flat cosmology of astropy's."""
        self._tabulate(np, universe.hubble_distance.to_value("Gpc"), universe.inv_efunc, np.ones_like)

    @classmethod
    def from_parameters(cls, xp: Namespace, numbers: FlatCosmology) -> Self:
        """The numbers may be traced."""
        cosmology = cls.__new__(cls)
        cosmology._tabulate(xp, _LIGHT_SPEED / numbers.H0, numbers.inverse_expansion, numbers.distance_ratio)
        return cosmology

    def _tabulate(self, xp: Namespace, hubble_distance: Array, inverse_expansion: Curve, distance_ratio: Curve) -> None:
        halves = np.geomspace(1e-7, 1e4, 2 * _NODES - 1) if xp is np else np.geomspace(1e-4, 200, 2 * _TRACED_NODES - 1)
        z, step = halves[::2], np.log(halves[2] / halves[0])
        slopes = hubble_distance * inverse_expansion(halves)

        def integral(slope: Array) -> Array:
            """Simpson's rule in ln z."""
            terms = slope * halves
            return (
                terms[0]
                + xp.concatenate([xp.zeros(1), xp.cumsum(terms[:-1:2] + 4 * terms[1::2] + terms[2::2])]) * step / 6
            )

        self._traced_with = None if xp is np else xp  # a module cannot be pickled, and NumPy's tables must be
        self._z, self._comoving = z, integral(slopes)
        distance = (1 + z) * self._comoving * distance_ratio(z)
        self.distance_rises = xp.all(xp.diff(distance) > 0)
        self.farthest_comoving_distance = self._comoving[-1]
        self.luminosity_distance, self.redshift = _PowerTable(xp, z, distance), _PowerTable(xp, distance, z)
        self.volume_element = _PowerTable(xp, z, 4 * np.pi * self._comoving**2 * slopes[::2], power=2)
        self.lookback = _PowerTable(xp, z, _GYR_PER_GPC * integral(slopes / (1 + halves)))

    @property
    def xp(self) -> Namespace:
        """The namespace of its tables."""
        return self._traced_with or np

    def is_same_as(self, other: "Cosmology") -> bool:
        """Whether their distances agree. A traced one may be anything."""
        if self.xp is not np or other.xp is not np:
            return self is other
        return bool(np.allclose(self.luminosity_distance(self._z), other.luminosity_distance(self._z), rtol=1e-9))

    def redshift_at_comoving(self, distance: Array, xp: Namespace = None) -> Array:
        xp = xp or namespace_of(distance, self._comoving)
        return distance * xp.interp(distance, self._comoving, self._z / self._comoving)


@lru_cache(32)
def cosmology_for(choice: str | FlatCosmology | AstropyCosmology) -> Cosmology:
    """Return the tables of distances and volumes for a request's `choice` of cosmology."""
    if isinstance(choice, AstropyCosmology):
        return Cosmology(choice.universe)
    if isinstance(choice, FlatCosmology) or choice == "Planck15_LAL":
        return Cosmology.from_parameters(np, _PLANCK15_LAL if isinstance(choice, str) else choice)
    import astropy.cosmology  # slow to import, and not every command needs it

    return Cosmology(getattr(astropy.cosmology, choice))
