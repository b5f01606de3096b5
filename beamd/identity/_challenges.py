"""Challenges that await a signature. Never waits, and takes the time as an argument.

Anyone may ask for a challenge for any id, and the answer does not say which one it signs. So an id
has several, none is ever displaced, and the answer is tried against each.
"""

import os
from collections import deque
from typing import Generic, NamedTuple, TypeVar

from beamd._errors import RefusedError
from beamd.wire._base64 import decode_bytes
from beamd.wire._signing import verifies

_T = TypeVar("_T")

LIFETIME = 60
_DISTINCT = 8
_SHARED_FOR = 10
_MAX_PER_ID = _DISTINCT + LIFETIME // _SHARED_FOR + 1


class _Pending(NamedTuple, Generic[_T]):
    challenge: bytes
    issued_at: float
    request: _T


class Challenges(Generic[_T]):
    """Each is tied to the request that asked for it, so a signature approves that request alone.

    An id may end in @ and more, to have places of its own.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._by_id: dict[str, list[_Pending[_T]]] = {}
        self._by_age: deque[tuple[str, _Pending[_T]]] = deque()

    def _forget(self, wavry_id: str, pending: _Pending[_T]) -> None:
        if rest := [each for each in self._by_id.pop(wavry_id, ()) if each is not pending]:
            self._by_id[wavry_id] = rest

    def _live(self, wavry_id: str, now: float) -> list[_Pending[_T]]:
        while self._by_age and now - self._by_age[0][1].issued_at >= LIFETIME:
            self._forget(*self._by_age.popleft())
        return self._by_id.get(wavry_id, [])

    def issue(self, wavry_id: str, request: _T, now: float) -> bytes:
        live = self._live(wavry_id, now)
        # Past a few, those who ask the same share a young one: a flood cannot use up an id's places.
        if len(live) >= _DISTINCT:
            for pending in reversed(live):
                if pending.request == request and now - pending.issued_at < _SHARED_FOR:
                    return pending.challenge
        if len(live) >= _MAX_PER_ID or len(self._by_age) >= self._size:
            raise RefusedError(
                "too many challenges are waiting; try again in a minute", "rate_limited", retry_after=LIFETIME
            )
        pending = _Pending(os.urandom(32), now, request)
        self._by_id[wavry_id] = [*live, pending]
        self._by_age.append((wavry_id, pending))
        return pending.challenge

    def has(self, wavry_id: str, now: float) -> bool:
        return bool(self._live(wavry_id, now))

    def take(self, wavry_id: str, signature: bytes, now: float) -> _T | None:
        """The request whose challenge was signed. A wrong signature spends nothing."""
        key = decode_bytes(wavry_id.partition("@")[0], "wavry_id")
        for pending in reversed(self._live(wavry_id, now)):
            if verifies(key, pending.challenge, signature):
                self._forget(wavry_id, pending)
                return pending.request
        return None


def answered(wavry_id: str, signature: bytes, now: float, *pools: Challenges[_T]) -> _T:
    for pool in pools:
        if (request := pool.take(wavry_id, signature, now)) is not None:
            return request
    if any(pool.has(wavry_id, now) for pool in pools):
        raise RefusedError(
            "the signature fits no waiting challenge; sign its 32 decoded bytes with this id's key",
            "invalid_signature",
        )
    raise RefusedError(
        f"no challenge is waiting, as each is good once and for {LIFETIME} s; ask for a new one",
        "challenge_expired",
    )
