"""An attester's Ed25519 keys, in the PEM files that OpenSSL writes."""

import os
from pathlib import Path

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from beamd._errors import BeamError
from beamd._text import decode_text, read_bytes
from beamd.wire._base64 import decode_bytes, encode_bytes

_MAX_SIZE = 1 << 20


def read_private_key(path: Path) -> Ed25519PrivateKey:
    from cryptography.hazmat.primitives.serialization import load_pem_private_key

    try:
        key = load_pem_private_key(decode_text(read_bytes(path, _MAX_SIZE)).encode(), None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PrivateKey):
        raise BeamError(
            f"{path} is not an unencrypted Ed25519 private key in PEM; "
            "make one with `openssl genpkey -algorithm ed25519`"
        )
    return key


def read_public_key(typed: str) -> str:
    """From its 32 bytes in base64, or the name of a PEM file."""
    from cryptography.hazmat.primitives.serialization import load_pem_public_key

    if not os.path.exists(typed):
        try:
            return encode_bytes(decode_bytes(typed, "the key", 32))
        except BeamError:
            raise BeamError(
                "the attester's key is neither a file nor 32 bytes in base64; check the path, or the copy"
            ) from None
    try:
        key = load_pem_public_key(decode_text(read_bytes(Path(typed), _MAX_SIZE)).encode())
    except (ValueError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, Ed25519PublicKey):
        raise BeamError(
            f"{typed} is not an Ed25519 public key in PEM; make one with `openssl pkey -in PRIVATE -pubout`"
        )
    return encode_bytes(key.public_bytes_raw())
