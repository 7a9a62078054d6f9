"""The entry point of the `gwpdet` command, which assembles it from its subcommands."""

import typer

from gwpdet.cli.commands.check import check
from gwpdet.cli.commands.detections import detections
from gwpdet.cli.commands.efficiency import efficiency
from gwpdet.cli.commands.fit import fit
from gwpdet.cli.commands.injections import injections
from gwpdet.cli.commands.models import models
from gwpdet.cli.commands.predict import predict
from gwpdet.console import run, with_version

app = typer.Typer(
    help="Find how likely LIGO and Virgo were to detect a compact binary merger, or a population of them.",
    epilog="For a command's arguments and an example, run: gwpdet COMMAND --help",
    callback=with_version,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

# The help lists the commands in this order.
app.command()(predict)
app.command()(efficiency)
app.command()(fit)
app.command()(detections)
app.command()(injections)
app.command()(check)
app.command()(models)


def main() -> None:
    """Run the command that was typed, and report any error without a traceback."""
    run(app)
