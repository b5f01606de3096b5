"""A forwarder's decisions: between which addresses the packet loop passes a chain's frames. It logs none.

Never waits. `now` is the packet loop's clock; `box_time` gives Unix time as the box has it.
"""

from collections.abc import Callable
from dataclasses import dataclass

from beamd._ratelimit import RateLimiter, address_key
from beamd.native import _engine
from beamd.relay._cookies import Cookies
from beamd.wire import _seat_datagrams
from beamd.wire._base64 import decode_bytes
from beamd.wire._leases import ChainOrder, Orders
from beamd.wire._seat_datagrams import Kind
from beamd.wire._ulids import pack_ulid
from beamd.wireguard._path import Path

MAX_CHAINS = 16384
_ID_SIZE = 16
_SEAT_SIDE, _EXIT_SIDE = 0, 1


@dataclass(slots=True)
class _Chain:
    ends_at: float
    bind_key: bytes
    seat: Path | None = None
    moves: int = 0


def _neighbour(endpoint: str, own: str) -> Path:
    """It expects us from the address that we registered. The loop does without one that is not ours."""
    path, source = Path.parse(endpoint), Path.parse(own).host
    return path._replace(source=source) if len(source) == len(path.host) else path


class ChainGate:
    def __init__(self, engine: _engine.Engine, box_time: Callable[[], float]) -> None:
        self.sessions: dict[bytes, _Chain] = {}
        self._engine, self._box_time, self._cookies = engine, box_time, Cookies(_seat_datagrams.TAG_SIZE)
        self._by_sender = RateLimiter(10, burst=20, size=MAX_CHAINS)

    def _open(self, key: bytes, order: ChainOrder, now: float) -> None:
        sides = {_EXIT_SIDE: _neighbour(order.destination, order.own)}
        if order.source:
            sides[_SEAT_SIDE] = _neighbour(order.source, order.own)
        bind_key = decode_bytes(order.bind_key, "a chain's key", 32) if order.bind_key else b""
        self.sessions[key] = chain = _Chain(now + order.expires_at - self._box_time(), bind_key)
        self._engine.set_chain(key, chain.ends_at, order.mbps * 125_000)
        for side, path in sides.items():
            self._engine.bind_side(key, side, path)

    def obey(self, orders: Orders, now: float) -> None:
        """A box that has restarted knows of no chain, so those that it does not name run their time."""
        for chain_id, order in orders.chains.items():
            if order is None:
                self._drop(pack_ulid(chain_id))
            elif (key := pack_ulid(chain_id)) not in self.sessions and len(self.sessions) < MAX_CHAINS:
                self._open(key, order, now)

    def _drop(self, key: bytes) -> None:
        if self.sessions.pop(key, None):
            self._engine.close_lane(key)

    def sweep(self, now: float) -> None:
        for key in [key for key, chain in self.sessions.items() if now >= chain.ends_at]:
            self._drop(key)

    def receive(self, frame: bytes, path: Path, now: float) -> None:
        """A chain's id is seen at every hop, so a seat shows its key, and a cookie that only its address
        can have had. The cookie counts the moves, so that a proof that was seen cannot move it back."""
        key, message = frame[:_ID_SIZE], frame[_ID_SIZE:]
        if not (
            (chain := self.sessions.get(key))
            and chain.bind_key
            and now < chain.ends_at
            and message[0] == Kind.BIND
            and _seat_datagrams.has_tag(chain.bind_key, message)
            and self._by_sender.allow((key, address_key(path.host)), now)
        ):
            return
        shown = _seat_datagrams.cookie_in(message)
        cookie = self._cookies.challenge(shown, now, key, chain.moves, path[:2])
        if chain.seat != path and not cookie:
            chain.seat, chain.moves = path, chain.moves + 1
            self._engine.bind_side(key, _SEAT_SIDE, path)
        if chain.seat == path:
            answer = _seat_datagrams.bound(chain.bind_key, shown)
        else:
            answer = _seat_datagrams.challenge(chain.bind_key, cookie)
        if len(answer) <= len(message):
            self._engine.send_to(path, key + answer)
