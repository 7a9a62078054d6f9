"""Reading an Arrow stream that may be hostile.

A small stream can decode to a huge table. So its sizes are added up from its headers before anything is decoded.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from flatbuffers.number_types import Int64Flags
from flatbuffers.table import Table

from gwpdet.errors import InvalidInputError, LimitError, excerpt
from gwpdet.io.dialect import MOST_COLUMNS

_FILE_SIGNATURE = b"ARROW1"
_LARGEST_HEADER = 1 << 21  # bytes
_MOST_BUFFERS = 500_000
_BUFFERS_CHARGED_PER_BATCH = 10  # beside its own, since even an empty batch takes time
_VIEW_TYPES = (pa.string_view(), pa.binary_view())  # their cells point into buffers, and may all share the same bytes
_INTEGERS_IN_A_VIEW = 4  # of 32 bits, the first of which is the cell's length

# The slots of the fields that we read, in the tables of Arrow's Message.fbs.
_MESSAGE_HEADER = 2
_MESSAGE_CUSTOM_METADATA = 4
_DICTIONARY_DATA = 1
_BATCH_LENGTH = 0
_BATCH_BUFFERS = 2
_BATCH_COMPRESSION = 3
_BUFFER_ENTRY = struct.Struct("<qq")  # a buffer's offset in its message's body, and its length
_DECODED_LENGTH = struct.Struct("<q")  # which a compressed buffer starts with


class StreamSizes(NamedTuple):
    """What an Arrow stream would decode to."""

    rows: int
    decoded_bytes: int
    names: list[str]  # of the columns
    has_views: bool  # whether it has text whose cells may share their bytes, and so hold more than `decoded_bytes`


def sizes_of(body: bytes | bytearray) -> StreamSizes:
    """Return what a stream would decode to, from its headers alone.

    Args:
        body: The whole stream.
    """
    if body.startswith(_FILE_SIGNATURE):
        raise InvalidInputError("this is an Arrow file; send the stream format, as pyarrow.ipc.new_stream writes it")
    with _damage_refused():
        return _add_up_headers(pa.py_buffer(body))


def read_stream(
    body: bytes | bytearray, check: Callable[[StreamSizes], None], sizes: StreamSizes | None = None
) -> pa.Table:
    """Return the table in a stream, once its sizes have been accepted and its contents validated.

    Args:
        body: The whole stream.
        check: Raises an error to refuse the sizes. It is called before decoding, and again if views add to them.
        sizes: The result of `sizes_of`, if the caller has it already.
    """
    if sizes is None:
        sizes = sizes_of(body)
    check(sizes)
    with _damage_refused():
        table = pa.ipc.open_stream(pa.py_buffer(body), options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
        table.validate()

        # The full validation reads every cell, so what the views point at must be accepted first.
        viewed_bytes = sum(_viewed_bytes(chunk) for column in table.columns for chunk in column.chunks)
        if viewed_bytes:
            check(sizes._replace(decoded_bytes=sizes.decoded_bytes + viewed_bytes))
        for column in table.columns:
            is_nested_or_extension = column.type.num_fields or hasattr(column.type, "storage_type")
            if not is_nested_or_extension:  # those are never read
                column.validate(full=True)
    return table


@contextmanager
def _damage_refused() -> Iterator[None]:
    """Turn whatever a damaged stream raises into an error for the user."""
    try:
        yield
    except InvalidInputError:
        raise
    except (pa.ArrowException, OSError, ValueError, TypeError, struct.error) as error:
        raise InvalidInputError(f"the body is not a whole Arrow stream: {excerpt(str(error))}") from None


class _HeaderTable:
    """A FlatBuffers table in a message's header, which pyarrow does not expose. Its fields are known by their slots."""

    def __init__(self, header: bytes, position: int | None = None) -> None:
        if position is None:  # the root table, whose position the header starts with
            position = Table(header, 0).Indirect(0)
        self._table = Table(header, position)

    def has(self, slot: int) -> bool:
        return bool(self._table.Offset(self._entry(slot)))

    def integer(self, slot: int) -> int:
        """Return a field of 64 bits, which is zero if it is left out."""
        return self._table.GetSlot(self._entry(slot), 0, Int64Flags)

    def table(self, slot: int) -> "_HeaderTable":
        """Return a field that is itself a table."""
        if not self.has(slot):
            raise ValueError("a header is incomplete")
        field_position = self._table.Pos + self._table.Offset(self._entry(slot))
        return _HeaderTable(self._table.Bytes, self._table.Indirect(field_position))

    def buffers(self, slot: int) -> list[tuple[int, int]]:
        """Return the offset and the length of each buffer, from a field that lists them."""
        if not self.has(slot):
            return []
        offset = self._table.Offset(self._entry(slot))
        start = self._table.Vector(offset)
        stop = start + _BUFFER_ENTRY.size * self._table.VectorLen(offset)
        return list(_BUFFER_ENTRY.iter_unpack(self._table.Bytes[start:stop]))

    @staticmethod
    def _entry(slot: int) -> int:
        """Return where a slot is in the table's index of fields: after 4 bytes of sizes, each takes 2."""
        return 4 + 2 * slot


def _add_up_headers(body: pa.Buffer) -> StreamSizes:
    schema = pa.schema([])
    rows = 0
    decoded_bytes = 0
    buffer_count = 0
    source = pa.BufferReader(body)
    for message in pa.ipc.MessageReader.open_stream(source):
        if message.metadata.size > _LARGEST_HEADER:
            raise LimitError(f"the Arrow stream has too many columns; at most {MOST_COLUMNS:,} are read")
        if message.type == "schema":
            schema = pa.ipc.read_schema(message)
            continue

        batch = _batch_header(message)
        if message.type != "dictionary":  # whose entries are no rows of the table
            rows += max(batch.integer(_BATCH_LENGTH), 0)
        buffers = batch.buffers(_BATCH_BUFFERS)
        buffer_count += len(buffers) + _BUFFERS_CHARGED_PER_BATCH
        if buffer_count > _MOST_BUFFERS:
            raise LimitError("the Arrow stream has too many batches; send fewer and larger ones")
        decoded_bytes += _decoded_bytes(message, buffers, is_compressed=batch.has(_BATCH_COMPRESSION))

    if source.tell() < body.size:
        raise InvalidInputError("the body goes on after its Arrow stream has ended; send all the rows as one stream")
    has_views = any(_holds_views(data_type) for data_type in schema.types)
    return StreamSizes(rows, decoded_bytes, schema.names, has_views)


def _batch_header(message: pa.ipc.Message) -> _HeaderTable:
    """Return the table that describes a message's batch, whether of rows or of a dictionary's entries."""
    header = message.metadata.to_pybytes()
    root = _HeaderTable(header)
    batch = root.table(_MESSAGE_HEADER)
    if message.type == "dictionary":
        batch = batch.table(_DICTIONARY_DATA)
    # pyarrow would still decompress such a batch, though its header does not say that it is compressed.
    if root.has(_MESSAGE_CUSTOM_METADATA) and b"ARROW:experimental_compression" in header:
        raise ValueError("it is compressed in a way that Arrow 1.0 replaced")
    return batch


def _decoded_bytes(message: pa.ipc.Message, buffers: list[tuple[int, int]], *, is_compressed: bool) -> int:
    """Return the bytes that a message's buffers will take once they are decoded."""
    total = 0
    for offset, length in buffers:
        if offset < 0 or length < 0:
            raise ValueError("a buffer lies outside its batch")
        if is_compressed and length:
            (decoded_length,) = _DECODED_LENGTH.unpack_from(message.body, offset)
            total += max(length, decoded_length)
        else:
            total += length
    return total


def _holds_views(data_type: pa.DataType) -> bool:
    if pa.types.is_dictionary(data_type):
        data_type = data_type.value_type
    return data_type in _VIEW_TYPES


def _viewed_bytes(array: pa.Array) -> int:
    """Return the total length of an array's cells if they are views, which may far exceed its buffers, or else zero."""
    if pa.types.is_dictionary(array.type):
        return _viewed_bytes(array.dictionary)
    if array.type not in _VIEW_TYPES:
        return 0
    views = np.frombuffer(array.buffers()[1] or b"", np.int32, _INTEGERS_IN_A_VIEW * len(array))
    lengths = views[::_INTEGERS_IN_A_VIEW].astype(int)
    return int(np.abs(lengths).sum())  # they are not yet validated, and a negative one must not cancel the others
