"""The methods that `Emulator` and `Client` share."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from gwpdet.answers import Answer, Note, in_brief
from gwpdet.arrays import Array
from gwpdet.binaries.columns import Columns, as_columns
from gwpdet.errors import AssumptionWarning
from gwpdet.results import (
    AnyDetections,
    AnyEfficiency,
    PdetAnswer,
    VtAnswer,
)
from gwpdet.schema import as_given
from gwpdet.selection.requests import DetectionsRequest, EfficiencyRequest, PdetOptions, VtOptions


class Interface(ABC):
    """Keyword options are those of the routes. `model` here is the default for every call."""

    def __init__(self, model: str = "o3") -> None:
        self.model = model

    def predict(self, binaries: Any, **options: Any) -> Array:
        """P(det | θ) for a mapping, a list of rows, a DataFrame, an astropy Table or a structured array."""
        answer = self.evaluate(binaries, **options)
        warn_of(answer.notes)
        return answer.pdet

    def evaluate(self, binaries: Any, **options: Any) -> PdetAnswer:
        """The whole answer of /pdet. Under `on_invalid="null"`, a bad row's probability is NaN."""
        parsed = PdetOptions.parse(self._request(options))
        return self.answer_pdet(as_columns(binaries, lenient=parsed.on_invalid == "null"), parsed)

    def sensitive_vt(self, binaries: Any, **options: Any) -> VtAnswer:
        """The whole answer of /vt: each binary's VT in Gpc³ yr, with its `model_error`."""
        parsed = VtOptions.parse(self._request(options))
        return self.answer_vt(as_columns(binaries, lenient=parsed.on_invalid == "null"), parsed)

    def efficiency(self, *, hyperparameters: Any = None, population: Any = None, **options: Any) -> AnyEfficiency:
        """The whole answer of /efficiency."""
        request = self._request({"hyperparameters": hyperparameters, "population": population, **options})
        return self.answer_efficiency(EfficiencyRequest.parse(request))

    def detections(self, *, hyperparameters: Any = None, population: Any = None, **options: Any) -> AnyDetections:
        """The whole answer of /detections: a mock catalogue, for `n_detections` or a `rate`."""
        request = self._request({"hyperparameters": hyperparameters, "population": population, **options})
        return self.answer_detections(DetectionsRequest.parse(request))

    def _request(self, options: dict[str, Any]) -> dict[str, Any]:
        return {"model": self.model} | {name: as_given(value) for name, value in options.items() if value is not None}

    @abstractmethod
    def models(self) -> list[Answer]:
        """Every model's card."""

    @abstractmethod
    def card(self, name: str | None = None) -> Answer: ...

    @abstractmethod
    def answer_pdet(self, columns: Columns, options: PdetOptions) -> PdetAnswer: ...

    def answer_vt(self, columns: Columns, options: VtOptions) -> VtAnswer:
        raise NotImplementedError  # not abstract, so that subclasses from before /vt can still be made

    @abstractmethod
    def answer_efficiency(self, request: EfficiencyRequest) -> AnyEfficiency: ...

    @abstractmethod
    def answer_detections(self, request: DetectionsRequest) -> AnyDetections: ...


def warn_of(notes: Iterable[Note]) -> None:
    for note in in_brief(notes):
        warnings.warn(f"{note.code}: {note.message}", AssumptionWarning, stacklevel=3)
