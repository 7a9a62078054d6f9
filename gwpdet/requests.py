"""What can be asked, in process and over HTTP alike.

Each option is declared here, and nowhere else. Its field gives the schema, the methods' arguments, the commands' flags
and the help of all three. So a description must stand alone, and has no full stop at its end, where the help may add to
it. Run `make openapi` after a change.
"""

import re
from contextlib import suppress
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from gwpdet.arrays import LOG_ZERO
from gwpdet.binaries.fields import Convention
from gwpdet.bins import Bins, OneOrManyGrids, require_rising
from gwpdet.cosmology import CosmologyChoice
from gwpdet.network.card import DRAWS, NAME_PATTERN, THRESHOLD_LIMITS
from gwpdet.network.measurement import HIGHEST_MIN_SNR
from gwpdet.network.observation import Observation, Variant
from gwpdet.network.store import ModelStore
from gwpdet.populations.density import Density
from gwpdet.populations.drawing.points import SCRAMBLES
from gwpdet.populations.forms import OneOrManyHyperparameters, OneOrManyPopulations, OneOrManyRates, population_from
from gwpdet.populations.gwpopulation_names import PopulationModels, from_table
from gwpdet.populations.metallicity import Metallicity, StarFormation
from gwpdet.populations.parameters import SOLAR_MASSES, Mass, require
from gwpdet.populations.population import AnyRedshift
from gwpdet.populations.protocol import StatedPopulation
from gwpdet.populations.rate import Rate
from gwpdet.populations.redshift import FIRST_STARS_REDSHIFT, LARGEST_REDSHIFT, RedshiftModel, TabulatedRedshift
from gwpdet.populations.reference import FORECAST_RATES, REFERENCE_POPULATIONS
from gwpdet.populations.registry import MODELS
from gwpdet.schema import Schema, Unit, as_user_gave

# The options that say which population is meant.
POPULATION_OPTIONS = ("population", "hyperparameters", "population_models")
# The options that add to a table's totals, and are no part of a mock catalogue.
TOTALS_OPTIONS = ("bins", "merger_rate_at", "n_observed", "rate_prior", "partial_sums")
# The options of /pdet that add to each row's probability, which is all that `predict` returns.
BESIDE_PROBABILITIES = ("details", "totals", "duration_yr", "bins", "group_by", "partial_sums")

_MOST_SAMPLES = 2**24
_DEFAULT_SAMPLES = {"importance": 2**13, "hybrid": 2**19, "direct": 2**21}

# Up to 32 names of models. A space joins them too, because that is what a query string makes of a plus sign.
_SUM_PATTERN = rf"^{NAME_PATTERN}(( *\+ *| +){NAME_PATTERN}){{0,31}}$"


def _within(low: float, high: float, unit: str = "") -> tuple[Any, Any]:
    """Return the annotations for a number with limits, whose error names both ends and the `unit`."""

    def check(value: Any) -> Any:
        message = f"must be from {low:g} to {high:g}{unit}"
        require(not isinstance(value, bool), message)
        is_in_range = True
        # A number may come as text, from a query string. What is no number is left for Pydantic's own error.
        with suppress(TypeError, ValueError, OverflowError):
            is_in_range = low <= float(value) <= high
        require(is_in_range, message)
        return value

    return Field(ge=low, le=high), BeforeValidator(check)


def _check_model_name(value: Any) -> Any:
    """Refuse a malformed name in plain words, before Pydantic can quote the pattern."""
    if isinstance(value, str):
        require(bool(re.fullmatch(_SUM_PATTERN, value)), "must be a model's name, or several joined by +, as in o3+o4a")
    return value


def _usually_ending_at(z_max: float) -> Any:
    """Return a validator that gives this usual end to a redshift model whose rate does not die away by itself."""

    def add_the_usual_end(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        model = MODELS["redshift"].get(str(value.get("model")))
        if model is None or getattr(model, "ends_by_itself", False):
            return value
        return {"usual_z_max": z_max} | value

    return BeforeValidator(add_the_usual_end)


def _in_whole_scrambles(samples: int) -> int:
    """Round a number of samples up, so that each scramble gets as many as the others."""
    return samples + -samples % SCRAMBLES


ModelChoice = Annotated[str, Field(pattern=_SUM_PATTERN), BeforeValidator(_check_model_name)]
FarThreshold = Annotated[float, Unit("1 / yr"), *_within(*THRESHOLD_LIMITS["far_threshold"], " per year")]
SnrThreshold = Annotated[float, *_within(*THRESHOLD_LIMITS["snr_threshold"])]
ModelDraw = Annotated[int, *_within(1, DRAWS)]
MinSnr = Annotated[float, *_within(1, HIGHEST_MIN_SNR)]
RangeScale = Annotated[float, *_within(0.25, 4)]
ObservingTime = Annotated[float, Unit("yr"), *_within(0.001, 100, " years")]
ErrorScale = Annotated[float, *_within(0.001, 10)]
RatePrior = Literal["jeffreys", "uniform"]
OnInvalid = Literal["error", "null"]
Method = Literal["importance", "direct", "hybrid"]
Fill = Literal["average", "draw"]
Redshifts = Annotated[list[Annotated[float, Field(ge=0, le=100)]], Field(min_length=1, max_length=1000)]
PrimaryMassEdges = Annotated[list[Mass], Field(min_length=2, max_length=201), AfterValidator(require_rising)]

# More than one request has each of these options.
Sampling = Annotated[
    Method,
    Field(
        description="How binaries are drawn: importance (the default) favours those that can be detected, hybrid "
        "favours nearby ones, and direct follows the population"
    ),
]
Grids = Annotated[
    OneOrManyGrids | None,
    Field(
        description="The edges of cells in source-frame masses (in M☉), mass ratio, redshift or chi_eff, or a list of "
        "such grids. It adds the part of the sensitive volume, or of a list's detections, that lies in each cell"
    ),
]
ListDuration = Annotated[
    Annotated[float, Unit("yr"), Field(ge=1e-9, le=1e12)] | None,
    Field(
        description="The time that a list of mergers spans, in years at the observer. By default its rows are the "
        "mergers of the model's own observing time"
    ),
]
DetectionCount = Annotated[
    int | None,
    Field(
        ge=0,
        le=2**62,
        description="How many detections to draw. If it is left out, their number is Poisson about the expected one",
    ),
]
_RATE_DESCRIPTION = (
    "The merger rate, as a `value` in Gpc⁻³ yr⁻¹ at a `redshift`, which is 0 by default. If it is left out, a "
    "forecast_* population uses its own"
)


class CommonOptions(Schema):
    """The options of every request: which observing run detects, at what threshold, and in which cosmology."""

    model: ModelChoice = Field(
        "o3",
        description="The observing run, such as o4a, or a sum of runs, such as gwtc4 or o3+o4a. By default it is o3, "
        "or in Python the one that the Emulator or Client was made with",
    )
    far_threshold: FarThreshold | None = Field(
        None,
        description="The false-alarm rate below which a signal counts as detected, from 0.01 to 10 per year. By "
        "default it is 1 per year",
    )
    snr_threshold: SnrThreshold | None = Field(
        None,
        description="The network SNR above which a signal counts as detected, in runs that are cut on SNR. It may be "
        "from 8 to 12, or up to 100 for asharp and later detectors",
    )
    model_draw: ModelDraw | None = Field(
        None,
        description="Use one of the observing-run model's plausible versions, numbered 1 to 32, in place of its best "
        "fit. Their scatter is the model's own error",
    )
    min_snr: MinSnr | None = Field(
        None, description="Count only the detections whose network SNR is above this, which may be from 1 to 100"
    )
    range_scale: RangeScale | None = Field(
        None,
        description="Multiply every luminosity distance that the run reaches by this, from 0.25 to 4, as if its noise "
        "were that many times lower. It applies to one run, and not to a sum",
    )
    observing_time_yr: ObservingTime | None = Field(
        None,
        description="The run's calendar time in years, downtime included, in place of its own. It may be from 0.001 to "
        "100, and applies to one run, and not to a sum",
    )
    cosmology: CosmologyChoice = Field(
        "Planck15",
        description="The cosmology, as the name of one of astropy's, as Planck15_LAL, or as H0 in km/s/Mpc and Om0. By "
        "default it is Planck15",
    )
    seed: int = Field(
        0,
        ge=0,
        le=2**63 - 1,
        description="The seed of the random numbers, which is 0 by default. The same seed gives the same answer",
    )

    @property
    def variant(self) -> Variant:
        """The options that choose among the versions of the model."""
        return Variant(
            far_threshold=self.far_threshold,
            snr_threshold=self.snr_threshold,
            model_draw=self.model_draw,
            min_snr=self.min_snr,
            range_scale=self.range_scale,
            observing_time_yr=self.observing_time_yr,
        )

    def observation(self, store: ModelStore) -> Observation:
        """Return the run or sum of runs that these options ask for, as they vary it.

        Args:
            store: The store that holds the observing-run models.
        """
        return store.get(self.model).variant(self.variant)


class RateOptions(Schema):
    """The options that turn a sensitive volume into an estimate of the merger rate."""

    n_observed: int | None = Field(
        None,
        ge=0,
        le=10**9,
        description="How many such mergers were really detected. It adds the merger rate at z = 0 that this implies, "
        "in Gpc⁻³ yr⁻¹",
    )
    rate_prior: RatePrior | None = Field(
        None,
        description="The prior on the merger rate that n_observed implies: jeffreys or uniform. By default it is "
        "jeffreys, or uniform if nothing was detected",
    )

    @model_validator(mode="after")
    def _prior_has_a_count(self) -> Self:
        require(self.rate_prior is None or self.n_observed is not None, "rate_prior needs n_observed beside it")
        return self


class ObservingOptions(Schema):
    """The options that add measurement noise to mock detections."""

    observe: bool = Field(False, description="Add each detection's network SNR, and noisy values of its parameters")
    posterior_samples: int | None = Field(
        None, ge=1, le=10**5, description="Add this many posterior samples for each detection. It turns on observe"
    )
    error_scale: ErrorScale = Field(
        1, description="The factor that multiplies the measurement errors, from 0.001 to 10. By default it is 1"
    )

    @property
    def is_observed(self) -> bool:
        """Whether the detections get noisy measurements."""
        return self.observe or self.posterior_samples is not None

    @model_validator(mode="after")
    def _scales_something(self) -> Self:
        require(self.is_observed or self.error_scale == 1, "error_scale needs observe or posterior_samples beside it")
        return self


class TableOptions(CommonOptions):
    """The options of every request that comes with a table of binaries, which say how to read it."""

    convention: Convention | None = Field(
        None,
        description="The code whose frames and units apply to bare column names such as mass_1, for example bilby or "
        "pycbc",
    )
    on_invalid: OnInvalid = Field(
        "error",
        description="What an invalid row gives: error (the default) refuses the whole table, and null leaves that row "
        "without an answer",
    )
    compas_cuts: bool | None = Field(
        None,
        description="Whether rows that COMPAS marks with Optimistic_CE or Immediate_RLOF>CE count as zero. By default "
        "they do",
    )


class TotalsOptions(TableOptions):
    """The options for a table's totals, which are of volumes or of the detections in a list of mergers."""

    bins: Grids = None
    group_by: Annotated[str, Field(min_length=1, max_length=200)] | None = Field(
        None, description="The name of a column of labels, such as formation channels. It adds each label's own totals"
    )
    partial_sums: bool = Field(
        False, description="In place of the totals, give sums that can be added up over the parts of a larger table"
    )

    @property
    def rate_redshifts(self) -> list[float]:
        """The redshifts at which the totals have a merger rate. Only those of volumes can have any."""
        return []


class PdetOptions(TotalsOptions):
    """The options for each binary's probability of detection, and for the detections expected of a list of mergers."""

    fill: Fill = Field(
        "average",
        description="What to do about angles that are left out: average (the default) takes the isotropic mean over "
        "them, and draw picks random ones for each row",
    )
    first_row: int = Field(
        0,
        ge=0,
        le=2**62,
        description="The number of the first row, counted from 0, if this is one part of a larger table. Each row then "
        "draws the angles that it would in the whole",
    )
    details: bool = Field(
        False,
        description="Add each row's distance in Mpc as luminosity_distance_mpc, and whether real injections support "
        "its answer as is_supported",
    )
    duration_yr: ListDuration = None
    totals: bool | None = Field(
        None,
        description="Whether to give the expected detections with the model's error, which takes several times as "
        "long as the probabilities. By default that is done if there are weights, bins, group_by or duration_yr",
    )

    @model_validator(mode="after")
    def _does_not_refuse_the_totals_it_needs(self) -> Self:
        message = "bins, group_by, duration_yr and partial_sums are options of the totals, so totals cannot be false"
        require(not (self.totals is False and self.asks_for_totals), message)
        return self

    @property
    def asks_for_totals(self) -> bool:
        """Whether some option calls for the totals of a list of mergers."""
        return any((self.totals, self.bins, self.group_by, self.duration_yr, self.partial_sums))

    def for_any_table(self) -> dict[str, Any]:
        """Return the options that were given and that every request with a table takes, by name."""
        return {name: value for name, value in as_user_gave(self).items() if name in TableOptions.model_fields}

    def for_vt(self, **history: Any) -> "VtOptions":
        """Return the options for the sensitive volumes of the same table.

        Args:
            history: Any options that only `VtOptions` has, such as `formation`.
        """
        return VtOptions.parse(self.for_any_table() | history)


class VtOptions(RateOptions, TotalsOptions):
    """The options for each binary's sensitive volume, and for the totals of a simulated catalogue."""

    evolution: Annotated[AnyRedshift, _usually_ending_at(LARGEST_REDSHIFT)] | None = Field(
        None,
        description="A redshift model of the merger rate, relative to its value at z = 0. If it is left out, the rate "
        "is constant",
    )
    formation: Annotated[AnyRedshift, _usually_ending_at(FIRST_STARS_REDSHIFT)] | None = Field(
        None,
        description="A redshift model of the rate of star formation, in place of evolution. Each row then needs a "
        "delay time",
    )
    metallicity: Metallicity | None = Field(
        None,
        description="The metallicities that stars were born with at each redshift, and those that the simulation "
        "sampled, as mass fractions. It needs formation",
    )
    star_formation: StarFormation | None = Field(
        None,
        description="A table of the rate of star formation by redshift and metallicity, in M☉ Gpc⁻³ yr⁻¹ per unit "
        "ln Z. It takes the place of both formation and metallicity",
    )
    mass_evolved: Annotated[float, SOLAR_MASSES, Field(ge=1e-30, le=1e30)] | None = Field(
        None,
        description="The mass of all the stars that the simulation stands for, in M☉. It adds the expected number of "
        "detections",
    )
    formation_rate: Annotated[float, Unit("solMass / (Gpc3 yr)"), Field(ge=0, le=1e30)] | None = Field(
        None,
        description="The rate of star formation at z = 0, in M☉ Gpc⁻³ yr⁻¹. Give it with mass_evolved, unless the rate "
        "of star formation is tabulated",
    )
    merger_rate_at: Redshifts | None = Field(
        None,
        description="The redshifts at which to give the rate of all mergers, detected or not. With mass_evolved, that "
        "rate is in Gpc⁻³ yr⁻¹",
    )

    @model_validator(mode="after")
    def _has_one_history(self) -> Self:
        """Refuse options that each say how the merger rate depends on redshift, or that cannot say it alone."""
        require(self.evolution is None or self.formation is None, "give evolution or formation, and not both")
        if self.star_formation:
            is_alone = not (self.evolution or self.formation or self.metallicity)
            require(is_alone, "star_formation stands in for formation and metallicity; give it alone")
        if self.metallicity:
            require(self.formation is not None, "metallicity needs formation beside it")
        if self.evolution:
            log_local_rate = self.evolution.log_rate(np, np.zeros(1))[0]
            require(log_local_rate > LOG_ZERO / 2, "evolution is relative to the rate at z = 0, which must be positive")
        return self

    @model_validator(mode="after")
    def _has_one_scale(self) -> Self:
        """Refuse options that would scale the totals to a number of detections only in part, or twice over."""
        has_mass = self.mass_evolved is not None
        has_rate = self.formation_rate is not None
        if has_mass or has_rate:
            require(self.birth_rate is not None, "mass_evolved and formation_rate need formation")
        if self.has_absolute_formation_rate:
            require(not has_rate, "a tabulated rate is in M☉ Gpc⁻³ yr⁻¹ already, so leave formation_rate out")
        else:
            require(has_mass == has_rate, "give mass_evolved and formation_rate together")
        return self

    @property
    def rate_redshifts(self) -> list[float]:
        """The redshifts at which the totals have a merger rate."""
        return self.merger_rate_at or []

    @property
    def birth_rate(self) -> RedshiftModel | None:
        """The rate of star formation by redshift, from whichever option gives it, or None if neither does."""
        return self.star_formation.formation if self.star_formation else self.formation

    @property
    def stars(self) -> Metallicity | StarFormation | None:
        """The option that gives the metallicities that stars were born with, or None if neither does."""
        return self.star_formation or self.metallicity

    @property
    def has_absolute_formation_rate(self) -> bool:
        """Whether the rate of star formation is a table in M☉ Gpc⁻³ yr⁻¹, and not relative to its value at z = 0."""
        return self.star_formation is not None or isinstance(self.formation, TabulatedRedshift)

    @property
    def mergers_per_weight(self) -> float | None:
        """The merger rate that a row of unit weight stands for where ψ is 1, in Gpc⁻³ yr⁻¹.

        It turns a total volume into expected detections. Without mass_evolved it is None.
        """
        if self.mass_evolved is None:
            return None
        formation_rate = 1.0 if self.formation_rate is None else self.formation_rate  # a table has its own scale
        return formation_rate / self.mass_evolved


class CatalogueDetectionsOptions(ObservingOptions, VtOptions):
    """The options for mock detections from a table.

    A table with its own redshifts or distances is a list of mergers, unless it is given a history of the merger rate.
    Any other needs n_detections, mass_evolved or a rate.
    """

    n_detections: DetectionCount = None
    rate: Rate | None = Field(None, description=_RATE_DESCRIPTION)
    duration_yr: ListDuration = None

    @property
    def has_history(self) -> bool:
        """Whether the request says how the merger rate depends on redshift, in place of the rows' own redshifts."""
        return self.evolution is not None or self.birth_rate is not None

    @model_validator(mode="before")
    @classmethod
    def _has_no_population(cls, data: Any) -> Any:
        has_a_population = isinstance(data, dict) and ("population" in data or "hyperparameters" in data)
        require(not has_a_population, "give binaries or a population, and not both")
        return data

    @model_validator(mode="after")
    def _has_one_count(self) -> Self:
        has_count = self.n_detections is not None or self.mass_evolved is not None
        require(not (has_count and self.rate), "give n_detections or mass_evolved, or else rate")
        return self

    @model_validator(mode="after")
    def _asks_for_no_totals(self) -> Self:
        message = "n_observed is an option of /vt; for a number of detections, give n_detections"
        require(self.n_observed is None, message)
        for name in ("bins", "merger_rate_at", "partial_sums"):
            require(not getattr(self, name), f"{name} is an option of /vt, and no part of a mock catalogue")
        return self

    def for_a_list(self) -> PdetOptions:
        """Return the options for the totals of the same table, as a list of mergers."""
        shared = {name: value for name, value in as_user_gave(self).items() if name in PdetOptions.model_fields}
        return PdetOptions.parse(shared | {"totals": True})


def _add_name_and_table_to_schema(schema: dict[str, Any]) -> None:
    """Add to the JSON schema of `population` the two forms that are converted before they are validated."""
    name = {"type": "string", "enum": list(REFERENCE_POPULATIONS), "description": "A named population"}
    flat_table = {"type": "object", "description": "With population_models: a flat table of samples"}
    usual_forms, *null = schema["anyOf"]
    schema["anyOf"] = [usual_forms, name, flat_table, *null]


class _PopulationChoice(CommonOptions):
    """The options that say which population is meant, or which list of them.

    The fields keep what the user gave, which is what a `Client` sends. Calculations read `stated` or `members`, which
    turn hyperparameters into a `Population`.
    """

    population: OneOrManyPopulations | None = Field(
        None,
        description="The population, as a name such as gwtc4_bbh, as its parts, as a mixture or, in Python, as a "
        "Density. A list or a table gives several",
        json_schema_extra=_add_name_and_table_to_schema,
    )
    hyperparameters: OneOrManyHyperparameters | None = Field(
        None,
        description="The hyperparameters of the black hole model of Callister, Essick & Holz (2024), in place of "
        "population",
    )
    population_models: PopulationModels | None = Field(
        None,
        description="The names of the mass, spin, tilt and redshift models, if the population is a table of samples "
        "with gwpopulation's column names",
    )

    @model_validator(mode="before")
    @classmethod
    def _read_a_flat_table(cls, data: Any) -> Any:
        """Turn a table with gwpopulation's columns into a list of populations, and of rates if it has those."""
        if not isinstance(data, dict) or data.get("population_models") is None:
            return data
        options = dict(data)
        models = PopulationModels.parse(options.pop("population_models"))
        options["population"], rates = from_table(options.get("population"), models)
        if rates and "rate" in cls.model_fields and _has_no_rate_or_count(options):
            options["rate"] = rates
        return options

    @property
    def population_field(self) -> str:
        """The name of the field that the user gave the population in, for an error to blame."""
        return "population" if self.hyperparameters is None else "hyperparameters"

    @property
    def _unconverted(self) -> Any:
        """The value of that field. It is enough for counting, and saves converting a long list."""
        return getattr(self, self.population_field)

    @property
    def stated(self) -> Any:
        """The `Population`, `Mixture` or `Density`, or a list of them, whichever field gave it. None if neither did."""
        if self.hyperparameters is None:
            return self.population
        if isinstance(self.hyperparameters, list):
            return [population_from(member) for member in self.hyperparameters]
        return population_from(self.hyperparameters)

    @property
    def members(self) -> list[Any]:
        """What `stated` gives, as a list even if it is only one."""
        return _as_list(self.stated)

    @property
    def has_density(self) -> bool:
        """Whether some population is a `Density`, whose function cannot be sent to a service."""
        return any(isinstance(member, Density) for member in _as_list(self.population))


def _as_list(value: Any, copies: int = 1) -> list[Any]:
    """Return a list as it is, and anything else as a list of so many copies."""
    return value if isinstance(value, list) else [value] * copies


def _has_no_rate_or_count(options: dict[str, Any]) -> bool:
    """Return whether some options leave room for the rate that comes with a population."""
    return options.get("rate") is None and options.get("n_detections") is None


class PopulationRow(NamedTuple):
    """One population of a request, with its merger rate if it has one."""

    population: StatedPopulation
    rate: Rate | None


class _PopulationRequest(_PopulationChoice):
    """A request that gives one answer for each of its populations, each at its own merger rate."""

    rate: OneOrManyRates | None = Field(None, description=_RATE_DESCRIPTION)

    @model_validator(mode="before")
    @classmethod
    def _give_a_forecast_its_rate(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and _has_no_rate_or_count(data)):
            return data
        name = data.get("population")
        if isinstance(name, str) and name in FORECAST_RATES:
            return data | {"rate": FORECAST_RATES[name]}
        return data

    @model_validator(mode="after")
    def _has_one_description(self) -> Self:
        has_population = self.population is not None
        require(has_population or self.hyperparameters is not None, "give either hyperparameters or population")
        require(
            not has_population or self.hyperparameters is None,
            "give either hyperparameters or population, and not both",
        )
        lengths = self._list_lengths
        require(len(set(lengths)) < 2, f"the lists of populations and of rates must be equally long, not {lengths}")
        return self

    @property
    def _list_lengths(self) -> list[int]:
        """The length of the list of populations and of the list of rates, leaving out either that is no list."""
        return [len(value) for value in (self._unconverted, self.rate) if isinstance(value, list)]

    @property
    def is_list(self) -> bool:
        """Whether the populations or the rates are a list, so that the answer is a list of results."""
        return bool(self._list_lengths)

    @property
    def row_count(self) -> int:
        """The number of `rows`."""
        return self._list_lengths[0] if self.is_list else 1

    @property
    def rows(self) -> list[PopulationRow]:
        """Each population with its rate. A single population serves a list of rates, and the other way round."""
        populations = _as_list(self.stated, self.row_count)
        rates = _as_list(self.rate, self.row_count)
        return [PopulationRow(population, rate) for population, rate in zip(populations, rates, strict=True)]


class EfficiencyRequest(RateOptions, _PopulationRequest):
    """A request for the detected share and the sensitive volume of a population, or of each of a list of them."""

    method: Sampling = "importance"
    n_samples: int | None = Field(
        None,
        ge=SCRAMBLES,
        le=_MOST_SAMPLES,
        description="How many binaries to draw, best as a power of two. By default it is 2¹³ for importance sampling, "
        "2¹⁹ for hybrid and 2²¹ for direct, and more if those are too few",
    )
    gradient: bool = Field(
        False, description="Add the derivative of the efficiency ξ by each hyperparameter, and its error"
    )
    mass_1_bins: PrimaryMassEdges | None = Field(
        None,
        description="The edges of bins of the primary's source-frame mass, in M☉. It adds each bin's share of the "
        "mergers and of the detections",
    )
    bins: Grids = None

    @property
    def samples(self) -> int:
        """How many binaries to draw for ξ at the first try."""
        return _in_whole_scrambles(self.n_samples or _DEFAULT_SAMPLES[self.method])

    @property
    def importance_samples(self) -> int:
        """How many importance sampling would draw. A gradient is importance sampled whatever the method."""
        return self.n_samples or _DEFAULT_SAMPLES["importance"]

    @property
    def mass_1_grid(self) -> Bins | None:
        """The option mass_1_bins as a grid with one axis, or None if it was left out."""
        return Bins(mass_1_source=self.mass_1_bins) if self.mass_1_bins else None


class DetectionsRequest(ObservingOptions, _PopulationRequest):
    """A request for mock detections of a population, or of each of a list of them.

    It gives either the number of detections, or a merger rate from which a Poisson count is drawn.
    """

    n_detections: DetectionCount = None

    @model_validator(mode="after")
    def _has_one_count(self) -> Self:
        has_count = self.n_detections is not None
        require(has_count or self.rate is not None, "give n_detections, or a rate from which their number is drawn")
        require(not has_count or self.rate is None, "give either n_detections or rate, and not both")
        return self


class InjectionsRequest(_PopulationChoice):
    """A request for weighted draws that stand in for found injections.

    They are concentrated on a population, or on a list of them. By default that is broad_bbh.
    """

    broad_share: Annotated[float, *_within(0, 1)] | None = Field(
        None,
        description="The share of the draws that is spread over the model's whole domain, from 0 to 1. By default it "
        "is 0.1",
    )
    angles: bool = Field(False, description="Add each binary's sky position and orientation, as dark sirens need")
    method: Sampling = "importance"
    n_samples: int = Field(
        2**17,
        ge=SCRAMBLES,
        le=_MOST_SAMPLES,
        description="How many binaries to draw, which is 2¹⁷ by default. Those that cannot be detected are left out",
    )

    @model_validator(mode="after")
    def _has_one_description(self) -> Self:
        require(self.hyperparameters is None or self.population is None, "give hyperparameters or population, not both")
        require(self._unconverted != [], "the list of populations is empty")
        return self

    @property
    def samples(self) -> int:
        """How many binaries to draw."""
        return _in_whole_scrambles(self.n_samples)


class CheckRequest(_PopulationChoice):
    """A request to compare a model with a file of real injections, for one population. By default that is gwtc4_bbh."""

    model: ModelChoice = Field(
        "o3",
        description="The observing run, such as o4a, or a sum of runs, such as gwtc4. By default it is each run that "
        "the file holds",
    )

    @model_validator(mode="before")
    @classmethod
    def _give_the_usual_population(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("population") is None and data.get("hyperparameters") is None:
            return data | {"population": "gwtc4_bbh"}
        return data

    @model_validator(mode="after")
    def _has_one_population(self) -> Self:
        require(self.hyperparameters is None or self.population is None, "give hyperparameters or population, not both")
        require(not isinstance(self._unconverted, list), "a check takes one population, and not a list or a table")
        require(self.min_snr is None, "min_snr cannot be applied to a file's rows; leave it out")
        return self
