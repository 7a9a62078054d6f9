"""The hierarchical likelihood of Callister, Essick & Holz, for N(Λ) mergers in all:

ln L = −N(Λ) ξ(Λ) + Σ_events ln ⟨N(Λ) p(θ | Λ) / prior(θ)⟩, where the mean is over an event's posterior samples.

With the rate marginalised under a log-uniform prior, it is Σ_events ln (⟨p(θ | Λ) / prior(θ)⟩ / ξ(Λ)), less a constant.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.arrays import Array
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.integrations.jax.inputs import as_cosmology, as_population
from gwpdet.integrations.jax.samples import Samples, by_event
from gwpdet.populations.mixture import AnyPopulation
from gwpdet.populations.rate import log_mergers_per_unit_rate


class Estimate(NamedTuple):
    efficiency: Array
    effective_count: Array
    variance: Array


class Selection(Protocol):
    """One that also has `estimate(population, cosmology)` gives its true variance, and lets the cosmology vary."""

    cosmology: Cosmology
    observing_time_yr: float

    def selection(self, population: AnyPopulation) -> tuple[Array, Array]: ...


def _log_sum_and_effective_count(log_weights: Array) -> tuple[Array, Array]:
    peak = jax.lax.stop_gradient(log_weights.max(axis=-1))
    weights = jnp.exp(log_weights - peak[..., None])
    total = weights.sum(axis=-1)
    return peak + jnp.log(total), total**2 / jnp.square(weights).sum(axis=-1)


class ReweightedInjections:
    """Found injections as the selection, to compare an emulator with."""

    def __init__(
        self, found: Mapping[str, Array], total_generated: float, observing_time_yr: float, cosmology: Any = "Planck15"
    ) -> None:
        self.cosmology, _ = as_cosmology(cosmology, cosmology_for("Planck15"))
        self.observing_time_yr, self._generated = observing_time_yr, float(total_generated)
        self._found = Samples({name: [found[name]] for name in found}, self.cosmology)

    def selection(self, population: AnyPopulation) -> tuple[Array, Array]:
        return self.estimate(population, self.cosmology)[:2]

    def estimate(self, population: AnyPopulation, cosmology: Cosmology) -> Estimate:
        self._found.require_variables(population, "injections")
        log_sum, effective = _log_sum_and_effective_count(self._found.log_weights(population, cosmology)[0])
        efficiency = jnp.exp(log_sum) / self._generated
        return Estimate(efficiency, effective, efficiency**2 * (1 / effective - 1 / self._generated))


class _Four(NamedTuple):
    log_likelihood: Array
    expected_detections: Array
    effective_injections: Array
    effective_samples: Array  # for each event


class Likelihood(_Four):
    """It unpacks into its first four. The rest are attributes."""

    events_variance: Array = None  # of ln L, from the events' finite samples
    selection_variance: Array = None  # of ln L, from the sampling error of ξ
    share_past_z_max: Array = None  # of each event's samples

    @property
    def variance(self) -> Array:
        """Of ln L. The LVK keeps the samples where it is below 1."""
        return self.events_variance + self.selection_variance


def _likelihood(_: Any, values: Any) -> Likelihood:
    result = Likelihood(*values[:4])
    result.events_variance, result.selection_variance, result.share_past_z_max = values[4:]
    return result


jax.tree_util.register_pytree_node(
    Likelihood, lambda r: ((*r, r.events_variance, r.selection_variance, r.share_past_z_max), None), _likelihood
)


class HierarchicalLikelihood:
    """`posteriors` is a list of events, or has each quantity as an array (events, samples) or a list by event.

    The quantities are `mass_1_source`, `mass_ratio` and `redshift`; or `mass_1_detector`, `mass_ratio` and
    `luminosity_distance_mpc` or `_gpc`; then perhaps `a_1`, `a_2`, `cos_tilt_1` and `cos_tilt_2`;
    and `prior`, their density.
    `samples_cosmology` is the one that made source-frame samples. `selection` is a JaxEmulator or ReweightedInjections.
    """

    def __init__(self, posteriors: Any, selection: Selection, *, samples_cosmology: Any = None) -> None:
        self._selection = selection
        self._events = Samples(by_event(posteriors), as_cosmology(samples_cosmology, selection.cosmology)[0])
        self._knows_detector_frame = self._events.is_detector_frame or samples_cosmology is not None

    def __call__(
        self,
        hyperparameters: Any = None,
        *,
        population: Any = None,
        rate: Mapping[str, Array] | None = None,
        cosmology: Any = None,
    ) -> Likelihood:
        """`rate` is as in /efficiency: a `value`, at a `redshift` and perhaps per solar mass at `mass_1`."""
        if rate is not None and ("value" not in rate or rate.keys() - {"value", "redshift", "mass_1"}):
            raise InvalidInputError("needs value, and may have redshift and mass_1", field="rate")
        if cosmology is not None and not self._knows_detector_frame:
            raise InvalidInputError("name the one that made these source-frame samples", field="samples_cosmology")
        built, possible = as_population(hyperparameters, population)
        universe, is_a_universe = as_cosmology(cosmology, self._selection.cosmology)
        events, count = self._events, len(self._events.counts)
        log_spins = events.log_flat_spins(built)
        efficiency, effective_injections, variance = self._estimate(built, universe)
        log_sums, effective_samples = _log_sum_and_effective_count(events.log_weights(built, universe))
        total = jnp.sum(log_sums - np.log(events.counts) + log_spins)

        if rate is None:
            expected, total = jnp.asarray(float(count)), total - count * jnp.log(efficiency)
        else:
            log_mergers = log_mergers_per_unit_rate(jnp, built, universe, rate.get("redshift", 0.0), rate.get("mass_1"))
            log_mergers += jnp.log(rate["value"] * self._selection.observing_time_yr)
            expected = jnp.exp(log_mergers) * efficiency
            total += count * log_mergers - expected
        is_past = (events.placed(universe).redshift > built.z_max).reshape(events.is_real.shape) & events.is_real
        values = (
            jnp.where(possible & is_a_universe, total, -jnp.inf),
            expected,
            effective_injections,
            effective_samples,
            jnp.sum(1 / effective_samples - 1 / events.counts),
            expected**2 * variance / efficiency**2,
            is_past.sum(axis=1) / events.counts,
        )
        return _likelihood(None, values)

    def _estimate(self, population: AnyPopulation, cosmology: Cosmology) -> Estimate:
        if hasattr(self._selection, "estimate"):
            return self._selection.estimate(population, cosmology)
        if cosmology is not self._selection.cosmology:
            raise InvalidInputError("cannot vary, as this selection has no `estimate` method", field="cosmology")
        efficiency, effective = self._selection.selection(population)
        return Estimate(efficiency, effective, efficiency**2 / effective)
