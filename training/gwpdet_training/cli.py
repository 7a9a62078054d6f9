"""The `gwpdet-train` command. TensorFlow and lalsuite are imported only by the subcommands that need them."""

import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from gwpdet.cli.common import population_request_fields
from gwpdet.console import run, say, with_version
from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.network.card import NAME_PATTERN
from gwpdet.network.store import SHIPPED, ModelStore
from gwpdet_training.recipe import JointRecipe, ReachMethod, Recipe, read_any_recipe, read_recipe
from gwpdet_training.workspace import Workspace

app = typer.Typer(
    help=(
        "Train a model of an observing run, and check how accurate it is.\n\n"
        "A recipe is a TOML file that describes the detectors, the real data and the network. "
        "`gwpdet-train RECIPE` is short for `gwpdet-train train RECIPE`."
    ),
    callback=with_version,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

RecipeArgument = Annotated[
    str, typer.Argument(help="A recipe's TOML file, or the name of a shipped recipe, such as gwtc5")
]
Data = Annotated[
    Path, typer.Option(envvar="GWPDET_DATA", help="The folder of input data, such as noise curves and real injections")
]
Cache = Annotated[
    Path, typer.Option(envvar="GWPDET_CACHE", help="The folder that keeps simulations and checkpoints, to resume from")
]
Store = Annotated[
    Path | None,
    typer.Option(envvar="GWPDET_MODEL_STORE", help="The folder of your own models, where new ones are written"),
]
Scheduler = Annotated[str | None, typer.Option(help="Run the simulation on the Dask cluster at this address")]
DEFAULT_DATA, DEFAULT_CACHE = Path("data"), Path("~/.cache/gwpdet")
DEFAULT_REPORT = Path("report")
_MODELS_FILE = re.compile(r"card\.json|weights\.npz|\w+\.onnx|\.DS_Store")


def _required(store: Path | None, names: list[str]) -> Path:
    """Return the folder that the models with these `names` will go in. Fail now, and not after the training."""
    if store is None:
        raise InvalidInputError("say where the model should go, with --store FOLDER or GWPDET_MODEL_STORE")
    store.expanduser().mkdir(parents=True, exist_ok=True)
    for folder in (store.expanduser() / name for name in names):
        # A model replaces its folder whole, which would lose a recipe or data that was kept there.
        files = (folder.iterdir() if folder.is_dir() else [folder]) if folder.exists() else []
        if others := sorted(file.name for file in files if not _MODELS_FILE.fullmatch(file.name)):
            message = f"{folder} would be replaced, and holds {others[0]}, which is no part of a model; move that"
            raise InvalidInputError(message, field="--store")
    return store.expanduser()


@app.command()
def train(
    recipe: RecipeArgument,
    more: Annotated[list[str] | None, typer.Argument(help="Any more recipes to train")] = None,
    store: Store = None,
    data: Data = DEFAULT_DATA,
    cache: Cache = DEFAULT_CACHE,
    scheduler: Scheduler = None,
    jobs: Annotated[int, typer.Option(min=1, help="How many recipes to train at once, each in its own process")] = 1,
) -> None:
    """Make a model from each recipe: simulate signals, fit a network to them, score it, and write it to the store.

    After an interruption, run the same command again to resume.

    Example: gwpdet-train design --store models
    """
    recipes = [read_any_recipe(name) for name in (recipe, *(more or ()))]
    models = [name for one in recipes for name in (one.names if isinstance(one, JointRecipe) else [one.card.name])]
    destination = _required(store, models)
    one = partial(_train, Workspace(data, cache.expanduser(), scheduler), destination)
    if jobs == 1:
        for settings in recipes:
            one(settings)
        return
    with ProcessPoolExecutor(jobs, mp_context=multiprocessing.get_context("spawn")) as pool:
        names = {pool.submit(one, own): name for name, own in zip((recipe, *(more or ())), recipes, strict=True)}
        for job in as_completed(names):
            if error := job.exception():  # said at once, because the others may take an hour yet
                say(f"{names[job]} failed, and the other recipes go on: {error}")
    for job in names:
        job.result()


def _train(workspace: Workspace, store: Path, recipe: Recipe | JointRecipe) -> None:
    from gwpdet_training import pipeline

    for folder in pipeline.train_all(recipe, workspace, store):
        say(f"Wrote {folder}")


@app.command()
def calibrate(
    model: Annotated[str, typer.Argument(help="The model of one run, such as o4a")],
    file: Annotated[Path, typer.Argument(help="An HDF5 file of that run's real injections, in an LVK layout")],
    store: Store = None,
    name: Annotated[
        str | None,
        typer.Option(help="The new model's name. By default it keeps the old one, and stands in for it in every sum"),
    ] = None,
    population: Annotated[
        Path | None,
        typer.Option(
            help="The population to check on, which does not affect the fit: the name of a built-in one, or a JSON or "
            "TOML file. By default it is gwtc4_bbh"
        ),
    ] = None,
) -> None:
    """Fit a model to a file of real injections, and write the new model to the store. Nothing is simulated.

    A fifth of the rows is set aside, and the check on those is printed before and after the fit.

    Example: gwpdet-train calibrate o4a samples-rpo4a.hdf --store models
    """
    if name is not None and not re.fullmatch(NAME_PATTERN, name):
        raise InvalidInputError("must be letters, digits and _ . - alone", field="--name")
    destination = _required(store, [name or model])
    stated = population_request_fields(population, {})
    from gwpdet_training.calibrate.method import calibrate_model

    folder = calibrate_model(model, file, destination, name or model, stated)
    say(f"Wrote {folder}. To use it, set GWPDET_MODEL_STORE={destination}")


@app.command()
def simulate(
    recipe: RecipeArgument, data: Data = DEFAULT_DATA, cache: Cache = DEFAULT_CACHE, scheduler: Scheduler = None
) -> None:
    """Run only a recipe's simulation, and keep it in the cache, where `train` will find it."""
    from gwpdet_training.simulation.curves import simulate_curves
    from gwpdet_training.simulation.cutoffs import checked_network
    from gwpdet_training.simulation.trials import simulate_trials

    chosen, workspace = read_any_recipe(recipe), Workspace(data, cache.expanduser(), scheduler)
    for settings in chosen.recipes if isinstance(chosen, JointRecipe) else [chosen]:
        network, method = checked_network(settings, workspace), settings.method
        if isinstance(method, ReachMethod):
            simulate_curves(network, settings.card.domain, method.waveforms, method.skies, settings.seed, workspace)
        else:
            simulate_trials(network, settings, method, workspace)
    say(f"The campaign is in {workspace.cache}")


@app.command()
def fetch(
    data: Data = DEFAULT_DATA,
    base_url: Annotated[
        str | None,
        typer.Option(help="Download from this mirror of GitHub, which serves URL/owner/repository/commit/path"),
    ] = None,
) -> None:
    """Download the public files that the shipped models are made from into the data folder, and check their hashes."""
    from gwpdet_training import fetch as public

    public.fetch(data, base_url or public.GITHUB)
    say(f"The data are in {data}")


@app.command()
def import_published(store: Store = None, data: Data = DEFAULT_DATA) -> None:
    """Turn the weights of Callister, Essick & Holz (2024) into the model callister2024, in your own store."""
    destination = _required(store, ["callister2024"])
    if destination.resolve() == SHIPPED:
        raise InvalidInputError("these weights have no licence, so they go in your own store and not the package's")
    from gwpdet_training.export import save
    from gwpdet_training.paper import published

    model, provenance = published.import_published(Workspace(data, DEFAULT_CACHE))
    say(f"Wrote {save(model, destination, provenance, {})}")


@app.command()
def report(
    model: Annotated[str, typer.Argument(help="A model's name such as o3, or a sum of runs such as o3+o4a")],
    beside: Annotated[
        list[str] | None,
        typer.Option(help="Also score this model, and draw it in the same figures. Repeat the flag for more"),
    ] = None,
    recipe: Annotated[
        str | None, typer.Option(help="Score against this recipe's data. By default it is the model's own recipe")
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The folder to write the figures and scores in")
    ] = DEFAULT_REPORT,
    store: Store = None,
    data: Data = DEFAULT_DATA,
    cache: Cache = DEFAULT_CACHE,
) -> None:
    """Score a model's accuracy, and draw figures of it.

    A real run is compared with its real injections, and a forecast with a fresh simulation.
    """
    from gwpdet_training.report.write import write_report

    models = ModelStore(store)
    chosen = [models.get(name) for name in (model, *(beside or ()))]
    print(write_report(chosen, read_recipe(recipe) if recipe else None, Workspace(data, cache.expanduser()), output))


def _dispatch() -> None:
    arguments = sys.argv[1:]
    commands = {c.callback.__name__.replace("_", "-") for c in app.registered_commands if c.callback}
    if arguments and arguments[0] not in commands and not arguments[0].startswith("-"):
        arguments.insert(0, "train")
    try:
        app(arguments)
    except ModuleNotFoundError as error:
        raise GwpdetError(f"{error.name} is not installed; install gwpdet with its `train` extra") from None


def main() -> None:
    run(_dispatch)
