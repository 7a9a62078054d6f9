"""Where work runs. A request states the cost of each step before it takes it, and that cost chooses the lane."""

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context
from enum import IntEnum
from threading import Event

from starlette.requests import ClientDisconnect
from starlette.responses import Response

from gwpdet.errors import LimitError
from gwpdet.selection.costs import Steps
from gwpdet.threads import abandoned, stop_if_abandoned
from gwpdet_service.problems import busy
from gwpdet_service.settings import Settings

HasLeft = Callable[[], Awaitable[bool]]

_CHECK_SECONDS = 0.2  # how often we look whether a request's client is still there
_MOST_ON_THE_LOOP, _MOST_LIGHT = 256, 2**18  # evaluations


class Lane(IntEnum):
    EVENT_LOOP = 0  # a few binaries take a fraction of a millisecond, which a thread would double
    LIGHT = 1
    TABLES = 2  # light work that must first load a model, or tabulate one in a new cosmology
    HEAVY = 3


class _Job:
    """A request's steps, and the lane that the next one needs."""

    def __init__(self, steps: Steps[Response]) -> None:
        self._steps, self._evaluations = steps, 0.0
        self.lane = Lane.EVENT_LOOP
        self.response: Response | None = None

    def advance(self) -> None:
        """Take steps until the job ends, or until one is too costly for the lane that it is in."""
        here = self.lane
        try:
            while self.lane <= here:
                stop_if_abandoned()
                cost = next(self._steps)
                self._evaluations += cost.evaluations
                if self._evaluations > _MOST_LIGHT:
                    self.lane = Lane.HEAVY
                elif cost.builds_tables:
                    self.lane = Lane.TABLES
                elif self._evaluations > _MOST_ON_THE_LOOP:
                    self.lane = Lane.LIGHT
        except StopIteration as end:
            self.response = end.value


class Lanes:
    """Each lane has its own threads, so a request never queues behind a costlier kind."""

    def __init__(self, settings: Settings) -> None:
        threads = {Lane.LIGHT: 1, Lane.TABLES: 1, Lane.HEAVY: settings.heavy_threads}
        self._threads = {lane: ThreadPoolExecutor(count, lane.name.lower()) for lane, count in threads.items()}
        self._heavy_places, self._most_seconds = settings.max_waiting_heavy_requests, settings.max_seconds

    async def run(self, steps: Steps[Response], has_left: HasLeft) -> Response:
        """The response that a request's `steps` end in. They stop soon after `has_left` says that its client has."""
        job = _Job(steps)
        job.advance()
        while job.response is None:
            is_heavy = job.lane is Lane.HEAVY
            if is_heavy and not self._heavy_places:
                raise busy("much work")
            self._heavy_places -= is_heavy
            try:
                await self._advance_on_a_thread(job, has_left)
            finally:
                self._heavy_places += is_heavy
        return job.response

    async def _advance_on_a_thread(self, job: _Job, has_left: HasLeft) -> None:
        context, stop, seconds = Context(), Event(), 0.0
        context.run(abandoned.set, stop)
        work = self._threads[job.lane].submit(context.run, job.advance)
        waiting = asyncio.wrap_future(work)
        while (await asyncio.wait([waiting], timeout=_CHECK_SECONDS))[1]:
            seconds += _CHECK_SECONDS * work.running()
            if seconds > self._most_seconds or await has_left():
                stop.set()
                work.cancel()  # if it is still in the queue
        if not stop.is_set():
            return waiting.result()
        await asyncio.gather(waiting, return_exceptions=True)  # or asyncio would log how it was stopped
        if seconds > self._most_seconds:
            raise LimitError(f"the work took longer than the limit of {self._most_seconds:g} s; ask for less at a time")
        raise ClientDisconnect

    def close(self) -> None:
        for threads in self._threads.values():
            threads.shutdown()
