"""From a body and a query string to a validated request."""

import io
from functools import cached_property
from typing import Any, TypeVar

from gwpdet.binaries.columns import Columns, as_columns
from gwpdet.binaries.names import is_known, is_read
from gwpdet.cosmology import parse_cosmology
from gwpdet.errors import InvalidInputError, LimitError, excerpt
from gwpdet.io import arrow
from gwpdet.io.arrow_stream import Sizes, read_stream, sizes_of
from gwpdet.io.dialect import MOST_COLUMNS
from gwpdet.io.text import read_text
from gwpdet.populations.samples import expanded_size
from gwpdet.requests import TableOptions
from gwpdet.schema import Schema
from gwpdet.selection.costs import GRID_COST
from gwpdet_service.bodies import json
from gwpdet_service.problems import RefusalError
from gwpdet_service.settings import Settings
from gwpdet_service.sizes import WorkerLimits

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
_BYTES_A_BINARY = 4096
_PART_COST = 1024  # in evaluations, to validate a subpopulation
_VALUE_COST = 4  # the same for each of its values
_HELD_VALUE_COST = 32  # against the limit, which so bounds the memory of a table of samples too
_ARROW_BYTES_AN_EVALUATION = 8


class Body:
    """A request's `content`, its `content_type` and its `query`, to be read within some `settings` and `limits`."""

    def __init__(
        self,
        content: bytes | bytearray,
        content_type: str,
        query: list[tuple[str, str]],
        settings: Settings,
        limits: WorkerLimits,
    ) -> None:
        self._content = content
        self._content_type = content_type
        self._query = query
        self._settings = settings
        self._limits = limits

    def population_request(self, schema: type[_Request]) -> _Request:
        """Return the request, validated by a `schema` that has a population."""
        self._require_type(_JSON_TYPES, JSON)
        limit = self._settings.max_population_bytes
        if len(self._content) > limit:  # /detections lets in a body of a table's size
            raise LimitError(f"the body is larger than the limit of {limit:,} bytes; send it in parts")
        fields = self._with_query(self._json_fields)
        parts, values = expanded_size(fields)
        field = "hyperparameters" if "hyperparameters" in fields else "population"
        self._settings.limits.check("evaluations", max(parts * GRID_COST, values * _HELD_VALUE_COST), field)
        self._limits.require_room_for(parts * _PART_COST + values * _VALUE_COST)
        return schema.parse(fields)

    def has_table(self) -> bool:
        """Return whether it has binaries, on a route that takes a population too."""
        if self._require_type(*_TABLE_TYPES) not in _JSON_TYPES:
            return True
        return b'"binaries"' in self._content and "binaries" in self._json_fields

    def table_request(self, schema: type[_Options]) -> tuple[Columns, _Options]:
        """Return the binaries, and the options beside them, validated by a `schema`."""
        kind = self._require_type(*_TABLE_TYPES)
        if kind in _JSON_TYPES:
            return self._from_json(schema)
        if kind in _TEXT_TYPES:
            return self._from_text(schema)
        return self._from_arrow(schema)

    @cached_property
    def _json_fields(self) -> dict[str, Any]:
        return json.parse_object(self._content, self._settings)

    def _require_type(self, accepted: tuple[str, ...], named: str) -> str:
        kind = self._content_type.partition(";")[0].strip().lower()
        if kind not in accepted:
            raise RefusalError(415, f"the Content-Type {excerpt(kind)} is not read here; send {named}")
        return kind

    def _with_query(self, fields: dict[str, Any]) -> dict[str, Any]:
        for name, text in self._query:
            # /docs sends an option's example in the query, whichever example of a body goes with it.
            if name in fields and type(fields[name]) is int and str(fields[name]) == text:
                continue
            if name in fields:
                raise InvalidInputError("is given twice; put it once, in the body or the query", field=name[:80])
            if name in _OBJECT_OPTIONS and text.lstrip().startswith(("{", "[")):
                fields[name] = json.parse(text.encode(errors="replace"), self._settings)
            elif name == "merger_rate_at":
                fields[name] = text.split(",")
            else:
                fields[name] = parse_cosmology(text) if name == "cosmology" else text
        return fields

    def _check_table(self, rows: int, columns: int) -> None:
        self._limits.check("binaries", rows, "binaries")
        if rows * columns > self._settings.max_table_values:
            raise LimitError(f"{rows:,} rows of {columns} fields are too many; send fewer at a time", field="binaries")

    def _check_arrow(self, sizes: Sizes) -> None:
        if len(sizes.names) > MOST_COLUMNS:
            raise LimitError(f"the table has {len(sizes.names):,} columns; at most {MOST_COLUMNS:,} are read")
        self._check_table(sizes.rows, sum(map(is_read, sizes.names)))
        limit = min(self._settings.max_body_bytes, _BYTES_A_BINARY * self._limits.binaries)
        if sizes.decoded_bytes > limit:
            raise LimitError(f"the body unpacks to {sizes.decoded_bytes:,} bytes, and the limit is {limit:,}")

    def _from_json(self, schema: type[_Options]) -> tuple[Columns, _Options]:
        fields = self._json_fields
        if "binaries" not in fields:
            message = 'missing; send {"binaries": {"mass_1_source": ..., "mass_2_source": ..., "redshift": ...}}'
            raise InvalidInputError(message, field="binaries")
        binaries = fields.pop("binaries")  # so that its Python numbers are freed once they are arrays
        options = schema.parse(self._with_query(fields))
        if isinstance(binaries, list):  # rows that differ in their fields are each filled out to all of them
            names = {name for row in binaries if isinstance(row, dict) for name in row}
            self._check_table(len(binaries), sum(map(is_read, names)))
        return as_columns(binaries, **_reading(options)), options

    def _from_text(self, schema: type[_Options]) -> tuple[Columns, _Options]:
        options = schema.parse(self._with_query({}))
        parts: list[Columns] = []
        rows = 0
        for table in read_text(io.BytesIO(self._content), is_known):
            self._check_table(rows + table.num_rows, sum(map(is_read, table.column_names)))
            try:
                parts.append(arrow.table_columns(table, **_reading(options)))
            except InvalidInputError as error:
                raise error.shifted(rows) from None
            rows += table.num_rows
        return Columns.joined(parts), options

    def _from_arrow(self, schema: type[_Options]) -> tuple[Columns, _Options]:
        sizes = sizes_of(self._content)
        self._check_arrow(sizes)
        most_bytes = sizes.decoded_bytes**2 // 16 if sizes.has_views else sizes.decoded_bytes
        self._limits.require_room_for((most_bytes + sizes.rows * len(sizes.names)) / _ARROW_BYTES_AN_EVALUATION)
        table = read_stream(self._content, self._check_arrow, sizes)
        fields = {}
        for key, text in (table.schema.metadata or {}).items():
            name = key.decode(errors="replace")
            if name.startswith(arrow.OPTION):
                fields[name.removeprefix(arrow.OPTION)] = json.parse(text, self._settings)
        options = schema.parse(self._with_query(fields))
        return _with_masses(arrow.table_columns(table, **_reading(options))), options


def _reading(options: TableOptions) -> dict[str, Any]:
    """The options that bear on how a table is read."""
    return {"lenient": options.on_invalid == "null", "group_by": getattr(options, "group_by", None)}


def _with_masses(columns: Columns) -> Columns:
    if columns.rows and not columns.values:
        raise InvalidInputError(f"no column has a name that we know. {''.join(n.message for n in columns.notes)}")
    return columns
