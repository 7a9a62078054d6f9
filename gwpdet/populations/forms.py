"""The forms in which a request may give its populations and rates, as types for Pydantic to validate.

A population may be a name, its parts, a mixture or a Density. Populations, hyperparameters and rates may each come
alone, in a list, or as a table with a column in place of any number.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, Discriminator, Field, Tag, WrapValidator, model_serializer

from gwpdet.populations.density import Density
from gwpdet.populations.mixture import AnyPopulation, Mixture
from gwpdet.populations.parameters import require
from gwpdet.populations.population import Hyperparameters, Population, as_flat_hyperparameters
from gwpdet.populations.rate import Rate
from gwpdet.populations.samples import MOST_ROWS, as_rows


def one_or_many(value: Any) -> str:
    """Return the tag of the branch of a union that a `value` is meant for: "<many>" for a list, and else "<one>"."""
    return "<many>" if isinstance(value, list) else "<one>"


def _parts_or_mixture(value: Any) -> str:
    """Return the tag of the branch that a population is meant for."""
    is_mixture = isinstance(value, Mixture) or (isinstance(value, dict) and "mixture" in value)
    return "<mixture>" if is_mixture else "<parts>"


def _expand_a_name(value: Any) -> Any:
    """Turn a bare name into the object that a `Population` is validated from."""
    return {"name": value} if isinstance(value, str) else value


def _let_a_density_through(value: Any, validate: Callable[[Any], Any]) -> Any:
    """Validate any population but a Density, which holds a function and has no schema."""
    require(not callable(value), "is a function; give it with its bounds, as gwpdet.Density(function, bounds)")
    return value if isinstance(value, Density) else validate(value)


def _one_or_a_list_of(kind: Any) -> Any:
    """Return the type of a field that takes one of a `kind`, a list of them, or a table that is read as such a list."""
    one = Annotated[kind, Tag("<one>")]
    many = Annotated[list[kind], Field(max_length=MOST_ROWS), Tag("<many>")]
    return Annotated[one | many, Discriminator(one_or_many), BeforeValidator(as_rows)]


# A type checker needs the plain unions. Pydantic needs the tags, to report the faults of only the form that was given.
if TYPE_CHECKING:
    OneOrManyHyperparameters = Hyperparameters | list[Hyperparameters]
    OneOrManyPopulations = AnyPopulation | Density | list[AnyPopulation | Density]
    OneOrManyRates = Rate | list[Rate]
else:
    _OnePopulation = Annotated[
        Annotated[Population, Tag("<parts>")] | Annotated[Mixture, Tag("<mixture>")],
        Discriminator(_parts_or_mixture),
        BeforeValidator(_expand_a_name),
        WrapValidator(_let_a_density_through),
    ]
    OneOrManyHyperparameters = _one_or_a_list_of(Hyperparameters)
    OneOrManyPopulations = _one_or_a_list_of(_OnePopulation)
    OneOrManyRates = _one_or_a_list_of(Rate)


class _GivenAsHyperparameters(Population):
    """A population like any other, except that it is written out as the flat hyperparameters that it was given as.

    A mock catalogue's random numbers are seeded by its population as written out, so they depend on that form.
    """

    @model_serializer
    def _write_flat(self) -> dict[str, float]:
        numbers = as_flat_hyperparameters(dict(self.differentiable_numbers()))
        return {str(name): value for (name,), value in numbers.items()}


def population_from(hyperparameters: Hyperparameters) -> Population:
    """Return the population that a request's `hyperparameters` stand for, which is all that a calculation sees."""
    parts = dict(hyperparameters.as_population())
    return _GivenAsHyperparameters.model_construct(**parts)
