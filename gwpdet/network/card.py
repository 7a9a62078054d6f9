"""A model's card: everything about it but the weights."""

import hashlib
from typing import Annotated, Any, Literal

from pydantic import Field

from gwpdet.answers import Answer
from gwpdet.arrays import Array
from gwpdet.binaries.table import Binaries
from gwpdet.schema import Schema

FORMAT_VERSION = 1
ModelName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
GraphKind = Literal["full", "averaged", "tilts"]
_ROUNDING = 1e-6


class Domain(Schema):
    """The binaries that a model was trained on."""

    mass_min: float = Field(1, gt=0, description="Lightest body, source frame, solar masses")
    mass_max: float = Field(300, gt=0, description="Heaviest body, source frame, solar masses")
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
        for mass, spin in ((mass_1, binaries.a_1), (mass_2, binaries.a_2)):
            heavy = mass >= self.light_mass * (1 - _ROUNDING)
            inside &= (spin <= self.spin_max + _ROUNDING) & (heavy | (spin <= self.light_spin_max + _ROUNDING))
        return inside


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
    support: dict[str, str] = Field({}, description="Which part of the domain rests on which data")
    credit: list[str] = Field([], description="Whose data and methods the model rests on")


class Card(Description):
    """What a model is, where it holds, what it was made from and how well it scores."""

    format_version: int = FORMAT_VERSION
    feature_set: str
    ceiling: float = Field(gt=0, le=1, description="The probability for an arbitrarily loud merger")
    graphs: dict[GraphKind, Graph]
    provenance: dict[str, Any] = Field({}, description="The recipe, and the checksums of the data")
    accuracy: dict[str, Any] = Field({}, description="Scores, with what each rests on")

    @property
    def identity(self) -> Answer:
        """What an answer says of its model. The checksum covers every graph."""
        checksums = "".join(self.graphs[kind].sha256 for kind in sorted(self.graphs))
        return Answer(name=self.name, version=self.version, sha256=hashlib.sha256(checksums.encode()).hexdigest())
