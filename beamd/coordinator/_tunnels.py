"""Devices as peers of the box's WireGuard interface."""

import contextlib
from collections.abc import Callable, Iterable
from ipaddress import ip_address

from beamd._times import format_time
from beamd.identity._devices import Contact, Device
from beamd.native import _engine
from beamd.wireguard._constants import REJECT_AFTER_TIME
from beamd.wireguard._interface import Interface
from beamd.wireguard._loop import now
from beamd.wireguard._path import Path
from beamd.wireguard._peer import Peer

_TIME_TO_SET_A_KEY = 0.3


def _last_path(contact: Contact) -> Path | None:
    with contextlib.suppress(ValueError):  # a link-local endpoint's interface may be gone
        if contact.endpoint:
            source = ip_address(contact.dialled_address).packed if contact.dialled_address else b""
            return Path.parse(contact.endpoint)._replace(source=source)
    return None


class Tunnels:
    def __init__(self, interface: Interface) -> None:
        self.interface = interface
        self.on_news: list[Callable[[int], None]] = []
        """Each is called when a device has moved or finished a handshake."""
        self._wireguard = interface.device
        self._wireguard.engine.hear(_engine.HEAR_WIREGUARD | _engine.HEAR_PROBES)
        self._wireguard.protocol.on_peer_news = self._pass_on_news
        # By public key: the device's id, its peer, and the contact from before that peer's time.
        self._known: dict[bytes, tuple[int, Peer, Contact]] = {}

    def _pass_on_news(self, peer: Peer) -> None:
        if known := self._known.get(peer.public_key):
            for listener in self.on_news:
                listener(known[0])

    def match(self, device: Device, key: bytes, preshared_key: bytes) -> None:
        wireguard = self._wireguard
        peer = wireguard.peers.get(key) or wireguard.add_peer(key)
        if key not in self._known or self._known[key][:2] != (device.id, peer):
            self._known[key] = (device.id, peer, self.contact(device))
            # A client whose session we lost would not notice until it had something to send.
            if path := _last_path(self._known[key][2]):
                wireguard.set_path(peer, path)
                wireguard.initiate(peer, now())
        wireguard.set_allowed_ips(peer, [*device.networks, *device.routes])
        wireguard.renew_preshared_key(peer, preshared_key, now())
        wireguard.set_persistent_keepalive(peer, device.keepalive_seconds)
        self.interface.wake()

    def renew_key(self, public_key: bytes, preshared_key: bytes) -> None:
        if peer := self._wireguard.peers.get(public_key):
            self._wireguard.renew_preshared_key(peer, preshared_key, now())
            self.interface.wake()

    def expect_key(self, device: Device) -> None:
        """It has just fetched its key, and a stock client does not retry a handshake for that."""
        if peer := self._wireguard.peers.get(device.tunnel_key or b""):
            self._wireguard.retry_handshake(peer, now(), _TIME_TO_SET_A_KEY)
            self.interface.wake()

    def remove(self, public_key: bytes) -> None:
        self._known.pop(public_key, None)
        if peer := self._wireguard.peers.get(public_key):
            self._wireguard.remove_peer(peer)

    def keep_only(self, public_keys: Iterable[bytes]) -> None:
        for public_key in self._wireguard.peers.keys() - set(public_keys):
            self.remove(public_key)

    def contact(self, device: Device) -> Contact:
        """The stored contact, brought up to this moment."""
        _, peer, before = self._known.get(key := device.public_key or b"", (0, None, device.contact))
        if peer is None or self._wireguard.peers.get(key) is not peer:
            return device.contact
        traffic = self._wireguard.protocol.traffic(peer)
        path = Path(*traffic.path) if traffic.path else None
        if path and path.is_pipe:  # which has no address, so the last that it had by UDP stands
            path = _last_path(device.contact)
        return Contact(
            endpoint=path.endpoint if path else None,
            dialled_address=str(ip_address(path.source)) if path and path.source else None,
            last_handshake=format_time(peer.last_handshake) if peer.last_handshake else before.last_handshake,
            received_bytes=before.received_bytes + traffic.received_bytes,
            sent_bytes=before.sent_bytes + traffic.sent_bytes,
        )

    def is_piped(self, device: Device) -> bool:
        """Whether it reaches the box by WebSocket."""
        peer = self._wireguard.peers.get(device.public_key or b"")
        return bool(peer and (path := self._wireguard.path(peer)) and path.is_pipe)

    def is_online(self, device: Device) -> bool:
        """Whether it has a session and was heard from within a session's lifetime."""
        peer = self._wireguard.peers.get(device.public_key or b"")
        if peer is None or peer.last_handshake is None:
            return False
        return now() - self._wireguard.protocol.traffic(peer).last_received < REJECT_AFTER_TIME
