"""Turning a body and a query string into a validated request."""

import io
from collections.abc import Iterable
from functools import cached_property
from typing import Any, TypeVar

import pyarrow as pa

from gwpdet.binaries.columns import Columns, as_columns
from gwpdet.binaries.names import is_known, is_read
from gwpdet.cosmology import parse_cosmology
from gwpdet.errors import InvalidInputError, LimitError, excerpt
from gwpdet.io import arrow
from gwpdet.io.arrow_stream import StreamSizes, read_stream, sizes_of
from gwpdet.io.dialect import MOST_COLUMNS
from gwpdet.io.text import read_text
from gwpdet.populations.samples import expanded_size
from gwpdet.requests import TotalsOptions
from gwpdet.schema import Schema
from gwpdet.selection.costs import GRID_COST
from gwpdet_service.bodies import json
from gwpdet_service.problems import RefusalError
from gwpdet_service.settings import Settings
from gwpdet_service.sizes import WorkerLimits

_Request = TypeVar("_Request", bound=Schema)
_Options = TypeVar("_Options", bound=TotalsOptions)

JSON = "application/json"
CSV = "text/csv"
# The last three are what clients such as curl send when they are not told a type.
_JSON_TYPES = (JSON, "", "application/x-www-form-urlencoded", "text/plain")
_TEXT_TYPES = (CSV, "text/tab-separated-values")

# In a query string, these options may be written as JSON.
_JSON_OPTIONS = (
    "evolution",
    "formation",
    "metallicity",
    "star_formation",
    "bins",
    "merger_rate_at",
    "rate",
    "population_models",
)

# These costs are in evaluations, as in `gwpdet.selection.costs`.
_COST_TO_VALIDATE_A_PART = 1024  # A part is one population, or one member of a mixture.
_COST_TO_VALIDATE_A_VALUE = 4
_COST_TO_HOLD_A_VALUE = 32  # This counts only against the limit, which so bounds the memory of a table of samples too.
_ARROW_BYTES_PER_EVALUATION = 8

_MOST_BYTES_PER_BINARY = 4096  # An Arrow stream may unpack to this many for each binary that is allowed.
_BYTES_PER_VIEW = 16  # Each cell of Arrow's view types takes this many, beside the text that it points at.
_LONGEST_QUOTED_NAME = 80  # in characters


class Body:
    """A request's body and its query string, which are read on demand.

    Args:
        content: The body.
        content_type: The header Content-Type, or an empty string.
        query: The names and values in the query string.
        settings: The limits on the size of a body.
        limits: The limits on the work, which also hand a request on if it is too large for this worker.
    """

    def __init__(
        self,
        content: bytes | bytearray,
        content_type: str,
        query: list[tuple[str, str]],
        settings: Settings,
        limits: WorkerLimits,
    ) -> None:
        self._content = content
        self._media_type = content_type.partition(";")[0].strip().lower()
        self._query = query
        self._settings = settings
        self._limits = limits

    def population_request(self, request_type: type[_Request]) -> _Request:
        """Return the validated request, on a route that takes a population.

        Args:
            request_type: The route's request, such as `EfficiencyRequest`.
        """
        if self._media_type not in _JSON_TYPES:
            raise self._unread_type(advice=JSON)
        # The gate lets a larger body in to /detections, because that route takes tables too.
        limit = self._settings.max_population_bytes
        if len(self._content) > limit:
            raise LimitError(f"the body is larger than the limit of {limit:,} bytes; send it in parts")

        fields = self._with_query(self._json_fields)
        self._check_cost_of_populations(fields)
        return request_type.parse(fields)

    def has_table(self) -> bool:
        """Return whether the body holds binaries, on a route that takes either those or a population."""
        self._require_a_table_type()
        if self._media_type not in _JSON_TYPES:
            return True
        # The search comes first, so that a body with no binaries is not parsed before its size has been checked.
        return b'"binaries"' in self._content and "binaries" in self._json_fields

    def table_request(self, options_type: type[_Options]) -> tuple[Columns, _Options]:
        """Return the binaries and the validated options, on a route that takes a table.

        Args:
            options_type: The route's options, such as `PdetOptions`.
        """
        self._require_a_table_type()
        if self._media_type in _JSON_TYPES:
            return self._table_from_json(options_type)
        if self._media_type in _TEXT_TYPES:
            return self._table_from_text(options_type)
        return self._table_from_arrow(options_type)

    @cached_property
    def _json_fields(self) -> dict[str, Any]:
        """The fields of a JSON body, which is parsed only once."""
        return json.parse_object(self._content, self._settings)

    def _require_a_table_type(self) -> None:
        """Raise a 415 unless the Content-Type is one in which a table can come."""
        if self._media_type not in (*_JSON_TYPES, *_TEXT_TYPES, arrow.MEDIA_TYPE):
            raise self._unread_type(advice=f"{JSON}, {CSV} or {arrow.MEDIA_TYPE}")

    def _unread_type(self, advice: str) -> RefusalError:
        """Return the 415 for the body's Content-Type. `advice` names the types to send instead."""
        return RefusalError(415, f"the Content-Type {excerpt(self._media_type)} is not read here; send {advice}")

    def _with_query(self, fields: dict[str, Any]) -> dict[str, Any]:
        """Add the options in the query string to the body's `fields`, in place, and return them."""
        for name, text in self._query:
            if name not in fields:
                fields[name] = self._query_value(name, text)
                continue
            # /docs sends an option's example in the query even beside a body that has it, so a whole number may repeat.
            is_the_same_integer = type(fields[name]) is int and str(fields[name]) == text
            if not is_the_same_integer:
                message = "is given twice; put it once, in the body or the query"
                raise InvalidInputError(message, field=name[:_LONGEST_QUOTED_NAME])
        return fields

    def _query_value(self, name: str, text: str) -> Any:
        """Return the value of an option in the query string. A number stays as text, which the request converts."""
        if name in _JSON_OPTIONS and text.lstrip().startswith(("{", "[")):
            return json.parse(text.encode(errors="replace"), self._settings)
        if name == "merger_rate_at":
            return text.split(",")
        if name == "cosmology":
            return parse_cosmology(text)
        return text

    def _check_cost_of_populations(self, fields: dict[str, Any]) -> None:
        """Check the cost of a request's populations before validation, which expands a short table into many."""
        parts, values = expanded_size(fields)
        blamed_field = "hyperparameters" if "hyperparameters" in fields else "population"
        least_cost = max(parts * GRID_COST, values * _COST_TO_HOLD_A_VALUE)
        self._settings.limits.check("evaluations", least_cost, blamed_field)

        validation_cost = parts * _COST_TO_VALIDATE_A_PART + values * _COST_TO_VALIDATE_A_VALUE
        self._limits.require_room_for(validation_cost)

    def _check_table_size(self, rows: int, column_names: Iterable[str]) -> None:
        """Raise an error if a table has too many rows, or too many values in the columns that will be read."""
        columns = sum(is_read(name) for name in column_names)
        self._limits.check("binaries", rows, "binaries")
        if rows * columns > self._settings.max_table_values:
            raise LimitError(f"{rows:,} rows of {columns} fields are too many; send fewer at a time", field="binaries")

    def _table_from_json(self, options_type: type[_Options]) -> tuple[Columns, _Options]:
        """Read a JSON object. Its field `binaries` has columns or rows, and its other fields are options."""
        fields = self._json_fields
        if "binaries" not in fields:
            message = 'missing; send {"binaries": {"mass_1_source": ..., "mass_2_source": ..., "redshift": ...}}'
            raise InvalidInputError(message, field="binaries")
        # Taking them out of the cached fields lets their Python numbers be freed once they are arrays.
        binaries = fields.pop("binaries")
        options = options_type.parse(self._with_query(fields))
        group_by = options.group_by

        if isinstance(binaries, list):
            # Every row is filled out to the fields of all the rows, so a sparse table can be far larger than its body.
            names = {name for row in binaries if isinstance(row, dict) for name in row}
            self._check_table_size(len(binaries), names)
        elif isinstance(binaries, dict) and group_by is None:  # A label such as 7 must not become a float.
            binaries = {name: json.array_if_all_numbers(column) for name, column in binaries.items()}
        return as_columns(binaries, lenient=_is_lenient(options), group_by=group_by), options

    def _table_from_text(self, options_type: type[_Options]) -> tuple[Columns, _Options]:
        """Read CSV or the like, whose options are all in the query. Its size is checked as each chunk is read."""
        options = options_type.parse(self._with_query({}))
        parts: list[Columns] = []
        rows_before = 0
        for table in read_text(io.BytesIO(self._content), is_known):
            self._check_table_size(rows_before + table.num_rows, table.column_names)
            try:
                parts.append(_columns_of(table, options))
            except InvalidInputError as error:
                raise error.shifted(rows_before) from None
            rows_before += table.num_rows
        return Columns.joined(parts), options

    def _table_from_arrow(self, options_type: type[_Options]) -> tuple[Columns, _Options]:
        """Read an Arrow stream. It may be compressed, so its headers are checked before anything is unpacked."""
        sizes = sizes_of(self._content)
        self._check_arrow_size(sizes)
        self._limits.require_room_for(_cost_to_unpack(sizes))
        table = read_stream(self._content, self._check_arrow_size, sizes)

        options = options_type.parse(self._with_query(self._options_in_metadata(table)))
        columns = _columns_of(table, options)
        if columns.rows and not columns.values:
            ignored_columns = "".join(note.message for note in columns.notes)
            raise InvalidInputError(f"no column has a name that we know. {ignored_columns}")
        return columns, options

    def _check_arrow_size(self, sizes: StreamSizes) -> None:
        """Raise an error if an Arrow stream would unpack to too many columns, rows or bytes."""
        if len(sizes.names) > MOST_COLUMNS:
            raise LimitError(f"the table has {len(sizes.names):,} columns; at most {MOST_COLUMNS:,} are read")
        self._check_table_size(sizes.rows, sizes.names)
        limit = min(self._settings.max_body_bytes, _MOST_BYTES_PER_BINARY * self._limits.binaries)
        if sizes.decoded_bytes > limit:
            raise LimitError(f"the body unpacks to {sizes.decoded_bytes:,} bytes, and the limit is {limit:,}")

    def _options_in_metadata(self, table: pa.Table) -> dict[str, Any]:
        """Return the options that an Arrow table carries in its schema's metadata, where each is written as JSON."""
        fields = {}
        for key, text in (table.schema.metadata or {}).items():
            name = key.decode(errors="replace")
            if name.startswith(arrow.OPTION_PREFIX):
                fields[name.removeprefix(arrow.OPTION_PREFIX)] = json.parse(text, self._settings)
        return fields


def _cost_to_unpack(sizes: StreamSizes) -> float:
    """Return the most evaluations that it can cost to unpack an Arrow stream, and to read its cells."""
    most_bytes = sizes.decoded_bytes
    if sizes.has_views:
        # In the worst case, every cell points at the whole stream.
        most_bytes = sizes.decoded_bytes**2 // _BYTES_PER_VIEW
    cells = sizes.rows * len(sizes.names)  # A column of nulls has cells, though it has no bytes.
    return (most_bytes + cells) / _ARROW_BYTES_PER_EVALUATION


def _columns_of(table: pa.Table, options: TotalsOptions) -> Columns:
    """Return the binaries in an Arrow table, read as the options ask."""
    return arrow.table_columns(table, lenient=_is_lenient(options), group_by=options.group_by)


def _is_lenient(options: TotalsOptions) -> bool:
    """Return whether a cell that is no number spoils only its own row."""
    return options.on_invalid == "null"
