"""Where models are kept: the folder that ships with the package, and the user's own."""

import os
from pathlib import Path
from threading import Lock

from gwpdet.errors import ModelError, UnknownModelError, excerpt
from gwpdet.network.model import Model

_PACKAGE = Path(__file__).resolve().parents[1]
# Inside the package in a wheel, and beside it in a checkout.
SHIPPED = _PACKAGE / "model_store" if (_PACKAGE / "model_store").is_dir() else _PACKAGE.parent / "model_store"


def user_store() -> Path | None:
    folder = os.environ.get("GWPDET_MODEL_STORE")
    return Path(folder).expanduser() if folder else None


class ModelStore:
    """Loads each model once, when it is first asked for. A user's model hides a shipped one of its name."""

    def __init__(self, folder: Path | str | None = None) -> None:
        own = Path(folder) if folder else user_store()
        if own and not own.is_dir():
            raise ModelError(f"the model store {own} is not a folder; create it, or unset GWPDET_MODEL_STORE")
        self._roots = [SHIPPED, own] if own else [SHIPPED]
        self._loaded: dict[str, Model] = {}
        self._lock = Lock()

    def folders(self) -> dict[str, Path]:
        cards = (card for root in self._roots for card in sorted(root.glob("[!.]*/card.json")))
        return {card.parent.name: card.parent for card in cards}

    def get(self, name: str) -> Model:
        if name not in self._loaded:
            folders = self.folders()
            if name not in folders:
                raise UnknownModelError(
                    f"no model is named {excerpt(name)}; choose from {list(folders)}", field="model"
                )
            with self._lock:
                if name not in self._loaded:
                    self._loaded[name] = Model.load(folders[name])
        return self._loaded[name]
