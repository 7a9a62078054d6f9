"""A coarse table of how far a model sees. It only steers where samples go, so its errors add noise but no bias."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from gwpdet.arrays import Array, Namespace, locate
from gwpdet.binaries.table import ANGLES, TILTS, Binaries
from gwpdet.cosmology import cosmology_for
from gwpdet.network.model import Model
from gwpdet.populations.distributions import Gridded

_LOG_MASS = np.linspace(np.log(0.3), np.log(3000), 40)
_LOG_RATIO = np.linspace(np.log(0.005), 0, 10)
_Z_EDGES = np.concatenate([[0], np.geomspace(1e-4, 100, 90)])
_CHI_EFF = np.linspace(-1, 1, 5)
_FLOOR = 1e-12  # so that every mass and redshift can be drawn


def table_binaries(chi_eff: float = 0.0, cos_inclination: float = 1.0) -> Binaries:
    """One layer of the table's grid: by primary mass, mass ratio and redshift."""
    axes = (np.exp(_LOG_MASS), np.exp(_LOG_RATIO), (_Z_EDGES[1:] + _Z_EDGES[:-1]) / 2)
    mass_1, ratio, z = np.meshgrid(*axes, indexing="ij")
    rest = dict.fromkeys(ANGLES, 1.0) | dict.fromkeys(("a_1", "a_2"), abs(chi_eff))
    rest |= dict.fromkeys(TILTS, -1.0 if chi_eff < 0 else 1.0) | {
        "cos_inclination": cos_inclination,
        "sin_declination": 0.5,
    }
    columns = {name: np.full(z.shape, value) for name, value in rest.items()}
    return Binaries.from_source_frame(
        np, cosmology_for("Planck15"), mass_1_source=mass_1, mass_2_source=mass_1 * ratio, redshift=z, **columns
    )


def tabulate(probability: Callable[[float], Array]) -> Array:
    """The table, from a function that gives P on the layer at one χ_eff."""
    shape = (len(_LOG_MASS), len(_LOG_RATIO), len(_Z_EDGES) - 1)
    # A network with no built-in fall may see signals again far away, and must not draw the samples there.
    return np.minimum.accumulate([probability(chi).reshape(shape) for chi in _CHI_EFF], axis=-1) + _FLOOR


@lru_cache(maxsize=16)
def reach_table(model: Model) -> Array:
    if model.has_average:
        return tabulate(lambda chi: model.run("averaged", table_binaries(chi)))
    return tabulate(lambda chi: np.mean([model.run("full", table_binaries(chi, c)) for c in (0.3, 0.8)], axis=0))


class Reach:
    """The table folded with one population's redshifts."""

    def __init__(self, xp: Namespace, table: Array, redshifts: Gridded) -> None:
        cumulative = redshifts.cdf(xp.asarray(_Z_EDGES))
        shares = xp.maximum(xp.diff(cumulative), 0)
        log_quantile = xp.log(xp.maximum((cumulative[1:] + cumulative[:-1]) / 2, 1e-20))
        flat = table.reshape(-1, len(shares))
        efficiency = (flat @ shares).reshape(table.shape[:-1])
        self._xp = xp
        self._log_efficiency = xp.log(efficiency)
        self._log_quantile = (flat @ (shares * log_quantile)).reshape(efficiency.shape) / efficiency

    def log_efficiency(self, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        return self._read(self._log_efficiency, mass_1, mass_2, chi_eff)

    def typical_quantile(self, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        """The share of the population that is nearer than a typical detection of such a binary."""
        return self._xp.exp(self._read(self._log_quantile, mass_1, mass_2, chi_eff))

    def _read(self, table: Array, mass_1: Array, mass_2: Array, chi_eff: Array) -> Array:
        xp, flat = self._xp, table.ravel()
        places = ((xp.asarray(chi_eff), _CHI_EFF), (xp.log(mass_1), _LOG_MASS), (xp.log(mass_2 / mass_1), _LOG_RATIO))
        cells, parts = zip(*(locate(xp, x, axis[0], axis[1] - axis[0], len(axis)) for x, axis in places), strict=True)
        strides = (len(_LOG_MASS) * len(_LOG_RATIO), len(_LOG_RATIO), 1)

        def blend(corner: Array, axis: int) -> Array:
            if axis == len(strides):
                return flat[corner]
            low = blend(corner, axis + 1)
            return low + parts[axis] * (blend(corner + strides[axis], axis + 1) - low)

        return blend(sum(cell * stride for cell, stride in zip(cells, strides, strict=True)), 0)
