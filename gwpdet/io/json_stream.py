"""Walking a JSON document of any size.

The standard library parses each piece. ijson and Arrow's reader both refuse the NaN that bilby and pandas write, and
ijson whole numbers past 64 bits.
"""

import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

from gwpdet.errors import InvalidInputError, excerpt

_WINDOW = 1 << 20  # characters
_LONGEST_VALUE = 1 << 26
_ONE_BY_ONE = 8192  # items, where a window could not be parsed at once
_SPACE = re.compile(r"\s*")


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content = dict(pairs)
    if len(content) < len(pairs):
        keys = [key for key, _ in pairs]
        raise ValueError(f"the key {excerpt(next(key for key in content if keys.count(key) > 1))} appears twice")
    return content


_DECODER = json.JSONDecoder(object_pairs_hook=without_repeats)


class Cursor:
    def __init__(self, stream: TextIO) -> None:
        self._stream, self._text, self._place, self._line = stream, "", 0, 1

    def _read_more(self) -> bool:
        more = self._stream.read(max(_WINDOW, len(self._text) - self._place))
        self._line += self._text.count("\n", 0, self._place)
        self._text, self._place = self._text[self._place :] + more, 0
        return bool(more)

    def broken(self, what: str, place: int | None = None) -> InvalidInputError:
        line = self._line + self._text.count("\n", 0, self._place if place is None else place)
        return InvalidInputError(f"this is not valid JSON: {what}, on line {line}")

    def peek(self) -> str:
        """The next character that is no space, or nothing at the end."""
        while True:
            self._place = _SPACE.match(self._text, self._place).end()  # type: ignore[union-attr]
            if self._place < len(self._text) or not self._read_more():
                return self._text[self._place : self._place + 1]

    def take(self, marks: str) -> str:
        if not (mark := self.peek()) or mark not in marks:
            raise self.broken(f"expected {' or '.join(marks)}")
        self._place += 1
        return mark

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._text, self._place)
            except json.JSONDecodeError as error:
                fault = self.broken(error.msg, error.pos)
                if len(self._text) - self._place > _LONGEST_VALUE or not self._read_more():
                    raise fault from None
                continue
            except (ValueError, RecursionError) as error:
                raise self.broken(str(error)) from None
            length = end - self._place
            if len(self._text) - end > 32 or not self._read_more():  # or a number might go on
                self._place += length
                return value

    def names(self) -> Iterator[str]:
        """Of an object. The caller takes each one's value."""
        self.take("{")
        seen = set()
        mark = self.take("}") if self.peek() == "}" else ","
        while mark == ",":
            if self.peek() != '"':
                raise self.broken("expected a name in quotes")
            if (key := self.value()) in seen:
                raise self.broken(f"the key {excerpt(key)} appears twice")
            seen.add(key)
            self.take(":")
            yield key
            mark = self.take(",}")

    def batches(self) -> Iterator[list[Any]]:
        """A list's items, a window at a time."""
        self.take("[")
        mark = self.take("]") if self.peek() == "]" else ","
        while mark == ",":
            batch, mark = self._whole_items()
            one_by_one = 0 if batch else _ONE_BY_ONE
            while mark == "," and len(batch) < one_by_one:
                batch.append(self.value())
                mark = self.take(",]")
            yield batch

    def _whole_items(self) -> tuple[list[Any], str]:
        """As many as one call can parse. A cut inside an item leaves broken JSON, so it cannot pass unseen."""
        if len(self._text) - self._place < _WINDOW // 2:
            self._read_more()
        closing = {"{": "},", "[": "],"}.get(self.peek(), ",")
        cut = self._text.rfind(closing, self._place) + len(closing) - 1
        try:
            batch, end = _DECODER.raw_decode(f"[{self._text[self._place : max(cut, self._place)]}]")
        except (ValueError, RecursionError):
            return [], ","
        if not batch:
            return [], ","
        self._place += end - 2
        return batch, self.take(",]")

    def skip(self) -> None:
        if self.peek() == "{":
            for _ in self.names():
                self.skip()
        elif self.peek() == "[":
            for _ in self.batches():
                pass
        else:
            self.value()
