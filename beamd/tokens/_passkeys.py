"""Members' passkeys: WebAuthn's two ceremonies, and the proof that signing in yields."""

import contextlib
import hashlib
import json
import os
import secrets
import time
import uuid
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any, NamedTuple, TypeVar

import trio
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._expiring import Expiring
from beamd._settings._schema import Settings
from beamd._text import printable
from beamd.identity import _passkeys as stored
from beamd.identity._identities import Identity, require_member
from beamd.store._database import Store
from beamd.tokens._cbor_screen import screen_authenticator_data, screen_cbor
from beamd.tokens._invitations import Invitations
from beamd.wire._base64 import decode_bytes, encode_bytes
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

_CEREMONY_SECONDS, _PROOF_SECONDS = 900, 300
_MAX_WAITING = 16384
_MAX_ID, _MAX_KEY = 1023, 4096


def _sites(settings: Settings) -> tuple[str, list[str]]:
    """The relying party's id, and its origins. Browsers refuse an IP address as either."""
    server, host = settings.server, settings.server.public_host or "localhost"
    with contextlib.suppress(ValueError):
        ip_address(host)
        host = "localhost"
    rp_id, port = settings.webauthn.rp_id or host, server.public_port or server.listen.port
    origins = [f"https://{host if host.endswith(f'.{rp_id}') else rp_id}" + f":{port}" * (port != 443)]
    if rp_id == "localhost" and server.plain_listen:
        origins.append(f"http://localhost:{server.plain_listen.port}")
    return rp_id, list(settings.webauthn.origins) or origins


def _hashed(username: str) -> bytes:
    return hashlib.sha256(f"beamd.passkey-user.v1\0{username}".encode()).digest()


def _descriptors(db: Database, username: str) -> list[dict[str, str]]:
    return [{"type": "public-key", "id": each.id} for each in stored.passkeys_named(db, username)]


async def _library(work: Callable[[Any], _T], code: str) -> _T:
    """It is imported on first use, as it takes 10 MiB. Bad input makes it raise exceptions of many kinds."""

    def run() -> _T:
        import webauthn

        try:
            return work(webauthn)
        except Exception as error:
            cause = printable(str(error)[:200]) or type(error).__name__
            raise RefusedError(f"the credential does not verify: {cause}; begin again", code) from None

    return await trio.to_thread.run_sync(run)


def _verify_enrolment(webauthn: Any, result: CeremonyResult, expected: dict[str, object]) -> Any:
    credential = webauthn.helpers.parse_registration_credential_json(result.credential)
    screen_cbor(whole := credential.response.attestation_object)
    if not isinstance(data := webauthn.helpers.parse_cbor(whole)["authData"], bytes):
        raise ValueError("its authData is no byte string")
    screen_authenticator_data(data)
    return webauthn.verify_registration_response(credential=credential, **expected)


def _verify_sign_in(webauthn: Any, result: CeremonyResult, expected: dict[str, object]) -> Any:
    credential = webauthn.helpers.parse_authentication_credential_json(result.credential)
    screen_authenticator_data(credential.response.authenticator_data)
    return webauthn.verify_authentication_response(credential=credential, **expected)


class _Enrolling(NamedTuple):
    challenge: bytes
    username: str
    sponsor: Identity | str | SybilProof


class Passkeys:
    def __init__(self, store: Store, settings: Callable[[], Settings], invitations: Invitations) -> None:
        self._store, self._settings, self._invitations = store, settings, invitations
        self._enrolling = Expiring[str, _Enrolling](_CEREMONY_SECONDS, _MAX_WAITING)
        self._signing_in = Expiring[str, tuple[bytes, str]](_CEREMONY_SECONDS, _MAX_WAITING)
        self._proofs = Expiring[bytes, tuple[str, str]](_PROOF_SECONDS, _MAX_WAITING)
        """By digest, so that a look-up's timing says nothing about any proof."""

    @property
    def party(self) -> RelyingParty:
        rp_id, origins = _sites(self._settings())
        return RelyingParty(rp_id, "beamd", origins[0])

    @staticmethod
    def _resume(waiting: Expiring[str, _T], result: CeremonyResult) -> _T:
        if not (begun := waiting.take(result.session_id, trio.current_time())):
            raise RefusedError("that session_id is unknown, used or too old; begin again", "not_found")
        return begun

    def _expected(self, challenge: bytes) -> dict[str, object]:
        rp_id, origins = _sites(self._settings())
        return {
            "expected_challenge": challenge,
            "expected_rp_id": rp_id,
            "expected_origin": origins,
        }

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
            return _descriptors(db, wish.username)

        def options(webauthn: Any) -> str:
            made = webauthn.generate_registration_options(
                rp_id=party.rp_id,
                rp_name=party.rp_name,
                user_name=wish.username,
                user_id=_hashed(wish.username),
                user_display_name=wish.display_name,
                challenge=challenge,
            )
            return str(webauthn.options_to_json(made))

        party, challenge, session_id = self.party, os.urandom(32), str(uuid.uuid4())
        more = {
            "excludeCredentials": await self._store.read(vet),
            "authenticatorSelection": {"residentKey": "preferred"},
        }
        made = json.loads(await _library(options, "invalid_request"))
        self._enrolling.put(session_id, _Enrolling(challenge, wish.username, sponsor), trio.current_time())
        return Ceremony({"publicKey": made | more}, session_id)

    async def finish_enrolment(self, result: CeremonyResult) -> Enrolled:
        challenge, username, sponsor = self._resume(self._enrolling, result)
        expected = self._expected(challenge)
        made = await _library(
            lambda webauthn: _verify_enrolment(webauthn, result, expected), "invalid_request"
        )
        if len(made.credential_id) > _MAX_ID or len(made.credential_public_key) > _MAX_KEY:
            raise RefusedError("the credential's id or key is too long; use another authenticator")
        passkey_id = encode_bytes(made.credential_id)

        def save(db: Database) -> None:
            if isinstance(sponsor, Identity):
                member_id, actor, maker_id = require_member(db, sponsor), sponsor.label, sponsor.device_id
            else:
                terms = self._invitations.check(db, sponsor)[1]
                maker_id = terms.maker_id if terms.member_id else None  # its own invite is no way round a ban
                member_id, actor = self._invitations.spend(db, sponsor, username)
            key = encode_bytes(made.credential_public_key)
            stored.insert_passkey(
                db, stored.Passkey(passkey_id, username, member_id, maker_id, key, made.sign_count), actor
            )

        await self._store.write(save)
        return Enrolled(True, passkey_id, _hashed(username).hex(), int(time.time()))

    async def begin_sign_in(self, username: str) -> Ceremony:
        if not (allowed := await self._store.read(lambda db: _descriptors(db, username))):
            raise RefusedError(f"no passkey has the username {username}; enrol one first")
        challenge, session_id = os.urandom(32), str(uuid.uuid4())
        self._signing_in.put(session_id, (challenge, username), trio.current_time())
        options = {
            "challenge": encode_bytes(challenge),
            "rpId": self.party.rp_id,
            "allowCredentials": allowed,
        }
        return Ceremony(
            {"publicKey": options | {"timeout": 60_000, "userVerification": "preferred"}}, session_id
        )

    async def finish_sign_in(self, result: CeremonyResult) -> SignedIn:
        challenge, username = self._resume(self._signing_in, result)
        known = await self._store.read(lambda db: stored.passkeys_named(db, username))
        if not (passkey := next((each for each in known if each.id == result.credential.get("id")), None)):
            raise RefusedError(
                "the credential is not one of that username's; begin again", "invalid_signature"
            )
        passkey_id, expected = passkey.id, self._expected(challenge)
        expected["credential_public_key"] = decode_bytes(passkey.public_key, "a stored key")
        expected["credential_current_sign_count"] = passkey.sign_count
        made = await _library(
            lambda webauthn: _verify_sign_in(webauthn, result, expected), "invalid_signature"
        )
        await self._store.write(lambda db: stored.note_use(db, passkey_id, made.new_sign_count))
        proof = secrets.token_urlsafe(32)
        self._proofs.put(hashlib.sha256(proof.encode()).digest(), (passkey_id, username), trio.current_time())
        return SignedIn(True, passkey_id, username, _hashed(username).hex(), int(time.time()), proof)

    def take_proof(self, proof: SybilProof) -> str:
        """Returns the passkey's id. A proof works once."""
        held = self._proofs.take(
            hashlib.sha256((proof.auth_proof or "").encode()).digest(), trio.current_time()
        )
        if not held or proof.username not in (None, held[1]):
            raise RefusedError("the passkey's proof is wrong, used or too old; sign in again", "sybil_failed")
        return held[0]
