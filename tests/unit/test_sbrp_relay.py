"""The SBRP relay's tokens, states and limits, with no sockets."""

import hmac
import json
import math

import pytest
import trio
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from beamd._errors import RefusedError
from beamd.relay import _sbrp_router
from beamd.relay._sbrp_carrier import read_frames
from beamd.relay._sbrp_router import Router
from beamd.relay._sbrp_tokens import RESUME, Grant, check_token, issue_token
from tests.lab.api import b64
from tests.lab.sbrp import ACCEPT, CLOSE, DATA, INIT, PING, PONG, READY, SIGNAL, claims_of, control, frame

NOW, ISSUER, SEED, ABSENT = 1_800_000_000, "https://box", bytes(range(32)), object()
KEY = Ed25519PrivateKey.from_private_bytes(SEED)
KEYS = {"old": bytes(32), "new": KEY.public_key().public_bytes_raw()}
DAEMON = {"role": "daemon", "sub": "d", "sid": ABSENT}


def token(header=(), sign=KEY.sign, **changes):
    claims = {"aud": "sideband-relay", "iss": ISSUER, "iat": NOW, "exp": NOW + 60, "role": "client"}
    claims |= {"did": "d", "sub": "u", "sid": "AAAAAAAAAAc"} | changes
    parts = {"alg": "EdDSA", "typ": "sbrp-relay+jwt", "kid": "new"} | dict(header), claims
    signed = ".".join(
        b64(json.dumps({name: value for name, value in part.items() if value is not ABSENT}).encode())
        for part in parts
    )
    return f"{signed}.{b64(sign(signed.encode()))}"


def check(text):
    return check_token(text, KEYS, ISSUER, "eu", NOW)


BAD_TOKENS = {
    "1 empty": ("", "not a JWT"),
    "1 long": (token(jti="x" * 3000), "not a JWT"),
    "1 two parts": (token().rpartition(".")[0], "not a JWT"),
    "1 four parts": (token() + ".x", "not a JWT"),
    "1 not ascii": (token() + "é", "not a JWT"),
    "1 not base64": ("!.!.!", "signature"),
    "1 deep header": (b64(b"[" * 2500) + ".e30.AA", "signature"),
    "2 other typ": (token({"typ": "JWT"}), "typ"),
    "2 no typ": (token({"typ": ABSENT}), "typ"),
    "3 no kid": (token({"kid": ABSENT}), "kid"),
    "3 unknown kid": (token({"kid": "gone"}), "kid"),
    "3 listed kid": (token({"kid": ["new"]}), "kid|signature"),
    "4 other key": (token(sign=Ed25519PrivateKey.from_private_bytes(bytes(32)).sign), "signature"),
    "4 other kid": (token({"kid": "old"}), "signature"),
    "4 none": (token({"alg": "none"}, lambda _: b""), "signature"),
    "4 hmac": (token({"alg": "HS256"}, lambda text: hmac.digest(KEYS["new"], text, "sha256")), "signature"),
    "5 longer aud": (token(aud="sideband-relay2"), "aud"),
    "5 list without": (token(aud=["a", "b"]), "aud"),
    "5 no aud": (token(aud=ABSENT), "aud"),
    "6 other iss": (token(iss=ISSUER + "/"), "iss"),
    "7 no iat": (token(iat=ABSENT), "iat"),
    "7 true iat": (token(iat=True), "iat"),
    "7 no exp": (token(exp=ABSENT), "exp"),
    "7 text exp": (token(exp=str(NOW + 60)), "exp"),
    "8 expired": (token(iat=NOW - 90, exp=NOW - 31), "expired"),
    "9 ver 2": (token(ver=2), "ver"),
    "9 ver true": (token(ver=True), "ver"),
    "10 other role": (token(role="relay"), "role"),
    "11 empty did": (token(did=""), "did"),
    "11 numeric did": (token(did=7), "did"),
    "12 no sub": (token(sub=ABSENT), "sub"),
    "12 empty sub": (token(sub=""), "sub"),
    "12 no sid": (token(sid=ABSENT), "sid"),
    "12 zero sid": (token(sid="AAAAAAAAAAA"), "sid"),
    "12 padded sid": (token(sid="AAAAAAAAAAc="), "sid"),
    "12 daemon with a sid": (token(role="daemon", sub="d"), "sid"),
    "12 daemon with another sub": (token(**DAEMON | {"sub": "u"}), "sub"),
    "13 other region": (token(region="us"), "region"),
    "14 long life": (token(exp=NOW + 301), "too long"),
    "15 text scp": (token(scp="session:create"), "scp"),
    "15 numeric scp": (token(scp=[1]), "scp"),
    "16 zero limit": (token(lim={"concurrent_sessions": 0}), "concurrent_sessions"),
    "16 fractional limit": (token(lim={"concurrent_sessions": 1.5}), "concurrent_sessions"),
}


@pytest.mark.parametrize("name", BAD_TOKENS)
def test_each_token_check_refuses_on_its_own(name):
    text, cause = BAD_TOKENS[name]
    with pytest.raises(RefusedError, match=cause) as caught:
        check(text)
    assert caught.value.code == "unauthorized"


def test_tokens_at_the_edge_of_each_check_pass():
    for changes in (
        {},
        {"aud": ["other", "sideband-relay"]},
        {"iat": NOW - 90.5, "exp": NOW - 30},
        {"exp": NOW + 300},
        {"ver": 1, "region": "eu", "lim": {}, "jti": 7, "unheard_of": []},
    ):
        assert check(token(**changes)) == Grant("d", "u", 7)
    daemon = token(**DAEMON, exp=NOW + 86400, scp=["odd", RESUME], lim={"concurrent_sessions": 1})
    assert check(daemon) == Grant("d", "d", 0, ("odd", RESUME), 1)


def test_issued_tokens_come_back_as_their_grants():
    for grant, seconds in ((Grant.for_client("d", "u"), 120), (Grant("d", "d", 0, (RESUME,), 5, "r"), 3600)):
        text = issue_token(grant, SEED, "new", ISSUER, NOW)
        assert check(text) == grant
        claims = claims_of(text)
        assert claims["exp"] - claims["iat"] == seconds
        assert claims["jti"]


def taken(port):
    """What it has been sent since the last look, and None if it is then hung up on."""
    messages = list(port.outbox._messages)
    port.outbox.clear()
    return messages + [None] * port.outbox.closed


class Relay(Router):
    def daemon(self, now=0, scopes=(RESUME,), name="d", limit=None):
        return self.attach(Grant(name, name, 0, scopes, limit), now)

    def client(self, sid, name="d", user="u"):
        return self.attach(Grant(name, user, sid), 0)


def session(state):
    """Session 1. Unless it is paired, its daemon's link dropped at time 100."""
    relay = Relay()
    daemon, client = relay.daemon(), relay.client(1)
    assert taken(daemon) == taken(client) == []
    if state != "paired":
        relay.close(daemon, None, now=100)
        assert taken(client) == [control("session_paused", 1)]
    if state == "pending":
        daemon = relay.daemon(110)
        assert (taken(client), taken(daemon)) == ([control("session_pending", 1)], [])
    return relay, daemon, client


EXPIRED, HELLO = [control("session_expired", 1), None], frame(DATA, 1, b"hello")


def test_a_client_whose_daemon_is_away_is_sent_off():
    for relay in (Relay(), session("paused")[0]):
        before = len(relay)
        assert taken(relay.client(2)) == [control("daemon_offline", 2), None]
        assert len(relay) == before


def test_a_return_without_the_scope_or_too_late_expires_the_session():
    for now, scopes in ((101, ()), (130, (RESUME,))):
        relay, _, client = session("paused")
        assert taken(relay.daemon(now, scopes)) == []
        assert taken(client) == EXPIRED


@pytest.mark.parametrize(("state", "news"), [("pending", [control("session_resumed", 1)]), ("paired", [])])
def test_ready_resumes_a_pending_session_and_leaves_a_paired_one_alone(state, news):
    relay, daemon, client = session(state)
    relay.route(daemon, frame(SIGNAL, 1, READY), 120)
    assert (taken(client), relay.next_deadline) == (news, math.inf)
    relay.run_timers(1000)
    relay.route(daemon, HELLO, 1000)
    relay.route(client, HELLO, 1000)
    assert taken(client) == taken(daemon) == [HELLO]
    relay.close(daemon, None, now=2000)
    assert relay.next_deadline == 2030


@pytest.mark.parametrize("state", ["paired", "pending"])
@pytest.mark.parametrize("payload", [CLOSE, b"\1\xee"])
def test_close_expires_the_session_whatever_its_reason(state, payload):
    relay, daemon, client = session(state)
    relay.route(daemon, frame(SIGNAL, 1, payload), 120)
    assert (taken(client), taken(daemon), len(relay), relay.next_deadline) == (EXPIRED, [], 1, math.inf)


@pytest.mark.parametrize("state", ["paused", "pending"])
def test_nothing_is_routed_until_the_one_grace_ends(state):
    relay, daemon, client = session(state)
    relay.route(client, HELLO, 120)
    relay.route(daemon, HELLO, 120)
    relay.run_timers(129.9)
    assert (taken(client), relay.counters["frames"], relay.next_deadline) == ([], 0, 130)
    relay.run_timers(130)
    assert (taken(client), relay.next_deadline) == (EXPIRED, math.inf)


@pytest.mark.parametrize("state", ["paired", "pending"])
def test_a_daemon_is_told_of_a_client_that_left_and_may_still_send_to_it(state):
    relay, daemon, client = session(state)
    relay.close(client, None)
    assert taken(daemon) == [control("session_ended", 1)]
    for late in (HELLO, frame(ACCEPT, 1, bytes(128)), frame(SIGNAL, 1, CLOSE)):
        relay.route(daemon, late, 120)
    assert (taken(daemon), taken(client)) == ([], [None])
    relay.route(daemon, frame(SIGNAL, 1, READY), 120)
    assert taken(daemon) == [control("session_ended", 1)]


def test_a_client_that_leaves_in_a_pause_is_forgotten():
    relay, _, client = session("paused")
    relay.close(client, None)
    assert (len(relay), relay.next_deadline, taken(relay.daemon(110))) == (0, math.inf, [])


def test_a_second_drop_keeps_the_first_deadline():
    relay, daemon, client = session("pending")
    relay.close(daemon, None, now=125)
    assert (taken(client), relay.next_deadline) == ([control("session_paused", 1)], 130)


def test_the_newer_of_two_daemons_wins():
    relay, older, client = session("paired")
    newer = relay.daemon(50)
    assert taken(older) == [control("forbidden"), None]
    relay.route(newer, frame(SIGNAL, 1, READY), 51)
    assert taken(client) == [control(f"session_{each}", 1) for each in ("paused", "pending", "resumed")]
    relay.route(older, frame(SIGNAL, 1, CLOSE), 52)
    relay.close(older, None, now=52)
    relay.route(client, HELLO, 53)
    assert (taken(client), taken(newer)) == ([], [HELLO])


def test_only_endpoint_frames_pass_and_only_within_their_session():
    relay, daemon, client = session("paired")
    neighbour, other_daemon = relay.client(2), relay.daemon(name="e")
    namesake = relay.client(1, "e")
    for sender, receiver, kind in ((client, daemon, INIT), (daemon, client, ACCEPT)):
        sent = [frame(kind, 1, b"odd"), frame(DATA, 1), frame(DATA, 1, bytes(range(256)) * 256)]
        for message in (frame(PING, 0, b"12345678"), *sent, frame(PONG)):
            relay.route(sender, message, 0)
        assert (taken(receiver), taken(sender)) == (sent, [frame(PONG, 0, b"12345678")])
    relay.route(other_daemon, frame(DATA, 2), 0)
    relay.route(other_daemon, frame(SIGNAL, 2, CLOSE), 0)
    assert taken(neighbour) == taken(namesake) == taken(other_daemon) == []
    relay.route(neighbour, HELLO, 0)
    assert taken(neighbour) == [control("session_not_found", 1), None]
    assert (taken(daemon), taken(client)) == ([control("session_ended", 2)], [])


def test_limits_on_sessions(monkeypatch):
    def refusal(*arguments):
        with pytest.raises(RefusedError) as caught:
            relay.client(*arguments)
        return caught.value.code

    relay = Relay()
    relay.daemon(limit=17)
    first, *_ = (relay.client(sid) for sid in range(1, 17))
    assert (refusal(1, "d", "v"), refusal(17)) == ("conflict", "rate_limited")
    relay.client(17, "d", "v")
    assert refusal(18, "d", "w") == "rate_limited"
    relay.close(first, None)
    assert taken(relay.client(1)) == []
    relay.daemon(name="e")
    monkeypatch.setattr(_sbrp_router, "MAX_PER_USER", 16)
    assert refusal(1, "e") == "rate_limited"
    monkeypatch.setattr(_sbrp_router, "MAX_PORTS", len(relay))
    assert refusal(1, "e", "w") == "rate_limited"
    assert taken(relay.daemon(name="e")) == []


def test_a_slow_reader_is_closed_alone():
    relay, daemon, slow = session("paired")
    quick = relay.client(2)
    for _ in range(64):
        assert not slow.outbox.closed
        relay.route(daemon, frame(DATA, 1, bytes(65536)), 0)
        relay.route(daemon, message := frame(DATA, 2, bytes(65536)), 0)
        assert taken(quick) == [message]
    assert (taken(slow), taken(daemon)) == ([control("backpressure"), None], [control("session_ended", 1)])


def test_one_users_many_queues_cost_no_other_user_a_connection(monkeypatch):
    monkeypatch.setattr(_sbrp_router, "ALL_QUEUES_LIMIT", 10 * 65536)
    relay = Relay()
    daemon, bystander = relay.daemon(), relay.client(99, user="other")
    hoarded = [relay.client(sid) for sid in range(1, 9)]
    for sid in (99, 99, 99, *range(1, 9)):
        relay.route(daemon, frame(DATA, sid, bytes(65536)), 0)
    assert not bystander.outbox.closed
    assert sum(port.outbox.closed for port in hoarded) == 2


def test_the_fullest_queue_goes_when_all_are_too_full_even_amid_a_pause(monkeypatch):
    relay, daemon, first = session("paired")
    fullest = relay.client(2)
    for sid in (1, 2, 2):
        relay.route(daemon, frame(DATA, sid, bytes(65536)), 0)
    monkeypatch.setattr(_sbrp_router, "ALL_QUEUES_LIMIT", first.outbox.size + fullest.outbox.size)
    relay.close(daemon, None, now=100)
    assert taken(fullest) == [control("backpressure"), None]
    assert taken(first)[1:] == [control("session_paused", 1)]
    relay.run_timers(130)
    assert relay.next_deadline == math.inf


async def feed(relay, port, messages, per_second):
    waiting = iter(messages)

    async def receive():
        await trio.lowlevel.checkpoint()
        return next(waiting, None)

    await read_frames(relay, port, receive, per_second)


async def test_a_sender_over_its_rate_is_told_once_a_second_and_loses_nothing(autojump_clock):
    relay, daemon, client = session("paired")
    await feed(relay, client, sent := [frame(DATA, 1, bytes([each])) for each in range(35)], 10)
    assert (taken(daemon), taken(client), trio.current_time()) == (sent, [control("rate_limited")] * 3, 3)


async def test_a_client_waits_for_a_slow_daemon_and_a_stalled_one_is_closed(autojump_clock, nursery):
    relay, daemon, client = session("paired")
    sent = [frame(DATA, 1, bytes([each]) * 65536) for each in range(200)]
    nursery.start_soon(feed, relay, client, sent, 1000)
    for message in sent[:100]:
        await trio.sleep(9)
        assert await daemon.outbox.get() == message
    await trio.sleep(11)
    assert (taken(daemon), taken(client)) == ([control("backpressure"), None], [control("session_paused", 1)])
