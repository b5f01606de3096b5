"""Satellites: identities that serve the network, and are no member's device."""

from typing import NamedTuple

import msgspec
from sqlite_utils import Database

from beamd._errors import BeamError, RefusedError
from beamd.identity._identities import Identity, require_identity, save_identity
from beamd.wire._leases import RelayRegistration

MAX_SATELLITES = 256


class Satellites(NamedTuple):
    relays: list[RelayRegistration]
    banned_ids: set[str]
    roles: dict[str, str]


def save_relay(db: Database, registration: RelayRegistration, role: str) -> Identity:
    """Its identity keeps its tokens when it registers again."""
    relay_id = registration.relay_id
    if not db.table("satellite").count_where("wavry_id = ?", [relay_id]):
        if db.table("satellite").count >= MAX_SATELLITES:
            raise RefusedError(
                f"the box has its limit of {MAX_SATELLITES} attached machines; remove one first"
            )
        save_identity(db, relay_id, role, None)
    db.execute(
        "INSERT INTO satellite (wavry_id, role, registration) VALUES (?1, ?2, ?3)"
        " ON CONFLICT DO UPDATE SET registration = ?3",
        [relay_id, role, msgspec.json.encode(registration).decode()],
    )
    return require_identity(db, relay_id)


def delete_satellite(db: Database, wavry_id: str) -> bool:
    query = "DELETE FROM identity WHERE wavry_id = (SELECT wavry_id FROM satellite WHERE wavry_id = ?)"
    return bool(db.execute(query, [wavry_id]).rowcount)


def read_satellites(db: Database, own_id: str) -> Satellites:
    rows = db.execute("SELECT registration FROM satellite ORDER BY rowid")
    try:
        relays = [msgspec.json.decode(text, type=RelayRegistration) for (text,) in rows]
    except ValueError as error:
        raise BeamError(f"a relay's row in the database is damaged: {error}; mend it with sqlite3") from None
    banned = db.execute(
        "SELECT target_id FROM ban WHERE target_type IN ('user', 'relay')"
        " AND (target_id = ? OR target_id IN (SELECT wavry_id FROM satellite))",
        [own_id],
    )
    return Satellites(
        relays, {each for (each,) in banned}, dict(db.execute("SELECT wavry_id, role FROM satellite"))
    )
