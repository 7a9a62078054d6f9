"""Round robin on the event loop, so that clients which never pause cannot hold up one that asks now and then.

Requests that are ready start one at a time. The next is that of the connection whose last turn was longest ago.
"""

import asyncio
import heapq
import time
from collections import OrderedDict
from collections.abc import Hashable
from itertools import count

# A connection that is new, or has been silent for longer, counts as silent for this long. So a stream of new
# connections cannot starve an old one.
_MEMORY_SECONDS = 0.1
_ROUNDS_TO_JOIN = 3  # of the event loop, for a request that came during a turn to be read and to join the queue


class Turns:
    def __init__(self) -> None:
        self._last_turns = OrderedDict[Hashable, float]()  # oldest first
        self._waiting: list[tuple[float, int, asyncio.Future[None]]] = []
        self._arrivals = count()
        self._is_taken = False

    async def take(self, connection: Hashable) -> None:
        """Wait for the turn of a `connection`. It lasts until the caller next waits for anything."""
        loop = asyncio.get_running_loop()
        if self._is_taken:
            turn, forgotten = loop.create_future(), time.monotonic() - _MEMORY_SECONDS
            last_turn = max(self._last_turns.get(connection, forgotten), forgotten)
            heapq.heappush(self._waiting, (last_turn, next(self._arrivals), turn))
            await turn
        else:
            self._is_taken = True
            self._pass_on_after(_ROUNDS_TO_JOIN)
        self._remember(connection)

    def _pass_on_after(self, rounds: int) -> None:
        """Give the next turn, after so many `rounds` of the event loop."""
        if rounds:
            asyncio.get_running_loop().call_soon(self._pass_on_after, rounds - 1)
            return
        while self._waiting:
            *_, turn = heapq.heappop(self._waiting)
            if not turn.cancelled():
                turn.set_result(None)
                self._pass_on_after(1 + _ROUNDS_TO_JOIN)  # the turn itself takes one
                return
        self._is_taken = False

    def _remember(self, connection: Hashable) -> None:
        self._last_turns[connection] = now = time.monotonic()
        self._last_turns.move_to_end(connection)
        while next(iter(self._last_turns.values())) < now - _MEMORY_SECONDS:
            self._last_turns.popitem(last=False)
