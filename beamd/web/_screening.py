"""Refuses what Hypercorn and Quart would crash on, or hold in memory without limit."""

import contextlib
import io
import re
from types import MethodType
from typing import cast
from urllib.parse import urlsplit

import trio
from hypercorn.protocol import ws_stream
from hypercorn.typing import ASGIFramework, ASGIReceiveCallable, ASGISendCallable, ASGISendEvent, Scope
from wsproto.events import BytesMessage, TextMessage

from beamd.wire._sbrp_api import RELAY_PATHS
from beamd.wire._sbrp_frames import MAX_FRAME

_KEPT = MAX_FRAME + 1
"""Of a longer WebSocket message, this much is enough to refuse it by."""
_HOST = re.compile(rb"(\[[0-9a-fA-F:.]{2,45}\]|([\w-]{1,63}\.){0,126}[\w-]{0,63})(:\d{0,5})?")
_REFUSAL = b'{"error":"the request\'s target or Host header is malformed"}\n'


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


def bound_websockets() -> None:
    """Hypercorn has no setting and no hook for either of these, so its two classes are replaced."""
    vars(ws_stream).update(Handshake=_Handshake, WebsocketBuffer=_Buffer)


def _is_sound(scope: Scope) -> bool:
    if scope["type"] == "lifespan":
        return True
    with contextlib.suppress(ValueError):
        path = scope["path"] if scope["path"].startswith("/") else urlsplit(scope["path"]).path
        hosts = [value for name, value in scope["headers"] if name == b"host"]
        for host in hosts:
            host.partition(b":")[0].decode("idna")
        return path.startswith("/") and all(map(_HOST.fullmatch, hosts))
    return False


def screened(app: ASGIFramework) -> ASGIFramework:
    """Quart parses the target and the host before any error handler of ours applies."""

    async def screen(scope: Scope, receive: ASGIReceiveCallable, send: ASGISendCallable) -> None:
        if _is_sound(scope):
            if scope["type"] == "websocket" and scope["path"] in RELAY_PATHS:
                # FrameSocket reads the stream that `send` is a method of, and Quart nothing.
                scope["state"]["stream"], receive = cast(MethodType, send).__self__, trio.sleep_forever
            return await app(scope, receive, send)
        kind = "http.response" if scope["type"] == "http" else "websocket.http.response"
        for event in (
            {"type": f"{kind}.start", "status": 400, "headers": [(b"content-type", b"application/json")]},
            {"type": f"{kind}.body", "body": _REFUSAL},
        ):
            await send(cast(ASGISendEvent, event))
        return None

    return screen
