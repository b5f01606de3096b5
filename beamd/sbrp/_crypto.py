"""The handshake, the keys that it yields, and the encryption of Data frames. No I/O."""

import hashlib
import hmac

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from beamd.sbrp._errors import SbrpError
from beamd.wire._sbrp_frames import MAX_PAYLOAD
from beamd.wire._signing import sign, verifies, verify_key_of

_NONCE, _TAG = 12, 16
MAX_PLAINTEXT = MAX_PAYLOAD - _NONCE - _TAG
_LAST_NUMBER = 2**64 - 2
_TO_DAEMON, _TO_CLIENT = (1).to_bytes(4), (2).to_bytes(4)


def public_key(identity_seed: bytes) -> bytes:
    """The Ed25519 public key of a daemon's 32-byte secret."""
    return verify_key_of(identity_seed)


def fingerprint(key: bytes) -> str:
    """The form in which people compare public keys."""
    return "SHA256:" + hashlib.sha256(key).digest().hex(":").upper()


def key_changed(daemon_id: str, pinned: bytes, offered: bytes) -> SbrpError:
    return SbrpError(
        "identity_key_changed",
        f"the key of {daemon_id} has changed from {fingerprint(pinned)} to {fingerprint(offered)}",
    )


class ReplayWindow:
    def __init__(self, size: int = 128) -> None:
        self._size, self._highest, self._seen = size, -1, 0

    def is_fresh(self, number: int) -> bool:
        age = self._highest - number
        return age < 0 or (age < self._size and not self._seen >> age & 1)

    def record(self, number: int) -> None:
        if number > self._highest:
            step = min(number - self._highest, self._size)
            self._highest, self._seen = number, self._seen << step & (1 << self._size) - 1
        self._seen |= 1 << self._highest - number


class Cipher:
    """One end's two directions."""

    def __init__(self, secret: bytes, transcript_hash: bytes, *, is_client: bool) -> None:
        keys = HKDF(SHA256(), 64, transcript_hash, b"sbrp-session-keys").derive(secret)
        ways = (ChaCha20Poly1305(keys[:32]), _TO_DAEMON), (ChaCha20Poly1305(keys[32:]), _TO_CLIENT)
        (self._sealer, self._outward), (self._opener, self._inward) = ways if is_client else ways[::-1]
        self.transcript_hash, self.next_number = transcript_hash, 0
        self._window = ReplayWindow()

    def seal(self, plaintext: bytes) -> bytes:
        if len(plaintext) > MAX_PLAINTEXT:
            raise ValueError(f"a message holds at most {MAX_PLAINTEXT} bytes, not {len(plaintext)}")
        if self.next_number > _LAST_NUMBER:
            raise SbrpError("sequence_error", "the session has used up its numbers; begin a new one")
        nonce = self._outward + self.next_number.to_bytes(8)
        self.next_number += 1
        return nonce + self._sealer.encrypt(nonce, plaintext, None)

    def open(self, payload: bytes | memoryview) -> bytes:
        """Only a message that verifies moves the window."""
        if len(payload) < _NONCE + _TAG:
            raise SbrpError("malformed_frame")
        nonce = bytes(payload[:_NONCE])
        if nonce[:4] != self._inward:
            raise SbrpError("decrypt_failed")
        if not self._window.is_fresh(number := int.from_bytes(nonce[4:])):
            raise SbrpError("sequence_error")
        try:
            plaintext = self._opener.decrypt(nonce, payload[_NONCE:], None)
        except InvalidTag:
            raise SbrpError("decrypt_failed") from None
        self._window.record(number)
        return plaintext


def _digest(context: bytes, daemon_id: str, *parts: bytes) -> bytes:
    return hashlib.sha256(b"".join((context, daemon_id.encode(), *parts))).digest()


def _exchange(ours: X25519PrivateKey, theirs: bytes) -> bytes:
    try:
        return ours.exchange(X25519PublicKey.from_public_bytes(theirs))
    except ValueError:  # a low-order key, which gives an all-zero secret
        raise SbrpError("handshake_failed") from None


def answer_init(
    daemon_id: str, identity_seed: bytes, init: bytes, ephemeral: X25519PrivateKey
) -> tuple[bytes, Cipher]:
    """The payload of HandshakeAccept, and the daemon's cipher."""
    if len(init) != 32:
        raise SbrpError("malformed_frame")
    secret, ours = _exchange(ephemeral, init), ephemeral.public_key().public_bytes_raw()
    signature = sign(identity_seed, _digest(b"sbrp-v1-handshake", daemon_id, init, ours))
    transcript_hash = _digest(b"sbrp-v1-transcript", daemon_id, init, ours, signature)
    return public_key(identity_seed) + ours + signature, Cipher(secret, transcript_hash, is_client=False)


def check_accept(
    daemon_id: str, pinned: bytes | None, accept: bytes, ephemeral: X25519PrivateKey
) -> tuple[bytes, Cipher]:
    """The daemon's identity key, now proven, and the client's cipher."""
    if len(accept) != 128:
        raise SbrpError("malformed_frame")
    identity, theirs, signature = accept[:32], accept[32:64], accept[64:]
    if pinned is not None and not hmac.compare_digest(pinned, identity):
        raise key_changed(daemon_id, pinned, identity)
    ours = ephemeral.public_key().public_bytes_raw()
    if not verifies(identity, _digest(b"sbrp-v1-handshake", daemon_id, ours, theirs), signature):
        raise SbrpError("handshake_failed")
    transcript_hash = _digest(b"sbrp-v1-transcript", daemon_id, ours, theirs, signature)
    return identity, Cipher(_exchange(ephemeral, theirs), transcript_hash, is_client=True)
