"""Tables in JSON: columns, a list of rows, one row a line, an answer of /detections, or a bilby result."""

import json
from typing import Any

import pyarrow as pa

from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.tables.dialect import encoding_of


def parse_document(content: bytes) -> Any:
    """JSON, where several values in a row count as a list."""
    try:
        text = content.decode(encoding_of(content)).strip()
        try:
            return json.loads(text, object_pairs_hook=_without_repeats)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
        return [json.loads(line, object_pairs_hook=_without_repeats) for line in text.splitlines() if line.strip()]
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"this is not valid JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {excerpt(next(key for key in content if keys.count(key) > 1))} appears twice")
    return content


def read_json(content: bytes) -> pa.Table:
    data = parse_document(content)
    for wrapper in ("binaries", "posterior", "content"):
        if isinstance(data, dict) and isinstance(data.get(wrapper), dict | list):
            data = data[wrapper]
    if isinstance(data, list) and all(isinstance(row, dict) for row in data):
        data = {name: [row.get(name) for row in data] for name in dict.fromkeys(key for row in data for key in row)}
    if not isinstance(data, dict):
        raise InvalidInputError("a JSON table is an object of columns, or a list of row objects")
    if data and all(isinstance(column, dict) for column in data.values()):  # pandas' default, keyed by the index
        index = dict.fromkeys(key for column in data.values() for key in column)
        data = {name: [column.get(key) for key in index] for name, column in data.items()}

    lengths = {name: len(column) for name, column in data.items() if isinstance(column, list)}
    rows = next(iter(lengths.values()), 1)
    for name, length in lengths.items():
        if length != rows:
            raise InvalidInputError(f"has {length} values but {next(iter(lengths))} has {rows}", field=name)
    return pa.table({name: _column(cells if name in lengths else [cells] * rows) for name, cells in data.items()})


def _column(cells: list[Any]) -> pa.Array:
    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {int, float} or kinds == {bool}:
        try:
            return pa.array(cells)
        except (pa.ArrowException, OverflowError):
            pass
    return pa.array(
        [cell if cell is None or isinstance(cell, str) else json.dumps(cell) for cell in cells], pa.string()
    )
