"""From a sampled posterior to the result that a user sees: the rate, its curves, the checks and the summary."""

from typing import Any, NamedTuple

import numpy as np
import orjson

from gwpdet.answers import Answer, Note, as_answer, distinct_notes, note
from gwpdet.arrays import Array
from gwpdet.cosmology import cosmology_for
from gwpdet.fit_options import FitOptions
from gwpdet.inference.events.loading import Events
from gwpdet.inference.events.names import day_of
from gwpdet.inference.pooling import CutPosterior, PosteriorDraws
from gwpdet.inference.predictive import Predictions, predictions
from gwpdet.inference.priors import AllowedDraws, PopulationPrior, Values
from gwpdet.inference.rates import rate_curves, rates_of
from gwpdet.inference.result import Fit
from gwpdet.inference.sampling import WeightedPoints
from gwpdet.inference.target import Target
from gwpdet.inference.unfitted_spins import has_no_spins, with_spins_of_the_prior
from gwpdet.injections.samples import Samples
from gwpdet.io.hyperposteriors import FIT_FORMAT_VERSION
from gwpdet.network.observation import Observation
from gwpdet.populations.density import Density
from gwpdet.requests import EfficiencyRequest
from gwpdet.results import ModelIdentity
from gwpdet.schema import as_user_gave

_SAMPLES_FOR_CURVES = 500
_USUAL_REFERENCE_REDSHIFT = 0.2  # where the LVK quotes its rates, which are best measured there


class Outcome(NamedTuple):
    """What the sampling found."""

    target: Target
    posterior: WeightedPoints
    cut: CutPosterior
    draws: PosteriorDraws
    allowed: AllowedDraws
    resumed_calls: int


def assemble(
    outcome: Outcome, events: Events, options: FitOptions, model: Observation, rng: np.random.Generator
) -> Fit:
    """Return the result of a fit.

    Args:
        outcome: What the sampling found.
        events: The events that were fitted.
        options: The fit's options.
        model: The runs that saw the events.
        rng: The source of the rates, and of the catalogues for the predictive checks.
    """
    target = outcome.target
    prior = target.prior
    values = prior.values_at(outcome.posterior.points[outcome.draws.rows])
    by_sample = [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]
    requests = [prior.request_at(one) for one in by_sample]

    # Under a log-uniform prior, the expected number of detections has a gamma distribution. Each sample turns that into
    # mergers with the volume of its own version of the model.
    expected_detections = rng.gamma(len(events), size=len(requests))
    scales = expected_detections / (np.exp(outcome.draws.log_efficiency) * target.likelihood.observing_time_yr)
    redshift = _reference_redshift(requests[0], target.likelihood.events)
    rates = scales * np.array([rates_of(request).rate_at(np.array([0, redshift])) for request in requests]).T

    samples = Answer(values | {"rate": rates[0], "rate_at_reference_redshift": rates[1]})
    parameters = {name: _interval(column) for name, column in samples.items()}
    samples["log_likelihood"] = outcome.posterior.evaluations.log_likelihood[outcome.draws.rows]
    samples["variance"] = outcome.posterior.evaluations.variance[outcome.draws.rows]

    has_spins = _has_spins(requests[0].stated)
    curves = rate_curves(requests[:_SAMPLES_FOR_CURVES], scales[:_SAMPLES_FOR_CURVES], redshift, has_spins)
    cosmologies = [cosmology_for(request.cosmology) for request in requests[:_SAMPLES_FOR_CURVES]]
    predicted = predictions(target, by_sample[:_SAMPLES_FOR_CURVES], cosmologies, has_spins, rng)
    population, notes = _population_as_fitted(prior, by_sample[0], target.likelihood.events)
    notes += [*events.notes, *_notes(events, options, predicted)]
    if options.injections is None:
        notes += model.notes

    summary = {
        "format_version": FIT_FORMAT_VERSION,
        "parameters": parameters,
        "reference_redshift": redshift,
        **_evidence(outcome),
        "diagnostics": _diagnostics(outcome, options),
        "predictive_checks": {
            name: {"p_value": one.p_value, "passes": one.passes} for name, one in predicted.checks.items()
        },
        "worst_events": predicted.worst_events,
        "events": _event_details(events, predicted.effective_samples),
        "population": population,
        "population_columns": prior.population_names,
        "cosmology": as_user_gave(requests[0].cosmology),
        "cosmology_columns": prior.cosmology_names,
        "priors": prior.description(),
        "model": ModelIdentity.in_this_release(model.identity),
        "injections_file": None if options.injections is None else options.injections.name,
        "seed": options.seed,
        "notes": distinct_notes(notes),
    }
    # A trip through JSON leaves the summary just as it will be when it is read from a file.
    summary_as_json = orjson.dumps(summary, default=repr, option=orjson.OPT_SERIALIZE_NUMPY)
    return Fit(samples, predicted.event_samples, curves, predicted.checks, as_answer(orjson.loads(summary_as_json)))


def _interval(samples: Array) -> dict[str, float]:
    low, median, high = np.quantile(samples, [0.05, 0.5, 0.95])
    return {"median": median, "low": low, "high": high}


def _reference_redshift(request: EfficiencyRequest, events: Samples) -> float:
    """Return 0.2, or the events' median redshift if the population has no mergers at 0.2."""
    if rates_of(request).rate_at(np.array([_USUAL_REFERENCE_REDSHIFT]))[0] > 0:
        return _USUAL_REFERENCE_REDSHIFT
    return float(f"{np.median(events.binaries.redshift):.2g}")


def _has_spins(population: Any) -> bool:
    """Return whether a population models the spins. A Density does if its bounds have any."""
    if isinstance(population, Density):
        return bool(population.bounds.keys() & {"a_1", "chi_eff"})
    return not has_no_spins(population)


def _population_as_fitted(prior: PopulationPrior, values: Values, events: Samples) -> tuple[Any, list[Note]]:
    """Return one sample's population as a request states it, with the spins that ξ was for. A Density gives None."""
    if prior.density is not None:
        return None, []
    population = prior.request_at(values).stated
    notes: list[Note] = []
    if has_no_spins(population):
        population, notes = with_spins_of_the_prior(population, events, None)
    return as_user_gave(population), notes


def _evidence(outcome: Outcome) -> dict[str, float]:
    """Return ln Z of what passes the cuts, with the prior normalised over the populations that are possible."""
    allowed = outcome.allowed
    log_evidence = outcome.posterior.log_evidence + np.log(outcome.cut.kept_share / allowed.share)
    error = np.hypot(outcome.cut.evidence_samples**-0.5, allowed.share_error / allowed.share)
    return {"log_evidence": log_evidence, "log_evidence_error": error}


def _diagnostics(outcome: Outcome, options: FitOptions) -> dict[str, Any]:
    cut = outcome.cut
    evaluations = outcome.posterior.evaluations
    rows = outcome.draws.rows
    has_model_error = evaluations.draw_ratios.shape[1] > 1
    return {
        "calls": outcome.posterior.calls,
        "resumed_calls": outcome.resumed_calls,
        "effective_samples": cut.effective_samples,
        "max_variance": options.max_variance,
        "share_removed_by_max_variance": cut.share_over_max_variance,
        "share_removed_as_unresolved": cut.unresolved_share,
        "median_events_variance": np.median(evaluations.events_variance[rows]),
        "median_selection_variance": np.median(evaluations.selection_variance[rows]),
        "injections": len(outcome.target.injections),
        "model_error": np.median(np.log(evaluations.draw_ratios[rows]).std(axis=1)) if has_model_error else None,
        "fewest_effective_samples_of_a_model_draw": cut.effective_samples_by_version.min() if has_model_error else None,
    }


def _event_details(events: Events, effective_samples: Array) -> dict[str, Any]:
    details = {}
    for (name, event), effective in zip(events.details.items(), effective_samples, strict=True):
        details[name] = {
            "file": event.file_name,
            "label": event.label,
            "prior": event.distance_prior,
            "samples": len(event.samples["prior"]),
            "samples_in_file": event.samples_in_file,
            "effective_samples": effective,
        }
    return details


def _notes(events: Events, options: FitOptions, predicted: Predictions) -> list[Note]:
    notes = []
    if events.far_threshold is None and any(map(day_of, events)):
        threshold = f"a false-alarm rate of {options.far_threshold or 1:g} a year"
        message = (
            f"These are taken to be all the population's events below {threshold}. An event_table would check that."
        )
        notes.append(note("events_assumed_complete", message))
    if failed := [name for name, check in predicted.checks.items() if not check.passes]:
        message = f"This population does not describe the events: it mispredicts their {', '.join(failed)}."
        notes.append(note("predictive_check_failed", message))
    return notes
