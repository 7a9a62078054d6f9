"""A coarse table of how far a model sees. It only steers where samples go, so its errors add noise but no bias."""

from functools import lru_cache

import numpy as np

from gwpdet.arrays import Array, Namespace, locate
from gwpdet.binaries.table import ANGLES, Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.network.model import Model
from gwpdet.populations.distributions import Gridded

_LOG_MASS = np.linspace(np.log(0.3), np.log(3000), 40)
_LOG_RATIO = np.linspace(np.log(0.005), 0, 10)
_Z_EDGES = np.concatenate([[0], np.geomspace(1e-4, 100, 90)])
_FLOOR = 1e-12  # so that every mass and redshift can be drawn


def table_binaries(spin: float = 0.0, cos_inclination: float = 1.0) -> Binaries:
    """The table's grid: by primary mass, mass ratio and redshift."""
    axes = (np.exp(_LOG_MASS), np.exp(_LOG_RATIO), (_Z_EDGES[1:] + _Z_EDGES[:-1]) / 2)
    mass_1, ratio, z = np.meshgrid(*axes, indexing="ij")
    rest = dict.fromkeys(ANGLES, 1.0) | {"a_1": spin, "a_2": spin}
    rest |= {"cos_inclination": cos_inclination, "sin_declination": 0.5}
    columns = {name: np.full(z.shape, value) for name, value in rest.items()}
    return Binaries.from_source_frame(
        np, cosmology_for("Planck15"), mass_1_source=mass_1, mass_2_source=mass_1 * ratio, redshift=z, **columns
    )


@lru_cache(maxsize=16)
def reach_table(model: Model) -> Array:
    """The rough mean of P over angles and spins."""
    grids = [table_binaries(*view) for view in ((0.0, 0.25), (0.0, 0.65), (0.5, 0.9))]
    mean = np.mean([model.run("averaged" if model.has_average else "full", grid) for grid in grids], axis=0)
    # A network with no built-in fall may see signals again far away, and must not draw the samples there.
    return np.minimum.accumulate(mean.reshape(grids[0].redshift.shape), axis=-1) + _FLOOR


class Reach:
    """The table folded with one population's redshifts."""

    def __init__(self, xp: Namespace, table: Array, redshifts: Gridded) -> None:
        cumulative = redshifts.cdf(xp.asarray(_Z_EDGES))
        shares = xp.maximum(xp.diff(cumulative), 0)
        log_quantile = xp.log(xp.maximum((cumulative[1:] + cumulative[:-1]) / 2, 1e-20))
        efficiency = xp.einsum("mqz,z->mq", table, shares)
        self._xp = xp
        self._log_efficiency = xp.log(efficiency)
        self._log_quantile = xp.einsum("mqz,z->mq", table, shares * log_quantile) / efficiency

    def log_efficiency(self, mass_1: Array, mass_2: Array) -> Array:
        return self._read(self._log_efficiency, mass_1, mass_2)

    def typical_quantile(self, mass_1: Array, mass_2: Array) -> Array:
        """The share of the population that is nearer than a typical detection of these masses."""
        return self._xp.exp(self._read(self._log_quantile, mass_1, mass_2))

    def _read(self, table: Array, mass_1: Array, mass_2: Array) -> Array:
        xp = self._xp
        i, s = locate(xp, xp.log(mass_1), _LOG_MASS[0], _LOG_MASS[1] - _LOG_MASS[0], len(_LOG_MASS))
        j, t = locate(xp, xp.log(mass_2 / mass_1), _LOG_RATIO[0], _LOG_RATIO[1] - _LOG_RATIO[0], len(_LOG_RATIO))
        lighter = (1 - t) * table[i, j] + t * table[i, j + 1]
        heavier = (1 - t) * table[i + 1, j] + t * table[i + 1, j + 1]
        return (1 - s) * lighter + s * heavier
