"""Registering and logging in: a challenge, then its signature."""

import logging
import time
from typing import NamedTuple

import trio
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd.coordinator._box import assign_addresses, read_box
from beamd.coordinator._reconciler import Reconciler
from beamd.identity._audit import Sightings, record, record_routine
from beamd.identity._bans import refuse_if_banned
from beamd.identity._challenges import Challenges, answered
from beamd.identity._devices import Device, insert_device, key_holder, refuse_taken_name
from beamd.identity._identities import Identity, read_identity, require_identity, save_identity
from beamd.identity._invites import Terms, admit_invitee, check_invite, name_is_unavailable, spend_invite
from beamd.identity._keyring import Keyring
from beamd.identity._members import member_name_of
from beamd.identity._secrets import Secrets
from beamd.store._database import Store
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._invites import Invite
from beamd.wire._keys import decode_public_key, encode_key
from beamd.wire._names import free_name, normalise_name
from beamd.wire._signing import SIGNATURE_SIZE, canonical_id
from beamd.wire._wavry import Challenge, Proof, Register

_log = logging.getLogger(__name__)

MAX_WAITING = 16384
"""Challenges of each kind. Those who hold an invite or a device do not compete with strangers."""


class Application(NamedTuple):
    """A registration, with every field checked."""

    wavry_id: str
    display_name: str
    invite: Invite | None
    name: str | None
    wireguard_key: bytes | None

    @classmethod
    def of(cls, request: Register) -> "Application":
        if not request.display_name.strip() or not request.display_name.isprintable():
            raise RefusedError("display_name is blank or holds control characters; give one line of text")
        return cls(
            canonical_id(request.wavry_id),
            request.display_name,
            None if request.invite is None else Invite.parse(request.invite),
            request.name and normalise_name(request.name, "device"),
            None
            if request.wireguard_key is None
            else decode_public_key(request.wireguard_key, "wireguard_key"),
        )


def _proven(proof: Proof) -> tuple[str, bytes, float]:
    signature = decode_bytes(proof.signature, "signature", SIGNATURE_SIZE)
    return canonical_id(proof.wavry_id), signature, trio.current_time()


class Joining:
    def __init__(
        self, store: Store, files: Secrets, keyring: Keyring, reconciler: Reconciler, sightings: Sightings
    ) -> None:
        self._store, self._files, self._keyring = store, files, keyring
        self._reconciler, self._sightings = reconciler, sightings
        self._invited, self._uninvited = (Challenges[Application](MAX_WAITING) for _ in range(2))
        self._devices, self._guests = (Challenges[str](MAX_WAITING) for _ in range(2))

    def _vet(self, db: Database, wish: Application) -> None:
        known = read_identity(db, wish.wavry_id)
        if known and (known.device_id or known.role or not wish.invite):
            raise RefusedError("this identity is registered already; log in instead", registered=True)
        if not wish.invite and self._reconciler.settings.server.registration != "open":
            raise RefusedError("registration needs an invite; ask the admin or a member for one", "forbidden")

    def _device_name(self, db: Database, wish: Application, terms: Terms) -> str:
        """Whoever could choose a name that the policy mentions would gain that name's rights."""
        mentioned, now = self._reconciler.policy.labels, time.time()

        def is_unavailable(name: str) -> bool:
            return name_is_unavailable(db, name, mentioned, now)

        if terms.device_name:
            if wish.name not in (None, terms.device_name):
                raise RefusedError(
                    f"the invite is for a device named {terms.device_name}; join with that name"
                )
            name = terms.device_name
        elif wish.name:
            refuse_taken_name(db, name := wish.name)
            if f"device:{name}" in mentioned:
                raise RefusedError(
                    f"the policy gives rights to the name {name}; choose another, "
                    f"or ask the admin for `beamd invite create --name {name}`",
                    "forbidden",
                )
            if is_unavailable(name):
                raise RefusedError(f"another invite holds the name {name}; choose another")
        else:
            name = free_name(wish.display_name, is_unavailable)
        refuse_taken_name(db, name)
        if wish.wireguard_key:
            refuse_if_banned(db, wish.wavry_id, encode_key(wish.wireguard_key), None)
            if key_holder(db, wish.wireguard_key):
                raise RefusedError("that WireGuard key is in use; each device needs a key of its own")
        return name

    async def begin_registration(self, wish: Application) -> Challenge:
        """Everything is checked twice: here for a clear early error, and again when it counts."""

        def vet(db: Database) -> None:
            self._vet(db, wish)
            if wish.invite:
                self._device_name(db, wish, check_invite(db, self._keyring, wish.invite, time.time())[1])

        await self._store.read(vet)
        pool = self._invited if wish.invite else self._uninvited
        return Challenge(encode_bytes(pool.issue(wish.wavry_id, wish, trio.current_time())))

    def _admit(self, db: Database, wish: Application) -> Identity:
        """One transaction, so a failure at any step spends no invite and no address."""
        self._vet(db, wish)
        if not wish.invite:
            guest = save_identity(db, wish.wavry_id, wish.display_name, None)
            record_routine(db, "guest_registered", guest.label, wish.display_name)
            return guest
        invite_id, terms = spend_invite(db, self._keyring, wish.invite, time.time())
        name = self._device_name(db, wish, terms)
        member = member_name_of(db, admit_invitee(db, invite_id, terms, name, self._reconciler.policy.labels))
        address, address6 = assign_addresses(db, read_box(db) or self._reconciler.box)
        device = Device(
            name=name,
            public_key=wish.wireguard_key,
            address=address,
            address6=address6,
            member=member,
            groups=terms.groups,
            full_tunnel=False,
            invite_id=invite_id,
            gated=terms.gated,
            attester=terms.attester,
        )
        record(
            db, "device_joined", f"invite:{invite_id}", name, f"{member}'s, at {address}, id {wish.wavry_id}"
        )
        return save_identity(db, wish.wavry_id, wish.display_name, insert_device(db, self._files, device))

    async def finish_registration(self, proof: Proof) -> Identity:
        wish = answered(*_proven(proof), self._invited, self._uninvited)
        return await self._settled(await self._store.write(lambda db: self._admit(db, wish)))

    async def admit_ungated(self, wish: Application) -> Identity:
        """For an identity that has proven itself in another way."""

        def admit(db: Database) -> Identity:
            if (identity := self._admit(db, wish)).gated:
                raise RefusedError(
                    "the invite is for a gated device; use it with `beam join`",
                    "forbidden",
                    invite="other_role",
                )
            return identity

        return await self._settled(await self._store.write(admit))

    async def _settled(self, identity: Identity) -> Identity:
        if identity.device_id:
            self._reconciler.device_changed(identity.device_id)
            _log.info("the device %s joined", identity.device_name)
            await self._reconciler.settle()
        return identity

    async def begin_login(self, typed_id: str) -> Challenge:
        wavry_id = canonical_id(typed_id)
        identity = await self._store.read(lambda db: require_identity(db, wavry_id))
        pool = self._devices if identity.device_id else self._guests
        return Challenge(encode_bytes(pool.issue(wavry_id, wavry_id, trio.current_time())))

    async def finish_login(self, proof: Proof, address: str) -> Identity:
        wavry_id = answered(*_proven(proof), self._devices, self._guests)
        identity = await self._store.read(lambda db: require_identity(db, wavry_id))
        self._sightings.note(
            time.time(), "login", identity.label, identity.device_name or "", f"from {address}"
        )
        return identity
