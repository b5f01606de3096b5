"""Waits between attempts."""

import random
from collections.abc import Iterator

_STEADY_SECONDS = 10


def delays(longest: float, first: float = 0.5) -> Iterator[float]:
    """Doubling, and spread out, so that a restarted box does not get every machine at once."""
    delay = first
    while True:
        yield delay * random.uniform(0.5, 1)  # noqa: S311
        delay = min(2 * delay, longest)


class Backoff:
    """The delays for a connection that is kept up. They start afresh after one that lasted."""

    def __init__(self, longest: float) -> None:
        self._longest, self._delays = longest, delays(longest)

    def after(self, lasted: float) -> float:
        if lasted > _STEADY_SECONDS:
            self._delays = delays(self._longest)
        return next(self._delays)
