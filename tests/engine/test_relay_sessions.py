"""How the UDP relay's sessions are renewed and end, and its orders."""

import struct
import uuid

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from beamd.relay._udp_gate import MAX_ORDERS
from beamd.wire._leases import Orders
from tests.engine.relay_rig import EPOCH, Session, id_of, rejected
from tests.lab.leases import (
    ACK,
    BANNED,
    EXPIRED,
    INVALID_SIGNATURE,
    RENEW,
    SESSION_FULL,
    header,
    presentation,
)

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
