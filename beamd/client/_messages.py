"""What the `beam` commands ask of a running `beam up` or `beam exit`. Status is also what --json prints."""

from typing import TypeAlias

import msgspec

from beamd.client._state import Check
from beamd.wire._network import Wishes


class _Request(msgspec.Struct, tag=True, forbid_unknown_fields=True):
    pass


class GetStatus(_Request):
    pass


class SetWishes(_Request):
    """The two differ where `beam up` was given options for its own run."""

    stored: Wishes
    live: Wishes


class SetCheck(_Request):
    check: Check | None


class Down(_Request):
    pass


class Measure(_Request):
    """Answered with a PeerStatus."""

    name: str


Request: TypeAlias = GetStatus | SetWishes | SetCheck | Down | Measure


class PeerStatus(msgspec.Struct):
    """Between two machines, `round_trip_ms` is null while no path is set up."""

    name: str
    address: str
    address6: str | None
    path: str
    reason: str
    round_trip_ms: float | None = None


class RouteStatus(msgspec.Struct):
    network: str
    approved: bool


class EpochStanding(msgspec.Struct):
    epoch_id: int
    expiry_utc: str
    membership: str
    reason: str
    enforced: bool


class ExitStatus(msgspec.Struct):
    """`state` is connected, waiting, or blocked: the kill switch is up, and `beam exit` is not running."""

    state: str
    interface: str
    address: str | None = None
    region: str | None = None
    hops: int | None = None
    cohort_size: int | None = None
    rotates_at: str | None = None
    waiting: int | None = None
    floor: int | None = None
    received_bytes: int = 0
    sent_bytes: int = 0
    problems: list[str] = []


class Status(msgspec.Struct):
    name: str
    state: str
    box: str
    interface: str
    address: str | None
    address6: str | None
    domain: str | None
    full_tunnel: bool
    routes: list[RouteStatus]
    last_handshake: str | None
    received_bytes: int
    sent_bytes: int
    peers: list[PeerStatus]
    problems: list[str]
    box_path: PeerStatus | None = None
    epoch: EpochStanding | None = None
    exit: ExitStatus | None = None
