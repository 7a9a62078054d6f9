"""Checks that the events belong in the population that they are fitted to, and that none of its events is missing."""

from collections.abc import Collection
from typing import Any

import numpy as np

from gwpdet.binaries.table import Binaries
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.inference.events.loading import Events
from gwpdet.inference.events.names import run_of
from gwpdet.inference.target import Target
from gwpdet.injections.samples import Samples
from gwpdet.populations.protocol import Distribution, Span

_NEARLY_ANY_SPIN = 0.79  # Some analyses end at 0.8 or 0.89, where their waveforms do, and the LVK takes them as whole.
_LARGEST_SHARE_PAST_A_PRIOR = 0.05
_SPIN_NODES = (np.arange(200) + 0.5) / 200


def require_no_event_missing(events: Events, runs: Collection[str], masses: Span) -> None:
    """Refuse a catalogue that lacks one of its table's events, because a missing event biases the rate.

    Args:
        events: The events, with the table's candidates that have no file.
        runs: The names of the runs that are fitted.
        masses: The lightest and heaviest body that the population may have, in solar masses in the source frame.
    """
    lightest, heaviest = masses
    missing = []
    for candidate in events.missing:
        # Written so that a candidate whose masses the table lacks may be in the range.
        is_outside_the_range = candidate.mass_2_source < lightest or candidate.mass_1_source > heaviest
        if run_of(candidate.name) in runs and not is_outside_the_range:
            missing.append(candidate.name)
    if missing:
        message = (
            f"has events that pass the threshold, may lie in the population's range of masses, and have no file: "
            f"{', '.join(missing)}. A missing event biases the rate. Add their files, or put them in exclude"
        )
        raise InvalidInputError(message, field="event_table", fault="missing")


def require_no_body_too_light(samples: Samples, names: list[Any], lightest: float) -> None:
    """Refuse the events that a named population leaves out by its definition, though its priors could hold them.

    Args:
        samples: The events' samples.
        names: The events' names, in the same order.
        lightest: The lightest body that belongs in the population, in solar masses in the source frame.
    """
    secondaries = np.where(samples.is_real, samples.binaries.mass_2_source.reshape(samples.is_real.shape), np.nan)
    is_too_light = np.nanmedian(secondaries, axis=1) < lightest
    if is_too_light.any():
        listed = ", ".join(excerpt(names[place]) for place in np.flatnonzero(is_too_light))
        message = (
            f"is for black holes above {lightest:g} solar masses, as in the LVK's fit, and these events have a lighter "
            f"body: {listed}. Put them in exclude, or fit them with a population and priors of your own"
        )
        raise InvalidInputError(message, field="population")


def require_every_event_held(target: Target, events: Events) -> None:
    """Refuse an event that had no sample in any of the populations that the `target` was asked about."""
    lost = np.flatnonzero(~target.held_events)
    if not len(lost):
        return
    samples = target.likelihood.events
    names = target.likelihood.event_names
    first = samples.binaries[lost[0] * samples.is_real.shape[1] + np.arange(samples.counts[lost[0]])]
    medians = [np.median(column) for column in (first.mass_1_source, first.mass_2_source, first.redshift)]
    others = f" The same goes for {', '.join(excerpt(names[place]) for place in lost[1:])}." if len(lost) > 1 else ""
    message = (
        f"no population that the priors allow holds any sample of {excerpt(names[lost[0]])}, whose masses are about "
        f"{medians[0]:.3g} and {medians[1]:.3g} solar, at z = {medians[2]:.2g}.{others} Widen the priors, or put it in "
        "exclude"
    )
    raise InvalidInputError(message, field=events.details[names[lost[0]]].file_name)


def require_spins_within_priors(target: Target, events: Events, population: Distribution) -> None:
    """Refuse an analysis with a prior of low spins, if the population has larger ones that it therefore never tried.

    Args:
        target: The fit's likelihood.
        events: The events, with where each one's priors on spin end.
        population: A population that fits them.
    """
    samples = target.likelihood.events
    for place, (name, event) in enumerate(events.details.items()):
        for body, largest in enumerate(event.largest_spins, start=1):
            if largest > _NEARLY_ANY_SPIN or f"a_{body}" not in population.variables:
                continue
            rows = place * samples.is_real.shape[1] + np.arange(min(samples.counts[place], 100))
            if _share_past(largest, body, samples.binaries[rows], population) > _LARGEST_SHARE_PAST_A_PRIOR:
                message = (
                    f"the analysis {excerpt(event.label)} of {name} tried no spin above {largest:g}, and the "
                    "population has larger ones. Choose an analysis with all spins by its label, such as a HighSpin one"
                )
                raise InvalidInputError(message, field=event.file_name)


def _share_past(largest: float, body: int, samples: Binaries, population: Distribution) -> float:
    """Return the share of the population near some `samples` in which a `body` has a spin above the `largest`."""
    repeated = samples.map(lambda column: np.repeat(column, len(_SPIN_NODES)))
    spins = np.tile(_SPIN_NODES, len(samples))
    log_density = population.log_density(repeated.replace(**{f"a_{body}": spins}))
    density = np.exp(log_density - log_density.max())
    return float(density[spins > largest].sum() / density.sum())
