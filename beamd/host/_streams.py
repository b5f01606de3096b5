"""A bounded way to serve and read stream sockets."""

import logging
import math
import operator
import socket
from collections.abc import Awaitable, Callable
from ipaddress import IPv4Address, IPv6Address, ip_address

import trio

from beamd._errors import BeamError
from beamd._ratelimit import address_key

_log = logging.getLogger(__name__)

_Address = IPv4Address | IPv6Address
_STALLED_MILLISECONDS = 30_000
_BACKLOG = 256
"""With more, a crowd would wait here until it gave up, and all the work would go on those who had left."""


class Connection:
    """An accepted stream, which holds one of its listener's places until it ends or is kept."""

    def __init__(
        self, stream: trio.SocketStream, seconds: float, free_place: Callable[["Connection"], None]
    ) -> None:
        self.stream, self.scope, self._free_place = (
            stream,
            trio.move_on_at(trio.current_time() + seconds),
            free_place,
        )

    def keep(self) -> None:
        """Lift its time limit and free its place. Whoever calls this bounds such connections instead."""
        self.scope.deadline = math.inf
        self._free_place(self)

    def end_within(self, seconds: float) -> None:
        self.scope.deadline = min(self.scope.deadline, trio.current_time() + seconds)


def _source_of(stream: trio.SocketStream, is_exempt: Callable[[_Address], bool]) -> bytes | None:
    """None for this machine too, where a reverse proxy speaks for many."""
    address = ip_address(stream.socket.getpeername()[0])
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    return None if address.is_loopback or is_exempt(address) else address_key(address.packed)


async def serve_connections(
    listening: socket.socket,
    handle: Callable[[Connection], Awaitable[None]],
    *,
    at_once: int,
    seconds: float,
    per_address: int | None = None,
    is_exempt: Callable[[_Address], bool] = lambda address: False,
) -> None:
    """Serve a stream socket, which stays the caller's to close. No connection's failure spreads."""
    places = trio.Semaphore(at_once)
    sources: dict[Connection, bytes | None] = {}

    def free_place(connection: Connection) -> None:
        if connection in sources:
            del sources[connection]
            places.release()

    async def serve_one(stream: trio.SocketStream) -> None:
        sources[connection := Connection(stream, seconds, free_place)] = None
        try:
            if per_address and (source := _source_of(stream, is_exempt)):
                if operator.countOf(sources.values(), source) >= per_address:
                    raise ConnectionRefusedError
                sources[connection] = source
            with connection.scope:
                await handle(connection)
        except* (trio.BrokenResourceError, trio.ClosedResourceError, OSError):
            pass
        except* Exception:
            _log.exception("a connection failed")
        finally:
            free_place(connection)
            stream.socket.close()

    with trio.socket.from_stdlib_socket(listening.dup()) as copy:
        listener = trio.SocketListener(copy)
        async with trio.open_nursery() as nursery:
            while True:
                await places.acquire()
                try:
                    nursery.start_soon(serve_one, await listener.accept())
                except OSError as error:  # out of descriptors or memory
                    places.release()
                    _log.warning("cannot accept a connection: %s", error.strerror)
                    await trio.sleep(1)


class Reader:
    """Reads messages of bounded size from a stream."""

    def __init__(self, stream: trio.abc.ReceiveStream, limit: int) -> None:
        self._stream = stream
        self._limit = limit
        self._buffer = bytearray()

    async def until(self, delimiter: bytes) -> bytes | None:
        """None if the stream ends first. Raises OverflowError past the limit."""
        searched = 0
        while (end := self._buffer.find(delimiter, searched)) < 0:
            if len(self._buffer) > self._limit:
                raise OverflowError
            searched = max(0, len(self._buffer) - len(delimiter) + 1)
            if not (data := await self._stream.receive_some()):
                return None
            self._buffer += data
        message = bytes(self._buffer[:end])
        del self._buffer[: end + len(delimiter)]
        return message

    async def exactly(self, size: int) -> bytes | None:
        """None if the stream ends first. Raises OverflowError past the limit."""
        if size > self._limit:
            raise OverflowError
        while len(self._buffer) < size:
            if not (data := await self._stream.receive_some()):
                return None
            self._buffer += data
        message = bytes(self._buffer[:size])
        del self._buffer[:size]
        return message


def send_in_bulk(stream: trio.SocketStream) -> None:
    """Trio lets 16 KiB wait in the kernel, so that a larger message takes several writes and waits."""
    stream.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, 256 << 10)


def open_listener(host: str, port: int, setting: str) -> socket.socket:
    """An empty `host` is every address."""
    everywhere = not host and socket.has_dualstack_ipv6()
    family = socket.AF_INET6 if everywhere or ":" in host else socket.AF_INET
    try:
        listener = socket.create_server(
            (host, port), family=family, backlog=_BACKLOG, dualstack_ipv6=everywhere
        )
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise BeamError(
            f"cannot listen on TCP port {port}: {cause}; stop the program that has it, or set {setting}"
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _STALLED_MILLISECONDS)
    # For a WebSocket whose other end has vanished. Accepted sockets inherit these. The timeout above
    # ends the probing too, so the probes begin early enough for several to be lost.
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, 15)
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, 4)
    return listener
