"""A link to the relay on a WebSocket.

It uses wsproto directly. trio-websocket would hand each message from task to task and write each by
itself, and in a tunnel those steps cost more than the encryption.
"""

import contextlib
from collections import deque
from collections.abc import AsyncIterator

import trio
import wsproto
from wsproto import events
from wsproto.utilities import ProtocolError

from beamd.host._streams import send_in_bulk
from beamd.host._tls import gulping
from beamd.sbrp._errors import SbrpError
from beamd.wire._sbrp_frames import MAX_MESSAGE

_READ_SIZE = 256 << 10
_UPGRADE_SECONDS, _FAREWELL_SECONDS = 10, 2
_UPGRADE_REFUSALS = {401: "unauthorized", 403: "forbidden", 429: "rate_limited"}
_BROKEN = (trio.BrokenResourceError, trio.ClosedResourceError, ProtocolError)


class WebSocketLink:
    def __init__(self, stream: trio.abc.Stream) -> None:
        self._stream, self._writing = stream, trio.StrictFIFOLock()
        self._protocol = wsproto.WSConnection(wsproto.ConnectionType.CLIENT)
        self._events: deque[events.Event] = deque()
        self._owed_pong: events.Pong | None = None

    async def _write(self, *outgoing: events.Event) -> None:
        try:
            self._writing.acquire_nowait()
        except trio.WouldBlock:
            await self._writing.acquire()
        try:
            while outgoing:
                await self._stream.send_all(b"".join(map(self._protocol.send, outgoing)))
                outgoing, self._owed_pong = (self._owed_pong,) if self._owed_pong else (), None
        except _BROKEN:
            raise SbrpError("connection_lost") from None
        finally:
            self._writing.release()

    async def _read(self) -> None:
        try:
            self._protocol.receive_data(bytes(await self._stream.receive_some(_READ_SIZE)) or None)
            self._events += self._protocol.events()
        except _BROKEN:
            raise SbrpError("connection_lost") from None

    async def upgrade(self, host: str, target: str, token: str) -> None:
        await self._write(
            events.Request(host, target, extra_headers=[(b"Authorization", f"Bearer {token}".encode())])
        )
        while not self._events:
            await self._read()
        if not isinstance(answer := self._events.popleft(), events.AcceptConnection):
            raise SbrpError(_UPGRADE_REFUSALS.get(getattr(answer, "status_code", 0), "connection_lost"))

    async def send(self, *messages: bytes) -> None:
        await self._write(*map(events.BytesMessage, messages))

    async def receive(self) -> bytes:
        message = bytearray()
        while True:
            while not self._events:
                await self._read()
            match event := self._events[0]:
                case events.BytesMessage() if len(message) + len(event.data) <= MAX_MESSAGE:
                    self._events.popleft()
                    message += event.data
                    if event.message_finished:
                        return bytes(message)
                case events.Ping() | events.Pong():
                    await self._keep_alive(self._events.popleft())
                case events.CloseConnection():
                    raise SbrpError("connection_lost")
                case _:
                    raise SbrpError("malformed_frame")

    async def _keep_alive(self, event: events.Event) -> None:
        """A reader that waited for a stalled writer could be what stalls it."""
        if isinstance(event, events.Ping):
            if self._writing.locked():
                self._owed_pong = event.response()
            else:
                with contextlib.suppress(SbrpError):  # the frames that came before may say why
                    await self._write(event.response())

    async def say_farewell(self) -> None:
        """Unread bytes would turn our close into a reset, and the relay might lose our last frames."""
        with trio.move_on_after(_FAREWELL_SECONDS), contextlib.suppress(SbrpError):
            await self._write(events.CloseConnection(1000))
            while True:
                await self.receive()


@contextlib.asynccontextmanager
async def websocket_link(
    stream: trio.SocketStream | trio.SSLStream[trio.SocketStream], host: str, target: str, token: str
) -> AsyncIterator[WebSocketLink]:
    """Takes over the stream, and closes it."""
    plain = stream.transport_stream if isinstance(stream, trio.SSLStream) else stream
    with plain.socket:
        if not (token.isascii() and token.isprintable()):
            raise SbrpError("unauthorized", "the relay token is damaged; ask for a new one")
        send_in_bulk(plain)
        link = WebSocketLink(gulping(stream) if isinstance(stream, trio.SSLStream) else stream)
        with trio.move_on_after(_UPGRADE_SECONDS) as waiting:
            await link.upgrade(host, target, token)
        if waiting.cancelled_caught:
            raise SbrpError("connection_lost")
        yield link
        await link.say_farewell()
