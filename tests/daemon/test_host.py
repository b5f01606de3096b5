"""What the daemon does to its machine, and how it fails to start."""

import os
import socket
import stat

import pytest

from tests.lab.hosts import wait_for
from tests.lab.network import BOX4, WEB4, one_line_failure
from tests.lab.traffic import seen_from

SNAPSHOT = (
    "ip -brief link; ip -brief address; ip route show table all; ip -6 route show table all; ip rule;"
    " nft list ruleset; sysctl -a -r '^net.ipv[46].(conf|ip_forward)' 2>/dev/null; find /run -type s"
)


def snapshot(host):
    return host.run(["sh", "-c", SNAPSHOT]).splitlines()


@pytest.mark.parametrize("kills", [0, 2])
def test_a_clean_stop_leaves_the_host_as_it_was(network, kills):
    box = network.box
    box.host.run("sysctl -q net.ipv4.conf.all.accept_redirects=0 net.ipv4.conf.lo.forwarding=1")
    box.host.run("nft add table inet theirs")
    before = snapshot(box.host)
    box.start()
    assert snapshot(box.host) != before
    for _ in range(kills):
        box.kill()
        box.start()
    box.stop()
    assert snapshot(box.host) == before


def test_forwarding_stays_on_if_it_was_or_if_a_newcomer_may_need_it(network):
    box = network.box
    box.host.run("sysctl -q net.ipv4.ip_forward=1")
    box.start()
    box.stop()
    assert box.host.run("sysctl -n net.ipv4.ip_forward net.ipv6.conf.all.forwarding").split() == ["1", "0"]
    box.start()
    box.host.run("ip link add docker0 type bridge")
    box.stop()
    assert box.host.run("sysctl -n net.ipv6.conf.all.forwarding") == "1\n"
    assert "docker0 appeared" in box.process.log
    rules = box.host.run("nft list ruleset")
    assert 'ipv6 iifname "eth0" oifname "eth0" drop' in rules
    assert "masquerade" not in rules


def test_an_interface_whose_name_is_not_utf_8_stops_nothing(network):
    box = network.box
    box.host.run(["ip", "link", "add", "a\udcff", "type", "bridge"])
    box.start()
    box.stop()
    assert box.host.run("sysctl -n net.ipv4.ip_forward") == "0\n"


def test_frames_that_a_bridge_on_the_box_carries_are_left_alone(network):
    box, guests = network.box, [network.lab.host(f"guest{number}") for number in (1, 2)]
    box.host.run("ip link add br0 up type bridge nf_call_iptables 1")
    for number, guest in enumerate(guests, 1):
        box.host.run(f"ip link set {network.lab.wire(guest, 'eth0', box.host)} master br0")
        guest.add_addresses("eth0", f"192.168.5.{number}/24")
    box.start()
    assert guests[0].pings("192.168.5.2", 3)


def test_the_record_of_old_settings_cannot_name_other_files(box, tmp_path):
    box.kill()
    record, victim = box.state / "forwarding.json", tmp_path / "victim"
    victim.write_text("theirs")
    record.write_text(record.read_text().replace('"settings":{', f'"settings":{{"{victim}":"1",'))
    box.start()
    box.stop()
    assert victim.read_text() == "theirs"


def test_a_lost_key_file_stops_neither_removals_nor_repairs(network, box):
    phone, own = network.join("phone"), box.addresses()[0]
    next(box.state.glob("wireguard-*.key")).unlink()
    assert "is missing" in box.host.attempt("beamd reload").stderr
    box.host.run("nft flush ruleset")
    wait_for(lambda: "masquerade" in box.host.run("nft list ruleset"))
    assert phone.host.pings(own)
    box.run("device remove phone")
    assert not phone.host.pings(own)


def test_an_emptied_database_does_not_cost_the_old_key(box):
    box.stop()
    [key] = box.state.glob("wireguard-*.key")
    (box.state / "beamd.db").write_bytes(b"")
    box.start()
    assert key.exists()
    assert "the old key stays" in box.process.log


def test_root_does_not_trust_the_services_directory(box):
    os.chown(box.state, 65534, 65534)
    assert "pass that with --config" in box.refusal("backup saved", BEAMD_CONFIG="")
    box.stop()
    assert "belongs to another user" in box.refusal("serve")


def test_the_box_keeps_its_advertised_ipv6_route(network):
    box = network.box
    box.host.run("ip -6 route del default")

    def advertise(lifetime):
        with (
            network.router.entered(),
            socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6) as raw,
        ):
            raw.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
            message = bytes([134, 0, 0, 0, 64, 0]) + lifetime.to_bytes(2) + bytes(8)
            raw.sendto(message, ("ff02::1", 0, 0, socket.if_nametoindex("switch")))
        return box.host.run("ip -6 route show default proto ra")

    wait_for(lambda: advertise(600))
    box.start()
    assert box.host.run("ip -6 route show default proto ra")
    wait_for(lambda: "expires 89" in advertise(9000))
    box.host.run(
        "sh -c 'ip link set eth0 down; sysctl -q net.ipv6.conf.eth0.accept_ra=1; ip link set eth0 up'"
    )
    wait_for(lambda: advertise(600))


def test_every_disturbance_is_repaired(network, box):
    phone = network.join("phone", "--full-tunnel")
    key, subnet = box.devices()["phone"]["public_key"], box.host.run("ip route show dev beam0").split()[0]

    def state():
        shown = (
            "wg show beam0 allowed-ips; wg show beam0 listen-port; nft list ruleset;"
            " sysctl net.ipv4.ip_forward; ip address show scope global | grep -oE '(inet6?|mtu) [^ ]+';"
            " ip route | cut -d' ' -f1-3"
        )
        return box.host.attempt(["sh", "-c", shown]).stdout

    before = state()
    for disturbance in (
        "nft flush ruleset",
        "nft flush chain inet beamd postrouting",
        "sysctl -q net.ipv4.ip_forward=0",
        "ip address flush dev beam0",
        "ip address add 10.1.1.1/24 dev beam0",
        f"ip route del {subnet}",
        "ip link set beam0 mtu 1300",
        "ip link delete beam0",
        f"wg set beam0 peer {key} allowed-ips 0.0.0.0/0",
        f"wg set beam0 listen-port 7000 peer {'B' * 42}A= allowed-ips {phone.address}",
        f"wg set beam0 peer {key} remove",
        "ip link set beam0 down",
    ):
        box.host.run(disturbance)
        wait_for(lambda: state() == before, what=disturbance)
        wait_for(lambda: phone.host.pings(WEB4), 10, disturbance)
    assert seen_from(phone.host, network.router, WEB4) == BOX4


def test_the_daemon_sleeps_when_idle(network, box):
    network.join("phone")

    def wakeups():
        threads = box.host.path(f"/proc/{box.process.pid}/task").glob("*/status")
        return sum(
            int(each.read_text().split("\nvoluntary_ctxt_switches:")[1].split()[0]) for each in threads
        )

    def quiet_for_a_second():
        before = wakeups()
        box.host.run("sleep 1")
        return wakeups() == before

    assert wait_for(quiet_for_a_second, 20)


def test_the_chosen_subnet_avoids_the_hosts_routes_and_is_kept(network):
    box = network.box
    for taken in ("10.0.0.0/8", "172.16.0.0/12 table 7"):
        box.host.run(f"ip route add {taken} dev eth0")
    box.start()
    chosen = box.addresses()
    assert (chosen[0][:4], chosen[1][:2]) == ("100.", "fd")
    box.stop()
    box.host.run("ip route del 10.0.0.0/8")
    box.start()
    assert box.addresses() == chosen


def test_a_colliding_subnet_is_refused_before_anything_changes(network):
    box = network.box
    before = snapshot(box.host)
    line = box.refusal("serve", BEAMD_WIREGUARD_SUBNET="198.51.0.0/16")
    assert "collides with this host's route to 198.51.100.0/24 on eth0; set wireguard.subnet" in line
    assert snapshot(box.host) == before
    box.start()
    assert not box.addresses()[0].startswith("198.")


@pytest.mark.parametrize(
    ("kind", "port", "setting"),
    [
        (socket.SOCK_DGRAM, 51820, "wireguard.port"),
        (socket.SOCK_STREAM, 8443, "server.listen"),
        (socket.SOCK_STREAM, 8081, "server.plain_listen"),
    ],
)
def test_a_port_in_use_is_named_with_its_setting(network, kind, port, setting):
    before = snapshot(network.box.host)
    with network.box.host.socket("0.0.0.0", kind) as squatter:
        squatter.bind(("", port))
        line = network.box.refusal("serve")
    assert f"port {port}: Address already in use" in line
    assert setting in line
    assert snapshot(network.box.host) == before


def test_what_the_machine_lacks_is_named(network):
    host = network.box.host
    no_capabilities = "setpriv --bounding-set=-all --inh-caps=-all beamd serve"
    assert "run as root" in one_line_failure(host.attempt(no_capabilities))
    assert "run as root" in one_line_failure(
        host.attempt(no_capabilities, env={"BEAMD_STATE_DIR": "/proc/1/beamd"})
    )
    assert "did you mean BEAMD_WIREGUARD_PORT?" in network.box.refusal("serve", BEAMD_WIREGARD_PORT="1")
    assert "cannot read" in network.box.refusal("serve --config absent.toml")
    assert "not running" in network.box.refusal("device list")
    host.write("bin/nft", "#!/bin/sh\necho 'Error: Operation not supported' >&2; exit 1").chmod(0o755)
    assert "nft refused" in network.box.refusal("serve")
    host.run("mount -t tmpfs tmpfs /dev/net")
    assert "/dev/net/tun is missing; run `modprobe tun`" in network.box.refusal("serve")


def test_a_second_daemon_is_refused_and_harms_nothing(network, box):
    phone = network.join("phone")
    assert "another beamd is using" in box.refusal("serve")
    assert "beam0 exists already" in box.refusal("serve", BEAMD_STATE_DIR=f"{box.state}2")
    assert phone.host.pings(box.addresses()[0])
    assert "masquerade" in box.host.run("nft list ruleset")


def test_it_works_on_a_host_without_ipv6(network):
    box = network.box
    box.host.run("sysctl -q net.ipv6.conf.all.disable_ipv6=1 net.ipv6.conf.default.disable_ipv6=1")
    box.start()
    assert seen_from(network.join("phone", "--full-tunnel").host, network.router, WEB4) == BOX4


def test_state_is_private_and_a_lost_key_is_never_replaced_silently(box):
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in box.state.iterdir()}
    assert set(modes.values()) == {0o600}
    assert {"beamd.db", "beamd.db-wal", "admin.sock", "admin.key"} <= modes.keys()
    assert box.sql("PRAGMA journal_mode") == "wal"
    box.stop()
    [key] = box.state.glob("wireguard-*.key")
    key.unlink()
    assert f"{key} is missing" in box.refusal("serve")
    box.sql("PRAGMA user_version = 999")
    assert "newer beamd" in box.refusal("serve")
