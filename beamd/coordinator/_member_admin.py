"""What an administrator can do to members."""

import time
from collections.abc import Callable

from sqlite_utils import Database

from beamd.coordinator._reconciler import Reconciler
from beamd.identity import _members
from beamd.identity._accounts import close_accounts
from beamd.identity._audit import ADMIN, record
from beamd.identity._bans import pass_ban_to_devices
from beamd.identity._devices import delete_device
from beamd.store._database import Store
from beamd.wire._names import normalise_name
from beamd.wire._reports import MemberReport


def _report(db: Database, member_id: int) -> MemberReport:
    return _members.read_members(db, _members.member_name_of(db, member_id))[0]


class MemberAdmin:
    def __init__(self, store: Store, reconciler: Reconciler) -> None:
        self._store, self._reconciler = store, reconciler

    async def list_all(self) -> list[MemberReport]:
        return await self._store.read(_members.read_members)

    async def _with_allowance(self, find: Callable[[Database], int], allowance: int | None) -> MemberReport:
        def change(db: Database) -> MemberReport:
            member_id = find(db)
            if allowance is not None:
                _members.set_allowance(db, member_id, allowance)
            return _report(db, member_id)

        return await self._store.write(change)

    async def add(self, typed_name: str, allowance: int | None) -> MemberReport:
        name = normalise_name(typed_name, "member")
        return await self._with_allowance(
            lambda db: _members.add_member(db, name, _members.OWNER_ID, ADMIN), allowance
        )

    async def allow(self, name: str, allowance: int) -> MemberReport:
        return await self._with_allowance(lambda db: _members.find_member(db, name), allowance)

    async def sign_out(self, name: str) -> int:
        return await self._store.write(lambda db: close_accounts(db, _members.find_member(db, name)))

    async def remove(self, name: str, *, with_devices: bool) -> MemberReport:
        def delete(db: Database) -> tuple[MemberReport, list[int]]:
            member_id = _members.find_member(db, name)
            report, device_ids = _report(db, member_id), _members.devices_of(db, member_id)
            pass_ban_to_devices(db, member_id, time.time())
            for device_id in device_ids if with_devices else ():
                record(db, "device_removed", ADMIN, db.table("device").get(device_id)["name"])
                delete_device(db, device_id)
            _members.delete_member(db, member_id)
            return report, device_ids

        report, device_ids = await self._store.write(delete)
        for device_id in device_ids:
            self._reconciler.device_changed(device_id)
        await self._reconciler.enforce("the removal")
        return report
