"""From a body and a query string to a validated request."""

import io
from functools import cached_property
from typing import Any, TypeVar

from gwpdet.binaries.columns import Columns, as_columns
from gwpdet.binaries.names import is_known, is_read
from gwpdet.cosmology import parse_cosmology
from gwpdet.errors import InvalidInputError, LimitError, excerpt
from gwpdet.populations.protocol import GRID_COST
from gwpdet.populations.samples import expanded_size
from gwpdet.schema import Schema
from gwpdet.selection.costs import Cost, Steps
from gwpdet.selection.requests import TableOptions
from gwpdet.tables import arrow
from gwpdet.tables.arrow_stream import Sizes, read_stream, sizes_of
from gwpdet.tables.dialect import MOST_COLUMNS
from gwpdet.tables.text import read_text
from gwpdet.threads import stop_if_abandoned
from gwpdet_service.bodies import json
from gwpdet_service.problems import RefusalError
from gwpdet_service.settings import Settings

_Request = TypeVar("_Request", bound=Schema)
_Options = TypeVar("_Options", bound=TableOptions)
JSON, CSV = "application/json", "text/csv"
_JSON_TYPES = (JSON, "", "application/x-www-form-urlencoded", "text/plain")  # the last three are clients' defaults
_TEXT_TYPES = (CSV, "text/tab-separated-values")
_TABLE_TYPES = (*_JSON_TYPES, *_TEXT_TYPES, arrow.MEDIA_TYPE), f"{JSON}, {CSV} or {arrow.MEDIA_TYPE}"
# In a query, these are JSON.
_OBJECT_OPTIONS = (
    "evolution",
    "formation",
    "metallicity",
    "star_formation",
    "bins",
    "merger_rate_at",
    "rate",
    "population_models",
)
_CELLS_A_BINARY = 32
_BYTES_A_BINARY = 4096
# In evaluations: to parse a byte, and to validate a subpopulation and each of its values.
_JSON_BYTE_COST, _TABLE_BYTE_COST, _PART_COST, _VALUE_COST = 0.25, 0.5, 1024, 4
_HELD_VALUE_COST = 32  # against the limit, which so bounds the memory of a table of samples too


class Body:
    """A request's `content`, its `content_type` and its `query`. Each step of reading it states its cost first."""

    def __init__(self, content: bytearray, content_type: str, query: list[tuple[str, str]], settings: Settings) -> None:
        self.content, self.content_type, self.query = content, content_type, query
        self.settings, self.limits = settings, settings.limits
        self._size = len(content) + sum(len(name) + len(text) for name, text in query)

    def population_request(self, schema: type[_Request]) -> Steps[_Request]:
        """The request, validated by a `schema` that has a population."""
        self._require_type(_JSON_TYPES, JSON)
        if len(self.content) > (limit := self.settings.max_population_bytes):  # /detections admits a table's size
            raise LimitError(f"the body is larger than the limit of {limit:,} bytes; send it in parts")
        yield Cost(GRID_COST + self._size * _JSON_BYTE_COST)
        fields = self._with_query(json.load_object(self.content, self.settings.max_json_depth))
        parts, values = expanded_size(fields)
        field = "hyperparameters" if "hyperparameters" in fields else "population"
        self.limits.check("evaluations", max(parts * GRID_COST, values * _HELD_VALUE_COST), field)
        yield Cost(parts * _PART_COST + values * _VALUE_COST)
        return schema.parse(fields)

    @cached_property
    def _json(self) -> tuple[dict[str, Any], json.LargeRequest | None]:
        depth = self.settings.max_json_depth
        large = json.LargeRequest(self.content, depth) if len(self.content) > json.PIECE else None
        return large.fields if large else json.load_object(self.content, depth), large

    def has_table(self) -> Steps[bool]:
        """Whether it has binaries, on a route that takes a population too."""
        if self._require_type(*_TABLE_TYPES) not in _JSON_TYPES:
            return True
        yield Cost(self._size * _JSON_BYTE_COST)
        return b'"binaries"' in self.content and "binaries" in self._json[0]

    def table_request(self, schema: type[_Options]) -> Steps[tuple[Columns, _Options]]:
        """The binaries, and the options beside them, validated by a `schema`."""
        kind = self._require_type(*_TABLE_TYPES)
        if kind in _JSON_TYPES:
            return (yield from self._from_json(schema))
        yield Cost(GRID_COST + self._size * _TABLE_BYTE_COST)
        if kind in _TEXT_TYPES:
            options = schema.parse(self._with_query({}))
            return self._from_text(_reading(options)), options
        self._check_arrow(sizes := sizes_of(self.content))
        most_bytes = sizes.decoded_bytes**2 // 16 if sizes.has_views else sizes.decoded_bytes
        yield Cost((most_bytes + sizes.rows * len(sizes.names)) / 8)
        table = read_stream(self.content, self._check_arrow, sizes)
        metadata = {key.decode(errors="replace"): text for key, text in (table.schema.metadata or {}).items()}
        fields = {
            key.removeprefix(arrow.OPTION): json.loads(text, self.settings.max_json_depth)
            for key, text in metadata.items()
            if key.startswith(arrow.OPTION)
        }
        options = schema.parse(self._with_query(fields))
        return _with_masses(arrow.table_columns(table, **_reading(options))), options

    def _require_type(self, accepted: tuple[str, ...], named: str) -> str:
        kind = self.content_type.partition(";")[0].strip().lower()
        if kind not in accepted:
            raise RefusalError(415, f"the Content-Type {excerpt(kind)} is not read here; send {named}")
        return kind

    def _with_query(self, fields: dict[str, Any]) -> dict[str, Any]:
        for name, text in self.query:
            # /docs sends an option's example in the query, whichever example of a body goes with it.
            if name in fields and type(fields[name]) is int and str(fields[name]) == text:
                continue
            if name in fields:
                raise InvalidInputError("is given twice; put it once, in the body or the query", field=name[:80])
            if name in _OBJECT_OPTIONS and text.lstrip().startswith(("{", "[")):
                fields[name] = json.loads(text.encode(errors="replace"), self.settings.max_json_depth)
            elif name == "merger_rate_at":
                fields[name] = text.split(",")
            else:
                fields[name] = parse_cosmology(text) if name == "cosmology" else text
        return fields

    def _check(self, rows: int, columns: int) -> None:
        self.limits.check("binaries", rows, "binaries")
        if rows * columns > _CELLS_A_BINARY * self.limits.binaries:
            raise LimitError(f"{rows:,} rows of {columns} fields are too many; send fewer at a time", field="binaries")

    def _check_arrow(self, sizes: Sizes) -> None:
        if len(sizes.names) > MOST_COLUMNS:
            raise LimitError(f"the table has {len(sizes.names):,} columns; at most {MOST_COLUMNS:,} are read")
        self._check(sizes.rows, sum(map(is_read, sizes.names)))
        limit = min(self.settings.max_body_bytes, _BYTES_A_BINARY * self.limits.binaries)
        if sizes.decoded_bytes > limit:
            raise LimitError(f"the body unpacks to {sizes.decoded_bytes:,} bytes, and the limit is {limit:,}")

    def _from_json(self, schema: type[_Options]) -> Steps[tuple[Columns, _Options]]:
        yield Cost(self._size * _JSON_BYTE_COST)
        fields, large = self._json
        if "binaries" not in fields:
            message = 'missing; send {"binaries": {"mass_1_source": ..., "mass_2_source": ..., "redshift": ...}}'
            raise InvalidInputError(message, field="binaries")
        given = self._with_query({name: value for name, value in fields.items() if name != "binaries"})
        if any(isinstance(value, dict) for value in given.values()):  # a cosmology is tabulated to validate it
            yield Cost(GRID_COST)
        options = schema.parse(given)
        reading = _reading(options)
        return large.columns(self._check, **reading) if large else as_columns(fields["binaries"], **reading), options

    def _from_text(self, reading: dict[str, Any]) -> Columns:
        parts: list[Columns] = []
        rows = 0
        for table in read_text(_Reader(self.content), is_known):  # type: ignore[arg-type]
            stop_if_abandoned()
            self._check(rows + table.num_rows, sum(map(is_read, table.column_names)))
            try:
                parts.append(arrow.table_columns(table, **reading))
            except InvalidInputError as error:
                raise error.shifted(rows) from None
            rows += table.num_rows
        return Columns.joined(parts)


def _reading(options: TableOptions) -> dict[str, Any]:
    """The options that bear on how a table is read."""
    return {"lenient": options.on_invalid == "null", "group_by": getattr(options, "group_by", None)}


def _with_masses(columns: Columns) -> Columns:
    if columns.rows and not columns.values:
        raise InvalidInputError(f"no column has a name that we know. {''.join(n.message for n in columns.notes)}")
    return columns


class _Reader(io.BufferedIOBase):
    """A body as a file, without the copy that BytesIO would make."""

    def __init__(self, content: bytearray) -> None:
        self._content, self._position = memoryview(content), 0

    def readable(self) -> bool:
        return True

    def seek(self, position: int, whence: int = 0, /) -> int:
        self._position = position
        return position

    def read(self, size: int | None = -1, /) -> bytes:
        part = bytes(self._content[self._position :][: None if size is None or size < 0 else size])
        self._position += len(part)
        return part

    def read1(self, size: int = -1, /) -> bytes:
        return self.read(size)
