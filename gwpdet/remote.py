"""A model that is known only through its card and /pdet. It lets a user's function stay in the user's process."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns, as_columns
from gwpdet.binaries.table import EXTRINSIC_ANGLES, Binaries
from gwpdet.network.card import Card, GraphKind
from gwpdet.network.engine import ONNX_RUNTIME, Engine
from gwpdet.network.observation import Observation, Variant
from gwpdet.network.sums import SumCard
from gwpdet.network.variants import threshold_for
from gwpdet.requests import PdetOptions
from gwpdet.results import PdetAnswer

_ANY_BINARY = as_columns({"mass_1_source": 30.0, "mass_2_source": 25.0, "redshift": 0.1})
_NOTES_ON_THE_MODEL = ("threshold_kept", "run_replaced")


class Backend(Protocol):
    def card(self, name: str | None = None) -> Answer: ...

    def answer_pdet(self, columns: Columns, options: PdetOptions) -> PdetAnswer: ...


class RemoteObservation(Observation):
    """Making one raises whatever error the backend has for this name and variant."""

    def __init__(self, backend: Backend, name: str, wanted: Variant) -> None:
        self._backend, self._name, self._wanted = backend, name, wanted
        answer, card = self._ask(_ANY_BINARY, wanted), backend.card(name)
        self.identity = Answer({key: value for key, value in answer.model.items() if key != "gwpdet_version"})
        self.notes = [one for one in answer.notes if one.code in _NOTES_ON_THE_MODEL]
        kind = SumCard if card.get("runs") else Card
        self.card = kind.parse({key: value for key, value in card.items() if key in kind.model_fields})
        self._runs = [self._run(run) for run in card.runs] if card.get("runs") else [self]
        self.means = frozenset(["averaged"] if all("averaged" in run.card.graphs for run in self._runs) else [])

    def _run(self, name: str) -> "RemoteObservation":
        """A run of a sum keeps its own threshold if the one wanted is of the other kind."""
        run = RemoteObservation(self._backend, name, Variant())
        span = run.card.threshold_range
        own: dict[str, Any] = {span.option: threshold_for(run.card, self._wanted)} if span else {}
        return run.variant(replace(self._wanted, **{"far_threshold": None, "snr_threshold": None} | own))

    def __eq__(self, other: Any) -> bool:
        """By checksum, so that tables made for one serve the next."""
        return isinstance(other, RemoteObservation) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity.sha256)

    @property
    def runs(self) -> Sequence["RemoteObservation"]:
        return self._runs

    @property
    def families(self) -> Sequence[Observation]:
        return self._runs

    @cached_property
    def stored(self) -> "RemoteObservation":
        return self.variant(Variant())

    def variant(self, wanted: Variant) -> "RemoteObservation":
        return self if wanted == self._wanted else RemoteObservation(self._backend, self._name, wanted)

    def by_run(self, kind: GraphKind, binaries: Binaries, engine: Engine = ONNX_RUNTIME) -> Array:
        draws = [None, *range(1, self.card.draws + 1)] if kind == "draws" else [self._wanted.model_draw]
        return np.array([run._by_draw(kind, binaries, draws) for run in self._runs])

    def _by_draw(self, kind: GraphKind, binaries: Binaries, draws: list[int | None]) -> list[Array]:
        """Return one run's P in each of the `draws`.

        /pdet has none below the template bank, so such a binary takes that of one on its edge. That overstates what
        lies below, so it can only make a refusal more likely.
        """
        left_out = ("redshift", "magnification", *(EXTRINSIC_ANGLES if kind != "full" else ()))
        values = self.raised_to_the_bank(binaries).columns()
        columns = Columns({name: column for name, column in values.items() if name not in left_out}, len(binaries))
        return [self._ask(columns, replace(self._wanted, model_draw=draw)).pdet for draw in draws]

    def _ask(self, columns: Columns, wanted: Variant) -> PdetAnswer:
        return self._backend.answer_pdet(columns, PdetOptions.parse({"model": self._name, **asdict(wanted)}))
