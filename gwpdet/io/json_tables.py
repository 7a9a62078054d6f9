"""Tables in JSON: columns, rows, one row a line, an answer of /detections, or a result of bilby or PESummary."""

import io
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.cells import LARGEST_EXACT_INTEGER
from gwpdet.io.encoding import encoding_of
from gwpdet.io.json_stream import Cursor

Opener = Callable[[], Any]  # opens the file's bytes as a stream, from their start
_KeyPath = tuple[str, ...]  # the keys that lead from the top of a document to a value; () is the document itself
_Batch = dict[str, Any]  # some columns' next cells, as lists; a value that is no list stands for its whole column

# The keys under which gwpdet, bilby and PESummary keep a table.
_TABLE_KEYS = ("binaries", "posterior", "posterior_samples", "content")
_LABELS_BESIDE_BINARIES = ("run", "component", "row", "group")  # lists of /detections, with a cell for each binary
_DEEPEST_PATH = 4
_LINES_IN_A_BATCH = 20_000
_INT64_LIMIT = 2**63


class _ColumnType:
    """Finds the one type that holds every cell of a column unchanged."""

    def __init__(self) -> None:
        self._cell_types: set[type] = set()
        self._largest_integer = 0

    def include(self, cells: list[Any]) -> None:
        """Widen the type, if it must be, to hold these cells too."""
        cell_types = set(map(type, cells))
        self._cell_types |= cell_types - {type(None)}
        if int in cell_types:
            largest = max(abs(cell) for cell in cells if type(cell) is int)
            self._largest_integer = max(self._largest_integer, largest)

    def array(self, cells: list[Any]) -> pa.Array:
        """Return some of the column's cells in its type. Where no other type holds them, they become text."""
        if self._cell_types == {bool}:
            return pa.array(cells, pa.bool_())
        if self._cell_types == {int} and self._largest_integer < _INT64_LIMIT:
            return pa.array(cells, pa.int64())
        if self._cell_types <= {int, float} and self._largest_integer <= LARGEST_EXACT_INTEGER:
            return pa.array(cells, pa.float64())
        texts = [cell if cell is None or isinstance(cell, str) else json.dumps(cell) for cell in cells]
        return pa.array(texts, pa.string())


class JsonTable:
    """The table in a JSON file.

    Making one reads the file twice: to find the table, and then its columns' types. After that, a table of rows is
    streamed. A table of columns has no whole row until its end, so it is held in memory, at 8 bytes a number.

    Args:
        opener: Opens the file's bytes.
        group: A key on the way to the table, such as the label of an analysis, if the file holds several.
    """

    def __init__(self, opener: Opener, group: str | None = None) -> None:
        self._opener = opener
        with opener() as stream:
            self._encoding = encoding_of(stream)

        with self._cursor() as cursor:
            paths: list[_KeyPath] = list(_paths_to_tables(cursor, ())) if cursor.peek() == "{" else [()]
            self._has_a_row_a_line = paths == [()] and cursor.peek() == "{"  # another object follows the first
        self._path = _choose_path(paths, group)

        self._is_by_column = False  # known once the table has been reached
        self._types: dict[str, _ColumnType] = defaultdict(_ColumnType)
        self._lengths: dict[str, int] = defaultdict(int)  # of the columns that are lists
        for batch in self._batches():
            for name, cells in batch.items():
                if isinstance(cells, list):
                    self._types[name].include(cells)
                    self._lengths[name] += len(cells)
                else:
                    self._types[name].include([cells])

    def tables(self) -> Iterator[pa.Table]:
        """Yield the table in chunks. The first has the columns and no rows."""
        try:
            yield self._table_of_rows({}, 0)
            if self._is_by_column:
                yield self._whole_table()
                return
            for batch in self._batches():
                first_column = next(iter(batch.values()))
                yield self._table_of_rows(batch, len(first_column))
        except UnicodeError as error:  # JSON can spell half of a surrogate pair, which Arrow's UTF-8 cannot hold
            raise InvalidInputError(f"this is not valid JSON: {error}") from None

    def _table_of_rows(self, batch: _Batch, rows: int) -> pa.Table:
        """Return a batch as a table with all of the file's columns. Those that it lacks are null."""
        nulls = [None] * rows
        return pa.table({name: column_type.array(batch.get(name, nulls)) for name, column_type in self._types.items()})

    def _whole_table(self) -> pa.Table:
        """Return a table that is stored by column. A column that is a single value has it in every row."""
        rows = self._common_length()
        chunks: dict[str, list[pa.Array]] = {name: [] for name in self._types}
        for batch in self._batches():
            for name, cells in batch.items():
                if isinstance(cells, list):
                    chunks[name].append(self._types[name].array(cells))
                elif name not in self._lengths:
                    value = self._types[name].array([cells])[0]
                    chunks[name].append(pa.repeat(value, rows))
        return pa.table({name: pa.chunked_array(arrays) for name, arrays in chunks.items()})

    def _common_length(self) -> int:
        """Return the length that all the lists must share. With no lists, the table is one row."""
        if not self._lengths:
            return 1
        first_name, rows = next(iter(self._lengths.items()))
        for name, length in self._lengths.items():
            if length != rows:
                raise InvalidInputError(f"has {length} values but {first_name} has {rows}", field=name)
        return rows

    @contextmanager
    def _cursor(self) -> Iterator[Cursor]:
        """Yield a cursor at the start of the file."""
        with self._opener() as stream:
            try:
                yield Cursor(io.TextIOWrapper(stream, encoding=self._encoding))
            except (UnicodeError, RecursionError) as error:
                raise InvalidInputError(f"this is not valid JSON: {error}") from None

    def _batches(self) -> Iterator[_Batch]:
        """Read the whole file, and yield the table's cells in the order in which it holds them."""
        with self._cursor() as cursor:
            if self._has_a_row_a_line:
                yield from _batches_of_lines(cursor)
                return
            yield from self._batches_at(cursor, self._path)
            if cursor.peek():
                raise cursor.syntax_error("expected the end of the file")

    def _batches_at(self, cursor: Cursor, path: _KeyPath) -> Iterator[_Batch]:
        """Yield the cells of the table that lies at a path within the next value."""
        if path:
            for key in cursor.read_keys():
                if key == path[0]:
                    yield from self._batches_at(cursor, path[1:])
                elif path == ("binaries",) and key in _LABELS_BESIDE_BINARIES and cursor.peek() == "[":
                    yield from _batches_of_one_column(cursor, key)
                else:
                    cursor.skip_value()
        elif cursor.peek() == "[":
            for rows in cursor.read_batches():
                yield _rows_as_columns(rows)
        else:
            self._is_by_column = True
            yield from _with_indexed_columns_as_lists(self._batches_of_columns(cursor))

    def _batches_of_columns(self, cursor: Cursor) -> Iterator[_Batch]:
        """Yield the cells of an object of columns, or of PESummary's `samples` under its `parameter_names`."""
        parameter_names = None
        for key in cursor.read_keys():
            if key == "parameter_names":
                parameter_names = cursor.read_value()
            elif key == "samples" and "posterior_samples" in self._path:
                parameter_names = parameter_names or self._look_ahead_for_parameter_names()
                for samples in cursor.read_batches():
                    yield _samples_as_columns(samples, parameter_names)
            elif cursor.peek() == "[":
                yield {key: []}  # so that an empty list is a column too
                yield from _batches_of_one_column(cursor, key)
            else:
                yield {key: cursor.read_value()}

    def _look_ahead_for_parameter_names(self) -> list[str]:
        """Return PESummary's `parameter_names`, which may follow its samples, by opening the file a second time."""
        with self._cursor() as cursor:
            for wanted_key in (*self._path, "parameter_names"):
                for key in cursor.read_keys():
                    if key == wanted_key:
                        break
                    cursor.skip_value()
                else:
                    raise InvalidInputError("the samples have no parameter_names")
            return cursor.read_value()


def _paths_to_tables(cursor: Cursor, path: _KeyPath) -> Iterator[_KeyPath]:
    """Yield the paths that may lead to a table, within the next object, whose own `path` this is.

    An object that holds a table is not taken for one itself.
    """
    inner_paths: list[_KeyPath] = []
    has_samples = False
    for key in cursor.read_keys():
        if key == "samples":
            has_samples = True
        if cursor.peek() == "{" and len(path) < _DEEPEST_PATH:
            inner_paths += _paths_to_tables(cursor, (*path, key))
            continue
        if cursor.peek() == "[" and key in _TABLE_KEYS:
            inner_paths.append((*path, key))
        cursor.skip_value()

    # One of PESummary's layouts has the label of an analysis below posterior_samples, and not above it.
    is_a_labelled_analysis = len(path) == 2 and path[0] == "posterior_samples" and has_samples
    if inner_paths:
        yield from inner_paths
    elif not path or path[-1] in _TABLE_KEYS or is_a_labelled_analysis:
        yield path


def _choose_path(paths: list[_KeyPath], group: str | None) -> _KeyPath:
    """Return the path to the one table that is meant, or raise an error that lists the choices."""
    # A result's own table is wanted, and not one that describes its prior.
    choices = [path for path in paths if path and (path[0] in _TABLE_KEYS or "posterior_samples" in path)]
    if not choices:
        choices = [()]
    if group is not None:
        in_group = [path for path in choices if group in path]
        if not in_group:
            raise _choice_error(f"there is no {excerpt(group)}", choices)
        choices = in_group
    if len(choices) > 1:
        raise _choice_error("the file holds several tables", choices)
    return choices[0]


def _choice_error(cause: str, paths: list[_KeyPath]) -> InvalidInputError:
    labels = [excerpt(key) for path in paths[:20] for key in path if key not in _TABLE_KEYS]
    return InvalidInputError(f"{cause}; choose one with --group, from {', '.join(labels) or 'none'}")


def _batches_of_lines(cursor: Cursor) -> Iterator[_Batch]:
    """Yield the cells of a file in which one row follows another, with no list around them."""
    while cursor.peek():
        rows: list[Any] = []
        while len(rows) < _LINES_IN_A_BATCH and cursor.peek():
            rows.append(cursor.read_value())
        yield _rows_as_columns(rows)


def _batches_of_one_column(cursor: Cursor, name: str) -> Iterator[_Batch]:
    for cells in cursor.read_batches():
        yield {name: cells}


def _with_indexed_columns_as_lists(batches: Iterator[_Batch]) -> Iterator[_Batch]:
    """Pass on some batches, unless every column is an object of cells by row, as in pandas' default layout.

    Those are turned into lists. Beside any other kind of column, an object is just a value that all rows share.
    """
    objects: dict[str, dict[str, Any]] = {}
    for batch in batches:
        if batch and all(isinstance(cells, dict) for cells in batch.values()):
            objects |= batch
        else:
            yield objects | batch
            yield from batches
            return
    row_keys = dict.fromkeys(row_key for cells in objects.values() for row_key in cells)
    yield {name: [cells.get(row_key) for row_key in row_keys] for name, cells in objects.items()}


def _rows_as_columns(rows: list[Any]) -> _Batch:
    """Return the columns of some row objects, with None where a row lacks a key."""
    if not all(isinstance(row, dict) for row in rows):
        raise InvalidInputError("a JSON table is an object of columns, or a list of row objects")
    names = dict.fromkeys(key for row in rows for key in row)
    if not names:
        raise InvalidInputError("the rows are empty; give masses and a distance")
    return {name: [row.get(name) for row in rows] for name in names}


def _samples_as_columns(samples: list[Any], parameter_names: list[str]) -> _Batch:
    """Return the columns of PESummary's samples, each of which is a list of values."""
    width = len(parameter_names)
    if not all(isinstance(sample, list) and len(sample) == width for sample in samples):
        raise InvalidInputError(f"each of the samples must have {width} values, as parameter_names has")
    columns = zip(*samples, strict=True)
    return {str(name): list(cells) for name, cells in zip(parameter_names, columns, strict=True)}
