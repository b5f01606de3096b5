"""What a satellite keeps in beamd's state directory. Everything blocks."""

import contextlib
from pathlib import Path
from typing import Self

from beamd._errors import BeamError
from beamd._files import sync_directory, write_file, write_json
from beamd.client._stored import Versioned, make_key, read_key, read_line, read_versioned
from beamd.wire._leases import RELAY, ROLES

FORMAT = 2
_ATTACHMENT, _KEY, _ATTACHING = "satellite.json", "satellite.key", "attaching"


class Attachment(Versioned, omit_defaults=True):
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
    attachment = read_versioned(path, Attachment, FORMAT, "beamd", "run `beamd detach`")
    if attachment.role not in ROLES:
        raise BeamError(f"{path} names no role that beamd knows; mend it, or run `beamd detach`")
    return attachment


def is_attached(directory: Path) -> bool:
    return (directory / _ATTACHMENT).exists()


def save_attachment(directory: Path, attachment: Attachment) -> None:
    write_json(directory / _ATTACHMENT, attachment)
    (directory / _ATTACHING).unlink(missing_ok=True)


def read_seed(directory: Path) -> bytes:
    return read_key(directory / _KEY)


def seed_for_attaching(directory: Path, root_key: str) -> bytes:
    """An unfinished attempt's key is used again for the same box alone, which may have admitted it."""
    with contextlib.suppress(BeamError):
        if read_line(directory / _ATTACHING) == root_key:
            return read_seed(directory)
    forget_attachment(directory)
    make_key(directory / _KEY)
    write_file(directory / _ATTACHING, root_key.encode())
    return read_seed(directory)


def forget_attachment(directory: Path) -> None:
    for name in (_ATTACHMENT, _ATTACHING, _KEY):
        (directory / name).unlink(missing_ok=True)
    sync_directory(directory)
