"""Accepts connections and hands each to Hypercorn.

Hypercorn's own accept loop has no limit on connections, ends when one of them raises, and cannot
be stopped while a client refuses to read. This one deals with all three.
"""

import copy
import logging
import socket
import ssl
import sys
from collections.abc import Callable
from typing import Any, cast

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.typing import ASGIFramework
from quart_trio import QuartTrio

from beamd._settings._schema import Settings
from beamd.host._streams import Connection, serve_connections
from beamd.host._tls import gulping
from beamd.web._bare_socket import Succession
from beamd.web._screening import MAX_HEADERS, mend_hypercorn, screened
from beamd.wire._addresses import Address, is_within
from beamd.wire._sbrp_frames import MAX_MESSAGE


class _Lent:
    """Hypercorn's view of a stream, which it cannot write to or close once there is an heir."""

    def __init__(self, stream: Any, succession: Succession) -> None:
        self._stream, self._succession = stream, succession

    def __getattr__(self, name: str) -> Any:
        return self._do_nothing if self._succession.heir else getattr(self._stream, name)

    async def _do_nothing(self, *_: object) -> bytes:
        return b""


def _config() -> Config:
    config = Config()
    config.errorlog = logging.getLogger("hypercorn")
    config.include_server_header = False
    config.ssl_handshake_timeout = 10
    config.keep_alive_timeout = 10  # also the time allowed for a request's headers
    config.h2_max_concurrent_streams = 16
    config.h2_max_header_list_size = config.h11_max_incomplete_size = MAX_HEADERS
    config.keep_alive_max_requests = sys.maxsize  # in HTTP/2, the first past it is served and not answered
    config.websocket_max_message_size = MAX_MESSAGE
    return config


async def serve_http(
    app: QuartTrio,
    listener: socket.socket,
    tls: Callable[[], ssl.SSLContext] | None,
    settings: Callable[[], Settings],
) -> None:
    """A route finds its Connection, its Succession and a Config of its own in the ASGI scope's state."""
    application = ASGIWrapper(screened(cast(ASGIFramework, app)))
    config, context = _config(), WorkerContext(None)
    mend_hypercorn()

    async def speak(
        connection: Connection, stream: Any, succession: Succession, finished: trio.Event
    ) -> None:
        state = {"connection": connection, "config": (own := copy.copy(config)), "succession": succession}
        with succession.scope:
            await TCPServer(application, own, context, state, _Lent(stream, succession)).run()  # type: ignore[arg-type]
        finished.set()

    async def handle(connection: Connection) -> None:
        plain, succession = connection.stream, Succession()
        stream = trio.SSLStream(plain, tls(), server_side=True, https_compatible=True) if tls else plain
        with succession.cleanup:
            async with trio.open_nursery() as nursery:
                for_hypercorn = gulping(stream) if isinstance(stream, trio.SSLStream) else stream
                nursery.start_soon(speak, connection, for_hypercorn, succession, finished := trio.Event())
                try:
                    await finished.wait()
                except BaseException:
                    plain.socket.close()  # the only thing that ends Hypercorn's shielded writes
                    raise
            if succession.heir:
                await succession.heir(connection, stream)

    def is_exempt(address: Address) -> bool:
        return is_within(address, (*settings().server.trusted_proxies, *settings().limits.exempt))

    await serve_connections(listener, handle, at_once=512, per_address=64, seconds=600, is_exempt=is_exempt)
