"""Walking through a JSON document that may be larger than memory.

The standard library parses every value. This module only steps through the objects and lists that are too large to hand
to it whole. The streaming libraries do not serve:

- ijson refuses the NaN and Infinity that Python, and so bilby, writes.
- Arrow's reader streams only files that have a row on each line.
- json-stream reads NaN, but is several times slower, and passes over missing commas: it takes [1 500] for two numbers.
"""

import json
import re
from collections.abc import Iterator
from typing import Any, TextIO

from gwpdet.errors import InvalidInputError, excerpt

_WINDOW = 1 << 20  # characters that are read at a time
_LONGEST_VALUE = 1 << 26  # characters; what cannot be parsed within this many is broken, and not just cut short
_ITEMS_ONE_BY_ONE = 8192  # in a batch, where a window could not be parsed at once
_ROOM_AFTER_A_VALUE = 32  # characters; a value that ends nearer to the window's end may be a number that goes on
_NOT_SPACE = re.compile(r"\S")
# How an item of a list ends, by how it starts. Any other item ends at a comma.
_ITEM_ENDINGS = {"{": "},", "[": "],"}


def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Return a JSON object as a dictionary, or raise a ValueError if a key appears twice.

    Args:
        pairs: The object's keys and values, as `json` passes them to an `object_pairs_hook`.
    """
    content = dict(pairs)
    if len(content) < len(pairs):
        keys = [key for key, _ in pairs]
        repeated_key = next(key for key in content if keys.count(key) > 1)
        raise ValueError(f"the key {excerpt(repeated_key)} appears twice")
    return content


_DECODER = json.JSONDecoder(object_pairs_hook=without_repeats)


class Cursor:
    """A position in a JSON document, which only moves forward. It holds just a window of the text.

    Args:
        stream: The document's text.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._window = ""
        self._position = 0  # within the window
        self._first_line = 1  # the line of the document on which the window starts

    def peek(self) -> str:
        """Move past any spaces, and return the next character without taking it. At the end, return ""."""
        while True:
            character = _NOT_SPACE.search(self._window, self._position)
            if character:
                self._position = character.start()
                return character[0]
            self._position = len(self._window)
            if not self._read_more():
                return ""

    def read_value(self) -> Any:
        """Parse the next value whole, and return it."""
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._window, self._position)
            except json.JSONDecodeError as error:
                # The window may only have cut the value short. Reading on moves it, so the line is counted first.
                fault = self.syntax_error(error.msg, error.pos)
                if self._characters_left() > _LONGEST_VALUE or not self._read_more():
                    raise fault from None
                continue
            except (ValueError, RecursionError) as error:
                raise self.syntax_error(str(error)) from None

            length = end - self._position
            may_go_on = len(self._window) - end <= _ROOM_AFTER_A_VALUE
            if not (may_go_on and self._read_more()):
                self._position += length
                return value

    def read_keys(self) -> Iterator[str]:
        """Yield each key of the next object. The caller must read or skip its value before asking for another."""
        self._take("{")
        if self.peek() == "}":
            self._take("}")
            return
        seen_keys = set()
        while True:
            if self.peek() != '"':
                raise self.syntax_error("expected a name in quotes")
            key = self.read_value()
            if key in seen_keys:
                raise self.syntax_error(f"the key {excerpt(key)} appears twice")
            seen_keys.add(key)
            self._take(":")
            yield key
            if self._take(",}") == "}":
                return

    def read_batches(self) -> Iterator[list[Any]]:
        """Yield the items of the next list, in batches of about a window each."""
        self._take("[")
        if self.peek() == "]":
            self._take("]")
            return
        while True:
            batch = self._read_items_at_once() or self._read_items_one_by_one()
            is_last = self._take(",]") == "]"
            yield batch
            if is_last:
                return

    def skip_value(self) -> None:
        """Move past the next value, checking its syntax but never holding all of it."""
        if self.peek() == "{":
            for _ in self.read_keys():
                self.skip_value()
        elif self.peek() == "[":
            for _ in self.read_batches():
                pass
        else:
            self.read_value()

    def syntax_error(self, cause: str, position: int | None = None) -> InvalidInputError:
        """Return an error that names the line of the document.

        Args:
            cause: What is wrong.
            position: Where it is wrong, within the window. By default, at the cursor.
        """
        if position is None:
            position = self._position
        line = self._first_line + self._window.count("\n", 0, position)
        return InvalidInputError(f"this is not valid JSON: {cause}, on line {line}")

    def _characters_left(self) -> int:
        return len(self._window) - self._position

    def _read_more(self) -> bool:
        """Drop the text behind the cursor and add more, and return whether there was any.

        The window at least doubles, so that a long value is parsed only a few times.
        """
        more = self._stream.read(max(_WINDOW, self._characters_left()))
        self._first_line += self._window.count("\n", 0, self._position)
        self._window = self._window[self._position :] + more
        self._position = 0
        return bool(more)

    def _take(self, allowed: str) -> str:
        """Take the next character and return it, or raise an error if it is none of those `allowed`."""
        character = self.peek()
        if not character or character not in allowed:
            raise self.syntax_error(f"expected {' or '.join(allowed)}")
        self._position += 1
        return character

    def _read_items_at_once(self) -> list[Any]:
        """Return as many of a list's items as one call of the parser can read, which is fast, or else none.

        The window is cut where its last whole item seems to end. A cut inside an item leaves broken JSON, so a wrong
        guess cannot pass unseen.
        """
        if self._characters_left() < _WINDOW // 2:
            self._read_more()
        ending = _ITEM_ENDINGS.get(self.peek(), ",")
        last_ending = self._window.rfind(ending, self._position)
        if last_ending < 0:
            return []
        last_comma = last_ending + len(ending) - 1
        try:
            items, length = _DECODER.raw_decode(f"[{self._window[self._position : last_comma]}]")
        except (ValueError, RecursionError):
            return []
        if items:
            # The list may have ended before the cut, at its own bracket. Either way, stop just before the bracket.
            self._position += length - len("[]")
        return items

    def _read_items_one_by_one(self) -> list[Any]:
        """Return a batch of a list's items, and stop before the comma or bracket that follows them."""
        items = [self.read_value()]
        while len(items) < _ITEMS_ONE_BY_ONE and self.peek() == ",":
            self._take(",")
            items.append(self.read_value())
        return items
