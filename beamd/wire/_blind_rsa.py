"""RSABSSA-SHA384-PSS-Deterministic, from RFC 9474. Everything blocks."""

import hashlib
import os
import secrets
from collections.abc import Sequence
from typing import Self

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from beamd.native import _blinding

VARIANT = "RSABSSA-SHA384-PSS-Deterministic"
_HASH_SIZE = 48
_PSS = padding.PSS(padding.MGF1(hashes.SHA384()), _HASH_SIZE)
# RSASSA-PSS with its parameters. The key's id is a hash of these very bytes, and libraries write others.
_ALGORITHM = bytes.fromhex(
    "303d06092a864886f70d01010a3030a00d300b0609608648016503040202"
    "a11a301806092a864886f70d010108300b0609608648016503040202a203020130"
)
_HEAD_SIZE = len(_ALGORITHM) + 9


def _encoded(message: bytes, bits: int, salt: bytes) -> bytes:
    """EMSA-PSS-ENCODE of RFC 8017, which no library offers without the signing."""
    digest = hashlib.sha384(bytes(8) + hashlib.sha384(message).digest() + salt).digest()
    size = (bits + 7) // 8 - _HASH_SIZE - 1
    mask = b"".join(hashlib.sha384(digest + n.to_bytes(4)).digest() for n in range(size // _HASH_SIZE + 1))
    masked = int.from_bytes(mask[:size]) ^ int.from_bytes(b"\1" + salt)
    return (masked % (1 << bits - 8 * (_HASH_SIZE + 1))).to_bytes(size) + digest + b"\xbc"


class PublicKey:
    def __init__(self, key: rsa.RSAPublicKey) -> None:
        self._key, self._numbers = key, key.public_numbers()
        self.bits, self.size = key.key_size, (key.key_size + 7) // 8
        self._modulus = self._numbers.n.to_bytes(self.size)
        inner = key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.PKCS1)
        body = _ALGORITHM + b"\x03\x82" + (1 + len(inner)).to_bytes(2) + b"\0" + inner
        self.spki = b"\x30\x82" + len(body).to_bytes(2) + body
        self.id = hashlib.sha256(self.spki).digest()

    @classmethod
    def parse(cls, spki: bytes) -> Self:
        """Raises ValueError. A key has one spelling, and so one id."""
        try:
            key = serialization.load_der_public_key(spki[_HEAD_SIZE:])
        except (ValueError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, rsa.RSAPublicKey) or (parsed := cls(key)).spki != spki:
            raise ValueError("it is not an RSASSA-PSS key with SHA-384")
        if not (2048 <= parsed.bits <= 4096 and parsed._numbers.e in (3, 65537) and parsed._numbers.n % 2):
            raise ValueError("its size or exponent is not one that is allowed")
        return parsed

    def holds(self, number: bytes) -> bool:
        """Whether it is the one spelling of a number below the modulus."""
        return len(number) == self.size and number < self._modulus

    def verifies(self, message: bytes, signature: bytes) -> bool:
        try:
            self._key.verify(signature, message, _PSS, hashes.SHA384())
        except (InvalidSignature, ValueError):
            return False
        return self.holds(signature)

    def random_factor(self) -> bytes:
        return (1 + secrets.randbelow(self._numbers.n - 1)).to_bytes(self.size)

    def blind(self, message: bytes, factor: bytes, salt: bytes | None = None) -> bytes:
        encoded = _encoded(message, self.bits - 1, os.urandom(_HASH_SIZE) if salt is None else salt)
        return _blinding.rsa_blind(self._modulus, self._numbers.e, encoded.rjust(self.size, b"\0"), factor)

    def unblind(self, blind_signature: bytes, factor: bytes) -> bytes:
        return _blinding.rsa_unblind(self._modulus, blind_signature, factor)


def generate_key() -> tuple[bytes, PublicKey]:
    """The private half is DER."""
    key = rsa.generate_private_key(65537, 2048)
    forms = serialization.Encoding.DER, serialization.PrivateFormat.TraditionalOpenSSL
    return key.private_bytes(*forms, serialization.NoEncryption()), PublicKey(key.public_key())


class Signer:
    def __init__(self, der: bytes) -> None:
        self._key = _blinding.rsa_key(der)

    def sign(self, blinded: Sequence[bytes]) -> list[bytes]:
        """Raises ValueError, and gives nothing, unless each result checks."""
        signatures = _blinding.rsa_sign(self._key, b"".join(blinded))
        return [signatures[n * len(each) : (n + 1) * len(each)] for n, each in enumerate(blinded)]
