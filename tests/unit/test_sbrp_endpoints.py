"""Both ends of SBRP, joined to the router in memory, on a mock clock."""

import contextlib
import random

import pytest
import trio
import trio.testing
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

from beamd._errors import BeamError
from beamd.client._forwarding import _Attempt
from beamd.client._streams import Streams
from beamd.relay._sbrp_carrier import inner_link
from beamd.relay._sbrp_router import Router
from beamd.relay._sbrp_tokens import RESUME, Grant
from beamd.sbrp import Pins, SbrpError, Session, connect, fingerprint, public_key
from beamd.sbrp._client import open_session
from beamd.sbrp._crypto import answer_init, check_accept
from beamd.sbrp._daemon import Daemon
from beamd.sbrp._ordered import MAX_BODY, WINDOW, Ordered
from tests.lab.sbrp import ACCEPT, CONTROL, DATA, INIT, PING, PONG, READY, SIGNAL, control, frame

SEED = bytes(range(32))
KEY = public_key(SEED)
settle = trio.testing.wait_all_tasks_blocked


@contextlib.contextmanager
def failing(code):
    with pytest.raises(SbrpError) as caught:
        yield caught
    assert caught.value.code == code


class Wire:
    """A link whose messages are recorded. `outward` and `inward` turn each into any number of others."""

    def __init__(self, link):
        self.link, self.sent, self._arrived = link, [], []
        self.outward = self.inward = lambda message: [message]

    async def send(self, *messages):
        for message in messages:
            self.sent.append(message)
            for each in self.outward(message):
                await self.link.send(each)

    async def receive(self):
        while not self._arrived:
            self._arrived += self.inward(await self.link.receive())
        return self._arrived.pop(0)


class Rig:
    """A relay and one daemon, whose sessions stay open until the test sets their `done`."""

    def __init__(self):
        self.router, self.wire, self.dials, self.states = Router(), None, [], {}
        self.daemon, self.reachable, self.may_resume = Daemon("d", SEED, self._handle), True, True

    async def _handle(self, state):
        state.done, state.fault, self.states[state.session_id] = trio.Event(), None, state
        await state.done.wait()
        if state.fault:
            raise state.fault

    @contextlib.asynccontextmanager
    async def dial(self, resume):
        self.dials.append(resume)
        if not self.reachable:
            raise SbrpError("connection_lost")
        async with inner_link(self.router, Grant("d", "d", 0, (RESUME,) * self.may_resume)) as link:
            self.wire = Wire(link)
            yield self.wire

    async def drop(self, *, reachable=True):
        self.reachable = reachable
        if port := self.router.daemons.get("d"):
            self.router.close(port, None, now=trio.current_time())
        await settle()

    def tell_client(self, sid, message):
        next(each for each in self.router.clients() if each.grant.session_id == sid).outbox.put(message)

    @contextlib.asynccontextmanager
    async def visit(self, sid=1, key=KEY, pins=None, inward=None):
        """The client's state, the daemon's, and the client's wire."""
        async with inner_link(self.router, Grant("d", "u", sid)) as link:
            wire = Wire(link)
            wire.inward = inward or wire.inward
            async with open_session(wire, sid, "d", key, pins) as state:
                await settle()
                yield state, self.states[sid], wire


@pytest.fixture
async def rig(nursery):
    """A test must name `autojump_clock` itself, or it runs in real time."""

    async def watchdog():
        await trio.sleep(4000)
        raise AssertionError("the test waits for something that never comes")

    nursery.start_soon(watchdog)
    nursery.start_soon((rig := Rig()).daemon.run, rig.dial)
    await settle()
    return rig


async def exchange(one, other, message=b"hello"):
    for sender, receiver in ((one, other), (other, one)):
        await Session(sender).send(message)
        assert await Session(receiver).receive() == message


def flipped(message):
    return [message[:-1] + bytes([message[-1] ^ 1])]


def test_refused_messages_leave_the_window_where_it_was():
    ours, theirs = X25519PrivateKey.generate(), X25519PrivateKey.generate()
    accept, daemon = answer_init("d", SEED, ours.public_key().public_bytes_raw(), theirs)
    client = check_accept("d", KEY, accept, ours)[1]
    sealed = [client.seal(b"%d" % number) for number in range(200)]
    assert daemon.open(sealed[199]) == b"199"
    for message, code in (
        (sealed[199], "sequence_error"),
        (sealed[71], "sequence_error"),
        (daemon.seal(b"reflected"), "decrypt_failed"),
        (flipped(sealed[72])[0], "decrypt_failed"),
        (sealed[0][:4] + b"\x7f" * 8 + sealed[0][12:], "decrypt_failed"),
    ):
        with failing(code):
            daemon.open(message)
    assert daemon.open(sealed[72]) == b"72"
    client.next_number = 2**63  # a window that stepped or shifted this far would never finish
    assert daemon.open(client.seal(b"far")) == b"far"


async def test_sessions_have_new_keys_and_carry_up_to_65508_bytes(rig, autojump_clock):
    async with rig.visit(1) as (client, daemon, wire), rig.visit(2) as (second, _, second_wire):
        assert wire.sent[0][13:] != second_wire.sent[0][13:]
        assert len({accept[45:77] for accept in rig.wire.sent}) == 2
        assert Session(client).transcript_hash == Session(daemon).transcript_hash
        assert Session(client).transcript_hash != Session(second).transcript_hash
        for end in (client, daemon):
            with pytest.raises(ValueError, match="at most 65508"):
                await Session(end).send(bytes(65509))
        for size in (65508, 0):
            await exchange(client, daemon, bytes(size))


async def test_a_stalled_handshake_ends_at_30_seconds_though_pings_come(rig, autojump_clock, nursery):
    async def ping():
        await trio.sleep(20)
        rig.tell_client(1, frame(PING))

    nursery.start_soon(ping)
    rig.wire.outward = lambda message: []
    with failing("handshake_timeout") as caught:
        async with rig.visit():
            pass
    assert (trio.current_time(), caught.value.retryable) == (30, True)


@pytest.mark.parametrize(
    ("instead", "code"),
    [
        (control("session_paused", 1), "daemon_offline"),
        (control("forbidden"), "forbidden"),
        (frame(DATA, 1, bytes(28)), "handshake_failed"),
        (frame(ACCEPT, 2, bytes(128)), "handshake_failed"),
        (frame(ACCEPT, 1, bytes(96)), "malformed_frame"),
    ],
    ids=range(5),
)
async def test_only_an_accept_completes_the_handshake(rig, autojump_clock, instead, code):
    with failing(code):
        async with rig.visit(inward=lambda message: [instead]):
            pass


async def test_a_key_is_pinned_once_proven_and_never_replaced_silently(nursery, tmp_path):
    nursery.start_soon((rig := Rig()).daemon.run, rig.dial)  # on the real clock, as pins are read by threads
    await settle()
    pins, other = Pins(tmp_path / "pins"), public_key(bytes(32))
    with failing("handshake_failed"):
        async with rig.visit(1, None, pins, flipped):
            pass
    with failing("identity_key_changed"):
        async with rig.visit(2, other, pins):
            pass
    assert pins.get("d") is None
    async with rig.visit(3, None, pins):
        assert Pins(tmp_path / "pins").get("d") == KEY

    pins.set("d", other)
    for sid, key in ((4, None), (5, KEY)):
        with failing("identity_key_changed") as caught:
            async with rig.visit(sid, key, pins):
                pass
        assert f"from {fingerprint(other)} to {fingerprint(KEY)}" in str(caught.value)
        assert (pins.get("d"), caught.value.retryable) == (other, False)

    [file] = (tmp_path / "pins").iterdir()
    assert file.stat().st_mode & 0o777 == 0o600
    file.write_text("")
    with pytest.raises(BeamError, match="the pin in"):
        async with rig.visit(6, None, pins):
            pass


async def test_connect_needs_a_key_and_a_token_before_it_dials():
    with pytest.raises(ValueError, match="identity_key or pins"):
        async with connect("ws://127.0.0.1:1", "a.b.c", "d"):
            pass
    for token in ("", "a.b.c", "e30.e30.", "e30.eyJzaWQiOjd9.", "e30.eyJzaWQiOm51bGx9."):
        with failing("unauthorized"):
            async with connect("ws://127.0.0.1:1", token, "d", identity_key=KEY):
                pass


@pytest.mark.parametrize("side", [0, 1], ids=["client", "daemon"])
async def test_a_session_ends_when_its_numbers_do(rig, autojump_clock, side):
    async with rig.visit() as ends:
        sender, receiver = Session(ends[side]), Session(ends[1 - side])
        ends[side].cipher.next_number = 2**64 - 2
        await sender.send(b"last")
        for call in (lambda: sender.send(b"more"), lambda: sender.send(b"more"), sender.receive):
            with failing("sequence_error"):
                await call()
        assert await receiver.receive() == b"last"


async def test_a_pause_holds_senders_and_a_resume_keeps_keys_and_counters(rig, autojump_clock, nursery):
    async with rig.visit(1) as (client, daemon, wire), rig.visit(2), rig.visit(3) as (left, gone, _):
        await exchange(client, daemon)
        await rig.drop(reachable=False)
        gone.done.set()
        for end in (client, daemon):
            nursery.start_soon(Session(end).send, b"held")
        await trio.sleep(15)
        assert len(wire.sent) == 2
        rig.reachable = True
        assert await client.receive() == await daemon.receive() == b"held"
        assert (rig.dials[0], set(rig.dials[1:])) == (False, {True})
        assert Session(client).resumes == Session(daemon).resumes == 1
        signals = [frame(SIGNAL, 1, READY), frame(SIGNAL, 2, READY), frame(SIGNAL, 3, b"\1\1")]
        assert sorted(rig.wire.sent[:-1]) == signals
        assert wire.sent[-1][17:25] == rig.wire.sent[-1][17:25] == (1).to_bytes(8)
        with failing("session_expired"):
            await left.receive()
        await trio.sleep(600)
        await exchange(client, daemon)


async def test_pending_is_not_yet_resumed_and_only_the_code_counts(rig, autojump_clock, nursery):
    async with rig.visit() as (client, daemon, wire):
        rig.tell_client(1, frame(CONTROL, 1, b"\x10\x01session_expired"))
        rig.tell_client(1, frame(CONTROL, 1, b"\x10\x04session_resumed"))
        rig.tell_client(1, frame(CONTROL, 0, b"\x09\x01\xff unauthorized"))
        await settle()
        nursery.start_soon(Session(client).send, b"held")
        await trio.sleep(5)
        assert len(wire.sent) == 1
        rig.tell_client(1, frame(CONTROL, 1, b"\x10\x02session_paused"))
        assert await daemon.receive() == b"held"


async def test_both_ends_give_up_a_pause_that_the_relay_never_ends(rig, autojump_clock):
    async with rig.visit() as (client, daemon, _):
        await rig.drop(reachable=False)
        for end, seconds in ((daemon, 60), (client, 90)):
            with failing("session_expired"):
                await Session(end).send(b"never")
            assert trio.current_time() == seconds
        assert (rig.daemon.sessions, rig.dials[-1]) == ({}, False)


async def test_a_daemon_that_may_not_resume_loses_its_sessions(rig, autojump_clock):
    async with rig.visit() as (client, daemon, _):
        rig.may_resume = False
        await rig.drop()
        with failing("session_expired"):
            await client.receive()
        with failing("session_ended"):
            await daemon.receive()


async def test_a_replaced_daemon_stops(autojump_clock, nursery):
    rig = Rig()

    async def replace():
        await settle()
        rig.router.attach(Grant("d", "d"), 0)

    nursery.start_soon(replace)
    with failing("forbidden"):
        await rig.daemon.run(rig.dial)


async def test_one_sessions_failure_leaves_the_others_alone(rig, autojump_clock, caplog):
    async with rig.visit(9) as (steady, steady_daemon, _):
        for sid, outward, code in (
            (1, flipped, "decrypt_failed"),
            (2, lambda message: [message] * 2, "sequence_error"),
            (3, lambda message: [frame(INIT, 3, KEY)], "handshake_failed"),
            (4, lambda message: [frame(DATA, 4)], "malformed_frame"),
        ):
            async with rig.visit(sid) as (client, daemon, wire):
                wire.outward = outward
                await Session(client).send(b"x")
                with failing("session_expired"):
                    await client.receive()
                assert daemon.failure.code == code
        async with rig.visit(5) as (client, daemon, _):
            for _ in range(66):
                await Session(client).send(bytes(65000))
            with failing("session_expired"):
                await client.receive()
            assert daemon.failure.code == "backpressure"
        async with rig.visit(6) as (client, daemon, _):
            daemon.fault = KeyError("a bug")
            daemon.done.set()
            with failing("session_expired"):
                await client.receive()
            assert "a bug" in caplog.text
        async with inner_link(rig.router, Grant("d", "u", 7)) as link:
            await link.send(frame(INIT, 7, bytes(32)))
            assert await link.receive() == control("session_expired", 7)
        assert list(rig.daemon.sessions) == [9]
        await exchange(steady, steady_daemon)


async def test_an_altered_message_ends_a_clients_session(rig, autojump_clock):
    async with rig.visit() as (client, daemon, wire):
        rig.wire.outward = flipped
        await Session(daemon).send(b"x")
        with failing("decrypt_failed"):
            await client.receive()
        with failing("decrypt_failed"):
            await Session(client).send(b"x")
    with failing("session_ended"):
        await daemon.receive()
    assert len(wire.sent) == 1


async def test_last_messages_arrive_and_leaving_frees_the_session(rig, autojump_clock):
    async with rig.visit() as (client, daemon, _):
        for number in range(50):
            await Session(client).send(bytes([number]))
    assert [await daemon.receive() for _ in range(50)] == [bytes([each]) for each in range(50)]
    with failing("session_ended"):
        await daemon.receive()
    assert rig.daemon.sessions == {}
    with failing("closed"):
        await Session(client).send(b"late")
    with pytest.raises(KeyError):
        async with rig.visit(2):
            raise KeyError


async def test_pings_are_answered_and_a_silent_relay_is_given_up(rig, autojump_clock):
    async with rig.visit() as (client, _, wire):
        for port in (*rig.router.clients(), rig.router.daemons["d"]):
            port.outbox.put(frame(PING, 0, b"mark"))
        await settle()
        assert wire.sent[-1] == rig.wire.sent[-1] == frame(PONG, 0, b"mark")
        await trio.sleep(3601)
        assert (client.failure, rig.dials) == (None, [False])
        wire.outward = rig.wire.outward = lambda message: []
        with trio.fail_after(41), failing("connection_lost"):
            await client.receive()
        await trio.sleep(41)
        assert len(rig.dials) == 2


@pytest.mark.parametrize("seed", range(25))
async def test_ordered_messages_arrive_once_and_in_order_whatever_pauses_lose(rig, autojump_clock, seed):
    chance, losses = random.Random(seed), []

    def messages():
        return [chance.randbytes(chance.choice((1, 300, MAX_BODY))) for _ in range(150)]

    def lossy(message):
        losses.append(message)
        return []

    async def send(channel, bodies):
        for body in bodies:
            await channel.send(body)
            await trio.sleep(chance.choice((0, 0, 0.2)))

    async def receive(channel, into):
        while True:
            into.append(await channel.receive())

    async with rig.visit() as (client, daemon, _), trio.open_nursery() as nursery:
        sent, received = (messages(), messages()), ([], [])
        for side, channel in enumerate((Ordered(client), Ordered(daemon))):
            nursery.start_soon(send, channel, sent[side])
            nursery.start_soon(receive, channel, received[1 - side])
        for _ in range(6):
            for way in chance.choice((["inward"], ["outward"], ["inward", "outward"])):
                setattr(rig.wire, way, lossy)
            await trio.sleep(chance.uniform(0.5, 2))
            dials = len(rig.dials)
            await rig.drop()
            while len(rig.dials) == dials:  # noqa: ASYNC110 - on a mock clock
                await trio.sleep(0.1)
            await trio.sleep(chance.choice((0, 0.3)))
        await trio.sleep(200)
        assert received == sent
        assert losses
        assert client.resumes == 6
        nursery.cancel_scope.cancel()


async def test_ordered_stops_at_its_window_and_fails_at_a_gap_that_stays(rig, autojump_clock):
    async with rig.visit() as (client, daemon, wire):
        near, far, count = Ordered(client), Ordered(daemon), 0
        wire.outward = lambda message: [] if len(wire.sent) == 3 else [message]
        with trio.move_on_after(1):
            while True:
                await near.send(bytes(MAX_BODY))
                count += 1
        assert abs(count * MAX_BODY - WINDOW) < MAX_BODY
        assert await far.receive() == bytes(MAX_BODY)
        with failing("sequence_error"):
            await far.receive()
        assert trio.current_time() == 91


@pytest.mark.parametrize(
    ("message", "code"),
    [
        (b"short", "malformed_frame"),
        (bytes(8) + (1).to_bytes(8), "sequence_error"),
        (bytes(16) + b"\2", "malformed_frame"),
        (bytes(16) + b"\1\0\0\0\1", "malformed_frame"),
    ],
    ids=["no header", "acknowledges too much", "no stream header", "opens a stream backwards"],
)
async def test_nonsense_inside_the_encryption_ends_the_session(rig, autojump_clock, message, code):
    async with rig.visit() as (client, daemon, _):
        await Session(daemon).send(message)
        with failing(code):
            await Streams(Ordered(client)).run()


async def test_a_sender_that_ignores_its_window_is_cut_off(rig, autojump_clock):
    async with rig.visit() as (client, daemon, _):
        channel = Ordered(client)
        for body in [b"\1\0\0\0\1"] + [b"\2\0\0\0\1" + bytes(60_000)] * 9:
            await channel.send(body)
        with trio.fail_after(1), failing("malformed_frame"):
            await Streams(Ordered(daemon), trio.sleep_forever).run()


async def test_a_forwarder_is_idle_only_a_whole_minute_after_its_last_connection(autojump_clock, nursery):
    attempt = _Attempt()

    async def connections():
        for wait, seconds in ((58, 1), (30, 200)):
            await trio.sleep(wait)
            with attempt.used():
                await trio.sleep(seconds)

    nursery.start_soon(connections)
    await attempt.wait_until_idle()
    assert trio.current_time() == 58 + 1 + 30 + 200 + 60
