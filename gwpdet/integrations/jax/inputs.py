"""Populations and cosmologies whose numbers may be traced, and so cannot raise errors. Their names still can."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.arrays import Array
from gwpdet.cosmology import Cosmology, FlatCosmology, cosmology_for
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.integrations.jax.binaries import as_binaries
from gwpdet.populations.mixture import AnyPopulation, Component, Mixture
from gwpdet.populations.parameters import Line, bounds
from gwpdet.populations.population import MODELS, Hyperparameters, Population
from gwpdet.schema import Schema, as_given
from gwpdet.selection.requests import CommonOptions, EfficiencyRequest

__all__ = ["as_binaries", "as_cosmology", "as_population", "is_traced"]


def is_traced(given: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given))


def as_population(hyperparameters: Any, population: Any) -> tuple[AnyPopulation, Array]:
    """The population, and whether its traced numbers are possible. Plain numbers are checked in full."""
    if (hyperparameters is None) == (population is None):
        raise InvalidInputError("give either hyperparameters or population, and not both")
    field, given = ("population", population) if hyperparameters is None else ("hyperparameters", hyperparameters)
    if not is_traced(given):
        request = EfficiencyRequest.parse({field: as_given(given)})
        if request.is_list:
            raise InvalidInputError("must be one population; use jax.vmap for many", field=field)
        return request.stated.as_population(), np.True_
    built = _construct(Hyperparameters if population is None else Mixture if "mixture" in given else Population, given)
    possible = jnp.array(True)
    for holds in built.conditions():
        possible &= jnp.all(holds)
    return built.as_population(), possible


def as_cosmology(given: Any, default: Cosmology) -> tuple[Cosmology, Array]:
    """The same for a cosmology, which is `default` if none is given."""
    if given is None:
        return default, np.True_
    if not is_traced(given):
        return cosmology_for(CommonOptions.parse({"cosmology": as_given(given)}).cosmology), np.True_
    numbers = _construct(FlatCosmology, given)
    cosmology = Cosmology.from_parameters(jnp, numbers)
    ranges = ((value, *bounds(FlatCosmology, name)) for name, value in given.items() if value is not None)
    return cosmology, cosmology.distance_rises & jnp.all(
        jnp.array([(x >= low) & (x <= high) for x, low, high in ranges])
    )


def _construct(schema: type[Schema], given: Mapping[str, Any]) -> Any:
    fields = schema.model_fields
    for name in given.keys() - fields.keys():
        raise InvalidInputError(f"unknown field{suggestion(name, fields)}", field=name)
    for name in fields.keys() - given.keys():
        if fields[name].is_required():
            raise InvalidInputError("Field required", field=name)
    values = {}
    for name, value in given.items():
        if isinstance(value, Schema):
            pass
        elif issubclass(schema, Population) and name in MODELS:
            if value.get("model") not in MODELS[name]:
                message = f"must be one of {list(MODELS[name])}, not {excerpt(value.get('model'))}"
                raise InvalidInputError(message, field=f"{name}.model")
            value = _construct(MODELS[name][value["model"]], value)
        elif schema is Mixture:
            value = [_construct(Component, part) for part in value]
        elif isinstance(value, Mapping):
            value = _construct(Line, value)
        elif not isinstance(value, str | None) and (isinstance(value, list | tuple) or jnp.ndim(value)):
            value = list(value)
        values[name] = value
    return schema.model_construct(**values)
