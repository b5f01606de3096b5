"""What the tasks that look after each peer's path have in common."""

from dataclasses import dataclass, field

from beamd.client._session import Session
from beamd.wire._addresses import InterfaceAddress, Network
from beamd.wireguard._interface import Interface


@dataclass(slots=True)
class Surroundings:
    interface: Interface
    session: Session
    region: str | None
    addresses: list[InterfaceAddress] = field(default_factory=list)
    """This machine's, outside the tunnel."""
    subnets: list[Network] = field(default_factory=list)
    """The devices' own networks."""
    is_udp_blocked: bool = False
    is_box_reachable: bool = False
