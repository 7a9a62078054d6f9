"""The fields of each answer. These classes type the Python results, and the service's schema is made from them.

An answer is a dictionary whose keys are also attributes. Each field is declared with its type in Python, and with up to
three marks in `Annotated`:

    Field(...)     its description and its limits, for the schema
    InJson(...)    its type in JSON, if that is not its type in Python
    Sometimes      that an answer may leave it out
"""

from dataclasses import dataclass
from functools import cache
from types import UnionType
from typing import Annotated, Any, Self, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from gwpdet.answers import Answer, Note, as_answer
from gwpdet.version import VERSION


@dataclass(frozen=True)
class InJson:
    """Marks a field whose type in JSON is not its type in Python, as for a NumPy array.

    Args:
        kind: The type in JSON.
    """

    kind: Any


class Sometimes:
    """Marks a field that an answer may leave out. Its description says when it is there."""


FloatArray = NDArray[np.float64]  # a NaN in it is null in JSON
Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0)]
FractionalModelError = Annotated[
    Amount | None,
    Field(description="The scatter of its logarithm over model_draw; null with no draws, or where they tell nothing"),
]


class Result(Answer):
    """An `Answer` whose keys are declared."""

    @classmethod
    def of(cls, content: dict[str, Any]) -> Self:
        """Return the result that a service's answer holds, with each field converted to its declared type.

        Args:
            content: The parsed JSON. Keys that a newer service has added are kept.
        """
        annotations = declared_fields(cls)
        return cls({name: _from_json(annotations.get(name), value) for name, value in content.items()})


@cache
def declared_fields(result: type[Answer]) -> dict[str, Any]:
    """Return the annotation of each field of a `result` class, with its marks. Inherited fields are included."""
    return get_type_hints(result, include_extras=True)


def _from_json(annotation: Any, value: Any) -> Any:
    """Convert a value of parsed JSON to the type that an annotation declares. That is None for an unknown field."""
    container = get_origin(annotation)
    arguments = get_args(annotation)
    if container is Annotated:
        return _from_json(arguments[0], value)
    if container is UnionType and isinstance(value, dict | list):
        one_result, list_of_results = arguments  # as in `Binned | list[Binned]`
        return _from_json(list_of_results if isinstance(value, list) else one_result, value)
    if container is list:
        if value and isinstance(value[0], dict):
            return [_from_json(arguments[0], item) for item in value]
        return value  # numbers and strings need no converting, and there may be millions
    if container is dict:
        return Answer({name: _from_json(arguments[1], item) for name, item in value.items()})
    if annotation == FloatArray:
        return np.asarray(value, dtype=float)
    if isinstance(annotation, type) and issubclass(annotation, Result):
        return annotation.of(value)
    if isinstance(annotation, type) and issubclass(annotation, Answer):
        return annotation(value)
    return as_answer(value)


class ModelIdentity(Result):
    """What gave an answer: the observing-run model, the options that vary it, and the release of gwpdet."""

    name: str
    version: str
    sha256: Annotated[str, Field(description="Covers everything in the model that can change an answer")]
    gwpdet_version: Annotated[str, Field(description="The release of gwpdet that answered")]
    far_threshold: Annotated[float, Sometimes, Field(description="Each of these six is there if it was asked for")]
    snr_threshold: Annotated[float, Sometimes]
    model_draw: Annotated[int, Sometimes]
    min_snr: Annotated[float, Sometimes]
    range_scale: Annotated[float, Sometimes]
    observing_time_yr: Annotated[float, Sometimes]

    @classmethod
    def in_this_release(cls, identity: Answer) -> Self:
        """Return a model's identity, with the release of gwpdet beside it.

        Args:
            identity: The model's name, version and checksum, and any options that vary it.
        """
        return cls(identity, gwpdet_version=VERSION)


InDomain = Annotated[
    NDArray[np.bool_], InJson(list[bool]), Field(description="Whether the model was trained on such binaries")
]


Axes = Annotated[dict[str, list[float]], Field(description="The edges of the bins along each axis")]
CellModelErrors = Annotated[list[Any], Field(description="The model's own fractional error in each cell")]
PartialSumsField = Annotated[
    Any,
    InJson(dict[str, Any]),
    Sometimes,
    Field(description="If asked for: sums that add up over a table's parts. Their layout may change between releases"),
]
TotalByDraw = Annotated[
    list[float],
    Sometimes,
    Field(description="An estimate of the total for each model_draw, to add up across requests"),
]


class BinnedDetections(Result):
    """The detections of listed mergers in one grid's cells. Each figure's lists nest in the order of the axes."""

    axes: Axes
    expected_detections: Annotated[list[Any], Field(description="The detections expected in each cell")]
    expected_detections_error: Annotated[list[Any], Field(description="The sampling error of expected_detections")]
    model_error: CellModelErrors


class ListRunTotals(Result):
    """The detections expected of a list of mergers, in which each row is one unless there is a column weight."""

    expected_detections: Annotated[
        float,
        Sometimes,
        Field(description="Σ weight × pdet. With duration_yr, it is scaled to the model's observing time"),
    ]
    expected_detections_error: Annotated[
        Amount, Sometimes, Field(description="The list's own sampling error, √Σ (weight × pdet)², scaled alike")
    ]
    n_effective: Annotated[
        Amount, Sometimes, Field(description="With totals: (expected_detections / expected_detections_error)²")
    ]
    total_model_error: Annotated[FractionalModelError, Sometimes]


class ListTotals(ListRunTotals):
    """The totals of a whole list of mergers, or of one of its groups."""

    by_run: Annotated[
        dict[str, ListRunTotals], Sometimes, Field(description="With totals, for a sum of runs: each run's detections")
    ]
    binned: Annotated[
        BinnedDetections | list[BinnedDetections],
        Sometimes,
        Field(description="With bins: the detections in each cell. A list of grids gives a list"),
    ]


class PdetAnswer(ListTotals):
    """Each binary's probability of detection, P(det | θ), and the detections expected if the rows are mergers."""

    pdet: Annotated[
        FloatArray,
        InJson(list[Share | None]),
        Field(description="One for each binary; null below the searches' lightest template, or under on_invalid"),
    ]
    in_domain: InDomain
    luminosity_distance_mpc: Annotated[
        FloatArray,
        InJson(list[Amount | None]),
        Sometimes,
        Field(description="With details: the distance that was used, after any magnification"),
    ]
    is_supported: Annotated[
        NDArray[np.bool_],
        InJson(list[bool]),
        Sometimes,
        Field(description="With details: whether real injections of such masses support every run's model"),
    ]
    by_group: Annotated[
        dict[str, ListTotals], Sometimes, Field(description="With group_by: each group's totals, by its label")
    ]
    partial_sums: PartialSumsField
    total_by_draw: TotalByDraw
    notes: list[Note]
    model: ModelIdentity


class Binned(Result):
    """The figures in each cell of one grid. Each is a list that is nested in the order of the axes."""

    axes: Axes
    sensitive_vt: Annotated[list[Any], Field(description="Gpc³ yr: the part of the whole that lies in each cell")]
    error: Annotated[list[Any], Field(description="The sampling error of sensitive_vt, in Gpc³ yr")]
    model_error: CellModelErrors
    efficiency: Annotated[
        list[Any], Sometimes, Field(description="For a population: the part of its efficiency that lies in each cell")
    ]
    efficiency_error: Annotated[list[Any], Sometimes, Field(description="The sampling error of efficiency")]
    expected_detections: Annotated[
        list[Any], Sometimes, Field(description="For a table, with mass_evolved: the detections expected in each cell")
    ]
    expected_detections_error: Annotated[
        list[Any], Sometimes, Field(description="The sampling error of expected_detections")
    ]


AnyBinned = Annotated[
    Binned | list[Binned],
    Sometimes,
    Field(description="With bins: the figures in each cell. A list of grids gives a list"),
]


class RateEstimate(Result):
    """Quantiles of the posterior of the merger rate at z = 0, in Gpc⁻³ yr⁻¹. They include model_error."""

    median: Amount
    low: Annotated[Amount, Field(description="The 5% quantile")]
    high: Annotated[Amount, Field(description="The 95% quantile")]
    upper_limit: Annotated[Amount, Field(description="The 90% quantile")]


AnyRateEstimate = Annotated[
    RateEstimate, Sometimes, Field(description="With n_observed: the merger rate that so many detections imply")
]


class RunTotals(Result):
    """Sums over a table's rows, in which each row counts as one unless there is a column weight.

    They are left out if partial_sums is asked for.
    """

    total: Annotated[float, Sometimes, Field(description="Σ weight × sensitive_vt, in Gpc³ yr")]
    total_error: Annotated[
        Amount, Sometimes, Field(description="The table's own sampling error, √Σ (weight × sensitive_vt)²")
    ]
    n_effective: Annotated[Amount, Sometimes, Field(description="(total / total_error)²")]
    total_model_error: Annotated[FractionalModelError, Sometimes]
    expected_detections: Annotated[
        float, Sometimes, Field(description="With mass_evolved: the number of detections that is expected")
    ]
    expected_detections_error: Annotated[
        Amount, Sometimes, Field(description="The sampling error of expected_detections")
    ]


class CatalogueTotals(RunTotals):
    """The totals of a whole table, or of one of its groups."""

    by_run: Annotated[dict[str, RunTotals], Sometimes, Field(description="For a sum of runs: each run's totals")]
    merger_rate: Annotated[
        list[float],
        Sometimes,
        Field(description="The merger rate at each redshift of merger_rate_at; in Gpc⁻³ yr⁻¹ with mass_evolved"),
    ]
    merger_rate_error: Annotated[list[Amount], Sometimes, Field(description="The sampling error of merger_rate")]
    binned: AnyBinned


class VtAnswer(CatalogueTotals):
    """Each binary's sensitive volume, and the totals of the table."""

    sensitive_vt: Annotated[
        FloatArray,
        InJson(list[Amount | None]),
        Field(description="One for each binary, in Gpc³ yr; null wherever pdet would be"),
    ]
    model_error: Annotated[FloatArray, InJson(list[FractionalModelError])]
    in_domain: InDomain
    by_group: Annotated[
        dict[str, CatalogueTotals], Sometimes, Field(description="With group_by: each group's totals, by its label")
    ]
    rate_estimate: AnyRateEstimate
    partial_sums: PartialSumsField
    total_by_draw: TotalByDraw
    notes: list[Note]
    model: ModelIdentity


class Part(Result):
    """The figures of one run of a sum, or one component of a mixture, as if it had been asked for alone."""

    efficiency: Share
    error: Amount
    model_error: FractionalModelError
    sensitive_vt: Amount | None
    expected_detections: Amount | None


class MassShares(Result):
    """For each of mass_1_bins, its share of the mergers and of the detections."""

    population: list[Amount]
    detected: list[Amount]
    detected_error: list[Amount]


class EfficiencyAnswer(Result):
    """The fraction ξ of one population's mergers that is detected, and its sensitive volume."""

    efficiency: Annotated[Share, Field(description="The detected fraction of the mergers out to z_max")]
    error: Annotated[Amount, Field(description="One-sigma sampling error of efficiency")]
    model_error: FractionalModelError
    n_effective: Annotated[Amount, Field(description="(Σ wP)² / Σ (wP)² over the samples")]
    n_samples: int
    z_max: float
    sensitive_vt: Annotated[
        Amount | None, Field(description="Gpc³ yr; times the rate at z = 0, the expected detections")
    ]
    expected_detections: Annotated[
        Amount | None, Field(description="The number of detections that is expected; null without a rate")
    ]
    out_of_domain_fraction: Annotated[
        Share, Field(description="The share of the mergers that lies outside what each run's model was trained on")
    ]
    out_of_domain_detected_fraction: Annotated[
        Share, Field(description="The share of the detections that lies outside what each run's model was trained on")
    ]
    gradient: Annotated[
        Any,
        InJson(dict[str, Any]),
        Sometimes,
        Field(description="If asked for: ∂efficiency/∂ each number, nested as the request"),
    ]
    gradient_error: Annotated[
        Any, InJson(dict[str, Any]), Sometimes, Field(description="Each derivative's one-sigma error, nested alike")
    ]
    by_run: Annotated[dict[str, Part], Sometimes, Field(description="For a sum of runs: each run's figures")]
    by_component: Annotated[list[Part], Sometimes, Field(description="For a mixture: each component's figures")]
    binned: AnyBinned
    mass_1_shares: Annotated[
        MassShares,
        Sometimes,
        Field(description="With mass_1_bins: the share of the mergers and of the detections in each"),
    ]
    rate_estimate: AnyRateEstimate
    notes: list[Note]
    model: ModelIdentity


class EfficiencyAnswers(Result):
    """The efficiencies of a list of populations."""

    results: Annotated[list[EfficiencyAnswer], Field(description="In the order of the request's list")]
    model: ModelIdentity


class DetectionsAnswer(Result):
    """One mock catalogue: the detected binaries' true parameters, and whatever was observed of them."""

    binaries: Annotated[
        dict[str, FloatArray], InJson(dict[str, list[float]]), Field(description="Columns that /pdet accepts")
    ]
    snr: Annotated[
        FloatArray, InJson(list[Amount]), Sometimes, Field(description="With observe: each one's network SNR")
    ]
    observed: Annotated[
        dict[str, FloatArray],
        InJson(dict[str, list[float]]),
        Sometimes,
        Field(description="With observe: noisy chirp_mass_detector, mass_ratio, chi_eff and luminosity_distance_mpc"),
    ]
    posteriors: Annotated[
        list[dict[str, FloatArray]],
        InJson(list[dict[str, list[float]]]),
        Sometimes,
        Field(description="With posterior_samples: each detection's equally weighted samples, and their prior density"),
    ]
    run: Annotated[list[str], Sometimes, Field(description="For a sum of runs: the one that saw each binary")]
    component: Annotated[list[int], Sometimes, Field(description="For a mixture: each binary's part, from 0")]
    row: Annotated[list[int], Sometimes, Field(description="For a table: each binary's row, from 0")]
    group: Annotated[list[str], Sometimes, Field(description="With group_by: each binary's label")]
    n_detections: int
    efficiency: Share
    model_error: FractionalModelError
    expected_detections: Amount | None
    notes: list[Note]
    model: ModelIdentity


class DetectionsAnswers(Result):
    """A mock catalogue for each of a list of populations."""

    results: Annotated[list[DetectionsAnswer], Field(description="In the order of the request's list")]
    model: ModelIdentity


class InjectionsAnswer(Result):
    """Weighted draws that stand in for found injections: ξ = Σ f(binaries) / prior / total_generated."""

    binaries: Annotated[
        dict[str, FloatArray], InJson(dict[str, list[float]]), Field(description="Columns that /pdet accepts")
    ]
    variables: Annotated[list[str], Field(description="The columns that prior is a density in, as f must be")]
    fixed: Annotated[list[str], Field(description="Spin variables that are not drawn, and so cannot be reweighted")]
    prior: Annotated[FloatArray, InJson(list[Amount]), Field(description="The density that was drawn from, over P")]
    scramble: Annotated[
        NDArray[np.int8],
        InJson(list[int]),
        Field(description="Which of 16 independent sets each row is in. Their scatter gives the error of a sum"),
    ]
    is_broad: Annotated[
        NDArray[np.bool_], InJson(list[bool]), Field(description="Whether each row was drawn from the broad population")
    ]
    uncovered: Annotated[
        dict[str, FloatArray],
        InJson(dict[str, list[float]]),
        Field(
            description="Detectable binaries that the draws do not cover. Σ f / prior over them is the ξ that the "
            "draws would miss, for f in mass_1_source, mass_ratio, redshift and the spin variables that are not fixed"
        ),
    ]
    runs: Annotated[list[str], Field(description="The names of the model's runs")]
    has_forecast: Annotated[bool, Field(description="Whether any of them is a forecast")]
    total_generated: int
    analysis_time: Annotated[float, Field(description="The observing time in years, downtime included")]
    covers_all_spins: Annotated[bool, Field(description="Whether they reweight to uniform, isotropic spins")]
    ranges: Annotated[dict[str, list[float]], Field(description="The lowest and highest value of each column")]
    threshold: Annotated[str, Field(description="What counts as a detection")]
    cosmology: Annotated[Any, InJson(str | dict[str, Any]), Field(description="The cosmology, as it was asked for")]
    seed: int
    model_error: FractionalModelError
    notes: list[Note]
    model: ModelIdentity


# A request with a list of populations or rates gets the plural class, which holds each one's answer in `results`.
AnyEfficiency = EfficiencyAnswer | EfficiencyAnswers
AnyDetections = DetectionsAnswer | DetectionsAnswers
