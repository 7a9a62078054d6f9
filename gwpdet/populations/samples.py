"""Hyperposterior samples, given as a column for each parameter."""

from collections.abc import Iterator
from typing import Any, get_origin

from gwpdet.populations.parameters import require
from gwpdet.populations.registry import MODELS

MOST_ROWS = 10_000


def as_rows(given: Any) -> Any:
    """A list of populations or rates, if any number of this one is a column."""
    lengths = sorted(set(_column_lengths(given))) if isinstance(given, dict) else []
    if not lengths:
        return given
    require(len(lengths) == 1, f"the columns must be equally long, not {lengths[:5]}")
    require(lengths[0] <= MOST_ROWS, f"may have {MOST_ROWS:,} rows at most")
    return [_row(given, row) for row in range(lengths[0])]


def _is_column(holder: dict[str, Any], name: str) -> bool:
    """A list where one number belongs."""
    if not isinstance(holder[name], list) or name in ("mixture", "model"):
        return False
    models = (model for part in MODELS.values() for tag, model in part.items() if tag == holder.get("model"))
    return not any(name in m.model_fields and get_origin(m.model_fields[name].annotation) is list for m in models)


def _column_lengths(given: Any) -> Iterator[int]:
    for name, value in given.items() if isinstance(given, dict) else ():
        if _is_column(given, name):
            yield len(value)
        else:
            for item in value if name == "mixture" and isinstance(value, list) else [value]:
                yield from _column_lengths(item)


def _row(given: Any, row: int) -> Any:
    if isinstance(given, list):
        return [_row(item, row) for item in given] if given and isinstance(given[0], dict) else given
    if not isinstance(given, dict):
        return given
    return {name: value[row] if _is_column(given, name) else _row(value, row) for name, value in given.items()}
