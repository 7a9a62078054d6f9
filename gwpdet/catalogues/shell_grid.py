"""Shells of redshift that reach from the observer to a binary's horizon, with their volumes and times.

Each binary has its own horizon, and so its own shells. Horizons are rounded up to the rungs of a ladder, which are even
in ln z, so that the cosmology is worked out once for each rung and never for each binary.
"""

from functools import lru_cache

import numpy as np

from gwpdet.arrays import TINY, Array, Namespace
from gwpdet.catalogues.history import Births, History
from gwpdet.cosmology import Cosmology

_SHELLS = 144
_RUNGS = 1200
_RUNG_SPACING = 0.01  # in ln z

# A shell's place is √(z / horizon). The shells crowd at the far end, where a delay time cuts the mergers off.
_EDGE_ROOTS = np.sin(np.linspace(0, np.pi / 2, _SHELLS + 1))
MIDDLE_ROOTS = np.sqrt((_EDGE_ROOTS[1:] ** 2 + _EDGE_ROOTS[:-1] ** 2) / 2)  # midway in z


class ShellGrid:
    """The shells within each rung of the ladder of horizons.

    Args:
        cosmology: Gives the shells' volumes and times. JAX may trace it.
        farthest: The redshift of the farthest horizon, which is rung 0.

    Attributes:
        horizons: The redshift of each rung.
        edges: The redshifts that bound the shells, by rung and edge.
        middles: The redshift in the middle of each shell, by rung and shell.
    """

    def __init__(self, cosmology: Cosmology, farthest: float) -> None:
        self.farthest = farthest
        self.horizons = farthest * np.exp(-_RUNG_SPACING * np.arange(_RUNGS))
        self.edges = self.horizons[:, None] * _EDGE_ROOTS**2
        middles = self.horizons[:, None] * MIDDLE_ROOTS**2

        # Simpson's rule gives each shell's ∫ dV_c / (1 + z).
        at_edges = cosmology.volume_element(self.edges) / (1 + self.edges)
        at_middles = cosmology.volume_element(middles) / (1 + middles)
        volumes = np.diff(self.edges) * (at_edges[:, 1:] + 4 * at_middles + at_edges[:, :-1]) / 6
        self._lookback_gyr = cosmology.lookback(self.edges)
        durations_gyr = cosmology.xp.diff(self._lookback_gyr)

        # These are copied out for every binary, and float32 halves that work.
        self.middles = middles.astype(np.float32)
        self._volumes = volumes.astype(np.float32)
        self._volumes_per_gyr = (volumes / durations_gyr).astype(np.float32)

    def rungs_for(self, xp: Namespace, horizon: Array) -> Array:
        """Return the nearest rung at or beyond each horizon, or rung 0 for one that is beyond them all.

        Args:
            xp: NumPy or JAX.
            horizon: Each binary's horizon, as a redshift.
        """
        rungs = xp.log(self.farthest / xp.maximum(horizon, TINY)) / _RUNG_SPACING
        return xp.clip(rungs, 0, _RUNGS - 1).astype(int)

    def mergers(self, xp: Namespace, rungs: Array, history: History, births: Births) -> Array:
        """Return ∫ ψ dV_c / (1 + z) in Gpc³, by binary and shell.

        Args:
            xp: NumPy or JAX.
            rungs: The rung of each binary's horizon.
            history: Gives the merger rate ψ.
            births: The binaries' delay times and metallicities.
        """
        if history.is_constant:
            return xp.asarray(self._volumes)[rungs]
        lookback_gyr = xp.asarray(self._lookback_gyr)[rungs]
        volumes_per_gyr = xp.asarray(self._volumes_per_gyr)[rungs]
        return history.mergers_between(xp, births, lookback_gyr, volumes_per_gyr)

    def locate(self, rungs: Array, redshifts: Array) -> tuple[Array, Array]:
        """Return where some redshifts fall among each binary's shells. One past the horizon is put at the horizon.

        Args:
            rungs: The rung of each binary's horizon.
            redshifts: The redshifts to find, which are the same for every binary.

        Returns:
            The shell that holds each, and the fraction of that shell's volume that is nearer, by binary and redshift.
        """
        roots = np.sqrt(np.minimum(redshifts / self.horizons[rungs, None], 1))
        shell = (np.arcsin(roots) * (2 / np.pi * _SHELLS)).astype(int)
        shell = np.minimum(shell, _SHELLS - 1)
        # Within one shell, the volume is taken to grow as z³, which is the sixth power of the root.
        near_volume = _EDGE_ROOTS[shell] ** 6
        far_volume = _EDGE_ROOTS[shell + 1] ** 6
        fraction = np.clip((roots**6 - near_volume) / (far_volume - near_volume), 0, 1)
        return shell, fraction


_recent_grids = lru_cache(4)(ShellGrid)


def shell_grid_for(cosmology: Cosmology, farthest: float) -> ShellGrid:
    """Return the grid of shells, from a cache where that is safe.

    Args:
        cosmology: Gives the shells' volumes and times.
        farthest: The redshift of the farthest horizon.
    """
    if cosmology.xp is np:
        return _recent_grids(cosmology, farthest)
    return ShellGrid(cosmology, farthest)  # JAX's traced values must not outlive their trace
