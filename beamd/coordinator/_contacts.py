"""Keeps each device's last endpoint, handshake and byte counts in the database."""

import logging

import msgspec
import trio

from beamd._errors import BeamError
from beamd._ratelimit import RateLimiter
from beamd.coordinator._tunnels import Tunnels
from beamd.identity._devices import Device, save_contacts
from beamd.store._database import Store

_log = logging.getLogger(__name__)

_ROUTINE_SECONDS = 5
_LEAST_GAP_SECONDS = 0.1


class ContactRecorder:
    """A new endpoint is saved at once, since the next start needs it. The rest is saved in batches."""

    def __init__(self, store: Store, tunnels: Tunnels, devices: dict[int, Device]) -> None:
        self._store, self._tunnels, self._devices = store, tunnels, devices
        self._unsaved: set[int] = set()
        self._news, self._urgent = trio.Event(), trio.Event()
        self._failing = False
        self._hurries = RateLimiter(1 / 30, burst=8, size=4096)  # a flapping device waits for the batch
        tunnels.on_news.append(self._note)

    def _note(self, device_id: int) -> None:
        if device := self._devices.get(device_id):
            self._unsaved.add(device_id)
            self._news.set()
            stored = device.contact
            is_new = not stored.last_handshake or self._tunnels.contact(device).endpoint != stored.endpoint
            if is_new and self._hurries.allow(device_id, trio.current_time()):
                self._urgent.set()

    async def run(self) -> None:
        try:
            while True:
                await self._news.wait()
                with trio.move_on_after(_ROUTINE_SECONDS):
                    await self._urgent.wait()
                await self._save()
                await trio.sleep(_ROUTINE_SECONDS if self._failing else _LEAST_GAP_SECONDS)
        finally:
            self._unsaved.update(self._devices)
            with trio.CancelScope(shield=True):
                await self._save()

    async def _save(self) -> None:
        ids, self._unsaved = self._unsaved, set()
        self._news, self._urgent = trio.Event(), trio.Event()
        changed = {
            device.id: contact
            for device in map(self._devices.get, ids)
            if device and (contact := self._tunnels.contact(device)) != device.contact
        }
        if not changed:
            return
        try:
            await self._store.write(lambda db: save_contacts(db, changed.items()))
        except BeamError as error:
            if not self._failing:
                _log.warning("devices' endpoints are not being saved: %s", error)
            self._failing = True
            self._unsaved |= ids
            self._news.set()
            return
        self._failing = False
        for device_id in changed.keys() & self._devices.keys():
            self._devices[device_id] = msgspec.structs.replace(
                self._devices[device_id], contact=changed[device_id]
            )
