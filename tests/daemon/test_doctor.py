"""beamd doctor. ufw and firewalld are tested in test_packages.py, where they can really run."""

import json
import signal

import pytest

from tests.lab.clocks import shifted
from tests.lab.hosts import wait_for
from tests.lab.network import WEB4, troubles

DOCKER = (
    "{0} -P FORWARD DROP; {0} -N DOCKER-USER; {0} -N DOCKER; {0} -A DOCKER-USER -j RETURN;"
    " {0} -A FORWARD -j DOCKER-USER; {0} -A FORWARD -o docker0 -j DOCKER;"
    " {0} -A FORWARD -o docker0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT;"
    " {0} -A FORWARD -i docker0 ! -o docker0 -j ACCEPT"
)
HAND_WRITTEN = """nft 'table inet mine {
    set open { type inet_service; elements = { 22, 443 }; }
    chain services { udp dport @open accept; tcp dport 51820 accept; }
    chain input {
        type filter hook input priority 0; policy drop;
        ct state vmap { established : accept, invalid : drop }
        iifname "lo" accept; meta l4proto ipv6-icmp accept; ip saddr 10.0.0.0/30 accept; jump services;
    }
    chain forward { type filter hook forward priority 0; counter reject; }
}'"""


def test_a_sound_box_has_no_problem(network, box):
    network.join("phone")
    box.host.run(
        ["sh", "-c", "iptables -A INPUT -s 203.0.113.99 -j DROP; iptables -A INPUT -p udp --dport 9 -j DROP"]
    )
    findings = json.loads(box.run("doctor --json"))
    assert {each["check"] for each in findings if each["level"] == "ok"} | {"clock", "disk"} == {
        "settings", "policy", "database", "daemon", "public host",
        "firewall", "forwarding", "subnet", "clock", "disk", "certificate",
    }  # fmt: skip


@pytest.mark.parametrize(
    ("rules", "detail"),
    [
        (
            DOCKER.format("iptables-nft"),
            "Docker drops forwarding between devices, and forwarding to the internet",
        ),
        (
            DOCKER.format("iptables-legacy"),
            "Docker drops forwarding between devices, and forwarding to the internet",
        ),
        (
            "iptables -A INPUT ! -i lo -p udp -m multiport --dports 50000:60000 -j REJECT",
            "iptables drops input to UDP port 51820",
        ),
        (
            HAND_WRITTEN,
            "the nftables table inet mine drops input to UDP port 51820, and input to TCP port 8443",
        ),
    ],
    ids=["docker", "docker-legacy", "iptables", "nftables"],
)
def test_a_foreign_drop_is_found_and_the_printed_remedy_cures_it(network, box, rules, detail):
    phone = network.join("phone", "--full-tunnel")
    box.host.run(["sh", "-ec", rules])
    assert not phone.host.pings(WEB4)
    finding = troubles(box.host)["firewall"]
    assert finding["detail"].startswith(detail)
    assert all(command in box.host.attempt("beamd doctor").stdout for command in finding["commands"])
    for command in finding["commands"]:
        box.host.run(["sh", "-c", command])
    assert phone.host.pings(WEB4)
    assert troubles(box.host) == {}


def test_a_rule_beyond_judging_gives_only_a_warning(box):
    box.host.run(
        "nft 'table inet mine { chain in { type filter hook input priority 0; policy drop;"
        " meta mark 7 accept; }; }'"
    )
    assert "warning  firewall: the nftables table inet mine may drop" in box.run("doctor")


def test_it_explains_a_daemon_that_cannot_run(network, box):
    subnet = box.host.run("ip route show dev beam0").split()[0]
    box.stop()
    box.host.run(f"ip route add {subnet} dev eth0")
    box.config.write_text("wireguard.prot = 1")
    found = troubles(box.host)
    assert found["daemon"]["detail"] == "beamd is not running, or does not answer"
    assert found["forwarding"]["detail"] == "IPv4 and IPv6 forwarding is off"
    assert found["settings"]["remedy"] == "did you mean wireguard.port?"
    assert found["subnet"]["detail"] == f"{subnet} collides with this host's route to {subnet} on eth0"


def test_it_works_while_the_daemon_hangs(box):
    box.process.send_signal(signal.SIGSTOP)
    assert "does not answer" in box.host.attempt("beamd doctor").stdout


def test_it_finds_a_public_host_that_devices_cannot_dial(network, box):
    box.config.write_text('server.public_host = "vpn.invalid"')
    box.run("reload")
    assert troubles(box.host)["public host"]["detail"] == "vpn.invalid does not resolve"
    box.config.write_text("")
    box.run("reload")
    box.host.run(
        "sh -c 'ip -4 address flush eth0; ip address add 192.168.1.5/24 dev eth0;"
        " ip route add default dev eth0'"
    )
    assert "192.168.1.5 is a private address" in troubles(box.host)["public host"]["detail"]


def test_it_finds_a_wrong_clock(network):
    (box := network.box).start(**shifted("+1h"))
    network.join("phone")
    assert troubles(box.host)["clock"]["detail"].endswith("s ahead of the devices' clocks")
    box.process.stop(signal.SIGKILL)
    assert "but beamd's files date from" in troubles(box.host, **shifted("-400d"))["clock"]["detail"]


def test_it_finds_a_row_that_was_edited_badly_and_forgives_a_deleted_one(box):
    box.run("device add phone")
    box.sql("UPDATE device SET address = 'somewhere'")
    assert "somewhere" in troubles(box.host)["database"]["detail"]
    box.sql("DELETE FROM device")
    assert troubles(box.host) == {}


def test_it_finds_a_damaged_database(box):
    box.run("device add phone")
    box.stop()
    wait_for(lambda: not (box.state / "beamd.db-wal").exists())
    page = int(box.sql("SELECT rootpage FROM sqlite_schema WHERE name = 'device'"))
    with (box.state / "beamd.db").open("r+b") as file:
        file.seek((page - 1) * 4096)
        file.write(b"\xff" * 64)
    assert "beamd restore" in troubles(box.host)["database"]["remedy"]
    assert "is damaged" in box.refusal("serve")


def test_a_closed_relay_port_is_only_a_warning(network, box):
    box.host.run(
        "nft 'table inet t { chain c { type filter hook input priority 0; udp dport 4000 drop; }; }'"
    )
    [finding] = [each for each in json.loads(box.run("doctor --json")) if each["check"] == "firewall"]
    assert (finding["level"], finding["commands"]) == (
        "warning",
        ["nft 'insert rule inet t c udp dport 4000 accept'"],
    )
