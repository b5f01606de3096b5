"""Takes over an existing WireGuard server, so that its clients connect with the files they have."""

import re
import socket
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv4Interface, IPv6Address, IPv6Interface, ip_interface

import msgspec
from sqlite_utils import Database

from beamd._errors import BeamError
from beamd._settings._schema import WireGuard
from beamd.coordinator._box import (
    DEFAULT_PORT,
    Box,
    assign_addresses,
    choose_address,
    choose_address6,
    find_collision,
    write_box,
)
from beamd.host._links import Route, claimed_networks
from beamd.identity._audit import ADMIN, record
from beamd.identity._devices import RESERVED_NAMES, Contact, Device, insert_device
from beamd.identity._secrets import Secrets
from beamd.wire._addresses import InterfaceAddress, Network, join_host_port
from beamd.wire._admin import Import
from beamd.wire._keys import encode_key, public_key_of
from beamd.wire._names import free_name, normalise_name
from beamd.wire._reports import ImportedDevice, ImportReport
from beamd.wireguard._server_file import PeerEntry, ServerFile, parse_wg_quick
from beamd.wireguard._sockets import UdpSockets
from beamd.wireguard._wg_easy_file import parse_wg_easy

_UNASSIGNED = IPv4Address(0)


def _effective_peers(server: ServerFile, own_key: bytes) -> dict[bytes, PeerEntry]:
    """As wg applies them: a repeated key amends the earlier entry."""
    peers: dict[bytes, PeerEntry] = {}
    for peer in server.peers:
        if peer.public_key is None:
            raise server.error(peer.line, "this [Peer] has no PublicKey; add it, or delete the section")
        if earlier := peers.pop(peer.public_key, None):
            server.notes.append(f"line {peer.line}: the same peer as on line {earlier.line}, which it amends")
            peer.label = peer.label or earlier.label
            peer.preshared_key = peer.preshared_key or earlier.preshared_key
            peer.endpoint = peer.endpoint or earlier.endpoint
            peer.keepalive = peer.keepalive or earlier.keepalive
        if peer.public_key != own_key:
            peers[peer.public_key] = peer
    return peers


def _pool(address: InterfaceAddress) -> InterfaceAddress:
    """A server with a lone address relied on a route per peer. The pool needs a network around it."""
    lone = address.network.prefixlen > address.max_prefixlen - 2
    return ip_interface((address.ip, 24 if address.version == 4 else 64)) if lone else address


def _plan_box(server: ServerFile, key: bytes, port: int, routes: list[Route]) -> Box:
    by_ip: dict[object, InterfaceAddress] = {}
    for each in server.addresses:
        if not each.is_link_local:
            by_ip.setdefault(each.ip, each)
    addresses = list(by_ip.values())
    first4 = next((each for each in addresses if each.version == 4), None)
    first6 = next((each for each in addresses if each.version == 6), None)
    return Box(
        key,
        port,
        IPv4Interface(_pool(first4)) if first4 else choose_address(routes),
        IPv6Interface(_pool(first6)) if first6 else choose_address6(),
        tuple(each for each in addresses if each not in (first4, first6)),
    )


def _claims(server: ServerFile, box: Box, peers: dict[bytes, PeerEntry]) -> dict[bytes, list[Network]]:
    owners: dict[Network, tuple[int, bytes]] = {}
    for key, peer in peers.items():
        for line, entry in peer.allowed_ips:
            network = entry.network
            if network.prefixlen <= 1:
                raise server.error(
                    line, f"AllowedIPs has {network}, as a client's file does; import the server's file"
                )
            if network in box.subnets and entry.ip != network.network_address:
                # Taken literally, every such peer would claim the whole subnet from the others.
                server.notes.append(f"line {line}: {entry} is taken to mean the single address {entry.ip}")
                network = ip_interface(entry.ip).network
            if network.num_addresses == 1 and any(network[0] == own.ip for own in box.addresses):
                server.notes.append(f"line {line}: {entry} is the server's own address, so it is left out")
                continue
            if (earlier := owners.get(network)) and earlier[1] != key:
                server.notes.append(
                    f"line {line}: {network} is also on line {earlier[0]}; as in wg, the later wins"
                )
            owners[network] = (line, key)
    claims: dict[bytes, list[Network]] = {key: [] for key in peers}
    for network, (_, key) in owners.items():
        claims[key].append(network)
    return claims


def _name(server: ServerFile, peer: PeerEntry, number: int, taken: set[str]) -> str:
    words = re.sub(r"[^\w'\u2019\ufffd\u0300-\u036f]", " ", peer.label[:56])
    try:
        base = normalise_name(words, "device")
    except BeamError:
        base = f"peer-{number}"
        if peer.label:
            server.notes.append(f"line {peer.line}: {peer.label[:80]!r} cannot be a name, so it is {base}")
    taken.add(name := free_name(base, taken.__contains__))
    return name


def _contact(server: ServerFile, peer: PeerEntry) -> Contact:
    """A configured endpoint becomes the last known one, which the box dials at each start."""
    if peer.endpoint is None:
        return Contact()
    host, port = peer.endpoint
    try:
        address = str(socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0][4][0])
    except (OSError, ValueError):
        server.notes.append(
            f"line {peer.line}: the Endpoint {host[:80]!r} does not resolve, so that peer must dial in"
        )
        return Contact()
    if address != host.lower():
        server.notes.append(
            f"line {peer.line}: the Endpoint {host[:80]!r} is kept as {address}, and not looked up again"
        )
    return Contact(endpoint=join_host_port(address, port))


def _plan_devices(server: ServerFile, box: Box) -> list[Device]:
    peers, taken, devices = _effective_peers(server, box.public_key), set(RESERVED_NAMES), []
    for number, (key, networks) in enumerate(_claims(server, box, peers).items(), 1):
        singles = [network[0] for network in networks if network.num_addresses == 1]
        address = next(
            (a for a in singles if isinstance(a, IPv4Address) and a in box.address.network), _UNASSIGNED
        )
        address6 = next(
            (a for a in singles if isinstance(a, IPv6Address) and a in box.address6.network), None
        )
        routes = (n for n in networks if n.num_addresses > 1 or n[0] not in (address, address6))
        peer = peers[key]
        devices.append(
            Device(
                name=_name(server, peer, number, taken),
                public_key=key,
                address=address,
                address6=address6,
                routes=tuple(routes),
                preshared_key=peer.preshared_key,
                keepalive_seconds=peer.keepalive,
                contact=_contact(server, peer),
            )
        )
    return devices


def _obstacles(box: Box, settings: WireGuard, routes: list[Route], our_port: int | None) -> list[str]:
    found = []
    if settings.port not in (None, box.port):
        found.append(
            f"the server's port is {box.port} but wireguard.port is {settings.port}; remove that setting"
        )
    if settings.subnet not in (None, box.address.network):
        found.append(
            f"the server's subnet is {box.address.network} but wireguard.subnet is {settings.subnet}; "
            "remove that setting"
        )
    if collision := find_collision(box.subnets, routes):
        found.append(f"the subnet {collision}; stop the old server first, as with `wg-quick down wg0`")
    if box.port != our_port:
        try:
            UdpSockets(box.port, offload=False).close()
        except OSError as error:
            found.append(f"cannot listen on UDP port {box.port}: {error.strerror}; stop the old server first")
    return found


def _cautions(box: Box, devices: list[Device], routes: list[Route]) -> Iterator[str]:
    old_tunnels = {route.interface for route in routes if find_collision(box.subnets, [route])}
    others = [route for route in routes if route.interface not in old_tunnels]
    for device in devices:
        if collision := find_collision(device.routes, others):
            yield f"{device.name}'s subnet {collision}; the narrower of the two will win"
    yield (
        "devices reach private networks beside the box only if wireguard.lan_networks names them, "
        "and those networks cannot open connections to devices"
    )


class ImportPlan:
    """Making one reads the file and looks at the host, and changes nothing. Blocks."""

    def __init__(self, request: Import, settings: WireGuard, *, our_port: int | None) -> None:
        parse = parse_wg_easy if request.text.lstrip().startswith("{") else parse_wg_quick
        server = parse(request.file_name, request.text)
        if server.private_key is None:
            raise BeamError(
                f"{server.name} has no PrivateKey; add the line that `wg showconf wg0` prints to [Interface]"
            )
        port = server.port or settings.port or our_port or DEFAULT_PORT
        if server.port is None:
            server.notes.append(
                f"the file names no port, so it is {port}; if clients dial another, set wireguard.port"
            )
        routes = claimed_networks(ignoring=settings.interface)
        self._private_key, self._dry_run, self._notes = server.private_key, request.dry_run, server.notes
        self.box = _plan_box(server, public_key_of(server.private_key), port, routes)
        self._devices = _plan_devices(server, self.box)
        for obstacle in _obstacles(self.box, settings, routes, our_port):
            if not request.dry_run:
                raise BeamError(obstacle)
            self._notes.append(f"before the real import: {obstacle}")
        self._notes += _cautions(self.box, self._devices, routes)

    def apply(self, db: Database, files: Secrets) -> ImportReport:
        """Call in a transaction. A dry run does the same work, and takes it back."""
        if count := db.table("device").count:
            raise BeamError(
                f"this box has {count} device(s), which a new key and subnet would cut off; remove them first"
            )
        write_box(db, self.box)
        reports = {}
        # Those with an address of their own go first, so that it is not given to another.
        for device in sorted(self._devices, key=lambda each: each.address == _UNASSIGNED):
            if device.address == _UNASSIGNED:
                device = msgspec.structs.replace(device, address=assign_addresses(db, self.box)[0])
            secret = None if self._dry_run else device.preshared_key
            insert_device(db, files, msgspec.structs.replace(device, preshared_key=secret))
            routes = list(map(str, device.routes))
            reports[device.name] = ImportedDevice(
                device.name, str(device.address), routes, bool(device.preshared_key)
            )
        record(db, "imported", ADMIN, "devices", f"{len(reports)} device(s), with a new key and subnet")
        if self._dry_run:
            db.rollback()
        else:
            files.save_wireguard_key(self._private_key)
        return ImportReport(
            encode_key(self.box.public_key),
            self.box.port,
            list(map(str, self.box.addresses)),
            [reports[device.name] for device in self._devices],
            self._notes,
        )
