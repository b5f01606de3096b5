"""A WebSocket on which the box pushes, kept under watch."""

import contextlib
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Protocol

import trio
from trio_websocket import ConnectionClosed, HandshakeError, WebSocketConnection, wrap_client_stream

from beamd.client._dialling import UnreachableError
from beamd.client._https import Https
from beamd.client._session import refusal_in

_PING_SECONDS, _PONG_SECONDS = 25, 10
_MAX_MESSAGE = 32 << 20


class _Caller(Protocol):
    https: Https

    async def authorisation(self) -> dict[str, str]: ...


async def _ping(socket: WebSocketConnection, pause: Callable[[float], Awaitable[None]]) -> None:
    while True:
        await pause(_PING_SECONDS)
        with trio.fail_after(_PONG_SECONDS):
            await socket.ping()
        await trio.sleep(1)


@contextlib.asynccontextmanager
async def push_socket(
    session: _Caller, path: str, pause: Callable[[float], Awaitable[None]]
) -> AsyncIterator[tuple[WebSocketConnection, trio.Nursery]]:
    """`pause` waits between pings, and may return early to have the socket tested."""
    headers = [(k.encode(), v.encode()) for k, v in (await session.authorisation()).items()]
    stream = await session.https.open()
    try:
        async with trio.open_nursery() as nursery:
            with trio.fail_after(_PONG_SECONDS):
                socket = await wrap_client_stream(
                    nursery,
                    stream,
                    session.https.authority,
                    path,
                    extra_headers=headers,
                    max_message_size=_MAX_MESSAGE,
                )
            nursery.start_soon(_ping, socket, pause)
            yield socket, nursery
    except* (ConnectionClosed, HandshakeError, trio.TooSlowError, trio.BrokenResourceError) as group:
        first = group.exceptions[0]
        if status := getattr(first, "status_code", None):
            raise refusal_in(status, getattr(first, "body", None) or b"") from None
        raise UnreachableError("the connection to the box ended; it will be tried again") from None
    finally:
        stream.transport_stream.socket.close()
