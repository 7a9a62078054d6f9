"""A model's card, which is stored as card.json and holds everything about the model but its weights."""

import hashlib
import json
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from gwpdet.answers import Answer
from gwpdet.arrays import Array, could_be_any
from gwpdet.binaries.table import Binaries
from gwpdet.network.measurement import MeasurementErrors, SnrScale
from gwpdet.network.tilt_rule import IsotropicRegion, TiltRule
from gwpdet.schema import Schema

FORMAT_VERSION = 3  # of the cards that this release writes; it reads the earlier ones too
DRAWS = 32  # how many plausible versions of a model are trained, whose scatter gives its model_error
NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}"
ModelName = Annotated[str, Field(pattern=f"^{NAME_PATTERN}$")]

GraphKind = Literal[
    "full",  # P with every angle given
    "averaged",  # P averaged over orientation and sky
    "inclined",  # P averaged over sky and polarisation, at a given inclination
    "isotropic",  # P averaged over every angle, the tilts too
    "draws",  # the averaged P of the best fit and of every draw at once
    "trunk",  # the work on masses and spins, whose outputs the graphs above take
    "tilts",  # only in some stored models of format 1; it gives what "averaged" does, and is not used
]

Span = tuple[float, float]  # the lowest value and the highest
ThresholdName = Literal["far_threshold", "snr_threshold"]
# The false-alarm rates, per year, and the network SNRs that a request may ask for. A model may allow fewer.
THRESHOLD_LIMITS: dict[ThresholdName, Span] = {"far_threshold": (0.01, 10), "snr_threshold": (8, 100)}

_ROUNDING = 1e-6  # a binary that is on a limit stays inside it after a change of frame
_LIMITS_THAT_TIGHTEN_UPWARDS = ("mass_min", "mass_ratio_min", "light_mass")
_ALWAYS_CITED = (
    "gwpdet, with the name, version and sha256 of the model, which every answer gives",
    "Callister, Essick & Holz 2024, Phys. Rev. D 110, 123041, arXiv:2408.16828",
)

# The fields that can change an answer, and so enter a model's checksum. The rest of a card is words and scores.
_FIELDS_IN_CHECKSUM = {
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
# These enter it only if a card has them, so that a card without them keeps its checksum.
_OPTIONAL_FIELDS_IN_CHECKSUM = {"declination_nodes", "isotropic_region", "snr_scale", "measurement_errors"}


class Domain(Schema):
    """The limits of the binaries that a model was trained on."""

    mass_min: float = Field(1, gt=0, description="The lightest body, in solar masses in the source frame")
    mass_max: float = Field(300, gt=0, description="The heaviest body, in solar masses in the source frame")
    mass_ratio_min: float | None = Field(
        None, gt=0, lt=1, description="The smallest m2 / m1. It is null if only the limits on the masses bound it"
    )
    redshift_max: float = Field(3, gt=0, description="The largest redshift")
    spin_max: float = Field(1, ge=0, le=1, description="The largest dimensionless spin magnitude")
    light_mass: float = Field(
        2, ge=0, description="Bodies below this source-frame mass, in solar masses, have spins up to light_spin_max"
    )
    light_spin_max: float = Field(0.4, ge=0, le=1, description="The largest spin of a body that is below light_mass")

    def contains(self, binaries: Binaries) -> Array:
        """Return which binaries are within every limit, as booleans of shape (binaries,).

        Args:
            binaries: The binaries, heavier body first.
        """
        mass_1 = binaries.mass_1_source
        mass_2 = binaries.mass_2_source
        inside = (
            (mass_1 <= self.mass_max * (1 + _ROUNDING))
            & (mass_2 >= self.mass_min * (1 - _ROUNDING))
            & (binaries.redshift <= self.redshift_max * (1 + _ROUNDING))
        )
        if self.mass_ratio_min:
            inside &= mass_2 >= self.mass_ratio_min * (1 - _ROUNDING) * mass_1
        if self.spin_max < 1:
            inside &= (binaries.a_1 <= self.spin_max + _ROUNDING) & (binaries.a_2 <= self.spin_max + _ROUNDING)
        lightest_heavy_mass = self.light_mass * (1 - _ROUNDING)
        if could_be_any(mass_2 < lightest_heavy_mass):
            for mass, spin in ((mass_1, binaries.a_1), (mass_2, binaries.a_2)):
                inside &= (mass >= lightest_heavy_mass) | (spin <= self.light_spin_max + _ROUNDING)
        return inside

    def within(self, other: "Domain") -> "Domain":
        """Return a domain that lies within both this one and another, by taking the tighter of each limit.

        Args:
            other: The other domain.
        """
        limits = {}
        for name, limit in self:
            candidates = [value for value in (limit, getattr(other, name)) if value is not None]
            tighter = max if name in _LIMITS_THAT_TIGHTEN_UPWARDS else min
            limits[name] = tighter(candidates, default=None)
        return Domain.model_validate(limits)


class Region(Schema):
    """A range of masses in which the searches found real injections."""

    mass_1: Span = Field(description="The limits of the heavier body, in solar masses in the source frame")
    mass_2: Span = Field(description="The limits of the lighter body, in solar masses in the source frame")
    mass_ratio_min: float = Field(0, ge=0, le=1, description="The smallest m2 / m1")

    def contains(self, mass_1: Array, mass_2: Array) -> Array:
        """Return which binaries are in the region.

        Args:
            mass_1: The heavier bodies' source-frame masses, in solar masses, as an array or a plain number.
            mass_2: The lighter bodies', likewise.
        """
        inside: Array = True
        if self.mass_ratio_min:
            inside = mass_2 >= self.mass_ratio_min * mass_1
        for mass, (low, high) in ((mass_1, self.mass_1), (mass_2, self.mass_2)):
            inside = inside & (mass >= low * (1 - _ROUNDING)) & (mass <= high * (1 + _ROUNDING))
        return inside


class ThresholdRange(Schema):
    """How a model's threshold for a detection may be moved. A false-alarm rate is per year."""

    option: ThresholdName = Field(description="The option that moves the threshold")
    own: float = Field(gt=0, description="The model's own threshold, which holds if the option is left out")
    lowest: float = Field(gt=0, description="The lowest value that the option may take")
    highest: float = Field(gt=0, description="The highest value that the option may take")

    def __str__(self) -> str:
        """Return the range as an error message words it, such as "far_threshold of 0.01 to 10"."""
        if self.lowest == self.highest:
            return f"{self.option} of {self.own:g} only"
        return f"{self.option} of {self.lowest:g} to {self.highest:g}"


class Graph(Schema):
    """One of a model's ONNX files."""

    file: ModelName = Field(description="The file's name, in the model's folder")
    sha256: str = Field(description="The checksum of the file, which is checked when it is loaded")


class Description(Schema):
    """The part of a card that a training recipe writes."""

    name: ModelName = Field(description="The name by which the model is asked for")
    version: str = Field("1", description="The version of this model, which every answer gives")
    run: str = Field(description="The observing run or forecast that the model stands for")
    threshold: str = Field(description="What counts as a detection, in words")
    observing_time_yr: float = Field(gt=0, description="The run's calendar time in years, downtime included")
    domain: Domain = Domain()
    support: dict[str, str] = Field({}, description="Which part of the domain is based on which data, in words")
    supported: tuple[Region, ...] | None = Field(
        None, description="The masses at which real injections support the model. It is null if the card does not say"
    )
    tilt_rule: TiltRule = TiltRule()
    snr_scale: SnrScale | None = Field(
        None, description="The SNR at the threshold, which min_snr and observe need. It is null if the model has none"
    )
    measurement_errors: MeasurementErrors | None = Field(
        None, description="How well detections are measured, which observe needs. It is null if the model has none"
    )
    credit: list[str] = Field([], description="Whose data and methods the model is based on")
    cite: list[str] = Field([], validate_default=True, description="What a paper that uses the model should cite")

    @field_validator("cite")
    @classmethod
    def _put_the_software_and_its_method_first(cls, references: list[str]) -> list[str]:
        """Return the references, each once, after those that every paper should cite."""
        return list(dict.fromkeys([*_ALWAYS_CITED, *references]))


class Card(Description):
    """What a model is, where it holds, what it was made from and how well it scores."""

    format_version: int = Field(FORMAT_VERSION, description="The version of the format in which the model is stored")
    feature_set: str = Field(description="The name of the set of features that the graphs take")
    ceiling: float = Field(gt=0, le=1, description="The probability of detecting an arbitrarily loud merger")
    threshold_range: ThresholdRange | None = Field(
        None, description="How the threshold may be moved. It is null if the threshold is fixed"
    )
    draws: int = Field(
        0, ge=0, description="How many plausible versions model_draw chooses from. With 0, there is no model_error"
    )
    least_model_error: float = Field(0, ge=0, description="The smallest model_error that an answer may give")
    isotropic_region: IsotropicRegion | None = Field(
        None, description="Where the isotropic graph holds. It is null if the model has no such graph"
    )
    declination_nodes: int | None = Field(
        None, ge=1, le=64, description="The number of nodes in an average over declination, which is 14 if absent"
    )
    graphs: dict[GraphKind, Graph] = Field(description="The model's ONNX files, by what each one gives")
    provenance: dict[str, Any] = Field({}, description="The training recipe, and the checksums of the data")
    accuracy: dict[str, Any] = Field({}, description="The model's scores, with what each is based on")

    @property
    def identity(self) -> Answer:
        """The name, version and checksum by which an answer identifies its model.

        The checksum covers everything that can change an answer, and nothing else.
        """
        content = self.model_dump(include=_FIELDS_IN_CHECKSUM)
        content |= {kind: graph.sha256 for kind, graph in self.graphs.items()}
        content["domain"] = self.domain.model_dump(exclude_none=True)  # a limit that a card lacks changes no checksum
        words_on_sources = {name: {"source"} for name in _OPTIONAL_FIELDS_IN_CHECKSUM}
        content |= self.model_dump(include=_OPTIONAL_FIELDS_IN_CHECKSUM, exclude=words_on_sources, exclude_none=True)
        return Answer(name=self.name, version=self.version, sha256=checksum(content))


def checksum(content: Any) -> str:
    """Return the SHA-256 of some data, in hexadecimal. The order of a dictionary's keys does not change it.

    Args:
        content: Anything that can be written as JSON.
    """
    # Integers become floats, so that a default of 1 and a stored 1.0 are the same.
    with_floats = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(with_floats, sort_keys=True).encode()).hexdigest()
