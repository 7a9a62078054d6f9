"""Translate gwpopulation's hyperparameters into a population of ours.

gwpopulation keeps all the hyperparameters in one flat mapping, and a table of its samples has a column for each. The
user names a model for each part of the population, and each model then picks its own numbers out of the mapping.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from gwpdet.arrays import TINY, is_tracer, namespace_of
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.populations import population as _population  # noqa: F401 (importing it offers every built-in model)
from gwpdet.populations.registry import MODELS
from gwpdet.populations.samples import as_rows
from gwpdet.schema import Schema, has_unit

FlatHyperparameters = Mapping[str, Any]  # gwpopulation's flat mapping of hyperparameters
GWPOPULATION_Z_MAX = 2.3  # where gwpopulation ends a power law by default

# This matches the names of the columns that samplers and gwpopulation keep beside the hyperparameters.
BOOKKEEPING = re.compile(
    r"(log_?(10)?_?)?(rate|likelihood|prior)"  # such as rate, log_10_rate and log_likelihood
    r"|(ln_bf|var)_\d+"  # each event's Bayes factor and its variance
    r"|(selection_?)?(variance)?"  # which also matches a column with no name
    r"|(pdet|min_event)_n_effective|surveyed_hypervolume|normalization|n_events"
    r"|index|unnamed: \d+",  # the row numbers that pandas writes
    re.IGNORECASE,
)
_STARTS_WITH_A_NUMBER = re.compile(r"\s*[+-]?\.?\d[\d.,eE+-]*(\s|$)")
_LONGEST_NAME_SHOWN = 80  # in an error about a column


def _parameter_names() -> set[str]:
    """Return the names that a column of hyperparameters may have: gwpopulation's, and those of our models' fields."""
    names = {"lamb", "amax", "mu_chi", "sigma_chi", "rate"}
    for models_of_a_part in MODELS.values():
        for model in models_of_a_part.values():
            names.update(model.model_fields)
    return names - {"model", "pairing"}  # these two are words, and not numbers


PARAMETER_NAMES = _parameter_names()
_NAME_BY_LOWER_CASE = {name.lower(): name for name in PARAMETER_NAMES}
_Choice = Annotated[str | dict[str, Any], Field(description="A model's name, or its `model` and some fixed numbers")]


class PopulationModels(Schema):
    """The models behind a flat table of hyperposterior samples, whose columns have gwpopulation's names."""

    mass: _Choice
    spin: _Choice = "uniform"
    tilt: _Choice | None = Field(None, description="By default isotropic")
    redshift: _Choice = Field(
        "power_law", description=f"A power law's usual_z_max is gwpopulation's {GWPOPULATION_Z_MAX}"
    )
    ignore: list[str] = Field([], description="Columns that do not shape the population")


class WatchedMapping(Mapping[str, Any]):
    """A mapping that remembers which of its values were read. Asking whether it has a key does not count as reading.

    Args:
        parameters: The mapping to watch.

    Attributes:
        unread: The keys whose values nothing has read yet.
    """

    def __init__(self, parameters: FlatHyperparameters) -> None:
        self._parameters = parameters
        self.unread = set(parameters.keys())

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
        """Return a plain dictionary, as `dict.copy` would. Every value then counts as read."""
        return dict(self)


def from_table(table: Any, models: PopulationModels) -> tuple[Any, Any]:
    """Translate a table of hyperposterior samples. A column of numbers that no model reads is refused.

    Args:
        table: A mapping of columns, a list of rows, or one row, with gwpopulation's names. It is not yet validated.
        models: The model of each part of the population.

    Returns:
        The populations, and their rates at z = 0 if the table has a column `rate`, or else None. Both are as a request
        states them: lists for a table, and single ones for one row.
    """
    rows = as_rows(table)
    is_one_row = isinstance(rows, dict)
    if is_one_row:
        rows = [rows]
    if not (isinstance(rows, list) and all(isinstance(row, dict) for row in rows)):
        raise InvalidInputError("must be a table of samples, as population_models is given", field="population")

    choices = {part: getattr(models, part) for part in MODELS}
    populations = []
    rates = []
    for number, whole_row in enumerate(rows):
        row = _in_our_letter_case({name: value for name, value in whole_row.items() if name not in models.ignore})
        parameters = WatchedMapping(row)
        try:
            populations.append(translate_population(parameters, choices))
        except InvalidInputError as error:
            raise error.from_faults(fault._replace(row=number) for fault in error.errors) from None
        _refuse_unread_parameters(row, parameters.unread)
        if "rate" in row:
            rates.append({"value": row["rate"]})

    if is_one_row:
        return populations[0], rates[0] if rates else None
    return populations, rates or None


def _in_our_letter_case(row: dict[Any, Any]) -> dict[Any, Any]:
    """Return a `row` with ALPHA as alpha, and so on. A name stays as it is if another column has our spelling of it."""
    renamed = {}
    for name, value in row.items():
        our_name = _NAME_BY_LOWER_CASE.get(str(name).lower(), name)
        is_taken = our_name in row or our_name in renamed
        renamed[name if is_taken else our_name] = value
    return renamed


def _refuse_unread_parameters(row: dict[Any, Any], unread: set[str]) -> None:
    """Raise an error for a column that no model read, unless it is a label or a sampler's bookkeeping.

    Such a column most likely belongs to a model that the user forgot to name.
    """
    for name in sorted(unread, key=str):
        is_a_label = isinstance(row[name], str) and not _STARTS_WITH_A_NUMBER.match(row[name])
        if not (is_a_label or BOOKKEEPING.fullmatch(str(name))):
            message = "is no parameter of these models; name the right ones, or list it in population_models.ignore"
            raise InvalidInputError(message, field=str(name)[:_LONGEST_NAME_SHOWN], fault="unknown_field")


def translate_population(parameters: FlatHyperparameters, models: Mapping[str, Any]) -> dict[str, Any]:
    """Return the population that some hyperparameters of gwpopulation describe, as a request states it.

    Args:
        parameters: The hyperparameters, with gwpopulation's names and meanings.
        models: Maps each part ("mass", "spin", "tilt" or "redshift") to the name of its model, or to None to leave it
            out. In place of a name it may have a mapping of `model` and some fixed numbers, which are then not looked
            for in `parameters`.
    """
    population = {}
    for part, choice in models.items():
        if choice is None:
            continue
        fixed = {"model": choice} if isinstance(choice, str) else choice
        model_name = fixed.get("model")
        if not isinstance(model_name, str) or model_name not in MODELS[part]:
            message = f"must be one of {list(MODELS[part])}, not {excerpt(model_name)}"
            raise InvalidInputError(message, field=f"population_models.{part}")
        population[part] = _translated_part(part, fixed, parameters)
    return population


def _translated_part(part: str, fixed: dict[str, Any], parameters: FlatHyperparameters) -> dict[str, Any]:
    """Return the fields of one part's model: those that are `fixed`, those that are converted, and the rest by name."""
    model_name = fixed["model"]
    settled = _converted_numbers(part, fixed, parameters) | fixed
    names_to_pick = [
        name
        for name, field in MODELS[part][model_name].model_fields.items()
        if name not in settled and (name in parameters or field.is_required())
    ]
    fields = _pick(parameters, *names_to_pick) | settled
    if model_name == "gaussian_chi_eff_chi_p":
        fields |= _bivariate_normal_widths(fields)
    return fields


def _bivariate_normal_widths(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the true standard deviations of gwpopulation's normal in χ_eff and χ_p.

    Its exponent divides by 1 − ρ where a bivariate normal's has 1 − ρ², which divides both widths by √(1 + ρ).
    """
    correlation = _number(fields, "spin_covariance") if "spin_covariance" in fields else 0.0
    widths = _pick(fields, "sigma_chi_eff", "sigma_chi_p")
    if is_tracer(correlation) or correlation > -1:
        return {name: width / (1 + correlation) ** 0.5 for name, width in widths.items()}
    return {}  # the model refuses such a correlation


def _converted_numbers(part: str, fixed: dict[str, Any], parameters: FlatHyperparameters) -> dict[str, Any]:
    """Return those of a model's numbers whose name, meaning or default is not gwpopulation's."""
    model_name = fixed["model"]
    if part == "redshift" and model_name == "power_law":
        if "kappa" in fixed:
            return {"usual_z_max": GWPOPULATION_Z_MAX}
        return {"kappa": _number(parameters, "lamb"), "usual_z_max": GWPOPULATION_Z_MAX}
    if model_name == "gwtc3_power_law_peak" and "delta_m" not in parameters:
        return {"delta_m": 0.0}
    if part == "spin" and model_name in ("uniform", "truncated_normal", "beta"):
        return _converted_spin_magnitudes(fixed, parameters)
    return {}


def _converted_spin_magnitudes(fixed: dict[str, Any], parameters: FlatHyperparameters) -> dict[str, Any]:
    """Return the converted numbers of a uniform, truncated normal or beta distribution of spin magnitudes."""
    model_name = fixed["model"]
    unchecked_amax = fixed.get("amax", parameters.get("amax", 1))
    amax = _number({"amax": unchecked_amax}, "amax")
    if model_name == "uniform":
        return {"a1_max": amax, "a2_max": amax}

    # gwpopulation's conversion leaves a beta's moments and its shapes side by side, whichever model they were for.
    # All four are read here, so that the pair which is not needed is not refused as unread.
    beta_numbers = {name: parameters.get(name) for name in ("mu_chi", "sigma_chi", "alpha_chi", "beta_chi")}
    if model_name == "truncated_normal":
        if namespace_of(amax) is np and amax != 1:
            raise InvalidInputError("is not translated for a truncated normal, which ends at 1", field="amax")
        return {}
    has_only_moments = beta_numbers["alpha_chi"] is None and beta_numbers["mu_chi"] is not None
    if not has_only_moments:
        return {}

    mean = _number(parameters, "mu_chi")
    variance = _number(parameters, "sigma_chi")  # despite its name
    alpha_plus_beta = mean * (amax - mean) / (variance + TINY) - 1
    scaled_mean = mean / (amax + TINY)
    return {"amax": amax, "alpha_chi": alpha_plus_beta * scaled_mean, "beta_chi": alpha_plus_beta * (1 - scaled_mean)}


def as_number(value: Any) -> Any:
    """Return a value as a float.

    Args:
        value: A hyperparameter. A JAX tracer or a quantity with units is returned as it is, for the schema to handle.
    """
    return value if is_tracer(value) or has_unit(value) else float(value)


def _number(parameters: FlatHyperparameters, name: str) -> Any:
    """Return the parameter with this `name` as a number, or raise an error that names it."""
    if name not in parameters:
        raise InvalidInputError("missing; for a model that we do not ship, use a density", field=name, fault="missing")
    try:
        return as_number(parameters[name])
    except (TypeError, ValueError, OverflowError):
        message = f"must be a number, not {excerpt(parameters[name])}"
        raise InvalidInputError(message, field=name, fault="wrong_type") from None


def _pick(parameters: FlatHyperparameters, *names: str) -> dict[str, Any]:
    """Return the parameters with these `names`, each as a number."""
    return {name: _number(parameters, name) for name in names}
