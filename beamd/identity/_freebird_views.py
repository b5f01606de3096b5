"""Members, invites and the audit log, read as Freebird's users, invitations and audit entries."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec
from sqlite_utils import Database

from beamd._times import format_time, parse_time
from beamd.identity._audit import ADMIN, Kind
from beamd.identity._invites import unseal_invite
from beamd.identity._secrets import Secrets
from beamd.wire._base64 import encode_bytes
from beamd.wire._freebird_admin import AuditRow, SignedInvitation, Totals, UserDetails, UserRow

_USERS = """
    SELECT id, inviter_id, coalesce(user_id, name) AS user_id, created_at,
        max(0, allowance - (SELECT total(uses - used) FROM invite WHERE inviter_id = member.id AND maker_id
            AND NOT revoked AND expires_at > :now)) AS remaining,
        EXISTS (SELECT 1 FROM ban WHERE target_id = member.name AND target_type = 'member') AS banned
    FROM member WHERE :id IS NULL OR id = :id ORDER BY id DESC
"""
_INVITATIONS = """
    SELECT invite.id, coalesce(inviter.user_id, inviter.name) AS inviter,
        coalesce(invitee.user_id, invitee.name) AS invitee, invite.created_at, expires_at,
        used >= uses AS redeemed, used < uses AND NOT revoked AND expires_at > :now AS pending
    FROM invite JOIN member AS inviter ON inviter.id = invite.inviter_id
    LEFT JOIN member AS invitee ON invitee.id = invitee_id
    WHERE role IS NULL AND (:id IS NULL OR invite.id = :id) AND (:inviter IS NULL OR inviter = :inviter)
        AND (:status IS NULL OR iif(:status = 'pending', pending, redeemed))
        AND unixepoch(invite.created_at) BETWEEN :since AND :until
    ORDER BY invite.rowid DESC
"""
_AUDIT = """
    SELECT unixepoch(at) AS timestamp,
        CASE WHEN action IN ('banned', 'wrong_admin_key') THEN 'warning'
            WHEN action IN ('invite_created', 'invites_granted', 'bootstrap_user_added', 'owner_registered')
            THEN 'success' ELSE 'info' END AS level,
        CASE action WHEN 'banned' THEN 'user_banned' WHEN 'invite_created' THEN 'invitations_created'
            ELSE action END AS action,
        nullif(subject, '') AS user_id, nullif(details, '') AS details,
        iif(actor = :admin, actor, NULL) AS admin_id
    FROM audit_entry WHERE routine != :hidden AND (:level IS NULL OR level = :level) ORDER BY id DESC
"""


class Window(NamedTuple):
    offset: int = 0
    limit: int = -1


class InvitationFilter(NamedTuple):
    """Times are inclusive."""

    status: str | None = None
    inviter: str | None = None
    since: int = 0
    until: int = 1 << 40
    id: str | None = None


def _count(db: Database, query: str, values: Mapping[str, object]) -> int:
    return int(db.execute(f"SELECT count(*) FROM ({query})", dict(values)).fetchone()[0])  # noqa: S608 - fixed text


def _rows(db: Database, query: str, values: Mapping[str, object], window: Window) -> list[dict[str, Any]]:
    return list(db.query(f"{query} LIMIT :limit OFFSET :offset", {**values, **window._asdict()}))


def read_users(
    db: Database, now: float, window: Window, only: int | None = None
) -> tuple[list[UserRow], int]:
    """Newest first, and how many there are in all."""
    return [
        UserRow(
            row["user_id"],
            int(row["remaining"]),
            bool(row["banned"]),
            int(parse_time(row["created_at"])),
            1.0 - row["banned"],
        )
        for row in _rows(db, _USERS, {"now": format_time(now), "id": only}, window)
    ], db.table("member").count


def read_invitations(
    db: Database, files: Secrets, now: float, wanted: InvitationFilter, window: Window
) -> tuple[list[SignedInvitation], int]:
    values, invitations = wanted._asdict() | {"now": format_time(now)}, []
    for row in _rows(db, _INVITATIONS, values, window):
        invite = unseal_invite(db, files, row["id"])
        times = int(parse_time(row["created_at"])), int(parse_time(row["expires_at"]))
        invitations.append(
            SignedInvitation(
                encode_bytes(invite.code),
                row["inviter"],
                row["invitee"],
                *times,
                bool(row["redeemed"]),
                invite.signature.hex(),
            )
        )
    return invitations, _count(db, _INVITATIONS, values)


def read_user(db: Database, files: Secrets, now: float, member_id: int) -> UserDetails:
    [user], _ = read_users(db, now, Window(), member_id)
    sent, _ = read_invitations(db, files, now, InvitationFilter(inviter=user.user_id), Window())
    invitees = db.execute("SELECT coalesce(user_id, name) FROM member WHERE inviter_id = ?", [member_id])
    return UserDetails(
        **msgspec.structs.asdict(user),
        invites_sent=[each.code for each in sent],
        invites_used=[each.code for each in sent if each.redeemed or each.invitee_id],
        last_invite_at=sent[0].created_at if sent else 0,
        invitees=[each for (each,) in invitees],
    )


def read_totals(db: Database, now: float) -> Totals:
    invitations = (
        _count(db, _INVITATIONS, InvitationFilter(status)._asdict() | {"now": format_time(now)})
        for status in (None, "redeemed", "pending")
    )
    [banned] = db.execute("SELECT count(DISTINCT target_id) FROM ban WHERE target_type = 'member'").fetchone()
    total, redeemed, pending = invitations
    return Totals(total, redeemed, pending, db.table("member").count, banned)


def read_audit_rows(db: Database, level: str | None, window: Window) -> tuple[list[AuditRow], int]:
    values = {"admin": ADMIN, "hidden": Kind.EPOCH, "level": level}
    return [AuditRow(**row) for row in _rows(db, _AUDIT, values, window)], _count(db, _AUDIT, values)
