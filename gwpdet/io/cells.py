"""The cells of an Arrow column, as numbers or as text, and the unit that a column carries."""

import json
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gwpdet.arrays import Array
from gwpdet.binaries import histories
from gwpdet.binaries.columns import as_floats
from gwpdet.binaries.names import may_hold_text
from gwpdet.errors import InvalidInputError, excerpt

# The keys of a field's metadata. A column has a heading only if its unit stands beside its name, as in "m1[Msun]",
# and not in a row of its own.
UNIT = b"gwpdet.unit"
HEADING = b"gwpdet.heading"

LARGEST_EXACT_INTEGER = 2**53  # up to here, a float64 holds every integer

# Both of these are for text in lower case.
_MISSING_TEXT = ("", "nan", "null", "none", "na", "n/a", "#n/a", "--")
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
_FEWEST_CELLS_IN_A_ROW = 8  # a narrower table counts as this wide, since the work on a row needs memory too


class ParsedNumbers(NamedTuple):
    """A column of text, read as numbers."""

    numbers: Array  # NaN where a cell is missing or unreadable
    is_unreadable: Array  # true where a cell is neither a number nor a mark of a missing one


def rows_in_a_chunk(cells: int, cells_in_a_row: int) -> int:
    """Return how many rows of a file to read at a time.

    Args:
        cells: The most cells that a chunk should hold.
        cells_in_a_row: The width of the table.
    """
    return max(1, cells // max(cells_in_a_row, _FEWEST_CELLS_IN_A_ROW))


def stated_unit(field: pa.Field) -> str | None:
    """Return the unit that a file states for a column, if it states one.

    Args:
        field: The column's entry in its table's schema.
    """
    unit = (field.metadata or {}).get(UNIT)
    return unit.decode(errors="replace") if unit else None


def is_text(column: pa.ChunkedArray) -> bool:
    """Return whether a `column` has any of Arrow's three types of text."""
    return column.type in (pa.string(), pa.large_string(), pa.string_view())


def is_number_or_flag(data_type: pa.DataType) -> bool:
    """Return whether a `data_type` is a float, an integer or a boolean, all of which NumPy has too."""
    return pa.types.is_floating(data_type) or pa.types.is_integer(data_type) or pa.types.is_boolean(data_type)


def _is_numeric(column: pa.ChunkedArray) -> bool:
    """Return whether a column holds numbers, or nothing but nulls."""
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)
    return any(test(column.type) for test in tests)


def parse_numbers(column: pa.ChunkedArray) -> ParsedNumbers:
    """Read text as numbers, allowing for spaces, typeset minus signs and Fortran's exponents, as in 4.0D-01.

    Args:
        column: A column of text.
    """
    try:
        return ParsedNumbers(column.cast(pa.float64()).to_numpy(), np.zeros(len(column), dtype=bool))
    except pa.ArrowException:
        pass  # some cell is no plain number, so take the slower way

    text = pc.fill_null(column.cast(pa.string()), "")
    text = pc.utf8_lower(pc.utf8_trim_whitespace(text))
    text = pc.replace_substring(text, "\N{MINUS SIGN}", "-")
    text = pc.replace_substring_regex(text, r"(\d\.?)d([+-]?\d)", r"\1e\2")

    is_number = pc.match_substring_regex(text, _NUMBER)
    is_missing = pc.is_in(text, pa.array(_MISSING_TEXT))
    numbers = pc.if_else(is_number, text, None).cast(pa.float64()).to_numpy()
    return ParsedNumbers(numbers, ~pc.or_(is_number, is_missing).to_numpy())


def as_strings(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return a `column` of any type as text. Lists and structures become JSON."""
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        cells = [_cell_as_string(cell) for cell in column.to_pylist()]
        return pa.chunked_array([cells], pa.string())


def _cell_as_string(cell: Any) -> str | None:
    if cell is None:
        return None
    if isinstance(cell, bytes):
        return str(cell)
    return json.dumps(cell, default=str)


def column_as_floats(name: str, column: pa.ChunkedArray, *, lenient: bool = False) -> Array:
    """Return a column as float64, with NaN for its missing cells.

    Args:
        name: The column's name. It appears in errors, and says whether words are allowed, as in a column of types.
        column: Numbers, or text that spells numbers.
        lenient: Whether a cell that is no number becomes infinity, so that its row fails validation later.
            Otherwise it raises an error here.
    """
    if pa.types.is_dictionary(column.type):
        return _dictionary_as_floats(name, column)
    if may_hold_text(name):
        return _history_as_floats(name, column)
    if is_text(column):
        return _text_as_floats(name, column, lenient=lenient)
    if not _is_numeric(column):
        raise InvalidInputError(f"must hold numbers, not {excerpt(str(column.type))}", field=name)
    return as_floats(name, column.cast(pa.float64(), safe=False).to_numpy())


def _dictionary_as_floats(name: str, column: pa.ChunkedArray) -> Array:
    """Convert each distinct value once. A long text that many rows share would otherwise be copied for each."""
    chunks = []
    for chunk in column.chunks:
        distinct_numbers = column_as_floats(name, pa.chunked_array([chunk.dictionary]), lenient=True)
        chunks.append(pa.array(distinct_numbers).take(chunk.indices))
    return pa.chunked_array(chunks, pa.float64()).to_numpy()


def _text_as_floats(name: str, column: pa.ChunkedArray, *, lenient: bool) -> Array:
    numbers, is_unreadable = parse_numbers(column)
    if not is_unreadable.any():
        return numbers
    if lenient:
        return np.where(is_unreadable, np.inf, numbers)
    row = int(is_unreadable.argmax())
    cell = column[row].as_py()
    hint = "; use a decimal point and no thousands separator" if "," in cell else ""
    raise InvalidInputError(f"must be a number, not {excerpt(cell)}{hint}", field=name, row=row)


def _history_as_floats(name: str, column: pa.ChunkedArray) -> Array:
    """Convert a column of a simulation's history, which may hold flags and words as well as numbers."""
    if pa.types.is_boolean(column.type) or _is_numeric(column):
        return column.cast(pa.float64(), safe=False).to_numpy()
    if not is_text(column):
        return np.full(len(column), histories.UNREADABLE)
    numbers, is_word = parse_numbers(column)
    if not is_word.any():
        return numbers

    words = column.cast(pa.string()).filter(pa.array(is_word)).combine_chunks()
    encoded_words = pc.dictionary_encode(words)
    number_of_each_word = as_floats(name, encoded_words.dictionary.to_pylist())
    numbers = numbers.copy()  # Arrow's memory is read-only
    numbers[is_word] = number_of_each_word[encoded_words.indices.to_numpy()]
    return numbers
