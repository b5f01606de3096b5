"""Relays' health, the choice among them, and the sessions that they carry, on a mock clock."""

from collections import defaultdict
from types import SimpleNamespace

import pytest

from beamd._errors import RefusedError
from beamd._settings._schema import Settings
from beamd.coordinator._access import Roles
from beamd.coordinator._matchmaker import Matchmaker
from beamd.coordinator._relay_pool import RelayPool
from beamd.wire._base64 import encode_bytes
from beamd.wire._leases import TAKES_ORDERS, Capacity, Connect, Endpoint, RelayRegistration
from beamd.wire._signing import verify_key_of


class Pool(RelayPool):
    def __init__(self):
        self.now = 1000.0
        super().__init__(lambda: self.now)

    def add(self, name, region=None, features=(), **options):
        endpoints, capacity = [Endpoint("203.0.113.7", 4000)], Capacity(100, 1000)
        return self.enter(RelayRegistration(name, endpoints, capacity, region, None, [*features]), **options)

    def wait(self, seconds):
        """With every relay's heartbeats."""
        for _ in range(seconds):
            self.now += 1
            for relay in self.relays.values():
                self.heartbeat(relay.id, relay.reported_sessions, relay.reported_mbps)

    def chosen(self, region=None, failed=()):
        return self.choose(region, failed).id


@pytest.fixture
def pool():
    return Pool()


def refusal(call, *arguments):
    with pytest.raises(RefusedError) as raised:
        call(*arguments)
    return raised.value.code


def test_silence_makes_a_relay_unhealthy_at_ninety_seconds_and_removes_it_at_three_hundred(pool):
    relay, start = pool.add("a"), pool.now
    for silence, status in ((89.5, "healthy"), (90, "unhealthy"), (299.5, "unhealthy"), (300, "removed")):
        pool.now = start + silence
        assert (pool.report(relay).status, pool.is_healthy(relay)) == (status, status == "healthy")


def test_a_heartbeat_revives_an_unhealthy_relay_but_a_removed_one_must_register(pool):
    relay = pool.add("a")
    pool.now += 299
    assert refusal(pool.chosen) == "no_relays_available"
    pool.heartbeat("a", 0, 0)
    pool.now += 89
    assert pool.chosen() == "a"
    pool.now += 211
    assert refusal(pool.heartbeat, "a", 0, 0) == refusal(pool.heartbeat, "unknown", 0, 0) == "not_found"
    assert pool.add("a", "eu-west") is relay
    assert (pool.chosen(), pool.report(relay).region) == ("a", "eu-west")


def test_a_relay_read_from_the_database_waits_for_a_heartbeat(pool):
    relay = pool.add("a", is_heard=False)
    assert pool.status(relay) == "unhealthy"
    pool.now += 200
    pool.heartbeat("a", 0, 0)
    assert pool.status(relay) == "healthy"


def test_a_relay_that_takes_orders_is_healthy_only_while_it_listens(pool):
    relay = pool.add("a", features=[TAKES_ORDERS])
    assert pool.status(relay) == "unhealthy"
    relay.obey = [].append
    assert pool.status(relay) == "healthy"
    pool.now += 90
    assert pool.status(relay) == "unhealthy"


def test_the_boxs_own_relay_needs_no_heartbeat_and_yields_to_one_about_as_free(pool):
    pool.add("own").own = True
    pool.add("a")
    pool.heartbeat("a", 5, 0)
    assert pool.chosen() == "a"
    pool.heartbeat("a", 20, 0)
    assert pool.chosen() == "own"
    pool.heartbeat("a", 0, 0)
    pool.now += 10_000
    assert pool.chosen() == "own"


def test_banned_and_deleted_relays_are_never_healthy(pool):
    banned, deleted = pool.add("banned"), pool.add("deleted")
    banned.banned = True
    del pool.relays["deleted"]
    assert pool.status(pool.add("banned")) == "banned"
    assert refusal(pool.chosen) == "no_relays_available"
    assert pool.is_healthy(pool.add("deleted"))
    assert not pool.is_healthy(deleted)


def test_the_nearest_region_wins_even_when_it_is_busier(pool):
    regions = {"far": "ap-south", "unknown": None, "near": "eu-north", "same": "eu-west"}
    for load, (name, region) in enumerate(regions.items()):
        pool.heartbeat(pool.add(name, region).id, 30 * load, 0)
    assert pool.chosen() == "far"
    for name in reversed(regions):
        assert pool.chosen("eu-west") == name
        del pool.relays[name]


def test_load_is_the_worst_of_reported_sessions_bandwidth_and_leases(pool):
    one, _ = pool.add("a"), pool.add("b")
    pool.heartbeat("b", 30, 0)
    for sessions, mbps, leases, name in (
        (29, 290, 29, "a"),
        (31, 0, 0, "b"),
        (0, 310, 0, "b"),
        (0, 0, 31, "b"),
    ):
        pool.heartbeat("a", sessions, mbps)
        one.leases = dict.fromkeys(map(str, range(leases)), "jti")
        assert pool.chosen() == name
    assert pool.report(one).active_sessions == 31


def test_a_full_relay_is_not_chosen(pool):
    pool.add("near", "eu-west")
    pool.add("far", "ap-south")
    pool.heartbeat("near", 99, 0)
    assert pool.chosen("eu-west") == "near"
    pool.heartbeat("near", 100, 0)
    assert pool.chosen("eu-west") == "far"
    pool.heartbeat("far", 100, 0)
    assert refusal(pool.chosen) == "no_relays_available"


def test_reported_failures_count_once_for_each_accuser_and_for_five_minutes(pool):
    accused, _ = pool.add("a"), pool.add("b")
    pool.heartbeat("b", 30, 0)
    for _ in range(20):
        pool.accuse(accused, "alice")
    assert (pool.report(accused).reported_failures, pool.chosen()) == (1, "a")
    pool.wait(100)
    pool.accuse(accused, "bob")
    pool.wait(199)
    assert (pool.report(accused).reported_failures, pool.chosen()) == (2, "b")
    pool.wait(1)
    assert (pool.report(accused).reported_failures, pool.chosen()) == (1, "a")


def test_many_accusers_outweigh_a_neighbouring_region_but_not_a_far_one(pool):
    accused = pool.add("same", "eu-west")
    pool.add("far", "ap-south")
    for number in range(100):
        pool.accuse(accused, f"member{number}")
    assert (len(accused.failures), pool.chosen("eu-west")) == (8, "same")
    pool.add("near", "eu-north")
    assert pool.chosen("eu-west") == "near"


def test_relays_that_failed_a_pair_come_last_and_the_oldest_failure_first(pool):
    pool.add("near", "eu-west")
    pool.add("far", "ap-south")
    assert pool.chosen("eu-west", ["near"]) == "far"
    assert pool.chosen("eu-west", ["near", "far"]) == "near"
    assert pool.chosen("eu-west", ["far", "near"]) == "far"


# Sessions.


def id_of(number):
    return encode_bytes(verify_key_of(number.to_bytes(32)))


@pytest.fixture
def offers():
    """What was pushed to each device."""
    return defaultdict(list)


@pytest.fixture
def matchmaker(pool, offers):
    """For the devices 1 and 2, which may reach each other."""
    devices = {
        n: SimpleNamespace(
            id=n, wavry_id=id_of(n), member="owner", banned=False, quarantined=False, is_cut_off=False
        )
        for n in (1, 2)
    }
    reconciler = SimpleNamespace(
        devices=devices,
        device_with_id={each.wavry_id: each for each in devices.values()}.get,
        settings=Settings(),
        access=SimpleNamespace(roles=lambda device: Roles(1, 1)),
        tunnels=SimpleNamespace(contact=lambda device: SimpleNamespace(endpoint=None)),
        feeds=SimpleNamespace(offer=lambda device_id, offer: offers[device_id].append(offer)),
    )
    keyring = SimpleNamespace(active=lambda purpose: SimpleNamespace(secret=b"k" * 32))
    return Matchmaker(reconciler, keyring, pool, lambda: pool.now)


def test_a_session_moves_when_its_relay_falls_silent_and_ends_when_all_have(pool, matchmaker, offers):
    first = pool.add("a")
    meeting = matchmaker.connect(1, Connect(id_of(2), relay=True))
    pool.now += 60
    second = pool.add("b")
    for seconds, relay_id in ((29.5, "a"), (0.5, "b")):
        pool.now += seconds
        matchmaker.sweep()
        assert [offers[end][-1].lease.relay_id for end in (1, 2)] == [relay_id] * 2
    assert (first.leases, second.leases) == ({}, {meeting.id: offers[2][-1].lease.lease_id})
    pool.now += 60
    matchmaker.sweep()
    assert (offers[1][-1].ended, offers[2][-1].ended, second.leases, matchmaker.of(1)) == (True, True, {}, [])


def test_a_lease_can_be_renewed_in_its_grace_and_not_after(pool, matchmaker):
    relay = pool.add("a")
    meeting = matchmaker.connect(1, Connect(id_of(2), relay=True))
    pool.wait(329)
    matchmaker.sweep()
    assert not matchmaker.has_live_lease(meeting)
    assert matchmaker.has_live_lease(matchmaker.renew(2, meeting.lease.claims.jti))
    pool.wait(330)
    assert refusal(matchmaker.renew, 1, meeting.lease.claims.jti) == "not_found"
    matchmaker.sweep()
    assert (meeting.ended, matchmaker.meetings, relay.leases) == (True, {}, {})


def test_a_session_with_no_lease_lasts_five_minutes(pool, matchmaker):
    meeting = matchmaker.connect(1, Connect(id_of(2)))
    for seconds, status in ((299.5, "pending"), (0.5, "ended")):
        pool.now += seconds
        matchmaker.sweep()
        assert meeting.report.status == status


def test_tunnels_that_cross_share_a_session_and_a_later_one_replaces_it(pool, matchmaker):
    pool.add(id_of(8))
    pool.add(id_of(9))
    first = matchmaker.connect(1, Connect(id_of(2), relay=True, tunnel=True))
    assert matchmaker.connect(2, Connect(id_of(1), relay=True, tunnel=True)) is first
    moved = matchmaker.connect(2, Connect(id_of(1), failed_relay_id=id_of(8), tunnel=True))
    assert matchmaker.connect(1, Connect(id_of(2), failed_relay_id=id_of(8), tunnel=True)) is moved
    assert (first.ended, moved.lease.relay.id) == (True, id_of(9))
    pool.now += 1.5
    later = matchmaker.connect(1, Connect(id_of(2), relay=True, tunnel=True))
    assert (moved.ended, matchmaker.of(2), later.lease.relay.id) == (True, [later], id_of(9))


def test_the_number_of_sessions_on_the_box_is_bounded(matchmaker, monkeypatch):
    monkeypatch.setattr("beamd.coordinator._matchmaker.MAX_SESSIONS", 1)
    meeting = matchmaker.connect(1, Connect(id_of(2)))
    assert refusal(matchmaker.connect, 2, Connect(id_of(1))) == "rate_limited"
    matchmaker.end(meeting)
    assert matchmaker.connect(2, Connect(id_of(1))).report.status == "pending"
