"""The `gwpdet` command."""

import sys
from collections.abc import Collection
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpdet.answers import Note, distinct
from gwpdet.cli import figure, report
from gwpdet.cli.annotate import Job
from gwpdet.cli.flags import (
    OUTPUT,
    READING,
    WHERE,
    Dropped,
    Flags,
    PopulationFile,
    Renames,
    TableInFile,
    Url,
    Weight,
    files_named_by,
    flag_name,
    option,
    parse_redshifts,
    parse_renames,
    read_flags,
    with_flags_of,
)
from gwpdet.cli.mocks import MockFiles, detections_from_table
from gwpdet.cli.run import predict_file
from gwpdet.client import Client
from gwpdet.console import run, say, with_version
from gwpdet.emulator import Emulator
from gwpdet.errors import InvalidInputError
from gwpdet.injections.layouts import encoded, require_writable, write_injections
from gwpdet.interface import Interface
from gwpdet.io.detections import catalogues_of
from gwpdet.io.documents import read_request
from gwpdet.io.files import require_safe_outputs, write_json, written_together
from gwpdet.io.posterior_tables import Frame
from gwpdet.io.writing import require_a_table_name
from gwpdet.mocks.observing import MockOptions
from gwpdet.network.store import ModelStore
from gwpdet.options import without_none
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from gwpdet.requests import (
    OF_TOTALS_ALONE,
    CatalogueDetectionsOptions,
    DetectionsRequest,
    EfficiencyRequest,
    InjectionsRequest,
    PdetOptions,
    VtOptions,
)
from gwpdet.results import AnyDetections

app = typer.Typer(
    help="How likely LIGO and Virgo were to detect a merger, or a population of them.",
    callback=with_version,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@cache
def open_backend(url: str | None) -> Interface:
    return Client(url) if url else Emulator()


def _say_notes(notes: list[Note]) -> None:
    for note in distinct(notes):
        say(f"note ({note.code}): {note.message}")


def _check_outputs(
    outputs: dict[str, Path | None], inputs: list[Path | None], url: str | None, folder_flag: str | None = None
) -> None:
    """Refuse `outputs` that cannot be written, or that would replace one of the `inputs` or a file of a model."""
    models = [] if url else ModelStore().folders().values()
    require_safe_outputs(outputs, [*inputs, *models], folder_flag=folder_flag)


def _take(options: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    """Remove from `options` those with these `names`, and return them."""
    return {name: options.pop(name) for name in list(options) if name in names}


def _population_request(file: Path | None, options: dict[str, Any]) -> dict[str, Any]:
    """Return a request's fields: those in the `file`, or the population that it names, overridden by the `options`."""
    options = dict(options)
    models = options.pop("population_models", None)
    is_a_name = file is not None and str(file) in REFERENCE_POPULATIONS and not file.is_file()
    if file is not None and not is_a_name:
        return read_request(file, models) | options
    if models is not None:
        raise InvalidInputError("needs a table of samples beside it", field="--population-models")
    return {"population": str(file)} | options if is_a_name else options


@app.command()
@with_flags_of(PdetOptions, VtOptions, without=["details", "first_row", "partial_sums"])
def predict(
    file: Annotated[Path, typer.Argument(help="A text table, JSON, HDF5, Parquet or a folder of it; - for stdin")],
    *,
    flags: Flags,
    output: Annotated[
        Path | None,
        option("The table: .csv, .tsv, .parquet or .h5; else CSV is printed", "--output", "-o", group=OUTPUT),
    ] = None,
    sensitive_vt: Annotated[
        bool, option("Add each binary's VT, in Gpc³ yr, in place of pdet", "--sensitive-vt", group=OUTPUT)
    ] = False,
    summary: Annotated[Path | None, option("A JSON file for the totals, rates and bins", group=OUTPUT)] = None,
    plot: Annotated[
        Path | None, option("A figure of the detections and the merger rate: .png, .pdf or .svg", group=OUTPUT)
    ] = None,
    column: Renames = None,
    drop: Dropped = None,
    group: TableInFile = None,
    weight: Weight = None,
    redshifts: Annotated[
        str | None, option("Repeat each row at these redshifts: 0.1,0.2,0.5 or first:last:count", group=READING)
    ] = None,
    url: Url = None,
    scheduler: Annotated[
        str | None, option("Spread a Parquet data set over the Dask cluster at this address", group=WHERE)
    ] = None,
) -> None:
    """Add pdet, or each binary's VT, to a table. For a simulated catalogue, also total it up and draw it."""
    is_in_parts = bool(scheduler and output and not output.suffix)
    outputs = {"-o": output, "--summary": summary, "--plot": plot}
    _check_outputs(outputs, [file, *files_named_by(flags)], url, folder_flag="-o" if is_in_parts else None)
    if output and not is_in_parts:
        require_a_table_name(output)

    history = read_flags(flags)
    options = PdetOptions.parse(_take(history, PdetOptions.model_fields))
    grid = () if redshifts is None else parse_redshifts(redshifts)
    sensitive_vt = sensitive_vt or bool(history or summary or plot)
    if history.keys() & {"bins", "merger_rate_at"} and not (summary or plot):
        message = "missing; name a file for the bins and merger rates"
        raise InvalidInputError(message, field="--summary", fault="missing")
    if plot:
        figure.require_drawable(plot)
        history = _with_what_the_figure_needs(history, _farthest_redshift(open_backend(url), options.model))

    job = Job(options, parse_renames(column or []), grid, sensitive_vt, weight, history, tuple(drop or ()))
    with written_together(output, summary, plot) as (table_draft, summary_draft, plot_draft):
        done = predict_file(partial(open_backend, url), job, file, table_draft, group=group, scheduler=scheduler)
        if done.catalogue and summary_draft:
            asked = without_none({"merger_rate_at": history.get("merger_rate_at")})
            about = {"rows": done.rows, "notes": done.notes, "model": done.model}
            write_json(done.catalogue | asked | about, summary_draft)
        if done.catalogue and plot_draft:
            title = f"In {options.model}: {report.with_errors(done.catalogue)}"
            figure.draw(done.catalogue, history["merger_rate_at"], title, plot_draft)

    _say_notes(done.notes)
    if done.invalid:
        say(f"{done.invalid:,} of {done.rows:,} rows have no answer, and are left empty")
    for line in report.lines_of(done):
        say(line, sys.stdout if output else sys.stderr)


def _with_what_the_figure_needs(history: dict[str, Any], farthest_redshift: float) -> dict[str, Any]:
    """Return the options of a catalogue's `history`, with the figure's merger rates, and its grids after the user's."""
    grids = history.get("bins") or []
    if not isinstance(grids, list):
        grids = [grids]
    grids = [*grids, *figure.grids_to_draw(farthest_redshift)]
    return {"merger_rate_at": figure.RATE_REDSHIFTS} | history | {"bins": grids}


def _farthest_redshift(backend: Interface, model: str) -> float:
    """Return where the domain of a `model`'s farthest run ends. A sum's own domain is only what its runs share."""
    return max(backend.card(run).domain.redshift_max for run in backend.card(model).get("runs") or [model])


@app.command()
@with_flags_of(EfficiencyRequest)
def efficiency(file: PopulationFile, *, flags: Flags, url: Url = None) -> None:
    """Print a population's detected fraction, VT and expected detections, as JSON. Flags override the file."""
    _check_outputs({}, [file, *files_named_by(flags)], url)
    request = EfficiencyRequest.parse(_population_request(file, read_flags(flags)))
    write_json(open_backend(url).answer_efficiency(request))


@app.command()
@with_flags_of(DetectionsRequest, CatalogueDetectionsOptions, without=OF_TOTALS_ALONE)
def detections(
    file: PopulationFile,
    *,
    flags: Flags,
    output: Annotated[
        Path | None,
        option("The catalogue: .csv, .parquet, .h5 or .json; else CSV is printed", "--output", "-o", group=OUTPUT),
    ] = None,
    posteriors: Annotated[
        Path | None, option("A table for the posterior samples, under gwpopulation's names", group=OUTPUT)
    ] = None,
    posterior_frame: Annotated[
        Frame, option("Their frame: source (the default), or detector for a fit of the cosmology", group=OUTPUT)
    ] = "source",
    binaries: Annotated[
        bool, option("The file is a table of simulated binaries, as for predict", "--binaries", group=READING)
    ] = False,
    column: Renames = None,
    drop: Dropped = None,
    group: TableInFile = None,
    weight: Weight = None,
    url: Url = None,
) -> None:
    """Draw a mock catalogue of detections from a population, or from a table of simulated binaries."""
    _check_outputs({"-o": output, "--posteriors": posteriors}, [file, *files_named_by(flags)], url)
    options = read_flags(flags)
    files = MockFiles(output, posteriors, posterior_frame)
    answer: AnyDetections
    request: MockOptions
    if binaries:
        if "population_models" in options:
            message = "goes with a table of samples, and not with --binaries"
            raise InvalidInputError(message, field="--population-models")
        reading = PdetOptions.parse(_take(options, PdetOptions.model_fields))
        history = _take(options, VtOptions.model_fields)
        job = Job(reading, parse_renames(column or []), (), True, weight, history, tuple(drop or ()))
        answer, request = detections_from_table(open_backend(url), job, file, group, options, files)
    else:
        given = options | without_none({"column": column, "drop": drop, "group": group, "weight": weight})
        if for_a_table := [name for name in given if name not in DetectionsRequest.model_fields]:
            raise InvalidInputError("needs --binaries beside it", field=flag_name(for_a_table[0]))
        fields = _population_request(file, options)
        if "n_detections" in options:
            fields.pop("rate", None)
        request = DetectionsRequest.parse(fields)
        files.require_a_place_for(request)
        answer = open_backend(url).answer_detections(request)
    _say_notes([note for one in catalogues_of(answer) for note in one.notes])
    files.write(answer, request)


@app.command()
@with_flags_of(InjectionsRequest)
def injections(
    file: Annotated[
        Path | None,
        typer.Argument(help="A population's file or name, to concentrate the draws on; by default broad_bbh"),
    ] = None,
    *,
    flags: Flags,
    output: Annotated[
        Path | None, option("The file: .h5 or .json; else JSON is printed", "--output", "-o", group=OUTPUT)
    ] = None,
    layout: Annotated[
        str,
        option("Its layout: gwpopulation (the default), lvk_gwtc4, lvk_o3, icarogw, gwcosmo or chimera", group=OUTPUT),
    ] = "gwpopulation",
    no_spins: Annotated[
        bool, option("Write a prior in masses and distance alone, for a fit without spins", "--no-spins", group=OUTPUT)
    ] = False,
    url: Url = None,
) -> None:
    """Write weighted draws that another code reads as found injections."""
    _check_outputs({"-o": output}, [file, *files_named_by(flags)], url)
    require_writable(output, layout)
    fields = _population_request(file, read_flags(flags))
    # One file may serve `gwpdet efficiency` too, whose own options do not shape the draws.
    _take(fields, EfficiencyRequest.model_fields.keys() - InjectionsRequest.model_fields.keys())
    answer = open_backend(url).answer_injections(InjectionsRequest.parse(fields))
    if output:
        notes = write_injections(answer, output, layout, spins=not no_spins)
    else:
        content, notes = encoded(answer, layout, as_json=True, spins=not no_spins)
        sys.stdout.buffer.write(content)
    _say_notes(notes)


@app.command()
def models(
    url: Url = None, cards: Annotated[bool, option("Print the whole cards, as JSON", "--cards")] = False
) -> None:
    """List the models."""
    found = open_backend(url).models()
    if cards:
        write_json({"models": found})
        return
    for card in found:
        say(f"{card.name} (version {card.version}): {card.run}. {card.threshold}.", sys.stdout)


def main() -> None:
    run(app)
