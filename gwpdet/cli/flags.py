"""The commands' flags, most of which are made from the requests' fields, and their text as values."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_origin

import numpy as np
import typer
from pydantic.fields import FieldInfo

from gwpdet import requests
from gwpdet.binaries.fields import KNOWN_NAMES
from gwpdet.binaries.names import is_read, normalise
from gwpdet.cosmology import parse_cosmology
from gwpdet.errors import InvalidInputError, excerpt, suggestion
from gwpdet.io.documents import read_bins, read_option
from gwpdet.options import fields_of, plain_type, without_none
from gwpdet.schema import Schema

_MOST_REDSHIFTS = 100_000


Flags = dict[str, Any]  # by the name of the request's field, as they were typed
_Command = Callable[..., None]

# The groups of flags in a command's help.
OUTPUT = "What to write"
READING = "How to read the table"
WHERE = "Where to work"
_GROUPS: dict[type[Schema], str] = {
    requests.CommonOptions: "Observing run, thresholds, cosmology and seed",
    requests.RateOptions: "Estimating the merger rate",
    requests.ObservingOptions: "Noise and posterior samples",
    requests.TableOptions: READING,
    requests.PdetOptions: READING,
    requests.VtOptions: "Volumes and totals of a simulated catalogue",
}
_OTHER_GROUP = "What to draw and work out"
_SHORT_NAMES = {"n_detections": ["-n"]}


def option(text: str, *names: str, group: str | None = None) -> Any:
    """Return a flag with this help `text`, any `names` of its own, and its `group` in the help."""
    return typer.Option(*names, help=text, show_default=False, rich_help_panel=group)


PopulationFile = Annotated[
    Path,
    typer.Argument(help="A population's name, or a JSON or TOML file of one. Or a table of hyperposterior samples"),
]
Url = Annotated[str | None, option("Ask the service at this address, and not this process", group=WHERE)]
Renames = Annotated[
    list[str] | None,
    option("Read a column under one of our names, as ours=theirs, or ours=3 by its number; repeatable", group=READING),
]
Dropped = Annotated[list[str] | None, option("Copy this column without reading it; repeatable", group=READING)]
TableInFile = Annotated[
    str | None, option("The table to read, in an HDF5 or JSON file that has several", group=READING)
]
Weight = Annotated[
    str | None, option("The column that weights the totals; by default weight or mixture_weight", group=READING)
]


class _Spelling(NamedTuple):
    """How an option that is no single number or word is given on the command line."""

    kind: Any
    advice: str
    read: Callable[[Any, str], Any]  # from what was typed and the option's name


_IN_A_FILE = _Spelling(Path, "Name a JSON or TOML file", read_option)
_SPELLINGS = {
    "cosmology": _Spelling(str, "Write numbers as H0=67.9,Om0=0.3065", lambda text, _: parse_cosmology(text)),
    "bins": _Spelling(
        list[str],
        "Write redshift=0,0.5,1, once for each axis, or name a JSON or TOML file",
        lambda axes, _: _parse_bins(axes),
    ),
    "merger_rate_at": _Spelling(
        str, "Write 0,0.2,1 or first:last:count", lambda text, _: list(parse_redshifts(text, "--merger-rate-at"))
    ),
    "evolution": _IN_A_FILE,
    "formation": _IN_A_FILE,
    "metallicity": _IN_A_FILE,
    "star_formation": _IN_A_FILE,
    "population_models": _IN_A_FILE,
}


def with_flags_of(*asked: type[Schema], without: Collection[str] = ()) -> Callable[[_Command], _Command]:
    """Return a decorator that gives a command a flag for each option of some requests.

    The command's argument `flags` gets those that were typed. An option that has no plain type and no spelling, such as
    a population, has no flag.

    Args:
        asked: The requests whose options the command takes.
        without: Options that it does not take.
    """

    def decorate(command: _Command) -> _Command:
        signature = inspect.signature(command)
        own = [parameter for name, parameter in signature.parameters.items() if name != "flags"]
        added = [
            _flag(name, field, _group_of(name, asked))
            for name, field in fields_of(*asked, without=without).items()
            if name in _SPELLINGS or plain_type(field.annotation) is not Any
        ]

        @wraps(command)
        def with_flags(**arguments: Any) -> None:
            flags = without_none({parameter.name: arguments.pop(parameter.name) for parameter in added})
            command(flags=flags, **arguments)

        with_flags.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *added)}
        return with_flags

    return decorate


def _group_of(name: str, asked: tuple[type[Schema], ...]) -> str:
    """Return the group of the first class that declares an option."""
    bases = {base for request in asked for base in request.__mro__}
    groups = (group for base, group in _GROUPS.items() if base in bases and name in base.model_fields)
    return next(groups, _OTHER_GROUP)


def _flag(name: str, field: FieldInfo, group: str) -> inspect.Parameter:
    kind = plain_type(field.annotation)
    text = str(field.description)
    long_name = flag_name(name)
    if spelling := _SPELLINGS.get(name):
        kind = spelling.kind
        text += f". {spelling.advice}"
    elif get_origin(kind) is Literal:
        kind = str  # the request checks the word, so a mistake gets the same error as anywhere else
    elif kind is bool and field.default is None:  # its default depends on the input, so both ways can be asked for
        long_name += f"/--no-{long_name.removeprefix('--')}"
    annotation = Annotated[kind | None, option(text, long_name, *_SHORT_NAMES.get(name, []), group=group)]  # type: ignore[valid-type]
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def flag_name(name: str) -> str:
    """Return the flag for the option with this `name`."""
    return "--" + name.replace("_", "-")


def files_named_by(flags: Flags) -> list[Path]:
    """Return the files that reading these `flags` will open."""
    files = [value for value in flags.values() if isinstance(value, Path)]
    grids = _bins_file(flags.get("bins", []))
    return [*files, grids] if grids else files


def read_flags(flags: Flags) -> dict[str, Any]:
    """Return the options that these `flags` stand for, with their files read and their text parsed."""
    return {name: _SPELLINGS[name].read(typed, name) if name in _SPELLINGS else typed for name, typed in flags.items()}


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


def _bins_file(axes: list[str]) -> Path | None:
    """Return the file of grids that the values of --bins name, if they name one."""
    return Path(axes[0]) if len(axes) == 1 and Path(axes[0]).suffix.lower() in (".json", ".toml") else None


def _parse_bins(axes: list[str]) -> Any:
    if file := _bins_file(axes):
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
