"""`gwpdet injections`: weighted draws that another code reads as found injections."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gwpdet.cli.common import check_outputs, open_backend, pop_options, population_request_fields, say_notes
from gwpdet.cli.flags import OUTPUT_GROUP, Flags, Url, flag, read_flags, with_flags_of
from gwpdet.injections.layouts import encode_injections, require_writable, write_injections
from gwpdet.requests import EfficiencyRequest, InjectionsRequest

_FILE_HELP = (
    "The population to concentrate the draws on: the name of a built-in one, or a JSON or TOML file. "
    "By default it is broad_bbh"
)
_OUTPUT_HELP = "Write the injections to this .h5 or .json file. Without it, they are printed as JSON"
_LAYOUT_HELP = "Whose file layout to write: gwpopulation (the default), lvk_gwtc4, lvk_o3, icarogw, gwcosmo or chimera"
_NO_SPINS_HELP = "Write the draws' prior in masses and distance alone, for a fit that does not model the spins"


@with_flags_of(InjectionsRequest)
def injections(
    file: Annotated[Path | None, typer.Argument(help=_FILE_HELP)] = None,
    *,
    flags: Flags,
    output: Annotated[Path | None, flag(_OUTPUT_HELP, "--output", "-o", group=OUTPUT_GROUP)] = None,
    layout: Annotated[str, flag(_LAYOUT_HELP, group=OUTPUT_GROUP)] = "gwpopulation",
    no_spins: Annotated[bool, flag(_NO_SPINS_HELP, "--no-spins", group=OUTPUT_GROUP)] = False,
    url: Url = None,
) -> None:
    """Write a file of found injections, for the selection effects in another code's population fit.

    The injections are random binaries, each weighted by its probability of detection.

    Example: gwpdet injections --model gwtc4 --layout lvk_gwtc4 -o injections.h5
    """
    check_outputs({"-o": output}, [file], flags, url)
    require_writable(output, layout)

    fields = population_request_fields(file, read_flags(flags))
    # The same file may serve `gwpdet efficiency`, whose own options do not shape the draws.
    efficiency_only = EfficiencyRequest.model_fields.keys() - InjectionsRequest.model_fields.keys()
    pop_options(fields, efficiency_only)
    answer = open_backend(url).answer_injections(InjectionsRequest.parse(fields))

    if output:
        notes = write_injections(answer, output, layout, spins=not no_spins)
    else:
        content, notes = encode_injections(answer, layout, as_json=True, spins=not no_spins)
        sys.stdout.buffer.write(content)
    say_notes(notes)
