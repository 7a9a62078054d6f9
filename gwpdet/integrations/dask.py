"""Running independent tasks on a Dask cluster."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, TypeVar

from gwpdet.console import say
from gwpdet.errors import GwpdetError

_Result = TypeVar("_Result")
_CONNECT_SECONDS = 15
_PATIENCE_SECONDS = 3


def map_on_cluster(
    scheduler: str, function: Callable[..., _Result], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[_Result]:
    """Yield `function(*task)` in order. Dask runs again what a lost worker held, so tasks must be repeatable."""
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ModuleNotFoundError:
        raise GwpdetError("a scheduler needs Dask; install gwpdet with its `dask` extra") from None
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # it would log what is raised below
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GwpdetError(f"no Dask scheduler answers at {scheduler}: {error}") from None

    with client:
        running: deque[Any] = deque()

        def next_result() -> _Result:
            future, has_said = running.popleft(), False
            while True:
                try:
                    return future.result(_PATIENCE_SECONDS)
                except TimeoutError:
                    if not (has_said or client.nthreads()):
                        say(f"waiting: the scheduler at {scheduler} has no workers")
                        has_said = True

        try:
            for task in tasks:
                running.append(client.submit(function, *task, pure=False))
                # Only a little ahead of the reader, so that results never pile up in the workers' memory.
                while len(running) > 2 * max(sum(client.nthreads().values()), 1):
                    yield next_result()
            while running:
                yield next_result()
        except KilledWorker as error:
            raise GwpdetError(f"one task killed several workers in turn; give them more memory ({error})") from None
        except Exception as error:
            if client.status == "running" and not isinstance(error, CancelledError | CommClosedError):
                raise
            raise GwpdetError(f"the Dask scheduler at {scheduler} was lost") from None
