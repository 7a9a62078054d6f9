"""The hierarchical likelihood of Callister, Essick & Holz, for N(Λ) mergers in all:

ln L = −N(Λ) ξ(Λ) + Σ_events ln ⟨N(Λ) p(θ | Λ) / prior(θ)⟩, where the mean is over an event's posterior samples.

With the rate marginalised under a log-uniform prior, it is Σ_events ln (⟨p(θ | Λ) / prior(θ)⟩ / ξ(Λ)), less a constant.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.answers import warn_of
from gwpdet.arrays import LOG_ZERO, Array, is_tracer
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.inference.events import by_column, require_within_runs
from gwpdet.inference.unfitted_spins import has_no_spins, with_spins_of_the_prior
from gwpdet.injections.resolution import any_holds, peaks_between_draws, peaks_between_samples, peaks_of, refuse
from gwpdet.injections.reweighting import Injections, Reweighted
from gwpdet.injections.samples import Samples
from gwpdet.integrations.jax.emulator import JaxEmulator
from gwpdet.integrations.jax.inputs import all_hold, as_cosmology, as_population
from gwpdet.populations.protocol import Distribution, Stated
from gwpdet.populations.rate import Rate, log_mergers_per_unit
from gwpdet.schema import Schema, as_given, in_unit
from gwpdet.selection.assumed_end import LARGEST_SHARE_PAST_THE_END, missing_end

_UNRESOLVED_VARIANCE = 1e6  # of ln L: far past any cut


def _log_sum_and_effective_count(log_weights: Array) -> tuple[Array, Array]:
    peak = jax.lax.stop_gradient(log_weights.max(axis=-1))
    weights = jnp.exp(log_weights - peak[..., None])
    total = weights.sum(axis=-1)
    return peak + jnp.log(total), total**2 / jnp.square(weights).sum(axis=-1)


class ReweightedInjections:
    """Found injections as the selection of a HierarchicalLikelihood, to compare an emulator with.

    Args:
        found: Their columns, their `prior` density and any `weights`, named as an event's posterior samples are.
        total_generated: How many injections were made, found or not.
        observing_time_yr: The time over which they were made, in years.
        cosmology: The one that their redshifts are in.
    """

    def __init__(
        self, found: Mapping[str, Array], total_generated: float, observing_time_yr: float, cosmology: Any = "Planck15"
    ) -> None:
        self.cosmology, _ = as_cosmology(cosmology, cosmology_for("Planck15"))
        self.observing_time_yr, self._generated = in_unit(observing_time_yr, "yr"), float(total_generated)
        self._found = Samples({name: [found[name]] for name in found}, self.cosmology)
        self.varied_spins = self._found.varied_spins

    def reweighted_to(self, population: Distribution) -> Reweighted:
        """Return ξ of a `population` that has been built for a cosmology, with its variance and any doubts about it."""
        found = self._found
        found.require_variables(population, "injections")
        log_weights = found.log_weights(population)[0]
        log_sum, effective = _log_sum_and_effective_count(log_weights)
        efficiency = jnp.exp(log_sum) / self._generated
        variance = efficiency**2 * (1 / effective - 1 / self._generated)
        peaks = peaks_of(population, can_scan=not is_tracer(efficiency))
        unresolved = peaks_between_draws(jnp, peaks, found.placed(population.cosmology), jnp.exp(log_weights - log_sum))
        return Reweighted(efficiency, variance, effective, unresolved=tuple(unresolved))


class Likelihood(NamedTuple):
    """ln L and its diagnostics. What is by event is in the order of the likelihood's `event_names`."""

    log_likelihood: Array
    expected_detections: Array
    effective_injections: Array
    effective_samples: Array  # for each event
    event_log_likelihoods: Array  # ln ⟨p(θ | Λ) / prior⟩ for each event; −inf if it has no sample in the population
    events_variance: Array  # of ln L, from the events' finite samples
    selection_variance: Array  # of ln L, from the sampling error of ξ
    share_past_z_max: Array  # of each event's samples
    efficiency: Array  # ξ
    broad_share: Array  # of ξ, from the broad draws of `injections()`; 0 for any other selection

    @property
    def variance(self) -> Array:
        """Of ln L. The LVK keeps the samples where it is below 1."""
        return self.events_variance + self.selection_variance


class HierarchicalLikelihood:
    """The likelihood of a catalogue of events, as a function of a population.

        likelihood = HierarchicalLikelihood(mock.posteriors, Emulator("o4b").injections())
        likelihood(population="gwtc5_bbh").log_likelihood

    Args:
        posteriors: Events by name, a list of events, or each quantity as an array (events, samples). The quantities
            are `mass_1_source` (solar masses), `mass_ratio` and `redshift`; or `mass_1_detector`, `mass_ratio` and
            `luminosity_distance_mpc` or `_gpc`; then perhaps `a_1` and `a_2`, with or without `cos_tilt_1` and
            `cos_tilt_2`; `prior`, their density; and any `weights`. A name such as GW150914 must lie within the runs.
        selection: The result of `injections()`, which is the quickest; a JaxEmulator; or ReweightedInjections.
        samples_cosmology: The cosmology that made source-frame samples. By default, the selection's.
    """

    def __init__(
        self,
        posteriors: Any,
        selection: Injections | JaxEmulator | ReweightedInjections,
        *,
        samples_cosmology: Any = None,
    ) -> None:
        self._selection = selection
        if isinstance(selection, Injections):
            self._cosmology, self._years = selection.cosmology_tables, selection.analysis_time
        else:
            self._cosmology, self._years = selection.cosmology, selection.observing_time_yr
        self.event_names, columns = by_column(posteriors)
        self._is_for_a_forecast = False
        if not isinstance(selection, ReweightedInjections):
            require_within_runs(self.event_names, selection.runs)
            self._is_for_a_forecast = selection.has_forecast
        self._events = Samples(columns, as_cosmology(samples_cosmology, self._cosmology)[0])
        self._knows_detector_frame = self._events.is_detector_frame or samples_cosmology is not None

    def __call__(
        self,
        hyperparameters: Any = None,
        *,
        population: Any = None,
        rate: Mapping[str, Array] | None = None,
        cosmology: Any = None,
    ) -> Likelihood:
        """ln L and its diagnostics. Any number may be traced, and an impossible one gives ln L = −inf.

        A population that leaves what the injections cover is an error, or NaN when it is traced. One with a part that
        is too narrow for the samples or the injections is an error, or has a `variance` far above 1 when it is traced.

        Args:
            hyperparameters: Those of the black hole model of Callister, Essick & Holz (2024).
            population: In their place, any one population, such as a Density. It need not be normalised.
            rate: As in /efficiency: a `value` in Gpc⁻³ yr⁻¹, at a `redshift` and perhaps per solar mass at `mass_1`.
                Without it, and always for a Density, the rate is marginalised under a log-uniform prior.
            cosmology: By default, the selection's.
        """
        if cosmology is not None and not self._knows_detector_frame:
            raise InvalidInputError("name the one that made these source-frame samples", field="samples_cosmology")
        stated, possible = as_population(hyperparameters, population)
        universe, is_a_universe = as_cosmology(cosmology, self._cosmology)
        events, count, built = self._events, len(self._events.counts), stated.build(jnp, universe)
        if spins_are_unfitted := has_no_spins(stated):
            stated, said = with_spins_of_the_prior(stated, events, getattr(self._selection, "varied_spins", None))
            warn_of(said)
        events.require_variables(built, "samples", spins_are_unfitted=spins_are_unfitted)
        self._require_a_chosen_end(built, "population" if hyperparameters is None else "hyperparameters")
        selection = self._selection_for(stated, universe)
        efficiency = selection.efficiency
        by_event, effective_samples, events_variance = self._reweighted_events(built)
        total = by_event.sum()

        placed = events.placed(universe)
        peaks = peaks_of(built, can_scan=not is_tracer(total))
        too_narrow = list(peaks_between_samples(jnp, peaks, placed, events.is_real))
        holds_every_event = total > -jnp.inf
        if not is_tracer(holds_every_event) and holds_every_event:  # or else ln L is −inf, whatever the rest may be
            refuse([*selection.uncovered, *too_narrow, *selection.unresolved])

        if rate is None:
            expected, total = jnp.asarray(float(count)), total - count * jnp.log(efficiency)
        else:
            given = _Rate.parse({"rate": as_given(rate)}).rate
            log_mergers = log_mergers_per_unit(given, built) + jnp.log(given.value * self._years)
            expected, possible = jnp.exp(log_mergers) * efficiency, possible & all_hold(given.conditions())
            total += count * log_mergers - expected
        selection_variance = expected**2 * selection.variance / efficiency**2
        is_past = (placed.redshift > built.z_max).reshape(events.is_real.shape)
        return Likelihood(
            log_likelihood=jnp.where(possible & is_a_universe & holds_every_event & (efficiency != 0), total, -jnp.inf),
            expected_detections=expected,
            effective_injections=selection.effective_count,
            effective_samples=effective_samples,
            event_log_likelihoods=by_event,
            events_variance=events_variance + _UNRESOLVED_VARIANCE * any_holds(too_narrow),
            selection_variance=selection_variance + _UNRESOLVED_VARIANCE * any_holds(selection.unresolved),
            share_past_z_max=(is_past * events.weights).sum(axis=1) / events.weights.sum(axis=1),
            efficiency=efficiency,
            broad_share=selection.broad_share,
        )

    def _reweighted_events(self, population: Distribution) -> tuple[Array, Array, Array]:
        """Return each event's ln ⟨f / prior⟩ and effective samples, and the variance of the sum of those logarithms."""
        events = self._events
        log_weights = events.log_weights(population)
        largest = jax.lax.stop_gradient(log_weights.max(axis=1))
        weights = jnp.exp(log_weights - largest[:, None])
        sums, given_sums = weights.sum(axis=1), events.weights.sum(axis=1)
        is_empty = largest < LOG_ZERO / 2
        # The mean is a ratio of two sums over the same samples, and this is such a ratio's variance. With no column of
        # weights it is 1 / effective samples − 1 / samples.
        variances = jnp.square(weights / sums[:, None] - events.weights / given_sums[:, None]).sum(axis=1)
        return (
            jnp.where(is_empty, -jnp.inf, largest + jnp.log(sums / given_sums)),
            jnp.where(is_empty, 0.0, sums**2 / jnp.square(weights).sum(axis=1)),
            jnp.where(is_empty, jnp.inf, variances).sum(),
        )

    def _require_a_chosen_end(self, population: Distribution, field: str) -> None:
        """In a forecast, refuse a power law with no z_max if the events reach past its usual end."""
        events = self._events
        for _, part in population.parts:
            if self._is_for_a_forecast and part.end_is_assumed:
                is_past = events.placed(events.made_with).redshift > part.z_max
                if (share := np.average(is_past, weights=events.weights.ravel())) > LARGEST_SHARE_PAST_THE_END:
                    cause = f"{share:.0%} of the events' samples lie past its usual end at z = {part.z_max:g}"
                    raise missing_end(cause, field)

    def _selection_for(self, population: Stated, cosmology: Cosmology) -> Reweighted:
        if isinstance(self._selection, JaxEmulator):
            return self._selection.estimate(population, cosmology)
        return self._selection.reweighted_to(population.build(jnp, cosmology))


class _Rate(Schema):
    rate: Rate
