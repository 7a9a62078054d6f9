"""What can be asked, in process and over HTTP alike.

Each option is declared here, and nowhere else. Its field gives the schema, the methods' arguments, the commands' flags
and the help of all three. Run `make openapi` after a change.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, Tag, WrapValidator, model_validator

from gwpdet.arrays import LOG_ZERO
from gwpdet.binaries.fields import Convention
from gwpdet.bins import Bins, OneOrManyGrids, rising
from gwpdet.cosmology import CosmologyChoice
from gwpdet.network.card import DRAWS, NAME_PATTERN, THRESHOLD_LIMITS
from gwpdet.network.measurement import HIGHEST_MIN_SNR
from gwpdet.network.observation import Observation, Variant
from gwpdet.network.store import ModelStore
from gwpdet.populations.density import Density
from gwpdet.populations.drawing.points import SCRAMBLES
from gwpdet.populations.gwpopulation_names import PopulationModels, from_table
from gwpdet.populations.metallicity import Metallicity, StarFormation
from gwpdet.populations.mixture import AnyPopulation, Mixture
from gwpdet.populations.parameters import SOLAR_MASSES, Mass, require
from gwpdet.populations.population import AnyRedshift, Hyperparameters, Population
from gwpdet.populations.rate import Rate
from gwpdet.populations.redshift import FIRST_STARS, LARGEST_REDSHIFT, RedshiftModel, TabulatedRedshift
from gwpdet.populations.reference import FORECAST_RATES, REFERENCE_POPULATIONS
from gwpdet.populations.registry import MODELS
from gwpdet.populations.samples import MOST_ROWS, as_rows
from gwpdet.schema import Schema, Unit, as_given

MOST_SAMPLES = 2**24
_DEFAULT_SAMPLES = {"importance": 2**13, "hybrid": 2**19, "direct": 2**21}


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
FarThreshold = Annotated[float, Unit("1 / yr"), *_within(*THRESHOLD_LIMITS["far_threshold"], " per year")]
SnrThreshold = Annotated[float, *_within(*THRESHOLD_LIMITS["snr_threshold"])]
ModelDraw = Annotated[int, *_within(1, DRAWS)]
MinSnr = Annotated[float, *_within(1, HIGHEST_MIN_SNR)]
ErrorScale = Annotated[float, *_within(0.001, 10)]
RatePrior = Literal["jeffreys", "uniform"]
OnInvalid = Literal["error", "null"]
Method = Literal["importance", "direct", "hybrid"]
Fill = Literal["average", "draw"]
Sampling = Annotated[Method, Field(description="How binaries are drawn: importance (the default), direct or hybrid")]
Grids = Annotated[
    OneOrManyGrids | None,
    Field(description="Edges by axis, or a list of such grids. It adds the part of the volume that lies in each cell"),
]
DetectionCount = Annotated[
    int | None, Field(ge=0, le=2**62, description="How many to draw. Left out, it is a Poisson count from the rate")
]

OF_A_POPULATION = ("population", "hyperparameters", "population_models")
OF_TOTALS_ALONE = ("bins", "merger_rate_at", "n_observed", "rate_prior", "partial_sums")  # no part of a mock catalogue
_RATE = "The merger rate, as a `value` in Gpc⁻³ yr⁻¹ at a `redshift`. Left out, a forecast_* population has its own"


class CommonOptions(Schema):
    model: ModelChoice = Field(
        "o3",
        description="An observing run such as o4a, or a sum such as gwtc4 or o3+o4a. "
        "By default o3, or that of the Python object that is asked",
    )
    far_threshold: FarThreshold | None = Field(
        None, description="The false-alarm rate below which a signal is detected: 0.01 to 10 per year, by default 1"
    )
    snr_threshold: SnrThreshold | None = Field(
        None, description="The threshold of runs that are cut on network SNR: 8 to 12, or to 100 from asharp on"
    )
    model_draw: ModelDraw | None = Field(
        None, description="Use plausible version 1 to 32 of the observing-run model, in place of its best fit"
    )
    min_snr: MinSnr | None = Field(None, description="Count only detections whose network SNR is above this, up to 100")
    cosmology: CosmologyChoice = Field(
        "Planck15",
        description="An astropy cosmology's name, Planck15_LAL, or H0 in km/s/Mpc and Om0. By default Planck15",
    )
    seed: int = Field(0, ge=0, le=2**63 - 1, description="The same seed gives the same answer. By default 0")

    @property
    def variant(self) -> Variant:
        return Variant(self.far_threshold, self.snr_threshold, self.model_draw, self.min_snr)

    def observation(self, store: ModelStore) -> Observation:
        return store.get(self.model).variant(self.variant)


class RateOptions(Schema):
    n_observed: int | None = Field(
        None, ge=0, le=10**9, description="How many such mergers were detected. It adds the rate that this implies"
    )
    rate_prior: RatePrior | None = Field(
        None, description="The prior of that rate: jeffreys or uniform. By default uniform only with no detection"
    )

    @model_validator(mode="after")
    def _prior_has_a_count(self) -> Self:
        require(self.rate_prior is None or self.n_observed is not None, "rate_prior needs n_observed beside it")
        return self


class ObservingOptions(Schema):
    observe: bool = Field(False, description="Add each detection's SNR, and noisy values of its parameters")
    posterior_samples: int | None = Field(
        None, ge=1, le=10**5, description="Add this many posterior samples for each detection. It implies observe"
    )
    error_scale: ErrorScale = Field(1, description="A factor on the measurement errors, from 0.001 to 10")

    @property
    def is_observed(self) -> bool:
        return self.observe or self.posterior_samples is not None

    @model_validator(mode="after")
    def _scales_something(self) -> Self:
        require(self.is_observed or self.error_scale == 1, "error_scale needs observe or posterior_samples beside it")
        return self


class TableOptions(CommonOptions):
    convention: Convention | None = Field(
        None, description="Whose frames and units bare names such as mass_1 follow: bilby, pycbc and others"
    )
    on_invalid: OnInvalid = Field(
        "error", description="What a bad row gives: an error (the default), or null, so that the rest are answered"
    )
    compas_cuts: bool | None = Field(
        None, description="Count COMPAS's rows with Optimistic_CE or Immediate_RLOF>CE as zero, as by default"
    )


def _usually_ending_at(z_max: float) -> Any:
    """Return a validator that gives this usual end to a redshift model that has none of its own."""

    def with_the_end(value: Any) -> Any:
        model = MODELS["redshift"].get(str(value.get("model"))) if isinstance(value, dict) else None
        return value if model is None or getattr(model, "ends_by_itself", False) else {"usual_z_max": z_max} | value

    return BeforeValidator(with_the_end)


class VtOptions(RateOptions, TableOptions):
    evolution: Annotated[AnyRedshift, _usually_ending_at(LARGEST_REDSHIFT)] | None = Field(
        None, description="A redshift model of the merger rate, relative to z = 0. Left out, the rate is constant"
    )
    formation: Annotated[AnyRedshift, _usually_ending_at(FIRST_STARS)] | None = Field(
        None, description="In place of evolution, a redshift model of star formation. The rows then need delay times"
    )
    metallicity: Metallicity | None = Field(
        None, description="Beside formation, the metallicities that stars had, and those that the simulation sampled"
    )
    star_formation: StarFormation | None = Field(
        None, description="In place of formation and metallicity, a table of star formation in both"
    )
    mass_evolved: Annotated[float, SOLAR_MASSES, Field(ge=1e-30, le=1e30)] | None = Field(
        None, description="The mass of all the stars that the simulation stands for, in M☉. It adds the detections"
    )
    formation_rate: Annotated[float, Unit("solMass / (Gpc3 yr)"), Field(ge=0, le=1e30)] | None = Field(
        None, description="The rate of star formation at z = 0, in M☉ Gpc⁻³ yr⁻¹, unless that rate is tabulated"
    )
    merger_rate_at: (
        Annotated[list[Annotated[float, Field(ge=0, le=100)]], Field(min_length=1, max_length=1000)] | None
    ) = Field(None, description="Redshifts at which to give the merger rate, before selection")
    bins: Grids = None
    group_by: Annotated[str, Field(min_length=1, max_length=200)] | None = Field(
        None, description="A column of labels, such as formation channels. It adds each one's totals"
    )
    partial_sums: bool = Field(False, description="Give sums that add up over the parts of a table, in place of totals")

    @model_validator(mode="after")
    def _one_history(self) -> Self:
        require(self.evolution is None or self.formation is None, "give evolution or formation, and not both")
        others = self.evolution or self.formation or self.metallicity
        require(
            not (self.star_formation and others),
            "star_formation stands in for formation and metallicity; give it alone",
        )
        require(self.metallicity is None or self.formation is not None, "metallicity needs formation beside it")
        has_local_rate = self.evolution is None or self.evolution.log_rate(np, np.zeros(1))[0] > LOG_ZERO / 2
        require(has_local_rate, "evolution is relative to the rate at z = 0, which must be positive")
        return self

    @model_validator(mode="after")
    def _one_scale(self) -> Self:
        has_mass, has_rate = self.mass_evolved is not None, self.formation_rate is not None
        require(
            self.birth_rate is not None or not (has_mass or has_rate), "mass_evolved and formation_rate need formation"
        )
        if self.is_in_solar_masses:
            require(not has_rate, "a tabulated rate is in M☉ Gpc⁻³ yr⁻¹ already, so leave formation_rate out")
        else:
            require(has_mass == has_rate, "give mass_evolved and formation_rate together")
        return self

    @property
    def birth_rate(self) -> RedshiftModel | None:
        return self.star_formation.formation if self.star_formation else self.formation

    @property
    def stars(self) -> Metallicity | StarFormation | None:
        """What gives the metallicities that stars were born with."""
        return self.star_formation or self.metallicity

    @property
    def is_in_solar_masses(self) -> bool:
        """Whether the rate of formation is taken as given, and is not relative to its value at z = 0."""
        return self.star_formation is not None or isinstance(self.formation, TabulatedRedshift)

    @property
    def mergers_per_weight(self) -> float | None:
        """In Gpc⁻³ yr⁻¹, where ψ is 1. It turns a total into expected detections."""
        rate = 1.0 if self.formation_rate is None else self.formation_rate
        return None if self.mass_evolved is None else rate / self.mass_evolved


class CatalogueDetectionsOptions(ObservingOptions, VtOptions):
    """For mock detections from a table: a number of them, or else a Poisson count from mass_evolved or a rate."""

    n_detections: DetectionCount = None
    rate: Rate | None = Field(None, description=_RATE)

    @model_validator(mode="before")
    @classmethod
    def _no_population(cls, data: Any) -> Any:
        has_one = isinstance(data, dict) and data.keys() & {"population", "hyperparameters"}
        require(not has_one, "give binaries or a population, and not both")
        return data

    @model_validator(mode="after")
    def _one_count(self) -> Self:
        has_count = self.n_detections is not None or self.mass_evolved is not None
        require(has_count != (self.rate is not None), "give n_detections or mass_evolved, or else rate")
        require(
            self.n_observed is None, "n_observed is an option of /vt; for a number of detections, give n_detections"
        )
        for name in ("bins", "merger_rate_at", "partial_sums"):
            require(not getattr(self, name), f"{name} is an option of /vt, and no part of a mock catalogue")
        return self


class PdetOptions(TableOptions):
    fill: Fill = Field(
        "average", description="For angles that are left out: average over them (the default), or draw one value a row"
    )
    first_row: int = Field(
        0,
        ge=0,
        le=2**62,
        description="The first row's number, so that a table gets the same draws when it is sent in parts",
    )
    details: bool = Field(
        False, description="Add each row's luminosity_distance_mpc, and is_supported by real injections"
    )

    def for_vt(self, **history: Any) -> VtOptions:
        """The options that /vt shares, with any of its own."""
        return VtOptions.parse(self.for_any_table() | history)

    def for_any_table(self) -> dict[str, Any]:
        return {name: value for name, value in as_given(self).items() if name in TableOptions.model_fields}


def _one_or_many(value: Any) -> str:
    return "<many>" if isinstance(value, list) else "<one>"


def _parts_or_mixture(value: Any) -> str:
    return "<mixture>" if isinstance(value, Mixture) or (isinstance(value, dict) and "mixture" in value) else "<parts>"


def _by_name(value: Any) -> Any:
    return {"name": value} if isinstance(value, str) else value


def _also_a_density(value: Any, validate: Callable[[Any], Any]) -> Any:
    require(not callable(value), "is a function; give it with its bounds, as gwpdet.Density(function, bounds)")
    return value if isinstance(value, Density) else validate(value)


def _also_a_flat_table(schema: dict[str, Any]) -> None:
    schema["anyOf"][1:1] = [
        {"type": "string", "enum": list(REFERENCE_POPULATIONS), "description": "A named population"},
        {"type": "object", "description": "With population_models: a flat table of samples"},
    ]


def _one_or_a_list(kind: Any) -> Any:
    many = Annotated[list[kind], Field(max_length=MOST_ROWS), Tag("<many>")]
    return Annotated[Annotated[kind, Tag("<one>")] | many, Discriminator(_one_or_many), BeforeValidator(as_rows)]


if TYPE_CHECKING:
    OneOrManyHyperparameters = Hyperparameters | list[Hyperparameters]
    OneOrManyPopulations = AnyPopulation | Density | list[AnyPopulation | Density]
    OneOrManyRates = Rate | list[Rate]
else:
    _Population = Annotated[
        Annotated[Population, Tag("<parts>")] | Annotated[Mixture, Tag("<mixture>")],
        Discriminator(_parts_or_mixture),
        BeforeValidator(_by_name),
        WrapValidator(_also_a_density),
    ]
    OneOrManyHyperparameters, OneOrManyPopulations, OneOrManyRates = map(
        _one_or_a_list, (Hyperparameters, _Population, Rate)
    )


class _PopulationChoice(CommonOptions):
    population: OneOrManyPopulations | None = Field(
        None,
        description="A population's name, its parts, a mixture or, in Python, a Density; or a list or table of those",
        json_schema_extra=_also_a_flat_table,
    )
    hyperparameters: OneOrManyHyperparameters | None = Field(
        None, description="In place of population, those of the black hole model of Callister, Essick & Holz (2024)"
    )
    population_models: PopulationModels | None = Field(
        None, description="The names of the models, if the population is a table with gwpopulation's columns"
    )

    @model_validator(mode="before")
    @classmethod
    def _read_a_flat_table(cls, data: Any) -> Any:
        if not isinstance(data, dict) or data.get("population_models") is None:
            return data
        rest = {name: value for name, value in data.items() if name != "population_models"}
        rest["population"], rates = from_table(
            rest.get("population"), PopulationModels.parse(data["population_models"])
        )
        takes_rates = "rate" in cls.model_fields and rest.get("rate") is None and rest.get("n_detections") is None
        return rest | ({"rate": rates} if takes_rates and rates else {})

    @property
    def stated(self) -> Any:
        return self.population if self.hyperparameters is None else self.hyperparameters

    @property
    def population_field(self) -> str:
        """The name of the field that holds the population, for an error to blame."""
        return "population" if self.hyperparameters is None else "hyperparameters"

    @property
    def members(self) -> list[Any]:
        """The populations, whether one was given or a list."""
        return self.stated if isinstance(self.stated, list) else [self.stated]

    @property
    def has_density(self) -> bool:
        """Whether some population is a function, which cannot be sent."""
        return any(isinstance(member, Density) for member in self.members)


class _PopulationRequest(_PopulationChoice):
    rate: OneOrManyRates | None = Field(None, description=_RATE)

    @model_validator(mode="before")
    @classmethod
    def _a_forecast_has_its_rate(cls, data: Any) -> Any:
        if not isinstance(data, dict) or data.get("rate") is not None or data.get("n_detections") is not None:
            return data
        name = data.get("population")
        return data | {"rate": FORECAST_RATES[name]} if isinstance(name, str) and name in FORECAST_RATES else data

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        given_one = (self.hyperparameters is None) != (self.population is None)
        require(given_one, "give either hyperparameters or population, and not both")
        lengths = [len(given) for given in (self.stated, self.rate) if isinstance(given, list)]
        require(len(set(lengths)) < 2, f"the lists of populations and of rates must be equally long, not {lengths}")
        return self

    @property
    def is_list(self) -> bool:
        return isinstance(self.stated, list) or isinstance(self.rate, list)

    @property
    def rows(self) -> list[tuple[Any, Any]]:
        """Each population with its rate. One of either serves a list of the other."""
        count = next((len(given) for given in (self.stated, self.rate) if isinstance(given, list)), 1)
        return list(zip(*(x if isinstance(x, list) else [x] * count for x in (self.stated, self.rate)), strict=True))


class EfficiencyRequest(RateOptions, _PopulationRequest):
    """A population, or a list of them, built from parts or from the hyperparameters of Callister, Essick & Holz."""

    method: Sampling = "importance"
    n_samples: int | None = Field(
        None,
        ge=SCRAMBLES,
        le=MOST_SAMPLES,
        description="How many binaries to draw, best as a power of two. By default 2¹³ for importance sampling",
    )
    gradient: bool = Field(False, description="Add the derivative of ξ by each hyperparameter, and its error")
    mass_1_bins: Annotated[list[Mass], Field(min_length=2, max_length=201), AfterValidator(rising)] | None = Field(
        None, description="Edges in solar masses. It adds each bin's share of the mergers and of the detections"
    )
    bins: Grids = None

    @property
    def samples(self) -> int:
        count = self.n_samples or _DEFAULT_SAMPLES[self.method]
        return count + -count % SCRAMBLES

    @property
    def importance_samples(self) -> int:
        """For a gradient, which is importance sampled whatever the method."""
        return self.n_samples or _DEFAULT_SAMPLES["importance"]

    @property
    def mass_bins(self) -> Bins | None:
        return Bins(mass_1_source=self.mass_1_bins) if self.mass_1_bins else None


class DetectionsRequest(ObservingOptions, _PopulationRequest):
    """A population or a list of them, and either a number of detections or a rate, for a Poisson count."""

    n_detections: DetectionCount = None

    @model_validator(mode="after")
    def _one_count(self) -> Self:
        require((self.n_detections is None) != (self.rate is None), "give either n_detections or rate, and not both")
        return self


class InjectionsRequest(_PopulationChoice):
    """What the draws are concentrated on: a population, or a list of them. By default it is broad_bbh."""

    broad_share: Annotated[float, *_within(0, 1)] | None = Field(
        None, description="The share of the draws that is spread over the model's whole domain; by default 0.1"
    )
    angles: bool = Field(False, description="Add sky position and orientation, for dark sirens")
    method: Sampling = "importance"
    n_samples: int = Field(
        2**17,
        ge=SCRAMBLES,
        le=MOST_SAMPLES,
        description="How many binaries to draw, by default 2¹⁷. Those that cannot be detected are left out",
    )

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        require(self.hyperparameters is None or self.population is None, "give hyperparameters or population, not both")
        require(self.stated != [], "the list of populations is empty")
        return self

    @property
    def samples(self) -> int:
        return self.n_samples + -self.n_samples % SCRAMBLES
