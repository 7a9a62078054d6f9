"""Posterior samples or found injections, and their weights under a population and a cosmology."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gwpdet.arrays import LOG_ZERO, Array, safe_log
from gwpdet.binaries.histories import WEIGHTS
from gwpdet.binaries.table import SPINS, TILTS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.populations.protocol import Distribution
from gwpdet.schema import in_unit

_SOURCE_FRAME = ("mass_1_source", "mass_ratio", "redshift")
_UNITS = {"mass_1_source": "solMass", "mass_1_detector": "solMass"}
_UNITS |= {"luminosity_distance_gpc": "Gpc", "luminosity_distance_mpc": "Mpc"}
_DISTANCE_UNITS = {"luminosity_distance_gpc": 1.0, "luminosity_distance_mpc": 1e-3}
COLUMNS = (*_SOURCE_FRAME, "mass_1_detector", *_DISTANCE_UNITS, *SPINS, "prior", *WEIGHTS)  # all that are read


class Samples:
    """Sets of samples, of any lengths. `prior` is their density in the other columns.

    They are kept in the detector frame, which no cosmology changes. `made_with` is the one behind source-frame columns.
    A column of `weights` says how much each sample counts.
    """

    def __init__(self, given: Mapping[str, Sequence[Array]], made_with: Cosmology) -> None:
        self.is_detector_frame = "mass_1_detector" in given and not set(_SOURCE_FRAME) <= set(given)
        distance = next((name for name in _DISTANCE_UNITS if name in given), "luminosity_distance_mpc")
        names = [*(("mass_1_detector", "mass_ratio", distance) if self.is_detector_frame else _SOURCE_FRAME), "prior"]
        if not self.is_detector_frame and "mass_1_detector" in given:
            raise InvalidInputError(
                "is given beside source-frame columns; keep those that prior is in", field="mass_1_detector"
            )
        if set(SPINS) & set(given):
            names += SPINS if set(TILTS) & set(given) else ("a_1", "a_2")
        weight_names = [name for name in WEIGHTS if name in given]
        if len(weight_names) > 1:
            raise InvalidInputError(f"is given beside {weight_names[0]}; keep one of the two", field=weight_names[1])
        columns = _checked(given, names + weight_names)
        self.counts = np.array([len(row) for row in given["prior"]])
        self.is_real = np.arange(self.counts.max()) < self.counts[:, None]
        self.weights = self.is_real * (columns[weight_names[0]].reshape(self.is_real.shape) if weight_names else 1.0)
        if self.weights.min() < 0 or not self.weights.any(axis=1).all():
            raise InvalidInputError("must be 0 or more, and not all zero", field=weight_names[0])
        self.has_tilts = "cos_tilt_1" in columns
        self.varied_spins = {name for name in SPINS if name in columns and np.ptp(columns[name]) > 0}
        self.has_zero_spins = "a_1" in columns and not (columns["a_1"].any() or columns["a_2"].any())
        if self.has_zero_spins:
            self.varied_spins = set()

        self.made_with, self._log_prior = made_with, np.log(columns["prior"])
        if self.is_detector_frame:
            mass_1, gpc = columns["mass_1_detector"], _DISTANCE_UNITS[distance] * columns[distance]
            z, self._log_prior = made_with.redshift(gpc), self._log_prior - np.log(_DISTANCE_UNITS[distance])
        else:
            z = columns["redshift"]
            mass_1, gpc = columns["mass_1_source"] * (1 + z), made_with.luminosity_distance(z)
            self._log_prior = self._log_prior - _log_jacobian(made_with, z)
        spins = {name: columns.get(name, np.zeros_like(z)) for name in SPINS}
        self._binaries = Binaries(mass_1, mass_1 * columns["mass_ratio"], gpc, z, **spins)

    def placed(self, cosmology: Cosmology) -> Binaries:
        if cosmology is self.made_with:
            return self._binaries
        return self._binaries.replace(redshift=cosmology.redshift(self._binaries.luminosity_distance_gpc))

    def log_weights(self, population: Distribution) -> Array:
        """ln (weight × f / prior), by set and sample. A short set is filled out with weights of zero."""
        binaries = self.placed(population.cosmology)
        log_prior = self._log_prior + _log_jacobian(population.cosmology, binaries.redshift)
        # Tilts that only one of the two has are isotropic, with a density of 1/2 each.
        log_prior += np.log(2) * (len(self.varied_spins & set(TILTS)) - len(population.variables & set(TILTS)))
        log_weights = (population.log_density(binaries) - log_prior).reshape(self.is_real.shape)
        return population.xp.where(self.weights > 0, log_weights + safe_log(np, self.weights), LOG_ZERO)

    def require_variables(self, population: Distribution, what: str, *, spins_are_unfitted: bool = False) -> None:
        """The population must have a density in just the variables that the samples vary."""
        varied = {*_SOURCE_FRAME, *self.varied_spins}
        for _, part in population.parts:
            if fixed := sorted(varied - part.variables - set(SPINS if spins_are_unfitted else ())):
                message = f"holds {', '.join(fixed)} at one value, and the {what} vary that"
                raise InvalidInputError(f"{message}, so they cannot be reweighted to it", field="population")
            lacking = part.variables - varied
            if part.has_isotropic_tilts and not self.has_tilts:
                lacking -= set(TILTS)
            is_of_spins = set(part.stated_variables) - {*_SOURCE_FRAME, "mass_2_source"}
            if lacking and (is_of_spins or self.varied_spins or self.has_zero_spins):
                raise InvalidInputError(
                    f"varies {', '.join(sorted(lacking))}, and the {what} do not", field="population"
                )


def _log_jacobian(cosmology: Cosmology, z: Array) -> Array:
    """ln of d(detector mass, distance in Gpc) / d(source mass, redshift)."""
    return cosmology.xp.log((1 + z) * cosmology.luminosity_distance.slope(z))


def _as_floats(name: str, row: Any) -> Array:
    try:
        return np.asarray(in_unit(row, _UNITS.get(name, "")), dtype=float)
    except ValueError as error:
        raise InvalidInputError(str(error), field=name) from None


def _checked(given: Mapping[str, Sequence[Array]], names: list[str]) -> dict[str, Array]:
    """Flat, with each set repeated to the length of the longest."""
    if missing := [name for name in names if name not in given]:
        raise InvalidInputError(f"missing; the samples need {', '.join(names)}", field=missing[0])
    sets = {name: [_as_floats(name, row) for row in given[name]] for name in names}
    shapes = [row.shape for row in sets["prior"]]
    if not shapes or any(len(shape) != 1 or not shape[0] for shape in shapes):
        raise InvalidInputError("must be of shape (events, samples), or a list of each event's samples", field="prior")
    for name, rows in sets.items():
        if [row.shape for row in rows] != shapes or not all(np.isfinite(row).all() for row in rows):
            raise InvalidInputError("must be finite, and of the same shape as prior", field=name)
    columns = {name: np.concatenate([np.resize(row, max(shapes)) for row in rows]) for name, rows in sets.items()}
    for name in names[:4]:
        if not (columns[name] > 0).all():
            raise InvalidInputError("must be a positive density" if name == "prior" else "must be positive", field=name)
    if columns["mass_ratio"].max() > 1 + 1e-6:
        raise InvalidInputError("is m2/m1, and must be at most 1", field="mass_ratio")
    return columns | {"mass_ratio": np.minimum(columns["mass_ratio"], 1)}
