"""A WebSocket that only pushes, taken away from Hypercorn and Quart once its route has admitted it.

What those keep for a request is most of what an open socket would cost, in memory, in the garbage
collector's time, and for each message. Every machine holds one for as long as it is up.
"""

import contextlib
from collections.abc import Awaitable, Callable
from typing import NoReturn

import trio
from quart import websocket
from wsproto.connection import Connection as Framer
from wsproto.connection import ConnectionState, ConnectionType
from wsproto.events import CloseConnection, Event, Message, Ping, TextMessage
from wsproto.utilities import generate_accept_token

from beamd.host._streams import Connection
from beamd.web._sockets import FAREWELL_SECONDS
from beamd.wire._sbrp_frames import MAX_MESSAGE

Heir = Callable[[Connection, trio.abc.Stream], Awaitable[None]]
Push = Callable[[Callable[[str], Awaitable[None]]], Awaitable[None]]
Ending = Callable[[], Awaitable[str]]

POLICY_VIOLATION, UNWANTED = 1008, "invalid_request"
_ACCEPT = (
    b"HTTP/1.1 101 Switching Protocols\r\nupgrade: websocket\r\nconnection: Upgrade\r\n"
    b"sec-websocket-accept: %s\r\n\r\n"
)


class Succession:
    """One for each connection. `scope` is around Hypercorn, and `cleanup` lasts as long as the heir."""

    def __init__(self) -> None:
        self.heir: Heir | None = None
        self.scope, self.cleanup = trio.CancelScope(), contextlib.ExitStack()


class _BareSocket:
    def __init__(self, connection: Connection, stream: trio.abc.Stream) -> None:
        self._connection, self._stream = connection, stream
        self._framer, self._writing = Framer(ConnectionType.SERVER), trio.StrictFIFOLock()

    async def _write(self, event: Event) -> None:
        try:
            self._writing.acquire_nowait()  # which saves a turn of the scheduler
        except trio.WouldBlock:
            await self._writing.acquire()
        try:
            state = self._framer.state
            is_echo = state == ConnectionState.REMOTE_CLOSING and isinstance(event, CloseConnection)
            if state == ConnectionState.OPEN or is_echo:
                await self._stream.send_all(self._framer.send(event))
        finally:
            self._writing.release()

    async def send(self, text: str) -> None:
        await self._write(TextMessage(text))

    async def _close(self, event: CloseConnection) -> None:
        self._connection.end_within(FAREWELL_SECONDS)  # as a stalled reader never takes this
        await self._write(event)

    async def close_at(self, ending: Ending) -> None:
        await self._close(CloseConnection(POLICY_VIOLATION, await ending()))

    async def listen(self) -> None:
        """Until the other end has closed. A message comes in pieces, so none is ever held whole."""
        unwanted = 0
        while unwanted <= MAX_MESSAGE and (data := await self._stream.receive_some()):
            self._framer.receive_data(bytes(data))
            for event in self._framer.events():
                if isinstance(event, CloseConnection):
                    return await self._close(event.response())
                if isinstance(event, Ping):
                    await self._write(event.response())
                elif isinstance(event, Message):
                    unwanted += len(event.data)
                    await self._close(CloseConnection(POLICY_VIOLATION, UNWANTED))
        return None


def can_be_bared() -> bool:
    """In HTTP/2, the connection has other streams."""
    return websocket.http_version == "1.1"


async def push_barely(push: Push, ending: Ending, cleanup: contextlib.ExitStack) -> NoReturn:
    """Accept the socket and run `push`, until `ending` gives the reason to close it with.

    The request is cancelled first, so neither may use it. What is in `cleanup` is closed with the socket.
    """
    succession: Succession = websocket.scope["state"]["succession"]
    answer = _ACCEPT % generate_accept_token(websocket.headers["Sec-WebSocket-Key"].encode())

    async def heir(connection: Connection, stream: trio.abc.Stream) -> None:
        await stream.send_all(answer)
        connection.keep()
        socket = _BareSocket(connection, stream)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(push, socket.send)
            nursery.start_soon(socket.close_at, ending)
            await socket.listen()
            nursery.cancel_scope.cancel()

    succession.cleanup.push(cleanup.pop_all())
    succession.heir = heir
    succession.scope.cancel()
    await trio.sleep_forever()
