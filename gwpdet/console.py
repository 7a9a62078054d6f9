"""What the commands share: progress on a terminal, and errors without tracebacks."""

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


def printable(text: str) -> str:
    """Return a user's `text` with each control character spelt out, so that it cannot upset a terminal or a figure."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def say(text: str, stream: TextIO | None = None) -> None:
    """Write a line, by default to standard error, with control characters from users' files made harmless."""
    print(printable(text), file=stream or sys.stderr, flush=True)


def _print_version(is_asked_for: bool) -> None:
    if is_asked_for:
        print(f"gwpdet {VERSION}")
        raise typer.Exit


VersionFlag = Annotated[
    bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version, and stop")
]


def with_version(version: VersionFlag = False) -> None:
    """A callback that gives a command with subcommands its --version."""


@contextmanager
def progress(description: str, total: int | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar, which is drawn only on a terminal."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TimeElapsedColumn())
    console = Console(stderr=True)
    with Progress(*columns, console=console, disable=not sys.stderr.isatty(), redirect_stdout=False) as bar:
        task = bar.add_task(description, total=total)
        yield lambda steps: bar.advance(task, steps)


def run(command: Callable[[], object]) -> None:
    # Unwinding removes draft files, as it does on Ctrl-C. A hang-up that nohup has set to be ignored stays so.
    for stop in (signal.SIGTERM, getattr(signal, "SIGHUP", signal.SIGTERM)):
        if signal.getsignal(stop) != signal.SIG_IGN:
            signal.signal(stop, _stop)
    try:
        command()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (GwpdetError, OSError) as error:
        say(f"error: {error}")
        sys.exit(1)
    except MemoryError:
        say("error: there is not enough memory for this; ask for fewer samples or rows at a time")
        sys.exit(1)


def _stop(number: int, _: object) -> None:
    with suppress(OSError):  # after a hang-up there may be no terminal
        os.write(2, f"stopped by {signal.Signals(number).name}\n".encode())
    sys.exit(128 + number)
