"""An endpoint's connection to the relay, whatever carries it."""

import contextlib
from collections.abc import Iterator
from typing import Protocol

import trio

from beamd._mailbox import Mailbox
from beamd.sbrp._errors import SbrpError
from beamd.wire._sbrp_frames import Code, Frame, FrameError, Kind, pack_frame, parse_frame

OUTBOX_ROOM = 512 << 10
_OUTBOX_LIMIT = 64 << 20
_WATCH_SECONDS, _SILENCES = 10, 4


class Link(Protocol):
    """Both raise SbrpError once the connection is lost."""

    async def send(self, *messages: bytes) -> None: ...
    async def receive(self) -> bytes: ...


@contextlib.contextmanager
def alone() -> Iterator[None]:
    """Our nurseries are no business of the caller's: of tasks that fail together, the first is raised."""
    try:
        yield
    except BaseExceptionGroup as group:
        error: BaseException | None = group.split((SbrpError, trio.Cancelled))[1]
        error = error or group.subgroup(SbrpError)
        while isinstance(error, BaseExceptionGroup) and (
            len(error.exceptions) == 1 or not error.split(SbrpError)[1]
        ):
            error = error.exceptions[0]
        if error is None or isinstance(error, BaseExceptionGroup):
            raise
        raise error from error.__cause__


class Conversation:
    """Frames to and from a link. `write` and `watch` run beside whoever reads."""

    def __init__(self, link: Link, outbox: Mailbox, allowed: frozenset[Kind]) -> None:
        self._link, self._outbox, self._allowed = link, outbox, allowed
        self._is_reading, self._silences = False, 0

    async def write(self) -> None:
        """One task writes, as a write that was cancelled half-way would end every session on the link.
        A failure is left for the reader to report, who may yet find the Control frame that explains it."""
        with contextlib.suppress(SbrpError):
            while (message := await self._outbox.get()) is not None:
                await self._link.send(message, *self._outbox.take_more())

    async def watch(self) -> None:
        """Raises once the relay has left a Ping unanswered. A reader that is busy elsewhere cannot tell."""
        while self._silences < _SILENCES and self._outbox.size < _OUTBOX_LIMIT:
            await trio.sleep(_WATCH_SECONDS)
            self._silences = self._silences + 1 if self._is_reading else 0
            if self._silences == _SILENCES // 2:
                self._outbox.put(pack_frame(Kind.PING, 0))
        raise SbrpError("connection_lost")

    async def next_frame(self) -> Frame:
        """The next that concerns a session. Raises on a terminal Control frame."""
        while True:
            self._is_reading = True
            message = await self._link.receive()
            self._is_reading, self._silences = False, 0
            try:
                frame = parse_frame(message, self._allowed)
                code = frame.code if frame.kind == Kind.CONTROL else None
            except FrameError as error:
                raise SbrpError(str(error)) from None
            if code and code.is_terminal:
                raise SbrpError(code.name.lower())
            if frame.kind == Kind.PING:
                self._outbox.put(pack_frame(Kind.PONG, 0, frame.payload))
            elif frame.session_id and code != Code.RATE_LIMITED:
                return frame
