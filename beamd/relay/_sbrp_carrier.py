"""Moves frames between the router and one connection, at the pace that the limits allow."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable

import trio

from beamd.relay._sbrp_router import Port, Router
from beamd.relay._sbrp_tokens import Grant
from beamd.sbrp._errors import SbrpError
from beamd.sbrp._link import Link
from beamd.wire._sbrp_frames import Code, control

_DAEMON_ROOM = 1 << 20
_STALL_SECONDS = 10


async def _wait_for_daemon(router: Router, client: Port) -> None:
    """Otherwise any client could have its daemon cut off as a slow reader, with all of its sessions."""
    while (daemon := router.daemons.get(client.grant.daemon_id)) and daemon.outbox.size >= _DAEMON_ROOM:
        taken = daemon.outbox.taken
        with trio.move_on_after(_STALL_SECONDS) as waiting:
            await daemon.outbox.has_room(_DAEMON_ROOM)
        if waiting.cancelled_caught and daemon.outbox.taken == taken:
            router.cut_off(daemon, trio.current_time())


async def read_frames(
    router: Router, port: Port, receive: Callable[[], Awaitable[bytes | None]], per_second: int
) -> None:
    """Until `receive` gives None. A sender over its rate is read more slowly, and loses nothing."""
    window_ends, count = 0.0, 0
    while (message := await receive()) is not None:
        if count >= per_second and trio.current_time() < window_ends:
            port.outbox.put(control(Code.RATE_LIMITED))
            await trio.sleep_until(window_ends)
        if (now := trio.current_time()) >= window_ends:
            window_ends, count = now + 1, 0
        count += 1
        if port.grant.session_id and not port.outbox.closed:
            await _wait_for_daemon(router, port)
        router.route(port, message, trio.current_time())


class _InnerLink:
    def __init__(self, router: Router, port: Port) -> None:
        self._router, self._port = router, port

    async def send(self, *messages: bytes) -> None:
        for message in messages:
            self._router.route(self._port, message, trio.current_time())

    async def receive(self) -> bytes:
        if (message := await self._port.outbox.get()) is None:
            raise SbrpError("connection_lost")
        return message


@contextlib.asynccontextmanager
async def inner_link(router: Router, grant: Grant) -> AsyncIterator[Link]:
    """For a daemon in the relay's own process."""
    port = router.attach(grant, trio.current_time(), is_own=True)
    try:
        yield _InnerLink(router, port)
    finally:
        router.close(port, None, now=trio.current_time())
