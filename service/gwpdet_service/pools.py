"""A pool of workers for each size of request, with the limits on waiting for them and on their time."""

import asyncio
from collections.abc import Awaitable, Callable

from starlette.requests import ClientDisconnect

from gwpdet.errors import LimitError
from gwpdet_service.jobs import Job, Reply
from gwpdet_service.problems import busy, unavailable
from gwpdet_service.settings import Settings
from gwpdet_service.sizes import Size
from gwpdet_service.worker import Worker, WorkerDiedError

_CLIENT_CHECK_SECONDS = 0.25  # The service looks this often whether a request's client is still there.
_IDLE_SECONDS = 10  # A heavy worker is ended once it has been idle this long after a job, to give its memory back.
_WARM_UP_JOB = Job(
    route="/pdet",
    content=b'{"binaries": {"mass_1_source": 30, "mass_2_source": 25, "redshift": 0.4}}',
    content_type="",
    query=[],
    accept="",
)


class Pools:
    """The service's worker processes: one for quick requests, one for light ones, and several for heavy ones.

    Args:
        settings: The number of heavy workers, and the limits.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._workers = [Worker(Size.QUICK, settings), Worker(Size.LIGHT, settings)]
        self._workers += [Worker(Size.HEAVY, settings) for _ in range(settings.heavy_threads)]
        # The worker that was used last is taken first, because its caches are warm.
        self._idle_workers = {size: asyncio.LifoQueue[Worker]() for size in Size}
        self._idle_timers: dict[Worker, asyncio.TimerHandle] = {}
        self._heavy_jobs = 0  # that are waiting or running

    async def start(self) -> None:
        """Start every worker, and return once each has answered for one binary."""
        for worker in self._workers:
            await worker.run(_WARM_UP_JOB)
            self._idle_workers[worker.size].put_nowait(worker)

    def stop(self) -> None:
        """End every worker."""
        for worker in self._workers:
            worker.stop()

    async def answer(self, job: Job, size: Size, client_has_left: Callable[[], Awaitable[bool]]) -> Reply:
        """Return the reply to a job. If its client leaves, stop its work and raise `ClientDisconnect`.

        Args:
            job: The request.
            size: The pool to try first, which may prove too small.
            client_has_left: A function that says whether the client has gone.
        """
        task = asyncio.create_task(self._run_in_its_pool(job, size))
        try:
            while True:
                await asyncio.wait([task], timeout=_CLIENT_CHECK_SECONDS)
                if task.done():
                    return task.result()
                if await client_has_left():
                    raise ClientDisconnect
        finally:
            task.cancel()  # If the job is still running, this ends its worker's process.

    async def _run_in_its_pool(self, job: Job, size: Size) -> Reply:
        """Return a job's reply. A worker that finds the job too large gives its true size, and it runs again there."""
        while True:
            if size is Size.HEAVY:
                outcome = await self._run_heavy(job)
            else:
                outcome = await self._run(job, size)
            if isinstance(outcome, Reply):
                return outcome
            size = outcome

    async def _run_heavy(self, job: Job) -> Reply | Size:
        """Run a heavy job, unless too many are waiting already."""
        if self._heavy_jobs >= self._settings.max_waiting_heavy_requests:
            raise busy("too much work")
        self._heavy_jobs += 1
        try:
            return await self._run(job, Size.HEAVY)
        finally:
            self._heavy_jobs -= 1

    async def _run(self, job: Job, size: Size) -> Reply | Size:
        """Wait for a worker of one size, and run a job in it within the limit on time."""
        worker = await self._take_worker(size)
        seconds = self._settings.max_seconds
        try:
            async with asyncio.timeout(seconds):
                return await worker.run(job)
        except TimeoutError:
            raise LimitError(f"the work took longer than the limit of {seconds:g} s; ask for less at a time") from None
        except WorkerDiedError:
            message = "the process that ran this request was killed, perhaps for lack of memory; ask for less"
            raise unavailable(message) from None
        finally:
            self._give_back(worker)

    async def _take_worker(self, size: Size) -> Worker:
        """Wait for an idle worker, and cancel any timer that would end it."""
        worker = await self._idle_workers[size].get()
        if timer := self._idle_timers.pop(worker, None):
            timer.cancel()
        return worker

    def _give_back(self, worker: Worker) -> None:
        """Make a worker idle again. A heavy one's process is ended if no job comes soon."""
        if worker.size is Size.HEAVY:
            self._idle_timers[worker] = asyncio.get_running_loop().call_later(_IDLE_SECONDS, worker.stop)
        self._idle_workers[worker.size].put_nowait(worker)
