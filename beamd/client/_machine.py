"""Makes this machine's addresses, routes and firewall match a view, and puts them back. All blocks."""

import contextlib
import itertools
import re
import socket
import zlib
from collections.abc import Iterator
from pathlib import Path

from beamd.client._dialling import OUTSIDE_MARK
from beamd.client._firewall import render_rules
from beamd.client._view import View
from beamd.host._forwarding import Forwarding, read_setting, write_setting
from beamd.host._links import claimed_networks, has_ipv6, main_routes, match_link, match_table, remove_rules
from beamd.host._nftables import Table
from beamd.wire._addresses import EVERYWHERE, PRIVATE_NETWORKS, Network, covers, overlap, without
from beamd.wire._nft_text import render_guard

MTU = 1280
_WIDEST_LINK = {4: 16, 6: 48}
_TCP_LISTEN = "0A"
_MARKS_COUNT = "ipv4/conf/all/src_valid_mark"


def networks_through_tunnel(view: View, *, full_tunnel: bool) -> list[Network]:
    return EVERYWHERE if full_tunnel else view.networks


def _listening_ports() -> set[int]:
    ports = set()
    for table in filter(Path.exists, (Path("/proc/self/net/tcp"), Path("/proc/self/net/tcp6"))):
        rows = map(str.split, table.read_text().splitlines()[1:])
        ports |= {int(row[1].rpartition(":")[2], 16) for row in rows if row[3] == _TCP_LISTEN}
    return ports


def _conflicts(interface: str, view: View, full_tunnel: bool) -> Iterator[str]:
    """Routes of the machine's own that keep traffic out of the tunnel."""
    for route in claimed_networks(ignoring=interface):
        for subnet in view.subnets:
            if overlap(subnet, route.network):
                yield (
                    f"the network's {subnet} overlaps this machine's route to {route.network} "
                    f"on {route.interface}; the narrower of the two wins"
                )
    for network, link, via_gateway in main_routes(ignoring=interface):
        route_text = f"this machine's route to {network} on {link}"
        for hidden in view.networks:
            if hidden not in view.subnets and covers(network, hidden) and via_gateway:
                yield f"{route_text} hides the routed subnet {hidden}; remove or narrow that route"
        is_lan = not via_gateway and network.prefixlen >= _WIDEST_LINK[network.version]
        if full_tunnel and not is_lan and not any(covers(each, network) for each in PRIVATE_NETWORKS):
            yield f"{route_text} leads past the full tunnel; remove it, unless you mean that"


class MarksCount:
    """Strict reverse-path filtering would drop a tunnel's own packets, unless it sees their mark."""

    def __init__(self, directory: Path) -> None:
        self._record = directory / "marks-counted"

    def match(self, *, wanted: bool) -> None:
        with contextlib.suppress(OSError):
            if wanted and read_setting(_MARKS_COUNT) == "0":
                self._record.touch()
                write_setting(_MARKS_COUNT, "1")
            elif not wanted and self._record.exists():
                write_setting(_MARKS_COUNT, "0")
                self._record.unlink()


def turn_on_ipv6(interface: str) -> None:
    """Where it is off for new interfaces but on for another, it would pass a full tunnel by."""
    others = (name for _, name in socket.if_nameindex() if name != "lo")
    if not has_ipv6(interface) and any(map(has_ipv6, others)):
        write_setting(f"ipv6/conf/{interface}/disable_ipv6", "0")


class Machine:
    def __init__(self, directory: Path, interface: str) -> None:
        self._interface, self._record = interface, directory / "forwarding.json"
        # Named and numbered after the interface, so that one machine can be in two networks.
        self._table = Table("beam_" + re.sub(r"\W", "_", interface))
        self._routing_table = 5002 + 2 * (zlib.crc32(interface.encode()) % 100)
        self._forwarding = Forwarding(self._record, interface)
        self._marks = MarksCount(directory)

    def _stop_forwarding(self) -> str:
        """Returns the rules that must stay, if forwarding does."""
        closed = self._forwarding.restore() if self._record.exists() else None
        if closed is None:
            self._forwarding = Forwarding(self._record, self._interface)
        return render_guard(closed) if closed else ""

    def match_rules(self, view: View, *, full_tunnel: bool, dns_inside: bool) -> None:
        """The rules come first and go last, so that nothing is ever let in unfiltered."""
        closed, leftover = (
            (self._forwarding.prepare(), "") if view.routes else (None, self._stop_forwarding())
        )
        listening = _listening_ports() if full_tunnel else None
        rules = render_rules(self._interface, view, listening=listening, dns_inside=dns_inside, closed=closed)
        self._table.match(rules + leftover)
        if closed:
            self._forwarding.turn_on()

    def match_routes(self, view: View, *, full_tunnel: bool) -> list[str]:
        """Returns warnings."""
        if full_tunnel:
            turn_on_ipv6(self._interface)
        match_link(self._interface, MTU, view.addresses, ())
        self._marks.match(wanted=full_tunnel)
        networks = networks_through_tunnel(view, full_tunnel=full_tunnel)
        others = without((each for each in networks if each not in view.subnets), view.routes)
        match_table(self._interface, self._routing_table, OUTSIDE_MARK, others)
        return list(itertools.islice(_conflicts(self._interface, view, full_tunnel), 3))

    def restore(self) -> None:
        """Call once the interface is gone. It also clears what a crash left behind."""
        try:
            remove_rules(self._routing_table, OUTSIDE_MARK)
        finally:
            self._marks.match(wanted=False)
            if leftover := self._stop_forwarding():
                self._table.match(leftover)
            else:
                self._table.remove()
