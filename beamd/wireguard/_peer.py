"""What Python knows of a peer. Its path, sessions and byte counts are in the packet loop."""

from dataclasses import dataclass, field
from typing import Protocol

from beamd.wire._addresses import Network
from beamd.wire._keys import encode_key
from beamd.wireguard._constants import NO_KEY
from beamd.wireguard._cookies import Stamper
from beamd.wireguard._handshake import SentInitiation
from beamd.wireguard._path import Path
from beamd.wireguard._timers import NEVER, Timers


class Steering(Protocol):
    """Chooses a peer's path, in place of roaming."""

    def initiation_made(self, now: float) -> None:
        """Nothing has been sent. `Protocol.send_initiation` sends it, by any number of paths."""

    def handshake_heard(self, path: Path, now: float, *, is_answer: bool) -> None:
        """An authentic message came. Held packets leave right after this call."""

    def probe_heard(self, kind: int, token: int, path: Path, now: float) -> None: ...

    def in_use(self, now: float) -> None: ...


@dataclass(slots=True, eq=False, repr=False)
class Peer:
    id: int
    public_key: bytes
    stamper: Stamper
    preshared_key: bytes = NO_KEY
    allowed_ips: list[Network] = field(default_factory=list)
    timers: Timers = field(default_factory=Timers)
    steering: Steering | None = None
    check_at: float = NEVER
    last_handshake: float | None = None
    """Unix time."""
    clock_lead: float | None = None
    """By how much its clock was ahead of ours, in its last initiation."""

    initiation: SentInitiation | None = None
    response_index: int | None = None
    """Ours in our last response, which a cookie reply may name."""
    answered: tuple[bytes, bytes] | None = None
    """The last initiation without its MACs, and our response, until the session is confirmed."""
    timestamp_sent: bytes = b""
    timestamp_received: bytes = b""
    initiation_received_at: float = -NEVER

    def __repr__(self) -> str:
        return f"peer {encode_key(self.public_key)[:8]}"
