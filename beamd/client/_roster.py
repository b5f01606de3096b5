"""The interface's peers: the box, and each machine that this one talks to end to end. Never waits."""

import contextlib
import logging
from collections.abc import Callable, Sequence
from ipaddress import ip_network
from typing import NamedTuple

from beamd._errors import BeamError
from beamd.client._course import Rank
from beamd.client._dialling import OUTSIDE_MARK
from beamd.client._peering import Peering
from beamd.client._surroundings import Surroundings
from beamd.wire import _network
from beamd.wire._addresses import Address, Network, covers, parse_network
from beamd.wire._base64 import decode_bytes
from beamd.wire._keys import decode_key
from beamd.wireguard._constants import NO_KEY
from beamd.wireguard._loop import now
from beamd.wireguard._path import Path
from beamd.wireguard._peer import Peer

_log = logging.getLogger(__name__)

BOX = "box"
_KEEPALIVE = 25


class Plan(NamedTuple):
    box_key: bytes
    box_endpoint: tuple[Address, int]
    box_sbrp_key: bytes | None
    """None while the box does not expect this machine to find its own paths."""
    networks: list[Network]
    peers: list[_network.Peer]
    is_gated: bool


class _Known(NamedTuple):
    essence: object
    """What its Peering was made from."""
    peering: Peering
    places: object = None
    """What `networks` were parsed from."""
    networks: Sequence[Network] = ()


class Roster:
    def __init__(self, around: Surroundings, private_key: bytes, start: Callable[[Peering], None]) -> None:
        self.box: Peer | None = None
        self.to_box: Peering | None = None
        self.awake: set[Peering] = set()
        self.last_direct: dict[str, str] = {}
        """By Wavry id, where each machine last answered: enough to find it again without the box."""
        self.on_direct: Callable[[], None] = lambda: None
        self.on_box_initiation: Callable[[], None] = lambda: None
        self._around, self._private_key, self._start = around, private_key, start
        self._interface, self._device = around.interface, around.interface.device
        self._plan: Plan | None = None
        self._is_filtered, self._box_key = True, NO_KEY
        self._known: dict[str, _Known] = {}
        self._by_name: dict[str, Peering] = {}

    def machine(self, wavry_id: str) -> Peering | None:
        return known.peering if (known := self._known.get(wavry_id)) else None

    def peering_with(self, name: str) -> Peering | None:
        return self.to_box if name == BOX else self._by_name.get(name)

    def match(self, plan: Plan | None, *, repair: bool = False) -> None:
        """With no plan there are no peers. `repair` also undoes what `wg set` may have done."""
        self._plan = plan
        self._device.set_private_key(self._private_key)
        self._interface.set_fwmark(OUTSIDE_MARK)
        peers = plan.peers if plan and plan.box_sbrp_key and self._is_filtered else []
        wanted = {each.machine.wavry_id: each for each in peers if each.machine}
        for wavry_id, known in list(self._known.items()):
            if known.essence != self._essence(wanted.get(wavry_id)) or not known.peering.is_current:
                self._forget(wavry_id)
        self._match_box(plan)
        for wavry_id in wanted.keys() - self._known.keys():
            try:
                self._meet(wavry_id, wanted[wavry_id])
            except (BeamError, ValueError) as error:
                _log.warning("the box's entry for a peer makes no sense: %s", error, extra={"provoked": True})
        self._match_networks(wanted, repair)
        self.last_direct = {each: at for each, at in self.last_direct.items() if each in wanted or not wanted}
        self._interface.wake()

    def repair(self, is_filtered: bool) -> None:
        """Only this machine's own rules stand between it and other machines, so without them it has none."""
        self._is_filtered = is_filtered
        self.match(self._plan, repair=True)

    def set_box_key(self, preshared_key: bytes) -> None:
        self._box_key = preshared_key
        if self.box and self._device.has(self.box):
            self._device.renew_preshared_key(self.box, preshared_key, now())
            self._interface.wake()

    def _is_gated(self, machine: _network.Machine) -> bool:
        return machine.gated or bool(self._plan and self._plan.is_gated)

    def _essence(self, peer: _network.Peer | None) -> object:
        machine = peer and peer.machine
        return (
            peer and machine and (peer.name, machine.wireguard_key, machine.sbrp_key, self._is_gated(machine))
        )

    def _forget(self, wavry_id: str) -> None:
        peering = self._known.pop(wavry_id).peering
        peering.close()
        self.awake.discard(peering)
        del self._by_name[peering.name]
        if self._device.has(peering.course.peer):
            self._device.remove_peer(peering.course.peer)

    def _meet(self, wavry_id: str, peer: _network.Peer) -> None:
        assert peer.machine
        key = decode_key(peer.machine.wireguard_key, "its key")
        sbrp_key = decode_bytes(peer.machine.sbrp_key, "its SBRP key", 32)
        if (stray := self._device.peers.get(key)) and not stray.steering and stray is not self.box:
            self._device.remove_peer(stray)
        if key in self._device.peers or key == self._device.public_key:
            raise ValueError("its key is another's")
        peering = Peering(
            self._around,
            self._device.add_peer(key),
            peer.name,
            wavry_id,
            sbrp_key,
            self._start,
            is_gated=self._is_gated(peer.machine),
        )
        peering.on_path = lambda: self._note_path(wavry_id, peering)
        self._known[wavry_id], self._by_name[peer.name] = _Known(self._essence(peer), peering), peering
        with contextlib.suppress(KeyError, ValueError):
            peering.course.add(Path.parse(self.last_direct[wavry_id]), learned=True)

    def _match_box(self, plan: Plan | None) -> None:
        is_steered = bool(plan and plan.box_sbrp_key)
        if self.box and not (
            plan
            and plan.box_key == self.box.public_key
            and self._device.has(self.box)
            and is_steered == bool(self.to_box)
        ):
            if self.to_box:
                self.to_box.close()
                self.awake.discard(self.to_box)
            if self._device.has(self.box):
                self._device.remove_peer(self.box)
            self.box = self.to_box = None
        if not plan:
            return
        path = Path(plan.box_endpoint[0].packed, plan.box_endpoint[1])
        if not self.box:
            self.box = self._device.peers.get(plan.box_key) or self._device.add_peer(plan.box_key)
            if plan.box_sbrp_key:
                self.to_box = Peering(self._around, self.box, BOX, None, plan.box_sbrp_key, self._start)
                self.to_box.on_path = self._note_box_path
                self.to_box.course.on_initiation = self.on_box_initiation
        self._device.set_preshared_key(self.box, self._box_key)
        self._device.set_persistent_keepalive(self.box, _KEEPALIVE)
        if self.to_box:
            self.to_box.course.set_direct([path])
            self.to_box.course.apply()
            self.to_box.wake()
        elif (old := self._device.path(self.box)) is None or old[:2] != path[:2]:
            self._device.set_path(self.box, path)

    def _match_networks(self, wanted: dict[str, _network.Peer], repair: bool) -> None:
        """What is a machine's is not the box's, so the box cannot speak in a machine's name."""
        routed: list[Network] = []
        for wavry_id, known in self._known.items():
            peer, course = wanted[wavry_id], known.peering.course
            routes = peer.machine.routes if peer.machine else []
            places = peer.address, peer.address6, routes
            if is_new := places != known.places:
                try:
                    networks = [
                        *map(ip_network, filter(None, (peer.address, peer.address6))),
                        *map(parse_network, routes),
                    ]
                except ValueError:
                    networks = []
                known = self._known[wavry_id] = known._replace(places=places, networks=networks)
            if is_new or repair:
                self._device.set_allowed_ips(course.peer, known.networks)
                known.peering.apply_key()
                self._device.set_persistent_keepalive(course.peer, 0)
                course.apply()
            routed += known.networks[-len(routes) :] if routes else ()
        if self.box and self._plan:
            networks = [
                each for each in self._plan.networks if not any(covers(route, each) for route in routed)
            ]
            self._device.set_allowed_ips(self.box, networks)
        for stray in [
            each for each in self._device.peers.values() if not each.steering and each is not self.box
        ]:
            self._device.remove_peer(stray)

    def _note_box_path(self) -> None:
        chosen = self.to_box and self.to_box.course.chosen
        self._around.is_udp_blocked = bool(chosen and chosen.rank == Rank.WEBSOCKET)
        for peering in self.awake - {self.to_box}:
            peering.hurry()

    def _note_path(self, wavry_id: str, peering: Peering) -> None:
        chosen = peering.course.chosen
        if chosen and chosen.rank < Rank.RELAY and self.last_direct.get(wavry_id) != chosen.path.endpoint:
            self.last_direct[wavry_id] = chosen.path.endpoint
            self.on_direct()
