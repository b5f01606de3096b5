"""The marks of spent tokens. One is on disk before its token is accepted."""

import contextlib
import enum
import json
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import trio
from sqlite_utils import Database

from beamd._errors import BeamError
from beamd.store._database import Store

MAX_STORED = 20_000_000
_SIZE = 16
"""Of a nullifier's 32 bytes. To block another's token still takes a second preimage of 128 bits."""
_PER_COMMIT, _PER_PRUNING = 20_000, 10_000
_KEPT_PAST_EXPIRY = 86400

# A statement for each would hand the GIL back and forth thousands of times.
_ASKED = """
    WITH RECURSIVE
    numbers (n) AS (SELECT 0 UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < length(:all) / :size),
    asked (n, digest) AS (SELECT n, substr(:all, :size * n + 1, :size) FROM numbers)
"""
_FIND = """
    SELECT json_group_array(n) FROM asked
    WHERE EXISTS (SELECT 1 FROM nullifier WHERE key_id = :key AND digest = asked.digest)
"""
_INSERT = "INSERT OR IGNORE INTO nullifier SELECT :key, digest FROM asked"
_DELETE_SOME = """
    DELETE FROM nullifier
    WHERE key_id = ?1 AND digest IN (SELECT digest FROM nullifier WHERE key_id = ?1 LIMIT ?2)
"""


class SpentUnder(NamedTuple):
    """A key, by what it is and not by what it is called."""

    tag: str
    is_own: bool
    expires_at: int | None


class Mark(NamedTuple):
    key: SpentUnder
    nullifier: bytes


class Fate(enum.Enum):
    FRESH = enum.auto()
    REPLAYED = enum.auto()
    KEY_CLOSED = enum.auto()


def _spend_under(db: Database, key: SpentUnder, digests: list[bytes]) -> set[bytes] | None:
    """Those that were fresh, or None if the key is closed."""
    key_id, is_closed = db.execute(
        "INSERT INTO token_key (tag, own, expires_at) VALUES (?1, ?2, ?3)"
        " ON CONFLICT DO UPDATE SET expires_at = max(expires_at, ?3) RETURNING id, closed",
        key,
    ).fetchone()
    if is_closed:
        return None
    values = {"key": key_id, "all": b"".join(digests), "size": _SIZE}
    [known] = db.execute(_ASKED + _FIND, values).fetchone()
    fresh = set(digests) - {digests[number] for number in json.loads(known)}
    db.execute(_ASKED + _INSERT, values)
    db.execute("UPDATE token_key SET spent = spent + ? WHERE id = ?", [len(fresh), key_id])
    return fresh


def _spend(db: Database, marks: list[Mark]) -> list[Fate]:
    if db.execute("SELECT total(spent) FROM token_key").fetchone()[0] + len(marks) > MAX_STORED:
        raise BeamError(
            f"the box holds its limit of {MAX_STORED} spent tokens; retire the keys that have most"
        )
    by_key: dict[SpentUnder, set[bytes]] = {}
    for key, nullifier in marks:
        by_key.setdefault(key, set()).add(nullifier[:_SIZE])
    fresh, fates = {key: _spend_under(db, key, sorted(digests)) for key, digests in by_key.items()}, []
    for key, nullifier in marks:
        if (unclaimed := fresh[key]) is None:
            fates.append(Fate.KEY_CLOSED)
        else:
            fates.append(Fate.FRESH if nullifier[:_SIZE] in unclaimed else Fate.REPLAYED)
            unclaimed.discard(nullifier[:_SIZE])
    return fates


_DEAD = """
    NOT closed AND CASE WHEN own THEN NOT EXISTS (SELECT 1 FROM keyring WHERE tag IN (keyring.id, public_key))
    ELSE expires_at < ? END
"""


def _prune(db: Database, before: int) -> None:
    """A key is closed for good first. Otherwise a clock that is put back, or an issuer that publishes the
    key again, would let its tokens be spent twice."""
    db.execute(f"UPDATE token_key SET closed = 1 WHERE {_DEAD}", [before])  # noqa: S608
    for (key_id,) in db.execute("SELECT id FROM token_key WHERE closed AND spent LIMIT 1").fetchall():
        gone = db.execute(_DELETE_SOME, [key_id, _PER_PRUNING]).rowcount
        db.execute(
            "UPDATE token_key SET spent = iif(?1, max(spent - ?1, 1), 0) WHERE id = ?2", [gone, key_id]
        )


@dataclass(slots=True)
class _Order:
    marks: Sequence[Mark]
    outcome: list[Fate] | BeamError | None = None


class Nullifiers:
    def __init__(self, store: Store) -> None:
        self._store, self._committing, self._sleep = store, trio.Lock(), trio.CancelScope()
        self._waiting: list[_Order] = []

    async def _commit_some(self) -> None:
        group, count = [], 0
        while self._waiting and count < _PER_COMMIT:
            group.append(order := self._waiting.pop(0))
            count += len(order.marks)
        marks = [mark for order in group for mark in order.marks]
        try:
            fates = iter(await self._store.write(lambda db: _spend(db, marks)))
        except BeamError as error:
            for order in group:
                order.outcome = error
        else:
            for order in group:
                order.outcome = [next(fates) for _ in order.marks]

    async def spend(self, marks: Sequence[Mark]) -> list[Fate]:
        """Whoever comes while a commit is under way shares the next one."""
        if not marks:
            return []
        self._waiting.append(order := _Order(marks))
        with trio.CancelScope(shield=True):  # others' outcomes may be in its hands
            async with self._committing:
                while order.outcome is None and self._waiting:
                    await self._commit_some()
        if not isinstance(order.outcome, list):
            raise BeamError(str(order.outcome or "spent tokens cannot be stored; see the error before this"))
        return order.outcome

    async def prune(self) -> None:
        before = int(time.time()) - _KEPT_PAST_EXPIRY
        is_due = f"SELECT 1 FROM token_key WHERE closed AND spent OR {_DEAD}"  # noqa: S608
        while await self._store.read(lambda db: db.execute(is_due, [before]).fetchone()):
            await self._store.write(lambda db: _prune(db, before))

    def prune_soon(self) -> None:
        self._sleep.cancel()

    async def run(self) -> None:
        while True:
            self._sleep = trio.CancelScope()
            with contextlib.suppress(BeamError):  # whoever next needs the database reports it
                await self.prune()
            with self._sleep:
                await trio.sleep(3600)
