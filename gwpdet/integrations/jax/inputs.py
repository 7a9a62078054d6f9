"""Binaries and populations whose numbers may be traced, and so cannot raise errors. Their names still can."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.fields import FIELDS
from gwpdet.binaries.table import ANGLES, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.populations.parameters import Line, Parameters
from gwpdet.populations.population import MODELS, Hyperparameters, Population
from gwpdet.schema import plain

_MASSES = (("mass_1_detector", "mass_2_detector"), ("mass_1_source", "mass_2_source"))
_DISTANCES = ("redshift", "luminosity_distance_gpc", "luminosity_distance_mpc")
_NAMES = (*_MASSES[0], *_MASSES[1], *_DISTANCES, "a_1", "a_2", *ANGLES)


def as_binaries(given: Mapping[str, Array], cosmology: Cosmology) -> tuple[Binaries, Array]:
    """Flat columns, and which of them are possible, in the shape that the inputs broadcast to."""
    for name in given:
        if name not in _NAMES:
            raise InvalidInputError(f"is not read under JAX, which takes {', '.join(_NAMES)}", field=name)
    masses = tuple(name for pair in _MASSES for name in pair if name in given)
    if masses not in _MASSES or sum(name in given for name in _DISTANCES) != 1:
        raise InvalidInputError(f"give two masses in one frame, and one of {', '.join(_DISTANCES)}")

    arrays = jnp.broadcast_arrays(*(jnp.asarray(value, dtype=float) for value in given.values()))
    columns = {name: array.ravel() for name, array in zip(given, arrays, strict=True)}
    possible = jnp.ones(arrays[0].size, dtype=bool)
    for name, column in columns.items():
        kind = FIELDS[name].kind
        possible &= jnp.isfinite(column) & (column > 0 if kind.low > 0 else True)
        if kind.rounding or kind.low == 0:
            possible &= (column >= kind.low - kind.rounding) & (column <= min(kind.high, 1e30) + kind.rounding)

    if "redshift" in columns:
        redshift = columns["redshift"]
        distance = cosmology.luminosity_distance(redshift, jnp)
    else:
        distance = columns["luminosity_distance_gpc"] if _DISTANCES[1] in columns else columns[_DISTANCES[2]] / 1000
        redshift = cosmology.redshift(distance, jnp)
    mass_1, mass_2 = (columns[name] * (1 + redshift if name.endswith("source") else 1) for name in masses)
    spins = (columns.get(name, jnp.zeros_like(redshift)) for name in ("a_1", "a_2"))
    angles = {name: columns[name] for name in ANGLES if name in columns}
    return Binaries(mass_1, mass_2, distance, redshift, *spins, **angles), possible.reshape(arrays[0].shape)


def as_population(hyperparameters: Any, population: Any) -> tuple[Population, Array]:
    """The population, and whether its traced numbers lie in their ranges. Plain numbers are checked in full."""
    if (hyperparameters is None) == (population is None):
        raise InvalidInputError("give either hyperparameters or population, and not both")
    given, schema = (population, Population) if hyperparameters is None else (hyperparameters, Hyperparameters)
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(given)):
        return schema.parse(plain(given)).as_population(), np.True_
    checks: list[Array] = []
    return _construct(schema, given, checks).as_population(), jnp.all(jnp.stack(checks))


def _construct(schema: type[Parameters], given: Mapping[str, Any], checks: list[Array]) -> Any:
    fields = schema.model_fields
    for name in given.keys() - fields.keys():
        raise InvalidInputError(f"unknown field{suggestion(name, fields)}", field=name)
    for name in fields.keys() - given.keys():
        if fields[name].is_required():
            raise InvalidInputError("Field required", field=name)
    values = {}
    for name, value in given.items():
        if schema is Population:
            if value.get("model") not in MODELS[name]:
                message = f"must be one of {list(MODELS[name])}, not {excerpt(value.get('model'))}"
                raise InvalidInputError(message, field=f"{name}.model")
            value = _construct(MODELS[name][value["model"]], value, checks)
        elif isinstance(value, Mapping):
            value = _construct(Line, value, checks)
        elif not isinstance(value, str | list | None):
            checks.append(_in_range(schema, name, value))
        values[name] = value
    return schema.model_construct(**values)


def _in_range(schema: type[Parameters], name: str, value: Array) -> Array:
    described = schema.model_json_schema()["properties"][name]
    options = described.get("anyOf") or described.get("oneOf") or [described]
    number: dict[str, Any] = next((option for option in options if "minimum" in option), {})
    return jnp.all((value >= number.get("minimum", 0)) & (value <= number.get("maximum", 1e30)))
