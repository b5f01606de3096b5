"""What `beam exit` keeps, in a folder of the state directory with a lock and a socket of its own. Blocks."""

import contextlib
from pathlib import Path

import msgspec

from beamd._errors import BeamError
from beamd._files import write_file
from beamd._text import read_json_if_sound
from beamd.client._state import EXIT
from beamd.host._tun import check_interface_name

_SEAT, _SWITCH = "seat.json", "switch"


class HeldSeat(msgspec.Struct):
    """`expires_at` is on the box's clock."""

    peer_id: str
    token: str
    expires_at: float


def folder_of(directory: Path) -> Path:
    return directory / EXIT


def read_seat(folder: Path) -> HeldSeat | None:
    """One that cannot be read costs a pass, and no more."""
    return read_json_if_sound(folder / _SEAT, HeldSeat, 1 << 20)


def save_seat(folder: Path, seat: HeldSeat | None) -> None:
    """A full disk must not keep the tunnel down."""
    with contextlib.suppress(BeamError, OSError):
        if seat:
            write_file(folder / _SEAT, msgspec.json.encode(seat))
        else:
            (folder / _SEAT).unlink(missing_ok=True)


def read_switch(folder: Path) -> str | None:
    """The interface for which a kill switch was raised, and has not been lifted."""
    path = folder / _SWITCH
    return check_interface_name(path.read_text(errors="replace")) if path.exists() else None


def note_switch(folder: Path, interface: str | None) -> None:
    if not interface:
        (folder / _SWITCH).unlink(missing_ok=True)
    elif read_switch(folder) != interface:
        write_file(folder / _SWITCH, interface.encode())
