"""Carries WireGuard messages between the packet loop and an SBRP session, a batch in each frame."""

import contextlib
import os
from collections.abc import Iterator

import trio

from beamd.native import _engine
from beamd.sbrp._link import alone
from beamd.sbrp._ordered import Ordered
from beamd.sbrp._session import State
from beamd.wireguard._loop import now
from beamd.wireguard._path import Path


class Pipe:
    """The session proves nothing about who is at its other end. WireGuard does that, inside."""

    def __init__(self, engine: _engine.Engine, doorbell: int) -> None:
        self.path, self.last_received = Path.of_pipe(os.urandom(16)), now()
        self._engine, self._doorbell = engine, doorbell

    async def _send(self, channel: Ordered) -> None:
        while True:
            # A batch grows only while there is no room. Holding it back on purpose would save frames,
            # but BBR inside takes the added delay for a queue, and slows to a crawl.
            await trio.lowlevel.wait_readable(self._doorbell)
            if not channel.has_room:
                await channel.wait_for_room()
            while channel.has_room and (batch := self._engine.take_batch(self.path.lane)):
                channel.send_now(batch)

    async def carry(self, state: State) -> None:
        """Ends only by raising SbrpError."""
        channel = Ordered(state)
        with alone():
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._send, channel)
                while True:
                    batch, self.last_received = await channel.receive(), now()
                    self._engine.give_batch(self.path, batch, self.last_received)


@contextlib.contextmanager
def open_pipe(engine: _engine.Engine) -> Iterator[Pipe]:
    pipe = Pipe(engine, doorbell := os.eventfd(0, os.EFD_CLOEXEC | os.EFD_NONBLOCK))
    try:
        engine.open_pipe(pipe.path.lane, doorbell)
        yield pipe
    finally:
        engine.close_lane(pipe.path.lane)
        os.close(doorbell)
