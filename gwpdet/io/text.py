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
from gwpdet.io.decimal_marks import DecimalMarks
from gwpdet.io.dialect import WHITESPACE, Dialect, IsWanted, detect_dialect, wanted_columns
from gwpdet.io.encoding import encoding_of

_SAMPLE_CHARACTERS = 1 << 20  # searched for the header; no row may be longer
_CHUNK_CHARACTERS = 1 << 22
_MOST_SPACES_AFTER_A_QUOTE = 80  # how far to look for the delimiter that must follow a closing quote

_STARTS_LIKE_A_NUMBER = re.compile(r"\s*[+\-−]?[.,]?\d")
_STARTS_LIKE_JSON = re.compile(r'(\[\s*)?\{\s*("|$)|\[$')
_LABEL_OF_A_TOTAL = re.compile(r"(?i)\s*((grand )?totals?|sums?|mean|average)\s*:?\s*")
_QUOTED_CELL_OR_SPACES = re.compile(r'(?P<quoted>"[^"]*")|[ \t]+')
_SPREADSHEET_ERROR = r"^#(N/A|[A-Z/0]+[!?]|#+)$"  # such as #N/A or #DIV/0!


def read_text(stream: BinaryIO, is_wanted: IsWanted) -> Iterator[pa.Table]:
    """Yield a text table in chunks. The first has the columns and no rows, so there is always at least one.

    Args:
        stream: The file's bytes. It must be able to seek, and is left open.
        is_wanted: Whether a column will be read as numbers. The header is found by these columns.
    """
    encoding = encoding_of(stream)
    text = io.TextIOWrapper(stream, encoding=encoding, newline=None)
    try:
        yield from _tables(text, is_wanted)
    except UnicodeError:
        raise InvalidInputError(f"the text starts as {encoding} but does not stay so; save it as UTF-8") from None
    finally:
        text.detach()


def _tables(text: io.TextIOWrapper, is_wanted: IsWanted) -> Iterator[pa.Table]:
    sample = text.read(_SAMPLE_CHARACTERS)
    lines = sample.split("\n")
    _refuse_other_content(sample, lines)
    last_line_may_be_cut = len(sample) == _SAMPLE_CHARACTERS and len(lines) > 1
    dialect = detect_dialect(lines[:-1] if last_line_may_be_cut else lines, is_wanted)

    schema = _schema(dialect)
    last_table_with_rows = schema.empty_table()
    yield last_table_with_rows

    wanted = wanted_columns(dialect.names, is_wanted)
    decimal_marks = DecimalMarks(wanted)
    rows_read = 0
    line_number = dialect.first_row_line + 1  # of the chunk's first line; messages count lines from 1
    rest_of_sample = "\n".join(lines[dialect.first_row_line :])
    for chunk in _chunks(rest_of_sample, text):
        try:
            _refuse_a_nul(chunk, line_number)
            _require_closed_quotes(chunk, dialect, line_number)
            table = _parse(chunk, dialect, line_number)
            table = _without_blank_rows(table, starts_with_number=wanted[0])
            table = decimal_marks.with_points(pa.table(table.columns, schema=schema))
        except InvalidInputError as error:
            raise error.shifted(rows_read) from None
        rows_read += table.num_rows
        line_number += chunk.count("\n")
        if table.num_rows:
            last_table_with_rows = table
        yield table
    _refuse_a_total(last_table_with_rows, rows_read)


def _schema(dialect: Dialect) -> pa.Schema:
    """Return a field of text for each column, with any unit and heading in its metadata."""
    fields = []
    for column, name in enumerate(dialect.names):
        metadata = {}
        if column in dialect.units:
            metadata[UNIT] = dialect.units[column]
        if column in dialect.headings:
            metadata[HEADING] = dialect.headings[column]
        fields.append(pa.field(name, pa.string(), metadata=metadata or None))
    return pa.schema(fields)


def _refuse_other_content(sample: str, lines: list[str]) -> None:
    """Raise an error if the start of a file is binary data or JSON."""
    is_binary = sample.count("\0") > 2 + len(sample) // 100  # a few NULs are likelier damage to a text file
    if is_binary:
        raise InvalidInputError("this is not a text table, and no other format that we read")
    _refuse_a_nul(sample, 1)

    stripped_lines = (line.strip() for line in lines)
    first_content = next((line for line in stripped_lines if line and not line.startswith(("#", "//", "%"))), "")
    if _STARTS_LIKE_JSON.match(first_content):
        raise InvalidInputError("this is JSON after a comment, and JSON has no comments; delete the lines before it")


def _refuse_a_nul(text: str, first_line: int) -> None:
    position = text.find("\0")
    if position >= 0:
        line = first_line + text.count("\n", 0, position)
        raise InvalidInputError(f"line {line} holds a NUL character, so the file may be damaged; delete it")


def _refuse_a_total(last_table: pa.Table, rows_in_file: int) -> None:
    """Raise an error if the last row is a spreadsheet's row of sums or means, which would pass for a binary."""
    if rows_in_file < 2:
        return
    for name, column in zip(last_table.column_names, last_table.columns, strict=True):
        label = column[-1].as_py()
        if not _LABEL_OF_A_TOTAL.fullmatch(label):
            continue
        is_an_ordinary_label = len(column) > 1 and column[-2].as_py() == label
        if not is_an_ordinary_label:
            message = f"the last row is labelled {excerpt(label)}, so it is no binary; delete it"
            raise InvalidInputError(message, field=name, row=rows_in_file - 1)


def _require_closed_quotes(chunk: str, dialect: Dialect, first_line: int) -> None:
    """Raise an error if a quote is left open, since it would take the rows after it into one cell."""
    if '"' not in chunk:
        return
    delimiters = re.escape(dialect.delimiter)
    if dialect.delimiter == WHITESPACE:
        delimiters += "\t"
    quoted_cell = re.compile(rf'(?<![^{delimiters}\n])"(?P<content>(?:[^"]++|"")*+)(?P<closing>")?')
    end_of_cell = re.compile(rf"\s*([{delimiters}\n]|$)")

    for cell in quoted_cell.finditer(chunk):
        if cell["closing"] and "\n" not in cell["content"]:
            continue
        # Either this cell truly has several lines, or a stray quote further down happens to close it.
        ends_properly = cell["closing"] and end_of_cell.match(
            chunk, cell.end(), cell.end() + _MOST_SPACES_AFTER_A_QUOTE
        )
        later_lines = cell["content"].split("\n")[1:]
        holds_rows = any(_looks_like_a_row(line, delimiters, len(dialect.names)) for line in later_lines)
        if holds_rows or not ends_properly:
            line_number = first_line + chunk.count("\n", 0, cell.start())
            raise InvalidInputError(f"line {line_number} opens a quote and does not close it, at {excerpt(cell[0])}")


def _looks_like_a_row(line: str, delimiters: str, width: int) -> bool:
    """Return whether a line is as wide as the table, and holds several numbers."""
    cells = re.split(f"[{delimiters}]+", line.strip())
    numbers = [cell for cell in cells if _STARTS_LIKE_A_NUMBER.match(cell)]
    return len(cells) >= width and len(numbers) > 1


def _chunks(already_read: str, text: io.TextIOWrapper) -> Iterator[str]:
    """Yield runs of whole rows, from what is read already and then from the rest of the text."""
    pending = already_read
    while more := text.read(_CHUNK_CHARACTERS):
        pending += more
        end = _end_of_whole_rows(pending)
        if len(pending) - end > 2 * _SAMPLE_CHARACTERS:
            raise InvalidInputError(f"a row is longer than {_SAMPLE_CHARACTERS:,} characters")
        if end:
            yield pending[:end]
        pending = pending[end:]
    if pending.strip():
        yield pending


def _end_of_whole_rows(text: str) -> int:
    """Return the position after the last line break that is outside quotes, or zero if there is none."""
    end_of_last_line = text.rfind("\n") + 1
    end = end_of_last_line
    quotes_before_end = text.count('"', 0, end)
    while quotes_before_end % 2 and end and len(text) - end <= _SAMPLE_CHARACTERS:
        start_of_line = text.rfind("\n", 0, end - 1) + 1
        quotes_before_end -= text.count('"', start_of_line, end)
        end = start_of_line
    if quotes_before_end % 2:  # no row is that long, so the quote opens no cell; it may be a mark of arc seconds
        return end_of_last_line
    return end


def _single_spaced(chunk: str) -> str:
    """Return a chunk with one space between its cells, since Arrow's delimiter is one character."""
    lines = chunk.split("\n")
    if '"' not in chunk:
        return "\n".join([" ".join(line.split()) for line in lines])
    return "\n".join([_QUOTED_CELL_OR_SPACES.sub(lambda match: match["quoted"] or " ", line.strip()) for line in lines])


def _parse(chunk: str, dialect: Dialect, first_line: int) -> pa.Table:
    """Return a chunk's cells as text. The columns are named by number, since the header's names may repeat."""
    if dialect.delimiter == WHITESPACE:
        chunk = _single_spaced(chunk)
    width = len(dialect.names)
    cells_in_a_row = width + 1 if dialect.has_trailing_delimiter else width
    keys = [str(column) for column in range(cells_in_a_row)]
    faults: list[str] = []

    def on_wrong_width(row: pyarrow.csv.InvalidRow) -> str:
        is_blank = not row.text.strip(' \t,;|"\x1a')  # the last of these is DOS's mark of the end of a file
        if is_blank or row.text.lstrip().startswith("#"):
            return "skip"
        position = max(f"\n{chunk}\n".find(f"\n{row.text}\n"), 0)
        line = first_line + chunk.count("\n", 0, position)
        faults.append(f"line {line}, {excerpt(row.text)}, has {row.actual_columns} cells, and the header {width}")
        return "error"

    content = chunk.encode() + b"\n"
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
            pyarrow.csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(content) + 1),
            pyarrow.csv.ParseOptions(
                delimiter=dialect.delimiter, newlines_in_values=True, invalid_row_handler=on_wrong_width
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string()), check_utf8=False),
        )
    except pa.ArrowException as error:
        message = faults[0] if faults else f"the table cannot be parsed: {excerpt(str(error))}"
        raise InvalidInputError(message) from None
    return table.select(keys[:width])


def _without_blank_rows(table: pa.Table, *, starts_with_number: bool) -> pa.Table:
    """Drop rows of empty cells. If the first column holds numbers, also drop rows that are commented out with #."""
    first_cells = pc.utf8_trim_whitespace(table.column(0))
    is_dropped = pc.equal(first_cells, "")
    if pc.any(is_dropped).as_py():  # most tables never need their other columns trimmed
        for column in table.columns[1:]:
            is_dropped = pc.and_(is_dropped, pc.equal(pc.utf8_trim_whitespace(column), ""))

    if starts_with_number:
        starts_with_hash = pc.starts_with(first_cells, "#")
        if pc.any(starts_with_hash).as_py():
            # A row that starts with a spreadsheet's error is data, and must be refused later.
            is_comment = pc.and_not(starts_with_hash, pc.match_substring_regex(first_cells, _SPREADSHEET_ERROR))
            is_dropped = pc.or_(is_dropped, is_comment)

    if not pc.any(is_dropped).as_py():
        return table
    return table.filter(pc.invert(is_dropped))
