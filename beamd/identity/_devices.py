"""Devices, as the database holds them."""

import json
from collections.abc import Collection, Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_network
from typing import Any

import msgspec
from sqlite_utils import Database

from beamd._errors import BeamError, RefusedError
from beamd.identity._members import find_or_add_member
from beamd.identity._secrets import Secrets
from beamd.wire._addresses import Network
from beamd.wire._keys import decode_key, encode_key
from beamd.wire._names import normalise_name

BOX_NAME = "box"
RESERVED_NAMES = frozenset((BOX_NAME, "internet", "subnets"))
MAX_DEVICES = 65536
MAX_GROUPS = 32


class Contact(msgspec.Struct, frozen=True):
    """What the box last knew of a device's tunnel. Bytes count from the box's side."""

    endpoint: str | None = None
    dialled_address: str | None = None
    last_handshake: str | None = None
    received_bytes: int = 0
    sent_bytes: int = 0


class Device(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    public_key: bytes | None
    """WireGuard's. None for a Wavry user with no tunnel."""
    address: IPv4Address
    address6: IPv6Address | None
    member: str | None = None
    groups: tuple[str, ...] = ()
    routes: tuple[Network, ...] = ()
    full_tunnel: bool | None = None
    preshared_key: bytes | None = None
    keepalive_seconds: int = 0
    contact: Contact = Contact()
    wavry_id: str | None = None
    """None for a stock client."""
    sbrp_key: str | None = None
    """Set for a machine that finds its own paths to others like it."""
    banned: bool = False
    gated: bool = False
    attester: str | None = None
    quarantined: bool = False
    """By the epoch in force. The reconciler sets it, and the database knows nothing of it."""
    invite_id: str | None = None
    id: int = 0
    created_at: str = ""

    @property
    def addresses(self) -> list[IPv4Address | IPv6Address]:
        return [self.address, self.address6] if self.address6 else [self.address]

    @property
    def networks(self) -> list[Network]:
        """Its addresses alone. `ip_network` would print each, and parse it again."""
        own: list[Network] = [IPv4Network(int(self.address))]
        return [*own, IPv6Network(int(self.address6))] if self.address6 else own

    @property
    def is_cut_off(self) -> bool:
        return self.banned or self.quarantined

    @property
    def signer(self) -> str | None:
        """The key whose benchmarks count for it."""
        return self.attester or self.wavry_id

    @property
    def tunnel_key(self) -> bytes | None:
        """Its WireGuard key, while it may have the network."""
        return None if self.is_cut_off else self.public_key

    def __repr__(self) -> str:
        return f"<device {self.name}>"


def refuse_if_quarantined(device: Device | None) -> None:
    """`retry_after` tells a client that this may pass."""
    if device and device.quarantined:
        raise RefusedError(
            f"{device.name} is quarantined until it passes its checks; `beam status` there says why",
            "forbidden",
            quarantined=True,
            retry_after=2,
        )


def normalise_groups(typed_names: Iterable[str]) -> tuple[str, ...]:
    groups = {normalise_name(group, "group") for group in typed_names}
    if len(groups) > MAX_GROUPS:
        raise RefusedError(f"a device can be in at most {MAX_GROUPS} groups; name fewer")
    return tuple(sorted(groups))


def name_is_taken(db: Database, name: str) -> bool:
    return name in RESERVED_NAMES or bool(
        db.execute("SELECT 1 FROM device WHERE name = ?", [name]).fetchone()
    )


def refuse_taken_name(db: Database, name: str) -> None:
    if name == BOX_NAME:
        raise RefusedError(f"'{BOX_NAME}' is the name of the box itself; choose another")
    if name in RESERVED_NAMES:
        raise RefusedError(f"'{name}' has a meaning of its own in the policy; choose another name")
    if name_is_taken(db, name):
        raise RefusedError(f"a device named {name} exists already; choose another name, or remove that one")


def key_holder(db: Database, public_key: bytes) -> str | None:
    row = db.execute(
        "SELECT name FROM device WHERE public_key = :key UNION SELECT :box FROM box WHERE public_key = :key",
        {"key": encode_key(public_key), "box": BOX_NAME},
    ).fetchone()
    return str(row[0]) if row else None


def insert_device(db: Database, files: Secrets, device: Device) -> int:
    """Its name, member and groups may be as a person typed them."""
    name, key = normalise_name(device.name, "device"), device.public_key
    refuse_taken_name(db, name)
    if key and (holder := key_holder(db, key)):
        raise RefusedError(f"that public key is in use by {holder}; each device needs a key of its own")
    if db.table("device").count >= MAX_DEVICES:
        raise RefusedError(f"the box has its limit of {MAX_DEVICES} devices; remove one first")
    [device_id] = db.execute(
        "INSERT INTO device (name, member_id, public_key, address, address6, full_tunnel,"
        " sealed_preshared_key, keepalive_seconds, invite_id, gated, attester)"
        " VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) RETURNING id",
        [
            name,
            find_or_add_member(db, device.member),
            key and encode_key(key),
            str(device.address),
            device.address6 and str(device.address6),
            device.full_tunnel,
            device.preshared_key and key and files.seal(device.preshared_key, key),
            device.keepalive_seconds,
            device.invite_id,
            device.gated,
            device.attester,
        ],
    ).fetchone()
    given_away = "device_name = ? AND device_id IS NULL AND invite_id IS NOT ?"
    db.execute(f"DELETE FROM place WHERE {given_away}", [name, device.invite_id])  # noqa: S608 - fixed text
    set_groups(db, device_id, device.groups)
    routes = [(device_id, str(route)) for route in device.routes]
    db.conn.executemany("INSERT INTO device_route VALUES (?, ?, 1, 1)", routes)
    save_contacts(db, [(device_id, device.contact)])
    return int(device_id)


def set_groups(db: Database, device_id: int, typed_names: Iterable[str]) -> None:
    db.execute("DELETE FROM device_group WHERE device_id = ?", [device_id])
    rows = [(device_id, each) for each in normalise_groups(typed_names)]
    db.conn.executemany("INSERT INTO device_group VALUES (?, ?)", rows)
    # Or its holder could get the old groups back, by adding it again.
    names = " ".join(name for _, name in rows)
    db.execute("UPDATE place SET group_names = ? WHERE device_id = ?", [names, device_id])


def find_device(db: Database, typed_name: str) -> int:
    name = normalise_name(typed_name, "device")
    if not (row := db.execute("SELECT id FROM device WHERE name = ?", [name]).fetchone()):
        raise RefusedError(
            f"there is no device named {name}; `beamd device list` shows the names", "not_found"
        )
    return int(row[0])


def revoke_made_by(db: Database, device_id: int) -> None:
    """Its invites, passkeys and unused places: whoever holds it would keep its rights through any."""
    db.execute("UPDATE invite SET revoked = 1 WHERE maker_id = ?", [device_id])
    db.execute("DELETE FROM passkey WHERE maker_id = ?", [device_id])
    db.execute("DELETE FROM place WHERE maker_id = ? AND device_id IS NULL", [device_id])


def delete_device(db: Database, device_id: int) -> None:
    """A lost phone has the cookie of the page that added it, and a ban must outlast the removal."""
    for account_id, is_banned in db.execute(
        "SELECT account_id, banned FROM place JOIN device ON device.id = device_id JOIN devices USING (name)"
        " WHERE device_id = ?",
        [device_id],
    ).fetchall():
        db.execute("DELETE FROM account_session WHERE account_id = ?", [account_id])
        db.execute("DELETE FROM account WHERE id = ? AND ?", [account_id, is_banned])
    revoke_made_by(db, device_id)
    db.table("device").delete(device_id)


def save_contacts(db: Database, contacts: Iterable[tuple[int, Contact]]) -> None:
    """A device that has been removed meanwhile is passed over."""
    db.conn.executemany(
        "INSERT OR REPLACE INTO device_contact SELECT id, ?, ?, ?, ?, ? FROM device WHERE id = ?",
        [(*msgspec.structs.astuple(contact), device_id) for device_id, contact in contacts],
    )


def _from_row(row: dict[str, Any], files: Secrets) -> Device:
    public_key = row["public_key"] and decode_key(row["public_key"], f"the stored key of {row['name']}")
    sealed = row["sealed_preshared_key"]
    return Device(
        id=row["id"],
        name=row["name"],
        public_key=public_key,
        address=IPv4Address(row["address"]),
        address6=row["address6"] and IPv6Address(row["address6"]),
        member=row["member"],
        groups=tuple(sorted((row["group_names"] or "").split())),
        routes=tuple(map(ip_network, sorted((row["routes"] or "").split()))),
        full_tunnel=None if row["full_tunnel"] is None else bool(row["full_tunnel"]),
        preshared_key=sealed and files.unseal(sealed, public_key),
        keepalive_seconds=row["keepalive_seconds"],
        contact=msgspec.convert(row, Contact) if row["device_id"] else Contact(),
        wavry_id=row["wavry_id"],
        sbrp_key=row["sbrp_key"],
        banned=bool(row["banned"]),
        gated=bool(row["gated"]),
        attester=row["attester"],
        invite_id=row["invite_id"],
        created_at=row["created_at"],
    )


_SELECT = """
    SELECT device.*, device_contact.*, shown.member, shown.wavry_id, shown.banned,
        shown.group_names, shown.routes
    FROM device JOIN devices AS shown USING (name) LEFT JOIN device_contact ON device_id = device.id
"""
_AMONG = "WHERE device.id IN (SELECT value FROM json_each(?))"


def read_devices(db: Database, files: Secrets, ids: Collection[int] | None = None) -> list[Device]:
    """Those of `ids` that exist, or all."""
    rows = db.query(_SELECT) if ids is None else db.query(_SELECT + _AMONG, [json.dumps(list(ids))])
    try:
        return [_from_row(row, files) for row in rows]
    except ValueError as error:
        raise BeamError(f"a device's row in the database is damaged: {error}; mend it with sqlite3") from None
