"""Parsing JSON bodies. Each is measured first, because parsing takes many times its size in memory."""

import codecs
import json
import re
import struct
from typing import Any

import numpy as np
import orjson

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, LimitError
from gwpdet_service.settings import Settings

_NOT_PUNCTUATION = bytes(set(range(256)) - set(b'"[]{},:'))
_STRING = re.compile(rb'"[^"]*"?')
_ROOM_FOR_OPTIONS = 2**16  # A body may have this many values, lists or objects beside those of its binaries.


def parse(content: bytes | bytearray, settings: Settings) -> Any:
    """Return the value of some JSON, unless it is too large or too deep.

    Args:
        content: The JSON, in UTF-8.
        settings: The limits.
    """
    if content.startswith(codecs.BOM_UTF8):  # Without this test, a bytearray would always be copied.
        content = content.removeprefix(codecs.BOM_UTF8)
    if not _is_plainly_within_limits(content, settings):
        _require_within_limits(content, settings)
    try:
        return orjson.loads(content)
    except orjson.JSONDecodeError:
        return _parse_with_nan(content)


def parse_object(content: bytes | bytearray, settings: Settings) -> dict[str, Any]:
    """Return the fields of a body, which must be a JSON object.

    Args:
        content: The JSON, in UTF-8.
        settings: The limits.
    """
    value = parse(content, settings)
    if not isinstance(value, dict):
        raise InvalidInputError("the body must be a JSON object")
    return value


def array_if_all_numbers(column: Any) -> Array | Any:
    """Return a parsed list as an array of floats if it holds only numbers. Return anything else as it is.

    The library reads lists too, and names any cell that is no number. But a Python list may hold anything, so it looks
    at each cell's type, and takes four times as long.

    Args:
        column: A value that `parse` gave.
    """
    if not isinstance(column, list):
        return column
    try:
        # This is twice as fast as np.array, and it refuses null and text, which np.array would convert.
        numbers = np.frombuffer(struct.pack(f"{len(column)}d", *column))
    except struct.error:
        return column
    # It does take true for 1 and false for 0, and those must be refused.
    has_zero_or_one = np.any((numbers == 0) | (numbers == 1))
    if has_zero_or_one and bool in set(map(type, column)):
        return column
    return numbers


def _parse_with_nan(content: bytes | bytearray) -> Any:
    """Parse JSON that orjson refused, as it does NaN. JSON has no NaN, but Python's json module writes it."""
    try:
        value = json.loads(content.decode())
        if b"\\u" in content:
            # An escape can give half of a surrogate pair, which is no text. Encoding it raises an error.
            json.dumps(value, ensure_ascii=False).encode()
    except ValueError as error:
        raise InvalidInputError(f"the body is not valid JSON: {error}") from None
    return value


def _is_plainly_within_limits(content: bytes | bytearray, settings: Settings) -> bool:
    """Return whether a body has too few commas and brackets to pass any limit, even counting those in its strings.

    That is so for most tables of columns, and this count is several times as fast as `_require_within_limits`.
    """
    # Searching for each bracket in turn is far faster than counting, as long as there are few of them.
    opening_brackets = 0
    for bracket in (b"[", b"{"):
        position = content.find(bracket)
        while position >= 0:
            opening_brackets += 1
            if opening_brackets > settings.max_json_depth:
                return False
            position = content.find(bracket, position + 1)

    commas = np.count_nonzero(np.frombuffer(content, np.uint8) == ord(","))  # bytes.count is several times slower.
    return bool(commas <= settings.max_binaries)


def _require_within_limits(content: bytes | bytearray, settings: Settings) -> None:
    """Raise an error if a body holds too much or is nested too deeply, as its punctuation shows."""
    punctuation = _punctuation_of(content)
    if len(content) > settings.max_population_bytes:
        _require_no_more_than_a_table(punctuation, settings)
    if _depth(punctuation) > settings.max_json_depth:
        raise InvalidInputError(f"the JSON is nested more than {settings.max_json_depth} deep")


def _punctuation_of(content: bytes | bytearray) -> bytes:
    """Return the brackets, commas and colons that lie outside the strings."""
    # Once escaped backslashes and then escaped quotes are gone, every quote starts or ends a string.
    if b"\\" in content:
        content = content.replace(b"\\\\", b"").replace(b'\\"', b"")
    punctuation = content.translate(None, _NOT_PUNCTUATION)
    # Most strings held no punctuation, and are now empty. Removing those first is far faster than the pattern.
    punctuation = punctuation.replace(b'""', b"")
    return _STRING.sub(b"", punctuation)


def _depth(punctuation: bytes) -> int:
    """Return how deeply the brackets are nested."""
    brackets = np.frombuffer(punctuation.translate(None, b",:"), np.uint8)
    is_opening = np.isin(brackets, list(b"[{"))
    depths = np.where(is_opening, 1, -1).cumsum()
    return int(depths.max(initial=0))


def _require_no_more_than_a_table(punctuation: bytes, settings: Settings) -> None:
    """Raise an error if a body holds more than the largest table could, either as columns or as rows."""
    values = punctuation.count(b",")
    lists = punctuation.count(b"[")
    objects = punctuation.count(b"{")
    values_in_lists = values - punctuation.count(b":")
    most_rows = settings.max_binaries

    has_too_many_rows = objects > most_rows + _ROOM_FOR_OPTIONS
    has_too_long_columns = values_in_lists > lists * most_rows + _ROOM_FOR_OPTIONS
    if has_too_many_rows or has_too_long_columns:
        message = f"has more rows than the limit of {most_rows:,}; ask for less at a time"
        raise LimitError(message, field="binaries")
    if lists > _ROOM_FOR_OPTIONS:
        raise InvalidInputError("holds too many lists; a row must be an object of fields, not a list", field="binaries")
    if values > settings.max_table_values + most_rows + _ROOM_FOR_OPTIONS:
        raise LimitError(f"{values:,} values are too many; send fewer at a time", field="binaries")
