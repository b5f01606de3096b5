"""The life of cohorts, on a mock clock."""

import contextlib
import os
from collections import Counter

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamd._errors import RefusedError
from beamd._settings._schema import Cohort
from beamd.coordinator._cohorts import _pool
from beamd.coordinator._cohorts._model import Registration, Site, Wish
from beamd.wire._leases import ExitOffer
from beamd.wire._ulids import Ulid, format_ulid, new_ulid, pack_ulid

OFFER = ExitOffer("w", "d", "198.18.0.0/16", 50)


class World:
    def __init__(self, floor=30, **sites):
        self.now, self.floor, self.rotations, self.revocations, self.batches = 1.8e9, floor, [], [], []
        self.forgotten = []
        self.pool, self.sites = _pool.Pool(lambda: Cohort(floor=floor), self), sites or {"a": exit_site()}
        self.pool.match_nodes(self.sites, self.sites, self.now)

    def admitted(self, admissions):
        assert admissions[0].cohort.size(self.now) >= self.floor
        self.batches.append(admissions)

    def rotated(self, admission, next_cohort_id):
        self.rotations.append((admission, next_cohort_id))

    def revoked(self, admission):
        self.revocations.append(admission)

    def forgot(self, key, reason):
        self.forgotten.append(key)

    def ask(self, name, region=None, hops=1, member=None, **options):
        registration = Registration(str(name), "key", b"", member and str(name), member or str(name), 0)
        peer = self.pool.hear(registration, self.now)
        self.pool.ask(peer, wish := Wish(os.urandom(32), region, hops), self.now, **options)
        return peer.admission_for(wish)

    def wait(self, seconds, silent=()):
        for _ in range(seconds):
            self.now += 1
            for peer in list(self.pool.peers.values()):
                if peer.registration.peer_id not in silent:
                    self.pool.hear(peer.registration, self.now)
            self.pool.tick(self.now)

    def exits_of(self, names):
        return Counter(self.pool.peers[f"{each}key"].admissions[-1].cohort.exit.relay_id for each in names)


def exit_site(region=None, capacity=100):
    return Site("192.0.2.1:1", region, capacity, OFFER)


def test_a_cohort_is_minted_at_once_pools_again_before_its_end_and_keeps_its_addresses():
    world = World()
    assert [bool(world.ask(name)) for name in range(30)] == [False] * 29 + [True]
    [first], began = world.batches, world.now
    world.wait(869)
    assert (world.rotations, first[0].cohort.deadline) == ([], began + 900)
    world.wait(1)
    assert {admission for admission, _ in world.rotations} == set(first)
    for name in range(30):
        world.ask(name)
    [_, second] = world.batches
    assert {next_id for _, next_id in world.rotations} == {second[0].cohort.id} != {first[0].cohort.id}
    assert [each.number for each in second] == [each.number for each in first]
    world.wait(30)
    assert {len(each.admissions) for each in world.pool.peers.values()} == {1}

    restarted = World()
    assert restarted.ask(7) is None
    for name in range(30):
        restarted.ask(name)
    assert {each.number for each in restarted.batches[0]} == {each.number for each in first}


def test_the_silent_stop_counting_after_a_minute_and_are_then_forgotten():
    world = World()
    for name in range(29):
        world.ask(name)
    world.wait(60, silent={"0"})
    assert (world.ask(29), len(world.pool.peers), bool(world.ask(30))) == (None, 29, True)
    world.wait(60, silent={"1", "2"})
    assert (world.ask(31), bool(world.ask(32))) == (None, True)
    world.wait(900, silent=set(map(str, range(33))))
    assert (world.pool.peers, world.pool.nodes["a"].peers) == ({}, set())


def test_those_who_wait_fill_one_cohort_and_regions_are_not_pooled():
    world = World(a=exit_site("de"), b=exit_site("jp"), c=exit_site("us"))
    for name in range(20):
        world.ask(f"any{name}")
    for name in range(9):
        assert world.ask(f"de{name}", "de") is world.ask(f"jp{name}", "jp") is None
    assert world.ask("jp9", "jp").cohort.exit.relay_id == "b"
    assert (len(world.batches[0]), len(world.pool.waiting)) == (30, 9)
    assert world.ask("newcomer").cohort is world.batches[0][0].cohort


def test_a_full_exit_overflows_to_the_next_and_a_rotation_moves_nobody():
    world = World(a=exit_site(capacity=31), b=exit_site(capacity=100), tiny=exit_site(capacity=29))
    for name in range(31):
        world.ask(name)
    world.wait(400)
    for name in range(31, 61):
        world.ask(name)
    world.wait(470)
    for name in range(31):
        world.ask(name)
    assert (world.exits_of(range(31)), world.exits_of(range(31, 61))) == ({"a": 31}, {"b": 30})

    world.wait(870 - 470)
    for name in range(31, 61):
        world.ask(name)
    world.wait(470)
    assert world.ask(0) is None  # alone on its exit, it waits a while and then joins the other crowd
    world.wait(15)
    assert world.exits_of([0]) == {"b": 1}


def test_a_members_many_devices_cannot_crowd_the_others_out_of_a_full_exit():
    world = World(a=exit_site(capacity=30))
    for name in range(40):
        world.ask(f"device{name}", member="mallory")
    for name in range(29):
        world.ask(name)
    assert len({each.peer.registration.holder for each in world.batches[0]}) == 30
    with pytest.raises(RefusedError, match="every exit is full"):
        world.ask("late")


def test_the_byte_cap_rotates_only_that_exits_cohort_and_not_at_once():
    world = World(2, a=exit_site(), b=exit_site("jp"))
    cohort = (world.ask(0) or world.ask(1)).cohort
    world.pool.note_spent("b", [cohort.id])
    world.wait(6)
    assert not world.rotations
    world.pool.note_spent("a", [cohort.id])
    world.wait(1)
    following = (world.ask(0) or world.ask(1)).cohort
    world.pool.note_spent("a", [cohort.id, following.id])
    world.wait(4)
    assert len(world.rotations) == 2
    world.wait(1)
    assert len(world.rotations) == 4


def test_a_peer_keeps_its_forwarders_until_they_fail_it_and_holds_two_chains_at_most():
    forwarders = {f"f{number}": Site(f"192.0.2.{number}:1", None, 9, None) for number in range(40)}
    world = World(1, a=exit_site(), six=Site("[2001:db8::1]:1", None, 9, None), **forwarders)
    first, second, third = (world.ask(0, hops=4) for _ in range(3))
    assert first.forwarders == second.forwarders == third.forwarders
    assert (len(set(first.forwarders)), world.revocations, first.chain_id != second.chain_id) == (
        3,
        [first],
        True,
    )
    fresh = world.ask(0, hops=4, failed=True)
    assert (fresh.forwarders != first.forwarders, fresh.number != first.number) == (True, True)
    world.sites.pop(fresh.forwarders[1].relay_id)
    world.pool.match_nodes(world.sites, world.sites, world.now)
    assert [admission for admission, _ in world.rotations] == [fresh]


def test_seats_whose_tunnel_is_known_to_be_down_do_not_count():
    world = World(a=exit_site(), f=Site("192.0.2.2:1", None, 99, None))
    for name in range(30):
        world.ask(name, hops=2)
    world.pool.match_nodes({"a": world.sites["a"]}, world.sites, world.now)
    world.wait(5)
    assert world.ask("latecomer") is None


def test_a_peer_that_keeps_failing_holds_few_addresses():
    world = World(1)
    assert len({world.ask(0, failed=True).number for _ in range(50)}) == 4


def test_the_table_of_peers_is_bounded(monkeypatch):
    monkeypatch.setattr(_pool, "MAX_PEERS", 6)
    world = World()
    for number in range(9):
        world.now += 1
        world.pool.hear(Registration(str(number), "key", b"", "a device", "member", 0), world.now)
    assert [each.registration.peer_id for each in world.pool.peers.values()] == ["5", "6", "7", "8"]
    assert world.forgotten == [f"{number}key" for number in range(5)]
    world.ask("a"), world.ask("b")
    with pytest.raises(RefusedError, match="limit of 6"):
        world.ask("c")


@given(
    st.lists(
        st.tuples(st.sampled_from(["ask", "chain", "fail", "leave", "wait", "flap"]), st.integers(0, 5)),
        max_size=60,
    )
)
def test_no_order_of_events_admits_a_short_cohort_overfills_a_node_or_shares_an_address(steps):
    world = World(3, a=exit_site(capacity=4), b=exit_site(capacity=3), f=Site("192.0.2.2:1", None, 2, None))
    for step, number in steps:
        if step == "wait":
            world.now += number * 200
            world.wait(1, silent={str(number)})
        elif step == "flap":
            world.pool.match_nodes(
                {k: v for k, v in world.sites.items() if k != "abf___"[number]}, world.sites, world.now
            )
        elif step == "leave":
            if peer := world.pool.peers.get(f"{number}key"):
                world.pool.remove(peer, "")
        else:
            with contextlib.suppress(RefusedError):
                world.ask(number, hops=1 + (step == "chain"), failed=step == "fail")
        held = [each for peer in world.pool.peers.values() for each in peer.admissions]
        for node in world.pool.nodes.values():
            assert node.peers == {each.peer for each in held if node in each.path}
            assert len(node.peers) <= node.site.capacity
        places = {(each.cohort.exit, each.number, each.peer) for each in held}
        assert len({place[:2] for place in places}) == len(places)


@given(st.binary(min_size=16, max_size=16))
def test_ulids_go_round_in_either_case(packed):
    assert pack_ulid(msgspec.convert(format_ulid(packed).lower(), Ulid)) == packed
    assert new_ulid(1469918176.385)[:10] == "01ARYZ6S41"
