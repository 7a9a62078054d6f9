"""Answers, in the format that `Accept` asks for."""

import json
import re
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import orjson
import pyarrow as pa
from starlette.responses import Response

from gwpdet.answers import Answer
from gwpdet.io import arrow
from gwpdet.io.writing import csv_bytes
from gwpdet_service.bodies.requests import CSV, JSON

_NOTE_IN_HEADER = 200  # characters; proxies limit the size of headers


def json_response(content: Any) -> Response:
    """Return some `content` as JSON. It may hold NumPy's arrays, whose NaN becomes null."""
    return Response(orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY), media_type=JSON)


@lru_cache(maxsize=64)
def _preferred(accept: str) -> str:
    """The best liked of our formats, and JSON if none is named."""
    liking = {}
    for entry in accept.lower().split(","):
        quality = re.search(r";\s*q=([01](\.\d*)?)", entry)
        liking[entry.partition(";")[0].strip()] = float(quality[1]) if quality else 1.0
    offered = [kind for kind in liking if kind in (JSON, CSV, arrow.MEDIA_TYPE) and liking[kind] > 0]
    return max(offered, key=lambda kind: liking[kind], default=JSON)


def table_response(answer: Answer, accept: str) -> Response:
    """Return an `answer` that has a row for each binary, as whichever of JSON, Arrow and CSV `accept` prefers."""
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


def json_or_arrow_response(answer: Answer, accept: str, as_arrow: Callable[[Answer], bytes]) -> Response:
    """Return an `answer` as JSON, or else written by `as_arrow`, if the header `accept` prefers that."""
    if _preferred(accept) == arrow.MEDIA_TYPE:
        return Response(as_arrow(answer), media_type=arrow.MEDIA_TYPE)
    return json_response(answer)
