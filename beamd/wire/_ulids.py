"""ULIDs: 48 bits of Unix milliseconds and 80 random ones, in Crockford's base32."""

import os
from typing import Annotated

import msgspec

_DIGITS = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
_TO_BASE_32 = str.maketrans(_DIGITS, "0123456789ABCDEFGHIJKLMNOPQRSTUV")

Ulid = Annotated[str, msgspec.Meta(pattern=r"^[0-7][0-9A-HJKMNP-TV-Za-hjkmnp-tv-z]{25}$(?!\n)")]


def format_ulid(packed: bytes) -> str:
    number = int.from_bytes(packed)
    return "".join(_DIGITS[number >> shift & 31] for shift in range(125, -1, -5))


def pack_ulid(text: str) -> bytes:
    """`text` has been checked as a Ulid."""
    return int(text.upper().translate(_TO_BASE_32), 32).to_bytes(16)


def new_ulid(unix_time: float) -> str:
    return format_ulid(int(unix_time * 1000).to_bytes(6) + os.urandom(10))


NO_ULID = format_ulid(bytes(16))
