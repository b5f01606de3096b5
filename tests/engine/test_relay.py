"""The UDP relay: the real packet loop and gate, on loopback sockets and a mock clock."""

import contextlib
import logging
import random
import select
import socket
import struct
import uuid

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st

from beamd.native import _engine
from beamd.relay._udp_gate import MAX_ORDERS, Gate
from beamd.wire._leases import Orders
from beamd.wireguard._path import Path
from beamd.wireguard._sockets import UdpSockets
from tests.engine.rig import START, drain, udp_socket
from tests.lab.api import b64
from tests.lab.leases import (
    ACK,
    BANNED,
    CHALLENGE,
    EXPIRED,
    FORWARD,
    INVALID_SIGNATURE,
    PRESENT,
    RATE_LIMITED,
    REJECT,
    RENEW,
    SESSION_FULL,
    WRONG_RELAY,
    forward,
    header,
    presentation,
    proven,
    signed_lease,
)

EPOCH, WINDOW = 1_800_000_000, 1024


def id_of(key):
    return b64(key.public_key().public_bytes_raw())


def new_id():
    return id_of(Ed25519PrivateKey.generate())


def rejected(reason):
    return REJECT, reason.to_bytes(2)


class Relay:
    """It also plays the box, which signs leases and gives orders."""

    def __init__(self, offload=True):
        self.now, self.id, self.box_key = START, new_id(), Ed25519PrivateKey.generate()
        self.cleanup, self._sockets = contextlib.ExitStack(), UdpSockets(0, offload=offload)
        self.cleanup.callback(self._sockets.close)
        self.where = ("127.0.0.1", self._sockets.port)
        self.engine = _engine.Engine(offload)
        self.engine.hear(_engine.HEAR_RELAY)
        self.engine.set_sockets(*self._sockets.descriptors)
        self.gate = Gate(self.engine, self.id, lambda: self.time)
        self.gate.obey(Orders([id_of(self.box_key)]))

    @property
    def time(self):
        return EPOCH + self.now - START

    def step(self):
        while select.select([self.engine, *self._sockets.descriptors], [], [], 0)[0]:
            self.engine.step(self.now)
            for message, path in self.engine.take_events()[2]:
                self.gate.receive(message, Path(*path), self.now)

    def advance(self, seconds):
        self.now += seconds
        self.gate.sweep(self.now)

    def count(self, name):
        return (self.engine.counters() | self.gate.counters)[name]


class End:
    """One socket. With a session and a role, it holds that end's key."""

    def __init__(self, relay, session=None, role=None, address="127.0.0.1"):
        self.relay, self.session, self.role = relay, session, role
        self.socket = relay.cleanup.enter_context(udp_socket(address))
        self.socket.connect(relay.where)

    def moved(self, address="127.0.0.1"):
        return End(self.relay, self.session, self.role, address)

    def lease(self, **changes):
        return signed_lease(self.session.claims | {"role": self.role} | changes, self.relay.box_key)

    def send(self, *datagrams):
        for datagram in datagrams:
            self.socket.send(datagram)
        self.relay.step()

    def ask(self, datagram):
        """The answer's type and body, or None."""
        self.send(datagram)
        [answer] = drain(self.socket) or [None]
        assert not answer or answer[:20] == datagram[:2] + answer[2:3] + b"\0" + datagram[4:20]
        return answer and (answer[2], answer[20:])

    def proof(self):
        kind, cookie = self.ask(presentation(self.lease()))
        assert kind == CHALLENGE
        return proven(self.lease(), cookie, self.session.keys[self.role])

    def bind(self):
        assert self.ask(self.proof())[0] == ACK
        return self

    def passes(self, receiver, *sequences, payload=b"payload"):
        """Which of these numbers get there."""
        sent = [forward(self.session.id, each, payload) for each in sequences]
        self.send(*sent)
        arrived = drain(receiver.socket)
        assert set(arrived) <= set(sent)
        return [int.from_bytes(each[20:28]) for each in arrived]


class Session:
    def __init__(self, relay, **changes):
        self.relay, self.id, self._sequence = relay, str(uuid.uuid4()), 0
        self.keys = {role: Ed25519PrivateKey.generate() for role in ("client", "server")}
        self.client, self.server = End(relay, self, "client"), End(relay, self, "server")
        self.grant(**changes)

    def grant(self, **changes):
        time = int(self.relay.time)
        self.claims = {
            "iss": "wavry-master",
            "sub": self.id,
            "iat": time,
            "exp": time + 300,
            "nbf": time,
            "jti": str(uuid.uuid4()),
            "relay_id": self.relay.id,
            "relay_endpoint": "127.0.0.1:4000",
            "peers": list(map(id_of, self.keys.values())),
            "allowed_ports": [4000],
            "rate_limit": {"soft_mbps": 50, "hard_mbps": 100},
            "nonce": b64(bytes(16)),
            "seq_window": WINDOW,
        } | changes
        self.relay.gate.obey(Orders(leases={self.id: self.claims["jti"]}))

    def bind(self):
        self.client.bind()
        self.server.bind()
        return self

    def carries(self):
        self._sequence += 1
        there = self.client.passes(self.server, self._sequence)
        assert self.server.passes(self.client, self._sequence) == there
        return bool(there)

    def talk(self, seconds):
        for _ in range(seconds // 10):
            self.relay.advance(10)
            assert self.carries()


@pytest.fixture
def relay(_on_a_test_host, request):
    relay = Relay(*getattr(request, "param", ()))
    with relay.cleanup:
        yield relay


@pytest.fixture
def session(relay):
    """With neither end bound."""
    return Session(relay)


@pytest.fixture
def live(session):
    return session.bind()


# The lease.


def test_the_acknowledgement_has_the_expiry_in_milliseconds_and_the_rates_in_kilobits(session):
    terms = struct.pack(">QII", (EPOCH + 300) * 1000, 50_000, 100_000)
    assert session.client.ask(session.client.proof()) == (ACK, terms)


def test_only_a_lease_that_the_box_signed_is_taken(relay, session):
    client, claims = session.client, session.claims | {"role": "client"}
    good, greedy = client.lease(), client.lease(rate_limit={"soft_mbps": 50, "hard_mbps": 999})
    for lease in (
        signed_lease(claims, Ed25519PrivateKey.generate()),
        greedy[:-80] + good[-80:],
        good.replace("v4.", "v2.", 1),
        good.replace("public", "local", 1),
        good + "." + b64(b"a footer"),
        good[:-1],
        client.lease(iss="another-master"),
        client.lease(exp="2099-01-01T00:00:00Z"),
        signed_lease(session.claims, relay.box_key),
        signed_lease([], relay.box_key),
        "v4.public.",
        "",
    ):
        datagram = header(PRESENT, session.id) + struct.pack(">BH", 0, len(lease)) + lease.encode()
        assert client.ask(datagram) == rejected(INVALID_SIGNATURE), lease
    assert (relay.gate.sessions, relay.count("lease_refused")) == ({}, 12)


def test_a_lease_is_good_for_its_own_relay_session_and_role(relay, session):
    client, other = session.client, Session(relay)
    assert client.ask(presentation(client.lease(relay_id=new_id()))) == rejected(WRONG_RELAY)
    assert client.ask(presentation(client.lease(), session=other.id)) is None
    assert client.ask(presentation(client.lease(), role=1)) == rejected(INVALID_SIGNATURE)
    assert client.ask(presentation(client.lease(), role=2)) is None
    assert client.ask(presentation(client.lease())[:-1]) is None


def test_a_lease_from_the_future_waits_for_all_but_thirty_seconds(relay):
    client = Session(relay, nbf=EPOCH + 40).client
    relay.advance(9.5)
    assert client.ask(presentation(client.lease())) is None
    relay.advance(0.5)
    assert client.ask(client.proof())[0] == ACK


def test_a_new_present_obeys_the_expiry_strictly(relay, session):
    relay.advance(300)
    session.client.bind()
    proof = session.server.proof()
    relay.advance(0.5)
    assert session.server.ask(proof) == rejected(EXPIRED)
    assert not session.carries()


def test_a_live_session_has_thirty_seconds_of_grace_but_cannot_move_in_them(relay, live):
    live.talk(320)
    relay.advance(9.5)
    assert live.client.ask(presentation(live.client.lease()))[0] == ACK
    assert live.client.moved().ask(presentation(live.client.lease())) == rejected(EXPIRED)
    assert live.carries()
    relay.now += 0.5  # with no sweep: the packet loop must stop by itself
    assert not live.carries()
    assert live.client.ask(header(RENEW, live.id)) is None
    assert live.client.ask(presentation(live.client.lease(), RENEW)) == rejected(EXPIRED)
    assert not relay.gate.sessions


# Who is forwarded.


def test_forwarding_is_between_the_two_bound_ends_alone(relay, session):
    client, server, other = session.client.bind(), session.server, Session(relay).bind()
    assert client.passes(server, 1) == server.passes(client, 1) == []
    server.bind()
    assert drain(server.socket) == drain(client.socket) == []
    same_port = relay.cleanup.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    same_port.bind(("127.0.0.2", client.socket.getsockname()[1]))
    for stranger in (client.moved().socket, other.client.socket, same_port):
        stranger.sendto(forward(session.id, 1), relay.where)
    client.send(forward(other.id, 1), forward(str(uuid.uuid4()), 1), forward(str(uuid.UUID(int=0)), 1))
    assert [drain(end.socket) for end in (client, server, other.client, other.server)] == [[]] * 4
    assert relay.count("relay_unbound") == 8
    assert session.carries()


def test_datagrams_of_every_allowed_size_pass_unchanged(relay, live):
    for sequence, size in enumerate((0, 1, 1400, 1472)):
        assert live.client.passes(live.server, sequence, payload=random.randbytes(size)) == [sequence]
    assert relay.count("relay_forwarded_bytes") == 4 * 28 + 2873
    whole = forward(live.id, 9)
    live.client.send(whole[:27], whole[:19], whole.ljust(1501), b"\x58" + whole[1:], b"\x57\2" + whole[2:])
    assert (drain(live.server.socket), relay.count("malformed")) == ([], 5)


@pytest.mark.parametrize("relay", [[True], [False]], indirect=True, ids=["offload", "plain"])
def test_sessions_that_take_turns_arrive_intact_and_in_order(relay, request):
    rates, chance = {"soft_mbps": 1000, "hard_mbps": 1000}, random.Random(1)
    sessions = [Session(relay, rate_limit=rates).bind() for _ in range(4)]
    ways = [way for each in sessions for way in ((each.client, each.server), (each.server, each.client))]
    expected = {receiver: [] for _, receiver in ways}
    for burst in range(40):
        sizes = [1200] if burst % 2 else [1200, 1200, 1200, 1472, 100, 0]
        for _ in range(80):
            sender, receiver = chance.choice(ways[: burst % 8 + 1])
            payload = chance.randbytes(chance.choice(sizes))
            expected[receiver].append(forward(sender.session.id, len(expected[receiver]), payload))
            sender.socket.send(expected[receiver][-1])
        relay.step()
    assert {receiver: drain(receiver.socket) for receiver in expected} == expected
    assert bool(relay.count("segmented_sends")) == (request.node.callspec.id == "offload")


# The proof.


def test_a_copied_lease_binds_nothing_without_its_holders_key(relay, live):
    thief = live.client.moved("127.0.0.2")
    lease = thief.lease()
    kind, cookie = thief.ask(presentation(lease))
    assert (kind, len(cookie)) == (CHALLENGE, 16)
    for key in (Ed25519PrivateKey.generate(), live.keys["server"]):
        assert thief.ask(proven(lease, cookie, key)) == rejected(INVALID_SIGNATURE)
    assert thief.ask(presentation(lease) + cookie) == (CHALLENGE, cookie)
    assert thief.ask(presentation(lease, RENEW)) == rejected(INVALID_SIGNATURE)
    assert thief.passes(live.server, 1) == []
    assert live.carries()


def test_a_cookie_is_good_at_its_own_address_and_port_alone(relay, session):
    proof = session.client.proof()
    for elsewhere in (session.client.moved(), session.client.moved("127.0.0.2")):
        assert elsewhere.ask(proof)[0] == CHALLENGE
    assert not relay.gate.sessions
    assert session.client.ask(proof)[0] == ACK


def test_a_cookie_is_good_for_ten_seconds_and_never_for_twenty(relay, session):
    stale = session.client.proof()
    relay.advance(9.5)
    fresh = session.server.proof()
    relay.advance(10)
    assert session.server.ask(fresh)[0] == ACK
    relay.advance(0.5)
    assert session.client.ask(stale)[0] == CHALLENGE


def test_a_replayed_proof_cannot_move_a_side_back(session):
    old, server = session.client, session.server.bind()
    proof = old.proof()
    assert old.ask(proof)[0] == old.ask(proof)[0] == ACK
    new = old.moved().bind()
    assert old.ask(proof)[0] == CHALLENGE
    assert (server.passes(new, 1), drain(old.socket)) == ([1], [])


def test_one_address_cannot_hold_both_sides(session):
    client = session.client.bind()
    assert client.ask(presentation(session.server.lease())) == rejected(INVALID_SIGNATURE)


def test_with_the_proof_off_a_lease_alone_binds(relay, session):
    relay.gate.require_proof = False
    assert session.client.ask(presentation(session.client.lease(relay_id=new_id()))) == rejected(WRONG_RELAY)
    assert session.client.ask(presentation(session.client.lease()))[0] == ACK
    assert session.server.ask(presentation(session.server.lease()) + b"trailing bytes")[0] == ACK
    assert session.carries()


def test_no_datagram_from_an_unproven_source_draws_a_longer_answer_or_harms_a_session(relay):
    live, waiting, ended = (Session(relay, exp=EPOCH + 10**6) for _ in range(3))
    live.bind()
    relay.gate.obey(Orders(ended={ended.id: BANNED}))
    stranger, sessions = End(relay, address="127.0.0.2"), (live, waiting, ended)
    genuine = st.sampled_from([presentation(each.client.lease()) for each in sessions])
    headers = st.builds(
        header,
        st.sampled_from([PRESENT, PRESENT, RENEW, RENEW, ACK, REJECT, CHALLENGE, FORWARD, 0, 255]),
        st.sampled_from([*(each.id for each in sessions), str(uuid.UUID(int=0)), str(uuid.UUID(int=1))]),
    )
    tokens = st.builds(
        lambda role, text: struct.pack(">BH", role, 10 + len(text)) + b"v4.public." + text,
        st.integers(0, 2),
        st.binary(max_size=200) | st.text("Aa0-_.=", max_size=200).map(str.encode),
    )
    datagrams = st.one_of(
        st.binary(max_size=40),
        st.builds(bytes.__add__, headers, st.binary(max_size=4) | st.binary(max_size=1600) | tokens),
        st.builds(bytes.__add__, genuine, st.binary(min_size=79, max_size=81)),
        st.builds(lambda whole, size: whole[:size], genuine, st.integers(0, 800)),
        st.builds(
            lambda whole, at, patch: whole[:at] + patch + whole[at + len(patch) :],
            genuine,
            st.integers(0, 800),
            st.binary(max_size=3),
        ),
    )

    @given(st.lists(datagrams, min_size=1, max_size=8))
    def check(batch):
        relay.advance(1)
        for datagram in batch:
            stranger.send(datagram)
            answers = drain(stranger.socket)
            assert sum(map(len, answers)) <= len(datagram)
            assert [each[2] for each in answers] in ([], [REJECT], [CHALLENGE])
        assert live.carries()
        assert len(relay.gate.sessions) == 1

    check()


# The sequence window.


def test_each_number_in_the_window_passes_once_in_each_direction(relay, live):
    client, server, top = live.client, live.server, 5000
    assert client.passes(server, top, top, top - 2, top - 1, top - 2) == [top, top - 2, top - 1]
    assert client.passes(server, top - WINDOW, top - WINDOW + 1, 0) == [top - WINDOW + 1]
    assert server.passes(client, 0, 0, 1) == [0, 1]
    assert relay.count("relay_out_of_window") == 5


def test_a_window_wider_than_the_packet_loops_is_narrowed(relay):
    live, top = Session(relay, seq_window=1 << 20).bind(), 100_000
    edge = top - _engine.REPLAY_WINDOW
    assert live.client.passes(live.server, top - 1, top, edge, edge + 1) == [top - 1, top, edge + 1]


@pytest.mark.parametrize("jump", [WINDOW, WINDOW + 1, 1 << 20, 1 << 40, 2**64 - 11])
def test_one_forged_number_silences_nothing(live, jump):
    arrived = live.client.passes(live.server, 9, 10, 10 + jump, 11, 12)
    assert arrived == ([9, 10, 10 + jump, 11, 12] if jump == WINDOW else [9, 10, 11, 12])


def test_a_forged_first_number_silences_nothing(live):
    live.client.passes(live.server, 2**64 - 1)
    assert live.client.passes(live.server, 0, 1, 2, 1) == [0, 1, 2]


def test_far_numbers_among_good_ones_and_huge_numbers_in_a_row_move_nothing(live):
    mixed = [number for good in range(1, 9) for number in (good, 50_000 + good)]
    assert live.client.passes(live.server, *mixed) == list(range(1, 9))
    assert live.client.passes(live.server, *range(1 << 40, (1 << 40) + 20), 9) == [9]


def test_the_window_follows_a_sender_after_a_long_loss(live):
    assert live.client.passes(live.server, 1, *range(90_000, 90_005), 2) == [1, 90_003, 90_004]


def test_rebinding_moves_the_side_and_keeps_its_window(live):
    old, server = live.client, live.server
    assert old.passes(server, 1, 2) == [1, 2]
    new = old.moved("127.0.0.2")
    assert new.passes(server, 3) == []
    new.bind()
    assert (new.passes(server, 1, 2, 3), old.passes(server, 4)) == ([3], [])
    assert (server.passes(new, 1), drain(old.socket)) == ([1], [])


# Rates.


def offer_load(session, mbps, seconds, first=0):
    """The megabits that arrive of datagrams of 1,250 bytes, which come every tenth of a second."""
    arrived, count = 0, mbps * 10
    for start in range(first, first + 10 * seconds * count, count):
        session.relay.advance(0.1)
        numbers = range(start, start + count)
        arrived += len(session.client.passes(session.server, *numbers, payload=bytes(1222)))
    return arrived / 100


def test_the_hard_rate_drops_the_excess_of_one_direction_and_spares_small_datagrams(relay):
    live, other = Session(relay, rate_limit={"soft_mbps": 1, "hard_mbps": 2}).bind(), Session(relay).bind()
    assert offer_load(live, 2, 2) == 4
    arrived = offer_load(live, 6, 5, first=400)
    assert 10 <= arrived <= 10 + 1.05  # a burst is 128 KiB
    assert relay.count("relay_over_rate") == round((30 - arrived) * 100)
    assert live.client.passes(live.server, 3400, payload=bytes(1222)) == []
    assert live.client.passes(live.server, 3401) == [3401]
    assert live.server.passes(live.client, 1, payload=bytes(1222)) == [1]
    assert other.carries()

    live.client = live.client.moved().bind()
    assert live.client.passes(live.server, 3402, payload=bytes(1222)) == []
    relay.advance(1)
    assert offer_load(live, 2, 1, first=3403) == 2


def test_the_soft_rate_drops_nothing_and_is_logged_once(relay, caplog):
    live = Session(relay, rate_limit={"soft_mbps": 1, "hard_mbps": 10}).bind()
    with caplog.at_level(logging.INFO, "beamd.relay"):
        assert (offer_load(live, 1, 3), caplog.messages) == (3, [])
        assert offer_load(live, 4, 3, first=300) == 12
    assert caplog.messages == [f"session {live.id} is over 1 Mbit/s"]


def test_limits_by_source_spare_a_bound_end_at_the_same_address(relay, live):
    relay.advance(1)
    flooder, junk = End(relay), header(PRESENT, str(uuid.uuid4())) + bytes(3)
    answers = [flooder.ask(junk) for _ in range(250)]
    assert answers == [rejected(INVALID_SIGNATURE)] * 200 + [rejected(RATE_LIMITED)] * 50
    assert live.client.ask(header(RENEW, live.id))[0] == ACK
    for first in range(0, 3000, 100):
        assert len(live.client.passes(live.server, *range(first, first + 100))) == 100

    newcomer = Session(relay).client
    assert newcomer.ask(presentation(newcomer.lease())) == rejected(RATE_LIMITED)
    assert newcomer.moved("127.0.0.2").bind()
    relay.advance(1)
    assert newcomer.bind()


def test_a_flood_at_one_session_spares_its_bound_ends_and_other_sessions(relay, live):
    copied = presentation(live.client.lease())
    answers = [End(relay, address=f"127.0.1.{number}").ask(copied) for number in range(1, 51)]
    assert (answers[0][0], answers[-1]) == (CHALLENGE, rejected(RATE_LIMITED))
    assert live.client.ask(copied)[0] == ACK
    assert Session(relay).bind().carries()


# Renewal and expiry.


def test_a_renewal_carries_the_new_lease_and_the_old_is_denied(relay, live):
    client, old = live.client, live.client.lease()
    live.talk(240)
    live.grant(rate_limit={"soft_mbps": 7, "hard_mbps": 9})
    for end in (client, client.moved()):
        assert end.ask(presentation(old)) == rejected(EXPIRED)
    assert client.ask(presentation(old, RENEW)) == rejected(EXPIRED)
    assert live.carries()
    terms = struct.pack(">QII", (EPOCH + 540) * 1000, 7000, 9000)
    assert client.ask(presentation(client.lease(), RENEW)) == (ACK, terms)
    assert client.passes(live.server, 1) == []
    live.talk(320)
    relay.advance(10)
    assert not live.carries()


def test_a_bare_renewal_extends_nothing(relay, live):
    live.talk(320)
    kind, terms = live.client.ask(header(RENEW, live.id))
    assert (kind, int.from_bytes(terms[:8])) == (ACK, (EPOCH + 300) * 1000)
    assert live.client.moved().ask(header(RENEW, live.id)) is None
    relay.advance(10)
    assert not live.carries()


def test_a_lone_end_waits_thirty_seconds(relay):
    early, late = Session(relay), Session(relay)
    early.client.bind()
    late.client.bind()
    relay.advance(29.5)
    early.server.bind()
    relay.advance(0.5)
    late.server.bind()
    assert (early.carries(), late.carries()) == (True, False)
    late.client.bind()
    assert late.carries()


def test_a_session_ends_after_sixty_seconds_in_which_nothing_was_forwarded(relay, live):
    for sequence in (1, 2):
        relay.advance(59.5)
        assert live.server.passes(live.client, sequence) == [sequence]
    relay.advance(59.5)
    assert live.server.passes(live.client, 2) == live.server.moved().passes(live.client, 3) == []
    assert live.client.ask(header(RENEW, live.id))[0] == ACK
    relay.advance(0.5)
    assert (relay.gate.sessions, live.carries()) == ({}, False)
    assert live.bind().carries()


def test_a_full_relay_refuses_new_sessions_alone(relay, session):
    relay.gate.max_sessions, surplus = 1, Session(relay)
    proof = surplus.client.proof()
    session.client.bind()
    assert surplus.client.ask(proof) == rejected(SESSION_FULL)
    session.server.bind()
    session.client = session.client.moved().bind()
    assert session.carries()
    relay.gate.obey(Orders(ended={session.id: EXPIRED}))
    assert surplus.bind().carries()


# Orders.


@pytest.mark.parametrize(("reason", "told"), [(EXPIRED, EXPIRED), (BANNED, BANNED), (99, EXPIRED)])
def test_an_ended_session_stops_at_once_until_it_is_granted_again(relay, live, reason, told):
    other = Session(relay).bind()
    relay.gate.obey(Orders(ended={live.id: reason}))
    assert (live.carries(), other.carries()) == (False, True)
    assert live.client.ask(presentation(live.client.lease())) == rejected(told)
    live.grant()
    assert live.bind().carries()


def test_a_snapshot_replaces_the_sessions_and_the_keys(relay, live):
    missed, newer = Session(relay).bind(), Ed25519PrivateKey.generate()
    kept = {live.id: live.claims["jti"]}
    relay.gate.obey(Orders([id_of(newer), id_of(relay.box_key)], kept))
    assert (live.carries(), missed.carries()) == (True, False)
    assert missed.client.ask(presentation(missed.client.lease())) == rejected(EXPIRED)
    assert live.client.ask(presentation(live.client.lease()))[0] == ACK

    relay.gate.obey(Orders([id_of(newer)], kept))
    assert live.client.ask(presentation(live.client.lease())) == rejected(INVALID_SIGNATURE)
    relay.box_key = newer
    assert live.client.ask(presentation(live.client.lease()))[0] == ACK


def test_a_lease_that_outruns_its_order_is_left_unanswered_for_a_while(relay, session):
    relay.gate.orders_lag, early = 5, presentation(session.client.lease(jti=str(uuid.uuid4())))
    assert session.client.ask(early) is None
    relay.advance(5)
    assert session.client.ask(early) == rejected(EXPIRED)


def test_orders_that_make_no_sense_change_nothing(relay, live):
    too_many = {str(uuid.UUID(int=number)): "jti" for number in range(MAX_ORDERS + 1)}
    for orders in (
        Orders([], {"no uuid": "jti"}),
        Orders([], too_many),
        Orders(ended={live.id: EXPIRED, "no uuid": EXPIRED}),
    ):
        with pytest.raises(ValueError, match=r"UUID|lists over"):
            relay.gate.obey(orders)
        assert live.carries()
        assert live.client.ask(presentation(live.client.lease()))[0] == ACK
