"""Reads scores, signs them, and sends them to the box."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from beamd import __version__
from beamd._errors import BeamError
from beamd._text import decode_text
from beamd._times import format_time
from beamd.client._session import Session, patiently
from beamd.wire._benchmarks import Benchmark, benchmark_path, overall_of
from beamd.wire._epochs import Received
from beamd.wire._json import decode_json

MAX_SIZE = 1 << 20


def parse_scores(data: bytes, what: str) -> dict[str, Any]:
    if "\ufffd" in (text := decode_text(data)):
        raise BeamError(f"{what} is in a legacy code page, or is not text; save it as UTF-8")
    scores = decode_json(text.encode(), dict[str, Any], what, 'write one object, as {"overall": 0.9}')
    overall_of(scores)
    return scores


class Report(NamedTuple):
    node_id: str
    scores: dict[str, Any]
    suite_version: str | None = None
    notes: str | None = None

    async def _send(self, session: Session, sign: Callable[[bytes], bytes]) -> Received:
        timestamp, suite = format_time(time.time(), exact=True), self.suite_version or f"beam-{__version__}"
        benchmark = Benchmark(self.node_id, timestamp, suite, self.scores, self.notes).signed(sign)
        return await session.exchange("POST", benchmark_path(self.node_id), benchmark, Received, {})

    async def submit(self, session: Session, sign: Callable[[bytes], bytes]) -> Received:
        """It waits out the rate limit, and then signs again, to be newer than whatever came between."""
        return await patiently(lambda: self._send(session, sign), retries=3)
