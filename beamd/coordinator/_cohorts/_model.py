"""Peers, cohorts, and the exits and forwarders that carry them. Times are Unix seconds."""

import hashlib
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from beamd.wire._bibeam import SILENCE_SECONDS
from beamd.wire._leases import ExitOffer

_NUMBERS = range(2, 65535)
_ADDRESS_REST = 600  # replies to a seat that has gone must not reach its address's next holder
_ADDRESSES_PER_PEER = 4
_MAX_REVOKED = 16384


class Registration(NamedTuple):
    """What a peer's token says. `holder` is what counts once: a named peer's member, or the seat."""

    peer_id: str
    identity_key: str
    wireguard_key: bytes
    device: str | None
    holder: str
    expires_at: float

    @property
    def key(self) -> str:
        """An id is the peer's own choice, so it names nobody without the key."""
        return self.peer_id + self.identity_key


class Wish(NamedTuple):
    wireguard_key: bytes
    region: str | None
    hops: int


class Site(NamedTuple):
    """What a healthy exit or forwarder offers. A forwarder has no `offer`."""

    endpoint: str
    region: str | None
    capacity: int
    offer: ExitOffer | None
    own: bool = False

    @property
    def is_ipv6(self) -> bool:
        return self.endpoint.startswith("[")


@dataclass(slots=True, eq=False)
class Node:
    id: str
    relay_id: str
    site: Site
    next_cohort_id: str
    healthy: bool = True
    cohort: "Cohort | None" = None
    """The one that newcomers join."""
    peers: set["Peer"] = field(default_factory=set)
    revoked: deque["Admission"] = field(default_factory=lambda: deque(maxlen=_MAX_REVOKED))
    """Kept until they would have ended, in case it missed the word."""
    _addresses: dict[int, tuple[str, float]] = field(default_factory=dict)

    def has_room_for(self, peer: "Peer", promised: int = 0) -> bool:
        return peer in self.peers or len(self.peers) + promised < self.site.capacity

    def number_for(self, peer: "Peer", now: float, until: float) -> int | None:
        """Hashed, so that a peer keeps its address and its connections across a restart of the box."""
        claimant = f"{peer.registration.key} {self.id} {peer.failures % _ADDRESSES_PER_PEER}"
        first = int.from_bytes(hashlib.sha256(claimant.encode()).digest()[:8])
        for step in range(1024):
            number = _NUMBERS[(first + step) % len(_NUMBERS)]
            holder, held_until = self._addresses.get(number, (claimant, 0))
            if holder == claimant or held_until <= now:
                self._addresses[number] = claimant, max(held_until, until + _ADDRESS_REST)
                return number
        return None

    def forget_past(self, now: float) -> None:
        self._addresses = {number: held for number, held in self._addresses.items() if held[1] > now}
        self.revoked = deque((each for each in self.revoked if each.cohort.deadline > now), _MAX_REVOKED)


@dataclass(slots=True, eq=False)
class Cohort:
    id: str
    exit: Node
    began_at: float
    repool_at: int
    deadline: int
    members: set["Peer"] = field(default_factory=set)
    is_spent: bool = False

    def size(self, now: float) -> int:
        return len({each.registration.holder for each in self.members if each.is_riding(now)})


@dataclass(slots=True, eq=False)
class Admission:
    peer: "Peer"
    wish: Wish
    cohort: Cohort
    forwarders: list[Node]
    sites: list[Site]
    """Those of `path`, when it was made."""
    number: int
    serial: int
    chain_id: str | None
    bind_key: bytes | None
    is_current: bool = True
    """False once the peer has been told to match again."""
    answer: bytes = b""
    """Empty until its token has been signed."""

    @property
    def path(self) -> list[Node]:
        return [*self.forwarders, self.cohort.exit]


@dataclass(slots=True, eq=False)
class Peer:
    registration: Registration
    heard_at: float
    has_left: bool = False
    wish: Wish | None = None
    """Set while it waits."""
    admissions: list[Admission] = field(default_factory=list)
    """At most two, as a tunnel lasts while its successor is set up. The newest is last."""
    preferred: frozenset[Node] = frozenset()
    """The only exits that will do before `free_at`."""
    free_at: float = 0
    failures: int = 0
    may_keep_path: bool = True

    def is_present(self, now: float) -> bool:
        return not self.has_left and now - self.heard_at < SILENCE_SECONDS

    def is_riding(self, now: float) -> bool:
        """As far as the box knows, its latest tunnel works."""
        has_failed = self.wish is not None and not self.may_keep_path
        return self.is_present(now) and self.admissions[-1].is_current and not has_failed

    def admission_for(self, wish: Wish) -> Admission | None:
        latest = self.admissions[-1] if self.admissions else None
        return latest if latest and latest.is_current and latest.wish == wish else None
