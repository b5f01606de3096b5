"""One encrypted session, at either end."""

from collections.abc import Callable

import trio

from beamd._mailbox import Mailbox
from beamd.sbrp._crypto import Cipher
from beamd.sbrp._errors import SbrpError
from beamd.sbrp._link import OUTBOX_ROOM
from beamd.wire._sbrp_frames import Kind, pack_frame

INBOX_LIMIT = 4 << 20


class State:
    """What the endpoint that reads the link shares with a Session."""

    def __init__(self, session_id: int, cipher: Cipher, outbox: Mailbox) -> None:
        self.session_id, self.cipher, self.outbox, self.inbox = session_id, cipher, outbox, Mailbox()
        self.failure: SbrpError | None = None
        self.resumes = 0
        self.on_resume: Callable[[], None] = lambda: None
        self._flowing = trio.Event()
        self._flowing.set()

    @property
    def is_paused(self) -> bool:
        return not self._flowing.is_set()

    @property
    def has_room(self) -> bool:
        return not (self.failure or self.is_paused) and self.outbox.size < OUTBOX_ROOM

    def pause(self) -> None:
        if not self.is_paused and not self.failure:
            self._flowing = trio.Event()

    def resume(self) -> None:
        if self.is_paused:
            self._flowing.set()
            self.resumes += 1
            self.on_resume()

    def end(self, failure: SbrpError) -> None:
        self.failure = self.failure or failure
        self._flowing.set()
        self.inbox.close()

    def check(self) -> None:
        if self.failure:
            raise SbrpError(self.failure.code, str(self.failure))

    async def wait_for_turn(self) -> None:
        await trio.lowlevel.checkpoint()
        while not (self.failure or self.has_room):
            await (self._flowing.wait() if self.is_paused else self.outbox.has_room(OUTBOX_ROOM))
        self.check()

    def post(self, plaintext: bytes) -> None:
        """While the session is paused, the message is lost."""
        if not (self.is_paused or self.failure):
            try:
                self.outbox.put(pack_frame(Kind.DATA, self.session_id, self.cipher.seal(plaintext)))
            except SbrpError as error:
                self.end(error)
                raise

    async def receive(self) -> bytes:
        while (message := await self.inbox.get()) is None:
            self.check()
        return message


class Session:
    """Given by `connect` and `serve`. Any number of tasks may send, and one may receive."""

    def __init__(self, state: State) -> None:
        self._state = state

    @property
    def transcript_hash(self) -> bytes:
        """The same at both ends, and unique to the session: a client signs it to prove who it is."""
        return self._state.cipher.transcript_hash

    @property
    def resumes(self) -> int:
        """How often it has come back from a pause. Messages in flight at each may have been lost."""
        return self._state.resumes

    async def send(self, message: bytes) -> None:
        """Waits while the session is paused, or the relay is behind. Raises SbrpError once it has ended."""
        await self._state.wait_for_turn()
        self._state.post(message)

    async def receive(self) -> bytes:
        """Raises SbrpError once the session has ended and its last message has been read."""
        return await self._state.receive()
