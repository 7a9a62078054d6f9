"""Nested sampling of a fit with nautilus (Lange 2023, MNRAS 525, 3181), with checkpoints to resume from.

Each plausible version of the observing-run model has a posterior of its own, and a forecast's may lie several widths
apart. So the sampler follows the sum of their likelihoods, each scaled to about the same height, which covers them
all. Its points are then weighted back to the model's best fit. The scales affect the speed, and not the result.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from nautilus import Sampler
from scipy.special import logsumexp, softmax

from gwpdet.arrays import Array
from gwpdet.inference.target import Evaluations, Target
from gwpdet.io.files import written_whole

_MOST_LIVE_POINTS = 1000
_LIVE_POINTS_PER_PARAMETER = 100
_FEWEST_LIVE_POINTS = 400
_CALLS_BETWEEN_CHECKS = 500
_SECONDS_BETWEEN_CHECKPOINTS = 15
_LARGEST_DRIFT = 0.01  # in ln L, between a checkpoint and the likelihood that it is resumed with


class WeightedPoints(NamedTuple):
    """The posterior for the best fit of the observing-run model, before any cut."""

    points: Array  # in the prior's unit cube
    weights: Array  # They add up to 1.
    evaluations: Evaluations
    log_evidence: float  # over the whole cube
    calls: int


class NestedSampler:
    """A run of the sampler, which goes on from a checkpoint if there is one for this likelihood.

    Args:
        target: The likelihood.
        good_points: Some points at which the likelihood is high, which set the scales of the versions.
        checkpoint: The file in which its progress is kept, which is written whole or not at all.
        seed: The same seed gives the same run on one machine.
        report: It is given a line on the progress now and then.
    """

    def __init__(
        self, target: Target, good_points: Array, checkpoint: Path, seed: int, report: Callable[[str], None]
    ) -> None:
        self._target = target
        self._dimensions = len(target.prior.priors)
        self._checkpoint = checkpoint
        self._seed = seed
        self._report = report
        self._last_saved = time.monotonic()

        trial = target(good_points)
        log_heights = np.max(trial.log_likelihood[:, None] + self._log_factors(trial), axis=0)
        self._log_scales = np.nan_to_num(log_heights - log_heights[0])

        self._sampler = self._new_sampler(checkpoint)
        if self._sampler.n_like and not self._is_of_this_likelihood():
            self._sampler = self._new_sampler(None)
        self.resumed_calls = int(self._sampler.n_like)
        if self.resumed_calls:
            report(f"Resuming after {self.resumed_calls:,} calls of the likelihood.")

    def run_until(self, effective_samples: float, max_calls: int) -> bool:
        """Sample until there are so many `effective_samples`, and return False if `max_calls` came first."""
        while self._sampler.n_like < max_calls:
            # The points that shaped the sampler's bounds are left out, because they would bias the evidence.
            has_converged = self._sampler.run(
                n_eff=effective_samples,
                n_like_max=min(self._sampler.n_like + _CALLS_BETWEEN_CHECKS, max_calls),
                discard_exploration=True,
            )
            if has_converged:
                self._save()
                return True
            if time.monotonic() - self._last_saved > _SECONDS_BETWEEN_CHECKPOINTS:
                self._save()
                self._report(self._progress(effective_samples))
        self._save()
        return False

    def posterior(self) -> WeightedPoints:
        """Return the points so far that have any weight."""
        points, log_weights, _, rows = self._sampler.posterior(return_blobs=True)
        is_possible = log_weights > -np.inf
        log_weights = log_weights[is_possible] - self._log_widening(Evaluations.from_matrix(rows[is_possible]))
        weights = softmax(log_weights)
        has_weight = weights > 0
        return WeightedPoints(
            points=points[is_possible][has_weight, : self._dimensions],
            weights=weights[has_weight],
            evaluations=Evaluations.from_matrix(rows[is_possible][has_weight]),
            log_evidence=float(self._sampler.log_z + logsumexp(log_weights)),
            calls=int(self._sampler.n_like),
        )

    def _new_sampler(self, checkpoint: Path | None) -> Sampler:
        live_points = np.clip(_LIVE_POINTS_PER_PARAMETER * self._dimensions, _FEWEST_LIVE_POINTS, _MOST_LIVE_POINTS)
        sampler = Sampler(
            prior=lambda points: points,
            likelihood=self._log_likelihood,
            n_dim=max(self._dimensions, 2),  # nautilus needs two, so a fit of one number gets an idle second
            n_live=int(live_points),
            # The networks only steer where points are tried. With nautilus's own four, each trained to the end, they
            # take longer than the likelihood does.
            n_networks=2,
            neural_network_kwargs={"tol": 1e-4},
            vectorized=True,
            seed=self._seed,
            filepath=checkpoint,
        )
        sampler.filepath = None  # Left to itself it writes in place, and a kill could leave the file broken.
        return sampler

    def _log_likelihood(self, points: Array) -> tuple[Array, Array]:
        evaluations = self._target(points[:, : self._dimensions])
        return evaluations.log_likelihood + self._log_widening(evaluations), evaluations.as_matrix()

    def _log_factors(self, evaluations: Evaluations) -> Array:
        """Return ln (L_k / L) by point, for the best fit itself and then for each version k."""
        ratios = np.where(np.isfinite(evaluations.log_likelihood)[:, None], evaluations.draw_ratios, 1.0)
        event_count = len(self._target.likelihood.event_names)
        return np.column_stack([np.zeros(len(ratios)), -event_count * np.log(ratios)])

    def _log_widening(self, evaluations: Evaluations) -> Array:
        """Return ln of the likelihood that is sampled, over that of the model's best fit, at each point."""
        return logsumexp(self._log_factors(evaluations) - self._log_scales, axis=1)

    def _is_of_this_likelihood(self) -> bool:
        """Return whether the resumed run's best points have the same likelihood now. A user's function may not."""
        points = np.concatenate(self._sampler.points)
        stored = np.concatenate(self._sampler.log_l)
        best = np.argsort(stored)[-20:]
        return bool(np.allclose(self._log_likelihood(points[best])[0], stored[best], rtol=0, atol=_LARGEST_DRIFT))

    def _save(self) -> None:
        with written_whole(self._checkpoint) as draft:
            self._sampler.write(draft)
        self._last_saved = time.monotonic()

    def _progress(self, effective_samples: float) -> str:
        calls = f"{self._sampler.n_like:,} calls"
        if self._sampler.explored:
            return f"Sampling: {calls}, {self._sampler.n_eff:,.0f} of {effective_samples:,.0f} effective samples."
        return f"Exploring: {calls}, with {self._sampler.f_live:.0%} of the evidence unexplored. It moves on at 1%."
