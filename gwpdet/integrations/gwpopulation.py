"""A selection function for gwpopulation's HyperparameterLikelihood and RateLikelihood."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from gwpdet.answers import Answer, note, warn_of
from gwpdet.arrays import Array, is_tracer
from gwpdet.cosmology import cosmology_for
from gwpdet.emulator import Emulator
from gwpdet.errors import InvalidInputError
from gwpdet.injections.resolution import any_holds, refuse
from gwpdet.injections.reweighting import Reweighted
from gwpdet.integrations.gwpopulation_density import ModelDensity
from gwpdet.interface import Interface
from gwpdet.option_types import SelectionFunctionKeywords
from gwpdet.options import takes_options, without_none
from gwpdet.populations.gwpopulation_names import FlatHyperparameters, as_number
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.requests import POPULATION_OPTIONS, CommonOptions, EfficiencyRequest, InjectionsRequest
from gwpdet.schema import as_user_gave

__all__ = ["SelectionFunction"]

_PLANCK15 = {"H0": 67.74, "Om0": 0.3075}  # as gwpopulation has it, without radiation or neutrinos
_COSMOLOGICAL_PARAMETERS = ("H0", "Om0", "w0", "Xi0", "n")
_DEFAULT_N_SAMPLES = 2**15
_MISSING_MODEL_MESSAGE = (
    "missing; ξ must be worked out with the very model that weights your events, so write "
    'SelectionFunction(Emulator("gwtc4"), density=model, at=parameters), with parameters near those that you expect'
)
_TOO_NARROW_NOTE = note(
    "population_too_narrow",
    "Some parameters give a population that too few of the injections lie in, and those are rejected. "
    "If the posterior reaches them, add such parameters to `at`.",
)


class SelectionFunction:
    """The detected share ξ of a gwpopulation model, for use in place of gwpopulation's ResamplingVT.

        SelectionFunction(Emulator("gwtc4"), density=model, at=parameters)

    Injections are drawn once, and your own model is evaluated on them at each step of the fit. So ξ has that model's
    normalisation and its range of redshifts. H0, Om0, w0, Xi0 and n among the parameters move the cosmology. The
    object can be pickled, and JAX can trace it.
    """

    @takes_options(EfficiencyRequest, InjectionsRequest, without=["angles", *POPULATION_OPTIONS], check_names=False)
    def __init__(
        self,
        backend: Interface | None = None,
        *,
        density: Any = None,
        at: FlatHyperparameters | Sequence[FlatHyperparameters] | None = None,
        bounds: Mapping[str, Any] | None = None,
        ignore: Collection[str] = (),
        **keywords: Unpack[SelectionFunctionKeywords],
    ) -> None:
        """Draw the injections. Only `answer` uses the options that add to an answer, such as `rate` and `bins`.

        Two defaults differ from those below. `n_samples` is 2¹⁵, and the `cosmology` is that of your redshift model, or
        else gwpopulation's Planck15, which has no radiation.

        Args:
            backend: An Emulator or a Client. By default, it is `Emulator()`.
            density: Any gwpopulation Model that has a redshift model, or a list of model functions.
            at: A set of the model's parameters, or several, near those that the fit will find. The injections are drawn
                to suit them.
            bounds: The lowest and highest value of each variable, as a Density takes them. By default, the variables
                are the columns that the model reads.
            ignore: Those of H0, Om0, w0, Xi0 and n that mean something else in your model.
        """
        if density is None:
            raise InvalidInputError(_MISSING_MODEL_MESSAGE, field="density", fault="missing")
        if at is None:
            raise InvalidInputError(_MISSING_MODEL_MESSAGE, field="at", fault="missing")
        for name in POPULATION_OPTIONS:
            if name in keywords:
                raise InvalidInputError("has no use here, as your own model is given as `density`", field=name)

        self._backend = backend or Emulator()
        self._ignored_parameters = set(ignore)
        self._density = ModelDensity(density, at, bounds)
        self._has_warned_of_rejection = False

        options = without_none(keywords)
        efficiency_options = {"cosmology": self._density.cosmology or _PLANCK15} | options
        efficiency_options.pop("broad_share", None)  # only the injections take it
        self._efficiency_options = as_user_gave(efficiency_options)
        # A wrong option must stop the analysis now, and not when `answer` is first called. Any population serves.
        request = EfficiencyRequest.parse({"hyperparameters": FIDUCIAL} | self._efficiency_options)
        self._cosmology = as_user_gave(request.cosmology)

        starting_points = self._density.starting_points
        injection_options: dict[str, Any] = {"n_samples": _DEFAULT_N_SAMPLES}
        injection_options |= {name: value for name, value in options.items() if name in InjectionsRequest.model_fields}
        injection_options["cosmology"] = self._cosmology_at(starting_points[0])
        populations = [self._density.at(parameters) for parameters in starting_points]
        self._injections = self._backend.injections(population=populations, **injection_options)
        warn_of(self._injections.notes)

    def __call__(self, parameters: FlatHyperparameters) -> tuple[Array, Array]:
        """Return ξ and its variance, as gwpopulation's likelihoods ask for them.

        ξ is ∞, which the likelihood rejects, if a number is impossible or too few injections lie in the population. A
        population that leaves the region that the injections cover is an error, or gives NaN when it is traced.

        Args:
            parameters: The model's parameters, under gwpopulation's names.
        """
        estimate = self._reweighted(parameters)
        is_unresolved = any_holds(estimate.unresolved)
        if _is_traced(parameters):
            import jax.numpy as jnp

            is_rejected = (estimate.efficiency == 0) | (is_unresolved & ~jnp.isnan(estimate.efficiency))
            return jnp.where(is_rejected, jnp.inf, estimate.efficiency), jnp.where(is_rejected, 0.0, estimate.variance)

        if is_unresolved and not self._has_warned_of_rejection:
            self._has_warned_of_rejection = True
            warn_of([_TOO_NARROW_NOTE])
        if is_unresolved or estimate.efficiency == 0:
            return np.float64(math.inf), np.float64(0)
        return np.float64(estimate.efficiency), np.float64(estimate.variance)

    def detection_efficiency(self, parameters: FlatHyperparameters) -> tuple[Array, Array]:
        """Return ξ and its variance. If the injections cannot give ξ, that is an error, or NaN when it is traced.

        Args:
            parameters: The model's parameters, under gwpopulation's names.
        """
        estimate = self._reweighted(parameters)
        if _is_traced(parameters):
            import jax.numpy as jnp

            return jnp.where(any_holds(estimate.unresolved), jnp.nan, estimate.efficiency), estimate.variance

        refuse(estimate.unresolved)
        return np.float64(estimate.efficiency), np.float64(estimate.variance)

    def surveyed_hypervolume(self, parameters: FlatHyperparameters) -> Array:
        """Return the number of mergers in the observing time, per unit rate at z = 0, in Gpc³ yr.

        Args:
            parameters: The model's parameters, under gwpopulation's names.
        """
        return self._injections.analysis_time * self._density.volume(dict(parameters))

    def answer(self, parameters: FlatHyperparameters) -> Answer:
        """Return the whole answer of `Emulator.efficiency`, with `model_error` and `by_run`, from fresh draws.

        Args:
            parameters: The model's parameters, under gwpopulation's names.
        """
        options = self._efficiency_options | {"cosmology": self._cosmology_at(parameters)}
        return self._backend.efficiency(population=self._density.at(parameters), **options)

    def _cosmology_at(self, parameters: FlatHyperparameters) -> Any:
        """Return the `cosmology` option, with whichever of its numbers are among the parameters put in."""
        names = [
            name for name in _COSMOLOGICAL_PARAMETERS if name in parameters and name not in self._ignored_parameters
        ]
        if "n" in names and "Xi0" not in names:
            names.remove("n")  # it is the exponent that goes with Xi0, and is no part of a cosmology without it
        if not names:
            return self._cosmology
        sampled_numbers = {name: as_number(parameters[name]) for name in names}
        if not isinstance(self._cosmology, dict):
            raise InvalidInputError("must be given as H0 and Om0, for sampled numbers to move it", field="cosmology")
        return self._cosmology | sampled_numbers

    def _reweighted(self, parameters: FlatHyperparameters) -> Reweighted:
        """Return ξ from the injections, reweighted to these parameters. It is zero if a number is impossible."""
        if _is_traced(parameters):
            return self._reweighted_in_jax(parameters)

        density = self._density.at(parameters)
        cosmology_option = self._cosmology_at(parameters)
        try:
            cosmology = cosmology_for(CommonOptions.parse({"cosmology": cosmology_option}).cosmology)
            estimate = self._injections.reweighted_to(density.build(np, cosmology), can_scan=False)
        except InvalidInputError as error:
            # A sampler may propose a number that is out of range. Any other fault, such as a misspelt name, is a
            # mistake in the analysis.
            if any(fault.code != "out_of_range" for fault in error.errors):
                raise
            return Reweighted(efficiency=0.0, variance=0.0, effective_count=0.0)
        refuse(estimate.uncovered)
        return estimate

    def _reweighted_in_jax(self, parameters: FlatHyperparameters) -> Reweighted:
        """Return what `_reweighted` does, for traced parameters, whose values cannot raise an error."""
        import jax.numpy as jnp

        from gwpdet.integrations.jax.inputs import as_cosmology

        density = self._density.at(parameters)
        cosmology_option = self._cosmology_at(parameters)
        # If no parameter moves the cosmology, the tables that the injections were drawn with serve.
        moved_cosmology = None if cosmology_option is self._cosmology else cosmology_option
        cosmology, cosmology_is_valid = as_cosmology(moved_cosmology, self._injections.cosmology_tables)
        estimate = self._injections.reweighted_to(density.build(jnp, cosmology))
        efficiency = jnp.where(any_holds(estimate.uncovered), jnp.nan, estimate.efficiency)
        return estimate._replace(efficiency=jnp.where(cosmology_is_valid, efficiency, 0.0))


def _is_traced(parameters: FlatHyperparameters) -> bool:
    """Return whether JAX is tracing any of the parameters."""
    names = parameters.keys()  # iterating over a pandas Series would give its values
    return any(is_tracer(parameters[name]) for name in names)
