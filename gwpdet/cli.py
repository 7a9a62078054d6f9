"""The `gwpdet` command."""

import sys
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any

import typer

from gwpdet.answers import Note, distinct
from gwpdet.catalogues import figure, report
from gwpdet.catalogues.annotate import Job
from gwpdet.catalogues.mocks import MockFiles, detections_from_table
from gwpdet.catalogues.run import predict_file
from gwpdet.client import Client
from gwpdet.console import run, say, with_version
from gwpdet.emulator import Emulator
from gwpdet.errors import InvalidInputError
from gwpdet.files import require_safe_outputs, write_json, written_together
from gwpdet.flags import (
    BinsFlag,
    CompasCuts,
    ConventionFlag,
    CosmologyFlag,
    Draw,
    Dropped,
    Evolution,
    Far,
    Formation,
    FormationRate,
    GroupBy,
    MassEvolved,
    MetallicityFile,
    MinSnr,
    ModelFlag,
    ModelsFile,
    Observed,
    OnInvalid,
    PopulationFile,
    RatePrior,
    Renames,
    Samples,
    Seed,
    Snr,
    StarFormationFile,
    TableInFile,
    TableOutput,
    Url,
    Weight,
    bins_file,
    given,
    option,
    parse_bins,
    parse_redshifts,
    parse_renames,
    read_options,
)
from gwpdet.interface import Interface
from gwpdet.network.store import ModelStore
from gwpdet.populations.reference import REFERENCE_POPULATIONS
from gwpdet.results import AnyDetections
from gwpdet.reweighting.layouts import encoded, require_writable, write_injections
from gwpdet.reweighting.posterior_tables import Frame
from gwpdet.selection.observing import MockOptions
from gwpdet.selection.requests import (
    DetectionsRequest,
    EfficiencyRequest,
    InjectionsRequest,
    PdetOptions,
)
from gwpdet.tables.detections import catalogues_of
from gwpdet.tables.documents import read_option, read_request
from gwpdet.tables.writing import require_a_table_name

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


def _population_request(file: Path, models: Path | None) -> dict[str, Any]:
    if str(file) in REFERENCE_POPULATIONS and not file.is_file():
        if models:
            raise InvalidInputError("goes with a table of samples, and not with a name", field="--population-models")
        return {"population": str(file)}
    return read_request(file, read_option(models, "population_models") if models else None)


@app.command()
def predict(
    file: Annotated[Path, typer.Argument(help="A text table, JSON, HDF5, Parquet or a folder of it; - for stdin")],
    output: TableOutput = None,
    column: Renames = None,
    drop: Dropped = None,
    convention: ConventionFlag = None,
    group: TableInFile = None,
    redshifts: Annotated[str | None, option("Put each row at each of 0.1,0.2,0.5 or first:last:count")] = None,
    sensitive_vt: Annotated[bool, option("Add each binary's VT, in Gpc³ yr", "--sensitive-vt")] = False,
    evolution: Evolution = None,
    formation: Formation = None,
    metallicity: MetallicityFile = None,
    star_formation: StarFormationFile = None,
    mass_evolved: MassEvolved = None,
    formation_rate: FormationRate = None,
    merger_rate_at: Annotated[str | None, option("Add the merger rate at 0,0.2,1 or first:last:count")] = None,
    bins: BinsFlag = None,
    group_by: GroupBy = None,
    n_observed: Observed = None,
    rate_prior: RatePrior = None,
    summary: Annotated[Path | None, option("Write the totals, rates and bins to this JSON file")] = None,
    plot: Annotated[Path | None, option("Draw the detected distributions and merger rate: .png, .pdf or .svg")] = None,
    weight: Weight = None,
    compas_cuts: CompasCuts = None,
    fill: Annotated[str | None, option("For angles left out: average (the default) or draw")] = None,
    seed: Seed = None,
    on_invalid: OnInvalid = None,
    cosmology: CosmologyFlag = None,
    model: ModelFlag = None,
    far_threshold: Far = None,
    snr_threshold: Snr = None,
    model_draw: Draw = None,
    min_snr: MinSnr = None,
    url: Url = None,
    scheduler: Annotated[str | None, option("Spread a Parquet data set over the Dask cluster here")] = None,
) -> None:
    """Add pdet, or each binary's VT, to a table. For a simulated catalogue, also total it up and draw it."""
    is_in_parts = bool(scheduler and output and not output.suffix)
    _check_outputs(
        {"-o": output, "--summary": summary, "--plot": plot},
        [file, evolution, formation, metallicity, star_formation, bins_file(bins)],
        url,
        folder_flag="-o" if is_in_parts else None,
    )
    if output and not is_in_parts:
        require_a_table_name(output)
    options = given(
        convention=convention,
        fill=fill,
        seed=seed,
        on_invalid=on_invalid,
        compas_cuts=compas_cuts,
        cosmology=cosmology,
        model=model,
        far_threshold=far_threshold,
        snr_threshold=snr_threshold,
        model_draw=model_draw,
        min_snr=min_snr,
    )
    grid = () if redshifts is None else parse_redshifts(redshifts)
    history = read_options(
        evolution=evolution,
        formation=formation,
        metallicity=metallicity,
        star_formation=star_formation,
    )
    history |= given(
        mass_evolved=mass_evolved,
        formation_rate=formation_rate,
        merger_rate_at=merger_rate_at and list(parse_redshifts(merger_rate_at, "--merger-rate-at")),
        bins=bins and parse_bins(bins),
        group_by=group_by,
        n_observed=n_observed,
        rate_prior=rate_prior,
    )
    sensitive_vt = sensitive_vt or bool(history or summary or plot)
    if history.keys() & {"bins", "merger_rate_at"} and not (summary or plot):
        raise InvalidInputError(
            "missing; name a file for the bins and merger rates", field="--summary", fault="missing"
        )
    parsed = PdetOptions.parse(options)
    if plot:
        figure.require_drawable(plot)
        own = history.get("bins") or []
        drawn = figure.grids_to_draw(_farthest_redshift(open_backend(url), parsed.model))
        history = (
            {"merger_rate_at": figure.RATE_REDSHIFTS}
            | history
            | {"bins": [*(own if isinstance(own, list) else [own]), *drawn]}
        )

    job = Job(parsed, parse_renames(column or []), grid, sensitive_vt, weight, history, tuple(drop or ()))
    with written_together(output, summary, plot) as (table_draft, summary_draft, plot_draft):
        done = predict_file(partial(open_backend, url), job, file, table_draft, group=group, scheduler=scheduler)
        if done.catalogue and summary_draft:
            asked = given(merger_rate_at=history.get("merger_rate_at"))
            about = {"rows": done.rows, "notes": done.notes, "model": done.model}
            write_json(done.catalogue | asked | about, summary_draft)
        if done.catalogue and plot_draft:
            title = f"In {parsed.model}: {report.with_errors(done.catalogue)}"
            figure.draw(done.catalogue, history["merger_rate_at"], title, plot_draft)
    _say_notes(done.notes)
    if done.invalid:
        say(f"{done.invalid:,} of {done.rows:,} rows have no answer, and are left empty")
    for line in report.lines_of(done):
        say(line, sys.stdout if output else sys.stderr)


def _farthest_redshift(backend: Interface, model: str) -> float:
    """Return where the domain of a `model`'s farthest run ends. A sum's own domain is only what its runs share."""
    return max(backend.card(run).domain.redshift_max for run in backend.card(model).get("runs") or [model])


@app.command()
def efficiency(
    file: PopulationFile,
    method: Annotated[str | None, option("importance (the default), direct or hybrid")] = None,
    n_samples: Samples = None,
    gradient: Annotated[bool, option("Add the derivative by each hyperparameter", "--gradient")] = False,
    bins: BinsFlag = None,
    n_observed: Observed = None,
    rate_prior: RatePrior = None,
    population_models: ModelsFile = None,
    seed: Seed = None,
    cosmology: CosmologyFlag = None,
    model: ModelFlag = None,
    far_threshold: Far = None,
    snr_threshold: Snr = None,
    model_draw: Draw = None,
    min_snr: MinSnr = None,
    url: Url = None,
) -> None:
    """Print a population's detected fraction, VT and expected detections, as JSON. Flags override the file."""
    _check_outputs({}, [file, population_models, bins_file(bins)], url)
    flags = given(
        method=method,
        n_samples=n_samples,
        gradient=gradient or None,
        bins=parse_bins(bins) if bins else None,
        n_observed=n_observed,
        rate_prior=rate_prior,
        seed=seed,
        cosmology=cosmology,
        model=model,
        far_threshold=far_threshold,
        snr_threshold=snr_threshold,
        model_draw=model_draw,
        min_snr=min_snr,
    )
    request = EfficiencyRequest.parse(_population_request(file, population_models) | flags)
    write_json(open_backend(url).answer_efficiency(request))


@app.command()
def detections(
    file: PopulationFile,
    output: Annotated[
        Path | None, option(".csv, .parquet, .h5 or .json; else CSV is printed", "--output", "-o")
    ] = None,
    n_detections: Annotated[
        int | None, option("How many; else a Poisson count from the file's rate", "--n-detections", "-n")
    ] = None,
    observe: Annotated[bool, option("Add each one's SNR, and noisy values of its parameters", "--observe")] = False,
    posterior_samples: Annotated[int | None, option("Also draw this many posterior samples for each")] = None,
    posteriors: Annotated[Path | None, option("Write those to this table, under gwpopulation's names")] = None,
    posterior_frame: Annotated[
        Frame, option("source (the default), or detector for a fit of the cosmology")
    ] = "source",
    error_scale: Annotated[float | None, option("Multiplies the measurement errors")] = None,
    population_models: ModelsFile = None,
    binaries: Annotated[
        bool, option("The file is a table of simulated binaries, as for predict", "--binaries")
    ] = False,
    column: Renames = None,
    drop: Dropped = None,
    convention: ConventionFlag = None,
    group: TableInFile = None,
    evolution: Evolution = None,
    formation: Formation = None,
    metallicity: MetallicityFile = None,
    star_formation: StarFormationFile = None,
    mass_evolved: MassEvolved = None,
    formation_rate: FormationRate = None,
    group_by: GroupBy = None,
    weight: Weight = None,
    compas_cuts: CompasCuts = None,
    on_invalid: OnInvalid = None,
    seed: Seed = None,
    cosmology: CosmologyFlag = None,
    model: ModelFlag = None,
    far_threshold: Far = None,
    snr_threshold: Snr = None,
    model_draw: Draw = None,
    min_snr: MinSnr = None,
    url: Url = None,
) -> None:
    """Draw a mock catalogue of detections from a population, or from a table of simulated binaries."""
    inputs = [file, population_models, evolution, formation, metallicity, star_formation]
    _check_outputs({"-o": output, "--posteriors": posteriors}, inputs, url)
    request = given(
        seed=seed,
        cosmology=cosmology,
        model=model,
        far_threshold=far_threshold,
        snr_threshold=snr_threshold,
        model_draw=model_draw,
        min_snr=min_snr,
    )
    history = read_options(
        evolution=evolution,
        formation=formation,
        metallicity=metallicity,
        star_formation=star_formation,
    )
    history |= given(mass_evolved=mass_evolved, formation_rate=formation_rate, group_by=group_by)
    reading = given(convention=convention, compas_cuts=compas_cuts, on_invalid=on_invalid)
    own = given(
        n_detections=n_detections, observe=observe or None, posterior_samples=posterior_samples, error_scale=error_scale
    )
    files = MockFiles(output, posteriors, posterior_frame)
    answer: AnyDetections
    parsed: MockOptions
    if binaries:
        if population_models:
            raise InvalidInputError(
                "goes with a table of samples, and not with --binaries", field="--population-models"
            )
        renames = parse_renames(column or [])
        job = Job(PdetOptions.parse(request | reading), renames, (), True, weight, history, tuple(drop or ()))
        answer, parsed = detections_from_table(open_backend(url), job, file, group, own, files)
    elif for_a_table := history | reading | given(column=column, drop=drop, group=group, weight=weight):
        raise InvalidInputError("needs --binaries beside it", field=f"--{next(iter(for_a_table)).replace('_', '-')}")
    else:
        request = _population_request(file, population_models) | request | own
        if n_detections is not None:
            request.pop("rate", None)
        parsed = DetectionsRequest.parse(request)
        files.require_a_place_for(parsed)
        answer = open_backend(url).answer_detections(parsed)
    _say_notes([note for one in catalogues_of(answer) for note in one.notes])
    files.write(answer, parsed)


@app.command()
def injections(
    file: Annotated[
        str | None,
        typer.Argument(help="A population's file or name, to concentrate the draws on; by default broad_bbh"),
    ] = None,
    output: Annotated[Path | None, option(".h5 or .json; else JSON is printed", "--output", "-o")] = None,
    layout: Annotated[
        str, option("gwpopulation (the default), lvk_gwtc4, lvk_o3, icarogw, gwcosmo or chimera")
    ] = "gwpopulation",
    broad_share: Annotated[
        float | None, option("The share of the draws that is spread over the whole domain; by default 0.1")
    ] = None,
    angles: Annotated[bool, option("Add sky position and orientation", "--angles")] = False,
    no_spins: Annotated[
        bool, option("For a fit with no spin model: write a prior in masses and distance alone", "--no-spins")
    ] = False,
    population_models: ModelsFile = None,
    n_samples: Samples = None,
    seed: Seed = None,
    cosmology: CosmologyFlag = None,
    model: ModelFlag = None,
    far_threshold: Far = None,
    snr_threshold: Snr = None,
    model_draw: Draw = None,
    min_snr: MinSnr = None,
    url: Url = None,
) -> None:
    """Write weighted draws that another code reads as found injections."""
    _check_outputs({"-o": output}, [Path(file) if file else None, population_models], url)
    require_writable(output, layout)
    if population_models and not file:
        raise InvalidInputError("needs a table of samples beside it", field="--population-models")
    request = _population_request(Path(file), population_models) if file else {}
    flags = given(
        broad_share=broad_share,
        angles=angles or None,
        n_samples=n_samples,
        seed=seed,
        cosmology=cosmology,
        model=model,
        far_threshold=far_threshold,
        snr_threshold=snr_threshold,
        model_draw=model_draw,
        min_snr=min_snr,
    )
    # One file may serve `gwpdet efficiency` too, whose own options do not shape the draws.
    unused = EfficiencyRequest.model_fields.keys() - InjectionsRequest.model_fields.keys()
    request = {name: value for name, value in request.items() if name not in unused}
    answer = open_backend(url).answer_injections(InjectionsRequest.parse(request | flags))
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
