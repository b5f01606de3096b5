"""beam join, up, status, down and leave."""

import json
import signal
import stat

from tests.lab.clocks import shifted
from tests.lab.hosts import wait_for
from tests.lab.machines import Machine, add_machine, host_state
from tests.lab.network import BOX4, BOX6, Box, one_line_failure
from tests.lab.traffic import exchange_files, seen_from


def test_two_machines_and_a_phone_reach_each_other_by_name(network, box):
    laptop, nas, phone = add_machine(network, "laptop"), add_machine(network, "nas"), network.join("phone")
    assert laptop.host.pings(nas.address)
    laptop.wait_for_path("nas", "direct")
    status = laptop.wait_for(lambda status: len(status["peers"]) == 2 and not status["problems"])
    assert [(peer["name"], peer["address"], peer["path"]) for peer in status["peers"]] == [
        ("nas", nas.address, "direct"),
        ("phone", phone.address, "hub"),
    ]
    assert status["address"] == box.devices()["laptop"]["address"]
    assert wait_for(lambda: laptop.resolves("nas.beam.internal")) == nas.address
    assert laptop.host.pings("phone")
    assert phone.host.pings("laptop.beam.internal")
    assert box.host.pings(nas.address6)
    for address in (nas.address, nas.address6):
        exchange_files(laptop.host, nas.host, address)
    assert seen_from(phone.host, nas.host, nas.address) == phone.address
    assert "nas    " + nas.address in laptop.run("status")

    for name in ("identity.key", "wireguard.key"):
        assert stat.S_IMODE((laptop.state / name).stat().st_mode) == 0o600
        assert (laptop.state / name).read_text().strip() not in box.sql(".dump") + laptop.process.log
    assert "another beam is using" in laptop.refusal("up")
    assert "run `beam leave` first" in laptop.refusal(f"join {box.run('invite create')}")


def test_down_and_leave_put_the_machine_back_as_it_was(network, box):
    machine = Machine(network.client("laptop").host)
    before = host_state(machine.host)
    assert "has not joined" in machine.refusal("up")
    machine.run(
        "join - --name 'My Laptop' --full-tunnel --offer-route 192.168.5.0/24", stdin=box.run("invite create")
    )
    box.run("route approve my-laptop 192.168.5.0/24")
    for end in (lambda: machine.run("down"), lambda: machine.process.stop(signal.SIGINT)):
        machine.up().wait_for(lambda status: status["routes"][0]["approved"] and machine.resolves("box"))
        assert host_state(machine.host) != before
        end()
        assert (machine.process.wait(10), host_state(machine.host)) == (0, before)
    assert "beam is not running" in machine.refusal("status")

    machine.process = machine.host.spawn("nohup beam up")
    machine.process.wait_until(lambda: " is up on " in machine.process.log)
    machine.process.send_signal(signal.SIGHUP)
    assert machine.run("down --leftovers") == ""
    assert machine.status()["name"] == "my-laptop"
    machine.process.stop(signal.SIGKILL)
    assert machine.run("down") == "beam was not running.\n"
    assert host_state(machine.host) == before

    machine.up().run("leave")
    assert (machine.process.wait(10), host_state(machine.host)) == (0, before)
    assert (box.devices(), list(machine.state.iterdir())) == ({}, [])


def test_leaving_needs_the_box_or_force_and_a_removed_machine_is_told(network, box):
    removed, stranded = add_machine(network, "removed"), add_machine(network, "stranded")
    box.run("device remove removed")
    assert "run `beam leave`" in removed.wait_for(lambda status: status["state"] == "removed")["problems"][0]
    removed.run("leave")
    removed.join(box.run("invite create")).up()
    box.stop()
    assert "Nothing has changed" in stranded.refusal("leave")
    assert stranded.process.poll() is None
    assert "ask its admin" in stranded.host.attempt("beam leave --force").stderr
    assert list(stranded.state.iterdir()) == []


def test_a_failed_join_says_why_and_spends_nothing(network, box):
    machine, link = Machine(network.client("laptop").host), box.run("invite create").strip()
    impostor = Box(network.client("impostor").host)
    impostor.start()
    box.run("device add phone")
    for arguments, cause in (
        (link.partition("#")[0], "not a whole invite link"),
        (link[:-5], "copied whole"),
        (link.replace(":8443", ":8444"), "Connection refused"),
        (link.replace(BOX4, "absent.example"), "does not resolve"),
        (link.replace(BOX4, "198.51.100.11"), "not the box that made the invite"),
        (f"{link} --name phone", "exists already"),
        (f"{link} --offer-route 0.0.0.0/0", "too wide"),
    ):
        assert cause in machine.refusal(f"join {arguments}"), arguments
    wrong_clock = machine.host.attempt(f"beam join {link}", env=shifted("+3h"))
    assert "ahead of the box's clock" in one_line_failure(wrong_clock)

    machine.run(f"join '<{link[:60]}\n  {link[60:]}>' --name laptop".replace(BOX4, f"[{BOX6}]"))
    (machine.state / "device.json").unlink()  # as if the box's last answer had been lost
    assert "Joined as laptop." in machine.run(f"join {link} --name laptop")
    assert [each["used"] for each in json.loads(box.run("invite list --json"))] == [1]

    machine.start(**shifted("-3h")).wait_for(
        lambda status: "behind the box's clock" in str(status["problems"])
    )


def test_a_machine_outlasts_a_new_certificate_new_keys_and_a_closed_https_port(network, box):
    laptop, own = add_machine(network, "laptop"), box.addresses()[0]
    box.kill()
    assert "cannot reach the box" in str(laptop.wait_for(lambda status: "cannot" in str(status["problems"])))
    (box.state / "tls.pem").unlink()
    box.start()
    box.run("keys rotate session --grace 0s")
    box.run("device add phone")
    laptop.wait_for(lambda status: status["state"] == "connected" and status["peers"])
    wait_for(lambda: laptop.host.pings(own), 20)

    laptop.run("down")
    box.host.run(
        "nft 'table inet t { chain c { type filter hook input priority 0; tcp dport 8443 drop; }; }'"
    )
    assert laptop.start().status()["state"] == "connecting"
    wait_for(lambda: laptop.host.pings(own))
    assert laptop.peers() == ["phone"]


def test_a_machine_mends_what_others_disturb_and_follows_its_own_move(network, box):
    laptop, own = add_machine(network, "laptop", join_options="--full-tunnel"), box.addresses()[0]
    wait_for(lambda: laptop.resolves("box"))
    before = host_state(laptop.host)
    for damage in ("nft flush ruleset", "ip rule del not fwmark 0xbea0", "ip link delete beam0"):
        laptop.host.run(damage)
        wait_for(lambda: host_state(laptop.host) == before, what=damage)
    wait_for(lambda: laptop.host.pings(own), 20)

    laptop.host.run(["sh", "-c", "ip -4 address flush eth0; ip address add 198.51.100.77/24 dev eth0"])
    box.run("device add phone")
    laptop.wait_for(lambda status: status["peers"])
    wait_for(lambda: box.host.pings(laptop.address), 20)


def test_a_member_invites_a_friend(network, box):
    laptop = Machine(network.client("laptop").host).join(box.run("invite create --member alice"))
    assert "raise your allowance" in laptop.refusal("invite create")
    box.run("member allowance alice 2")
    Machine(network.client("bob").host).join(laptop.run("invite create --uses 2 --expires 1h"))
    [invite] = json.loads(laptop.run("invite list --json"))
    laptop.run(f"invite revoke {invite['id']}")
    assert laptop.run("invite list").endswith("You may invite 1 more machine(s).\n")
    assert box.sql("SELECT inviter FROM members WHERE name = 'bob'") == "alice"
