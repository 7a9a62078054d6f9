"""The likelihood as the sampler sees it: compiled once, and asked at points of the prior's unit cube."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.errors import InvalidInputError
from gwpdet.inference.likelihood import HierarchicalLikelihood, Terms
from gwpdet.inference.priors import PopulationPrior, Values
from gwpdet.injections.resolution import any_holds
from gwpdet.threads import parallel_map


class Evaluations(NamedTuple):
    """The likelihood at some points, with a row for each. The rate is marginalised."""

    log_likelihood: Array
    events_variance: Array  # of ln L
    selection_variance: Array
    is_too_narrow: Array  # A part of the population lies between the events' samples.
    needs_more_draws: Array  # A part of it lies between the injections, or outside them.
    lost_events: Array  # how many have no sample in the population
    log_efficiency: Array
    draw_ratios: Array  # ξ in each plausible version of the observing-run model, over ξ in its best fit

    @property
    def variance(self) -> Array:
        """The Monte Carlo variance of ln L."""
        return self.events_variance + self.selection_variance

    def as_matrix(self) -> Array:
        """Return a row of numbers for each point, which the sampler keeps beside it."""
        return np.column_stack(self)

    @classmethod
    def from_matrix(cls, matrix: Array) -> "Evaluations":
        """Return the evaluations that `as_matrix` made a `matrix` of."""
        single_columns = len(cls._fields) - 1
        evaluations = cls._make([*matrix[:, :single_columns].T, matrix[:, single_columns:]])
        return evaluations._replace(
            is_too_narrow=evaluations.is_too_narrow > 0, needs_more_draws=evaluations.needs_more_draws > 0
        )


class Target:
    """The likelihood of a fit's parameters.

    Args:
        prior: The populations that the fit may reach.
        likelihood: The likelihood of the events.
        injections: Those that the likelihood's ξ is summed over.
        draw_ratios: P in each version of the observing-run model over P in its best fit, by version and injection.
            None if the model's error is left out.
    """

    def __init__(
        self,
        prior: PopulationPrior,
        likelihood: HierarchicalLikelihood,
        injections: Binaries,
        draw_ratios: Array = None,
    ) -> None:
        self.prior = prior
        self.likelihood = likelihood
        self.injections = injections
        self.held_events = np.zeros(len(likelihood.event_names), dtype=bool)  # by any population that was tried
        self._draw_ratios = draw_ratios
        self._names = [*prior.population_names, *prior.cosmology_names]
        self._evaluate = self._compiled(self._as_row)
        self._weigh = self._compiled(lambda terms: (terms.sample_weights, terms.selection.weights))

    def __call__(self, points: Array) -> Evaluations:
        """Return the likelihood at some `points`, which have a column for each prior."""
        values = self.prior.values_at(points)
        numbers = self._as_numbers(values)
        allowed = np.flatnonzero(self.prior.allows(values))
        versions = 1 if self._draw_ratios is None else len(self._draw_ratios)
        matrix = np.zeros((len(points), len(Evaluations._fields) - 1 + versions))
        matrix[:, 0] = -np.inf

        def evaluate(row: int) -> Array:
            matrix[row], is_held = self._evaluate(numbers[row])
            return np.asarray(is_held)

        for is_held in parallel_map(evaluate, allowed.tolist()):
            self.held_events |= is_held
        evaluations = Evaluations.from_matrix(matrix)
        self._require_numbers(evaluations, points)
        return evaluations

    def weights_at(self, values: Values) -> tuple[Array, Array]:
        """Return the weights of the events' samples, and those of the injections, at one set of `values`."""
        sample_weights, injection_weights = self._weigh(self._as_numbers(values))
        return np.asarray(sample_weights), np.asarray(injection_weights)

    def refuse_if_unresolved(self, point: Array) -> None:
        """Raise the likelihood's own error if the samples or injections miss part of the population at a `point`."""
        values = {name: float(value) for name, value in self.prior.values_at(point).items()}
        self.likelihood(**self._arguments_at(values))

    def _as_numbers(self, values: Values) -> Array:
        return np.stack([values[name] for name in self._names], axis=-1)

    def _arguments_at(self, values: Values) -> dict[str, Any]:
        cosmology = self.prior.cosmology_at(values) if self.prior.fits_cosmology else None
        return {"population": self.prior.population_at(values), "cosmology": cosmology}

    def _compiled(self, finish: Callable[[Terms], Any]) -> Callable[[Array], Any]:
        """Return a compiled function from the parameters' numbers to what `finish` makes of the likelihood's terms."""

        def from_numbers(numbers: Array) -> Any:
            values = dict(zip(self._names, numbers, strict=True))
            # Whatever does not depend on the parameters is worked out now, and once.
            with jax.ensure_compile_time_eval():
                return finish(self.likelihood.terms(**self._arguments_at(values)))

        try:
            traced = jax.make_jaxpr(from_numbers)(jnp.zeros(len(self._names)))
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            message = "its function must be written with jax.numpy, and may not branch on a parameter that is fitted"
            raise InvalidInputError(message, field="population") from error
        # As arguments, the samples are held once. As constants, the compiler would keep several copies of them.
        constants = jax.device_put(traced.consts)
        compiled = jax.jit(lambda constants, numbers: jax.core.eval_jaxpr(traced.jaxpr, constants, numbers))
        return lambda numbers: compiled(constants, numbers)

    def _as_row(self, terms: Terms) -> tuple[Array, Array]:
        """Return one row of `Evaluations.as_matrix`, and which events the population holds."""
        result = terms.likelihood
        weights = terms.selection.weights
        is_held = result.event_log_likelihoods > -jnp.inf
        row = Evaluations(
            log_likelihood=result.log_likelihood,
            events_variance=result.events_variance,
            selection_variance=result.selection_variance,
            is_too_narrow=any_holds(terms.too_narrow),
            needs_more_draws=any_holds([*terms.selection.uncovered, *terms.selection.unresolved]),
            lost_events=jnp.sum(~is_held),
            log_efficiency=jnp.log(result.efficiency),
            draw_ratios=1.0 if self._draw_ratios is None else self._draw_ratios @ weights / weights.sum(),
        )
        return jnp.hstack([jnp.asarray(part, dtype=float) for part in row]), is_held & terms.is_possible

    def _require_numbers(self, evaluations: Evaluations, points: Array) -> None:
        """Refuse a likelihood that is NaN, because leaving such points out would quietly change the prior."""
        is_nan = np.isnan(evaluations.log_likelihood) | (evaluations.log_likelihood == np.inf)
        if not is_nan.any():
            return
        point = points[is_nan.argmax()]
        self.refuse_if_unresolved(point)
        where = ", ".join(f"{name} = {value:.4g}" for name, value in self.prior.values_at(point).items())
        message = f"its likelihood is not a number at {where}. Keep ln f within about ±40 there, or narrow the priors"
        raise InvalidInputError(message, field="population")
