"""One worker process. A job is stopped by ending its process, so the library needs no way to be interrupted.

The service and the worker exchange pickles over a socket of their own. The pools of `concurrent.futures` and pebble
would not do: their workers share a pipe, so one that is killed can fail the others' jobs, and that pipe doubles the
time of a large request.
"""

import asyncio
import multiprocessing
import os
import pickle
import socket
import traceback
from multiprocessing.process import BaseProcess
from threading import Thread

import tenacity

from gwpdet_service.jobs import Job, Reply, run_job
from gwpdet_service.settings import Settings
from gwpdet_service.sizes import Size

_HEAVY_NICENESS = 5  # so that heavy work yields the cores to light work
_LENGTH_BYTES = 8  # before each message

_FORK_SERVER = multiprocessing.get_context("forkserver")
# Each worker imports the main program again, so the command's module is loaded beforehand too.
_FORK_SERVER.set_forkserver_preload(["gwpdet_service.cli", "gwpdet_service.fork_server"])


class WorkerDiedError(Exception):
    """The process ended before it had answered."""


class Worker:
    """A process that runs jobs of one `size`, one at a time. Once it has ended, the next job starts a new one."""

    def __init__(self, size: Size, settings: Settings) -> None:
        self.size = size
        self._settings = settings
        self._running: tuple[BaseProcess, socket.socket] | None = None

    async def run(self, job: Job) -> Reply | Size:
        """Return what `run_job` does in the process. Cancelling this ends the process."""
        try:
            return await self._run_once(job)
        except ConnectionError:  # the process had died before it read the job, so another may take it
            pass
        try:
            return await self._run_once(job)
        except ConnectionError:
            raise WorkerDiedError from None

    async def _run_once(self, job: Job) -> Reply | Size:
        if self._running is None:
            self._running = await asyncio.to_thread(self._start)
        _, connection = self._running
        try:
            # The content goes by itself, because pickling would copy it.
            await _send(connection, pickle.dumps(job._replace(content=b"")))
            await _send(connection, job.content)
            outcome = pickle.loads(await _receive(connection))
        except BaseException:
            self.stop()
            raise
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    # A fork server that has been killed is started again, but only once it has finished dying.
    @tenacity.retry(
        retry=tenacity.retry_if_exception_type((EOFError, ConnectionError)),
        wait=tenacity.wait_fixed(0.2),
        stop=tenacity.stop_after_attempt(5),
        reraise=True,
    )
    def _start(self) -> tuple[BaseProcess, socket.socket]:
        # The fork server runs as `python -c`, which would import whatever lies in the working folder.
        os.environ["PYTHONSAFEPATH"] = "1"
        ours, theirs = socket.socketpair()
        with theirs:
            process = _FORK_SERVER.Process(target=_run_jobs, args=(theirs, self.size, self._settings), daemon=True)
            process.start()
        ours.setblocking(False)
        return process, ours

    def stop(self) -> None:
        """End the process, and whatever it is doing. All its memory goes back to the system."""
        if self._running is not None:
            process, connection = self._running
            process.kill()
            connection.close()
            self._running = None


async def _send(connection: socket.socket, message: bytes | bytearray) -> None:
    loop = asyncio.get_running_loop()
    await loop.sock_sendall(connection, len(message).to_bytes(_LENGTH_BYTES))
    await loop.sock_sendall(connection, message)


async def _receive(connection: socket.socket) -> bytearray:
    length = int.from_bytes(await _receive_exactly(connection, _LENGTH_BYTES))
    return await _receive_exactly(connection, length)


async def _receive_exactly(connection: socket.socket, length: int) -> bytearray:
    loop = asyncio.get_running_loop()
    message = bytearray(length)
    unfilled = memoryview(message)
    while unfilled:
        count = await loop.sock_recv_into(connection, unfilled)
        if not count:
            raise WorkerDiedError
        unfilled = unfilled[count:]
    return message


def _run_jobs(connection: socket.socket, size: Size, settings: Settings) -> None:
    """Answer jobs until the service closes the `connection`. This is all that a worker process does."""
    Thread(target=_exit_with_the_service, daemon=True).start()
    if size is Size.HEAVY:
        os.nice(_HEAVY_NICENESS)
    stream = connection.makefile("rwb")

    def read_message() -> bytes:
        length = int.from_bytes(stream.read(_LENGTH_BYTES))
        return stream.read(length)

    while pickled_job := read_message():
        job = pickle.loads(pickled_job)._replace(content=read_message())
        message = pickle.dumps(_outcome_of(job, size, settings))
        stream.write(len(message).to_bytes(_LENGTH_BYTES))
        stream.write(message)
        stream.flush()
        del job, message  # or they would be held until the next job came


def _outcome_of(job: Job, size: Size, settings: Settings) -> Reply | Size | Exception:
    try:
        return run_job(job, size, settings)
    except Exception:  # a fault of ours, which the service logs
        return RuntimeError(f"a worker failed:\n{traceback.format_exc()}")


def _exit_with_the_service() -> None:
    """A worker in the middle of a job would not notice that the service had been killed."""
    service = multiprocessing.parent_process()
    assert service is not None
    service.join()
    os._exit(1)
