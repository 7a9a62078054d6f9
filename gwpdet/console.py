"""What all the commands share: messages, progress bars, and errors without tracebacks."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Annotated, TextIO

import typer
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from gwpdet.errors import GwpdetError
from gwpdet.version import VERSION

_STDERR_DESCRIPTOR = 2
_SIGNAL_EXIT_BASE = 128  # A shell expects a stopped program's exit status to be this plus the signal's number.


def printable(text: str) -> str:
    """Return text with each control character spelt out, so that it cannot upset a terminal or a figure.

    Args:
        text: Any text, such as a label from a user's file. Its line breaks are kept.
    """
    characters = []
    for character in text:
        if character.isprintable() or character == "\n":
            characters.append(character)
        else:
            characters.append(character.encode("unicode_escape").decode())
    return "".join(characters)


def say(text: str, stream: TextIO | None = None) -> None:
    """Print a line for the user at once, with any control characters spelt out.

    Args:
        text: The line.
        stream: Where to print it. The default is standard error, which leaves standard output for the results.
    """
    print(printable(text), file=stream or sys.stderr, flush=True)


def _print_version(is_asked_for: bool) -> None:
    """Print the version and stop, if --version was typed."""
    if is_asked_for:
        print(f"gwpdet {VERSION}")
        raise typer.Exit


VersionFlag = Annotated[
    bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit")
]


def with_version(version: VersionFlag = False) -> None:
    """Give the flag --version to a command that has subcommands. Pass this function to Typer as its `callback`.

    Args:
        version: Whether the flag was typed. The flag's own callback does the printing.
    """


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Show a progress bar on standard error, if that is a terminal.

    Args:
        description: The words in front of the bar.
        total: How many steps there are, or None if that is not known.

    Yields:
        A function that advances the bar by a number of steps.
    """
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    console = Console(stderr=True)
    is_terminal = sys.stderr.isatty()
    with Progress(*columns, console=console, disable=not is_terminal, redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(task, steps)


def run(command: Callable[[], object]) -> None:
    """Run a command. An error that the user can act on is printed without a traceback, and gives exit status 1.

    Args:
        command: The whole program, such as a Typer app.
    """
    _unwind_when_stopped()
    try:
        command()
    except BrokenPipeError:
        # The reader has left, as `head` does. Python flushes standard output as it exits, which would fail again.
        null_device = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null_device, sys.stdout.fileno())
        sys.exit(1)
    except (GwpdetError, OSError) as error:
        say(f"error: {error}")
        sys.exit(1)
    except MemoryError:
        say("error: there is not enough memory for this; ask for fewer samples or rows at a time")
        sys.exit(1)


def _unwind_when_stopped() -> None:
    """Make a request to stop, or a hang-up, raise an exception as Ctrl-C does, so that draft files are removed."""
    stop_signals = [signal.SIGTERM]
    if hasattr(signal, "SIGHUP"):  # Windows has none.
        stop_signals.append(signal.SIGHUP)
    for stop_signal in stop_signals:
        # A signal that is being ignored stays so, as a hang-up is under nohup.
        if signal.getsignal(stop_signal) != signal.SIG_IGN:
            signal.signal(stop_signal, _exit_on_signal)


def _exit_on_signal(signal_number: int, _frame: object) -> None:
    """Say which signal arrived, and exit."""
    message = f"stopped by {signal.Signals(signal_number).name}\n"
    # The signal may have interrupted a print, so this goes round Python's buffer. After a hang-up it may fail.
    with suppress(OSError):
        os.write(_STDERR_DESCRIPTOR, message.encode())
    sys.exit(_SIGNAL_EXIT_BASE + signal_number)
