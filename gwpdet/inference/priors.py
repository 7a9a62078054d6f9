"""A population with a prior in place of each number that is to be fitted."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.hyperposteriors import with_values
from gwpdet.populations.density import Density
from gwpdet.populations.parameters import NumberPath
from gwpdet.requests import EfficiencyRequest

Values = dict[str, Any]  # by the parameter's name, such as "redshift.kappa"; each is a number, an array or a tracer

_FAMILIES = {
    "uniform": "its lowest and highest value",
    "log_uniform": "its lowest and highest value, both above zero",
    "normal": "its mean and its standard deviation",
}
_TRIAL_DRAWS = 1024
_ROUNDING = 1e-6  # A width's prior may start at 0, though the narrowest that a model takes is slightly more.


class Prior(NamedTuple):
    """The prior of one number. A normal's two numbers are its mean and width, and the others' are their ends."""

    family: str
    first: float
    second: float

    def quantile(self, u: Array) -> Array:
        """Return the value below which the shares `u` of the prior lie."""
        if self.family == "uniform":
            return self.first + (self.second - self.first) * u
        if self.family == "log_uniform":
            return self.first * (self.second / self.first) ** u
        return self.first + self.second * ndtri(np.clip(u, 1e-12, 1 - 1e-12))


class AllowedDraws(NamedTuple):
    """Draws from the prior that give a possible population, as points in the unit cube, and their share of all."""

    points: Array
    share: float
    share_error: float


class PopulationPrior:
    """All the populations and cosmologies that a fit may reach, and the prior over them.

    Args:
        population: A population as a request states it, with an object such as {"uniform": [0, 5]} in place of each
            number to fit. Or a Density.
        cosmology: A cosmology as a request states it, whose numbers may be priors too.
        density_priors: For a Density, the priors or fixed values of its function's parameters, by name.
    """

    # Lighter bodies, in solar masses, are no part of this population, even if its prior reaches them.
    lightest_body = 0.0

    def __init__(self, population: Any, cosmology: Any, density_priors: Mapping[str, Any] | None = None) -> None:
        self.density = population if isinstance(population, Density) else None
        if self.density is None and density_priors is not None:
            message = "are for a Density. In a built-in population, put each prior in the place of its number"
            raise InvalidInputError(message, field="priors")
        self.template = population if self.density is None else self.density.parameters | dict(density_priors or {})
        self.cosmology_template = cosmology

        population_priors = dict(_priors_in(self.template, ()))
        self._paths = {_name_of(path): path for path in population_priors}
        cosmology_priors = dict(_priors_in(cosmology, ("cosmology",)))
        self.fits_cosmology = bool(cosmology_priors)
        self.priors = {_name_of(path): prior for path, prior in (population_priors | cosmology_priors).items()}
        self.population_names = list(self._paths)
        self.cosmology_names = [_name_of(path) for path in cosmology_priors]
        if not self.priors:
            message = 'has nothing to fit; put a prior, such as {"uniform": [0, 5]}, in the place of a number'
            raise InvalidInputError(message, field="population" if self.density is None else "priors")

    def values_at(self, points: Array) -> Values:
        """Return each parameter's values at some `points` of the unit cube, which have an axis for each prior."""
        return {name: prior.quantile(points[..., axis]) for axis, (name, prior) in enumerate(self.priors.items())}

    def allows(self, values: Values) -> Array:
        """Return where the prior has weight at these `values`, apart from the constraints of the population itself."""
        return np.ones(np.shape(next(iter(values.values()))), dtype=bool)

    def population_at(self, values: Values) -> Any:
        """Return the population at one set of `values`, as a request states it. The values may be traced."""
        filled = with_values(self.template, {name: values[name] for name in self.population_names})
        return filled if self.density is None else self.density.at(**filled)

    def cosmology_at(self, values: Values) -> Any:
        """Return the cosmology at one set of `values`, as a request states it. The values may be traced."""
        numbers = {name: values[name] for name in self.cosmology_names}
        return with_values({"cosmology": self.cosmology_template}, numbers)["cosmology"]

    def request_at(self, values: Values) -> EfficiencyRequest:
        """Return the validated population and cosmology at one set of plain `values`."""
        values = {name: float(value) for name, value in values.items()}
        request = EfficiencyRequest.parse(
            {"population": self.population_at(values), "cosmology": self.cosmology_at(values)}
        )
        if request.is_list:
            raise InvalidInputError(
                "must be one population, with a number or a prior for each parameter", field="population"
            )
        return request

    def allowed_draws(self, seed: int) -> AllowedDraws:
        """Return draws from the prior, for a `seed`, that give possible populations. If none does, say why not."""
        points = qmc.Sobol(len(self.priors), seed=seed).random(_TRIAL_DRAWS)
        allowed = []
        refusal = InvalidInputError("its priors allow no population", field="population")
        for point in points[self.allows(self.values_at(points))]:
            try:
                request = self.request_at(self.values_at(point))
            except InvalidInputError as error:
                refusal = error
            else:
                allowed.append(point)
        if not allowed:
            raise refusal
        self._require_priors_within_range(request.stated)
        share = len(allowed) / _TRIAL_DRAWS
        return AllowedDraws(np.array(allowed), share, float(np.sqrt(share * (1 - share) / _TRIAL_DRAWS)))

    def _require_priors_within_range(self, population: Any) -> None:
        """Refuse a uniform prior that reaches past what its number can be, as it would not be the prior in use."""
        for name, path in self._paths.items():
            prior = self.priors.get(name)
            if prior is None or prior.family == "normal":
                continue
            lowest, highest = population.range_of(path)
            if prior.first < lowest - _ROUNDING or prior.second > highest + _ROUNDING:
                message = f"its prior must lie from {lowest:g} to {highest:g}, not {prior.first:g} to {prior.second:g}"
                raise InvalidInputError(message, field=name, fault="out_of_range")

    def description(self) -> dict[str, Any]:
        """Return each prior as a user would write it."""
        return {name: {prior.family: [prior.first, prior.second]} for name, prior in self.priors.items()}


def _name_of(path: NumberPath) -> str:
    return ".".join(map(str, path))


def _priors_in(tree: Any, path: NumberPath) -> Iterator[tuple[NumberPath, Prior]]:
    """Yield each prior within nested dictionaries and lists, with its path from the top."""
    if isinstance(tree, list | tuple):
        for place, item in enumerate(tree):
            yield from _priors_in(item, (*path, place))
    elif isinstance(tree, Mapping):
        # No model or cosmology is an object that holds just one list, so this must be meant as a prior.
        is_one_list = len(tree) == 1 and isinstance(next(iter(tree.values())), list | tuple) and "mixture" not in tree
        if path and (is_one_list or tree.keys() & _FAMILIES.keys()):
            yield path, _parse_prior(tree, _name_of(path))
            return
        for name, item in tree.items():
            yield from _priors_in(item, (*path, name))


def _parse_prior(written: Mapping[str, Any], name: str) -> Prior:
    family, numbers = next(iter(written.items()))
    if len(written) > 1 or family not in _FAMILIES:
        message = f"its prior must be one of {', '.join(_FAMILIES)}, not {excerpt(', '.join(map(str, written)))}"
        raise InvalidInputError(message, field=name)

    refusal = InvalidInputError(f"its {family} prior needs {_FAMILIES[family]}, not {excerpt(numbers)}", field=name)
    try:
        first, second = map(float, numbers)
    except (TypeError, ValueError):
        raise refusal from None
    is_possible = {"uniform": first < second, "log_uniform": 0 < first < second, "normal": second > 0}[family]
    if not (is_possible and np.isfinite([first, second]).all()):
        raise refusal
    return Prior(family, first, second)
