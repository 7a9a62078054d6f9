"""Drawing enough samples for ξ. Unless a request says how many to draw, they double until they suffice."""

from gwpdet.errors import InvalidInputError
from gwpdet.network.observation import Observation
from gwpdet.populations.protocol import Distribution
from gwpdet.requests import EfficiencyRequest
from gwpdet.selection.cautions import FEW_SAMPLES
from gwpdet.selection.costs import Allowance, cost_of_draws
from gwpdet.selection.estimate import Estimate, estimate
from gwpdet.selection.sampling import Sampler

_TARGET_ERROR = 0.002  # the fractional error in ξ that a sampler aims for, once it has been adapted to a Density
_MOST_SAMPLES = 2**20  # the doubling stops here
_UNDETECTABLE = 1e-12  # below this ξ, it does not matter how well it is known


def estimate_with_enough_samples(
    model: Observation, sampler: Sampler, population: Distribution, request: EfficiencyRequest, allowance: Allowance
) -> Estimate:
    """Return the sums for a population, or raise an error if too few samples count even after doubling them.

    Args:
        model: The observing run, or sum of runs.
        sampler: What turns points into weighted binaries.
        population: A population that is no mixture.
        request: Gives the seed and the first number of samples. If it sets n_samples, that number is final.
        allowance: Is charged for every try but the first.
    """
    sums = estimate(model, sampler, population, request.seed, request.samples)
    if request.n_samples:
        return sums

    while sums.count < _MOST_SAMPLES and _needs_more_samples(sums, sampler, population):
        count = 2 * sums.count
        allowance.spend(cost_of_draws(model, population, count), "n_samples")
        sums = estimate(model, sampler, population, request.seed, count)

    if _has_too_few_samples(sums, population):
        message = (
            f"only {sums.n_effective:.0f} of {sums.count:,} draws count, so neither ξ nor its error can be trusted; "
            "bring a Density's bounds closer to where it is not zero, or raise n_samples with the default method"
        )
        raise InvalidInputError(message, field=request.population_field)
    return sums


def is_imprecise(sums: Estimate) -> bool:
    """Return whether the ξ of these `sums` misses the 0.2% that an adapted sampler aims for."""
    return sums.error >= _TARGET_ERROR * sums.total


def _needs_more_samples(sums: Estimate, sampler: Sampler, population: Distribution) -> bool:
    """Return whether too few samples count, or an adapted sampler has not yet reached its target."""
    is_adapted = bool(sampler.maps)
    return _has_too_few_samples(sums, population) or (is_adapted and is_imprecise(sums))


def _has_too_few_samples(sums: Estimate, population: Distribution) -> bool:
    """Return whether the effective sample size is too small, for a population that may be detectable."""
    # A Density whose ξ seems to be zero may only have been missed. Any other population is then truly undetectable.
    may_be_detectable = population.needs_adaptation or sums.total > _UNDETECTABLE
    return sums.n_effective < FEW_SAMPLES and may_be_detectable
