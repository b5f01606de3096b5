"""Runs the arithmetic of tokens off the event loop."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import trio

_In = TypeVar("_In")
_Out = TypeVar("_Out")

POINTS_PER_TURN, SIGNATURES_PER_TURN = 100, 25


class Cruncher:
    """One thread, so that tokens take at most one core from the tunnel. Requests get it in turns of about
    15 ms, so a small one does not wait for a whole batch."""

    def __init__(self) -> None:
        self._limiter = trio.CapacityLimiter(1)

    async def map(
        self,
        work: Callable[[Sequence[_In]], list[_Out]],
        items: Sequence[_In],
        per_turn: int = POINTS_PER_TURN,
    ) -> list[_Out]:
        results: list[_Out] = []
        for start in range(0, len(items), per_turn):
            results += await trio.to_thread.run_sync(
                work, items[start : start + per_turn], limiter=self._limiter
            )
        return results
