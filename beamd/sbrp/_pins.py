"""The identity keys that this machine has accepted."""

import hashlib
import os
from pathlib import Path

from beamd._errors import BeamError
from beamd._files import write_file
from beamd._text import read_bytes
from beamd.wire._base64 import decode_bytes, encode_bytes


class Pins:
    """One file per daemon id in `directory`, which is made when first needed. Its methods block."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self._directory = Path(directory)

    def _path(self, daemon_id: str) -> Path:
        return self._directory / hashlib.sha256(daemon_id.encode()).hexdigest()

    def get(self, daemon_id: str) -> bytes | None:
        """A damaged pin raises, since ignoring it would accept any key."""
        if not (path := self._path(daemon_id)).exists():
            return None
        return decode_bytes(read_bytes(path, 1 << 20).decode(errors="replace"), f"the pin in {path}", 32)

    def set(self, daemon_id: str, key: bytes) -> None:
        """Pin a key in advance, or approve a changed one."""
        if len(key) != 32:
            raise ValueError(f"an identity key has 32 bytes, not {len(key)}")
        try:
            self._directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise BeamError(f"cannot make {self._directory}: {error.strerror}; check its parent") from None
        write_file(self._path(daemon_id), f"{encode_bytes(key)}\n".encode())
