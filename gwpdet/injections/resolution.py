"""Whether fixed samples can stand for a population at all.

A Monte Carlo variance is worked out from the samples that lie in the population. It says nothing of a part in which
none lie, so each narrow part is checked apart from it.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from gwpdet.arrays import TINY, Array, Namespace, is_tracer
from gwpdet.binaries.table import Binaries
from gwpdet.errors import InvalidInputError
from gwpdet.populations.peaks import Peak, Windows
from gwpdet.populations.protocol import Distribution
from gwpdet.populations.variables import LIMITS

_FEWEST_EFFECTIVE_DRAWS = 100
_FEWEST_DRAWS_IN_A_PEAK = 30
_FEWEST_SAMPLES_IN_A_PEAK = 5
_LEAST_SHARE = 1e-9  # A part with less is absent.
_MEASURED_TO = 0.2  # about how well an event's masses are known, as a fraction
DRAW_AGAIN = "Draw injections from this population, or from a list of those that the fit may reach"


class Doubt(NamedTuple):
    """A reason why a result may be wrong by more than its variance shows."""

    holds: Array  # may be traced
    explain: Callable[[], str]  # only for one that holds, and is not traced


def any_holds(doubts: Iterable[Doubt]) -> Array:
    """Return whether any of the `doubts` holds."""
    some_doubt_holds = False
    for doubt in doubts:
        some_doubt_holds = some_doubt_holds | doubt.holds  # `or` would test a value that JAX may be tracing.
    return some_doubt_holds


def refuse(doubts: Iterable[Doubt]) -> None:
    """Raise an error for the first of the `doubts` that holds. A traced one cannot, and is left to the caller."""
    for doubt in doubts:
        if not is_tracer(doubt.holds) and doubt.holds:
            raise InvalidInputError(doubt.explain(), field="population")


def effective_count(xp: Namespace, weights: Array) -> Array:
    """Return (Σ w)² / Σ w² over all the `weights`, or zero if they are all zero."""
    total = weights.sum()
    shares = weights / xp.where(total > 0, total, 1.0)
    return (total > 0) / xp.maximum(xp.square(shares).sum(), TINY)


def too_few_draws(effective: Array, share: Array, what: str | Peak) -> Doubt:
    """Return the doubt about a part, named by `what`, that has this `share` and so many `effective` draws."""

    def explain() -> str:
        part = f"its part at {what}" if isinstance(what, Peak) else what
        return f"only {float(effective):.0f} of the injections count for {part}, which is too few. {DRAW_AGAIN}"

    fewest = _FEWEST_DRAWS_IN_A_PEAK if isinstance(what, Peak) else _FEWEST_EFFECTIVE_DRAWS
    return Doubt((share > _LEAST_SHARE) & (effective < fewest), explain)


def peaks_of(population: Distribution, *, can_scan: bool) -> list[Peak]:
    """Return the peaks of all parts of a `population`. A Density has none unless its function `can_scan` for them."""
    peaks = []
    for share, part in population.parts:
        if can_scan or not part.needs_adaptation:
            peaks += [peak._replace(share=share * peak.share) for peak in part.peaks()]
    return peaks


def peaks_between_draws(xp: Namespace, peaks: list[Peak], draws: Binaries, weights: Array) -> Iterator[Doubt]:
    """Yield a doubt for each peak, which holds if too few of the draws in it count.

    Args:
        xp: numpy or jax.numpy.
        peaks: The population's narrow parts.
        draws: The injections.
        weights: Each one's weight under the population, in any normalisation.
    """
    for peak in peaks:
        effective = effective_count(xp, weights.ravel() * peak.contains(draws))
        yield too_few_draws(effective, peak.share, peak)


def peaks_between_samples(xp: Namespace, peaks: list[Peak], samples: Binaries, is_real: Array) -> Iterator[Doubt]:
    """Yield a doubt for each peak, which holds if events lie around it, and it is too narrow to catch their samples.

    A peak that is far from every event has no samples either, but the events really do rule that one out.

    Args:
        xp: numpy or jax.numpy.
        peaks: The population's narrow parts.
        samples: All the events' samples, flat.
        is_real: By event and sample, which are not padding.
    """
    half_an_event = is_real.sum(axis=1).min() / 2
    for peak in peaks:
        surroundings, share_in_the_peak = _surroundings(xp, peak)
        nearby = (Peak(1.0, surroundings).contains(samples) & is_real.ravel()).sum()
        expected = nearby * share_in_the_peak

        def explain(peak: Peak = peak, expected: Array = expected) -> str:
            return (
                f"has a part at {peak}, which is too narrow for the events' samples: about {float(expected):.1g} of "
                "them could lie in it. Widen it, or give more samples"
            )

        is_too_narrow = (nearby >= half_an_event) & (expected < _FEWEST_SAMPLES_IN_A_PEAK)
        yield Doubt((peak.share > _LEAST_SHARE) & is_too_narrow, explain)


def _surroundings(xp: Namespace, peak: Peak) -> tuple[Windows, Array]:
    """Return the region that an event at a peak has its samples in, and the share of it that the peak takes up."""
    surroundings = Windows()
    share = 1.0
    for name, (low, high) in peak.windows.items():
        if name.endswith("_source") or name == "redshift":
            middle = (low + high) / 2
            reach = xp.maximum((high - low) / 2, _MEASURED_TO * middle)
            surroundings[name] = middle - reach, middle + reach
            share = share * (high - low) / (2 * reach)
        else:  # Spins and mass ratios are measured so poorly that their samples spread over most of their range.
            lowest, highest = LIMITS[name]
            share = share * (high - low) / (highest - lowest)
    return surroundings, share
