"""The endpoints that this machine names for itself, and those of a peer's that are worth trying."""

from collections.abc import Collection, Iterable

from beamd.wire._addresses import PRIVATE_NETWORKS, InterfaceAddress, Network, is_within
from beamd.wire._endpoints import unicast_address
from beamd.wire._leases import Endpoint
from beamd.wireguard._path import Path

_MAX_OWN = 8


def own_endpoints(addresses: Iterable[InterfaceAddress], port: int) -> list[Endpoint]:
    usable = filter(unicast_address, dict.fromkeys(str(each.ip) for each in addresses))
    return [Endpoint(ip, port) for ip in usable][:_MAX_OWN]


def paths_to(endpoints: Iterable[Endpoint], tunnel: Collection[Network]) -> list[Path]:
    addresses = ((unicast_address(each.ip), each.port) for each in endpoints)
    return [Path(ip.packed, port) for ip, port in addresses if ip and not is_within(ip, tunnel)]


def worth_trying(
    endpoints: Iterable[Endpoint], own: Collection[InterfaceAddress], *, same_site: bool
) -> list[Endpoint]:
    """Away from the peer's site, a private address that is not on our own network is a stranger's."""

    def is_plausible(endpoint: Endpoint) -> bool:
        if not (address := unicast_address(endpoint.ip)) or any(address == each.ip for each in own):
            return address is not None and same_site
        is_on_link = is_within(address, (each.network for each in own))
        return same_site or is_on_link or not is_within(address, PRIVATE_NETWORKS)

    return list(filter(is_plausible, endpoints))
