"""Errors that name the file at fault."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa

from gwpdet.errors import GwpdetError, InvalidInputError

# What the libraries raise on a file that is cut short, or that holds something other than its format promises.
_SIGNS_OF_DAMAGE = (
    pa.ArrowException,
    zlib.error,
    OSError,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    RuntimeError,
)


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises for the file at `path` into an error that names it."""
    try:
        yield
    except GwpdetError:
        raise
    except _SIGNS_OF_DAMAGE as error:
        raise InvalidInputError(f"cannot be read, and may be truncated or damaged: {error}", field=path.name) from None


@contextmanager
def errors_blaming(path: Path) -> Iterator[None]:
    """Make every error in the block name the file at `path`, whether the file is damaged or its content is refused."""
    try:
        with damage_reported(path):
            yield
    except InvalidInputError as error:
        if error.errors[0].field == path.name:
            raise
        raise InvalidInputError(str(error), field=path.name, fault=error.errors[0].code) from None
