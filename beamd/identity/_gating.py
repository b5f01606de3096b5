"""What the database holds of gated devices: their benchmarks and verdicts, and the epochs' numbers."""

import json
from collections.abc import Mapping
from typing import NamedTuple

from sqlite_utils import Database

from beamd.wire._benchmarks import CLOCK_TOLERANCE, Benchmark
from beamd.wire._epochs import Membership
from beamd.wire._signing import canonical_id


class Score(NamedTuple):
    """The part of a device's latest benchmark that is judged."""

    signer: str
    timestamp: str
    signed_at: float
    received_at: float
    overall: float

    def age(self, now: float) -> float:
        """A slow clock is forgiven its tolerance, and a fast one gains nothing."""
        return now - min(self.received_at, self.signed_at + CLOCK_TOLERANCE)

    def is_from_the_future(self, now: float) -> bool:
        """True of a stored one only if the box's clock has been put back."""
        return self.signed_at > now + CLOCK_TOLERANCE


class Verdict(NamedTuple):
    membership: Membership
    cause: str
    """The reason as one word."""
    reason: str
    since: str | None = None
    """When the membership last changed."""


def checked_attester(typed: str | None) -> str | None:
    return None if typed is None else canonical_id(typed, "the attester's key")


def set_gate(db: Database, device_id: int, *, gated: bool, attester: str | None) -> None:
    db.execute("UPDATE device SET gated = ?, attester = ? WHERE id = ?", [gated, attester, device_id])


def read_scores(db: Database) -> dict[int, Score]:
    rows = db.execute("SELECT device_id, signer, timestamp, signed_at, received_at, overall FROM benchmark")
    return {device_id: Score(*rest) for device_id, *rest in rows}


def save_benchmark(db: Database, device_id: int, score: Score, benchmark: Benchmark) -> None:
    """A device that has been removed meanwhile is passed over."""
    rest = benchmark.suite_version, json.dumps(benchmark.scores), benchmark.notes, benchmark.signature
    db.execute(
        "INSERT OR REPLACE INTO benchmark SELECT id, ?, ?, ?, ?, ?, ?, ?, ?, ? FROM device WHERE id = ?",
        [*score, *rest, device_id],
    )


def read_benchmark(db: Database, name: str, device_id: int) -> Benchmark | None:
    query = "SELECT timestamp, suite_version, scores, notes, signature FROM benchmark WHERE device_id = ?"
    for timestamp, suite_version, scores, notes, signature in db.execute(query, [device_id]):
        return Benchmark(name, timestamp, suite_version, json.loads(scores), notes, signature)
    return None


def read_verdicts(db: Database) -> dict[int, Verdict]:
    rows = db.execute("SELECT device_id, membership, cause, reason, since FROM verdict")
    return {device_id: Verdict(*rest) for device_id, *rest in rows}


def save_verdicts(db: Database, verdicts: Mapping[int, Verdict], held_until: float | None) -> None:
    db.execute("UPDATE epoch SET held_until = ?", [held_until])
    db.conn.executemany(
        "INSERT OR REPLACE INTO verdict SELECT id, ?, ?, ?, ? FROM device WHERE id = ? AND gated",
        [(*verdict, device_id) for device_id, verdict in verdicts.items()],
    )


def forget_verdicts(db: Database, device_id: int | None = None) -> None:
    """Of one device, or of all."""
    db.execute("UPDATE epoch SET held_until = NULL WHERE ? IS NULL", [device_id])
    db.execute("DELETE FROM verdict WHERE ?1 IS NULL OR device_id = ?1", [device_id])


def read_epoch(db: Database) -> tuple[int, float | None]:
    """The highest number that one may have had, and when verdicts from before a restart end."""
    highest, held_until = db.execute("SELECT highest_id, held_until FROM epoch").fetchone()
    return highest, held_until


def save_highest_epoch(db: Database, epoch_id: int) -> None:
    db.execute("UPDATE epoch SET highest_id = ?", [epoch_id])
