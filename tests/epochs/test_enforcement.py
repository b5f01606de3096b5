"""Gated machines on live paths, under epochs of 2 s."""

import contextlib
import json
import time

from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tests.lab.api import User, start
from tests.lab.epochs import (
    BY_HAND,
    SHORT,
    Gated,
    boundary_at_which,
    memberships,
    preshared_keys,
    report,
    rotate,
)
from tests.lab.hosts import wait_for
from tests.lab.machines import add_machine, altered
from tests.lab.manual import example
from tests.lab.nats import ALL, Nat
from tests.lab.network import BOX4
from tests.lab.traffic import Pulse
from tests.lab.tunnels import key_pair

HASTY = "from beamd.wireguard import _session; _session.REKEY_AFTER_TIME = 3"


def gated_machines(network, *names, program="beam"):
    link = network.box.run(f"invite create --gated --uses {len(names)}")
    machines = [Gated(network.client(name).host, link, program) for name in names]
    return connect(machines)


def connect(machines):
    for machine in machines:
        machine.start()
    for machine in machines:
        machine.address = machine.wait_for(lambda status: status["state"] == "connected")["address"]
    for machine in machines:
        machine.wait_for(lambda status: len(status["peers"]) >= len(machines) - 1)
    return machines


def flowing(stack, *flows):
    pulses = [stack.enter_context(Pulse(*each)) for each in flows]
    for pulse in pulses:
        pulse.first_after(0)
    return pulses


def both_ways(machine, host, address):
    return (machine.host, host, address), (host, machine.host, machine.address)


def assert_cut(pulses, boundary):
    time.sleep(max(0, boundary + 2.5 - time.time()))
    delays = [pulse.arrivals[-1] - boundary for pulse in pulses]
    print("cut after", delays)
    assert all(-0.5 < delay < 1 for delay in delays), delays


def assert_back(pulses, boundary):
    delays = [pulse.first_after(boundary - 1) - boundary for pulse in pulses]
    print("back after", delays)
    assert all(-0.01 < delay < 2 for delay in delays), delays


def test_a_failing_or_silent_machine_is_cut_at_the_boundary_and_returns_by_itself(network):
    box = start(network, SHORT).box
    a, b, c = gated_machines(network, "a", "b", "c")
    with contextlib.ExitStack() as stack:
        pulses = flowing(stack, *both_ways(c, box.host, box.addresses()[0]), *both_ways(c, a.host, a.address))
        healthy = flowing(stack, *both_ways(a, b.host, b.address))
        c.wait_for_path("a", "direct")

        c.score(0.4)
        assert_cut(pulses, boundary_at_which(box, "c", "DENIED"))
        status = c.status()
        assert (status["state"], status["peers"], a.peers()) == ("quarantined", [], ["b"])
        assert status["epoch"]["reason"] == "score 0.40 < threshold 0.70"
        assert "is quarantined: score 0.40 < threshold 0.70" in c.run("status")
        assert "is quarantined" in c.refusal("ping a")
        assert (a.resolves("c.beam.internal"), a.resolves("b.beam.internal")) == ("", b.address)
        c.score(0.7)
        assert_back(pulses, boundary_at_which(box, "c", "ALLOWED"))

        c.wait_for_path("a", "direct")
        c.deafen()
        assert_cut(pulses, boundary_at_which(box, "c", "DENIED"))
        assert (c.status()["epoch"]["membership"], c.peers()) == ("ALLOWED", ["a", "b"])
        assert "benchmark stale" in box.run("epoch")
        assert [pulse.lost() for pulse in healthy] == [[], []]


def test_a_machine_that_ignores_its_denial_is_cut_all_the_same(network):
    box = start(network, SHORT).box
    a, c = gated_machines(network, "a", "c")
    c.restart_altered("""
        from beamd.client._agent import _Agent
        take_map, take_epoch = _Agent._take_map, _Agent._take_epoch
        _Agent._take_map = lambda self, network: network.peers and take_map(self, network)
        _Agent._take_epoch = lambda self, news: news.box_psk and take_epoch(self, news)
    """)
    with contextlib.ExitStack() as stack:
        pulses = flowing(stack, *both_ways(c, box.host, box.addresses()[0]), *both_ways(c, a.host, a.address))
        c.wait_for_path("a", "direct")
        c.score(0.1)
        assert_cut(pulses, boundary_at_which(box, "c", "DENIED"))
        assert (c.peers(), len(preshared_keys(c.host)), len(preshared_keys(a.host))) == (["a"], 2, 1)
        c.score(1)
        assert_back(pulses, boundary_at_which(box, "c", "ALLOWED"))


def test_healthy_machines_lose_nothing_across_ten_rotations_and_rekeys(network):
    network.box.program = altered(HASTY, "beamd.__main__ import _main")
    box = start(network, SHORT).box
    a, b, c = gated_machines(network, "a", "b", "c", program=altered(HASTY))
    plain, keys = (
        add_machine(network, "plain").restart_altered(HASTY),
        {name: each["public_key"] for name, each in box.devices().items()},
    )
    flows = [both_ways(a, each.host, each.address) for each in (b, c, plain)]
    with contextlib.ExitStack() as stack:
        pulses = flowing(
            stack, *both_ways(a, box.host, box.addresses()[0]), *(f for two in flows for f in two)
        )
        first, held, handshakes = a.status()["epoch"]["epoch_id"], set(), set()
        deadline = time.monotonic() + 60
        while f"epoch_id={first + 10} " not in box.process.log:
            assert time.monotonic() < deadline
            held |= set(preshared_keys(a.host).items())
            handshakes |= set(a.host.run("wg show beam0 latest-handshakes").splitlines())
            time.sleep(0.5)
        assert [pulse.lost() for pulse in pulses] == [[]] * 8
    # Each of its four tunnels has had many keys, all different, and has been through several handshakes.
    peers = {peer for peer, _ in held}
    assert len({key for _, key in held}) == len(held)
    for peer in peers:
        assert sum(each == peer for each, _ in held) >= 8
        assert sum(each.startswith(peer) for each in handshakes) >= 3
    [box_key] = peers - set(keys.values())
    for host, its_key in ((box.host, box_key), (b.host, keys["b"]), (plain.host, keys["plain"])):
        wait_for(
            lambda host=host, key=its_key: preshared_keys(host)[keys["a"]] == preshared_keys(a.host)[key]
        )
    assert preshared_keys(plain.host)[box_key] == "(none)"
    assert not any(key in box.process.log + a.process.log for _, key in held)


def test_a_restart_locks_no_healthy_machine_out_and_lets_no_denied_one_in(network):
    api = start(network, SHORT.replace("seconds = 2", "seconds = 6").replace("age = 6", "age = 4"))
    box, link = api.box, api.invite("--gated --uses 3")
    a, b, c = connect([Gated(network.client(name).host, link) for name in "abc"])
    c.score(0)
    boundary_at_which(box, "c", "DENIED")
    with contextlib.ExitStack() as stack:
        [direct] = flowing(stack, (a.host, b.host, b.address))
        intruder = stack.enter_context(Pulse(c.host, a.host, a.address))
        before = api.get("/health").body["epoch_id"]
        box.kill()
        time.sleep(4.5)  # so that every stored benchmark is stale
        box.start()
        assert memberships(api) == {"a": "ALLOWED", "b": "ALLOWED", "c": "DENIED"}
        assert api.get("/health").body["epoch_id"] > before
        boundary_at_which(box, "c", "DENIED")
        wait_for(lambda: a.host.pings(box.addresses()[0], 1), 20)
        assert "node_id=a membership=DENIED" not in box.process.log
        assert (direct.lost(), intruder.arrivals, box.host.pings(c.address, 1)) == ([], [], False)


def test_paths_to_gated_machines_lapse_while_the_box_is_unreachable_and_others_do_not(network):
    box = start(network, SHORT + "epoch.grace_seconds = 3\n").box
    [gated], one, other = (
        gated_machines(network, "gated"),
        *(add_machine(network, n) for n in ("one", "other")),
    )
    gated.restart_altered("from beamd.client import _pair_keys; _pair_keys.now = lambda: 0")  # never lapses
    with contextlib.ExitStack() as stack:
        pulses = flowing(stack, *both_ways(gated, one.host, one.address))
        [ungated] = flowing(stack, (one.host, other.host, other.address))
        for machine, peer in ((one, "gated"), (one, "other"), (other, "one")):
            machine.wait_for_path(peer, "direct")
        box.stop()
        stopped = time.time()
        time.sleep(7)
        assert all(2 < pulse.arrivals[-1] - stopped < 6 for pulse in pulses)
        one.wait_for(lambda status: "no key for this epoch" in status["peers"][0]["reason"])
        resumed = time.time()
        box.start()
        assert min(pulse.first_after(stopped + 6, 40) for pulse in pulses) > resumed
        assert ungated.lost() == []


def test_quarantine_ends_relayed_and_websocket_paths_and_exposed_ports(network):
    api = start(network, BY_HAND)
    box, nats = api.box, [Nat(network, name, random_ports=True) for name in ("home", "office")]
    laptop, nas = nats[0].machine("laptop"), Gated(nats[1].attach("nas"), api.invite("--gated"))

    def judge(overall):
        nas.score(overall)
        nas.run("attest scores.json")
        rotate(api)

    def counts():
        status = json.loads(box.run("status --json"))
        return status["relay_sessions"], status["sbrp_connections"]

    judge(1)
    nas.up()
    exposer = nas.host.spawn("beam expose 8000")
    exposer.wait_until(lambda: "exposing port" in exposer.log)
    with Pulse(laptop.host, nas.host, nas.address) as pulse:
        for path, blocked in (("relay", ()), ("websocket", ALL)):
            nats[1].block_udp(ports=blocked)
            laptop.wait_for_path("nas", path)
            pulse.first_after(time.time())
            judge(0)
            assert_cut([pulse], time.time())
            assert counts() in ((0, 0), (0, 1))  # the laptop, once called, stays a while
            assert "nas is quarantined" in box.host.attempt("beamd policy check laptop nas:22").stdout
            judge(1)
            pulse.first_after(time.time())
            exposer.wait_until(lambda: "exposing port" in exposer.log.splitlines()[-1])
    assert "is quarantined" in exposer.log


def test_a_stock_client_with_the_manuals_polling_script_is_gated_too(network):
    api = start(network, BY_HAND + "server.plain_listen = 8081\n")
    box, client, user, (private, public) = api.box, network.client("router2"), User(api), key_pair()
    user.token = user.register("node-a", api.invite("--gated"), wireguard_key=public).data["session_token"]
    place, inner = user.call("GET", "/v1/network").data["place"], box.addresses()[0]
    client.load(
        f"[Interface]\nPrivateKey = {private}\nAddress = {place['addresses'][0]}\n"
        f"[Peer]\nPublicKey = {place['box_key']}\nEndpoint = {BOX4}:51820\nAllowedIPs = {inner}\n"
    )
    report(user, "node-a", 0.9)
    rotate(api)
    assert not client.host.pings(inner, 1)  # allowed, and without the key
    client.host.write(
        "identity.pem", user.key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
    )
    names = {"BOX": f"http://{BOX4}:8081", "NAME": "node-a", "BOX_KEY": place["box_key"], "EVERY": "0.5"}
    client.host.spawn(["timeout", "120", "sh", "-c", example("epochs", "wg set")], names)
    wait_for(lambda: client.host.pings(inner, 1), 20)
    with contextlib.ExitStack() as stack:
        [steady] = flowing(stack, (client.host, box.host, inner))
        old = preshared_keys(client.host, "wg0")
        box.run("keys rotate session --grace 0s")  # so that it must log in again
        rotate(api)
        wait_for(lambda: preshared_keys(client.host, "wg0") != old)
        assert [*preshared_keys(client.host, "wg0").values()] == [*preshared_keys(box.host).values()]
        assert steady.lost() == []
        pulses = flowing(stack, *both_ways(client, box.host, inner))
        report(user, "node-a", 0.2)
        rotate(api)
        assert_cut(pulses, time.time())
        report(user, "node-a", 0.9)
        readmitted = time.time()
        rotate(api)
        assert_back(pulses, readmitted)


def test_a_path_at_rest_keeps_no_key_from_before_enforcement(network):
    settings = SHORT + "epoch.grace_seconds = 1\n"
    box = start(network, settings + 'epoch.mode = "report-only"\n').box
    idle = "from beamd.client import _peering as p; p._DIRECT_IDLE_SECONDS = p._IDLE_SECONDS = 1"
    a, b = gated_machines(network, "a", "b", program=altered(idle))
    for _ in range(2):  # the second time from rest
        assert a.host.pings(b.address)
        for machine in (a, b):
            machine.wait_for(lambda status: status["peers"][0]["reason"].startswith("idle"))
    box.config.write_text(settings)
    box.run("reload")
    box.stop()
    assert not a.host.pings(b.address)
