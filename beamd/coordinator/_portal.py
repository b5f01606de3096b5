"""What a member may do from a browser: accept an invite, and add and remove the device that it is for."""

import time

from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd.coordinator._device_admin import DeviceAdmin
from beamd.coordinator._reconciler import Reconciler
from beamd.identity import _accounts, _passkeys
from beamd.identity._accounts import Account, Place, require_account
from beamd.identity._audit import Kind, record
from beamd.identity._devices import Device
from beamd.identity._invites import Terms, admit_invitee, check_invite, name_is_unavailable, spend_invite
from beamd.identity._keyring import Keyring
from beamd.identity._members import member_name_of
from beamd.store._database import Store
from beamd.tokens._webauthn import Made
from beamd.wire._admin import AddDevice
from beamd.wire._invites import Invite
from beamd.wire._names import free_name, normalise_name
from beamd.wire._reports import AddedDevice, DeviceReport


def _actor(account: Account) -> str:
    return f"member:{account.member}"


def _add_passkey(db: Database, account: Account, made: Made) -> None:
    passkey = _passkeys.Passkey(
        made.id, account.member, account.member_id, None, made.public_key, made.sign_count, account.id
    )
    _passkeys.insert_passkey(db, passkey, _actor(account), Kind.ROUTINE)


def _place(db: Database, account: Account, place_id: int) -> Place:
    for place in _accounts.read_places(db, require_account(db, account.id).id):
        if place.id == place_id:
            return place
    raise RefusedError("that device is not yours, or is gone; look at your list again", "not_found")


class Portal:
    def __init__(self, store: Store, keyring: Keyring, reconciler: Reconciler, devices: DeviceAdmin) -> None:
        self._store, self._keyring, self._reconciler, self._devices = store, keyring, reconciler, devices

    def _check(self, db: Database, invite: Invite) -> Terms:
        try:
            terms = check_invite(db, self._keyring, invite, time.time())[1]
        except RefusedError as error:
            if error.details.get("invite") == "suspended":  # its words would name another member
                raise RefusedError("the invite is suspended; ask for another", "forbidden") from None
            raise
        if terms.gated:
            raise RefusedError(
                "the invite is for a Linux machine that runs checks; use it with `beam join`", "forbidden"
            )
        return terms

    async def look_at(self, invite: Invite) -> Terms:
        return await self._store.read(lambda db: self._check(db, invite))

    async def accept(
        self, invite: Invite, typed_name: str, account: Account | None, passkey: Made | None
    ) -> str:
        """Spends a use, on a place in that account or in a new one. Returns a session's token."""

        def accept(db: Database) -> str:
            name = "" if self._check(db, invite).member_id else normalise_name(typed_name, "member")
            invite_id, terms = spend_invite(db, self._keyring, invite, now := time.time())
            member_id = admit_invitee(db, invite_id, terms, name, self._reconciler.policy.labels)
            holder = require_account(db, account.id) if account else _accounts.add_account(db, member_id)
            _accounts.add_place(db, holder.id, member_id, invite_id, terms)
            record(
                db, "invite_redeemed", f"invite:{invite_id}", member_name_of(db, member_id), "in a browser"
            )
            if passkey:
                _add_passkey(db, holder, passkey)
            return _accounts.begin_session(db, holder.id, now)

        return await self._store.write(accept)

    async def account_of(self, token: str) -> Account:
        return await self._store.read(lambda db: _accounts.account_of_session(db, token, time.time()))

    async def sign_in(self, account_id: int | None) -> str:
        return await self._store.write(
            lambda db: _accounts.begin_session(db, require_account(db, account_id).id, time.time())
        )

    async def sign_out(self, token: str) -> None:
        await self._store.write(lambda db: _accounts.end_session(db, token))

    async def passkeys(self, account: Account) -> list[_passkeys.Passkey]:
        return await self._store.read(lambda db: _passkeys.passkeys_where(db, "account_id = ?", account.id))

    async def add_passkey(self, account: Account, made: Made) -> None:
        await self._store.write(lambda db: _add_passkey(db, require_account(db, account.id), made))

    async def places(self, account: Account) -> list[tuple[Place, DeviceReport | None]]:
        places = await self._store.read(lambda db: _accounts.read_places(db, account.id))
        devices = (self._reconciler.devices.get(each.device_id or 0) for each in places)
        return [
            (place, self._devices.report(device) if device else None)
            for place, device in zip(places, devices, strict=True)
        ]

    async def add_device(
        self, account: Account, place_id: int, typed_name: str, public_key: str, *, full_tunnel: bool
    ) -> AddedDevice:
        """A name that is taken gets a number, and no word of who has it or what the policy gives it."""

        def add(db: Database) -> Device:
            def is_unavailable(name: str) -> bool:
                return name_is_unavailable(db, name, self._reconciler.policy.labels, time.time())

            if (place := _place(db, account, place_id)).device_id:
                raise RefusedError("you have added that device already; remove it first to get a new code")
            name = place.device_name or free_name(normalise_name(typed_name, "device"), is_unavailable)
            request = AddDevice(name, public_key, full_tunnel, place.member, place.group_names.split())
            device = self._devices.insert(db, request, _actor(account), Kind.ROUTINE, place.invite_id)
            _accounts.fill_place(db, place.id, device.id)
            return device

        return await self._devices.add_by(add)

    async def remove_device(self, account: Account, place_id: int) -> DeviceReport:
        """Its place stays, for the phone that replaces it. When the admin removes one, the place goes too."""

        def find(db: Database) -> int:
            if not (device_id := _place(db, account, place_id).device_id):
                raise RefusedError("that device has been removed already", "not_found")
            _accounts.fill_place(db, place_id, None)
            return device_id

        return await self._devices.remove_by(find, _actor(account), Kind.ROUTINE)
