"""How each binary's VT moves in each draw k of the model, from very few evaluations of the network.

Write P = ceiling × exp(−L), and call L the depth. A draw multiplies L by a factor ρ that changes slowly with redshift,
so

    VT_k / VT = ⟨exp(−(ρ_k − 1) L)⟩,

where the mean is over the best fit's detections. They are split into a few spans of redshift. In each, ρ_k is found at
one redshift: the mean of ln z, weighted by detections × L, for which the error cancels to first order. L is taken to
have a gamma distribution there, which is exact if it grows as a power of z, and makes the mean a closed form.

That fails if a draw sees a binary where the best fit does not. So the draws are integrated where the error is large,
and where ρ is far from one, as for a signal that leaves the band. They are not for a binary that merges only where P is
negligible, as many do that need a low metallicity. Its volume is negligible too, and the closed form gives its error to
within a factor of two or three.
"""

from typing import NamedTuple

import numpy as np

from gwpdet.arrays import TINY, Array
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.catalogues.shells import ShellDetections, at_redshifts, with_missing_tilts_at
from gwpdet.cosmology import Cosmology
from gwpdet.network.card import DRAWS
from gwpdet.network.observation import Observation
from gwpdet.selection.model_error import FAINTEST_PROBABILITY, far_outside

_SHELLS_PER_LAYER = 6  # the shells are summed into layers, which are fine enough for an error
_SPANS_OF_ALL_RUNS = 6  # shared among the runs, with at least one each
_NEGLIGIBLE_DEPTH = 7.0  # the L at which P is about 0.001
_LEAST_DEPTH = 1e-5  # float32 cannot tell a smaller L from zero
_STEP_FOR_TREND = 0.35  # in ln z, about the width of the detections
_LARGEST_LOG_RATIO = 30  # keeps a ratio and its square within float32
_WIDEST_FACTORS = 50.0  # the largest ρ among the draws over the smallest, up to which the closed form holds

# Each pair is a scatter of VT_k / VT, and the shells that share one evaluation when a larger scatter is integrated.
_INTEGRATION_STAGES = ((0.35, _SHELLS_PER_LAYER), (2.0, 1))

# The arrays here are float32, for speed. Constants of that type keep them so.
_TINY_32 = np.float32(TINY)


class Layers(NamedTuple):
    """One run's detections in layers of redshift. Each array is by layer and binary.

    Args:
        detections: The part of VT in each layer, in Gpc³ yr.
        depths: L, from the layer's mean P.
        log_redshifts: ln z in the middle of the layer.
    """

    detections: Array
    depths: Array
    log_redshifts: Array


class Trend(NamedTuple):
    """How a run's draws change with redshift, as a straight line of ln ρ against ln z.

    Args:
        log_redshifts: A nearer and a farther ln z for each binary, in shape (2, binaries).
        log_factors: ln ρ at those, in shape (2, draws, binaries).
    """

    log_redshifts: Array
    log_factors: Array


class RunDraws(NamedTuple):
    """How some binaries' VT in one run moves in the model's draws.

    Args:
        ratios: VT_k / VT, by draw and binary. It is NaN if the run has no draws, or if the binary is far outside the
            run's domain or is hardly ever seen.
        layers: The best fit's detections.
        trend: How the draws change with redshift, if that was asked for and the run has draws.
    """

    ratios: Array
    layers: Layers
    trend: Trend | None = None


class _Spans(NamedTuple):
    """One run's detections in a few spans of redshift. Each array is by span and binary."""

    shares: Array  # of the binary's detections
    mean_depths: Array
    gamma_scales: Array  # the variance of L over its mean
    log_redshifts: Array  # at which ρ is found


def spans_for(model: Observation) -> int:
    """Return how many spans of redshift each run gets, in a `model` that is one run or a sum."""
    return max(_SPANS_OF_ALL_RUNS // len(model.runs), 1)


def for_the_draws(binaries: Binaries) -> Binaries:
    """Return the `binaries` as the graph of the draws takes them: with both tilts, and with no other angle."""
    no_other_angles = dict.fromkeys((*EXTRINSIC_ANGLES, "phi_12"))
    return with_missing_tilts_at(binaries, 0.0).replace(**no_other_angles)


def volume_draws(
    family: Observation,
    binaries: Binaries,
    shells: ShellDetections,
    cosmology: Cosmology,
    span_count: int,
    with_trend: bool,
) -> list[RunDraws]:
    """Return how the binaries' VT moves in the draws, for each run of a family.

    Args:
        family: Runs that average over angles by one rule.
        binaries: The binaries, at any redshift.
        shells: Their detections in that family's best fit.
        cosmology: Gives the distances.
        span_count: The spans of redshift for each run, from `spans_for`.
        with_trend: Also find how the draws change with redshift, which takes one more evaluation for each binary.
    """
    typical = for_the_draws(binaries)
    mergers = _sum_into_layers(shells.mergers) + _TINY_32
    layer_middles = shells.grid.edges[shells.rungs, _SHELLS_PER_LAYER // 2 :: _SHELLS_PER_LAYER]
    log_redshifts = np.log(layer_middles.T, dtype=np.float32, order="C")

    by_run = []
    for run, shell_detections in zip(family.runs, shells.detections, strict=True):
        detections = _sum_into_layers(shell_detections)
        depths = _depths(detections / mergers, run.ceiling * run.observing_time_yr)
        layers = Layers(detections, depths, log_redshifts)
        draws, is_doubtful = _in_closed_form(run, typical, layers, cosmology, span_count, with_trend)

        # These are the rows whose detections have a mean L below the negligible depth.
        rows = np.flatnonzero((detections * (_NEGLIGIBLE_DEPTH - depths)).sum(axis=0) > 0)
        for least_scatter, shells_together in _INTEGRATION_STAGES:
            rows = rows[is_doubtful[rows] | (draws.ratios.take(rows, axis=1).std(axis=0) > least_scatter)]
            if rows.size:
                draws.ratios[:, rows] = _integrated_ratios(run, typical, shells, rows, shells_together, cosmology)
                is_doubtful[rows] = False
        by_run.append(draws)
    return by_run


def _sum_into_layers(by_shell: Array) -> Array:
    """Return sums by layer and binary, from values by binary and shell."""
    by_layer_and_shell = by_shell.reshape(len(by_shell), -1, _SHELLS_PER_LAYER)
    return np.einsum("bls->lb", by_layer_and_shell, order="C")


def _depths(probability: Array, ceiling: float) -> Array:
    """Return L = −ln(P / ceiling), which is kept positive and finite."""
    share_of_ceiling = probability.astype(np.float32) * np.float32(1 / ceiling)
    return _LEAST_DEPTH - np.log(np.clip(share_of_ceiling, TINY, 1))


def _in_closed_form(
    run: Observation, binaries: Binaries, layers: Layers, cosmology: Cosmology, span_count: int, with_trend: bool
) -> tuple[RunDraws, Array]:
    """Return one run's draws from the closed form in this module's docstring, and which binaries' ρ are too large."""
    if not run.card.draws:
        return RunDraws(np.full((DRAWS, len(binaries)), np.nan), layers), np.zeros(len(binaries), bool)

    spans = _split_into_spans(layers, span_count)
    log_redshifts = spans.log_redshifts
    if with_trend:
        log_redshifts = np.vstack([log_redshifts, log_redshifts.max(axis=0) + _STEP_FOR_TREND])
    factors = _depth_factors(run, binaries, log_redshifts, cosmology)

    # For a gamma distribution, ⟨exp(−(ρ − 1) L)⟩ = (1 + (ρ − 1) scale)^(−shape).
    shapes = spans.mean_depths / spans.gamma_scales
    scales = 0.9999 * spans.gamma_scales  # below 1, so that the base stays positive as ρ falls to zero
    # `log1p` and `expm1` are six times as slow, and the factors are not precise enough to need them.
    log_ratios = np.log(1 + (factors[:span_count] - 1) * scales[:, None]) * -shapes[:, None]
    changes = np.exp(np.minimum(log_ratios, _LARGEST_LOG_RATIO)) - 1
    ratios = 1 + (spans.shares[:, None] * changes).sum(axis=0, dtype=float)

    # A signal that ends below the band is seen only deep inside the nearest layer, where the draws are not compared.
    is_never_seen = layers.depths[1:].min(axis=0) > -np.log(FAINTEST_PROBABILITY)
    is_unknown = far_outside(run, binaries) | is_never_seen
    ratios[:, is_unknown] = np.nan
    in_spans = factors[:span_count]
    is_doubtful = (in_spans.max(axis=1) > _WIDEST_FACTORS * in_spans.min(axis=1)).all(axis=0) & ~is_unknown
    if not with_trend:
        return RunDraws(ratios, layers), is_doubtful
    first_and_last = [0, -1]
    trend = Trend(log_redshifts[first_and_last], np.log(factors[first_and_last]))
    return RunDraws(ratios, layers, trend), is_doubtful


def _split_into_spans(layers: Layers, span_count: int) -> _Spans:
    """Gather the layers into spans that hold about equal parts of detections × L, and find the moments of each."""
    layer_shares = layers.detections / (layers.detections.sum(axis=0) + np.float32(1e-37))
    weights = layer_shares * layers.depths + np.float32(1e-20)
    terms = np.array([layer_shares, weights, weights * layers.depths, weights * layers.log_redshifts])
    if span_count > 1:
        cumulative = np.cumsum(weights, axis=0)
        position = span_count * (cumulative - weights / 2) / cumulative[-1]
        span_of_layer = np.minimum(position, span_count - 1).astype(int)
        sums = np.stack([(terms * (span_of_layer == span)).sum(axis=1) for span in range(span_count)], axis=1)
    else:
        sums = terms.sum(axis=1, keepdims=True)
    shares, depth_sums, squared_depth_sums, log_redshift_sums = sums

    # A span is empty if one layer holds most of the weight. It then counts for nothing, wherever it is put.
    overall_log_redshifts = log_redshift_sums.sum(axis=0) / depth_sums.sum(axis=0)
    log_redshifts = np.where(depth_sums > 0, log_redshift_sums / (depth_sums + _TINY_32), overall_log_redshifts)
    mean_depths = depth_sums / (shares + _TINY_32)
    gamma_scales = np.clip(squared_depth_sums / (depth_sums + _TINY_32) - mean_depths, 0.01, 1)
    return _Spans(shares, mean_depths, gamma_scales, log_redshifts)


def _depth_factors(run: Observation, binaries: Binaries, log_redshifts: Array, cosmology: Cosmology) -> Array:
    """Return ρ by redshift, draw and binary, from ln z by redshift and binary."""
    z = np.exp(log_redshifts.T, dtype=float)
    (probability,) = run.by_run("draws", at_redshifts(np, binaries, z, cosmology))
    depths = _depths(probability, run.ceiling).reshape(1 + DRAWS, len(binaries), -1).transpose(2, 0, 1)
    best_fit = depths[:, :1]
    return depths[:, 1:] / best_fit


def _integrated_ratios(
    run: Observation,
    binaries: Binaries,
    shells: ShellDetections,
    rows: Array,
    shells_together: int,
    cosmology: Cosmology,
) -> Array:
    """Return VT_k / VT by draw, for some rows, from integrating each draw over redshift."""
    gathered_shape = (len(rows), -1, shells_together)
    z = shells.grid.middles[shells.rungs[rows]].reshape(gathered_shape).mean(axis=2, dtype=float)
    mergers = shells.mergers[rows].reshape(gathered_shape).sum(axis=2)
    (probability,) = run.by_run("draws", at_redshifts(np, binaries[rows], z, cosmology))
    volumes = (probability.reshape(1 + DRAWS, *z.shape) * mergers).sum(axis=2) + 1e-300
    best_fit = volumes[0]
    return volumes[1:] / best_fit


def changes_by_redshift(shells: ShellDetections, by_run: list[RunDraws], edges: Array) -> tuple[Array, Array]:
    """Return a family's detections in bins of redshift, and to first order how much each draw adds to them.

    A draw changes a layer's detections by the fraction −L ln ρ, and ln ρ is taken to be linear in ln z.

    Args:
        shells: The family's detections in its best fit.
        by_run: Its runs' draws, with their trends.
        edges: The redshifts that bound the bins.

    Returns:
        The detections by binary and bin, and the changes by binary, bin and draw. Both are in Gpc³ yr.
    """
    # The first term is the detections. Each later one, times its ln ρ, is a part of the change.
    terms = [sum(run.layers.detections for run in by_run)]
    log_factors = []
    for run in by_run:
        if run.trend is None:
            continue
        near, far = run.trend.log_redshifts
        towards_far = np.clip((run.layers.log_redshifts - near) / (far - near), -2, 2)  # the line is not trusted far
        change_per_log_factor = -run.layers.detections * run.layers.depths
        terms += [change_per_log_factor * (1 - towards_far), change_per_log_factor * towards_far]
        log_factors += list(run.trend.log_factors)

    # Each binary has its own small matrix product, which is quick only on contiguous arrays.
    overlaps = _layers_in_bins(shells, edges)
    terms_by_binary = np.ascontiguousarray(np.transpose(terms, (2, 1, 0)))  # by binary, layer and term
    terms_in_bins = overlaps @ terms_by_binary
    factors_by_term = np.array(log_factors, np.float32).reshape(-1, DRAWS, len(overlaps))
    factors_by_binary = np.ascontiguousarray(factors_by_term.transpose(2, 0, 1))  # by binary, term and draw
    return terms_in_bins[..., 0], terms_in_bins[..., 1:] @ factors_by_binary


def _layers_in_bins(shells: ShellDetections, edges: Array) -> Array:
    """Return the part of each layer that lies in each bin of redshift, by binary, bin and layer."""
    shell, fraction = shells.grid.locate(shells.rungs, edges)
    edges_in_layers = ((shell + fraction) / _SHELLS_PER_LAYER).astype(np.float32)
    layers = np.arange(shells.mergers.shape[1] // _SHELLS_PER_LAYER, dtype=np.float32)
    part_below_edge = np.clip(edges_in_layers[:, :, None] - layers, 0, 1)
    return np.diff(part_below_edge, axis=1)
