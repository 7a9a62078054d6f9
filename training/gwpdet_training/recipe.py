"""A recipe: one TOML file that says how to make a model."""

import tomllib
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator

from gwpdet.cosmology import CosmologyChoice, FlatCosmology
from gwpdet.errors import InvalidInputError
from gwpdet.network.card import Description
from gwpdet.populations.parameters import Fraction, require
from gwpdet.populations.reference import INJECTION_COSMOLOGY
from gwpdet.schema import Schema
from gwpdet_training.evidence_recipe import (
    AnyPopulation,
    Counts,
    InjectionFile,
    LowerBounds,
    NetworkCounts,
    Reference,
    Volumes,
)

FORMAT_VERSION = 3
_PACKAGE = Path(__file__).resolve().parent
# Inside the package in a wheel, and beside it in a checkout.
SHIPPED = _PACKAGE / "recipes" if (_PACKAGE / "recipes").is_dir() else _PACKAGE.parent / "recipes"
_Azimuth = Annotated[float, Field(ge=-360, le=360)]


class Site(Schema):
    """Where an interferometer stands, in degrees. Its arms are level."""

    latitude: float = Field(ge=-90, le=90, description="North")
    longitude: float = Field(ge=-180, le=360, description="East")
    arms: tuple[_Azimuth, _Azimuth] = Field(description="The direction of each, anticlockwise from local east")

    @model_validator(mode="after")
    def _arms_are_apart(self) -> Self:
        opening = abs(self.arms[1] - self.arms[0]) % 180
        require(10 <= opening <= 170, "the arms must be 10 to 170 degrees apart; are their directions in radians?")
        return self


class Detector(Schema):
    """A detector during one epoch. Files are in the data folder, and a noise curve is for arms at a right angle."""

    site: Site | None = Field(None, description="By default, that of the observatory whose name it has, such as H1")
    asd_file: str | None = Field(None, description="Columns of frequency in Hz, and strain per root Hz")
    psd_file: str | None = Field(None, description="Columns of frequency in Hz, and squared strain per Hz")
    lal_noise: str | None = Field(None, description="The name of a lalsimulation noise curve, less SimNoisePSD")
    low_frequency: PositiveFloat | None = Field(None, description="In Hz; by default the simulation's")
    bns_range_mpc: PositiveFloat | None = Field(None, description="Scales the noise curve to this inspiral range")
    segments_file: str | None = None
    duty_factor: Fraction | None = None

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        curves = (self.asd_file, self.psd_file, self.lal_noise)
        require(sum(curve is not None for curve in curves) == 1, "give either asd_file or lal_noise, or else psd_file")
        require(self.segments_file is None or self.duty_factor is None, "give either segments_file or duty_factor")
        return self


class Epoch(Schema):
    start_gps: PositiveInt
    end_gps: PositiveInt
    detectors: dict[str, Detector] = Field(min_length=1)
    time_shares: dict[str, Fraction] | None = Field(
        None, description='The share of the time that each set, such as "H1+L1", observed without the others'
    )

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        require(self.end_gps > self.start_gps, "end_gps must be after start_gps")
        for name, detector in self.detectors.items():
            has_own_times = detector.segments_file is not None or detector.duty_factor is not None
            require(has_own_times or bool(self.time_shares), f"give {name} either segments_file or duty_factor")
            require(not (has_own_times and self.time_shares), f"time_shares already says when {name} observed")
        for names in self.time_shares or ():
            require(set(names.split("+")) <= set(self.detectors), f"time_shares names {names}, not of this epoch")
        require(sum((self.time_shares or {}).values()) <= 1 + 1e-9, "time_shares must not add up to more than 1")
        return self


class Search(Schema):
    """How a real search departs from one SNR threshold on every detector that is observing."""

    ignored: dict[str, list[str]] = Field({}, description="Each detector is ignored while any of its list observes")
    chirp_masses: list[PositiveFloat] = Field(min_length=1, description="Detector frame, solar masses")
    one_detector: list[PositiveFloat] | None = Field(None, description="The SNR threshold at each chirp mass")
    several_detectors: list[PositiveFloat] | None = Field(None, description="Both are snr_threshold by default")

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        require(all(a < b for a, b in pairwise(self.chirp_masses)), "the chirp masses must increase")
        for thresholds in (self.one_detector, self.several_detectors):
            require(
                thresholds is None or len(thresholds) == len(self.chirp_masses), "give a threshold at each chirp mass"
            )
        return self


class Simulation(Schema):
    approximant: str = "IMRPhenomXPHM"
    low_frequency: PositiveFloat = 15
    high_frequency: PositiveFloat = 2048
    frequencies: int = Field(160, ge=16)
    snr_threshold: PositiveFloat = Field(9.5, description="On the network SNR")
    snr: Literal["noisy", "optimal"] = Field("noisy", description="Which network SNR the threshold is on")
    snr_scatter: NonNegativeFloat = Field(0.1, description="Width in ln SNR of the drift in sensitivity")
    alone: dict[str, Fraction] = Field({}, description="How much of a detector's time alone counts; by default all")
    search: Search | None = None
    epochs: list[Epoch] = Field(min_length=1)

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        for name, detector in self.all_detectors:
            require(
                self.start_of(detector) < self.high_frequency, f"{name}'s low_frequency is not below high_frequency"
            )
            require(detector.site in (None, self.sites.get(name)), f"{name} has different sites in two epochs")
        ignored, names = self.search.ignored if self.search else {}, {name for name, _ in self.all_detectors}
        for name, others in ignored.items():
            for named in (name, *others):
                require(named in names, f"search.ignored names {named}, which is in no epoch")
            require(not set(others) & set(ignored), f"search.ignored makes {name} give way to an ignored detector")
        return self

    @property
    def all_detectors(self) -> list[tuple[str, Detector]]:
        """Each with its name, once for each epoch that it is in."""
        return [named for epoch in self.epochs for named in epoch.detectors.items()]

    @property
    def sites(self) -> dict[str, Site]:
        return {name: detector.site for name, detector in self.all_detectors if detector.site}

    def start_of(self, detector: Detector) -> float:
        """The frequency in Hz from which it is used."""
        return detector.low_frequency or self.low_frequency

    @property
    def lowest_frequency(self) -> float:
        return min(self.start_of(detector) for _, detector in self.all_detectors)


class HeavyBinaries(Schema):
    """A network of their own for the reach of binaries whose signals are leaving the band, or that are very unequal."""

    binaries: int = Field(48_000, ge=128, description="Each has 13 waveforms, which serve every total mass")
    steps: PositiveInt = 160_000


class ReachMethod(Schema):
    kind: Literal["reach"]
    waveforms: PositiveInt = 200_000
    skies: PositiveInt = Field(4, description="Sky positions and polarisations for each waveform")
    width: PositiveInt = 48
    steps: PositiveInt = 300_000
    average_binaries: PositiveInt = 4000
    average_steps: PositiveInt = 600_000
    heavy: HeavyBinaries | None = Field(None, description="For a domain whose heaviest signals end below the band")
    weight_decays: list[PositiveFloat] = Field(
        [3.0],
        min_length=1,
        description="Each scales the correction's prior by √(3 / decay). The best marginal likelihood is kept",
    )
    calibration_draws: PositiveInt = Field(2**18, description="For the integral over one injection file's population")
    calibration_steps: PositiveInt = Field(600, description="At most")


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
    counts: list[Counts] = Field([])
    network_counts: list[NetworkCounts] = Field([])
    lower_bounds: list[LowerBounds] = Field([])
    volumes: list[Volumes] = Field([])
    level_error: Annotated[float, Field(ge=0, le=0.05)] = Field(
        0, description="A part of model_error that no fit can see, as a fraction of every sensitive volume"
    )
    snr_threshold_max: Annotated[float, Field(ge=8, le=100)] | None = Field(
        None, description="The highest snr_threshold that a model which is cut on SNR takes; by default 12"
    )
    method: ReachMethod | PaperMethod = Field(discriminator="kind")

    @property
    def reference_volumes(self) -> list[Reference]:
        return [reference for reference in self.references if reference.sensitive_vt]

    @property
    def has_binned_evidence(self) -> bool:
        return bool(self.counts or self.volumes or self.network_counts or self.lower_bounds or self.reference_volumes)

    @model_validator(mode="after")
    def _method_takes_the_evidence(self) -> Self:
        require(
            self.method.kind == "reach" or not self.has_binned_evidence,
            "only the reach method fits to counts and volumes",
        )
        require(not any(table.runs for table in self.volumes), "volumes that sum runs belong in a joint recipe")
        require(bool(self.simulation.search or not self.network_counts), "network_counts need a simulation.search")
        detectors = {name for name, _ in self.simulation.all_detectors}
        for table in self.network_counts:
            for network in table.found:
                require(set(network.split("+")) <= detectors, f"{table.name} names {network}, which is not simulated")
        for bounds in self.lower_bounds:
            tables = [table.name for table in self.network_counts]
            require(bounds.shares_from in tables, f"shares_from must name one of the network_counts, {tables}")
        return self


class SharedCorrection(Schema):
    """One correction for these runs. A run's whole correction is the sum of those that name it."""

    runs: list[str] = Field(min_length=1)
    scale: PositiveFloat = Field(1, description="The width of its prior, against that of a run fitted alone")


class JointRecipe(Schema):
    """Several runs, fitted together: they share a trunk, corrections, and evidence that sums over them."""

    format_version: int = FORMAT_VERSION
    seed: int = Field(0, ge=0, lt=2**31)
    recipes: list[Recipe] = Field(min_length=1, description="In a file, their names or paths")
    corrections: list[SharedCorrection] = Field(min_length=1)
    volumes: list[Volumes] = Field([])
    method: ReachMethod = Field(description="Each run's own gives only its waveforms and skies")

    @model_validator(mode="after")
    def _runs_go_together(self) -> Self:
        names = self.names
        require(len(set(names)) == len(names), "two recipes have the same name")
        require(all(recipe.method.kind == "reach" for recipe in self.recipes), "every recipe must use the reach method")
        require(len({recipe.card.domain for recipe in self.recipes}) == 1, "every recipe must have the same domain")
        methods = [self.method, *(recipe.method for recipe in self.recipes)]
        has_heavy = any(isinstance(method, ReachMethod) and method.heavy for method in methods)
        require(len(names) == 1 or not has_heavy, "method.heavy is for a run that is trained alone")
        corrected = [name for correction in self.corrections for name in correction.runs]
        for name in (*corrected, *(name for table in self.volumes for name in table.runs or ())):
            require(name in names, f"{name} is not one of the recipes, {names}")
        for name in names:
            require(name in corrected, f"no correction names {name}")
        return self

    @property
    def names(self) -> list[str]:
        return [recipe.card.name for recipe in self.recipes]

    @property
    def all_volumes(self) -> list[Volumes]:
        """Its own tables and its recipes', each with its runs named."""
        tables = [(table, table.runs or dict.fromkeys(self.names, 1.0)) for table in self.volumes]
        tables += [(table, {recipe.card.name: 1.0}) for recipe in self.recipes for table in recipe.volumes]
        return [table.model_copy(update={"runs": runs}) for table, runs in tables]

    @classmethod
    def of_one(cls, recipe: Recipe) -> Self:
        alone = SharedCorrection(runs=[recipe.card.name])
        return cls.model_validate(
            {"seed": recipe.seed, "recipes": [recipe], "corrections": [alone], "method": recipe.method}
        )


def read_any_recipe(name_or_path: str | Path) -> Recipe | JointRecipe:
    """A TOML file, or the name of a recipe that ships with the package."""
    path = _find(name_or_path)
    content = _content(path)
    if "recipes" not in content:
        return Recipe.parse(content)
    if not isinstance(content["recipes"], list) or not all(isinstance(name, str) for name in content["recipes"]):
        raise InvalidInputError("must be a list of names or paths", field="recipes")
    members = [
        read_recipe(path.parent / name if (path.parent / name).is_file() else name) for name in content["recipes"]
    ]
    return JointRecipe.parse(content | {"recipes": members})


def read_recipe(name_or_path: str | Path) -> Recipe:
    """The same, for one run."""
    path = _find(name_or_path)
    if "recipes" in (content := _content(path)):
        raise InvalidInputError(f"{path.name} joins several runs, and the recipe of one is needed here")
    return Recipe.parse(content)


def _find(name_or_path: str | Path) -> Path:
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.toml"))}
    path = Path(name_or_path) if Path(name_or_path).is_file() else shipped.get(str(name_or_path))
    if path is None:
        raise InvalidInputError(f"no recipe {name_or_path}; give a TOML file, or one of {list(shipped)}")
    return path


def _content(path: Path) -> dict[str, Any]:
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise InvalidInputError(f"{path.name} is not UTF-8 TOML: {error}") from None
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InvalidInputError(f"{path.name} has format version {version}; upgrade gwpdet to read it")
    return content
