"""The packet loop. Descriptors are lent to it: keep each open until it is replaced by another or -1."""

from typing import TypeAlias, final

# Host, port, IPv6 scope, our own address (empty: the kernel chooses), and a lane's key (empty: none).
_Path: TypeAlias = tuple[bytes, int, int, bytes, bytes]
# The fields of beamd.wireguard._session.SessionKeys.
_Keys: TypeAlias = tuple[int, int, bytes, bytes, bool, float, float, float, int, int]

MAX_PEERS: int
NOTICE_TUN_LOST: int
NOTICE_TUN_OFFLOAD_REFUSED: int
NOTICE_UDP_OFFLOAD_REFUSED: int
PEER_WANTS_HANDSHAKE: int
PEER_CONFIRMED: int
PEER_ACTIVE: int
PEER_ROAMED: int
PEER_IN_USE: int
REPLAY_WINDOW: int
HEAR_WIREGUARD: int
HEAR_PROBES: int
HEAR_RELAY: int
HEAR_FRAMES: int
HEAR_SEATS: int
PROBE_PING: int
PROBE_CLAIM: int
PROBE_PONG: int

@final
class Engine:
    def __new__(cls, offload: bool, /) -> Engine: ...
    def fileno(self) -> int:
        """A descriptor that is readable while `take_events` has something to give."""

    def cipher_library(self) -> str:
        """The name of the one that seals and opens packets."""

    def run(self) -> None:
        """Move packets on CLOCK_BOOTTIME, without the GIL, until `stop`."""

    def step(self, now: float, /) -> None:
        """Move one batch of the packets that are ready, on the caller's clock."""

    def wake(self) -> None:
        """Make `run` take a turn."""

    def turns(self) -> int:
        """How many turns the loop has finished. Answers even if the loop is stuck."""

    def stop(self) -> None: ...
    def set_tun(self, descriptor: int, /) -> None:
        """Use this non-blocking TUN device, opened with IFF_VNET_HDR."""

    def set_sockets(self, udp4: int, udp6: int, /) -> None: ...
    def set_mtu(self, mtu: int, /) -> None:
        """Set the size that padding never exceeds."""

    def set_mac1_key(self, key: bytes, /) -> None:
        """Initiations and responses are passed up only if their mac1 is under this key."""

    def set_peer_rate(self, rate: float, /) -> None:
        """Drop each peer's packets past this many bytes a second, each way. 0 is no limit."""

    def hear(self, hearing: int, /) -> None:
        """Choose what is taken from the network. At first that is HEAR_WIREGUARD alone."""

    def add_peer(self, peer: int, /) -> None: ...
    def remove_peer(self, peer: int, /) -> None:
        """Destroy a peer that has no allowed IPs left, with its keys and held packets."""

    def allow(self, peer: int, address: bytes, bits: int, /) -> None: ...
    def disallow(self, peer: int, address: bytes, bits: int, /) -> None: ...
    def set_path(self, peer: int, path: _Path | None, /) -> None: ...
    def steer(self, peer: int, steered: bool, /) -> None:
        """A steered peer does not roam, and its probes are passed up."""

    def send_probe(self, peer: int, path: _Path, kind: int, token: int, now: float, /) -> None:
        """Send it in the peer's session, or ask for a handshake if no key can."""

    def last_used(self, peer: int, quiet_since: float, /) -> float:
        """When an IP packet last passed. If not after `quiet_since`, arrange PEER_IN_USE for the next."""

    def unpin_source(self, peer: int, /) -> None:
        """Let the kernel choose our address again."""

    def has_index(self, index: int, /) -> bool: ...
    def install_keys(self, peer: int, keys: _Keys, now: float, /) -> None:
        """Add a session. An initiator at once sends its held packets, or a keepalive."""

    def drop_keys(self, peer: int, /) -> None: ...
    def drop_held(self, peer: int, /) -> None: ...
    def send_keepalive(self, peer: int, now: float, /) -> None:
        """Send an empty message, or ask for a handshake if no key can."""

    def send_to_peer(self, peer: int, message: bytes, now: float, /) -> None: ...
    def send_to(self, path: _Path, message: bytes, /) -> None: ...
    def note_received(self, peer: int, path: _Path, size: int, now: float, /) -> None:
        """Record an authentic handshake message, and roam to where it came from unless steered."""

    def stop_awaiting(self, peer: int, /) -> None:
        """Forget that sent data has gone unanswered."""

    def watch(self, peer: int, quiet_since: float, /) -> bool:
        """If nothing passed after `quiet_since`, arrange PEER_ACTIVE for the next data."""

    def traffic(self, peer: int, /) -> tuple[_Path | None, int, int, float, float, float, float]:
        """The fields of beamd.wireguard._timers.Traffic."""

    def open_leg(self, session: bytes, /) -> None:
        """Wrap and unwrap the FORWARD datagrams of a relayed session."""

    def open_pipe(self, key: bytes, doorbell: int, /) -> None:
        """Gather the messages for this lane. The eventfd is readable while a batch waits."""

    def take_batch(self, key: bytes, /) -> bytes:
        """Empty if none waits."""

    def give_batch(self, path: _Path, batch: bytes, now: float, /) -> None: ...
    def set_bridge(self, session: bytes, ends_at: float, soft: float, hard: float, window: int, /) -> None:
        """Begin or renew the forwarding of a session. Rates are in bytes a second, each way."""

    def set_chain(self, chain: bytes, ends_at: float, rate: float, /) -> None:
        """The same for a chain's frames."""

    def bind_side(self, session: bytes, role: int, path: _Path, /) -> None:
        """The side keeps its sequence window."""

    def bridge_use(self, session: bytes, /) -> tuple[float, bool]:
        """When it last forwarded, or 0, and whether it has been over its soft rate."""

    def close_lane(self, key: bytes, /) -> None: ...
    def counters(self) -> dict[str, int]: ...
    def take_events(
        self,
    ) -> tuple[
        list[tuple[int, int]],
        list[tuple[int, int]],
        list[tuple[bytes, _Path]],
        list[tuple[int, int, int, _Path]],
        int,
    ]:
        """(notice, errno) pairs, (peer, flags) pairs, handshake and lease messages, probes as (peer, kind,
        token, path), and the depth of the messages' queue."""
