"""The messages of Freebird's admin routes. A user is a member, and an invitation an invite."""

from typing import Annotated

import msgspec

from beamd.wire._freebird import SybilSummary, UserId

_Count = Annotated[int, msgspec.Meta(ge=1, le=10_000)]


class AdminLogin(msgspec.Struct):
    api_key: Annotated[str, msgspec.Meta(max_length=1024)]


class Acknowledged(msgspec.Struct):
    status: str = "ok"


class _Ok(msgspec.Struct, kw_only=True):
    ok: bool = True


class Saved(_Ok):
    message: str


class AdminHealth(msgspec.Struct):
    service: str
    status: str
    uptime_seconds: int
    invitation_system_status: str
    store_backend: str
    issuers_loaded: int


class Totals(msgspec.Struct):
    total_invitations: int
    redeemed_invitations: int
    pending_invitations: int
    total_users: int
    banned_users: int


class AdminStats(msgspec.Struct):
    stats: Totals
    timestamp: int
    owner: str | None
    user_count: int
    current_epoch: int
    valid_epoch_range: tuple[int, int]
    issuers_loaded: int
    store_backend: str


class AdminConfig(msgspec.Struct):
    issuer_id: str
    sybil: SybilSummary
    epoch_duration: str
    epoch_duration_secs: int
    epoch_duration_sec: int
    epoch_retention: int
    require_tls: bool
    behind_proxy: bool
    webauthn_enabled: bool
    verifier_id: str
    audience: str
    refresh_interval_min: int
    store_backend: str
    issuer_urls: list[str]


class Page(msgspec.Struct):
    total: int
    offset: int
    limit: int
    has_more: bool


class UserRow(msgspec.Struct):
    user_id: str
    invites_remaining: int
    banned: bool
    joined_at: int
    reputation: float


class Users(Page):
    users: list[UserRow]


class UserDetails(UserRow):
    invites_sent: list[str]
    invites_used: list[str]
    last_invite_at: int
    invitees: list[str]


class UserBan(msgspec.Struct):
    user_id: UserId
    ban_tree: bool = False


class UsersBanned(_Ok):
    user_id: str
    banned_count: int


class InvitationRow(msgspec.Struct):
    """`invitee_id` is the last who used it. It is `redeemed` once no use is left."""

    code: str
    inviter_id: str
    invitee_id: str | None
    created_at: int
    expires_at: int
    redeemed: bool


class SignedInvitation(InvitationRow):
    """`signature` is in hex."""

    signature: str


class Invitations(Page):
    invitations: list[SignedInvitation]


class InvitationWish(msgspec.Struct):
    inviter_id: UserId
    count: Annotated[int, msgspec.Meta(ge=1, le=100)]


class NewInvitation(msgspec.Struct):
    """`link` is the same invite, for `beam join`."""

    code: str
    signature: str
    expires_at: int
    link: str | None


class NewInvitations(_Ok):
    inviter_id: str
    invitations: list[NewInvitation]


class InviteGrant(msgspec.Struct):
    user_id: UserId
    count: _Count


class Granted(_Ok):
    user_id: str
    invites_granted: int
    new_total: int


class Bootstrap(msgspec.Struct):
    user_id: UserId
    invite_count: Annotated[int, msgspec.Meta(ge=0, le=10_000)]


class Bootstrapped(_Ok):
    user_id: str
    invites_granted: int


class OwnerWish(msgspec.Struct):
    user_id: UserId


class OwnerRegistered(msgspec.Struct):
    success: bool
    owner: str


class KeyRow(msgspec.Struct, omit_defaults=True):
    kid: str
    status: str
    pubkey_b64: str
    deprecated_at: int | None = None
    expires_at: int | None = None


class KeyTotals(msgspec.Struct):
    total_keys: int
    active_keys: int
    deprecated_keys: int
    expiring_soon: int
    oldest_expires_at: int | None


class KeyRows(msgspec.Struct):
    keys: list[KeyRow]
    stats: KeyTotals


class Rotation(msgspec.Struct):
    new_kid: Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9_:.-]{1,128}$(?!\n)")]
    grace_period_secs: Annotated[int, msgspec.Meta(ge=3600)] = 30 * 86400


class KeyRotated(_Ok):
    old_kid: str
    new_kid: str
    grace_period_secs: int
    expires_at: int


class KeysCleaned(_Ok):
    removed_count: int
    removed_kids: list[str]


class KeyRemoved(_Ok):
    kid: str
    message: str


class AuditRow(msgspec.Struct):
    timestamp: int
    level: str
    action: str
    user_id: str | None
    details: str | None
    admin_id: str | None


class AuditRows(Page):
    entries: list[AuditRow]
