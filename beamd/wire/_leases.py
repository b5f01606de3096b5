"""Wavry's relays, leases and sessions, with our optional fields."""

from typing import Annotated, Literal

import msgspec

from beamd.wire._ulids import Ulid
from beamd.wire._wavry import Id

CONNECT_PATH, RENEW_PATH, ENDPOINTS_PATH = "/v1/connect", "/v1/leases/renew", "/v1/device/endpoints"
REGISTER_PATH, HEARTBEAT_PATH = "/v1/relays/register", "/v1/relays/heartbeat"
ORDERS_PATH = "/v1/relays/orders"
RELAY, FORWARDER, EXIT = ROLES = "relay", "forwarder", "exit"
ISSUER = "wavry-master"
GRACE_SECONDS = 30
HEARTBEAT_SECONDS = 30
MAX_ENDPOINTS = 16
TAKES_ORDERS = "orders"
"""The feature of a relay that follows ORDERS_PATH."""

Word = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9._-]{1,64}$(?!\n)")]
Uuid = Annotated[str, msgspec.Meta(max_length=36)]
Count = Annotated[int, msgspec.Meta(ge=0, le=1 << 40)]
Port = Annotated[int, msgspec.Meta(ge=1, le=65535)]


class Endpoint(msgspec.Struct, frozen=True):
    """For the box's own relay, `ip` is server.public_host, which may be a name."""

    ip: Annotated[str, msgspec.Meta(max_length=253)]
    port: Port
    proto: Literal["udp"] = "udp"


EndpointList = Annotated[list[Endpoint], msgspec.Meta(max_length=MAX_ENDPOINTS)]


class Endpoints(msgspec.Struct):
    endpoints: EndpointList


class Capacity(msgspec.Struct):
    max_sessions: Annotated[int, msgspec.Meta(ge=1, le=1 << 20)]
    mbps: Annotated[int, msgspec.Meta(ge=1, le=1 << 30)]


class ExitOffer(msgspec.Struct, frozen=True):
    """An exit makes both keys at each start. `subnet` is a /16."""

    wireguard_key: Id
    door_key: Id
    subnet: Annotated[str, msgspec.Meta(max_length=18)]
    seat_mbps: Annotated[int, msgspec.Meta(ge=1, le=1 << 30)]


class RelayRegistration(msgspec.Struct, omit_defaults=True):
    """`invite`, with one of `roles`, is needed the first time. With none, the role is relay.

    An endpoint at 0.0.0.0 stands for the address that the request comes from.
    """

    relay_id: Id
    endpoints: Annotated[list[Endpoint], msgspec.Meta(min_length=1, max_length=MAX_ENDPOINTS)]
    capacity: Capacity
    region: Word | None = None
    asn: Count | None = None
    features: Annotated[list[Word], msgspec.Meta(max_length=16)] = []
    invite: Annotated[str, msgspec.Meta(max_length=1024)] | None = None
    roles: Annotated[list[Word], msgspec.Meta(max_length=16)] = []
    exit: ExitOffer | None = None


class RelayProof(msgspec.Struct):
    relay_id: Id
    signature: Annotated[str, msgspec.Meta(max_length=128)]


class RelayToken(msgspec.Struct):
    """The token is refreshed as any session token is."""

    relay_token: str
    heartbeat_url: str
    heartbeat_interval_ms: int
    expires_in: int
    role: str = RELAY


class Heartbeat(msgspec.Struct):
    """`spent_cohorts` are those in which an exit has seen a seat pass the byte cap."""

    relay_id: Id
    active_sessions: Count = 0
    bandwidth_mbps: Annotated[float, msgspec.Meta(ge=0, le=1 << 40)] = 0
    uptime_secs: Count = 0
    spent_cohorts: Annotated[list[Ulid], msgspec.Meta(max_length=64)] = []


class RelayReport(msgspec.Struct):
    """`status` is healthy, unhealthy, removed (from the pool, until it registers again) or banned."""

    relay_id: str
    status: str
    own: bool
    endpoints: list[Endpoint]
    region: str | None
    asn: int | None
    capacity: Capacity
    features: list[str]
    active_sessions: int
    reported_failures: int


class Relays(msgspec.Struct):
    relays: list[RelayReport]


class ChainOrder(msgspec.Struct):
    """One forwarder's part in a chain. The first has a `bind_key` in place of a `source`."""

    source: str | None
    bind_key: str | None
    own: str
    destination: str
    expires_at: int
    mbps: int


class Orders(msgspec.Struct, omit_defaults=True):
    """What a relay may carry. `leases` maps a session to its latest jti, and `ended` to a reject reason.

    One with `keys`, the public keys that sign leases, replaces all that came before.

    An exit gets the keys that sign cohorts' tokens, and the serials of those that are `unseated`. A
    forwarder gets `chains`, where null ends one.
    """

    keys: list[str] | None = None
    leases: dict[str, str] = {}
    ended: dict[str, int] = {}
    unseated: list[int] = []
    chains: dict[Ulid, ChainOrder | None] = {}


class RateLimit(msgspec.Struct):
    soft_mbps: int
    hard_mbps: int


class LeaseClaims(msgspec.Struct):
    """`peers` has the client first. The two leases of a session differ in `role` alone."""

    iss: str
    sub: str
    iat: int
    exp: int
    nbf: int
    jti: str
    relay_id: str
    relay_endpoint: str
    peers: tuple[str, str]
    allowed_ports: list[int]
    rate_limit: RateLimit
    nonce: str
    seq_window: int
    role: Literal["client", "server"]


class Lease(msgspec.Struct):
    """One end's lease. `at_box`: the relay is at whichever address the box is."""

    lease: str
    lease_id: str
    relay_id: str
    endpoints: list[Endpoint]
    at_box: bool
    expires_at: int
    expires_in: float
    lifetime: int


class Offer(msgspec.Struct, omit_defaults=True):
    """A session as one end sees it. `endpoints` are the other's. A higher `revision` is newer.

    `same_site`: the box sees both at one address, or both at private ones.
    """

    session_id: Uuid
    revision: int
    role: Literal["client", "server"]
    peer_id: str
    endpoints: EndpointList = []
    lease: Lease | None = None
    tunnel: bool = False
    ended: bool = False
    same_site: bool = False


class PendingLease(msgspec.Struct):
    session_id: str
    client_id: str
    lease_id: str
    server_lease: str
    offer: Offer


class PendingLeases(msgspec.Struct):
    leases: list[PendingLease]


class Connect(msgspec.Struct, omit_defaults=True):
    """`relay` asks for a relay candidate with a lease. So does `failed_relay_id`, for another relay.

    A `tunnel` session carries WireGuard between two `beam` machines, and replaces any that they had.
    """

    server_id: Id
    relay: bool = False
    region: Word | None = None
    failed_relay_id: Id | None = None
    tunnel: bool = False


class DirectCandidate(msgspec.Struct, tag="direct"):
    endpoints: list[Endpoint]
    priority: int = 1


class RelayCandidate(msgspec.Struct, tag="relay"):
    relay_id: str
    endpoint: Endpoint
    lease: str
    priority: int = 2


class IceCredentials(msgspec.Struct):
    ufrag: str
    pwd: str


class Connected(msgspec.Struct):
    session_id: str
    server_wavry_id: str
    candidates: list[DirectCandidate | RelayCandidate]
    ice_credentials: IceCredentials
    offer: Offer


class LeaseRequest(msgspec.Struct):
    """Without `session_id`, it is for the pair's latest session, or a new one."""

    client_id: Id
    server_id: Id
    region: Word | None = None
    session_id: Uuid | None = None
    failed_relay_id: Id | None = None


class Renewal(msgspec.Struct):
    lease_id: Uuid


class Leases(msgspec.Struct):
    session_id: str
    lease_id: str
    client_lease: str
    server_lease: str
    offer: Offer


class SessionReport(msgspec.Struct):
    """`status` is pending with no lease, active with one, or ended."""

    session_id: str
    client_id: str
    server_id: str
    status: str
    relay_id: str | None
    created_at: str


class SessionReports(msgspec.Struct):
    sessions: list[SessionReport]
