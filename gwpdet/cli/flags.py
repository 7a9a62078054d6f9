"""The commands' flags. Most are made from the fields of a request, so that an option is declared only once."""

import inspect
from collections.abc import Callable, Collection
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_origin

import typer
from pydantic.fields import FieldInfo

from gwpdet import fit_options, requests
from gwpdet.cli.flag_values import bins_file, parse_bins, parse_labels, parse_redshifts
from gwpdet.cosmology import parse_cosmology
from gwpdet.io.documents import read_option
from gwpdet.options import fields_of, plain_type, without_none
from gwpdet.schema import Schema

# The values of the flags that were typed, by the names of the request's fields. `read_flags` makes options of them.
Flags = dict[str, Any]
_Command = Callable[..., None]

# The headings under which a command's help lists its flags.
OUTPUT_GROUP = "What to write"
READING_GROUP = "How to read the table"
WHERE_GROUP = "Where to compute"
_GROUP_BY_CLASS: dict[type[Schema], str] = {
    requests.CommonOptions: "Observing run, thresholds, cosmology and seed",
    requests.RateOptions: "Estimating the merger rate",
    requests.ObservingOptions: "Noise and posterior samples",
    requests.TableOptions: READING_GROUP,
    requests.TotalsOptions: "Totals by cell and by group",
    requests.PdetOptions: "Angles that are left out, and lists of mergers",
    requests.VtOptions: "Volumes and totals of a simulated catalogue",
    fit_options.EventOptions: "Which events and samples to read",
    fit_options.FitOptions: "How to fit",
}
_DEFAULT_GROUP = "What to draw and compute"

_SHORT_NAMES = {"n_detections": ["-n"]}


def flag(help_text: str, *names: str, group: str | None = None) -> Any:
    """Return the annotation that makes a command's argument a flag.

    Args:
        help_text: What the help says of it, including any default.
        names: Its spellings, such as "--output" and "-o". By default it is named after the argument.
        group: The heading under which the help lists it.
    """
    return typer.Option(*names, help=help_text, show_default=False, rich_help_panel=group)


def flag_name(option_name: str) -> str:
    """Return the flag for an option, such as --far-threshold.

    Args:
        option_name: The name of the request's field, such as far_threshold.
    """
    return "--" + option_name.replace("_", "-")


# The arguments that several commands have, and that are no field of a request.
_POPULATION_HELP = (
    "The population: the name of a built-in one such as gwtc4_bbh, a JSON or TOML file, or a table of hyperposterior "
    "samples. A flag overrides the same option in the file"
)
_URL_HELP = "Ask the gwpdet service at this address, and compute nothing here. Any key is read from GWPDET_API_KEY"
_COLUMN_HELP = (
    "Read one of your columns under gwpdet's name for it, as in redshift=my_z. Yours may be given by its number, "
    "from 1, as in redshift=3. Repeat the flag for each column"
)
_DROP_HELP = "Ignore this column when reading the binaries, whatever its name. Repeat the flag for each column"
_GROUP_HELP = "Which table to read, in an HDF5 or JSON file that has several"
_WEIGHT_HELP = "The column of each row's weight. By default it is the one named weight, weights or mixture_weight"

PopulationFile = Annotated[Path, typer.Argument(help=_POPULATION_HELP)]
Url = Annotated[str | None, flag(_URL_HELP, group=WHERE_GROUP)]
RenamedColumns = Annotated[list[str] | None, flag(_COLUMN_HELP, group=READING_GROUP)]
DroppedColumns = Annotated[list[str] | None, flag(_DROP_HELP, group=READING_GROUP)]
TableInFile = Annotated[str | None, flag(_GROUP_HELP, group=READING_GROUP)]
WeightColumn = Annotated[str | None, flag(_WEIGHT_HELP, group=READING_GROUP)]


class _Spelling(NamedTuple):
    """How to type an option that is more than one number, word or switch.

    Attributes:
        flag_type: The type that Typer gives the flag's value.
        advice: A sentence that is added to the option's help.
        read: A function from the flag's value and the option's name to the option's value.
    """

    flag_type: Any
    advice: str
    read: Callable[[Any, str], Any]


_IN_A_FILE = _Spelling(Path, "Name a JSON or TOML file", read_option)
_SPELLINGS = {
    "cosmology": _Spelling(
        flag_type=str,
        advice="Write numbers as H0=67.9,Om0=0.3065",
        read=lambda text, _: parse_cosmology(text),
    ),
    "bins": _Spelling(
        flag_type=list[str],
        advice="Write redshift=0,0.5,1 and repeat the flag for each axis, or name a JSON or TOML file",
        read=lambda axes, _: parse_bins(axes),
    ),
    "merger_rate_at": _Spelling(
        flag_type=str,
        advice="Write 0,0.2,1, or first:last:count for even steps",
        read=lambda text, name: list(parse_redshifts(text, flag_name(name))),
    ),
    "evolution": _IN_A_FILE,
    "formation": _IN_A_FILE,
    "metallicity": _IN_A_FILE,
    "star_formation": _IN_A_FILE,
    "population_models": _IN_A_FILE,
    "event_table": _Spelling(Path, "Name the file", lambda path, _: path),
    "injections": _Spelling(Path, "Name the file", lambda path, _: path),
    "exclude": _Spelling(
        flag_type=list[str],
        advice="Put commas between them, or repeat the flag",
        read=lambda lists, _: [name.strip() for names in lists for name in names.split(",")],
    ),
    "label": _Spelling(
        flag_type=list[str],
        advice="Write C01:Mixed for all, or GW190412=C01:IMRPhenomXPHM and repeat the flag",
        read=lambda labels, _: parse_labels(labels),
    ),
}


def with_flags_of(*request_types: type[Schema], without: Collection[str] = ()) -> Callable[[_Command], _Command]:
    """Return a decorator that gives a command a flag for each option of some requests.

    The command must have an argument `flags`, which receives those that were typed. An option gets no flag if it has
    neither a plain type nor an entry in `_SPELLINGS`, as is so for a population.

    Args:
        request_types: The requests whose options the command takes.
        without: The names of options that it does not take.
    """

    def decorate(command: _Command) -> _Command:
        signature = inspect.signature(command)
        declared = [parameter for parameter in signature.parameters.values() if parameter.name != "flags"]
        generated = []
        for name, field in fields_of(*request_types, without=without).items():
            if name in _SPELLINGS or plain_type(field.annotation) is not Any:
                generated.append(_parameter_for(name, field, _help_group(name, request_types)))

        @wraps(command)
        def with_flags(**arguments: Any) -> None:
            values = {parameter.name: arguments.pop(parameter.name) for parameter in generated}
            command(flags=without_none(values), **arguments)

        # Typer finds a command's flags in its signature and its annotations.
        parameters = [*declared, *generated]
        with_flags.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return with_flags

    return decorate


def _help_group(option_name: str, request_types: tuple[type[Schema], ...]) -> str:
    """Return an option's heading in the help, which is that of the first base of these requests that has it."""
    for base, group in _GROUP_BY_CLASS.items():
        is_inherited = any(issubclass(request_type, base) for request_type in request_types)
        if is_inherited and option_name in base.model_fields:
            return group
    return _DEFAULT_GROUP


def _parameter_for(option_name: str, field: FieldInfo, group: str) -> inspect.Parameter:
    """Return the parameter from which Typer makes an option's flag. Its value is None if the flag is not typed."""
    flag_type = plain_type(field.annotation)
    help_text = str(field.description)
    long_name = flag_name(option_name)

    if spelling := _SPELLINGS.get(option_name):
        flag_type = spelling.flag_type
        help_text = f"{help_text.removesuffix('.')}. {spelling.advice}"
    elif get_origin(flag_type) is Literal:
        # The request checks the word, so a mistake gets the same error as it does in Python or over HTTP.
        flag_type = str
    elif flag_type is bool and field.default is None:
        # The default depends on the input, so the user must be able to ask for either value.
        long_name = f"{long_name}/{flag_name('no_' + option_name)}"

    typer_flag = flag(help_text, long_name, *_SHORT_NAMES.get(option_name, []), group=group)
    annotation = Annotated[flag_type | None, typer_flag]  # type: ignore[valid-type]
    return inspect.Parameter(option_name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)


def files_named_by(flags: Flags) -> list[Path]:
    """Return the files that `read_flags` will open.

    Args:
        flags: The flags that were typed.
    """
    files = [value for value in flags.values() if isinstance(value, Path)]
    if file_of_bins := bins_file(flags.get("bins", [])):
        files.append(file_of_bins)
    return files


def read_flags(flags: Flags) -> dict[str, Any]:
    """Return the options that some flags stand for, with their files read and their text parsed.

    Args:
        flags: The flags that were typed.
    """
    options = {}
    for name, value in flags.items():
        spelling = _SPELLINGS.get(name)
        options[name] = spelling.read(value, name) if spelling else value
    return options
