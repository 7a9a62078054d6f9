"""Reading an Arrow stream that may be hostile. Its sizes are added up from the headers before anything is decoded."""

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

_MOST_BUFFERS = 500_000
_LARGEST_HEADER = 1 << 21
_VIEWS = (pa.string_view(), pa.binary_view())


class Sizes(NamedTuple):
    rows: int
    decoded_bytes: int
    names: list[str]
    has_views: bool  # text whose cells may share their bytes, so that it holds more than `decoded_bytes`


class _Header:
    """A table in a message's header, which pyarrow does not expose. Slots are those of Arrow's Message.fbs."""

    def __init__(self, content: bytes, position: int | None = None) -> None:
        self._table = Table(content, Table(content, 0).Indirect(0) if position is None else position)

    def offset(self, slot: int) -> int:
        """Zero if the slot is empty."""
        return self._table.Offset(4 + 2 * slot)

    def integer(self, slot: int) -> int:
        return self._table.GetSlot(4 + 2 * slot, 0, Int64Flags)

    def table(self, slot: int) -> "_Header":
        if not self.offset(slot):
            raise ValueError("a header is incomplete")
        return _Header(self._table.Bytes, self._table.Indirect(self._table.Pos + self.offset(slot)))

    def pairs(self, slot: int) -> list[tuple[int, int]]:
        if not (offset := self.offset(slot)):
            return []
        start = self._table.Vector(offset)
        return list(struct.iter_unpack("<qq", self._table.Bytes[start : start + 16 * self._table.VectorLen(offset)]))


def _measure(body: pa.Buffer) -> Sizes:
    rows, size, buffers, schema = 0, 0, 0, pa.schema([])
    source = pa.BufferReader(body)
    for message in pa.ipc.MessageReader.open_stream(source):
        if message.metadata.size > _LARGEST_HEADER:
            raise LimitError(f"the Arrow stream has too many columns; at most {MOST_COLUMNS:,} are read")
        if message.type == "schema":
            schema = pa.ipc.read_schema(message)
            continue
        header = _Header(message.metadata.to_pybytes())
        batch = header.table(2).table(1) if message.type == "dictionary" else header.table(2)
        rows += max(batch.integer(0), 0) * (message.type != "dictionary")
        if header.offset(4) and b"ARROW:experimental_compression" in message.metadata.to_pybytes():
            raise ValueError("it is compressed in a way that Arrow 1.0 replaced")
        spans, compressed = batch.pairs(2), bool(batch.offset(3))
        buffers += len(spans) + 10
        if buffers > _MOST_BUFFERS:
            raise LimitError("the Arrow stream has too many batches; send fewer and larger ones")
        for offset, length in spans:
            if min(offset, length) < 0:
                raise ValueError("a buffer lies outside its batch")
            # A compressed buffer starts with its decoded length.
            size += max(length, struct.unpack_from("<q", message.body, offset)[0] if compressed and length else 0)
    if source.tell() < body.size:
        raise InvalidInputError("the body goes on after its Arrow stream has ended; send all the rows as one stream")
    kinds = (kind.value_type if pa.types.is_dictionary(kind) else kind for kind in schema.types)
    return Sizes(rows, size, schema.names, any(kind in _VIEWS for kind in kinds))


def _viewed_bytes(array: pa.Array) -> int:
    """Cells of a view type may all point at the same bytes, so they can hold far more than their buffers do."""
    kind = array.type
    if kind in _VIEWS:
        return int(np.abs(np.frombuffer(array.buffers()[1] or b"", np.int32, 4 * len(array))[::4].astype(int)).sum())
    if pa.types.is_dictionary(kind):
        return _viewed_bytes(array.dictionary)
    return 0


@contextmanager
def _damage_refused() -> Iterator[None]:
    try:
        yield
    except InvalidInputError:
        raise
    except (pa.ArrowException, OSError, ValueError, TypeError, struct.error) as error:
        raise InvalidInputError(f"the body is not a whole Arrow stream: {excerpt(str(error))}") from None


def sizes_of(body: bytes | bytearray) -> Sizes:
    """What the stream in `body` would decode to, from its headers alone."""
    if body[:6] == b"ARROW1":
        raise InvalidInputError("this is an Arrow file; send the stream format, as pyarrow.ipc.new_stream writes it")
    with _damage_refused():
        return _measure(pa.py_buffer(body))


def read_stream(body: bytes | bytearray, check: Callable[[Sizes], None], sizes: Sizes | None = None) -> pa.Table:
    """The table in `body`. `check` sees its `sizes` first, and raises to refuse them."""
    check(sizes := sizes or sizes_of(body))
    with _damage_refused():
        table = pa.ipc.open_stream(pa.py_buffer(body), options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
        table.validate()
        if viewed := sum(_viewed_bytes(chunk) for column in table.columns for chunk in column.chunks):
            check(sizes._replace(decoded_bytes=sizes.decoded_bytes + viewed))
        for column in table.columns:
            if not column.type.num_fields and not hasattr(column.type, "storage_type"):  # nested ones are never read
                column.validate(full=True)
    return table
