"""A gwpopulation Model as one of our `Density` populations."""

import copy
import sys
from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import numpy as np

from gwpdet.arrays import Array, namespace_of
from gwpdet.errors import InvalidInputError
from gwpdet.populations.density import Density
from gwpdet.populations.gwpopulation_names import FlatHyperparameters, WatchedMapping
from gwpdet.populations.variables import LIMITS, SPIN_SETS

_MPC3_PER_GPC3 = 1e9
# In solar masses. These are wider than any published model, and the draws adapt to what lies inside them.
_DEFAULT_MASS_BOUNDS = (0.5, 1000.0)

# The ranges of the ordinary binaries on which a model is tried out. Every spin variable runs from 0.1 to 0.4.
_TRIAL_RANGES: dict[str, tuple[float, float]] = dict.fromkeys(LIMITS, (0.1, 0.4))
_TRIAL_RANGES |= {
    "mass_1_source": (20, 40),
    "mass_ratio": (0.6, 0.9),
    "mass_2_source": (12, 18),
    "redshift": (0.05, 0.1),
}
_TRIAL_BINARIES = 16
_TRIAL_TOLERANCE = 1e-4  # in ln(density); JAX may be working in float32


class ModelDensity:
    """A gwpopulation Model, which gives a `Density` at any set of its parameters.

    Args:
        model: A gwpopulation Model, or the model functions to make one of. It is copied, and never changed.
        at: One or more sets of the model's parameters, as a mapping, a list of mappings, or a table.
        bounds: The limits of each variable, as a Density takes them. If it is None, the variables are the columns that
            the model reads.

    Attributes:
        starting_points: The sets of parameters in `at`, as a list of dictionaries.
        cosmology: The astropy cosmology of the redshift model at the first of those. It is None if the model has none
            of gwpopulation's redshift models.
    """

    def __init__(self, model: Any, at: Any, bounds: Mapping[str, Any] | None) -> None:
        from gwpopulation.hyperpe import Model

        if not hasattr(model, "models"):
            model = Model(list(np.atleast_1d(model)))
        self._model = _without_caches(model)
        self.starting_points = _as_parameter_sets(at)
        first_point = self.starting_points[0]

        self._redshift_model = _find_redshift_model(self._model)
        self.cosmology = self._redshift_model.cosmology(first_point) if self._redshift_model else None
        self._spline_nodes = _spline_nodes(self._model, first_point)
        self._density = Density(self._log_density, bounds or self._default_bounds())
        self._require_no_other_cache()

    def at(self, parameters: FlatHyperparameters) -> Density:
        """Return the model's density at one set of its parameters.

        Args:
            parameters: The parameters, under gwpopulation's names. They may be traced.
        """
        return self._density.at(values=dict(parameters))

    def volume(self, parameters: dict[str, Any]) -> Array:
        """Return ∫ ψ(z) (dV_c/dz) / (1 + z) dz in Gpc³, from the redshift model. It is NaN without gwpopulation's.

        Args:
            parameters: The parameters, under gwpopulation's names.
        """
        if not self._redshift_model:
            return np.nan
        return self._redshift_model.normalisation(parameters) / _MPC3_PER_GPC3

    def _log_density(self, binaries: Mapping[str, Array], values: dict[str, Any]) -> Array:
        """Return ln of the density of some binaries, whose columns have our names, at these parameter values."""
        dataset = {_gwpopulation_name(name): column for name, column in binaries.items()}
        return _evaluate(self._model, dataset, values | self._spline_nodes)

    def _default_bounds(self) -> dict[str, tuple[float, float]]:
        """Return wide bounds on each variable that the model reads, with the redshift model's own z_max."""
        if self._redshift_model is None:
            raise InvalidInputError(
                "has none of gwpopulation's redshift models; add one, or give bounds", field="density"
            )
        variables = self._variables_read()
        if variables >= {"mass_ratio", "mass_2_source"}:
            message = "reads mass_ratio and mass_2, so which it is a density in is unknown; say so by giving bounds"
            raise InvalidInputError(message, field="density")

        # A model with no magnitudes has uniform ones, but one with no second tilt or no χ_eff is refused by Density.
        spin_variables = variables & set().union(*SPIN_SETS)
        if spin_variables == {"cos_tilt_1", "cos_tilt_2"}:
            variables |= {"a_1", "a_2"}

        limits = LIMITS | {"mass_1_source": _DEFAULT_MASS_BOUNDS, "mass_2_source": _DEFAULT_MASS_BOUNDS}
        bounds = {name: limits[name] for name in variables}
        bounds["redshift"] = (0.0, float(self._redshift_model.z_max))
        return bounds

    def _variables_read(self) -> set[str]:
        """Return our names for the columns that the model's parts read, found by trying them on two binaries."""
        columns = {_gwpopulation_name(name): np.array(ends, dtype=float) for name, ends in _TRIAL_RANGES.items()}
        dataset = WatchedMapping(columns)
        _evaluate(_without_change_of_frame(self._model), dataset, self.starting_points[0] | self._spline_nodes)
        return {name for name in LIMITS if _gwpopulation_name(name) not in dataset.unread}

    def _require_no_other_cache(self) -> None:
        """Raise an error if the model keeps values from the first binaries that it saw, which are wrong for ours.

        Such a model does not reverse its answers when it is given the same binaries in reverse order.
        """
        rng = np.random.default_rng(0)
        binaries = {name: rng.uniform(*_TRIAL_RANGES[name], _TRIAL_BINARIES) for name in self._density.bounds}
        reversed_binaries = {name: column[::-1] for name, column in binaries.items()}
        forwards = np.asarray(self._log_density(binaries, self.starting_points[0]))
        backwards = np.asarray(self._log_density(reversed_binaries, self.starting_points[0]))
        if not np.allclose(forwards, backwards[::-1], rtol=_TRIAL_TOLERANCE, atol=_TRIAL_TOLERANCE, equal_nan=True):
            message = "keeps values from earlier binaries; give a model whose functions have no cache of their own"
            raise InvalidInputError(message, field="density")


def _gwpopulation_name(name: str) -> str:
    """Return gwpopulation's name for one of our columns. Its mass_1 and mass_2 are in the source frame."""
    return name.removesuffix("_source")


def _as_parameter_sets(at: Any) -> list[dict[str, Any]]:
    """Return a table, one mapping or a list of mappings as a list of dictionaries."""
    if hasattr(at, "columns"):
        rows = at.to_dict("records")
    elif hasattr(at, "keys"):
        rows = [at]
    else:
        rows = list(at)
    if not rows or not all(hasattr(row, "keys") for row in rows):
        raise InvalidInputError("must be a set of the model's parameters, or a list of them", field="at")
    return [dict(row) for row in rows]


def _find_redshift_model(model: Any) -> Any:
    """Return the part of a model that is one of gwpopulation's redshift models, or None if there is none."""
    for part in model.models:
        if hasattr(part, "normalisation"):
            return part
    return None


def _spline_nodes(model: Any, parameters: dict[str, Any]) -> dict[str, Any]:
    """Return those of the parameters that place the nodes of the model's splines.

    They are kept at these values, because gwpopulation fixes a spline's nodes at its first call, and JAX cannot trace
    them.
    """
    nodes = {}
    for part in model.models:
        for name in getattr(part, "xkeys", ()):
            if name in parameters:
                nodes[name] = parameters[name]
    return nodes


def _evaluate(model: Any, dataset: Mapping[str, Array], parameters: dict[str, Any]) -> Array:
    """Return ln of a model's density on a dataset that has gwpopulation's names, leaving no cache in the model."""
    model = _without_caches(model)
    # JAX would otherwise trace even the work on constants, such as a spline's nodes.
    constants_stay_plain = sys.modules["jax"].ensure_compile_time_eval() if "jax" in sys.modules else nullcontext()
    with constants_stay_plain:
        try:
            if hasattr(model, "ln_prob"):
                return model.ln_prob(dataset, **parameters)
            density = model.prob(dataset, **parameters)
            return namespace_of(density).log(density)
        except KeyError as error:
            message = f"needs {error.args[0]!r}, which is neither a parameter that was given nor one of {list(dataset)}"
            raise InvalidInputError(message, field="density", fault="missing") from None


def _without_change_of_frame(model: Any) -> Any:
    """Return the plain product of a model's parts. A CosmoModel also changes frame, and that reads every column."""
    from gwpopulation.hyperpe import Model

    product = Model(model.models, cache=False)
    product.parameters = model.parameters
    return product


def _without_caches(model: Any) -> Any:
    """Return a copy of a model with its caches emptied.

    gwpopulation's models keep values from the binaries that they last saw, which may be the events' samples.
    """
    parts = []
    for original_part in model.models:
        part = copy.copy(original_part)
        if hasattr(part, "_norm_spline"):  # a spline model
            part._norm_spline = None
            part._data_spline = {}
        if hasattr(part, "_q_interpolant"):  # a smoothed mass model
            del part._q_interpolant
        parts.append(part)

    fresh_model = copy.copy(model)
    fresh_model.models = parts
    fresh_model.cache = False
    for name in vars(model):
        if name.startswith(("_cached_", "_ln_functions")):
            vars(fresh_model)[name] = {}
    return fresh_model
