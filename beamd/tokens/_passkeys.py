"""Members' passkeys for tokens: enrolling, signing in, and the proof that signing in yields."""

import hashlib
import os
import secrets
import time
import uuid
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import trio
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._expiring import Expiring
from beamd._settings._schema import Settings
from beamd.identity import _passkeys as stored
from beamd.identity._identities import Identity, require_member
from beamd.identity._secrets import digest_of
from beamd.store._database import Store
from beamd.tokens import _webauthn
from beamd.tokens._invitations import Invitations
from beamd.tokens._webauthn import CEREMONY_SECONDS, MAX_WAITING
from beamd.wire._freebird import (
    Ceremony,
    CeremonyResult,
    Enrolled,
    Enrolment,
    RelyingParty,
    SignedIn,
    SybilProof,
)

_T = TypeVar("_T")

_PROOF_SECONDS = 300


def _hashed(username: str) -> bytes:
    return hashlib.sha256(f"beamd.passkey-user.v1\0{username}".encode()).digest()


class _Enrolling(NamedTuple):
    challenge: bytes
    username: str
    sponsor: Identity | str | SybilProof


class Passkeys:
    def __init__(self, store: Store, settings: Callable[[], Settings], invitations: Invitations) -> None:
        self._store, self._settings, self._invitations = store, settings, invitations
        self._enrolling = Expiring[str, _Enrolling](CEREMONY_SECONDS, MAX_WAITING)
        self._signing_in = Expiring[str, tuple[bytes, str]](CEREMONY_SECONDS, MAX_WAITING)
        self._proofs = Expiring[str, tuple[str, str]](_PROOF_SECONDS, MAX_WAITING)

    @property
    def party(self) -> RelyingParty:
        rp_id, origins = _webauthn.sites(self._settings())
        return RelyingParty(rp_id, _webauthn.RP_NAME, origins[0])

    @staticmethod
    def _resume(waiting: Expiring[str, _T], result: CeremonyResult) -> _T:
        if not (begun := waiting.take(result.session_id, trio.current_time())):
            raise RefusedError("that session_id is unknown, used or too old; begin again", "not_found")
        return begun

    async def begin_enrolment(self, wish: Enrolment, identity: Identity | None) -> Ceremony:
        """An invite is checked here, and spent at the end."""
        if not (sponsor := wish.invite or identity):
            raise RefusedError(
                "a passkey needs an invite, or a member's session token; send either", "forbidden"
            )

        def vet(db: Database) -> list[dict[str, str]]:
            member_id = (
                require_member(db, sponsor)
                if isinstance(sponsor, Identity)
                else self._invitations.check(db, sponsor)[1].member_id
            )
            stored.refuse_others_name(db, wish.username, member_id)
            return _webauthn.descriptors(stored.passkeys_named(db, wish.username))

        challenge, session_id = os.urandom(32), str(uuid.uuid4())
        more = {
            "excludeCredentials": await self._store.read(vet),
            "authenticatorSelection": {"residentKey": "preferred"},
        }
        made = await _webauthn.creation_options(
            self._settings(), challenge, _hashed(wish.username), wish.username, wish.display_name
        )
        self._enrolling.put(session_id, _Enrolling(challenge, wish.username, sponsor), trio.current_time())
        return Ceremony({"publicKey": made | more}, session_id)

    async def finish_enrolment(self, result: CeremonyResult) -> Enrolled:
        challenge, username, sponsor = self._resume(self._enrolling, result)
        made = await _webauthn.verify_creation(self._settings(), challenge, result.credential)

        def save(db: Database) -> None:
            if isinstance(sponsor, Identity):
                member_id, actor, maker_id = require_member(db, sponsor), sponsor.label, sponsor.device_id
            else:
                terms = self._invitations.check(db, sponsor)[1]
                maker_id = terms.maker_id if terms.member_id else None  # its own invite is no way round a ban
                member_id, actor = self._invitations.spend(db, sponsor, username)
            stored.insert_passkey(
                db,
                stored.Passkey(made.id, username, member_id, maker_id, made.public_key, made.sign_count),
                actor,
            )

        await self._store.write(save)
        return Enrolled(True, made.id, _hashed(username).hex(), int(time.time()))

    async def begin_sign_in(self, username: str) -> Ceremony:
        if not (
            allowed := await self._store.read(
                lambda db: _webauthn.descriptors(stored.passkeys_named(db, username))
            )
        ):
            raise RefusedError(f"no passkey has the username {username}; enrol one first")
        challenge, session_id = os.urandom(32), str(uuid.uuid4())
        self._signing_in.put(session_id, (challenge, username), trio.current_time())
        options = _webauthn.request_options(self._settings(), challenge, "preferred")
        return Ceremony({"publicKey": options | {"allowCredentials": allowed}}, session_id)

    async def finish_sign_in(self, result: CeremonyResult) -> SignedIn:
        challenge, username = self._resume(self._signing_in, result)
        known = await self._store.read(lambda db: stored.passkeys_named(db, username))
        if not (passkey := next((each for each in known if each.id == result.credential.get("id")), None)):
            raise RefusedError(
                "the credential is not one of that username's; begin again", "invalid_signature"
            )
        passkey_id = passkey.id
        count = await _webauthn.verify_assertion(self._settings(), challenge, result.credential, passkey)
        await self._store.write(lambda db: stored.note_use(db, passkey_id, count))
        proof = secrets.token_urlsafe(32)
        self._proofs.put(digest_of(proof), (passkey_id, username), trio.current_time())
        return SignedIn(True, passkey_id, username, _hashed(username).hex(), int(time.time()), proof)

    def take_proof(self, proof: SybilProof) -> str:
        """Returns the passkey's id. A proof works once."""
        held = self._proofs.take(digest_of(proof.auth_proof or ""), trio.current_time())
        if not held or proof.username not in (None, held[1]):
            raise RefusedError("the passkey's proof is wrong, used or too old; sign in again", "sybil_failed")
        return held[0]
