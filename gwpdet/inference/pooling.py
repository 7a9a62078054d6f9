"""From the sampler's weighted points to the posterior that is reported, with its cuts and the model's own error.

The observing-run model has plausible versions k, whose ξ_k differ. The likelihood of n events goes as ξ^−n, so its mean
over the versions would favour the one with the smallest volume, though the events say nothing about that. The
posteriors are averaged instead. Version k weights each point by (ξ / ξ_k)^n, normalised by itself, and all count alike.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from gwpdet.arrays import TINY, Array
from gwpdet.inference.sampling import WeightedPoints


class CutPosterior(NamedTuple):
    """The points that pass the cuts, and what the cuts removed."""

    rows: Array  # of the sampler's points
    weights: Array  # by point and version of the model; each version's add up to 1
    kept_share: float  # of the posterior before any cut
    share_over_max_variance: float
    too_narrow_share: float  # of what passes the cut on the variance, or of all if next to nothing does
    needs_more_draws_share: float
    evidence_samples: float  # the effective number, for the best fit of the model

    @property
    def unresolved_share(self) -> float:
        """The share in which a part of the population lies between the events' samples or the injections."""
        return self.too_narrow_share + self.needs_more_draws_share

    @property
    def effective_samples(self) -> float:
        """The effective number of points in the pooled posterior."""
        return _effective_count(self.weights.mean(axis=1))

    @property
    def effective_samples_by_version(self) -> Array:
        """The effective number of points in each version's own posterior."""
        return np.array([_effective_count(weights) for weights in self.weights.T])


class PosteriorDraws(NamedTuple):
    """Equally weighted samples of the posterior."""

    rows: Array  # of the sampler's points
    versions: Array  # of the model, counted from 0
    log_efficiency: Array  # in that version


def cut_and_pool(posterior: WeightedPoints, max_variance: float, event_count: int) -> CutPosterior:
    """Return the posterior without the points whose likelihood is too uncertain, for each version of the model.

    Args:
        posterior: The sampler's points.
        max_variance: The largest Monte Carlo variance of ln L that is kept.
        event_count: How many events were fitted.
    """
    evaluations = posterior.evaluations
    is_precise = evaluations.variance <= max_variance
    rows = np.flatnonzero(is_precise & ~evaluations.is_too_narrow & ~evaluations.needs_more_draws)
    precise_share = float(posterior.weights[is_precise].sum())
    judged = posterior.weights * is_precise / precise_share if precise_share > 0.01 else posterior.weights

    log_weights = np.log(posterior.weights[rows, None]) - event_count * np.log(evaluations.draw_ratios[rows])
    return CutPosterior(
        rows=rows,
        weights=softmax(log_weights, axis=0) if len(rows) else log_weights,
        kept_share=float(posterior.weights[rows].sum()),
        share_over_max_variance=float(posterior.weights[~is_precise].sum()),
        too_narrow_share=float(judged[evaluations.is_too_narrow].sum()),
        needs_more_draws_share=float(judged[evaluations.needs_more_draws & ~evaluations.is_too_narrow].sum()),
        evidence_samples=_effective_count(posterior.weights[rows]),
    )


def equally_weighted(
    posterior: WeightedPoints, cut: CutPosterior, count: int, rng: np.random.Generator
) -> PosteriorDraws:
    """Return `count` samples of the pooled posterior, in random order, each with the version that it belongs to.

    Args:
        posterior: The sampler's points.
        cut: Their weights after the cuts.
        count: How many samples to draw.
        rng: The source of the draws.
    """
    # Evenly spaced thresholds repeat a point only if its weight calls for that.
    cumulative = np.cumsum(cut.weights.mean(axis=1))
    thresholds = (rng.random() + np.arange(count)) / count * cumulative[-1]
    chosen = rng.permutation(np.searchsorted(cumulative, thresholds))
    versions = one_from_each_row(cut.weights[chosen], rng)
    rows = cut.rows[chosen]
    log_ratios = np.log(posterior.evaluations.draw_ratios[rows, versions])
    return PosteriorDraws(rows, versions, posterior.evaluations.log_efficiency[rows] + log_ratios)


def one_from_each_row(weights: Array, rng: np.random.Generator) -> Array:
    """Return a column for each row of `weights`, which `rng` draws in proportion to them."""
    cumulative = np.cumsum(weights, axis=1, dtype=float)
    thresholds = (1 - rng.random(len(weights))) * cumulative[:, -1]
    return (cumulative < thresholds[:, None]).sum(axis=1)


def _effective_count(weights: Array) -> float:
    return float(weights.sum() ** 2 / max(np.square(weights).sum(), TINY))
