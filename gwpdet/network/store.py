"""Where models are kept: in the folder that ships with the package, and in the user's own."""

import os
import re
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

from gwpdet.answers import Note, listing_note
from gwpdet.errors import InvalidInputError, ModelError, UnknownModelError, excerpt
from gwpdet.network.model import Model
from gwpdet.network.sums import Sum

_PACKAGE = Path(__file__).resolve().parents[1]
# The shipped models are inside the package in a wheel, and beside it in a checkout.
SHIPPED = _PACKAGE / "model_store" if (_PACKAGE / "model_store").is_dir() else _PACKAGE.parent / "model_store"
# The runs that make up each of the LVK's catalogues.
NAMED_SUMS = {
    "gwtc3": ("o1", "o2", "o3"),
    "gwtc4": ("o1", "o2", "o3", "o4a"),
    "gwtc5": ("o1", "o2", "o3", "o4a", "o4b"),
}
_REMEMBERED_SUMS = 64  # there must be a limit, as a service's clients can name runs in any order


class ModelStore:
    """The shipped models and the user's own. Each is loaded once, when it is first asked for.

    Args:
        folder: A folder of the user's own models, each of which hides any shipped model of its name. By default, it is
            the one that the environment variable GWPDET_MODEL_STORE names, if that is set.
    """

    def __init__(self, folder: Path | str | None = None) -> None:
        self._roots = [SHIPPED]
        user_folder = Path(folder) if folder else _folder_from_environment()
        if user_folder:
            if not user_folder.is_dir():
                raise ModelError(
                    f"the model store {user_folder} is not a folder; create it, or unset GWPDET_MODEL_STORE"
                )
            self._roots.append(user_folder.absolute())
        self._loaded_runs: dict[str, Model] = {}
        self._lock = Lock()
        self._open_cached = lru_cache(_REMEMBERED_SUMS)(self._open)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the user's folder, so that a copy loads its own models from the same places."""
        return _reopen_store, (self._roots[1:],)

    def folders(self) -> dict[str, Path]:
        """Return the folder of each single run, by its name."""
        folders = {}
        for root in self._roots:  # the user's comes last, so that its models replace the shipped ones
            cards = root.glob("[!.]*/card.json")  # a hidden folder may be a model that is still being written
            for card in sorted(cards, key=_listing_order):
                folders[card.parent.name] = card.parent
        return folders

    def names(self) -> list[str]:
        """Return the names of the single runs, and then those of the named sums."""
        return list(dict.fromkeys([*self.folders(), *NAMED_SUMS]))

    def get(self, name: str) -> Model | Sum:
        """Return a run or a sum of runs, at its own threshold.

        Args:
            name: A run, a named sum, or several of those joined by + or by spaces, which is how a URL's + arrives.
        """
        if name in self._loaded_runs:
            return self._loaded_runs[name]
        parts = re.split(r"[+\s]+", name)
        return self._open_cached("+".join(parts))

    def _open(self, name: str) -> Model | Sum:
        """Load the run or the sum of a name whose parts are joined by +."""
        folders = self.folders()
        if name in folders:
            return self._load_run(name, folders[name])
        run_names = self._runs_in(name, folders)
        notes = _notes_on_replaced_runs(run_names, folders)
        runs = [self._load_run(run_name, folders[run_name]) for run_name in run_names]
        return Sum(name, runs, notes)

    def _runs_in(self, name: str, folders: dict[str, Path]) -> list[str]:
        """Return the single runs in the name of a sum, or raise an error if one is unknown or repeated."""
        part_of_run: dict[str, str] = {}  # the part of the name that brought each run in
        for part in name.split("+"):
            if part not in folders and part not in NAMED_SUMS:
                message = f"no model is named {excerpt(part)}; choose from {self.names()}, or join them with +"
                raise UnknownModelError(message, field="model")
            runs_in_part = (part,) if part in folders else NAMED_SUMS[part]
            for run in runs_in_part:
                if run in part_of_run:
                    raise _repeated_run_error(run, parts=(part_of_run[run], part))
                part_of_run[run] = part
        return list(part_of_run)

    def _load_run(self, name: str, folder: Path) -> Model:
        """Return a single run, which is read from its folder only the first time."""
        with self._lock:
            if name not in self._loaded_runs:
                self._loaded_runs[name] = Model.load(folder)
        return self._loaded_runs[name]


def _folder_from_environment() -> Path | None:
    """Return the folder that GWPDET_MODEL_STORE names, or None if that is unset or empty."""
    folder = os.environ.get("GWPDET_MODEL_STORE")
    return Path(folder).expanduser() if folder else None


def _listing_order(card: Path) -> tuple[bool, str]:
    """Return a key that sorts O1 to O5 before the other models, and each of the two groups by name."""
    name = card.parent.name
    is_numbered_run = re.match(r"o\d", name) is not None
    return not is_numbered_run, name


def _repeated_run_error(run: str, parts: Iterable[str]) -> InvalidInputError:
    """Return the error for a run that two parts of a name both include. It spells out any that is a named sum."""
    explanation = ""
    for part in dict.fromkeys(parts):
        if part != run:
            explanation += f", as {part} is {'+'.join(NAMED_SUMS[part])}"
    return InvalidInputError(f"names the run {run} twice{explanation}; name each run once", field="model")


def _notes_on_replaced_runs(run_names: list[str], folders: dict[str, Path]) -> list[Note]:
    """Return a note on any runs of a sum for which the user's own models hide the shipped ones."""
    replaced = []
    for name in run_names:
        shipped_folder = SHIPPED / name
        if shipped_folder.is_dir() and not shipped_folder.samefile(folders[name]):
            replaced.append(name)
    return listing_note("run_replaced", "Your own models stand in for the shipped ones of these runs", replaced)


def _reopen_store(user_folders: list[Path]) -> ModelStore:
    """Return a store that reads the same folders as a pickled one, whatever GWPDET_MODEL_STORE says in this process."""
    store = ModelStore(user_folders[0] if user_folders else SHIPPED)
    store._roots = [SHIPPED, *user_folders]
    return store
