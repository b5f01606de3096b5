"""TCP connections inside one ordered session, each with a window of its own and a half-close.

A connection that does not end properly at both ends is reset, so that no program takes a part for the whole.
"""

import contextlib
import enum
import socket
import struct
from collections.abc import Awaitable, Callable

import trio

from beamd._mailbox import OVERHEAD, Mailbox
from beamd._text import printable
from beamd.sbrp import SbrpError
from beamd.sbrp._ordered import MAX_BODY, Ordered

_HEADER = struct.Struct(">BI")
MAX_STREAMS = 256
WINDOW = 512 << 10
_RESET_ON_CLOSE, _FLUSH_ON_CLOSE = struct.pack("ii", 1, 0), struct.pack("ii", 0, 0)
_MAX_CAUSE = 200


class _Kind(enum.IntEnum):
    OPEN = 1
    DATA = 2
    CREDIT = 3
    END = 4
    RESET = 5


def reset_on_close(stream: trio.SocketStream) -> None:
    """Also when this process is killed."""
    stream.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)


def _require_connected(stream: trio.SocketStream) -> None:
    try:
        stream.socket.getpeername()
    except OSError:
        raise trio.BrokenResourceError from None


class _Stream:
    def __init__(self, number: int) -> None:
        self.number, self.inbox, self.scope = number, Mailbox(), trio.CancelScope()
        self.credit, self.owed, self.credited = WINDOW, 0, trio.Event()
        self.is_writing = False
        self.cause: str | None = None
        """Why the other end reset it."""


class Streams:
    """The end that has `dial` answers; the other calls `carry`. A stream's bytes are counted with each
    message's overhead, so that its window bounds its memory too."""

    def __init__(
        self, channel: Ordered, dial: Callable[[], Awaitable[trio.SocketStream]] | None = None
    ) -> None:
        self._channel, self._dial = channel, dial
        self._streams: dict[int, _Stream] = {}
        self._last_number, self._failure = 0, ""
        self._places = trio.Semaphore(MAX_STREAMS)

    async def _send(self, kind: _Kind, stream: _Stream, body: bytes = b"") -> None:
        await self._channel.send(_HEADER.pack(kind, stream.number) + body)

    async def _upload(self, stream: _Stream, tcp: trio.SocketStream) -> None:
        while True:
            while stream.credit <= OVERHEAD:
                stream.credited = trio.Event()
                await stream.credited.wait()
            if not (data := await tcp.receive_some(min(stream.credit - OVERHEAD, MAX_BODY - _HEADER.size))):
                if stream.is_writing:  # a write may have taken the news of a reset, which is told only once
                    _require_connected(tcp)
                return await self._send(_Kind.END, stream)
            stream.credit -= len(data) + OVERHEAD
            await self._send(_Kind.DATA, stream, bytes(data))

    async def _download(self, stream: _Stream, tcp: trio.SocketStream) -> None:
        while (data := await stream.inbox.get()) is not None:
            stream.is_writing = True
            await tcp.send_all(data)
            stream.is_writing = False
            stream.owed += len(data) + OVERHEAD
            if stream.owed >= WINDOW // 4:
                owed, stream.owed = stream.owed, 0
                await self._send(_Kind.CREDIT, stream, owed.to_bytes(4))
        await tcp.send_eof()

    async def _splice(
        self, stream: _Stream, get_tcp: Callable[[], Awaitable[trio.SocketStream]]
    ) -> str | None:
        """Returns why it was reset, if it was."""
        cause = None
        try:
            with stream.scope:
                async with await get_tcp() as tcp:
                    reset_on_close(tcp)
                    async with trio.open_nursery() as nursery:
                        nursery.start_soon(self._upload, stream, tcp)
                        nursery.start_soon(self._download, stream, tcp)
                    tcp.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _FLUSH_ON_CLOSE)
        except* SbrpError as group:
            stream.cause = str(group.exceptions[0])
        except* (OSError, trio.BrokenResourceError) as group:
            error = group.exceptions[0]
            cause = getattr(error, "strerror", None) or "the program at one end broke off"
        try:
            if cause and not stream.cause:
                with contextlib.suppress(SbrpError):
                    await self._send(_Kind.RESET, stream, cause.encode()[:_MAX_CAUSE])
        finally:
            del self._streams[stream.number]
        return stream.cause

    async def carry(self, tcp: trio.SocketStream) -> str | None:
        """Until the connection ends. Returns why the other end, or the session's end, reset it."""

        async def announce() -> trio.SocketStream:
            await self._send(_Kind.OPEN, stream)
            return tcp

        async with tcp, self._places:
            if self._failure:
                return self._failure
            self._last_number += 1
            stream = self._streams[self._last_number] = _Stream(self._last_number)
            return await self._splice(stream, announce)

    def _take(self, message: bytes, nursery: trio.Nursery) -> None:
        if len(message) < _HEADER.size:
            raise SbrpError("malformed_frame")
        (kind, number), body = _HEADER.unpack_from(message), message[_HEADER.size :]
        stream = self._streams.get(number)
        if kind == _Kind.OPEN:
            # Twice the caller's limit: a stream may linger here after it has ended there.
            if not self._dial or stream or len(self._streams) >= 2 * MAX_STREAMS:
                raise SbrpError("malformed_frame", "the other end opened more connections than it may")
            stream = self._streams[number] = _Stream(number)
            nursery.start_soon(self._splice, stream, self._dial)
        elif stream is None:
            pass  # it has just been reset from this end
        elif kind == _Kind.DATA and stream.inbox.size + len(body) + OVERHEAD <= WINDOW:
            stream.inbox.put(body)
        elif kind == _Kind.CREDIT:
            stream.credit = min(WINDOW, stream.credit + int.from_bytes(body[:4]))
            stream.credited.set()
        elif kind == _Kind.END:
            stream.inbox.close()
        elif kind == _Kind.RESET:
            text = body[:_MAX_CAUSE].decode(errors="replace")
            stream.cause = printable(text) or "it was reset"
            stream.scope.cancel()
        else:
            raise SbrpError("malformed_frame")

    async def run(self) -> None:
        """Ends only by raising SbrpError. Never waits for a stream, so that none holds up another."""
        failure = SbrpError("closed")
        try:
            async with trio.open_nursery() as nursery:
                try:
                    while True:
                        self._take(await self._channel.receive(), nursery)
                except SbrpError as error:
                    failure = error
                    nursery.cancel_scope.cancel()
        finally:
            self._failure = str(failure)
            for stream in self._streams.values():
                stream.cause = self._failure
                stream.scope.cancel()
        raise failure
