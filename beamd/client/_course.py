"""The choice of one peer's path, made from probes sent inside its WireGuard session.

Never waits, and takes the time as an argument. WireGuard's own timers take 15 s to notice a dead path,
and its roaming follows whichever copy of a packet comes last.
"""

import enum
import math
import secrets
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from ipaddress import ip_address

from beamd.native import _engine
from beamd.wire._addresses import PRIVATE_NETWORKS, is_within
from beamd.wireguard._device import Device
from beamd.wireguard._path import Path
from beamd.wireguard._peer import Peer

_SEARCH_GAPS = (0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.5, 0.5, 0.5, 1, 1, 2, 3, 5)
_BUSY_GAP, _IDLE_GAP, _RETRY_GAP, _LEISURELY_GAP = 1, 20, 0.3, 15
_BUSY_SECONDS = 5
_DOUBT_SECONDS, _DEAD_SECONDS = 1, 3
_MAX_LEARNED, _MAX_UNANSWERED = 6, 32


class Rank(enum.IntEnum):
    LAN = 0
    PUBLIC = 1
    RELAY = 2
    WEBSOCKET = 3

    @classmethod
    def of(cls, path: Path) -> "Rank":
        if path.lane:
            return cls.WEBSOCKET if path.is_pipe else cls.RELAY
        return cls.LAN if is_within(ip_address(path.host), PRIVATE_NETWORKS) else cls.PUBLIC

    @property
    def word(self) -> str:
        return "direct" if self < Rank.RELAY else self.name.lower()


@dataclass(slots=True, eq=False)
class Route:
    path: Path
    rank: Rank
    learned: bool
    """From where the peer's messages came, and not from the box."""
    answers: int = 0
    """Since it last failed."""
    tries: int = 0
    round_trip: float | None = None
    waiting_since: float = math.inf
    answered_at: float = -math.inf
    probed_at: float = -math.inf
    initiated_at: float = -math.inf
    unanswered: dict[int, float] = field(default_factory=dict)

    def patience(self, seconds: float) -> float:
        """Longer on a slow path, up to twice as long."""
        return seconds * min(2, max(1, 2 * (self.round_trip or 0)))

    def is_sound(self, now: float) -> bool:
        return self.answers > 0 and now - self.waiting_since < self.patience(_DOUBT_SECONDS)

    def try_afresh(self) -> None:
        self.tries, self.probed_at, self.initiated_at = 0, -math.inf, -math.inf

    def forget(self) -> None:
        self.answers, self.waiting_since = 0, math.inf
        self.unanswered.clear()
        self.try_afresh()


def _key(path: Path) -> object:
    return path.lane or path[:2]


class Course:
    """Only the chosen route and better ones are probed, until the chosen one is in doubt."""

    def __init__(self, device: Device, peer: Peer, on_news: Callable[[], None]) -> None:
        """`on_news` asks for a `tick`."""
        self.peer, self.chosen_at = peer, -math.inf
        self.chosen: Route | None = None
        self.last_used = self.troubled_since = -math.inf
        self.on_initiation: Callable[[], None] = lambda: None
        self._device, self._on_news = device, on_news
        self._routes: dict[object, Route] = {}
        self._eager_until = -math.inf
        device.steer(peer, self)

    def is_sound(self, now: float) -> bool:
        return self.chosen is not None and self.chosen.is_sound(now)

    def is_direct(self, now: float) -> bool:
        return self.chosen is not None and self.chosen.is_sound(now) and self.chosen.rank < Rank.RELAY

    def route(self, path: Path | None) -> Route | None:
        return self._routes.get(_key(path)) if path else None

    def has(self, rank: Rank, *, sound_at: float | None = None) -> bool:
        routes = (each for each in self._routes.values() if each.rank.word == rank.word)
        return any(sound_at is None or each.is_sound(sound_at) for each in routes)

    # The routes.

    def add(self, path: Path, *, learned: bool = False) -> Route:
        if not (route := self.route(path)):
            others = [each for each in self._routes.values() if each.learned and each is not self.chosen]
            if learned and len(others) >= _MAX_LEARNED:
                self.remove(others[0].path)
            route = self._routes[_key(path)] = Route(path, Rank.of(path), learned)
        return route

    def remove(self, path: Path) -> None:
        if self._routes.pop(_key(path), None) is self.chosen:
            self.chosen = None

    def set_direct(self, paths: Iterable[Path]) -> None:
        """A route that is no longer named stays for as long as it answers."""
        wanted = {_key(path): path for path in paths}
        for key, route in list(self._routes.items()):
            if route.rank < Rank.RELAY and key not in wanted:
                route.learned = True
                if not route.answers:
                    self.remove(route.path)
        for path in wanted.values():
            self.add(path).learned = False

    def search(self, now: float) -> None:
        """Something has changed, so try every route as if it were new."""
        for route in self._routes.values():
            route.try_afresh()
        self._eager_until = now + _BUSY_SECONDS

    def unpin_sources(self) -> None:
        for route in self._routes.values():
            route.path = route.path._replace(source=b"")
        self.apply()

    def apply(self) -> None:
        if self.chosen:
            self._device.engine.set_path(self.peer.id, self.chosen.path)

    def rest(self) -> None:
        """With no keys, the next packet is held until a handshake has shown a path that works."""
        self._device.protocol.erase_keys(self.peer)
        self._device.protocol.give_up(self.peer)
        self.peer.timers.reconfigured()
        for route in list(self._routes.values()):
            route.forget()
            if route.rank >= Rank.RELAY:
                self.remove(route.path)
        self.troubled_since = -math.inf

    # What the protocol reports.

    def _initiate_by(self, route: Route, now: float) -> None:
        if self.peer.initiation and now - route.initiated_at >= _BUSY_GAP:
            route.initiated_at = now
            self._device.protocol.send_initiation(self.peer, route.path, now)

    def initiation_made(self, now: float) -> None:
        for route in self._routes.values():
            route.initiated_at = -math.inf
            if route is self.chosen or not self.is_sound(now):
                self._initiate_by(route, now)
        self._on_news()

    def _heard_by(self, path: Path) -> Route | None:
        """A relay's route exists only once the relay has accepted our lease."""
        return self.route(path) if Rank.of(path) == Rank.RELAY else self.add(path, learned=True)

    def handshake_heard(self, path: Path, now: float, *, is_answer: bool) -> None:
        if not is_answer:
            self.on_initiation()
        if route := self._heard_by(path):
            if is_answer:
                route.answers, route.waiting_since = max(route.answers, 1), math.inf
                if route.round_trip is None and route.initiated_at > -math.inf:
                    route.round_trip = now - route.initiated_at
            if not self.is_sound(now):
                self._choose(route, now)
                self.search(now)
            elif self.chosen and route is not self.chosen and not is_answer:
                # It may have restarted elsewhere.
                almost_dead = now - self.chosen.patience(_DEAD_SECONDS) + _DOUBT_SECONDS
                self.chosen.waiting_since = min(self.chosen.waiting_since, almost_dead)
                self.search(now)
        self._on_news()

    def probe_heard(self, kind: int, token: int, path: Path, now: float) -> None:
        if kind == _engine.PROBE_PONG:
            if (route := self.route(path)) and (sent_at := route.unanswered.pop(token, None)) is not None:
                route.answers, route.tries, route.waiting_since = route.answers + 1, 0, math.inf
                route.round_trip, route.answered_at = now - sent_at, now
                self._on_news()
        elif (route := self._heard_by(path)) and not (route is self.chosen and route.answers):
            if not path.lane and not route.answers:
                route.path = path  # the peer's NAT expects the address of ours that it dialled
            for each in filter(None, (route, self.chosen)):  # the peer is looking, so it has a reason to
                if now - each.probed_at >= _RETRY_GAP:
                    each.probed_at = -math.inf
            self._on_news()

    def in_use(self, now: float) -> None:
        self._on_news()

    # Time.

    def _choose(self, route: Route, now: float) -> None:
        if route is not self.chosen:
            self.chosen, self.chosen_at, route.probed_at = route, now, -math.inf
            self._eager_until = now + _BUSY_SECONDS
        self.apply()

    def _reconsider(self, now: float) -> None:
        for route in self._routes.values():
            if route.answers and now - route.waiting_since >= route.patience(_DEAD_SECONDS):
                route.answers = route.tries = 0
        chosen = self.chosen if self.chosen and self.chosen.answers else None
        contenders = [
            each
            for each in self._routes.values()
            if each.is_sound(now) and (not chosen or (each.rank < chosen.rank and each.answers > 1))
        ]
        if contenders:
            self._choose(min(contenders, key=lambda each: each.rank), now)

    def _gap(self, route: Route, now: float, is_busy: bool) -> float:
        if not route.answers:
            if route.tries < len(_SEARCH_GAPS):
                return _SEARCH_GAPS[route.tries]
            return _LEISURELY_GAP if self.is_direct(now) else _SEARCH_GAPS[-1]
        if route.waiting_since < math.inf:
            return _RETRY_GAP
        if route is self.chosen:
            return _BUSY_GAP if is_busy else _IDLE_GAP
        return _SEARCH_GAPS[0] if route.answers == 1 else _BUSY_GAP

    def _probe(self, route: Route, now: float) -> None:
        route.tries, route.probed_at, route.waiting_since = (
            route.tries + 1,
            now,
            min(route.waiting_since, now),
        )
        route.unanswered[token := secrets.randbits(64)] = now
        if len(route.unanswered) > _MAX_UNANSWERED:
            del route.unanswered[next(iter(route.unanswered))]
        kind = _engine.PROBE_CLAIM if route is self.chosen and route.answers else _engine.PROBE_PING
        self._device.engine.send_probe(self.peer.id, route.path, kind, token, now)

    def tick(self, now: float) -> float:
        """Returns when the next is due."""
        self.last_used = self._device.engine.last_used(self.peer.id, now - _BUSY_SECONDS)
        self._reconsider(now)
        is_sound, due = self.is_sound(now), math.inf
        is_busy = now < max(self.last_used + _BUSY_SECONDS, self._eager_until)
        if is_sound or self.troubled_since == -math.inf:
            self.troubled_since = -math.inf if is_sound else now
        if not is_sound and now - self.troubled_since >= _DOUBT_SECONDS and not self.peer.initiation:
            self._device.initiate(self.peer, now)  # the peer may have lost the session that probes need
        for route in self._routes.values():
            if is_sound and self.chosen and route is not self.chosen and route.rank >= self.chosen.rank:
                route.forget()
                continue
            if now >= route.probed_at + self._gap(route, now, is_busy):
                self._probe(route, now)
                if not is_sound:
                    self._initiate_by(route, now)
            due = min(due, route.probed_at + self._gap(route, now, is_busy))
        return due
