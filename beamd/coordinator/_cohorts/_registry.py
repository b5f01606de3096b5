"""Registering peers, and their tokens. A token holds all that there is to know, so it outlives a restart."""

import time
from datetime import datetime

import msgspec
import trio

from beamd._errors import RefusedError
from beamd._expiring import Expiring
from beamd._times import format_time
from beamd.coordinator._cohorts._minting import as_time
from beamd.coordinator._cohorts._model import Registration
from beamd.coordinator._joining import Application, Joining
from beamd.coordinator._reconciler import Reconciler
from beamd.identity._identities import Identity
from beamd.identity._keyring import COHORT, Keyring
from beamd.relay._paseto import open_token, signer
from beamd.tokens._verifier import Verifier
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._bibeam import Claims, PeerClaims, Register, RegisterAck, SessionClaims, Time, proof_message
from beamd.wire._invites import Invite
from beamd.wire._keys import decode_public_key
from beamd.wire._signing import SIGNATURE_SIZE, canonical_id, verifies
from beamd.wire._ulids import NO_ULID

LIFETIME = 86400
_CLOCK_TOLERANCE = 300
_REMEMBERED = 65536
_MAX_TOKEN = 2048


class Registry:
    def __init__(
        self, keyring: Keyring, reconciler: Reconciler, joining: Joining, verifier: Verifier, root_key: bytes
    ) -> None:
        self._keyring, self._reconciler, self._joining = keyring, reconciler, joining
        self._verifier, self._root_key = verifier, root_key
        self._latest = Expiring[str, tuple[datetime, float | None]](LIFETIME, _REMEMBERED)
        """Each peer's last proof's time, and for a seat its end."""

    @property
    def public_keys(self) -> list[str]:
        return self._keyring.public_keys(COHORT)

    def holder_of(self, device_id: str) -> str:
        """Raises unless the device may use an exit. A gated one would keep a network that it has lost."""
        device = self._reconciler.device_with_id(device_id)
        if not device or device.banned or device.gated:
            raise RefusedError("this device is banned, gated or removed; ask the admin", "token.invalid")
        return f"member:{device.member}"

    def _prove(self, request: Register) -> tuple[str, bytes, datetime]:
        if not (request.identity_key and request.wireguard_key and request.proof):
            raise RefusedError("register needs identity_key, wireguard_key and proof; see /openapi.json")
        identity_key = canonical_id(request.identity_key, "identity_key")
        wireguard_key = decode_public_key(request.wireguard_key, "wireguard_key")
        try:
            at: datetime = msgspec.convert(request.at, Time)
        except ValueError:
            raise RefusedError(
                "`at` is not an RFC 3339 time with a zone; write 2026-03-01T10:00:00Z"
            ) from None
        message = proof_message(self._root_key, request.peer_id, wireguard_key, request.at)
        signature = decode_bytes(request.proof, "proof", SIGNATURE_SIZE)
        if not verifies(decode_bytes(identity_key, "identity_key"), message, signature):
            raise RefusedError("proof is not identity_key's signature; check what it covers", "token.invalid")
        if abs(at.timestamp() - time.time()) > _CLOCK_TOLERANCE:
            raise RefusedError(
                f"`at` is over {_CLOCK_TOLERANCE} s from the box's clock, "
                f"which reads {format_time(time.time())}; set the wrong one right",
                "token.invalid",
            )
        return identity_key, wireguard_key, at

    async def _device(self, request: Register, identity_key: str, caller: Identity | None) -> str:
        """An invite makes the identity a device, which from then on needs only its proof."""
        if caller:
            if not caller.device_id:
                raise RefusedError(
                    "only a member's device may do this; register with an invite", "token.invalid"
                )
            return caller.wavry_id
        if self._reconciler.device_with_id(identity_key):
            return identity_key
        if request.invite is None:
            raise RefusedError(
                "register needs an exit pass, an invite or a device's session; give one", "invite.invalid"
            )
        try:
            invite = Invite.parse(request.invite)
        except RefusedError as error:
            raise RefusedError(str(error), "invite.invalid") from None
        await self._joining.admit_ungated(Application(identity_key, "peer", invite, None, None))
        return identity_key

    async def _spend(self, exit_pass: str) -> None:
        try:
            await self._verifier.redeem(exit_pass, is_exit=True)
        except RefusedError as error:
            raise (
                RefusedError(str(error), "invite.invalid") if error.code == "invalid_request" else error
            ) from None

    async def register(self, request: Register, caller: Identity | None) -> RegisterAck:
        """A pass is spent last, and only once for a seat: an answer that was lost can be asked for again."""
        if sum(each is not None for each in (request.exit_pass, request.invite, caller)) > 1:
            raise RefusedError("register takes one credential; a second could only tie a seat to a name")
        identity_key, wireguard_key, at = self._prove(request)
        peer_id, now, device = request.peer_id.upper(), time.time(), None
        last_at, seat_end = self._latest.get(key := peer_id + identity_key, now) or (None, None)
        if last_at and at <= last_at:
            raise RefusedError("that proof has been used; sign a later `at`", "token.invalid")
        with trio.CancelScope(shield=True):
            if caller or request.invite is not None or (request.exit_pass is None and not seat_end):
                self.holder_of(device := await self._device(request, identity_key, caller))
                seat_end = None
            elif not seat_end or seat_end <= now:
                await self._spend(request.exit_pass or "")
                seat_end = now + LIFETIME
            self._latest.put(key, (at, seat_end), now)
        ends = as_time(seat_end or now + LIFETIME)
        claims = Claims(
            as_time(now),
            as_time(now),
            ends,
            SessionClaims(peer_id, NO_ULID, ends, [], []),
            PeerClaims(identity_key, encode_bytes(wireguard_key), device),
        )
        return RegisterAck(list(signer(self._keyring.active(COHORT).secret)(claims).encode()), ends)

    def check(self, token: str) -> Registration:
        """A cohort's token is refused, so an exit cannot speak for a seat that showed it one."""
        keys = (decode_bytes(each, "a key") for each in self.public_keys)
        claims = open_token(token.encode(), keys, Claims) if len(token) <= _MAX_TOKEN else None
        if not claims or not (peer := claims.beamd_peer):
            raise RefusedError(
                "the token is missing, or not from /api/v1/register; register", "token.invalid"
            )
        if time.time() >= claims.exp.timestamp():
            raise RefusedError("the token has expired; register again", "token.expired")
        if claims.nbf.timestamp() > time.time() + _CLOCK_TOLERANCE:
            raise RefusedError("the token is not valid yet; set the box's clock right", "token.invalid")
        peer_id = claims.bibeam_session.sub
        return Registration(
            peer_id,
            peer.identity_key,
            decode_bytes(peer.wireguard_key, "the token's key"),
            peer.device,
            self.holder_of(peer.device) if peer.device else peer_id + peer.identity_key,
            claims.exp.timestamp(),
        )
