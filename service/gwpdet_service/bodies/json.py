"""JSON bodies, which are measured before they are parsed, because parsing takes many times their size in memory."""

import codecs
import json
import re
from typing import Any

import numpy as np
import orjson

from gwpdet.errors import InvalidInputError, LimitError
from gwpdet_service.settings import Settings

_NOT_PUNCTUATION = bytes(set(range(256)) - set(b'"[]{},:'))
_STRING = re.compile(rb'"[^"]*"?')
_ROOM_FOR_OPTIONS = 2**16  # values, lists or objects, beside the binaries' own


def parse(content: bytes | bytearray, settings: Settings) -> Any:
    """Return the value of the JSON in `content`, unless it is larger or deeper than the `settings` allow."""
    if content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    punctuation = _punctuation_of(content)
    if len(content) > settings.max_population_bytes:
        _require_no_more_than_a_table(punctuation, settings)
    if _depth(punctuation) > settings.max_json_depth:
        raise InvalidInputError(f"the JSON is nested more than {settings.max_json_depth} deep")
    try:
        return orjson.loads(content)
    except orjson.JSONDecodeError:
        return _parse_with_nan(content)


def parse_object(content: bytes | bytearray, settings: Settings) -> dict[str, Any]:
    """Return what `parse` does, which must be an object."""
    value = parse(content, settings)
    if not isinstance(value, dict):
        raise InvalidInputError("the body must be a JSON object")
    return value


def _parse_with_nan(content: bytes | bytearray) -> Any:
    """JSON has no NaN, and orjson refuses it. But Python's json module writes it, so clients send it."""
    try:
        value = json.loads(content.decode())
        if b"\\u" in content:
            json.dumps(value, ensure_ascii=False).encode()  # this refuses half of a surrogate pair
    except ValueError as error:
        raise InvalidInputError(f"the body is not valid JSON: {error}") from None
    return value


def _punctuation_of(content: bytes | bytearray) -> bytes:
    """Return the brackets, commas and colons that lie outside the strings."""
    if b"\\" in content:
        content = content.replace(b"\\\\", b"").replace(b'\\"', b"")
    with_strings = content.translate(None, _NOT_PUNCTUATION)
    # Most strings hold no punctuation, and those go far sooner in this way.
    return _STRING.sub(b"", with_strings.replace(b'""', b""))


def _depth(punctuation: bytes) -> int:
    brackets = np.frombuffer(punctuation.translate(None, b",:"), np.uint8)
    steps = np.where(np.isin(brackets, list(b"[{")), 1, -1)
    return int(steps.cumsum().max(initial=0))


def _require_no_more_than_a_table(punctuation: bytes, settings: Settings) -> None:
    """Refuse a body that holds more than the largest table could, either as columns or as rows."""
    values = punctuation.count(b",")
    lists = punctuation.count(b"[")
    objects = punctuation.count(b"{")
    values_in_lists = values - punctuation.count(b":")
    most_rows = settings.max_binaries
    if objects > most_rows + _ROOM_FOR_OPTIONS or values_in_lists > lists * most_rows + _ROOM_FOR_OPTIONS:
        message = f"has more rows than the limit of {most_rows:,}; ask for less at a time"
        raise LimitError(message, field="binaries")
    if lists > _ROOM_FOR_OPTIONS:
        raise InvalidInputError("holds too many lists; a row must be an object of fields, not a list", field="binaries")
    if values > settings.max_table_values + most_rows + _ROOM_FOR_OPTIONS:
        raise LimitError(f"{values:,} values are too many; send fewer at a time", field="binaries")
