import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gwpdet import InvalidInputError, LimitError
from gwpdet.io.arrow import table_columns
from gwpdet.io.arrow_stream import read_stream

TABLE = pa.table(
    {
        "mass_1": pa.array([30, 10, None], pa.int16()),
        "mass_2": pa.array([25, 8.5, 1], pa.float32()),
        "redshift": ["0.4", "", "1"],
        "kind": pa.array(["a", "b", "a"]).dictionary_encode(),
    }
)


def stream(table, compression=None, rows=None):
    sink = pa.BufferOutputStream()
    with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression=compression)) as writer:
        writer.write_table(table, rows)
    return sink.getvalue().to_pybytes()


def small(sizes):
    if sizes.rows > 1000 or sizes.decoded_bytes > 10**6:
        raise LimitError("too large")


@given(st.lists(st.floats() | st.none(), max_size=20), st.sampled_from([None, "lz4", "zstd"]), st.integers(1, 7))
def test_numbers_come_back_exactly(values, compression, rows):
    body = stream(pa.table({"a_1": pa.array(values, pa.float64())}), compression, rows)
    read = table_columns(read_stream(body, small)).values["a_1"]
    assert np.array_equal(read, np.array(values, dtype=float), equal_nan=True)


@pytest.mark.parametrize("compression", [None, "lz4", "zstd"])
def test_sizes_are_known_before_decoding(compression):
    seen = []
    labels = pa.DictionaryArray.from_arrays(np.zeros(10**5, np.int8), ["x" * 10**6])
    read_stream(stream(pa.table({"a_1": np.zeros(10**5), "label": labels}), compression, 30_000), seen.append)
    assert seen[0].rows == 10**5
    assert seen[0].decoded_bytes == pytest.approx(9 * 10**5 + 10**6, rel=0.1)


@given(
    st.sampled_from([None, "zstd"]),
    st.lists(st.tuples(st.integers(0, 1200), st.integers(0, 255)), max_size=4),
    st.integers(0, 4000),
)
def test_a_damaged_stream_gives_a_table_or_a_cause(compression, changes, length):
    body = bytearray(stream(TABLE, compression))
    for position, value in changes:
        body[position % len(body)] = value
    try:
        columns = table_columns(read_stream(body[:length], small))
    except (InvalidInputError, LimitError):
        return
    assert all(column.shape == (columns.rows,) for column in columns.values.values())
