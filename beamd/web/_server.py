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

from beamd._errors import BeamError
from beamd._settings._readers import Listen
from beamd._settings._schema import Settings
from beamd.host._streams import Connection, serve_connections
from beamd.host._tls import gulping
from beamd.web._screening import bound_websockets, screened
from beamd.wire._addresses import Address, is_within
from beamd.wire._sbrp_frames import MAX_MESSAGE

_STALLED_MILLISECONDS = 30_000


def open_listener(where: Listen, setting: str) -> socket.socket:
    everywhere = not where.host and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if everywhere or ":" in where.host else socket.AF_INET
    try:
        listener = socket.create_server(where, family=family, backlog=1024, dualstack_ipv6=everywhere)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise BeamError(
            f"cannot listen on TCP port {where.port}: {cause}; stop the program that has it, or set {setting}"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _STALLED_MILLISECONDS)
    # For a WebSocket whose other end has vanished. Accepted sockets inherit these.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 60)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 10)
    return listener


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
    app: QuartTrio, listener: socket.socket, tls: ssl.SSLContext | None, settings: Callable[[], Settings]
) -> None:
    """A route finds its Connection, and a Config of its own, in the ASGI scope's state."""
    application = ASGIWrapper(screened(cast(ASGIFramework, app)))
    config, context = _config(), WorkerContext(None)
    bound_websockets()

    async def speak(connection: Connection, finished: trio.Event) -> None:
        stream = connection.stream
        secured = (
            gulping(trio.SSLStream(stream, tls, server_side=True, https_compatible=True)) if tls else stream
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
