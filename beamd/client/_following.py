"""Keeps a WebSocket to the box open, and hands on each map that it pushes."""

import contextlib
from collections.abc import Callable

import msgspec
import trio
from trio_websocket import WebSocketConnection

from beamd._backoff import Backoff
from beamd._errors import BeamError, RefusedError, ungrouped
from beamd.client._session import Session, retry_after
from beamd.client._socket import push_socket
from beamd.client._view import Picture
from beamd.wire._network import EVENTS_PATH, Greeting, Update, Wishes

_LEAST_DELAY, _LONGEST_DELAY = 0.25, 20


class Follower:
    def __init__(
        self,
        session: Session,
        wishes: Wishes,
        sbrp_key: str,
        on_open: Callable[[], None],
        on_map: Callable[[Update], None],
        on_notice: Callable[[Update], None],
        on_failure: Callable[[BeamError], None],
    ) -> None:
        self.wishes = wishes
        self.connected = False
        self.wishes_problem: str | None = None
        self._session, self._on_map, self._on_failure = session, on_map, on_failure
        self._sbrp_key, self._on_open, self._on_notice = sbrp_key, on_open, on_notice
        self._nudge, self._restart = trio.Event(), trio.CancelScope()

    def nudge(self) -> None:
        """This machine's network has changed: try again now, or test the socket that is open."""
        self._nudge.set()

    def set_wishes(self, wishes: Wishes) -> None:
        self.wishes = wishes
        self._restart.cancel()

    async def _pause(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            await self._nudge.wait()
        self._nudge = trio.Event()

    async def run(self) -> None:
        backoff = Backoff(_LONGEST_DELAY)
        while True:
            with trio.CancelScope() as self._restart:
                began = trio.current_time()
                try:
                    with ungrouped():
                        await self._follow()
                except BeamError as error:
                    lasted = trio.current_time() - began if self.connected else 0
                    self.connected = False
                    self._on_failure(error)
                    await trio.sleep(retry_after(error) or _LEAST_DELAY)
                    await self._pause(backoff.after(lasted))

    async def _send_wishes(self) -> None:
        greeting = Greeting(self.wishes.full_tunnel, self.wishes.routes, self._sbrp_key)
        try:
            await self._session.call("PUT", "/v1/device", greeting, Wishes)
            self.wishes_problem = None
        except RefusedError as error:
            if error.code not in ("invalid_request", "internal_error"):
                raise
            self.wishes_problem = f"the box did not take this machine's settings: {error}"

    async def _follow(self) -> None:
        """Ends only by raising."""
        self._session.https.meet_again()
        with contextlib.ExitStack() as opening:
            opening.enter_context(self._session.https.burst())
            await self._send_wishes()
            async with push_socket(self._session, EVENTS_PATH, self._pause) as (socket, nursery):
                opening.close()
                nursery.start_soon(self._refresh)
                self._on_open()
                await self._receive(socket)

    async def _receive(self, socket: WebSocketConnection) -> None:
        picture = Picture()
        while True:
            try:
                update = msgspec.json.decode(await socket.get_message(), type=Update)
            except (ValueError, RecursionError) as error:
                raise BeamError(f"the box's map makes no sense ({error}); upgrade beam") from None
            if update.is_notice:
                self._on_notice(update)
            elif whole := picture.take(update):
                self._on_map(whole)
                self.connected = True

    async def _refresh(self) -> None:
        """If it keeps failing, the socket closes with its token, and the next one logs in."""
        while True:
            await trio.sleep_until(max(self._session.refresh_at, trio.current_time() + 60))
            with contextlib.suppress(BeamError):
                await self._session.refresh()
