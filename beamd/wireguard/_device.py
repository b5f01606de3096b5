"""A WireGuard device's configuration: its key, its peers and their allowed IPs. Never waits."""

import hmac
import time
from collections.abc import Callable, Iterable

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from beamd._errors import BeamError
from beamd.native import _engine
from beamd.wire._addresses import Network
from beamd.wireguard._constants import REKEY_TIMEOUT
from beamd.wireguard._cookies import Stamper
from beamd.wireguard._handshake import KeyPair
from beamd.wireguard._path import Path
from beamd.wireguard._peer import Peer, Steering
from beamd.wireguard._protocol import Protocol

MAX_ALLOWED_IPS = 1 << 20
_RETRY_DELAY = 0.05  # a peer ignores an initiation within 20 ms of the last


class Device:
    """Each setter touches only what differs, so repeating a configuration disturbs no tunnel."""

    def __init__(self, *, offload: bool, wall_clock: Callable[[], float] = time.time) -> None:
        self.engine = _engine.Engine(offload)
        self.protocol = Protocol(self.engine, wall_clock)
        self.peers = self.protocol.peers
        self.private_key: bytes | None = None
        self.public_key: bytes | None = None
        self._owners: dict[Network, Peer] = {}
        self._freed_ids: list[int] = []

    def set_private_key(self, private_key: bytes | None) -> None:
        local = KeyPair.of(X25519PrivateKey.from_private_bytes(private_key)) if private_key else None
        public_key = local.public if local else None
        if public_key == self.public_key:
            return
        self.private_key, self.public_key = private_key, public_key
        self.protocol.set_identity(local)
        if public_key in self.peers:
            self.remove_peer(self.peers[public_key])
        for peer in self.peers.values():
            self.protocol.erase_keys(peer)
            self._reconfigured(peer)

    def set_link_up(self, up: bool, now: float) -> None:
        """While the link is down, there are no sessions and nothing is answered."""
        if up == self.protocol.link_up:
            return
        self.protocol.link_up = up
        for peer in self.peers.values():
            if not up:
                self.protocol.erase_keys(peer)
                self.protocol.give_up(peer)
            elif peer.last_handshake:  # it may still be sending under a key that we erased
                self.initiate(peer, now)
            self._reconfigured(peer)

    def has(self, peer: Peer) -> bool:
        """`wg set` can remove a peer under its user, and its number may then be another's."""
        return self.peers.get(peer.public_key) is peer

    def add_peer(self, public_key: bytes) -> Peer:
        if len(self.peers) == _engine.MAX_PEERS:
            raise BeamError(f"an interface holds at most {_engine.MAX_PEERS} peers; remove one first")
        peer_id = self._freed_ids.pop() if self._freed_ids else len(self.peers)
        peer = Peer(peer_id, public_key, Stamper(public_key))
        self.engine.add_peer(peer_id)
        self.protocol.adopt(peer)
        return peer

    def remove_peer(self, peer: Peer) -> None:
        """No packet to or from the peer passes once this returns."""
        self.set_allowed_ips(peer, ())
        self.engine.remove_peer(peer.id)
        self.protocol.forget(peer)
        self._freed_ids.append(peer.id)

    def set_allowed_ips(self, peer: Peer, networks: Iterable[Network]) -> None:
        """A network that another peer has is taken from it."""
        wanted = dict.fromkeys(networks)
        if len(self._owners) - len(peer.allowed_ips) + len(wanted) > MAX_ALLOWED_IPS:
            raise BeamError(f"an interface holds at most {MAX_ALLOWED_IPS} allowed IPs; merge some")
        robbed = {peer}
        for network in wanted:
            owner = self._owners.get(network)
            if owner is not peer:
                if owner:
                    self._disallow(network)
                    robbed.add(owner)
                self.engine.allow(peer.id, network.network_address.packed, network.prefixlen)
                self._owners[network] = peer
        for network in peer.allowed_ips:
            if network not in wanted:
                self._disallow(network)
        peer.allowed_ips = list(wanted)
        for owner in robbed - {peer}:
            owner.allowed_ips = [network for network in owner.allowed_ips if network not in wanted]

    def _disallow(self, network: Network) -> None:
        owner = self._owners.pop(network)
        self.engine.disallow(owner.id, network.network_address.packed, network.prefixlen)

    def set_preshared_key(self, peer: Peer, preshared_key: bytes) -> None:
        """It matters from the next handshake on."""
        peer.preshared_key = preshared_key

    def renew_preshared_key(self, peer: Peer, preshared_key: bytes, now: float) -> None:
        """For a key that both ends change at about the same time. A handshake that fell between the two
        changes is made again by whichever end changes last, and not 5 s later."""
        if not hmac.compare_digest(preshared_key, peer.preshared_key):
            self.set_preshared_key(peer, preshared_key)
            self.retry_handshake(peer, now, _RETRY_DELAY)

    def retry_handshake(self, peer: Peer, now: float, delay: float) -> None:
        """Only if one is unfinished, in either role."""
        is_unconfirmed = peer.answered and now - peer.initiation_received_at < REKEY_TIMEOUT + 1
        if is_unconfirmed:
            peer.timers.handshake_wanted(now)
        if is_unconfirmed or peer.initiation:
            peer.timers.retry_at(now + delay)
            self.protocol.check_soon(peer)

    def set_persistent_keepalive(self, peer: Peer, seconds: int) -> None:
        if seconds != peer.timers.persistent_keepalive:
            peer.timers.persistent_keepalive = seconds
            self._reconfigured(peer)

    def path(self, peer: Peer) -> Path | None:
        path = self.protocol.traffic(peer).path
        return Path(*path) if path else None

    def set_path(self, peer: Peer, path: Path) -> None:
        if path != self.path(peer):
            self.engine.set_path(peer.id, path)
            self._reconfigured(peer)

    def steer(self, peer: Peer, steering: Steering | None) -> None:
        peer.steering = steering
        self.engine.steer(peer.id, steering is not None)

    def initiate(self, peer: Peer, now: float) -> None:
        """Seek a handshake, though there is nothing to send."""
        peer.timers.handshake_wanted(now)
        self.protocol.check_soon(peer)

    def _reconfigured(self, peer: Peer) -> None:
        peer.timers.reconfigured()
        self.protocol.check_soon(peer)
