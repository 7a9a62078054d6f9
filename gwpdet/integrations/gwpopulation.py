"""A selection function for gwpopulation's HyperparameterLikelihood and RateLikelihood."""

import math
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, get_args

import numpy as np

from gwpdet.answers import Answer, Note, note
from gwpdet.emulator import Emulator
from gwpdet.errors import InvalidInputError
from gwpdet.integrations.gwpopulation_models import Z_MAX, Parameters, SpinMagnitudes, as_number, gwtc3_population
from gwpdet.interface import Interface, warn_of
from gwpdet.populations.reference import FIDUCIAL
from gwpdet.schema import as_given
from gwpdet.selection.requests import EfficiencyRequest

__all__ = ["SelectionFunction", "gwtc3_population"]

_PLANCK15 = {"H0": 67.74, "Om0": 0.3075}  # as gwpopulation has it, without radiation or neutrinos
_COSMOLOGICAL = ("H0", "Om0", "w0", "Xi0", "n")
# What samplers and gwpopulation keep beside the hyperparameters.
_BOOKKEEPING = re.compile(
    r"(log_?(10)?_?)?(rate|likelihood|prior)|(ln_bf|var)_\d+|(selection_?)?(variance)?|pdet_n_effective|surveyed_hypervolume"
)


class _Watched(Mapping[str, Any]):
    """Parameters that remember which of them were read."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters, self.unread = parameters, set(parameters.keys())

    def __getitem__(self, name: str) -> Any:
        self.unread.discard(name)
        return self._parameters[name]

    def __contains__(self, name: object) -> bool:
        return name in self._parameters

    def __iter__(self) -> Iterator[str]:
        return iter(self._parameters.keys())

    def __len__(self) -> int:
        return len(self._parameters)

    def copy(self) -> dict[str, Any]:
        return dict(self)


class SelectionFunction:
    """Takes the place of ResamplingVT. `backend` is an Emulator or a Client, and `options` are those of /efficiency.

    `population` turns gwpopulation's parameters into one of ours. Without it, `z_max` must be the redshift model's own,
    and `spin_magnitudes` says whose mu_chi and sigma_chi they are. H0, Om0, w0, Xi0 and n move the cosmology. Any other
    parameter that is not read gives a warning, unless it is in `ignore`. It can be pickled, and traced by JAX.
    """

    def __init__(
        self,
        backend: Interface | None = None,
        population: Callable[[Parameters], Mapping[str, Any]] | None = None,
        *,
        z_max: float = Z_MAX,
        spin_magnitudes: SpinMagnitudes | None = None,
        ignore: Collection[str] = (),
        **options: Any,
    ) -> None:
        self._backend, self._options = backend or Emulator(), {"cosmology": _PLANCK15} | options
        if spin_magnitudes not in (None, *get_args(SpinMagnitudes)):
            raise InvalidInputError(f"must be one of {get_args(SpinMagnitudes)}", field="spin_magnitudes")
        # A wrong setting must stop the analysis now, and not pass for a rejected sample at every step.
        settings = {name: value for name, value in self._options.items() if value is not None}
        request = EfficiencyRequest.parse(as_given({"hyperparameters": FIDUCIAL | {"z_max": z_max}} | settings))
        self._cosmology = as_given(request.cosmology)
        self._population = population or partial(gwtc3_population, z_max=z_max, spin_magnitudes=spin_magnitudes)
        self._ignored, self._warned = set(ignore), set[str]()
        self._last: tuple[Any, Answer] | None = None

    def _request(self, parameters: Parameters) -> dict[str, Any]:
        watched = _Watched(parameters)
        request = {"population": self._population(watched)}
        sampled = (name for name in _COSMOLOGICAL if name in watched and name not in self._ignored)
        if numbers := {name: as_number(watched[name]) for name in sampled if name != "n" or "Xi0" in watched}:
            if not isinstance(self._cosmology, dict):
                raise InvalidInputError(
                    "must be given as H0 and Om0, for sampled numbers to move it", field="cosmology"
                )
            request["cosmology"] = self._cosmology | numbers
        if unread := sorted(name for name in watched.unread - self._ignored if not _BOOKKEEPING.fullmatch(name)):
            advice = "If they shape the population, pass your own `population` function; if not, list them in `ignore`."
            self._warn([note("parameters_ignored", f"ξ does not depend on {', '.join(unread)}. {advice}")])
        return request

    def _warn(self, notes: Iterable[Note]) -> None:
        fresh = [one for one in notes if one.code not in self._warned]
        self._warned |= {one.code for one in fresh}
        warn_of(fresh)

    def answer(self, parameters: Parameters) -> Answer:
        """The whole answer of /efficiency, with `model_error` and `by_run`. Each kind of note warns once."""
        return self._answer(self._request(parameters))

    def _answer(self, request: dict[str, Any]) -> Answer:
        request = as_given(request)
        if self._last is None or self._last[0] != request:
            self._last = request, self._backend.efficiency(**self._options | request)
            self._warn(self._last[1].notes)
        return self._last[1]

    def _figures(self, request: dict[str, Any]) -> tuple[float, float, float]:
        """ξ, its variance and the hypervolume. ξ is zero where a number is out of range."""
        try:
            answer = self._answer(request)
        except InvalidInputError as error:
            if not all(
                fault.code == "out_of_range" and (fault.field or "").startswith(tuple(request))
                for fault in error.errors
            ):
                raise  # a misspelt name is a mistake in the analysis
            return 0.0, 0.0, math.nan
        return answer.efficiency, answer.error**2, (answer.sensitive_vt or math.nan) / (answer.efficiency or math.nan)

    def _traced_figures(self, parameters: Parameters) -> tuple[Any, Any, Any]:
        from gwpdet.integrations.jax.traced_selection import traced_figures

        return traced_figures(self._backend, self._options, self._request(parameters), self._figures)

    def __call__(self, parameters: Parameters) -> tuple[Any, Any]:
        """ξ and its variance. Where ξ is 0 or a number is out of range, infinity, which gwpopulation rejects."""
        if _is_traced(parameters):
            import jax.numpy as jnp

            efficiency, variance, _ = self._traced_figures(parameters)
            return jnp.where(efficiency > 0, efficiency, jnp.inf), jnp.where(efficiency > 0, variance, 0.0)
        efficiency, variance, _ = self._figures(self._request(parameters))
        return np.float64(efficiency or math.inf), np.float64(variance)

    def detection_efficiency(self, parameters: Parameters) -> tuple[float, float]:
        if _is_traced(parameters):
            return self._traced_figures(parameters)[:2]
        answer = self.answer(parameters)
        return answer.efficiency, answer.error**2

    def surveyed_hypervolume(self, parameters: Parameters) -> float:
        """In Gpc³ yr, for the rate at z = 0."""
        if _is_traced(parameters):
            return self._traced_figures(parameters)[2]
        answer = self.answer(parameters)
        return answer.sensitive_vt / answer.efficiency


def _is_traced(parameters: Parameters) -> bool:
    return any(type(parameters[name]).__name__.endswith("Tracer") for name in parameters.keys())  # noqa: SIM118 (a Series)
