"""Finds other programs' rules that drop the tunnel's packets, and words the remedy for each program."""

import shlex
from collections.abc import Iterator
from ipaddress import ip_address

from beamd._settings._schema import Exit
from beamd.coordinator._box import Box
from beamd.coordinator._doctor._finding import Finding
from beamd.coordinator._firewall import TABLE
from beamd.host._filters._iptables import read_iptables_filters
from beamd.host._filters._nft import read_nft_filters
from beamd.host._filters._walk import Block, Filter, Packet, find_blocks
from beamd.host._links import Uplink
from beamd.relay._exit_host import TABLE as EXIT_TABLE
from beamd.wire._addresses import STRANGERS

_FOR_THE_RELAY = "(the relay)"


def _packets(
    box: Box | None, tunnel: str, uplink: Uplink, tcp_ports: dict[int, str], relay_port: int | None
) -> Iterator[tuple[str, Packet]]:
    outside, own = uplink.interface, ip_address(uplink.address)
    if box:
        yield from _box_packets(box, tunnel, uplink, tcp_ports)
    if relay_port:
        packet = Packet("input", outside, "", STRANGERS[own.version], own, relay_port)
        yield f"input to UDP port {relay_port} {_FOR_THE_RELAY}", packet


def _box_packets(
    box: Box, tunnel: str, uplink: Uplink, tcp_ports: dict[int, str]
) -> Iterator[tuple[str, Packet]]:
    outside, own = uplink.interface, ip_address(uplink.address)
    yield f"input to UDP port {box.port}", Packet("input", outside, "", STRANGERS[own.version], own, box.port)
    for port, purpose in tcp_ports.items():
        packet = Packet("input", outside, "", STRANGERS[own.version], own, port, "tcp")
        yield f"input to TCP port {port} (for {purpose})", packet
    for address in (box.address, box.address6):
        device, other, anywhere = address.network[-2], address.network[-3], STRANGERS[address.version]
        yield "devices' DNS queries to the box", Packet("input", tunnel, "", device, address.ip, 53)
        yield "forwarding between devices", Packet("forward", tunnel, tunnel, device, other, 22, "tcp")
        for packet in (
            Packet("forward", tunnel, outside, device, anywhere, 443, "tcp"),
            Packet("forward", outside, tunnel, anywhere, device, 49152, "tcp", "established"),
        ):
            yield "forwarding to the internet", packet


def _seat_packets(settings: Exit, uplink: Uplink, *, is_exit: bool) -> Iterator[tuple[str, Packet]]:
    outside, own, seats = uplink.interface, ip_address(uplink.address), settings.interface
    yield (
        f"input to UDP port {settings.port} (for seats)",
        Packet("input", outside, "", STRANGERS[own.version], own, settings.port),
    )
    if is_exit:
        seat, anywhere = settings.subnet[2], STRANGERS[4]
        yield "seats' DNS queries", Packet("input", seats, "", seat, settings.subnet[1], 53)
        yield "forwarding for seats", Packet("forward", seats, outside, seat, anywhere, 443, "tcp")
        yield (
            "forwarding for seats",
            Packet("forward", outside, seats, anywhere, seat, 49152, "tcp", "established"),
        )


def _owner(table: Filter) -> str:
    if table.table == "inet firewalld" or "INPUT_ZONES" in table.chains:
        return "firewalld"
    if {"ufw-before-input", "ufw6-before-input"} & table.chains.keys():
        return "ufw"
    if any(chain.startswith("DOCKER") for chain in table.chains):
        return "Docker"
    return f"the nftables table {table.table}" if table.command == "nft" else "iptables"


def _command(owner: str, block: Block, packet: Packet, outside: str) -> str:
    tunnel = packet.outward if packet.inward == outside else packet.inward
    port, protocol = packet.port, packet.protocol
    from_outside = packet.hook == "input" and packet.inward == outside
    if owner == "ufw":
        if packet.hook == "forward":
            return f"ufw route allow in on {tunnel}"
        return f"ufw allow {port}/{protocol}" if from_outside else f"ufw allow in on {tunnel}"
    if owner == "firewalld":
        change = (
            f"--add-port={port}/{protocol}" if from_outside else f"--zone=trusted --add-interface={tunnel}"
        )
        return f"firewall-cmd --permanent {change} && firewall-cmd --reload"
    if block.by.command == "nft":
        side = "iifname" if packet.inward == tunnel else "oifname"
        rule = f"{protocol} dport {port}" if from_outside else f'{side} "{tunnel}"'
        return shlex.join(["nft", f"insert rule {block.by.table} {block.chain} {rule} accept"])
    rule = (
        f"-p {protocol} --dport {port}"
        if from_outside
        else f"{'-i' if packet.inward == tunnel else '-o'} {tunnel}"
    )
    chain = "DOCKER-USER" if packet.hook == "forward" and "DOCKER-USER" in block.by.chains else block.chain
    return f"{block.by.command} -I {chain} {rule} -j ACCEPT"


def _foreign_filters() -> list[Filter]:
    iptables = list(read_iptables_filters())
    seen = {
        f"inet {TABLE}",
        f"inet {EXIT_TABLE}",
        *(table.table for table in iptables if table.command.endswith("nft")),
    }
    return iptables + [table for table in read_nft_filters() if table.table not in seen]


def check_firewalls(
    box: Box | None,
    tunnel: str,
    uplink: Uplink,
    tcp_ports: dict[int, str],
    relay_port: int | None,
    seats: Exit | None = None,
    *,
    is_exit: bool = True,
) -> Iterator[Finding]:
    filters, packets = _foreign_filters(), list(_packets(box, tunnel, uplink, tcp_ports, relay_port))
    packets += _seat_packets(seats, uplink, is_exit=is_exit) if seats else ()
    found: dict[str, list[tuple[str, Block, Packet]]] = {}
    for purpose, packet in packets:
        for block in find_blocks(filters, packet):
            found.setdefault(_owner(block.by), []).append((purpose, block, packet))
    for owner, blocks in found.items():
        certain = any(block.certain for _, block, _ in blocks)
        # Without its relay, a box still connects every machine, if more slowly.
        is_vital = any(
            block.certain and not (box and why.endswith(_FOR_THE_RELAY)) for why, block, _ in blocks
        )
        purposes = ", and ".join(dict.fromkeys(purpose for purpose, _, _ in blocks))
        commands = (_command(owner, block, packet, uplink.interface) for _, block, packet in blocks)
        lasting = "" if owner in ("ufw", "firewalld") else ", and have them run at each boot too"
        yield Finding(
            "firewall",
            "problem" if is_vital else "warning",
            f"{owner} {'drops' if certain else 'may drop'} {purposes}",
            f"run these as root{lasting}",
            tuple(dict.fromkeys(commands)),
        )
    if not found:
        yield Finding("firewall", "ok", "nothing on this machine drops beamd's ports or forwarding")
