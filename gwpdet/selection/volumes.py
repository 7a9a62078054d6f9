"""Each binary's sensitive volume: VT = Σ_runs T ∫ P (dV_c/dz) ψ(z) / (1 + z) dz, to the end of each run's domain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gwpdet.answers import Answer, distinct, note
from gwpdet.arrays import Array, parallel_map
from gwpdet.binaries.columns import Columns
from gwpdet.binaries.names import resolve
from gwpdet.binaries.table import EXTRINSIC_ANGLES, TILTS, Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.network.averaging import Plan, missing_angles
from gwpdet.network.observation import Observation
from gwpdet.selection.model_error import draw_ratios, mean_error, scatter
from gwpdet.selection.probability import checked_rows, fill_notes
from gwpdet.selection.reach import horizon, reach_table
from gwpdet.selection.requests import Limits, VtOptions
from gwpdet.selection.shells import in_shells, node_fractions, shells_for

_BLOCK = 1000  # rows at once, which keeps their shells in cache
_NODES, _NODES_WITHOUT_FALL = 32, 160  # a network with no built-in fall has no horizon to scale the nodes to
_STILL_SEEN = 1e-3
_ANY_REDSHIFT = 1e-3


@dataclass(frozen=True)
class _Rows:
    binaries: Binaries
    missing: Array  # the bits of `missing_angles`
    valid: Array


class _Volumes(NamedTuple):
    """Of one run."""

    volume: Array
    model_error: Array | None
    is_truncated: bool


def sensitive_vt(model: Observation, columns: Columns, options: VtOptions, limits: Limits) -> Answer:
    limits.check("binaries", columns.rows, "binaries")
    cosmology, notes = cosmology_for(options.cosmology), [*columns.notes, *model.notes]
    volume, error, in_domain = (
        np.full(columns.rows, np.nan),
        np.full(columns.rows, np.nan),
        np.zeros(columns.rows, bool),
    )
    if columns.rows:
        binaries, valid, in_domain, row_notes = checked_rows(model, _without_distance(columns, options), options, 0)
        rows = _Rows(binaries, missing_angles(binaries), valid)
        notes += [*row_notes, *fill_notes(rows.missing * valid)]
        cost = sum(
            _nodes(family) * Plan(family, binaries, rows.missing, valid).evaluations for family in model.families
        )
        limits.check("evaluations", cost, "binaries")

        def fill(chosen: Array) -> list[Answer]:
            volume[chosen], error[chosen], block_notes = _block(model, rows, chosen, cosmology)
            return block_notes

        wanted = np.flatnonzero(valid)
        blocks = [wanted[start : start + _BLOCK] for start in range(0, len(wanted), _BLOCK)]
        notes += [one for block_notes in parallel_map(fill, blocks) for one in block_notes]
    return Answer(
        sensitive_vt=volume, model_error=error, in_domain=in_domain, notes=distinct(notes), model=Answer(model.identity)
    )


def _without_distance(columns: Columns, options: VtOptions) -> Columns:
    """The columns that tie a binary to one distance give way to a redshift that stands for all."""
    values = {name: column for name, column in columns.values.items() if name not in columns.distance_names()}
    sources = resolve((*values, "redshift"), options.convention).sources
    redshifted = [s.column for quantity, group in sources.items() if quantity.endswith("_detector") for s in group]
    if redshifted and not any(quantity.endswith("_source") for quantity in sources):
        raise InvalidInputError("is in the detector frame, and VT needs source-frame masses", field=redshifted[0])
    kept = {name: column for name, column in values.items() if name not in redshifted}
    return Columns(kept | {"redshift": np.full(columns.rows, _ANY_REDSHIFT)}, columns.rows, columns.notes)


def _nodes(family: Observation) -> int:
    return _NODES if family.has_average else _NODES_WITHOUT_FALL


def _block(model: Observation, rows: _Rows, chosen: Array, cosmology: Cosmology) -> tuple[Array, Array, list[Answer]]:
    runs: dict[Observation, _Volumes] = {}
    for family in model.families:
        runs |= dict(
            zip(family.runs, _family(family, rows.binaries[chosen], rows.missing[chosen], cosmology), strict=True)
        )
    notes = [
        note("vt_truncated", f"Some binaries are still seen at redshift {run.domain.redshift_max:g}, where VT stops.")
        for run, part in runs.items()
        if part.is_truncated
    ]
    volumes = [part.volume for part in runs.values()]
    error = mean_error([part.model_error for part in runs.values()], volumes)
    return sum(volumes), np.nan if error is None else error, notes


def _family(family: Observation, binaries: Binaries, missing: Array, cosmology: Cosmology) -> list[_Volumes]:
    shells, nodes = shells_for(cosmology, family.domain.redshift_max), _nodes(family)
    steps = shells.steps_for(horizon(reach_table(family, cosmology), binaries))
    placed = _placed(binaries, shells.horizons[steps, None] * node_fractions(nodes), cosmology)
    by_run = Plan(family, placed, np.repeat(missing, nodes), np.ones(len(placed), dtype=bool)).by_run()
    mergers, z = np.float32(shells.volumes[steps]), np.float32(shells.middles[steps])
    parts = []
    for run, probability in zip(family.runs, by_run.reshape(-1, len(binaries), nodes), strict=True):
        detections = in_shells(probability, run.ceiling) * mergers
        volume = run.observing_time_yr * detections.sum(axis=1, dtype=float)
        error = _model_error(run, binaries, detections, z, cosmology) if run.card.draws else None
        parts.append(_Volumes(volume, error, bool((probability[steps == 0, -1] > _STILL_SEEN).any())))
    return parts


def _placed(binaries: Binaries, z: Array, cosmology: Cosmology) -> Binaries:
    """Each binary at each redshift of its row."""
    columns = {name: np.repeat(column, z.shape[1]) for name, column in binaries.source_frame_columns().items()}
    return Binaries.from_source_frame(np, cosmology, **columns | {"redshift": z.ravel()})


def _model_error(run: Observation, binaries: Binaries, detections: Array, z: Array, cosmology: Cosmology) -> Array:
    """Two redshifts with the mean, spread and skew of a binary's detections stand for all of them."""
    shares = detections + np.float32(1e-35)
    shares /= shares.sum(axis=1, keepdims=True)
    mean = np.einsum("bs,bs->b", shares, z)
    offsets = z - mean[:, None]
    shares *= offsets * offsets
    variance = shares.sum(axis=1, dtype=float) + 1e-30
    lean = np.einsum("bs,bs->b", shares, offsets) / (2 * variance)
    half_gap = np.sqrt(variance + lean**2)
    pair = np.maximum((mean + lean)[:, None] + half_gap[:, None] * [-1, 1], 1e-9)

    angles = {name: getattr(binaries, name) for name in TILTS}
    settled = {name: np.zeros(len(binaries)) if tilt is None else np.nan_to_num(tilt) for name, tilt in angles.items()}
    typical = binaries.replace(**settled, **dict.fromkeys((*EXTRINSIC_ANGLES, "phi_12")))
    (ratios,) = draw_ratios(run, _placed(typical, pair, cosmology))
    assert ratios is not None
    nearer = (1 + lean / half_gap) / 2
    return scatter(nearer * ratios[:, ::2] + (1 - nearer) * ratios[:, 1::2], run)
