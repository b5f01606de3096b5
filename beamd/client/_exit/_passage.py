"""A seat's way to its exit: binding to the first forwarder, showing the token, and the tunnel itself."""

import math
from collections.abc import Callable
from ipaddress import ip_address, ip_interface
from typing import NamedTuple, Self

import trio

from beamd._errors import BeamError
from beamd.native import _engine
from beamd.wire import _seat_datagrams
from beamd.wire._addresses import EVERYWHERE, Address, InterfaceAddress, parse_network
from beamd.wire._bibeam import Assignment, MatchResponse
from beamd.wire._keys import decode_public_key, encode_key
from beamd.wire._seat_datagrams import Kind
from beamd.wire._ulids import pack_ulid
from beamd.wireguard._interface import Interface
from beamd.wireguard._loop import now
from beamd.wireguard._path import Path
from beamd.wireguard._peer import Peer

_GAPS = (0.25, 0.25, 0.5, 0.5, 1, 1, 2, 2)
_PROBE_SECONDS, _SUSPECT_SECONDS, _DEAD_SECONDS = 5, 6, 20


class Ticket(NamedTuple):
    """An assignment, with every part that reaches the host parsed."""

    assignment: Assignment
    path: Path
    hops: int
    addresses: tuple[InterfaceAddress, ...]
    resolver: Address

    @classmethod
    def of(cls, response: MatchResponse, box: Address | None) -> Self:
        chain = response.multiple.forwarder_chain if response.multiple else []
        try:
            if not (assignment := response.multiple or response.single):
                raise ValueError("it is empty")
            path, tunnel = Path.parse(assignment.client_wg_config.peer_endpoint), assignment.tunnel
            path = Path(box.packed if tunnel.at_box and box else path.host, path.port)
            decode_public_key(encode_key(bytes(tunnel.door_key)), "the exit's key")
            if chain and not tunnel.bind_key:
                raise ValueError("a chain has no key")
            return cls(
                assignment,
                path._replace(lane=pack_ulid(chain[0].chain_id)) if chain else path,
                1 + len(chain),
                tuple(ip_interface(parse_network(each.partition("/")[0])) for each in tunnel.addresses),
                parse_network(tunnel.dns).network_address,
            )
        except ValueError as error:
            raise BeamError(f"the box's assignment makes no sense ({error}); upgrade beam") from None

    @property
    def first_hop(self) -> tuple[Address, int]:
        return ip_address(self.path.host), self.path.port


class Passage:
    """It steers its one peer, which therefore never roams."""

    def __init__(self, interface: Interface, on_dead: Callable[[], None]) -> None:
        self.ticket: Ticket | None = None
        self._interface, self._device, self._on_dead = interface, interface.device, on_dead
        self._peer: Peer | None = None
        self._ends_at = math.inf
        self._listeners: list[Callable[[bytes, Path], None]] = []
        self._answered = trio.Event()
        self._device.engine.hear(_engine.HEAR_SEATS | _engine.HEAR_PROBES)
        self._device.protocol.on_lease_message = self._hear

    def initiation_made(self, now: float) -> None:
        if self._peer and self.ticket:
            self._device.protocol.send_initiation(self._peer, self.ticket.path, now)

    def handshake_heard(self, path: Path, now: float, *, is_answer: bool) -> None:
        self._answered.set()

    def probe_heard(self, kind: int, token: int, path: Path, now: float) -> None:
        """The packet loop has noted the time, which is all that counts here."""

    def in_use(self, now: float) -> None:
        """The path is probed whether or not it is."""

    def _hear(self, message: bytes, path: Path, now: float) -> None:
        for listener in self._listeners:
            listener(message, path)

    async def _ask(
        self, path: Path, message: bytes, is_answer: Callable[[bytes], bool], gaps: tuple[float, ...]
    ) -> bool:
        answered = trio.Event()

        def listen(heard: bytes, sender: Path) -> None:
            if sender[:2] == path[:2] and sender.lane == path.lane and is_answer(heard):
                answered.set()

        self._listeners.append(listen)
        try:
            for gap in gaps:
                self._device.engine.send_to(path, message)
                with trio.move_on_after(gap):
                    await answered.wait()
                    return True
            return False
        finally:
            self._listeners.remove(listen)

    async def _bind(self, ticket: Ticket, gaps: tuple[float, ...]) -> bool:
        key = bytes(ticket.assignment.tunnel.bind_key or ())

        def is_bound(message: bytes) -> bool:
            if not _seat_datagrams.has_tag(key, message):
                return False
            if message[0] == Kind.CHALLENGE:
                self._device.engine.send_to(
                    ticket.path, _seat_datagrams.bind(key, _seat_datagrams.cookie_in(message))
                )
            return message[0] == Kind.BOUND

        return not ticket.path.lane or await self._ask(ticket.path, _seat_datagrams.bind(key), is_bound, gaps)

    async def enter(self, ticket: Ticket, private_key: bytes, seconds: float) -> str | None:
        """Returns why not. The old tunnel carries on until the exit has taken the new token."""
        assignment, token = ticket.assignment, bytes(ticket.assignment.session_token)
        if not await self._bind(ticket, _GAPS):
            return f"the first forwarder, at UDP {ticket.path.endpoint}, does not answer"
        knock = _seat_datagrams.knock(bytes(assignment.tunnel.door_key), token)
        if not await self._ask(ticket.path, knock, _seat_datagrams.welcome(token).__eq__, _GAPS):
            return f"the exit does not answer by way of UDP {ticket.path.endpoint}"
        self.close()
        self._device.set_private_key(private_key)
        self.ticket, self._ends_at, self._answered = ticket, now() + seconds, trio.Event()
        peer = self._peer = self._device.add_peer(bytes(assignment.client_wg_config.peer_static_public))
        self._device.set_allowed_ips(peer, EVERYWHERE)
        self._device.steer(peer, self)
        self._device.set_path(peer, ticket.path)
        self._device.initiate(peer, now())
        for gap in _GAPS[1:]:  # WireGuard's own retry comes after 5 s
            self._interface.wake()
            with trio.move_on_after(gap):
                await self._answered.wait()
                return None
            if peer is self._peer:
                self._device.retry_handshake(peer, now(), 0)
        self.close()
        return "the exit took the token, and then made no handshake"

    def close(self) -> None:
        if self._peer:
            self._device.remove_peer(self._peer)
        self._peer = self.ticket = None

    @property
    def is_open(self) -> bool:
        return bool(self._peer and self._answered.is_set())

    async def run(self) -> None:
        """The probes also keep a NAT's mapping. When they go unanswered, it may have given us another."""
        while True:
            await trio.sleep(1)
            if not (self._peer and self.ticket and self.is_open):
                continue
            silence = now() - self._device.protocol.traffic(self._peer).last_received
            if now() >= self._ends_at or silence >= _DEAD_SECONDS:
                self.close()
                self._on_dead()
            elif silence >= _PROBE_SECONDS - 1:
                self._device.engine.send_probe(self._peer.id, self.ticket.path, _engine.PROBE_CLAIM, 0, now())
                if silence >= _SUSPECT_SECONDS:
                    await self._bind(self.ticket, _GAPS[3:4])
