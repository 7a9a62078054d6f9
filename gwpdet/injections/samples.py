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

SampleSets = Mapping[str, Sequence[Array]]  # by column, then by set, then by sample

_SOURCE_FRAME = ("mass_1_source", "mass_ratio", "redshift")
_GPC_PER_UNIT = {"luminosity_distance_gpc": 1.0, "luminosity_distance_mpc": 1e-3}
_UNITS = {
    "mass_1_source": "solMass",
    "mass_1_detector": "solMass",
    "luminosity_distance_gpc": "Gpc",
    "luminosity_distance_mpc": "Mpc",
}
_ROUNDING = 1e-6  # A mass ratio may be this far above 1.
COLUMNS = (*_SOURCE_FRAME, "mass_1_detector", *_GPC_PER_UNIT, *SPINS, "prior", *WEIGHTS)  # all that are read


class Samples:
    """Sets of samples, such as one for each event. They are kept in the detector frame, which no cosmology changes.

    A set that is shorter than the longest is padded with repeats of its samples, whose weights are zero.

    Args:
        sets: Each column's values for each set. The columns are a primary mass in solar masses, `mass_ratio`, a
            redshift or a distance, any spins, and `prior`, the samples' density in those. Any `weights` say how much
            each sample counts.
        made_with: The cosmology behind source-frame columns.

    Attributes:
        binaries: All the samples, flat and with the padding, at their redshifts in the cosmology `made_with`.
        counts: The number of samples in each set.
        is_real: By set and sample, which are not padding.
        weights: By set and sample, how much each counts.
        varied_spins: The spin variables that take more than one value.
    """

    def __init__(self, sets: SampleSets, made_with: Cosmology) -> None:
        self.made_with = made_with
        self.is_detector_frame = "mass_1_detector" in sets and not set(_SOURCE_FRAME) <= set(sets)
        positive_names = [*self._mass_and_distance_names(sets), "prior"]
        weight_names = _weight_names(sets)
        columns = _padded_columns(sets, [*positive_names, *_spin_names(sets), *weight_names])
        _require_possible(columns, positive_names)

        self.counts = np.array([len(one_set) for one_set in sets["prior"]])
        self.is_real = np.arange(self.counts.max()) < self.counts[:, None]
        self.weights = self.is_real.astype(float)
        if weight_names:
            self.weights *= columns[weight_names[0]].reshape(self.is_real.shape)
            if self.weights.min() < 0 or not self.weights.any(axis=1).all():
                raise InvalidInputError("must be 0 or more, and not all zero", field=weight_names[0])

        self.has_tilts = "cos_tilt_1" in columns
        self.has_zero_spins = "a_1" in columns and not (columns["a_1"].any() or columns["a_2"].any())
        self.varied_spins: set[str] = set()
        if not self.has_zero_spins:  # Spins of zero have no tilts, whatever those columns hold.
            self.varied_spins = {name for name in SPINS if name in columns and np.ptp(columns[name]) > 0}

        self.binaries, self._log_prior = self._in_detector_frame(columns)

    def placed(self, cosmology: Cosmology) -> Binaries:
        """Return all the samples, at the redshifts that their distances have in a `cosmology`."""
        if cosmology is self.made_with:
            return self.binaries
        return self.binaries.replace(redshift=cosmology.redshift(self.binaries.luminosity_distance_gpc))

    def log_weights(self, population: Distribution) -> Array:
        """Return ln (weight × f / prior) by set and sample, where f is the density of the `population`."""
        binaries = self.placed(population.cosmology)
        log_prior = self._log_prior + _log_jacobian(population.cosmology, binaries.redshift)
        # A tilt that only one of the two has is isotropic, with a density of 1/2.
        sampled_tilts = len(self.varied_spins & set(TILTS))
        modelled_tilts = len(population.variables & set(TILTS))
        log_prior = log_prior + np.log(2) * (sampled_tilts - modelled_tilts)
        # In a fixed cosmology this factor is plain NumPy, so a compiled likelihood works it out once.
        log_weight_over_prior = safe_log(np, self.weights.ravel()) - log_prior
        log_weights = population.log_density(binaries) + log_weight_over_prior
        return population.xp.maximum(log_weights, LOG_ZERO).reshape(self.is_real.shape)

    def require_variables(self, population: Distribution, what: str, *, spins_are_unfitted: bool = False) -> None:
        """Raise an error unless a population has a density in just the variables that the samples vary.

        Args:
            population: The one that they would be reweighted to.
            what: The word for them in the message: "samples" or "injections".
            spins_are_unfitted: Whether the population has no spin model, so that the samples' spins do not matter.
        """
        varied = {*_SOURCE_FRAME, *self.varied_spins}
        needed = varied - set(SPINS) if spins_are_unfitted else varied
        for _, part in population.parts:
            if fixed := sorted(needed - part.variables):
                message = f"holds {', '.join(fixed)} at one value, and the {what} vary that"
                raise InvalidInputError(f"{message}, so they cannot be reweighted to it", field="population")

            not_varied = part.variables - varied
            if part.has_isotropic_tilts and not self.has_tilts:
                not_varied -= set(TILTS)
            states_spins = bool(set(part.stated_variables) - {*_SOURCE_FRAME, "mass_2_source"})
            if not_varied and (states_spins or self.varied_spins or self.has_zero_spins):
                message = f"varies {', '.join(sorted(not_varied))}, and the {what} do not"
                raise InvalidInputError(message, field="population")

    def _mass_and_distance_names(self, sets: SampleSets) -> tuple[str, str, str]:
        if self.is_detector_frame:
            return "mass_1_detector", "mass_ratio", _distance_name(sets)
        if "mass_1_detector" in sets:
            message = "is given beside source-frame columns; keep those that prior is in"
            raise InvalidInputError(message, field="mass_1_detector")
        return _SOURCE_FRAME

    def _in_detector_frame(self, columns: dict[str, Array]) -> tuple[Binaries, Array]:
        """Return the samples, and ln of their prior in the detector-frame primary mass and the distance in Gpc."""
        log_prior = np.log(columns["prior"])
        if self.is_detector_frame:
            distance_name = _distance_name(columns)
            mass_1 = columns["mass_1_detector"]
            distance_gpc = _GPC_PER_UNIT[distance_name] * columns[distance_name]
            z = self.made_with.redshift(distance_gpc)
            log_prior -= np.log(_GPC_PER_UNIT[distance_name])
        else:
            z = columns["redshift"]
            mass_1 = columns["mass_1_source"] * (1 + z)
            distance_gpc = self.made_with.luminosity_distance(z)
            log_prior -= _log_jacobian(self.made_with, z)
        mass_2 = mass_1 * np.minimum(columns["mass_ratio"], 1)
        spins = {name: columns.get(name, np.zeros_like(z)) for name in SPINS}
        return Binaries(mass_1, mass_2, distance_gpc, z, **spins), log_prior


def _log_jacobian(cosmology: Cosmology, z: Array) -> Array:
    """Return ln of d(detector-frame mass, distance in Gpc) / d(source-frame mass, redshift)."""
    return cosmology.xp.log((1 + z) * cosmology.luminosity_distance.slope(z))


def _distance_name(columns: Mapping[str, Any]) -> str:
    return "luminosity_distance_gpc" if "luminosity_distance_gpc" in columns else "luminosity_distance_mpc"


def _spin_names(sets: SampleSets) -> tuple[str, ...]:
    """Return the spin columns that are needed, given those that are there. Tilts need magnitudes beside them."""
    if set(TILTS) & set(sets):
        return SPINS
    return ("a_1", "a_2") if set(SPINS) & set(sets) else ()


def _weight_names(sets: SampleSets) -> list[str]:
    """Return the name of the column of weights in a list, which is empty if there is none."""
    names = [name for name in WEIGHTS if name in sets]
    if len(names) > 1:
        raise InvalidInputError(f"is given beside {names[0]}; keep one of the two", field=names[1])
    return names


def _padded_columns(sets: SampleSets, names: list[str]) -> dict[str, Array]:
    """Return the columns with these `names`, flat, with each set repeated to the length of the longest."""
    if missing := [name for name in names if name not in sets]:
        raise InvalidInputError(f"missing; the samples need {', '.join(names)}", field=missing[0])
    arrays = {name: [_as_floats(name, one_set) for one_set in sets[name]] for name in names}

    shapes = [one_set.shape for one_set in arrays["prior"]]
    if not shapes or any(len(shape) != 1 or not shape[0] for shape in shapes):
        raise InvalidInputError("must be of shape (events, samples), or a list of each event's samples", field="prior")
    columns = {}
    for name, by_set in arrays.items():
        has_the_shapes = [one_set.shape for one_set in by_set] == shapes
        if not has_the_shapes or not all(np.isfinite(one_set).all() for one_set in by_set):
            raise InvalidInputError("must be finite, and of the same shape as prior", field=name)
        columns[name] = np.concatenate([np.resize(one_set, max(shapes)) for one_set in by_set])
    return columns


def _as_floats(name: str, values: Any) -> Array:
    try:
        return np.asarray(in_unit(values, _UNITS.get(name, "")), dtype=float)
    except ValueError as error:
        raise InvalidInputError(str(error), field=name) from None


def _require_possible(columns: dict[str, Array], positive_names: list[str]) -> None:
    for name in positive_names:
        if not (columns[name] > 0).all():
            raise InvalidInputError("must be a positive density" if name == "prior" else "must be positive", field=name)
    if columns["mass_ratio"].max() > 1 + _ROUNDING:
        raise InvalidInputError("is m2/m1, and must be at most 1", field="mass_ratio")
