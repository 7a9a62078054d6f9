"""Distances in a flat universe, tabulated once from astropy's expansion rate.

D_C(z) = (c / H0) ∫ dz / E(z),   D_L = (1 + z) D_C,   dV_c/dz = 4π D_C² (c / H0) / E(z)
"""

import re
from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Discriminator, Field, Tag

from gwpdet.arrays import TINY, Array, Namespace, locate
from gwpdet.schema import Schema

_NODES = 16_384


class FlatCosmology(Schema):
    """Flat ΛCDM without radiation."""

    H0: Annotated[float, Field(strict=True, ge=10, le=200, description="Hubble constant, km/s/Mpc")]
    Om0: Annotated[float, Field(strict=True, ge=0.01, le=1, description="Matter density today")]


CosmologyChoice = Annotated[
    Annotated[Literal["Planck13", "Planck15", "Planck18", "WMAP1", "WMAP3", "WMAP5", "WMAP7", "WMAP9"], Tag("<name>")]
    | Annotated[FlatCosmology, Tag("<flat>")],
    Discriminator(lambda value: "<name>" if isinstance(value, str) else "<flat>"),
    Field(description="An astropy name, or H0 and Om0 of a flat universe"),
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

    def __init__(self, x: Array, y: Array, power: int = 1) -> None:
        grid, self._step = np.linspace(np.log(x[0]), np.log(x[-1]), _NODES, retstep=True)
        self._start, self._power = grid[0], power
        self._ratio = np.interp(grid, np.log(x), y / x**power)
        self._rise = np.diff(self._ratio)

    def __call__(self, x: Array, xp: Namespace = np) -> Array:
        cell, part = locate(xp, xp.log(xp.maximum(x, TINY)), self._start, self._step, _NODES)
        return x**self._power * (xp.asarray(self._ratio)[cell] + part * xp.asarray(self._rise)[cell])


class Cosmology:
    """Callable tables, in Gpc: `luminosity_distance(z)`, `redshift(D_L)` and `volume_element(z)`."""

    def __init__(self, universe: Any) -> None:
        from scipy.integrate import cumulative_simpson  # slow to import

        z = np.geomspace(1e-7, 1e4, _NODES)
        slope = universe.hubble_distance.to_value("Gpc") * universe.inv_efunc(z)
        comoving = slope[0] * z[0] + cumulative_simpson(slope * z, x=np.log(z), initial=0)
        self._z, self._comoving = z, comoving
        self.farthest_comoving_distance = float(comoving[-1])
        self.luminosity_distance = _PowerTable(z, (1 + z) * comoving)
        self.redshift = _PowerTable((1 + z) * comoving, z)
        self.volume_element = _PowerTable(z, 4 * np.pi * comoving**2 * slope, power=2)

    def redshift_at_comoving(self, distance: Array) -> Array:
        return distance * np.interp(distance, self._comoving, self._z / self._comoving)


@lru_cache(maxsize=32)
def cosmology_for(choice: str | FlatCosmology) -> Cosmology:
    import astropy.cosmology  # slow to import, and not every command needs it

    if isinstance(choice, str):
        return Cosmology(getattr(astropy.cosmology, choice))
    return Cosmology(astropy.cosmology.FlatLambdaCDM(H0=choice.H0, Om0=choice.Om0))
