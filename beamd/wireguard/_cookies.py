"""mac1, mac2 and cookies (paper, 5.3, 5.4.4 and 5.4.7), and when to demand them."""

import hmac
import math
import os

from nacl.bindings import (
    crypto_aead_xchacha20poly1305_ietf_decrypt,
    crypto_aead_xchacha20poly1305_ietf_encrypt,
)
from nacl.exceptions import CryptoError

from beamd._ratelimit import RateLimiter
from beamd.wireguard._constants import COOKIE_LIFETIME, REKEY_TIMEOUT
from beamd.wireguard._crypto import RejectedError, hash_, mac
from beamd.wireguard._messages import CookieReply
from beamd.wireguard._path import Path

_LABEL_MAC1 = b"mac1----"
_LABEL_COOKIE = b"cookie--"

LOADED_BACKLOG = 128
LOADED_RATE = 200
_STAYS_LOADED = 1


class Stamper:
    """Adds the two MACs to the messages that we send to one peer."""

    __slots__ = ("_cookie", "_cookie_until", "_last_mac1", "_remote")

    def __init__(self, remote: bytes) -> None:
        self._remote = remote
        self._last_mac1: bytes | None = None
        self._cookie = b""
        self._cookie_until = -math.inf

    def stamp(self, message: bytes, now: float) -> bytes:
        self._last_mac1 = mac(hash_(_LABEL_MAC1, self._remote), message)
        message += self._last_mac1
        return message + (mac(self._cookie, message) if now < self._cookie_until else bytes(16))

    def accept(self, reply: CookieReply, now: float) -> None:
        if self._last_mac1 is None:
            raise RejectedError("a second cookie for one message")
        try:
            self._cookie = crypto_aead_xchacha20poly1305_ietf_decrypt(
                reply.cookie, self._last_mac1, reply.nonce, hash_(_LABEL_COOKIE, self._remote)
            )
        except CryptoError:
            raise RejectedError("a forged cookie") from None
        self._cookie_until = now + COOKIE_LIFETIME - REKEY_TIMEOUT
        self._last_mac1 = None


class Gate:
    """Decides which initiations and responses are worth the cost of Diffie-Hellman."""

    def __init__(self, local: bytes) -> None:
        self.mac1_key = hash_(_LABEL_MAC1, local)
        """The packet loop checks mac1."""
        self._cookie_key = hash_(_LABEL_COOKIE, local)
        self._secret = b""
        self._secret_until = self._loaded_until = -math.inf
        self._everyone = RateLimiter(LOADED_RATE, LOADED_RATE, size=1)
        self._by_source = RateLimiter(20, 5, size=8192)

    def check(
        self, message: bytes, path: Path, source: bytes, backlog: int, now: float
    ) -> CookieReply | None:
        """None to go ahead; or the reply to send in place of an answer; or RejectedError.

        `source` is what the message counts against.
        """
        mac1, mac2 = message[-32:-16], message[-16:]
        # A stream that we only just keep up with builds no backlog, yet would take all our time.
        if not self._everyone.allow(None, now) or backlog >= LOADED_BACKLOG:
            self._loaded_until = now + _STAYS_LOADED
        if now >= self._loaded_until:
            return None
        if now >= self._secret_until:
            self._secret, self._secret_until = os.urandom(32), now + COOKIE_LIFETIME
        cookie = mac(self._secret, path.host + path.port.to_bytes(2))
        if not hmac.compare_digest(mac2, mac(cookie, message[:-16])):
            nonce = os.urandom(24)
            sealed = crypto_aead_xchacha20poly1305_ietf_encrypt(cookie, mac1, nonce, self._cookie_key)
            return CookieReply(int.from_bytes(message[4:8], "little"), nonce, sealed)
        if not self._by_source.allow(source, now):
            raise RejectedError("too many handshakes from one address")
        return None
