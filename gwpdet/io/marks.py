"""Whether a text table writes its decimals with points or with commas."""

from typing import Literal

import pyarrow as pa
import pyarrow.compute as pc

from gwpdet.errors import InvalidInputError, excerpt

_COMMA_NUMBER = r"^(\s*[+\-−]?\d*),(\d+([eE][+-]?\d+)?\s*)$"
_THOUSANDS = r"^\s*[+\-−]?[1-9]\d{0,2},\d{3}\s*$"  # 1,234 could as well be a thousand and more
_POINT_NUMBER = r"^[^,]*\.[^,]*$"
_ROWS_SEARCHED = 2000


class DecimalMarks:
    """The first rows that show a mark decide it, by majority, so that an odd cell is the one that is blamed."""

    def __init__(self, wanted: list[bool]) -> None:
        self._wanted = wanted
        self.mark: Literal[".", ","] | None = None

    def with_points(self, table: pa.Table) -> pa.Table:
        for start in range(0, table.num_rows, _ROWS_SEARCHED):
            self.mark = self.mark or self._shown_by(table.slice(start, _ROWS_SEARCHED))
        if self.mark != ",":
            return table
        columns = []
        for name, column, wanted in zip(table.column_names, table.columns, self._wanted, strict=True):
            if wanted and (row := pc.index(pc.match_substring(column, "."), True).as_py()) >= 0:
                message = (
                    f"{excerpt(column[row].as_py())} has a point, in a table of decimal commas; use one mark throughout"
                )
                raise InvalidInputError(message, field=name, row=row)
            columns.append(pc.replace_substring_regex(column, _COMMA_NUMBER, r"\1.\2"))
        return pa.table(columns, schema=table.schema)

    def _shown_by(self, table: pa.Table) -> Literal[".", ","] | None:
        def count(columns: list[pa.ChunkedArray], pattern: str) -> int:
            cells = pa.chunked_array([chunk for column in columns for chunk in column.chunks], pa.string())
            return pc.sum(pc.match_substring_regex(cells, pattern)).as_py() or 0

        ours = [column for column, wanted in zip(table.columns, self._wanted, strict=True) if wanted]
        points, unclear = count(ours, _POINT_NUMBER), count(ours, _THOUSANDS)
        commas = count(ours, _COMMA_NUMBER) - unclear
        if unclear and not (points or commas):
            commas = count(table.columns, _COMMA_NUMBER) - count(table.columns, _THOUSANDS)
        return "," if commas > points else "." if points else None
