"""`gwpdet detections`: a mock catalogue, drawn from a population or from a table of simulated binaries."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from gwpdet.cli.annotate import TableJob
from gwpdet.cli.columns import ColumnChoices, errors_in_the_users_terms
from gwpdet.cli.common import check_outputs, open_backend, pop_options, population_request_fields, say_notes
from gwpdet.cli.flags import (
    OUTPUT_GROUP,
    READING_GROUP,
    DroppedColumns,
    Flags,
    PopulationFile,
    RenamedColumns,
    TableInFile,
    Url,
    WeightColumn,
    flag,
    flag_name,
    read_flags,
    with_flags_of,
)
from gwpdet.cli.mock_files import MockFiles
from gwpdet.cli.run import read_whole_table, with_mass_evolved
from gwpdet.errors import InvalidInputError
from gwpdet.io.answer_tables import catalogues_of
from gwpdet.io.opening import open_table
from gwpdet.io.posterior_tables import Frame
from gwpdet.options import without_none
from gwpdet.requests import (
    TOTALS_OPTIONS,
    CatalogueDetectionsOptions,
    DetectionsRequest,
    PdetOptions,
    TableOptions,
    VtOptions,
)
from gwpdet.results import AnyDetections

_OUTPUT_HELP = "Write the detections to this .csv, .parquet, .h5 or .json file. Without it, they are printed as CSV"
_POSTERIORS_HELP = "Write the samples that --posterior-samples asks for to this table, with gwpopulation's column names"
_FRAME_HELP = "The frame of the masses in that table: source (the default), or detector for a fit of the cosmology"
_BINARIES_HELP = (
    "Read the file as a table of simulated binaries, as gwpdet predict does, and draw from its rows. Rows with their "
    "own redshifts keep them, unless a history of the merger rate is given"
)


@with_flags_of(DetectionsRequest, CatalogueDetectionsOptions, without=TOTALS_OPTIONS)
def detections(
    file: PopulationFile,
    *,
    flags: Flags,
    output: Annotated[Path | None, flag(_OUTPUT_HELP, "--output", "-o", group=OUTPUT_GROUP)] = None,
    posteriors: Annotated[Path | None, flag(_POSTERIORS_HELP, group=OUTPUT_GROUP)] = None,
    posterior_frame: Annotated[Frame, flag(_FRAME_HELP, group=OUTPUT_GROUP)] = "source",
    binaries: Annotated[bool, flag(_BINARIES_HELP, "--binaries", group=READING_GROUP)] = False,
    column: RenamedColumns = None,
    drop: DroppedColumns = None,
    group: TableInFile = None,
    weight: WeightColumn = None,
    url: Url = None,
) -> None:
    """Draw a mock catalogue of detections from a population, or from a table of simulated binaries.

    The flags about tables and simulated catalogues apply only with --binaries.

    Example: gwpdet detections gwtc4_bbh --model o4a -n 20 -o mock.csv
    """
    check_outputs({"-o": output, "--posteriors": posteriors}, [file], flags, url)
    options = read_flags(flags)
    files = MockFiles(output, posteriors, posterior_frame)

    if not binaries:
        column_flags = without_none({"column": column, "drop": drop, "group": group, "weight": weight})
        _refuse_flags_for_a_table([*options, *column_flags])
        _draw_from_population(file, options, files, url)
        return

    if "population_models" in options:
        message = "goes with a table of samples, and not with --binaries"
        raise InvalidInputError(message, field="--population-models")
    table_options = PdetOptions.parse(pop_options(options, TableOptions.model_fields))
    vt_fields = pop_options(options, VtOptions.model_fields)
    column_choices = ColumnChoices.from_flags(column, weight, drop)
    job = TableJob(table_options, column_choices, sensitive_vt=True, vt_fields=vt_fields)
    _draw_from_table(file, group, job, options, files, url)


def _refuse_flags_for_a_table(names: list[str]) -> None:
    """Raise an error for the first of these options that applies only to a table of binaries."""
    for name in names:
        if name not in DetectionsRequest.model_fields:
            raise InvalidInputError("needs --binaries beside it", field=flag_name(name))


def _draw_from_population(file: Path, options: dict[str, Any], files: MockFiles, url: str | None) -> None:
    """Draw mock detections from the population that `file` holds or names, and write them."""
    fields = population_request_fields(file, options)
    if "n_detections" in options:
        # A request may not have both, and the command line overrides the file.
        fields.pop("rate", None)
    request = DetectionsRequest.parse(fields)
    files.require_a_place_for(request)

    answer = open_backend(url).answer_detections(request)
    _say_notes_of(answer)
    files.write(answer, request)


def _draw_from_table(
    file: Path, group: str | None, job: TableJob, mock_fields: dict[str, Any], files: MockFiles, url: str | None
) -> None:
    """Draw mock detections from a simulation's table, and write them.

    Args:
        file: The table.
        group: Which table to read, if the file has several.
        job: How the table is read, and the history of its binaries' formation.
        mock_fields: The options that only a mock catalogue has, such as `n_detections`.
        files: Where the detections go.
        url: The address of the service, if one is asked.
    """
    backend = open_backend(url)
    table_file = open_table(file, job.columns.is_wanted, group)
    job, mass_notes = with_mass_evolved(job, table_file)
    options = CatalogueDetectionsOptions.parse(job.options.for_any_table() | job.vt_fields | mock_fields)
    files.require_a_place_for(options)

    columns = read_whole_table(job, table_file)
    columns = replace(columns, notes=[*columns.notes, *mass_notes])
    with errors_in_the_users_terms(job.columns, first_row=0):
        answer = backend.answer_catalogue_detections(columns, options)
    _say_notes_of(answer)
    files.write(answer, options)


def _say_notes_of(answer: AnyDetections) -> None:
    """Print the notes of an answer, which has one mock catalogue for each population."""
    say_notes([note for catalogue in catalogues_of(answer) for note in catalogue.notes])
