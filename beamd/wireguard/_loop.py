"""A packet loop's thread, and its clock."""

import time
from collections.abc import Awaitable, Callable

import trio

from beamd.native import _engine


def now() -> float:
    """The packet loop's clock. Unlike Trio's, it runs while the machine sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


async def run_loop(engine: _engine.Engine, name: str, decide: Callable[[], Awaitable[None]]) -> None:
    """Move packets for as long as `decide` runs."""

    async def move_packets() -> None:
        # Its own limiter: this thread never returns to the pool that short jobs share.
        await trio.to_thread.run_sync(engine.run, thread_name=name, limiter=trio.CapacityLimiter(1))

    async with trio.open_nursery() as nursery:
        nursery.start_soon(move_packets)
        try:
            await decide()
        finally:
            engine.stop()


async def probe_loop(engine: _engine.Engine) -> None:
    """Return once the loop has shown that it is turning."""
    turns = engine.turns()
    engine.wake()
    while engine.turns() == turns:  # noqa: ASYNC110 - the loop cannot set a Trio event
        await trio.sleep(0.01)
