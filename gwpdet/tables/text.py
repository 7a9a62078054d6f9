"""CSV, TSV and whitespace tables, read in chunks with every cell left as text."""

import io
import re
from collections.abc import Iterator
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.tables.dialect import WHITESPACE, Dialect, IsWanted, detect, encoding_of

_SAMPLE = 1 << 20  # also the longest row
_CHUNK = 1 << 22
_SPACES_OUTSIDE_QUOTES = re.compile(r'("[^"]*")|[ \t]+')


def read_text(stream: BinaryIO, is_wanted: IsWanted) -> Iterator[pa.Table]:
    """At least one table, even if it has no rows. The stream must be able to seek."""
    start = stream.read(_SAMPLE)
    stream.seek(0)
    encoding = encoding_of(start)
    text = io.TextIOWrapper(stream, encoding=encoding, newline=None)
    try:
        sample = text.read(_SAMPLE)
        if "\0" in sample:
            raise InvalidInputError("this is not a text table, and no other format that we read")
        lines = sample.split("\n")
        dialect = detect(lines[:-1] if len(sample) == _SAMPLE and len(lines) > 1 else lines, is_wanted)
        yield pa.table([pa.array([], pa.string())] * len(dialect.names), dialect.names).slice(0, 0)
        rows = 0
        for chunk in _chunks(text, "\n".join(lines[dialect.header_line + 1 :])):
            try:
                table = _parse(chunk, dialect, is_wanted)
            except InvalidInputError as error:
                raise error.shifted(rows) from None
            rows += table.num_rows
            yield table
    except UnicodeError:
        raise InvalidInputError(f"the text starts as {encoding} but does not stay so; save it as UTF-8") from None
    finally:
        text.detach()


def _chunks(text: io.TextIOWrapper, pending: str) -> Iterator[str]:
    """Runs of whole rows. A line break inside quotes ends no row."""
    while more := text.read(_CHUNK):
        pending += more
        end = pending.rfind("\n") + 1
        quotes = pending.count('"', 0, end)
        while quotes % 2 and end and len(pending) - end <= _SAMPLE:
            previous = pending.rfind("\n", 0, end - 1) + 1
            end, quotes = previous, quotes - pending.count('"', previous, end)
        if quotes % 2:  # a stray quote, such as a mark of arc seconds
            end = pending.rfind("\n") + 1
        if len(pending) - end > 2 * _SAMPLE:
            raise InvalidInputError(f"a row is longer than {_SAMPLE:,} characters")
        if end:
            yield pending[:end]
        pending = pending[end:]
    if pending.strip():
        yield pending


def _single_spaced(chunk: str) -> str:
    if '"' not in chunk:
        return "\n".join([" ".join(line.split()) for line in chunk.split("\n")])
    return "\n".join([_SPACES_OUTSIDE_QUOTES.sub(lambda m: m[1] or " ", line.strip()) for line in chunk.split("\n")])


def _parse(chunk: str, dialect: Dialect, is_wanted: IsWanted) -> pa.Table:
    if dialect.delimiter == WHITESPACE:
        chunk = _single_spaced(chunk)
    keys = [str(index) for index in range(len(dialect.names) + dialect.trailing_delimiter)]
    misfits: list[str] = []

    def on_misfit(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.strip(' \t,;|"\x1a') or row.text.lstrip().startswith("#"):
            return "skip"
        misfits.append(
            f"the row {excerpt(row.text)} has {row.actual_columns} cells, and the header {len(dialect.names)}"
        )
        return "error"

    content = chunk.encode() + b"\n"
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(content) + 1),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter, newlines_in_values=True, invalid_row_handler=on_misfit
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), check_utf8=False),
        )
    except pa.ArrowException as error:
        raise InvalidInputError(
            misfits[0] if misfits else f"the table cannot be parsed: {excerpt(str(error))}"
        ) from None
    table = _without_blank_rows(table.select(keys[: len(dialect.names)]), is_wanted(dialect.names[0]))
    columns = table.columns
    if dialect.decimal_comma:
        columns = [_with_points(n, c, is_wanted(n)) for n, c in zip(dialect.names, columns, strict=True)]
    return pa.table(columns, dialect.names)


def _without_blank_rows(table: pa.Table, starts_with_number: bool) -> pa.Table:
    """Drop rows of empty cells, and rows that were commented out."""
    first = pc.utf8_trim_whitespace(table.column(0))
    dropped = pc.equal(first, "")
    if pc.any(dropped).as_py():
        for column in table.columns[1:]:
            dropped = pc.and_(dropped, pc.equal(pc.utf8_trim_whitespace(column), ""))
    if starts_with_number and pc.any(pc.starts_with(first, "#")).as_py():
        # Spreadsheets write errors as #N/A or #DIV/0!, and those rows are data.
        spreadsheet_error = pc.match_substring_regex(first, r"^#(N/A|[A-Z/0]+[!?]|#+)$")
        dropped = pc.or_(dropped, pc.and_not(pc.starts_with(first, "#"), spreadsheet_error))
    return table.filter(pc.invert(dropped)) if pc.any(dropped).as_py() else table


def _with_points(name: str, column: pa.ChunkedArray, wanted: bool) -> pa.ChunkedArray:
    if wanted and (row := pc.index(pc.match_substring(column, "."), True).as_py()) >= 0:
        message = f"{excerpt(column[row].as_py())} has a point, in a table of decimal commas; use one mark throughout"
        raise InvalidInputError(message, field=name, row=row)
    return pc.replace_substring_regex(column, r"^(\s*[+\-−]?\d*),(\d+([eE][+-]?\d+)?\s*)$", r"\1.\2")
