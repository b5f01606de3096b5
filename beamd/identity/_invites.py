"""The one ledger of invites. A use is taken in the transaction that admits the device."""

import hashlib
import os
import secrets
from collections.abc import Container
from typing import Any, NamedTuple

from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._text import with_article
from beamd._times import format_time
from beamd.identity._audit import record, record_routine
from beamd.identity._bans import member_is_banned
from beamd.identity._devices import name_is_taken
from beamd.identity._keyring import INVITE, Keyring
from beamd.identity._members import add_member, free_member_name, member_name_of
from beamd.identity._secrets import Secrets
from beamd.wire._base64 import encode_bytes
from beamd.wire._invites import CODE_SIZE, Invite
from beamd.wire._network import InviteReport

MAX_INVITES = 65536
MAX_OPEN_PER_MEMBER = 64
MAX_USES = 65536
MAX_LIFETIME = 366 * 86400
_KEPT_CLOSED, _KEPT_CLOSED_PER_MEMBER = 10_000, 64
_OPEN = "(NOT revoked AND used < uses AND expires_at > :now)"


class Terms(NamedTuple):
    """What an invite grants."""

    inviter_id: int
    member_id: int | None
    """None if each use adds a new member."""
    maker_id: int | None = None
    """The device that made it from its member's allowance. None for the admin."""
    device_name: str | None = None
    groups: tuple[str, ...] = ()
    role: str | None = None
    """None if it admits devices."""
    gated: bool = False
    attester: str | None = None


def _digest(code: bytes) -> str:
    """Look-ups are by digest, so that their timing says nothing about any code."""
    return hashlib.sha256(code).hexdigest()


def _state(row: dict[str, Any], now: float) -> str:
    if row["used"] >= row["uses"]:
        return "used"
    if row["revoked"]:
        return "revoked"
    return "expired" if row["expires_at"] <= format_time(now) else "open"


def read_invites(
    db: Database, now: float, *, only: str | None = None, by: int | None = None
) -> list[InviteReport]:
    """`only` names one invite. `by` keeps those that a member's own devices made."""
    conditions = {"id = :only": only, "id IN (SELECT id FROM invite WHERE inviter_id = :by AND maker_id)": by}
    where = " AND ".join(text for text, value in conditions.items() if value is not None) or "1"
    return [
        InviteReport(
            row["id"],
            _state(row, now),
            row["inviter"],
            row["member"],
            row["name"],
            (row["group_names"] or "").split(),
            row["uses"],
            row["used"],
            row["created_at"],
            row["expires_at"],
            row["maker"],
            row["role"],
            bool(row["gated"]),
            row["attester"],
        )
        for row in db.query(f"SELECT * FROM invites WHERE {where}", {"only": only, "by": by})  # noqa: S608 - fixed text
    ]


def find_invite(db: Database, invite_id: str, now: float, *, by: int | None = None) -> InviteReport:
    for report in read_invites(db, now, only=invite_id, by=by):
        return report
    raise RefusedError("there is no such invite; the list of invites shows their ids", "not_found")


def id_of(db: Database, code: bytes) -> str:
    """Empty if it is not in the ledger."""
    row = db.execute("SELECT id FROM invite WHERE code_digest = ?", [_digest(code)]).fetchone()
    return str(row[0]) if row else ""


def role_of(db: Database, invite: Invite) -> str | None:
    row = db.execute("SELECT role FROM invite WHERE code_digest = ?", [_digest(invite.code)]).fetchone()
    return row[0] if row else None


def count_open(db: Database, now: float) -> int:
    query = f"SELECT count(*) FROM invite WHERE {_OPEN}"  # noqa: S608 - fixed text
    return int(db.execute(query, {"now": format_time(now)}).fetchone()[0])


def name_is_unavailable(db: Database, name: str, mentioned: Container[str], now: float) -> bool:
    """Whether a device has it, an invite or a place holds it, or the policy has `mentioned` it."""
    if f"device:{name}" in mentioned or name_is_taken(db, name):
        return True
    query = (
        f"SELECT 1 FROM invite WHERE device_name = :name AND {_OPEN}"  # noqa: S608 - fixed text
        " UNION ALL SELECT 1 FROM place WHERE device_name = :name AND coalesce(expires_at > :now, 1)"
    )
    return bool(db.execute(query, {"name": name, "now": format_time(now)}).fetchone())


def _outstanding(db: Database, member_id: int, now: float) -> tuple[int, int]:
    """The member's own open invites, and the uses left in them."""
    query = f"SELECT count(*), total(uses - used) FROM invite WHERE inviter_id = :id AND maker_id AND {_OPEN}"  # noqa: S608
    count, uses = db.execute(query, {"id": member_id, "now": format_time(now)}).fetchone()
    return count, int(uses)


def free_allowance(db: Database, member_id: int, now: float) -> int:
    """Open invites hold their uses back, so those of a revoked or expired one return by themselves."""
    [allowance] = db.execute("SELECT allowance FROM member WHERE id = ?", [member_id]).fetchone()
    return max(0, int(allowance) - _outstanding(db, member_id, now)[1])


def _make_room(db: Database, terms: Terms, uses: int, now: float) -> None:
    values = {"now": format_time(now), "id": terms.inviter_id}
    scopes = [("1", _KEPT_CLOSED)]
    if terms.maker_id:
        if uses > (free := free_allowance(db, terms.inviter_id, now)):
            raise RefusedError(
                f"you may give out {free} more use(s) of invites; ask the admin to raise your allowance",
                "forbidden",
            )
        if _outstanding(db, terms.inviter_id, now)[0] >= MAX_OPEN_PER_MEMBER:
            raise RefusedError(f"you have {MAX_OPEN_PER_MEMBER} open invites; revoke one first", "forbidden")
        scopes.insert(0, ("inviter_id = :id AND maker_id", _KEPT_CLOSED_PER_MEMBER))
    for scope, kept in scopes:
        db.execute(
            f"DELETE FROM invite WHERE rowid IN (SELECT rowid FROM invite WHERE {scope} AND NOT {_OPEN}"  # noqa: S608
            " ORDER BY rowid DESC LIMIT -1 OFFSET :kept)",
            values | {"kept": kept},
        )
    if db.table("invite").count >= MAX_INVITES:
        raise RefusedError(f"the box has its limit of {MAX_INVITES} invites; revoke some first")


def issue_invite(
    db: Database,
    files: Secrets,
    keyring: Keyring,
    terms: Terms,
    uses: int,
    lifetime: int,
    now: float,
    actor: str,
) -> tuple[Invite, InviteReport]:
    if not 1 <= uses <= (1 if terms.device_name else MAX_USES):
        most = "1, as it names its device" if terms.device_name else f"1 to {MAX_USES}"
        raise RefusedError(f"an invite cannot have {uses} uses; give {most}")
    if not 1 <= lifetime <= MAX_LIFETIME:
        raise RefusedError("an invite cannot last that long or that short; give from 1 second to 366 days")
    _refuse_banned(db, terms)
    _make_room(db, terms, uses, now)
    key, invite_id = keyring.active(INVITE), secrets.token_hex(6)
    invite = Invite.signed(key.secret, os.urandom(CODE_SIZE), format_time(now), format_time(now + lifetime))
    db.execute(
        "INSERT INTO invite (id, code_digest, sealed_text, key_id, inviter_id, member_id, maker_id,"
        " device_name, group_names, uses, created_at, expires_at, role, gated, attester)"
        " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
        [
            *(invite_id, _digest(invite.code), files.seal(invite.text.encode(), invite_id.encode()), key.id),
            *(terms.inviter_id, terms.member_id, terms.maker_id, terms.device_name, " ".join(terms.groups)),
            *(uses, invite.issued_at, invite.expires_at, terms.role, terms.gated, terms.attester),
        ],
    )
    report = find_invite(db, invite_id, now)
    details = f"{uses} use(s) for {terms.role or report.member or 'new members'}, until {report.expires_at}"
    details += ", gated" * terms.gated
    (record_routine if terms.maker_id else record)(db, "invite_created", actor, invite_id, details)
    return invite, report


def unseal_invite(db: Database, files: Secrets, invite_id: str) -> Invite:
    [sealed] = db.execute("SELECT sealed_text FROM invite WHERE id = ?", [invite_id]).fetchone()
    return Invite.parse(files.unseal(sealed, invite_id.encode()).decode())


def invite_with(db: Database, files: Secrets, code: bytes, signature: bytes) -> Invite:
    """From the two parts of it that are a Freebird invitation."""
    invite = unseal_invite(db, files, invite_id) if (invite_id := id_of(db, code)) else None
    if not (invite and secrets.compare_digest(invite.signature, signature)):
        raise RefusedError(
            "the invite is not one of this box's; ask for a new one", "forbidden", invite="unknown"
        )
    return invite


def revoke_invite(db: Database, invite_id: str, actor: str, *, routine: bool = False) -> None:
    db.execute("DELETE FROM place WHERE invite_id = ? AND device_id IS NULL", [invite_id])
    if db.execute("UPDATE invite SET revoked = 1 WHERE id = ? AND NOT revoked", [invite_id]).rowcount:
        (record_routine if routine else record)(db, "invite_revoked", actor, invite_id)


def revoke_all_invites(db: Database) -> None:
    db.execute("UPDATE invite SET revoked = 1")


def _refuse_banned(db: Database, terms: Terms) -> None:
    for member_id in filter(None, (terms.inviter_id, terms.member_id)):
        if member_is_banned(db, name := member_name_of(db, member_id)):
            raise RefusedError(
                f"the invite is {name}'s, who is banned; ask the admin", "forbidden", invite="suspended"
            )


def check_invite(
    db: Database, keyring: Keyring, invite: Invite, now: float, role: str | None = None
) -> tuple[str, Terms]:
    """The id and terms of an invite that could be used now, for that role. Spends nothing."""

    def refusal(cause: str, state: str) -> RefusedError:
        return RefusedError(f"the invite {cause}; ask for a new one", "forbidden", invite=state)

    if not (invite_id := id_of(db, invite.code)) or not invite.is_authentic():
        raise refusal("is not one of this box's", "unknown")
    row = db.table("invite").get(invite_id)
    match _state(row, now):
        case "used":
            raise refusal("has been used", "used")
        case "revoked":
            raise refusal("was revoked", "revoked")
        case "expired":
            cause = f"expired at {row['expires_at']}, and the box's clock reads {format_time(now)}"
            raise refusal(cause, "expired")
    if (row["key_id"], encode_bytes(invite.issuer)) not in (
        (k.id, k.public_key) for k in keyring.usable(INVITE)
    ):
        raise refusal("was not signed by a key that is in use", "unknown")
    if row["role"] != role:
        command = "beamd attach" if row["role"] else "beam join"
        whom = with_article(row["role"] or "device")
        raise RefusedError(
            f"the invite is for {whom}; use it with `{command}`, or ask for another",
            "forbidden",
            invite="other_role",
        )
    groups = tuple(row["group_names"].split())
    terms = Terms(row["inviter_id"], row["member_id"], row["maker_id"], row["device_name"], groups, role)
    terms = terms._replace(gated=bool(row["gated"]), attester=row["attester"])
    _refuse_banned(db, terms)
    if terms.maker_id and not db.table("member").get(terms.inviter_id)["allowance"]:
        raise refusal("is beyond its maker's allowance", "suspended")
    return invite_id, terms


def spend_invite(
    db: Database, keyring: Keyring, invite: Invite, now: float, role: str | None = None
) -> tuple[str, Terms]:
    invite_id, terms = check_invite(db, keyring, invite, now, role)
    db.execute("UPDATE invite SET used = used + 1 WHERE id = ?", [invite_id])
    if terms.maker_id:
        db.execute("UPDATE member SET allowance = allowance - 1 WHERE id = ?", [terms.inviter_id])
    return invite_id, terms


def admit_invitee(
    db: Database, invite_id: str, terms: Terms, typed_name: str, mentioned: Container[str]
) -> int:
    """The member for whom an invite has just been spent. A new one is named after `typed_name`."""
    member_id = terms.member_id or add_member(
        db, free_member_name(db, typed_name, mentioned), terms.inviter_id, f"invite:{invite_id}"
    )
    db.execute("UPDATE invite SET invitee_id = ? WHERE id = ?", [member_id, invite_id])
    return member_id
