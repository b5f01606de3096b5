"""Devices' SBRP listeners, which that protocol calls daemons, as the database holds them."""

from typing import NamedTuple

from sqlite_utils import Database

from beamd._errors import RefusedError

MAX_LISTENERS = 65536


class Listener(NamedTuple):
    device_id: int
    label: str
    """A TCP port's number, or a name."""
    public_key: str
    key_digest: str


def save_listener(db: Database, listener: Listener, per_device: int) -> None:
    delete_listener(db, listener.device_id, listener.label)
    if db.table("listener").count_where("device_id = ?", [listener.device_id]) >= per_device:
        raise RefusedError(
            f"this device has its limit of {per_device} daemons; delete one first", "forbidden"
        )
    if db.table("listener").count >= MAX_LISTENERS:
        raise RefusedError(f"the box has its limit of {MAX_LISTENERS} daemons; delete one first", "forbidden")
    db.execute(
        "INSERT INTO listener (device_id, label, public_key, key_digest) VALUES (?, ?, ?, ?)", listener
    )


def delete_listener(db: Database, device_id: int, label: str) -> None:
    db.execute("DELETE FROM listener WHERE device_id = ? AND label = ?", [device_id, label])


def read_listeners(db: Database) -> list[Listener]:
    return [
        Listener(*row) for row in db.execute("SELECT device_id, label, public_key, key_digest FROM listener")
    ]
