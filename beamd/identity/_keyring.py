"""The one keyring. Each purpose has one active key; older ones still verify until they retire."""

import math
import os
import secrets
import time
from collections.abc import Callable, Container, Iterable
from typing import NamedTuple

import trio
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._times import format_time, parse_time
from beamd.identity._audit import ADMIN, BOX, record
from beamd.identity._secrets import Secrets
from beamd.store._database import Store
from beamd.wire import _blind_rsa, _voprf
from beamd.wire._base64 import encode_bytes
from beamd.wire._reports import KeyReport
from beamd.wire._signing import verify_key_of
from beamd.wire._tokens import key_fingerprint

SESSION, INVITE, LEASE, SBRP, COHORT = "session", "invite", "lease", "sbrp", "cohort"
VOPRF, PASS, EXIT = TOKEN_PURPOSES = "voprf", "pass", "exit"
"""Their keys are made when first needed. RSA's take a while, and most boxes never issue a token."""
MAX_KEYS_PER_PURPOSE = 16
_DAY = 86400
_MAX_GRACE = 366 * _DAY


class _Material(NamedTuple):
    id: str
    secret: bytes
    public: bytes | None


def _symmetric(purpose: str, now: float) -> _Material:
    return _Material(f"{purpose}-{secrets.token_hex(4)}", os.urandom(32), None)


def _ed25519(purpose: str, now: float) -> _Material:
    made = _symmetric(purpose, now)
    return made._replace(public=verify_key_of(made.secret))


def _p256(purpose: str, now: float) -> _Material:
    public = _voprf.public_point(secret := _voprf.random_scalar())
    return _Material(f"{key_fingerprint(public)}-{format_time(now)[:10]}", secret, public)


def _rsa(purpose: str, now: float) -> _Material:
    secret, public = _blind_rsa.generate_key()
    return _Material(public.id.hex(), secret, public.spki)


class _Purpose(NamedTuple):
    make: Callable[[str, float], _Material]
    rotates_after: int
    least_grace: int
    """Enough for what it has signed to run out."""
    lasts: float = math.inf
    """For a key whose end is published when it is made."""


_PURPOSES = {
    SESSION: _Purpose(_symmetric, rotates_after=90 * _DAY, least_grace=3600),
    INVITE: _Purpose(_ed25519, rotates_after=365 * _DAY, least_grace=0),
    LEASE: _Purpose(_ed25519, rotates_after=90 * _DAY, least_grace=3600),
    SBRP: _Purpose(_ed25519, rotates_after=90 * _DAY, least_grace=3600),
    COHORT: _Purpose(_ed25519, rotates_after=90 * _DAY, least_grace=_DAY),
    VOPRF: _Purpose(_p256, rotates_after=90 * _DAY, least_grace=30 * _DAY),
    PASS: _Purpose(_rsa, rotates_after=30 * _DAY, least_grace=60 * _DAY, lasts=60 * _DAY),
    EXIT: _Purpose(_rsa, rotates_after=_DAY, least_grace=2 * _DAY, lasts=2 * _DAY),
}


class Key(NamedTuple):
    id: str
    purpose: str
    secret: bytes
    public_key: str | None
    created_at: str
    retires_at: str | None

    @property
    def published_end(self) -> float:
        return parse_time(self.created_at) + _PURPOSES[self.purpose].lasts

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


def _was_retired(db: Database, key_id: str) -> bool:
    return bool(db.table("audit_entry").count_where("action = 'key_retired' AND subject = ?", [key_id]))


def retire_all_keys(db: Database) -> None:
    """The next start makes new ones."""
    db.execute("DELETE FROM keyring")


class Keyring:
    """Holds the keys in memory, so that checking a token reads no secret from disk."""

    def __init__(self, store: Store, files: Secrets, clock: Callable[[], float] = time.time) -> None:
        self._store, self._files, self._clock = store, files, clock
        self._keys: list[Key] = []
        self._changing = trio.Lock()

    def usable(self, purpose: str | None = None) -> list[Key]:
        now = format_time(self._clock())
        live = (key for key in self._keys if key.retires_at is None or key.retires_at > now)
        return [key for key in live if purpose in (None, key.purpose)]

    def public_keys(self, purpose: str) -> list[str]:
        return [key.public_key for key in self.usable(purpose) if key.public_key]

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

    def _install(self, db: Database, purpose: str, new: _Material, grace: int | None, actor: str) -> None:
        now = self._clock()
        if old := next((key for key in self._keys if key.purpose == purpose and not key.retires_at), None):
            wanted = now + (_PURPOSES[purpose].least_grace if grace is None else grace)
            retires_at = format_time(min(wanted, old.published_end))
            if grace is None:
                last = "SELECT max(expires_at) FROM invite WHERE key_id = ? AND used < uses AND NOT revoked"
                retires_at = max(retires_at, db.execute(last, [old.id]).fetchone()[0] or "")
            db.execute("UPDATE keyring SET retires_at = ? WHERE id = ?", [retires_at, old.id])
            record(db, "key_rotated", actor, new.id, f"{old.id} retires at {retires_at}")
        sealed = self._files.seal(new.secret, new.id.encode())
        db.execute(
            "INSERT INTO keyring VALUES (?, ?, ?, ?, ?, NULL)",
            [new.id, purpose, new.public and encode_bytes(new.public), sealed, format_time(now)],
        )

    async def _renew(
        self, purposes: list[str], grace: int | None, actor: str, name: str | None = None
    ) -> None:
        """Hold the lock. The keys are made first, so that no other writer waits for that."""
        made = await trio.to_thread.run_sync(
            lambda: [_PURPOSES[each].make(each, self._clock()) for each in purposes]
        )

        def work(db: Database) -> None:
            for purpose, new in zip(purposes, made, strict=True):
                self._install(db, purpose, new._replace(id=name or new.id), grace, actor)
            past = db.execute("SELECT id FROM keyring WHERE retires_at <= ?", [format_time(self._clock())])
            for (key_id,) in past.fetchall():
                _drop(db, key_id, actor)

        await self._change(work)

    def _lacks(self, purposes: Iterable[str]) -> list[str]:
        return [each for each in purposes if not any(key.purpose == each for key in self._keys)]

    async def maintain(self) -> list[Key]:
        """Load the keys, make any that are missing, rotate the old and drop the retired, which it returns."""
        async with self._changing:
            before = self._keys = self._keys or await self._store.read(lambda db: read_keys(db, self._files))
            due = [key for key in before if self._due(key) <= self._clock()]
            missing = self._lacks(each for each in _PURPOSES if each not in TOKEN_PURPOSES)
            if due or missing:
                await self._renew([*missing, *(key.purpose for key in due if not key.retires_at)], None, BOX)
            return [key for key in before if all(key.id != each.id for each in self._keys)]

    async def ensure(self, purposes: Iterable[str] = TOKEN_PURPOSES) -> None:
        if self._lacks(purposes):
            async with self._changing:
                if missing := self._lacks(purposes):
                    await self._renew(missing, None, BOX)

    async def rotate(self, purpose: str, grace: int | None, name: str | None = None) -> None:
        """Without a `grace`, the old key lasts as long as anything that it signed."""
        if purpose not in _PURPOSES:
            raise RefusedError(f"no key has the purpose {purpose[:40]!r}; give one of {', '.join(_PURPOSES)}")
        if grace is not None and not 0 <= grace <= _MAX_GRACE:
            raise RefusedError("that grace is too long; give at most 366d")
        async with self._changing:
            if grace != 0 and len(self.usable(purpose)) >= MAX_KEYS_PER_PURPOSE:
                raise RefusedError(
                    f"there are {MAX_KEYS_PER_PURPOSE} {purpose} keys already; retire one first"
                )
            # Clients remember what was said of a name, and would take a second key under it for a trick.
            if name and (
                any(key.id == name for key in self._keys)
                or await self._store.read(lambda db: _was_retired(db, name))
            ):
                raise RefusedError(f"a key named {name} exists already, or once did; choose another name")
            await self._renew([purpose], grace, ADMIN, name)

    async def retire(self, key_id: str, purposes: Container[str] = _PURPOSES) -> None:
        async with self._changing:
            if not (key := next((k for k in self._keys if k.id == key_id and k.purpose in purposes), None)):
                raise RefusedError(
                    f"there is no key {key_id[:40]!r}; `beamd keys list` shows them", "not_found"
                )
            if key.retires_at is None:
                raise RefusedError(f"{key_id} is in use; run `beamd keys rotate {key.purpose} --grace 0s`")
            await self._change(lambda db: _drop(db, key_id, ADMIN))
