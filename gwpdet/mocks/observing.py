"""What `observe` and `posterior_samples` add to a mock catalogue. Each detection is observed in its own run."""

from typing import Any, NamedTuple

import numpy as np

from gwpdet.answers import Answer, Note, note
from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.mocks import noise
from gwpdet.mocks.loudness import EVALUATIONS_PER_LOUDNESS, draw_loudness
from gwpdet.mocks.posterior import Event, most_evaluations, posterior_samples
from gwpdet.network.observation import Observation, Variant
from gwpdet.network.variants import lowest_snr, require_in_card
from gwpdet.requests import CatalogueDetectionsOptions, DetectionsRequest
from gwpdet.selection.costs import Limits
from gwpdet.threads import parallel_map

MockOptions = DetectionsRequest | CatalogueDetectionsOptions
_LEAST_DISTINCT_SHARE = 0.9  # a posterior with fewer distinct samples gets a note


class _Data(NamedTuple):
    """What is observed of every detection. The last axis of each array is by detection."""

    loudness: Array
    snr: Array
    coordinates: Array  # the four of noise.py
    widths: Array  # of the coordinates' noise
    parameters: Array  # the four measured parameters that the coordinates stand for


def check_observing(model: Observation, options: MockOptions, event_count: float, limits: Limits) -> None:
    """Refuse to observe detections if a run's card lacks the data for it, or if the work is past the limits.

    Args:
        model: The run or sum of runs.
        options: The request. Nothing is checked unless it asks for `observe` or `posterior_samples`.
        event_count: The number of detections, or the number that is expected.
        limits: How much work one call may ask for.
    """
    if not options.is_observed:
        return
    field = "posterior_samples" if options.posterior_samples else "observe"
    for run in model.runs:
        for entry in ("snr_scale", "measurement_errors"):
            require_in_card(run.card, entry, field)
    evaluations_per_event = EVALUATIONS_PER_LOUDNESS
    if options.posterior_samples:
        limits.check("detections", event_count * options.posterior_samples, field, "samples")
        evaluations_per_event += most_evaluations(options.posterior_samples)
    limits.check("evaluations", event_count * evaluations_per_event, field)


def observe(
    model: Observation, binaries: Binaries, run_numbers: Array, options: MockOptions, rng: np.random.Generator
) -> tuple[dict[str, Any], list[Note]]:
    """Return the fields `snr`, `observed` and perhaps `posteriors` of an answer, and any notes on them.

    Args:
        model: The run or sum of runs that detected the binaries.
        binaries: Their true parameters, with every angle.
        run_numbers: The place among the model's runs of the one that detected each binary.
        options: The request.
        rng: Draws the noise and the samples.
    """
    data = _draw_data(model, binaries, run_numbers, options, rng)
    observed = Answer(noise.MeasuredParameters(*data.parameters)._asdict())
    observed["luminosity_distance_mpc"] = 1000 * observed.pop("luminosity_distance_gpc")
    fields = {"snr": data.snr, "observed": observed}
    sample_count = options.posterior_samples
    if sample_count is None:
        return fields, []

    generators = rng.spawn(len(binaries))  # one for each event, so that the order of the threads changes nothing

    def posterior(row: int) -> Answer:
        run = model.runs[run_numbers[row]]
        event = Event(run, data.loudness[row], data.coordinates[:, row], data.widths[:, row])
        return posterior_samples(event, sample_count, generators[row])

    posteriors = parallel_map(posterior, range(len(binaries)))
    fields["posteriors"] = posteriors
    return fields, _repeated_sample_notes(posteriors, sample_count)


def _draw_data(
    model: Observation, binaries: Binaries, run_numbers: Array, options: MockOptions, rng: np.random.Generator
) -> _Data:
    """Draw each detection's loudness and noise, run by run."""
    without_cuts = Variant(model_draw=options.model_draw, range_scale=options.range_scale)
    count = len(binaries)
    loudness = np.empty(count)
    snr = np.empty(count)
    coordinates = np.empty((noise.COORDINATE_COUNT, count))
    widths = np.empty_like(coordinates)
    parameters = np.empty_like(coordinates)
    for number, run in enumerate(model.runs):
        rows = np.flatnonzero(run_numbers == number)
        if rows.size == 0:
            continue
        detected = binaries[rows]
        at_own_threshold = run.stored.variant(without_cuts)
        loudness[rows], snr[rows] = draw_loudness(run, at_own_threshold, detected, rng.random(len(rows)))

        # The widths must depend on the data alone. So they cannot use `snr`, whose scale depends on the true mass.
        snr_from_data = loudness[rows] * lowest_snr(run.card, options.variant)
        errors = run.card.measurement_errors
        assert errors is not None
        measurement = noise.measure(detected, errors, snr_from_data / options.error_scale, rng)
        coordinates[:, rows] = measurement.coordinates
        widths[:, rows] = measurement.widths
        parameters[:, rows] = noise.parameters_at(measurement.coordinates, errors)
    return _Data(loudness, snr, coordinates, widths, parameters)


def _repeated_sample_notes(posteriors: list[Answer], sample_count: int) -> list[Note]:
    """Return a note if resampling has left any posterior with many repeated samples."""
    distinct_shares = np.array([len(np.unique(samples.a_1)) / sample_count for samples in posteriors])
    poor_count = np.count_nonzero(distinct_shares < _LEAST_DISTINCT_SHARE)
    if poor_count == 0:
        return []
    message = (
        f"In {poor_count:,} of the posteriors, under {_LEAST_DISTINCT_SHARE:.0%} of the samples are distinct. "
        f"The fewest are {distinct_shares.min():.0%}, for detection {distinct_shares.argmin()}."
    )
    return [note("samples_repeat", message)]
