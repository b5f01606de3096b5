"""WebSockets that stay open: one that only pushes, and one that carries frames both ways."""

import contextlib
import socket
import struct
from collections.abc import AsyncIterator
from typing import Any, cast

import trio
from hypercorn.protocol.events import Data
from hypercorn.protocol.ws_stream import WSStream
from quart import websocket
from wsproto.connection import ConnectionState
from wsproto.events import BytesMessage

from beamd._mailbox import Mailbox
from beamd.host._streams import Connection, send_in_bulk

FAREWELL_SECONDS = 0.5
_PING_SECONDS = 20
_INBOX_ROOM = 256 << 10
_SINCE_LAST_DATA = struct.Struct("52xI")  # tcpi_last_data_recv in struct tcp_info, in milliseconds


@contextlib.asynccontextmanager
async def kept_socket(scope: trio.CancelScope) -> AsyncIterator[trio.Nursery]:
    """Accept the socket, and run the block until `scope` is cancelled or the other end sends anything."""
    connection: Connection = websocket.scope["state"]["connection"]

    async def listen() -> None:
        try:
            await websocket.receive()
            scope.cancel()
        finally:
            # A write to a stalled reader cannot be cancelled; only the end of the connection stops it.
            connection.end_within(FAREWELL_SECONDS)

    await websocket.accept()
    connection.keep()
    try:
        with scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(listen)
                yield nursery
    finally:
        connection.end_within(FAREWELL_SECONDS)


class FrameSocket:
    """It works on Hypercorn's stream itself. Through ASGI, each message would pass two queues and be
    written alone; and on a close, Quart would drop the messages that came just before."""

    def __init__(self) -> None:
        state: dict[str, Any] = websocket.scope["state"]
        self.connection: Connection = state["connection"]
        self._config, self._stream, self._inbox = state["config"], cast(WSStream, state["stream"]), Mailbox()

    async def _take(self, event: dict[str, Any]) -> None:
        if event["type"] == "websocket.receive":
            self._inbox.put(event["bytes"] or b"")
            await self._inbox.has_room(_INBOX_ROOM)
        elif event["type"] == "websocket.disconnect":
            self._inbox.close()

    async def accept(self, *, keep: bool) -> None:
        self._config.websocket_ping_interval, self._stream.app_put = _PING_SECONDS, self._take
        if self._stream.closed:
            self._inbox.close()
            return
        send_in_bulk(self.connection.stream)
        await websocket.accept()
        if keep:
            self.connection.keep()

    async def send(self, *messages: bytes) -> None:
        stream = self._stream
        if not stream.closed and stream.connection.state == ConnectionState.OPEN:
            data = b"".join(stream.connection.send(BytesMessage(each)) for each in messages)
            await stream.send(Data(stream_id=stream.stream_id, data=data))

    def abandon(self) -> None:
        """Nobody will read any more, so end the connection soon."""
        self._inbox.close()
        self.connection.end_within(1)

    async def close(self) -> None:
        """Go on reading afterwards: unread bytes would turn the close into a reset, and lose our last."""
        await websocket.close(1000)

    async def wait_until_silent(self) -> None:
        """Hypercorn sends pings, and keeps their answers to itself. The kernel knows when bytes last came."""
        silence = 0.0
        while silence < 2 * _PING_SECONDS:
            await trio.sleep(2 * _PING_SECONDS - silence)
            info = self.connection.stream.getsockopt(
                socket.IPPROTO_TCP, socket.TCP_INFO, _SINCE_LAST_DATA.size
            )
            silence = _SINCE_LAST_DATA.unpack(info)[0] / 1000

    async def receive(self) -> bytes | None:
        """None once the other end has gone. Text comes as an empty message, which is no frame either."""
        return await self._inbox.get()
