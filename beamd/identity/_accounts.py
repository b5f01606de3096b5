"""Those who accepted an invite in a browser: their sessions, and their places for devices.

An account has only the devices that it added. An invite is by default for the owner's devices, and
whoever is sent one must not thereby see or remove the rest of those.
"""

import secrets
from typing import NamedTuple

from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._times import format_time
from beamd.identity._audit import ADMIN, record
from beamd.identity._bans import member_is_banned
from beamd.identity._invites import Terms
from beamd.identity._members import member_name_of
from beamd.identity._secrets import digest_of

SESSION_SECONDS = 400 * 86400
"""The longest that browsers keep a cookie. Without a passkey, it is the only way back in."""
MAX_ACCOUNTS, MAX_PLACES, MAX_SESSIONS = 65536, 64, 16
_NOW = "strftime('%Y-%m-%dT%H:%M:%SZ')"
_LIVE = f"coalesce(place.expires_at > {_NOW}, 1)"


class Account(NamedTuple):
    id: int
    member_id: int
    member: str


class Place(NamedTuple):
    id: int
    member: str
    invite_id: str
    device_name: str | None
    group_names: str
    device_id: int | None


def require_account(db: Database, account_id: int | None) -> Account:
    if not (row := db.execute("SELECT member_id FROM account WHERE id = ?", [account_id]).fetchone()):
        raise RefusedError("you are not signed in; open your invite", "unauthorized")
    if member_is_banned(db, member := member_name_of(db, row[0])):
        raise RefusedError("you are banned from this network; ask its admin", "user_banned")
    held = "SELECT 1 FROM place JOIN device ON device.id = device_id JOIN devices USING (name)"
    if db.execute(f"{held} WHERE account_id = ? AND banned", [account_id]).fetchone():
        raise RefusedError("one of your devices is banned; ask the network's admin", "user_banned")
    return Account(account_id or 0, row[0], member)


def account_of_session(db: Database, token: str, now: float) -> Account:
    query = "SELECT account_id FROM account_session WHERE digest = ? AND expires_at > ?"
    row = db.execute(query, [digest_of(token), format_time(now)]).fetchone()
    return require_account(db, row[0] if row else None)


def begin_session(db: Database, account_id: int, now: float) -> str:
    token = secrets.token_urlsafe(32)
    db.execute(
        "INSERT INTO account_session VALUES (?, ?, ?)",
        [digest_of(token), account_id, format_time(now + SESSION_SECONDS)],
    )
    db.execute(
        "DELETE FROM account_session WHERE rowid IN"
        " (SELECT rowid FROM account_session WHERE account_id = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?)",
        [account_id, MAX_SESSIONS],
    )
    return token


def end_session(db: Database, token: str) -> None:
    db.execute("DELETE FROM account_session WHERE digest = ?", [digest_of(token)])


def end_all_sessions(db: Database) -> None:
    db.execute("DELETE FROM account_session")
    db.execute("DELETE FROM place WHERE device_id IS NULL")
    db.execute("DELETE FROM passkey WHERE admin_tag IS NOT NULL")


def add_account(db: Database, member_id: int) -> Account:
    if db.table("account").count >= MAX_ACCOUNTS:
        db.execute("DELETE FROM account WHERE id NOT IN (SELECT account_id FROM place)")
    if db.table("account").count >= MAX_ACCOUNTS:
        raise RefusedError(f"the box has its limit of {MAX_ACCOUNTS} accounts; ask the admin")
    [account_id] = db.execute(
        "INSERT INTO account (member_id) VALUES (?) RETURNING id", [member_id]
    ).fetchone()
    return require_account(db, account_id)


def add_place(db: Database, account_id: int, member_id: int, invite_id: str, terms: Terms) -> None:
    """If it is never filled it ends with the invite, though not within the hour."""
    db.execute(f"DELETE FROM place WHERE expires_at <= {_NOW}")  # noqa: S608 - fixed text
    if db.table("place").count_where("account_id = ?", [account_id]) >= MAX_PLACES:
        raise RefusedError(f"you have your limit of {MAX_PLACES} devices; ask the admin to add more")
    db.execute(
        "INSERT INTO place (account_id, member_id, invite_id, maker_id, device_name, group_names, expires_at)"
        " SELECT ?, ?, ?3, ?, ?, ?, max(expires_at, strftime('%Y-%m-%dT%H:%M:%SZ', 'now', '1 hour'))"
        " FROM invite WHERE id = ?3",
        [account_id, member_id, invite_id, terms.maker_id, terms.device_name, " ".join(terms.groups)],
    )


def read_places(db: Database, account_id: int) -> list[Place]:
    rows = db.execute(
        "SELECT place.id, name, invite_id, device_name, group_names, device_id"  # noqa: S608
        f" FROM place JOIN member ON member.id = member_id WHERE account_id = ? AND {_LIVE}"
        " ORDER BY place.id",
        [account_id],
    )
    return [Place(*row) for row in rows]


def fill_place(db: Database, place_id: int, device_id: int | None) -> None:
    db.execute("UPDATE place SET device_id = ?, expires_at = NULL WHERE id = ?", [device_id, place_id])


def count_places(db: Database, member_id: int) -> tuple[int, int]:
    """All of the member's, and the empty."""
    query = f"SELECT count(*), count(*) - count(device_id) FROM place WHERE member_id = ? AND {_LIVE}"  # noqa: S608
    every, empty = db.execute(query, [member_id]).fetchone()
    return every, empty


def close_accounts(db: Database, member_id: int) -> int:
    """Their devices stay. Returns how many places there were."""
    places = db.execute("DELETE FROM place WHERE member_id = ?", [member_id]).rowcount
    db.execute("DELETE FROM account WHERE member_id = ?", [member_id])
    record(db, "member_signed_out", ADMIN, member_name_of(db, member_id), f"{places} place(s) closed")
    return places
