"""Types for columns that came as text and leave in a format that has types. No cell may change its value."""

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from gwpdet.io.cells import parse_numbers
from gwpdet.io.dialect import IsWanted

_WHOLE_NUMBER = r"^(0|-?[1-9]\d{0,18})$"
# 007, 12e3 and 1D2 are likelier labels than numbers, so none of these spellings matches them.
_FLOAT_SPELLINGS = (
    r"0|[1-9]\d{0,14}",  # a whole number that is short enough for a float to hold exactly
    r"(0|[1-9]\d*)?\.\d+",  # 1.5 or .5
    r"(0|[1-9]\d*)\.",  # 1.
    r"\d*\.\d*[ed][+-]?\d+",  # 1.5e3, or Fortran's 1.5D3
    r"\d+e[+-]\d+",  # 1e-3
    r"inf|infinity",
)
_FLOAT = rf"(?i)^\s*([+\-−]?({'|'.join(_FLOAT_SPELLINGS)})|nan|#n/a)?\s*$"
_TRULY_ZERO_OR_INFINITE = r"(?i)^[^1-9]*([ed].*)?$"  # no digit but 0 comes before the exponent
_NEARLY_THE_LARGEST_FLOAT = 1.7e308
_CELLS_TRIED_FIRST = 16  # most columns that are not whole numbers show it at once


def narrowest_types(tables: Iterable[pa.Table], is_wanted: IsWanted) -> list[pa.DataType]:
    """Return, for each column, the first of int64, float64 and text that holds every cell of the whole file.

    Args:
        tables: All the chunks of a text table. An empty cell counts as null, which any type holds.
        is_wanted: Whether a column is read as numbers. Its cells are then no labels, however they are spelt.
    """
    fits_integers: dict[int, bool] = {}
    fits_floats: dict[int, bool] = {}
    for table in tables:
        for index, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
            cells = column.filter(pc.not_equal(column, ""))
            if fits_integers.get(index, True):
                fits_integers[index] = _are_integers(cells)
            if fits_floats.get(index, True):
                fits_floats[index] = _are_floats(cells, is_read_as_numbers=is_wanted(name))

    types = []
    for index in fits_integers:
        if fits_integers[index]:
            types.append(pa.int64())
        elif fits_floats[index]:
            types.append(pa.float64())
        else:
            types.append(pa.string())
    return types


def _all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    """Return whether every cell matches, which is true if there are none."""
    return pc.all(pc.match_substring_regex(cells, pattern), min_count=0).as_py()


def _are_integers(cells: pa.ChunkedArray) -> bool:
    if not (_all_match(cells.slice(0, _CELLS_TRIED_FIRST), _WHOLE_NUMBER) and _all_match(cells, _WHOLE_NUMBER)):
        return False
    try:
        cells.cast(pa.int64())
    except pa.ArrowInvalid:  # some numbers of 19 digits are too large
        return False
    return True


def _are_floats(cells: pa.ChunkedArray, *, is_read_as_numbers: bool) -> bool:
    if is_read_as_numbers:
        return not parse_numbers(cells).is_unreadable.any()
    if not _all_match(cells, _FLOAT):
        return False
    numbers, is_unreadable = parse_numbers(cells)
    if is_unreadable.any():
        return False
    # A number beyond a float's range, such as 1e-999, would change into zero or infinity.
    is_extreme = (numbers == 0) | (abs(numbers) > _NEARLY_THE_LARGEST_FLOAT)
    return _all_match(cells.filter(pa.array(is_extreme)), _TRULY_ZERO_OR_INFINITE)


def with_types(table: pa.Table, types: list[pa.DataType]) -> pa.Table:
    """Return a chunk of a text table with its columns converted. In a column of numbers, an empty cell becomes null.

    Args:
        table: The chunk, with every cell as text.
        types: The type of each column, from `narrowest_types`.
    """
    fields = []
    columns = []
    for field, column, column_type in zip(table.schema, table.columns, types, strict=True):
        fields.append(field.with_type(column_type))
        columns.append(_converted(column, column_type))
    return pa.table(columns, schema=pa.schema(fields))


def _converted(column: pa.ChunkedArray, column_type: pa.DataType) -> pa.ChunkedArray:
    if column_type == pa.string():
        return column
    is_empty = pc.equal(column, "")
    # Integers are cast straight from their text, because a float would round the long ones.
    values = pa.array(parse_numbers(column).numbers) if column_type == pa.float64() else column
    return pc.if_else(is_empty, None, values).cast(column_type)
