"""How each binary's VT moves in each draw of the model, from very few evaluations of the network.

Write P = ceiling × exp(−L). A draw multiplies L by a factor ρ that changes slowly with redshift, so

    VT_k / VT = ⟨exp(−(ρ_k − 1) L)⟩,

where the mean is over the best fit's detections. They are split into a few spans of redshift. In each, ρ_k is found at
one redshift: the mean of ln z, weighted by detections × L, for which the error cancels to first order. L is taken to
have a gamma distribution there, which is exact if it grows as a power of z, and makes the mean a closed form.

That fails if a draw sees a binary where the best fit does not. So where the error is large, the draws are integrated.
They are not for a binary that merges only where P is negligible, as many do that need a low metallicity. Its volume is
negligible too, and the closed form gives its error to within a factor of two or three.
"""

from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.table import EXTRINSIC_ANGLES, TILTS, Binaries
from gwpdet.catalogues.shells import ByShell, placed
from gwpdet.cosmology import Cosmology
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation
from gwpdet.selection.model_error import FAINTEST, far_outside

SHELLS_A_LAYER = 6  # the shells are summed into layers, which are fine enough for an error
_SPANS = 6  # over all runs, with at least one each
_INTEGRALS = ((0.35, SHELLS_A_LAYER), (2.0, 1))  # above each error, the draws are run once for so many shells
_TAIL_DEPTH = 7.0  # the L at which P is about 0.001
_LEAST_DEPTH = 1e-5  # float32 cannot tell a smaller L from zero
_FURTHER = 0.35  # in ln z, about the width of the detections


class Layers(NamedTuple):
    """One run's, by layer and binary."""

    detections: Array
    depths: Array  # L
    log_redshifts: Array


class RunDraws(NamedTuple):
    ratios: Array  # VT_k / VT by draw and binary; NaN if the run has no draws, or far outside its domain
    layers: Layers
    # If they were asked for: two values of ln z by binary, and ln ρ at each by draw and binary.
    log_redshifts: Array = None
    log_factors: Array = None


def _in_layers(by_shell: Array) -> Array:
    return np.einsum("bls->lb", by_shell.reshape(len(by_shell), -1, SHELLS_A_LAYER), order="C")


def volume_draws(
    family: Observation, binaries: Binaries, own: ByShell, cosmology: Cosmology, spans: int, by_redshift: bool
) -> list[RunDraws]:
    """For each run. With `by_redshift`, one more redshift shows how the draws change with it."""
    tilts = {name: getattr(binaries, name) for name in TILTS}
    settled = {name: np.zeros(len(binaries)) if tilt is None else np.nan_to_num(tilt) for name, tilt in tilts.items()}
    typical = binaries.replace(**settled, **dict.fromkeys((*EXTRINSIC_ANGLES, "phi_12")))
    mergers = _in_layers(own.mergers) + np.float32(TINY)
    log_z = np.log(own.shells.edges[own.steps, SHELLS_A_LAYER // 2 :: SHELLS_A_LAYER].T, dtype=np.float32, order="C")
    runs = []
    for run, detections in zip(family.runs, map(_in_layers, own.detections), strict=True):
        depths = _depths(detections / mergers, run.ceiling * run.observing_time_yr)
        runs.append(_one_run(run, typical, Layers(detections, depths, log_z), cosmology, spans, by_redshift))
        ratios, is_seen = runs[-1].ratios, (detections * (_TAIL_DEPTH - depths)).sum(axis=0) > 0
        for least_error, shells_together in _INTEGRALS:
            if (rows := np.flatnonzero(is_seen & (ratios.std(axis=0) > least_error))).size:
                ratios[:, rows] = _integrated(run, typical, own, rows, shells_together, cosmology)
    return runs


def spans_for(model: Observation) -> int:
    return max(_SPANS // len(model.runs), 1)


def _depths(probability: Array, ceiling: float) -> Array:
    return _LEAST_DEPTH - np.log(np.clip(probability.astype(np.float32) * np.float32(1 / ceiling), TINY, 1))


def _one_run(
    run: Observation, binaries: Binaries, layers: Layers, cosmology: Cosmology, spans: int, by_redshift: bool
) -> RunDraws:
    if not run.card.draws:
        return RunDraws(np.full((DRAWS, len(binaries)), np.nan), layers)
    shares = layers.detections / (layers.detections.sum(axis=0) + np.float32(1e-37))
    weights = shares * layers.depths + np.float32(1e-20)
    terms = np.array([shares, weights, weights * layers.depths, weights * layers.log_redshifts])
    if spans > 1:
        cumulative = np.cumsum(weights, axis=0)
        span = np.minimum(spans * (cumulative - weights / 2) / cumulative[-1], spans - 1).astype(int)
        sums = np.stack([(terms * (span == own)).sum(axis=1) for own in range(spans)], axis=1)
    else:
        sums = terms.sum(axis=1, keepdims=True)
    share, first, second, log_z = sums  # each by span and binary
    # A span is empty if one layer holds most of the weight. It then counts for nothing, wherever it is put.
    log_z = np.where(first > 0, log_z / (first + np.float32(TINY)), log_z.sum(axis=0) / first.sum(axis=0))
    nodes = np.vstack([log_z, log_z.max(axis=0) + _FURTHER]) if by_redshift else log_z
    (by_draw,) = run.by_run("draws", placed(np, binaries, np.exp(nodes.T, dtype=float), cosmology))
    depths = _depths(by_draw, run.ceiling).reshape(1 + DRAWS, len(binaries), -1).transpose(2, 0, 1)
    factors = depths[:, 1:] / depths[:, :1]

    mean = first / (share + np.float32(TINY))
    scale = np.clip(second / (first + np.float32(TINY)) - mean, 0.01, 1)  # of the gamma distribution
    logs = np.log1p((factors[:spans] - 1) * (0.9999 * scale)[:, None]) * (-mean / scale)[:, None]
    ratios = 1 + (share[:, None] * np.expm1(np.minimum(logs, 30))).sum(axis=0, dtype=float)
    is_never_seen = layers.depths.min(axis=0) > -np.log(FAINTEST)
    ratios[:, far_outside(run, binaries) | is_never_seen] = np.nan
    return (
        RunDraws(ratios, layers, nodes[[0, -1]], np.log(factors[[0, -1]])) if by_redshift else RunDraws(ratios, layers)
    )


def _integrated(
    run: Observation, binaries: Binaries, own: ByShell, rows: Array, together: int, cosmology: Cosmology
) -> Array:
    """VT_k / VT by draw, for some `rows` of the binaries."""
    z = own.shells.middles[own.steps[rows]].reshape(len(rows), -1, together).mean(axis=2, dtype=float)
    mergers = own.mergers[rows].reshape(len(rows), -1, together).sum(axis=2)
    (by_draw,) = run.by_run("draws", placed(np, binaries[rows], z, cosmology))
    volumes = (by_draw.reshape(1 + DRAWS, *z.shape) * mergers).sum(axis=2) + 1e-300
    return volumes[1:] / volumes[0]


def changes_by_redshift(runs: list[RunDraws], overlaps: Array) -> tuple[Array, Array]:
    """The detections by binary and bin of redshift, and to first order how much each draw adds to them.

    `overlaps` is the part of each layer that lies in each bin, by binary, bin and layer. ln ρ is linear in ln z.
    """
    terms, log_factors = [sum(run.layers.detections for run in runs)], []
    for run in (run for run in runs if run.log_factors is not None):
        near, far = run.log_redshifts
        place = np.clip((run.layers.log_redshifts - near) / (far - near), -2, 2)
        weights = -run.layers.detections * run.layers.depths
        terms += [weights * (1 - place), weights * place]
        log_factors += list(run.log_factors)
    in_bins = overlaps @ np.ascontiguousarray(np.transpose(terms, (2, 1, 0)))
    by_draw = np.array(log_factors, np.float32).reshape(-1, DRAWS, len(overlaps)).transpose(2, 0, 1)
    return in_bins[..., 0], in_bins[..., 1:] @ np.ascontiguousarray(by_draw)
