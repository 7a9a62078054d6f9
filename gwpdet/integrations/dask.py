"""Running independent tasks on a Dask cluster."""

import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any, TypeVar

from gwpdet.console import say
from gwpdet.errors import GwpdetError

if TYPE_CHECKING:
    from distributed import Client, Future

_Result = TypeVar("_Result")
_SECONDS_TO_CONNECT = 15
_SECONDS_BETWEEN_CHECKS = 3  # of whether the cluster has any workers, while a result is awaited
# Tasks are sent only a little ahead of the reader, so that results never pile up in the workers' memory.
_TASKS_AHEAD_PER_THREAD = 2


def map_on_cluster(
    scheduler: str, function: Callable[..., _Result], tasks: Iterable[tuple[Any, ...]]
) -> Iterator[_Result]:
    """Run `function(*task)` on a cluster for each task, and yield the results in the tasks' order.

    Args:
        scheduler: The address of a running Dask scheduler.
        function: The function to run. It must be safe to run twice, because Dask repeats the tasks of a lost worker.
        tasks: The arguments of each call. They are read only as the results are taken.
    """
    try:
        from distributed import Client, KilledWorker
        from distributed.comm import CommClosedError
    except ModuleNotFoundError:
        raise GwpdetError("a scheduler needs Dask; install gwpdet with its `dask` extra") from None

    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)  # it would also log what is raised below
    try:
        client = Client(scheduler, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise GwpdetError(f"no Dask scheduler answers at {scheduler}: {error}") from None

    with client:
        running: deque[Future] = deque()
        try:
            for task in tasks:
                running.append(client.submit(function, *task, pure=False))
                while len(running) > _most_tasks_ahead(client):
                    yield _wait_for_result(running.popleft(), client, scheduler)
            while running:
                yield _wait_for_result(running.popleft(), client, scheduler)
        except KilledWorker as error:
            raise GwpdetError(f"one task killed several workers in turn; give them more memory ({error})") from None
        except Exception as error:
            scheduler_was_lost = client.status != "running" or isinstance(error, CancelledError | CommClosedError)
            if scheduler_was_lost:
                raise GwpdetError(f"the Dask scheduler at {scheduler} was lost") from None
            raise


def _most_tasks_ahead(client: "Client") -> int:
    """Return how many results may be outstanding. It changes as workers join and leave."""
    thread_count = sum(client.nthreads().values())
    return _TASKS_AHEAD_PER_THREAD * max(thread_count, 1)


def _wait_for_result(future: "Future", client: "Client", scheduler: str) -> Any:
    """Return a task's result, however long it takes. If the cluster has no workers, tell the user so once."""
    has_told_user = False
    while True:
        try:
            return future.result(_SECONDS_BETWEEN_CHECKS)
        except TimeoutError:
            if not has_told_user and not client.nthreads():
                say(f"waiting: the scheduler at {scheduler} has no workers")
                has_told_user = True
