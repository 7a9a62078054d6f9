"""Answers, in the format that `Accept` asks for."""

import json
import re
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any

import numpy as np
import orjson
import pyarrow as pa
from starlette.responses import Response

from gwpdet.answers import Answer
from gwpdet.tables import arrow
from gwpdet.tables.detections import write_detections
from gwpdet.tables.writing import csv_bytes
from gwpdet.threads import stop_if_abandoned
from gwpdet_service.bodies.requests import CSV, JSON

_NOTE_IN_HEADER = 200  # characters; proxies limit the size of headers
_VALUES_AT_ONCE = 2**14  # about a millisecond's work

_dumps = partial(orjson.dumps, option=orjson.OPT_SERIALIZE_NUMPY)


def json_in_pieces(content: Any) -> Iterator[bytes]:
    """The JSON text of `content`, in parts that are each quick to write.

    orjson holds the interpreter lock, so one call for millions of numbers would stall every other request.
    """
    if isinstance(content, dict) and content:
        for place, (name, value) in enumerate(content.items()):
            yield (b"," if place else b"{") + orjson.dumps(name) + b":"
            yield from json_in_pieces(value)
        yield b"}"
    elif _holds_columns(content):
        for place, item in enumerate(content):
            yield b"," if place else b"["
            yield from json_in_pieces(item)
        yield b"]"
    elif isinstance(content, list | np.ndarray) and len(content) > _VALUES_AT_ONCE:
        for start in range(0, len(content), _VALUES_AT_ONCE):
            stop_if_abandoned()
            yield (b"," if start else b"[") + _dumps(content[start : start + _VALUES_AT_ONCE])[1:-1]
        yield b"]"
    else:
        yield _dumps(content)


def _holds_columns(content: Any) -> bool:
    if isinstance(content, np.ndarray):
        return content.ndim > 1 and content.size > _VALUES_AT_ONCE
    return isinstance(content, list) and bool(content) and isinstance(content[0], dict)


def description_response(content: Any) -> Response:
    """JSON whose size no request can raise, such as a model's card. One call writes it far sooner than pieces would."""
    return Response(_dumps(content), media_type=JSON)


def json_response(content: Any) -> Response:
    """A computed answer, which may be of any size."""
    body = bytearray()
    for piece in json_in_pieces(content):
        body += piece
    return Response(memoryview(body), media_type=JSON)


@lru_cache(maxsize=64)
def _preferred(accept: str) -> str:
    """The best liked of our formats, and JSON if none is named."""
    liking = {}
    for entry in accept.lower().split(","):
        quality = re.search(r";\s*q=([01](\.\d*)?)", entry)
        liking[entry.partition(";")[0].strip()] = float(quality[1]) if quality else 1.0
    offered = [kind for kind in liking if kind in (JSON, CSV, arrow.MEDIA_TYPE) and liking[kind] > 0]
    return max(offered, key=lambda kind: liking[kind], default=JSON)


def pdet_response(answer: Answer, accept: str) -> Response:
    kind = _preferred(accept)
    if kind == JSON:
        return json_response(answer)
    if kind == arrow.MEDIA_TYPE:
        return Response(arrow.write_answer(answer), media_type=kind)
    notes = [{"code": note.code, "message": note.message[:_NOTE_IN_HEADER]} for note in answer.notes]
    headers = {"Gwpdet-Notes": _header(notes), "Gwpdet-Model": _header(answer.model)}
    return Response(csv_bytes(pa.table(arrow.answer_columns(answer))), headers=headers, media_type=CSV)


def _header(content: Any) -> str:
    return json.dumps(content).replace("\x7f", "\\u007f")


def _large_response(answer: Answer, accept: str, as_arrow: Callable[[Answer], bytes]) -> Response:
    if _preferred(accept) == arrow.MEDIA_TYPE:
        return Response(as_arrow(answer), media_type=arrow.MEDIA_TYPE)
    return json_response(answer)


def detections_response(answer: Answer, accept: str) -> Response:
    return _large_response(answer, accept, write_detections)


def injections_response(answer: Answer, accept: str) -> Response:
    return _large_response(answer, accept, arrow.write_injections)
