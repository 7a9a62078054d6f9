"""Which encoding a user's text is in."""

import io
import json
from typing import BinaryIO

from charset_normalizer import from_bytes

from gwpdet.errors import InvalidInputError

_SAMPLE = 1 << 20


def encoding_of(stream: BinaryIO) -> str:
    """Return the name of the codec that a text needs, judged from its start.

    Args:
        stream: The text's bytes. It must be able to seek, and is left at its start.
    """
    start = bytearray(stream.read(_SAMPLE))
    while len(start) < 2 * _SAMPLE and start[-1:] > b"\x7f" and (more := stream.read(4)):  # to end on a whole character
        start += more
    stream.seek(0)
    # A table has too few words to judge its language, so the choice is between its form of Unicode and what Windows
    # spreadsheets save. The whole sample must decode, and only its first characters are judged for sense.
    choices = [json.detect_encoding(start).removesuffix("-sig"), "cp1252"]
    best = from_bytes(
        start, steps=1, chunk_size=8, threshold=100, cp_isolation=choices, preemptive_behaviour=False
    ).best()
    if best is None:
        raise InvalidInputError("this is not text in UTF-8, UTF-16 or Windows-1252, and no other format that we read")
    return "utf_8_sig" if best.encoding == "utf_8" else best.encoding


def decoded(content: bytes) -> str:
    """Return the text that is in some `content`, whatever its encoding."""
    return content.decode(encoding_of(io.BytesIO(content)))
