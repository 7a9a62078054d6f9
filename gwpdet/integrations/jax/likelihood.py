"""The hierarchical likelihood of Callister, Essick & Holz, for N(Λ) mergers in all:

ln L = −N(Λ) ξ(Λ) + Σ_events ln ⟨N(Λ) p(θ | Λ) / prior(θ)⟩, where the mean is over an event's posterior samples.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.cosmology import Cosmology, cosmology_for
from gwpdet.errors import InvalidInputError
from gwpdet.integrations.jax.inputs import as_population
from gwpdet.populations.population import Population
from gwpdet.populations.rate import log_mergers_per_unit_rate
from gwpdet.selection.requests import CommonOptions

_COLUMNS = ("mass_1_source", "mass_ratio", "redshift", "a_1", "a_2", "cos_tilt_1", "cos_tilt_2", "prior")


class Selection(Protocol):
    cosmology: Cosmology
    observing_time_yr: float

    def selection(self, population: Population) -> tuple[Array, Array]: ...


class _Samples:
    """Columns of any one shape, with `prior` their density in the other seven."""

    def __init__(self, given: Mapping[str, Array], cosmology: Cosmology) -> None:
        if missing := [name for name in _COLUMNS if name not in given]:
            raise InvalidInputError(f"missing; the samples need {', '.join(_COLUMNS)}", field=missing[0])
        columns = {name: np.asarray(given[name], dtype=float) for name in _COLUMNS}
        for name, column in columns.items():
            if column.shape != columns["prior"].shape or not np.isfinite(column).all():
                raise InvalidInputError("must be finite, and of the same shape as prior", field=name)
        if not (columns["prior"] > 0).all():
            raise InvalidInputError("must be a positive density", field="prior")
        self.shape = columns["prior"].shape
        self._log_prior = jnp.asarray(np.log(columns.pop("prior")))
        columns["mass_2_source"] = columns["mass_1_source"] * columns.pop("mass_ratio")
        self._binaries = Binaries.from_source_frame(np, cosmology, **columns)
        self._cosmology = cosmology

    def log_weights(self, population: Population) -> Array:
        return population.log_density(jnp, self._cosmology, self._binaries) - self._log_prior


def _log_sum_and_effective_count(log_weights: Array) -> tuple[Array, Array]:
    log_sum = logsumexp(log_weights, axis=-1)
    return log_sum, jnp.exp(2 * log_sum - logsumexp(2 * log_weights, axis=-1))


class ReweightedInjections:
    """Found injections as the selection, to compare an emulator with."""

    def __init__(
        self, found: Mapping[str, Array], total_generated: float, observing_time_yr: float, cosmology: Any = "Planck15"
    ) -> None:
        self.cosmology = cosmology_for(CommonOptions.parse({"cosmology": cosmology}).cosmology)
        self.observing_time_yr = observing_time_yr
        self._found, self._generated = _Samples(found, self.cosmology), float(total_generated)

    def selection(self, population: Population) -> tuple[Array, Array]:
        log_sum, effective = _log_sum_and_effective_count(self._found.log_weights(population))
        return jnp.exp(log_sum) / self._generated, effective


class Likelihood(NamedTuple):
    log_likelihood: Array
    expected_detections: Array
    effective_injections: Array
    effective_samples: Array  # for each event


class HierarchicalLikelihood:
    """`posteriors` holds arrays of shape (events, samples). `selection` is a JaxEmulator or ReweightedInjections."""

    def __init__(self, posteriors: Mapping[str, Array], selection: Selection) -> None:
        self._selection = selection
        self._events = _Samples(posteriors, selection.cosmology)
        if len(self._events.shape) != 2:
            raise InvalidInputError("must be of shape (events, samples)", field="prior")

    def __call__(self, hyperparameters: Any = None, *, population: Any = None, rate: Mapping[str, Array]) -> Likelihood:
        """`rate` is as in /efficiency: a `value`, at a `redshift` and perhaps per solar mass at `mass_1`."""
        if "value" not in rate or rate.keys() - {"value", "redshift", "mass_1"}:
            raise InvalidInputError("needs value, and may have redshift and mass_1", field="rate")
        built, possible = as_population(hyperparameters, population)
        where = (rate.get("redshift", 0.0), rate.get("mass_1"))
        log_mergers = log_mergers_per_unit_rate(jnp, built, self._selection.cosmology, *where)
        log_mergers += jnp.log(rate["value"] * self._selection.observing_time_yr)
        efficiency, effective_injections = self._selection.selection(built)
        log_sums, effective_samples = _log_sum_and_effective_count(self._events.log_weights(built))
        expected = jnp.exp(log_mergers) * efficiency
        total = jnp.sum(log_mergers + log_sums - np.log(self._events.shape[1])) - expected
        return Likelihood(jnp.where(possible, total, -jnp.inf), expected, effective_injections, effective_samples)
