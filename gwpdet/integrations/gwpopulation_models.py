"""gwpopulation's usual models, known by the names of their parameters, as populations of ours."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, Literal

from gwpdet.arrays import namespace_of
from gwpdet.errors import AssumptionWarning, InvalidInputError
from gwpdet.populations.population import MODELS

Parameters = Mapping[str, Any]
SpinMagnitudes = Literal["beta", "truncated_normal"]
Z_MAX = 2.3  # gwpopulation's default
_LARGEST_VARIANCE = 0.25  # of anything that lies between 0 and 1
# Of models that are not translated: separate spins for each body, other mass models, and the nodes of splines.
_UNTRANSLATED = re.compile(
    r"(alpha_chi|beta_chi|mu_chi|sigma_chi|amax|sigma|mu)_[12]|break_fraction|f?(m|mass|a|cos_tilt|z|redshift|q)_?\d+"
)


def gwtc3_population(
    parameters: Parameters, z_max: float = Z_MAX, spin_magnitudes: SpinMagnitudes | None = None
) -> dict[str, Any]:
    """Spins and tilts that are left out are uniform and isotropic.

    Masses are SinglePeakSmoothedMassDistribution, or GWTC-4's two models. Magnitudes are iid_spin_magnitude_beta, by
    alpha_chi and beta_chi, or as `spin_magnitudes` says of mu_chi and sigma_chi. Tilts are
    iid_spin_orientation_gaussian_isotropic. gaussian_chi_eff and GaussianChiEffChiP set both. Redshifts are
    PowerLawRedshift or MadauDickinsonRedshift.
    """
    mass = _mass(parameters)
    for name in parameters:
        if name not in mass and (_UNTRANSLATED.fullmatch(name) or name == "lam_1"):
            raise InvalidInputError(
                "is of a model that is not translated; pass your own `population` function", field=name
            )
    if "z_peak" in parameters:
        redshift = _model("redshift", "madau_dickinson", parameters)
    else:
        redshift = {"model": "power_law", "kappa": _pick(parameters, "lamb")["lamb"]}
    if "mu_chi_eff" in parameters:
        spins = {"spin": _model("spin", "gaussian_chi_eff" + "_chi_p" * ("mu_chi_p" in parameters), parameters)}
    else:
        tilt = _model("tilt", "gwtc3_mixture" if "xi_spin" in parameters else "isotropic", parameters)
        spins = {"spin": _magnitudes(parameters, spin_magnitudes, mass["model"]), "tilt": tilt}
    return {"mass": mass, **spins, "redshift": redshift | {"z_max": z_max}}


def as_number(value: Any) -> Any:
    return value if type(value).__name__.endswith("Tracer") else float(value)


def _pick(parameters: Parameters, *names: str) -> dict[str, Any]:
    if missing := [name for name in names if name not in parameters]:
        raise InvalidInputError("missing; for other models, pass your own `population` function", field=missing[0])
    return {name: as_number(parameters[name]) for name in names}


def _model(part: str, name: str, parameters: Parameters, **defaults: float) -> dict[str, Any]:
    """One of ours whose parameters have gwpopulation's names."""
    fields = {key: field for key, field in MODELS[part][name].model_fields.items() if key not in ("model", "z_max")}
    wanted = (
        key for key, field in fields.items() if key in parameters or (field.is_required() and key not in defaults)
    )
    return {"model": name, **defaults, **_pick(parameters, *wanted)}


def _mass(parameters: Parameters) -> dict[str, Any]:
    if "beta_pair_1" in parameters:
        return _model("mass", "power_law_dip_break", parameters)
    if "lam_0" in parameters:
        return _model("mass", "gwtc4_broken_power_law_two_peaks", parameters)
    return _model("mass", "gwtc3_power_law_peak", parameters, delta_m=0.0)


def _magnitudes(parameters: Parameters, told: SpinMagnitudes | None, masses: str) -> dict[str, Any]:
    amax = as_number(parameters.get("amax", 1))
    if told == "truncated_normal":
        if namespace_of(amax).__name__ == "numpy" and amax != 1:
            raise InvalidInputError("is not translated for a truncated normal, which ends at 1", field="amax")
        return _model("spin", "truncated_normal", parameters)
    if "alpha_chi" in parameters:
        for derived in ("mu_chi", "sigma_chi"):  # gwpopulation's conversion leaves them beside its results
            parameters.get(derived)
        return _model("spin", "beta", parameters)
    if "mu_chi" not in parameters:
        return {"model": "uniform", "a1_max": amax, "a2_max": amax}
    mean, variance = _pick(parameters, "mu_chi", "sigma_chi").values()
    if told is None:
        advice = 'say which with spin_magnitudes="beta" or "truncated_normal"'
        if masses != "gwtc3_power_law_peak" or (isinstance(variance, float) and variance > _LARGEST_VARIANCE):
            raise InvalidInputError(
                f"is a beta's variance in GWTC-3, and a normal's width in GWTC-4; {advice}", field="sigma_chi"
            )
        message = (
            "beta_spins_assumed: mu_chi and sigma_chi were read as a beta's mean and variance, "
            f"not a normal's; {advice}."
        )
        warnings.warn(message, AssumptionWarning, stacklevel=2)
    total = mean * (amax - mean) / (variance + 1e-30) - 1
    return {"model": "beta", "amax": amax, "alpha_chi": total * mean / amax, "beta_chi": total * (1 - mean / amax)}
