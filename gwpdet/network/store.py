"""Where models are kept: the folder that ships with the package, and the user's own."""

import os
import re
from functools import lru_cache
from pathlib import Path
from threading import Lock
from typing import Any

from gwpdet.answers import listing_note
from gwpdet.errors import InvalidInputError, ModelError, UnknownModelError, excerpt
from gwpdet.network.model import Model
from gwpdet.network.sums import Sum

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel, and beside it in a checkout.
SHIPPED = _PACKAGE / "model_store" if (_PACKAGE / "model_store").is_dir() else _PACKAGE.parent / "model_store"
NAMED_SUMS = {
    "gwtc3": ("o1", "o2", "o3"),
    "gwtc4": ("o1", "o2", "o3", "o4a"),
    "gwtc5": ("o1", "o2", "o3", "o4a", "o4b"),
}
_REMEMBERED_SUMS = 64


def user_store() -> Path | None:
    folder = os.environ.get("GWPDET_MODEL_STORE")
    return Path(folder).expanduser() if folder else None


class ModelStore:
    """Loads each model once, when it is first asked for. A user's model hides a shipped one of its name."""

    def __init__(self, folder: Path | str | None = None) -> None:
        own = Path(folder) if folder else user_store()
        if own and not own.is_dir():
            raise ModelError(f"the model store {own} is not a folder; create it, or unset GWPDET_MODEL_STORE")
        self._roots = [SHIPPED, own.absolute()] if own else [SHIPPED]
        self._loaded: dict[str, Model] = {}
        self._lock = Lock()
        self._sum = lru_cache(_REMEMBERED_SUMS)(self._new_sum)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy loads its own models, from the same folders."""
        return _reopened, (self._roots[1:],)

    def folders(self) -> dict[str, Path]:
        cards = (card for root in self._roots for card in sorted(root.glob("[!.]*/card.json"), key=_runs_first))
        return {card.parent.name: card.parent for card in cards}

    def names(self) -> list[str]:
        return list(dict.fromkeys((*self.folders(), *NAMED_SUMS)))

    def get(self, name: str) -> Model | Sum:
        """A run, a named sum, or any of those joined by + or by spaces."""
        return self._loaded.get(name) or self._sum("+".join(re.split(r"[+\s]+", name)))

    def _new_sum(self, name: str) -> Model | Sum:
        folders = self.folders()
        if name in folders:
            return self._run(name, folders)
        runs: dict[str, str] = {}  # each with the part of the name that brought it
        for part in name.split("+"):
            if part not in folders and part not in NAMED_SUMS:
                message = f"no model is named {excerpt(part)}; choose from {self.names()}, or join them with +"
                raise UnknownModelError(message, field="model")
            for run in (part,) if part in folders else NAMED_SUMS[part]:
                if run in runs:
                    where = "".join(f", as {p} is {'+'.join(NAMED_SUMS[p])}" for p in {runs[run], part} - {run})
                    raise InvalidInputError(f"names the run {run} twice{where}; name each run once", field="model")
                runs[run] = part
        hidden = [run for run in runs if (SHIPPED / run).is_dir() and not (SHIPPED / run).samefile(folders[run])]
        notes = listing_note("run_replaced", "Your own models stand in for the shipped ones of these runs", hidden)
        return Sum(name, [self._run(run, folders) for run in runs], notes)

    def _run(self, name: str, folders: dict[str, Path]) -> Model:
        with self._lock:
            if name not in self._loaded:
                self._loaded[name] = Model.load(folders[name])
        return self._loaded[name]


def _runs_first(card: Path) -> tuple[bool, str]:
    """O1 to O5 come before the detectors that follow them."""
    return not re.match(r"o\d", card.parent.name), card.parent.name


def _reopened(own: list[Path]) -> ModelStore:
    store = ModelStore(own[0] if own else SHIPPED)
    store._roots = [SHIPPED, *own]
    return store
