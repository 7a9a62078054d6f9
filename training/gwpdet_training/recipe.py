"""A recipe: one TOML file that says how to make a model."""

import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from gwpdet.cosmology import CosmologyChoice, FlatCosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import Description
from gwpdet.populations.parameters import Fraction, require
from gwpdet.populations.population import Population
from gwpdet.populations.reference import INJECTION_COSMOLOGY, REFERENCE_POPULATIONS
from gwpdet.schema import Schema

FORMAT_VERSION = 1
_PACKAGE = Path(__file__).resolve().parent
# Inside the package in a wheel, and beside it in a checkout.
SHIPPED = _PACKAGE / "recipes" if (_PACKAGE / "recipes").is_dir() else _PACKAGE.parent / "recipes"


def _named_population(value: Any) -> Any:
    if isinstance(value, str):
        require(value in REFERENCE_POPULATIONS, f"must be a table, or one of {list(REFERENCE_POPULATIONS)}")
        return REFERENCE_POPULATIONS[value]
    return value


AnyPopulation = Annotated[Population, BeforeValidator(_named_population)]


class Detector(Schema):
    """A detector during one epoch. Files are relative to the data folder."""

    asd_file: str | None = None
    lal_noise: str | None = Field(None, description="The name of a lalsimulation noise curve, less SimNoisePSD")
    segments_file: str | None = None
    duty_factor: Fraction | None = None

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        require((self.asd_file is None) != (self.lal_noise is None), "give either asd_file or lal_noise")
        require((self.segments_file is None) != (self.duty_factor is None), "give either segments_file or duty_factor")
        return self


class Epoch(Schema):
    start_gps: PositiveInt
    end_gps: PositiveInt
    detectors: dict[str, Detector] = Field(min_length=1)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        require(self.end_gps > self.start_gps, "end_gps must be after start_gps")
        return self


class Simulation(Schema):
    approximant: str = "IMRPhenomXPHM"
    low_frequency: PositiveFloat = 15
    high_frequency: PositiveFloat = 2048
    frequencies: int = Field(160, ge=16)
    snr_threshold: PositiveFloat = Field(9.5, description="On the noisy network SNR")
    snr_scatter: NonNegativeFloat = Field(0.1, description="Width in ln SNR of the drift in sensitivity")
    alone: dict[str, Fraction] = Field({}, description="How much of a detector's time alone counts; by default all")
    epochs: list[Epoch] = Field(min_length=1)


class InjectionFile(Schema):
    file: str
    test_file: str | None = Field(None, description="Rows that no training sees; reports use them if they are there")
    population: AnyPopulation | None = Field(None, description="The parent population, or any that it covers")
    far_threshold: PositiveFloat = Field(1, description="Per year")
    snr_threshold: PositiveFloat = Field(10, description="For semianalytic rows")
    validation_every: int = Field(6, ge=2, description="One row in so many is set aside")


class Reference(Schema):
    """A population whose efficiency the model should reproduce."""

    name: str
    population: AnyPopulation
    efficiency: PositiveFloat | None = Field(None, description="If left out, it is reweighted from the injections")
    trials: PositiveFloat | None = Field(None, description="The paper's N, for σ² = ξ / N. If left out, not fitted to")


class ReachMethod(Schema):
    kind: Literal["reach"]
    waveforms: PositiveInt = 200_000
    skies: PositiveInt = Field(4, description="Sky positions and polarisations for each waveform")
    width: PositiveInt = 48
    steps: PositiveInt = 300_000
    average_binaries: PositiveInt = 4000
    average_steps: PositiveInt = 600_000
    weight_decays: list[PositiveFloat] = Field([3.0], min_length=1, description="The best on validation rows is kept")
    calibration_draws: PositiveInt = 2**18
    calibration_steps: PositiveInt = 600


class SimulatedSet(Schema):
    kind: Literal["pipeline", "hopeless", "certain"]
    population: AnyPopulation
    count: PositiveInt


class PaperMethod(Schema):
    kind: Literal["paper"]
    sets: list[SimulatedSet] = Field([])
    scale: PositiveFloat = Field(1, description="Multiplies the count of every simulated set")
    cut_detectors: list[str] = Field(["H1", "L1"], description="Whose optimal SNRs sort injections into the sets")
    hopeless_snr: PositiveFloat = 6
    certain_snr: PositiveFloat = 20
    beta: NonNegativeFloat = 0.35
    efficiency_weight: NonNegativeFloat = Field(1, description="Of the ξ term, against a batch's mean cross-entropy")
    reference_draws: PositiveInt = 1024
    width: PositiveInt = 192
    depth: PositiveInt = 4
    learning_rate: PositiveFloat = 2e-4
    batch_size: PositiveInt = 1024
    patience: PositiveInt = 10
    max_epochs: PositiveInt = 1000
    ensemble: PositiveInt = 1


class Recipe(Schema):
    format_version: int = FORMAT_VERSION
    seed: int = Field(0, ge=0, lt=2**31)
    card: Description
    ceiling: Annotated[Fraction, Field(gt=0)] | None = Field(None, description="By default, the simulation's own")
    cosmology: CosmologyChoice = FlatCosmology(**INJECTION_COSMOLOGY)
    simulation: Simulation
    injections: list[InjectionFile] = Field([])
    references: list[Reference] = Field([])
    method: ReachMethod | PaperMethod = Field(discriminator="kind")


def read_recipe(name_or_path: str | Path) -> Recipe:
    """A TOML file, or the name of a recipe that ships with the package."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}
    path = Path(name_or_path) if Path(name_or_path).is_file() else shipped.get(str(name_or_path))
    if path is None:
        raise InvalidInputError(f"no recipe {name_or_path}; give a TOML file, or one of {list(shipped)}")
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise InvalidInputError(f"{path.name} is not UTF-8 TOML: {error}") from None
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InvalidInputError(f"{path.name} has format version {version}; upgrade gwpdet to read it")
    return Recipe.parse(content)
