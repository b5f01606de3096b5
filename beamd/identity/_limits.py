"""The one rate limiter for every route. Never waits, and takes the time as an argument."""

import enum
import math
from collections.abc import Hashable

from beamd._errors import RefusedError
from beamd._expiring import Expiring
from beamd._ratelimit import RateLimiter, address_key
from beamd.wire._addresses import Address, Network, is_within, plain_address

REMEMBERED = 16384
"""Keys per budget. The one that was quiet longest is forgotten first."""


class Budget(enum.Enum):
    """A rate per second, a burst, and the words for going over it."""

    REQUESTS = (30, 120, "requests from this address")
    PUBLIC = (30, 30, "requests for tokens from this address")
    CHALLENGES = (1, 60, "challenges asked from this address")
    WRONG_KEYS = (1 / 30, 10, "wrong admin keys from this address")
    JOINS = (10, 200, "tries of this invite")
    CALLS = (10, 50, "requests from this identity")
    SEATS = (1 / 2, 30, "registrations from this address")
    MATCHES = (1 / 2, 30, "matches and connections by this seat or member")
    HEARTBEATS = (1, 60, "heartbeats from this peer")
    CHANGES = (1 / 2, 30, "changes and connections by this identity")


def client_address(peer: Address, forwarded_for: list[str], proxies: tuple[Network, ...]) -> Address:
    """Each proxy appends whom it heard from, so only the entries after the last stranger are true."""
    for entry in reversed(",".join(forwarded_for).split(",")):
        if not is_within(peer, proxies):
            break
        text = entry.strip()
        try:  # some proxies add the port
            bare = text[1:].partition("]")[0] if text.startswith("[") else text
            peer = plain_address(bare.partition(":")[0] if bare.count(":") == 1 else bare)
        except ValueError:
            break
    return peer


class Limits:
    def __init__(self) -> None:
        self._buckets = {
            budget: RateLimiter(budget.value[0], budget.value[1], REMEMBERED) for budget in Budget
        }

    @staticmethod
    def _key(spender: Hashable) -> Hashable:
        return address_key(spender.packed) if isinstance(spender, Address) else spender

    def check(self, budget: Budget, spender: Hashable, now: float) -> None:
        """Raise if the budget is used up. Spends nothing."""
        if wait := math.ceil(self._buckets[budget].wait(self._key(spender), now)):
            raise RefusedError(f"too many {budget.value[2]}; wait {wait} s", "rate_limited", retry_after=wait)

    def spend(self, budget: Budget, spender: Hashable, now: float) -> None:
        if not self._buckets[budget].allow(self._key(spender), now):
            self.check(budget, spender, now)


class Lockout:
    """Freebird's: five wrong admin keys in five minutes shut an address out of /admin for fifteen."""

    _FAILURES, _WINDOW, _SECONDS = 5, 300, 900

    def __init__(self) -> None:
        self._failures = Expiring[bytes, list[float]](self._WINDOW, REMEMBERED)
        self._locked_until = Expiring[bytes, float](self._SECONDS, REMEMBERED)

    def check(self, address: Address, now: float) -> None:
        if until := self._locked_until.get(address_key(address.packed), now):
            wait = math.ceil(until - now)
            raise RefusedError(
                f"too many wrong admin keys from this address; wait {wait} s",
                "rate_limited",
                retry_after=wait,
            )

    def note_failure(self, address: Address, now: float) -> None:
        key = address_key(address.packed)
        recent = [at for at in self._failures.get(key, now) or () if at > now - self._WINDOW]
        self._failures.put(key, [*recent, now], now)
        if len(recent) + 1 >= self._FAILURES:
            self._locked_until.put(key, now + self._SECONDS, now)
