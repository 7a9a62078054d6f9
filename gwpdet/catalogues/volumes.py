"""Each binary's sensitive volume: VT = Σ_runs T ∫ P (dV_c/dz) ψ(z) / (1 + z) dz, to the end of each run's domain."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gwpdet.answers import Note, distinct, note
from gwpdet.arrays import Array, keep_freed_memory
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.groups import Groups
from gwpdet.bins import grids_of
from gwpdet.catalogues.cells import Block, cells_per_row, in_cells, spreads_in_chi_eff
from gwpdet.catalogues.history import History
from gwpdet.catalogues.partial_sums import Accumulator, ByFigure, Terms, check_cells, terms_of
from gwpdet.catalogues.sampling_check import metallicity_counts
from gwpdet.catalogues.shells import (
    FINER,
    ByShell,
    by_shell,
    needs_more_nodes,
    nodes_for,
    share_where,
    unsearched_shares,
)
from gwpdet.catalogues.source_rows import SourceRows, source_rows
from gwpdet.catalogues.totals import with_totals
from gwpdet.catalogues.volume_draws import spans_for, volume_draws
from gwpdet.cosmology import cosmology_for
from gwpdet.network.averaging import Plan, missing_angles
from gwpdet.network.observation import Observation
from gwpdet.populations.redshift import USUAL_END
from gwpdet.requests import VtOptions
from gwpdet.results import ModelIdentity, VtAnswer
from gwpdet.selection.assumed_end import require_an_end_that_does_not_matter
from gwpdet.selection.costs import Limits
from gwpdet.selection.model_error import of_total, scatter
from gwpdet.selection.probability import fill_notes
from gwpdet.selection.template_bank import LARGEST_UNSEARCHED_SHARE, UNSEARCHED_NOTE
from gwpdet.threads import cores, parallel_map

_BLOCK, _NUMBERS_A_BLOCK = 2000, 4_000_000  # rows at once, which keeps their shells in cache; and a limit on memory
_BLOCKS_A_CORE = 8  # between additions to the totals, which are made in order so that they repeat exactly
_NUMBERS_AN_EVALUATION = 100  # cost about the same
_TILT_NODES = 16  # in a usual average over tilts
_STILL_SEEN = 1e-3


class _Volumes(NamedTuple):
    """Some rows' VT, in one run or in a sum."""

    volume: Array  # Gpc³ yr
    ratios: Array  # VT_k / VT, by draw and row
    unsearched: Array  # the share of it that lies below the template bank


class _Part(NamedTuple):
    """Of one block of rows."""

    volumes: Array
    errors: Array
    terms: ByFigure[Terms]
    notes: list[Note]


def sensitive_vt(model: Observation, columns: Columns, options: VtOptions, limits: Limits) -> VtAnswer:
    """The answer of /vt for a table of `columns`, with its `options`, in the run or sum `model`, within `limits`."""
    limits.check("binaries", columns.rows, "binaries")
    groups = columns.groups or Groups(("",) * (options.group_by is None), np.zeros(columns.rows, np.int8))
    check_cells(len(groups.labels), options, limits)
    cosmology = cosmology_for(options.cosmology)
    history = History(model, options, cosmology)
    accumulator = Accumulator(model, options, groups.labels)
    about_the_rows: dict[str, Any] = {}
    volume, error = np.full((2, columns.rows), np.nan)
    in_domain, notes = np.zeros(columns.rows, bool), [*columns.notes, *model.notes, *history.notes]
    if columns.rows:
        rows = source_rows(model, columns, options, history)
        checked, (in_domain, row_notes) = rows.checked, rows.checked.finish()
        notes += [*rows.notes, *row_notes, *fill_notes(missing_angles(checked.binaries) * checked.wanted)]
        limits.check("evaluations", volumes_cost(model, rows, options), "binaries")

        wanted, size = np.flatnonzero(checked.wanted), min(_BLOCK, _NUMBERS_A_BLOCK // _numbers_per_row(options) + 1)
        blocks = [wanted[start : start + size] for start in range(0, len(wanted), size)]
        if len(blocks) > 1:
            keep_freed_memory(24)
        for start in range(0, len(blocks), together := _BLOCKS_A_CORE * cores()):
            some = blocks[start : start + together]
            parts = parallel_map(lambda own: _block(model, rows, own, groups.places[own], options, history), some)
            for chosen, part in zip(some, parts, strict=True):
                volume[chosen], error[chosen] = part.volumes, part.errors
                accumulator.add(part.terms)
                notes = distinct([*notes, *part.notes])
        if checked.absent is not None:
            volume[checked.absent], error[checked.absent] = 0, 0 if model.card.draws else np.nan
        if options.n_observed is not None:
            today = history.rate(rows.births.of_rows(wanted), np.zeros((1, 1)))
            about_the_rows["local_rate"] = float(np.sum(rows.weights[wanted, None] * today))
        if options.stars:
            log_metallicities = rows.births.log_metallicity[wanted]
            about_the_rows["metallicity_counts"] = metallicity_counts(options.stars.sampled, log_metallicities)
        about_the_rows["rows"] = len(wanted)
    answer = VtAnswer(
        sensitive_vt=volume,
        model_error=error,
        in_domain=in_domain,
        notes=distinct(notes),
        model=ModelIdentity.in_this_release(model.identity),
    )
    return with_totals(answer, replace(accumulator.partial_sums(), **about_the_rows), options)


def _numbers_per_row(options: VtOptions) -> int:
    return 1 + len(options.merger_rate_at or ()) + sum(map(cells_per_row, grids_of(options.bins)))


def volumes_cost(model: Observation, rows: SourceRows, options: VtOptions) -> float:
    """In evaluations: the VT of validated `rows` in a `model`, and whatever totals the `options` ask for."""
    binaries, wanted = rows.checked.binaries, rows.checked.wanted
    missing = missing_angles(binaries)
    each = 0
    for family in model.families:
        heavy = wanted & needs_more_nodes(family, binaries)
        each += nodes_for(family, binaries) * Plan(family, binaries, missing, wanted).evaluations
        if heavy.any():
            each += FINER * nodes_for(family, binaries) * Plan(family, binaries, missing, heavy).evaluations
    # Rows that lack a tilt are worked out again: at three tilts for bins of χ_eff, and by quadrature for redshift.
    times = sum(3 * bool(grid.chi_eff) + _TILT_NODES * bool(grid.redshift) for grid in grids_of(options.bins))
    again = times * np.count_nonzero(wanted & spreads_in_chi_eff(binaries))
    each += int(again) * sum(nodes_for(family, binaries) * len(family.runs) for family in model.families)
    return each + np.count_nonzero(wanted) * (_numbers_per_row(options) - 1) / _NUMBERS_AN_EVALUATION


def _block(
    model: Observation, rows: SourceRows, chosen: Array, groups: Array, options: VtOptions, history: History
) -> _Part:
    binaries, births, weights = rows.checked.binaries[chosen], rows.births.of_rows(chosen), rows.weights[chosen]
    cosmology, grids = cosmology_for(options.cosmology), grids_of(options.bins)
    families = [by_shell(np, family, binaries, births, history, cosmology) for family in model.families]
    runs, draws, notes = {}, [], []
    for family, shells in zip(model.families, families, strict=True):
        if history.evolves_without_end and family.has_forecast:
            _require_nearby_detections(family, shells)
        by_redshift = any(grid.redshift for grid in grids)
        draws.append(volume_draws(family, binaries, shells, cosmology, spans_for(model), by_redshift))
        unsearched = unsearched_shares(np, family, binaries, shells)
        for place, run in enumerate(family.runs):
            volume = shells.detections[place].sum(axis=1).astype(float)
            share = np.zeros(len(chosen)) if unsearched is None else unsearched[place]
            runs[run] = _Volumes(volume, draws[-1][place].ratios, share)
            if shells.at_the_end[place].max() > _STILL_SEEN:
                message = f"Some binaries are still seen at redshift {shells.shells.farthest:g}, where VT stops."
                notes.append(note("vt_truncated", message))
    by_run = [runs[run] for run in model.runs]
    whole = _summed(by_run)

    def terms_of_volumes(part: _Volumes) -> Terms:
        return terms_of(groups, weights * part.volume, np.arange(len(chosen)), part.ratios.T, part.unsearched)

    merger_rates = None
    if options.merger_rate_at:
        rates = weights[:, None] * history.rate(births, np.array([options.merger_rate_at]))
        cells = groups[:, None].astype(int) * rates.shape[1] + np.arange(rates.shape[1])
        merger_rates = terms_of(cells.ravel(), rates.ravel())
    row_terms = weights * whole.volume
    block = Block(
        model, binaries, births, history, cosmology, families, draws, row_terms, whole.ratios, whole.unsearched, groups
    )
    terms = ByFigure(
        total=terms_of_volumes(whole),
        by_run=[terms_of_volumes(run) for run in by_run] if len(by_run) > 1 else [],
        merger_rates=merger_rates,
        by_grid=[in_cells(block, grid) for grid in grids],
    )

    is_unsearched = np.max([run.unsearched for run in by_run], axis=0) > LARGEST_UNSEARCHED_SHARE
    if is_unsearched.any():
        notes.append(UNSEARCHED_NOTE)
    volumes, errors = np.where(is_unsearched, np.nan, [whole.volume, scatter(whole.ratios, model)])
    return _Part(volumes, errors, terms, notes)


def _summed(by_run: list[_Volumes]) -> _Volumes:
    volumes = [run.volume for run in by_run]
    ratios = of_total([run.ratios for run in by_run], volumes)
    whole = np.sum(volumes, axis=0)
    unsearched = sum(run.volume * run.unsearched for run in by_run) / np.maximum(whole, 1e-300)
    return _Volumes(whole, ratios, unsearched)


def _require_nearby_detections(forecast: Observation, shells: ByShell) -> None:
    """Refuse an evolution with no z_max, if any binary is seen beyond where the same law in a population would end."""
    beyond = share_where(np, sum(shells.detections), shells.middle_redshifts(np) > USUAL_END)
    require_an_end_that_does_not_matter(float(beyond.max()), USUAL_END, forecast.name, "evolution")
