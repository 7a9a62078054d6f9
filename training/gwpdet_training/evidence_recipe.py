"""The real data that a recipe can name: injection files, efficiencies, counts in bins, volumes and lower bounds."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, model_validator

from gwpdet.cosmology import CosmologyChoice
from gwpdet.network.observing_runs import RunName
from gwpdet.populations.parameters import Slope, require
from gwpdet.populations.population import Population
from gwpdet.populations.redshift import USUAL_Z_MAX
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from gwpdet.schema import Schema


def _named_population(value: Any) -> Any:
    if isinstance(value, str):
        require(value in REFERENCE_POPULATIONS, f"must be a table, or one of {list(REFERENCE_POPULATIONS)}")
        return REFERENCE_POPULATIONS[value]
    if isinstance(value, dict) and isinstance(value.get("redshift"), dict):
        # In every format of recipe, the parent of some injections ends here unless it says otherwise.
        return value | {"redshift": {"z_max": USUAL_Z_MAX} | value["redshift"]}
    return value


AnyPopulation = Annotated[Population, BeforeValidator(_named_population)]
MassSpan = tuple[PositiveFloat, PositiveFloat]


class InjectionFile(Schema):
    file: str
    test_file: str | None = Field(None, description="Rows that no training sees; reports use them if they are there")
    population: AnyPopulation | None = Field(None, description="The parent population, or any that it covers")
    run: RunName | None = Field(None, description="Whose rows to take; by default, the runs that the epochs cover")
    far_threshold: PositiveFloat = Field(1, description="Per year")
    snr_threshold: PositiveFloat = Field(10, description="For semianalytic rows")
    validation_every: int = Field(6, ge=2, description="One row in so many is set aside")


class Reference(Schema):
    """A population whose efficiency, or else whose sensitive volume, the model should reproduce."""

    name: str
    population: AnyPopulation
    efficiency: PositiveFloat | None = Field(None, description="If left out, it is reweighted from the injections")
    trials: PositiveFloat | None = Field(None, description="N in σ² = ξ / N. If left out, not fitted to")
    sensitive_vt: PositiveFloat | None = Field(None, description="Gpc³ yr, for a unit rate at z = 0")
    vt_error: PositiveFloat = Field(0.01, description="Its error, as a fraction")
    cosmology: CosmologyChoice = Field("Planck15", description="That of sensitive_vt")
    set_aside: bool = Field(False, description="Whether sensitive_vt is only scored")

    @model_validator(mode="after")
    def _is_one_figure(self) -> Self:
        is_efficiency = self.efficiency is not None or self.trials is not None
        require(not (self.sensitive_vt and is_efficiency), "give either sensitive_vt, or efficiency and trials")
        return self


class CountedClass(Schema):
    """The injections of one class, such as binary neutron stars, of which a table counts those found."""

    name: str
    population: AnyPopulation = Field(description="What the injections were drawn from")
    mass_1: MassSpan = Field(description="The class's primaries: source frame, solar masses")
    mass_2: MassSpan

    @model_validator(mode="after")
    def _has_masses(self) -> Self:
        require(all(low < high for low, high in (self.mass_1, self.mass_2)), "a range of masses must increase")
        require(self.mass_2[0] <= self.mass_1[0], "mass_2 must not start above mass_1")
        return self


def _require_bins(edges: Sequence[float], bins: int, set_aside: Sequence[int], **columns: Sequence[float]) -> None:
    for name, column in columns.items():
        require(len(column) == bins, f"{name} must have {bins} numbers for these edges")
    require(all(a < b for a, b in pairwise(edges)), "the edges must increase")
    require(all(place < bins for place in set_aside), f"set_aside must name places from 0 to {bins - 1}")


class Counts(CountedClass):
    """How many were found, in bins of one quantity or below each false-alarm rate."""

    chirp_mass: MassSpan | None = Field(None, description="Only these are counted: detector frame, solar masses")
    by: Literal["chirp_mass", "redshift", "far_threshold"]
    edges: list[NonNegativeFloat] = Field(min_length=2, description="Of the bins; or the false-alarm rates, per year")
    found: list[NonNegativeInt] = Field(min_length=1)
    generated: PositiveFloat | None = Field(None, description="Of all classes. If left out, only the proportions count")
    level: str | None = Field(None, description="Counts that name the same level share one error in their scale")
    level_error: NonNegativeFloat = Field(0, description="That error, as a fraction")
    allowance: NonNegativeFloat = Field(0, description="Each bin's own error beyond Poisson's, as a fraction")
    set_aside: list[NonNegativeInt] = Field([], description="The places in `found` that are not fitted to, from 0")

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        is_nested = self.by == "far_threshold"
        _require_bins(self.edges, len(self.edges) - (not is_nested), self.set_aside, found=self.found)
        require(any(self.found), "nothing was found")
        if is_nested:
            require(self.edges[0] > 0, "a false-alarm rate must be positive")
            require(all(a <= b for a, b in pairwise(self.found)), "a looser threshold cannot find fewer")
        return self


class NetworkCounts(CountedClass):
    """How many were found, by chirp mass and by exactly which detectors were observing. They set the thresholds."""

    edges: list[PositiveFloat] = Field(min_length=2, description="Of chirp mass: detector frame, solar masses")
    found: dict[str, list[NonNegativeInt]] = Field(min_length=1, description='By network, such as "H1+L1", and bin')
    generated: PositiveFloat | None = Field(
        None, description="Of all classes. If left out, only the shares within each bin count"
    )
    set_aside: list[NonNegativeInt] = Field([], description="The bins that are not fitted to, from 0")

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        columns = {f"found.{network}": column for network, column in self.found.items()}
        _require_bins(self.edges, len(self.edges) - 1, self.set_aside, **columns)
        require(all(map(sum, zip(*self.found.values(), strict=True))), "nothing was found in one of the bins")
        return self


class LowerBounds(Schema):
    """One pipeline's VT while certain detectors observed, in bins of total mass. docs/training.md defines it."""

    name: str
    weighting: Literal["madgrav"] = Field(description="Whose distribution of detector-frame masses the volumes are for")
    spins_from: AnyPopulation = Field(description="The population whose spins the injections have")
    observing: list[str] = Field(min_length=1, description="The detectors that were all observing")
    shares_from: str = Field(description="The network_counts that say what share of detections that time gives")
    cosmology: CosmologyChoice = "Planck15"
    edges: list[PositiveFloat] = Field(min_length=2, description="Of total mass: source frame, solar masses")
    vt: list[PositiveFloat] = Field(description="Gpc³ yr")
    n_eff: list[PositiveFloat] = Field(description="Each volume's relative error is 1 / √n_eff")
    set_aside: list[NonNegativeInt] = Field([], description="The bins that are not fitted to, from 0")

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        _require_bins(self.edges, len(self.edges) - 1, self.set_aside, vt=self.vt, n_eff=self.n_eff)
        return self


class Volumes(Schema):
    """A CSV table of VT in cells of both source masses, and of redshift or χ_eff. docs/training.md defines it."""

    file: str
    test_file: str | None = Field(None, description="Cells that no training sees; reports use them if they are there")
    runs: dict[str, PositiveFloat] | None = Field(
        None, description="The runs that it sums, each with how much more the table counts of it than the model does"
    )
    cosmology: CosmologyChoice = "Planck15"
    kappa: Slope = Field(0, description="The volumes are weighted by (1 + z)^kappa")
    spin_max: float = Field(0.998, gt=0, le=1, description="Spins are isotropic, and uniform up to this")
    spin_normalised_to: float | None = Field(None, gt=0, le=1, description="The limit that their density assumes")
    level_error: NonNegativeFloat = Field(0, description="An error that all its cells share, as a fraction")
    proportions_only: bool = Field(False, description="Fit only how each pair of masses shares its VT between layers")
    validation_every: int = Field(6, ge=2, description="One pair of masses in so many is set aside, in every layer")
