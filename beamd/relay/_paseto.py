"""Leases and cohorts' tokens as PASETO v4.public."""

import functools
from collections.abc import Callable, Iterable
from typing import TypeVar

import msgspec
import pyseto

from beamd.wire._leases import ISSUER, LeaseClaims

_T = TypeVar("_T")


def signer(seed: bytes) -> Callable[[msgspec.Struct], str]:
    key = pyseto.Key.from_asymmetric_key_params(4, d=seed)
    # As bytes, since pyseto would write and demand times as text, and Wavry's are numbers.
    return lambda claims: pyseto.encode(key, msgspec.json.encode(claims)).decode()


@functools.lru_cache(maxsize=32)
def _verifier(key: bytes) -> pyseto.KeyInterface:
    return pyseto.Key.from_asymmetric_key_params(4, x=key)


def open_token(token: bytes, keys: Iterable[bytes], kind: type[_T]) -> _T | None:
    """None unless one of the keys signed it. Its times are the caller's to check."""
    for key in keys if token.startswith(b"v4.public.") else ():
        try:
            payload = pyseto.decode(_verifier(key), token).payload
            assert isinstance(payload, bytes)
            return msgspec.json.decode(payload, type=kind)
        except (ValueError, pyseto.PysetoError):
            continue
    return None


def open_lease(token: bytes, keys: Iterable[bytes]) -> LeaseClaims | None:
    claims = open_token(token, keys, LeaseClaims)
    return claims if claims and claims.iss == ISSUER else None
