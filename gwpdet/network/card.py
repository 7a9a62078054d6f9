"""A model's card: everything about it but the weights."""

import hashlib
import json
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.network.measurement import MeasurementErrors, SnrScale
from gwpdet.network.tilt_rule import IsotropicRegion, TiltRule
from gwpdet.schema import Schema

FORMAT_VERSION = 3
NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}"
ModelName = Annotated[str, Field(pattern=f"^{NAME_PATTERN}$")]
# Some stored models of format 1 have a graph "tilts". It gives what "averaged" does, and is not used.
GraphKind = Literal["full", "averaged", "inclined", "isotropic", "draws", "trunk", "tilts"]
ThresholdName = Literal["far_threshold", "snr_threshold"]
Span = tuple[float, float]
THRESHOLD_LIMITS: dict[ThresholdName, Span] = {"far_threshold": (0.01, 10), "snr_threshold": (8, 100)}
DRAWS = 32
_ROUNDING = 1e-6
_ALWAYS_CITED = (
    "gwpdet, with the name, version and sha256 of the model, which every answer gives",
    "Callister, Essick & Holz 2024, Phys. Rev. D 110, 123041, arXiv:2408.16828",
)
# The rest of a card is words and scores, which no answer depends on.
_SHAPES_ANSWERS = {
    "format_version",
    "feature_set",
    "observing_time_yr",
    "ceiling",
    "domain",
    "supported",
    "tilt_rule",
    "threshold_range",
    "draws",
    "least_model_error",
}
_MAY_BE_ABSENT = {"declination_nodes", "isotropic_region", "snr_scale", "measurement_errors"}  # these shape answers too


class Domain(Schema):
    """The binaries that a model was trained on."""

    mass_min: float = Field(1, gt=0, description="Lightest body, source frame, solar masses")
    mass_max: float = Field(300, gt=0, description="Heaviest body, source frame, solar masses")
    mass_ratio_min: float | None = Field(None, gt=0, lt=1, description="Null if the masses' own limits are all")
    redshift_max: float = Field(3, gt=0)
    spin_max: float = Field(1, ge=0, le=1)
    light_mass: float = Field(2, ge=0, description="Bodies below this source mass have spins up to light_spin_max")
    light_spin_max: float = Field(0.4, ge=0, le=1)

    def contains(self, binaries: Binaries) -> Array:
        mass_1, mass_2 = binaries.mass_1_source, binaries.mass_2_source
        inside = (
            (mass_1 <= self.mass_max * (1 + _ROUNDING))
            & (mass_2 >= self.mass_min * (1 - _ROUNDING))
            & (binaries.redshift <= self.redshift_max * (1 + _ROUNDING))
        )
        if self.mass_ratio_min:
            inside &= mass_2 >= self.mass_ratio_min * (1 - _ROUNDING) * mass_1
        for mass, spin in ((mass_1, binaries.a_1), (mass_2, binaries.a_2)):
            heavy = mass >= self.light_mass * (1 - _ROUNDING)
            inside &= (spin <= self.spin_max + _ROUNDING) & (heavy | (spin <= self.light_spin_max + _ROUNDING))
        return inside

    def within(self, other: "Domain") -> "Domain":
        """Limits that both meet."""
        limits = {}
        for name, own in self:
            tighter = max if name in ("mass_min", "mass_ratio_min", "light_mass") else min
            limits[name] = tighter((one for one in (own, getattr(other, name)) if one is not None), default=None)
        return Domain.model_validate(limits)


class Region(Schema):
    """Masses at which real injections were found. Source frame, solar masses."""

    mass_1: Span
    mass_2: Span
    mass_ratio_min: float = Field(0, ge=0, le=1)

    def contains(self, mass_1: Array, mass_2: Array) -> Array:
        inside = mass_2 >= self.mass_ratio_min * mass_1 if self.mass_ratio_min else True
        for mass, (low, high) in ((mass_1, self.mass_1), (mass_2, self.mass_2)):
            inside = inside & (mass >= low * (1 - _ROUNDING)) & (mass <= high * (1 + _ROUNDING))
        return inside


class ThresholdRange(Schema):
    """The option that moves a model's threshold, the model's own value of it, and how far it may be moved."""

    option: ThresholdName
    own: float = Field(gt=0)
    lowest: float = Field(gt=0)
    highest: float = Field(gt=0)

    def __str__(self) -> str:
        span = f"{self.own:g} only" if self.lowest == self.highest else f"{self.lowest:g} to {self.highest:g}"
        return f"{self.option} of {span}"


class Graph(Schema):
    file: ModelName
    sha256: str


class Description(Schema):
    """The part of a card that a recipe writes."""

    name: ModelName
    version: str = "1"
    run: str = Field(description="The observing run or forecast that the model stands for")
    threshold: str = Field(description="What counts as a detection")
    observing_time_yr: float = Field(gt=0, description="Calendar time, downtime included")
    domain: Domain = Domain()
    support: dict[str, str] = Field({}, description="Which part of the domain is based on which data")
    supported: tuple[Region, ...] | None = Field(None, description="Where real injections support it; null if unsaid")
    tilt_rule: TiltRule = TiltRule()
    snr_scale: SnrScale | None = Field(None, description="For min_snr and observe; null if the model has none")
    measurement_errors: MeasurementErrors | None = Field(None, description="For observe; null if the model has none")
    credit: list[str] = Field([], description="Whose data and methods the model is based on")
    cite: list[str] = Field([], validate_default=True, description="What a paper that uses the model should cite")

    @field_validator("cite")
    @classmethod
    def _starts_with_the_software_and_its_method(cls, references: list[str]) -> list[str]:
        return list(dict.fromkeys([*_ALWAYS_CITED, *references]))


class Card(Description):
    """What a model is, where it holds, what it was made from and how well it scores."""

    format_version: int = FORMAT_VERSION
    feature_set: str
    ceiling: float = Field(gt=0, le=1, description="The probability for an arbitrarily loud merger")
    threshold_range: ThresholdRange | None = None
    draws: int = Field(0, ge=0, description="How many plausible versions model_draw chooses from; 0 is no model_error")
    least_model_error: float = Field(0, ge=0, description="No model_error is less")
    isotropic_region: IsotropicRegion | None = None
    declination_nodes: int | None = Field(None, ge=1, le=64, description="In an average over declination; 14 if absent")
    graphs: dict[GraphKind, Graph]
    provenance: dict[str, Any] = Field({}, description="The recipe, and the checksums of the data")
    accuracy: dict[str, Any] = Field({}, description="Scores, with what each is based on")

    @property
    def identity(self) -> Answer:
        """What an answer says of its model. The checksum covers everything that can change an answer."""
        content = self.model_dump(include=_SHAPES_ANSWERS) | {kind: g.sha256 for kind, g in self.graphs.items()}
        content["domain"] = self.domain.model_dump(exclude_none=True)  # a limit that a card lacks changes no checksum
        sources = {name: {"source"} for name in _MAY_BE_ABSENT}
        content |= self.model_dump(include=_MAY_BE_ABSENT, exclude=sources, exclude_none=True)
        return Answer(name=self.name, version=self.version, sha256=checksum(content))


def checksum(content: Any) -> str:
    # Through float, so that a default of 1 and a stored 1.0 are the same.
    normal = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(normal, sort_keys=True).encode()).hexdigest()
