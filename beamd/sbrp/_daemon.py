"""The end that answers: many sessions on one link, which outlive a short loss of it."""

import logging
import math
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import TypeAlias

import trio
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from beamd._backoff import Backoff
from beamd._mailbox import Mailbox
from beamd.sbrp._crypto import answer_init
from beamd.sbrp._errors import SbrpError
from beamd.sbrp._link import Conversation, Link, alone
from beamd.sbrp._session import INBOX_LIMIT, State
from beamd.wire._sbrp_frames import CLOSE, READY, TO_DAEMON, Code, Frame, Kind, Reason, pack_frame, signal

_log = logging.getLogger(__name__)

Dial: TypeAlias = Callable[[bool], AbstractAsyncContextManager[Link]]
"""Its argument says whether there are sessions to resume."""

MAX_SESSIONS = 4096
_LONGEST_PAUSE = 60
_LONGEST_DELAY = 5


class Daemon:
    def __init__(
        self, daemon_id: str, identity_seed: bytes, handle: Callable[[State], Awaitable[None]]
    ) -> None:
        self.sessions: dict[int, State] = {}
        self.on_link: Callable[[SbrpError | None], None] = lambda failure: None
        """Called with None when the link is up, and with the cause when it is down."""
        self._daemon_id, self._seed, self._handle = daemon_id, identity_seed, handle
        self._outbox, self._linked = Mailbox(), False
        self._closed_unheard: list[int] = []
        self._begun: OrderedDict[int, None] = OrderedDict()
        self._attempt, self._pause = trio.CancelScope(), trio.CancelScope()

    def redial(self) -> None:
        """Drop the link, or stop waiting, and dial now."""
        self._attempt.cancel()

    def _close(self, state: State, failure: SbrpError, reason: Reason | None) -> None:
        """With no `reason`, the relay knows already."""
        state.end(failure)
        if self.sessions.get(state.session_id) is state:
            del self.sessions[state.session_id]
            if reason is not None and self._linked:
                self._outbox.put(signal(state.session_id, CLOSE, reason))
            elif reason is not None:
                self._closed_unheard.append(state.session_id)

    async def _serve(self, state: State) -> None:
        reason = Reason.NONE
        try:
            with alone():
                await self._handle(state)
        except SbrpError:
            pass
        except Exception:
            _log.exception("a session's handler failed")
            reason = Reason.ERROR
        finally:
            self._close(state, SbrpError("closed"), reason)

    def _begin(self, frame: Frame, nursery: trio.Nursery) -> None:
        """One handshake for each id: it is dear, and a client could repeat its own without end."""
        try:
            if len(self.sessions) >= MAX_SESSIONS or frame.session_id in self._begun:
                raise SbrpError("rate_limited")
            self._begun[frame.session_id] = None
            if len(self._begun) > 2 * MAX_SESSIONS:
                self._begun.popitem(last=False)
            accept, cipher = answer_init(
                self._daemon_id, self._seed, bytes(frame.payload), X25519PrivateKey.generate()
            )
        except SbrpError:
            self._outbox.put(signal(frame.session_id, CLOSE, Reason.ERROR))
            return
        self._outbox.put(pack_frame(Kind.ACCEPT, frame.session_id, accept))
        state = self.sessions[frame.session_id] = State(frame.session_id, cipher, self._outbox)
        nursery.start_soon(self._serve, state)

    def _take(self, frame: Frame, nursery: trio.Nursery) -> None:
        """Nothing here waits, so that no session can hold up another."""
        if frame.kind == Kind.CONTROL and frame.code == Code.SESSION_ENDED:
            self._begun.pop(frame.session_id, None)
        if not (state := self.sessions.get(frame.session_id)):
            if frame.kind == Kind.INIT:
                self._begin(frame, nursery)
        elif frame.kind == Kind.CONTROL:
            if frame.code == Code.SESSION_ENDED:
                self._close(state, SbrpError("session_ended"), None)
        else:
            try:
                if frame.kind == Kind.INIT:
                    raise SbrpError("handshake_failed")
                if state.inbox.size > INBOX_LIMIT:
                    raise SbrpError("backpressure")
                state.inbox.put(state.cipher.open(frame.payload))
            except SbrpError as error:
                self._close(state, error, Reason.ERROR)

    async def _converse(self, link: Link, sessions: trio.Nursery) -> None:
        """Ends only by raising."""
        self._linked = True
        self._pause.cancel()
        while self._closed_unheard:
            self._outbox.put(signal(self._closed_unheard.pop(), CLOSE, Reason.STATE_LOST))
        for state in list(self.sessions.values()):
            self._outbox.put(signal(state.session_id, READY))
            state.resume()
        try:
            self.on_link(None)
            async with trio.open_nursery() as nursery:
                talk = Conversation(link, self._outbox, TO_DAEMON)
                nursery.start_soon(talk.write)
                nursery.start_soon(talk.watch)
                while True:
                    self._take(await talk.next_frame(), sessions)
        finally:
            self._linked = False
            self._outbox.clear()
            for state in self.sessions.values():
                state.pause()
            self._pause = trio.move_on_after(_LONGEST_PAUSE)
            sessions.start_soon(self._outlast, self._pause)

    async def _outlast(self, pause: trio.CancelScope) -> None:
        with pause:
            await trio.sleep(math.inf)
        if pause is self._pause and not self._linked:
            for state in list(self.sessions.values()):
                self._close(state, SbrpError("session_expired"), None)

    async def run(self, dial: Dial) -> None:
        """Until cancelled, or until it meets an error that trying again cannot mend."""
        backoff = Backoff(_LONGEST_DELAY)
        with alone():
            async with trio.open_nursery() as sessions:
                while True:
                    with trio.CancelScope() as self._attempt:
                        began = trio.current_time()
                        try:
                            with alone():
                                async with dial(bool(self.sessions)) as link:
                                    await self._converse(link, sessions)
                        except SbrpError as error:
                            if not error.retryable:
                                raise
                            self.on_link(error)
                        await trio.sleep(backoff.after(trio.current_time() - began))
