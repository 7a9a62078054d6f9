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
from typing import NamedTuple

import tenacity

from gwpdet_service.jobs import Job, Reply, run_job
from gwpdet_service.settings import Settings
from gwpdet_service.sizes import Size

_HEAVY_NICENESS = 5  # Heavy work runs at a lower priority, so that it yields the cores to light work.
_LENGTH_BYTES = 8  # Each message on the socket starts with its length, in this many bytes.

_FORK_SERVER = multiprocessing.get_context("forkserver")
# Each worker imports the main program again, so the command's module is loaded beforehand too.
_FORK_SERVER.set_forkserver_preload(["gwpdet_service.cli", "gwpdet_service.fork_server"])


class WorkerDiedError(Exception):
    """The process ended before it had answered."""


class _RunningProcess(NamedTuple):
    """A worker's process, and the service's end of the socket to it."""

    process: BaseProcess
    connection: socket.socket


class Worker:
    """The service's handle on a process that runs one job at a time. Once it has ended, the next job starts another.

    Args:
        size: The size of the jobs that it takes.
        settings: The limits that it applies to each job.
    """

    def __init__(self, size: Size, settings: Settings) -> None:
        self.size = size
        self._settings = settings
        self._running: _RunningProcess | None = None

    async def run(self, job: Job) -> Reply | Size:
        """Run a job in the process. Cancelling this call ends the process.

        Args:
            job: The request.

        Returns:
            The reply, or else the job's true size if it is too large for this worker.

        Raises:
            WorkerDiedError: The process was killed while it worked on the job.
        """
        try:
            return await self._run_once(job)
        except ConnectionError:
            pass  # The process had died before it read the job, so a new one may take it.
        try:
            return await self._run_once(job)
        except ConnectionError:
            raise WorkerDiedError from None

    async def _run_once(self, job: Job) -> Reply | Size:
        """Send a job to the process, which is started if need be, and wait for the outcome."""
        if self._running is None:
            self._running = await asyncio.to_thread(self._start)
        connection = self._running.connection
        try:
            await _send(connection, job)
            outcome = pickle.loads(await _receive(connection))
        except BaseException:  # This includes being cancelled, by a timeout or by a client that leaves.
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
    def _start(self) -> _RunningProcess:
        """Start a process as a copy of the fork server. It blocks, for seconds if the fork server must start too."""
        # The fork server runs as `python -c`, which would import whatever lies in the working folder.
        os.environ["PYTHONSAFEPATH"] = "1"
        service_end, worker_end = socket.socketpair()
        with worker_end:  # The worker gets its own copy, so the service can close this one.
            process = _FORK_SERVER.Process(target=_run_jobs, args=(worker_end, self.size, self._settings), daemon=True)
            process.start()
        service_end.setblocking(False)
        return _RunningProcess(process, service_end)

    def stop(self) -> None:
        """End the process, and whatever it is doing. All its memory goes back to the system."""
        if self._running is not None:
            self._running.process.kill()
            self._running.connection.close()
            self._running = None


async def _send(connection: socket.socket, job: Job) -> None:
    """Send a job to a worker as two messages. The content is the second, because pickling would copy it."""
    loop = asyncio.get_running_loop()
    head = pickle.dumps(job._replace(content=b""))
    await loop.sock_sendall(connection, _length_of(head) + head + _length_of(job.content))
    await loop.sock_sendall(connection, job.content)


def _length_of(message: bytes | bytearray) -> bytes:
    """Return the bytes that go in front of a message."""
    return len(message).to_bytes(_LENGTH_BYTES)


async def _receive(connection: socket.socket) -> bytearray:
    """Return the next message from a worker."""
    length = int.from_bytes(await _receive_exactly(connection, _LENGTH_BYTES))
    return await _receive_exactly(connection, length)


async def _receive_exactly(connection: socket.socket, length: int) -> bytearray:
    """Return the next `length` bytes from a worker. They are read straight into place, to spare a copy."""
    loop = asyncio.get_running_loop()
    message = bytearray(length)
    unfilled = memoryview(message)
    while unfilled:
        try:
            bytes_read = connection.recv_into(unfilled)  # uvloop would wait a turn, even for bytes that have come.
        except BlockingIOError:
            bytes_read = await loop.sock_recv_into(connection, unfilled)
        if not bytes_read:
            raise WorkerDiedError
        unfilled = unfilled[bytes_read:]
    return message


def _run_jobs(connection: socket.socket, size: Size, settings: Settings) -> None:
    """Answer jobs until the service closes the `connection`. This is all that a worker process does."""
    Thread(target=_exit_with_the_service, daemon=True).start()
    if size is Size.HEAVY:
        os.nice(_HEAVY_NICENESS)
    stream = connection.makefile("rwb")

    def read_message() -> bytes:
        """Return the next message, which is empty once the service has closed the connection."""
        length = int.from_bytes(stream.read(_LENGTH_BYTES))
        return stream.read(length)

    while pickled_job := read_message():
        job = pickle.loads(pickled_job)
        job = job._replace(content=read_message())
        message = pickle.dumps(_outcome_of(job, size, settings))
        stream.write(_length_of(message))
        stream.write(message)
        stream.flush()
        del job, message  # Otherwise they would stay in memory until the next job came.


def _outcome_of(job: Job, size: Size, settings: Settings) -> Reply | Size | Exception:
    """Run a job. An exception is a fault of ours, and is returned with its traceback for the service to log."""
    try:
        return run_job(job, size, settings)
    except Exception:
        return RuntimeError(f"a worker failed:\n{traceback.format_exc()}")


def _exit_with_the_service() -> None:
    """Wait until the service has ended, and then exit. In the middle of a job, a worker would not notice otherwise."""
    service = multiprocessing.parent_process()
    assert service is not None
    service.join()
    os._exit(1)
