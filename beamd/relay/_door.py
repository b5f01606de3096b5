"""An exit's decisions: whose tokens open a tunnel, and until when. It logs nothing of any seat.

Never waits. `now` is the packet loop's clock; `box_time` gives Unix time as the box has it.
"""

import math
from collections.abc import Callable
from ipaddress import IPv4Network
from typing import NamedTuple

from nacl.public import PrivateKey

from beamd._expiring import Expiring
from beamd._ratelimit import RateLimiter, address_key
from beamd.native import _engine
from beamd.relay._paseto import open_token
from beamd.wire import _seat_datagrams
from beamd.wire._base64 import decode_bytes
from beamd.wire._bibeam import Claims, SessionClaims, TunnelClaims, seat_addresses
from beamd.wire._keys import generate_private_key
from beamd.wire._leases import Orders
from beamd.wire._ulids import pack_ulid
from beamd.wireguard._device import Device
from beamd.wireguard._path import Path
from beamd.wireguard._peer import Peer

_CLOCK_SKEW = 30
_LONGEST_TOKEN = 3600
_REMEMBERED = 65536


class _Seat(NamedTuple):
    peer: Peer
    session: SessionClaims
    tunnel: TunnelClaims
    chain: bytes
    ends_at: float


class Door:
    """Its keys are made here and never stored, so nothing on the disk opens traffic that was recorded."""

    def __init__(
        self, device: Device, node_id: str, subnet: IPv4Network, box_time: Callable[[], float]
    ) -> None:
        self.seats: dict[int, _Seat] = {}
        """By the number of their addresses."""
        self.max_seats, self.is_open = 0, False
        self._device, self._node_id, self._subnet, self._box_time = device, node_id, subnet, box_time
        self._key = PrivateKey.generate()
        self.public_key = bytes(self._key.public_key)
        self._box_keys: list[bytes] = []
        self._by_key: dict[bytes, _Seat] = {}
        self._chains: set[bytes] = set()
        self._unseated = Expiring[int, bool](_LONGEST_TOKEN + _CLOCK_SKEW, _REMEMBERED)
        self._by_chain = RateLimiter(10, burst=20, size=_REMEMBERED)
        self._by_address = RateLimiter(500, burst=1000, size=8192)
        device.set_private_key(generate_private_key())
        device.engine.hear(_engine.HEAR_SEATS | _engine.HEAR_PROBES)
        device.protocol.on_lease_message, device.protocol.source_of = self.receive, self._source_of
        device.protocol.trace = lambda *_: None

    def _source_of(self, path: Path) -> bytes:
        """The seats behind a forwarder share its address."""
        return address_key(path.host) + (path.lane if path.lane in self._chains else b"")

    def obey(self, orders: Orders, now: float) -> None:
        """With no keys, everyone must go."""
        if orders.keys is not None:
            self._box_keys = [decode_bytes(key, "a cohort key", 32) for key in orders.keys[:16]]
        for serial in (serials := set(orders.unseated)):
            self._unseated.put(serial, True, now)
        for seat in [
            each for each in self.seats.values() if each.tunnel.serial in serials or not self._box_keys
        ]:
            self._drop(seat)

    def close(self) -> None:
        self.is_open = False
        for seat in list(self.seats.values()):
            self._drop(seat)

    @property
    def next_end(self) -> float:
        return min((seat.ends_at for seat in self.seats.values()), default=math.inf)

    def _drop(self, seat: _Seat) -> None:
        del self.seats[seat.tunnel.number], self._by_key[seat.peer.public_key]
        self._chains.discard(seat.chain)
        self._device.remove_peer(seat.peer)

    def sweep(self, now: float) -> set[str]:
        """Returns the cohorts in which a seat has passed the byte cap."""
        spent = set()
        for seat in list(self.seats.values()):
            traffic = self._device.protocol.traffic(seat.peer)
            if now >= seat.ends_at:
                self._drop(seat)
            elif traffic.received_bytes + traffic.sent_bytes >= seat.tunnel.max_bytes:
                spent.add(seat.session.cohort)
        return spent

    def receive(self, message: bytes, path: Path, now: float) -> None:
        """A refusal has no answer, so the port tells a stranger nothing."""
        if (
            self.is_open
            and message[0] == _seat_datagrams.Kind.KNOCK
            and _seat_datagrams.has_tag(self.public_key, message)
            and self._by_chain.allow((path.host, path.port, path.lane), now)
            and self._by_address.allow(address_key(path.host), now)
            and (token := _seat_datagrams.open_knock(self._key, message))
            and (claims := open_token(token, self._box_keys, Claims))
            and self._admit(claims, now)
        ):
            self._device.engine.send_to(path, _seat_datagrams.welcome(token))

    def _admit(self, claims: Claims, now: float) -> bool:
        session, tunnel, time = claims.bibeam_session, claims.beamd_tunnel, self._box_time()
        left = min(claims.exp, session.exp).timestamp() - time
        if not tunnel or self._node_id not in session.exit_set or self._unseated.get(tunnel.serial, now):
            return False
        if left <= 0 or claims.nbf.timestamp() > time + _CLOCK_SKEW:
            return False
        key = decode_bytes(tunnel.wireguard_key, "a seat's key", 32)
        rivals = {
            each.tunnel.serial: each
            for each in (self.seats.get(tunnel.number), self._by_key.get(key))
            if each
        }
        if tunnel.serial in rivals:
            return True
        if any(each.session.sub != session.sub or serial > tunnel.serial for serial, each in rivals.items()):
            return False
        # One that moves to another address holds its old place until that token ends.
        if not rivals and len(self.seats) >= 2 * self.max_seats:
            return False
        for rival in rivals.values():
            self._drop(rival)
            self._unseated.put(rival.tunnel.serial, True, now)
        peer, chain = self._device.add_peer(key), pack_ulid(tunnel.chain_id) if tunnel.chain_id else b""
        self._device.set_allowed_ips(
            peer, (each.network for each in seat_addresses(self._subnet, tunnel.number))
        )
        self.seats[tunnel.number] = self._by_key[key] = _Seat(peer, session, tunnel, chain, now + left)
        self._chains.add(chain)
        return True
