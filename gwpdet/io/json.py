"""Tables in JSON: columns, rows, one row a line, an answer of /detections, or a result of bilby or PESummary."""

import io
import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.encoding import decoded, encoding_of
from gwpdet.io.json_stream import Cursor, without_repeats

Opener = Callable[[], Any]  # gives the file's bytes, as a stream
_WRAPPERS = ("binaries", "posterior", "posterior_samples", "content")
_BESIDE_BINARIES = ("run", "component", "row", "group")  # lists of /detections that have a cell for each binary
_ROWS_AT_ONCE = 20_000
_DEEPEST = 4


def parse_document(content: bytes) -> Any:
    """JSON, where several values in a row count as a list."""
    try:
        text = decoded(content).strip()
        try:
            return json.loads(text, object_pairs_hook=without_repeats)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
        return [json.loads(line, object_pairs_hook=without_repeats) for line in text.splitlines() if line.strip()]
    except (ValueError, RecursionError) as error:
        raise InvalidInputError(f"this is not valid JSON: {error}") from None


class _Kind:
    """The one type that holds every cell of a column unchanged."""

    def __init__(self) -> None:
        self._seen: set[type] = set()
        self._largest = 0

    def add(self, cells: list[Any]) -> None:
        kinds = set(map(type, cells))
        self._seen |= kinds - {type(None)}
        if int in kinds:
            self._largest = max(self._largest, *(abs(cell) for cell in cells if type(cell) is int))

    def array(self, cells: list[Any]) -> pa.Array:
        if self._seen == {bool}:
            return pa.array(cells, pa.bool_())
        if self._seen == {int} and self._largest < 2**63:
            return pa.array(cells, pa.int64())
        if self._seen <= {int, float} and self._largest <= 2**53:
            return pa.array(cells, pa.float64())
        return pa.array(
            [cell if cell is None or isinstance(cell, str) else json.dumps(cell) for cell in cells], pa.string()
        )


class JsonTable:
    """A first pass finds the table and its types. Rows then stream. Columns are held, at 8 bytes a number."""

    def __init__(self, opener: Opener, group: str | None = None) -> None:
        self._opener = opener
        with opener() as stream:
            self._encoding = encoding_of(stream)
        with self._cursor() as cursor:
            places = list(_places(cursor, ())) if cursor.peek() == "{" else [()]
            self._is_lines = places == [()] and cursor.peek() == "{"
        wrapped = [place for place in places if place]
        # Its table is a result's own, and not one that describes a prior.
        wrapped = [place for place in wrapped if place[0] in _WRAPPERS or "posterior_samples" in place] or [()]
        if group is not None:
            wrapped = [place for place in wrapped if group in place] or self._refuse(
                wrapped, f"there is no {excerpt(group)}"
            )
        self._place = wrapped[0] if len(wrapped) == 1 else self._refuse(wrapped, "the file holds several tables")

        self._kinds: dict[str, _Kind] = {}
        self._lengths: dict[str, int] = {}
        self._by_column = False
        for batch in self._batches():
            for name, cells in batch.items():
                self._kinds.setdefault(name, _Kind()).add(cells if isinstance(cells, list) else [cells])
                if isinstance(cells, list):
                    self._lengths[name] = self._lengths.get(name, 0) + len(cells)

    @staticmethod
    def _refuse(places: list[tuple[str, ...]], why: str) -> Any:
        choices = ", ".join(excerpt(key) for place in places[:20] for key in place if key not in _WRAPPERS)
        raise InvalidInputError(f"{why}; choose one with --group, from {choices or 'none'}")

    @contextmanager
    def _cursor(self) -> Iterator[Cursor]:
        with self._opener() as stream:
            try:
                yield Cursor(io.TextIOWrapper(stream, encoding=self._encoding))
            except (UnicodeError, RecursionError) as error:
                raise InvalidInputError(f"this is not valid JSON: {error}") from None

    def _batches(self) -> Iterator[dict[str, Any]]:
        """Runs of cells, by column. What is no list stands for a whole column."""
        with self._cursor() as cursor:
            if self._is_lines:
                yield from _lines(cursor)
                return
            yield from self._within(cursor, self._place)
            if cursor.peek():
                raise cursor.broken("expected the end of the file")

    def _within(self, cursor: Cursor, place: tuple[str, ...]) -> Iterator[dict[str, Any]]:
        if not place:
            yield from map(_transposed, cursor.batches()) if cursor.peek() == "[" else self._columns(cursor)
            return
        for key in cursor.names():
            if key == place[0]:
                yield from self._within(cursor, place[1:])
            elif place == ("binaries",) and key in _BESIDE_BINARIES and cursor.peek() == "[":
                yield from ({key: cells} for cells in cursor.batches())
            else:
                cursor.skip()

    def _columns(self, cursor: Cursor) -> Iterator[dict[str, Any]]:
        self._by_column, names = True, None
        by_index: dict[str, dict[str, Any]] = {}
        for key in cursor.names():
            if key == "parameter_names":
                names = cursor.value()
            elif key == "samples" and "posterior_samples" in self._place:
                names = names or self._names_that_follow()
                for rows in cursor.batches():
                    if not all(isinstance(row, list) and len(row) == len(names) for row in rows):
                        raise InvalidInputError(
                            f"each of the samples must have {len(names)} values, as parameter_names has"
                        )
                    yield {str(name): list(cells) for name, cells in zip(names, zip(*rows, strict=True), strict=False)}
            elif cursor.peek() == "[":
                yield {key: []}
                yield from ({key: cells} for cells in cursor.batches())
            elif isinstance(value := cursor.value(), dict):
                by_index[key] = value  # pandas' default layout
                yield {key: value}
            else:
                yield {key: value}
        index = dict.fromkeys(row for column in by_index.values() for row in column)
        if by_index and len(by_index) == len(self._kinds) and len(self._lengths) in (0, len(by_index)):
            self._kinds.update({} if self._lengths else {name: _Kind() for name in by_index})
            yield {name: [column.get(row) for row in index] for name, column in by_index.items()}

    def _names_that_follow(self) -> list[str]:
        with self._cursor() as cursor:
            for step in (*self._place, "parameter_names"):
                for key in cursor.names():
                    if key == step:
                        break
                    cursor.skip()
                else:
                    raise InvalidInputError("the samples have no parameter_names")
            return cursor.value()

    def tables(self) -> Iterator[pa.Table]:
        try:
            yield pa.table({name: kind.array([]) for name, kind in self._kinds.items()})
            if self._by_column:
                yield self._held()
                return
            for batch in filter(None, self._batches()):
                empty = [None] * len(next(iter(batch.values())))
                yield pa.table({name: kind.array(batch.get(name, empty)) for name, kind in self._kinds.items()})
        except UnicodeError as error:
            raise InvalidInputError(f"this is not valid JSON: {error}") from None

    def _held(self) -> pa.Table:
        first, rows = next(iter(self._lengths.items()), ("", 1))
        for name, length in self._lengths.items():
            if length != rows:
                raise InvalidInputError(f"has {length} values but {first} has {rows}", field=name)
        chunks: dict[str, list[pa.Array]] = {name: [] for name in self._kinds}
        for batch in self._batches():
            for name, cells in batch.items():
                if isinstance(cells, list):
                    chunks[name].append(self._kinds[name].array(cells))
                elif name not in self._lengths:
                    chunks[name].append(pa.repeat(self._kinds[name].array([cells])[0], rows))
        return pa.table({name: pa.chunked_array(parts) for name, parts in chunks.items()})


def _places(cursor: Cursor, place: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """The paths within an object that may hold a table. One that ends in a wrapper's name holds no other wrapper."""
    is_table = not place or place[-1] in _WRAPPERS or place == ("posterior_samples", place[-1])
    has_inner = has_samples = False
    for key in cursor.names():
        has_samples |= key == "samples"
        if cursor.peek() == "{" and len(place) < _DEEPEST:
            inner = list(_places(cursor, (*place, key)))
            has_inner |= bool(inner)
            yield from inner
        elif cursor.peek() == "[" and key in _WRAPPERS:
            has_inner = True
            cursor.skip()
            yield (*place, key)
        else:
            cursor.skip()
    if is_table and not has_inner and (not place or place[-1] in _WRAPPERS or has_samples):
        yield place


def _lines(cursor: Cursor) -> Iterator[dict[str, Any]]:
    while cursor.peek():
        rows: list[Any] = []
        while len(rows) < _ROWS_AT_ONCE and cursor.peek():
            rows.append(cursor.value())
        yield _transposed(rows)


def _transposed(rows: list[Any]) -> dict[str, list[Any]]:
    if not all(isinstance(row, dict) for row in rows):
        raise InvalidInputError("a JSON table is an object of columns, or a list of row objects")
    names = dict.fromkeys(key for row in rows for key in row)
    if rows and not names:
        raise InvalidInputError("the rows are empty; give masses and a distance")
    return {name: [row.get(name) for row in rows] for name in names}
