"""Decides when the daemon makes a full collection, and gives what that frees back to the kernel.

A full collection stops everything, for longer the more sockets are open. Python counts the objects that have
grown old, even if they have been freed since, and so would make one at almost every push to all sockets.
"""

import ctypes
import gc
import sys

import trio

_LOOK_SECONDS, _LONGEST_SECONDS = 2, 120
_MOST_GROWTH = 1.25
_NEVER = 1 << 30


async def collect_garbage() -> None:
    """Start it once the lasting objects are built."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)  # glibc's
    gc.freeze()
    gc.set_threshold(10_000, 10, _NEVER)
    while True:
        most = sys.getallocatedblocks() * _MOST_GROWTH
        with trio.move_on_after(_LONGEST_SECONDS):
            while sys.getallocatedblocks() <= most:  # noqa: ASYNC110 - no event tells of this
                await trio.sleep(_LOOK_SECONDS)
        gc.collect()
        if trim:
            trim(ctypes.c_size_t(0))
