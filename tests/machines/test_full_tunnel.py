"""All of a machine's traffic through the box, and its DNS."""

import signal

import pytest

from tests.lab.hosts import wait_for
from tests.lab.machines import Machine, add_machine
from tests.lab.names import name_server
from tests.lab.network import BOX4, BOX6, PRIVATE4, ROUTER4, WEB4, WEB6
from tests.lab.traffic import connected, seen_from, send_intact

OUTER = "198.51.100.10"
FAR_BOX = "203.0.113.1"


def test_everything_goes_through_the_box_but_control_traffic_and_sessions_from_outside(network):
    box, router = network.box, network.router
    box.host.add_addresses("eth0", FAR_BOX)  # beyond the machine's own link, as a real box is
    router.run(f"ip route add {FAR_BOX} via {BOX4}")
    router.run("sysctl -q net.ipv4.ip_forward=1")
    box.start(BEAMD_SERVER_PUBLIC_HOST=FAR_BOX)
    laptop = Machine(network.client("laptop").host).join(box.run("invite create"))
    laptop.host.run("sysctl -q net.ipv4.conf.all.rp_filter=1")

    with connected(router, laptop.host, OUTER, source=WEB4) as (operator, shell):
        laptop.up("--full-tunnel")
        send_intact(shell, operator, 1)
    with connected(router, laptop.host, OUTER, source=WEB4) as (operator, shell):
        send_intact(shell, operator, 1)
    assert (seen_from(laptop.host, router, WEB4), seen_from(laptop.host, router, WEB6)) == (BOX4, BOX6)
    assert box.devices()["laptop"]["full_tunnel"]
    assert OUTER in box.host.run("ss -Htn state established sport 8443")

    box.run("ban laptop")
    laptop.wait_for(lambda status: status["state"] == "banned")
    assert not laptop.host.pings(WEB4, 1)
    box.run("unban laptop")
    laptop.wait_for(lambda status: status["state"] == "connected")
    laptop.run("set --no-full-tunnel")
    assert seen_from(laptop.host, router, WEB4) == OUTER


def test_nothing_slips_past_a_full_tunnel_unannounced(network, box):
    laptop, router = Machine(network.client("laptop").host).join(box.run("invite create")), network.router
    laptop.host.run("sysctl -q net.ipv6.conf.default.disable_ipv6=1")
    laptop.host.use_resolver(ROUTER4)
    with name_server(router, ROUTER4, {"web.example.": WEB4}):
        assert laptop.resolves("web.example") == WEB4
        with connected(laptop.host, router, WEB4) as (older, _):
            assert laptop.up("--full-tunnel").status()["problems"] == []
            older.sendall(b"?")
            with pytest.raises(ConnectionResetError):
                older.recv(1)
        assert not laptop.resolves("web.example")  # the box has no upstream, and the LAN's is not asked
    assert seen_from(laptop.host, router, WEB6) == BOX6

    laptop.host.run(f"ip route add 128.0.0.0/1 via {ROUTER4}")  # as a DHCP server can make it do
    laptop.wait_for(lambda status: "128.0.0.0/1 on eth0 leads past" in str(status["problems"]))
    box.set_policy('[[allow]]\nsource = "*"\ndestination = "*"\n')
    laptop.wait_for(lambda status: "reach the internet" in str(status["problems"]))


def test_a_gateway_in_a_full_tunnel_reaches_a_subnet_behind_its_own_router(network, box):
    gateway = add_machine(network, "gateway", join_options=f"--full-tunnel --offer-route {PRIVATE4}/24")
    changes = gateway.host.spawn("ip -4 monitor route")
    wait_for(lambda: "waiting" in box.run("route list"))
    box.run(f"route approve gateway {PRIVATE4}/24")
    # The default route is split around the subnet. It must go last, or the tunnel would fall open meanwhile.
    changes.wait_until(lambda: "Deleted default" in changes.log)
    assert "128.0.0.0/2" in changes.log.partition("Deleted default")[0]
    wait_for(lambda: box.host.pings(PRIVATE4, 1))
    assert seen_from(box.host, network.router, PRIVATE4) == OUTER
    assert seen_from(gateway.host, network.router, WEB4) == BOX4


def test_the_box_is_found_again_at_a_new_address_while_the_tunnel_is_down(network):
    box, records = network.box, {"vpn.example.": BOX4}
    box.start(BEAMD_SERVER_PUBLIC_HOST="vpn.example")
    laptop = Machine(network.client("laptop").host)
    laptop.host.use_resolver(WEB4)
    with name_server(network.router, WEB4, records):
        laptop.join(box.run("invite create"), "--full-tunnel").up()
        own = box.addresses()[0]
        box.kill()
        box.sql("UPDATE device_contact SET endpoint = NULL")
        box.host.run(["sh", "-c", "ip -4 address flush eth0; ip address add 198.51.100.2/24 dev eth0"])
        records["vpn.example."] = "198.51.100.2"
        box.start()
        wait_for(lambda: laptop.host.pings(own, 1), 40)


def test_dns_outlasts_a_crash_of_beam_and_of_the_box(network, box):
    laptop = Machine(network.client("laptop").host).join(box.run("invite create"))
    laptop.host.use_resolver(WEB4)
    own, resolv_conf = box.addresses()[0], laptop.host.directory / "resolv.conf"
    before = resolv_conf.read_text()

    laptop.up()
    wait_for(lambda: resolv_conf.read_text() == f"nameserver {own}\nsearch beam.internal\n{before}")
    laptop.process.stop(signal.SIGKILL)
    wait_for(lambda: resolv_conf.read_text() == before)

    laptop.up()
    wait_for(lambda: own in resolv_conf.read_text())
    box.kill()
    wait_for(lambda: resolv_conf.read_text() == before)
    box.start()
    wait_for(lambda: own in resolv_conf.read_text(), 30)

    laptop.run("down")
    laptop.up(BEAM_DNS="off", BEAM_INTERFACE="work.0")
    assert laptop.host.pings(own)
    assert resolv_conf.read_text() == before
