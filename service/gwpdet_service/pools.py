"""A pool of workers for each size of request, and the limits on waiting for them and on their time."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, TypeVar

from starlette.requests import ClientDisconnect

from gwpdet.errors import LimitError
from gwpdet_service.jobs import Job, Reply
from gwpdet_service.problems import RefusalError, busy
from gwpdet_service.settings import Settings
from gwpdet_service.sizes import Size
from gwpdet_service.worker import Worker, WorkerDiedError

HasLeft = Callable[[], Awaitable[bool]]  # says whether a request's client has gone
_Result = TypeVar("_Result")

_CHECK_SECONDS = 0.25  # how often we look whether a client is still there
_IDLE_SECONDS = 10  # after which a heavy worker that has been used is ended, to give its memory back
_FIRST_JOB = Job("/pdet", b'{"binaries": {"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4}}', "", [], "")


class Pools:
    """The service's worker processes."""

    def __init__(self, settings: Settings) -> None:
        sizes = [Size.QUICK, Size.LIGHT, *[Size.HEAVY] * settings.heavy_threads]
        self._workers = [Worker(size, settings) for size in sizes]
        # The worker that was used last goes first, because its caches are warm.
        self._idle = {size: asyncio.LifoQueue[Worker]() for size in Size}
        self._retirements: dict[Worker, asyncio.TimerHandle] = {}
        self._heavy_jobs = 0  # that are waiting or running
        self._settings = settings

    async def start(self) -> None:
        """Start every worker, and return once each has answered for one binary."""
        for worker in self._workers:
            await worker.run(_FIRST_JOB)
            self._idle[worker.size].put_nowait(worker)

    def stop(self) -> None:
        """End every worker."""
        for worker in self._workers:
            worker.stop()

    async def answer(self, job: Job, size: Size, has_left: HasLeft) -> Reply:
        """Return the reply to a `job` of a likely `size`. Its work stops soon after its client `has_left`."""
        return await _unless_the_client_leaves(self._run_in_its_pool(job, size), has_left)

    async def _run_in_its_pool(self, job: Job, size: Size) -> Reply:
        """A worker that finds a job too large for its pool says what size it is instead."""
        outcome: Reply | Size = size
        while isinstance(outcome, Size):
            if outcome is Size.HEAVY:
                outcome = await self._run_heavy(job)
            else:
                outcome = await self._run(job, outcome)
        return outcome

    async def _run_heavy(self, job: Job) -> Reply | Size:
        if self._heavy_jobs >= self._settings.max_waiting_heavy_requests:
            raise busy("much work")
        self._heavy_jobs += 1
        try:
            return await self._run(job, Size.HEAVY)
        finally:
            self._heavy_jobs -= 1

    async def _run(self, job: Job, size: Size) -> Reply | Size:
        worker = await self._idle[size].get()
        if retirement := self._retirements.pop(worker, None):
            retirement.cancel()
        seconds = self._settings.max_seconds
        try:
            async with asyncio.timeout(seconds):
                return await worker.run(job)
        except TimeoutError:
            raise LimitError(f"the work took longer than the limit of {seconds:g} s; ask for less at a time") from None
        except WorkerDiedError:
            message = "the process that ran this request was killed, perhaps for lack of memory; ask for less"
            raise RefusalError(503, message, {"Retry-After": "1"}) from None
        finally:
            if size is Size.HEAVY:
                self._retirements[worker] = asyncio.get_running_loop().call_later(_IDLE_SECONDS, worker.stop)
            self._idle[size].put_nowait(worker)


async def _unless_the_client_leaves(work: Coroutine[Any, Any, _Result], has_left: HasLeft) -> _Result:
    task = asyncio.create_task(work)
    try:
        while True:
            await asyncio.wait([task], timeout=_CHECK_SECONDS)
            if task.done():
                return task.result()
            if await has_left():
                raise ClientDisconnect
    finally:
        task.cancel()
