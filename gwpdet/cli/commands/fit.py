"""`gwpdet fit`: a population fitted to the posterior samples of events."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gwpdet.cli.common import check_outputs, say_notes
from gwpdet.cli.flags import OUTPUT_GROUP, Flags, flag, read_flags, with_flags_of
from gwpdet.console import say
from gwpdet.errors import InvalidInputError
from gwpdet.fit_options import EventOptions, FitOptions
from gwpdet.io.files import written_together
from gwpdet.io.pictures import require_drawable

if TYPE_CHECKING:
    from gwpdet.inference import Fit

_EVENTS_HELP = (
    "A folder of the LVK's event files or of bilby's results, or some such files. Or the table of samples that "
    "gwpdet detections --posteriors writes"
)
_POPULATION_HELP = (
    "What to fit: gwtc3_default, gwtc4_default, or a JSON or TOML file of a population with a prior in place of each "
    "number to fit"
)
_OUTPUT_HELP = "Write the whole result to this popsummary file, whose name ends in .h5"
_SUMMARY_HELP = "Write the medians, the evidence and the diagnostics to this JSON file"
_PLOT_HELP = "Draw the fitted rates and the predictive checks to this .png, .pdf or .svg file"


@with_flags_of(EventOptions, FitOptions)
def fit(
    events: Annotated[list[Path], typer.Argument(help=_EVENTS_HELP)],
    *,
    flags: Flags,
    population: Annotated[str, flag(_POPULATION_HELP)],
    output: Annotated[Path | None, flag(_OUTPUT_HELP, "--output", "-o", group=OUTPUT_GROUP)] = None,
    summary: Annotated[Path | None, flag(_SUMMARY_HELP, group=OUTPUT_GROUP)] = None,
    plot: Annotated[Path | None, flag(_PLOT_HELP, group=OUTPUT_GROUP)] = None,
) -> None:
    """Fit a population to events, corrected for selection. If it is interrupted, the same command resumes it.

    Example: gwpdet fit events/ --population gwtc3_default -o fit.h5 --plot fit.png --summary fit.json
    """
    # These take a second to import, which the other commands should not wait for.
    from gwpdet.inference.events.loading import read_events
    from gwpdet.inference.fitting import parse_fit, run_fit

    check_outputs({"-o": output, "--summary": summary, "--plot": plot}, [*events, Path(population)], flags, None)
    if output and output.suffix.lower() not in (".h5", ".hdf5"):
        raise InvalidInputError("must end in .h5 or .hdf5; for JSON, use --summary", field="-o")
    if plot:
        require_drawable(plot)

    options = read_flags(flags)
    prior, fit_options = parse_fit(
        population, None, {name: options[name] for name in options.keys() & FitOptions.model_fields}
    )
    reading = {name: options[name] for name in options.keys() & EventOptions.model_fields}
    # The threshold and the seed serve both steps, and may have come from the population's file.
    reading["seed"] = fit_options.seed
    reading["far_threshold"] = fit_options.far_threshold if "event_table" in reading else None
    loaded = read_events(events, EventOptions.parse(reading))
    say_notes(loaded.notes)

    with run_fit(loaded, prior, fit_options, say) as result, written_together(output, summary, plot) as drafts:
        for write, draft in zip((result.write, result.write_summary, result.plot), drafts, strict=True):
            if draft:
                write(draft)
    say_notes([note for note in result.summary.notes if note not in loaded.notes])
    for line in (repr(result), *_verdict(result)):
        say(line, sys.stdout)


def _verdict(result: "Fit") -> list[str]:
    """Return sentences on how far a fit can be trusted."""
    diagnostics = result.summary.diagnostics
    share = diagnostics.share_removed_by_max_variance
    failed = [name for name, check in result.checks.items() if not check.passes]
    return [
        f"The rates are in Gpc⁻³ yr⁻¹, at z = 0 and at the reference redshift, {result.summary.reference_redshift:g}.",
        f"The cut at a variance of {diagnostics.max_variance:g} in ln L removed {share:.0%} of the posterior.",
        f"The predictive checks fail for {', '.join(failed)}." if failed else "The predictive checks all pass.",
    ]
