"""Freebird's VOPRF on P-256, which is not RFC 9497's. Everything works on batches, and blocks."""

import hashlib
import os
from collections.abc import Sequence
from typing import NamedTuple

from beamd.native import _blinding

SUITE = "OPRF(P-256, SHA-256)-verifiable"
POINT_SIZE, _EXPANDED, _SCALAR = 33, 65, 32

_ORDER = bytes.fromhex("ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551")
_CONTEXT = b"freebird:v4"
_HASH_TAG = b"P256_XMD:SHA-256_SSWU_RO_" + _CONTEXT
_PROOF_TAG = b"DLEQ-P256-v1" + _CONTEXT
_GENERATOR = _blinding.multiply_base((1).to_bytes(_SCALAR))


class Element(NamedTuple):
    """A point that has been checked."""

    compressed: bytes
    expanded: bytes


def _items(joined: bytes, size: int) -> list[bytes]:
    return [joined[start : start + size] for start in range(0, len(joined), size)]


def is_scalar(data: bytes) -> bool:
    return len(data) == _SCALAR and bytes(_SCALAR) < data < _ORDER


def random_scalar() -> bytes:
    while not is_scalar(scalar := os.urandom(_SCALAR)):
        pass
    return scalar


def public_point(secret: bytes) -> bytes:
    return _blinding.multiply_base(secret)


def elements_of(points: Sequence[bytes]) -> list[Element | None]:
    """None for whatever is not a compressed point of the curve."""
    sized = (each if len(each) == POINT_SIZE else bytes(POINT_SIZE) for each in points)
    expanded = _items(_blinding.expand(b"".join(sized)), _EXPANDED)
    return [Element(*each) if each[1][0] else None for each in zip(points, expanded, strict=True)]


def _seeds(message: bytes) -> bytes:
    """RFC 9380's expand_message_xmd with SHA-256, for 96 bytes."""
    tag = _HASH_TAG + bytes([len(_HASH_TAG)])
    start = int.from_bytes(hashlib.sha256(bytes(64) + message + b"\0\x60\0" + tag).digest())
    blocks = [b""]
    for number in (b"\1", b"\2", b"\3"):
        blocks.append(
            hashlib.sha256((start ^ int.from_bytes(blocks[-1])).to_bytes(32) + number + tag).digest()
        )
    return b"".join(blocks)


def _hashed_times(scalars: bytes, messages: Sequence[bytes]) -> list[bytes]:
    points = _blinding.map_to_curve(b"".join(map(_seeds, messages)))
    return _items(_blinding.multiply(scalars, points), POINT_SIZE)


def _output(point: bytes) -> bytes:
    return hashlib.sha256(b"VOPRF-P256-SHA256:Finalize" + _CONTEXT + point).digest()


def _challenge(*points: bytes) -> bytes:
    digest = hashlib.sha256(len(_PROOF_TAG).to_bytes(4) + _PROOF_TAG + _GENERATOR + b"".join(points)).digest()
    return (int.from_bytes(digest) % int.from_bytes(_ORDER)).to_bytes(_SCALAR)


def blind(messages: Sequence[bytes], factors: Sequence[bytes]) -> list[bytes]:
    return _hashed_times(b"".join(factors), messages)


def evaluate(secret: bytes, public: bytes, blinded: Sequence[Element]) -> list[bytes]:
    """Each with its proof. A nonce that came twice would give the key away, so none can be passed in."""
    secrets, nonces = secret * len(blinded), b"".join(random_scalar() for _ in blinded)
    asked, points = [each.compressed for each in blinded], b"".join(each.expanded for each in blinded)
    answers = _items(_blinding.multiply(secrets, points), POINT_SIZE)
    commitments = (
        _items(each, POINT_SIZE)
        for each in (_blinding.multiply_base(nonces), _blinding.multiply(nonces, points))
    )
    challenges = [_challenge(public, *each) for each in zip(asked, answers, *commitments, strict=True)]
    responses = _items(_blinding.respond(nonces, b"".join(challenges), secrets), _SCALAR)
    return [b"\1" + b"".join(each) for each in zip(asked, answers, challenges, responses, strict=True)]


def finalise(public: bytes, blinded: bytes, factor: bytes, evaluation: bytes) -> bytes:
    """The authenticator. Raises ValueError unless it is proved that this key evaluated this element."""
    answer, challenge, response = evaluation[34:67], evaluation[67:99], evaluation[99:]
    generator, key, asked, answered = elements_of([_GENERATOR, public, blinded, answer])
    if not (
        evaluation[:34] == b"\1" + blinded
        and generator
        and key
        and asked
        and answered
        and is_scalar(response)
    ):
        raise ValueError("the evaluation is malformed, or is of another element")
    commitments = _blinding.difference(
        2 * response, generator.expanded + asked.expanded, 2 * challenge, key.expanded + answered.expanded
    )
    if _challenge(public, blinded, answer, commitments) != challenge:
        raise ValueError("the evaluation's proof does not verify")
    return _output(_blinding.multiply(_blinding.invert(factor), answered.expanded))


def authenticators(secrets: Sequence[bytes], messages: Sequence[bytes]) -> list[bytes]:
    """What `finalise` gives, computed by a holder of each one's key."""
    return list(map(_output, _hashed_times(b"".join(secrets), messages)))
