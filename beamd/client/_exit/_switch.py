"""The kill switch, and the routes into the seat's tunnel. Everything blocks.

The switch is an nftables table, so it outlives this process. Nothing goes into it but parsed values.
"""

import re
import zlib
from ipaddress import ip_network
from pathlib import Path
from typing import NamedTuple

from beamd.client._dialling import OUTSIDE_MARK
from beamd.client._exit import _files
from beamd.client._machine import MarksCount, turn_on_ipv6
from beamd.host._links import match_link, match_table, remove_rules
from beamd.host._nftables import Table
from beamd.wire._addresses import EVERYWHERE, Address, InterfaceAddress, Network
from beamd.wire._bibeam import MTU
from beamd.wire._nft_text import REFUSE, address_rules


class Opening(NamedTuple):
    """All that the switch lets by. `port` is the tunnel's own, and `mesh` the interface of `beam up`."""

    box: tuple[Address, ...]
    mesh: str
    mesh_subnets: tuple[Network, ...]
    port: int = 0
    first_hops: frozenset[tuple[Address, int]] = frozenset()
    addresses: tuple[InterfaceAddress, ...] = ()


def _render(interface: str, opening: Opening) -> str:
    tunnel, ours, own = (
        f'"{interface}"',
        f"meta mark {OUTSIDE_MARK}",
        [each.network for each in opening.addresses],
    )
    hops = [(ip_network(host), port) for host, port in sorted(opening.first_hops, key=str)]
    to_hops = "\n".join(
        address_rules(f"{ours} udp dport {port:d}", "daddr", [host], "accept") for host, port in hops
    )
    from_hops = "\n".join(
        address_rules(f"udp sport {port:d}", "saddr", [host], "accept") for host, port in hops
    )
    return f"""
        chain allowed {{
            oifname "lo" accept
            # A packet from any other address, as of an older connection, would show that to the exit.
            {address_rules(f"oifname {tunnel} meta mark != {OUTSIDE_MARK}", "saddr", own, "accept")}
            oifname {tunnel} return
            {address_rules(ours, "daddr", map(ip_network, opening.box), "accept")}
            {to_hops}
            meta l4proto {{ tcp, udp }} th dport 53 return
            {address_rules(f'oifname "{opening.mesh}"', "daddr", opening.mesh_subnets, "accept")}
            # What keeps the link itself up.
            meta nfproto ipv4 udp sport 68 udp dport 67 accept
            ip6 daddr {{ fe80::/10, ff02::1:2 }} udp sport 546 udp dport 547 accept
            icmpv6 type {{ nd-neighbor-solicit, nd-neighbor-advert }} ip6 hoplimit 255 accept
            icmpv6 type nd-router-solicit ip6 hoplimit 255 accept
            icmpv6 type {{ mld-listener-report, mld2-listener-report }} ip6 hoplimit 1 accept
        }}
        chain output {{
            type filter hook output priority filter; policy drop;
            {ours} ct mark set {OUTSIDE_MARK}
            jump allowed
            meta l4proto tcp reject with tcp reset
            {REFUSE}
        }}
        # Again, after any other table has rerouted or rewritten the packet.
        chain postrouting {{
            type filter hook postrouting priority 300; policy drop;
            jump allowed
        }}
        chain forward {{
            type filter hook forward priority filter; policy drop;
        }}
        # Replies must carry the mark too, for reverse-path filtering.
        chain mark_inward {{
            type filter hook prerouting priority mangle; policy accept;
            ct mark {OUTSIDE_MARK} meta mark set {OUTSIDE_MARK}
        }}
        chain input {{
            type filter hook input priority filter; policy accept;
            iifname "lo" accept
            {address_rules(f"iifname {tunnel} ct state established,related", "daddr", own, "accept")}
            iifname {tunnel} drop
            {address_rules("", "daddr", own, "drop")}
            udp dport != {opening.port:d} accept
            # An exit that guesses this machine's address must not be able to test its guess.
            {from_hops}
            meta l4proto udp drop
        }}
    """


class Switch:
    def __init__(self, folder: Path, interface: str) -> None:
        self._folder, self._interface = folder, interface
        self._table = Table("beam_exit_" + re.sub(r"\W", "_", interface))
        self._routing_table = 4002 + 2 * (zlib.crc32(interface.encode()) % 100)  # before any full tunnel's
        self._marks = MarksCount(folder)

    def is_raised(self) -> bool:
        return self._table.exists()

    def match_rules(self, opening: Opening) -> None:
        _files.note_switch(self._folder, self._interface)
        self._table.match(_render(self._interface, opening))

    def match_routes(self, opening: Opening) -> None:
        self._marks.match(wanted=True)
        turn_on_ipv6(self._interface)
        match_link(self._interface, MTU, opening.addresses, ())
        match_table(
            self._interface, self._routing_table, OUTSIDE_MARK, EVERYWHERE if opening.addresses else ()
        )

    def lift(self) -> None:
        remove_rules(self._routing_table, OUTSIDE_MARK)
        self._marks.match(wanted=False)
        self._table.remove()
        _files.note_switch(self._folder, None)
