"""An exit's door and a forwarder's chains, with the real packet loop on a mock clock."""

import contextlib
import os
from datetime import UTC, datetime
from ipaddress import IPv4Network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamd.native import _engine
from beamd.relay._chain_gate import ChainGate
from beamd.relay._door import Door
from beamd.relay._paseto import signer
from beamd.wire import _seat_datagrams as datagrams
from beamd.wire._base64 import encode_bytes
from beamd.wire._bibeam import Claims, PeerClaims, SessionClaims, TunnelClaims
from beamd.wire._keys import generate_private_key
from beamd.wire._leases import ChainOrder, Orders
from beamd.wire._signing import verify_key_of
from beamd.wire._ulids import new_ulid, pack_ulid
from beamd.wireguard._path import Path
from beamd.wireguard._sockets import UdpSockets
from tests.engine.packets import NO_OFFLOAD, ip
from tests.engine.rig import START, Pair, drain, udp_socket

SEED, WALL, BIND_KEY = b"s" * 32, 1.8e9, b"b" * 32
CHAIN = new_ulid(WALL)


class Seated(Pair):
    """`a` is a seat and `b` its exit."""

    def __init__(self, lane):
        super().__init__()
        self.a.address, self.b.address, self.lane, self.serial = "198.18.0.9", "203.0.113.7", lane, 0
        self.b.device.remove_peer(self.b.peer)
        self.door = Door(self.b.device, "this", IPv4Network("198.18.0.0/16"), lambda: WALL + self.now - START)
        self.door.max_seats, self.door.is_open = 1, True
        self.door.obey(Orders([encode_bytes(verify_key_of(SEED))]), self.now)
        self.a.engine.hear(_engine.HEAR_SEATS)
        self.a.protocol.on_lease_message = lambda message, path, now: None
        self.rekey()

    def rekey(self):
        self.a.device.remove_peer(self.a.peer)
        self.a.device.set_private_key(generate_private_key())
        peer = self.a.add_peer(self.b.device.public_key, "0.0.0.0/0")
        self.a.device.set_path(peer, self.a.device.path(peer)._replace(lane=self.lane))

    def token(self, seed=SEED, exit_id="this", begins=0, ends=900, sub="seat", number=9, key=None):
        first, last = (datetime.fromtimestamp(WALL + each, UTC) for each in (begins, ends))
        self.serial += 1
        tunnel = TunnelClaims(encode_bytes(key or self.a.device.public_key), number, None, self.serial, 5000)
        claims = Claims(
            first, first, last, SessionClaims(sub, "cohort", last, [exit_id], [exit_id]), None, tunnel
        )
        return signer(seed)(claims).encode()

    def knock(self, token):
        self.now += 0.2
        self.inject(self.b, self.lane + datagrams.knock(self.door.public_key, token))
        self.b.step(self.now)
        answers = drain(self.b.tap)
        assert answers in ([], [self.lane + datagrams.welcome(token)])
        return bool(answers)


@pytest.fixture(params=[b"", pack_ulid(CHAIN)], ids=["bare", "chained"])
def seated(request):
    with contextlib.closing(Seated(request.param)) as made:
        yield made


def test_only_a_true_and_current_token_for_this_exit_opens_a_tunnel(seated):
    good, now = seated.token(), datetime.fromtimestamp(WALL + 900, UTC)
    registration = Claims(
        now, now, now, SessionClaims("seat", "", now, ["this"], []), PeerClaims("i", "w", None)
    )
    for token in (
        seated.token(ends=0),
        seated.token(begins=60),
        seated.token(exit_id="other"),
        seated.token(seed=b"x" * 32),
        good[:30] + bytes([good[30] ^ 1]) + good[31:],
        good[:-4],
        signer(SEED)(registration).encode(),
        b"",
    ):
        assert not seated.knock(token)
    assert (seated.carries(seated.a), seated.door.seats) == (False, {})
    assert seated.knock(seated.token(number=10, key=os.urandom(32), sub="another"))
    assert not seated.carries(seated.a)  # a token binds its key

    seated.rekey()
    assert seated.knock(seated.token())
    assert (seated.carries(seated.a), seated.carries(seated.b)) == (True, True)
    assert all(datagram.startswith(seated.lane) for *_, datagram in seated.log)
    seated.a.address = "198.18.0.10"
    assert not seated.carries(seated.a)
    assert not seated.knock(seated.token(number=11, key=os.urandom(32), sub="third"))  # it is full


def test_a_newer_token_takes_the_seats_place_and_none_comes_back(seated):
    assert seated.knock(old := seated.token())
    assert seated.knock(old)
    seated.rekey()
    assert not seated.knock(seated.token(sub="another"))
    assert not seated.knock(seated.token(sub="another", number=10, key=seated.door.seats[9].peer.public_key))
    assert (seated.knock(new := seated.token()), seated.knock(old), seated.carries(seated.a)) == (
        True,
        False,
        True,
    )
    seated.door.obey(Orders(unseated=[seated.serial]), seated.now)
    assert (seated.carries(seated.a), seated.knock(new), seated.knock(old)) == (False, False, False)


def test_a_seat_is_reported_at_its_byte_cap_and_dropped_at_its_end(seated):
    seated.knock(seated.token(ends=100))
    assert (seated.carries(seated.a), seated.door.sweep(seated.now)) == (True, set())
    for _ in range(5):
        seated.write(seated.b, bytes(1000))
    seated.advance(99)
    assert (seated.door.sweep(seated.now), seated.carries(seated.a)) == ({"cohort"}, True)
    assert seated.door.next_end == pytest.approx(START + 100)
    seated.advance(1)
    assert (seated.door.sweep(seated.now), seated.carries(seated.a)) == (set(), False)


def test_a_seats_rate_holds_each_way(seated):
    seated.knock(seated.token())
    assert seated.carries(seated.a)
    seated.b.engine.set_peer_rate(1_000_000)
    for sender in (seated.a, seated.b):
        receiver, arrived = seated.other(sender), 0
        for _ in range(20):
            for _ in range(200):
                sender.tun.send(NO_OFFLOAD + ip(sender.address, receiver.address, bytes(980)))
            seated.advance(0.1)
            arrived += len(receiver.delivered())
        assert 2000 <= arrived <= 2040


class Hop:
    def __init__(self, *, is_first):
        self.now, self.engine, self.sockets = START, _engine.Engine(True), UdpSockets(0, offload=True)
        self.engine.hear(_engine.HEAR_FRAMES)
        self.engine.set_sockets(*self.sockets.descriptors)
        self.gate, self.id = ChainGate(self.engine, lambda: WALL + self.now - START), pack_ulid(CHAIN)
        self.seat, self.exit, self.stranger = self.ends = [udp_socket(f"127.0.0.{n}") for n in (2, 3, 4)]
        source, destination = (":".join(map(str, each.getsockname())) for each in self.ends[:2])
        first = (None, encode_bytes(BIND_KEY)) if is_first else (source, None)
        self.gate.obey(
            Orders(chains={CHAIN: ChainOrder(*first, "192.0.2.1:1", destination, int(WALL) + 900, 8)}),
            self.now,
        )

    def close(self):
        for each in (self.sockets, *self.ends):
            each.close()

    def send(self, sender, *frames):
        """What the seat, the exit and the stranger each get."""
        for frame in frames:
            sender.sendto(frame, ("127.0.0.1", self.sockets.port))
            self.engine.step(self.now)
        for message, path in self.engine.take_events()[2]:
            self.gate.receive(message, Path(*path), self.now)
        return [drain(each) for each in self.ends]

    def bind(self, sender):
        [challenge] = self.send(sender, asking := self.id + datagrams.bind(BIND_KEY))[self.ends.index(sender)]
        assert len(challenge) <= len(asking)
        proof = self.id + datagrams.bind(BIND_KEY, datagrams.cookie_in(challenge[16:]))
        return proof, self.send(sender, proof)[self.ends.index(sender)][0][16]


def test_a_later_hop_passes_frames_unchanged_between_its_two_neighbours_until_the_lease_ends():
    with contextlib.closing(Hop(is_first=False)) as hop:
        frame, nothing = hop.id + b"\4" + os.urandom(1300), [[], [], []]
        assert (hop.send(hop.seat, frame), hop.send(hop.exit, frame)) == (
            [[], [frame], []],
            [[frame], [], []],
        )
        assert hop.send(hop.stranger, frame, hop.id + datagrams.bind(b"")) == nothing
        assert hop.send(hop.seat, b"\2" + frame[1:], hop.id, frame + bytes(200)) == nothing
        assert len(hop.send(hop.seat, *[hop.id + b"\1" + bytes(147)] * 100)[1]) == 40
        assert 90 <= len(hop.send(hop.seat, *[frame] * 200)[1]) <= 100
        hop.gate.obey(Orders(), hop.now)  # from a box that has restarted
        hop.now += 899
        assert hop.send(hop.exit, frame) != nothing
        hop.now += 1
        assert hop.send(hop.exit, frame) == nothing
        hop.gate.sweep(hop.now)
        assert not hop.gate.sessions


def test_a_first_hop_takes_only_an_address_that_is_proven_with_the_chains_key():
    with contextlib.closing(Hop(is_first=True)) as hop:
        frame, nothing = hop.id + b"\4" + bytes(40), [[], [], []]
        assert (
            hop.send(hop.seat, frame, hop.id + datagrams.bind(b"x" * 32))
            == hop.send(hop.exit, frame)
            == nothing
        )
        proof, answer = hop.bind(hop.seat)
        assert (answer, hop.send(hop.seat, frame)[1]) == (datagrams.Kind.BOUND, [frame])
        assert hop.send(hop.stranger, proof, frame)[1] == []  # a proof that was seen is no good elsewhere
        hop.bind(hop.stranger)
        hop.send(hop.seat, proof)  # nor to move the chain back
        assert hop.send(hop.exit, frame) == [[], [], [frame]]
        hop.gate.obey(Orders(chains={CHAIN: None}), hop.now)
        assert hop.send(hop.exit, frame) == nothing


def test_noise_opens_nothing(seated):
    with contextlib.closing(Hop(is_first=True)) as hop:

        @given(
            st.sampled_from([b"", hop.id]),
            st.sampled_from([0, 1, 4, 0x20, 0x21, 0x30, 0xFF]),
            st.binary(max_size=200),
        )
        def send(prefix, kind, rest):
            for noise in (prefix + kind.to_bytes(4, "little") + rest, prefix + rest):
                seated.inject(seated.b, noise)
                seated.b.step(seated.now)
                assert (hop.send(hop.stranger, noise), drain(seated.b.tap)) == ([[], [], []], [])

        send()
