"""What the box tells a `beam` machine about the network, and what the machine may ask of it."""

from typing import Annotated, Literal

import msgspec

from beamd.wire._epochs import EpochNews
from beamd.wire._leases import Offer
from beamd.wire._permits import Ports

NETWORK_PATH = "/v1/network"
EVENTS_PATH = "/v1/network/events"
PATHS_PATH = "/v1/device/paths"
MAX_OFFERS, MAX_PATHS = 16, 256

Label = Annotated[str, msgspec.Meta(pattern=r"^[a-z0-9-]{1,63}$(?!\n)")]


class Inbound(msgspec.Struct):
    """A policy rule that lets others connect to this device or to a subnet behind it.

    Its sources are these networks, and each peer that has its `number` in `source_of`.
    """

    number: int
    sources: list[str]
    destinations: list[str]
    protocols: list[str]
    ports: list[Ports]


class Place(msgspec.Struct, omit_defaults=True):
    """A device's own place in the network. Its `addresses` have their prefixes.

    `networks` are reached through the tunnel as well. `routes` are its own approved subnets.
    `internet` is whether any rule lets it reach the internet. `box_sbrp_key` is there once the box has the
    device's own, and then its peers expect it to find its own paths. One that is `gated` has no
    tunnel without the epoch's key, and no peers while it is quarantined.
    """

    name: Label
    member: Label
    addresses: Annotated[list[str], msgspec.Meta(min_length=1)]
    box_key: str
    box_port: Annotated[int, msgspec.Meta(ge=1, le=65535)]
    box_addresses: Annotated[list[str], msgspec.Meta(min_length=1)]
    domain: str
    networks: list[str]
    routes: list[str]
    inbound: list[Inbound]
    internet: bool
    box_sbrp_key: str | None = None
    gated: bool = False


class Machine(msgspec.Struct, omit_defaults=True):
    """What it takes to talk to a peer end to end. `routes` are the subnets behind it."""

    wavry_id: str
    wireguard_key: str
    sbrp_key: str
    routes: list[str]
    gated: bool = False


class Peer(msgspec.Struct, omit_defaults=True):
    """Another device, which the policy lets this one reach or be reached by."""

    name: Label
    address: str
    address6: str | None
    source_of: list[int]
    machine: Machine | None = None


class Update(msgspec.Struct, omit_defaults=True):
    """One with a `place` replaces all that came before. While `more` is set, wait before acting.

    `offers`, `call` and `epoch` come in messages of their own. `call` asks it to join the SBRP relay.
    """

    place: Place | None = None
    peers: list[Peer] = []
    gone: list[str] = []
    more: bool = False
    offers: list[Offer] = []
    call: bool = False
    epoch: EpochNews | None = None

    @property
    def is_notice(self) -> bool:
        return bool(self.offers or self.call or self.epoch)


class Wishes(msgspec.Struct, frozen=True):
    """`routes` are the subnets that the device offers to route. Each waits for the admin's approval."""

    full_tunnel: bool = False
    routes: Annotated[tuple[str, ...], msgspec.Meta(max_length=MAX_OFFERS)] = ()


class Greeting(Wishes, frozen=True):
    """With an `sbrp_key`, the device finds its own paths to other such devices. Without, the box forwards."""

    sbrp_key: Annotated[str, msgspec.Meta(max_length=64)] | None = None


class Paths(msgspec.Struct):
    """How the device reaches each machine that it is talking to, by name."""

    paths: Annotated[dict[Label, Literal["direct", "relay", "websocket"]], msgspec.Meta(max_length=MAX_PATHS)]


class MemberInvite(msgspec.Struct, forbid_unknown_fields=True):
    """Each use adds a new member; with `own`, a device of the caller's member."""

    uses: int = 1
    expires_in: int = 7 * 86400
    own: bool = False


class InviteReport(msgspec.Struct):
    """`state` is open, used, expired or revoked. `member` is null if each use adds a new one.

    `maker` is the device that made it, or null for the admin or a device that is gone.
    """

    id: str
    state: str
    inviter: str
    member: str | None
    name: str | None
    groups: list[str]
    uses: int
    used: int
    created_at: str
    expires_at: str
    maker: str | None
    role: str = "device"
    gated: bool = False
    attester: str | None = None


class IssuedInvite(msgspec.Struct):
    """`browser_link` is null for an invite that only a Linux machine can use."""

    link: str
    invite: InviteReport
    warnings: list[str]
    browser_link: str | None = None


class MemberInvites(msgspec.Struct):
    """`allowance` is how many more uses the member may give out."""

    allowance: int
    invites: list[InviteReport]
