"""Ed25519 identities: a device's, a satellite's, or a guest's, who registered openly and has no network."""

from typing import NamedTuple

from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd.identity._bans import refuse_if_banned

MAX_GUESTS = 65536
_IS_GUEST = "device_id IS NULL AND wavry_id NOT IN (SELECT wavry_id FROM satellite)"


class Identity(NamedTuple):
    wavry_id: str
    token_tag: str
    device_id: int | None
    device_name: str | None
    member_id: int | None
    role: str | None = None
    """A satellite's."""
    gated: bool = False

    @property
    def label(self) -> str:
        """Its name in the audit log, where a device cannot pass for the admin."""
        return f"device:{self.device_name}" if self.device_name else f"{self.role or 'guest'}:{self.wavry_id}"


def read_identity(db: Database, wavry_id: str) -> Identity | None:
    """Raises if it is banned, whether or not it is registered."""
    row = db.execute(
        "SELECT token_tag, device_id, device.name, member_id, role, gated, public_key, member.name"
        " FROM identity LEFT JOIN device ON device.id = device_id LEFT JOIN member ON member.id = member_id"
        " LEFT JOIN satellite USING (wavry_id) WHERE wavry_id = ?",
        [wavry_id],
    ).fetchone()
    refuse_if_banned(db, wavry_id, *(row[6:] if row else (None, None)))
    return Identity(wavry_id, *row[:5])._replace(gated=bool(row[5])) if row else None


def refuse_if_gated(identity: Identity) -> None:
    """It could otherwise let itself in again, under another name and with no checks."""
    if identity.gated:
        raise RefusedError(
            "a gated device may not do this; use another of your devices, or ask the admin", "forbidden"
        )


def require_identity(db: Database, wavry_id: str) -> Identity:
    if not (identity := read_identity(db, wavry_id)):
        raise RefusedError(
            "this identity is not registered here, or was removed; join with an invite", "not_found"
        )
    return identity


def require_member(db: Database, caller: Identity) -> int:
    """The member for whom a session may act. A ban or a gate may have come since its token was checked."""
    refuse_if_gated(identity := require_identity(db, caller.wavry_id))
    if not identity.member_id:
        raise RefusedError("only a member's device may do this; register with an invite", "forbidden")
    return identity.member_id


def save_identity(db: Database, wavry_id: str, display_name: str, device_id: int | None) -> Identity:
    """A guest who comes back with an invite becomes that device. One who is pushed out loses nothing
    but their tokens, whereas a table that only filled up would close the door for good."""
    if device_id is None and db.table("identity").count_where(_IS_GUEST) >= MAX_GUESTS:
        db.execute(
            f"DELETE FROM identity WHERE rowid = (SELECT min(rowid) FROM identity WHERE {_IS_GUEST})"  # noqa: S608
        )
    db.execute(
        "INSERT INTO identity (wavry_id, display_name, device_id) VALUES (?1, ?2, ?3)"
        " ON CONFLICT (wavry_id)"
        " DO UPDATE SET display_name = ?2, device_id = ?3, token_tag = excluded.token_tag",
        [wavry_id, display_name, device_id],
    )
    return require_identity(db, wavry_id)
