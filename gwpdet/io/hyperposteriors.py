"""Files of hyperposterior samples as populations: our own fits, popsummary files, and results of bilby."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gwpdet.answers import note, warn_of
from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.io.damage import errors_blaming
from gwpdet.populations.samples import MOST_ROWS

FIT_ATTRIBUTE = "gwpdet_fit"  # of a popsummary file; it holds the fit's summary as JSON
FIT_FORMAT_VERSION = 1
_LARGEST_VARIANCE = 1.0  # of ln L. The LVK releases samples from above this cut, and its users leave them out.

# For each model of gwpopulation and of the LVK's catalogue papers, the parts of a population that it gives.
_KNOWN_MODELS = {
    "SinglePeakSmoothedMassDistribution": {"mass": "gwtc3_power_law_peak"},
    "TwoPeakBrokenPowerLawSmoothedMassDistribution": {"mass": "gwtc4_broken_power_law_two_peaks"},
    "iid_spin_magnitude_beta": {"spin": "beta"},
    "iid_spin_magnitude_gaussian": {"spin": "truncated_normal"},
    "iid_spin_orientation_gaussian_isotropic": {"tilt": "gwtc3_mixture"},
    "iid_spin": {"spin": "beta", "tilt": "gwtc3_mixture"},
    "gaussian_chi_eff": {"spin": "gaussian_chi_eff"},
    "GaussianChiEffChiP": {"spin": "gaussian_chi_eff_chi_p"},
    "PowerLawRedshift": {"redshift": "power_law"},
    "MadauDickinsonRedshift": {"redshift": "madau_dickinson"},
}


def with_values(tree: Any, values: Mapping[str, Any], name: str = "") -> Any:
    """Return a copy of nested dictionaries and lists, with some of their entries set.

    Args:
        tree: A population, or other fields, as a request states them.
        values: The entries to set, by names such as "mixture.0.mass.alpha". A dictionary gains any that it lacks.
        name: That of the `tree` itself, if it lies within another.
    """
    if name in values:
        return values[name]
    prefix = f"{name}." if name else ""
    if isinstance(tree, list | tuple):
        return [with_values(item, values, f"{prefix}{place}") for place, item in enumerate(tree)]
    if not isinstance(tree, Mapping):
        return tree
    filled = {key: with_values(item, values, f"{prefix}{key}") for key, item in tree.items()}
    for full_name, value in values.items():
        parent, _, key = full_name.rpartition(".")
        if parent == name:
            filled[key] = value
    return filled


def request_for_fit(summary: Mapping[str, Any], samples: Mapping[str, Array]) -> dict[str, Any]:
    """Return a population and a rate for each sample of one of our own fits, as the fields of a request.

    Args:
        summary: The fit's summary.
        samples: Its samples, by the parameter's name.
    """
    if summary["population"] is None:
        raise InvalidInputError(
            "is the fit of a Density, whose function it does not hold; use density.at(...) for each sample"
        )
    if summary["cosmology_columns"]:
        raise InvalidInputError(
            "has a cosmology for each sample, and a request has one for all; ask for a sample at a time"
        )
    rows = _at_most_a_requests_rows(len(samples["rate"]))
    populations = []
    for row in rows:
        values = {name: float(samples[name][row]) for name in summary["population_columns"]}
        populations.append(with_values(summary["population"], values))
    request = {"population": populations, "cosmology": summary["cosmology"]}
    if np.all(samples["rate"] > 0):
        return request | {"rate": [{"value": float(rate)} for rate in samples["rate"][rows]]}
    redshift = summary["reference_redshift"]
    return request | {
        "rate": [{"value": float(rate), "redshift": redshift} for rate in samples["rate_at_reference_redshift"][rows]]
    }


def fit_summary_in(file: h5py.File) -> dict[str, Any] | None:
    """Return the summary in a `file` that one of our fits wrote, or None if it is another code's."""
    if FIT_ATTRIBUTE not in file.attrs:
        return None
    summary = json.loads(file.attrs[FIT_ATTRIBUTE])
    if summary["format_version"] > FIT_FORMAT_VERSION:
        raise InvalidInputError("was written by a later release of gwpdet; upgrade to read it")
    return summary


def popsummary_samples(file: h5py.File) -> dict[str, Array]:
    """Return the hyperposterior samples in a popsummary `file`, by the parameter's name."""
    names = _texts(file.attrs["hyperparameters"])
    return dict(zip(names, file["posterior/hyperparameter_samples"][()].T, strict=True))


def request_in_hdf5(path: Path, population_models: dict[str, Any] | None) -> dict[str, Any] | None:
    """Return the fields of a request for a popsummary file or bilby's HDF5 result, or None for any other file.

    Args:
        path: The file.
        population_models: The names of the samples' models, in case the file does not settle them.
    """
    with errors_blaming(path), h5py.File(path) as file:
        if (summary := fit_summary_in(file)) is not None:
            if population_models is not None:
                raise InvalidInputError("states its own models, so leave population_models out")
            return request_for_fit(summary, popsummary_samples(file))
        if "posterior/hyperparameter_samples" in file:
            return _request_for_samples(
                popsummary_samples(file), _texts(file.attrs.get("model_names", [])), population_models
            )
        if "posterior" in file and "priors" in file:
            samples = {name: column[()] for name, column in file["posterior"].items()}
            models = file.get("meta_data/models", [])
            recorded = [model[()] for model in models.values()] if isinstance(models, h5py.Group) else models[:]
            return _request_for_samples(samples, _texts(recorded), population_models)
    return None


def request_in_json(path: Path, document: Any, population_models: dict[str, Any] | None) -> dict[str, Any] | None:
    """Return the fields of a request for the samples in a JSON result of bilby, or None if the document is not one.

    Args:
        path: The file, for an error to name.
        document: Its parsed content.
        population_models: The names of the samples' models, in case the file does not settle them.
    """
    if not (isinstance(document, dict) and isinstance(document.get("posterior"), dict)):
        return None
    with errors_blaming(path):
        samples = {name: np.asarray(column) for name, column in document["posterior"]["content"].items()}
        models = (document.get("meta_data") or {}).get("models") or []
        recorded = list(models.values()) if isinstance(models, dict) else models
        return _request_for_samples(samples, _texts(recorded), population_models)


def _request_for_samples(
    samples: dict[str, Array], model_names: list[str], population_models: dict[str, Any] | None
) -> dict[str, Any]:
    """Return the fields of a request for another code's samples, which have gwpopulation's names."""
    models = _models_named(model_names) if population_models is None else population_models
    sample_count = len(next(iter(samples.values())))
    rows = np.arange(sample_count)
    if "variance" in samples:
        rows = np.flatnonzero(samples["variance"] < _LARGEST_VARIANCE)
        if not len(rows):
            raise InvalidInputError("has no sample in which the variance of ln L is below 1")
        if len(rows) < sample_count:
            message = f"{sample_count - len(rows):,} of {sample_count:,} samples are left out, for a variance over 1."
            warn_of([note("samples_over_variance", message)])
    rows = rows[_at_most_a_requests_rows(len(rows))]
    return {
        "population": {name: column[rows].tolist() for name, column in samples.items()},
        "population_models": models,
    }


def _models_named(model_names: list[str]) -> dict[str, str]:
    """Return our name for each part's model, from the names that a file records."""
    models: dict[str, str] = {}
    for recorded in model_names:
        if recorded.startswith("vt:"):  # gwpopulation_pipe also lists the models that it used for selection.
            continue
        name = recorded.rpartition(".")[2].rpartition(":")[2]
        if name not in _KNOWN_MODELS:
            raise InvalidInputError(
                f"names the model {excerpt(recorded)}, which we do not know; give population_models"
            )
        models |= _KNOWN_MODELS[name]
    if not {"mass", "redshift"} <= models.keys():
        raise InvalidInputError("does not say which models its samples are of; give population_models", fault="missing")
    return models


def _at_most_a_requests_rows(count: int) -> Array:
    """Return the numbers of all of `count` samples, or of as many evenly spaced ones as a request may have."""
    if count > MOST_ROWS:
        warn_of([note("samples_thinned", f"{MOST_ROWS:,} of the {count:,} samples are used, evenly spaced.")])
    return np.linspace(0, count - 1, min(count, MOST_ROWS)).round().astype(int)


def _texts(stored: Any) -> list[str]:
    return [text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in np.ravel(stored)]
