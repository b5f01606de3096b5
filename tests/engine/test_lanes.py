"""The other ways that a WireGuard message travels, legs and pipes, and the probes that choose among them."""

import contextlib
import os
import select
import struct
import uuid

import pytest
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from hypothesis import given
from hypothesis import strategies as st

from beamd.native import _engine
from beamd.native._engine import PROBE_CLAIM, PROBE_PING, PROBE_PONG
from beamd.wireguard._path import Path
from tests.engine.packets import NO_OFFLOAD, ip
from tests.engine.rig import INITIATION, RESPONSE, START, drain, udp_socket
from tests.lab.leases import ACK, forward, header

SESSION = "7d1f0c52-93ab-4e60-8c11-5b2e9a40d3f7"
KEY = uuid.UUID(SESSION).bytes
EVERYTHING = _engine.HEAR_WIREGUARD | _engine.HEAR_PROBES | _engine.HEAR_RELAY
INBOUND, OUTBOUND = ip("10.0.0.2", "10.0.0.1", bytes(12)), ip("10.0.0.1", "10.0.0.2", bytes(12))


class Steering:
    """It only listens."""

    def __init__(self):
        self.probes = []

    def probe_heard(self, kind, token, path, now):
        self.probes.append((kind, token, path.port, path.lane))

    def handshake_heard(self, path, now, *, is_answer):
        pass

    def initiation_made(self, now):
        pass

    in_use = initiation_made


def steer(node):
    node.device.steer(node.peer, steering := Steering())
    return steering


def path_to(udp, lane=b""):
    return Path(bytes([127, 0, 0, 1]), udp.getsockname()[1], lane=lane)


def path_of(node):
    return Path(*node.engine.traffic(node.peer.id)[0])._replace(source=b"")


def opened(message):
    return ChaCha20Poly1305(b"s" * 32).decrypt(bytes(4) + message[8:16], message[16:], None)


def probe(kind, token=7):
    return struct.pack("<B7xQ", kind, token)


def batch_of(*messages):
    return b"".join(len(each).to_bytes(2) + each for each in messages)


def messages_in(batch):
    messages = []
    while batch:
        size = int.from_bytes(batch[:2])
        assert len(batch) >= 2 + size
        messages.append(batch[2 : 2 + size])
        batch = batch[2 + size :]
    return messages


def is_readable(descriptor):
    return bool(select.select([descriptor], [], [], 0)[0])


def arrive(node, source, *datagrams):
    for datagram in datagrams:
        source.sendto(datagram, node.where)
    node.step(START)


def write(node, *packets):
    for packet in packets:
        node.tun.send(NO_OFFLOAD + packet)
    node.step(START)


@pytest.fixture
def node(node):
    node.engine.hear(EVERYTHING)
    return node


@pytest.fixture
def elsewhere(_on_a_test_host):
    with udp_socket() as made:
        yield made


@pytest.fixture
def open_pipe(node):
    """Gives the pipe's path and its doorbell."""
    with contextlib.ExitStack() as cleanup:

        def open_pipe(key=KEY):
            doorbell = os.eventfd(0, os.EFD_NONBLOCK)
            cleanup.callback(os.close, doorbell)
            node.engine.open_pipe(key, doorbell)
            return Path.of_pipe(key), doorbell

        yield open_pipe


def batches(node, key=KEY):
    return list(iter(lambda: node.engine.take_batch(key), b""))


# Legs.


def test_a_leg_wraps_each_message_with_the_next_number(node):
    node.engine.open_leg(KEY)
    node.device.set_path(node.peer, path := path_to(node.tap, KEY))
    packets = [ip("10.0.0.1", "10.0.0.2", bytes([number]) * 1260) for number in range(100)]
    write(node, *packets)
    node.engine.open_leg(KEY)
    node.engine.send_to(path, b"a handshake")
    *sent, last = drain(node.tap)
    assert [each[:28] for each in sent] == [forward(SESSION, number, b"") for number in range(100)]
    assert [opened(each[28:]) for each in sent] == packets
    assert last == forward(SESSION, 100, b"a handshake")


def test_a_leg_unwraps_its_own_session_and_the_peer_roams_onto_it(node, elsewhere):
    node.engine.open_leg(KEY)
    arrive(node, elsewhere, forward(str(uuid.uuid4()), 1, node.seal(INBOUND)))
    arrive(node, elsewhere, forward(SESSION, 2, b""), forward(SESSION, 3)[:27])
    arrive(node, elsewhere, forward(SESSION, 4, forward(SESSION, 5, node.seal(INBOUND))))
    assert (node.delivered(), node.count("relay_unbound"), node.count("malformed")) == ([], 1, 3)
    assert path_of(node) == path_to(node.tap)

    arrive(node, elsewhere, forward(SESSION, 6, message := node.seal(INBOUND)))
    assert (node.delivered(), path_of(node)) == ([INBOUND], path_to(elsewhere, KEY))
    assert (node.receive(message), node.count("replayed")) == ([], 1)


def test_a_closed_leg_neither_sends_nor_receives(node):
    node.engine.open_leg(KEY)
    node.device.set_path(node.peer, path_to(node.tap, KEY))
    node.engine.close_lane(KEY)
    node.engine.close_lane(KEY)
    write(node, OUTBOUND)
    assert (drain(node.tap), node.count("send_failed")) == ([], 1)
    assert node.receive(forward(SESSION, 1, node.seal(INBOUND))) == []


def test_the_relays_datagrams_are_heard_only_when_asked_for(node):
    heard, answer = [], header(ACK, SESSION) + bytes(16)
    node.protocol.on_lease_message = lambda message, path, now: heard.append(message)
    node.engine.open_leg(KEY)
    node.receive(answer)
    node.engine.hear(_engine.HEAR_WIREGUARD)
    assert node.receive(answer, forward(SESSION, 1, node.seal(INBOUND))) == []
    node.engine.hear(_engine.HEAR_RELAY)
    assert node.receive(node.seal(INBOUND)) == []
    assert (heard, node.count("malformed")) == ([answer], 3)


# Pipes.


def test_a_pipe_gathers_messages_in_order_and_rings_while_any_wait(node, open_pipe):
    path, doorbell = open_pipe()
    node.device.set_path(node.peer, path)
    assert (is_readable(doorbell), batches(node)) == (False, [])
    packets = [ip("10.0.0.1", "10.0.0.2", bytes([number]) * 1260) for number in range(80)]
    write(node, *packets)
    first = node.engine.take_batch(KEY)
    assert is_readable(doorbell)
    [second] = batches(node)
    assert (is_readable(doorbell), drain(node.tap)) == (False, [])
    assert len(first) <= 65000
    assert list(map(opened, messages_in(first) + messages_in(second))) == packets


def test_a_stalled_pipe_drops_the_newest_and_recovers(node, open_pipe):
    path, _ = open_pipe()
    messages = [number.to_bytes(1498) for number in range(1000)]
    for message in messages:
        node.engine.send_to(path, message)
    room = 16 * (65000 // 1500)
    assert messages_in(b"".join(batches(node))) == messages[:room]
    assert node.count("send_failed") == 1000 - room
    node.engine.send_to(path, bytes(1501))
    node.engine.send_to(path, b"again")
    assert batches(node) == [batch_of(b"again")]


def test_stalled_pipes_share_a_bound_and_leave_every_other_a_batch(node, open_pipe):
    def fill(number):
        path, _ = open_pipe(number.to_bytes(16))
        for _ in range(700):
            node.engine.send_to(path, bytes(1498))
        return path.lane

    keys = [fill(number) for number in range(1, 19)]
    for key in keys[:2]:
        node.engine.close_lane(key)
    keys.append(fill(19))
    assert [len(batches(node, key)) for key in keys] == [0, 0, *[16] * 14, 1, 1, 16]


def test_a_batch_is_delivered_up_to_its_first_fault(node, open_pipe):
    path, _ = open_pipe()

    def give(batch):
        before = node.count("malformed")
        node.engine.give_batch(path, batch, START)
        return len(node.delivered()), node.count("malformed") - before

    assert give(batch_of(node.seal(INBOUND), node.seal(INBOUND))) == (2, 0)
    assert path_of(node) == path
    assert give(b"") == (0, 0)
    assert give(batch_of(node.seal(INBOUND)) + b"\0") == (1, 1)
    assert give(batch_of(node.seal(INBOUND), node.seal(INBOUND))[:-1]) == (1, 1)
    assert give(batch_of(b"", b"short", node.seal(INBOUND))) == (1, 2)
    assert give(b"\xff\xff" + node.seal(INBOUND)) == (0, 1)
    assert give(batch_of(node.seal(INBOUND)) + bytes(1 << 17)) == (0, 1)


def test_no_batch_of_noise_delivers_anything_or_moves_the_peer(node, open_pipe):
    path, _ = open_pipe()
    starts = st.sampled_from([b"", b"\1\0\0\0", b"\2\0\0\0", b"\3\0\0\0", node.seal(b"")[:8]])
    sizes = st.sampled_from([0, 31, 32, 64, 92, 148, 1501, 9000])
    messages = st.builds(lambda a, b, size: (a + b).ljust(size), starts, st.binary(max_size=40), sizes)

    @given(st.lists(messages, max_size=8), st.binary(max_size=8))
    def check(messages, tail):
        node.engine.give_batch(path, batch_of(*messages) + tail, START)
        node.step(START)
        assert (node.delivered(), path_of(node)) == ([], path_to(node.tap))

    check()


def test_a_closed_pipe_forgets_what_waited_and_takes_no_more(node, open_pipe):
    node.device.set_path(node.peer, open_pipe()[0])
    write(node, OUTBOUND)
    node.engine.close_lane(KEY)
    write(node, OUTBOUND)
    assert (batches(node), node.count("send_failed"), drain(node.tap)) == ([], 1, [])
    open_pipe()
    write(node, OUTBOUND)
    assert list(map(opened, messages_in(*batches(node)))) == [OUTBOUND]


def test_a_pipe_cannot_be_reached_from_the_network(node, open_pipe):
    open_pipe()
    assert node.receive(forward(SESSION, 1, node.seal(INBOUND))) == []
    assert (node.count("relay_unbound"), batches(node)) == (1, [])


# Probes.


def test_a_pong_goes_back_by_the_path_that_the_ping_came_by(node, elsewhere, open_pipe):
    node.engine.open_leg(KEY)
    pipe, _ = open_pipe(b"p" * 16)
    arrive(node, elsewhere, node.seal(probe(PROBE_PING, 1)))
    arrive(node, elsewhere, forward(SESSION, 9, node.seal(probe(PROBE_PING, 2))))
    node.engine.give_batch(pipe, batch_of(node.seal(probe(PROBE_PING, 3))), START)
    bare, wrapped = drain(elsewhere)
    [piped] = messages_in(*batches(node, pipe.lane))
    assert wrapped[:28] == forward(SESSION, 0, b"")
    assert list(map(opened, (bare, wrapped[28:], piped))) == [probe(PROBE_PONG, n) for n in (1, 2, 3)]
    assert (drain(node.tap), node.delivered(), path_of(node)) == ([], [], path_to(node.tap))


def test_a_claim_moves_a_roaming_peer_and_no_other_probe_does(node, elsewhere):
    arrive(node, elsewhere, node.seal(probe(PROBE_PONG)))
    assert drain(elsewhere) == []
    arrive(node, elsewhere, ping := node.seal(probe(PROBE_PING)), ping)
    assert (len(drain(elsewhere)), path_of(node)) == (1, path_to(node.tap))
    arrive(node, elsewhere, node.seal(probe(PROBE_CLAIM)))
    assert (list(map(opened, drain(elsewhere))), path_of(node)) == ([probe(PROBE_PONG)], path_to(elsewhere))


def test_a_steered_peer_never_roams_and_its_probes_are_passed_up(node, elsewhere):
    steering, kinds = steer(node), (PROBE_PING, PROBE_CLAIM, PROBE_PONG)
    arrive(node, elsewhere, node.seal(INBOUND), node.seal(b""))
    arrive(node, elsewhere, *(node.seal(probe(kind, 2**64 - kind)) for kind in kinds))
    node.engine.note_received(node.peer.id, path_to(elsewhere), 148, START)
    assert (node.delivered(), path_of(node)) == ([INBOUND], path_to(node.tap))
    assert steering.probes == [(kind, 2**64 - kind, path_to(elsewhere).port, b"") for kind in kinds]

    node.device.steer(node.peer, None)
    arrive(node, elsewhere, node.seal(b""))
    assert path_of(node) == path_to(elsewhere)


def test_a_probe_is_sent_by_the_given_path_and_is_not_use(node, elsewhere):
    unused = node.engine.last_used(node.peer.id, START)
    node.engine.send_probe(node.peer.id, path_to(elsewhere), PROBE_PING, 2**63, START + 1)
    node.receive(node.seal(probe(PROBE_PONG, 2**63)))
    assert list(map(opened, drain(elsewhere))) == [probe(PROBE_PING, 2**63)]
    assert (node.engine.last_used(node.peer.id, START), path_of(node)) == (unused, path_to(node.tap))
    write(node, OUTBOUND)
    assert node.engine.last_used(node.peer.id, START) == START != unused


def test_a_probe_with_no_key_asks_for_a_handshake(node, elsewhere):
    node.engine.drop_keys(node.peer.id)
    node.engine.send_probe(node.peer.id, path_to(elsewhere), PROBE_PING, 1, START)
    node.step(START)
    assert (drain(elsewhere), [each[0] for each in drain(node.tap)]) == ([], [INITIATION])


def test_probes_mean_nothing_unless_they_are_listened_for_and_exact(node):
    steering = steer(node)
    node.receive(*map(node.seal, (probe(0), probe(4), probe(PROBE_PING) + bytes(16), probe(PROBE_PING)[:15])))
    node.engine.hear(_engine.HEAR_WIREGUARD)
    node.receive(node.seal(probe(PROBE_PING)), node.seal(probe(PROBE_CLAIM)))
    assert (steering.probes, drain(node.tap), node.count("malformed")) == ([], [], 6)


def queue_pongs(node, index, tokens):
    sealed = [node.seal(probe(PROBE_PONG, token), index=index) for token in tokens]
    node.engine.give_batch(path_to(node.tap), batch_of(*sealed), START)


def taken_probes(node):
    taken = []
    while is_readable(node.engine):
        taken += [(peer_id, token) for peer_id, _, token, _ in node.engine.take_events()[3]]
    return taken


def add_steered_peer(node, number):
    peer = node.device.add_peer(number.to_bytes(32))
    node.device.steer(peer, Steering())
    node.install(peer, number)
    return peer


def test_queued_probes_are_bounded_for_each_peer_and_in_all(node):
    peers = {number: add_steered_peer(node, number) for number in range(1, 19)}
    for _ in range(2):
        for number in peers:
            queue_pongs(node, number, range(40))
        assert taken_probes(node) == [(peers[n].id, token) for n in range(1, 17) for token in range(32)]


def test_a_removed_peers_queued_probes_reach_nobody(node):
    doomed, kept = add_steered_peer(node, 1), add_steered_peer(node, 2)
    for index in (1, 2, 1):
        queue_pongs(node, index, [5])
    node.device.remove_peer(doomed)
    node.engine.add_peer(doomed.id)
    assert taken_probes(node) == [(kept.id, 5)]


# Copies of an initiation.


@pytest.mark.parametrize(("steered", "by_leg"), [(False, False), (True, False), (False, True)])
def test_a_response_is_repeated_only_to_a_steered_peer_or_by_a_lane(pair, elsewhere, steered, by_leg):
    a, b = pair.a, pair.b
    b.engine.hear(EVERYTHING)
    b.engine.open_leg(KEY)
    if steered:
        steer(b)
    pair.allow = lambda sender, datagram: sender is a
    pair.write(a)
    pair.settle()
    [initiation], [response] = pair.sent(a, INITIATION), pair.sent(b, RESPONSE)

    def answers_to_a_copy(now):
        elsewhere.sendto(forward(SESSION, 0, initiation) if by_leg else initiation, b.where)
        b.step(now)
        return [each[28:] if by_leg else each for each in drain(elsewhere)]

    assert answers_to_a_copy(START + 1) == [response] * (steered or by_leg)
    assert path_of(b) == path_to(b.tap)
    assert answers_to_a_copy(START + 6) == []


def test_a_response_is_not_repeated_once_the_handshake_is_over(pair, elsewhere):
    steer(pair.b)
    assert pair.carries(pair.a)
    arrive(pair.b, elsewhere, *pair.sent(pair.a, INITIATION))
    assert (drain(elsewhere), pair.b.count("handshakes_rejected")) == ([], 1)


# The binding.


def test_every_method_refuses_a_bad_key(node):
    engine = node.engine
    for method, *rest in (
        (engine.open_leg,),
        (engine.open_pipe, -1),
        (engine.take_batch,),
        (engine.set_bridge, START, 1, 1, 1),
        (engine.bind_side, 0, path_to(node.tap)),
        (engine.bridge_use,),
        (engine.close_lane,),
    ):
        for key in (b"", KEY[:15], KEY + b"x", bytes(16)):
            with pytest.raises(ValueError, match="16 bytes"):
                method(key, *rest)
        for arguments in (("k" * 16, *rest), (None, *rest), (KEY, *rest, 0), ()):
            with pytest.raises(TypeError):
                method(*arguments)


def test_bad_paths_windows_and_peers_are_refused(node):
    engine, good = node.engine, path_to(node.tap)
    engine.set_bridge(KEY, START, 1, 1, _engine.REPLAY_WINDOW)
    for path in (good._replace(lane=b"short"), good._replace(host=b"12345"), good._replace(source=bytes(16))):
        for method, *arguments in (
            (engine.bind_side, KEY, 0, path),
            (engine.give_batch, path, b"", START),
            (engine.send_probe, node.peer.id, path, PROBE_PING, 1, START),
        ):
            with pytest.raises(ValueError, match="16 bytes"):
                method(*arguments)
    for width in (0, -1, _engine.REPLAY_WINDOW + 1):
        with pytest.raises(ValueError, match="width"):
            engine.set_bridge(KEY, START, 1, 1, width)
    for method, *rest in (
        (engine.steer, True),
        (engine.last_used, 0),
        (engine.send_probe, good, 1, 1, START),
    ):
        with pytest.raises(ValueError, match="no such peer"):
            method(node.peer.id + 1, *rest)


def test_a_key_names_one_kind_of_lane(node):
    engine = node.engine
    engine.open_leg(KEY)
    for method, *rest in (
        (engine.open_pipe, -1),
        (engine.set_bridge, START, 1, 1, 1),
        (engine.bind_side, 0, None),
    ):
        with pytest.raises(ValueError, match="no such lane"):
            method(KEY, *rest)
    assert (engine.take_batch(KEY), engine.bridge_use(KEY)) == (b"", (0, False))
    engine.close_lane(KEY)
    engine.set_bridge(KEY, START, 1, 1, 1)
    engine.send_to(path_to(node.tap, KEY), b"a bridge is no way out")
    assert (drain(node.tap), node.count("send_failed")) == ([], 1)


def test_the_number_of_lanes_is_bounded(node):
    for number in range(1, 65537):
        node.engine.open_leg(number.to_bytes(16))
    with pytest.raises(ValueError, match="no room"):
        node.engine.open_leg(KEY)
    node.engine.close_lane((7).to_bytes(16))
    node.engine.open_leg(KEY)
    assert len(node.receive(forward(SESSION, 1, node.seal(INBOUND)))) == 1
