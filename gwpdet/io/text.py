"""CSV, TSV and whitespace tables, read in chunks with every cell left as text."""

import io
import re
from collections.abc import Iterator
from typing import BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.cells import HEADING, UNIT
from gwpdet.io.dialect import WHITESPACE, Dialect, IsWanted, detect
from gwpdet.io.encoding import encoding_of
from gwpdet.io.marks import DecimalMarks

_SAMPLE = 1 << 20  # also the longest row
_CHUNK = 1 << 22
_NUMBER = re.compile(r"\s*[+\-−]?[.,]?\d")
_SUMMARY = re.compile(r"(?i)\s*((grand )?totals?|sums?|mean|average)\s*:?\s*")
_SPACES_OUTSIDE_QUOTES = re.compile(r'("[^"]*")|[ \t]+')


def read_text(stream: BinaryIO, is_wanted: IsWanted) -> Iterator[pa.Table]:
    """At least one table, even if it has no rows. The stream must be able to seek."""
    encoding = encoding_of(stream)
    text = io.TextIOWrapper(stream, encoding=encoding, newline=None)
    try:
        sample = text.read(_SAMPLE)
        lines = sample.split("\n")
        _refuse_other_content(sample, lines)
        dialect = detect(lines[:-1] if len(sample) == _SAMPLE and len(lines) > 1 else lines, is_wanted)
        stated = {UNIT: dialect.units, HEADING: dialect.headings}
        schema = pa.schema(
            pa.field(
                name, pa.string(), metadata={key: own[place] for key, own in stated.items() if place in own} or None
            )
            for place, name in enumerate(dialect.names)
        )
        yield (last := schema.empty_table())
        wanted = [is_wanted(name) or is_wanted(str(place)) for place, name in enumerate(dialect.names, start=1)]
        rows, line, marks = 0, dialect.header_line + 2, DecimalMarks(wanted)
        for chunk in _chunks(text, "\n".join(lines[dialect.header_line + 1 :])):
            try:
                _refuse_a_nul(chunk, line)
                _require_closed_quotes(chunk, dialect, line)
                table = marks.with_points(pa.table(_parse(chunk, dialect, wanted[0], line).columns, schema=schema))
            except InvalidInputError as error:
                raise error.shifted(rows) from None
            rows, line, last = rows + table.num_rows, line + chunk.count("\n"), table if table.num_rows else last
            yield table
        _refuse_a_total(last, rows)
    except UnicodeError:
        raise InvalidInputError(f"the text starts as {encoding} but does not stay so; save it as UTF-8") from None
    finally:
        text.detach()


def _refuse_other_content(sample: str, lines: list[str]) -> None:
    if sample.count("\0") > 2 + len(sample) // 100:
        raise InvalidInputError("this is not a text table, and no other format that we read")
    _refuse_a_nul(sample, 1)
    content = (line for line in map(str.strip, lines) if line and not line.startswith(("#", "//", "%")))
    if re.match(r'(\[\s*)?\{\s*("|$)|\[$', next(content, "")):
        raise InvalidInputError("this is JSON after a comment, and JSON has no comments; delete the lines before it")


def _refuse_a_nul(text: str, first_line: int) -> None:
    if (place := text.find("\0")) >= 0:
        line = first_line + text.count("\n", 0, place)
        raise InvalidInputError(f"line {line} holds a NUL character, so the file may be damaged; delete it")


def _refuse_a_total(table: pa.Table, rows: int) -> None:
    """A spreadsheet's last row, of sums or means, would pass for a binary."""
    for name, column in zip(table.column_names, table.columns, strict=True) if rows > 1 else ():
        if _SUMMARY.fullmatch(label := column[-1].as_py()) and (len(column) < 2 or column[-2].as_py() != label):
            raise InvalidInputError(
                f"the last row is labelled {excerpt(label)}, so it is no binary; delete it", field=name, row=rows - 1
            )


def _require_closed_quotes(chunk: str, dialect: Dialect, first_line: int) -> None:
    """A quote that is left open takes the rows after it into one cell."""
    if '"' not in chunk:
        return
    mark = re.escape(dialect.delimiter) + ("\t" if dialect.delimiter == WHITESPACE else "")
    for cell in re.finditer(rf'(?<![^{mark}\n])"((?:[^"]++|"")*+)(")?', chunk):
        if cell[2] and "\n" not in cell[1]:
            continue
        inner = (re.split(f"[{mark}]+", line.strip()) for line in cell[1].split("\n")[1:])
        holds_rows = any(
            len(cells) >= len(dialect.names) and sum(map(bool, map(_NUMBER.match, cells))) > 1 for cells in inner
        )
        if not cell[2] or holds_rows or not re.match(rf"\s*([{mark}\n]|$)", chunk[cell.end() : cell.end() + 80]):
            line = first_line + chunk.count("\n", 0, cell.start())
            raise InvalidInputError(f"line {line} opens a quote and does not close it, at {excerpt(cell[0])}")


def _chunks(text: io.TextIOWrapper, pending: str) -> Iterator[str]:
    """Runs of whole rows. A line break inside quotes ends no row."""
    while more := text.read(_CHUNK):
        pending += more
        end = pending.rfind("\n") + 1
        quotes = pending.count('"', 0, end)
        while quotes % 2 and end and len(pending) - end <= _SAMPLE:
            previous = pending.rfind("\n", 0, end - 1) + 1
            end, quotes = previous, quotes - pending.count('"', previous, end)
        if quotes % 2:  # a leftover quote, such as a mark of arc seconds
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


def _parse(chunk: str, dialect: Dialect, starts_with_number: bool, first_line: int) -> pa.Table:
    if dialect.delimiter == WHITESPACE:
        chunk = _single_spaced(chunk)
    keys = [str(index) for index in range(len(dialect.names) + dialect.trailing_delimiter)]
    misfits: list[str] = []

    def on_misfit(row: pyarrow.csv.InvalidRow) -> str:
        if not row.text.strip(' \t,;|"\x1a') or row.text.lstrip().startswith("#"):
            return "skip"
        line = first_line + chunk.count("\n", 0, max(f"\n{chunk}\n".find(f"\n{row.text}\n"), 0))
        misfits.append(
            f"line {line}, {excerpt(row.text)}, has {row.actual_columns} cells, and the header {len(dialect.names)}"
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
    return _without_blank_rows(table.select(keys[: len(dialect.names)]), starts_with_number)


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
