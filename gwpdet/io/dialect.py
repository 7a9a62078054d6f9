"""Working out how a text table was saved: its header row, delimiter and decimal mark."""

import csv
import re
from bisect import bisect
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, islice

from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.binaries.names import is_read
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.io.units import RULE, unit_named

WHITESPACE = " "
MOST_COLUMNS = 10_000
_DELIMITERS = (",", "\t", ";", "|", WHITESPACE)
_LINES_SEARCHED = 500
_LINES_IN_A_HEADER = 8
_NUMBERED = re.compile(r"^[#$]?\d+[:.](?=[^\d\s])")  # as in CMC's #6:m1[MSUN]
_WITH_UNIT = re.compile(r"(.*\S)\s*(?:\[([^\[\]]+)\]|\(([^()\d][^()]*)\))")
_VALUE = re.compile(r"(?i)[+\-−]?([.,]?\d.*|inf|infinity)|nan|null|none|na|n/a|#n/a|--|")

IsWanted = Callable[[str], bool]  # whether a column will be read as numbers


@dataclass(frozen=True)
class Dialect:
    header_line: int  # its last, from zero; -1 if there is none
    names: list[str]
    delimiter: str
    trailing_delimiter: bool
    units: dict[int, str]  # by column
    headings: dict[int, str]  # of the columns whose unit stands beside their name


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == WHITESPACE:
        line = re.sub(r"[^\S\n]", " ", line.strip())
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
            names = _without_numbers(_cells(line.lstrip("\ufeff#% "), delimiter))
            if len(names) > MOST_COLUMNS:
                raise InvalidInputError(
                    f"line {first + 1} has {len(names):,} columns; at most {MOST_COLUMNS:,} are read"
                )
            known = sum(is_wanted(_name_and_unit(name, is_wanted)[0]) for name in names if not name.isdecimal())
            if not known or any(map(_VALUE.fullmatch, filter(None, _asked_by_number(names, is_wanted)))):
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
    _, last, names, delimiter = header or _by_position(lines, data_lines, is_wanted)

    pairs = [_name_and_unit(name, is_wanted) for name in names]
    headings = {place: names[place] for place, (_, unit) in enumerate(pairs) if unit}
    names, units = [name for name, _ in pairs], {place: unit for place, (_, unit) in enumerate(pairs) if unit}
    end = last
    for number in range(last + 1, min(last + 3, len(lines))) if last >= 0 else ():
        if (found := _units_in(lines[number], names, delimiter, is_wanted)) is None:
            break
        units, end = found | units, number
    rows = [_cells(line, delimiter) for line in lines[end + 1 : end + _LINES_SEARCHED] if _is_data(line)]
    trailing = bool(rows) and all(len(row) == len(names) + 1 and not row[-1] for row in rows)
    return Dialect(end, names, delimiter, trailing, units, headings)


def _without_numbers(names: list[str]) -> list[str]:
    return [_NUMBERED.sub("", name) for name in names] if names and all(map(_NUMBERED.match, names)) else names


def _name_and_unit(name: str, is_wanted: IsWanted) -> tuple[str, str | None]:
    """Only a column that we could read is parted from its unit. The others keep their names as they are."""
    found = None if is_wanted(name) else _WITH_UNIT.fullmatch(name)
    if not found or not (is_wanted(found[1]) or is_read(found[1])):
        return name, None
    # Round brackets hold all kinds of things, as in "redshift (median)".
    unit = unit_named(found[2] or found[3]) or found[2]
    return (found[1], unit) if unit else (name, None)


def _asked_by_number(cells: list[str], is_wanted: IsWanted) -> list[str]:
    return [cell for place, cell in enumerate(cells, start=1) if is_wanted(str(place))]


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
    if not (asked := _asked_by_number(cells, is_wanted)):
        raise InvalidInputError(_no_header(lines))
    if any(map(_VALUE.fullmatch, asked)):
        return data_lines[0], data_lines[0] - 1, [str(place + 1) for place in range(len(cells))], delimiter
    return data_lines[0], data_lines[0], cells, delimiter


def _units_in(line: str, names: list[str], delimiter: str, is_wanted: IsWanted) -> dict[int, str] | None:
    """None if the line is no row of units or of dashes."""
    if RULE.fullmatch(re.sub(r"[,;|]", "", line)) and re.search("[-–—=]", line):
        return {}
    cells = _cells(line.lstrip("# "), delimiter)
    is_ours = [is_wanted(name) or is_wanted(str(place)) for place, name in enumerate(names, start=1)]
    stated = {place: cell for place, cell in enumerate(cells[: len(names)]) if not RULE.fullmatch(cell)}
    read = [cell for place, cell in stated.items() if is_ours[place] or is_read(names[place])]
    has_values = any(_VALUE.fullmatch(cell) for cell in read)
    if len(cells) - len(names) not in (0, 1) or has_values or not any(map(unit_named, read)):
        return None
    # A unit that we do not know is kept, so that it is refused if its column is read.
    return {place: unit_named(cell) or cell for place, cell in stated.items()}


def _no_header(lines: list[str]) -> str:
    first = next((line for line in lines if line.strip()), None)
    if first is None:
        return "the table is empty; it needs at least a header row of column names"
    hint = suggestion(re.split(r"[,;|\s]", first.strip("# "))[0], KNOWN_NAMES)
    return (
        "no header row names a column that we know, such as mass_1_source or redshift (in a file, --column "
        f"ours=theirs maps other names, or columns by their numbers from 1); the first line is {excerpt(first)}{hint}"
    )
