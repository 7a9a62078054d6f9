"""Hyperposterior samples that are given as a column for each parameter.

A list of numbers where one number belongs is a column. So {"model": "power_law", "kappa": [2, 3]} stands for two
redshift models, its rows. All of this runs before validation, so the input may be of any shape.
"""

from collections.abc import Iterator
from typing import Any, get_origin

from gwpdet.populations.parameters import require
from gwpdet.populations.registry import MODELS

MOST_ROWS = 10_000


def as_rows(description: Any) -> Any:
    """Return a list with a population or a rate for each row, or the description as it is if it has no columns.

    Args:
        description: A population or a rate as a request gives it. A number that is not a column goes into every row.
    """
    lengths = sorted(set(_column_lengths(description)))
    if not lengths:
        return description
    require(len(lengths) == 1, f"the columns must be equally long, not {lengths[:5]}")
    row_count = lengths[0]
    require(row_count <= MOST_ROWS, f"may have {MOST_ROWS:,} rows at most")
    return [_row(description, row) for row in range(row_count)]


def _is_column(fields: dict[str, Any], name: str) -> bool:
    """Return whether the field with this `name` holds a list where one number belongs."""
    if not isinstance(fields[name], list) or name in ("mixture", "model"):
        return False
    return not _takes_a_list(fields.get("model"), name)


def _takes_a_list(model_name: Any, field_name: str) -> bool:
    """Return whether a model of this name has a list for this field, as a tabulated model does."""
    if not isinstance(model_name, str):
        return False
    for models_of_a_part in MODELS.values():
        if model_name in models_of_a_part:
            field = models_of_a_part[model_name].model_fields.get(field_name)
            if field is not None and get_origin(field.annotation) is list:
                return True
    return False


def _column_lengths(description: Any) -> Iterator[int]:
    """Yield the length of every column in a description, at any depth."""
    if not isinstance(description, dict):
        return
    for name, value in description.items():
        if _is_column(description, name):
            yield len(value)
        elif name == "mixture" and isinstance(value, list):
            for component in value:
                yield from _column_lengths(component)
        else:
            yield from _column_lengths(value)


def _row(description: Any, row: int) -> Any:
    """Return a description with each of its columns replaced by the value in this `row`."""
    if isinstance(description, dict):
        return {
            name: value[row] if _is_column(description, name) else _row(value, row)
            for name, value in description.items()
        }
    is_list_of_components = isinstance(description, list) and description and isinstance(description[0], dict)
    if is_list_of_components:
        return [_row(component, row) for component in description]
    return description


def expanded_size(request: dict[str, Any]) -> tuple[int, int]:
    """Return how large a request will be once its columns are rows, without expanding it.

    A column of 10,000 beside a mixture of 100 is only a few kilobytes, so this must be known before `as_rows` is run.

    Args:
        request: The request's body, which is not yet validated.

    Returns:
        The number of subpopulations in all the rows, and the number of values that describe them.
    """
    population = request.get("population") or request.get("hyperparameters")
    if isinstance(population, list):
        members = population
        row_count = 1  # a list is in rows already, and is not expanded
    else:
        members = [population]
        row_count = _row_count(population, request.get("rate"))

    subpopulations = sum(_subpopulation_count(member) for member in members)
    values = _value_count(population, columns_count_once=isinstance(population, dict))
    # The numbers that population_models fixes are copied into every member.
    values += len(members) * _value_count(request.get("population_models"), columns_count_once=False)
    return row_count * subpopulations, row_count * values


def _row_count(population: Any, rate: Any) -> int:
    """Return the number of rows that one population and its rates make. More than MOST_ROWS are refused unexpanded."""
    listed_rates = len(rate) if isinstance(rate, list) else 1
    longest = max([*_column_lengths(population), *_column_lengths(rate), listed_rates])
    return min(longest, MOST_ROWS)


def _subpopulation_count(population: Any) -> int:
    """Return the number of components of a mixture, or 1 for any other population."""
    if isinstance(population, dict) and isinstance(population.get("mixture"), list):
        return len(population["mixture"])
    return 1


def _value_count(description: Any, columns_count_once: bool) -> int:
    """Return the number of values in a description, at any depth. With `columns_count_once`, that of one row."""
    if isinstance(description, list):
        return sum(_value_count(item, columns_count_once) for item in description)
    if not isinstance(description, dict):
        return 1
    count = 0
    for name, value in description.items():
        if columns_count_once and _is_column(description, name):
            count += 1
        else:
            count += _value_count(value, columns_count_once)
    return count
