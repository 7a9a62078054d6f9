"""Mock catalogues as a table with a row for each detection, for a file or an Arrow stream."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson
import pyarrow as pa

from gwpdet.answers import Answer
from gwpdet.io.arrow import write_stream

_LABELS = {"run": pa.string(), "row": pa.int64(), "group": pa.string(), "component": pa.int64()}
_OBSERVED, _POSTERIOR = "observed_", "posterior_"
_ONLY_IN_COLUMNS = ("binaries", "snr", "observed", "posteriors")


def catalogues_of(answer: Answer) -> list[Answer]:
    """The one catalogue of an `answer` of /detections, or the list of them."""
    return answer.get("results", [answer])


def detection_tables(answer: Answer) -> Iterator[pa.Table]:
    """A table for each catalogue of an `answer` of /detections, without posteriors. All have the same columns."""
    labelled = {name for one in catalogues_of(answer) for name in one}
    for number, one in enumerate(catalogues_of(answer)):
        columns = dict(one.binaries)
        if "snr" in one:
            columns |= {"snr": one.snr} | {_OBSERVED + name: values for name, values in one.observed.items()}
        for name in filter(labelled.__contains__, _LABELS):  # beside a mixture, any other population is component 0
            columns[name] = pa.array(one.get(name, [0] * one.n_detections), _LABELS[name])
        if "results" in answer:
            columns["catalogue"] = np.full(one.n_detections, number)
        yield pa.table(columns)


def write_detections(answer: Answer) -> bytes:
    """An `answer` of /detections as a stream. Each posterior_NAME is a column of lists, and the rest is metadata."""
    tables = list(detection_tables(answer))
    table = pa.concat_tables(tables) if tables else pa.table({})
    columns = dict(zip(table.column_names, table.columns, strict=True))
    events = [event for one in catalogues_of(answer) for event in one.get("posteriors", ())]
    for name, first in (events[0] if events else {}).items():
        samples = np.concatenate([event[name] for event in events])
        columns[_POSTERIOR + name] = pa.FixedSizeListArray.from_arrays(samples, len(first))

    def rest(one: Answer) -> dict[str, Any]:
        return {name: None if name in _ONLY_IN_COLUMNS else value for name, value in one.items()}

    described = rest(answer) | ({"results": list(map(rest, answer.results))} if "results" in answer else {})
    return write_stream(columns, {"answer": orjson.dumps(described)})


def read_detections(body: bytes) -> dict[str, Any]:
    """The answer that `write_detections` made a `body` from."""
    table = pa.ipc.open_stream(body).read_all()
    answer, start = orjson.loads(table.schema.metadata[b"answer"]), 0
    for one in catalogues_of(answer):
        rows, start = table.slice(start, one["n_detections"]), start + one["n_detections"]
        columns = {name: rows[name] for name in rows.column_names if name not in (*_LABELS, "catalogue")}
        if "posteriors" in one:
            lists = _take_prefixed(columns, _POSTERIOR).items()
            samples = {
                name: _numbers(own.combine_chunks().flatten()).reshape(-1, own.type.list_size) for name, own in lists
            }
            one["posteriors"] = [{name: own[row] for name, own in samples.items()} for row in range(len(rows))]
        if "snr" in one:
            one["snr"] = _numbers(columns.pop("snr"))
            one["observed"] = {name: _numbers(own) for name, own in _take_prefixed(columns, _OBSERVED).items()}
        one["binaries"] = {name: _numbers(own) for name, own in columns.items()}
    return answer


def _take_prefixed(columns: dict[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): columns.pop(name) for name in list(columns) if name.startswith(prefix)}


def _numbers(column: Any) -> Any:
    return np.array(column.to_numpy())  # a copy, which the user may change
