"""What a seat says, beside WireGuard, to its exit and its first forwarder. Each starts as WireGuard's do."""

import enum
import hashlib
import hmac

from nacl.exceptions import CryptoError
from nacl.public import PrivateKey, PublicKey, SealedBox

TAG_SIZE = 16
_HEADER = 4


class Kind(enum.IntEnum):
    KNOCK = 0x20
    WELCOME = 0x21
    BIND = 0x30
    CHALLENGE = 0x31
    BOUND = 0x32

    @property
    def header(self) -> bytes:
        return self.to_bytes(_HEADER, "little")


def tag(key: bytes, data: bytes) -> bytes:
    return hashlib.blake2s(data, key=key, digest_size=TAG_SIZE).digest()


def _tagged(kind: Kind, key: bytes, body: bytes) -> bytes:
    return kind.header + body + tag(key, kind.header + body)


def has_tag(key: bytes, message: bytes) -> bool:
    return hmac.compare_digest(message[-TAG_SIZE:], tag(key, message[:-TAG_SIZE]))


def knock(door_key: bytes, token: bytes) -> bytes:
    """Sealed, as the token names the seat and its whole path. The tag spares the exit the cost of
    opening what comes from anyone who was never told its key."""
    return _tagged(Kind.KNOCK, door_key, SealedBox(PublicKey(door_key)).encrypt(token))


def open_knock(door: PrivateKey, message: bytes) -> bytes | None:
    try:
        return SealedBox(door).decrypt(message[_HEADER:-TAG_SIZE])
    except CryptoError:
        return None


def welcome(token: bytes) -> bytes:
    return Kind.WELCOME.header + tag(b"", token)


def bind(bind_key: bytes, cookie: bytes = bytes(TAG_SIZE)) -> bytes:
    return _tagged(Kind.BIND, bind_key, cookie)


def challenge(bind_key: bytes, cookie: bytes) -> bytes:
    return _tagged(Kind.CHALLENGE, bind_key, cookie)


def bound(bind_key: bytes, cookie: bytes) -> bytes:
    return _tagged(Kind.BOUND, bind_key, cookie)


def cookie_in(message: bytes) -> bytes:
    return message[_HEADER:-TAG_SIZE]
