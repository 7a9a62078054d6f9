"""A request about a population, or one of its options, from a file: JSON, TOML, or a table of samples."""

import json
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa

from gwpdet.errors import InvalidInputError
from gwpdet.io.cells import column_as_floats, is_text, parse_numbers, stated_unit
from gwpdet.io.encoding import decoded
from gwpdet.io.hyperposteriors import request_in_hdf5, request_in_json
from gwpdet.io.json_stream import without_repeats
from gwpdet.io.opening import open_table
from gwpdet.io.units import as_astropy
from gwpdet.populations.gwpopulation_names import BOOKKEEPING, PARAMETER_NAMES
from gwpdet.populations.mixture import Mixture
from gwpdet.populations.population import Hyperparameters, Population

_TABLE_SUFFIXES = (".csv", ".tsv", ".gz", ".parquet", ".parq", ".pq", ".h5", ".hdf5", ".hdf")
# A document starts with a bracket, or else with TOML's `key = value`.
_STARTS_A_DOCUMENT = re.compile(r"""\s*([{\[]|[\w."'-]+\s*=\s*([\[{"'\d+-]|true|false))""")
_SAMPLE_COLUMNS = {name.lower() for name in (*PARAMETER_NAMES, *Hyperparameters.model_fields, "rate")}


def read_option(path: Path, name: str) -> dict[str, Any]:
    """Return the fields of an option, from a JSON or TOML file.

    Args:
        path: A file that holds the fields alone, or under the option's name, so that one file can hold several options.
        name: The option's name.
    """
    fields = _unwrapped(_read_document(path), name)
    if not isinstance(fields, dict):
        raise InvalidInputError(f"{path.name} must hold an object of fields", field=f"--{name}")
    return fields


def read_bins(path: Path) -> Any:
    """Return one grid of bins or a list of them, from a JSON or TOML file.

    Args:
        path: A file that holds them alone, or under the name `bins`.
    """
    return _unwrapped(_read_document(path), "bins")


def read_request(path: Path, population_models: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return the fields of a request about a population, not yet validated.

    Args:
        path: A file with a whole request body, or the hyperparameters or population alone, or a table with a row for
            each sample of the hyperparameters, or the result of a fit. `-` is standard input.
        population_models: The names of gwpopulation's models. With them, the file holds samples of those models'
            parameters, under gwpopulation's names.
    """
    if path.is_file() and h5py.is_hdf5(path) and (request := request_in_hdf5(path, population_models)):
        return request
    is_table = _is_a_table(path)
    content = _read_samples(path) if is_table else _read_document(path)
    if request := request_in_json(path, content, population_models):
        return request
    if population_models is not None:
        return {"population": content, "population_models": population_models}
    if is_table:
        return _request_from_samples(content)
    return _request_from_document(content, path)


def _unwrapped(document: Any, name: str) -> Any:
    """Return what a document holds under a name, or else the whole document."""
    if isinstance(document, dict) and name in document:
        return document[name]
    return document


def _is_content(line: str) -> bool:
    """Return whether a line is neither blank nor a comment."""
    return bool(line.strip()) and not line.lstrip().startswith("#")


def _is_a_table(path: Path) -> bool:
    """Tell a table from JSON or TOML: by its name, or else by its first line that is no comment."""
    suffix = path.suffix.lower()
    if str(path) == "-" or suffix in (".json", ".toml"):
        return False
    if suffix in _TABLE_SUFFIXES or path.is_dir():
        return True
    if not path.is_file():  # a pipe can be read only once
        return False
    for line in decoded(path.read_bytes()).splitlines():
        if _is_content(line):
            return not _STARTS_A_DOCUMENT.match(line)
    return False


def _read_document(path: Path) -> Any:
    """Parse a file as JSON or TOML. Its name says which, or else its content does."""
    content = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    text = decoded(content)
    if not any(_is_content(line) for line in text.splitlines()):
        raise InvalidInputError(f"{path.name} is empty, or has only comments")

    suffix = path.suffix.lower()
    may_be_json = suffix != ".toml"
    if suffix == ".json" or (may_be_json and text.lstrip().startswith("{")):
        return _parse_json(text)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        if may_be_json and text.lstrip().startswith("["):  # a section of TOML starts so, and so does a list in JSON
            return _parse_json(text)
        raise InvalidInputError(f"{path.name} is not valid TOML: {error}") from None


def _parse_json(text: str) -> Any:
    """Parse JSON. Several values, one on each line, count as a list."""
    text = text.strip()
    try:
        try:
            return json.loads(text, object_pairs_hook=without_repeats)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
        return [json.loads(line, object_pairs_hook=without_repeats) for line in text.splitlines() if line.strip()]
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"this is not valid JSON: {error}") from None


def _request_from_document(document: Any, path: Path) -> dict[str, Any]:
    """Return a whole request as it is, and put bare hyperparameters or a bare population under their field."""
    first_object = document[0] if isinstance(document, list) and document else document
    if not isinstance(first_object, dict):
        raise InvalidInputError(f"{path.name} must hold hyperparameters or a population, as an object of fields")
    if isinstance(document, dict) and document.keys() & {"hyperparameters", "population"}:
        return document

    is_population = bool(first_object.keys() & {"mass", "mixture", "name"})
    field = "population" if is_population else "hyperparameters"
    if isinstance(document, list):
        return {field: document}

    # Options such as `model` may stand beside the population's own fields.
    if not is_population:
        population_keys = set(Hyperparameters.model_fields)
    elif "mixture" in document:
        population_keys = {*Mixture.model_fields, "name"}
    else:
        population_keys = {*Population.model_fields, "name"}
    options = {key: value for key, value in document.items() if key not in population_keys}
    population = {key: value for key, value in document.items() if key in population_keys}
    return options | {field: population}


def _is_a_sample_column(name: str) -> bool:
    return name.strip().lower() in _SAMPLE_COLUMNS


def _read_samples(path: Path) -> dict[str, list[Any]]:
    """Return each column of a table of hyperposterior samples. An unknown column of words stays as text."""
    table = pa.concat_tables(open_table(path, _is_a_sample_column).tables())
    samples: dict[str, list[Any]] = {}
    for field, column in zip(table.schema, table.columns, strict=True):
        name = field.name.strip()
        if name in samples:
            raise InvalidInputError("appears twice; keep one of the two", field=name)
        if _is_a_sample_column(name) or _holds_numbers(column):
            samples[name] = _numbers_with_any_unit(field, column)
        else:
            samples[name] = [str(cell) for cell in column.to_pylist()]
    return samples


def _holds_numbers(column: pa.ChunkedArray) -> bool:
    if is_text(column):
        return not parse_numbers(column).is_unreadable.any()
    return pa.types.is_floating(column.type) or pa.types.is_integer(column.type)


def _numbers_with_any_unit(field: pa.Field, column: pa.ChunkedArray) -> list[Any]:
    """Return a column's numbers. With a unit they are quantities, which the population converts or refuses."""
    numbers = column_as_floats(field.name, column)
    unit = stated_unit(field)
    if unit is None:
        return numbers.tolist()
    return list(np.asarray(numbers) * as_astropy(unit, field.name))


def _request_from_samples(samples: dict[str, list[Any]]) -> dict[str, Any]:
    """Return the request for a column of each hyperparameter, and perhaps one named rate, for the rate at z = 0."""
    columns: dict[str, list[Any]] = {}
    for name, column in samples.items():
        if name.lower() in columns:
            raise InvalidInputError("appears twice; keep one of the two", field=name)
        columns[name.lower()] = column

    request: dict[str, Any] = {}
    if "rate" in columns:
        request["rate"] = {"value": columns.pop("rate")}
    # Only a sampler's bookkeeping is dropped. Any other unknown column may shape the population or scale the rate, so
    # it is kept for validation to refuse.
    request["hyperparameters"] = {
        name: column for name, column in columns.items() if "rate" in name or not BOOKKEEPING.fullmatch(name)
    }
    return request
