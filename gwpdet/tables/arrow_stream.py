"""Reading an Arrow stream that may be hostile. Its sizes are added up from the headers before anything is decoded."""

import struct
from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa

from gwpdet.errors import InvalidInputError, LimitError, excerpt
from gwpdet.tables.dialect import MOST_COLUMNS

_MOST_BUFFERS = 500_000
_LARGEST_HEADER = 1 << 21


class Sizes(NamedTuple):
    rows: int
    decoded_bytes: int
    names: list[str]


class _Flatbuffer:
    """A table in a message's header, which pyarrow does not expose. Slots are those of Arrow's Message.fbs."""

    def __init__(self, content: bytes, pointer: int = 0) -> None:
        self._content = content
        self._start = pointer + self._read("<I", pointer)

    def _read(self, kind: str, position: int) -> int:
        if position < 0:
            raise ValueError("a header points outside itself")
        return struct.unpack_from(kind, self._content, position)[0]

    def position(self, slot: int) -> int | None:
        layout = self._start - self._read("<i", self._start)
        offset = self._read("<H", layout + 4 + 2 * slot) if 4 + 2 * slot < self._read("<H", layout) else 0
        return self._start + offset if offset else None

    def integer(self, slot: int) -> int:
        position = self.position(slot)
        return 0 if position is None else self._read("<q", position)

    def table(self, slot: int) -> "_Flatbuffer":
        position = self.position(slot)
        if position is None:
            raise ValueError("a header is incomplete")
        return _Flatbuffer(self._content, position)

    def pairs(self, slot: int) -> list[tuple[int, int]]:
        position = self.position(slot)
        if position is None:
            return []
        vector = position + self._read("<I", position)
        return list(struct.iter_unpack("<qq", self._content[vector + 4 : vector + 4 + 16 * self._read("<I", vector)]))


def _measure(body: pa.Buffer) -> Sizes:
    rows, size, buffers, names = 0, 0, 0, []
    for message in pa.ipc.MessageReader.open_stream(body):
        if message.metadata.size > _LARGEST_HEADER:
            raise LimitError(f"the Arrow stream has too many columns; at most {MOST_COLUMNS:,} are read")
        if message.type == "schema":
            names = pa.ipc.read_schema(message).names
            continue
        header = _Flatbuffer(message.metadata.to_pybytes())
        batch = header.table(2).table(1) if message.type == "dictionary" else header.table(2)
        rows += max(batch.integer(0), 0) * (message.type != "dictionary")
        if header.position(4) is not None and b"ARROW:experimental_compression" in message.metadata.to_pybytes():
            raise ValueError("it is compressed in a way that Arrow 1.0 replaced")
        spans, compressed = batch.pairs(2), batch.position(3) is not None
        buffers += len(spans) + 10
        if buffers > _MOST_BUFFERS:
            raise LimitError("the Arrow stream has too many batches; send fewer and larger ones")
        for offset, length in spans:
            if min(offset, length) < 0:
                raise ValueError("a buffer lies outside its batch")
            # A compressed buffer starts with its decoded length.
            size += max(length, struct.unpack_from("<q", message.body, offset)[0] if compressed and length else 0)
    return Sizes(rows, size, names)


def read_stream(body: bytes | bytearray, check: Callable[[Sizes], None]) -> pa.Table:
    """`check` sees the sizes first, and raises to refuse them."""
    if body[:6] == b"ARROW1":
        raise InvalidInputError("this is an Arrow file; send the stream format, as pyarrow.ipc.new_stream writes it")
    buffer = pa.py_buffer(body)
    try:
        check(_measure(buffer))
        table = pa.ipc.open_stream(buffer, options=pa.ipc.IpcReadOptions(use_threads=False)).read_all()
        table.validate(full=True)
    except InvalidInputError:
        raise
    except (pa.ArrowException, OSError, ValueError, TypeError, struct.error) as error:
        raise InvalidInputError(f"the body is not a whole Arrow stream: {excerpt(str(error))}") from None
    return table
