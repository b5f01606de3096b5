"""The network as the box describes it, checked and parsed before any of it reaches the host."""

from ipaddress import ip_interface, ip_network
from typing import NamedTuple, Self

from beamd._errors import BeamError
from beamd.wire._addresses import Address, InterfaceAddress, Network, parse_network, plain_address
from beamd.wire._base64 import decode_bytes
from beamd.wire._keys import decode_public_key
from beamd.wire._names import normalise_domain
from beamd.wire._network import Peer, Place, Update
from beamd.wire._permits import PROTOCOLS, Permit

MAX_PEERS = 65536


class Picture:
    """Gathers updates until they make a whole."""

    def __init__(self) -> None:
        self._place: Place | None = None
        self._peers: dict[str, Peer] = {}

    def take(self, update: Update) -> Update | None:
        """Returns the whole, unless more is to come."""
        if update.place:
            self._place, self._peers = update.place, {}
        for name in update.gone:
            self._peers.pop(name, None)
        self._peers |= {peer.name: peer for peer in update.peers}
        if len(self._peers) > MAX_PEERS:
            raise BeamError(f"the box lists over {MAX_PEERS} peers; upgrade beam")
        return None if update.more else Update(self._place, list(self._peers.values()))


def _interface_address(text: str) -> InterfaceAddress:
    return ip_interface((plain_address(text.partition("/")[0]), parse_network(text).prefixlen))


def _permits(place: Place, peers: list[Peer]) -> list[Permit]:
    named: dict[int, list[Network]] = {}
    for peer in peers:
        for number in peer.source_of:
            named.setdefault(number, []).extend(
                map(parse_network, filter(None, (peer.address, peer.address6)))
            )
    return [
        Permit(
            [*map(parse_network, rule.sources), *named.get(rule.number, ())],
            list(map(parse_network, rule.destinations)),
            tuple(rule.protocols),
            tuple(rule.ports),
        )
        for rule in place.inbound
        if not rule.protocols or set(rule.protocols) & set(PROTOCOLS)
    ]


class View(NamedTuple):
    addresses: list[InterfaceAddress]
    box_key: bytes
    box_port: int
    box_addresses: list[Address]
    domain: str
    networks: list[Network]
    routes: list[Network]
    permits: list[Permit]
    box_sbrp_key: bytes | None

    @classmethod
    def of(cls, whole: Update) -> Self:
        try:
            if not (place := whole.place):
                raise ValueError("it has no place for this machine")
            box_addresses = list(map(plain_address, place.box_addresses))
            return cls(
                list(map(_interface_address, place.addresses)),
                decode_public_key(place.box_key, "the box's key"),
                place.box_port,
                box_addresses,
                normalise_domain(place.domain),
                list(map(parse_network, place.networks)),
                list(map(parse_network, place.routes)),
                [Permit(list(map(ip_network, box_addresses)), None), *_permits(place, whole.peers)],
                decode_bytes(place.box_sbrp_key, "the box's SBRP key", 32) if place.box_sbrp_key else None,
            )
        except ValueError as error:
            raise BeamError(f"the box's map makes no sense ({error}); upgrade beam") from None

    @property
    def own_networks(self) -> list[Network]:
        return [ip_network(address.ip) for address in self.addresses]

    @property
    def subnets(self) -> list[Network]:
        return [address.network for address in self.addresses]
