"""The shapes of the answers, for the schema."""

from typing import Annotated, Any, Literal

from pydantic import Field

from gwpdet.errors import FaultCode
from gwpdet.network.card import Card
from gwpdet.schema import Schema

Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0)]
ModelError = Annotated[
    Amount | None, Field(description="The model's own one-sigma error, as a fraction; null if it has none")
]


class Note(Schema):
    """An assumption that was made for you, or a caution."""

    code: str = Field(description="Stable across releases")
    message: str


class ModelIdentity(Schema):
    name: str
    version: str
    sha256: str = Field(description="Covers everything in the model that can change an answer")
    far_threshold: float | None = Field(None, description="Each of these three is there if it was asked for")
    snr_threshold: float | None = None
    model_draw: int | None = None


class PdetAnswer(Schema):
    pdet: list[Share | None] = Field(description="One for each binary; null for an invalid row under on_invalid")
    in_domain: list[bool] = Field(description="Whether the model was trained on such binaries")
    notes: list[Note]
    model: ModelIdentity


class VtAnswer(Schema):
    sensitive_vt: list[Amount | None] = Field(description="Gpc³ yr; null for an invalid row under on_invalid")
    model_error: list[ModelError]
    in_domain: list[bool]
    total: float | None = Field(None, description="With a column weight: Σ weight × sensitive_vt")
    total_model_error: ModelError = None
    notes: list[Note]
    model: ModelIdentity


class Part(Schema):
    """The figures of one part of a sum, as if it had been asked for alone."""

    efficiency: Share
    error: Amount
    model_error: ModelError
    sensitive_vt: Amount | None
    expected_detections: Amount | None


class MassShares(Schema):
    """For each of mass_1_bins, its share of the mergers and of the detections."""

    population: list[Amount]
    detected: list[Amount]
    detected_error: list[Amount]


class Binned(Schema):
    """Lists nested in the order of the axes."""

    axes: dict[str, list[float]]
    sensitive_vt: list[Any] = Field(description="Gpc³ yr: the part of the population's that lies in each cell")
    error: list[Any] = Field(description="Gpc³ yr")
    model_error: list[Any]


class EfficiencyAnswer(Schema):
    efficiency: Share = Field(description="The detected fraction of the mergers out to z_max")
    error: Amount = Field(description="One-sigma sampling error of efficiency")
    model_error: ModelError
    n_effective: Amount = Field(description="(Σ wP)² / Σ (wP)² over the samples")
    n_samples: int
    z_max: float
    sensitive_vt: Amount | None = Field(description="Gpc³ yr; times the rate at z = 0, the expected detections")
    expected_detections: Amount | None = Field(description="Null without a rate")
    out_of_domain_fraction: Share = Field(description="Of the population, outside what the model was trained on")
    out_of_domain_detected_fraction: Share = Field(description="The same, of the detections")
    gradient: dict[str, Any] = Field({}, description="If asked for: ∂efficiency/∂ each number, nested as the request")
    by_run: dict[str, Part] = Field({}, description="For a sum of runs")
    by_component: list[Part] = Field([], description="For a mixture")
    binned: Binned | None = None
    mass_1_shares: MassShares | None = None
    notes: list[Note]
    model: ModelIdentity


class EfficiencyAnswers(Schema):
    results: list[EfficiencyAnswer] = Field(description="In the order of the request's list")
    model: ModelIdentity


class DetectionsAnswer(Schema):
    binaries: dict[str, list[float]] = Field(description="Columns that /pdet accepts")
    run: list[str] = Field([], description="For a sum of runs: the one that saw each binary")
    component: list[int] = Field([], description="For a mixture: each binary's part, from 0")
    n_detections: int
    efficiency: Share
    model_error: ModelError
    expected_detections: Amount | None
    notes: list[Note]
    model: ModelIdentity


class DetectionsAnswers(Schema):
    results: list[DetectionsAnswer] = Field(description="In the order of the request's list")
    model: ModelIdentity


class ModelCard(Card):
    """What a model is, where it holds, what it was made from and how well it scores."""

    name: str
    sha256: str
    runs: list[str] = Field([], description="For a sum: the names of its runs")


class ModelCards(Schema):
    models: list[ModelCard]


class Health(Schema):
    status: Literal["live", "ready"]


class Fault(Schema):
    field: str | None
    row: int | None = Field(description="Counted from zero")
    message: str
    code: FaultCode = Field("invalid", description="What kind of fault it is; stable across releases")


class Problem(Schema):
    """An RFC 9457 problem document, with the first twenty faults."""

    type: str
    title: str
    status: int
    detail: str
    errors: list[Fault]
