"""Handshakes and cookies between two devices."""

import socket

import pytest

from beamd.wire._keys import generate_private_key
from beamd.wireguard._cookies import Stamper
from tests.engine.packets import junk_initiation
from tests.engine.rig import COOKIE, DATA, INITIATION, RESPONSE, drain, udp_socket


def load(pair, node, count=300):
    with udp_socket("127.0.0.9") as stranger:
        for _ in range(count):
            stranger.sendto(junk_initiation(node.device.public_key), node.where)
        node.step(pair.now)
        return drain(stranger)


def test_packets_are_held_in_order_until_the_handshake_ends(pair):
    packets = [pair.write(pair.a, b"%d" % number) for number in range(130)]
    pair.allow = lambda sender, datagram: False
    pair.settle()
    pair.allow = lambda sender, datagram: True
    pair.advance(6)
    assert pair.b.delivered() == packets[-128:]
    assert pair.carries(pair.b)


def test_responder_sends_nothing_under_a_key_until_the_initiator_has_used_it(pair):
    pair.allow = lambda sender, datagram: datagram[0] != DATA
    assert not pair.carries(pair.a)
    reply = pair.write(pair.b)
    pair.settle()
    assert pair.sent(pair.b, RESPONSE)
    assert not pair.sent(pair.b, DATA)
    assert pair.b.peer.last_handshake is None

    pair.allow = lambda sender, datagram: True
    assert pair.carries(pair.a)
    assert pair.a.delivered() == [reply]
    pair.advance(9)
    assert not pair.sent(pair.b, INITIATION)


def test_crossed_initiations_both_succeed_at_once(pair):
    from_a, from_b = pair.write(pair.a), pair.write(pair.b)
    pair.settle()
    assert (pair.times(pair.a, INITIATION), pair.times(pair.b, INITIATION)) == ([0], [0])
    assert (pair.a.delivered(), pair.b.delivered()) == ([from_b], [from_a])


@pytest.mark.parametrize(("theirs", "works"), [(b"k" * 32, True), (b"x" * 32, False), (bytes(32), False)])
def test_preshared_keys_must_agree(pair, theirs, works):
    pair.a.device.set_preshared_key(pair.a.peer, b"k" * 32)
    pair.b.device.set_preshared_key(pair.b.peer, theirs)
    assert pair.carries(pair.a) == works


@pytest.mark.parametrize("first", ["a", "b"])
def test_a_handshake_between_the_two_ends_changes_of_key_is_repeated_at_once(pair, first):
    early = getattr(pair, first)
    early.device.renew_preshared_key(early.peer, b"k" * 32, pair.now)
    packet = pair.write(pair.a)
    pair.advance(0.01)
    assert pair.b.delivered() == []
    late = pair.other(early)
    late.device.renew_preshared_key(late.peer, b"k" * 32, pair.now)
    pair.advance(0.1)
    assert pair.b.delivered() == [packet]


def test_new_keys_start_no_handshake_and_prolong_no_attempt(pair):
    assert pair.carries(pair.a)
    for node in (pair.a, pair.b):
        node.device.renew_preshared_key(node.peer, b"k" * 32, pair.now)
    pair.advance(20)
    assert (len(pair.sent(pair.a, INITIATION)), pair.sent(pair.b, INITIATION)) == (1, [])
    pair.allow = lambda sender, datagram: False
    pair.a.device.initiate(pair.a.peer, pair.now)
    for number in range(10):
        pair.a.device.renew_preshared_key(pair.a.peer, bytes([number]) * 32, pair.now)
        pair.advance(20)
    assert 104 < pair.times(pair.a, INITIATION)[-1] <= 110


def test_a_stranger_gets_no_answer(pair):
    pair.b.device.remove_peer(pair.b.peer)
    assert not pair.carries(pair.a)
    assert [sender for _, sender, _ in pair.log] == [pair.a]


def test_a_replayed_initiation_gets_no_answer_and_does_not_move_the_peer(pair):
    assert pair.carries(pair.a)
    pair.advance(1)
    path = pair.b.device.path(pair.b.peer)
    with udp_socket() as stranger:
        stranger.sendto(pair.sent(pair.a, INITIATION)[0], pair.b.where)
        pair.settle()
        assert drain(stranger) == []
    assert pair.b.count("handshakes_rejected") == 1
    assert pair.b.device.path(pair.b.peer) == path


def test_a_replayed_response_does_not_restart_the_counters(pair):
    assert pair.carries(pair.a)
    pair.inject(pair.a, pair.sent(pair.b, RESPONSE)[0])
    assert pair.carries(pair.a)
    assert [datagram[8] for datagram in pair.sent(pair.a, DATA)] == [0, 1]


def test_timestamps_keep_rising_when_the_wall_clock_is_set_back(pair):
    assert pair.carries(pair.a)
    pair.wall_offset -= 86400
    pair.advance(200)
    assert pair.carries(pair.a)


@pytest.mark.parametrize("kind", [INITIATION, RESPONSE])
def test_no_altered_byte_is_accepted_nor_spoils_the_real_message(pair, kind):
    pair.allow = lambda sender, datagram: datagram[0] != kind
    packet = pair.write(pair.a)
    pair.settle()
    _, sender, message = pair.log[-1]
    receiver, before = pair.other(sender), len(pair.log)
    # The sender's index is guarded by mac1 alone, so it is altered only without a fresh mac1.
    for position in range(4, len(message) - 16):
        altered = message[:position] + bytes([message[position] ^ 1]) + message[position + 1 :]
        pair.inject(receiver, altered)
        if 8 <= position < len(message) - 32:
            pair.inject(receiver, Stamper(receiver.device.public_key).stamp(altered[:-32], 0))
        pair.advance(0.01)
    assert len(pair.log) == before

    pair.inject(receiver, message)
    pair.settle()
    assert pair.b.delivered() == [packet]


def test_a_peer_with_a_small_order_key_is_never_dialled(pair):
    pair.a.add_peer(bytes(32), pair.b.address)
    assert not pair.carries(pair.a)
    assert pair.log == []


def test_a_new_private_key_ends_the_sessions_of_the_old(pair):
    assert pair.carries(pair.a)
    pair.a.device.set_private_key(generate_private_key())
    assert not pair.carries(pair.b)
    pair.b.add_peer(pair.a.device.public_key, pair.a.address)
    assert pair.carries(pair.a)


def test_under_load_an_initiator_must_return_a_cookie(pair):
    assert {len(reply) for reply in load(pair, pair.b)} == {64}
    packet = pair.write(pair.a)
    pair.advance(4.9)
    assert (len(pair.sent(pair.b, COOKIE)), pair.sent(pair.b, RESPONSE)) == (1, [])

    load(pair, pair.b)
    pair.advance(0.5)
    first, second = pair.sent(pair.a, INITIATION)
    assert first[-16:] == bytes(16) != second[-16:]
    assert pair.b.delivered() == [packet]


def test_under_load_a_responder_must_return_a_cookie_too(pair):
    load(pair, pair.a)
    packet = pair.write(pair.a)
    pair.advance(4.9)
    assert len(pair.sent(pair.a, COOKIE)) == 1
    load(pair, pair.a)
    pair.advance(0.5)
    assert pair.b.delivered() == [packet]


def test_a_cookie_for_our_response_is_taken_while_our_own_initiation_is_pending(pair):
    pair.allow = lambda sender, datagram: sender is pair.a or datagram[0] != INITIATION
    pair.write(pair.b)
    pair.settle()
    load(pair, pair.a)
    pair.write(pair.a)
    pair.settle()
    assert (len(pair.sent(pair.a, COOKIE)), pair.b.count("handshakes_rejected")) == (1, 0)


def test_a_cookie_is_good_only_from_its_address_and_for_two_minutes(pair):
    load(pair, pair.b)
    pair.write(pair.a)
    pair.settle()
    pair.allow = lambda sender, datagram: False
    pair.advance(6)
    stamped = pair.sent(pair.a, INITIATION)[1]

    load(pair, pair.b)
    with udp_socket() as elsewhere:
        elsewhere.sendto(stamped, pair.b.where)
        pair.settle()
        assert [reply[0] for reply in drain(elsewhere)] == [COOKIE]

    pair.advance(120)
    load(pair, pair.b)
    pair.inject(pair.b, stamped)
    pair.write(pair.a)
    pair.settle()
    assert not pair.sent(pair.b, RESPONSE)
    assert pair.sent(pair.a, INITIATION)[-1][-16:] == bytes(16)


def test_a_wrong_mac1_gets_not_even_a_cookie(pair):
    load(pair, pair.b)
    pair.inject(pair.b, junk_initiation(pair.a.device.public_key))
    pair.settle()
    assert pair.log == []


def test_a_steady_stream_is_load_though_it_builds_no_queue(pair):
    replies = []
    for _ in range(400):
        replies += load(pair, pair.b, 1)
        pair.now += 0.001
    assert 100 < len(replies) < 200
    pair.advance(2)
    assert pair.carries(pair.a)


def queued_from(node, addresses):
    for address in addresses:
        with udp_socket(address) as sender:
            sender.sendto(junk_initiation(node.device.public_key), node.where)
        node.engine.step(0)
    sources = []
    while messages := node.engine.take_events()[2]:
        sources += [socket.inet_ntoa(path[0]) for _, path in messages]
    return sources


def test_one_source_cannot_fill_the_handshake_queue(node):
    # Sources share buckets, so of several others at least one has a bucket to itself.
    sources = queued_from(node, ["127.0.0.1"] * 2000 + ["127.0.1.2", "127.0.2.2", "127.0.3.2"])
    assert sources.count("127.0.0.1") == 512
    assert len(sources) > 512


def test_many_sources_leave_room_for_the_address_where_a_peer_is(node):
    crowd = [f"127.1.{number >> 8}.{number & 255}" for number in range(1100)]
    assert queued_from(node, [*crowd, "127.0.0.1"])[-1] == "127.0.0.1"
    node.device.remove_peer(node.peer)
    assert queued_from(node, [*crowd, "127.0.0.1"]) == crowd[:768]


def test_a_wrong_mac1_never_reaches_python(node):
    node.tap.sendto(junk_initiation(bytes(32)), node.where)
    node.engine.step(0)
    assert (node.engine.take_events()[2], node.count("bad_mac1")) == ([], 1)
