"""Makes an exit's interface and firewall what they should be, and takes them away. Everything blocks."""

from collections.abc import Iterable
from ipaddress import ip_interface, ip_network

from beamd._errors import BeamError
from beamd._settings._schema import Exit
from beamd.host._forwarding import Forwarding, write_setting
from beamd.host._links import claimed_networks, main_routes, match_link
from beamd.host._nftables import Table
from beamd.wire._addresses import PRIVATE_NETWORKS, Network, overlap
from beamd.wire._bibeam import MTU, SEAT_NETWORK6, seat_addresses
from beamd.wire._nft_text import CLAMP_MSS, REFUSE, address_rules, render_guard, spare_ports

TABLE = "beamd_exit"
MAX_FLOWS = 4096
"""Of each IP version, so that one seat cannot fill the kernel's table of connections."""
# Two ranges that are never routed, and the public address at which one cloud serves its own machines.
_NOT_THE_INTERNET = (*PRIVATE_NETWORKS, *map(ip_network, ("192.0.0.0/24", "198.18.0.0/15", "168.63.129.16")))
_WIDEST_LAN = 48


def _render(settings: Exit, own_ports: list[int], closed_to_seats: Iterable[Network]) -> str:
    seats, subnets = f'"{settings.interface}"', (settings.subnet, SEAT_NETWORK6)
    own = [each.network for each in seat_addresses(settings.subnet, 1)]
    return f"""
        set flows4 {{ type ipv4_addr; size 65535; flags dynamic; }}
        set flows6 {{ type ipv6_addr; size 65535; flags dynamic; }}
        chain count {{
            ct state new add @flows4 {{ ip saddr ct count over {MAX_FLOWS} }} {REFUSE}
            ct state new add @flows6 {{ ip6 saddr ct count over {MAX_FLOWS} }} {REFUSE}
        }}
        chain input {{
            type filter hook input priority filter; policy accept;
            {address_rules(f'iifname != {{ "lo", {seats} }}', "daddr", subnets, "drop")}
            iifname != {seats} accept
            jump count
            {address_rules("meta l4proto { tcp, udp } th dport 53", "daddr", own, "accept")}
            ct state related accept
            {REFUSE}
        }}
        chain forward {{
            type filter hook forward priority filter; policy accept;
            iifname != {seats} oifname != {seats} accept
            {CLAMP_MSS}
            ct state invalid,untracked drop
            iifname != {seats} ct direction reply accept
            iifname != {seats} drop
            oifname {seats} {REFUSE}
            ct status dnat {REFUSE}
            {address_rules("", "daddr", (*_NOT_THE_INTERNET, *subnets, *closed_to_seats), REFUSE)}
            tcp dport 25 {REFUSE}
            jump count
        }}
        chain output {{
            type filter hook output priority filter; policy accept;
            oifname != {seats} accept
            icmp type redirect drop
            icmpv6 type nd-redirect drop
            ct direction reply accept
            drop
        }}
        chain postrouting {{
            type nat hook postrouting priority srcnat; policy accept;
            iifname {seats} meta l4proto {{ tcp, udp }} masquerade to {spare_ports(own_ports)} random
            iifname {seats} masquerade
        }}
    """


class ExitHost:
    """On a box there is no `forwarding`, as the network's own is on."""

    def __init__(self, settings: Exit, own_ports: list[int], forwarding: Forwarding | None) -> None:
        self._own_ports = own_ports
        self._settings, self._forwarding, self._table = settings, forwarding, Table(TABLE)

    def refuse_collision(self) -> None:
        for route in claimed_networks(ignoring=self._settings.interface):
            if overlap(route.network, self._settings.subnet):
                raise BeamError(
                    f"the seats' subnet {self._settings.subnet} collides with this host's route to "
                    f"{route.network} on {route.interface}; set exit.subnet to a free /16"
                )

    def match_rules(self, closed_to_seats: Iterable[Network]) -> None:
        """With IPv6, the printer next door has a public address, and only the router guards it."""
        lans = [
            route.network
            for route in main_routes(ignoring=self._settings.interface)
            if route.network.version == 6 and route.network.prefixlen >= _WIDEST_LAN and not route.via_gateway
        ]
        guard = render_guard(self._forwarding.prepare()) if self._forwarding else ""
        self._table.match(_render(self._settings, self._own_ports, (*closed_to_seats, *lans)) + guard)
        if self._forwarding:
            self._forwarding.turn_on()

    def match_link(self) -> None:
        name, subnets = self._settings.interface, (self._settings.subnet, SEAT_NETWORK6)
        match_link(name, MTU, [ip_interface((each[1], each.prefixlen)) for each in subnets], ())
        write_setting(f"ipv4/conf/{name}/forwarding", "1")

    def leave(self) -> None:
        if self._forwarding and (still_closed := self._forwarding.restore()):
            self._table.match(render_guard(still_closed))
        else:
            self._table.remove()
