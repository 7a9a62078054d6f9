"""Each binary's sensitive volume, for binaries that are traced."""

from collections.abc import Callable, Mapping

import jax.numpy as jnp

from gwpdet.arrays import Array
from gwpdet.binaries.fields import Convention
from gwpdet.binaries.names import is_distance
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.integrations.jax.binaries import as_binaries
from gwpdet.network.observation import Observation
from gwpdet.selection.history import Births, History
from gwpdet.selection.reach import horizon
from gwpdet.selection.shells import in_shells, node_fractions, shells_for
from gwpdet.selection.volumes import nodes_for, placed, require_source_frame


def traced_volumes(
    model: Observation,
    given: Mapping[str, Array],
    history: History,
    cosmology: Cosmology,
    convention: Convention | None,
    probability: Callable[[Binaries, Observation], Array],
) -> Array:
    arrays = jnp.broadcast_arrays(*(jnp.asarray(column, dtype=float) for column in given.values()))
    columns = {name: array.ravel() for name, array in zip(given, arrays, strict=True) if not is_distance(name)}
    births, is_known = _births(columns, history)
    if redshifted := require_source_frame(tuple(columns), convention):
        raise InvalidInputError("repeats the source-frame masses; leave it out", field=redshifted[0])
    binaries, possible = as_binaries(columns | {"redshift": 0.0}, cosmology, convention)
    total = jnp.zeros(len(binaries))
    for run in model.runs:
        shells, nodes = shells_for(cosmology, run.domain.redshift_max), nodes_for(run)
        steps = shells.steps_for(
            jnp, jnp.minimum(horizon(jnp, run, cosmology, binaries), history.farthest(jnp, births))
        )
        at_nodes = placed(jnp, binaries, jnp.asarray(shells.horizons)[steps, None] * node_fractions(nodes), cosmology)
        seen = in_shells(jnp, probability(at_nodes, run).reshape(-1, nodes), run.ceiling)
        total += run.observing_time_yr * jnp.sum(seen * history.mergers(jnp, shells, steps, births), axis=1)
    return jnp.where(possible & is_known, total, jnp.nan).reshape(arrays[0].shape)


def _births(columns: dict[str, Array], history: History) -> tuple[Births, Array]:
    """They are taken out of the columns."""
    if not history.is_of_births:
        return Births(), True
    for needed in (("delay_time_myr", "delay_time_gyr"), *[("metallicity",)] * bool(history.metallicity)):
        if not set(needed) & set(columns):
            raise InvalidInputError("missing", field=needed[0], fault="missing")
    delay = columns.pop("delay_time_gyr") if "delay_time_gyr" in columns else columns.pop("delay_time_myr") / 1000
    if history.metallicity is None:
        return Births(delay), delay >= 0
    metallicity, (low, high) = columns.pop("metallicity"), history.metallicity.sampled
    return Births(delay, jnp.log(metallicity)), (delay >= 0) & (metallicity >= 0.999 * low) & (
        metallicity <= 1.001 * high
    )
