"""A device's signed scores: their form, and the bytes that are signed."""

import base64
import contextlib
import json
import re
from collections.abc import Callable
from datetime import datetime
from typing import Annotated, Any, Self

import msgspec

from beamd._errors import RefusedError

CLOCK_TOLERANCE = 30
MAX_SCORES = 8192
"""Bytes, as they are signed."""

_RFC_3339 = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?(Z|[+-]\d\d:\d\d)", re.A | re.I)


def benchmark_path(node_id: str) -> str:
    return f"/v1/benchmarks/{node_id}"


def overall_of(scores: dict[str, Any]) -> float:
    """Raises unless all of the scores are acceptable."""
    for name, value in scores.items():
        if isinstance(value, bool):
            raise RefusedError(f"the score {name[:40]!r} is a boolean; write it as a number, 1 or 0")
    if "overall" not in scores:
        raise RefusedError('the scores have no "overall"; give it as a number from 0 to 1')
    if not (isinstance(overall := scores["overall"], int | float) and 0 <= overall <= 1):
        fault = "out of range" if isinstance(overall, int | float) else "not a number"
        raise RefusedError(
            f'"overall" is {json.dumps(overall)[:40]}, which is {fault}; give a number from 0 to 1, as 0.85'
        )
    if len(json.dumps(scores)) > MAX_SCORES:
        raise RefusedError(f"the scores take over {MAX_SCORES >> 10} KiB; send fewer")
    return float(overall)


class Benchmark(msgspec.Struct, omit_defaults=True):
    """`scores` must have `overall`, from 0 to 1, and no booleans. The rest is kept, and not judged.

    `signature` is required: Ed25519 over `node_id`, `timestamp` and Python's `json.dumps(scores)`.
    """

    node_id: Annotated[str, msgspec.Meta(max_length=128)]
    timestamp: Annotated[str, msgspec.Meta(max_length=64, description="RFC 3339.")]
    suite_version: Annotated[str, msgspec.Meta(max_length=128)]
    scores: dict[str, Any]
    notes: Annotated[str, msgspec.Meta(max_length=1024)] | None = None
    signature: Annotated[str, msgspec.Meta(max_length=128)] | None = None

    @property
    def signed_bytes(self) -> bytes:
        """Always over 32 bytes, so no login challenge is one. A timestamp begins with exactly four digits,
        so no other name and time give the same bytes."""
        return f"{self.node_id}{self.timestamp}{json.dumps(self.scores)}".encode()

    @property
    def signed_at(self) -> float:
        if _RFC_3339.fullmatch(self.timestamp):
            with contextlib.suppress(ValueError):
                return datetime.fromisoformat(self.timestamp.upper()).timestamp()
        raise RefusedError(
            f"the timestamp {self.timestamp!r} is not RFC 3339; write it as 2026-01-05T12:34:50.123Z"
        )

    def signed(self, sign: Callable[[bytes], bytes]) -> Self:
        return msgspec.structs.replace(self, signature=base64.b64encode(sign(self.signed_bytes)).decode())
