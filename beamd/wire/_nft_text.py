"""The parts of an nftables table that the box and `beam` share. Nothing goes in but parsed values.

Permits match a flow's first packet as conntrack remembers it, and every packet in either direction
is put to them. So replies pass, and a flow stops the moment that no rule allows it any more.
"""

import re
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, IPv6Network, collapse_addresses
from itertools import pairwise

from beamd.host._forwarding import Closed
from beamd.wire._addresses import Network
from beamd.wire._permits import Permit, Ports

REFUSE = "reject with icmpx admin-prohibited"
CLAMP_MSS = "tcp flags & (syn | rst) == syn tcp option maxseg size set rt mtu"


def _address_sets(networks: Iterable[Network]) -> dict[str, str]:
    """By nft's name for each IP version present. nft refuses a set whose members overlap."""
    networks = list(networks)
    merged = {
        "ip": ", ".join(map(str, collapse_addresses(n for n in networks if isinstance(n, IPv4Network)))),
        "ip6": ", ".join(map(str, collapse_addresses(n for n in networks if isinstance(n, IPv6Network)))),
    }
    return {family: f"{{ {members} }}" for family, members in merged.items() if members}


def address_rules(condition: str, field: str, networks: Iterable[Network], verdict: str) -> str:
    """One rule per IP version, for packets whose `field`, saddr or daddr, is in `networks`."""
    sets = _address_sets(networks)
    return "\n".join(f"{condition} {family} {field} {members} {verdict}" for family, members in sets.items())


def _merged(ports: Iterable[Ports]) -> str:
    runs: list[list[int]] = []
    for low, high in sorted(ports):
        if runs and low <= runs[-1][1] + 1:
            runs[-1][1] = max(runs[-1][1], high)
        else:
            runs.append([low, high])
    return ", ".join(f"{low:d}-{high:d}" if high > low else f"{low:d}" for low, high in runs)


def _services(permit: Permit) -> Iterator[str]:
    if not permit.protocols:
        yield ""
    ports = f" ct original proto-dst {{ {_merged(permit.ports)} }}" if permit.ports else ""
    yield from (f"meta l4proto {name}{ports}" for name in ("tcp", "udp") if name in permit.protocols)
    if "icmp" in permit.protocols:
        yield "meta l4proto { icmp, ipv6-icmp }"


def render_permits(permits: Iterable[Permit]) -> str:
    rules = []
    for permit in permits:
        destinations = None if permit.destinations is None else _address_sets(permit.destinations)
        for family, sources in _address_sets(permit.sources).items():
            if destinations is None or family in destinations:
                to = f"ct original {family} daddr {destinations[family]}" if destinations else ""
                rules += [
                    f"ct original {family} saddr {sources} {to} {each} accept" for each in _services(permit)
                ]
    return "\n".join(rules)


def spare_ports(own: Iterable[int]) -> str:
    """The widest run below the kernel's ephemeral ports that has none of ours.

    NAT keeps a source port if it can. Whoever sent from one of ours would then get what others send to it.
    """
    edges = sorted({1023, 32768, *(port for port in own if 1023 < port < 32768)})
    low, high = max(pairwise(edges), key=lambda pair: pair[1] - pair[0])
    return f":{low + 1:d}-{high - 1:d}"


def _quoted(interfaces: list[str]) -> list[str]:
    """nft has no way to escape a name, so one that would need it is left out."""
    return [f'"{name}"' for name in interfaces if re.fullmatch(r"[\w=+.@-]+", name, re.A)]


def render_guard(closed: Closed) -> str:
    """We turned forwarding on for the tunnel alone, not between the host's own interfaces."""
    # With br_netfilter, frames that are only bridged pass this hook too.
    rules = [f"iifname {name} oifname {name} accept" for name in _quoted(closed.bridges)]
    for version, interfaces in closed.by_version.items():
        if names := ", ".join(_quoted(interfaces)):
            rules.append(f"meta nfproto ipv{version} iifname {{ {names} }} oifname {{ {names} }} drop")
    return "\n".join(["chain not_a_router {", "type filter hook forward priority filter;", *rules, "}"])
