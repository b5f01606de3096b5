"""What the UDP relay forwards: its sequence window and its rates."""

import logging
import uuid

import pytest

from beamd.native import _engine
from tests.engine.relay_rig import WINDOW, End, Session, rejected
from tests.engine.rig import drain
from tests.lab.leases import (
    ACK,
    CHALLENGE,
    INVALID_SIGNATURE,
    PRESENT,
    RATE_LIMITED,
    RENEW,
    header,
    presentation,
)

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
