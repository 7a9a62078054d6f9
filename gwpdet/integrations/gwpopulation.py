"""A selection function for gwpopulation's HyperparameterLikelihood and RateLikelihood."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from gwpdet.answers import Answer
from gwpdet.emulator import Emulator
from gwpdet.errors import InvalidInputError
from gwpdet.interface import Interface, warn_of
from gwpdet.schema import plain

Parameters = Mapping[str, Any]
_Z_MAX = 2.3  # gwpopulation's default
_PLANCK15 = {"H0": 67.74, "Om0": 0.3075}  # as gwpopulation has it, without radiation or neutrinos
_MASS = ("alpha", "beta", "mmin", "mmax", "lam", "mpp", "sigpp")


def gwtc3_population(parameters: Parameters, z_max: float = _Z_MAX) -> dict[str, Any]:
    """gwpopulation's usual models, known by their parameters. Spins and tilts left out are uniform and isotropic.

    Masses are SinglePeakSmoothedMassDistribution. Spins are iid_spin_magnitude_beta, by alpha_chi and beta_chi, or by
    the mean mu_chi and the variance sigma_chi. Tilts are iid_spin_orientation_gaussian_isotropic. Redshifts are
    PowerLawRedshift or MadauDickinsonRedshift.
    """

    def pick(*names: str) -> dict[str, float]:
        if missing := [name for name in names if name not in parameters]:
            raise InvalidInputError("missing; for other models, pass your own `population` function", field=missing[0])
        return {name: float(parameters[name]) for name in names}

    for name in (
        "alpha_chi_1",
        "mu_chi_1",
        "sigma_1",
        "mu_chi_eff",
        "mu_chi_p",
        "lam_1",
        "gaussian_mass_maximum",
    ):
        if name in parameters:
            raise InvalidInputError(
                "is of a model that is not translated; pass your own `population` function", field=name
            )
    mass = {"model": "gwtc3_power_law_peak", "delta_m": float(parameters.get("delta_m", 0)), **pick(*_MASS)}
    spin: dict[str, Any] = {"model": "uniform"}
    amax = float(parameters.get("amax", 1))
    if "alpha_chi" in parameters:
        spin = {"model": "beta", "amax": amax, **pick("alpha_chi", "beta_chi")}
    elif "mu_chi" in parameters:
        mean, variance = pick("mu_chi", "sigma_chi").values()
        total = mean * (amax - mean) / variance - 1 if variance > 0 else -1
        spin = {"model": "beta", "amax": amax, "alpha_chi": total * mean / amax, "beta_chi": total * (1 - mean / amax)}
    tilt: dict[str, Any] = (
        {"model": "gwtc3_mixture", **pick("xi_spin", "sigma_spin")}
        if "xi_spin" in parameters
        else {"model": "isotropic"}
    )
    if "xi_spin" in parameters and "mu_spin" in parameters:
        tilt = tilt | pick("mu_spin")
    if "z_peak" in parameters:
        redshift = {"model": "madau_dickinson", **pick("gamma", "kappa", "z_peak")}
    else:
        redshift = {"model": "power_law", "kappa": pick("lamb")["lamb"]}
    return {"mass": mass, "spin": spin, "tilt": tilt, "redshift": redshift | {"z_max": z_max}}


class SelectionFunction:
    """Takes the place of ResamplingVT. `backend` is an Emulator or a Client, and `options` are those of /efficiency.

    `population` turns gwpopulation's parameters into one of ours. Without it, `z_max` must be the redshift model's own.
    """

    def __init__(
        self,
        backend: Interface | None = None,
        population: Callable[[Parameters], Mapping[str, Any]] | None = None,
        *,
        z_max: float = _Z_MAX,
        **options: Any,
    ) -> None:
        self._backend, self._options = backend or Emulator(), {"cosmology": _PLANCK15} | options
        self._population = population or (lambda parameters: gwtc3_population(parameters, z_max))
        self._last: tuple[Any, Answer] | None = None
        self._warned: set[str] = set()

    def answer(self, parameters: Parameters) -> Answer:
        """The whole answer of /efficiency, with `model_error` and `by_run`. Each kind of note warns once."""
        population = plain(self._population(parameters))
        if self._last is None or self._last[0] != population:
            self._last = population, self._backend.efficiency(population=population, **self._options)
            warn_of(note for note in self._last[1].notes if note.code not in self._warned)
            self._warned |= {note.code for note in self._last[1].notes}
        return self._last[1]

    def __call__(self, parameters: Parameters) -> tuple[Any, Any]:
        """ξ and its variance. Where ξ is 0 or a number is out of range, infinity, which gwpopulation rejects."""
        try:
            efficiency, variance = self.detection_efficiency(parameters)
        except InvalidInputError as error:
            if not all(_is_about_a_value(fault.message) for fault in error.errors):
                raise
            efficiency, variance = 0.0, 0.0
        return np.float64(efficiency or math.inf), np.float64(variance)

    def detection_efficiency(self, parameters: Parameters) -> tuple[float, float]:
        answer = self.answer(parameters)
        return answer.efficiency, answer.error**2

    def surveyed_hypervolume(self, parameters: Parameters) -> float:
        """In Gpc³ yr, for the rate at z = 0."""
        answer = self.answer(parameters)
        return answer.sensitive_vt / answer.efficiency


def _is_about_a_value(message: str) -> bool:
    """A misspelt name is a mistake in the analysis, and must not pass for a rejected sample."""
    return any(words in message for words in ("than or equal to", " must ", "finite number"))
