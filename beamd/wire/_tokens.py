"""The bytes of Freebird's V4 private tokens and V5 public passes, and of its proof of work."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

from beamd._errors import RefusedError
from beamd.wire._base64 import decode_strictly, encode_bytes

NONCE_SIZE = 32
_MAX_PRIVATE, _MAX_SIGNATURE = 512, 512


def _counted(*texts: str) -> bytes:
    """Raises ValueError unless each has 1 to 255 bytes."""
    if not all(texts):
        raise ValueError("an id is empty")
    return b"".join(bytes([len(data)]) + data for data in map(str.encode, texts))


def scope_digest(verifier_id: str, audience: str) -> bytes:
    return hashlib.sha256(b"freebird:scope:v4" + _counted(verifier_id, audience)).digest()


def key_fingerprint(public_point: bytes) -> str:
    return encode_bytes(hashlib.sha256(b"freebird:issuer:pk:" + public_point).digest())[:24]


class PrivateToken(NamedTuple):
    """V4. Only a holder of the issuer's secret can check it."""

    nonce: bytes
    scope: bytes
    kid: str
    issuer_id: str
    authenticator: bytes = b""

    @property
    def message(self) -> bytes:
        return (
            b"freebird:private-token-input:v4" + _counted(self.issuer_id, self.kid) + self.nonce + self.scope
        )

    def pack(self) -> bytes:
        return b"\4" + self.nonce + self.scope + _counted(self.kid, self.issuer_id) + self.authenticator

    def nullifier(self, verifier_id: str, audience: str) -> bytes:
        names = _counted(verifier_id, audience, self.issuer_id, self.kid)
        return hashlib.sha256(
            b"freebird:nullifier:v4" + names + self.nonce + self.scope + self.authenticator
        ).digest()


class PublicPass(NamedTuple):
    """V5. Anyone can check it."""

    nonce: bytes
    key_id: bytes
    issuer_id: str
    signature: bytes = b""

    @property
    def _common(self) -> bytes:
        return self.nonce + self.key_id + _counted(self.issuer_id)

    @property
    def message(self) -> bytes:
        return hashlib.sha384(b"freebird:public-bearer-pass:v5\0\5" + self._common).digest()

    def pack(self) -> bytes:
        return b"\5" + self._common + len(self.signature).to_bytes(2) + self.signature

    def nullifier(self) -> bytes:
        return hashlib.sha256(b"freebird:nullifier:v5" + self._common + self.signature).digest()


def _text_at(data: bytes, start: int) -> tuple[str, int]:
    end = start + 1 + data[start]
    if not start + 1 < end <= len(data):
        raise ValueError
    return data[start + 1 : end].decode(), end


def parse_token(text: str) -> PrivateToken | PublicPass:
    data = decode_strictly(text, "the token")
    if data[:1] not in (b"\4", b"\5"):
        raise RefusedError("the token is of neither version 4 nor 5; check that it was copied whole")
    try:
        first, end = _text_at(data, 65)
        if data[0] == 4:
            issuer_id, end = _text_at(data, end)
            if len(data) == end + 32 <= _MAX_PRIVATE:
                return PrivateToken(data[1:33], data[33:65], first, issuer_id, data[end:])
        elif 0 < int.from_bytes(data[end : end + 2]) == len(data) - end - 2 <= _MAX_SIGNATURE:
            return PublicPass(data[1:33], data[33:65], first, data[end + 2 :])
    except (IndexError, ValueError):
        pass
    raise RefusedError(f"the token is not laid out as version {data[0]} is; check that it was copied whole")


def work_binding(issuer_id: str, elements: Sequence[str], *, is_public: bool, is_batch: bool) -> str:
    """The `input` that ties a proof of work to one request."""
    start = f"freebird:{'public-' * is_public}issue{'-batch' * is_batch}:v1:{issuer_id}"
    if not is_batch:
        return f"{start}:{elements[0]}"
    digest = hashlib.sha256(
        b"".join(len(each).to_bytes(8, "little") + each for each in map(str.encode, elements))
    )
    return f"{start}:{len(elements)}:{encode_bytes(digest.digest()[:16])}"


def work_hash(text: str, nonce: int, timestamp: int) -> bytes:
    return hashlib.sha256(
        text.encode() + nonce.to_bytes(8, "little") + timestamp.to_bytes(8, "little")
    ).digest()


def is_enough_work(digest: bytes, difficulty: int) -> bool:
    return not int.from_bytes(digest) >> 256 - difficulty
