"""The audit log: who changed what. It never holds a secret."""

import collections
import enum
from collections.abc import Sequence
from typing import NamedTuple

import trio
from sqlite_utils import Database

from beamd._errors import BeamError
from beamd._text import printable
from beamd._times import format_time
from beamd.store._database import Store
from beamd.wire._reports import AuditEntry

ADMIN, BOX = "admin", "box"
MAX_ENTRIES = 10_000
"""Of each kind, so that no kind pushes out another."""
_MAX_WAITING, _MAX_TEXT = 1024, 600


class Kind(enum.IntEnum):
    """The table's `routine` column."""

    CHANGE = 0
    ROUTINE = 1
    EPOCH = 2
    """What every epoch brings."""
    VERDICT = 3
    """A gated device has come in or gone out, which it can bring about at will."""


def record_all(db: Database, kind: Kind, entries: Sequence[Sequence[str]], at: str | None = None) -> None:
    """Each entry is an action, an actor, a subject and details."""
    if not entries:
        return
    [last] = db.execute(
        "SELECT coalesce(max(number), 0) FROM audit_entry WHERE routine = ?", [kind]
    ).fetchone()
    db.conn.executemany(
        "INSERT INTO audit_entry (action, actor, subject, details, at, routine, number)"
        " VALUES (?, ?, ?, ?, coalesce(?, strftime('%Y-%m-%dT%H:%M:%SZ')), ?, ?)",
        [
            (*(printable(text[:_MAX_TEXT]) for text in entry), at, kind, number)
            for number, entry in enumerate(entries, last + 1)
        ],
    )
    oldest = last + len(entries) - MAX_ENTRIES
    db.execute("DELETE FROM audit_entry WHERE routine = ? AND number <= ?", [kind, oldest])


def record(
    db: Database, action: str, actor: str, subject: str, details: str = "", kind: Kind = Kind.CHANGE
) -> None:
    """Call in the change's own transaction, so that neither exists without the other."""
    record_all(db, kind, [(action, actor, subject, details)])


def record_routine(db: Database, action: str, actor: str, subject: str, details: str = "") -> None:
    """For a change that someone other than the admin can repeat at will."""
    record_all(db, Kind.ROUTINE, [(action, actor, subject, details)])


def read_audit(db: Database, limit: int, action: str | None, *, everything: bool = False) -> list[AuditEntry]:
    """The newest entries, oldest first. What every epoch brings is left out unless it is asked for."""
    rows = db.execute(
        "SELECT at, action, actor, subject, details FROM audit_entry"
        " WHERE action = ?1 OR ?1 IS NULL AND (?3 OR routine != ?4) ORDER BY id DESC LIMIT ?2",
        [action, limit, everything, Kind.EPOCH],
    )
    return [AuditEntry(*row) for row in rows][::-1]


class Search(NamedTuple):
    """Empty parts match everything. The days are as 2026-03-01, in UTC."""

    action: str = ""
    words: str = ""
    first_day: str = ""
    last_day: str = ""


def search_audit(
    db: Database, search: Search, limit: int = -1, offset: int = 0
) -> tuple[list[AuditEntry], int]:
    """Newest first, and how many match in all. What every epoch brings is found only by its action."""
    matching = (
        "FROM audit_entry WHERE iif(?1 = '', routine != ?5, action = ?1)"
        " AND instr(lower(actor || ' ' || subject || ' ' || details), lower(?2))"
        " AND at >= ?3 AND (?4 = '' OR substr(at, 1, 10) <= ?4)"
    )
    values = [*search, Kind.EPOCH]
    query = f"SELECT at, action, actor, subject, details {matching} ORDER BY id DESC LIMIT ?6 OFFSET ?7"
    entries = [AuditEntry(*row) for row in db.execute(query, [*values, limit, offset])]
    return entries, db.execute(f"SELECT count(*) {matching}", values).fetchone()[0]


def read_actions(db: Database) -> list[str]:
    return [each for (each,) in db.execute("SELECT DISTINCT action FROM audit_entry ORDER BY 1")]


class Sightings:
    """Events that change nothing, such as logins. They are saved in batches, and wait for no disk."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: collections.deque[tuple[str, tuple[str, ...]]] = collections.deque(maxlen=_MAX_WAITING)
        self._news = trio.Event()

    def note(self, now: float, action: str, actor: str, subject: str, details: str = "") -> None:
        self._waiting.append((format_time(now), (action, actor, subject, details)))
        self._news.set()

    async def run(self) -> None:
        try:
            while True:
                await self._news.wait()
                await self.save()
                await trio.sleep(1)
        finally:
            with trio.CancelScope(shield=True):
                await self.save()

    async def save(self) -> None:
        batch, self._news = list(self._waiting), trio.Event()
        self._waiting.clear()

        def insert(db: Database) -> None:
            for at, texts in batch:
                record_all(db, Kind.ROUTINE, [texts], at)

        try:
            if batch:
                await self._store.write(insert)
        except BeamError:
            self._waiting = collections.deque([*batch, *self._waiting], maxlen=_MAX_WAITING)
