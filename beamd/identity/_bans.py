"""The one list of bans. A ban holds while its row exists; `lift_expired` deletes those that ran out."""

import math
import secrets
import uuid
from typing import NamedTuple

import msgspec
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._times import format_time, parse_time
from beamd.identity._audit import ADMIN, BOX, record
from beamd.identity._devices import revoke_made_by
from beamd.identity._members import OWNER_ID, devices_of, member_id_of, member_name_of
from beamd.wire._wavry import Ban

MAX_BANS = 65536
_MAX_SECONDS = 100 * 365 * 86400


class Target(NamedTuple):
    type: str
    id: str
    name: str | None
    tree: str = ""
    """The member whose tree it is banned with. Such a ban stands beside any of its own."""


def member_is_banned(db: Database, name: str) -> bool:
    query = "SELECT 1 FROM ban WHERE target_id = ? AND target_type = 'member'"
    return db.execute(query, [name]).fetchone() is not None


def refuse_if_banned(db: Database, wavry_id: str, wireguard_key: str | None, member: str | None) -> None:
    """The reason stays with the admin."""
    row = db.execute(
        "SELECT target_type, expires_at FROM ban WHERE target_id = ? AND target_type IN ('user', 'relay')"
        " OR target_id = ? AND target_type = 'device' OR target_id = ? AND target_type = 'member'"
        " ORDER BY expires_at IS NULL DESC, expires_at DESC",
        [wavry_id, wireguard_key, member],
    ).fetchone()
    if row:
        kind, expires_at = row
        whom = {"member": f"the member {member}", "relay": "this relay"}.get(kind, "this device")
        raise RefusedError(
            f"{whom} is banned{f' until {expires_at}' if expires_at else ''}; ask the admin",
            "relay_banned" if kind == "relay" else "user_banned",
            expires_at=expires_at,
        )


def devices_under(db: Database, target: Target) -> list[int]:
    if target.type == "member":
        return devices_of(db, member_id_of(db, target.id) or 0)
    if target.type == "device":
        rows = db.execute("SELECT id FROM device WHERE public_key = ?", [target.id])
    else:
        rows = db.execute("SELECT device_id FROM identity WHERE wavry_id = ? AND device_id", [target.id])
    return [each for (each,) in rows]


def device_target(db: Database, device_id: int) -> Target:
    query = "SELECT name, wavry_id, public_key FROM device LEFT JOIN identity ON device_id = id WHERE id = ?"
    name, wavry_id, key = db.execute(query, [device_id]).fetchone()
    return Target("user", wavry_id, name) if wavry_id else Target("device", key, name)


def end_tokens(db: Database, wavry_id: str) -> str:
    """Returns the tag that the identity's tokens must carry from now on."""
    tag = secrets.token_hex(12)
    db.execute("UPDATE identity SET token_tag = ? WHERE wavry_id = ?", [tag, wavry_id])
    return tag


def add_ban(db: Database, target: Target, reason: str | None, expires_at: float | None, now: float) -> Ban:
    """It replaces the like ban on that target. Tokens, API keys and invites that it ends never return."""
    if target.type == "member" and member_id_of(db, target.id) == OWNER_ID:
        raise RefusedError(f"{target.id} is the owner, who cannot be banned; ban their devices instead")
    if expires_at is not None and not now < expires_at <= now + _MAX_SECONDS:
        raise RefusedError(
            f"a ban must end in the next 100 years, and the box's clock reads {format_time(now)}; "
            "give another end, or none"
        )
    if reason and not (len(reason) <= 500 and reason.isprintable()):
        raise RefusedError("the reason must be one line of at most 500 characters; shorten it")
    ends = None if expires_at is None else format_time(math.ceil(expires_at))
    [ban_id] = db.execute(
        "INSERT INTO ban VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) ON CONFLICT (target_id, target_type, tree)"
        " DO UPDATE SET reason = ?5, created_at = ?6, expires_at = ?7 RETURNING ban_id",
        [str(uuid.uuid4()), *target[:3], reason, format_time(now), ends, target.tree],
    ).fetchone()
    if db.table("ban").count > MAX_BANS:
        raise RefusedError(f"the box has its limit of {MAX_BANS} bans; lift some first")
    end_tokens(db, target.id)
    for device_id in devices_under(db, target):
        for row in list(db.table("identity").rows_where("device_id = ?", [device_id])):
            end_tokens(db, row["wavry_id"])
        revoke_made_by(db, device_id)
        db.execute("DELETE FROM listener WHERE device_id = ?", [device_id])
    details = ", ".join(filter(None, (target.type, ends and f"until {ends}", reason)))
    record(db, "banned", ADMIN, target.name or target.id, details)
    return Ban(
        ban_id, target.type, target.id, target.name, reason, format_time(now), ends, target.tree or None
    )


def pass_ban_to_devices(db: Database, member_id: int, now: float) -> None:
    """Before a member is removed. Their name becomes free, but their machines' keys stay banned."""
    longest = db.execute(
        "SELECT reason, expires_at FROM ban WHERE target_type = 'member' AND target_id = ?"
        " AND coalesce(expires_at > ?, 1) ORDER BY expires_at IS NULL DESC, expires_at DESC",
        [member_name_of(db, member_id), format_time(now)],
    ).fetchone()
    for device_id in devices_of(db, member_id) if longest else ():
        target, (reason, ends) = device_target(db, device_id), longest
        outlasts = "target_id = ? AND target_type = ? AND (expires_at IS NULL OR expires_at >= ?)"
        if not db.table("ban").count_where(outlasts, [target.id, target.type, ends]):
            add_ban(db, target, reason, ends and parse_time(ends), now)


def read_bans(db: Database) -> list[Ban]:
    return msgspec.convert(list(db.view("bans").rows), list[Ban])


def lift_ban(db: Database, ban: Ban, actor: str) -> list[int]:
    """Returns the devices that it covered."""
    db.execute("DELETE FROM ban WHERE ban_id = ?", [ban.ban_id])
    record(db, "unbanned", actor, ban.name or ban.target_id, ban.target_type)
    return devices_under(db, Target(ban.target_type, ban.target_id, ban.name))


def lift_expired(db: Database, now: float) -> list[int]:
    rows = list(db.query("SELECT * FROM bans WHERE expires_at <= ?", [format_time(now)]))
    return [device for ban in msgspec.convert(rows, list[Ban]) for device in lift_ban(db, ban, BOX)]


def next_expiry(db: Database) -> float:
    [soonest] = db.execute("SELECT min(expires_at) FROM ban").fetchone()
    return parse_time(soonest) if soonest else math.inf
