"""Checks on the UDP endpoints that one party names, and another will send to."""

import contextlib
from collections.abc import Iterable

from beamd._errors import RefusedError
from beamd.wire._addresses import Address, plain_address
from beamd.wire._leases import Endpoint


def unicast_address(text: str) -> Address | None:
    """None unless it is an address at which another machine could be."""
    with contextlib.suppress(ValueError):
        address = plain_address(text)
        is_special = address.is_loopback or address.is_multicast or address.is_link_local
        is_unassigned = address.is_unspecified or address.is_reserved or address.packed[0] == 0
        if not (is_special or is_unassigned or "%" in text):
            return address
    return None


def checked_endpoints(endpoints: Iterable[Endpoint], caller: Address) -> list[Endpoint]:
    """0.0.0.0 stands for the caller's address."""
    checked = []
    for endpoint in endpoints:
        is_callers = endpoint.ip in ("0.0.0.0", str(caller))  # noqa: S104
        if not (address := caller if is_callers else unicast_address(endpoint.ip)):
            raise RefusedError(
                f"{endpoint.ip[:45]!r} is not an address that others can send to; give a unicast IP address"
            )
        checked.append(Endpoint(str(address), endpoint.port))
    return list(dict.fromkeys(checked))
