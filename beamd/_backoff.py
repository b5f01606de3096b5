"""Waits between attempts."""

import random
from collections.abc import Iterator


def delays(longest: float, first: float = 0.5) -> Iterator[float]:
    """Doubling, and spread out, so that a restarted box does not get every machine at once."""
    delay = first
    while True:
        yield delay * random.uniform(0.5, 1)  # noqa: S311
        delay = min(2 * delay, longest)
