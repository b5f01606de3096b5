"""One peer's path, kept up by a task that runs only while there is traffic for it."""

import logging
import math
import os
from collections.abc import Callable

import trio

from beamd.client._broker import Broker
from beamd.client._course import Course, Rank
from beamd.client._piping import Caller
from beamd.client._surroundings import Surroundings
from beamd.wire._leases import Offer
from beamd.wire._sbrp_api import TUNNEL, daemon_id_of
from beamd.wireguard._constants import NO_KEY
from beamd.wireguard._loop import now
from beamd.wireguard._peer import Peer

_log = logging.getLogger(__name__)

_IDLE_SECONDS, _DIRECT_IDLE_SECONDS = 120, 600
_URGENT_SECONDS, _URGENT_GAP, _WATCHFUL_GAP = 5, 0.1, 1
_MEASURE_SECONDS = 5


class Peering:
    """The box's has no `wavry_id`. It needs no session, and never rests."""

    def __init__(
        self,
        around: Surroundings,
        peer: Peer,
        name: str,
        wavry_id: str | None,
        sbrp_key: bytes,
        start: Callable[["Peering"], None],
        *,
        is_gated: bool = False,
    ) -> None:
        self.name, self.is_awake = name, False
        self.is_gated = is_gated
        """Whether either of two machines is."""
        self._pair_key: bytes | None = None
        self.on_path: Callable[[], None] = lambda: None
        """Called when another path has been found to work."""
        self.course = Course(around.interface.device, peer, self.wake)
        self.broker = Broker(around, self.course, wavry_id, self.nudge) if wavry_id else None
        self.caller = Caller(around, self.course, daemon_id_of(name, TUNNEL), sbrp_key, self.nudge)
        self._around, self._start = around, start
        self._sleep, self._life = trio.CancelScope(), trio.CancelScope()
        self._wanted_at, self._is_closed, self._last_rank = -math.inf, False, Rank.RELAY
        self._was_direct = False

    @property
    def is_current(self) -> bool:
        return not self._is_closed and self._around.interface.device.has(self.course.peer)

    def apply_key(self) -> None:
        """A gated pair that lacks the epoch's key has one that nobody knows, so no handshake succeeds."""
        key = self._pair_key or (os.urandom(len(NO_KEY)) if self.is_gated else NO_KEY)
        self._around.interface.device.renew_preshared_key(self.course.peer, key, now())

    def set_pair_key(self, key: bytes | None) -> None:
        """A key matters only at a handshake, so taking it away ends the sessions too."""
        self._pair_key = key
        if self.is_current:
            self.apply_key()
            if key is None:
                self._around.interface.device.protocol.erase_keys(self.course.peer)
            self._around.interface.wake()

    def nudge(self) -> None:
        self._sleep.cancel()

    def wake(self) -> None:
        self.nudge()
        if not (self.is_awake or self._is_closed):
            self.is_awake, self._wanted_at, self._life = True, now(), trio.CancelScope()
            self._start(self)

    def close(self) -> None:
        """It touches its peer no more, so that may be removed at once."""
        self._is_closed, self.is_awake = True, False
        self._life.cancel()
        if self.broker:
            self.broker.close()

    def hurry(self) -> None:
        """Something that kept a path from working may have been mended."""
        if self.broker:
            self.broker.hurry()
        self.caller.hurry()
        self.course.search(now())
        self.nudge()

    def moved(self) -> None:
        """Connections from our old address would hang, and not fail."""
        self.caller.hang_up()
        if self.is_current:
            self.course.unpin_sources()

    def take_offer(self, offer: Offer) -> None:
        if self.broker:
            self.broker.take_offer(offer, now())
            self.nudge()
            if self.broker.offer:
                self.wake()

    async def measure(self) -> None:
        """Return once the path in use has answered a new probe, or after a while without one."""
        self._wanted_at = asked_at = now()
        self.wake()
        if self.course.chosen:
            self.course.chosen.probed_at = -math.inf
        with trio.move_on_after(_MEASURE_SECONDS):
            while not (self.course.chosen and self.course.chosen.answered_at > asked_at):  # noqa: ASYNC110
                await trio.sleep(0.01)

    def describe(self) -> tuple[str, str, float | None]:
        """The path, its reason and its round trip. With no round trip, the path is only the likeliest."""
        route, broker = self.course.chosen, self.broker
        if not (self.is_awake and route and route.answers):
            rank = Rank.WEBSOCKET if self._around.is_udp_blocked else self._last_rank
            cause = self.caller.problem or (broker and broker.problem)
            if self.is_gated and not self._pair_key:
                cause = "one of the two is gated, and the box has given no key for this epoch"
            reason = f"no path answers{f': {cause}' if cause else ' yet'}"
            return rank.word, reason if self.is_awake else "idle; a path is found when there is traffic", None
        if route.rank < Rank.RELAY:
            where = "on the same network, " if route.rank == Rank.LAN else ""
            reason = f"it answers {where}at {route.path.endpoint}"
        elif route.rank == Rank.RELAY:
            reason = f"no direct path answers, so the UDP relay at {route.path.endpoint} carries it"
        elif not broker or self._around.is_udp_blocked:
            reason = "UDP does not reach the box, so its HTTPS port carries it"
        elif not broker.leg:
            reason = f"no direct path answers, and {broker.problem or 'there is no UDP relay to be had'}"
        else:
            reason = "it answers neither directly nor by the UDP relay"
        return route.rank.word, reason, route.round_trip

    def _should_rest(self, at: float) -> bool:
        course = self.course
        if not self.broker:
            return False
        if self._was_direct and not self._around.is_box_reachable:
            # Once lapsed, it could not be punched again.
            return not course.is_sound(at) and at - course.troubled_since > _DIRECT_IDLE_SECONDS
        # A half idle path is not mended, or each end, as it rested, would be woken by the other.
        is_whole = course.is_sound(at) and self.broker.offer
        patience = _DIRECT_IDLE_SECONDS if course.is_direct(at) else _IDLE_SECONDS / (1 if is_whole else 2)
        return at - max(course.last_used, self._wanted_at) >= patience

    def _tick(self, at: float, nursery: trio.Nursery) -> float | None:
        """Returns when the next is due, or None to rest."""
        course, broker = self.course, self.broker
        due = course.tick(at)
        if self._should_rest(at):
            return None
        due = min(due, broker.tick(at, nursery) if broker else math.inf)
        self.caller.tick(at, nursery)
        self._around.interface.wake_for_timers()
        if at - course.troubled_since < _URGENT_SECONDS:
            return min(due, at + _URGENT_GAP)
        is_settled = course.is_direct(at) and not self.caller.is_open and not (broker and broker.offer)
        return due if is_settled else min(due, at + _WATCHFUL_GAP)

    async def _look_after(self, nursery: trio.Nursery) -> None:
        reported = None
        while self.is_current:
            self._sleep = trio.CancelScope()
            if (due := self._tick(now(), nursery)) is None:
                return
            if (route := self.course.chosen) and route.answers and route is not reported:
                is_routine = not self.broker and reported is None and route.rank < Rank.RELAY
                reported, self._last_rank = route, route.rank
                self._was_direct |= route.rank < Rank.RELAY
                self.on_path()
                level = logging.DEBUG if is_routine else logging.INFO
                _log.log(level, "the path to %s is %s: %s", self.name, *self.describe()[:2])
            with self._sleep:
                await trio.sleep(max(0, due - now()))

    async def run(self) -> None:
        with self._life:
            async with trio.open_nursery() as nursery:
                await self._look_after(nursery)
                nursery.cancel_scope.cancel()
            if self.is_current:
                self.course.rest()
                self.is_awake = self._was_direct = False
                self.caller.hurry()
                if self.broker:
                    self.broker.hurry()
                    await self.broker.end()
