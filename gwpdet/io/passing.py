"""Types for columns that came as text and leave in a format that has types. No cell may change its value."""

from collections.abc import Callable, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from gwpdet.io.cells import parse_numbers

_WHOLE = r"^(0|-?[1-9]\d{0,18})$"
# 007, 12e3 and 1D2 are likelier labels than numbers, and a float cannot hold every long whole number.
_REAL = (
    r"(?i)^\s*([+\-−]?(0|[1-9]\d{0,14}|(0|[1-9]\d*)?\.\d+|(0|[1-9]\d*)\.|\d*\.\d*[ed][+-]?\d+|\d+e[+-]\d+|inf|infinity)"
    r"|nan|#n/a)?\s*$"
)


def narrowest_types(
    tables: Iterable[pa.Table], is_number: Callable[[str], bool] = lambda _: False
) -> list[pa.DataType]:
    """For each column, the type that holds every cell of the whole file. An empty cell is null."""
    fits: list[dict[pa.DataType, bool]] = []
    for table in tables:
        fits = fits or [{pa.int64(): True, pa.float64(): True} for _ in table.columns]
        for name, column, kinds in zip(table.column_names, table.columns, fits, strict=True):
            filled = column.filter(pc.not_equal(column, ""))
            kinds[pa.int64()] = kinds[pa.int64()] and _are_whole(filled)
            kinds[pa.float64()] = kinds[pa.float64()] and _are_real(filled, is_number(name))
    return [next((kind for kind, holds in kinds.items() if holds), pa.string()) for kinds in fits]


def _all_match(cells: pa.ChunkedArray, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(cells, pattern)).as_py() is not False


def _are_whole(cells: pa.ChunkedArray) -> bool:
    try:
        return (
            _all_match(cells.slice(0, 16), _WHOLE) and _all_match(cells, _WHOLE) and cells.cast(pa.int64()) is not None
        )
    except pa.ArrowInvalid:
        return False


def _are_real(cells: pa.ChunkedArray, is_number: bool) -> bool:
    if not (is_number or _all_match(cells, _REAL)):
        return False
    numbers, unreadable = parse_numbers(cells)
    extreme = cells.filter(pa.array((numbers == 0) | (abs(numbers) > 1.7e308)))
    return not unreadable.any() and (
        is_number or _all_match(extreme, r"(?i)^[^1-9]*([ed].*)?$")
    )  # none past a float's range


def with_types(table: pa.Table, types: list[pa.DataType]) -> pa.Table:
    def typed(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
        if kind == pa.string():
            return column
        is_empty = pc.equal(column, "")
        values = pa.array(parse_numbers(column)[0]) if kind == pa.float64() else column
        return pc.if_else(is_empty, None, values).cast(kind)

    schema = pa.schema(field.with_type(kind) for field, kind in zip(table.schema, types, strict=True))
    return pa.table(list(map(typed, table.columns, types)), schema=schema)
