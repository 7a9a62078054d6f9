"""Working out how a text table was saved: its encoding, header row, delimiter and decimal mark."""

import codecs
import csv
import re
from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, islice

from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.tables.units import RULE, unit_named

WHITESPACE = " "
MOST_COLUMNS = 10_000
_DELIMITERS = (",", "\t", ";", "|", WHITESPACE)
_LINES_SEARCHED = 500
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LINES_IN_A_HEADER = 8

IsWanted = Callable[[str], bool]  # whether a column will be read as numbers


@dataclass(frozen=True)
class Dialect:
    header_line: int  # its last, from zero; -1 if there is none
    names: list[str]
    delimiter: str
    trailing_delimiter: bool
    units: dict[int, str]  # by column
    has_extras: bool  # titles, comments or units above the rows


def encoding_of(start: bytes) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) > 3 and (start[0] == start[2] == 0) != (start[1] == start[3] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        line = line.strip().replace("\t", " ")
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
    except csv.Error:
        return []


def _is_data(line: str) -> bool:
    return bool(line.strip(' \t,;|"')) and not line.lstrip().startswith("#")


def detect(lines: list[str], is_wanted: IsWanted) -> Dialect:
    """The header is the line, under any delimiter, with the most known names and rows of its width beneath."""
    data_lines = list(islice((number for number, line in enumerate(lines) if _is_data(line)), 2 * _LINES_SEARCHED))
    best, header = (False, 0), None
    for first, line in enumerate(lines[:_LINES_SEARCHED]):
        if not re.search("[A-DF-Za-df-z]", line):
            continue
        last = _end_of_row(lines, first)
        line = "\n".join(lines[first : last + 1])
        following = next((lines[number] for number in data_lines[bisect(data_lines, last) :]), None)
        for delimiter in _DELIMITERS:
            names = _cells(line.lstrip("\ufeff#% "), delimiter)
            if len(names) > MOST_COLUMNS:
                raise InvalidInputError(
                    f"line {first + 1} has {len(names):,} columns; at most {MOST_COLUMNS:,} are read"
                )
            if not (known := sum(map(is_wanted, names))):
                continue
            # A header that was typed by hand may have another delimiter than the rows.
            fitting = [
                d
                for d in (delimiter, *_DELIMITERS)
                if following is None or len(_cells(following, d)) - len(names) in (0, d == delimiter)
            ]
            if (score := (bool(fitting) and known > 1, known)) > best:
                best, header = score, (first, last, names, fitting[0] if score[0] else delimiter)
        if best[0] and not line.lstrip().startswith("#"):
            break
    first, last, names, delimiter = header or _by_position(lines, data_lines, is_wanted)

    units: dict[int, str] = {}
    end = last
    for number in range(last + 1, min(last + 3, len(lines))) if last >= 0 else ():
        if (found := _units_in(lines[number], names, delimiter, is_wanted)) is None:
            break
        units, end = units | found, number
    rows = [_cells(line, delimiter) for line in lines[end + 1 : end + _LINES_SEARCHED] if _is_data(line)]
    trailing = bool(rows) and all(len(row) == len(names) + 1 and not row[-1] for row in rows)
    return Dialect(end, names, delimiter, trailing, units, end > last or any(map(str.strip, lines[: max(first, 0)])))


def _end_of_row(lines: list[str], first: int) -> int:
    """A cell in quotes may go on over several lines."""
    quotes = accumulate(line.count('"') for line in lines[first : first + _LINES_IN_A_HEADER])
    opens_a_cell = re.search(r'(^|[,;|\t ])"[^"]*$', lines[first])
    return first + next((more for more, count in enumerate(quotes) if not count % 2), 0) if opens_a_cell else first


def _by_position(lines: list[str], data_lines: list[int], is_wanted: IsWanted) -> tuple[int, int, list[str], str]:
    """For a table whose columns were asked for by their numbers, from 1. Those are its names if it has no header."""
    line = lines[data_lines[0]] if data_lines else ""
    delimiter = next((d for d in ("\t", ";", "|", ",") if d in line), WHITESPACE)
    cells = _cells(line, delimiter)[:MOST_COLUMNS]
    numbers = [str(place + 1) for place in range(len(cells))]
    asked = [cell for cell, number in zip(cells, numbers, strict=True) if is_wanted(number)]
    if not asked:
        raise InvalidInputError(_no_header(lines))
    if any(re.match(r"[+\-−]?[.,]?\d", cell) for cell in asked):
        return data_lines[0], data_lines[0] - 1, numbers, delimiter
    return data_lines[0], data_lines[0], cells, delimiter


def _units_in(line: str, names: list[str], delimiter: str, is_wanted: IsWanted) -> dict[int, str] | None:
    """None if the line is no row of units or of dashes."""
    if RULE.fullmatch(re.sub(r"[,;|]", "", line)) and re.search("[-–—=]", line):
        return {}
    cells = _cells(line.lstrip("# "), delimiter)
    ours = {place: cell for place, (name, cell) in enumerate(zip(names, cells, strict=False)) if is_wanted(name)}
    units = {place: unit for place, cell in enumerate(cells[: len(names)]) if (unit := unit_named(cell))}
    is_whole = len(cells) - len(names) in (0, 1)
    if (
        is_whole
        and set(units) & set(ours)
        and all(place in units or RULE.fullmatch(cell) for place, cell in ours.items())
    ):
        return units
    return None


def _no_header(lines: list[str]) -> str:
    first = next((line for line in lines if line.strip()), None)
    if first is None:
        return "the table is empty; it needs at least a header row of column names"
    hint = suggestion(re.split(r"[,;|\s]", first.strip("# "))[0], KNOWN_NAMES)
    return (
        "no header row names a column that we know, such as mass_1_source or redshift (in a file, --column "
        f"ours=theirs maps other names, or columns by their numbers from 1); the first line is {excerpt(first)}{hint}"
    )
