"""Each binary's sensitive volume VT, for binaries or a cosmology that JAX is tracing."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp

from gwpdet.answers import warn_of
from gwpdet.arrays import Array
from gwpdet.catalogues.history import History
from gwpdet.catalogues.shells import detections_by_shell, share_where, unsearched_shares
from gwpdet.catalogues.source_rows import source_rows
from gwpdet.cosmology import Cosmology
from gwpdet.errors import InvalidInputError
from gwpdet.integrations.jax.averaging import averaged_by_run
from gwpdet.integrations.jax.inputs import flat_columns, is_traced
from gwpdet.network.store import ModelStore
from gwpdet.populations.redshift import USUAL_Z_MAX
from gwpdet.requests import VtOptions
from gwpdet.schema import as_user_gave
from gwpdet.selection.assumed_end import LARGEST_SHARE_PAST_THE_END
from gwpdet.selection.template_bank import LARGEST_UNSEARCHED_SHARE

_OPTIONS_FOR_TOTALS = ("mass_evolved", "merger_rate_at", "bins", "group_by", "n_observed")


def traced_sensitive_vt(
    store: ModelStore, binaries: Mapping[str, Array], cosmology: Cosmology, options: dict[str, Any]
) -> Array:
    """Return each binary's VT, in Gpc³ yr. It is NaN for a binary that `Emulator.sensitive_vt` would refuse.

    Args:
        store: The store that holds the model.
        binaries: Source-frame masses in solar masses, and any spins and delay times. They may be traced.
        cosmology: The cosmology, whose tables may be traced.
        options: The fields of `VtOptions`, with the model's name. Any "cosmology" among them is passed over.

    Returns:
        An array of the shape that the binaries' columns broadcast to.
    """
    settings = _parse_untraced(options)
    columns, shape = flat_columns(binaries)
    for name in _OPTIONS_FOR_TOTALS:
        if getattr(settings, name) is not None:
            raise InvalidInputError("gives totals, which cannot be traced; sum sensitive_vt yourself", field=name)

    observation = settings.observation(store)
    history = History(observation, settings, cosmology)
    rows, births, *_ = source_rows(observation, columns, settings, history)
    rows.raise_faults()
    warn_of([*observation.notes, *rows.column_name_notes])

    volume: Array = 0.0
    for family in observation.families:
        shells = detections_by_shell(
            jnp, family, rows.binaries, births, history, cosmology, partial(averaged_by_run, family)
        )
        detections: Array = sum(shells.detections)  # over the runs, which leaves the shape (binaries, shells)
        volume += detections.sum(axis=1)

        # A VT is refused if too much of it is from below the template bank, or from past a rate's assumed end.
        shares_below_the_bank = unsearched_shares(jnp, family, rows.binaries, shells)
        if shares_below_the_bank is not None:
            volume = jnp.where(shares_below_the_bank.max(axis=0) > LARGEST_UNSEARCHED_SHARE, jnp.nan, volume)
        if history.evolves_without_end and family.has_forecast:
            share_past_the_end = share_where(jnp, detections, shells.middle_redshifts(jnp) > USUAL_Z_MAX)
            volume = jnp.where(share_past_the_end > LARGEST_SHARE_PAST_THE_END, jnp.nan, volume)

    # A row that was not worked out has no VT, unless its code marks it as no merger, which has a VT of zero.
    volume_of_other_rows = jnp.nan if rows.absent is None else jnp.where(rows.absent, 0, jnp.nan)
    volume = jnp.where(rows.wanted, volume, volume_of_other_rows)
    return jnp.where(rows.masked, jnp.nan, volume).reshape(shape)


def _parse_untraced(options: dict[str, Any]) -> VtOptions:
    """Validate every option but the cosmology, and raise an error if one of them is traced."""
    options = as_user_gave(
        {name: value for name, value in options.items() if name != "cosmology" and value is not None}
    )
    for name, value in options.items():
        if is_traced(value):
            raise InvalidInputError("cannot be traced; only the binaries and the cosmology can", field=name)
    return VtOptions.parse(options)
