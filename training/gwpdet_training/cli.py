"""The `gwpdet-train` command. TensorFlow and lalsuite are imported only by the subcommands that need them."""

import multiprocessing
import re
import sys
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from gwpdet.console import run, say, with_version
from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.network.store import SHIPPED, ModelStore
from gwpdet_training.recipe import JointRecipe, ReachMethod, Recipe, read_any_recipe, read_recipe
from gwpdet_training.workspace import Workspace

app = typer.Typer(
    help="Make and check models. `gwpdet-train RECIPE` is short for `gwpdet-train train RECIPE`.",
    callback=with_version,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

RecipeArgument = Annotated[str, typer.Argument(help="A TOML file, or the name of a shipped recipe, such as gwtc5")]
Data = Annotated[Path, typer.Option(envvar="GWPDET_DATA", help="The data folder")]
Cache = Annotated[Path, typer.Option(envvar="GWPDET_CACHE", help="For campaigns and checkpoints")]
Store = Annotated[Path | None, typer.Option(envvar="GWPDET_MODEL_STORE", help="Your own folder of models")]
Scheduler = Annotated[str | None, typer.Option(help="Simulate on the Dask cluster at this address")]
DEFAULT_DATA, DEFAULT_CACHE = Path("data"), Path("~/.cache/gwpdet")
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
    more: Annotated[list[str] | None, typer.Argument(help="Other recipes")] = None,
    store: Store = None,
    data: Data = DEFAULT_DATA,
    cache: Cache = DEFAULT_CACHE,
    scheduler: Scheduler = None,
    jobs: Annotated[int, typer.Option(min=1, help="How many recipes to train at once, each in a process")] = 1,
) -> None:
    """Simulate, fit, grade and export models. After an interruption, run it again to resume."""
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
def simulate(
    recipe: RecipeArgument, data: Data = DEFAULT_DATA, cache: Cache = DEFAULT_CACHE, scheduler: Scheduler = None
) -> None:
    """Run a recipe's campaign alone, into the cache, where `train` will find it."""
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
    base_url: Annotated[str | None, typer.Option(help="A mirror that serves owner/repository/commit/path")] = None,
) -> None:
    """Download the public files that the models are made from, and check their hashes."""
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
    model: Annotated[str, typer.Argument(help="A model's name, or a sum")],
    beside: Annotated[list[str] | None, typer.Option(help="Another model to score and draw with it")] = None,
    recipe: Annotated[str | None, typer.Option(help="Whose data to score against; by default the model's own")] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="A folder for the figures and scores")] = Path(
        "report"
    ),
    store: Store = None,
    data: Data = DEFAULT_DATA,
    cache: Cache = DEFAULT_CACHE,
) -> None:
    """Score a model against its own run's real injections, or a forecast against fresh simulation."""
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
