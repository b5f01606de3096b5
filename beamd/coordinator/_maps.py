"""Each device's view of the network, and the changes to it. Never waits.

A device's entry is encoded once for all who see it. Readers keep a cursor into one bounded log, so a
change costs the same however many there are, and a slow one holds nothing but its number.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec

from beamd._settings._schema import Settings
from beamd.coordinator._access import Access, Roles
from beamd.coordinator._box import Box
from beamd.coordinator._policy_file import labels_of
from beamd.identity._devices import Device
from beamd.wire._keys import encode_key
from beamd.wire._network import Machine, Peer, Place

MAX_LOG = 4096
_PEERS_PER_MESSAGE = 64  # a TLS connection keeps a buffer the size of its largest write


class _Entry(NamedTuple):
    name: str
    roles: Roles
    encoded: msgspec.Raw
    labels: frozenset[str]
    """Its own inbound rules can change with these, while its roles stay the same."""
    gated: bool
    is_machine: bool

    def only_adds_to(self, old: "_Entry") -> bool:
        """As when a newcomer first says that it finds its own paths."""
        return self == old or (
            self.is_machine and self._replace(encoded=old.encoded, is_machine=False) == old
        )


class _Change(NamedTuple):
    device_id: int
    old: _Entry | None
    new: _Entry | None


class EncodedUpdate(msgspec.Struct, omit_defaults=True):
    """An Update, with its peers ready for the wire."""

    place: Place | None = None
    peers: list[msgspec.Raw] = []
    gone: list[str] = []
    more: bool = False


def in_parts(update: EncodedUpdate) -> Iterator[str]:
    starts = range(0, len(update.peers) or 1, _PEERS_PER_MESSAGE)
    for start in starts:
        part = EncodedUpdate(peers=update.peers[start : start + _PEERS_PER_MESSAGE], more=start != starts[-1])
        if not start:
            part.place, part.gone = update.place, update.gone
        yield msgspec.json.encode(part).decode()


class Maps:
    def __init__(self, access: Access, box: Box, settings: Settings) -> None:
        self.version, self.box_sbrp_key = 0, ""
        self._log: deque[_Change] = deque(maxlen=MAX_LOG)
        self._entries: dict[int, _Entry] = {}
        self._access, self._box, self._settings = access, box, settings

    def _entry(self, device: Device | None) -> _Entry | None:
        if device is None or device.tunnel_key is None:
            return None
        address6 = str(device.address6) if device.address6 else None
        peer = Peer(device.name, str(device.address), address6, self._access.named_source_of(device))
        if device.wavry_id and device.sbrp_key:
            key, routes = encode_key(device.tunnel_key), list(map(str, device.routes))
            peer.machine = Machine(device.wavry_id, key, device.sbrp_key, routes, device.gated)
        labels = self._access.policy.labels & labels_of(device)
        encoded = msgspec.Raw(msgspec.json.encode(peer))
        return _Entry(
            device.name, self._access.roles(device), encoded, labels, device.gated, bool(peer.machine)
        )

    def rebuild(self, access: Access, box: Box, settings: Settings, devices: Iterable[Device]) -> None:
        """Every reader then starts afresh."""
        self._access, self._box, self._settings = access, box, settings
        self._entries = {device.id: entry for device in devices if (entry := self._entry(device))}
        self._log.clear()
        self.version += 1

    def set(self, device_id: int, device: Device | None) -> bool:
        """Returns whether anyone may have lost something by it."""
        old, new = self._entries.pop(device_id, None), self._entry(device)
        if new:
            self._entries[device_id] = new
        if old != new:
            self._log.append(_Change(device_id, old, new))
            self.version += 1
        return old is not None and not (new and new.only_adds_to(old))

    def _place(self, device: Device) -> Place:
        box, access = self._box, self._access
        pools = {pool.version: pool.network for pool in (box.address, box.address6)}
        return Place(
            name=device.name,
            member=device.member or "",
            addresses=[f"{each}/{pools[each.version].prefixlen}" for each in device.addresses],
            box_key=encode_key(box.public_key),
            box_port=self._settings.wireguard.public_port or box.port,
            box_addresses=[str(box.address.ip), str(box.address6.ip)],
            domain=self._settings.dns.domain,
            networks=list(map(str, access.networks_for(device))),
            routes=list(map(str, device.routes)),
            inbound=list(access.inbound(device)),
            internet=access.reaches_internet(device),
            box_sbrp_key=self.box_sbrp_key if device.sbrp_key else None,
            gated=device.gated,
        )

    def _roles(self, device_id: int) -> Roles:
        """One that is cut off meets nobody."""
        return entry.roles if (entry := self._entries.get(device_id)) else Roles(0, 0)

    def joins(self, one_id: int, other_id: int) -> bool:
        return one_id != other_id and self._roles(one_id).meets(self._roles(other_id))

    def whole(self, viewer: Device) -> EncodedUpdate:
        roles = self._roles(viewer.id)
        seen = (
            each for other, each in self._entries.items() if other != viewer.id and roles.meets(each.roles)
        )
        return EncodedUpdate(self._place(viewer), [each.encoded for each in seen])

    def since(self, viewer: Device, version: int | None) -> EncodedUpdate | None:
        """What a viewer who has seen `version` lacks, if anything."""
        if version is None or self.version - version > len(self._log):
            return self.whole(viewer)
        changes = list(itertools.islice(reversed(self._log), self.version - version))[::-1]
        if any(change.device_id == viewer.id for change in changes):
            return self.whole(viewer)
        roles = self._roles(viewer.id)
        latest: dict[str, _Entry | None] = {}
        for _, old, new in changes:
            if new and roles.meets(new.roles):
                latest[new.name] = new
            elif old and roles.meets(old.roles):
                latest[old.name] = None
        if not latest:
            return None
        gone = [name for name, entry in latest.items() if entry is None]
        return EncodedUpdate(peers=[entry.encoded for entry in latest.values() if entry], gone=gone)
