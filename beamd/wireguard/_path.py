"""How a peer is reached."""

import contextlib
import socket
from ipaddress import IPv6Address, ip_address
from typing import NamedTuple, Self

from beamd.wire._addresses import join_host_port, parse_number, split_host_port


class Path(NamedTuple):
    """Addresses are packed, as the packet loop has them. `source` is ours that the peer dialled.

    `lane` is the key of a relayed session or of a chain, with the next hop as `host`; or that of a pipe,
    which has no port.
    """

    host: bytes
    port: int
    scope: int = 0
    source: bytes = b""
    lane: bytes = b""

    @classmethod
    def of_pipe(cls, key: bytes) -> Self:
        """Limits and cookies go by address, so each pipe has one of its own, in the unrouted 100::/16."""
        return cls(b"\1\0" + key[:14], 0, lane=key)

    @property
    def is_pipe(self) -> bool:
        return bool(self.lane) and not self.port

    @classmethod
    def parse(cls, endpoint: str) -> Self:
        """From ADDRESS:PORT or [ADDRESS%SCOPE]:PORT. Raises ValueError."""
        host, port = split_host_port(endpoint)
        address, scope = ip_address(host), 0
        if isinstance(address, IPv6Address):
            if address.scope_id:
                try:
                    scope = socket.if_nametoindex(address.scope_id)
                except OSError:
                    scope = parse_number(address.scope_id, 2**32 - 1)
            address = address.ipv4_mapped or address
        return cls(address.packed, port, scope)

    @property
    def endpoint(self) -> str:
        host = str(ip_address(self.host))
        if self.scope:
            with contextlib.suppress(OSError):
                host += f"%{socket.if_indextoname(self.scope)}"
        return join_host_port(host, self.port)
