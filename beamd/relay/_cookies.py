"""Proof that a sender receives at its address, with nothing kept for each sender."""

import hashlib
import hmac
import os

_SECONDS = 10


class Cookies:
    def __init__(self, size: int) -> None:
        self._secret, self._size = os.urandom(32), size

    def challenge(self, shown: bytes, now: float, *about: object) -> bytes:
        """The cookie to send, or nothing if `shown` is a recent one for the same `about`."""
        recent = [
            hashlib.blake2s(
                repr((now // _SECONDS - age, *about)).encode(), key=self._secret, digest_size=self._size
            ).digest()
            for age in (0, 1)
        ]
        return b"" if any(hmac.compare_digest(shown, each) for each in recent) else recent[0]
