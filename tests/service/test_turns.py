"""The order in which requests get the event loop, over real connections."""

import asyncio
import socket
from collections import Counter
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import uvicorn
from starlette.responses import Response

from gwpdet_service import turns
from gwpdet_service.admission import Gate
from gwpdet_service.server import BoundedHeaders
from gwpdet_service.settings import Settings


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Time passes only when a test says so."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(turns, "time", clock)
    return clock


@pytest.fixture(params=["asyncio", "uvloop"])
def serve(request, clock):
    def run(first, after, total):
        """The clients in the order served, and their last statuses. `after` says who sends during each turn."""
        served, connections = [], {}

        def send_from(names):
            for name in names:
                if name not in connections:
                    connections[name] = stack.enter_context(socket.create_connection(listener.getsockname()))
                connections[name].sendall(f"POST /{name} HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n{{}}".encode())

        async def app(scope, receive, send):
            served.append(scope["path"][1:])
            clock.now += 0.001
            await Response()(scope, receive, send)
            server.should_exit = len(served) >= total
            send_from([] if server.should_exit else after(served))

        settings = {"loop": request.param, "http": BoundedHeaders, "lifespan": "off", "log_config": None}
        server = uvicorn.Server(uvicorn.Config(Gate(app, Settings()), **settings))
        with ExitStack() as stack:
            listener = stack.enter_context(socket.create_server(("127.0.0.1", 0), backlog=512))
            send_from(first)
            with asyncio.Runner(loop_factory=server.config.get_loop_factory()) as runner:
                runner.run(asyncio.wait_for(server.serve([listener]), 30))
            return served[:total], [int(connection.recv(12)[9:]) for connection in connections.values()]

    return run


def test_a_quiet_client_goes_before_those_that_never_pause(serve):
    asks_in = [20, 41, 62, 83]
    served, _ = serve(
        [*"abcd", "quiet"], lambda seen: [seen[-1]] * (seen[-1] != "quiet") + ["quiet"] * (len(seen) in asks_in), 100
    )
    assert [served[turn] for turn in asks_in] == ["quiet"] * 4
    shares = [Counter(served[20:])[name] for name in "abcd"]
    assert max(shares) - min(shares) <= 1


def test_a_burst_of_small_requests_waits_and_is_not_refused(serve):
    clients = [str(number) for number in range(2 * Settings().max_waiting_requests)]
    served, statuses = serve(clients, lambda _: [], len(clients))
    assert sorted(served) == sorted(clients)
    assert set(statuses) == {200}


def test_new_connections_cannot_starve_an_old_one(clock):
    async def turns_before_the_old_one():
        queue, newcomers = turns.Turns(), []

        async def newcomer():
            await queue.take(object())
            clock.now += 0.01
            newcomers.append(asyncio.create_task(newcomer()))

        await queue.take("old")
        newcomers += [asyncio.create_task(newcomer()) for _ in range(3)]
        await asyncio.wait_for(queue.take("old"), 5)
        return len(newcomers) - 3, len(queue._last_turns)

    served, remembered = asyncio.run(turns_before_the_old_one())
    assert 10 <= served <= 14  # 0.1 s of them, and those that had come by then
    assert remembered < served


def test_a_request_that_is_cancelled_as_it_waits_holds_nobody_up():
    async def outcomes():
        queue = turns.Turns()
        tasks = [asyncio.create_task(queue.take(name)) for name in "abc"]
        await asyncio.sleep(0)
        tasks[1].cancel()
        await asyncio.wait(tasks, timeout=5)
        return [task.done() and not task.cancelled() for task in tasks]

    assert asyncio.run(outcomes()) == [True, False, True]
