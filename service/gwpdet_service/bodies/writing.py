"""Writing answers as HTTP responses, in the format that the header Accept asks for."""

import json
import re
from functools import lru_cache
from typing import Any

import orjson
import pyarrow as pa
from starlette.responses import Response

from gwpdet.answers import Answer
from gwpdet.io import arrow
from gwpdet.io.answer_tables import answer_columns
from gwpdet.io.writing import csv_bytes
from gwpdet_service.bodies.requests import CSV, JSON

_QUALITY = re.compile(r";\s*q=([01](\.\d*)?)")  # as in text/csv;q=0.5
_LONGEST_NOTE_IN_HEADER = 200  # in characters, because proxies limit the size of headers


def json_response(content: Any) -> Response:
    """Return a response in JSON.

    Args:
        content: What to write. It may hold NumPy's arrays, whose NaN becomes null.
    """
    return Response(orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY), media_type=JSON)


def table_response(answer: Answer, accept: str) -> Response:
    """Return an answer that has a row for each binary, as JSON, Arrow or CSV.

    Args:
        answer: The answer of /pdet or /vt.
        accept: The request's header Accept, which chooses the format.
    """
    if _preferred_type(accept) == CSV:
        return _csv_response(answer)
    return json_or_arrow_response(answer, accept)


def json_or_arrow_response(answer: Answer, accept: str) -> Response:
    """Return an answer as Arrow if the client prefers that, and otherwise as JSON.

    Args:
        answer: The answer.
        accept: The request's header Accept.
    """
    if _preferred_type(accept) == arrow.MEDIA_TYPE:
        return Response(arrow.write_answer(answer), media_type=arrow.MEDIA_TYPE)
    return json_response(answer)


@lru_cache(maxsize=64)
def _preferred_type(accept: str) -> str:
    """Return whichever of our media types has the highest quality in the header Accept, or JSON if it names none."""
    qualities = {}
    for entry in accept.lower().split(","):
        media_type = entry.partition(";")[0].strip()
        stated_quality = _QUALITY.search(entry)
        qualities[media_type] = float(stated_quality[1]) if stated_quality else 1.0

    our_types = (JSON, CSV, arrow.MEDIA_TYPE)
    acceptable = [media_type for media_type, quality in qualities.items() if media_type in our_types and quality > 0]
    return max(acceptable, key=lambda media_type: qualities[media_type], default=JSON)


def _csv_response(answer: Answer) -> Response:
    """Return an answer's columns as CSV. That has no place for the notes and the model, so they go in headers."""
    notes = [{"code": note.code, "message": note.message[:_LONGEST_NOTE_IN_HEADER]} for note in answer.notes]
    headers = {"Gwpdet-Notes": _json_for_a_header(notes), "Gwpdet-Model": _json_for_a_header(answer.model)}
    table = pa.table(answer_columns(answer))
    return Response(csv_bytes(table), headers=headers, media_type=CSV)


def _json_for_a_header(content: Any) -> str:
    """Return JSON in printable ASCII, which is all that a header may hold. The control character DEL is escaped too."""
    return json.dumps(content).replace("\x7f", "\\u007f")
