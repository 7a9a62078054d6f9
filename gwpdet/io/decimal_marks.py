"""Whether a text table writes its decimals with points or with commas."""

from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from gwpdet.errors import InvalidInputError, excerpt

_POINT_NUMBER = r"^[^,]*\.[^,]*$"
_COMMA_NUMBER = r"^(\s*[+\-−]?\d*),(\d+([eE][+-]?\d+)?\s*)$"
_MAYBE_THOUSANDS = r"^\s*[+\-−]?[1-9]\d{0,2},\d{3}\s*$"  # 1,234 could as well be a thousand and more
_ROWS_THAT_VOTE = 2000

_Mark = Literal[".", ","]


class DecimalMarks:
    """Turns the decimal commas of one file into points, a chunk at a time.

    The first rows that show a mark decide it for the whole file. They do so by majority, so that an odd cell is the one
    that an error blames.

    Args:
        wanted: Whether each column will be read as numbers.
    """

    def __init__(self, wanted: list[bool]) -> None:
        self._wanted = wanted
        self._mark: _Mark | None = None

    def with_points(self, table: pa.Table) -> pa.Table:
        """Return a table with decimal points in all its columns, if its file has decimal commas.

        Args:
            table: The file's next rows, with every cell as text.
        """
        for start in range(0, table.num_rows, _ROWS_THAT_VOTE):
            if self._mark is None:
                self._mark = self._mark_shown_by(table.slice(start, _ROWS_THAT_VOTE))
        if self._mark != ",":
            return table

        columns = []
        for name, column, is_wanted in zip(table.column_names, table.columns, self._wanted, strict=True):
            if is_wanted:
                _refuse_a_point(name, column)
            columns.append(pc.replace_substring_regex(column, _COMMA_NUMBER, r"\1.\2"))
        return pa.table(columns, schema=table.schema)

    def _mark_shown_by(self, table: pa.Table) -> _Mark | None:
        """Return the mark that most of the wanted cells have, or None if none shows one clearly."""
        wanted_columns = [column for column, is_wanted in zip(table.columns, self._wanted, strict=True) if is_wanted]
        points = _count_matches(wanted_columns, _POINT_NUMBER)
        unclear = _count_matches(wanted_columns, _MAYBE_THOUSANDS)
        commas = _count_matches(wanted_columns, _COMMA_NUMBER) - unclear
        if unclear and not points and not commas:  # the other columns may settle it
            commas = _count_matches(table.columns, _COMMA_NUMBER) - _count_matches(table.columns, _MAYBE_THOUSANDS)

        if commas > points:
            return ","
        return "." if points else None


def _count_matches(columns: list[pa.ChunkedArray], pattern: str) -> int:
    """Return how many cells of these columns match. They are joined so that the pattern is compiled once."""
    cells = pa.chunked_array([chunk for column in columns for chunk in column.chunks], pa.string())
    return pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0


def _refuse_a_point(name: str, column: pa.ChunkedArray) -> None:
    """Raise an error at the first cell that has a point. Beside decimal commas, it may mark thousands."""
    row = pc.index(pc.match_substring(column, "."), True).as_py()
    if row >= 0:
        message = f"{excerpt(column[row].as_py())} has a point, in a table of decimal commas; use one mark throughout"
        raise InvalidInputError(message, field=name, row=row)
