"""Inputs whose numbers may be traced. They pass NumPy's own validation, and what is traced gives a mask."""

from collections.abc import Iterable, Mapping
from functools import reduce
from operator import and_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.answers import warn_of
from gwpdet.arrays import Array, is_tracer, namespace_of
from gwpdet.binaries.columns import Columns, as_floats, without_unit
from gwpdet.binaries.names import refuse_unknown, resolve
from gwpdet.binaries.table import Binaries
from gwpdet.binaries.validation import validate
from gwpdet.cosmology import Cosmology, FlatCosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.populations.density import Density
from gwpdet.requests import CommonOptions, EfficiencyRequest, TableOptions
from gwpdet.schema import as_given

jax.tree_util.register_pytree_node(
    Density,
    lambda density: ([density.parameters], (density.log_density, tuple(density.bounds.items()))),
    lambda fixed, leaves: Density(fixed[0], dict(fixed[1])).at(**leaves[0]),
)


def is_traced(given: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(given)))


def all_hold(conditions: Iterable[Any]) -> Array:
    """Those that are not traced have been validated."""
    return reduce(and_, filter(is_tracer, conditions), np.True_)


def as_population(hyperparameters: Any, population: Any) -> tuple[Any, Array]:
    """The population, and whether its traced numbers are possible."""
    request = EfficiencyRequest.parse(as_given({"hyperparameters": hyperparameters, "population": population}))
    if request.is_list:
        field = "population" if hyperparameters is None else "hyperparameters"
        raise InvalidInputError("must be one population; use jax.vmap for many", field=field)
    stated = request.stated
    return stated if request.has_density else stated.as_population(), all_hold(stated.conditions())


def as_cosmology(given: Any, default: Cosmology) -> tuple[Cosmology, Array]:
    """The same for a cosmology, which is `default` if none is given."""
    if given is None:
        return default, np.True_
    choice = CommonOptions.parse({"cosmology": as_given(given)}).cosmology
    if not (isinstance(choice, FlatCosmology) and is_traced(vars(choice))):
        return cosmology_for(choice), np.True_
    cosmology = Cosmology.from_parameters(jnp, choice)
    return cosmology, cosmology.distance_rises & all_hold(choice.conditions())


def flat_columns(given: Mapping[str, Array]) -> tuple[Columns, tuple[int, ...]]:
    """The columns, each still NumPy's or JAX's, and the shape that they broadcast to."""
    refuse_unknown(map(str, given))
    arrays = {}
    for name, value in given.items():
        explicit, value = without_unit(name, value)
        if explicit in arrays:
            raise InvalidInputError("appears twice; keep one of the two", field=explicit)
        if namespace_of(*jax.tree.leaves(value)) is not np:
            arrays[explicit] = jnp.asarray(value, dtype=float)
        else:
            arrays[explicit] = as_floats(name, np.ravel(value) if np.ndim(value) > 1 else value).reshape(
                np.shape(value)
            )
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items() if array.ndim)
        raise InvalidInputError(f"the columns' shapes do not go together: {shapes}", field="binaries") from None
    values = {name: namespace_of(array).broadcast_to(array, shape).ravel() for name, array in arrays.items()}
    return Columns(values, int(np.prod(shape))).with_repeats_marked(), shape


def binaries_and_marks(
    given: Mapping[str, Array], cosmology: Cosmology, convention: Any
) -> tuple[Binaries, Array, Array]:
    """Return flat columns, which rows are possible, and which rows their code marks as no merger.

    The last two have the shape that the `given` columns broadcast to.
    """
    columns, shape = flat_columns(given)
    layout = resolve(tuple(columns.values), TableOptions.parse({"convention": convention}).convention)
    checked = validate(columns, layout, cosmology, columns.histories(convention))
    if checked.faults:
        raise InvalidInputError.from_faults(checked.faults)
    warn_of(layout.notes)
    absent = np.False_ if checked.absent is None else checked.absent.reshape(shape)
    return checked.binaries, ~(checked.masked | checked.invalid).reshape(shape), absent
