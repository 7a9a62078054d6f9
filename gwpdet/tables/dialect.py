"""Working out how a text table was saved: its encoding, header row, delimiter and decimal mark."""

import codecs
import csv
import re
from collections.abc import Callable
from dataclasses import dataclass

from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.errors import InvalidInputError, excerpt, suggestion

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
_COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")

IsWanted = Callable[[str], bool]  # whether a column will be read as numbers


@dataclass(frozen=True)
class Dialect:
    header_line: int  # from zero
    names: list[str]
    delimiter: str
    decimal_comma: bool
    trailing_delimiter: bool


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
    best, header = (False, 0), None
    for number, line in enumerate(lines[:_LINES_SEARCHED]):
        if not re.search("[A-DF-Za-df-z]", line):
            continue
        following = next(filter(_is_data, lines[number + 1 :]), None)
        for delimiter in _DELIMITERS:
            names = _cells(line.lstrip("\ufeff#% "), delimiter)
            if len(names) > MOST_COLUMNS:
                raise InvalidInputError(
                    f"line {number + 1} has {len(names):,} columns; at most {MOST_COLUMNS:,} are read"
                )
            known = sum(map(is_wanted, names))
            fits = following is None or len(_cells(following, delimiter)) - len(names) in (0, 1)
            if known and (fits and known > 1, known) > best:
                best, header = (fits and known > 1, known), (number, names, delimiter)
        if best[0] and not line.lstrip().startswith("#"):
            break
    if header is None:
        raise InvalidInputError(_no_header(lines))

    number, names, delimiter = header
    rows = [_cells(line, delimiter) for line in lines[number + 1 : number + _LINES_SEARCHED] if _is_data(line)]
    trailing = bool(rows) and all(len(row) == len(names) + 1 and not row[-1] for row in rows)
    wanted = [index for index, name in enumerate(names) if is_wanted(name)]
    numbers = [row[index] for row in rows for index in wanted if index < len(row)]
    return Dialect(number, names, delimiter, _has_decimal_commas(numbers, delimiter), trailing)


def _has_decimal_commas(cells: list[str], delimiter: str) -> bool:
    if any("." in cell for cell in cells):
        return False
    # Without semicolons, 1,234 alone could as well be a thousand and more.
    return delimiter == ";" or any(_COMMA_NUMBER.fullmatch(c) and not _THOUSANDS.fullmatch(c) for c in cells)


def _no_header(lines: list[str]) -> str:
    first = next((line for line in lines if line.strip()), None)
    if first is None:
        return "the table is empty; it needs at least a header row of column names"
    hint = suggestion(re.split(r"[,;|\s]", first.strip("# "))[0], KNOWN_NAMES)
    return (
        "no header row names a column that we know, such as mass_1_source or redshift (in a file, --column "
        f"ours=theirs maps other names); the first line is {excerpt(first)}{hint}"
    )
