"""Reading the analysis of one event from a file of PESummary's, as the LVK releases them, or from a result of bilby."""

import gzip
import json
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gwpdet.arrays import Array
from gwpdet.errors import InvalidInputError, excerpt
from gwpdet.inference.events.bilby_priors import BilbyPrior, parse_priors
from gwpdet.inference.events.prior_densities import NAMED_DISTANCE_PRIORS, DistancePrior, stated_distance_prior

# Real files have about 150 columns, and only these are read.
_COLUMNS = (
    *("mass_1", "mass_2", "chirp_mass", "total_mass", "mass_ratio", "luminosity_distance", "weights"),
    *(pattern.format(body) for body in (1, 2) for pattern in ("a_{}", "tilt_{}", "cos_tilt_{}", "chi_{}", "spin_{}z")),
)
# The analyses that the LVK's population papers use, best first. GWTC-4's labels start with C00.
_USUAL_LABELS = (
    r"C00:NRSur7dq4",
    r"C\d\d:Mixed",
    r"C\d\d:Mixed:HighSpin",
    r"C\d\d:IMRPhenomXPHM-SpinTaylor(:HighSpin)?",
    r"C\d\d:IMRPhenomXPHM(:HighSpin)?",
    r"C\d\d:IMRPhenomPv2[_-]NRTidal\w*:HighSpin",
)
_GWTC4_NAME = "-combined_PEDataRelease"


@dataclass(frozen=True)
class Analysis:
    """One analysis of an event, as its file has it.

    Args:
        label: Its name within the file.
        samples: The columns that a fit may need, under bilby's names. Masses are in the detector frame.
        priors: The priors on masses and spins that the file states. Those of the LVK's releases are left out.
        distance_prior: The prior on distance, or None if the file does not settle it.
    """

    label: str
    samples: dict[str, Array]
    priors: dict[str, BilbyPrior]
    distance_prior: DistancePrior | None


def read_analysis(path: Path, label: str | None) -> Analysis | None:
    """Return an analysis from the file at `path`, or None if the file is neither PESummary's nor bilby's.

    Args:
        path: An HDF5 or JSON file.
        label: Which of a PESummary file's analyses to read. By default it is the LVK's own choice.
    """
    if path.name.lower().endswith((".json", ".json.gz")):
        return _from_bilby_json(path, label)
    if not h5py.is_hdf5(path):
        return None
    with h5py.File(path) as file:
        labels = [name for name, node in file.items() if isinstance(node, h5py.Group) and "posterior_samples" in node]
        if labels:
            return _from_pesummary(file, path.name, labels, _chosen_label(labels, label))
        if "posterior" in file and "priors" in file:
            samples = _columns_in(file["posterior"], lambda name: file["posterior"][name][()])
            return _from_bilby(_text(file["label"][()]), samples, json.loads(_text(file["priors"][()])), label)
    return None


def release_rank(path: Path) -> tuple[float, bool] | None:
    """Return what orders the LVK's files of one event, or None if the name of `path` is not of one of its releases.

    A later release ranks higher. Within one, the `_nocosmo` file does, because the other holds a subset of its samples.
    """
    if "PEDataRelease" not in path.name:
        return None
    release = re.search(r"GWTC-?(\d+)(?:[p.](\d+))?", path.name)
    number = 4.0 if _GWTC4_NAME in path.name else 0.0
    if release:
        number = float(f"{release[1]}.{release[2] or 0}")
    return number, _distance_prior_in_name(path.name) == NAMED_DISTANCE_PRIORS["euclidean"]


def _chosen_label(labels: list[str], label: str | None) -> str:
    listed = ", ".join(map(excerpt, labels))
    if label is not None:
        if label not in labels:
            raise InvalidInputError(f"has no analysis with the label {excerpt(label)}, only {listed}")
        return label
    if len(labels) == 1:
        return labels[0]
    for pattern in _USUAL_LABELS:
        matching = [name for name in labels if re.fullmatch(pattern, name)]
        if len(matching) == 1:
            return matching[0]
    raise InvalidInputError(f"has several analyses, and none that the LVK would choose; give label, as one of {listed}")


def _from_pesummary(file: h5py.File, file_name: str, labels: list[str], label: str) -> Analysis:
    table = file[label]["posterior_samples"]
    if not isinstance(table, h5py.Dataset) or not table.dtype.names:
        raise InvalidInputError(f"its samples for {excerpt(label)} are not one table with named columns")
    rows = table.fields([name for name in _COLUMNS if name in table.dtype.names])[()]
    samples = _columns_in(rows.dtype.names, rows.__getitem__)

    # The `_cosmo` samples were reweighted after sampling, so the priors that the file keeps are no longer theirs.
    if named_prior := _distance_prior_in_name(file_name):
        return Analysis(label, samples, {}, named_prior)

    priors = _stored_priors(file[label])
    if not priors and "Mixed" in label:
        distance_prior = _shared_distance_prior([_stored_priors(file[sibling]) for sibling in labels])
    else:
        distance_prior = stated_distance_prior(priors)

    if _GWTC4_NAME in file_name:
        return Analysis(label, samples, {}, distance_prior or NAMED_DISTANCE_PRIORS["comoving"])
    if label.startswith("C01:") and distance_prior == NAMED_DISTANCE_PRIORS["euclidean"]:
        distance_prior = None  # It may be a `_cosmo` file of GWTC-3 that has been renamed.
    return Analysis(label, samples, priors, distance_prior)


def _distance_prior_in_name(file_name: str) -> DistancePrior | None:
    ending = re.search(r"_(no)?cosmo(?![A-Za-z])", file_name)
    if ending is None:
        return None
    return NAMED_DISTANCE_PRIORS["euclidean" if ending[1] else "comoving"]


def _stored_priors(analysis: h5py.Group) -> dict[str, BilbyPrior]:
    stored = analysis.get("priors/analytic")
    if not isinstance(stored, h5py.Group):
        return {}
    return parse_priors({name: _text(node[()]) for name, node in stored.items() if isinstance(node, h5py.Dataset)})


def _shared_distance_prior(priors_by_analysis: list[dict[str, BilbyPrior]]) -> DistancePrior | None:
    """Return the prior on distance of the analyses that a Mixed one was made from, if they agree on it."""
    stated = [prior for prior in map(stated_distance_prior, priors_by_analysis) if prior is not None]
    return stated[0] if len({prior.name for prior in stated}) == 1 else None


def _from_bilby_json(path: Path, label: str | None) -> Analysis | None:
    content = path.read_bytes()
    result = json.loads(gzip.decompress(content) if path.suffix.lower() == ".gz" else content)
    if not (isinstance(result, dict) and "posterior" in result):
        return None
    posterior = result["posterior"]["content"]
    samples = _columns_in(posterior, posterior.__getitem__)
    return _from_bilby(str(result.get("label")), samples, result.get("priors") or {}, label)


def _from_bilby(name: str, samples: dict[str, Array], recorded_priors: dict[str, Any], label: str | None) -> Analysis:
    priors = parse_priors(recorded_priors)
    return Analysis(_chosen_label([name], label), samples, priors, stated_distance_prior(priors))


def _columns_in(names: Collection[str], read: Callable[[str], Any]) -> dict[str, Array]:
    return {name: np.asarray(read(name), dtype=float) for name in _COLUMNS if name in names}


def _text(stored: Any) -> str:
    """Return an HDF5 dataset's value as text. PESummary stores a single string as an array of one."""
    value = np.ravel(stored)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
