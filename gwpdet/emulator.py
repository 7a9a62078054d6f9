"""`Emulator`, which answers requests in this process. `Interface` documents its methods."""

from pathlib import Path

from gwpdet.answers import Answer, as_answer
from gwpdet.binaries.columns import Columns
from gwpdet.catalogues import merger_list, volumes
from gwpdet.injections import draws
from gwpdet.interface import Interface
from gwpdet.mocks import detections
from gwpdet.network.store import ModelStore
from gwpdet.requests import (
    CatalogueDetectionsOptions,
    DetectionsRequest,
    EfficiencyRequest,
    InjectionsRequest,
    PdetOptions,
    VtOptions,
)
from gwpdet.results import (
    AnyDetections,
    AnyEfficiency,
    DetectionsAnswer,
    InjectionsAnswer,
    PdetAnswer,
    VtAnswer,
)
from gwpdet.selection import efficiency
from gwpdet.selection.costs import Limits


class Emulator(Interface):
    """Detection probabilities and selection functions, worked out in this process.

        emulator = Emulator("gwtc4")
        emulator.predict({"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4})
        emulator.efficiency(population="gwtc4_bbh").sensitive_vt

    Threads may share one. For a pool of processes, use multiprocessing's "spawn" or "forkserver" method: a child that
    is forked while another thread is running the network can hang.

    Args:
        model: The observing run, such as "o4a", or the sum of runs, such as "gwtc4" or "o3+o4a", that every call uses
            unless it names another. `models()` lists them.
        model_store: A folder of your own models. By default, the one that GWPDET_MODEL_STORE names.
        limits: How much one call may ask for. By default, as much as memory could hold.
    """

    def __init__(
        self, model: str = "o3", *, model_store: Path | str | ModelStore | None = None, limits: Limits | None = None
    ) -> None:
        super().__init__(model)
        self.store = model_store if isinstance(model_store, ModelStore) else ModelStore(model_store)
        self.limits = limits or Limits()

    def models(self) -> list[Answer]:
        return [self.card(name) for name in self.store.names()]

    def card(self, name: str | None = None) -> Answer:
        model = self.store.get(name or self.model)
        card_fields = model.card.model_dump(mode="json")
        return as_answer(card_fields | model.identity)

    def answer_pdet(self, columns: Columns, options: PdetOptions) -> PdetAnswer:
        model = options.observation(self.store)
        return merger_list.evaluate(model, columns, options, self.limits)

    def answer_vt(self, columns: Columns, options: VtOptions) -> VtAnswer:
        model = options.observation(self.store)
        return volumes.sensitive_vt(model, columns, options, self.limits)

    def answer_efficiency(self, request: EfficiencyRequest) -> AnyEfficiency:
        model = request.observation(self.store)
        return efficiency.efficiency(model, request, self.limits)

    def answer_detections(self, request: DetectionsRequest) -> AnyDetections:
        model = request.observation(self.store)
        return detections.detections(model, request, self.limits)

    def answer_catalogue_detections(self, columns: Columns, options: CatalogueDetectionsOptions) -> DetectionsAnswer:
        model = options.observation(self.store)
        return detections.catalogue_detections(model, columns, options, self.limits)

    def answer_injections(self, request: InjectionsRequest) -> InjectionsAnswer:
        model = request.observation(self.store)
        return draws.injections(model, request, self.limits)
