"""`fit`, which takes a user's events, population and options to a result."""

import importlib.util
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

from gwpdet.answers import warn_of
from gwpdet.console import say
from gwpdet.errors import GwpdetError, InvalidInputError
from gwpdet.fit_options import FitOptions
from gwpdet.inference.events.loading import Events, events_from_samples
from gwpdet.inference.lvk_defaults import LVK_DEFAULTS
from gwpdet.inference.priors import PopulationPrior
from gwpdet.inference.result import Fit
from gwpdet.io.documents import read_request
from gwpdet.option_types import FitKeywords
from gwpdet.options import takes_options, without_none
from gwpdet.schema import as_user_gave

_PACKAGES_OF_THE_EXTRA = ("jax", "matplotlib", "nautilus", "platformdirs", "popsummary")


@takes_options(FitOptions)
def fit(
    events: Any,
    population: Any,
    *,
    priors: Mapping[str, Any] | None = None,
    progress: bool = True,
    **options: Unpack[FitKeywords],
) -> Fit:
    """Fit a population to events, corrected for selection. It needs no tuning, and resumes after an interruption.

        result = fit(load_events("events/"), "gwtc3_default")
        result.summary.parameters["redshift.kappa"], result.samples["rate"], result.log_evidence

    If it does not converge, or a part of the population is too narrow for the samples, it fails and says why.

    Args:
        events: The result of `load_events`. Or any events that HierarchicalLikelihood takes, such as a mock's
            `posteriors`.
        population: "gwtc3_default" or "gwtc4_default". Or a built-in population, as a dictionary or a JSON or TOML
            file, with {"uniform": [low, high]}, {"log_uniform": [low, high]} or {"normal": [mean, width]} in place of
            each number to fit. Or a Density, whose function uses jax.numpy.
        priors: For a Density, the prior of each parameter to fit, by its name.
        progress: Whether to tell of the progress, on standard error.

    Returns:
        The `samples`, the `log_evidence`, each event's reweighted `event_samples`, and a `summary`. Its methods `write`
        and `plot` make the files of `gwpdet fit`.
    """
    prior, fit_options = parse_fit(population, priors, without_none(options))
    if not isinstance(events, Events):
        events = events_from_samples(events)
    with run_fit(events, prior, fit_options, say if progress else lambda _: None) as result:
        warn_of(result.summary.notes)
        return result


@contextmanager
def run_fit(
    events: Events, prior: PopulationPrior, options: FitOptions, report: Callable[[str], None]
) -> Iterator[Fit]:
    """Do a fit, and yield its result. Its checkpoints are kept until the caller has dealt with that.

    Args:
        events: The events.
        prior: The populations that the fit may reach.
        options: Its validated options.
        report: It is given each line on the progress.
    """
    from gwpdet.inference.run import FitRun  # It needs the extra `fit`, and `load_events` does not.

    run = FitRun(events, prior, options, report)
    yield run.result()
    for checkpoint in run.checkpoints:
        checkpoint.unlink(missing_ok=True)


def parse_fit(
    population: Any, priors: Mapping[str, Any] | None, options: dict[str, Any]
) -> tuple[PopulationPrior, FitOptions]:
    """Return the prior of a fit, and its validated options.

    Args:
        population: As for `fit`.
        priors: The same.
        options: The fields of FitOptions that were given. They override any in the population's file.
    """
    for package in _PACKAGES_OF_THE_EXTRA:
        if importlib.util.find_spec(package) is None:
            raise GwpdetError(f"a fit needs {package}; install gwpdet with its `fit` extra")

    is_a_default = isinstance(population, str) and population in LVK_DEFAULTS
    if isinstance(population, str | PathLike) and not is_a_default:
        if not Path(population).is_file():
            message = (
                f"must be {' or '.join(LVK_DEFAULTS)}, or a file of a population with priors; there is no {population}"
            )
            raise InvalidInputError(message, field="population")
        fields = read_request(Path(population))
        if "population" not in fields:
            raise InvalidInputError(
                "must hold a population with mass and redshift, or a mixture", field=Path(population).name
            )
        return parse_fit(fields.pop("population"), priors, fields | options)
    if isinstance(population, Mapping) and "cosmology" in population:
        options = {"cosmology": population["cosmology"]} | options
        population = {name: part for name, part in population.items() if name != "cosmology"}

    fit_options = FitOptions.parse(as_user_gave(options))
    if not is_a_default:
        return PopulationPrior(as_user_gave(population), fit_options.cosmology, priors), fit_options
    if priors is not None:
        raise InvalidInputError(f"are for a Density. To change those of {population}, write it out", field="priors")
    return LVK_DEFAULTS[population](fit_options.cosmology), fit_options
