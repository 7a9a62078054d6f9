"""Files and folders that appear whole or not at all, and never in the place of an input."""

import hashlib
import os
import re
import shutil
import stat
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any

import orjson

from gwpdet.errors import InvalidInputError

_FileId = tuple[int, int]  # a device and an inode, which are the same by every path to a file

# A draft's name is a dot, random hexadecimal digits, a dash, and the end of the final name, which gives the format.
_RANDOM_DIGITS = 12
_CHARACTERS_OF_FINAL_NAME = 100  # so that a draft's name is never too long for the file system
_DRAFT_PREFIXES = re.compile(rf"^(\.[0-9a-f]{{{_RANDOM_DIGITS}}}-)+")  # a draft may itself be written through a draft


@contextmanager
def written_whole(path: Path) -> Iterator[Path]:
    """Yield the path of a hidden draft, and move the draft into place if the block succeeds. Otherwise delete it.

    Args:
        path: Where the file or folder belongs. If it is a link, the link stays and its target is written.
    """
    target = path.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex[:_RANDOM_DIGITS]}-{path.name[-_CHARACTERS_OF_FINAL_NAME:]}")
    try:
        yield draft
        if target.exists():
            shutil.copymode(target, draft)
        if draft.is_dir() and target.is_dir():
            _replace_folder(draft, target)
        else:
            draft.replace(target)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink(missing_ok=True)


def _replace_folder(draft: Path, target: Path) -> None:
    """Move the old folder aside first, since a rename cannot land on one that holds files. Put it back on failure."""
    previous = draft.with_name(f"{draft.name}.previous")
    target.replace(previous)
    try:
        draft.replace(target)
    except BaseException:
        previous.replace(target)
        raise
    shutil.rmtree(previous)


def name_when_whole(path: Path) -> str:
    """Return the name that a file will have once it is in place.

    Args:
        path: A final path, or a draft that `written_whole` gave.
    """
    return _DRAFT_PREFIXES.sub("", path.name)


@contextmanager
def written_together(*paths: Path | None) -> Iterator[list[Path | None]]:
    """Yield a hidden draft for each of several files. No draft is moved into place until all are written.

    Args:
        paths: Where the files belong. None stands for a file that was not asked for, and its draft is None too.
    """
    with ExitStack() as stack:
        yield [None if path is None else stack.enter_context(written_whole(path)) for path in paths]


def require_safe_outputs(
    outputs: Mapping[str, Path | None], inputs: Iterable[Path | None], *, folder_flag: str | None = None
) -> None:
    """Raise an error if an output cannot be written, or is also an input or another output. Call it before any work.

    Args:
        outputs: The path that each flag names, if it was given. Standard output is checked too.
        inputs: Every file or folder that will be read. The path `-` is standard input.
        folder_flag: The one flag, if any, whose output is a folder.
    """
    input_ids: set[_FileId] = set()
    for path in inputs:
        if path is not None:
            input_ids |= _ids_within(path)
    if _id_of_stream(sys.stdout) in input_ids:
        raise InvalidInputError("standard output goes to a file that is an input too; send it to another")

    earlier_outputs: set[_FileId | Path] = set()
    for flag, path in outputs.items():
        if path is None:
            continue
        target = Path(os.path.realpath(path))
        if _id_of(target) in input_ids:
            raise InvalidInputError("is an input too, which would be lost; write to another file", field=flag)

        folders = (*target.parents, path.absolute().parent)  # if the path is a link, the last is the link's own folder
        if any(_id_of(folder) in input_ids for folder in folders):
            raise InvalidInputError("lies inside a folder that is an input; write to another place", field=flag)

        identity = _id_of(target) or target  # a file that does not exist yet is known by its path
        if identity in earlier_outputs:
            raise InvalidInputError("names a file that another flag writes too; choose another", field=flag)
        earlier_outputs.add(identity)

        _require_writable(target, path, flag, is_folder=flag == folder_flag)


def _require_writable(target: Path, path_as_typed: Path, flag: str, *, is_folder: bool) -> None:
    """Raise an error unless a file, or a folder of parts, can be put at the target."""
    if is_folder:
        is_free = not target.exists() or (target.is_dir() and not any(target.iterdir()))
        message = f"cannot write parts to {path_as_typed}: it must be a new or empty folder"
    else:
        is_free = not target.exists() or target.is_file()
        message = f"cannot write {path_as_typed}: it must be a file, in a folder that exists"
    if not (target.parent.is_dir() and is_free):
        raise InvalidInputError(message, field=flag)
    if not os.access(target.parent, os.W_OK):
        raise InvalidInputError(f"cannot write {path_as_typed}: its folder may not be written to", field=flag)


def _ids_within(path: Path) -> set[_FileId]:
    """Return the id of a file, or those of a folder and of all that is in it. Links in a folder may lead anywhere."""
    if str(path) == "-":
        ids = [_id_of_stream(sys.stdin)]
    elif path.is_dir():
        ids = [_id_of(entry) for entry in (path, *path.rglob("*"))]
    else:
        ids = [_id_of(path)]
    return {file_id for file_id in ids if file_id is not None}


def _id_of(path: Path) -> _FileId | None:
    try:
        return _id_if_stored(path.stat())
    except OSError:  # there is no such file
        return None


def _id_of_stream(stream: IO[Any]) -> _FileId | None:
    try:
        return _id_if_stored(os.fstat(stream.fileno()))
    except (OSError, ValueError):  # it is closed, or has no file behind it
        return None


def _id_if_stored(status: os.stat_result) -> _FileId | None:
    """Return the id of a file or folder. A terminal or a pipe gets none, as it holds nothing that could be lost."""
    is_stored = stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)
    return (status.st_dev, status.st_ino) if is_stored else None


def sha256(path: Path) -> str:
    """Return the SHA-256 of the file at a `path`, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_json(content: Any, path: Path | None = None) -> None:
    """Write indented JSON.

    Args:
        content: What to write. It may hold NumPy's arrays, whose NaN becomes null.
        path: The file, which is written whole or not at all. By default, standard output.
    """
    text = orjson.dumps(content, option=orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE)
    if path is None:
        sys.stdout.buffer.write(text)
        return
    with written_whole(path) as draft:
        draft.write_bytes(text)
