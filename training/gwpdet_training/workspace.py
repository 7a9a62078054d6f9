"""Where a job reads its data, keeps its unfinished work, and runs."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError
from gwpdet.io.files import written_whole
from gwpdet.schema import as_json_types

# Part of every cache key. Raise it only if stored work would be wrong, because users then lose their campaigns.
CACHE_VERSION = 1


@dataclass(frozen=True)
class Workspace:
    data: Path | None
    cache: Path
    scheduler: str | None = None

    def file(self, name: str) -> Path:
        path = (self.data or Path()) / name
        if not path.is_file():
            raise InvalidInputError(
                f"{path} is not there. Name the data folder in GWPDET_DATA or --data; "
                "`gwpdet-train fetch` fills it with the public files"
            )
        return path

    def has(self, name: str | None) -> bool:
        return name is not None and ((self.data or Path()) / name).is_file()

    def folder(self, label: str, *settings: Any) -> Path:
        """A cache folder that is shared only by jobs with the same settings."""
        digest = hashlib.sha256(
            json.dumps([CACHE_VERSION, as_json_types(settings)], sort_keys=True).encode()
        ).hexdigest()
        folder = self.cache / f"{label}-{digest[:16]}"
        folder.mkdir(parents=True, exist_ok=True)
        return folder


def save_arrays(path: Path, arrays: Mapping[str, Array]) -> None:
    with written_whole(path) as draft:
        np.savez(draft, **arrays)


def load_arrays(path: Path) -> dict[str, Array]:
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)
