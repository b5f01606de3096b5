"""A queue that is measured in bytes, and whose writers need not wait."""

from collections import deque

import trio

OVERHEAD = 128
"""Counted for each message, so that a bound in bytes is a bound on empty ones too."""
_ONE_WRITE = 192 << 10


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

    def _take(self) -> bytes:
        self.size -= len(message := self._messages.popleft()) + OVERHEAD
        self.taken += 1
        if self._writers:
            self._writers.unpark_all()
        return message

    async def get(self) -> bytes | None:
        """None once it is closed and empty. It lets other tasks run only if it must wait, or says None, so
        that messages which came together are handled together."""
        await trio.lowlevel.checkpoint_if_cancelled()
        while not (self._messages or self.closed):
            await self._readers.park()
        if self._messages:
            return self._take()
        await trio.lowlevel.cancel_shielded_checkpoint()
        return None

    def take_more(self) -> list[bytes]:
        """Those that wait, up to about as many bytes as suit one write."""
        taken, until = [], self.size - _ONE_WRITE
        while self._messages and self.size > until:
            taken.append(self._take())
        return taken

    async def has_room(self, limit: int) -> None:
        """Return once it holds under `limit` bytes, or is closed. No checkpoint if that is so already."""
        while self.size >= limit and not self.closed:
            await self._writers.park()
