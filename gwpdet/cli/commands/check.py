"""`gwpdet check`: how a model's sensitive volume compares with that of real injections."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from gwpdet.cli.common import check_outputs, pop_options, population_request_fields, say_notes
from gwpdet.cli.flags import OUTPUT_GROUP, Flags, flag, read_flags, with_flags_of
from gwpdet.console import say
from gwpdet.injections.check import check_file
from gwpdet.injections.check_report import check_report
from gwpdet.io.files import write_json, written_together
from gwpdet.io.pictures import require_drawable, save_figure
from gwpdet.network.store import ModelStore
from gwpdet.requests import CheckRequest, EfficiencyRequest

_FILE_HELP = "An HDF5 file of real injections, in one of the LVK's layouts"
_POPULATION_HELP = (
    "The population to reweight the injections to: the name of a built-in one, or a JSON or TOML file. "
    "By default it is gwtc4_bbh"
)
_SUMMARY_HELP = "Write every figure of the check to this JSON file"
_PLOT_HELP = "Draw the check in this .png, .pdf or .svg file"
_DOTS_PER_INCH = 300


@with_flags_of(CheckRequest, without=["min_snr", "population_models"])
def check(
    file: Annotated[Path, typer.Argument(help=_FILE_HELP)],
    *,
    flags: Flags,
    population: Annotated[Path | None, flag(_POPULATION_HELP)] = None,
    summary: Annotated[Path | None, flag(_SUMMARY_HELP, group=OUTPUT_GROUP)] = None,
    plot: Annotated[Path | None, flag(_PLOT_HELP, group=OUTPUT_GROUP)] = None,
) -> None:
    """Compare a model's sensitive volume-time (VT) with that of a file of real injections, and say if they agree.

    It prints the model's VT over the file's: for the whole population, in bins, and as the rate's slope κ changes.

    Example: gwpdet check samples-rpo4a.hdf --model o4a --population gwtc4_bbh --summary check.json --plot check.png
    """
    check_outputs({"--summary": summary, "--plot": plot}, [file], flags | {"population": population}, url=None)
    if plot:
        require_drawable(plot)

    fields = population_request_fields(population, read_flags(flags))
    # The same file may serve `gwpdet efficiency`, whose own options do not change a ratio of volumes.
    pop_options(fields, EfficiencyRequest.model_fields.keys() - CheckRequest.model_fields.keys())
    answer = check_file(file, CheckRequest.parse(fields), ModelStore())

    with written_together(summary, plot) as (summary_draft, plot_draft):
        if summary_draft:
            write_json(answer, summary_draft)
        if plot_draft:
            from gwpdet.cli.check_figure import check_figure  # Matplotlib is an extra.

            save_figure(check_figure(answer), plot_draft, _DOTS_PER_INCH)
    say_notes(answer.notes)
    say(check_report(answer), sys.stdout)
