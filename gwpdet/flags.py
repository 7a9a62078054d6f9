"""The flags that the commands share, and their text as values."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.binaries.names import is_read, normalise
from gwpdet.cosmology import parse_cosmology
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.tables.documents import read_bins, read_option

_MOST_REDSHIFTS = 100_000


def option(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, show_default=False)


PopulationFile = Annotated[
    Path, typer.Argument(help="JSON or TOML: a request, or just its population. Or a table of samples, or a name")
]
ModelsFile = Annotated[
    Path | None, option("JSON or TOML that names the models behind a table with gwpopulation's columns")
]
TableOutput = Annotated[Path | None, option(".csv, .tsv, .parquet or .h5; else CSV is printed", "--output", "-o")]
Url = Annotated[str | None, option("Ask the service at this address, and not this process")]
ModelFlag = Annotated[str | None, option("A name from `gwpdet models`, or a sum such as o3+o4a; by default o3")]
Far = Annotated[float | None, option("A false-alarm rate of 0.01 to 10 per year; by default the model's own")]
Snr = Annotated[float | None, option("For runs that are cut on network SNR: 8 to 12, or to 100 from asharp on")]
Draw = Annotated[int | None, option("Answer from plausible version 1 to 32 of the model")]
MinSnr = Annotated[float | None, option("Count only detections with a higher network SNR, up to 100")]
Observed = Annotated[int | None, option("How many were detected. It adds the merger rate that this implies")]
RatePrior = Annotated[
    str | None, option("For that rate: jeffreys or uniform. By default uniform only with no detection")
]
CosmologyFlag = Annotated[str | None, option("An astropy name, or H0=67.9,Om0=0.3065; by default Planck15")]
Seed = Annotated[int | None, option("By default 0")]
Samples = Annotated[int | None, option("How many binaries to draw")]
BinsFlag = Annotated[
    list[str] | None,
    option("Add VT in cells: an axis and its edges, as redshift=0,0.5,1; repeatable. Or a JSON or TOML file of grids"),
]

# For a table of binaries.
Renames = Annotated[
    list[str] | None, option("ours=theirs, for a name that we do not know, or a column's number; repeatable")
]
Dropped = Annotated[list[str] | None, option("A column to pass through without reading it; repeatable")]
ConventionFlag = Annotated[
    str | None, option("Whose bare names these are: pdet, bilby, pycbc, lvk, lalinference, rapster or cmc")
]
TableInFile = Annotated[str | None, option("Which table of an HDF5 or JSON file")]
Weight = Annotated[str | None, option("Total by this column; by default weight or mixture_weight")]
OnInvalid = Annotated[str | None, option("error (the default), or null to leave bad rows empty")]
CompasCuts = Annotated[
    bool | None,
    option(
        "Count rows with Optimistic_CE or Immediate_RLOF>CE as zero, as by default", "--compas-cuts/--no-compas-cuts"
    ),
]
Evolution = Annotated[Path | None, option("For VT: a redshift model of the merger rate, in JSON or TOML")]
Formation = Annotated[Path | None, option("For VT: the same of the rate of formation, with delay times")]
MetallicityFile = Annotated[Path | None, option("Beside --formation: the stars' metallicities, in JSON or TOML")]
StarFormationFile = Annotated[Path | None, option("In place of those two: a table in redshift and metallicity")]
MassEvolved = Annotated[float | None, option("In M☉: the stars that the simulation stands for; COSMIC's file says")]
FormationRate = Annotated[float | None, option("Of stars at z = 0, in M☉ Gpc⁻³ yr⁻¹, for the expected detections")]
GroupBy = Annotated[str | None, option("A column of labels, such as formation channels")]


def given(**flags: Any) -> dict[str, Any]:
    stated = {name: value for name, value in flags.items() if value is not None}
    return stated | ({"cosmology": parse_cosmology(stated["cosmology"])} if "cosmology" in stated else {})


def read_options(**files: Path | None) -> dict[str, Any]:
    """The options that these files hold."""
    return {name: read_option(path, name) for name, path in given(**files).items()}


def parse_renames(pairs: list[str]) -> dict[str, str]:
    renames: dict[str, str] = {}
    for pair in pairs:
        ours, _, theirs = pair.partition("=")
        if not theirs or normalise(ours) in renames:
            raise InvalidInputError(f"write ours=theirs, once for each of ours, not {excerpt(pair)}", field="--column")
        if not is_read(ours):
            hint = "; our name comes first" if is_read(theirs) else suggestion(ours, KNOWN_NAMES)
            raise InvalidInputError(f"{excerpt(ours)} is not one of our fields{hint}", field="--column")
        renames[normalise(ours)] = theirs
    return renames


def parse_redshifts(text: str, flag: str = "--redshifts") -> tuple[float, ...]:
    try:
        if ":" in text:
            first, last, count = text.split(":")
            grid = np.linspace(float(first), float(last), min(int(count), _MOST_REDSHIFTS + 1)).round(12)
        else:
            grid = np.array([float(part) for part in text.split(",")])
    except ValueError:
        grid = np.empty(0)
    if not (0 < len(grid) <= _MOST_REDSHIFTS and np.isfinite(grid).all() and grid.min() >= 0):
        message = f"give up to {_MOST_REDSHIFTS:,} redshifts of 0 or more, as 0.1,0.2,0.5 or as first:last:count"
        raise InvalidInputError(f"{message}, not {excerpt(text)}", field=flag)
    return tuple(dict.fromkeys(grid.tolist()))


def bins_file(axes: list[str] | None) -> Path | None:
    """Return the file of grids that the values of --bins name, if they name one."""
    return Path(axes[0]) if axes and len(axes) == 1 and Path(axes[0]).suffix.lower() in (".json", ".toml") else None


def parse_bins(axes: list[str]) -> Any:
    if file := bins_file(axes):
        return read_bins(file)
    bins: dict[str, list[float]] = {}
    for axis in axes:
        name, _, edges = axis.partition("=")
        if name in bins:
            raise InvalidInputError(f"names {excerpt(name)} twice", field="--bins")
        try:
            bins[name] = [float(edge) for edge in edges.split(",")]
        except ValueError:
            raise InvalidInputError(f"write an axis as redshift=0,0.5,1, not {excerpt(axis)}", field="--bins") from None
    return bins
