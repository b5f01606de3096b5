"""Binary values in JSON and in links: written as unpadded base64url, read in either alphabet."""

import base64
import re

from beamd._errors import RefusedError

_STRICT = re.compile("[A-Za-z0-9_-]*")


def encode_bytes(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def decode_bytes(text: str, what: str, size: int | None = None) -> bytes:
    """The error leaves `text` out, as it may be a secret."""
    bare = text.strip().rstrip("=")
    try:
        data = base64.b64decode(bare + "=" * (-len(bare) % 4), altchars=b"-_", validate=True)
    except ValueError:
        raise RefusedError(f"{what} is not base64; check that it was copied whole") from None
    if size is not None and len(data) != size:
        raise RefusedError(f"{what} has {len(data)} bytes, not {size}; check that it was copied whole")
    return data


def decode_strictly(text: str, what: str) -> bytes:
    """For Freebird, which allows only the form that we write."""
    if len(text) % 4 == 1 or not _STRICT.fullmatch(text):
        raise RefusedError(f"{what} is not base64url without padding; check how it was encoded")
    return base64.urlsafe_b64decode(text + "==")
