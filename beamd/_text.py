"""Reads the text files that people write, however their editor saved them."""

import codecs
import tomllib
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from beamd._errors import BeamError

_T = TypeVar("_T")

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Our formats are mostly ASCII, which in UTF-16 leaves every other byte zero.
    if data[1::2].count(0) > len(data) // 4:
        return "utf-16-le"
    return "utf-16-be" if data[::2].count(0) > len(data) // 4 else "utf-8"


def decode_text(data: bytes) -> str:
    """Bytes of some legacy code page become U+FFFD: harmless in a comment, refused in a value."""
    text = data.decode(_encoding(data), errors="replace").replace("\ufeff", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def printable(text: str) -> str:
    """Someone else's words, made safe for a terminal or a line of the log."""
    return text if text.isprintable() else "".join(each if each.isprintable() else " " for each in text)


def parse_toml(text: str, name: object) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = str(error).replace("end of document", f"the end, line {len(text.splitlines())}")
        raise BeamError(
            f'{name} is not valid TOML: {cause}; write key = "text", with plain quotes and spaces'
        ) from None


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise BeamError(f"cannot read {path}: {error.strerror}; check the path, or use sudo") from None
    if len(data) > limit:
        raise BeamError(f"{path} is larger than {limit >> 20} MiB; check that it is the right file")
    return data


def read_json_if_sound(path: Path, kind: type[_T], limit: int) -> _T | None:
    """For a file of our own that can be done without."""
    try:
        return msgspec.json.decode(read_bytes(path, limit), type=kind)
    except (BeamError, ValueError):
        return None


def with_article(noun: str) -> str:
    return f"{'an' if noun[0] in 'aeiou' else 'a'} {noun}"
