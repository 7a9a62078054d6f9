"""Working out how a text table was saved: its header row, its delimiter and its units."""

import csv
import re
from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.binaries.names import is_read
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.io.units import is_blank_or_dashes, unit_named

# Says whether the caller will read a column as numbers. It is asked with the column's name, and in a text table also
# with its number from 1, as text, since a user may choose columns by number.
IsWanted = Callable[[str], bool]

WHITESPACE = " "  # as a delimiter, it stands for any run of spaces and tabs
MOST_COLUMNS = 10_000
_DELIMITERS = (",", "\t", ";", "|", WHITESPACE)
_LINES_SEARCHED = 500
_MOST_LINES_IN_A_HEADER = 8
_MOST_LINES_OF_UNITS = 2  # a row of units, and a row of dashes

_LETTER_OF_A_NAME = re.compile("[A-DF-Za-df-z]")  # any but E, which numbers have too
_COLUMN_NUMBER = re.compile(r"^[#$]?\d+[:.](?=[^\d\s])")  # the "#6:" of CMC's #6:m1[MSUN]
_NAME_WITH_UNIT = re.compile(r"(?P<name>.*\S)\s*(?:\[(?P<square>[^\[\]]+)\]|\((?P<round>[^()\d][^()]*)\))")
# A cell of data, and so no name or unit: a number, a mark of a missing one, or nothing.
_VALUE = re.compile(r"(?i)[+\-−]?([.,]?\d.*|inf|infinity)|nan|null|none|na|n/a|#n/a|--|")


class NoHeaderError(InvalidInputError):
    """No line of a text table names a column that is wanted."""


@dataclass(frozen=True)
class Dialect:
    """How a text table is laid out. Lines and columns count from zero."""

    first_row_line: int  # the line after the header and any row of units
    names: list[str]
    delimiter: str
    has_trailing_delimiter: bool  # whether the rows end in a delimiter that the header lacks
    units: dict[int, str]  # by column, for those that state one
    headings: dict[int, str]  # the header's whole cell, for the columns whose unit stands beside their name


class _Header(NamedTuple):
    """A table's header row. For a table that has none, the headings are the columns' numbers, from 1."""

    next_line: int  # the line after it
    headings: list[str]  # each a name, perhaps with a unit
    delimiter: str  # that of the rows beneath


def detect_dialect(lines: list[str], is_wanted: IsWanted) -> Dialect:
    """Return the layout of a text table, or raise an error if none of its columns is wanted.

    Args:
        lines: The first lines of the file, whole and without their line breaks.
        is_wanted: Whether a column will be read as numbers.
    """
    all_data_lines = (number for number, line in enumerate(lines) if _is_data(line))
    data_lines = list(islice(all_data_lines, 2 * _LINES_SEARCHED))
    header = _header_by_names(lines, data_lines, is_wanted) or _header_by_position(lines, data_lines, is_wanted)

    names = []
    units = {}
    headings = {}
    for column, heading in enumerate(header.headings):
        name, unit = _name_and_unit(heading, is_wanted)
        names.append(name)
        if unit:
            units[column] = unit
            headings[column] = heading

    first_row_line = header.next_line
    if first_row_line > 0:  # units can only follow a header
        for line in lines[first_row_line : first_row_line + _MOST_LINES_OF_UNITS]:
            units_in_line = _units_in_line(line, names, header.delimiter, is_wanted)
            if units_in_line is None:
                break
            units = units_in_line | units
            first_row_line += 1

    first_lines = lines[first_row_line : first_row_line + _LINES_SEARCHED - 1]
    rows = [_cells(line, header.delimiter) for line in first_lines if _is_data(line)]
    has_trailing_delimiter = bool(rows) and all(len(row) == len(names) + 1 and not row[-1] for row in rows)
    return Dialect(first_row_line, names, header.delimiter, has_trailing_delimiter, units, headings)


def wanted_columns(names: list[str], is_wanted: IsWanted) -> list[bool]:
    """Return whether each column of a text table is wanted, by its name or by its number.

    Args:
        names: The columns' names, in order.
        is_wanted: Whether a column will be read as numbers.
    """
    return [is_wanted(name) or is_wanted(str(number)) for number, name in enumerate(names, start=1)]


def _is_data(line: str) -> bool:
    """Return whether a line is neither a comment nor a row of empty cells."""
    return bool(line.strip(' \t,;|"')) and not line.lstrip().startswith("#")


def _cells(line: str, delimiter: str) -> list[str]:
    """Return a line's cells, without the spaces around them. A line that is no valid CSV has none."""
    if delimiter == WHITESPACE:
        line = re.sub(r"[^\S\n]", " ", line.strip())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _header_by_names(lines: list[str], data_lines: list[int], is_wanted: IsWanted) -> _Header | None:
    """Return the line that, under some delimiter, names the most wanted columns.

    A title or a comment may mention names too. So a line is convincing only if it names several, and has a row of its
    own width beneath it. A convincing line beats any other, and ends the search unless it is a comment.
    """
    best_header = None
    best_is_convincing = False
    best_count = 0
    for first_line in range(min(len(lines), _LINES_SEARCHED)):
        if not _LETTER_OF_A_NAME.search(lines[first_line]):
            continue
        last_line = _last_line_of_row(lines, first_line)
        candidate = "\n".join(lines[first_line : last_line + 1])
        later_data_lines = data_lines[bisect(data_lines, last_line) :]
        row_beneath = lines[later_data_lines[0]] if later_data_lines else None

        for delimiter in _DELIMITERS:
            headings = _headings(candidate, delimiter, first_line)
            count = _count_wanted_names(headings, is_wanted)
            if not count:
                continue
            row_delimiter = _delimiter_that_fits(row_beneath, len(headings), delimiter) if count > 1 else None
            is_convincing = row_delimiter is not None
            if (is_convincing, count) > (best_is_convincing, best_count):
                best_header = _Header(last_line + 1, headings, row_delimiter or delimiter)
                best_is_convincing = is_convincing
                best_count = count

        if best_is_convincing and not candidate.lstrip().startswith("#"):
            break
    return best_header


def _last_line_of_row(lines: list[str], first_line: int) -> int:
    """Return the line on which a row ends. A cell in quotes may go on over several lines."""
    leaves_a_cell_open = re.search(r'(^|[,;|\t ])"[^"]*$', lines[first_line])
    if not leaves_a_cell_open:
        return first_line
    quotes = 0
    for number in range(first_line, min(first_line + _MOST_LINES_IN_A_HEADER, len(lines))):
        quotes += lines[number].count('"')
        if quotes % 2 == 0:
            return number
    return first_line


def _headings(line: str, delimiter: str, line_number: int) -> list[str]:
    """Return the cells of a line that may be the header, without its comment mark or its numbering of the columns."""
    headings = _cells(line.lstrip("\ufeff#% "), delimiter)
    if len(headings) > MOST_COLUMNS:
        raise InvalidInputError(
            f"line {line_number + 1} has {len(headings):,} columns; at most {MOST_COLUMNS:,} are read"
        )
    if all(_COLUMN_NUMBER.match(heading) for heading in headings):
        return [_COLUMN_NUMBER.sub("", heading) for heading in headings]
    return headings


def _count_wanted_names(headings: list[str], is_wanted: IsWanted) -> int:
    """Return how many headings name a wanted column, or zero if they are really a row of data."""
    count = 0
    for heading in headings:
        if not heading.isdecimal():  # or a value such as 3 would pass for the column that is wanted by that number
            name, _ = _name_and_unit(heading, is_wanted)
            count += is_wanted(name)
    if count and any(cell and _VALUE.fullmatch(cell) for cell in _cells_wanted_by_number(headings, is_wanted)):
        return 0
    return count


def _delimiter_that_fits(row: str | None, width: int, header_delimiter: str) -> str | None:
    """Return the delimiter that makes a row as wide as the header. With no row, the header's own will do."""
    if row is None or len(_cells(row, header_delimiter)) in (width, width + 1):  # a row may end in a delimiter
        return header_delimiter
    # A header that was typed by hand may have another delimiter than the rows.
    for delimiter in _DELIMITERS:
        if len(_cells(row, delimiter)) == width:
            return delimiter
    return None


def _header_by_position(lines: list[str], data_lines: list[int], is_wanted: IsWanted) -> _Header:
    """Return the header of a table whose columns are wanted by their numbers, and which need have no header row."""
    line = lines[data_lines[0]] if data_lines else ""
    # The comma is tried last, because it may be a decimal mark.
    delimiter = next((mark for mark in ("\t", ";", "|", ",") if mark in line), WHITESPACE)
    cells = _cells(line, delimiter)[:MOST_COLUMNS]
    wanted_cells = _cells_wanted_by_number(cells, is_wanted)
    if not wanted_cells:
        raise NoHeaderError(_no_header_message(lines))
    if any(_VALUE.fullmatch(cell) for cell in wanted_cells):  # the first line is data already
        column_numbers = [str(number) for number in range(1, len(cells) + 1)]
        return _Header(data_lines[0], column_numbers, delimiter)
    return _Header(data_lines[0] + 1, cells, delimiter)


def _cells_wanted_by_number(cells: list[str], is_wanted: IsWanted) -> list[str]:
    return [cell for number, cell in enumerate(cells, start=1) if is_wanted(str(number))]


def _no_header_message(lines: list[str]) -> str:
    first_line = next((line for line in lines if line.strip()), None)
    if first_line is None:
        return "the table is empty; it needs at least a header row of column names"
    first_word = re.split(r"[,;|\s]", first_line.strip("# "))[0]
    return (
        "no header row names a column that we know, such as mass_1_source or redshift (in a file, --column "
        "ours=theirs maps other names, or columns by their numbers from 1); "
        f"the first line is {excerpt(first_line)}{suggestion(first_word, KNOWN_NAMES)}"
    )


def _name_and_unit(heading: str, is_wanted: IsWanted) -> tuple[str, str | None]:
    """Split a heading such as "m1 [Msun]". That of a column which we could not read stays whole, and has no unit."""
    if is_wanted(heading):
        return heading, None
    parts = _NAME_WITH_UNIT.fullmatch(heading)
    if not parts or not (is_wanted(parts["name"]) or is_read(parts["name"])):
        return heading, None
    if parts["square"]:
        return parts["name"], unit_named(parts["square"]) or parts["square"]
    # Round brackets hold all kinds of things, as in "redshift (median)", so only a known unit counts there.
    unit = unit_named(parts["round"])
    return (parts["name"], unit) if unit else (heading, None)


def _units_in_line(line: str, names: list[str], delimiter: str, is_wanted: IsWanted) -> dict[int, str] | None:
    """Return the units that a line states, by column. A row of dashes states none, and any other row gives None."""
    is_row_of_dashes = is_blank_or_dashes(re.sub(r"[,;|]", "", line)) and re.search("[-–—=]", line)
    if is_row_of_dashes:
        return {}
    cells = _cells(line.lstrip("# "), delimiter)
    if len(cells) not in (len(names), len(names) + 1):  # it may end in a delimiter
        return None

    filled_cells = {column: cell for column, cell in enumerate(cells[: len(names)]) if not is_blank_or_dashes(cell)}
    wanted = wanted_columns(names, is_wanted)
    our_cells = [cell for column, cell in filled_cells.items() if wanted[column] or is_read(names[column])]
    has_a_value = any(_VALUE.fullmatch(cell) for cell in our_cells)
    has_a_known_unit = any(unit_named(cell) for cell in our_cells)
    if has_a_value or not has_a_known_unit:
        return None
    # A unit that we do not know is kept, so that it is refused if its column is read.
    return {column: unit_named(cell) or cell for column, cell in filled_cells.items()}
