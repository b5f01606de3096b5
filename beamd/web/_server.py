"""Accepts connections and hands each to Hypercorn.

Hypercorn's own accept loop has no limit on connections, ends when one of them raises, and cannot
be stopped while a client refuses to read. This one deals with all three.
"""

import copy
import logging
import socket
import ssl
from collections.abc import Callable
from typing import cast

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
from beamd.web._screening import bound_websockets, screened
from beamd.wire._addresses import Address, is_within
from beamd.wire._sbrp_frames import MAX_MESSAGE


def _config() -> Config:
    config = Config()
    config.errorlog = logging.getLogger("hypercorn")
    config.include_server_header = False
    config.ssl_handshake_timeout = 10
    config.keep_alive_timeout = 10  # also the time allowed for a request's headers
    config.h2_max_concurrent_streams = 16
    config.h2_max_header_list_size = config.h11_max_incomplete_size = 16 << 10
    config.websocket_max_message_size = MAX_MESSAGE
    return config


async def serve_http(
    app: QuartTrio,
    listener: socket.socket,
    tls: Callable[[], ssl.SSLContext] | None,
    settings: Callable[[], Settings],
) -> None:
    """A route finds its Connection, and a Config of its own, in the ASGI scope's state."""
    application = ASGIWrapper(screened(cast(ASGIFramework, app)))
    config, context = _config(), WorkerContext(None)
    bound_websockets()

    async def speak(connection: Connection, finished: trio.Event) -> None:
        stream = connection.stream
        secured = (
            gulping(trio.SSLStream(stream, tls(), server_side=True, https_compatible=True)) if tls else stream
        )
        state = {"connection": connection, "config": (own := copy.copy(config))}
        await TCPServer(application, own, context, state, secured).run()  # type: ignore[arg-type]
        finished.set()

    async def handle(connection: Connection) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(speak, connection, finished := trio.Event())
            try:
                await finished.wait()
            finally:
                connection.stream.socket.close()  # the only thing that ends Hypercorn's shielded writes

    def is_exempt(address: Address) -> bool:
        return is_within(address, (*settings().server.trusted_proxies, *settings().limits.exempt))

    await serve_connections(listener, handle, at_once=512, per_address=64, seconds=600, is_exempt=is_exempt)
