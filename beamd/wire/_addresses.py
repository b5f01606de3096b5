"""Names for IP values of either version, and the HOST:PORT notation."""

from collections.abc import Iterable
from ipaddress import (
    IPv4Address,
    IPv4Interface,
    IPv4Network,
    IPv6Address,
    IPv6Interface,
    IPv6Network,
    ip_address,
    ip_network,
)
from typing import TypeAlias

from beamd._errors import RefusedError

Address: TypeAlias = IPv4Address | IPv6Address
Network: TypeAlias = IPv4Network | IPv6Network
InterfaceAddress: TypeAlias = IPv4Interface | IPv6Interface


def join_host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def parse_number(text: str, maximum: int) -> int:
    """Decimal digits only: int() would also take signs, spaces, underscores and other scripts."""
    if not (text.isascii() and text.isdigit() and len(text) <= 20 and int(text) <= maximum):
        raise ValueError(f"not a number from 0 to {maximum}")
    return int(text)


def split_host_port(text: str) -> tuple[str, int]:
    host, colon, port = text.rpartition(":")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    elif not colon or ":" in host:
        raise ValueError("not HOST:PORT or [IPV6]:PORT")
    return host, parse_number(port, 65535)


EVERYWHERE: list[Network] = [IPv4Network("0.0.0.0/0"), IPv6Network("::/0")]
STRANGERS: dict[int, Address] = {4: IPv4Address("192.0.2.77"), 6: IPv6Address("2001:db8:ffff::77")}
"""By IP version. They stand for any machine on the internet, and nothing is sent to them."""

# What "the internet" leaves out. ipaddress's is_global differs between Python releases.
PRIVATE_NETWORKS: tuple[Network, ...] = tuple(
    ip_network(text)
    for text in (
        "0.0.0.0/8",
        "10.0.0.0/8",
        "100.64.0.0/10",
        "127.0.0.0/8",
        "169.254.0.0/16",
        "172.16.0.0/12",
        "192.168.0.0/16",
        "224.0.0.0/3",
        "::/127",
        "64:ff9b:1::/48",
        "fc00::/7",
        "fe80::/9",
        "ff00::/8",
    )
)


def is_private(host: str) -> bool:
    """Whether `host` is an address that the internet cannot reach. False for a name."""
    try:
        address = ip_address(host)
    except ValueError:
        return False
    return is_within(address, PRIVATE_NETWORKS)


def parse_network(text: str) -> Network:
    """Host bits are dropped, as wg drops them. Raises ValueError."""
    if "%" in text:  # ipaddress would keep any text after it
        raise ValueError("a network has no zone")
    return ip_network(text, strict=False)


_NEVER_ROUTED = tuple(
    map(
        ip_network,
        ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3", "::/16", "fe80::/9", "ff00::/8"),
    )
)


def is_within(address: Address, networks: Iterable[Network]) -> bool:
    return any(address in network for network in networks)


def overlap(one: Network, other: Network) -> bool:
    return one.version == other.version and one.overlaps(other)


def covers(outer: Network, inner: Network) -> bool:
    return overlap(outer, inner) and outer.prefixlen <= inner.prefixlen


def without(networks: Iterable[Network], holes: Iterable[Network]) -> list[Network]:
    holes, left = list(holes), []
    pending = list(networks)
    while pending:
        network = pending.pop()
        if not any(overlap(hole, network) for hole in holes):
            left.append(network)
        elif not any(covers(hole, network) for hole in holes):
            pending += network.subnets()
    return left


def parse_route(text: str) -> Network:
    """A subnet that a device may route to."""
    try:
        network = parse_network(text.strip())
    except ValueError:
        raise RefusedError(f"{text[:60]!r} is not a network; write one as 192.168.1.0/24") from None
    if network.prefixlen < (8 if network.version == 4 else 16):
        raise RefusedError(f"{network} is too wide for a device to route; name a LAN, such as 192.168.1.0/24")
    if any(overlap(network, each) for each in _NEVER_ROUTED):
        raise RefusedError(f"{network} is a reserved range; name a LAN, such as 192.168.1.0/24")
    return network


def plain_address(text: str) -> Address:
    """Without the zone or the IPv4-in-IPv6 form that a socket may report. Raises ValueError."""
    address = ip_address(text.partition("%")[0])
    return address.ipv4_mapped or address if isinstance(address, IPv6Address) else address
