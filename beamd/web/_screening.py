"""Refuses what Hypercorn and Quart would crash on, or hold in memory without limit."""

import contextlib
import io
import re
from collections.abc import Callable
from types import MethodType
from typing import Any, cast
from urllib.parse import urlsplit

import trio
from h2.events import DataReceived, RequestReceived
from h11 import SEND_BODY
from hypercorn import protocol
from hypercorn.protocol import events, h2, h11, ws_stream
from hypercorn.typing import ASGIFramework, ASGIReceiveCallable, ASGISendCallable, ASGISendEvent, Scope
from wsproto.events import BytesMessage, TextMessage

from beamd.wire._sbrp_api import RELAY_PATHS
from beamd.wire._sbrp_frames import MAX_FRAME

MAX_HEADERS = 16 << 10
_LINGER_SECONDS = 0.5
_KEPT = MAX_FRAME + 1
"""Of a longer WebSocket message, this much is enough to refuse it by."""
_HOST = re.compile(rb"(\[[0-9a-fA-F:.]{2,45}\]|([\w-]{1,63}\.){0,126}[\w-]{0,63})(:\d{0,5})?")
_CLEANUP = "beamd.cleanup"
_REFUSAL = b'{"error":"the request\'s target or Host header is malformed, or its headers are over 16 KiB"}\n'


class _Handshake(ws_stream.Handshake):
    def __init__(self, headers: list[tuple[bytes, bytes]], http_version: str) -> None:
        super().__init__([(name, value) for name, value in headers if value.isascii()], http_version)
        self.upgrade = self.upgrade or b""
        self.extensions = None  # a compressed message is inflated whole before its size is checked


class _Buffer(ws_stream.WebsocketBuffer):
    def extend(self, event: TextMessage | BytesMessage) -> None:  # type: ignore[override]
        try:
            super().extend(event)
            if isinstance(self.value, io.BytesIO | io.StringIO) and self.length > _KEPT:
                self.value.truncate(self.value.seek(_KEPT))
        except ws_stream.FrameTooLargeError:
            # Hypercorn would ask the sender to close, and go on buffering until it does.
            raise trio.BrokenResourceError from None


class _StreamBuffer(h2.StreamBuffer):
    """Hypercorn's lets a writer go on whenever little could be sent, as when the window is shut."""

    def __init__(self, event_class: Any) -> None:
        super().__init__(event_class)
        self._writers = trio.lowlevel.ParkingLot()

    async def push(self, data: bytes) -> None:
        if self._complete:
            raise h2.BufferCompleteError
        self.buffer += data
        await self._is_empty.clear()
        while len(self.buffer) >= h2.BUFFER_HIGH_WATER:
            await self._writers.park()

    async def pop(self, max_length: int) -> bytes:
        self._writers.unpark_all()
        return await super().pop(max_length)

    async def close(self) -> None:
        self._writers.unpark_all()
        await super().close()


class _WebSocketStream(ws_stream.WSStream):
    async def handle(self, event: events.Event) -> None:
        if isinstance(event, events.Body | events.Data) and not self.closed and not self.handshake.accepted:
            # Hypercorn would answer 400, and never tell the route that its socket has gone.
            raise trio.BrokenResourceError
        await super().handle(event)


class _Http1(h11.H11Protocol):
    async def _maybe_recycle(self) -> None:
        # Hypercorn would read an unwanted body for as long as it comes. A moment lets the answer be read.
        if self.connection.their_state is SEND_BODY:
            self.connection_state["connection"].end_within(_LINGER_SECONDS)
        await super()._maybe_recycle()


class _Http2(h2.H2Protocol):
    async def _create_stream(self, request: RequestReceived) -> None:
        headers = dict(request.headers)
        if not all(headers.get(each, b"\xff").isascii() for each in (b":method", b":path")):
            raise trio.BrokenResourceError
        await super()._create_stream(request)

    async def _handle_events(self, received: list[Any]) -> None:
        for event in received:
            if isinstance(event, DataReceived) and event.stream_id not in self.streams:  # answered already
                self.connection.acknowledge_received_data(event.flow_controlled_length, event.stream_id)
            else:
                await super()._handle_events([event])
        await self._flush()


def mend_hypercorn() -> None:
    """Hypercorn has no setting and no hook for any of these, so its classes are replaced."""
    vars(ws_stream).update(Handshake=_Handshake, WebsocketBuffer=_Buffer)
    vars(h2).update(StreamBuffer=_StreamBuffer, WSStream=_WebSocketStream)
    vars(h11).update(WSStream=_WebSocketStream)
    vars(protocol).update(H11Protocol=_Http1, H2Protocol=_Http2)


def _path_of(target: str) -> str:
    return target if target.startswith("/") else urlsplit(target).path


def _is_sound(scope: Scope) -> bool:
    if scope["type"] == "lifespan":
        return True
    with contextlib.suppress(ValueError):
        path = _path_of(scope["path"])
        hosts = [value for name, value in scope["headers"] if name == b"host"]
        for host in hosts:
            host.partition(b":")[0].decode("idna")
        scope["query_string"].decode()
        size = sum(len(name) + len(value) for name, value in scope["headers"])  # Hypercorn counts only a part
        return size <= MAX_HEADERS and path.startswith("/") and all(map(_HOST.fullmatch, hosts))
    return False


def when_answered(scope: object, callback: Callable[[], None]) -> None:
    """Once the answer has left, which is later than any hook of Quart's."""
    cast(dict[str, contextlib.ExitStack], scope)[_CLEANUP].callback(callback)


def screened(app: ASGIFramework) -> ASGIFramework:
    """Quart parses the target and the host before any error handler of ours applies."""

    async def screen(scope: Scope, receive: ASGIReceiveCallable, send: ASGISendCallable) -> None:
        if _is_sound(scope):
            if scope["type"] == "websocket" and _path_of(scope["path"]) in RELAY_PATHS:
                # FrameSocket reads the stream that `send` is a method of, and Quart nothing.
                scope["state"]["stream"], receive = cast(MethodType, send).__self__, trio.sleep_forever
            with contextlib.ExitStack() as cleanup:
                cast(dict[str, object], scope)[_CLEANUP] = cleanup
                return await app(scope, receive, send)
        kind = "http.response" if scope["type"] == "http" else "websocket.http.response"
        for event in (
            {"type": f"{kind}.start", "status": 400, "headers": [(b"content-type", b"application/json")]},
            {"type": f"{kind}.body", "body": _REFUSAL},
        ):
            await send(cast(ASGISendEvent, event))
        return None

    return screen
