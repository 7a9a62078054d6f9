"""A request about a population, from a JSON or TOML file."""

import re
import sys
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from gwpdet.errors import InvalidInputError
from gwpdet.io.cells import UNIT, column_as_floats, is_text, parse_numbers
from gwpdet.io.encoding import decoded
from gwpdet.io.json import parse_document
from gwpdet.io.opening import open_table
from gwpdet.io.units import as_astropy
from gwpdet.populations.gwpopulation_names import BOOKKEEPING, PARAMETER_NAMES
from gwpdet.populations.mixture import Mixture
from gwpdet.populations.population import Hyperparameters, Population

_TABLE_SUFFIXES = (".csv", ".tsv", ".gz", ".parquet", ".parq", ".pq", ".h5", ".hdf5", ".hdf")
_STARTS_A_DOCUMENT = re.compile(r"""\s*([{\[]|[\w."'-]+\s*=\s*([\[{"'\d+-]|true|false))""")
_KNOWN_COLUMNS = {name.lower() for name in (*PARAMETER_NAMES, *Hyperparameters.model_fields, "rate")}


def _document(path: Path) -> Any:
    content = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    text = decoded(content)
    if not any(line.strip() and not line.lstrip().startswith("#") for line in text.splitlines()):
        raise InvalidInputError(f"{path.name} is empty, or has only comments")
    if path.suffix.lower() == ".json" or (path.suffix.lower() != ".toml" and text.lstrip().startswith("{")):
        return parse_document(content)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        if text.lstrip().startswith("[") and path.suffix.lower() != ".toml":
            return parse_document(content)
        raise InvalidInputError(f"{path.name} is not valid TOML: {error}") from None


def read_option(path: Path, name: str) -> dict[str, Any]:
    """The option's fields alone, or under its name, so that one file can hold several options."""
    data = _document(path)
    data = data.get(name, data) if isinstance(data, dict) else data
    if not isinstance(data, dict):
        raise InvalidInputError(f"{path.name} must hold an object of fields", field=f"--{name}")
    return data


def read_bins(path: Path) -> Any:
    """One grid or a list of them, alone or under the name bins."""
    data = _document(path)
    return data.get("bins", data) if isinstance(data, dict) else data


def read_request(path: Path, population_models: dict[str, Any] | None = None) -> dict[str, Any]:
    """The file is a whole request body, or the hyperparameters or population alone. `-` is standard input.

    With `population_models`, it is a flat table of samples under gwpopulation's names.
    """
    is_table = _is_a_table(path)
    if population_models is not None:
        samples = _table_of_samples(path) if is_table else _document(path)
        return {"population": samples, "population_models": population_models}
    if is_table:
        return _hyperparameters_in(_table_of_samples(path))
    data = _document(path)
    first = data[0] if isinstance(data, list) and data else data
    if not isinstance(first, dict):
        raise InvalidInputError(f"{path.name} must hold hyperparameters or a population, as an object of fields")
    if isinstance(data, dict) and data.keys() & {"hyperparameters", "population"}:
        return data
    field, schema = (
        ("population", Mixture if "mixture" in first else Population)
        if first.keys() & {"mass", "mixture", "name"}
        else ("hyperparameters", Hyperparameters)
    )
    if isinstance(data, list):
        return {field: data}
    options = {name: value for name, value in data.items() if name not in (*schema.model_fields, "name")}
    return options | {field: {name: value for name, value in data.items() if name not in options}}


def _is_a_table(path: Path) -> bool:
    """Tell a table from JSON or TOML: by its name, or else by its first line that is no comment."""
    suffix = path.suffix.lower()
    if str(path) == "-" or suffix in (".json", ".toml"):
        return False
    if suffix in _TABLE_SUFFIXES or path.is_dir():
        return True
    if not path.is_file():  # a pipe can be read only once
        return False
    lines = (line for line in decoded(path.read_bytes()).splitlines() if line.strip()[:1] not in ("", "#"))
    return not _STARTS_A_DOCUMENT.match(next(lines, "{"))


def _table_of_samples(path: Path) -> dict[str, list[Any]]:
    """Return each column of a table of hyperposterior samples. What holds no number stays as text."""
    source = open_table(path, lambda name: name.strip().lower() in _KNOWN_COLUMNS)
    table, columns = pa.concat_tables(source.tables()), {}
    for field, column in zip(table.schema, table.columns, strict=True):
        name = field.name.strip()
        if name in columns:
            raise InvalidInputError("appears twice; keep one of the two", field=name)
        if name.lower() in _KNOWN_COLUMNS or _holds_numbers(column):
            columns[name] = _numbers_with_any_unit(field, column)
        else:
            columns[name] = list(map(str, column.to_pylist()))
    return columns


def _holds_numbers(column: pa.ChunkedArray) -> bool:
    if is_text(column):
        return not parse_numbers(column)[1].any()
    return pa.types.is_floating(column.type) or pa.types.is_integer(column.type)


def _numbers_with_any_unit(field: pa.Field, column: pa.ChunkedArray) -> list[Any]:
    """Return a column's numbers. With a unit they are quantities, which the population converts or refuses."""
    numbers = column_as_floats(field.name, column)
    if unit := (field.metadata or {}).get(UNIT):
        return list(np.asarray(numbers) * as_astropy(unit.decode(errors="replace"), field.name))
    return numbers.tolist()


def _hyperparameters_in(samples: dict[str, list[Any]]) -> dict[str, Any]:
    """Return the request for a column of each hyperparameter, and perhaps one named rate, for the rate at z = 0."""
    columns: dict[str, list[Any]] = {}
    for name, column in samples.items():
        if name.lower() in columns:
            raise InvalidInputError("appears twice; keep one of the two", field=name)
        columns[name.lower()] = column
    request = {"rate": {"value": columns.pop("rate")}} if "rate" in columns else {}
    # Any other unknown column may shape the population or scale the rate, and is refused.
    kept = {name: column for name, column in columns.items() if "rate" in name or not BOOKKEEPING.fullmatch(name)}
    return request | {"hyperparameters": kept}
