"""`beam exit`, with real tunnels."""

import contextlib
import json
import signal
import socket
import time
from base64 import b64encode
from itertools import pairwise

import pytest

from tests.lab.api import b64, start, unb64
from tests.lab.hosts import wait_for
from tests.lab.machines import altered, host_state
from tests.lab.names import name_server
from tests.lab.nats import Nat
from tests.lab.network import (
    BOX4,
    BOX6,
    LINK_LOCAL4,
    PRIVATE4,
    PRIVATE6,
    ROUTER4,
    ROUTER6,
    WEB4,
    WEB6,
    troubles,
)
from tests.lab.seats import OWN_EXIT, SMALL, Capture, Rider, attach_node, claims_of, nodes
from tests.lab.tokens import EXEMPT
from tests.lab.traffic import Pulse, Transfer, connected, connects, exchange_files, seen_from, send_intact

FAST = "exit.seat_mbps = 10000\n"
UPSTREAM = f'dns.upstreams = ["{WEB4}"]\n'


def try_to_leak(host):
    """One of each kind of packet, to the test hosts on and beyond the link."""
    for address in (WEB4, WEB6, ROUTER4, ROUTER6, PRIVATE4):
        with host.socket(address, socket.SOCK_DGRAM) as udp, host.socket(address, seconds=0.05) as tcp:
            for attempt in (lambda: udp.sendto(b"leak", (address, 53)), lambda: tcp.connect((address, 80))):  # noqa: B023
                with contextlib.suppress(OSError):
                    attempt()
    host.attempt(f"ping -n -c1 -W0.1 -I eth0 {WEB4}")


def test_two_members_wait_for_each_other_and_reach_only_the_internet(network):
    box, router = start(network, OWN_EXIT + SMALL % 2 + FAST + UPSTREAM).box, network.router
    phone = network.join("phone")
    alice, bob = Rider(network, "alice"), Rider(network, "bob")
    before = host_state(alice.host)
    alice.host.run("sysctl -q net.ipv4.conf.all.rp_filter=1")
    alice.begin().hears("waiting for a crowd: 1 of 2")
    assert (alice.seat()["state"], alice.seat()["waiting"], alice.host.pings(WEB4, 1)) == (
        "waiting",
        1,
        False,
    )
    bob.ride()
    alice.seated()

    exchange_files(alice.host, router, WEB4)
    assert (seen_from(alice.host, router, WEB4), seen_from(bob.host, router, WEB6)) == (BOX4, BOX6)
    with name_server(router, WEB4, {"web.example.": WEB4, "phone.beam.internal.": WEB4}):
        assert (alice.resolves("web.example"), alice.resolves("phone.beam.internal")) == (WEB4, "")
    assert "1 hop(s), in a cohort of 2" in alice.run("status")

    # Neighbours on the machine's own link are sent into the tunnel too, so that it is the exit that refuses.
    box.host.run("sysctl -q net.ipv4.icmp_ratelimit=0 net.ipv6.icmp.ratelimit=0")
    router.add_addresses("lo", "198.19.0.9")
    for address in (BOX4, ROUTER6, box.addresses()[0]):
        alice.host.run(f"ip route add {address} dev beam0-exit table 99")
    for version in "46":
        alice.host.run(f"ip -{version} rule add priority 10 not fwmark 0xbea0 table 99")
    assert connects(alice.host, router, WEB4, 26)
    for host, address, port in (
        *((router, each, 80) for each in (PRIVATE4, PRIVATE6, LINK_LOCAL4, "198.19.0.9", ROUTER6)),
        (router, WEB4, 25),
        (phone.host, phone.address, 80),
        (bob.host, bob.seat()["address"], 80),
        *((box.host, each, 80) for each in (BOX4, box.addresses()[0], "198.18.0.1")),
    ):
        began = time.monotonic()
        assert not connects(alice.host, host, address, port), address
        assert time.monotonic() - began < 1.9, f"{address} was not refused by the exit"
    assert not connects(box.host, alice.host, alice.seat()["address"], 80)
    assert troubles(box.host).keys() <= {"public host"}

    for version in "46":
        alice.host.run(f"ip -{version} rule del priority 10")
    alice.host.run("sysctl -q net.ipv4.conf.all.rp_filter=0")
    assert (alice.run("down"), alice.rider.wait(5)) == ("Disconnected.\n", 0)
    assert (host_state(alice.host), seen_from(alice.host, router, WEB4)) == (before, alice.outer)
    assert json.loads(box.run("status --json"))["seats"] == 1
    box.stop()
    assert box.host.run("nft list ruleset") == ""


def test_two_forwarders_keep_the_client_from_the_exit_and_nothing_of_the_seat_is_kept(network):
    box, router = network.box, network.router
    box.config.write_text(EXEMPT + SMALL % 1)
    box.program = altered("import sys; sys.argv.append('--verbose')", "beamd.__main__ import _main")
    box.start()
    far = attach_node(network, "far", "exit", FAST + 'exit.region = "jp"\n')
    far.stop()
    far.program = box.program
    far.start()
    hops = {each.outer: each for each in (attach_node(network, f"hop{n}", "forwarder") for n in range(2))}
    home = Nat(network, "home")
    alice = Rider(network, "alice", home.attach("alice"))
    assert "choose among jp" in alice.host.attempt("beam exit --region de").stderr
    assert "give --hops 3" in alice.host.attempt("beam exit --hops 4").stderr
    assert json.loads(alice.run("exit --list --json"))[0]["max_hops"] == 3
    alice.run("pass get --kind exit")
    home.host.add_addresses(
        "eth0", "198.51.100.199/24"
    )  # the seat comes from an address that the device never had
    home.host.run("nft insert rule ip router out oifname eth0 snat to 198.51.100.199")
    alice.program = altered(
        """
        from beamd.client._exit._passage import Passage
        enter = Passage.enter
        def telling(self, ticket, *rest):
            print("TOKEN", bytes(ticket.assignment.session_token).decode(), flush=True)
            return enter(self, ticket, *rest)
        Passage.enter = telling
        """
    )
    client = "198.51.100.199"
    with contextlib.ExitStack() as stack:
        seen = {node.outer: stack.enter_context(Capture(node.host)) for node in (far, *hops.values())}
        alice.ride("--hops 3 --region jp")
        exchange_files(alice.host, router, WEB4)
        assert seen_from(alice.host, router, WEB4) == far.outer
    [first] = [each for each in hops if client in seen[each].addresses]
    [second] = hops.keys() - {first}
    assert seen[first].addresses - {BOX4} == {first, client, second}
    assert seen[second].addresses - {BOX4} == {first, second, far.outer}
    assert seen[far.outer].addresses - {BOX4} == {second, far.outer, WEB4}
    assert b"v4.public" not in seen[first].data
    assert "fetching one now" not in alice.rider.log

    home.host.add_addresses("eth0", "198.51.100.198/24")  # the NAT gives the tunnel another address
    home.host.run("nft insert rule ip router out oifname eth0 meta l4proto udp snat to 198.51.100.198")
    home.host.run("ip address del 198.51.100.199/24 dev eth0")
    home.host.run(["python", "-c", "import pyroute2; pyroute2.NFCTSocket().flush()"])
    home.host.add_addresses("eth0", "198.51.100.199/24")
    wait_for(lambda: alice.host.pings(WEB4, 1), 19)

    held = json.loads((alice.state / "exit/seat.json").read_text())
    shown = claims_of(alice.rider.log.split("TOKEN ")[1].split()[0].encode())["beamd_tunnel"]
    keys = [*list(claims_of(held["token"].encode())["beamd_peer"].values())[:2], shown["wireguard_key"]]
    secrets = [held["peer_id"], shown["chain_id"], alice.seat()["address"], client, "198.51.100.198"]
    for key in map(unb64, keys):
        secrets += [key, key.hex(), b64(key)[:8], b64encode(key).decode()[:8]]
    alice.run("down")
    for node in (box, far, *hops.values()):
        files = [each.read_bytes() for each in node.state.iterdir() if each.is_file()]
        node.stop()
        files += [each.read_bytes() for each in node.state.iterdir() if each.is_file()]
        kept = b"".join(files) + node.process.log.encode()
        assert [
            each for each in secrets if (each if isinstance(each, bytes) else each.encode()) in kept
        ] == []
    assert (
        box.sql("SELECT count(*) FROM nullifier"),
        home.outer in box.sql("SELECT * FROM audit_entry"),
    ) == ("1", True)
    assert far.host.run(["sh", "-c", "nft list ruleset; cat /proc/sys/net/ipv4/ip_forward"]) == "0\n"


@pytest.mark.parametrize("hops", [1, 2])
def test_rotation_changes_the_key_and_keeps_the_connection(network, hops):
    start(network, OWN_EXIT + SMALL % 2 + "cohort.rotation_seconds = 6\n")
    if hops > 1:
        attach_node(network, "hop", "forwarder")
    alice, bob = Rider(network, "alice"), Rider(network, "bob")
    alice.program = altered(
        """
        from beamd.wireguard._device import Device
        set_key = Device.set_private_key
        def telling(self, key):
            set_key(self, key)
            print("KEY", self.public_key.hex(), flush=True)
        Device.set_private_key = telling
        """
    )
    bob.begin()
    alice.ride(f"--hops {hops}")
    with (
        connected(alice.host, network.router, WEB4) as (near, far),
        Transfer(far, near) as transfer,
        Pulse(alice.host, network.router, WEB4) as pulse,
    ):
        alice.hears("connected:", alice.rider.log.count("connected:") + 3)
        transfer.wait_until_flowing()
    for arrivals in (transfer.arrivals, pulse.arrivals):
        assert max(later - earlier for earlier, later in pairwise(arrivals)) < 1
    keys = [line for line in alice.rider.log.splitlines() if line.startswith("KEY")]
    assert len(set(keys)) == len(keys) >= 4

    bob.run("down")
    with Capture(alice.host, only_sent=True) as sent:
        alice.hears("the tunnel has ended").hears("waiting for a crowd: 1 of 2")
        try_to_leak(alice.host)
    assert (alice.host.pings(WEB4, 1), {to for _, to in sent.flows} & {WEB4, WEB6, ROUTER4, ROUTER6}) == (
        False,
        set(),
    )
    wait_for(lambda: json.loads(network.box.run("status --json"))["seats"] == 0)


def test_a_seat_is_held_to_its_rate_and_its_byte_cap_rotates_the_cohort(network):
    start(network, EXEMPT + SMALL % 2 + "cohort.rotation_mib = 3\n")
    attach_node(network, "far", "exit", "exit.seat_mbps = 8\n")
    alice, bob = Rider(network, "alice"), Rider(network, "bob").begin()
    with connected(alice.ride().host, network.router, WEB4) as (near, far):
        for ends in ((near, far), (far, near)):
            began = time.monotonic()
            send_intact(*ends, 2)
            assert time.monotonic() - began > 1.9
    bob.hears("connected:", 2, 15)


def test_no_packet_leaks_when_the_exit_or_the_client_is_killed(network):
    box, router = start(network, EXEMPT + SMALL % 1).box, network.router
    far, alice = attach_node(network, "far", "exit"), Rider(network, "alice")
    alice.host.use_resolver(ROUTER4)
    before = host_state(alice.host)
    with Capture(alice.host, only_sent=True) as control:
        try_to_leak(alice.host)
    assert {to for _, to in control.flows} == {WEB4, WEB6, ROUTER4, ROUTER6, PRIVATE4}

    with connected(alice.host, router, WEB4) as (older, _):
        alice.run("pass get --kind exit -n 2")
        box.process.send_signal(signal.SIGSTOP)
        alice.begin()
        with Capture(alice.host, only_sent=True) as sent:
            try_to_leak(alice.host)
            box.process.send_signal(signal.SIGCONT)
            alice.seated()
            older.sendall(b"?")
            with pytest.raises(ConnectionResetError):
                older.recv(1)
            try_to_leak(alice.host)
            alice.host.run("nft flush ruleset")
            wait_for(lambda: "policy drop" in alice.host.run("nft list ruleset"))

            far.kill()
            try_to_leak(alice.host)
            alice.hears("no exit is running")
            try_to_leak(alice.host)
            far.start()
            alice.hears("connected:", 2)
            assert seen_from(alice.host, router, WEB4) == far.outer

            for number in (signal.SIGKILL, signal.SIGTERM):
                alice.rider.stop(number)
                alice.run("down --leftovers")
                try_to_leak(alice.host)
                assert (alice.seat()["state"], alice.resolves("web.example")) == ("blocked", "")
                assert seen_from(alice.ride().host, router, WEB4) == far.outer
            alice.rider.stop(signal.SIGKILL)
    assert {to for _, to in sent.flows} == {BOX4, far.outer}
    assert [each["count"] for each in json.loads(alice.run("pass list --json"))] == [1]
    assert alice.run("down") == "Disconnected.\n"
    assert (host_state(alice.host), alice.host.pings(WEB4)) == (before, True)


def test_a_seat_outlasts_a_restart_of_the_box_and_rides_beside_the_mesh(network):
    box, router = start(network, EXEMPT + SMALL % 1).box, network.router
    far, phone = attach_node(network, "far", "exit", UPSTREAM), network.join("phone")
    alice = Rider(network, "alice").up("--full-tunnel").ride()
    assert (seen_from(alice.host, router, WEB4), alice.host.pings(phone.address)) == (far.outer, True)
    with name_server(router, WEB4, {"web.example.": WEB4}):
        assert alice.resolves("web.example") == WEB4
    with connected(alice.host, router, WEB4) as (near, server), Transfer(server, near) as transfer:
        box.kill()
        transfer.wait_until_flowing()
        box.start()
        alice.hears("connected:", 2, 60)
        transfer.wait_until_flowing()
    assert (box.sql("SELECT count(*) FROM nullifier"), nodes(box)[far.id]["seats"]) == ("1", 1)
    alice.rider.stop(signal.SIGKILL)
    assert not alice.host.pings(WEB4, 1)  # nor by the full tunnel, under the machine's name
    alice.run("leave")
    assert (seen_from(alice.host, router, WEB4), (alice.state / "exit").exists()) == (alice.outer, False)


def test_a_small_network_is_told_so_and_keeps_its_passes_and_its_internet(network):
    box = start(network, OWN_EXIT).box
    alice = Rider(network, "alice")
    before, result = host_state(alice.host), alice.host.attempt("beam exit")
    assert (result.returncode, host_state(alice.host), box.sql("SELECT count(*) FROM quota")) == (
        1,
        before,
        "0",
    )
    assert "too small to gather a crowd of 30; `beam set --full-tunnel`" in result.stderr

    for number in range(6):
        box.run(f"member add m{number}")
    alice.program = altered("from beamd.client._exit import _ahead; _ahead.PAUSE_SECONDS = (0.2, 0.3)")
    alice.begin().hears("a crowd may never gather").hears("waiting for a crowd: 1 of 30")
    wait_for(lambda: [each["count"] for each in json.loads(alice.run("pass list --json"))] == [1])
    assert "another beam is using" in alice.refusal("exit")


def test_nobody_behind_the_nat_sends_from_one_of_the_boxs_own_ports(network):
    start(network, OWN_EXIT + SMALL % 1)
    for host in (network.join("phone", "--full-tunnel").host, Rider(network, "alice").ride().host):
        for port in (51820, 51821, 4000):
            with (
                host.socket(WEB4, socket.SOCK_DGRAM) as near,
                network.router.socket(WEB4, socket.SOCK_DGRAM) as far,
            ):
                far.bind((WEB4, 0))
                near.bind(("", port))
                near.sendto(b"?", far.getsockname())
                address, seen = far.recvfrom(1)[1]
                assert (address, 4000 < seen < 32768) == (BOX4, True)


def test_a_lost_answer_costs_no_pass_and_a_step_of_the_clock_no_tunnel(network):
    box, alice = start(network, OWN_EXIT + SMALL % 1).box, Rider(network, "alice")
    alice.program = altered(
        """
        import os, time
        from beamd.client._https import Https, UnreachableError
        request, true_time, lost = Https.request, time.time, []
        async def losing(self, method, target, *rest):
            answer = await request(self, method, target, *rest)
            if target == "/api/v1/register" and not lost:
                lost.append(True)
                raise UnreachableError("lost")
            return answer
        Https.request, time.time = losing, lambda: true_time() + 1000 * os.path.exists("stepped")
        """
    )
    alice.ride().host.write("stepped", "")
    time.sleep(6)
    assert (alice.rider.log.count("connected:"), alice.host.pings(WEB4)) == (1, True)
    assert (box.sql("SELECT count(*) FROM nullifier"), box.sql("SELECT used FROM quota")) == ("1", "1")
