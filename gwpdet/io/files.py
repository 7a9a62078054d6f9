"""Files and folders that appear whole or not at all, and never in the place of an input."""

import hashlib
import os
import re
import shutil
import stat
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import orjson

from gwpdet.errors import InvalidInputError

_FileId = tuple[int, int]  # a device and an inode, which are the same by every path to a file


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, for a file or a folder, and move it into place on success."""
    name = path.name[-100:]  # whose ending gives the format
    path = path.resolve()  # a link stays, and its target is written
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}-{name}")
    try:
        yield draft
        if path.exists():
            shutil.copymode(path, draft)
        if draft.is_dir() and path.is_dir():
            _replace_folder(draft, path)
        else:
            draft.replace(path)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink(missing_ok=True)


def name_when_whole(path: Path) -> str:
    """Return the name that a file will have once it is in place. The `path` may be one that `written_whole` gave."""
    return re.sub(r"^(\.[0-9a-f]{12}-)+", "", path.name)


@contextmanager
def written_together(*paths: Path | None) -> Iterator[list[Path | None]]:
    """Yield a hidden path for each of the `paths` that is given. None is moved into place until all are written."""
    with ExitStack() as stack:
        yield [None if path is None else stack.enter_context(written_whole(path)) for path in paths]


def _replace_folder(draft: Path, path: Path) -> None:
    # A rename cannot land on a folder that holds files.
    previous = draft.with_name(f"{draft.name}.previous")
    path.replace(previous)
    try:
        draft.replace(path)
    except BaseException:
        previous.replace(path)
        raise
    shutil.rmtree(previous)


def require_safe_outputs(
    outputs: Mapping[str, Path | None], inputs: Iterable[Path | None], *, folder_flag: str | None = None
) -> None:
    """Raise an error if an output cannot be written, or is also an input or another output. Call it before any work.

    Args:
        outputs: The path that each flag names, if it was given. Standard output is checked too.
        inputs: Every file or folder that will be read. The path `-` is standard input.
        folder_flag: The one flag, if any, whose output is a folder.
    """
    inputs = [path for path in inputs if path is not None]
    read = {file_id for path in inputs for file_id in _ids_within(path)}
    if _id_of_stream(sys.stdout) in read:
        raise InvalidInputError("standard output goes to a file that is an input too; send it to another")
    written = set[Path | _FileId | None]()
    for flag, path in outputs.items():
        if path is None:
            continue
        target = Path(os.path.realpath(path))
        if _id_of(target) in read:
            raise InvalidInputError("is an input too, which would be lost; write to another file", field=flag)
        if any(_id_of(folder) in read for folder in (*target.parents, path.absolute().parent)):
            raise InvalidInputError("lies inside a folder that is an input; write to another place", field=flag)
        if (identity := _id_of(target) or target) in written:
            raise InvalidInputError("names a file that another flag writes too; choose another", field=flag)
        written.add(identity)
        _require_writable(target, path, flag, is_folder=flag == folder_flag)


def _require_writable(target: Path, path: Path, flag: str, *, is_folder: bool) -> None:
    if is_folder:
        if not target.parent.is_dir() or (target.exists() and (not target.is_dir() or any(target.iterdir()))):
            raise InvalidInputError(f"cannot write parts to {path}: it must be a new or empty folder", field=flag)
    elif not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise InvalidInputError(f"cannot write {path}: it must be a file, in a folder that exists", field=flag)
    if not os.access(target.parent, os.W_OK):
        raise InvalidInputError(f"cannot write {path}: its folder may not be written to", field=flag)


def _ids_within(path: Path) -> set[_FileId]:
    """Return what identifies a file, or a folder and all that is in it. Links in a folder may lead anywhere."""
    if str(path) == "-":
        found = [_id_of_stream(sys.stdin)]
    else:
        found = [_id_of(one) for one in (path, *(path.rglob("*") if path.is_dir() else ()))]
    return {file_id for file_id in found if file_id is not None}


def _id_of(path: Path) -> _FileId | None:
    with suppress(OSError):  # there is no such file
        return _id_if_stored(path.stat())
    return None


def _id_of_stream(stream: IO[Any]) -> _FileId | None:
    with suppress(OSError, ValueError):  # it is closed, or has no file behind it
        return _id_if_stored(os.fstat(stream.fileno()))
    return None


def _id_if_stored(status: os.stat_result) -> _FileId | None:
    """A terminal or a pipe may be both read and written, and holds nothing that could be lost."""
    is_stored = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
    return (status.st_dev, status.st_ino) if is_stored else None


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_json(content: Any, path: Path | None = None) -> None:
    """Write `content`, which may hold NumPy arrays, to a `path`, or else to standard output."""
    text = orjson.dumps(content, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)
    if path is None:
        sys.stdout.buffer.write(text)
        return
    with written_whole(path) as draft:
        draft.write_bytes(text)
