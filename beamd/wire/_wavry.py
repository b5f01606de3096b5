"""Wavry's messages, with our optional fields. The OpenAPI description is generated from them."""

from datetime import datetime
from typing import Annotated, Any, Generic, Literal, TypeVar

import msgspec

_T = TypeVar("_T")

STATUSES = {
    "invalid_request": 400,
    "challenge_expired": 400,
    "invalid_signature": 401,
    "invalid_token": 401,
    "token_expired": 401,
    "token_revoked": 401,
    "unauthorized": 401,
    "forbidden": 403,
    "user_banned": 403,
    "relay_banned": 403,
    "not_found": 404,
    "conflict": 409,
    "rate_limited": 429,
    "internal_error": 500,
    "no_relays_available": 503,
}

Id = Annotated[str, msgspec.Meta(max_length=64, description="An Ed25519 public key in base64url.")]
Name = Annotated[str, msgspec.Meta(min_length=1, max_length=128)]


class Meta(msgspec.Struct):
    request_id: str


class Success(msgspec.Struct, Generic[_T]):
    data: _T
    meta: Meta


class Problem(msgspec.Struct):
    code: str
    message: str
    details: dict[str, Any] = {}


class Failure(msgspec.Struct):
    error: Problem
    meta: Meta


class Done(msgspec.Struct):
    """Nothing more to say."""


class Register(msgspec.Struct, frozen=True, omit_defaults=True):
    """`invite` is the link or the invite in it, and is required unless registration is open.

    `name` is the device's exact name; without it, a free one is made from `display_name`. A device
    without a `wireguard_key` has no tunnel.
    """

    wavry_id: Id
    display_name: Name
    invite: Annotated[str, msgspec.Meta(max_length=1024)] | None = None
    name: Name | None = None
    wireguard_key: Annotated[str, msgspec.Meta(max_length=64)] | None = None


class Login(msgspec.Struct):
    wavry_id: Id


class Challenge(msgspec.Struct):
    """32 bytes in base64url, good for one use within 60 s."""

    challenge: str


class Proof(msgspec.Struct):
    """`signature` covers the challenge's 32 decoded bytes, and may be in either base64 alphabet."""

    wavry_id: Id
    signature: Annotated[str, msgspec.Meta(max_length=128)]


class SessionToken(msgspec.Struct):
    """`expires_in` is in seconds, so that a client needs no right clock."""

    session_token: str
    expires_in: int
    scope: list[str]


class NewBan(msgspec.Struct, forbid_unknown_fields=True):
    """`target_id` is a Wavry id for a user or relay, and a name for a device or member."""

    target_type: Literal["user", "relay", "device", "member"]
    target_id: Name
    reason: Annotated[str, msgspec.Meta(max_length=500)] | None = None
    expires_at: (
        Annotated[datetime, msgspec.Meta(tz=True)] | Annotated[int, msgspec.Meta(ge=0, le=1 << 40)] | None
    ) = None


class Ban(msgspec.Struct):
    """A ban on a device holds its key: its Wavry id as a `user`, or else its WireGuard key.

    `tree` names the member with whose invitees it was banned.
    """

    ban_id: str
    target_type: str
    target_id: str
    name: str | None
    reason: str | None
    created_at: str
    expires_at: str | None
    tree: str | None


class Bans(msgspec.Struct):
    bans: list[Ban]


class Stats(msgspec.Struct):
    """`users` counts Wavry ids, and `connected` the open event sockets. `relays` are the healthy."""

    users: int
    members: int
    devices: int
    devices_online: int
    connected: int
    open_invites: int
    bans: int
    uptime_secs: int
    relays: int
    sessions: int
    sbrp_connections: int
