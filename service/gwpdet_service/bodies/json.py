"""JSON bodies. A large one is parsed in pieces: one call would stall every other thread, and use ten times its size."""

import codecs
import json
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import orjson

from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns, as_columns, as_floats, transpose_rows
from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.binaries.names import refuse_unknown
from gwpdet.errors import InvalidInputError, LimitError
from gwpdet_service.settings import MIB

PIECE = MIB // 2
_SPACE = re.compile(rb"[ \t\r\n]{0,1000000}")
_STRINGS = re.compile(rb'"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))
_MOST_KEYS = 2 * len(KNOWN_NAMES)

CheckSize = Callable[[int, int], None]  # rows and columns


def loads(content: bytes | bytearray, most_depth: int) -> Any:
    content = content.removeprefix(codecs.BOM_UTF8)
    if content.count(b"[") + content.count(b"{") > most_depth and _depth(content) > most_depth:
        raise InvalidInputError(f"the JSON is nested more than {most_depth} deep")
    try:
        return orjson.loads(content)
    except orjson.JSONDecodeError:
        pass
    try:
        # Python's json module writes NaN, so clients send it.
        value = json.loads(content.decode())
        json.dumps(value, ensure_ascii=False).encode()  # refuses half a surrogate pair
    except ValueError as error:
        raise InvalidInputError(f"the body is not valid JSON: {error}") from None
    return value


def _depth(content: bytes | bytearray) -> int:
    brackets = np.frombuffer(_STRINGS.sub(b"", content).translate(None, _NOT_BRACKETS), np.uint8)
    return int(np.where((brackets == ord("[")) | (brackets == ord("{")), 1, -1).cumsum().max(initial=0))


def load_object(content: bytes | bytearray, most_depth: int) -> dict[str, Any]:
    value = loads(content, most_depth)
    if not isinstance(value, dict):
        raise InvalidInputError("the body must be a JSON object")
    return value


class LargeRequest:
    """A /pdet body whose options have been parsed, and whose lists of binaries have only been found."""

    def __init__(self, body: bytes | bytearray, most_depth: int) -> None:
        self._body, self._depth = body, most_depth
        self._position = len(codecs.BOM_UTF8) * body.startswith(codecs.BOM_UTF8)
        self.fields = self._object(lambda key: self._binaries() if key == "binaries" else self._small_value())
        if self._peek():
            raise self._broken("the end of the body")

    def _broken(self, expected: str) -> InvalidInputError:
        return InvalidInputError(f"the body is not valid JSON: expected {expected} at byte {self._position}")

    def _peek(self) -> bytes:
        while (end := _SPACE.match(self._body, self._position).end()) > self._position:  # type: ignore[union-attr]
            self._position = end
        return bytes(self._body[self._position : self._position + 1])

    def _take(self, *marks: bytes) -> bytes:
        if (mark := self._peek()) not in marks:
            raise self._broken(" or ".join(mark.decode() for mark in marks))
        self._position += 1
        return mark

    def _object(self, read_value: Callable[[str], Any]) -> dict[str, Any]:
        self._take(b"{")
        if self._peek() == b"}":
            self._take(b"}")
            return {}
        content = {}
        for _ in range(_MOST_KEYS):
            if self._peek() != b'"':
                raise self._broken("a field's name")
            key = self._small_value()
            self._take(b":")
            content[key] = read_value(key)
            if self._take(b",", b"}") == b"}":
                return content
        raise InvalidInputError(f"an object has more than {_MOST_KEYS} fields, so some are unknown or repeated")

    def _small_value(self) -> Any:
        self._peek()
        window = self._body[self._position : self._position + 4096]
        try:
            _, length = json.JSONDecoder().raw_decode(window.decode("latin-1"))
        except (ValueError, RecursionError):
            raise self._broken("a value of at most 4 KiB") from None
        self._position += length
        return loads(window[:length], self._depth)

    def _binaries(self) -> Any:
        return self._object(lambda _: self._list_or_small()) if self._peek() == b"{" else self._list_or_small()

    def _list_or_small(self) -> Any:
        """The span inside a list, which can hold no other list."""
        if self._peek() != b"[":
            return self._small_value()
        start, end = self._position + 1, self._body.find(b"]", self._position)
        if end < 0:
            raise self._broken("a list that ends")
        if self._body.find(b"[", start, end) >= 0:
            raise InvalidInputError("must hold columns or rows of numbers, with no lists inside", field="binaries")
        self._position = end + 1
        return slice(start, end)

    def _count(self, mark: bytes, span: slice) -> int:
        starts = range(span.start, span.stop, 8 * PIECE)
        return sum(self._body.count(mark, start, min(start + 8 * PIECE, span.stop)) for start in starts)

    def _pieces(self, span: slice, *, of_rows: bool) -> Iterator[list[Any]]:
        start = span.start
        while start <= span.stop:
            end = start + PIECE
            if of_rows and end < span.stop:
                end = self._body.find(b"}", end, span.stop) % (span.stop + 1)  # not found is the end
            end = self._body.find(b",", end, span.stop) % (span.stop + 1)
            if end - start > 4 * PIECE:
                raise LimitError("one value or row is longer than a megabyte", field="binaries")
            cells = loads(b"[" + self._body[start:end] + b"]", self._depth)
            if not cells and (start, end) != (span.start, span.stop):
                raise InvalidInputError(f"the body is not valid JSON: a list has a stray comma near byte {start}")
            yield cells
            start = end + 1

    def columns(self, lenient: bool, check: CheckSize) -> Columns:
        binaries = self.fields["binaries"]
        if isinstance(binaries, slice):
            return as_columns(self._rows(binaries, lenient, check))
        if isinstance(binaries, dict):
            refuse_unknown(binaries)
            spans = {name: span for name, span in binaries.items() if isinstance(span, slice)}
            for span in spans.values():
                check(self._count(b",", span) + 1, len(spans))
            binaries = binaries | {name: self._column(name, span, lenient) for name, span in spans.items()}
        return as_columns(binaries, lenient=lenient)

    def _column(self, name: str, span: slice, lenient: bool) -> Array:
        parts: list[Array] = []
        try:
            for cells in self._pieces(span, of_rows=False):
                parts.append(as_floats(name, cells, lenient=lenient))
        except InvalidInputError as error:
            raise error.shifted(sum(map(len, parts))) from None
        return np.concatenate(parts)

    def _rows(self, span: slice, lenient: bool, check: CheckSize) -> dict[str, Array]:
        most = self._count(b"{", span)
        check(most, 1)
        values: dict[str, Array] = {}
        done = 0
        for rows in self._pieces(span, of_rows=True):
            try:
                for name, cells in transpose_rows(rows).items():
                    if name not in values:
                        check(most, len(values) + 1)
                        values[name] = np.full(most, np.nan)
                    values[name][done : done + len(rows)] = as_floats(name, cells, lenient=lenient)
            except InvalidInputError as error:
                raise error.shifted(done) from None
            done += len(rows)
        return {name: column[:done] for name, column in values.items()}
