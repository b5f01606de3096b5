"""What beamd's own uses put inside a session: every message once and in order, across pauses.

Each plaintext is its own number, the count of messages received, and a body; with no body it only
acknowledges. The window also keeps a sender from filling the relay's queue for a slower reader.
"""

import contextlib
import math
import struct
from collections import deque

import trio

from beamd._mailbox import OVERHEAD
from beamd.sbrp._crypto import MAX_PLAINTEXT
from beamd.sbrp._errors import SbrpError
from beamd.sbrp._session import State

_HEADER = struct.Struct(">QQ")
MAX_BODY = MAX_PLAINTEXT - _HEADER.size
WINDOW = 1536 << 10
_ACKNOWLEDGE_AFTER = 256 << 10
_GAP_SECONDS = 90
_UNTIMED = contextlib.nullcontext()


class Ordered:
    """Acknowledgements are read by `receive`, so one task must keep calling it."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._unacknowledged: deque[bytes] = deque()
        self._sent = self._received = self._in_flight = self._owed = 0
        self._gap_ends = math.inf
        self._senders = trio.lowlevel.ParkingLot()
        state.on_resume = self._repeat

    def _post(self, number: int, body: bytes) -> None:
        self._owed = 0
        self._state.post(_HEADER.pack(number, self._received) + body)

    def _repeat(self) -> None:
        self._post(self._sent, b"")
        for number, body in enumerate(self._unacknowledged, self._sent - len(self._unacknowledged)):
            self._post(number, body)

    @property
    def has_room(self) -> bool:
        return self._in_flight < WINDOW and self._state.has_room

    async def wait_for_room(self) -> None:
        await self._state.wait_for_turn()
        while self._in_flight >= WINDOW:
            await self._senders.park()
            await self._state.wait_for_turn()

    def send_now(self, body: bytes) -> None:
        """For while it `has_room`."""
        assert 0 < len(body) <= MAX_BODY
        self._unacknowledged.append(body)
        self._in_flight += len(body) + OVERHEAD
        self._sent += 1
        self._post(self._sent - 1, body)

    async def send(self, body: bytes) -> None:
        await self.wait_for_room()
        self.send_now(body)

    def _take(self, message: bytes) -> bytes:
        if len(message) < _HEADER.size:
            raise SbrpError("malformed_frame")
        number, acknowledged = _HEADER.unpack_from(message)
        if acknowledged > self._sent:
            raise SbrpError("sequence_error")
        while len(self._unacknowledged) > self._sent - acknowledged:
            self._in_flight -= len(self._unacknowledged.popleft()) + OVERHEAD
            self._senders.unpark_all()
        if number > self._received:  # a pause lost some, and their sender will repeat them
            self._gap_ends = min(self._gap_ends, trio.current_time() + _GAP_SECONDS)
        if number != self._received or not (body := message[_HEADER.size :]):
            return b""
        self._received, self._gap_ends = number + 1, math.inf
        self._owed += len(body) + OVERHEAD
        if self._owed >= _ACKNOWLEDGE_AFTER:
            self._post(self._sent, b"")
        return body

    async def receive(self) -> bytes:
        try:
            while trio.current_time() < self._gap_ends:
                with trio.move_on_at(self._gap_ends) if self._gap_ends < math.inf else _UNTIMED:
                    if body := self._take(await self._state.receive()):
                        return body
            raise SbrpError("sequence_error")
        except SbrpError as error:
            self._state.end(error)
            self._senders.unpark_all()
            raise
