"""Members: the people whom devices belong to, and the tree of who invited whom."""

from collections.abc import Container

from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd.identity._audit import ADMIN, record
from beamd.wire._names import free_name, normalise_name
from beamd.wire._reports import MemberReport

OWNER_ID = 1
MAX_MEMBERS = 65536
MAX_ALLOWANCE = 10_000


def member_id_of(db: Database, name: str) -> int | None:
    row = db.execute("SELECT id FROM member WHERE name = ?", [name]).fetchone()
    return int(row[0]) if row else None


def member_name_of(db: Database, member_id: int) -> str:
    return str(db.execute("SELECT name FROM member WHERE id = ?", [member_id]).fetchone()[0])


def find_member(db: Database, typed_name: str) -> int:
    name = normalise_name(typed_name, "member")
    if (member_id := member_id_of(db, name)) is None:
        raise RefusedError(
            f"there is no member named {name}; `beamd member list` shows the names", "not_found"
        )
    return member_id


def add_member(db: Database, name: str, inviter_id: int, actor: str) -> int:
    if member_id_of(db, name):
        raise RefusedError(f"a member named {name} exists already; choose another name")
    if db.table("member").count >= MAX_MEMBERS:
        raise RefusedError(f"the box has its limit of {MAX_MEMBERS} members; remove one first")
    insert = "INSERT INTO member (name, inviter_id) VALUES (?, ?) RETURNING id"
    [member_id] = db.execute(insert, [name, inviter_id]).fetchone()
    record(db, "member_added", actor, name, f"invited by {member_name_of(db, inviter_id)}")
    return int(member_id)


def free_member_name(db: Database, typed: str, mentioned: Container[str]) -> str:
    """Whoever could choose a name that the policy has `mentioned` would gain that name's rights."""
    return free_name(typed, lambda name: bool(member_id_of(db, name)) or f"member:{name}" in mentioned)


def member_with_user_id(db: Database, user_id: str) -> int | None:
    row = db.execute("SELECT id FROM member WHERE user_id = ?1 OR name = ?1", [user_id]).fetchone()
    return int(row[0]) if row else None


def find_or_add_member(db: Database, typed_name: str | None) -> int:
    """The member's id. No name means the owner."""
    if typed_name is None:
        return OWNER_ID
    name = normalise_name(typed_name, "member")
    return member_id_of(db, name) or add_member(db, name, OWNER_ID, ADMIN)


def set_allowance(db: Database, member_id: int, allowance: int) -> None:
    if not 0 <= allowance <= MAX_ALLOWANCE:
        raise RefusedError(f"an allowance of {allowance} will not do; give one from 0 to {MAX_ALLOWANCE}")
    db.execute("UPDATE member SET allowance = ? WHERE id = ?", [allowance, member_id])
    record(db, "allowance_set", ADMIN, member_name_of(db, member_id), str(allowance))


def with_invitees(db: Database, member_id: int) -> list[int]:
    """The member, those whom they invited, and so on down."""
    rows = db.execute(
        "WITH RECURSIVE tree (id) AS (SELECT ? UNION SELECT member.id FROM member, tree"
        " WHERE inviter_id = tree.id) SELECT id FROM tree",
        [member_id],
    )
    return [each for (each,) in rows]


def devices_of(db: Database, member_id: int) -> list[int]:
    return [each for (each,) in db.execute("SELECT id FROM device WHERE member_id = ?", [member_id])]


def delete_member(db: Database, member_id: int) -> None:
    """Their invitees move up to their own inviter, so that the tree stays whole."""
    name = member_name_of(db, member_id)
    if member_id == OWNER_ID:
        raise RefusedError(f"{name} is the owner, who cannot be removed; remove their devices instead")
    if count := len(devices_of(db, member_id)):
        raise RefusedError(f"{name} has {count} device(s); remove them first, or add --with-devices")
    db.execute(
        "UPDATE member SET inviter_id = (SELECT inviter_id FROM member WHERE id = ?1) WHERE inviter_id = ?1",
        [member_id],
    )
    db.execute("DELETE FROM ban WHERE target_type = 'member' AND target_id = ?", [name])
    db.table("member").delete(member_id)
    record(db, "member_removed", ADMIN, name)


def read_members(db: Database, only: str | None = None) -> list[MemberReport]:
    rows = db.execute(
        "SELECT name, inviter, allowance, devices, banned, created_at FROM members"
        " WHERE ?1 IS NULL OR name = ?1",
        [only],
    )
    return [
        MemberReport(name, inviter, allowance, devices, bool(banned), created_at)
        for name, inviter, allowance, devices, banned, created_at in rows
    ]
