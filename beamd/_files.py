"""Files that are whole or absent, whenever the power fails."""

import os
import tempfile
from pathlib import Path

import msgspec

from beamd._errors import BeamError


def sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_file(path: Path, data: bytes, *, mode: int = 0o600, owner: tuple[int, int] | None = None) -> None:
    """Replace `path` durably. As root, give it to `owner`: a user and a group."""
    try:
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".draft-")
        try:
            with open(descriptor, "wb") as file:
                if owner and os.geteuid() == 0:
                    os.fchown(descriptor, *owner)
                os.fchmod(descriptor, mode)
                file.write(data)
                file.flush()
                os.fsync(descriptor)
            os.replace(draft, path)
        except OSError:
            os.unlink(draft)
            raise
        sync_directory(path.parent)
    except OSError as error:
        raise BeamError(
            f"cannot write {path}: {error.strerror}; check the directory, its permissions and its free space"
        ) from None


def write_json(path: Path, value: object) -> None:
    """Indented, for a file that people read."""
    write_file(path, msgspec.json.format(msgspec.json.encode(value)) + b"\n")
