"""Satellites of every role and their health, and the choice of a relay for a lease. Never waits."""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from beamd._errors import RefusedError
from beamd.wire._leases import HEARTBEAT_SECONDS, RELAY, TAKES_ORDERS, Orders, RelayRegistration, RelayReport

UNHEALTHY_SECONDS, REMOVED_SECONDS = 3 * HEARTBEAT_SECONDS, 300
_FAILURE_SECONDS, _MAX_FAILURES = 300, 8
_LOAD_PER_FAILURE = 0.25
_OWN_LOAD = 0.1  # the box has other work, so it yields to an attached relay that is about as free


@dataclass(slots=True, eq=False)
class Relay:
    registration: RelayRegistration
    heard_at: float
    role: str = RELAY
    own: bool = False
    banned: bool = False
    reported_sessions: int = 0
    reported_mbps: float = 0
    leases: dict[str, str] = field(default_factory=dict)
    """Each session's latest jti."""
    failures: dict[str, float] = field(default_factory=dict)
    """When each of its last few accusers spoke."""
    obey: Callable[[Orders], None] | None = None
    """Set while it follows orders."""

    @property
    def id(self) -> str:
        return self.registration.relay_id

    @property
    def sessions(self) -> int:
        return max(self.reported_sessions, len(self.leases))


def _distance(one: str | None, other: str | None) -> int:
    if one is None or other is None:
        return 2
    return 0 if one == other else 1 if one.partition("-")[0] == other.partition("-")[0] else 3


class RelayPool:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.relays: dict[str, Relay] = {}
        self._clock = clock

    def enter(self, registration: RelayRegistration, role: str = RELAY, *, is_heard: bool = True) -> Relay:
        """One that is only read from the database is unhealthy until its first heartbeat."""
        relay = self.relays.setdefault(registration.relay_id, Relay(registration, 0, role))
        relay.registration, relay.heard_at = (
            registration,
            self._clock() - (0 if is_heard else UNHEALTHY_SECONDS),
        )
        return relay

    def status(self, relay: Relay) -> str:
        silence = 0 if relay.own else self._clock() - relay.heard_at
        if relay.banned or silence >= REMOVED_SECONDS:
            return "banned" if relay.banned else "removed"
        is_deaf = TAKES_ORDERS in relay.registration.features and not relay.obey
        return "unhealthy" if silence >= UNHEALTHY_SECONDS or is_deaf else "healthy"

    def with_role(self, *roles: str) -> list[Relay]:
        return [each for each in self.relays.values() if each.role in roles]

    def count_healthy(self) -> int:
        return sum(map(self.is_healthy, self.with_role(RELAY)))

    def is_healthy(self, relay: Relay) -> bool:
        return self.relays.get(relay.id) is relay and self.status(relay) == "healthy"

    def require(self, relay_id: str) -> Relay:
        if not (relay := self.relays.get(relay_id)) or self.status(relay) == "removed":
            raise RefusedError(
                f"this relay left the pool after {REMOVED_SECONDS} s without a heartbeat; register again",
                "not_found",
            )
        return relay

    def heartbeat(self, relay_id: str, sessions: int, mbps: float) -> None:
        relay = self.require(relay_id)
        relay.heard_at, relay.reported_sessions, relay.reported_mbps = self._clock(), sessions, mbps

    def accuse(self, relay: Relay, accuser: str) -> None:
        """Each counts once, so that one member cannot drive the others off a relay."""
        relay.failures.pop(accuser, None)
        relay.failures[accuser] = self._clock()
        if len(relay.failures) > _MAX_FAILURES:
            del relay.failures[next(iter(relay.failures))]

    def _failures(self, relay: Relay) -> int:
        return sum(self._clock() - at < _FAILURE_SECONDS for at in relay.failures.values())

    def choose(self, region: str | None, failed: Collection[str], session_id: str = "") -> Relay:
        """`failed` are those that have failed this pair, oldest first. They come last, as a network that
        blocks UDP makes every relay fail. A full relay still has room for a session that is on it."""

        def cost(relay: Relay) -> tuple[int, float]:
            capacity = relay.registration.capacity
            load = max(relay.sessions / capacity.max_sessions, relay.reported_mbps / capacity.mbps)
            load += _LOAD_PER_FAILURE * self._failures(relay) + _OWN_LOAD * relay.own
            distance = _distance(region, relay.registration.region) if region else 0
            return (list(failed).index(relay.id) if relay.id in failed else -1), distance + min(load, 2)

        usable = [
            relay
            for relay in self.with_role(RELAY)
            if self.is_healthy(relay)
            and (relay.sessions < relay.registration.capacity.max_sessions or session_id in relay.leases)
        ]
        if not usable:
            raise RefusedError("no relay is healthy and has room; ask the admin", "no_relays_available")
        return min(usable, key=cost)

    def report(self, relay: Relay) -> RelayReport:
        known = relay.registration
        return RelayReport(
            relay.id,
            self.status(relay),
            relay.own,
            known.endpoints,
            known.region,
            known.asn,
            known.capacity,
            known.features,
            relay.sessions,
            self._failures(relay),
        )
