"""A queue that is measured in bytes, and whose writers need not wait."""

from collections import deque

import trio

OVERHEAD = 128
"""Counted for each message, so that a bound in bytes is a bound on empty ones too."""


class Mailbox:
    """It has no bound of its own: a writer checks `size`, or waits with `has_room`."""

    def __init__(self) -> None:
        self.size, self.taken, self.closed = 0, 0, False
        self._messages: deque[bytes] = deque()
        self._readers, self._writers = trio.lowlevel.ParkingLot(), trio.lowlevel.ParkingLot()

    def put(self, message: bytes) -> None:
        if not self.closed:
            self._messages.append(message)
            self.size += len(message) + OVERHEAD
            self._readers.unpark_all()

    def clear(self) -> None:
        self._messages.clear()
        self.size = 0
        self._writers.unpark_all()

    def close(self) -> None:
        """What it holds can still be read."""
        self.closed = True
        self._readers.unpark_all()
        self._writers.unpark_all()

    async def get(self) -> bytes | None:
        """None once it is closed and empty."""
        if self._messages or self.closed:
            await trio.lowlevel.checkpoint()
        while not (self._messages or self.closed):
            await self._readers.park()
        if not self._messages:
            return None
        self.size -= len(message := self._messages.popleft()) + OVERHEAD
        self.taken += 1
        self._writers.unpark_all()
        return message

    async def has_room(self, limit: int) -> None:
        """Return once it holds under `limit` bytes, or is closed. No checkpoint if that is so already."""
        while self.size >= limit and not self.closed:
            await self._writers.park()
