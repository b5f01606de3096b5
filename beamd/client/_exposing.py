"""`beam expose`: lets members reach a local TCP port through the box's SBRP relay."""

import contextlib
import logging
import math
import os
import socket
from functools import partial
from pathlib import Path

import msgspec
import trio

from beamd._backoff import delays
from beamd._errors import BeamError
from beamd.client._dialling import UnreachableError
from beamd.client._enrolment import open_session
from beamd.client._sbrp import daemon_link
from beamd.client._session import Session, retry_after
from beamd.client._state import Keys
from beamd.client._streams import Streams, reset_on_close
from beamd.sbrp import SbrpError, public_key
from beamd.sbrp._daemon import Daemon
from beamd.sbrp._ordered import Ordered
from beamd.sbrp._session import State
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._sbrp_api import DAEMONS_PATH, NewDaemon, RegisteredDaemon, Visitor, derive_sbrp_seed
from beamd.wire._signing import canonical_id, verifies
from beamd.wire._wavry import Done

_log = logging.getLogger(__name__)

HELLO_SECONDS = 30
_CONNECT_SECONDS, _FAREWELL_SECONDS = 10, 3


class Hello(msgspec.Struct):
    """A visitor's first message. SBRP itself leaves the client anonymous."""

    wavry_id: str
    signature: str


class Welcome(msgspec.Struct):
    refusal: str | None = None


def hello_message(state: State) -> bytes:
    """The hash covers the daemon's id and both ephemeral keys, so the signature fits no other session."""
    return b"beamd.visitor.v1\0" + state.cipher.transcript_hash


async def _connect_locally(port: int) -> trio.SocketStream:
    cause = "no answer"
    for family, host in ((socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")):
        with contextlib.ExitStack() as unless_connected, trio.move_on_after(_CONNECT_SECONDS):
            try:
                made = unless_connected.enter_context(trio.socket.socket(family))
                reset_on_close(stream := trio.SocketStream(made))
                await made.connect((host, port))
            except OSError as error:
                cause = os.strerror(error.errno or 0) if family == socket.AF_INET else cause
            else:
                unless_connected.pop_all()
                return stream
    _log.warning("nothing answers on local port %d: %s", port, cause, extra={"provoked": True})
    raise OSError(0, f"nothing answers on its port {port}: {cause}")


async def _identify(session: Session, daemon_id: str, state: State, first: bytes) -> str:
    try:
        hello = msgspec.json.decode(first, type=Hello)
    except (ValueError, RecursionError):
        raise BeamError("the first message is no hello; use `beam forward`") from None
    wavry_id = canonical_id(hello.wavry_id)
    if not verifies(
        decode_bytes(wavry_id, "id"), hello_message(state), decode_bytes(hello.signature, "signature")
    ):
        raise BeamError("the hello's signature does not verify")
    return (
        await session.call_patiently("GET", f"{DAEMONS_PATH}/{daemon_id}/visitors/{wavry_id}", None, Visitor)
    ).name


async def _receive(session: Session, daemon_id: str, port: int, state: State) -> None:
    channel, name = Ordered(state), None
    with trio.move_on_after(HELLO_SECONDS):
        first = await channel.receive()
        try:
            name = await _identify(session, daemon_id, state, first)
        except BeamError as error:
            _log.warning("refused a visitor: %s", error, extra={"provoked": True})
            await channel.send(msgspec.json.encode(Welcome(str(error))))
    if name:
        await channel.send(msgspec.json.encode(Welcome()))
        _log.info("%s has connected", name)
        await Streams(channel, partial(_connect_locally, port)).run()


async def _register(session: Session, request: NewDaemon) -> RegisteredDaemon:
    """It waits for the box, as it may have been started at boot."""
    waits, told = delays(10), False
    while True:
        try:
            return await session.call("POST", DAEMONS_PATH, request, RegisteredDaemon)
        except BeamError as error:
            if not (isinstance(error, UnreachableError) or retry_after(error)):
                raise
            if not told:
                _log.warning("%s", error)
            told = True
            await trio.sleep(max(retry_after(error), next(waits)))


async def expose(directory: Path, port: int) -> None:
    """Until cancelled, or until the box takes the right away."""
    session, seed = open_session(directory), derive_sbrp_seed(Keys.read(directory).identity)
    known = await _register(session, NewDaemon(encode_bytes(public_key(seed)), port))
    daemon = Daemon(known.daemon_id, seed, partial(_receive, session, known.daemon_id, port))
    last_told = None

    def tell(failure: SbrpError | None) -> None:
        nonlocal last_told
        text = (
            str(failure) if failure else f"exposing port {port} as {known.daemon_id}, key {known.fingerprint}"
        )
        if text != last_told:
            _log.log(logging.WARNING if failure else logging.INFO, "%s", last_told := text)

    daemon.on_link = tell
    try:
        await daemon.run(partial(daemon_link, session, known.api_key))
    finally:
        # Only when cancelled: after a refusal, the id may be another process's.
        if trio.current_effective_deadline() == -math.inf:
            with trio.move_on_after(_FAREWELL_SECONDS, shield=True), contextlib.suppress(BeamError):
                await session.call("DELETE", f"{DAEMONS_PATH}/{known.daemon_id}", None, Done)
