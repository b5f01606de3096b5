"""SBRP's frames and control codes, and the order in which a relay checks a frame."""

import enum
import struct
from typing import NamedTuple

from beamd._errors import RefusedError
from beamd.wire._base64 import decode_bytes, encode_bytes

_HEADER = struct.Struct(">BIQ")
HEADER_SIZE, MAX_PAYLOAD = _HEADER.size, 65536
MAX_FRAME = HEADER_SIZE + MAX_PAYLOAD
MAX_MESSAGE = 1 << 20
"""Above a frame's limit, so that a sender can be told of its mistake."""
_MAX_PING = 8


class Kind(enum.IntEnum):
    INIT = 0x01
    ACCEPT = 0x02
    DATA = 0x03
    SIGNAL = 0x04
    PING = 0x10
    PONG = 0x11
    CONTROL = 0x20


class Code(enum.IntEnum):
    UNAUTHORIZED = 0x0101
    FORBIDDEN = 0x0102
    DAEMON_NOT_FOUND = 0x0201
    DAEMON_OFFLINE = 0x0202
    SESSION_NOT_FOUND = 0x0301
    SESSION_EXPIRED = 0x0302
    MALFORMED_FRAME = 0x0401
    PAYLOAD_TOO_LARGE = 0x0402
    INVALID_FRAME_TYPE = 0x0403
    INVALID_SESSION_ID = 0x0404
    DISALLOWED_SENDER = 0x0405
    INTERNAL_ERROR = 0x0601
    RATE_LIMITED = 0x0901
    BACKPRESSURE = 0x0902
    SESSION_PAUSED = 0x1001
    SESSION_RESUMED = 0x1002
    SESSION_ENDED = 0x1003
    SESSION_PENDING = 0x1004

    @property
    def is_terminal(self) -> bool:
        return self != Code.RATE_LIMITED and self < Code.SESSION_PAUSED


READY, CLOSE = 0, 1


class Reason(enum.IntEnum):
    NONE = 0
    STATE_LOST = 1
    SHUTDOWN = 2
    POLICY = 3
    ERROR = 4


_KINDS, _CODES = {kind.value: kind for kind in Kind}, {code.value: code for code in Code}
_KEEPALIVES = frozenset((Kind.PING, Kind.PONG))
FROM_CLIENT = _KEEPALIVES | {Kind.INIT, Kind.DATA}
FROM_DAEMON = _KEEPALIVES | {Kind.ACCEPT, Kind.DATA, Kind.SIGNAL}
TO_CLIENT = _KEEPALIVES | {Kind.ACCEPT, Kind.DATA, Kind.CONTROL}
TO_DAEMON = _KEEPALIVES | {Kind.INIT, Kind.DATA, Kind.CONTROL}


class FrameError(Exception):
    """The sender's fault, with the Control frame's code and session id."""

    def __init__(self, code: Code, session_id: int = 0) -> None:
        super().__init__(code.name.lower())
        self.code, self.session_id = code, session_id


class Frame(NamedTuple):
    kind: Kind
    session_id: int
    payload: memoryview

    @property
    def code(self) -> Code:
        """Of a Control frame. Any text after it is for people alone."""
        if len(self.payload) < 2 or not (code := _CODES.get(int.from_bytes(self.payload[:2]))):
            raise FrameError(Code.MALFORMED_FRAME)
        return code


def pack_frame(kind: Kind, session_id: int, payload: bytes | memoryview = b"") -> bytes:
    return _HEADER.pack(kind, len(payload), session_id) + payload


def control(code: Code, session_id: int = 0) -> bytes:
    return pack_frame(Kind.CONTROL, session_id, code.to_bytes(2))


def signal(session_id: int, what: int, reason: Reason = Reason.NONE) -> bytes:
    return pack_frame(Kind.SIGNAL, session_id, bytes((what, reason)))


def parse_frame(message: bytes, allowed: frozenset[Kind]) -> Frame:
    """The order of these checks is the specification's, and decides which error a sender gets."""
    if len(message) < HEADER_SIZE:
        raise FrameError(Code.MALFORMED_FRAME)
    number, length, session_id = _HEADER.unpack_from(message)
    if length > MAX_PAYLOAD:
        raise FrameError(Code.PAYLOAD_TOO_LARGE)
    if length != len(message) - HEADER_SIZE:
        raise FrameError(Code.MALFORMED_FRAME)
    if not (kind := _KINDS.get(number)):
        raise FrameError(Code.INVALID_FRAME_TYPE)
    if kind != Kind.CONTROL and (kind in _KEEPALIVES) == bool(session_id):
        raise FrameError(Code.INVALID_SESSION_ID)
    if kind not in allowed:
        raise FrameError(Code.DISALLOWED_SENDER, session_id)
    if kind in _KEEPALIVES and length > _MAX_PING:
        raise FrameError(Code.PAYLOAD_TOO_LARGE)
    if kind == Kind.SIGNAL and (length != 2 or message[HEADER_SIZE] not in (READY, CLOSE)):
        raise FrameError(Code.MALFORMED_FRAME)
    return Frame(kind, session_id, memoryview(message)[HEADER_SIZE:])


def encode_session_id(session_id: int) -> str:
    return encode_bytes(session_id.to_bytes(8))


def decode_session_id(text: str) -> int:
    """From a token's `sid`, which has one spelling."""
    session_id = int.from_bytes(decode_bytes(text, "sid", 8))
    if not session_id or encode_session_id(session_id) != text:
        raise RefusedError("sid is not 8 bytes in unpadded base64url, or is zero")
    return session_id
