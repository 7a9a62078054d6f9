"""`gwpdet predict`: each binary's probability of detection or sensitive volume, and a whole catalogue's totals."""

import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpdet.catalogues.merger_list import ONLY_FOR_A_LIST
from gwpdet.cli import figure, report
from gwpdet.cli.annotate import TableJob
from gwpdet.cli.columns import ColumnChoices
from gwpdet.cli.common import check_outputs, open_backend, pop_options, say_notes
from gwpdet.cli.flag_values import parse_redshifts
from gwpdet.cli.flags import (
    OUTPUT_GROUP,
    READING_GROUP,
    WHERE_GROUP,
    DroppedColumns,
    Flags,
    RenamedColumns,
    TableInFile,
    Url,
    WeightColumn,
    flag,
    flag_name,
    read_flags,
    with_flags_of,
)
from gwpdet.cli.run import has_distances, predict_file
from gwpdet.cli.summary import Summary
from gwpdet.console import say
from gwpdet.errors import InvalidInputError
from gwpdet.interface import Interface
from gwpdet.io.files import write_json, written_together
from gwpdet.io.opening import open_table
from gwpdet.io.pictures import require_drawable
from gwpdet.io.writing import require_a_table_name
from gwpdet.populations.redshift import LARGEST_REDSHIFT
from gwpdet.requests import PdetOptions, VtOptions

_OF_TOTALS = ("bins", "group_by", "duration_yr", "totals")  # the options of pdet that ask for totals

_FILE_HELP = (
    "A table with one binary in each row: text such as CSV, JSON, HDF5, Parquet, or a folder of Parquet files. "
    "Give - to read standard input"
)
_OUTPUT_HELP = "Write the table to this .csv, .tsv, .parquet or .h5 file. Without it, the table is printed as CSV"
_SENSITIVE_VT_HELP = (
    "Add each binary's sensitive volume-time (VT), in Gpc³ yr, for which the table needs no distances. "
    "The flags for rates and simulated catalogues imply it, and so do totals of a table that has no distances"
)
_SUMMARY_HELP = "Write the whole table's totals, merger rates and bins to this JSON file"
_PLOT_HELP = "Draw the detected distributions and any merger rate in this .png, .pdf or .svg file"
_REDSHIFTS_HELP = (
    "For a table that has no distances, repeat each row at each of these redshifts. "
    "Write 0.1,0.2,0.5, or first:last:count for even steps"
)
_SCHEDULER_HELP = (
    "Share the work among the Dask cluster at this address. The table must be Parquet, and -o may name a new folder"
)


@with_flags_of(PdetOptions, VtOptions, without=["details", "first_row", "partial_sums"])
def predict(
    file: Annotated[Path, typer.Argument(help=_FILE_HELP)],
    *,
    flags: Flags,
    output: Annotated[Path | None, flag(_OUTPUT_HELP, "--output", "-o", group=OUTPUT_GROUP)] = None,
    sensitive_vt: Annotated[bool, flag(_SENSITIVE_VT_HELP, "--sensitive-vt", group=OUTPUT_GROUP)] = False,
    summary: Annotated[Path | None, flag(_SUMMARY_HELP, group=OUTPUT_GROUP)] = None,
    plot: Annotated[Path | None, flag(_PLOT_HELP, group=OUTPUT_GROUP)] = None,
    column: RenamedColumns = None,
    drop: DroppedColumns = None,
    group: TableInFile = None,
    weight: WeightColumn = None,
    redshifts: Annotated[str | None, flag(_REDSHIFTS_HELP, group=READING_GROUP)] = None,
    url: Url = None,
    scheduler: Annotated[str | None, flag(_SCHEDULER_HELP, group=WHERE_GROUP)] = None,
) -> None:
    """Add each binary's probability of detection, or its sensitive volume-time (VT), to a table.

    A row needs two masses and a distance, such as the columns mass_1_source, mass_2_source and redshift.

    Such a table is a list of mergers, whose expected detections the command can total, by group and in a figure.

    For a population synthesis code's output, the command can also give the expected detections and the merger rate.

    Example: gwpdet predict binaries.csv --model o4a -o with_pdet.csv
    """
    writes_a_folder = bool(scheduler and output and not output.suffix)
    outputs = {"-o": output, "--summary": summary, "--plot": plot}
    check_outputs(outputs, [file], flags, url, folder_flag="-o" if writes_a_folder else None)
    if output and not writes_a_folder:
        require_a_table_name(output)

    typed_options = read_flags(flags)
    redshift_grid = () if redshifts is None else parse_redshifts(redshifts, "--redshifts")
    if typed_options.keys() & {"bins", "merger_rate_at"} and not (summary or plot):
        message = "missing; name a file for the bins and merger rates"
        raise InvalidInputError(message, field="--summary", fault="missing")
    if plot:
        require_drawable(plot)

    column_choices = ColumnChoices.from_flags(column, weight, drop)
    table_file = open_table(file, column_choices.is_wanted, group)
    asks_for_volumes = sensitive_vt or bool(typed_options.keys() - PdetOptions.model_fields.keys())
    asks_for_totals = bool(summary or plot or any(typed_options.get(name) for name in _OF_TOTALS))
    if asks_for_volumes or (asks_for_totals and not has_distances(table_file, column_choices)):
        job = _job_for_volumes(typed_options, open_backend(url) if plot else None)
    else:
        job = _job_for_probabilities(typed_options, has_summary=bool(summary), has_figure=bool(plot))
    job = replace(job, columns=column_choices, redshifts=redshift_grid)

    with written_together(output, summary, plot) as (table_draft, summary_draft, plot_draft):
        result = predict_file(partial(open_backend, url), job, table_file, table_draft, scheduler=scheduler)
        if result.catalogue and summary_draft:
            write_json(result.catalogue | _summary_context(result, job), summary_draft)
        if result.catalogue and plot_draft:
            title = f"In {job.options.model}: {report.total_with_errors(result.catalogue)}"
            figure.draw(result.catalogue, job.vt_fields.get("merger_rate_at", []), title, plot_draft)

    say_notes(result.notes)
    if result.invalid_rows:
        say(f"{result.invalid_rows:,} of {result.rows:,} rows have no answer, and are left empty")
    # Without -o, standard output holds the table, and must hold nothing else.
    report_stream = sys.stdout if output else sys.stderr
    for line in report.lines_of(result):
        say(line, report_stream)


def _job_for_probabilities(fields: dict[str, Any], has_summary: bool, has_figure: bool) -> TableJob:
    """Return the job that adds each row's probability, and totals the rows as a list of mergers if that is wanted."""
    if has_summary or has_figure:
        if fields.get("totals") is False:
            raise InvalidInputError("leaves nothing for --summary or --plot", field="--no-totals")
        fields = fields | {"totals": True}
    if has_figure:
        fields = _with_more_grids(fields, figure.grids_for_a_list())
    return TableJob(PdetOptions.parse(fields))


def _job_for_volumes(typed_options: dict[str, Any], backend_for_figure: Interface | None) -> TableJob:
    """Return the job that adds each row's VT and totals the catalogue. A figure needs the backend, for its model."""
    for name in ("duration_yr", "totals"):
        if name in typed_options:
            raise InvalidInputError(ONLY_FOR_A_LIST, field=flag_name(name))
    vt_fields = dict(typed_options)
    options = PdetOptions.parse(pop_options(vt_fields, PdetOptions.model_fields.keys() - set(_OF_TOTALS)))
    if backend_for_figure:
        redshift_max = _farthest_redshift(backend_for_figure, options)
        vt_fields = _with_more_grids(vt_fields, figure.grids_for_volumes(redshift_max))
        vt_fields.setdefault("merger_rate_at", figure.RATE_REDSHIFTS)
    return TableJob(options, sensitive_vt=True, vt_fields=vt_fields)


def _farthest_redshift(backend: Interface, options: PdetOptions) -> float:
    """Return where the domain of a model's farthest run ends. A sum's own domain is only what its runs share."""
    runs = backend.card(options.model).get("runs") or [options.model]
    farthest = max(backend.card(run).domain.redshift_max for run in runs)
    # Distance grows faster than redshift, so this holds all that a run with a longer range can see.
    return min(farthest * max(options.range_scale or 1, 1), LARGEST_REDSHIFT)


def _with_more_grids(fields: dict[str, Any], grids: list[dict[str, list[float]]]) -> dict[str, Any]:
    """Return the options with the figure's grids after any of the user's."""
    user_grids = fields.get("bins") or []
    if not isinstance(user_grids, list):
        user_grids = [user_grids]
    return fields | {"bins": [*user_grids, *grids]}


def _summary_context(result: Summary, job: TableJob) -> dict[str, Any]:
    """Return what the file of --summary holds beside the totals, so that it can be read by itself."""
    context: dict[str, Any] = {}
    if "merger_rate_at" in job.vt_fields:
        context["merger_rate_at"] = job.vt_fields["merger_rate_at"]
    if job.options.duration_yr:
        context["duration_yr"] = job.options.duration_yr
    context["rows"] = result.rows
    context["notes"] = result.notes
    context["model"] = result.model
    return context
