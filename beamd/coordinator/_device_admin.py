"""What can be done to devices, whichever way the request came."""

import logging
from collections.abc import Callable

import trio
from sqlite_utils import Database

from beamd._errors import BeamError, RefusedError
from beamd.coordinator._box import assign_addresses, read_box
from beamd.coordinator._public_host import find_public_host, public_host_warning
from beamd.coordinator._reconciler import Reconciler
from beamd.identity._audit import ADMIN, Kind, record
from beamd.identity._devices import (
    Device,
    delete_device,
    find_device,
    insert_device,
    read_devices,
    set_groups,
)
from beamd.identity._identities import Identity, require_identity
from beamd.identity._secrets import Secrets
from beamd.store._database import Store
from beamd.wire._addresses import EVERYWHERE, join_host_port
from beamd.wire._admin import AddDevice
from beamd.wire._keys import decode_public_key, encode_key
from beamd.wire._reports import AddedDevice, ClientSettings, DeviceReport

_log = logging.getLogger(__name__)


class DeviceAdmin:
    def __init__(self, store: Store, files: Secrets, reconciler: Reconciler) -> None:
        self._store, self._files, self._reconciler = store, files, reconciler

    def report(self, device: Device) -> DeviceReport:
        tunnels = self._reconciler.tunnels
        contact = tunnels.contact(device)
        return DeviceReport(
            name=device.name,
            address=str(device.address),
            address6=str(device.address6) if device.address6 else None,
            member=device.member or "",
            groups=list(device.groups),
            routes=list(map(str, device.routes)),
            full_tunnel=device.full_tunnel,
            public_key=encode_key(device.public_key) if device.public_key else None,
            wavry_id=device.wavry_id,
            banned=device.banned,
            online=tunnels.is_online(device),
            endpoint=contact.endpoint,
            last_handshake=contact.last_handshake,
            received_bytes=contact.received_bytes,
            sent_bytes=contact.sent_bytes,
            created_at=device.created_at,
            gated=device.gated,
            quarantined=self._reconciler.epoch.shuts_out(device),
        )

    def _client_settings(self, device: Device, public_host: str) -> ClientSettings:
        box, settings = self._reconciler.box, self._reconciler.settings
        routed = self._reconciler.access.routed
        inside = dict.fromkeys(map(str, (*box.subnets, *settings.wireguard.lan_networks, *routed)))
        return ClientSettings(
            addresses=[f"{address}/{address.max_prefixlen}" for address in device.addresses],
            dns=[str(box.address.ip), settings.dns.domain],
            box_public_key=encode_key(box.public_key),
            endpoint=join_host_port(public_host, settings.wireguard.public_port or box.port),
            allowed_ips=list(map(str, EVERYWHERE) if device.full_tunnel else inside),
        )

    def insert(
        self, db: Database, request: AddDevice, actor: str, kind: Kind, invite_id: str | None = None
    ) -> Device:
        public_key = decode_public_key(request.public_key)
        address, address6 = assign_addresses(db, read_box(db) or self._reconciler.box)
        wanted = Device(
            name=request.name,
            public_key=public_key,
            address=address,
            address6=address6,
            member=request.member,
            groups=tuple(request.groups),
            full_tunnel=request.full_tunnel,
            invite_id=invite_id,
        )
        [added] = read_devices(db, self._files, [insert_device(db, self._files, wanted)])
        if added.banned:
            raise RefusedError("that key or member is banned; see `beamd ban --list`")
        record(db, "device_added", actor, added.name, f"{added.member}'s, at {address}", kind)
        return added

    async def add(self, request: AddDevice) -> AddedDevice:
        return await self.add_by(lambda db: self.insert(db, request, ADMIN, Kind.CHANGE))

    async def add_by(self, insert: Callable[[Database], Device]) -> AddedDevice:
        public_host = await trio.to_thread.run_sync(find_public_host, self._reconciler.settings)
        warning = public_host_warning(public_host)
        if public_host is None:
            raise BeamError(warning)
        device = await self._store.write(insert)
        self._reconciler.device_changed(device.id)
        _log.info("added the device %s at %s", device.name, device.address)
        await self._reconciler.settle()
        warnings = filter(None, (warning, *self._reconciler.problems))
        return AddedDevice(self.report(device), self._client_settings(device, public_host), list(warnings))

    async def set_groups(self, name: str, groups: list[str]) -> DeviceReport:
        def change(db: Database) -> Device:
            set_groups(db, device_id := find_device(db, name), groups)
            [device] = read_devices(db, self._files, [device_id])
            record(db, "groups_set", ADMIN, device.name, " ".join(device.groups))
            return device

        device = await self._store.write(change)
        self._reconciler.device_changed(device.id)
        await self._reconciler.enforce("the change of groups")
        return self.report(device)

    async def remove(self, name: str) -> DeviceReport:
        return await self.remove_by(lambda db: find_device(db, name), ADMIN)

    async def leave(self, caller: Identity) -> None:
        await self.remove_by(lambda db: require_identity(db, caller.wavry_id).device_id or 0, caller.label)

    async def remove_by(
        self, find: Callable[[Database], int], actor: str, kind: Kind = Kind.CHANGE
    ) -> DeviceReport:
        def delete(db: Database) -> Device:
            [device] = read_devices(db, self._files, [find(db)])
            delete_device(db, device.id)
            record(db, "device_removed", actor, device.name, kind=kind)
            return device

        device = await self._store.write(delete)
        self._reconciler.device_changed(device.id)
        _log.info("removed the device %s", device.name)
        await self._reconciler.settle()
        if device.id in self._reconciler.devices:
            raise BeamError(
                f"{device.name} is removed, but its tunnel is still up: {self._reconciler.problem}"
            )
        return self.report(device)

    async def show(self, name: str) -> DeviceReport:
        [device] = await self._store.read(lambda db: read_devices(db, self._files, [find_device(db, name)]))
        return self.report(device)

    async def list_all(self) -> list[DeviceReport]:
        reports = []
        for number, device in enumerate(
            sorted(self._reconciler.devices.values(), key=lambda each: each.name)
        ):
            reports.append(self.report(device))
            if number % 64 == 0:
                await trio.lowlevel.checkpoint()
        return reports
