"""From gwpopulation's parameters, and the names of their models, to a population of ours."""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import Field

from gwpdet.arrays import is_tracer, namespace_of
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.populations import population as _population  # noqa: F401 (importing it offers every built-in model)
from gwpdet.populations.registry import MODELS
from gwpdet.populations.samples import as_rows
from gwpdet.schema import Schema, has_unit

Parameters = Mapping[str, Any]
Z_MAX = 2.3  # gwpopulation's default
# What samplers and gwpopulation keep beside the hyperparameters.
BOOKKEEPING = re.compile(
    r"(log_?(10)?_?)?(rate|likelihood|prior)|(ln_bf|var)_\d+|(selection_?)?(variance)?"
    r"|(pdet|min_event)_n_effective|surveyed_hypervolume|normalization|n_events|index|unnamed: \d+",
    re.IGNORECASE,
)
_GWPOPULATIONS_OWN = ("lamb", "amax", "mu_chi", "sigma_chi", "rate")  # beside the names of our models' fields
PARAMETER_NAMES = {
    *_GWPOPULATIONS_OWN,
    *(name for models in MODELS.values() for model in models.values() for name in model.model_fields),
} - {"model", "pairing"}
_BY_LOWER_CASE = {name.lower(): name for name in PARAMETER_NAMES}
_STARTS_WITH_A_NUMBER = re.compile(r"\s*[+-]?\.?\d[\d.,eE+-]*(\s|$)")
_Choice = Annotated[str | dict[str, Any], Field(description="A model's name, or its `model` and some fixed numbers")]


class PopulationModels(Schema):
    """The models behind a flat table of hyperposterior samples, whose columns have gwpopulation's names."""

    mass: _Choice
    spin: _Choice = "uniform"
    tilt: _Choice | None = Field(None, description="By default isotropic")
    redshift: _Choice = Field("power_law", description=f"A power law's usual_z_max is gwpopulation's {Z_MAX}")
    ignore: list[str] = Field([], description="Columns that do not shape the population")


class Watched(Mapping[str, Any]):
    """A mapping that remembers which of its keys were read."""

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


def from_table(table: Any, models: PopulationModels) -> tuple[Any, Any]:
    """A population for each row, and the rates at z = 0 if there is a column `rate`."""
    rows = as_rows(table)
    if not (isinstance(rows, dict) or (isinstance(rows, list) and all(isinstance(row, dict) for row in rows))):
        raise InvalidInputError("must be a table of samples, as population_models is given", field="population")
    populations, rates = [], []
    for number, row in enumerate(rows if isinstance(rows, list) else [rows]):
        row = _in_our_letter_case({name: value for name, value in row.items() if name not in models.ignore})
        parameters = Watched(row)
        try:
            populations.append(translated(parameters, {part: getattr(models, part) for part in MODELS}))
        except InvalidInputError as error:
            raise error.from_faults(fault._replace(row=number) for fault in error.errors) from None
        for name in sorted(parameters.unread, key=str):
            is_a_label = isinstance(row[name], str) and not _STARTS_WITH_A_NUMBER.match(row[name])
            if not (BOOKKEEPING.fullmatch(str(name)) or is_a_label):
                message = "is no parameter of these models; name the right ones, or list it in population_models.ignore"
                raise InvalidInputError(message, field=str(name)[:80], fault="unknown_field")
        rates += [{"value": row["rate"]}] if "rate" in row else []
    return (populations, rates or None) if isinstance(rows, list) else (populations[0], next(iter(rates), None))


def _in_our_letter_case(row: dict[Any, Any]) -> dict[Any, Any]:
    """Return a `row` with ALPHA as alpha, and so on. A name stays as it is if the row has our spelling of it too."""
    ours = {name: _BY_LOWER_CASE.get(str(name).lower(), name) for name in row}
    return {name if ours[name] in row else ours[name]: value for name, value in row.items()}


def translated(parameters: Parameters, models: Mapping[str, Any]) -> dict[str, Any]:
    """`models` has each part's name, or its `model` with fixed numbers, for which `parameters` is not read."""
    population = {}
    for part, choice in models.items():
        if choice is not None:
            fixed = {"model": choice} if isinstance(choice, str) else choice
            if not isinstance(fixed.get("model"), str) or fixed["model"] not in MODELS[part]:
                message = f"must be one of {list(MODELS[part])}, not {excerpt(fixed.get('model'))}"
                raise InvalidInputError(message, field=f"population_models.{part}")
            population[part] = _part(part, fixed, parameters)
    return population


def _part(part: str, fixed: dict[str, Any], parameters: Parameters) -> dict[str, Any]:
    name = fixed["model"]
    own = _converted(part, name, fixed, parameters) | fixed
    fields = MODELS[part][name].model_fields
    wanted = (key for key, field in fields.items() if key not in own and (key in parameters or field.is_required()))
    own = pick(parameters, *wanted) | own
    if name == "gaussian_chi_eff_chi_p":
        # gwpopulation's exponent divides by 1 − ρ where a bivariate normal's has 1 − ρ², which narrows both widths.
        widths = pick({"spin_covariance": 0.0} | own, "spin_covariance", "sigma_chi_eff", "sigma_chi_p")
        correlation = widths.pop("spin_covariance")
        if is_tracer(correlation) or correlation > -1:
            own |= {key: width / (1 + correlation) ** 0.5 for key, width in widths.items()}
    return own


def _converted(part: str, name: str, fixed: dict[str, Any], parameters: Parameters) -> dict[str, Any]:
    """The numbers whose name, meaning or default is not gwpopulation's."""
    if part == "redshift":
        slope = {"kappa": pick(parameters, "lamb")["lamb"]} if name == "power_law" and "kappa" not in fixed else {}
        return slope | ({"usual_z_max": Z_MAX} if name == "power_law" else {})
    if name == "gwtc3_power_law_peak" and "delta_m" not in parameters:
        return {"delta_m": 0.0}
    if part != "spin" or name not in ("uniform", "truncated_normal", "beta"):
        return {}
    amax = pick({"amax": fixed.get("amax", parameters.get("amax", 1))}, "amax")["amax"]
    if name == "uniform":
        return {"a1_max": amax, "a2_max": amax}
    # gwpopulation's conversion leaves a beta's two forms side by side, whichever model they were for.
    moments, shapes = ([parameters.get(f"{x}_chi") for x in pair] for pair in (("mu", "sigma"), ("alpha", "beta")))
    if name == "truncated_normal":
        if namespace_of(amax).__name__ == "numpy" and amax != 1:
            raise InvalidInputError("is not translated for a truncated normal, which ends at 1", field="amax")
        return {}
    if shapes[0] is not None or moments[0] is None:
        return {}
    mean, variance = pick(parameters, "mu_chi", "sigma_chi").values()
    total, share = mean * (amax - mean) / (variance + 1e-30) - 1, mean / (amax + 1e-30)
    return {"amax": amax, "alpha_chi": total * share, "beta_chi": total * (1 - share)}


def as_number(value: Any) -> Any:
    """A float, or a tracer or a quantity, which the population's schema deals with."""
    return value if is_tracer(value) or has_unit(value) else float(value)


def pick(parameters: Parameters, *names: str) -> dict[str, Any]:
    picked = {}
    for name in names:
        if name not in parameters:
            message = "missing; for a model that we do not ship, use a density"
            raise InvalidInputError(message, field=name, fault="missing")
        try:
            picked[name] = as_number(parameters[name])
        except (TypeError, ValueError, OverflowError):
            message = f"must be a number, not {excerpt(parameters[name])}"
            raise InvalidInputError(message, field=name, fault="wrong_type") from None
    return picked
