"""What `observe` and `posterior_samples` add to a mock catalogue. Each detection is observed in its own run."""

from typing import Any

import numpy as np

from gwpdet.answers import Answer, Note, note
from gwpdet.arrays import Array
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.mocks import noise
from gwpdet.mocks.loudness import BISECTIONS, draw_loudness
from gwpdet.mocks.posterior import Event, most_evaluations, posterior_samples
from gwpdet.network.observation import Observation, Variant
from gwpdet.network.variants import lowest_snr, require_in_card
from gwpdet.requests import CatalogueDetectionsOptions, DetectionsRequest
from gwpdet.selection.costs import Limits
from gwpdet.threads import parallel_map

MockOptions = DetectionsRequest | CatalogueDetectionsOptions
_ENOUGH_DISTINCT = 0.9


def check_observing(model: Observation, options: MockOptions, events: float, limits: Limits) -> None:
    """Refuse `options` that the `model` has no data for, or that are past the `limits` for so many `events`."""
    if not options.is_observed:
        return
    field = "posterior_samples" if options.posterior_samples else "observe"
    for run in model.runs:
        for entry in ("snr_scale", "measurement_errors"):
            require_in_card(run.card, entry, field)
    each = 2 * BISECTIONS + 1
    if options.posterior_samples:
        limits.check("detections", events * options.posterior_samples, field, "samples")
        each += most_evaluations(options.posterior_samples)
    limits.check("evaluations", events * each, field)


def observations(
    model: Observation, binaries: Binaries, run_numbers: Array, options: MockOptions, rng: np.random.Generator
) -> tuple[dict[str, Any], list[Note]]:
    """The fields `snr`, `observed` and perhaps `posteriors` of an answer, and any notes on them.

    Args:
        model: The run or sum that detected the binaries.
        binaries: Their true parameters.
        run_numbers: Each one's place among the model's runs.
        options: The request.
        rng: Draws the noise and the samples.
    """
    count, binaries = len(binaries), binaries.replace(**dict.fromkeys((*EXTRINSIC_ANGLES, "phi_12")))
    (loudness, snr), (coordinates, widths, observed) = np.empty((2, count)), np.empty((3, 4, count))
    for number, run in enumerate(model.runs):
        if not (rows := np.flatnonzero(run_numbers == number)).size:
            continue
        errors, at_own_threshold = (
            run.card.measurement_errors,
            run.stored.variant(Variant(model_draw=options.model_draw)),
        )
        assert errors is not None
        loudness[rows], snr[rows] = draw_loudness(run, at_own_threshold, binaries[rows], rng.random(len(rows)))
        # Not `snr` itself, whose scale depends on the true mass.
        snr_from_data = loudness[rows] * lowest_snr(run.card, options.variant)
        measured = noise.measure(binaries[rows], errors, snr_from_data / options.error_scale, rng)
        coordinates[:, rows], widths[:, rows] = measured
        observed[:, rows] = noise.parameters_at(coordinates[:, rows], errors)
    values = noise.Parameters(*observed)._asdict()
    values["luminosity_distance_mpc"] = 1000 * values.pop("luminosity_distance_gpc")
    fields = {"snr": snr, "observed": Answer(values)}
    if (samples := options.posterior_samples) is None:
        return fields, []

    generators = rng.spawn(count)  # one each, so that the order of the threads changes nothing

    def posterior(row: int) -> Answer:
        event = Event(model.runs[run_numbers[row]], loudness[row], coordinates[:, row], widths[:, row])
        return posterior_samples(event, samples, generators[row])

    posteriors = parallel_map(posterior, range(count))
    return fields | {"posteriors": posteriors}, _on_repeats(posteriors, samples)


def _on_repeats(posteriors: list[Answer], samples: int) -> list[Note]:
    shares = np.array([len(np.unique(event.a_1)) / samples for event in posteriors])
    if not (poor := np.flatnonzero(shares < _ENOUGH_DISTINCT)).size:
        return []
    message = (
        f"In {len(poor):,} of the posteriors, under {_ENOUGH_DISTINCT:.0%} of the samples are distinct. "
        f"The fewest are {shares.min():.0%}, for detection {shares.argmin()}."
    )
    return [note("samples_repeat", message)]
