"""The SBRP relay's sessions and routing. Never waits, and takes the time as an argument."""

import enum
import math
from collections import Counter
from collections.abc import Callable, Iterator

from beamd._errors import RefusedError
from beamd._mailbox import Mailbox
from beamd.relay._sbrp_tokens import RESUME, Grant
from beamd.wire._sbrp_frames import (
    FROM_CLIENT,
    FROM_DAEMON,
    READY,
    Code,
    Frame,
    FrameError,
    Kind,
    control,
    pack_frame,
    parse_frame,
)

MAX_PORTS = 4096
MAX_PER_USER, MAX_PER_USER_AND_DAEMON = 256, 16
QUEUE_LIMIT, ALL_QUEUES_LIMIT = 4 << 20, 128 << 20
_LADEN = 64 << 10


class State(enum.Enum):
    PAIRED = enum.auto()
    PAUSED = enum.auto()
    PENDING = enum.auto()


class Port:
    """One connection. Its carrier sends what comes into `outbox`, and hangs up when that is closed."""

    def __init__(self, grant: Grant) -> None:
        self.grant, self.outbox = grant, Mailbox()
        self.on_close: Callable[[], None] = lambda: None
        self.state, self.expires_at = State.PAIRED, math.inf
        """Of a client's session."""


def _fullest_of_heaviest(ports: set[Port]) -> Port:
    """By owner first, or one user's many half-full queues would have others' cut."""
    by_owner: dict[str, list[Port]] = {}
    for port in ports:
        by_owner.setdefault(port.grant.subject.partition(":")[0], []).append(port)
    heaviest = max(by_owner.values(), key=lambda owned: sum(each.outbox.size for each in owned))
    return max(heaviest, key=lambda each: each.outbox.size)


class Router:
    def __init__(self) -> None:
        self.grace_seconds = 30.0
        self.counters = Counter(frames=0, bytes=0, slow_readers=0)
        self.on_deadline: Callable[[], None] = lambda: None
        """Called when `next_deadline` may have come nearer."""
        self.daemons: dict[str, Port] = {}
        self._clients: dict[str, dict[int, Port]] = {}
        self._per_user = Counter[str]()
        self._waiting: set[Port] = set()
        self._laden: set[Port] = set()

    def __len__(self) -> int:
        return len(self.daemons) + self._per_user.total()

    def clients(self) -> Iterator[Port]:
        return (port for sessions in self._clients.values() for port in sessions.values())

    # Coming and going.

    def attach(self, grant: Grant, now: float, *, is_own: bool = False) -> Port:
        """Raises what is told before the upgrade. A port may come back closed, holding the reason."""
        port = Port(grant)
        is_full = len(self) >= MAX_PORTS and not is_own
        if is_full and (grant.session_id or grant.daemon_id not in self.daemons):
            raise RefusedError(
                f"the relay has its limit of {MAX_PORTS} connections", "rate_limited", retry_after=30
            )
        if grant.session_id:
            self._attach_client(port)
        else:
            self._attach_daemon(port, now)
        return port

    def _attach_client(self, port: Port) -> None:
        grant = port.grant
        sessions, daemon = self._clients.get(grant.daemon_id, {}), self.daemons.get(grant.daemon_id)
        if grant.session_id in sessions:
            raise RefusedError("the token's session is in use; ask for a new token", "conflict")
        if not daemon:
            self.close(port, Code.DAEMON_OFFLINE, grant.session_id)
            return
        own = sum(each.grant.subject == grant.subject for each in sessions.values())
        if len(sessions) >= (daemon.grant.max_sessions or MAX_PORTS):
            raise RefusedError("the daemon has its limit of sessions", "rate_limited", retry_after=5)
        if own >= min(grant.max_sessions or MAX_PORTS, MAX_PER_USER_AND_DAEMON) or (
            self._per_user[grant.subject] >= MAX_PER_USER
        ):
            raise RefusedError("you have your limit of sessions; close one", "rate_limited", retry_after=5)
        self._clients.setdefault(grant.daemon_id, {})[grant.session_id] = port
        self._per_user[grant.subject] += 1

    def _attach_daemon(self, port: Port, now: float) -> None:
        if older := self.daemons.get(port.grant.daemon_id):
            self.close(older, Code.FORBIDDEN, now=now)
        for client in list(self._clients.get(port.grant.daemon_id, {}).values()):
            if RESUME in port.grant.scopes and now < client.expires_at:
                self._move(client, State.PENDING, Code.SESSION_PENDING)
            else:
                self.expire(client)
        self.daemons[port.grant.daemon_id] = port

    def close(self, port: Port, code: Code | None, session_id: int = 0, *, now: float = -math.inf) -> None:
        """With no `code`, the peer has left. Without `now`, a daemon's sessions get no grace."""
        if port.outbox.closed:
            return
        if code is None or code == Code.BACKPRESSURE:
            port.outbox.clear()
        if code:
            port.outbox.put(control(code, session_id))
        port.outbox.close()
        port.on_close()
        grant = port.grant
        sessions = self._clients.get(grant.daemon_id, {})
        if self.daemons.get(grant.daemon_id) is port:
            del self.daemons[grant.daemon_id]
            self._waiting.update(sessions.values())  # first, as telling one client may cut off another
            for client in list(sessions.values()):
                client.expires_at = min(client.expires_at, now + self.grace_seconds)
                self._move(client, State.PAUSED, Code.SESSION_PAUSED)
            self.on_deadline()
        elif sessions.get(grant.session_id) is port:
            self._forget_client(port)
            if daemon := self.daemons.get(grant.daemon_id):
                daemon.outbox.put(control(Code.SESSION_ENDED, grant.session_id))

    def _forget_client(self, port: Port) -> None:
        sessions = self._clients[port.grant.daemon_id]
        del sessions[port.grant.session_id]
        if not sessions:
            del self._clients[port.grant.daemon_id]
        self._per_user[port.grant.subject] -= 1
        if not self._per_user[port.grant.subject]:
            del self._per_user[port.grant.subject]
        self._waiting.discard(port)

    def _move(self, client: Port, state: State, news: Code) -> None:
        client.state = state
        self._deliver(client, control(news, client.grant.session_id), -math.inf)

    def expire(self, client: Port) -> None:
        self.close(client, Code.SESSION_EXPIRED, client.grant.session_id)

    @property
    def next_deadline(self) -> float:
        return min((client.expires_at for client in self._waiting), default=math.inf)

    def run_timers(self, now: float) -> None:
        for client in [each for each in self._waiting if each.expires_at <= now]:
            self.expire(client)

    # Frames.

    def cut_off(self, reader: Port, now: float) -> None:
        self.counters["slow_readers"] += 1
        self.close(reader, Code.BACKPRESSURE, now=now)

    def _deliver(self, port: Port, message: bytes, now: float) -> None:
        port.outbox.put(message)
        if port.outbox.size > QUEUE_LIMIT:
            self.cut_off(port, now)
        elif port.outbox.size > _LADEN:
            self._laden = {each for each in self._laden if each.outbox.size > _LADEN} | {port}
            if sum(each.outbox.size for each in self._laden) > ALL_QUEUES_LIMIT:
                self._laden.remove(fullest := _fullest_of_heaviest(self._laden))
                self.cut_off(fullest, now)

    def route(self, port: Port, message: bytes, now: float) -> None:
        if port.outbox.closed:
            return
        try:
            frame = parse_frame(message, FROM_CLIENT if port.grant.session_id else FROM_DAEMON)
        except FrameError as error:
            self.close(port, error.code, error.session_id, now=now)
            return
        if frame.kind == Kind.PING:
            self._deliver(port, pack_frame(Kind.PONG, 0, frame.payload), now)
        elif frame.kind == Kind.PONG:
            pass
        elif not port.grant.session_id:
            self._from_daemon(port, frame, message, now)
        elif frame.session_id != port.grant.session_id:
            self.close(port, Code.SESSION_NOT_FOUND, frame.session_id)
        elif port.state == State.PAIRED:
            self._pass_on(self.daemons[port.grant.daemon_id], message, now)

    def _pass_on(self, port: Port, message: bytes, now: float) -> None:
        self.counters["frames"] += 1
        self.counters["bytes"] += len(message)
        self._deliver(port, message, now)

    def _from_daemon(self, daemon: Port, frame: Frame, message: bytes, now: float) -> None:
        client = self._clients.get(daemon.grant.daemon_id, {}).get(frame.session_id)
        if frame.kind != Kind.SIGNAL:
            if client and client.state == State.PAIRED:
                self._pass_on(client, message, now)
        elif frame.payload[0] != READY:
            if client:
                self._forget_client(client)
                self.expire(client)
        elif not client:  # a race, and session_not_found would end the daemon's other sessions
            self._deliver(daemon, control(Code.SESSION_ENDED, frame.session_id), now)
        elif client.state == State.PENDING:
            client.expires_at = math.inf
            self._waiting.remove(client)
            self._move(client, State.PAIRED, Code.SESSION_RESUMED)
