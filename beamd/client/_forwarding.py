"""`beam forward`: a local TCP port that leads to one that another machine has exposed."""

import contextlib
import logging
import socket
from collections.abc import AsyncIterator, Iterator
from pathlib import Path

import msgspec
import trio

from beamd._errors import BeamError, RefusedError
from beamd.client._enrolment import open_session
from beamd.client._exposing import HELLO_SECONDS, Hello, Welcome, hello_message
from beamd.client._sbrp import visit
from beamd.client._session import retry_after
from beamd.client._state import PINS
from beamd.client._streams import MAX_STREAMS, Streams, reset_on_close
from beamd.host._streams import Connection, serve_connections
from beamd.sbrp import Pins, SbrpError, fingerprint
from beamd.sbrp._ordered import Ordered
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._sbrp_api import DAEMONS_PATH, Daemon

_log = logging.getLogger(__name__)

_IDLE_SECONDS = 60


class _Attempt:
    """One session, and the connections that wait for it."""

    def __init__(self) -> None:
        self.settled = trio.Event()
        self.outcome: Streams | BeamError = SbrpError("closed")
        self._users, self._last_used = 0, trio.current_time()

    @contextlib.contextmanager
    def used(self) -> Iterator[None]:
        self._users += 1
        try:
            yield
        finally:
            self._users, self._last_used = self._users - 1, trio.current_time()

    async def wait_until_idle(self) -> None:
        """A connection that has ended here may still have its last bytes on the way."""
        while self._users or trio.current_time() < self._last_used + _IDLE_SECONDS:
            since = trio.current_time() if self._users else self._last_used
            await trio.sleep_until(since + _IDLE_SECONDS)


class Forwarder:
    """All connections share one session, which is opened again when one is needed."""

    def __init__(self, directory: Path, daemon_id: str, accepted_key: str | None) -> None:
        self._session, self._pins = open_session(directory), Pins(directory / PINS)
        self._daemon_id, self._accepted_key = daemon_id, accepted_key
        self._attempt: _Attempt | None = None

    @contextlib.asynccontextmanager
    async def _streams(self) -> AsyncIterator[Streams]:
        session, daemon_id = self._session, self._daemon_id
        listed = await session.call_patiently("GET", f"{DAEMONS_PATH}/{daemon_id}", None, Daemon)
        key = decode_bytes(listed.public_key, "the key that the box lists", 32)
        if self._accepted_key == fingerprint(key):
            await trio.to_thread.run_sync(self._pins.set, daemon_id, key)
        elif self._accepted_key:
            raise SbrpError(
                "identity_key_changed", f"the key of {daemon_id} is {fingerprint(key)}, not the one given"
            )
        async with visit(session, daemon_id, key, self._pins) as state:
            channel = Ordered(state)
            hello = Hello(session.wavry_id, encode_bytes(session.sign(hello_message(state))))
            with trio.move_on_after(HELLO_SECONDS) as waiting:
                await channel.send(msgspec.json.encode(hello))
                answer = await channel.receive()
            if waiting.cancelled_caught:
                raise SbrpError("handshake_timeout")
            try:
                refusal = msgspec.json.decode(answer, type=Welcome).refusal
            except (ValueError, RecursionError):
                refusal = "it is not `beam expose`"
            if refusal:
                raise BeamError(f"{daemon_id} refuses this machine: {refusal[:300]!r}")
            yield Streams(channel)

    async def _hang_up_when_idle(self, attempt: _Attempt, scope: trio.CancelScope) -> None:
        await attempt.wait_until_idle()
        self._attempt = None
        scope.cancel()

    async def _hold(self, attempt: _Attempt) -> None:
        try:
            async with self._streams() as streams, trio.open_nursery() as nursery:
                attempt.outcome = streams
                attempt.settled.set()
                nursery.start_soon(self._hang_up_when_idle, attempt, nursery.cancel_scope)
                with contextlib.suppress(SbrpError):  # each connection reports it
                    await streams.run()
                self._attempt = None
                nursery.cancel_scope.cancel()
        except BeamError as error:
            attempt.outcome = error
        finally:
            self._attempt = None if self._attempt is attempt else self._attempt
            attempt.settled.set()

    def _begin(self, nursery: trio.Nursery) -> _Attempt:
        if not self._attempt:
            self._attempt = _Attempt()
            nursery.start_soon(self._hold, self._attempt)
        return self._attempt

    def _explain(self, error: BeamError) -> str:
        if isinstance(error, SbrpError) and error.code == "identity_key_changed":
            return f"{error}; if `beam expose` there prints the new one, pass it with --accept-key"
        return f"cannot reach {self._daemon_id}: {error}"

    async def _serve(self, nursery: trio.Nursery, connection: Connection) -> None:
        reset_on_close(connection.stream)
        with (attempt := self._begin(nursery)).used():
            await attempt.settled.wait()
            if isinstance(attempt.outcome, BeamError):
                _log.warning("%s", self._explain(attempt.outcome), extra={"provoked": True})
            elif cause := await attempt.outcome.carry(connection.stream):
                _log.warning(
                    "a connection to %s was reset: %s", self._daemon_id, cause, extra={"provoked": True}
                )

    async def run(self, listener: socket.socket, where: str) -> None:
        """The first session is opened at once, so that a mistake ends the command."""
        async with trio.open_nursery() as nursery:
            await (first := self._begin(nursery)).settled.wait()
            if isinstance(error := first.outcome, BeamError):
                is_refused = isinstance(error, RefusedError) and not retry_after(error)
                if is_refused or not getattr(error, "retryable", True):
                    raise BeamError(self._explain(error))
                _log.warning("%s", self._explain(error))
            _log.info("forwarding %s to %s", where, self._daemon_id)
            await serve_connections(
                listener, lambda each: self._serve(nursery, each), at_once=MAX_STREAMS, seconds=float("inf")
            )
