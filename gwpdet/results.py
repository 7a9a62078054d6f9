"""The fields of each answer. These classes type the Python results, and the service's schema is made from them."""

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
    """The type that a NumPy column has on the wire."""

    kind: Any


class Sometimes:
    """Marks a field that is there only where its description says."""


Column = NDArray[np.float64]  # NaN is JSON's null
Share = Annotated[float, Field(ge=0, le=1)]
Amount = Annotated[float, Field(ge=0)]
ModelError = Annotated[
    Amount | None,
    Field(description="The scatter of its logarithm over model_draw; null with no draws, or where they tell nothing"),
]


class Result(Answer):
    """An `Answer` whose keys are declared."""

    @classmethod
    def of(cls, content: dict[str, Any]) -> Self:
        """From parsed JSON. Keys that a newer service has added are kept."""
        kinds = declared_fields(cls)
        return cls({name: _typed(kinds.get(name), value) for name, value in content.items()})


@cache
def declared_fields(result: type[Answer]) -> dict[str, Any]:
    return get_type_hints(result, include_extras=True)


def _typed(kind: Any, value: Any) -> Any:
    container, inner = get_origin(kind), get_args(kind)
    if container is Annotated:
        return _typed(inner[0], value)
    if container is UnionType and isinstance(value, dict | list):  # one answer, or a list of them
        return _typed(inner[isinstance(value, list)], value)
    if container is list:
        return [_typed(inner[0], item) for item in value] if value and isinstance(value[0], dict) else value
    if container is dict:
        return Answer({name: _typed(inner[1], item) for name, item in value.items()})
    if kind == Column:
        return np.asarray(value, dtype=float)
    if isinstance(kind, type) and issubclass(kind, Answer):
        return kind.of(value) if issubclass(kind, Result) else kind(value)
    return as_answer(value)


class ModelIdentity(Result):
    """What gave an answer: the observing-run model, the options that vary it, and the release of gwpdet."""

    name: str
    version: str
    sha256: Annotated[str, Field(description="Covers everything in the model that can change an answer")]
    gwpdet_version: Annotated[str, Field(description="The release of gwpdet that answered")]
    far_threshold: Annotated[float, Sometimes, Field(description="Each of these four is there if it was asked for")]
    snr_threshold: Annotated[float, Sometimes]
    model_draw: Annotated[int, Sometimes]
    min_snr: Annotated[float, Sometimes]

    @classmethod
    def in_this_release(cls, identity: Answer) -> Self:
        """Return a model's `identity`, with the release of gwpdet beside it."""
        return cls(identity, gwpdet_version=VERSION)


InDomain = Annotated[
    NDArray[np.bool_], InJson(list[bool]), Field(description="Whether the model was trained on such binaries")
]


class PdetAnswer(Result):
    pdet: Annotated[
        Column,
        InJson(list[Share | None]),
        Field(description="One for each binary; null below the searches' lightest template, or under on_invalid"),
    ]
    in_domain: InDomain
    luminosity_distance_mpc: Annotated[
        Column,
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
    notes: list[Note]
    model: ModelIdentity


class Binned(Result):
    """Lists nested in the order of the axes."""

    axes: dict[str, list[float]]
    sensitive_vt: Annotated[list[Any], Field(description="Gpc³ yr: the part of the whole that lies in each cell")]
    error: Annotated[list[Any], Field(description="Gpc³ yr")]
    model_error: list[Any]
    efficiency: Annotated[
        list[Any], Sometimes, Field(description="For a population: the part of its efficiency that lies in each cell")
    ]
    efficiency_error: Annotated[list[Any], Sometimes]
    expected_detections: Annotated[list[Any], Sometimes, Field(description="For a table, with mass_evolved")]
    expected_detections_error: Annotated[list[Any], Sometimes]


AnyBinned = Annotated[Binned | list[Binned], Sometimes, Field(description="With bins; a list of grids gives a list")]


class RateEstimate(Result):
    """Quantiles of the posterior of the merger rate at z = 0, in Gpc⁻³ yr⁻¹. They include model_error."""

    median: Amount
    low: Annotated[Amount, Field(description="At 5%")]
    high: Annotated[Amount, Field(description="At 95%")]
    upper_limit: Annotated[Amount, Field(description="At 90%")]


AnyRateEstimate = Annotated[RateEstimate, Sometimes, Field(description="With n_observed")]


class RunTotals(Result):
    """Sums over a table's rows. With no column weight, each row counts as one. partial_sums takes their place."""

    total: Annotated[float, Sometimes, Field(description="Σ weight × sensitive_vt, in Gpc³ yr")]
    total_error: Annotated[
        Amount, Sometimes, Field(description="The table's own sampling error, √Σ (weight × sensitive_vt)²")
    ]
    n_effective: Annotated[Amount, Sometimes, Field(description="(total / total_error)²")]
    total_model_error: Annotated[ModelError, Sometimes]
    expected_detections: Annotated[float, Sometimes, Field(description="With mass_evolved")]
    expected_detections_error: Annotated[Amount, Sometimes, Field(description="Its sampling error")]


class CatalogueTotals(RunTotals):
    by_run: Annotated[dict[str, RunTotals], Sometimes, Field(description="For a sum of runs")]
    merger_rate: Annotated[
        list[float], Sometimes, Field(description="At merger_rate_at; in Gpc⁻³ yr⁻¹ with mass_evolved")
    ]
    merger_rate_error: Annotated[list[Amount], Sometimes, Field(description="Its sampling error")]
    binned: AnyBinned


class VtAnswer(CatalogueTotals):
    sensitive_vt: Annotated[
        Column, InJson(list[Amount | None]), Field(description="Gpc³ yr; null wherever pdet would be")
    ]
    model_error: Annotated[Column, InJson(list[ModelError])]
    in_domain: InDomain
    by_group: Annotated[dict[str, CatalogueTotals], Sometimes, Field(description="With group_by: by each label")]
    rate_estimate: AnyRateEstimate
    partial_sums: Annotated[
        Any,
        InJson(dict[str, Any]),
        Sometimes,
        Field(description="If asked for. Their layout may change between releases"),
    ]
    total_by_draw: Annotated[
        list[float],
        Sometimes,
        Field(description="An estimate of the total for each model_draw, to add up across requests"),
    ]
    notes: list[Note]
    model: ModelIdentity


class Part(Result):
    """The figures of one part of a sum, as if it had been asked for alone."""

    efficiency: Share
    error: Amount
    model_error: ModelError
    sensitive_vt: Amount | None
    expected_detections: Amount | None


class MassShares(Result):
    """For each of mass_1_bins, its share of the mergers and of the detections."""

    population: list[Amount]
    detected: list[Amount]
    detected_error: list[Amount]


class EfficiencyAnswer(Result):
    efficiency: Annotated[Share, Field(description="The detected fraction of the mergers out to z_max")]
    error: Annotated[Amount, Field(description="One-sigma sampling error of efficiency")]
    model_error: ModelError
    n_effective: Annotated[Amount, Field(description="(Σ wP)² / Σ (wP)² over the samples")]
    n_samples: int
    z_max: float
    sensitive_vt: Annotated[
        Amount | None, Field(description="Gpc³ yr; times the rate at z = 0, the expected detections")
    ]
    expected_detections: Annotated[Amount | None, Field(description="Null without a rate")]
    out_of_domain_fraction: Annotated[
        Share, Field(description="Of the mergers, outside what each run's model was trained on")
    ]
    out_of_domain_detected_fraction: Annotated[Share, Field(description="The same, of the detections")]
    gradient: Annotated[
        Any,
        InJson(dict[str, Any]),
        Sometimes,
        Field(description="If asked for: ∂efficiency/∂ each number, nested as the request"),
    ]
    gradient_error: Annotated[
        Any, InJson(dict[str, Any]), Sometimes, Field(description="Each derivative's one-sigma error, nested alike")
    ]
    by_run: Annotated[dict[str, Part], Sometimes, Field(description="For a sum of runs")]
    by_component: Annotated[list[Part], Sometimes, Field(description="For a mixture")]
    binned: AnyBinned
    mass_1_shares: Annotated[MassShares, Sometimes, Field(description="With mass_1_bins")]
    rate_estimate: AnyRateEstimate
    notes: list[Note]
    model: ModelIdentity


class EfficiencyAnswers(Result):
    results: Annotated[list[EfficiencyAnswer], Field(description="In the order of the request's list")]
    model: ModelIdentity


class DetectionsAnswer(Result):
    binaries: Annotated[
        dict[str, Column], InJson(dict[str, list[float]]), Field(description="Columns that /pdet accepts")
    ]
    snr: Annotated[Column, InJson(list[Amount]), Sometimes, Field(description="With observe: each one's network SNR")]
    observed: Annotated[
        dict[str, Column],
        InJson(dict[str, list[float]]),
        Sometimes,
        Field(description="With observe: noisy chirp_mass_detector, mass_ratio, chi_eff and luminosity_distance_mpc"),
    ]
    posteriors: Annotated[
        list[dict[str, Column]],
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
    model_error: ModelError
    expected_detections: Amount | None
    notes: list[Note]
    model: ModelIdentity


class DetectionsAnswers(Result):
    results: Annotated[list[DetectionsAnswer], Field(description="In the order of the request's list")]
    model: ModelIdentity


class InjectionsAnswer(Result):
    """Weighted draws that stand in for found injections: ξ = Σ f(binaries) / prior / total_generated."""

    binaries: Annotated[
        dict[str, Column], InJson(dict[str, list[float]]), Field(description="Columns that /pdet accepts")
    ]
    variables: Annotated[list[str], Field(description="The columns that prior is a density in, as f must be")]
    fixed: Annotated[list[str], Field(description="Spin variables that are not drawn, and so cannot be reweighted")]
    prior: Annotated[Column, InJson(list[Amount]), Field(description="The density that was drawn from, over P")]
    scramble: Annotated[
        NDArray[np.int8],
        InJson(list[int]),
        Field(description="Which of 16 independent sets each row is in. Their scatter gives the error of a sum"),
    ]
    is_broad: Annotated[NDArray[np.bool_], InJson(list[bool]), Field(description="Drawn from the broad population")]
    uncovered: Annotated[
        dict[str, Column],
        InJson(dict[str, list[float]]),
        Field(
            description="Detectable binaries that the draws do not cover. Σ f / prior over them is the ξ that the "
            "draws would miss, for f in mass_1_source, mass_ratio, redshift and the spin variables that are not fixed"
        ),
    ]
    runs: Annotated[list[str], Field(description="The names of the model's runs")]
    has_forecast: Annotated[bool, Field(description="Whether any of them is a forecast")]
    total_generated: int
    analysis_time: Annotated[float, Field(description="Years, downtime included")]
    covers_all_spins: Annotated[bool, Field(description="Whether they reweight to uniform, isotropic spins")]
    ranges: Annotated[dict[str, list[float]], Field(description="The lowest and highest value of each column")]
    threshold: Annotated[str, Field(description="What counts as a detection")]
    cosmology: Annotated[Any, InJson(str | dict[str, Any]), Field(description="As it was asked for")]
    seed: int
    model_error: ModelError
    notes: list[Note]
    model: ModelIdentity


# A request with a list has `results`.
AnyEfficiency = EfficiencyAnswer | EfficiencyAnswers
AnyDetections = DetectionsAnswer | DetectionsAnswers
