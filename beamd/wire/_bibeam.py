"""BiBEAM's messages and token claims, with our optional fields."""

import hashlib
from datetime import datetime
from ipaddress import IPv4Interface, IPv4Network, IPv6Interface, IPv6Network
from typing import Annotated, Any, TypeAlias

import msgspec

from beamd.wire._leases import Word
from beamd.wire._ulids import Ulid, format_ulid, pack_ulid

_PREFIX = "/api/v1/"
REGISTER_PATH, MATCH_PATH, HEARTBEAT_PATH, DISCONNECT_PATH, EVENTS_PATH, EXITS_PATH = (
    _PREFIX + name for name in ("register", "match", "heartbeat", "disconnect", "events", "exits")
)

STATUSES = {
    "invite.invalid": 400,
    "invite.exhausted": 403,
    "invite.expired": 403,
    "admission.insufficient_cohort": 503,
    "match.no_exit_available": 503,
    "token.invalid": 401,
    "token.expired": 401,
    "rate.limited": 429,
    "internal": 500,
}
MAX_HOPS = 4
MTU = 1280
SILENCE_SECONDS = 60
"""A peer that has not called for this long counts towards no floor."""
SEAT_NETWORK6 = IPv6Network("fd62:6561:6d78::/64")
_PURPOSE = b"beamd.bibeam-register.v1\0"

Time = Annotated[datetime, msgspec.Meta(tz=True)]
_Short = Annotated[str, msgspec.Meta(max_length=128)]
_Long = Annotated[str, msgspec.Meta(max_length=2048)]
_Byte = Annotated[int, msgspec.Meta(ge=0, le=255)]
_Bytes = Annotated[list[_Byte], msgspec.Meta(max_length=2048)]
_Key = Annotated[list[_Byte], msgspec.Meta(min_length=32, max_length=32)]


def is_bibeam_path(path: str) -> bool:
    return path.startswith(_PREFIX)


def node_id_of(relay_id: str) -> str:
    return format_ulid(hashlib.sha256(relay_id.encode()).digest()[:16])


def seat_addresses(subnet: IPv4Network, number: int) -> tuple[IPv4Interface, IPv6Interface]:
    """Number 1 is the exit itself."""
    return IPv4Interface(subnet[number]), IPv6Interface(SEAT_NETWORK6[number])


def proof_message(root_key: bytes, peer_id: str, wireguard_key: bytes, at: str) -> bytes:
    return _PURPOSE + root_key + pack_ulid(peer_id) + wireguard_key + at.encode()


class Fault(msgspec.Struct, omit_defaults=True):
    """`reason` is the cause of an `internal` that is the caller's own doing, and has a 4xx status."""

    code: str
    message: str
    reason: str | None = None
    retry_after: int | None = None
    waiting: int | None = None
    floor: int | None = None


class Register(msgspec.Struct):
    """It needs one credential: `exit_pass`, `invite`, or a device's session token as the bearer.

    `proof` is the identity key's signature. `addr_hint`, `can_exit` and `capacity_hint` confer nothing.
    """

    peer_id: Ulid
    addr_hint: _Short
    can_exit: bool
    capacity_hint: Annotated[int, msgspec.Meta(ge=0, lt=1 << 32)]
    at: _Short
    identity_key: _Short = ""
    wireguard_key: _Short = ""
    proof: _Short = ""
    exit_pass: _Long | None = None
    invite: _Long | None = None


class RegisterAck(msgspec.Struct):
    """The token opens no tunnel."""

    session_token: _Bytes
    expires_at: Time


class Heartbeat(msgspec.Struct):
    peer_id: Ulid
    at: Time


class MatchRequest(Heartbeat):
    """`hops` counts the exit. With a new key, `failed` says that the last assignment did not work."""

    wireguard_key: _Short | None = None
    region: Word | None = None
    hops: Annotated[int, msgspec.Meta(ge=1, le=MAX_HOPS)] = 1
    failed: bool = False


class Disconnect(Heartbeat):
    reason: _Long


class WireGuardConfig(msgspec.Struct):
    local_static_public: _Key
    peer_static_public: _Key
    peer_endpoint: str
    allowed_ips: list[str]
    persistent_keepalive_secs: int


class TunnelSettings(msgspec.Struct):
    """The token is sealed to `door_key`. `bind_key` proves an address to the first forwarder.

    `at_box`: the first hop is at whichever address the box is.
    """

    addresses: Annotated[list[str], msgspec.Meta(min_length=1, max_length=2)]
    dns: str
    mtu: int
    door_key: _Key
    bind_key: _Key | None
    at_box: bool


class Assignment(msgspec.Struct):
    """Match again at `repool_at`. The tunnel ends at `rotation_deadline`."""

    cohort: Ulid
    exit_set: list[Ulid]
    exit_regions: dict[str, Word]
    rotation_deadline: Time
    repool_at: Time
    size: int
    session_token: _Bytes
    client_wg_config: WireGuardConfig
    tunnel: TunnelSettings


class ForwarderLease(msgspec.Struct):
    """The first hop's `allowed_src` is 0.0.0.0:0, as it takes the address that is proven to it."""

    forwarder: Ulid
    chain_id: Ulid
    allowed_src: str
    allowed_dst: str
    lease_expires_at: Time


class MultiHopAssignment(Assignment):
    exit: Ulid
    forwarder_chain: Annotated[list[ForwarderLease], msgspec.Meta(min_length=1)]


class MatchResponse(msgspec.Struct, omit_defaults=True):
    """It has one of the two."""

    single: Assignment | None = msgspec.field(default=None, name="SingleHop")
    multiple: MultiHopAssignment | None = msgspec.field(default=None, name="MultiHopAssignment")


class CohortView(msgspec.Struct):
    """`members` has only the recipient."""

    cohort: str
    members: list[str]
    exits: list[str]
    exit_regions: dict[str, str]
    at: Time
    size: int


class CohortAssigned(msgspec.Struct, tag_field="kind", tag="cohort_assigned"):
    """`assignment` is what a match would now answer."""

    cohort: CohortView
    assignment: MatchResponse


class Rotation(msgspec.Struct):
    """`new` is the cohort that forms next on that exit. A peer must match to enter it."""

    old: str
    new: str
    at: Time


class CohortRotated(msgspec.Struct, tag_field="kind", tag="cohort_rotated"):
    rotation: Rotation


class Dismissal(msgspec.Struct, tag_field="kind", tag="disconnect"):
    reason: str


Event: TypeAlias = CohortAssigned | CohortRotated | Dismissal


class ListedExit(msgspec.Struct):
    exit: str
    region: Word | None
    capacity: int
    has_room: bool
    max_hops: int


class Catalogue(msgspec.Struct):
    """`too_small`: the members could not reach the floor with all of a day's passes.

    `few_members`: there are fewer members than the floor.
    """

    floor: int
    too_small: bool
    few_members: bool
    exits: list[ListedExit]


class SessionClaims(msgspec.Struct):
    sub: str
    cohort: str
    exp: Time
    exit_set: list[str]
    path: list[str]


class PeerClaims(msgspec.Struct):
    """Only a registration's token has these. `device` is a Wavry id, and null for a seat."""

    identity_key: str
    wireguard_key: str
    device: str | None


class TunnelClaims(msgspec.Struct):
    """Only a cohort's token has these. A higher `serial` is newer."""

    wireguard_key: str
    number: Annotated[int, msgspec.Meta(ge=2, le=65534)]
    chain_id: Ulid | None
    serial: int
    max_bytes: int


class Claims(msgspec.Struct, omit_defaults=True):
    iat: Time
    nbf: Time
    exp: Time
    bibeam_session: SessionClaims
    beamd_peer: PeerClaims | None = None
    beamd_tunnel: TunnelClaims | None = None


_CODES = {
    "rate_limited": "rate.limited",
    "token_expired": "token.expired",
    "replay_detected": "invite.exhausted",
    "verification_failed": "invite.invalid",
}
_INVITE_CODES = {"used": "invite.exhausted", "expired": "invite.expired"}


def fault_of(status: int, code: str, message: str, details: dict[str, Any]) -> tuple[int, Fault]:
    """Any refusal, under one of the nine codes. To BiBEAM, a tenth would be a breaking change."""
    if "invite" in details or details.get("expired"):
        code = _INVITE_CODES.get(details.get("invite", "expired"), "invite.invalid")
    elif code not in STATUSES:
        code = _CODES.get(code, "token.invalid" if status in (401, 403) else code)
    numbers = {name: details[name] for name in ("retry_after", "waiting", "floor") if name in details}
    if code in STATUSES:
        return STATUSES[code], Fault(code, message, **numbers)
    return status, Fault("internal", message, code if status < 500 else None)
