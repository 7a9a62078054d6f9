"""Arrow tables as binaries, and the Arrow streams that the client and the service exchange."""

from collections.abc import Mapping

import numpy as np
import orjson
import pyarrow as pa
import pyarrow.compute as pc

from gwpdet.answers import Answer, note
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns, unit_conversion, unit_matters
from gwpdet.binaries.groups import Groups, check_group_count, column_named
from gwpdet.binaries.names import account_for_unread, is_read
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.answer_tables import join_answer, split_answer
from gwpdet.io.cells import as_strings, column_as_floats, stated_unit
from gwpdet.io.units import as_astropy

MEDIA_TYPE = "application/vnd.apache.arrow.stream"
OPTION_PREFIX = (
    "gwpdet."  # in the metadata of a request's stream, the key of an option is this and then the option's name
)


def table_columns(table: pa.Table, *, lenient: bool = False, group_by: str | None = None) -> Columns:
    """Return the columns of a table that describe binaries, as floats in gwpdet's units.

    Args:
        table: A row for each binary. A column's metadata may state its unit.
        lenient: Whether a cell that is no number only makes its row invalid. Otherwise it raises an error.
        group_by: The name of a column of labels, for totals by label.
    """
    label_column = None if group_by is None else column_named(group_by, table.column_names)
    names = [name for name in table.column_names if name != label_column]
    notes = account_for_unread(names)

    values = {}
    for field, column in zip(table.schema, table.columns, strict=True):
        name = field.name
        if not is_read(name):
            continue
        numbers = column_as_floats(name, column, lenient=lenient)
        unit = stated_unit(field)
        if unit and unit_matters(name):
            name, factor = unit_conversion(name, as_astropy(unit, name))
            numbers = numbers * factor
            notes.append(note("units_row", "The columns were read in the units that the file states."))
        if name in values:
            raise InvalidInputError("appears twice; keep one of the two", field=name)
        values[name] = numbers

    groups = None if label_column is None else groups_of(table[label_column])
    return Columns(values, table.num_rows, notes, groups, unread_names=[name for name in names if not is_read(name)])


def groups_of(column: pa.ChunkedArray) -> Groups:
    """Return the group that each row belongs to.

    Args:
        column: A label for each row, as text, a number or a flag.
    """
    return Groups.joined([_groups_of_chunk(chunk) for chunk in column.chunks])


def _groups_of_chunk(chunk: pa.Array) -> Groups:
    if pa.types.is_nested(chunk.type):
        raise InvalidInputError(f"must be a column of labels, not of {excerpt(str(chunk.type))}", field="group_by")
    encoded = chunk if pa.types.is_dictionary(chunk.type) else chunk.dictionary_encode()

    # A dictionary may hold labels that no row uses. The index -1 stands for a row that has no label.
    indices = pc.fill_null(encoded.indices.cast(pa.int64()), -1).to_numpy()
    used_indices, label_of_each_row = np.unique(indices, return_inverse=True)
    # Refuse far too many labels before making Python objects of them. The exact count is checked once they are merged.
    check_group_count(len(used_indices) // 2)

    labels = encoded.dictionary.take(pa.array(used_indices, mask=used_indices < 0))
    if labels.type == pa.float32():
        labels = as_strings(labels)  # as text, a float32 keeps the digits that its writer meant
    return Groups.of_values(labels.to_pylist(), label_of_each_row)


def labels_column(groups: Groups) -> pa.Array:
    """Return each row's label, from its `groups`, as a column that stores each distinct label once."""
    return pa.DictionaryArray.from_arrays(np.ascontiguousarray(groups.places), pa.array(groups.labels, pa.string()))


class _PieceCollector:
    """A file that keeps what is written to it as a list of pieces, without copying them."""

    closed = False

    def __init__(self) -> None:
        self.pieces: list[memoryview] = []

    def write(self, piece: bytes | pa.Buffer) -> None:
        self.pieces.append(memoryview(piece).cast("B"))


def stream_pieces(columns: Mapping[str, Array], metadata: Mapping[str, bytes | str] | None = None) -> list[memoryview]:
    """Return an Arrow stream, as pieces that share the columns' memory.

    Args:
        columns: Arrays of one length, by name.
        metadata: What to put in the metadata of the stream's schema.
    """
    table = pa.table(dict(columns), metadata=metadata)
    collector = _PieceCollector()
    with pa.ipc.new_stream(collector, table.schema) as writer:
        writer.write_table(table)
    return collector.pieces


def write_stream(columns: Mapping[str, Array], metadata: Mapping[str, bytes | str] | None = None) -> bytes:
    """Return an Arrow stream in one piece. The `columns` and `metadata` are those of `stream_pieces`."""
    return b"".join(stream_pieces(columns, metadata))


def write_answer(answer: Answer) -> bytes:
    """Return an answer as an Arrow stream, with a row for each binary.

    Each field that is no column travels as JSON, under its own name in the schema's metadata.

    Args:
        answer: That of /pdet, /vt, /detections or /injections.
    """
    table, other_fields = split_answer(answer)
    columns = dict(zip(table.column_names, table.columns, strict=True))
    metadata = {name: orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY) for name, value in other_fields.items()}
    return write_stream(columns, metadata)


def read_answer(body: bytes) -> Answer:
    """Return the answer in a stream. What is nested in it is left as plain dictionaries and lists.

    Args:
        body: The stream, as `write_answer` wrote it.
    """
    table = pa.ipc.open_stream(body).read_all()
    if not table.schema.metadata:
        raise ValueError("the stream has no metadata, so it is no answer")
    other_fields = {name.decode(): orjson.loads(text) for name, text in table.schema.metadata.items()}
    return join_answer(table, other_fields)
