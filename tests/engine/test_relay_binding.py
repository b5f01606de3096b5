"""Whom the UDP relay admits: leases, and proofs of address and key."""

import random
import socket
import struct
import uuid

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st

from beamd.wire._leases import Orders
from tests.engine.relay_rig import EPOCH, End, Session, new_id, rejected
from tests.engine.rig import drain
from tests.lab.api import b64
from tests.lab.leases import (
    ACK,
    BANNED,
    CHALLENGE,
    EXPIRED,
    FORWARD,
    INVALID_SIGNATURE,
    PRESENT,
    REJECT,
    RENEW,
    WRONG_RELAY,
    forward,
    header,
    presentation,
    proven,
    signed_lease,
)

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
