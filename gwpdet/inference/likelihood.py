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
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.inference.events.columns import by_column
from gwpdet.inference.events.names import require_within_runs
from gwpdet.inference.unfitted_spins import has_no_spins, with_spins_of_the_prior
from gwpdet.injections.resolution import (
    Doubt,
    any_holds,
    effective_count,
    peaks_between_draws,
    peaks_between_samples,
    peaks_of,
    refuse,
)
from gwpdet.injections.reweighting import Injections, Reweighted
from gwpdet.injections.samples import Samples
from gwpdet.integrations.jax.emulator import JaxEmulator
from gwpdet.integrations.jax.inputs import all_hold, as_cosmology, as_population
from gwpdet.populations.protocol import Distribution
from gwpdet.populations.rate import Rate, log_mergers_per_unit
from gwpdet.schema import Schema, as_user_gave, in_unit
from gwpdet.selection.assumed_end import LARGEST_SHARE_PAST_THE_END, missing_end_error

_UNRESOLVED_VARIANCE = 1e6  # of ln L, which is far past any cut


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
        self.observing_time_yr = in_unit(observing_time_yr, "yr")
        self._total_generated = float(total_generated)
        self._found = Samples({name: [found[name]] for name in found}, self.cosmology)
        self.varied_spins = self._found.varied_spins
        self.draws = self._found.binaries

    def reweighted_to(self, population: Distribution) -> Reweighted:
        """Return ξ of a `population` that has been built for a cosmology, with its variance and any doubts about it."""
        self._found.require_variables(population, "injections")
        log_weights = self._found.log_weights(population)[0]
        log_largest = jax.lax.stop_gradient(log_weights.max())
        weights = jnp.exp(log_weights - log_largest)
        efficiency = jnp.exp(log_largest) * weights.sum() / self._total_generated
        effective = effective_count(jnp, weights)
        variance = efficiency**2 * (1 / effective - 1 / self._total_generated)
        peaks = peaks_of(population, can_scan=not is_tracer(efficiency))
        unresolved = peaks_between_draws(jnp, peaks, self._found.placed(population.cosmology), weights)
        return Reweighted(efficiency, variance, effective, unresolved=tuple(unresolved), weights=weights)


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
        """The Monte Carlo variance of ln L. The LVK keeps the samples where it is below 1."""
        return self.events_variance + self.selection_variance


class Terms(NamedTuple):
    """A likelihood and what went into it, before any doubt about it has been acted on."""

    likelihood: Likelihood
    is_possible: Array  # whether the population, the rate and the cosmology are
    sample_weights: Array  # by event and sample; each event's add up to 1
    selection: Reweighted
    too_narrow: list[Doubt]  # that a part of the population lies between the events' samples


class _ReweightedEvents(NamedTuple):
    log_means: Array  # ln ⟨f / prior⟩ for each event
    effective_samples: Array
    variance: Array  # of the sum of those logarithms
    weights: Array  # by event and sample; each event's add up to 1, or to 0 if it has no sample in the population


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
            self._cosmology = selection.cosmology_tables
            self.observing_time_yr = selection.analysis_time
        else:
            self._cosmology = selection.cosmology
            self.observing_time_yr = selection.observing_time_yr

        self.event_names, columns = by_column(posteriors)
        self._is_for_a_forecast = False
        if not isinstance(selection, ReweightedInjections):
            require_within_runs(dict.fromkeys(self.event_names, "posteriors"), selection.runs)
            self._is_for_a_forecast = selection.has_forecast
        made_with, _ = as_cosmology(samples_cosmology, self._cosmology)
        self.events = Samples(columns, made_with)
        self._knows_detector_frame = self.events.is_detector_frame or samples_cosmology is not None

    def __call__(
        self,
        hyperparameters: Any = None,
        *,
        population: Any = None,
        rate: Mapping[str, Array] | None = None,
        cosmology: Any = None,
    ) -> Likelihood:
        """Return ln L and its diagnostics. Any number may be traced, and an impossible one gives ln L = −inf.

        A population that leaves what the injections cover is an error, or NaN when it is traced. One with a part that
        is too narrow for the samples or the injections is an error, or has a `variance` far above 1 when it is traced.

        Args:
            hyperparameters: Those of the black hole model of Callister, Essick & Holz (2024).
            population: In their place, any one population, such as a Density. It need not be normalised.
            rate: As in /efficiency: a `value` in Gpc⁻³ yr⁻¹, at a `redshift` and perhaps per solar mass at `mass_1`.
                Without it, and always for a Density, the rate is marginalised under a log-uniform prior.
            cosmology: By default, the selection's.
        """
        terms = self.terms(hyperparameters, population=population, rate=rate, cosmology=cosmology)
        result = terms.likelihood
        selection = terms.selection
        holds_every_event = result.event_log_likelihoods.sum() > -jnp.inf
        if not is_tracer(holds_every_event) and holds_every_event:  # Or else ln L is −inf, whatever the rest may be.
            refuse([*selection.uncovered, *terms.too_narrow, *selection.unresolved])

        nan_if_uncovered = jnp.where(any_holds(selection.uncovered), jnp.nan, 0.0)
        is_ruled_out = result.log_likelihood == -jnp.inf
        return result._replace(
            log_likelihood=jnp.where(is_ruled_out, -jnp.inf, result.log_likelihood + nan_if_uncovered),
            efficiency=result.efficiency + nan_if_uncovered,
            expected_detections=result.expected_detections + (0.0 if rate is None else nan_if_uncovered),
            events_variance=result.events_variance + _UNRESOLVED_VARIANCE * any_holds(terms.too_narrow),
            selection_variance=(
                result.selection_variance + _UNRESOLVED_VARIANCE * any_holds(selection.unresolved) + nan_if_uncovered
            ),
        )

    def weights(self, population: Any, *, cosmology: Any = None) -> Array:
        """Return the weights that turn each event's samples into its posterior under a population.

        Args:
            population: Any one population. Its numbers may be traced.
            cosmology: By default, the selection's.

        Returns:
            An array by event and sample, in which each event's weights add up to 1. An event with fewer samples than
            the longest is padded with zeros, and one with no sample in the population has only zeros. If a traced
            number is impossible, all are NaN.
        """
        stated, is_a_population = as_population(None, population)
        tables, is_a_universe = self._cosmology_from(cosmology)
        distribution = stated.build(jnp, tables)
        self.events.require_variables(distribution, "samples", spins_are_unfitted=has_no_spins(stated))
        return jnp.where(is_a_population & is_a_universe, self._reweighted_events(distribution).weights, jnp.nan)

    def terms(
        self,
        hyperparameters: Any = None,
        *,
        population: Any = None,
        rate: Mapping[str, Array] | None = None,
        cosmology: Any = None,
    ) -> Terms:
        """Return the likelihood with its doubts beside it, for a caller that acts on them itself, as `fit` does.

        Args:
            hyperparameters: As for a call of the likelihood.
            population: The same.
            rate: The same.
            cosmology: The same.
        """
        tables, is_a_universe = self._cosmology_from(cosmology)
        stated, is_a_population = as_population(hyperparameters, population)
        is_possible = is_a_population & is_a_universe
        distribution = stated.build(jnp, tables)

        spins_are_unfitted = has_no_spins(stated)
        selected = stated
        if spins_are_unfitted:
            injected_spins = None if isinstance(self._selection, JaxEmulator) else self._selection.varied_spins
            selected, notes = with_spins_of_the_prior(stated, self.events, injected_spins)
            warn_of(notes)
        self.events.require_variables(distribution, "samples", spins_are_unfitted=spins_are_unfitted)
        self._require_a_chosen_end(distribution, "population" if hyperparameters is None else "hyperparameters")

        if isinstance(self._selection, JaxEmulator):
            selection = self._selection.estimate(selected, tables)
        else:
            selection = self._selection.reweighted_to(selected.build(jnp, tables))
        events = self._reweighted_events(distribution)
        event_count = len(self.event_names)
        events_term = events.log_means.sum()

        if rate is None:
            expected = jnp.asarray(float(event_count))
            log_likelihood = events_term - event_count * jnp.log(selection.efficiency)
        else:
            merger_rate = _RateField.parse({"rate": as_user_gave(rate)}).rate
            is_possible = is_possible & all_hold(merger_rate.conditions())
            log_mergers = log_mergers_per_unit(merger_rate, distribution)
            log_mergers = log_mergers + jnp.log(merger_rate.value * self.observing_time_yr)
            expected = jnp.exp(log_mergers) * selection.efficiency
            log_likelihood = events_term + event_count * log_mergers - expected

        samples = self.events.placed(tables)
        peaks = peaks_of(distribution, can_scan=not is_tracer(events_term))
        has_weight = is_possible & (events_term > -jnp.inf) & (selection.efficiency != 0)
        likelihood = Likelihood(
            log_likelihood=jnp.where(has_weight, log_likelihood, -jnp.inf),
            expected_detections=expected,
            effective_injections=selection.effective_count,
            effective_samples=events.effective_samples,
            event_log_likelihoods=events.log_means,
            events_variance=events.variance,
            selection_variance=expected**2 * selection.variance / selection.efficiency**2,
            share_past_z_max=self._share_past(samples, distribution.z_max),
            efficiency=selection.efficiency,
            broad_share=selection.broad_share,
        )
        too_narrow = list(peaks_between_samples(jnp, peaks, samples, self.events.is_real))
        return Terms(likelihood, is_possible, events.weights, selection, too_narrow)

    def _cosmology_from(self, cosmology: Any) -> tuple[Cosmology, Array]:
        """Return the tables of a call's `cosmology`, and whether its traced numbers are possible."""
        if cosmology is not None and not self._knows_detector_frame:
            raise InvalidInputError("name the one that made these source-frame samples", field="samples_cosmology")
        return as_cosmology(cosmology, self._cosmology)

    def _reweighted_events(self, population: Distribution) -> _ReweightedEvents:
        log_weights = self.events.log_weights(population)
        log_largest = jax.lax.stop_gradient(log_weights.max(axis=1))
        is_empty = log_largest < LOG_ZERO / 2
        weights = jnp.exp(log_weights - log_largest[:, None])
        sums = weights.sum(axis=1)
        shares = weights / sums[:, None]

        # The mean is a ratio of two sums over the same samples, and this is such a ratio's variance. With no column of
        # weights it is 1 / effective samples − 1 / samples.
        sums_before = self.events.weights.sum(axis=1)
        variances = jnp.square(shares - self.events.weights / sums_before[:, None]).sum(axis=1)
        return _ReweightedEvents(
            log_means=jnp.where(is_empty, -jnp.inf, log_largest + jnp.log(sums / sums_before)),
            effective_samples=jnp.where(is_empty, 0.0, 1 / jnp.square(shares).sum(axis=1)),
            variance=jnp.where(is_empty, jnp.inf, variances).sum(),
            weights=jnp.where(is_empty[:, None], 0.0, shares),
        )

    def _share_past(self, samples: Binaries, z_max: Array) -> Array:
        """Return the share of each event's `samples` that lies beyond `z_max`."""
        is_past = (samples.redshift > z_max).reshape(self.events.is_real.shape)
        return (is_past * self.events.weights).sum(axis=1) / self.events.weights.sum(axis=1)

    def _require_a_chosen_end(self, population: Distribution, field: str) -> None:
        """In a forecast, refuse a power law with no z_max if the events reach past its usual end."""
        for _, part in population.parts:
            if not (self._is_for_a_forecast and part.end_is_assumed):
                continue
            share = np.average(self.events.binaries.redshift > part.z_max, weights=self.events.weights.ravel())
            if share > LARGEST_SHARE_PAST_THE_END:
                cause = f"{share:.0%} of the events' samples lie past its usual end at z = {part.z_max:g}"
                raise missing_end_error(cause, field)


class _RateField(Schema):
    """A rate under its own name, so that an error in it blames `rate`."""

    rate: Rate
