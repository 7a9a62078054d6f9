"""The steps that several subcommands take: choosing what answers, checking outputs, and reading a population."""

import warnings
from collections.abc import Collection
from functools import cache
from pathlib import Path
from typing import Any

from gwpdet.answers import Note, distinct_notes, note
from gwpdet.cli.flags import Flags, files_named_by
from gwpdet.client import Client
from gwpdet.console import say
from gwpdet.emulator import Emulator
from gwpdet.errors import AssumptionWarning, InvalidInputError
from gwpdet.interface import Interface
from gwpdet.io.documents import read_request
from gwpdet.io.files import require_safe_outputs
from gwpdet.network.store import ModelStore
from gwpdet.populations.reference import REFERENCE_POPULATIONS


@cache  # A Dask worker calls this for each task, and should load the models only once.
def open_backend(url: str | None) -> Interface:
    """Return what answers a command's requests.

    Args:
        url: The address of a gwpdet service, or None to compute in this process.
    """
    return Client(url) if url else Emulator()


def say_notes(notes: list[Note]) -> None:
    """Print each of an answer's notes once, on standard error.

    Args:
        notes: The notes, among which there may be repeats.
    """
    for one in distinct_notes(notes):
        say(f"note ({one.code}): {one.message}")


def check_outputs(
    outputs: dict[str, Path | None],
    files: list[Path | None],
    flags: Flags,
    url: str | None,
    *,
    folder_flag: str | None = None,
) -> None:
    """Raise an error if an output cannot be written, or would replace an input. Call it before any work.

    Args:
        outputs: The path that each flag for an output names, or None. Standard output is always checked too.
        files: The command's main inputs, of which any may be None.
        flags: The flags that were typed, some of which name other inputs.
        url: The address of the service, if one is asked. Without one, the files of the models are inputs too.
        folder_flag: The one flag, if any, whose output is a folder.
    """
    inputs = [*files, *files_named_by(flags)]
    if not url:
        inputs.extend(ModelStore().folders().values())
    require_safe_outputs(outputs, inputs, folder_flag=folder_flag)


def pop_options(options: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Remove some options from a dictionary, and return them.

    Args:
        options: The options by name. It is changed in place.
        names: The names of those to remove. Any that are absent are skipped.
    """
    present = [name for name in options if name in names]
    return {name: options.pop(name) for name in present}


def population_request_fields(file: Path | None, options: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a request about a population, ready to be parsed.

    Args:
        file: A file of the population, or the name of a reference population. A file of that name wins.
        options: The options from the command line, which override any in the file.
    """
    options = dict(options)
    population_models = options.pop("population_models", None)
    is_reference_name = file is not None and str(file) in REFERENCE_POPULATIONS and not file.is_file()

    if file is not None and not is_reference_name:
        with warnings.catch_warnings(record=True, action="always", category=AssumptionWarning) as caught:
            fields = read_request(file, population_models)
        for warning in caught:
            code, _, message = str(warning.message).partition(": ")
            say_notes([note(code, message)])
        return fields | options
    if population_models is not None:
        raise InvalidInputError("needs a table of samples beside it", field="--population-models")
    if is_reference_name:
        return {"population": str(file)} | options
    return options
