"""One detection's posterior samples:

    p(θ | data) ∝ prior(θ) × N(observed coordinates | θ) × p(ln y | θ)

The prior is the LVK's usual one: uniform in the detector-frame masses and spin magnitudes, isotropic, and ∝ D².

The samples come from adaptive importance sampling. Its variables are the residuals: the four coordinates of noise.py,
less the observed ones and over their widths. A Student's t distribution in those starts as the normal likelihood, and
is refitted to its own weighted draws. Many more draws are then made than samples are wanted, and systematic resampling
gives those equal weights.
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

# Pilot rounds adapt the proposal.
_DRAWS_PER_PILOT = 1024
_MOST_PILOTS = 6
_WELL_ADAPTED_SHARE = 0.15  # the effective share of the draws; the spins' weights alone keep it under about a half
_FEWEST_FITTED_DRAWS = 32  # the weights are capped so that at least this many draws shape the next proposal

# Batches of draws are then made until the samples will be distinct enough.
_BATCH_DRAWS_PER_SAMPLE = 4
_FEWEST_DRAWS = 2048
_MOST_DRAWS_PER_SAMPLE = 32
_WANTED_DISTINCT_SHARE = 0.96

_EVALUATIONS_PER_DRAW = 2  # the likelihood of the loudness is a difference between two values of P

# No posterior reaches this far in a logarithm, and the network's float32 would overflow there. The first coordinate has
# no lower limit, because it falls as −1 / (2 x²) for a light binary.
_HIGHEST_COORDINATE = 30
_LOWEST_COORDINATES = np.array([[-np.inf], [-30], [-30], [-30]])


class Event(NamedTuple):
    """One detection's data.

    Args:
        run: The one run that detected it.
        loudness: Its loudness y, as loudness.py defines it.
        coordinates: The four observed coordinates of noise.py.
        widths: The standard deviations of their noise.
    """

    run: Observation
    loudness: float
    coordinates: Array
    widths: Array


class _Proposal(NamedTuple):
    """A Student's t distribution of the residuals.

    `scipy.stats.multivariate_t` would serve, but it makes posteriors measurably slower, and is slow to import.
    """

    centre: Array
    cholesky_factor: Array  # of its scale matrix

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return residuals by coordinate and draw, and their log density but for a constant."""
        nu = _DEGREES_OF_FREEDOM
        standard = rng.standard_normal((noise.COORDINATE_COUNT, count)) * np.sqrt(nu / rng.chisquare(nu, count))
        residuals = self.centre[:, None] + np.einsum("ij,jn->in", self.cholesky_factor, standard)
        log_density = -(nu + noise.COORDINATE_COUNT) / 2 * np.log1p(np.square(standard).sum(axis=0) / nu)
        return residuals, log_density


class _WeightedDraws(NamedTuple):
    """Draws from a proposal, with the importance weights that make them follow the posterior."""

    residuals: Array  # by coordinate and draw
    binaries: Binaries
    log_weights: Array


def most_evaluations(sample_count: int) -> int:
    """Return the most evaluations of the network that one posterior of `sample_count` samples can take."""
    return _EVALUATIONS_PER_DRAW * (_MOST_PILOTS * _DRAWS_PER_PILOT + _most_draws(sample_count))


def _most_draws(sample_count: int) -> int:
    """Return the most draws that are made after the pilot rounds."""
    return max(_MOST_DRAWS_PER_SAMPLE * sample_count, _FEWEST_DRAWS)


def posterior_samples(event: Event, count: int, rng: np.random.Generator) -> Answer:
    """Return equally weighted samples of one detection's posterior, in a random order.

    Args:
        event: The detection's data.
        count: The number of samples.
        rng: Draws them.

    Returns:
        The columns `mass_1_detector` in solar masses, `mass_ratio`, `luminosity_distance_mpc`, `a_1`, `a_2`,
        `cos_tilt_1` and `cos_tilt_2`, and the `prior` density in those, which is not normalised.
    """
    proposal = _adapted_proposal(event, rng)
    batches, weights = _draw_enough(event, proposal, count, rng)
    chosen = _systematic_resample(weights, count, rng)

    def column(name: str) -> Array:
        return np.concatenate([getattr(batch.binaries, name) for batch in batches])[chosen]

    mass_1 = column("mass_1_detector")
    distance_mpc = 1000 * column("luminosity_distance_gpc")
    return Answer(
        mass_1_detector=mass_1,
        mass_ratio=column("mass_ratio"),
        luminosity_distance_mpc=distance_mpc,
        a_1=column("a_1"),
        a_2=column("a_2"),
        cos_tilt_1=column("cos_tilt_1"),
        cos_tilt_2=column("cos_tilt_2"),
        prior=mass_1 * distance_mpc**2 / 4,  # m1 is the Jacobian from m2 to q, and each cosine has the density 1/2
    )


def _adapted_proposal(event: Event, rng: np.random.Generator) -> _Proposal:
    """Return a proposal that has been refitted to its own weighted draws until it is close to the posterior."""
    proposal = _Proposal(np.zeros(noise.COORDINATE_COUNT), np.eye(noise.COORDINATE_COUNT))
    for _ in range(_MOST_PILOTS):
        pilot = _weighted_draws(event, proposal, _DRAWS_PER_PILOT, rng)
        largest_log_weight = np.sort(pilot.log_weights)[-_FEWEST_FITTED_DRAWS]
        capped_weights = _normalised(np.minimum(pilot.log_weights, largest_log_weight))
        mean = np.average(pilot.residuals, axis=1, weights=capped_weights)
        covariance = np.cov(pilot.residuals, aweights=capped_weights)
        proposal = _Proposal(mean, np.linalg.cholesky(covariance))

        effective_draws = 1 / np.square(_normalised(pilot.log_weights)).sum()
        if effective_draws >= _WELL_ADAPTED_SHARE * _DRAWS_PER_PILOT:
            break
    return proposal


def _draw_enough(
    event: Event, proposal: _Proposal, sample_count: int, rng: np.random.Generator
) -> tuple[list[_WeightedDraws], Array]:
    """Return batches of draws from which nearly all samples will be distinct, and the normalised weights of them all.

    It gives up at `_most_draws`, and some samples then repeat.
    """
    batch_size = max(_BATCH_DRAWS_PER_SAMPLE * sample_count, _FEWEST_DRAWS)
    batches = []
    while True:
        batches.append(_weighted_draws(event, proposal, batch_size, rng))
        log_weights = np.concatenate([batch.log_weights for batch in batches])
        if log_weights.max() < LOG_ZERO / 2:
            message = f"cannot be drawn for a detection so far outside what {event.run.name} was trained on"
            raise InvalidInputError(message, field="posterior_samples")
        weights = _normalised(log_weights)

        expected_distinct = np.minimum(sample_count * weights, 1).sum()  # after systematic resampling
        is_enough = expected_distinct >= _WANTED_DISTINCT_SHARE * sample_count
        if is_enough or len(weights) + batch_size > _most_draws(sample_count):
            return batches, weights


def _systematic_resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Choose draws at evenly spaced levels of their cumulative weight, and return their places in a random order."""
    levels = (np.arange(count) + rng.random()) / count
    cumulative = np.cumsum(weights)
    return rng.permutation(np.searchsorted(cumulative, levels * cumulative[-1], side="right"))


def _normalised(log_weights: Array) -> Array:
    """Return weights that sum to 1."""
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def _weighted_draws(event: Event, proposal: _Proposal, count: int, rng: np.random.Generator) -> _WeightedDraws:
    """Draw binaries from the proposal, and weight each by the posterior's density over the proposal's."""
    errors = event.run.card.measurement_errors
    assert errors is not None
    residuals, log_proposal = proposal.draw(count, rng)
    coordinates = event.coordinates[:, None] + event.widths[:, None] * residuals
    parameters = noise.parameters_at(np.clip(coordinates, _LOWEST_COORDINATES, _HIGHEST_COORDINATE), errors)

    q = parameters.mass_ratio
    distance = parameters.luminosity_distance_gpc
    mass_1 = parameters.chirp_mass_detector * (1 + q) ** 0.2 / q**0.6
    spins, spin_weights = _draw_spins(parameters.chi_eff, q, rng)
    # The network takes detector-frame masses and a distance, so the redshift is not used and no cosmology enters.
    binaries = Binaries(mass_1, q * mass_1, distance, np.zeros(count), **spins)

    # Per unit of ln chirp mass, ln q and ln D, the prior is m1² q D³. The Jacobian converts it to the coordinates.
    prior = mass_1**2 * q * distance**3 * spin_weights * noise.jacobian(parameters, errors)
    log_noise_likelihood = -np.square(residuals).sum(axis=0) / 2
    log_loudness_likelihood = safe_log(np, loudness_likelihood(event.run, binaries, event.loudness))
    log_weights = safe_log(np, prior) + log_noise_likelihood - log_proposal + log_loudness_likelihood
    return _WeightedDraws(residuals, binaries, log_weights)


def _draw_spins(chi_eff: Array, q: Array, rng: np.random.Generator) -> tuple[dict[str, Array], Array]:
    """Return the columns of spins that have this χ_eff, and weights whose mean is the prior density of χ_eff.

    Under the prior, the part s of a spin along the orbit's axis has the density −ln |s| / 2. Given s, the magnitude is
    log-uniform from |s| to 1. The secondary's s is drawn uniformly from what χ_eff allows, which fixes the primary's.
    """
    aligned_sum = (1 + q) * chi_eff  # s1 + q s2
    lowest_aligned_2 = np.maximum((aligned_sum - 1) / q, -1)
    highest_aligned_2 = np.minimum((aligned_sum + 1) / q, 1)
    allowed_width = highest_aligned_2 - lowest_aligned_2
    aligned_2 = lowest_aligned_2 + allowed_width * rng.random(len(q))
    aligned_1 = aligned_sum - q * aligned_2

    weights = (1 + q) * np.maximum(allowed_width, 0)  # ∂s1 / ∂χ_eff, over the density with which s2 was drawn
    spins = {}
    for body, aligned in ((1, aligned_1), (2, aligned_2)):
        log_least_magnitude = np.log(np.clip(np.abs(aligned), TINY, 1))
        magnitude = np.exp(log_least_magnitude * rng.random(len(q)))
        spins[f"a_{body}"] = magnitude
        spins[f"cos_tilt_{body}"] = np.clip(aligned / magnitude, -1, 1)
        weights = weights * -log_least_magnitude / 2
    return spins, weights
