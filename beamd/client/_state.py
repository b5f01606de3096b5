"""What a machine keeps in its state directory. Everything blocks."""

import contextlib
import os
import shutil
from pathlib import Path
from typing import Annotated, NamedTuple, Self

import msgspec

from beamd._errors import BeamError
from beamd._files import sync_directory, write_file, write_json
from beamd._text import read_json_if_sound
from beamd.client._stored import Versioned, make_key, read_key, read_line, read_versioned
from beamd.wire._addresses import overlap, parse_network
from beamd.wire._network import Update, Wishes

FORMAT = 1
_MEMBERSHIP, _MEMORY, _IN_USE = "device.json", "network.json", "interface"
PINS, WALLET, EXIT = "pins", "wallet", "exit"
_KEY_FILES = ("identity.key", "wireguard.key")


def state_directory() -> Path:
    return Path(os.environ.get("BEAM_STATE_DIR") or "/var/lib/beam").absolute()


class Keys(NamedTuple):
    """They are made here and never leave."""

    identity: bytes
    wireguard: bytes

    @classmethod
    def read(cls, directory: Path) -> Self:
        return cls(*(read_key(directory / name) for name in _KEY_FILES))

    @classmethod
    def make(cls, directory: Path) -> Self:
        for name in _KEY_FILES:
            make_key(directory / name)
        return cls.read(directory)

    def __repr__(self) -> str:
        return "<private keys>"


class Check(msgspec.Struct, frozen=True):
    """A command that prints scores. Times are in seconds; with no `every`, the box sets the pace."""

    command: str
    every: Annotated[int, msgspec.Meta(ge=1)] | None = None
    time_limit: Annotated[int, msgspec.Meta(ge=1)] = 20


class Membership(Versioned):
    host: str
    port: int
    root_key: str
    name: str
    wishes: Wishes = Wishes()
    check: Check | None = None


class Memory(msgspec.Struct):
    """What the box last said, so that the tunnel comes up while its HTTPS port is out of reach.

    With the same `port` as before, `direct` finds machines again while the box is down.
    """

    address: str
    network: Update
    port: int = 0
    direct: dict[str, str] = {}


def _find_membership(directory: Path) -> Membership | None:
    path = directory / _MEMBERSHIP
    try:
        if not path.exists():
            return None
    except PermissionError:
        raise BeamError(
            f"no permission to read {directory}; run this with sudo, or set BEAM_STATE_DIR to a directory "
            "of your own and join from there"
        ) from None
    return read_versioned(path, Membership, FORMAT, "beam", "run `beam leave --force`")


def read_membership(directory: Path) -> Membership:
    if not (membership := _find_membership(directory)):
        raise BeamError("this machine has not joined a network; run `beam join LINK` with an invite")
    return membership


def refuse_if_joined(directory: Path) -> None:
    if joined := _find_membership(directory):
        raise BeamError(f"this machine is {joined.name} on {joined.host} already; run `beam leave` first")


def save_membership(directory: Path, membership: Membership) -> None:
    write_json(directory / _MEMBERSHIP, membership)


def read_memory(directory: Path) -> Memory | None:
    return read_json_if_sound(directory / _MEMORY, Memory, 64 << 20)


def check_offers(directory: Path, wishes: Wishes) -> None:
    """Refuse now what the box would refuse at each connection."""
    place = memory.network.place if (memory := read_memory(directory)) else None
    for subnet in map(parse_network, place.addresses if place else ()):
        for offer in map(parse_network, wishes.routes):
            if overlap(offer, subnet):
                raise BeamError(f"{offer} overlaps the devices' own network {subnet}; name another")


def save_memory(directory: Path, memory: Memory) -> None:
    write_file(directory / _MEMORY, msgspec.json.encode(memory))


def note_interface_in_use(directory: Path, name: str | None) -> None:
    """So that what a crash leaves behind can be found. A full disk must not keep the tunnel down."""
    with contextlib.suppress(OSError):
        (directory / _IN_USE).unlink(missing_ok=True)
        if name:
            (directory / _IN_USE).write_text(name)


def read_interface_in_use(directory: Path) -> str | None:
    path = directory / _IN_USE
    return path.read_text(errors="replace") if path.exists() else None


def keys_for_joining(directory: Path, root_key: str) -> Keys:
    """An unfinished join's keys are used again for the same box, which may have admitted them already.

    No other box ever sees them: it could pass on a challenge, and log in to the first with the answer.
    """
    marker = directory / "joining"
    with contextlib.suppress(BeamError):
        if read_line(marker) == root_key:
            return Keys.read(directory)
    forget(directory)
    keys = Keys.make(directory)
    write_file(marker, root_key.encode())
    return keys


def forget(directory: Path) -> None:
    for name in (_MEMBERSHIP, "joining", _MEMORY, *_KEY_FILES):
        (directory / name).unlink(missing_ok=True)
    for name in (PINS, WALLET, EXIT):
        shutil.rmtree(directory / name, ignore_errors=True)
    sync_directory(directory)
