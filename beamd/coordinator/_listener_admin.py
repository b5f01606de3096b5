"""The registry of SBRP daemons, and whom the policy lets reach each."""

import secrets
from collections.abc import Callable, Collection

import trio
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd.coordinator._reconciler import Reconciler
from beamd.identity import _listeners
from beamd.identity._audit import record_routine
from beamd.identity._devices import Device
from beamd.identity._identities import Identity, require_identity
from beamd.identity._listeners import Listener
from beamd.identity._secrets import digest_of
from beamd.store._database import Store
from beamd.wire._sbrp_api import TUNNEL, NewDaemon, daemon_id_of
from beamd.wire._signing import canonical_id


def _checked_key(typed: str, caller: Identity, what: str) -> str:
    if (key := canonical_id(typed, what)) == caller.wavry_id:
        raise RefusedError(f"{what} is the login key, which signs whatever the box asks; make another key")
    return key


class ListenerAdmin:
    """Holds them in memory, so that admitting a connection reads nothing from disk."""

    def __init__(self, store: Store, reconciler: Reconciler, on_change: Callable[[int], None]) -> None:
        self._store, self._reconciler, self._on_change = store, reconciler, on_change
        self._by_device: dict[int, dict[str, Listener]] = {}
        self._by_digest: dict[str, Listener] = {}
        self._tunnel_tags: dict[int, str] = {}
        self._changing = trio.Lock()

    async def load(self) -> None:
        for listener in await self._store.read(_listeners.read_listeners):
            self._put(listener.device_id, listener.label, listener)

    def _put(self, device_id: int, label: str, listener: Listener | None) -> None:
        own = self._by_device.setdefault(device_id, {})
        if old := own.pop(label, None):
            del self._by_digest[old.key_digest]
        if listener:
            own[label] = self._by_digest[listener.key_digest] = listener

    def forget_removed(self, device_ids: Collection[int] | None) -> None:
        """And the banned, whose rows the ban deleted."""
        for device_id in list(device_ids or self._by_device.keys() | self._tunnel_tags.keys()):
            if not (device := self._reconciler.devices.get(device_id)) or device.banned:
                self._tunnel_tags.pop(device_id, None)
                for listener in self._by_device.pop(device_id, {}).values():
                    del self._by_digest[listener.key_digest]

    def of(self, device_id: int) -> list[Listener]:
        return list(self._by_device.get(device_id, {}).values())

    def find(self, daemon_id: str) -> tuple[Device, Listener] | None:
        """A machine's tunnel needs no registration, and a random tag stands in for an API key's digest."""
        name, _, label = daemon_id.partition(":")
        if not (device := self._reconciler.device_named(name)) or device.banned:
            return None
        if label == TUNNEL and device.sbrp_key:
            tag = self._tunnel_tags.setdefault(device.id, secrets.token_hex(16))
            return device, Listener(device.id, TUNNEL, device.sbrp_key, tag + device.sbrp_key)
        listener = self._by_device.get(device.id, {}).get(label)
        return listener and (device, listener)

    def with_key(self, api_key: str) -> str:
        """The id of the daemon whose key it is."""
        listener = self._by_digest.get(digest_of(api_key))
        if not listener or not (device := self._reconciler.devices.get(listener.device_id)):
            raise RefusedError(
                "the daemon's API key is missing, wrong or replaced; register again", "unauthorized"
            )
        return daemon_id_of(device.name, listener.label)

    def allows(self, visitor: Device, owner: Device, label: str) -> bool:
        """Either end of a tunnel may need it for replies. A daemon with no port needs a rule with none."""
        access = self._reconciler.access
        if visitor.is_cut_off or owner.is_cut_off:
            return False
        if label == TUNNEL:
            return bool(visitor.tunnel_key) and access.roles(visitor).meets(access.roles(owner))
        port = int(label) if label.isascii() and label.isdigit() and len(label) <= 5 else None
        return visitor.id == owner.id or access.allows_tcp(visitor, owner, port)

    async def _change(self, caller: Identity, label: str, listener: Listener | None) -> None:
        device_id, limit = caller.device_id or 0, self._reconciler.settings.sbrp.daemons_per_device

        def change(db: Database) -> None:
            require_identity(db, caller.wavry_id)
            if listener:
                _listeners.save_listener(db, listener, limit)
            else:
                _listeners.delete_listener(db, device_id, label)
            action = "daemon_registered" if listener else "daemon_deleted"
            record_routine(db, action, caller.label, daemon_id_of(caller.device_name or "", label))

        with trio.CancelScope(shield=True):  # memory must follow the database, though the caller hangs up
            async with self._changing:
                await self._store.write(change)
                self._put(device_id, label, listener)
            self._on_change(device_id)

    async def register(self, caller: Identity, request: NewDaemon) -> tuple[Listener, str]:
        """Returns its API key too. Registering again ends the tokens and connections from before."""
        if (request.port is None) == (request.name is None) or request.name == TUNNEL:
            raise RefusedError(f"give either a port or a name, and a name other than {TUNNEL}")
        key, api_key = _checked_key(request.public_key, caller, "public_key"), secrets.token_urlsafe(32)
        label = request.name or str(request.port)
        listener = Listener(caller.device_id or 0, label, key, digest_of(api_key))
        await self._change(caller, label, listener)
        return listener, api_key

    async def take_tunnel_key(self, caller: Identity, typed: str | None) -> None:
        key, device_id = typed and _checked_key(typed, caller, "sbrp_key"), caller.device_id or 0
        device, update = (
            self._reconciler.devices.get(device_id),
            "UPDATE device SET sbrp_key = ? WHERE id = ?",
        )
        if not device or device.sbrp_key != (key or None):
            await self._store.write(lambda db: db.execute(update, [key or None, device_id]))
            self._reconciler.device_changed(device_id)
            await self._reconciler.settle()

    def own(self, caller: Identity, daemon_id: str) -> tuple[Device, Listener]:
        found = self.find(daemon_id)
        if not found or found[0].id != caller.device_id or found[1].label == TUNNEL:
            raise RefusedError("this device has no daemon with that id", "not_found")
        return found

    async def delete(self, caller: Identity, daemon_id: str) -> None:
        await self._change(caller, self.own(caller, daemon_id)[1].label, None)
