"""Which path two machines find, through each kind of network."""

import json

from tests.lab.api import Api
from tests.lab.hosts import wait_for
from tests.lab.machines import Machine, add_machine
from tests.lab.nats import ALL, Nat, two_homes
from tests.lab.network import BOX4, WEB4
from tests.lab.traffic import Eavesdropper, Transfer, connected, connects, exchange_files, seen_from


def sessions(box):
    stats = Api(box).admin("GET", "/v1/admin/stats").data
    return stats["sessions"], stats["sbrp_connections"]


def test_two_ordinary_nats_go_direct_and_stay_so_without_the_box(network, box):
    (home, office), laptop, nas = two_homes(network)
    [idle] = laptop.status()["peers"]
    assert (idle["round_trip_ms"], idle["reason"][:4], sessions(box)[0]) == (None, "idle", 0)

    assert laptop.host.pings(nas.address, 3)
    laptop.wait_for_path("nas", "direct", reason=f"at {office.outer}:")
    nas.wait_for_path("laptop", "direct", reason=f"at {home.outer}:")
    answer = json.loads(laptop.run("ping nas.beam.internal --count 1 --json"))
    assert (answer["address"], answer["path"], answer["round_trip_ms"] > 0) == (nas.address, "direct", True)
    assert f"ms, direct: it answers at {BOX4}:51820" in laptop.run("ping box -c1")
    assert "has no peer named nobody" in laptop.refusal("ping nobody")
    wait_for(lambda: sessions(box)[0] == 0, 30, "the relay to be given back")

    box.kill()
    exchange_files(laptop.host, nas.host, nas.address)
    laptop.run("down")
    laptop.start()
    wait_for(lambda: laptop.host.pings(nas.address6), 15)
    nas.run("down")
    assert "nas does not answer" in laptop.refusal("ping nas -c1")


def test_two_machines_behind_one_nat_go_direct_on_their_lan(network, box):
    home = Nat(network, "home")
    laptop, nas = home.machine("laptop"), home.machine("nas")
    laptop.wait_for(lambda status: status["peers"])
    assert laptop.host.pings(nas.address, 3)
    laptop.wait_for_path("nas", "direct", reason="on the same network, at 192.168.1.11:")
    nas.wait_for_path("laptop", "direct", reason="on the same network, at 192.168.1.10:")
    home.block_udp(ports=ALL)
    exchange_files(laptop.host, nas.host, nas.address)


def test_random_port_nats_use_the_relay_until_a_ban(network, box):
    _, laptop, nas = two_homes(network, random_ports=True)
    assert laptop.host.pings(nas.address, 3)
    for one, other in ((laptop, "nas"), (nas, "laptop")):
        one.wait_for_path(other, "relay", reason=f"{BOX4}:4000")
    for address in (nas.address, nas.address6):
        exchange_files(laptop.host, nas.host, address, 4)
    assert json.loads(box.run("status --json"))["relay_sessions"] == 1

    box.run("ban laptop")
    assert json.loads(box.run("status --json"))["relay_sessions"] == 0
    assert not nas.host.pings(laptop.address, 1)
    box.run("unban laptop")
    wait_for(lambda: nas.host.pings(laptop.address), 40)


def test_with_udp_blocked_everything_takes_the_websocket(network, box):
    home, office, phone = Nat(network, "home"), Nat(network, "office"), network.join("phone")
    for nat in (home, office):
        nat.block_udp(ports=ALL)
    laptop, nas = home.machine("laptop"), office.machine("nas")
    laptop.wait_for(lambda status: len(status["peers"]) == 2)
    assert laptop.host.pings(nas.address, 3)
    for name in ("nas", "box"):
        laptop.wait_for_path(name, "websocket", reason="UDP does not reach the box")
    exchange_files(laptop.host, nas.host, nas.address)
    exchange_files(laptop.host, phone.host, phone.address, 2)
    assert wait_for(lambda: laptop.resolves("nas.beam.internal")) == nas.address
    assert "ms, hub: the box forwards it" in laptop.run("ping phone -c1")
    laptop.run("set --full-tunnel")
    wait_for(lambda: laptop.host.pings(WEB4))
    assert seen_from(laptop.host, network.router, WEB4) == BOX4

    home.block_udp()
    laptop.wait_for_path("box", "direct", 60)
    wait_for(lambda: box.devices()["laptop"]["endpoint"].startswith(home.outer))
    assert box.host.pings(laptop.address)

    box.run("ban nas")
    assert not nas.host.pings(box.addresses()[0], 1)
    assert not nas.host.pings(laptop.address, 1)


def test_a_one_way_policy_still_carries_replies_and_first_words_from_the_far_end(network, box):
    _, laptop, nas = two_homes(network, random_ports=True)
    box.set_policy('[[allow]]\nsource = ["device:laptop"]\ndestination = ["device:nas"]\nports = [22]\n')
    # The nas may not ask for the laptop's endpoints, so it calls by the relay, and the laptop does the rest.
    assert json.loads(nas.run("ping laptop -c1 --json"))["round_trip_ms"]
    nas.wait_for_path("laptop", "relay")
    assert connects(laptop.host, nas.host, nas.address, 22)
    assert not connects(laptop.host, nas.host, nas.address, 80)
    assert not connects(nas.host, laptop.host, laptop.address, 22)

    box.set_policy('[[allow]]\nsource = ["*"]\ndestination = ["box"]\n')
    assert sessions(box)[0] == 0
    assert not connects(laptop.host, nas.host, nas.address, 22)


def test_a_machine_that_moves_to_another_network_is_found_again(network, box):
    laptop, nas = Machine(network.client("laptop").host), add_machine(network, "nas")
    laptop.join(box.run("invite create")).up()
    assert laptop.host.pings(nas.address)
    laptop.wait_for_path("nas", "direct")

    cafe = Nat(network, "cafe", random_ports=True)
    cafe.block_udp(ports=ALL)
    cafe.host.run(f"ip link set {network.lab.wire(laptop.host, 'wlan0', cafe.host)} master lan")
    laptop.host.run("ip link delete eth0")
    laptop.host.add_addresses("wlan0", "192.168.1.50/24")
    laptop.host.run("ip route add default via 192.168.1.1")
    wait_for(lambda: nas.host.pings(laptop.address, 1), 20)
    nas.wait_for_path("laptop", "websocket")
    cafe.block_udp()
    nas.wait_for_path("laptop", "direct", 60, cafe.outer)


def test_an_idle_path_is_dropped_and_the_next_packet_still_arrives(network, box):
    _, laptop, nas = two_homes(network, random_ports=True)
    for machine in (laptop, nas):
        machine.restart_altered("from beamd.client import _peering as p; p._IDLE_SECONDS = 4")
    for one, other in ((laptop, nas), (nas, laptop)):
        assert one.host.pings(other.address, 3)
        for machine in (laptop, nas):
            machine.wait_for(lambda status: status["peers"][0]["reason"].startswith("idle"))
        wait_for(lambda: sessions(box)[0] == 0)
    laptop.run("ping nas --count 3")  # which leaves the two ends with different deadlines
    wait_for(lambda: not (laptop.path_to("nas") or nas.path_to("laptop") or sessions(box)[0]), 20)


def test_an_idle_direct_path_outlasts_a_short_outage_while_the_box_is_down(network, box):
    (home, _), laptop, nas = two_homes(network)
    laptop.restart_altered("from beamd.client import _peering as p; p._IDLE_SECONDS = 2")
    assert laptop.host.pings(nas.address, 3)
    laptop.wait_for_path("nas", "direct")
    box.kill()
    home.block_udp(ports=ALL)
    reason = laptop.wait_for(lambda status: not status["peers"][0]["round_trip_ms"])["peers"][0]["reason"]
    assert reason.startswith("no path answers")
    home.block_udp()
    laptop.wait_for_path("nas", "direct")


def test_a_machine_that_cannot_apply_the_policy_lets_no_machine_in(network, box):
    laptop, nas = add_machine(network, "laptop"), Machine(network.client("nas").host)
    nas.host.write("bin/nft", '#!/bin/sh\n[ ! -e "$0.broken" ] && exec /usr/sbin/nft "$@"\n').chmod(0o755)
    nas.join(box.run("invite create")).up()
    wait_for(lambda: connects(laptop.host, nas.host, nas.address, 80))
    broken = nas.host.write("bin/nft.broken", "")
    box.set_policy('[[allow]]\nsource = "*"\ndestination = "*"\nports = [22]\n')
    nas.wait_for(lambda status: status["problems"])
    assert not connects(laptop.host, nas.host, nas.address, 80)
    broken.unlink()
    wait_for(lambda: connects(laptop.host, nas.host, nas.address, 22), 20)


def test_a_routed_subnet_is_reached_end_to_end_and_an_older_client_through_the_box(network, box):
    home = Nat(network, "home")
    gateway, printer, laptop = home.machine("gateway"), home.attach("printer"), add_machine(network, "laptop")
    gateway.run("set --offer-route 192.168.1.0/24")
    wait_for(lambda: "gateway" in box.run("route list"))
    box.run("route approve gateway 192.168.1.0/24")
    wait_for(lambda: laptop.host.pings("192.168.1.11"))
    with Eavesdropper(box.host, Transfer.MARK) as heard:
        with connected(laptop.host, printer, "192.168.1.11") as ends, Transfer(*ends) as transfer:
            transfer.wait_until_flowing()
        assert heard.sightings == 0

    # A client that sends no SBRP key, as after a downgrade, must be reached as a stock one is.
    gateway.restart_altered(
        "from beamd.client import _following as f; f.Greeting = lambda *a: f.Wishes(*a[:2])"
    )
    for machine in (laptop, gateway):
        machine.wait_for(lambda status: status["peers"][0]["path"] == "hub")
    exchange_files(laptop.host, printer, "192.168.1.11", 1)


def test_a_peer_that_sends_from_port_zero_spoils_nothing_for_the_other(network, box):
    _, laptop, nas = two_homes(network, random_ports=True)
    rule = "udp dport 51820 udp sport set 0"
    box.host.run(["nft", f"table ip t {{ chain c {{ type filter hook input priority 9; {rule}; }}; }}"])
    laptop.host.pings(box.addresses()[0], 1)
    assert box.devices()["laptop"]["endpoint"].endswith(":0")
    assert laptop.host.pings(nas.address)
    assert "makes no sense" not in nas.process.log + laptop.process.log
