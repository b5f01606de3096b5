"""Drives handshakes and timers for a set of peers. Never waits, and takes the time as an argument."""

import heapq
import logging
import secrets
from collections import Counter
from collections.abc import Callable

from beamd._ratelimit import address_key
from beamd.native import _engine
from beamd.wireguard import _messages
from beamd.wireguard._constants import KEEPALIVE_TIMEOUT, REKEY_TIMEOUT
from beamd.wireguard._cookies import Gate
from beamd.wireguard._crypto import RejectedError, tai64n, unix_seconds
from beamd.wireguard._handshake import Agreement, KeyPair, ReceivedInitiation, SentInitiation
from beamd.wireguard._messages import CookieReply, Initiation, Response
from beamd.wireguard._path import Path
from beamd.wireguard._peer import Peer
from beamd.wireguard._session import SessionKeys
from beamd.wireguard._timers import NEVER, Due, Traffic

_log = logging.getLogger(__name__)

_LEAST_INITIATION_GAP = 1 / 50
_TIMERS_PER_CALL = 32
_MACS = 32


class Protocol:
    def __init__(self, engine: _engine.Engine, wall_clock: Callable[[], float]) -> None:
        self.engine = engine
        self.peers: dict[bytes, Peer] = {}
        self.link_up = True
        self.counters = Counter(handshakes=0, handshakes_rejected=0, cookies_sent=0)
        self.on_peer_news: Callable[[Peer], None] = lambda peer: None
        """Called when a peer has moved or finished a handshake."""
        self.on_lease_message: Callable[[bytes, Path, float], None] = lambda message, path, now: None
        self.source_of: Callable[[Path], bytes] = lambda path: address_key(path.host)
        """Under load, the handshakes of one source share a limit."""
        self.trace: Callable[..., None] = _log.debug
        self._wall_clock = wall_clock
        self._identity: tuple[KeyPair, Gate] | None = None
        self._by_id: dict[int, Peer] = {}
        self._by_index: dict[int, Peer] = {}
        self._schedule: list[tuple[float, int]] = []

    def set_identity(self, local: KeyPair | None) -> None:
        self._identity = local and (local, Gate(local.public))
        if self._identity:
            self.engine.set_mac1_key(self._identity[1].mac1_key)

    def adopt(self, peer: Peer) -> None:
        self.peers[peer.public_key] = self._by_id[peer.id] = peer

    def forget(self, peer: Peer) -> None:
        self._end_attempt(peer)
        del self.peers[peer.public_key], self._by_id[peer.id]

    def traffic(self, peer: Peer) -> Traffic:
        return Traffic(*self.engine.traffic(peer.id))

    def erase_keys(self, peer: Peer) -> None:
        self.engine.drop_keys(peer.id)
        self._forget_messages(peer)
        peer.timers.keys_erased()

    def give_up(self, peer: Peer) -> None:
        self.engine.drop_held(peer.id)
        self._end_attempt(peer)

    def check_soon(self, peer: Peer) -> None:
        self._check_by(peer, -NEVER)

    # What the packet loop passes up.

    def handle_events(self, now: float) -> list[tuple[int, int]]:
        """Handle one batch, and return its (notice, errno) pairs."""
        notices, peer_events, messages, probes, backlog = self.engine.take_events()
        for peer_id, events in peer_events:
            peer = self._by_id[peer_id]
            if events & _engine.PEER_CONFIRMED:
                self._complete(peer)
            elif events & _engine.PEER_ROAMED:
                self.on_peer_news(peer)
            if events & _engine.PEER_WANTS_HANDSHAKE:
                peer.timers.handshake_wanted(now)
            if events & _engine.PEER_IN_USE and peer.steering:
                peer.steering.in_use(now)
            self.check_soon(peer)
        for peer_id, kind, token, path in probes:
            if steering := self._by_id[peer_id].steering:
                steering.probe_heard(kind, token, Path(*path), now)
        for message, path in messages:
            try:
                self._receive(message, Path(*path), backlog, now)
            except RejectedError as reason:
                self.counters["handshakes_rejected"] += 1
                self.trace("ignored a handshake message: %s", reason)
        return notices

    def _receive(self, message: bytes, path: Path, backlog: int, now: float) -> None:
        if message[0] > _messages.COOKIE_REPLY:
            self.on_lease_message(message, path, now)
            return
        if self._identity is None or not self.link_up:
            raise RejectedError("the interface is down or has no private key")
        local, gate = self._identity
        if message[0] == _messages.COOKIE_REPLY:
            reply = CookieReply.unpack(message)
            if reply.receiver not in self._by_index:
                raise RejectedError("a cookie that we did not ask for")
            self._by_index[reply.receiver].stamper.accept(reply, now)
        elif challenge := gate.check(message, path, self.source_of(path), backlog, now):
            self.counters["cookies_sent"] += 1
            self.engine.send_to(path, challenge.pack())
        elif message[0] == _messages.INITIATION:
            self._respond(local, message, path, now)
        else:
            self._finish(message, path, now)

    # The handshake.

    def _initiate(self, peer: Peer, traffic: Traffic, now: float) -> None:
        if peer.timers.retrying:
            self.engine.unpin_source(peer.id)
        peer.timers.initiation_sent(now)
        if self._identity is None or not (traffic.path or peer.steering):
            return
        # The peer refuses a timestamp that does not rise, even if our clock was set back.
        least = (int.from_bytes(peer.timestamp_sent) + 1).to_bytes(12)
        peer.timestamp_sent = max(tai64n(self._wall_clock()), least)
        self._forget_initiation(peer)
        index = self._unused_index()
        try:
            peer.initiation = SentInitiation(self._identity[0], peer.public_key, index, peer.timestamp_sent)
        except RejectedError as reason:
            self.trace("%s has %s", peer, reason)
            return
        self._by_index[index] = peer
        self.trace("%s: sending an initiation", peer)
        if peer.steering:
            peer.steering.initiation_made(now)
        else:
            self.engine.send_to_peer(peer.id, peer.stamper.stamp(peer.initiation.message.pack(), now), now)

    def send_initiation(self, peer: Peer, path: Path, now: float) -> None:
        """The one that awaits its answer, if any. A new one for each path would void those before it."""
        if peer.initiation:
            self.engine.send_to(path, peer.stamper.stamp(peer.initiation.message.pack(), now))

    def _respond_again(self, peer: Peer, message: bytes, path: Path, now: float) -> bool:
        """Copies come by several paths, and the fastest may lead only one way. Strangers can replay them
        too, so this is only for peers that send copies, and only until the handshake is over."""
        is_recent = now - peer.initiation_received_at < REKEY_TIMEOUT + 1
        if (
            (peer.steering or path.lane)
            and is_recent
            and peer.answered
            and peer.answered[0] == message[:-_MACS]
        ):
            self.engine.send_to(path, peer.stamper.stamp(peer.answered[1], now))
            return True
        return False

    def _respond(self, local: KeyPair, message: bytes, path: Path, now: float) -> None:
        initiation = ReceivedInitiation(local, Initiation.unpack(message), self.peers)
        peer = self.peers[initiation.remote]
        if initiation.timestamp <= peer.timestamp_received:
            if self._respond_again(peer, message, path, now):
                return
            raise RejectedError(f"a replayed timestamp from {peer}")
        if now - peer.initiation_received_at < _LEAST_INITIATION_GAP:
            raise RejectedError(f"too many initiations from {peer}")
        peer.timestamp_received, peer.initiation_received_at = initiation.timestamp, now
        peer.clock_lead = unix_seconds(initiation.timestamp) - self._wall_clock()
        # An initiation of ours that crossed this one stays answerable, so neither end must retry.
        self._forget_response(peer)
        peer.response_index = self._unused_index()
        self._by_index[peer.response_index] = peer
        response, agreement = initiation.respond(peer.response_index, peer.preshared_key)
        peer.answered = message[:-_MACS], response.pack()
        self._begin_session(peer, agreement, path, len(message), now)
        peer.timers.response_sent(now)
        if peer.steering:
            peer.steering.handshake_heard(path, now, is_answer=False)
            self.engine.send_to(path, peer.stamper.stamp(response.pack(), now))
        else:
            self.engine.send_to_peer(peer.id, peer.stamper.stamp(response.pack(), now), now)

    def _finish(self, message: bytes, path: Path, now: float) -> None:
        response = Response.unpack(message)
        peer = self._by_index.get(response.receiver)
        if peer is None or peer.initiation is None or peer.initiation.message.sender != response.receiver:
            raise RejectedError("a response that we did not ask for")
        agreement = peer.initiation.finish(response, peer.preshared_key)
        if peer.steering:
            peer.steering.handshake_heard(path, now, is_answer=True)
        self._begin_session(peer, agreement, path, len(message), now)
        self._complete(peer)

    def _begin_session(self, peer: Peer, agreement: Agreement, path: Path, size: int, now: float) -> None:
        self.engine.note_received(peer.id, path, size, now)
        self.engine.install_keys(peer.id, SessionKeys.begin(agreement, now), now)
        peer.timers.session_derived(now)
        self.check_soon(peer)

    def _complete(self, peer: Peer) -> None:
        self.trace("%s: handshake complete", peer)
        self._end_attempt(peer)
        peer.last_handshake = self._wall_clock()
        self.counters["handshakes"] += 1
        self.on_peer_news(peer)

    def _end_attempt(self, peer: Peer) -> None:
        self._forget_messages(peer)
        peer.timers.attempt_ended()

    def _unused_index(self) -> int:
        while (index := secrets.randbits(32)) in self._by_index or self.engine.has_index(index):
            pass
        return index

    def _forget_initiation(self, peer: Peer) -> None:
        if peer.initiation:
            del self._by_index[peer.initiation.message.sender]
            peer.initiation = None

    def _forget_response(self, peer: Peer) -> None:
        if peer.response_index is not None:
            del self._by_index[peer.response_index]
            peer.response_index = peer.answered = None

    def _forget_messages(self, peer: Peer) -> None:
        self._forget_initiation(peer)
        self._forget_response(peer)

    # Timers.

    @property
    def next_deadline(self) -> float:
        return self._schedule[0][0] if self._schedule else NEVER

    def run_timers(self, now: float) -> None:
        """Handle a batch of what is due; `next_deadline` shows whether more is."""
        for _ in range(_TIMERS_PER_CALL):
            if self.next_deadline > now:
                return
            deadline, peer_id = heapq.heappop(self._schedule)
            peer = self._by_id.get(peer_id)
            if peer and peer.check_at == deadline:
                peer.check_at = NEVER
                self._check(peer, now)

    def _check_by(self, peer: Peer, deadline: float) -> None:
        if deadline >= peer.check_at:
            return
        peer.check_at = deadline
        heapq.heappush(self._schedule, (deadline, peer.id))
        if len(self._schedule) > 4 * len(self.peers) + 64:  # mostly superseded entries
            live = ((each.check_at, each.id) for each in self.peers.values() if each.check_at < NEVER)
            self._schedule = sorted(live)

    def _check(self, peer: Peer, now: float) -> None:
        # The packet loop reports only the first data after a quiet spell. Until the next spell we
        # look again within the shortest time that a packet could start running. This comes before
        # reading the traffic, so that a packet in between is either reported or seen.
        quiet = self.engine.watch(peer.id, now - KEEPALIVE_TIMEOUT)
        traffic = self.traffic(peer)
        deadlines = peer.timers.deadlines(traffic, link_up=self.link_up)
        if due := next((due for due, deadline in deadlines.items() if deadline <= now), None):
            self._act(peer, due, traffic, now)
            self.check_soon(peer)
        else:
            self._check_by(peer, min(*deadlines.values(), NEVER if quiet else now + KEEPALIVE_TIMEOUT))

    def _act(self, peer: Peer, due: Due, traffic: Traffic, now: float) -> None:
        match due:
            case Due.GIVE_UP:
                self.trace("%s: no answer; giving up until there is more to send", peer)
                self.give_up(peer)
            case Due.ERASE_KEYS:
                self.erase_keys(peer)
            case Due.PEER_SILENT:
                self.engine.stop_awaiting(peer.id)
                self.engine.unpin_source(peer.id)
                peer.timers.handshake_wanted(now)
            case Due.INITIATE:
                self._initiate(peer, traffic, now)
            case Due.KEEPALIVE:
                peer.timers.keepalive_sent(now)
                self.engine.send_keepalive(peer.id, now)
