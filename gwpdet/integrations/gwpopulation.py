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
from gwpdet.populations.gwpopulation_names import Parameters, as_number
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.requests import OF_A_POPULATION, CommonOptions, EfficiencyRequest, InjectionsRequest
from gwpdet.schema import as_given

__all__ = ["SelectionFunction"]

_PLANCK15 = {"H0": 67.74, "Om0": 0.3075}  # as gwpopulation has it, without radiation or neutrinos
_COSMOLOGICAL = ("H0", "Om0", "w0", "Xi0", "n")
_FIXED_DRAWS = 2**15
_NEEDS_THE_MODEL = (
    "missing; ξ must be worked out with the very model that weights your events, so write "
    'SelectionFunction(Emulator("gwtc4"), density=model, at=parameters), with parameters near those that you expect'
)
_REJECTED = note(
    "population_too_narrow",
    "Some parameters give a population that too few of the injections lie in, and those are rejected. "
    "If the posterior reaches them, add such parameters to `at`.",
)


class SelectionFunction:
    """Takes the place of gwpopulation's ResamplingVT. It can be pickled, and traced by JAX.

        SelectionFunction(Emulator("gwtc4"), density=model, at=parameters)

    Your own model is evaluated on fixed draws, so ξ has its normalisation and its redshifts. H0, Om0, w0, Xi0 and n
    among the parameters move the cosmology.
    """

    @takes_options(EfficiencyRequest, InjectionsRequest, without=["angles", *OF_A_POPULATION], check_names=False)
    def __init__(
        self,
        backend: Interface | None = None,
        *,
        density: Any = None,
        at: Parameters | Sequence[Parameters] | None = None,
        bounds: Mapping[str, Any] | None = None,
        ignore: Collection[str] = (),
        **keywords: Unpack[SelectionFunctionKeywords],
    ) -> None:
        """Draw the injections. Only `answer` uses the options that add to an answer, such as `rate` and `bins`.

        Two defaults differ from those below. `n_samples` is 2¹⁵, and the `cosmology` is that of your redshift model, or
        else gwpopulation's Planck15, which has no radiation.

        Args:
            backend: An Emulator or a Client; by default, `Emulator()`.
            density: Any gwpopulation Model that has a redshift model, or a list of model functions.
            at: A set of its parameters, or several, near those that the fit will find. The draws adapt to them.
            bounds: Those of a Density. By default they follow the columns that the model reads.
            ignore: Those of H0, Om0, w0, Xi0 and n that mean something else in your model.
        """
        if density is None or at is None:
            raise InvalidInputError(_NEEDS_THE_MODEL, field="density" if density is None else "at", fault="missing")
        for name in keywords.keys() & set(OF_A_POPULATION):
            raise InvalidInputError("has no use here, as your own model is given as `density`", field=name)
        self._backend, self._ignored = backend or Emulator(), set(ignore)
        self._density = ModelDensity(density, at, bounds)
        self._has_rejected = False

        # A wrong setting must stop the analysis now, and not when `answer` is first called.
        given = without_none(keywords)
        options = {"cosmology": self._density.cosmology or _PLANCK15} | given
        options = as_given({name: value for name, value in options.items() if name != "broad_share"})
        self._cosmology = as_given(EfficiencyRequest.parse({"hyperparameters": FIDUCIAL} | options).cosmology)
        self._options = options

        starts = self._density.starts
        for_draws = {name: value for name, value in given.items() if name in InjectionsRequest.model_fields}
        for_draws = {"n_samples": _FIXED_DRAWS} | for_draws | {"cosmology": self._cosmology_at(starts[0])}
        self._draws = self._backend.injections(population=list(map(self._density.at, starts)), **for_draws)
        warn_of(self._draws.notes)

    def _cosmology_at(self, parameters: Parameters) -> Any:
        """Return the cosmology, with whichever of its numbers are among the `parameters`."""
        sampled = [name for name in _COSMOLOGICAL if name in parameters and name not in self._ignored]
        numbers = {name: as_number(parameters[name]) for name in sampled if name != "n" or "Xi0" in sampled}
        if not numbers:
            return self._cosmology
        if not isinstance(self._cosmology, dict):
            raise InvalidInputError("must be given as H0 and Om0, for sampled numbers to move it", field="cosmology")
        return self._cosmology | numbers

    def answer(self, parameters: Parameters) -> Answer:
        """The answer of `Emulator.efficiency` at gwpopulation's `parameters`, with `model_error` and `by_run`."""
        options = self._options | {"cosmology": self._cosmology_at(parameters)}
        return self._backend.efficiency(population=self._density.at(parameters), **options)

    def _reweighted(self, parameters: Parameters) -> Reweighted:
        """Return ξ on the draws. It is zero where a number is impossible."""
        density, choice = self._density.at(parameters), self._cosmology_at(parameters)
        if _is_traced(parameters):
            import jax.numpy as jnp

            from gwpdet.integrations.jax.inputs import as_cosmology

            moved = None if choice is self._cosmology else choice
            cosmology, is_a_universe = as_cosmology(moved, self._draws.cosmology_tables)
            found = self._draws.reweighted_to(density.build(jnp, cosmology))
            return found._replace(efficiency=jnp.where(is_a_universe, found.efficiency, 0.0))
        try:
            cosmology = cosmology_for(CommonOptions.parse({"cosmology": choice}).cosmology)
            found = self._draws.reweighted_to(density.build(np, cosmology), can_scan=False)
        except InvalidInputError as error:
            if any(fault.code != "out_of_range" for fault in error.errors):
                raise  # a misspelt name is a mistake in the analysis
            return Reweighted(0.0, 0.0, 0.0)
        refuse(found.uncovered)
        return found

    def __call__(self, parameters: Parameters) -> tuple[Array, Array]:
        """ξ and its variance at these `parameters`.

        ξ is ∞, which the likelihood rejects, if a number is impossible or too few of the draws lie in the population.
        A population that leaves what the draws cover is an error, or NaN when it is traced.
        """
        found = self._reweighted(parameters)
        is_unresolved = any_holds(found.unresolved)
        if _is_traced(parameters):
            import jax.numpy as jnp

            is_rejected = (found.efficiency == 0) | (is_unresolved & ~jnp.isnan(found.efficiency))
            return jnp.where(is_rejected, jnp.inf, found.efficiency), jnp.where(is_rejected, 0.0, found.variance)
        if is_unresolved and not self._has_rejected:
            self._has_rejected = True
            warn_of([_REJECTED])
        if is_unresolved or not found.efficiency:
            return np.float64(math.inf), np.float64(0)
        return np.float64(found.efficiency), np.float64(found.variance)

    def detection_efficiency(self, parameters: Parameters) -> tuple[Array, Array]:
        """ξ and its variance at gwpopulation's `parameters`. If the draws cannot give it, that is an error, or NaN."""
        found = self._reweighted(parameters)
        if not _is_traced(parameters):
            refuse(found.unresolved)
            return np.float64(found.efficiency), np.float64(found.variance)
        import jax.numpy as jnp

        return jnp.where(any_holds(found.unresolved), jnp.nan, found.efficiency), found.variance

    def surveyed_hypervolume(self, parameters: Parameters) -> Array:
        """The mergers in the observing time for a rate of 1 at z = 0, at these `parameters`. It is in Gpc³ yr."""
        return self._draws.analysis_time * self._density.volume(dict(parameters))


def _is_traced(parameters: Parameters) -> bool:
    return any(is_tracer(parameters[name]) for name in parameters.keys())  # noqa: SIM118 (a Series)
