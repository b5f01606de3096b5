"""Bad links, clients that stall or vanish, and floods."""

import contextlib
import json
import re
import socket
import time

from tests.lab.api import Api, start
from tests.lab.bad_wire import BadWire
from tests.lab.floods import flooder
from tests.lab.hosts import wait_for
from tests.lab.machines import Machine, add_machine
from tests.lab.network import BOX4
from tests.lab.tokens import EXEMPT
from tests.lab.traffic import exchange_files, without_loss


def dropped(api, reason):
    return float(
        re.search(
            rf'wireguard_dropped_packets_total{{reason="{reason}"}} (\S+)', api.admin("GET", "/metrics").body
        )[1]
    )


def test_a_machine_joins_and_moves_files_over_a_wire_that_loses_repeats_and_reorders(network, box):
    nas, client = add_machine(network, "nas"), network.client("laptop")
    with BadWire(network, client, lost=0.03, repeated=0.03, delayed=0.2) as wire:
        laptop = Machine(client.host).join(box.run("invite create")).up()
        for host, address in ((box.host, box.addresses()[0]), (nas.host, nas.address)):
            wait_for(lambda address=address: laptop.host.pings(address, 1), 30)
            exchange_files(laptop.host, host, address, 1)
        laptop.wait_for_path("nas", "direct", 70)
    assert min(wire.counts.values()) > 50
    assert (dropped(Api(box), "replayed") > 0, dropped(Api(box), "bad_tag")) == (True, 0)


def test_readers_that_stall_and_peers_that_vanish_are_let_go_and_delay_nobody(network):
    api = start(
        network, 'limits.exempt = ["127.0.0.1", "198.51.100.0/24"]\nserver.plain_listen = "0.0.0.0:8081"\n'
    )
    box, link, doomed = api.box, api.invite("--uses 30"), network.client("doomed").host
    watcher, far = api.device("watcher", link), Api(box, doomed, (BOX4, 8081))
    users = [far.device(f"far-{number}", link) for number in range(20)]

    def connections():
        return len(box.host.run("ss -Htn state established sport 8081").splitlines())

    with contextlib.ExitStack() as stack:
        assert all(stack.enter_context(user.events()).receive()["place"] for user in users)
        for _ in range(20):
            stalled = stack.enter_context(api.host.socket("127.0.0.1"))
            stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            stalled.connect(api.server)
            stalled.sendall(b"GET /openapi.json HTTP/1.1\r\nHost: box\r\n\r\n" * 20)
        (events := stack.enter_context(watcher.events())).receive()
        doomed.run("ip link set eth0 down")
        box.run("ban far-0")
        assert (events.receive(), connections() > 35) == ({"gone": ["far-0"]}, True)
        wait_for(lambda: connections() == 1, 70)
        assert api.admin("GET", "/v1/admin/stats").data["connected"] == 1


def test_a_client_connects_through_a_flood_of_bad_handshakes(network, box):
    api, phone, address = Api(box), network.join("phone"), box.addresses()[0]
    file, key = box.run("device add tablet"), json.loads(box.run("status --json"))["public_key"]
    before = box.process.peak_mebibytes()
    flood = flooder(network)("handshakes", 90, key, 64, 100_000)
    wait_for(lambda: dropped(api, "handshake_dropped"), 30)
    exchange_files(phone.host, box.host, address, 2)
    tablet = network.client("tablet").load(file)
    wait_for(lambda: tablet.host.pings(address, 1), 60)
    assert flood.poll() is None
    flood.stop()
    assert dropped(api, "bad_mac1") > 50_000
    assert box.process.peak_mebibytes() < before + 20


def test_a_saturated_https_port_stops_no_tunnel_and_no_command(network):
    api = start(network, EXEMPT)
    box, phone = api.box, network.join("phone")
    with without_loss(phone.host, box.host, box.addresses()[0]):
        flood = flooder(network)("requests", 90)
        wait_for(lambda: len(box.host.run("ss -Htn state established sport 8443").splitlines()) > 550, 30)
        time.sleep(2)
        tablet = network.join("tablet")
    exchange_files(phone.host, box.host, box.addresses()[0], 2)  # apart, as TCP fills the client's queue
    assert flood.poll() is None
    flood.stop()
    assert tablet.host.pings(phone.address)
    add_machine(network, "laptop")
