"""The end that opens a session."""

import contextlib
from collections.abc import AsyncIterator

import jwt
import trio
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from beamd._errors import BeamError
from beamd._mailbox import Mailbox
from beamd.sbrp._crypto import check_accept, key_changed
from beamd.sbrp._errors import SbrpError
from beamd.sbrp._link import Conversation, Link, alone
from beamd.sbrp._pins import Pins
from beamd.sbrp._session import INBOX_LIMIT, State
from beamd.wire._sbrp_frames import TO_CLIENT, Code, Kind, decode_session_id, pack_frame

HANDSHAKE_SECONDS = 30
_LONGEST_PAUSE = 90
_FLUSH_SECONDS = 10


def session_id_in(token: str) -> int:
    """Only the relay checks the signature."""
    try:
        return decode_session_id(jwt.decode(token, options={"verify_signature": False})["sid"])
    except (jwt.PyJWTError, BeamError, KeyError, AttributeError, ValueError):
        raise SbrpError("unauthorized", "that is not a client's relay token; ask for a new one") from None


async def _shake_hands(
    talk: Conversation, outbox: Mailbox, session_id: int, daemon_id: str, key: bytes | None, pins: Pins | None
) -> State:
    pinned = await trio.to_thread.run_sync(pins.get, daemon_id) if pins else None
    if pinned and key and pinned != key:
        raise key_changed(daemon_id, pinned, key)
    ephemeral = X25519PrivateKey.generate()
    outbox.put(pack_frame(Kind.INIT, session_id, ephemeral.public_key().public_bytes_raw()))
    with trio.move_on_after(HANDSHAKE_SECONDS) as waiting:
        frame = await talk.next_frame()
    if waiting.cancelled_caught:
        raise SbrpError("handshake_timeout")
    if frame.kind == Kind.CONTROL:  # a pause, in which the daemon may never have seen our key
        raise SbrpError("daemon_offline")
    if (frame.kind, frame.session_id) != (Kind.ACCEPT, session_id):
        raise SbrpError("handshake_failed")
    proven, cipher = check_accept(daemon_id, pinned or key, bytes(frame.payload), ephemeral)
    if pins and not pinned:
        await trio.to_thread.run_sync(pins.set, daemon_id, proven)
    return State(session_id, cipher, outbox)


async def _read(talk: Conversation, state: State) -> None:
    with trio.CancelScope() as pause:
        while True:
            await state.inbox.has_room(INBOX_LIMIT)
            frame = await talk.next_frame()
            if frame.session_id != state.session_id or frame.kind == Kind.ACCEPT:
                raise SbrpError("malformed_frame")
            if frame.kind == Kind.DATA:
                state.inbox.put(state.cipher.open(frame.payload))
            elif frame.code == Code.SESSION_RESUMED:
                pause.relative_deadline = float("inf")
                state.resume()
            elif frame.code == Code.SESSION_ENDED:
                raise SbrpError("session_ended")
            elif not state.is_paused:
                pause.relative_deadline = _LONGEST_PAUSE
                state.pause()
                state.outbox.clear()
    raise SbrpError("session_expired")


@contextlib.asynccontextmanager
async def open_session(
    link: Link, session_id: int, daemon_id: str, key: bytes | None, pins: Pins | None = None
) -> AsyncIterator[State]:
    outbox, written = Mailbox(), trio.Event()
    talk = Conversation(link, outbox, TO_CLIENT)

    async def write() -> None:
        await talk.write()
        written.set()

    async def read(state: State) -> None:
        try:
            with alone():
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(talk.watch)
                    await _read(talk, state)
        except SbrpError as error:
            state.end(error)
            outbox.clear()

    with alone():
        async with trio.open_nursery() as nursery:
            nursery.start_soon(write)
            state = await _shake_hands(talk, outbox, session_id, daemon_id, key, pins)
            nursery.start_soon(read, state)
            try:
                yield state
            finally:
                state.end(SbrpError("closed"))
                outbox.close()
            with trio.move_on_after(_FLUSH_SECONDS):
                await written.wait()
            if not written.is_set():
                raise SbrpError("connection_lost", "the last messages could not be sent")
            nursery.cancel_scope.cancel()
