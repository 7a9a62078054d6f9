"""One detection's posterior samples:

    p(θ | data) ∝ prior(θ) × N(observed coordinates | θ) × p(ln y | θ)

The prior is the LVK's usual one: uniform in the detector-frame masses and spin magnitudes, isotropic, and ∝ D².

The samples come from adaptive importance sampling. A Student's t distribution in the four coordinates starts as the
normal likelihood, and is refitted to its own weighted draws. Many more draws are then made than samples are wanted,
and systematic resampling gives those equal weights.
"""

from typing import NamedTuple

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import LOG_ZERO, TINY, Array, safe_log
from gwpdet.binaries.table import Binaries
from gwpdet.errors import InvalidInputError
from gwpdet.mocks import noise
from gwpdet.mocks.loudness import loudness_likelihood
from gwpdet.network.observation import Observation

_DEGREES_OF_FREEDOM = 8  # heavier tails than the posterior's keep the weights bounded
_PILOT_DRAWS, _MOST_PILOTS = 1024, 6
_WELL_ADAPTED = 0.15  # the effective share of the draws; the spins' weights alone keep it under about a half
_FEWEST_FITTED = 32  # the weights are capped so that at least this many draws shape the next proposal
_FEWEST_DRAWS, _MOST_DRAWS_A_SAMPLE = 2048, 32
_WANTED_DISTINCT = 0.96
_EXTREME = 30  # no posterior reaches this far in a logarithm, and the network's float32 would overflow


class Event(NamedTuple):
    """One detection's data."""

    run: Observation
    loudness: float
    coordinates: Array  # the four observed ones of noise.py
    widths: Array  # of their noise


class _Proposal(NamedTuple):
    """A Student's t distribution, in the coordinates less the observed ones and over their widths."""

    centre: Array
    root: Array  # of its scale matrix

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points by coordinate, and their log density but for a constant."""
        nu = _DEGREES_OF_FREEDOM
        standard = rng.standard_normal((4, count)) * np.sqrt(nu / rng.chisquare(nu, count))
        points = self.centre[:, None] + np.einsum("ij,jn->in", self.root, standard)
        return points, -(nu + 4) / 2 * np.log1p(np.square(standard).sum(axis=0) / nu)


class _Draws(NamedTuple):
    points: Array
    binaries: Binaries
    log_weights: Array


def most_evaluations(samples: int) -> int:
    """Of the network, for one event with this many `samples`."""
    return 2 * (_MOST_PILOTS * _PILOT_DRAWS + _most_draws(samples))


def _most_draws(samples: int) -> int:
    return max(_MOST_DRAWS_A_SAMPLE * samples, _FEWEST_DRAWS)


def posterior_samples(event: Event, count: int, rng: np.random.Generator) -> Answer:
    """`count` equally weighted samples for an `event`, in a random order from `rng`, and their `prior` density.

    Masses are in solar masses and distances in Mpc. The prior is not normalised.
    """
    proposal = _adapted_proposal(event, rng)
    batch = max(4 * count, _FEWEST_DRAWS)
    batches: list[_Draws] = []
    while True:
        batches.append(_weighted_draws(event, proposal, batch, rng))
        log_weights = np.concatenate([draws.log_weights for draws in batches])
        if log_weights.max() < LOG_ZERO / 2:
            message = f"cannot be drawn for a detection so far outside what {event.run.name} was trained on"
            raise InvalidInputError(message, field="posterior_samples")
        weights = _normalised(log_weights)
        distinct = np.minimum(count * weights, 1).sum()  # how many systematic resampling will give, on average
        if distinct >= _WANTED_DISTINCT * count or len(weights) + batch > _most_draws(count):
            break
    levels = (np.arange(count) + rng.random()) / count
    cumulative = np.cumsum(weights)
    chosen = rng.permutation(np.searchsorted(cumulative, levels * cumulative[-1], side="right"))

    def column(name: str) -> Array:
        return np.concatenate([getattr(draws.binaries, name) for draws in batches])[chosen]

    samples = Answer({name: column(name) for name in ("mass_1_detector", "mass_ratio")})
    samples["luminosity_distance_mpc"] = 1000 * column("luminosity_distance_gpc")
    samples |= {name: column(name) for name in ("a_1", "a_2", "cos_tilt_1", "cos_tilt_2")}
    samples["prior"] = samples.mass_1_detector * samples.luminosity_distance_mpc**2 / 4
    return samples


def _normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _adapted_proposal(event: Event, rng: np.random.Generator) -> _Proposal:
    proposal = _Proposal(np.zeros(4), np.eye(4))
    for _ in range(_MOST_PILOTS):
        draws = _weighted_draws(event, proposal, _PILOT_DRAWS, rng)
        cap = np.sort(draws.log_weights)[-_FEWEST_FITTED]
        capped = _normalised(np.minimum(draws.log_weights, cap))
        covariance = np.cov(draws.points, aweights=capped)
        proposal = _Proposal(np.average(draws.points, axis=1, weights=capped), np.linalg.cholesky(covariance))
        if 1 / np.square(_normalised(draws.log_weights)).sum() >= _WELL_ADAPTED * _PILOT_DRAWS:
            break
    return proposal


def _weighted_draws(event: Event, proposal: _Proposal, count: int, rng: np.random.Generator) -> _Draws:
    errors = event.run.card.measurement_errors
    assert errors is not None
    points, log_proposal = proposal.draw(count, rng)
    coordinates = event.coordinates[:, None] + event.widths[:, None] * points
    at = noise.parameters_at(np.clip(coordinates, np.array([[-np.inf]] + [[-_EXTREME]] * 3), _EXTREME), errors)
    q, distance = at.mass_ratio, at.luminosity_distance_gpc
    mass_1 = at.chirp_mass_detector * (1 + q) ** 0.2 / q**0.6
    spins, spin_weight = _spins_given(at.chi_eff, q, rng)
    binaries = Binaries(mass_1, q * mass_1, distance, np.zeros(count), **spins)  # no cosmology enters

    prior = mass_1**2 * q * distance**3 * spin_weight * noise.jacobian(at, errors)  # per unit of each coordinate
    log_weights = safe_log(np, prior) - np.square(points).sum(axis=0) / 2 - log_proposal
    return _Draws(
        points, binaries, log_weights + safe_log(np, loudness_likelihood(event.run, binaries, event.loudness))
    )


def _spins_given(chi_eff: Array, q: Array, rng: np.random.Generator) -> tuple[dict[str, Array], Array]:
    """Spins with this χ_eff, and weights whose mean is the prior density of χ_eff.

    Under the prior, the part s of a spin along the orbit's axis has the density −ln |s| / 2. Given s, the magnitude is
    log-uniform from |s| to 1. The secondary's s is drawn uniformly from what χ_eff allows, which fixes the primary's.
    """
    total = (1 + q) * chi_eff  # s1 + q s2
    low, high = np.maximum((total - 1) / q, -1), np.minimum((total + 1) / q, 1)
    second = low + (high - low) * rng.random(len(q))
    spins, weight = dict[str, Array](), (1 + q) * np.maximum(high - low, 0)
    for body, aligned in ((1, total - q * second), (2, second)):
        log_least = np.log(np.clip(np.abs(aligned), TINY, 1))
        magnitude = np.exp(log_least * rng.random(len(q)))
        spins |= {f"a_{body}": magnitude, f"cos_tilt_{body}": np.clip(aligned / magnitude, -1, 1)}
        weight = weight * -log_least / 2
    return spins, weight
