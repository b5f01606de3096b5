"""Satellites joining and leaving the pool: the box's own, and those that register."""

import hashlib
import logging
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import msgspec
import trio
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._ratelimit import address_key
from beamd._settings._readers import read_seat_subnet
from beamd._settings._schema import Relay as RelaySettings
from beamd.coordinator._relay_pool import Relay, RelayPool
from beamd.identity._audit import ADMIN, record
from beamd.identity._challenges import Challenges, answered
from beamd.identity._identities import Identity, read_identity
from beamd.identity._invites import check_invite, role_of, spend_invite
from beamd.identity._keyring import Keyring
from beamd.identity._satellites import delete_satellite, read_satellites, save_relay
from beamd.relay._udp_relay import describe_relay
from beamd.store._database import Store
from beamd.wire._addresses import Address
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._endpoints import checked_endpoints
from beamd.wire._invites import Invite
from beamd.wire._keys import decode_public_key, encode_key
from beamd.wire._leases import RELAY, ExitOffer, RelayProof, RelayRegistration, RelayReport
from beamd.wire._signing import SIGNATURE_SIZE, canonical_id, verify_key_of
from beamd.wire._wavry import Challenge

_log = logging.getLogger(__name__)

_MAX_WAITING = 4096


def own_relay_id(root_seed: bytes) -> str:
    return encode_bytes(verify_key_of(hashlib.blake2s(b"beamd.relay-id.v1", key=root_seed).digest()))


def _asker(relay_id: str, caller: Address) -> str:
    return f"{relay_id}@{address_key(caller.packed).hex()}"


def _check_offer(offer: ExitOffer) -> None:
    for key in (offer.wireguard_key, offer.door_key):
        decode_public_key(encode_key(decode_bytes(key, "an exit's key", 32)), "an exit's key")
    try:
        read_seat_subnet(offer.subnet)
    except ValueError as error:
        raise RefusedError(f"the exit's subnet: {error}") from None


class _Application(NamedTuple):
    registration: RelayRegistration
    invite: Invite | None
    roles: Sequence[str]


class RelayAdmin:
    def __init__(
        self, store: Store, keyring: Keyring, pool: RelayPool, own_id: str, on_change: Callable[[], None]
    ) -> None:
        self._store, self._keyring, self._pool, self._on_change = store, keyring, pool, on_change
        self._own_id, self._changing = own_id, trio.Lock()
        self._challenges = Challenges[_Application](_MAX_WAITING)

    def enter_own(self, settings: RelaySettings, host: str) -> Relay:
        relay = self._pool.enter(describe_relay(settings, self._own_id, host))
        relay.own = True
        return relay

    async def match_database(self) -> None:
        """Call at start, and after a change to bans."""
        async with self._changing:
            stored = await self._store.read(lambda db: read_satellites(db, self._own_id))
            for registration in stored.relays:
                if registration.relay_id not in self._pool.relays:
                    self._pool.enter(registration, stored.roles[registration.relay_id], is_heard=False)
            for relay in self._pool.relays.values():
                relay.banned = relay.id in stored.banned_ids
        self._on_change()

    def _role(self, db: Database, wish: _Application) -> tuple[str, Invite | None]:
        """With the invite, if it needs one. Only that decides a role, and a key keeps its first."""
        known = read_identity(db, wish.registration.relay_id)
        if known and known.role:
            return known.role, None
        if known or wish.registration.relay_id == self._own_id:
            raise RefusedError("that key is in use here; a relay needs a key of its own")
        if not wish.invite:
            raise RefusedError(
                "a new relay needs an invite; ask the admin for `beamd invite create --role relay`",
                "forbidden",
            )
        return (role if (role := role_of(db, wish.invite)) and role in wish.roles else RELAY), wish.invite

    async def begin(self, request: RelayRegistration, caller: Address) -> Challenge:
        """Relays' ids are no secret, so challenges go by address too: a stranger uses up only its own."""
        relay_id, endpoints = (
            canonical_id(request.relay_id, "relay_id"),
            checked_endpoints(request.endpoints, caller),
        )
        wish = _Application(
            msgspec.structs.replace(request, relay_id=relay_id, endpoints=endpoints, invite=None, roles=[]),
            None if request.invite is None else Invite.parse(request.invite),
            request.roles,
        )
        if request.exit:
            _check_offer(request.exit)

        def vet(db: Database) -> None:
            role, invite = self._role(db, wish)
            if invite:
                check_invite(db, self._keyring, invite, time.time(), role)

        await self._store.read(vet)
        return Challenge(
            encode_bytes(self._challenges.issue(_asker(relay_id, caller), wish, trio.current_time()))
        )

    async def finish(self, proof: RelayProof, caller: Address) -> Identity:
        relay_id = canonical_id(proof.relay_id, "relay_id")
        signature = decode_bytes(proof.signature, "signature", SIGNATURE_SIZE)
        wish = answered(_asker(relay_id, caller), signature, trio.current_time(), self._challenges)

        def admit(db: Database) -> Identity:
            role, invite = self._role(db, wish)
            if invite:
                invite_id, _ = spend_invite(db, self._keyring, invite, time.time(), role)
                record(db, f"{role}_attached", f"invite:{invite_id}", relay_id, f"from {caller}")
            return save_relay(db, wish.registration, role)

        with trio.CancelScope(shield=True):  # the pool must follow the database, though the caller hangs up
            async with self._changing:
                identity = await self._store.write(admit)
                self._pool.enter(wish.registration, identity.role or RELAY)
            self._on_change()
        return identity

    def list_all(self) -> list[RelayReport]:
        return list(map(self._pool.report, self._pool.with_role(RELAY)))

    async def remove(self, typed_id: str) -> RelayReport:
        """It needs a new invite to come back. Its sessions have moved when this returns."""
        if (relay_id := canonical_id(typed_id, "relay_id")) == self._own_id:
            raise RefusedError("that is the box's own; set relay.enabled or exit.enabled to false instead")

        def delete(db: Database) -> None:
            if not delete_satellite(db, relay_id):
                raise RefusedError("there is no such relay or exit; their lists show the ids", "not_found")
            record(db, f"{self._pool.relays[relay_id].role}_removed", ADMIN, relay_id)

        with trio.CancelScope(shield=True):
            async with self._changing:
                await self._store.write(delete)
                report = self._pool.report(self._pool.relays.pop(relay_id))
            _log.info("removed the satellite %s", relay_id)
            self._on_change()
        return msgspec.structs.replace(report, status="removed")
