"""A service's model, known only through its card and its /pdet route.

A user's density function cannot be sent to a service. So a `Client` draws the binaries in the user's process, and asks
the service only for their P.
"""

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

# The answer for any one binary carries the model's identity and its notes.
_ANY_BINARY = as_columns({"mass_1_source": 30.0, "mass_2_source": 25.0, "redshift": 0.1})
_NOTES_ON_THE_MODEL = ("threshold_kept", "run_replaced", "range_scaled")


class Backend(Protocol):
    """The two methods of a `Client` that a remote observation needs."""

    def card(self, name: str | None = None) -> Answer:
        """Return the card of the model that has this `name`."""

    def answer_pdet(self, columns: Columns, options: PdetOptions) -> PdetAnswer:
        """Return the answer of /pdet for these `columns` of binaries, with these `options`."""


class RemoteObservation(Observation):
    """An observation whose probabilities a service works out.

    Making one asks the service, and so raises whatever error the service has for this name and these options.

    Args:
        backend: The client of the service.
        name: The name of a run or of a sum.
        wanted: The options that vary the model.
    """

    def __init__(self, backend: Backend, name: str, wanted: Variant) -> None:
        self._backend = backend
        self._name = name
        self._wanted = wanted

        answer = self._ask(_ANY_BINARY, wanted)
        self.identity = Answer({key: value for key, value in answer.model.items() if key != "gwpdet_version"})
        self.notes = [note for note in answer.notes if note.code in _NOTES_ON_THE_MODEL]

        served_card = backend.card(name)
        run_names = served_card.get("runs")
        card_type = SumCard if run_names else Card
        self.card = card_type.parse({key: value for key, value in served_card.items() if key in card_type.model_fields})
        self._runs = [self._open_run(run_name) for run_name in run_names] if run_names else [self]

        all_have_average = all("averaged" in run.card.graphs for run in self._runs)
        self.means = frozenset(["averaged"] if all_have_average else [])

    def _open_run(self, name: str) -> "RemoteObservation":
        """Return one run of this sum. It is asked only for its own kind of threshold, as it would refuse the other."""
        run = RemoteObservation(self._backend, name, Variant())
        thresholds: dict[str, Any] = {"far_threshold": None, "snr_threshold": None}
        if run.card.threshold_range:
            thresholds[run.card.threshold_range.option] = threshold_for(run.card, self._wanted)
        return run.variant(replace(self._wanted, **thresholds))

    def __eq__(self, other: Any) -> bool:
        """Compare by identity, which has the checksum, so that the tables cached for one request serve the next."""
        return isinstance(other, RemoteObservation) and self.identity == other.identity

    def __hash__(self) -> int:
        return hash(self.identity.sha256)

    @property
    def runs(self) -> Sequence["RemoteObservation"]:
        """The single runs, in the order in which they were named."""
        return self._runs

    @property
    def families(self) -> Sequence[Observation]:
        """The single runs, since each is asked for in a request of its own."""
        return self._runs

    @cached_property
    def stored(self) -> "RemoteObservation":
        """This observation with its own threshold, range and time, and with no draw."""
        return self.variant(Variant())

    def variant(self, wanted: Variant) -> "RemoteObservation":
        """Return this observation with the `wanted` options in place of its present ones."""
        if wanted == self._wanted:
            return self
        return RemoteObservation(self._backend, self._name, wanted)

    def by_run(self, kind: GraphKind, binaries: Binaries, engine: Engine = ONNX_RUNTIME) -> Array:
        """Return P as `Observation.by_run` does, from one request for each run and draw.

        Args:
            kind: "full", "averaged" or "draws".
            binaries: The binaries, with one value of each angle for each of them.
            engine: Not used, as the service runs the graphs.
        """
        draws = [self._wanted.model_draw]
        if kind == "draws":
            draws = [None, *range(1, self.card.draws + 1)]  # the best fit, and then each draw
        return np.array([run._by_draw(kind, binaries, draws) for run in self._runs])

    def _by_draw(self, kind: GraphKind, binaries: Binaries, draws: list[int | None]) -> list[Array]:
        """Return one run's P in each of the draws.

        /pdet gives no P below the template bank, so such a binary takes that of one on the bank's edge. That overstates
        what lies below, so it can only make a refusal more likely.
        """
        # The network reads only the luminosity distance, which already includes any magnification.
        left_out = ["redshift", "magnification"]
        if kind != "full":
            left_out += EXTRINSIC_ANGLES  # the service then averages over them
        all_columns = self.raised_to_the_bank(binaries).columns()
        sent_columns = {name: column for name, column in all_columns.items() if name not in left_out}
        columns = Columns(sent_columns, len(binaries))
        return [self._ask(columns, replace(self._wanted, model_draw=draw)).pdet for draw in draws]

    def _ask(self, columns: Columns, wanted: Variant) -> PdetAnswer:
        """Send one request to /pdet."""
        options = PdetOptions.parse({"model": self._name, "totals": False, **asdict(wanted)})
        return self._backend.answer_pdet(columns, options)
