"""Answers as tables, with a row for each binary, and the way back.

One layout serves /pdet, /vt, /detections and /injections:

| Field of the answer                | Columns                                                          |
|------------------------------------|------------------------------------------------------------------|
| An array, such as `pdet` or `snr`  | One, of the same name                                            |
| `binaries`                         | One for each parameter, under its own name                       |
| `observed`                         | observed_NAME, for each parameter                                |
| `posteriors`                       | posterior_NAME, whose cells are lists of samples                 |
| A list of labels, such as `run`    | One, of the same name                                            |
| `results`, a list of catalogues    | Their rows follow one another, and `catalogue` numbers them      |
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from gwpdet.answers import Answer

# The arrays of /pdet and /vt, whose binaries the caller has already.
_ARRAYS_WITHOUT_BINARIES = (
    "pdet",
    "sensitive_vt",
    "model_error",
    "in_domain",
    "luminosity_distance_mpc",
    "is_supported",
)
# The arrays that /detections and /injections give beside the binaries that they draw.
_ARRAYS_BESIDE_BINARIES = ("snr", "prior", "scramble", "is_broad")
_LABEL_TYPES = {"run": pa.string(), "row": pa.int64(), "group": pa.string(), "component": pa.int64()}
_CATALOGUE = "catalogue"
_OBSERVED = "observed_"
_POSTERIOR = "posterior_"


def catalogues_of(answer: Answer) -> list[Answer]:
    """Return the catalogues in an answer of /detections. An answer that is no list is its own one catalogue.

    Args:
        answer: The answer to one population, or to a list of them.
    """
    return answer.get("results", [answer])


def answer_columns(answer: Answer) -> dict[str, pa.Array]:
    """Return the columns of numbers and flags in an answer. A row that has no answer holds null.

    Args:
        answer: That of /pdet, /vt or /injections, or one catalogue of /detections.
    """
    columns = {name: pa.array(values) for name, values in answer.get("binaries", {}).items()}
    for name in _array_fields(answer):
        columns[name] = pa.array(answer[name], from_pandas=True)  # which turns NaN into null
    for name, values in answer.get("observed", {}).items():
        columns[_OBSERVED + name] = pa.array(values)
    return columns


def _array_fields(answer: Answer) -> list[str]:
    """Return the names of the answer's fields that are arrays, with a value for each binary."""
    names = _ARRAYS_BESIDE_BINARIES if "binaries" in answer else _ARRAYS_WITHOUT_BINARIES
    return [name for name in names if name in answer]


def answer_tables(answer: Answer) -> Iterator[pa.Table]:
    """Yield an answer as a table, or as a table for each of its catalogues. All have the same columns.

    Posterior samples are left out.

    Args:
        answer: That of /pdet, /vt, /detections or /injections.
    """
    catalogues = catalogues_of(answer)
    label_names = [name for name in _LABEL_TYPES if any(name in catalogue for catalogue in catalogues)]
    for number, catalogue in enumerate(catalogues):
        columns = answer_columns(catalogue)
        for name in label_names:
            # In a list that holds a mixture, any other population counts as component 0.
            labels = catalogue.get(name, [0] * catalogue.n_detections)
            columns[name] = pa.array(labels, _LABEL_TYPES[name])
        if "results" in answer:
            columns[_CATALOGUE] = np.full(catalogue.n_detections, number)
        yield pa.table(columns)


def split_answer(answer: Answer) -> tuple[pa.Table, dict[str, Any]]:
    """Return an answer's rows as one table, posterior samples included, and its other fields.

    Args:
        answer: That of /pdet, /vt, /detections or /injections.
    """
    tables = list(answer_tables(answer))
    table = pa.concat_tables(tables) if tables else pa.table({})

    posteriors = [posterior for catalogue in catalogues_of(answer) for posterior in catalogue.get("posteriors", ())]
    if posteriors:
        for name, first_samples in posteriors[0].items():
            samples = np.concatenate([posterior[name] for posterior in posteriors])
            lists = pa.FixedSizeListArray.from_arrays(samples, len(first_samples))
            table = table.append_column(_POSTERIOR + name, lists)
    return table, _other_fields(answer)


def _other_fields(answer: Answer) -> dict[str, Any]:
    """Return the fields that cannot be rebuilt from the table. Labels are among them, since it fills their gaps."""
    if "results" in answer:
        return answer | {"results": [_other_fields(catalogue) for catalogue in answer.results]}
    in_table = {"binaries", "observed", *_array_fields(answer)}
    if answer.get("posteriors"):  # an empty list makes no columns
        in_table.add("posteriors")
    return {name: value for name, value in answer.items() if name not in in_table}


def join_answer(table: pa.Table, other_fields: dict[str, Any]) -> Answer:
    """Return the answer that `split_answer` took apart. Its arrays are copies, which the user may change.

    Args:
        table: The answer's rows.
        other_fields: The rest of the answer.
    """
    if "results" not in other_fields:
        return Answer(_fields_in_table(table) | other_fields)
    catalogues = []
    first_row = 0
    for catalogue_fields in other_fields["results"]:
        rows = table.slice(first_row, catalogue_fields["n_detections"])
        catalogues.append(join_answer(rows, catalogue_fields))
        first_row += rows.num_rows
    return Answer(other_fields, results=catalogues)


def _fields_in_table(table: pa.Table) -> dict[str, Any]:
    """Return the fields that the table of one answer, or of one catalogue, holds."""
    if "in_domain" in table.column_names:  # only /pdet and /vt have it, and they give no binaries
        return {name: np.array(table[name]) for name in table.column_names}

    binaries = {}
    arrays = {}
    observed = {}
    samples = {}  # by parameter, with the shape (detections, samples)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name in _ARRAYS_BESIDE_BINARIES:
            arrays[name] = np.array(column)
        elif name.startswith(_OBSERVED):
            observed[name.removeprefix(_OBSERVED)] = np.array(column)
        elif name.startswith(_POSTERIOR):
            flat_samples = np.array(column.combine_chunks().flatten())
            samples[name.removeprefix(_POSTERIOR)] = flat_samples.reshape(-1, column.type.list_size)
        elif name not in (*_LABEL_TYPES, _CATALOGUE):
            binaries[name] = np.array(column)

    fields: dict[str, Any] = {"binaries": binaries, **arrays}
    if observed:
        fields["observed"] = observed
    if samples:
        fields["posteriors"] = [{name: samples[name][row] for name in samples} for row in range(table.num_rows)]
    return fields
