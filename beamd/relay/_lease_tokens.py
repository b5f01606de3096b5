"""Leases as PASETO v4.public."""

import functools
from collections.abc import Iterable

import msgspec
import pyseto

from beamd.wire._leases import ISSUER, LeaseClaims


def sign_lease(claims: LeaseClaims, seed: bytes) -> str:
    # As bytes, since pyseto would write and demand times as text, and Wavry's are numbers.
    return pyseto.encode(
        pyseto.Key.from_asymmetric_key_params(4, d=seed), msgspec.json.encode(claims)
    ).decode()


@functools.lru_cache(maxsize=32)
def _verifier(key: bytes) -> pyseto.KeyInterface:
    return pyseto.Key.from_asymmetric_key_params(4, x=key)


def open_lease(token: bytes, keys: Iterable[bytes]) -> LeaseClaims | None:
    """None unless one of the keys signed it. Its times are the caller's to check."""
    for key in keys if token.startswith(b"v4.public.") else ():
        try:
            payload = pyseto.decode(_verifier(key), token).payload
            assert isinstance(payload, bytes)
            claims = msgspec.json.decode(payload, type=LeaseClaims)
        except (ValueError, pyseto.PysetoError):
            continue
        return claims if claims.iss == ISSUER else None
    return None
