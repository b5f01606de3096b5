"""The UDP relay's decisions: which addresses the packet loop forwards between, and for how long.

Never waits. `now` is the packet loop's clock; `box_time` gives Unix time as the box has it.
"""

import logging
import uuid
from collections import Counter, OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field

from beamd._ratelimit import RateLimiter, address_key
from beamd.native import _engine
from beamd.relay._cookies import Cookies
from beamd.relay._paseto import open_lease
from beamd.wire._base64 import decode_bytes
from beamd.wire._leases import GRACE_SECONDS, LeaseClaims, Orders
from beamd.wire._relay_datagrams import (
    COOKIE_SIZE,
    ROLES,
    Datagram,
    Kind,
    Presentation,
    Rejection,
    pack_ack,
    proof_message,
)
from beamd.wire._signing import verifies
from beamd.wireguard._path import Path

_log = logging.getLogger(__name__)

WAITING_SECONDS, IDLE_SECONDS = 30, 60
MAX_ORDERS = 65536
_CLOCK_SKEW = 30
_REMEMBERED = 4096


class _RejectedError(Exception):
    """With no reason, there is no answer."""

    def __init__(self, reason: Rejection | None) -> None:
        self.reason = reason


@dataclass(slots=True)
class _Session:
    lease: LeaseClaims
    presented_at: float
    ends_at: float = 0
    sides: list[Path | None] = field(default_factory=lambda: [None, None])
    moves: list[int] = field(default_factory=lambda: [0, 0])
    warned: bool = False

    def role_at(self, path: Path) -> int | None:
        return next((role for role, side in enumerate(self.sides) if side and side[:2] == path[:2]), None)


class Gate:
    def __init__(self, engine: _engine.Engine, relay_id: str, box_time: Callable[[], float]) -> None:
        self.require_proof, self.max_sessions = True, 4096
        self.orders_lag = 0
        """For how many seconds a new lease may outrun the box's word of it. Its holder will try again."""
        self.sessions: dict[bytes, _Session] = {}
        self.counters = Counter(lease_refused=0)
        self._engine, self._relay_id, self._box_time = engine, relay_id, box_time
        self._keys: list[bytes] = []
        self._latest: dict[bytes, str] = {}
        self._ended: OrderedDict[bytes, Rejection] = OrderedDict()
        self._cookies = Cookies(COOKIE_SIZE)
        self._by_source = RateLimiter(100, burst=200, size=16384)
        self._by_session = RateLimiter(20, burst=40, size=16384)
        self._for_unknown_sessions = RateLimiter(100, burst=200, size=1)

    def obey(self, orders: Orders) -> None:
        """Raises ValueError or BeamError if they make no sense, and then changes nothing."""
        leases = {uuid.UUID(session).bytes: jti for session, jti in orders.leases.items()}
        ended = {uuid.UUID(session).bytes: reason for session, reason in orders.ended.items()}
        if len(leases) + (len(self._latest) if orders.keys is None else 0) > MAX_ORDERS:
            raise ValueError(f"it lists over {MAX_ORDERS} sessions")
        if orders.keys is not None:
            self._keys, self._latest = [decode_bytes(key, "a lease key", 32) for key in orders.keys[:16]], {}
            for session in self.sessions.keys() - leases.keys():
                self._drop(session)
        self._latest |= leases
        for session, reason in ended.items():
            self._latest.pop(session, None)
            self._drop(session)
            self._ended[session] = Rejection.BANNED if reason == Rejection.BANNED else Rejection.EXPIRED
            if len(self._ended) > _REMEMBERED:
                self._ended.popitem(last=False)

    def _drop(self, session: bytes) -> None:
        if self.sessions.pop(session, None):
            self._engine.close_lane(session)

    def sweep(self, now: float) -> None:
        for key, session in list(self.sessions.items()):
            last_forwarded, over_soft_rate = self._engine.bridge_use(key)
            if over_soft_rate and not session.warned:
                session.warned, rate = True, session.lease.rate_limit.soft_mbps
                _log.info("session %s is over %d Mbit/s", session.lease.sub, rate, extra={"provoked": True})
            patience = IDLE_SECONDS if all(session.sides) else WAITING_SECONDS
            if now >= min(session.ends_at, max(last_forwarded, session.presented_at) + patience):
                self._drop(key)

    def receive(self, message: bytes, path: Path, now: float) -> None:
        datagram = Datagram.parse(message)
        if datagram.kind not in (Kind.PRESENT, Kind.RENEW):
            return
        if (session := self.sessions.get(datagram.session)) and now >= session.ends_at:
            self._drop(datagram.session)
        try:
            kind, body = self._consider(datagram, path, now)
        except _RejectedError as rejected:
            self.counters["lease_refused"] += 1
            if rejected.reason is None:
                return
            kind, body = Kind.REJECT, rejected.reason.to_bytes(2)
        answer, session = Datagram(kind, datagram.session, body).pack(), self.sessions.get(datagram.session)
        if len(answer) <= len(message) or (session and session.role_at(path) is not None):
            self._engine.send_to(path, answer)

    def _throttle(self, key: bytes, path: Path, is_bound: bool, now: float) -> None:
        """A session's id cannot be guessed, so a flood from forged addresses uses up only the allowance
        for telling strangers why they are refused."""
        if not is_bound and not self._by_source.allow(address_key(path.host), now):
            raise _RejectedError(Rejection.RATE_LIMITED)
        limiter, spender = (
            (self._by_session, (key, path[:2] if is_bound else None))
            if key in self._latest
            else (self._for_unknown_sessions, None)
        )
        if not limiter.allow(spender, now):
            raise _RejectedError(Rejection.RATE_LIMITED)

    def _consider(self, datagram: Datagram, path: Path, now: float) -> tuple[Kind, bytes]:
        key, session = datagram.session, self.sessions.get(datagram.session)
        bound_role = session.role_at(path) if session else None
        self._throttle(key, path, bound_role is not None, now)
        if datagram.kind == Kind.RENEW:
            if not session or bound_role is None:
                raise _RejectedError(Rejection.INVALID_SIGNATURE if session else Rejection.EXPIRED)
            if not datagram.body:  # it extends nothing: only a new lease can
                return self._acknowledgement(session)
        if not (shown := Presentation.parse(datagram.body)):
            raise _RejectedError(None)
        lease = self._check_lease(key, shown, is_live=bound_role == shown.role)
        if bound_role != shown.role:
            if bound_role is not None or datagram.kind == Kind.RENEW:
                raise _RejectedError(Rejection.INVALID_SIGNATURE)
            if not session and len(self.sessions) >= self.max_sessions:
                raise _RejectedError(Rejection.SESSION_FULL)
            if self.require_proof and (cookie := self._challenge(key, shown, lease, path, now)):
                return Kind.CHALLENGE, cookie
        return self._acknowledgement(self._admit(key, lease, shown.role, path, now))

    def _check_lease(self, key: bytes, shown: Presentation, *, is_live: bool) -> LeaseClaims:
        if not (lease := open_lease(shown.token, self._keys)) or lease.role != ROLES[shown.role]:
            raise _RejectedError(Rejection.INVALID_SIGNATURE)
        time = self._box_time()
        if lease.exp + (GRACE_SECONDS if is_live else 0) < time:
            raise _RejectedError(Rejection.EXPIRED)
        if lease.nbf > time + _CLOCK_SKEW or lease.sub != str(uuid.UUID(bytes=key)):
            raise _RejectedError(None)
        if lease.relay_id != self._relay_id:
            raise _RejectedError(Rejection.WRONG_RELAY)
        if key not in self._latest and key in self._ended:
            raise _RejectedError(self._ended[key])
        if lease.jti != self._latest.get(key):
            may_be_early = self.orders_lag and time - lease.iat < self.orders_lag
            raise _RejectedError(None if may_be_early else Rejection.EXPIRED)
        return lease

    def _challenge(
        self, key: bytes, shown: Presentation, lease: LeaseClaims, path: Path, now: float
    ) -> bytes:
        """Empty once the holder has signed a cookie that only this address can have had. The cookie
        counts the side's moves, so that whoever saw a proof cannot use it to move the side back."""
        moves = session.moves[shown.role] if (session := self.sessions.get(key)) else 0
        if cookie := self._cookies.challenge(shown.cookie, now, key, shown.role, moves, path[:2]):
            return cookie
        holder = decode_bytes(lease.peers[shown.role], "a peer's id")
        if not verifies(
            holder, proof_message(self._relay_id, key, shown.role, shown.cookie), shown.signature
        ):
            raise _RejectedError(Rejection.INVALID_SIGNATURE)
        return b""

    def _admit(self, key: bytes, lease: LeaseClaims, role: int, path: Path, now: float) -> _Session:
        session = self.sessions.setdefault(key, _Session(lease, now))
        session.lease, session.presented_at = lease, now
        session.ends_at = now + lease.exp - self._box_time() + GRACE_SECONDS
        soft, hard = (rate * 125_000 for rate in (lease.rate_limit.soft_mbps, lease.rate_limit.hard_mbps))
        self._engine.set_bridge(
            key, session.ends_at, soft, hard, min(lease.seq_window, _engine.REPLAY_WINDOW)
        )
        if session.sides[role] != path:
            session.sides[role] = path
            session.moves[role] += 1
            self._engine.bind_side(key, role, path)
        return session

    @staticmethod
    def _acknowledgement(session: _Session) -> tuple[Kind, bytes]:
        limit = session.lease.rate_limit
        return Kind.ACK, pack_ack(session.lease.exp, limit.soft_mbps, limit.hard_mbps)
