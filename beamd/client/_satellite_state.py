"""What a satellite keeps in beamd's state directory. Everything blocks."""

import contextlib
import os
from pathlib import Path
from typing import Self

import msgspec

from beamd._errors import BeamError
from beamd._files import sync_directory, write_file
from beamd._text import read_bytes
from beamd.wire._keys import decode_key, encode_key
from beamd.wire._leases import RELAY, ROLES

FORMAT = 2
_ATTACHMENT, _KEY, _ATTACHING = "satellite.json", "satellite.key", "attaching"


class Attachment(msgspec.Struct, omit_defaults=True):
    format: int
    host: str
    port: int
    root_key: str
    role: str = RELAY

    @classmethod
    def of(cls, host: str, port: int, root_key: str, role: str) -> Self:
        """A release that knows only format 1 can still be a relay."""
        return cls(1 if role == RELAY else FORMAT, host, port, root_key, role)


def read_attachment(directory: Path) -> Attachment | None:
    if not (path := directory / _ATTACHMENT).exists():
        return None
    try:
        attachment = msgspec.json.decode(read_bytes(path, 1 << 20), type=Attachment)
    except ValueError as error:
        raise BeamError(f"{path} is damaged ({error}); mend it, or run `beamd detach`") from None
    if attachment.format > FORMAT:
        raise BeamError(f"{path} has format {attachment.format}, from a newer beamd; upgrade beamd")
    if attachment.role not in ROLES:
        raise BeamError(f"{path} names no role that beamd knows; mend it, or run `beamd detach`")
    return attachment


def is_attached(directory: Path) -> bool:
    return (directory / _ATTACHMENT).exists()


def save_attachment(directory: Path, attachment: Attachment) -> None:
    write_file(directory / _ATTACHMENT, msgspec.json.format(msgspec.json.encode(attachment)) + b"\n")
    (directory / _ATTACHING).unlink(missing_ok=True)


def read_seed(directory: Path) -> bytes:
    return decode_key(read_bytes(directory / _KEY, 1 << 20).decode(errors="replace"), str(directory / _KEY))


def seed_for_attaching(directory: Path, root_key: str) -> bytes:
    """An unfinished attempt's key is used again for the same box alone, which may have admitted it."""
    with contextlib.suppress(BeamError):
        if read_bytes(directory / _ATTACHING, 1 << 20).decode(errors="replace") == root_key:
            return read_seed(directory)
    forget_attachment(directory)
    write_file(directory / _KEY, f"{encode_key(os.urandom(32))}\n".encode())
    write_file(directory / _ATTACHING, root_key.encode())
    return read_seed(directory)


def forget_attachment(directory: Path) -> None:
    for name in (_ATTACHMENT, _ATTACHING, _KEY):
        (directory / name).unlink(missing_ok=True)
    sync_directory(directory)
