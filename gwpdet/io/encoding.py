"""Which encoding a user's text is in."""

import io
from typing import BinaryIO

import chardet

from gwpdet.errors import InvalidInputError

_SAMPLE = 1 << 20  # bytes
# A table has too few words to judge its language, so the choice is between Unicode and what Windows spreadsheets save.
_ENCODINGS = (
    "ascii",
    "utf-8",
    "utf-8-sig",
    "utf-16",
    "utf-16-le",
    "utf-16-be",
    "utf-32",
    "utf-32-le",
    "utf-32-be",
    "cp1252",
)
# One stray control character, such as DOS's mark of the end of a file, would make a small table look binary.
_CONTROL_CHARACTERS = bytes([*range(1, 9), *range(14, 32)])
_CONTROL_CHARACTERS_AS_SPACES = bytes.maketrans(_CONTROL_CHARACTERS, b" " * len(_CONTROL_CHARACTERS))


def encoding_of(stream: BinaryIO) -> str:
    """Return the name of the codec that a text needs, judged from its start.

    Args:
        stream: The text's bytes. It must be able to seek, and is left at its start.
    """
    sample = stream.read(_SAMPLE).translate(_CONTROL_CHARACTERS_AS_SPACES)
    stream.seek(0)
    detected = chardet.detect(sample, max_bytes=_SAMPLE, include_encodings=_ENCODINGS, no_match_encoding=None)
    encoding = detected["encoding"]
    if encoding is None:
        raise InvalidInputError("this is not text in UTF-8, UTF-16 or Windows-1252, and no other format that we read")
    return "utf-8" if encoding == "ascii" else encoding  # a text that starts in ASCII may have other letters later


def decoded(content: bytes) -> str:
    """Return the text that is in some `content`, whatever its encoding."""
    return content.decode(encoding_of(io.BytesIO(content)))
