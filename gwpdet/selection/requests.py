"""What can be asked, in process and over HTTP alike."""

import re
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, field_validator, model_validator

from gwpdet.binaries.fields import Convention
from gwpdet.cosmology import CosmologyChoice
from gwpdet.errors import LimitError
from gwpdet.network.card import DRAWS, NAME_PATTERN, THRESHOLD_LIMITS
from gwpdet.network.observation import Observation, Variant
from gwpdet.network.store import ModelStore
from gwpdet.populations.parameters import Mass, require
from gwpdet.populations.population import Hyperparameters, Population
from gwpdet.populations.rate import Rate
from gwpdet.schema import Schema
from gwpdet.selection.points import SCRAMBLES
from gwpdet.selection.sampling import Method

Seed = Annotated[int, Field(ge=0, le=2**63 - 1, description="The same seed always gives the same answer")]
MOST_SAMPLES = 2**24
_DEFAULT_SAMPLES = {"importance": 2**13, "hybrid": 2**19, "direct": 2**21}


@dataclass(frozen=True)
class Limits:
    """How much one request may ask for. The defaults, for use in process, only stop what memory could never hold."""

    binaries: int = 2**62
    detections: int = 10**8
    evaluations: int = 2**62

    def check(self, what: Literal["binaries", "detections", "evaluations"], count: float, field: str) -> None:
        if count > getattr(self, what):
            noun = "network evaluations" if what == "evaluations" else what
            message = f"needs {count:,.0f} {noun}, and the limit is {getattr(self, what):,}; ask for less at a time"
            error = LimitError(message, field=field)
            error.needed = what, count
            raise error


def _within(low: float, high: float, unit: str = "") -> tuple[Any, Any]:
    """Limits whose error names both ends. A number may come as text, from a query string."""

    def check(value: Any) -> Any:
        is_possible = not isinstance(value, bool)
        with suppress(TypeError, ValueError, OverflowError):  # left for the number's own check
            is_possible &= low <= float(value) <= high
        require(is_possible, f"must be from {low:g} to {high:g}{unit}")
        return value

    return Field(ge=low, le=high), BeforeValidator(check)


def _model_name(value: Any) -> Any:
    if isinstance(value, str):
        require(bool(re.fullmatch(_SUM_PATTERN, value)), "must be a model's name, or several joined by +, as in o3+o4a")
    return value


_SUM_PATTERN = rf"^{NAME_PATTERN}(( *\+ *| +){NAME_PATTERN}){{0,31}}$"
ModelChoice = Annotated[str, Field(pattern=_SUM_PATTERN), BeforeValidator(_model_name)]
FarThreshold = Annotated[float, *_within(*THRESHOLD_LIMITS["far_threshold"], " per year")]
SnrThreshold = Annotated[float, *_within(*THRESHOLD_LIMITS["snr_threshold"])]
ModelDraw = Annotated[int, *_within(1, DRAWS)]


class CommonOptions(Schema):
    model: ModelChoice = Field("o3", description="A name from GET /models, or a sum of them such as o3+o4a")
    far_threshold: FarThreshold | None = Field(None, description="Per year; by default the model's own")
    snr_threshold: SnrThreshold | None = Field(None, description="For runs whose threshold is a network SNR")
    model_draw: ModelDraw | None = Field(None, description="Answer from this plausible version of the model")
    cosmology: CosmologyChoice = "Planck15"
    seed: Seed = 0

    def observation(self, store: ModelStore) -> Observation:
        return store.get(self.model).variant(Variant(self.far_threshold, self.snr_threshold, self.model_draw))


class TableOptions(CommonOptions):
    convention: Convention | None = Field(None, description="Whose frames and units the bare field names follow")
    on_invalid: Literal["error", "null"] = Field("error", description='With "null", bad rows get null')


class VtOptions(TableOptions):
    pass


class PdetOptions(TableOptions):
    fill: Literal["average", "draw"] = Field(
        "average", description="For angles left out: the mean over them, or one isotropic draw a row"
    )
    first_row: int = Field(0, ge=0, le=2**62, description="The first row's number, for a table drawn in parts")

    def for_vt(self) -> VtOptions:
        """The options that /vt shares."""
        return VtOptions(**{name: getattr(self, name) for name in self.model_fields_set & set(VtOptions.model_fields)})


def _one_or_many(value: Any) -> str:
    return "<many>" if isinstance(value, list) else "<one>"


_MANY = Field(max_length=10_000)
OneOrManyHyperparameters = Annotated[
    Annotated[Hyperparameters, Tag("<one>")] | Annotated[list[Hyperparameters], _MANY, Tag("<many>")],
    Discriminator(_one_or_many),
]
OneOrManyPopulations = Annotated[
    Annotated[Population, Tag("<one>")] | Annotated[list[Population], _MANY, Tag("<many>")],
    Discriminator(_one_or_many),
]


class _PopulationRequest(CommonOptions):
    hyperparameters: Any = None
    population: Any = None
    rate: Rate | None = None

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        given_one = (self.hyperparameters is None) != (self.population is None)
        require(given_one, "give either hyperparameters or population, and not both")
        return self

    @property
    def described(self) -> Any:
        return self.population if self.hyperparameters is None else self.hyperparameters


class EfficiencyRequest(_PopulationRequest):
    """A population, or a list of them, as the paper's hyperparameters or built from parts."""

    hyperparameters: OneOrManyHyperparameters | None = None
    population: OneOrManyPopulations | None = None
    method: Method = "importance"
    n_samples: int | None = Field(
        None,
        ge=SCRAMBLES,
        le=MOST_SAMPLES,
        description=f"Rounded up to a multiple of {SCRAMBLES}; powers of two do best. By default {_DEFAULT_SAMPLES}",
    )
    gradient: bool = Field(False, description="Add the derivative of the efficiency by each hyperparameter")
    mass_1_bins: list[Mass] | None = Field(
        None, min_length=2, max_length=201, description="Bin edges; adds each bin's share before and after selection"
    )

    @field_validator("mass_1_bins")
    @classmethod
    def _rising(cls, edges: list[float] | None) -> list[float] | None:
        require(all(a < b for a, b in pairwise(edges or ())), "the edges must increase")
        return edges

    @property
    def samples(self) -> int:
        count = self.n_samples or _DEFAULT_SAMPLES[self.method]
        return count + -count % SCRAMBLES


class DetectionsRequest(_PopulationRequest):
    """A population, and either a number of detections or a rate, for a Poisson count."""

    hyperparameters: Hyperparameters | None = None
    population: Population | None = None
    n_detections: int | None = Field(None, ge=0, le=2**62)

    @model_validator(mode="after")
    def _one_count(self) -> Self:
        require((self.n_detections is None) != (self.rate is None), "give either n_detections or rate, and not both")
        return self
