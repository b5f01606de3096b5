"""Challenges, sessions, keys, the audit log and rate limits, on a clock that the test moves."""

import json
import os
import re
from ipaddress import ip_address, ip_network
from pathlib import Path

import pyseto
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamd._errors import RefusedError
from beamd._times import parse_duration
from beamd.identity import _audit, _identities, _limits, _sessions
from beamd.identity._challenges import Challenges, answered
from beamd.identity._identities import save_identity
from beamd.identity._invites import Terms, check_invite, free_allowance, issue_invite
from beamd.identity._keyring import INVITE, SESSION, Keyring
from beamd.identity._limits import Budget, Limits, client_address
from beamd.identity._secrets import Secrets
from beamd.identity._sessions import Sessions
from beamd.store._database import Store
from beamd.wire._base64 import encode_bytes
from beamd.wire._invites import Invite, Link
from beamd.wire._signing import sign, verify_key_of

SEED = b"\7" * 32
ID = encode_bytes(verify_key_of(SEED))
DAY = 86400


class World:
    def __init__(self, store, files):
        self.now, self.store, self.files = 1_800_000_000, store, files
        self.keyring = Keyring(store, files, lambda: self.now)
        self.sessions = Sessions(store, self.keyring, lambda: "tag", lambda: self.now)

    async def login(self):
        identity = await self.store.write(lambda db: save_identity(db, ID, "someone", None))
        return self.sessions.begin(identity).session_token

    async def refresh(self, token):
        return (await self.sessions.refresh(await self.sessions.check(token)))[0].session_token

    async def verdict(self, token):
        try:
            await self.sessions.check(token)
        except RefusedError as error:
            return error.code
        return "good"

    async def invite(self, terms, lifetime):
        def issue(db):
            return issue_invite(db, self.files, self.keyring, terms, 1, lifetime, self.now, "test")[0]

        return await self.store.write(issue)


@pytest.fixture
async def world(tmp_path):
    with Store(tmp_path) as store:
        await (world := World(store, Secrets(tmp_path))).keyring.maintain()
        yield world


def test_the_invite_layout_matches_the_known_answer():
    notes = Path(__file__).parents[3] / "shared/protocols/bibeam.md"
    if not notes.exists():
        pytest.skip("the protocol notes are not beside this checkout")
    text = re.search(r"^text +(\S+)", notes.read_text(), re.M)[1]
    invite = Invite.signed(SEED, bytes(range(16)), "2026-03-01T10:00:00Z", None)
    assert (invite.text, Invite.parse(text), invite.is_authentic()) == (text, invite, True)


@given(st.sampled_from(["vpn.example", "192.0.2.1", "2001:db8::1"]), st.integers(0, 260), st.text(max_size=3))
def test_a_link_is_read_back_and_a_damaged_one_never_passes_for_it(host, position, noise):
    link = Link(
        host, 8443, Invite.signed(SEED, bytes(16), "2026-03-01T10:00:00Z", "2026-03-08T10:00:00Z"), SEED
    )
    assert Link.parse(link.text) == link
    try:
        damaged = Link.parse(link.text[:position] + noise + link.text[position + 1 :])
    except RefusedError:
        return
    assert damaged.invite == link.invite or not damaged.invite.is_authentic()


def test_durations():
    assert list(map(parse_duration, ("7d", " 1h30m", "90 min", "2 weeks", "0s"))) == [
        7 * DAY,
        5400,
        5400,
        14 * DAY,
        0,
    ]
    for text in ("", "7", "-1d", "1.5h", "1 month", "1y", "٣d", "1ms"):
        with pytest.raises(RefusedError, match="not a duration"):
            parse_duration(text)


def test_a_challenge_lasts_a_minute():
    challenges = Challenges(10)
    first, second = (sign(SEED, challenges.issue(ID, name, 0)) for name in ("first", "second"))
    assert answered(ID, first, 59.9, challenges) == "first"
    with pytest.raises(RefusedError) as refusal:
        answered(ID, second, 60, challenges)
    assert refusal.value.code == "challenge_expired"


def test_an_endless_flood_for_one_id_is_bounded_and_leaves_its_owner_time_to_answer():
    challenges = Challenges(20)
    for tenth in range(3000):
        challenge = challenges.issue(ID, "login", tenth / 10)
    assert answered(ID, sign(SEED, challenge), 300 + 49, challenges) == "login"


def test_a_full_table_of_challenges_refuses_the_new_and_keeps_the_old():
    challenges = Challenges(3)
    own = challenges.issue(ID, "own", 0)
    for other in "ab":
        challenges.issue(other, "other", 1)
    with pytest.raises(RefusedError, match="too many"):
        challenges.issue("c", "other", 2)
    assert answered(ID, sign(SEED, own), 3, challenges) == "own"
    assert challenges.issue("c", "other", 61)


async def test_a_token_has_wavrys_claims_and_lasts_an_hour(world):
    token = await world.login()
    claims = json.loads(
        pyseto.decode(pyseto.Key.new(4, "local", world.keyring.active(SESSION).secret), token).payload
    )
    assert [claims[name] for name in ("sub", "iat", "exp", "scope")] == [
        ID,
        world.now,
        world.now + 3600,
        ["user"],
    ]
    world.now += 3599
    assert await world.verdict(token) == "good"
    world.now += 1
    assert await world.verdict(token) == "token_expired"


async def test_refreshing_stops_a_day_after_the_login(world):
    token = await world.login()
    for _ in range(28):
        world.now += 3000
        token = await world.refresh(token)
    world.now += DAY - 28 * 3000
    assert await world.verdict(token) == "token_expired"


async def test_revocations_are_bounded_without_reviving_a_token(world, monkeypatch):
    monkeypatch.setattr(_sessions, "MAX_REVOKED_PER_ID", 5)
    tokens = [await world.login()]
    for _ in range(14):
        tokens.append(await world.refresh(tokens[-1]))
    assert [await world.verdict(token) for token in tokens] == ["token_revoked"] * 14 + ["good"]
    for days, left in ((1, 2), (2, 0)):
        await world.store.write(
            lambda db, days=days: _sessions.forget_old_revocations(db, world.now + days * DAY)
        )
        assert await world.store.read(lambda db: db.table("revoked_token").count) == left


async def test_the_oldest_guest_makes_room(world, monkeypatch):
    monkeypatch.setattr(_identities, "MAX_GUESTS", 2)
    token = await world.login()
    for other, verdict in (("b", "good"), ("c", "token_revoked")):
        await world.store.write(lambda db, other=other: save_identity(db, other, other, None))
        assert await world.verdict(token) == verdict
    assert await world.store.read(lambda db: db.table("identity").count) == 2


async def test_keys_rotate_by_themselves_and_outlast_what_they_signed(world):
    started, first = world.now, world.keyring.active(SESSION).id
    assert world.keyring.next_due == started + 90 * DAY
    world.now += 90 * DAY
    token = await world.login()
    await world.keyring.maintain()
    assert (world.keyring.active(SESSION).id != first, await world.verdict(token)) == (True, "good")

    world.now = started + 365 * DAY
    invite = await world.invite(Terms(1, 1), 30 * DAY)
    await world.keyring.maintain()
    world.now += 30 * DAY - 1
    await world.keyring.maintain()
    assert await world.store.read(lambda db: check_invite(db, world.keyring, invite, world.now))
    assert len(world.keyring.usable(INVITE)) == 2
    world.now += 1
    await world.keyring.maintain()
    assert await world.store.read(lambda db: db.table("keyring").count) == 5


async def test_an_expired_invite_frees_its_allowance_and_closed_ones_do_not_pile_up(world):
    await world.store.write(lambda db: db.execute("UPDATE member SET allowance = 1"))
    for _ in range(80):
        await world.invite(Terms(1, None, maker_id=7), 60)
        assert await world.store.read(lambda db: free_allowance(db, 1, world.now)) == 0
        world.now += 60
    assert await world.store.read(lambda db: db.table("invite").count) == 65


async def test_routine_events_push_no_change_out_of_the_audit_log(world):
    def flood(db):
        _audit.record(db, "banned", "admin", "line\nbreak")
        for number in range(_audit.MAX_ENTRIES + 5):
            _audit.record_routine(db, "login", "device:a", str(number))

    await world.store.write(flood)
    entries = await world.store.read(lambda db: _audit.read_audit(db, 99_999, None))
    assert [each.subject for each in entries[:2]] == ["line break", "5"]
    assert len(entries) == _audit.MAX_ENTRIES + 1


def test_retry_after_is_long_enough_and_memory_is_bounded():
    limits, address = Limits(), ip_address("192.0.2.1")
    for _ in range(10):
        limits.spend(Budget.WRONG_KEYS, address, 0)
    with pytest.raises(RefusedError) as refusal:
        limits.spend(Budget.WRONG_KEYS, address, 0)
    wait = refusal.value.details["retry_after"]
    with pytest.raises(RefusedError):
        limits.spend(Budget.WRONG_KEYS, address, wait - 1)
    limits.spend(Budget.WRONG_KEYS, address, wait)
    for _ in range(2 * _limits.REMEMBERED):
        limits.spend(Budget.REQUESTS, ip_address(os.urandom(16)), 0)
    assert len(limits._buckets[Budget.REQUESTS]._full_at) == _limits.REMEMBERED


@pytest.mark.parametrize(
    ("header", "client"),
    [
        ([], "10.0.0.1"),
        (["192.0.2.1", "[2001:db8::1]:99, 10.0.0.2"], "2001:db8::1"),
        (["::ffff:192.0.2.1"], "192.0.2.1"),
        (["192.0.2.1, unknown"], "10.0.0.1"),
    ],
)
def test_the_client_behind_proxies(header, client):
    assert str(client_address(ip_address("10.0.0.1"), header, (ip_network("10.0.0.0/8"),))) == client
