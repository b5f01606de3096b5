"""Data messages: the replay window, allowed IPs, padding, roaming and bad input."""

import contextlib
import random
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamd.native import _engine
from tests.engine.packets import NO_OFFLOAD, VIRTIO, ip, junk_initiation, tcp
from tests.engine.rig import START, Keyed, udp_socket

INBOUND = ip("10.0.0.2", "10.0.0.1")
WINDOW = 8128


@given(
    st.lists(st.sampled_from([0, 1, -1, 63, 64, -64, 8127, -WINDOW, -WINDOW - 1, 8192, 2**40]), max_size=40)
)
def test_the_replay_window_matches_a_plain_set(steps):
    with contextlib.closing(Keyed()) as node:
        seen, counter = set(), 0
        for step in steps:
            counter = max(0, counter + step)
            fresh = counter not in seen and counter >= max(seen, default=0) - WINDOW
            assert bool(node.receive(node.seal(INBOUND, counter))) == fresh
            seen.add(counter)


def test_the_cipher_agrees_with_another_library_at_every_size(node):
    """Its code takes a different course for almost each."""
    node.engine.set_mtu(0)  # no padding
    randomly = random.Random(1)
    for size in (*range(2200), 8980, 30_001, 65_000):
        payload = randomly.randbytes(size)
        inward, outward = ip("10.0.0.2", "10.0.0.1", payload), ip("10.0.0.1", "10.0.0.2", payload)
        altered = bytearray(sealed := node.seal(inward))
        altered[randomly.randrange(16, len(sealed))] ^= 1 << randomly.randrange(8)
        assert node.receive(altered, sealed) == [NO_OFFLOAD + inward]
        assert node.transmit(NO_OFFLOAD + outward) == [outward]
    assert node.count("bad_tag") == 2203


def test_a_forged_message_moves_neither_the_window_nor_the_peer(node):
    path = node.device.path(node.peer)
    with udp_socket() as stranger:
        for counter in (1, 2**50):
            stranger.sendto(node.seal(INBOUND, counter)[:-16] + bytes(16), node.where)
        assert node.receive() == []
        assert node.count("bad_tag") == 2
        genuine = node.seal(INBOUND, 1)
        assert node.device.path(node.peer) == path
        assert node.receive(genuine) == [NO_OFFLOAD + INBOUND]

        stranger.sendto(genuine, node.where)
        node.receive()
        assert node.device.path(node.peer).port == path.port
        stranger.sendto(node.seal(INBOUND, 2), node.where)
        node.receive()
        assert node.device.path(node.peer).port == stranger.getsockname()[1]


def test_counters_past_the_message_limit_are_refused(node):
    limit = 2**64 - 2**13 - 1
    assert not node.receive(node.seal(INBOUND, limit), node.seal(INBOUND, 2**64 - 1))
    assert node.receive(node.seal(INBOUND, limit - 1))


@pytest.mark.parametrize(
    ("source", "destination"), [("10.0.0.3", "10.0.0.1"), ("10.9.9.9", "10.0.0.1"), ("fd00::3", "fd00::1")]
)
def test_a_peer_cannot_send_from_an_address_that_is_not_its_own(node, source, destination):
    node.add_peer(b"o" * 32, "10.0.0.3", "fd00::3")
    assert node.receive(node.seal(ip(source, destination))) == []
    assert node.count("forbidden_source") == 1


def test_nothing_leaves_for_an_address_that_no_peer_has(node):
    assert node.transmit(NO_OFFLOAD + ip("10.0.0.1", "10.0.0.3")) == []
    assert node.count("no_peer") == 1


@pytest.mark.parametrize("bits", [32, 128])
def test_the_longest_prefix_wins_through_any_history_of_changes(node, bits):
    chance = random.Random(bits)
    node.device.remove_peer(node.peer)
    peers = [node.add_peer(bytes([number]) * 32) for number in range(1, 5)]
    for index, peer in enumerate(peers):
        node.install(peer, index)

    def address():  # few distinct bits, so that prefixes nest
        number = sum(chance.getrandbits(1) << bit for bit in (0, 1, 7, 8, bits - 9, bits - 1))
        return ip_address(number.to_bytes(bits // 8))

    model = {}
    for _ in range(150):
        peer = chance.choice(peers)
        lengths = chance.choices([0, 1, 2, 8, 9, bits - 8, bits - 7, bits - 1, bits], k=chance.randrange(6))
        networks = [ip_network((address(), length), strict=False) for length in lengths]
        node.device.set_allowed_ips(peer, networks)
        model = {net: owner for net, owner in model.items() if owner is not peer} | dict.fromkeys(
            networks, peer
        )
        assert {net: each for each in peers for net in each.allowed_ips} == model
        for probe in (address() for _ in range(4)):
            best = max((net for net in model if probe in net), key=lambda net: net.prefixlen, default=None)
            accepted = [p for i, p in enumerate(peers) if node.receive(node.seal(ip(probe, probe), index=i))]
            assert accepted == ([model[best]] if best else [])


@pytest.mark.parametrize(
    ("size", "padded"), [(20, 32), (32, 32), (33, 48), (1409, 1420), (1420, 1420), (1430, 1430)]
)
def test_padding_is_zeros_up_to_sixteen_but_not_past_the_mtu(node, size, padded):
    packet = ip("10.0.0.1", "10.0.0.2", b"x" * (size - 20))
    assert node.transmit(NO_OFFLOAD + packet) == [packet.ljust(padded, b"\0")]


def test_padding_is_removed_and_false_lengths_are_refused(node):
    assert node.receive(node.seal(INBOUND + bytes(7))) == [NO_OFFLOAD + INBOUND]
    too_short = INBOUND[:2] + b"\0\x05" + INBOUND[4:]
    for packet in (INBOUND[:-1], too_short, ip("fd00::2", "fd00::1")[:-1], b"\x45", b"\x70" * 60):
        assert node.receive(node.seal(packet)) == []
    assert node.count("malformed") == 5


def test_a_removed_peer_is_cut_off_both_ways(node):
    message = node.seal(INBOUND)
    node.device.remove_peer(node.peer)
    assert node.receive(message) == []
    assert node.transmit(NO_OFFLOAD + ip("10.0.0.1", "10.0.0.2")) == []


def test_held_packets_have_a_limit_over_all_peers(node):
    for number in range(40):
        node.add_peer(bytes([number + 100]) * 32, f"10.0.1.{number}")
        node.transmit(*[NO_OFFLOAD + ip("10.0.0.1", f"10.0.1.{number}", bytes(1004))] * 128)
    kept = 40 * 128 - node.count("held_dropped")
    assert kept == (4 << 20) // 1024 + 8  # the last eight peers keep one each


def test_large_packets_cannot_take_the_place_of_small_held_ones_past_the_limit(node):
    for number in range(60):
        node.add_peer(bytes([number + 100]) * 32, f"10.0.1.{number}")
    for size in (20, 1024):
        for number in range(60):
            node.transmit(*[NO_OFFLOAD + ip("10.0.0.1", f"10.0.1.{number}", bytes(size - 20))] * 128)
    assert 2 * 60 * 128 - node.count("held_dropped") <= (4 << 20) // 1024 + 60


def test_a_crowd_of_peer_events_starves_neither_older_events_nor_handshakes(node):
    peers = [node.add_peer(bytes([number + 100]) * 32) for number in range(40)]
    node.device.remove_peer(peers.pop())
    node.tap.sendto(junk_initiation(node.device.public_key), node.where)
    node.engine.step(START)
    reported, handshakes = set(), []
    for port in (1, 2):
        for peer in peers:
            node.engine.set_path(peer.id, (bytes([127, 0, 0, 1]), port, 0, b"", b""))
        _, events, messages, *_ = node.engine.take_events()
        reported |= {peer_id for peer_id, _ in events}
        handshakes += messages
    assert (reported, len(handshakes)) == ({peer.id for peer in node.device.peers.values()}, 1)


def test_damaged_packets_from_either_side_leave_the_loop_working(node):
    chance = random.Random(1)

    def damaged(packet):
        data = bytearray(packet)
        for _ in range(chance.randrange(3)):
            data[chance.randrange(min(len(data), 64))] = chance.choice([0, 0x4F, 0xFF, chance.randrange(256)])
        return bytes(data[: chance.choice([None, None, chance.randrange(len(data))])])

    for number in range(1500):
        near, far = chance.choice([("10.0.0.1", "10.0.0.2"), ("fd00::1", "fd00::2")])
        numbers = [chance.choice([0, 1, 16, 20, 40, 100, 65535]) for _ in range(4)]
        virtio = VIRTIO.pack(chance.randrange(3), chance.choice([0, 1, 4, 5, 0x81]), *numbers)
        node.transmit(virtio + damaged(tcp(near, far, 0, bytes(200))), damaged(NO_OFFLOAD))
        segments = [node.seal(damaged(tcp(far, near, number * 300 + at, bytes(100)))) for at in (0, 100, 200)]
        node.receive(*segments, damaged(node.seal(INBOUND)), damaged(bytes([number % 4]) + bytes(147)))
    assert node.count("malformed") > 1000
    assert node.receive(node.seal(INBOUND)) == [NO_OFFLOAD + INBOUND]


def test_the_binding_refuses_calls_that_would_corrupt_its_tables(node):
    engine, peer = node.engine, node.peer.id
    for call, cause in (
        (lambda: engine.traffic(_engine.MAX_PEERS), "no such peer"),
        (lambda: engine.drop_keys(7), "no such peer"),
        (lambda: engine.add_peer(peer), "in use"),
        (lambda: engine.remove_peer(peer), "still has allowed IPs"),
        (lambda: engine.allow(peer, bytes(4), 33), "not an IPv4 or IPv6 prefix"),
        (lambda: engine.allow(peer, bytes([10, 0, 0, 2]), 32), "taken"),
        (lambda: engine.disallow(peer, bytes(4), 8), "not this peer's"),
        (lambda: engine.set_path(peer, (bytes(4), 1, 0, bytes(16), b"")), "4 or 16 bytes"),
        (lambda: node.install(node.peer, 1, send_key=b"short"), "32 bytes"),
        (lambda: node.install(node.peer, node.INDEX), "in use"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
    engine.step(START)
    assert node.receive(node.seal(INBOUND))
