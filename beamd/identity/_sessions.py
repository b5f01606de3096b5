"""Session tokens: PASETO v4.local, with a stored list of those that were revoked."""

import hmac
import time
import uuid
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import pyseto
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._times import format_time
from beamd.identity._audit import ADMIN
from beamd.identity._bans import end_tokens
from beamd.identity._identities import Identity, read_identity
from beamd.identity._keyring import SESSION, Keyring
from beamd.store._database import Store
from beamd.wire._wavry import SessionToken

LIFETIME = 3600
MAX_CHAIN = 86400
"""Refreshing stops this long after the login, so that a stolen token cannot be kept alive."""
COOKIE_SCOPE = "cookie"
"""Such a token is no bearer token, or a refreshed copy would outlive the logout."""
MAX_REVOKED_PER_ID = 256
_CLOCK_TOLERANCE = 30
_KEPT_PAST_EXPIRY = 86400  # so that a clock that is put back revives nothing
_MAX_TOKEN = 1024


class Claims(msgspec.Struct, frozen=True):
    sub: str
    iat: int
    exp: int
    jti: str
    scope: tuple[str, ...]
    sid: str
    """The same in every token that descends from one login."""
    auth_time: int
    tag: str
    """Its subject's token tag, when it was made."""


class Session(NamedTuple):
    claims: Claims
    identity: Identity | None
    """None for the admin."""
    key_id: str


def _revoked() -> RefusedError:
    return RefusedError("the session token was revoked; log in again", "token_revoked")


class Sessions:
    def __init__(
        self,
        store: Store,
        keyring: Keyring,
        admin_tag: Callable[[], str],
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._store, self._keyring, self._admin_tag, self._clock = store, keyring, admin_tag, clock

    def _seal(self, claims: Claims) -> SessionToken:
        key = pyseto.Key.new(4, "local", self._keyring.active(SESSION).secret)
        # As bytes, since pyseto would write and demand times as text, and Wavry's are numbers.
        token = pyseto.encode(key, msgspec.json.encode(claims)).decode()
        return SessionToken(token, claims.exp - claims.iat, list(claims.scope))

    def begin(
        self, identity: Identity | None, lifetime: int = LIFETIME, scope: str = "admin"
    ) -> SessionToken:
        """A device's session never confers admin, so that scope has a subject of its own."""
        subject, scope = (identity.wavry_id, identity.role or "user") if identity else (ADMIN, scope)
        now, tag = int(self._clock()), identity.token_tag if identity else self._admin_tag()
        token_id, chain_id = str(uuid.uuid4()), str(uuid.uuid4())
        return self._seal(Claims(subject, now, now + lifetime, token_id, (scope,), chain_id, now, tag))

    def _open(self, token: str) -> tuple[Claims, str]:
        for key in self._keyring.usable(SESSION) if len(token) <= _MAX_TOKEN else ():
            try:
                payload = pyseto.decode(pyseto.Key.new(4, "local", key.secret), token).payload
            except (ValueError, pyseto.PysetoError):
                continue
            assert isinstance(payload, bytes)
            return msgspec.json.decode(payload, type=Claims), key.id
        raise RefusedError("the session token is not valid here; log in again", "invalid_token")

    def _standing(self, db: Database, claims: Claims) -> Identity | None:
        if claims.sub == ADMIN:
            identity, tag = None, self._admin_tag()
        elif identity := read_identity(db, claims.sub):
            tag = identity.token_tag
        else:
            raise _revoked()
        listed = db.execute(
            "SELECT 1 FROM revoked_token WHERE subject = ? AND jti = ?", [claims.sub, claims.jti]
        )
        if listed.fetchone() or not hmac.compare_digest(tag, claims.tag):
            raise _revoked()
        return identity

    async def check(self, token: str) -> Session:
        (claims, key_id), now = self._open(token), self._clock()
        clock = f"the box's clock reads {format_time(now)}"
        if now >= claims.exp:
            raise RefusedError(
                f"the session token expired at {format_time(claims.exp)}, and {clock}; log in again",
                "token_expired",
            )
        if claims.iat > now + _CLOCK_TOLERANCE:
            raise RefusedError(
                f"the session token dates from {format_time(claims.iat)}, but {clock}; "
                "set that clock right, or log in again",
                "invalid_token",
            )
        return Session(claims, await self._store.read(lambda db: self._standing(db, claims)), key_id)

    async def confirm(self, session: Session) -> None:
        """Raise unless it still stands."""
        await self._store.read(lambda db: self._standing(db, session.claims))

    def _revoke(self, db: Database, claims: Claims) -> str:
        """Returns the subject's tag from now on. Of two calls for one token, the second raises."""
        identity = self._standing(db, claims)
        db.execute(
            "INSERT INTO revoked_token VALUES (?, ?, ?)", [claims.sub, claims.jti, format_time(claims.exp)]
        )
        if (
            identity
            and db.table("revoked_token").count_where("subject = ?", [claims.sub]) > MAX_REVOKED_PER_ID
        ):
            db.execute("DELETE FROM revoked_token WHERE subject = ?", [claims.sub])
            return end_tokens(db, claims.sub)
        return claims.tag

    async def end(self, session: Session) -> str:
        """Returns the tag of the subject's tokens that still stand."""
        return await self._store.write(lambda db: self._revoke(db, session.claims))

    async def refresh(self, session: Session) -> tuple[SessionToken, Session]:
        tag, now = await self.end(session), int(self._clock())
        expiry = min(now + LIFETIME, session.claims.auth_time + MAX_CHAIN)
        claims = msgspec.structs.replace(session.claims, iat=now, exp=expiry, jti=str(uuid.uuid4()), tag=tag)
        return self._seal(claims), Session(claims, session.identity, self._keyring.active(SESSION).id)


def forget_old_revocations(db: Database, now: float) -> None:
    db.execute("DELETE FROM revoked_token WHERE expires_at < ?", [format_time(now - _KEPT_PAST_EXPIRY)])
