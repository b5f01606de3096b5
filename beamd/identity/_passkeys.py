"""Passkeys, as the database holds them. Each opens one thing: tokens, an account, or the console."""

from typing import NamedTuple

import msgspec
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd.identity._audit import ADMIN, Kind, record
from beamd.identity._bans import member_is_banned
from beamd.identity._members import member_name_of, member_with_user_id
from beamd.wire._reports import PasskeyReport

MAX_PER_MEMBER, MAX_PASSKEYS = 16, 65536


class Passkey(NamedTuple):
    id: str
    username: str
    member_id: int
    maker_id: int | None
    """The device whose session, or whose invite for its own member, enrolled it."""
    public_key: str
    sign_count: int
    account_id: int | None = None
    admin_tag: str | None = None


def passkeys_where(db: Database, condition: str, *values: object) -> list[Passkey]:
    rows = db.table("passkey").rows_where(
        condition, values, order_by="rowid", select=", ".join(Passkey._fields)
    )
    return [Passkey(**row) for row in rows]


def passkeys_named(db: Database, username: str) -> list[Passkey]:
    """Those for tokens, which alone go by their names."""
    return passkeys_where(db, "username = ? AND account_id IS NULL AND admin_tag IS NULL", username)


def refuse_others_name(db: Database, username: str, member_id: int | None) -> None:
    """A username is one member's: theirs whose passkeys have it, or else theirs whose name it is."""
    named = passkeys_named(db, username)
    if (named[0].member_id if named else member_with_user_id(db, username)) not in (member_id, None):
        raise RefusedError(f"the username {username} is another member's; choose another", "conflict")


def insert_passkey(db: Database, passkey: Passkey, actor: str, kind: Kind = Kind.CHANGE) -> None:
    if not (passkey.account_id or passkey.admin_tag):
        refuse_others_name(db, passkey.username, passkey.member_id)
    table = db.table("passkey")
    if table.count_where("id = ?", [passkey.id]):
        raise RefusedError("that passkey is enrolled already; sign in with it", "conflict")
    if (
        table.count_where(
            "member_id = ? AND account_id IS ? AND admin_tag IS ?",
            [passkey.member_id, passkey.account_id, passkey.admin_tag],
        )
        >= MAX_PER_MEMBER
        or table.count >= MAX_PASSKEYS
    ):
        raise RefusedError("the member or the box has its limit of passkeys; have one removed", "forbidden")
    db.execute(
        "INSERT INTO passkey (id, username, member_id, maker_id, public_key, sign_count, account_id,"
        " admin_tag) VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
        passkey,
    )
    record(db, "passkey_added", actor, member_name_of(db, passkey.member_id), f"as {passkey.username}", kind)


def member_of_passkey(db: Database, passkey_id: str) -> int:
    """Raises if it has been removed, or its member is banned."""
    if not (row := db.execute("SELECT member_id FROM passkey WHERE id = ?", [passkey_id]).fetchone()):
        raise RefusedError("that passkey has been removed; enrol it again", "forbidden")
    if member_is_banned(db, member_name_of(db, row[0])):
        raise RefusedError("the passkey's member is banned; ask the admin", "user_banned")
    return int(row[0])


def note_use(db: Database, passkey_id: str, sign_count: int) -> None:
    member_of_passkey(db, passkey_id)
    db.execute("UPDATE passkey SET sign_count = max(sign_count, ?) WHERE id = ?", [sign_count, passkey_id])


def read_passkeys(db: Database, condition: str | None = None, *values: object) -> list[PasskeyReport]:
    return msgspec.convert(list(db.view("passkeys").rows_where(condition, values)), list[PasskeyReport])


def remove_passkey(db: Database, passkey_id: str) -> PasskeyReport:
    for row in list(db.view("passkeys").rows_where("id = ?", [passkey_id])):
        db.execute("DELETE FROM passkey WHERE id = ?", [passkey_id])
        record(db, "passkey_removed", ADMIN, row["member"], f"as {row['username']}")
        return msgspec.convert(row, PasskeyReport)
    raise RefusedError("there is no such passkey; `beamd member passkeys` shows the ids", "not_found")
