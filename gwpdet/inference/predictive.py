"""Posterior predictive checks: whether the fitted population would give catalogues like the one that was seen.

For each sample of the fit, the observed catalogue has one sample of each event, reweighted to that population. The
predicted one has as many injections, drawn by their weights. The Anderson-Darling statistic says how far each lies from
the distribution of that population's detections. The p-value is how often the predicted catalogue lies the farther.
"""

from typing import Any, NamedTuple

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.binaries.table import SPINS, Binaries
from gwpdet.cosmology import Cosmology
from gwpdet.inference.pooling import one_from_each_row
from gwpdet.inference.priors import Values
from gwpdet.inference.result import PredictiveCheck
from gwpdet.inference.target import Target

_WORST_EVENTS = 5


class Predictions(NamedTuple):
    """What the samples of a fit say of the events."""

    checks: Answer  # a PredictiveCheck for each quantity
    event_samples: Answer  # by event and then by column, with one draw for each sample of the fit
    effective_samples: Array  # the median for each event
    worst_events: list[dict[str, Any]]


def predictions(
    target: Target, samples: list[Values], cosmologies: list[Cosmology], has_spins: bool, rng: np.random.Generator
) -> Predictions:
    """Return the predictive checks of a fit, and each event's samples reweighted to it.

    Args:
        target: The fit's likelihood.
        samples: Equally weighted samples of its parameters.
        cosmologies: Each sample's cosmology.
        has_spins: Whether spins were fitted.
        rng: The source of the catalogues.
    """
    events = target.likelihood.events
    names = target.likelihood.event_names
    quantities = ["mass_1_source", "mass_ratio", *(["chi_eff"] if has_spins else []), "redshift"]
    observed_catalogues = []
    predicted_catalogues = []
    observed_ranks = []
    predicted_ranks = []
    effective_samples = []
    for values, cosmology in zip(samples, cosmologies, strict=True):
        sample_weights, injection_weights = target.weights_at(values)
        chosen = np.arange(len(names)) * sample_weights.shape[1] + one_from_each_row(sample_weights, rng)
        observed = _in_cosmology(events.binaries[chosen], cosmology)
        injections = _in_cosmology(target.injections, cosmology)
        chances = injection_weights / injection_weights.sum(dtype=float)
        predicted = injections[np.searchsorted(np.cumsum(chances, dtype=float), rng.random(len(names)) * (1 - 1e-6))]

        observed_catalogues.append(observed)
        predicted_catalogues.append(predicted)
        ranks = [_ranks(name, injections, chances, [observed, predicted]) for name in quantities]
        observed_ranks.append([rank[0] for rank in ranks])
        predicted_ranks.append([rank[1] for rank in ranks])
        effective_samples.append(1 / np.square(sample_weights).sum(axis=1))

    is_farther = _anderson_darling(np.array(predicted_ranks)) >= _anderson_darling(np.array(observed_ranks))
    checks = Answer()
    for name, p_value in zip(quantities, is_farther.mean(axis=0), strict=True):
        checks[name] = PredictiveCheck(
            _stacked(name, observed_catalogues), _stacked(name, predicted_catalogues), float(p_value)
        )

    columns = ["mass_1_source", "mass_ratio", "redshift", *(SPINS if has_spins else ())]
    by_column = {column: _stacked(column, observed_catalogues) for column in columns}
    event_samples = Answer()
    for place, name in enumerate(names):
        event_samples[str(name)] = Answer({column: draws[:, place] for column, draws in by_column.items()})
    worst = _worst_events(names, quantities, np.mean(observed_ranks, axis=0))
    return Predictions(checks, event_samples, np.median(effective_samples, axis=0), worst)


def _in_cosmology(binaries: Binaries, cosmology: Cosmology) -> Binaries:
    return binaries.replace(redshift=cosmology.redshift(binaries.luminosity_distance_gpc))


def _stacked(quantity: str, catalogues: list[Binaries]) -> Array:
    return np.array([getattr(catalogue, quantity) for catalogue in catalogues])


def _ranks(quantity: str, injections: Binaries, chances: Array, catalogues: list[Binaries]) -> list[Array]:
    """Return, for each binary of each catalogue, the share of the population's detections with less of a quantity."""
    values = getattr(injections, quantity)
    order = np.argsort(values)
    share_below = np.cumsum(chances[order]) - chances[order] / 2
    return [np.interp(getattr(catalogue, quantity), values[order], share_below) for catalogue in catalogues]


def _anderson_darling(ranks: Array) -> Array:
    """Return how far the `ranks` along the last axis are from uniform, with extra weight on both tails."""
    count = ranks.shape[-1]
    ranks = np.clip(np.sort(ranks, axis=-1), 1e-6, 1 - 1e-6)
    factors = (2 * np.arange(1, count + 1) - 1) / count
    return -count - (factors * (np.log(ranks) + np.log1p(-ranks[..., ::-1]))).sum(axis=-1)


def _worst_events(names: list[Any], quantities: list[str], mean_ranks: Array) -> list[dict[str, Any]]:
    """Return the events that lie farthest in a tail of the detections. The ranks are by quantity and event."""
    tail_shares = np.minimum(mean_ranks, 1 - mean_ranks)
    worst = []
    for event in np.argsort(tail_shares.min(axis=0))[:_WORST_EVENTS]:
        quantity = tail_shares[:, event].argmin()
        worst.append(
            {
                "name": str(names[event]),
                "quantity": quantities[quantity],
                "side": "high" if mean_ranks[quantity, event] > 0.5 else "low",
                "share_of_detections_beyond": float(tail_shares[quantity, event]),
            }
        )
    return worst
