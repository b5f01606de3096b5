"""The path of last resort: WireGuard's messages in SBRP frames, on the box's HTTPS port."""

import logging
import math
from collections.abc import Callable
from functools import partial

import trio

from beamd._backoff import Backoff
from beamd._errors import BeamError, cause_of
from beamd.client._course import Course, Rank
from beamd.client._sbrp import daemon_link, visit
from beamd.client._surroundings import Surroundings
from beamd.sbrp._daemon import Daemon
from beamd.sbrp._session import State
from beamd.wireguard._loop import now
from beamd.wireguard._path import Path
from beamd.wireguard._pipe import Pipe, open_pipe

_log = logging.getLogger(__name__)

_UDP_HEAD_START = 0.75
_SETTLED_SECONDS, _SILENT_SECONDS = 10, 12
_LONGEST_DELAY = 10
_LINGER_SECONDS, _DIALLING_SECONDS = 60, 3


class Caller:
    """Opens a pipe to one peer while nothing better answers."""

    def __init__(
        self, around: Surroundings, course: Course, daemon_id: str, key: bytes, on_news: Callable[[], None]
    ) -> None:
        self.problem: str | None = None
        self._around, self._course, self._on_news = around, course, on_news
        self._daemon_id, self._key = daemon_id, key
        self._call: trio.CancelScope | None = None
        self._pipe: Pipe | None = None
        self.hurry()

    @property
    def is_open(self) -> bool:
        return self._call is not None

    def hurry(self) -> None:
        self._may_call_at, self._backoff = -math.inf, Backoff(_LONGEST_DELAY)

    def hang_up(self) -> None:
        if self._call:
            self._call.cancel()

    def tick(self, at: float, nursery: trio.Nursery) -> None:
        course, chosen = self._course, self._course.chosen
        if course.is_sound(at):
            if chosen and chosen.rank < Rank.WEBSOCKET and at - course.chosen_at >= _SETTLED_SECONDS:
                self.hang_up()
        elif self._pipe:
            if at - max(self._pipe.last_received, course.troubled_since) >= _SILENT_SECONDS:
                self.hang_up()
        elif not self._call and at >= self._may_call_at:
            is_time = self._around.is_udp_blocked or at - course.troubled_since >= _UDP_HEAD_START
            if is_time and not course.has(Rank.WEBSOCKET, sound_at=at):
                self._call = trio.CancelScope()
                nursery.start_soon(self._carry, self._call)

    async def _carry(self, call: trio.CancelScope) -> None:
        began = now()
        try:
            with call, open_pipe(self._around.interface.device.engine) as pipe:
                async with visit(self._around.session, self._daemon_id, self._key) as state:
                    self._pipe, self.problem, pipe.last_received = pipe, None, now()
                    self._course.add(pipe.path)
                    self._on_news()
                    await pipe.carry(state)
        except BeamError as error:
            self.problem = cause_of(error)
        except OSError as error:  # out of descriptors
            self.problem = error.strerror
        finally:
            if self._pipe:
                self._course.remove(self._pipe.path)
            self._call = self._pipe = None
        self._may_call_at = now() + self._backoff.after(now() - began)
        self._on_news()


class Answerer:
    """Joins the relay as this machine's daemon when the box calls, and leaves when nobody needs it."""

    def __init__(
        self, around: Surroundings, daemon_id: str, seed: bytes, on_closed: Callable[[Path], None]
    ) -> None:
        self._daemon_id = daemon_id
        self._around, self._seed, self._on_closed = around, seed, on_closed
        self._daemon: Daemon | None = None
        self._called, self._called_at = trio.Event(), -math.inf

    def called(self) -> None:
        """The box calls only while it has no link from us, whatever we believe."""
        if now() - self._called_at > _DIALLING_SECONDS:
            self._called_at = now()
            self.redial()
        self._called.set()

    def redial(self) -> None:
        if self._daemon:
            self._daemon.redial()

    async def _carry(self, state: State) -> None:
        with open_pipe(self._around.interface.device.engine) as pipe:
            try:
                await pipe.carry(state)
            finally:
                self._on_closed(pipe.path)

    async def _linger(self, daemon: Daemon, scope: trio.CancelScope) -> None:
        while daemon.sessions or self._called.is_set():
            self._called = trio.Event()
            await trio.sleep(_LINGER_SECONDS)
        scope.cancel()

    async def _serve(self, daemon: Daemon, scope: trio.CancelScope) -> None:
        try:
            await daemon.run(partial(daemon_link, self._around.session, None))
        except BeamError as error:
            _log.warning("cannot join the box's WebSocket relay: %s", error, extra={"provoked": True})
        scope.cancel()

    async def run(self) -> None:
        while True:
            await self._called.wait()
            self._daemon = Daemon(self._daemon_id, self._seed, self._carry)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._linger, self._daemon, nursery.cancel_scope)
                nursery.start_soon(self._serve, self._daemon, nursery.cancel_scope)
            self._daemon = None
