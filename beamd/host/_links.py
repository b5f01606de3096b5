"""Links, addresses and routes, through netlink. Every function blocks."""

import contextlib
import functools
import os
import socket
from collections.abc import Callable, Collection, Iterator
from ipaddress import IPv4Interface, IPv4Network, IPv6Interface, IPv6Network, ip_interface, ip_network
from pathlib import Path
from typing import Any, NamedTuple, ParamSpec, TypeVar

from pyroute2 import IPRoute, NetlinkError
from pyroute2.netlink.exceptions import NetlinkDumpInterrupted

from beamd._errors import BeamError

_Network = IPv4Network | IPv6Network
_Address = IPv4Interface | IPv6Interface
_Arguments = ParamSpec("_Arguments")
_T = TypeVar("_T")

_RETRIES = 10
_MAIN_TABLE = 254
_UNICAST, _LOCAL = 1, 2
_SCOPE_GLOBAL, _SCOPE_LINK = 0, 253
_IFA_F_NODAD, _IFA_F_TEMPORARY, _IFA_F_DEPRECATED = 0x02, 0x01, 0x20
_IFF_UP = 1
_FIB_RULE_INVERT = 2
_OUR_ROUTES = 177  # a routing protocol number that iproute2 lists for no other program


class Route(NamedTuple):
    network: _Network
    interface: str
    via_gateway: bool = False


class _InterruptedError(BeamError):
    pass


@contextlib.contextmanager
def _netlink(purpose: str) -> Iterator[Any]:
    try:
        with IPRoute(groups=0) as netlink:
            yield netlink
    except NetlinkDumpInterrupted:
        raise _InterruptedError(f"cannot {purpose}, as the network keeps changing; try again") from None
    except NetlinkError as error:
        raise BeamError(f"cannot {purpose}: {os.strerror(error.code)}; run `beamd doctor`") from None


def _retried(work: Callable[_Arguments, _T]) -> Callable[_Arguments, _T]:
    """The kernel gives up a listing if what it lists changes meanwhile, as when containers come and go."""

    @functools.wraps(work)
    def retry(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _T:
        for _ in range(_RETRIES):
            with contextlib.suppress(_InterruptedError):
                return work(*arguments, **options)
        return work(*arguments, **options)

    return retry


def _routes(netlink: Any) -> list[Any]:
    return [
        route
        for family in (socket.AF_INET, socket.AF_INET6)
        for route in netlink.route("dump", family=family)
        if route["family"] == family and route["type"] in (_UNICAST, _LOCAL)
    ]


def _destination(route: Any) -> _Network:
    anywhere = "0.0.0.0" if route["family"] == socket.AF_INET else "::"  # noqa: S104
    return ip_network((route.get("RTA_DST") or anywhere, route["dst_len"]))


def _link_of(route: Any) -> int | None:
    hops = route.get("RTA_MULTIPATH")
    return route.get("RTA_OIF") or (hops[0]["oif"] if hops else None)


def _address_of(message: Any) -> _Address:
    return ip_interface((message.get("IFA_LOCAL") or message.get("IFA_ADDRESS"), message["prefixlen"]))


@_retried
def claimed_networks(*, ignoring: str) -> list[Route]:
    """Where the host routes to in particular, in any table, through any interface but one."""
    with _netlink("read the routes") as netlink:
        names = dict(socket.if_nameindex())
        routes = [Route(_destination(each), names.get(_link_of(each) or 0, "?")) for each in _routes(netlink)]
    # Two /1 routes are how some VPNs spell a default route.
    return sorted(
        (route for route in routes if route.interface != ignoring and route.network.prefixlen > 1),
        key=lambda route: route.network.prefixlen,
    )


@_retried
def main_routes(*, ignoring: str) -> list[Route]:
    """Those that come before a table of ours: all of the main table but its default."""
    with _netlink("read the routes") as netlink:
        names = dict(socket.if_nameindex())
        routes = [
            Route(
                _destination(each),
                names.get(_link_of(each) or 0, "?"),
                any(map(each.get, ("RTA_GATEWAY", "RTA_VIA", "RTA_MULTIPATH"))),
            )
            for each in _routes(netlink)
            if each.get("RTA_TABLE") == _MAIN_TABLE and each["dst_len"]
        ]
    return [route for route in routes if route.interface != ignoring]


@_retried
def local_networks() -> list[_Network]:
    """Every address at which the host itself answers."""
    with _netlink("read the routes") as netlink:
        return [_destination(each) for each in _routes(netlink) if each["type"] == _LOCAL and each["dst_len"]]


class Uplink(NamedTuple):
    interface: str
    address: str


@_retried
def find_uplink(*, ignoring: str) -> Uplink | None:
    """The default route's interface and its address, IPv4 first. Without one, any interface's."""
    with _netlink("read the addresses") as netlink:
        names = dict(socket.if_nameindex())
        defaults = sorted(
            (
                route["family"],
                route.get("RTA_PRIORITY") or 0,
                _link_of(route) or 0,
                route.get("RTA_PREFSRC") or "",
            )
            for route in _routes(netlink)
            if route["dst_len"] == 0 and route["table"] == _MAIN_TABLE
        )
        candidates = [
            (message["family"], message["index"], str(_address_of(message).ip))
            for message in netlink.addr("dump")
            if message["scope"] == _SCOPE_GLOBAL
            and not message["flags"] & (_IFA_F_TEMPORARY | _IFA_F_DEPRECATED)
            and names.get(message["index"], ignoring) != ignoring
        ]
    for family, _, index, preferred in defaults:
        for candidate in candidates:
            if candidate[:2] == (family, index):
                return Uplink(names[index], preferred or candidate[2])
    return next((Uplink(names[index], address) for _, index, address in candidates), None)


@_retried
def own_addresses(*, ignoring: str) -> list[_Address]:
    """Those of global scope on any interface but one, IPv4 first."""
    with _netlink("read the addresses") as netlink:
        names = dict(socket.if_nameindex())
        return [
            _address_of(message)
            for message in sorted(netlink.addr("dump"), key=lambda each: each["family"])
            if message["scope"] == _SCOPE_GLOBAL
            and not message["flags"] & _IFA_F_DEPRECATED
            and names.get(message["index"], ignoring) != ignoring
        ]


@_retried
def link_kinds() -> dict[str, str | None]:
    """Each interface's kind, such as "bridge"; None for hardware."""
    with _netlink("read the interfaces") as netlink:
        return {
            os.fsencode(link.get("IFLA_IFNAME")).decode(errors="replace"): link.get(
                ("IFLA_LINKINFO", "IFLA_INFO_KIND")
            )
            for link in netlink.link("dump")
        }


def has_ipv6(interface: str) -> bool:
    try:
        return Path("/proc/sys/net/ipv6/conf", interface, "disable_ipv6").read_text().strip() == "0"
    except FileNotFoundError:
        return False


def _match_addresses(netlink: Any, index: int, wanted: set[_Address]) -> None:
    def present() -> set[_Address]:
        found = map(_address_of, netlink.addr("dump", index=index))
        return {address for address in found if address in wanted or not address.is_link_local}

    # Deleting a primary address takes its secondaries along, so look again each time.
    while unwanted := present() - wanted:
        address = unwanted.pop()
        netlink.addr("del", index=index, address=str(address.ip), prefixlen=address.network.prefixlen)
    for address in wanted - present():
        netlink.addr(
            "add",
            index=index,
            address=str(address.ip),
            prefixlen=address.network.prefixlen,
            flags=_IFA_F_NODAD,
        )


def _match_routes(netlink: Any, index: int, wanted: set[_Network], table: int = _MAIN_TABLE) -> None:
    present = {
        (_destination(route), route["proto"])
        for route in _routes(netlink)
        if _link_of(route) == index and route.get("RTA_TABLE") == table
    }
    ours = {network for network, protocol in present if protocol == _OUR_ROUTES}
    # An address that comes back brings the kernel's route with it, which makes ours a duplicate.
    needed = wanted - {network for network, protocol in present if protocol != _OUR_ROUTES}
    # Additions come first, or a full tunnel would fall open while its default route is split or joined.
    for command, networks in (("append", needed - ours), ("del", ours - needed)):
        for network in networks:
            netlink.route(
                command,
                family=socket.AF_INET if network.version == 4 else socket.AF_INET6,
                dst=str(network.network_address),
                dst_len=network.prefixlen,
                oif=index,
                proto=_OUR_ROUTES,
                scope=_SCOPE_LINK,
                table=table,
            )


@_retried
def match_link(name: str, mtu: int, addresses: Collection[_Address], routes: Collection[_Network]) -> None:
    """Bring an interface of ours up, with these addresses and routes. Touches only what differs."""
    with _netlink(f"configure the interface {name}") as netlink:
        [link] = netlink.link("get", ifname=name)
        if link.get("IFLA_MTU") != mtu or not link["flags"] & _IFF_UP:
            netlink.link("set", index=link["index"], mtu=mtu, state="up")
        versions = (4, 6) if has_ipv6(name) else (4,)
        _match_addresses(netlink, link["index"], {each for each in addresses if each.version in versions})
        networks = {*routes, *(each.network for each in addresses if each.network.num_addresses > 1)}
        _match_routes(netlink, link["index"], {each for each in networks if each.version in versions})


def _match_rules(netlink: Any, table: int, mark: int, versions: Collection[int]) -> None:
    """The table's number is its rule's priority. The rule before puts the host's own routes first."""
    rules = {
        table - 1: {"table": _MAIN_TABLE, "suppress_prefixlen": 0},
        table: {"table": table, "fwmark": mark, "flags": _FIB_RULE_INVERT},
    }
    for version, family in ((4, socket.AF_INET), (6, socket.AF_INET6)):
        if version == 6 and not Path("/proc/sys/net/ipv6").exists():
            continue
        present = {
            rule.get("FRA_PRIORITY")
            for rule in netlink.rule("dump", family=family)
            if rule["family"] == family
            and rule.get("FRA_TABLE") == rules.get(rule.get("FRA_PRIORITY"), {}).get("table")
        }
        for priority, fields in rules.items():
            if (priority in present) != (version in versions):
                netlink.rule(
                    "add" if version in versions else "del", family=family, priority=priority, **fields
                )


@_retried
def match_table(name: str, table: int, mark: int, routes: Collection[_Network]) -> None:
    """Send packets for `routes` through an interface, unless they carry `mark` or the host has a route
    for them other than its default. The routes vanish with the interface, and the rules then do nothing."""
    with _netlink(f"route through {name}") as netlink:
        wanted = {each for each in routes if each.version == 4 or has_ipv6(name)}
        _match_routes(netlink, netlink.link("get", ifname=name)[0]["index"], wanted, table)
        _match_rules(netlink, table, mark, {each.version for each in wanted})


@_retried
def remove_rules(table: int, mark: int) -> None:
    with _netlink("remove the routing rules") as netlink:
        _match_rules(netlink, table, mark, ())
