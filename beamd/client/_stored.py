"""The kinds of file that both a machine and a satellite keep. Everything blocks."""

import os
from pathlib import Path
from typing import TypeVar

import msgspec

from beamd._errors import BeamError
from beamd._files import write_file
from beamd._text import read_bytes
from beamd.wire._keys import KEY_SIZE, decode_key, encode_key


class Versioned(msgspec.Struct):
    format: int


_T = TypeVar("_T", bound=Versioned)


def read_versioned(
    path: Path, kind: type[_T], newest: int, program: str, remedy: str, limit: int = 1 << 20
) -> _T:
    """The format is read first and alone, as a newer one may have any other fields."""
    data = read_bytes(path, limit)
    try:
        if (version := msgspec.json.decode(data, type=Versioned).format) > newest:
            raise BeamError(
                f"{path} has format {version}, from a newer {program} than this one; upgrade {program}"
            )
        return msgspec.json.decode(data, type=kind)
    except ValueError as error:
        raise BeamError(f"{path} is damaged ({error}); mend it, or {remedy}") from None


def read_line(path: Path) -> str:
    return read_bytes(path, 1 << 20).decode(errors="replace")


def read_key(path: Path) -> bytes:
    return decode_key(read_line(path), str(path))


def make_key(path: Path) -> None:
    write_file(path, f"{encode_key(os.urandom(KEY_SIZE))}\n".encode())
