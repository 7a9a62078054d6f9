"""The most probable parameters under a normal prior, by Fisher's scoring, and the normal that fits the peak."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from gwpdet.arrays import Array
from gwpdet.network.card import DRAWS
from gwpdet.threads import parallel_map
from gwpdet_training.reach.likelihoods import Likelihood

_SETTLED = 0.02  # in ln L, which a step would still gain
_SHORTEST_STEP = 1e-3


@dataclass(frozen=True)
class Posterior:
    best: Array
    spread: Array  # best + spread @ (standard normals) is a plausible set of parameters
    log_evidence: float  # the marginal likelihood, in Laplace's approximation


def find_posterior(terms: Sequence[Likelihood], mean: Array, prior: Array, start: Array, most_steps: int) -> Posterior:
    """A priori the parameters are mean + prior @ (standard normals). The search starts near `start`."""

    def log_posterior(white: Array) -> float:
        parameters = mean + prior @ white
        return sum(parallel_map(lambda term: term.value(parameters), terms)) - white @ white / 2

    white = np.linalg.lstsq(prior, start - mean)[0] if (start != mean).any() else np.zeros(prior.shape[1])
    height = log_posterior(white)
    for _ in range(most_steps):
        gradient, information = _expansion(terms, mean + prior @ white)
        root = cholesky(np.eye(len(white)) + prior.T @ information @ prior, lower=True)
        pull = prior.T @ gradient - white
        step = cho_solve((root, True), pull)
        if pull @ step / 2 < _SETTLED:
            break
        length = 1.0
        while length > _SHORTEST_STEP and not (reached := log_posterior(white + length * step)) > height:
            length /= 2
        if length <= _SHORTEST_STEP:
            break
        white, gain, height = white + length * step, reached - height, reached
        if gain < _SETTLED:
            break
    spread = solve_triangular(root, prior.T, lower=True).T
    return Posterior(mean + prior @ white, spread, float(height - np.log(np.diag(root)).sum()))


def plausible_moves(spread: Array, unseen: Array, seed: int) -> Array:
    """Return how far each parameter lies from the best fit, by draw. Draw 0 is the best fit itself.

    Args:
        spread: Some rows of a `Posterior`'s.
        unseen: One standard deviation of the level that no fit can see. Its normal is uncorrelated with the rest.
        seed: Fixes the draws.
    """
    normals = np.random.default_rng([seed, 3]).standard_normal((1 + spread.shape[1], DRAWS))
    normals -= normals.mean(axis=1, keepdims=True)
    level = normals[0] / normals[0].std()
    rest = normals[1:]
    rest -= np.outer(rest @ level / DRAWS, level)
    rest /= rest.std(axis=1, keepdims=True)
    return np.hstack([np.zeros((len(spread), 1)), spread @ rest + np.outer(unseen, level)])


def _expansion(terms: Sequence[Likelihood], parameters: Array) -> tuple[Array, Array]:
    gradient, information = np.zeros(len(parameters)), np.zeros((len(parameters), len(parameters)))
    for part in parallel_map(lambda term: term.expansion(parameters), terms):
        gradient[part.places] += part.gradient
        information[np.ix_(part.places, part.places)] += part.information
    return gradient, information
