"""The choice of a path, by real devices on a mock clock. The test is the network between them."""

import uuid
from types import SimpleNamespace

import pytest

from beamd.client._broker import Broker
from beamd.client._course import Course, Rank
from beamd.client._surroundings import Surroundings
from beamd.native import _engine
from beamd.wire._leases import Lease, Offer
from beamd.wireguard._path import Path
from tests.engine.rig import DATA, START, Pair, drain, udp_socket

LAN, PUBLIC = "127.0.0.2", "127.0.0.3"


class Steered(Pair):
    """Two wires join the nodes. `is_open(wire, sender)` decides what passes."""

    def __init__(self):
        super().__init__()
        self.is_open, self.probes = lambda wire, sender: True, 0
        self.wires = {(name, node): udp_socket(name) for name in (LAN, PUBLIC) for node in (self.a, self.b)}
        self.courses = {}
        for node in (self.a, self.b):
            node.engine.hear(_engine.HEAR_WIREGUARD | _engine.HEAR_PROBES)
            self.courses[node] = course = Course(node.device, node.peer, lambda: None)
            for name, rank in ((LAN, Rank.LAN), (PUBLIC, Rank.PUBLIC)):
                course.add(Path.parse(f"{name}:{self.wires[name, node].getsockname()[1]}")).rank = rank

    def close(self):
        super().close()
        for wire in self.wires.values():
            wire.close()

    def settle(self):
        is_moving = True
        while is_moving:
            for node in (self.a, self.b):
                node.step(self.now)
                if node in self.courses:
                    self.courses[node].tick(self.now)
                node.step(self.now)
            in_flight = [(*key, datagram) for key, wire in self.wires.items() for datagram in drain(wire)]
            for name, sender, datagram in in_flight:
                self.probes += datagram[0] == DATA and len(datagram) == 48
                if self.is_open(name, sender):
                    self.wires[name, self.other(sender)].sendto(datagram, self.other(sender).where)
            is_moving = bool(in_flight)

    def run(self, seconds, *, busy=False, until=lambda: False):
        """Returns the time taken."""
        began = self.now
        while self.now < began + seconds and not until():
            if busy:
                self.carries(self.a)
            self.settle()
            self.now += 0.1
        return self.now - began

    def wire_of(self, node):
        return node.device.path(node.peer).endpoint.partition(":")[0]


@pytest.fixture
def steered():
    pair = Steered()
    yield pair
    pair.close()


def test_it_steps_down_within_seconds_and_back_up_by_itself(steered):
    def both_on(wire):
        return lambda: steered.wire_of(steered.a) == steered.wire_of(steered.b) == wire

    assert steered.carries(steered.a)
    steered.run(10, busy=True)
    assert both_on(LAN)()
    steered.is_open = lambda wire, sender: wire != LAN
    assert 2 < steered.run(60, busy=True, until=both_on(PUBLIC)) < 4.5
    steered.run(100, busy=True)
    assert steered.carries(steered.b)
    steered.is_open = lambda wire, sender: True
    assert steered.run(60, until=both_on(LAN)) < 16


def test_a_short_outage_moves_nothing_and_an_idle_path_costs_little(steered):
    steered.run(10, busy=True)
    chosen_at = steered.courses[steered.a].chosen_at
    steered.is_open = lambda wire, sender: wire != LAN
    steered.run(2, busy=True)
    steered.is_open = lambda wire, sender: True
    steered.run(10)
    steered.probes = 0
    steered.run(200)  # across a rekeying
    assert steered.courses[steered.a].chosen_at == chosen_at
    assert 36 <= steered.probes <= 44  # each end's ping and pong, every 20 s
    assert steered.carries(steered.b)


def test_a_path_that_leads_one_way_delays_no_first_packet(steered):
    steered.is_open = lambda wire, sender: wire == PUBLIC or sender is steered.a
    assert steered.carries(steered.a)
    assert steered.now == START
    steered.run(30, busy=True)
    assert (steered.wire_of(steered.a), steered.wire_of(steered.b)) == (PUBLIC, PUBLIC)


def test_a_peer_that_lost_its_session_is_met_again(steered):
    steered.run(10, busy=True)
    steered.courses[steered.b].rest()
    del steered.courses[steered.b]
    steered.b.device.steer(steered.b.peer, None)
    assert steered.run(20, until=lambda: steered.carries(steered.a)) < 4


@pytest.mark.parametrize(("role", "due"), [("client", 240), ("server", 270)])
def test_a_lease_is_renewed_at_80_percent_and_by_the_server_only_later(steered, role, due):
    course, calls = steered.courses[steered.a], []
    course.route(Path.parse(f"{LAN}:{steered.wires[LAN, steered.a].getsockname()[1]}")).rank = Rank.RELAY
    steered.is_open = lambda wire, sender: wire == LAN
    steered.run(2)
    around = Surroundings(SimpleNamespace(device=steered.a.device), None, None)
    broker, began = Broker(around, course, "peer", lambda: None), steered.now
    lease = Lease("token", "jti", "relay", [], False, 0, 300, 300)
    broker.take_offer(Offer(str(uuid.uuid4()), 1, role, "peer", lease=lease, tunnel=True), began)
    nursery = SimpleNamespace(start_soon=lambda _, call: calls.append(call.__name__))
    while not calls and steered.now < began + 300:
        steered.settle()
        broker.tick(steered.now, nursery)
        steered.now += 1
    assert (calls, round(steered.now - began - 1)) == (["_renew"], pytest.approx(due, abs=1))
