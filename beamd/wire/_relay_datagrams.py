"""The UDP relay's datagrams, but for FORWARD, which the packet loop alone touches."""

import enum
import struct
from typing import NamedTuple

_HEADER = struct.Struct(">2sBB16s")
_MAGIC = b"\x57\x01"
_PRESENT = struct.Struct(">BH")
_ACK = struct.Struct(">QII")
COOKIE_SIZE, _SIGNATURE_SIZE = 16, 64
ROLES = ("client", "server")
_PURPOSE = b"beamd.relay-proof.v1\0"


class Kind(enum.IntEnum):
    PRESENT = 1
    ACK = 2
    REJECT = 3
    RENEW = 4
    CHALLENGE = 5
    """Ours: a cookie, for the presenter to sign."""


class Rejection(enum.IntEnum):
    EXPIRED = 1
    INVALID_SIGNATURE = 2
    WRONG_RELAY = 3
    SESSION_FULL = 4
    BANNED = 5
    RATE_LIMITED = 6


class Datagram(NamedTuple):
    kind: int
    session: bytes
    body: bytes

    @classmethod
    def parse(cls, data: bytes) -> "Datagram":
        """The packet loop has checked its size and magic."""
        _, kind, _, session = _HEADER.unpack_from(data)
        return cls(kind, session, data[_HEADER.size :])

    def pack(self) -> bytes:
        return _HEADER.pack(_MAGIC, self.kind, 0, self.session) + self.body


class Presentation(NamedTuple):
    """The body of PRESENT and RENEW. The proof follows the token, where a plain relay ignores it."""

    role: int
    token: bytes
    cookie: bytes = b""
    signature: bytes = b""

    @classmethod
    def parse(cls, body: bytes) -> "Presentation | None":
        if len(body) < _PRESENT.size:
            return None
        role, length = _PRESENT.unpack_from(body)
        token, proof = body[_PRESENT.size :][:length], body[_PRESENT.size + length :]
        if role >= len(ROLES) or len(token) < length:
            return None
        has_proof = len(proof) == COOKIE_SIZE + _SIGNATURE_SIZE
        return cls(role, token, *((proof[:COOKIE_SIZE], proof[COOKIE_SIZE:]) if has_proof else ()))

    def pack(self) -> bytes:
        return _PRESENT.pack(self.role, len(self.token)) + self.token + self.cookie + self.signature


def proof_message(relay_id: str, session: bytes, role: int, cookie: bytes) -> bytes:
    """What the holder's login key signs. It is never 32 bytes, so it is no answer to a challenge."""
    return _PURPOSE + relay_id.encode() + session + bytes([role]) + cookie


def pack_ack(expires_at: int, soft_mbps: int, hard_mbps: int) -> bytes:
    return _ACK.pack(expires_at * 1000, soft_mbps * 1000, hard_mbps * 1000)
