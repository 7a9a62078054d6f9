"""The validation of inputs whose numbers JAX may be tracing.

They go through the same checks as `Emulator`'s. A plain number that fails one raises an error. A traced number cannot,
so each function here also returns a mask, and its caller gives NaN wherever the mask is false.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.answers import warn_of
from gwpdet.arrays import Array, is_tracer, namespace_of
from gwpdet.binaries.columns import Columns, as_floats, without_unit
from gwpdet.binaries.names import refuse_unknown, resolve_names
from gwpdet.binaries.table import Binaries
from gwpdet.binaries.validation import validate
from gwpdet.cosmology import Cosmology, FlatCosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.populations.density import Density
from gwpdet.requests import CommonOptions, EfficiencyRequest, TableOptions
from gwpdet.schema import as_user_gave


def _flatten_density(density: Density) -> tuple[list[Any], tuple[Any, ...]]:
    """Split a Density into its parameters, which JAX may trace, and its function and bounds, which are fixed."""
    return [density.parameters], (density.log_density, tuple(density.bounds.items()))


def _unflatten_density(fixed: tuple[Any, ...], children: Any) -> Density:
    """Put a Density together again from what `_flatten_density` returns."""
    log_density, bounds = fixed
    (parameters,) = children
    return Density(log_density, dict(bounds)).at(**parameters)


# This lets a Density be an argument of a function under `jit`, `vmap` or `grad`.
jax.tree_util.register_pytree_node(Density, _flatten_density, _unflatten_density)


def is_traced(values: Any) -> bool:
    """Return whether JAX is tracing any of some values.

    Args:
        values: A number or an array, or any nest of dictionaries and lists of them.
    """
    return any(is_tracer(leaf) for leaf in jax.tree.leaves(values))


def all_hold(conditions: Iterable[Any]) -> Array:
    """Return whether every traced condition is true.

    Args:
        conditions: The conditions on an input's numbers. Those that are not traced are passed over, because
            validation has already raised an error for any that was false.
    """
    holds = np.True_
    for condition in conditions:
        if is_tracer(condition):
            holds = holds & condition
    return holds


def as_population(hyperparameters: Any, population: Any) -> tuple[Any, Array]:
    """Validate one population, which is given in either of two ways.

    Args:
        hyperparameters: Those of the black hole model of Callister, Essick & Holz (2024), or None.
        population: Any one population, or None.

    Returns:
        The population, and whether its traced numbers are possible.
    """
    request = EfficiencyRequest.parse(as_user_gave({"hyperparameters": hyperparameters, "population": population}))
    if request.is_list:
        field = "population" if hyperparameters is None else "hyperparameters"
        raise InvalidInputError("must be one population; use jax.vmap for many", field=field)
    return request.stated, all_hold(request.stated.conditions())


def as_cosmology(given: Any, default: Cosmology) -> tuple[Cosmology, Array]:
    """Validate a cosmology, and tabulate it.

    Args:
        given: Anything that the option `cosmology` takes, or None. A dictionary's numbers may be traced.
        default: The cosmology to use if `given` is None.

    Returns:
        The cosmology, and whether its traced numbers are possible and give a distance that rises with redshift.
    """
    if given is None:
        return default, np.True_
    choice = CommonOptions.parse({"cosmology": as_user_gave(given)}).cosmology
    if isinstance(choice, FlatCosmology) and is_traced(vars(choice)):
        cosmology = Cosmology.from_parameters(jnp, choice)
        return cosmology, cosmology.distance_rises & all_hold(choice.conditions())
    return cosmology_for(choice), np.True_


def flat_columns(binaries: Mapping[str, Array]) -> tuple[Columns, tuple[int, ...]]:
    """Broadcast a user's columns together, and flatten them.

    Args:
        binaries: Numbers, arrays of any shape or astropy quantities, by name.

    Returns:
        The flat columns, and the shape that they were broadcast to. A column that was not JAX's is NumPy's, so that a
        wrong value in it can still raise an error.
    """
    refuse_unknown(str(name) for name in binaries)
    arrays = {}
    for name, values_with_unit in binaries.items():
        explicit_name, values = without_unit(name, values_with_unit)  # a distance with a unit is renamed
        if explicit_name in arrays:
            raise InvalidInputError("appears twice; keep one of the two", field=explicit_name)
        arrays[explicit_name] = _as_float_array(name, values)

    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise InvalidInputError(f"the columns' shapes do not go together: {shapes}", field="binaries") from None

    flat_arrays = {name: namespace_of(array).broadcast_to(array, shape).ravel() for name, array in arrays.items()}
    row_count = int(np.prod(shape))
    return Columns(flat_arrays, row_count).with_repeats_marked(), shape


def _as_float_array(name: str, values: Any) -> Array:
    """Return one column as floats of the same shape. It is JAX's if any of its values is, and NumPy's otherwise."""
    if namespace_of(*jax.tree.leaves(values)) is not np:
        return jnp.asarray(values, dtype=float)
    flat_values = np.ravel(values) if np.ndim(values) > 1 else values
    return as_floats(name, flat_values).reshape(np.shape(values))


class MarkedBinaries(NamedTuple):
    """Validated binaries, with masks in the shape that the user's columns broadcast to.

    Args:
        binaries: The binaries, as flat columns.
        is_possible: False where a value in one of JAX's columns is impossible.
        is_no_merger: True where the code that simulated a row marks it as no merger.
    """

    binaries: Binaries
    is_possible: Array
    is_no_merger: Array


def binaries_and_marks(binaries: Mapping[str, Array], cosmology: Cosmology, convention: Any) -> MarkedBinaries:
    """Validate a user's binaries, and warn of whatever their names leave to be assumed.

    Args:
        binaries: Columns, as `Emulator.predict` takes them. They may be traced, and broadcast to any shape.
        cosmology: The cosmology that relates redshifts to distances.
        convention: Whose frames and units bare names such as mass_1 follow, or None.
    """
    columns, shape = flat_columns(binaries)
    options = TableOptions.parse({"convention": convention})
    layout = resolve_names(tuple(columns.values), options.convention)
    checked = validate(columns, layout, cosmology, columns.histories(convention))
    if checked.faults:
        raise InvalidInputError.from_faults(checked.faults)
    warn_of(layout.notes)

    is_possible = ~(checked.masked | checked.invalid).reshape(shape)
    is_no_merger = np.False_ if checked.absent is None else checked.absent.reshape(shape)
    return MarkedBinaries(checked.binaries, is_possible, is_no_merger)
