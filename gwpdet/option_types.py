"""The options of each method, for editors. `make openapi` writes this file from requests.py."""

from typing import Any, Literal, TypedDict


class PredictKeywords(TypedDict, total=False):
    model: str | None
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    min_snr: float | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    convention: Literal["pdet", "bilby", "pycbc", "lvk", "rapster", "cmc", "lalinference"] | None
    on_invalid: Literal["error", "null"] | None
    compas_cuts: bool | None
    fill: Literal["average", "draw"] | None
    first_row: int | None


class EvaluateKeywords(TypedDict, total=False):
    model: str | None
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    min_snr: float | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    convention: Literal["pdet", "bilby", "pycbc", "lvk", "rapster", "cmc", "lalinference"] | None
    on_invalid: Literal["error", "null"] | None
    compas_cuts: bool | None
    bins: Any
    group_by: str | None
    partial_sums: bool | None
    fill: Literal["average", "draw"] | None
    first_row: int | None
    details: bool | None
    duration_yr: float | None
    totals: bool | None


class VtKeywords(TypedDict, total=False):
    model: str | None
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    min_snr: float | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    convention: Literal["pdet", "bilby", "pycbc", "lvk", "rapster", "cmc", "lalinference"] | None
    on_invalid: Literal["error", "null"] | None
    compas_cuts: bool | None
    bins: Any
    group_by: str | None
    partial_sums: bool | None
    n_observed: int | None
    rate_prior: Literal["jeffreys", "uniform"] | None
    evolution: Any
    formation: Any
    metallicity: Any
    star_formation: Any
    mass_evolved: float | None
    formation_rate: float | None
    merger_rate_at: Any


class EfficiencyKeywords(TypedDict, total=False):
    model: str | None
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    min_snr: float | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    population: Any
    hyperparameters: Any
    population_models: Any
    rate: Any
    n_observed: int | None
    rate_prior: Literal["jeffreys", "uniform"] | None
    method: Literal["importance", "direct", "hybrid"] | None
    n_samples: int | None
    gradient: bool | None
    mass_1_bins: Any
    bins: Any


class DetectionsKeywords(TypedDict, total=False):
    model: str | None
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    min_snr: float | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    population: Any
    hyperparameters: Any
    population_models: Any
    rate: Any
    observe: bool | None
    posterior_samples: int | None
    error_scale: float | None
    n_detections: int | None
    convention: Literal["pdet", "bilby", "pycbc", "lvk", "rapster", "cmc", "lalinference"] | None
    on_invalid: Literal["error", "null"] | None
    compas_cuts: bool | None
    group_by: str | None
    evolution: Any
    formation: Any
    metallicity: Any
    star_formation: Any
    mass_evolved: float | None
    formation_rate: float | None
    duration_yr: float | None


class InjectionsKeywords(TypedDict, total=False):
    model: str | None
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    min_snr: float | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    population: Any
    hyperparameters: Any
    population_models: Any
    broad_share: float | None
    angles: bool | None
    method: Literal["importance", "direct", "hybrid"] | None
    n_samples: int | None


class CheckKeywords(TypedDict, total=False):
    model: str | None
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    population: Any
    hyperparameters: Any
    population_models: Any


class LoadEventsKeywords(TypedDict, total=False):
    event_table: Any
    far_threshold: float | None
    exclude: Any
    label: Any
    distance_prior: Literal["euclidean", "comoving"] | None
    max_samples: int | None
    seed: int | None


class FitKeywords(TypedDict, total=False):
    model: str | None
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    min_snr: float | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    max_variance: float | None
    model_error: bool | None
    injections: Any
    effective_samples: int | None
    max_calls: int | None


class JaxEmulatorKeywords(TypedDict, total=False):
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    min_snr: float | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    rate: Any
    n_observed: int | None
    rate_prior: Literal["jeffreys", "uniform"] | None
    method: Literal["importance", "direct", "hybrid"] | None
    n_samples: int | None
    gradient: bool | None
    mass_1_bins: Any
    bins: Any


class JaxAnswerKeywords(TypedDict, total=False):
    model: str | None
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    min_snr: float | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    population: Any
    population_models: Any
    rate: Any
    n_observed: int | None
    rate_prior: Literal["jeffreys", "uniform"] | None
    method: Literal["importance", "direct", "hybrid"] | None
    n_samples: int | None
    gradient: bool | None
    mass_1_bins: Any
    bins: Any


class SelectionFunctionKeywords(TypedDict, total=False):
    model: str | None
    far_threshold: float | None
    snr_threshold: float | None
    model_draw: int | None
    min_snr: float | None
    range_scale: float | None
    observing_time_yr: float | None
    cosmology: Any
    seed: int | None
    rate: Any
    n_observed: int | None
    rate_prior: Literal["jeffreys", "uniform"] | None
    method: Literal["importance", "direct", "hybrid"] | None
    n_samples: int | None
    gradient: bool | None
    mass_1_bins: Any
    bins: Any
    broad_share: float | None
