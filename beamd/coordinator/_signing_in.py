"""The ways into the console and the member's page that are not a key or an invite: links and passkeys."""

import hmac
import os
import secrets
from collections.abc import Callable
from typing import Any

import trio
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._expiring import Expiring
from beamd._settings._schema import Settings
from beamd.identity import _passkeys as stored
from beamd.identity._audit import ADMIN
from beamd.identity._members import OWNER_ID
from beamd.identity._passkeys import Passkey
from beamd.identity._secrets import digest_of
from beamd.store._database import Store
from beamd.tokens import _webauthn
from beamd.tokens._webauthn import CEREMONY_SECONDS, MAX_WAITING, Made
from beamd.wire._freebird import Ceremony, CeremonyResult

LINK_SECONDS = 600
_MAX_LINKS = 64


class SigningIn:
    def __init__(self, store: Store, settings: Callable[[], Settings], admin_tag: Callable[[], str]) -> None:
        self._store, self._settings, self._admin_tag = store, settings, admin_tag
        self._links = Expiring[str, str](LINK_SECONDS, _MAX_LINKS)
        # Anyone can begin to sign in, so that has a table of its own.
        self._creating, self._asserting = (
            Expiring[str, bytes](CEREMONY_SECONDS, MAX_WAITING) for _ in range(2)
        )

    def make_code(self) -> str:
        self._links.put(digest_of(code := secrets.token_urlsafe(32)), self._admin_tag(), trio.current_time())
        return code

    def take_code(self, code: str) -> None:
        if not hmac.compare_digest(
            self._links.take(digest_of(code), trio.current_time()) or "", self._admin_tag()
        ):
            raise RefusedError(
                "that link is used or too old; run `sudo beamd console` for another", "unauthorized"
            )

    @staticmethod
    def _begin(waiting: Expiring[str, bytes]) -> tuple[str, bytes]:
        waiting.put(session_id := secrets.token_urlsafe(16), challenge := os.urandom(32), trio.current_time())
        return session_id, challenge

    @staticmethod
    def _resume(waiting: Expiring[str, bytes], result: CeremonyResult) -> bytes:
        if not (challenge := waiting.take(result.session_id, trio.current_time())):
            raise RefusedError("that took too long; try the passkey again")
        return challenge

    async def begin_creation(self, name: str, existing: list[Passkey]) -> Ceremony:
        """The passkey is one that the browser can offer unasked, so signing in needs no name."""
        session_id, challenge = self._begin(self._creating)
        options: dict[str, Any] = await _webauthn.creation_options(
            self._settings(), challenge, os.urandom(16), name
        )
        options["excludeCredentials"] = _webauthn.descriptors(existing)
        options["authenticatorSelection"] = {"residentKey": "required", "userVerification": "required"}
        return Ceremony({"publicKey": options}, session_id)

    async def finish_creation(self, result: CeremonyResult) -> Made:
        challenge = self._resume(self._creating, result)
        return await _webauthn.verify_creation(self._settings(), challenge, result.credential, verified=True)

    def begin_assertion(self) -> Ceremony:
        session_id, challenge = self._begin(self._asserting)
        return Ceremony(
            {"publicKey": _webauthn.request_options(self._settings(), challenge, "required")}, session_id
        )

    async def finish_assertion(self, result: CeremonyResult, *, as_admin: bool) -> Passkey:
        challenge, passkey_id = self._resume(self._asserting, result), str(result.credential.get("id"))
        opens = ("admin_tag = ?", self._admin_tag()) if as_admin else ("account_id > ?", 0)
        found = await self._store.read(
            lambda db: stored.passkeys_where(db, f"id = ? AND {opens[0]}", passkey_id, opens[1])
        )
        if not found:
            raise RefusedError("that passkey does not open this page; choose another", "unauthorized")
        count = await _webauthn.verify_assertion(
            self._settings(), challenge, result.credential, found[0], verified=True
        )
        await self._store.write(lambda db: stored.note_use(db, passkey_id, count))
        return found[0]

    async def admin_passkeys(self) -> list[Passkey]:
        """They end when the admin key changes, as whoever had the old one could have enrolled their own."""
        return await self._store.read(
            lambda db: stored.passkeys_where(db, "admin_tag = ?", self._admin_tag())
        )

    async def add_admin_passkey(self, label: str, made: Made) -> None:
        def add(db: Database) -> None:
            db.execute("DELETE FROM passkey WHERE admin_tag != ?", [tag := self._admin_tag()])
            passkey = Passkey(made.id, label, OWNER_ID, None, made.public_key, made.sign_count, admin_tag=tag)
            stored.insert_passkey(db, passkey, ADMIN)

        await self._store.write(add)
