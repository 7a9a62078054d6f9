"""Running independent tasks on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

from gwpdet.errors import GwpdetError

_Result = TypeVar("_Result")
_CONNECT_SECONDS = 15


def map_on_cluster(
    scheduler: str, function: Callable[..., _Result], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[_Result]:
    """Yield `function(*task)` in order. Dask runs again what a lost worker held, so tasks must be repeatable."""
    try:
        from distributed import Client, KilledWorker
    except ModuleNotFoundError:
        raise GwpdetError("a scheduler needs Dask; install gwpdet with its `dask` extra") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GwpdetError(f"no Dask scheduler answers at {scheduler}: {error}") from None

    with client:
        running: deque[Any] = deque()
        try:
            for task in tasks:
                running.append(client.submit(function, *task, pure=False))
                # Only a little ahead of the reader, so that results never pile up in the workers' memory.
                while len(running) > 2 * max(sum(client.nthreads().values()), 1):
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
        except KilledWorker as error:
            raise GwpdetError(f"one task killed several workers in turn; give them more memory ({error})") from None
