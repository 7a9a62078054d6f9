"""Arrow tables as binaries, and the Arrow streams that the client and the service exchange."""

import json
from collections.abc import Mapping

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from gwpdet.answers import Answer, as_answer, note
from gwpdet.arrays import Array
from gwpdet.binaries import histories
from gwpdet.binaries.columns import Columns, as_floats, conversion, has_a_unit
from gwpdet.binaries.groups import Groups, check_group_count, column_named
from gwpdet.binaries.names import account_for_unread, is_read, may_hold_text
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.units import as_astropy

MEDIA_TYPE = "application/vnd.apache.arrow.stream"
_ANSWER_COLUMNS = ("pdet", "sensitive_vt", "model_error", "in_domain", "luminosity_distance_mpc", "is_supported")
_INJECTION_COLUMNS = ("prior", "scramble", "is_broad")  # beside those of the binaries
OPTION = "gwpdet."  # in a request's metadata, the start of an option's name
UNIT = b"gwpdet.unit"  # in a field's metadata
HEADING = b"gwpdet.heading"  # beside it, if the unit is written with the name and not in a row of its own
_NUMERIC = (pa.types.is_floating, pa.types.is_integer, pa.types.is_decimal, pa.types.is_null)
_MISSING_TEXT = ("", "nan", "null", "none", "na", "n/a", "#n/a", "--")
_NUMBER = r"^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"


def is_text(column: pa.ChunkedArray) -> bool:
    return pa.types.is_string(column.type) or pa.types.is_large_string(column.type) or column.type == pa.string_view()


def text_as_numbers(column: pa.ChunkedArray) -> tuple[Array, Array]:
    """The numbers, NaN where missing, and a mask of the cells that are neither."""
    try:
        return column.cast(pa.float64()).to_numpy(), np.zeros(len(column), dtype=bool)
    except pa.ArrowException:
        pass
    text = pc.utf8_lower(pc.utf8_trim_whitespace(pc.fill_null(column.cast(pa.string()), "")))
    text = pc.replace_substring_regex(pc.replace_substring(text, "−", "-"), r"(\d\.?)d([+-]?\d)", r"\1e\2")  # Fortran
    readable = pc.match_substring_regex(text, _NUMBER)
    numbers = pc.if_else(readable, text, None).cast(pa.float64()).to_numpy()
    return numbers, ~pc.or_(readable, pc.is_in(text, pa.array(_MISSING_TEXT))).to_numpy()


def as_strings(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Any column as text. Lists and structures become JSON."""
    try:
        return column.cast(pa.string())
    except pa.ArrowException:
        cells = (
            c if c is None else str(c) if isinstance(c, bytes) else json.dumps(c, default=str)
            for c in column.to_pylist()
        )
        return pa.chunked_array([list(cells)], pa.string())


def floats(name: str, column: pa.ChunkedArray, *, lenient: bool = False) -> Array:
    if pa.types.is_dictionary(column.type):
        # Its values are read once each: a long text that many rows share would otherwise be copied for each.
        values = (floats(name, pa.chunked_array([part.dictionary]), lenient=True) for part in column.chunks)
        parts = [pa.array(numbers).take(part.indices) for numbers, part in zip(values, column.chunks, strict=True)]
        return pa.chunked_array(parts, pa.float64()).to_numpy()
    if may_hold_text(name):
        return _history_floats(name, column)
    if is_text(column):
        numbers, unreadable = text_as_numbers(column)
        if unreadable.any() and not lenient:
            row = int(unreadable.argmax())
            cell = column[row].as_py()
            hint = "; use a decimal point and no thousands separator" if "," in cell else ""
            raise InvalidInputError(f"must be a number, not {excerpt(cell)}{hint}", field=name, row=row)
        return np.where(unreadable, np.inf, numbers) if unreadable.any() else numbers
    if not any(test(column.type) for test in _NUMERIC):
        raise InvalidInputError(f"must hold numbers, not {excerpt(str(column.type))}", field=name)
    return as_floats(name, column.cast(pa.float64(), safe=False).to_numpy())


def _history_floats(name: str, column: pa.ChunkedArray) -> Array:
    if pa.types.is_boolean(column.type) or any(test(column.type) for test in _NUMERIC):
        return column.cast(pa.float64(), safe=False).to_numpy()
    if not is_text(column):
        return np.full(len(column), histories.UNREADABLE)
    numbers, unreadable = text_as_numbers(column)
    if not unreadable.any():
        return numbers
    words = pc.dictionary_encode(column.cast(pa.string()).filter(pa.array(unreadable)).combine_chunks())
    numbers = numbers.copy()
    numbers[unreadable] = as_floats(name, words.dictionary.to_pylist())[words.indices.to_numpy()]
    return numbers


def groups_of(column: pa.ChunkedArray) -> Groups:
    parts = []
    for chunk in column.chunks:
        if pa.types.is_nested(chunk.type):
            raise InvalidInputError(f"must be a column of labels, not of {excerpt(str(chunk.type))}", field="group_by")
        encoded = chunk if pa.types.is_dictionary(chunk.type) else chunk.dictionary_encode()
        used, places = np.unique(pc.fill_null(encoded.indices.cast(pa.int64()), -1).to_numpy(), return_inverse=True)
        check_group_count(len(used) // 2)
        values = encoded.dictionary.take(pa.array(used, mask=used < 0))
        # As text, a float32 keeps the digits that its writer meant.
        parts.append(
            Groups.of_values((as_strings(values) if values.type == pa.float32() else values).to_pylist(), places)
        )
    return Groups.joined(parts)


def labels_column(groups: Groups) -> pa.Array:
    return pa.DictionaryArray.from_arrays(np.ascontiguousarray(groups.places), pa.array(groups.labels, pa.string()))


def table_columns(table: pa.Table, *, lenient: bool = False, group_by: str | None = None) -> Columns:
    """`group_by` names a column of labels."""
    labelled = None if group_by is None else column_named(group_by, table.column_names)
    values, notes = {}, account_for_unread([name for name in table.column_names if name != labelled])
    for field, column in zip(table.schema, table.columns, strict=True):
        if not is_read(name := field.name):
            continue
        numbers = floats(name, column, lenient=lenient)
        if (unit := (field.metadata or {}).get(UNIT)) and has_a_unit(name):
            name, factor = conversion(name, as_astropy(unit.decode(errors="replace"), name))
            numbers = numbers * factor
            notes.append(note("units_row", "The columns were read in the units that the file states."))
        if name in values:
            raise InvalidInputError("appears twice; keep one of the two", field=name)
        values[name] = numbers
    return Columns(values, table.num_rows, notes, None if labelled is None else groups_of(table[labelled]))


def answer_columns(answer: Answer) -> dict[str, pa.Array]:
    """With null for a row that has no answer."""
    return {name: pa.array(answer[name], from_pandas=True) for name in _ANSWER_COLUMNS if name in answer}


class _Pieces(list[memoryview]):
    """A file that keeps what is written to it, without copying."""

    closed = False

    def write(self, piece: bytes | pa.Buffer) -> None:
        self.append(memoryview(piece).cast("B"))


def stream_pieces(columns: Mapping[str, Array], metadata: Mapping[str, bytes | str] | None = None) -> list[memoryview]:
    """A stream, as pieces that share the columns' memory."""
    table, sink = pa.table(dict(columns), metadata=metadata), _Pieces()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink


def write_stream(columns: Mapping[str, Array], metadata: Mapping[str, bytes | str] | None = None) -> bytes:
    return b"".join(stream_pieces(columns, metadata))


def write_answer(answer: Answer) -> bytes:
    """Return an answer as a stream. Whatever is no column travels as JSON in the schema's metadata."""
    keys = answer.keys() - set(_ANSWER_COLUMNS)
    metadata = {key: orjson.dumps(answer[key], option=orjson.OPT_SERIALIZE_NUMPY) for key in sorted(keys)}
    return write_stream(answer_columns(answer), metadata)


def read_answer(body: bytes) -> Answer:
    table = pa.ipc.open_stream(body).read_all()
    parsed = {key.decode(): orjson.loads(text) for key, text in table.schema.metadata.items()}
    metadata = {key: value if key == "partial_sums" else as_answer(value) for key, value in parsed.items()}
    return Answer({name: table[name].to_numpy() for name in table.column_names}, **metadata)


def write_injections(answer: Answer) -> bytes:
    """Every field that is no column travels as JSON in the schema's metadata."""
    columns = answer.binaries | {name: answer[name] for name in _INJECTION_COLUMNS}
    rest = {key: value for key, value in answer.items() if key not in ("binaries", *_INJECTION_COLUMNS)}
    return write_stream(columns, {key: orjson.dumps(rest[key], option=orjson.OPT_SERIALIZE_NUMPY) for key in rest})


def read_injections(body: bytes) -> Answer:
    table = pa.ipc.open_stream(body).read_all()
    columns = {name: table[name].to_numpy() for name in table.column_names}
    labels = {name: columns.pop(name) for name in _INJECTION_COLUMNS}
    rest = {key.decode(): orjson.loads(text) for key, text in table.schema.metadata.items()}
    return Answer(binaries=columns, **labels, **rest)
