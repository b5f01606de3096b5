"""The one keyring. Each purpose has one active key; older ones still verify until they retire."""

import os
import secrets
import time
from collections.abc import Callable
from typing import NamedTuple

from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._times import format_time, parse_time
from beamd.identity._audit import ADMIN, BOX, record
from beamd.identity._secrets import Secrets
from beamd.store._database import Store
from beamd.wire._base64 import encode_bytes
from beamd.wire._reports import KeyReport
from beamd.wire._signing import verify_key_of

SESSION, INVITE, LEASE, SBRP = "session", "invite", "lease", "sbrp"
MAX_KEYS_PER_PURPOSE = 16
_DAY = 86400
_MAX_GRACE = 366 * _DAY


class _Purpose(NamedTuple):
    signs: bool
    rotates_after: int
    least_grace: int
    """Enough for what it has signed to run out."""


_PURPOSES = {
    SESSION: _Purpose(signs=False, rotates_after=90 * _DAY, least_grace=3600),
    INVITE: _Purpose(signs=True, rotates_after=365 * _DAY, least_grace=0),
    LEASE: _Purpose(signs=True, rotates_after=90 * _DAY, least_grace=3600),
    SBRP: _Purpose(signs=True, rotates_after=90 * _DAY, least_grace=3600),
}


class Key(NamedTuple):
    id: str
    purpose: str
    secret: bytes
    public_key: str | None
    created_at: str
    retires_at: str | None

    @property
    def report(self) -> KeyReport:
        status = "retiring" if self.retires_at else "active"
        return KeyReport(self.id, self.purpose, status, self.public_key, self.created_at, self.retires_at)

    def __repr__(self) -> str:
        return f"<key {self.id}>"


def read_keys(db: Database, files: Secrets) -> list[Key]:
    """Newest first."""
    rows = db.execute(
        "SELECT id, purpose, sealed_secret, public_key, created_at, retires_at FROM keyring"
        " ORDER BY rowid DESC"
    )
    return [
        Key(kid, purpose, files.unseal(sealed, kid.encode()), *rest) for kid, purpose, sealed, *rest in rows
    ]


def _drop(db: Database, key_id: str, actor: str) -> None:
    db.execute(
        "UPDATE invite SET revoked = 1 WHERE key_id = ? AND used < uses AND expires_at > "
        "strftime('%Y-%m-%dT%H:%M:%SZ')",
        [key_id],
    )
    db.execute("DELETE FROM keyring WHERE id = ?", [key_id])
    record(db, "key_retired", actor, key_id)


def retire_all_keys(db: Database) -> None:
    """The next start makes new ones."""
    db.execute("DELETE FROM keyring")


class Keyring:
    """Holds the keys in memory, so that checking a token reads no secret from disk."""

    def __init__(self, store: Store, files: Secrets, clock: Callable[[], float] = time.time) -> None:
        self._store, self._files, self._clock = store, files, clock
        self._keys: list[Key] = []

    def usable(self, purpose: str | None = None) -> list[Key]:
        now = format_time(self._clock())
        live = (key for key in self._keys if key.retires_at is None or key.retires_at > now)
        return [key for key in live if purpose in (None, key.purpose)]

    def active(self, purpose: str) -> Key:
        return next(key for key in self._keys if key.purpose == purpose and key.retires_at is None)

    def _due(self, key: Key) -> float:
        if key.retires_at:
            return parse_time(key.retires_at)
        return parse_time(key.created_at) + _PURPOSES[key.purpose].rotates_after

    @property
    def next_due(self) -> float:
        """When `maintain` next has work."""
        return min(map(self._due, self._keys))

    async def _change(self, work: Callable[[Database], None]) -> None:
        def change(db: Database) -> list[Key]:
            work(db)
            return read_keys(db, self._files)

        self._keys = await self._store.write(change)

    def _add(self, db: Database, purpose: str) -> str:
        key_id, secret = f"{purpose}-{secrets.token_hex(4)}", os.urandom(32)
        public_key = encode_bytes(verify_key_of(secret)) if _PURPOSES[purpose].signs else None
        db.execute(
            "INSERT INTO keyring VALUES (?, ?, ?, ?, ?, NULL)",
            [
                key_id,
                purpose,
                public_key,
                self._files.seal(secret, key_id.encode()),
                format_time(self._clock()),
            ],
        )
        return key_id

    def _rotate(self, db: Database, purpose: str, grace: int | None, actor: str) -> None:
        [old] = db.execute(
            "SELECT id FROM keyring WHERE purpose = ? AND retires_at IS NULL", [purpose]
        ).fetchone()
        retires_at = format_time(self._clock() + (_PURPOSES[purpose].least_grace if grace is None else grace))
        if grace is None:
            last = "SELECT max(expires_at) FROM invite WHERE key_id = ? AND used < uses AND NOT revoked"
            retires_at = max(retires_at, db.execute(last, [old]).fetchone()[0] or "")
        db.execute("UPDATE keyring SET retires_at = ? WHERE id = ?", [retires_at, old])
        record(db, "key_rotated", actor, self._add(db, purpose), f"{old} retires at {retires_at}")
        self._drop_retired(db, actor)

    def _drop_retired(self, db: Database, actor: str) -> None:
        past = db.execute("SELECT id FROM keyring WHERE retires_at <= ?", [format_time(self._clock())])
        for (key_id,) in past.fetchall():
            _drop(db, key_id, actor)

    async def maintain(self) -> None:
        """Load the keys, make any that are missing, rotate the old and drop the retired."""
        self._keys = self._keys or await self._store.read(lambda db: read_keys(db, self._files))
        active = {key.purpose: key for key in self._keys if key.retires_at is None}

        def work(db: Database) -> None:
            self._drop_retired(db, BOX)
            for purpose in _PURPOSES:
                if purpose not in active:
                    self._add(db, purpose)
                elif self._due(active[purpose]) <= self._clock():
                    self._rotate(db, purpose, None, BOX)

        if active.keys() != _PURPOSES.keys() or self.next_due <= self._clock():
            await self._change(work)

    async def rotate(self, purpose: str, grace: int | None) -> None:
        """Without a `grace`, the old key lasts as long as anything that it signed."""
        if purpose not in _PURPOSES:
            raise RefusedError(f"no key has the purpose {purpose[:40]!r}; give one of {', '.join(_PURPOSES)}")
        if grace is not None and not 0 <= grace <= _MAX_GRACE:
            raise RefusedError("that grace is too long; give at most 366d")
        if grace != 0 and len(self.usable(purpose)) >= MAX_KEYS_PER_PURPOSE:
            raise RefusedError(f"there are {MAX_KEYS_PER_PURPOSE} {purpose} keys already; retire one first")
        await self._change(lambda db: self._rotate(db, purpose, grace, ADMIN))

    async def retire(self, key_id: str) -> None:
        if not (key := next((key for key in self._keys if key.id == key_id), None)):
            raise RefusedError(f"there is no key {key_id[:40]!r}; `beamd keys list` shows them", "not_found")
        if key.retires_at is None:
            raise RefusedError(f"{key_id} is in use; run `beamd keys rotate {key.purpose} --grace 0s`")
        await self._change(lambda db: _drop(db, key_id, ADMIN))
