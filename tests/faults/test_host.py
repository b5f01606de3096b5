"""A full disk, and a wall clock that jumps."""

import json
import time

from tests.lab.api import Api, User, start
from tests.lab.clocks import Steppable
from tests.lab.epochs import BY_HAND, memberships, report, rotate
from tests.lab.hosts import wait_for
from tests.lab.machines import Machine, add_machine
from tests.lab.tokens import OPEN, tokens, verify
from tests.lab.traffic import without_loss


def test_a_full_disk_acknowledges_nothing_and_stops_no_tunnel_login_quarantine_or_restart(network):
    box = network.box
    box.state.mkdir()
    box.host.run(["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", box.state])
    api = start(network, BY_HAND + 'tokens.sybil = "none"\n')
    phone, laptop, link = network.join("phone"), add_machine(network, "laptop"), api.invite()
    [token], gated = tokens(api), api.device("gated", api.invite("--gated"))
    report(gated, "gated", 1)
    box.config.write_text(box.config.read_text() + "epoch.max_benchmark_age = 1\n")

    def fill():
        filler = [
            "dd",
            "if=/dev/zero",
            f"of={box.state}/filler",
            "oflag=append",
            "conv=notrunc",
            "count=99999",
        ]
        assert "No space left" in box.host.attempt(filler).stderr

    rotate(api)
    assert memberships(api) == {"gated": "ALLOWED"}
    fill()
    with without_loss(laptop.host, phone.host, phone.address):
        assert User(api).register("tablet", link).refusal == (500, "internal_error")
        assert verify(api, token)[0] == 500
        assert "its disk is full" in box.refusal("ban phone")
        assert gated.login().status == 200
        time.sleep(1)
        box.run("reload")
        api.admin("POST", "/v1/rotate")
        assert memberships(api) == {"gated": "DENIED"}

    for end in (box.kill, box.stop):
        end()
        fill()
        box.start()
        wait_for(lambda: laptop.host.pings(phone.address, 1), 40)

    box.host.run(["rm", box.state / "filler"])
    assert (User(api).register("tablet", link).status, verify(api, token)) == (201, 200)
    assert verify(api, token)[1] == "replay_detected"
    rotate(api)
    wait_for(lambda: json.loads(box.run("status --json"))["problems"] == [], 20)


def test_the_boxs_clock_steps_both_ways_under_live_tunnels(network):
    box, clock = network.box, Steppable(network.box.host)
    box.config.write_text(OPEN + "epoch.seconds = 1\n")
    box.start(**clock.env)
    api, phone, laptop = Api(box), network.join("phone"), add_machine(network, "laptop")
    user, [spent] = api.device("script"), tokens(api)
    assert verify(api, spent) == 200

    def epoch():
        return api.get("/health").body["epoch_id"]

    with without_loss(laptop.host, phone.host, phone.address):
        for number, step in enumerate((3, -3, 500, 0)):
            clock.set(step)
            box.run(f"device add d{number}")
            wish = {"target_type": "device", "target_id": f"d{number}", "expires_at": int(clock.now()) + 3}
            assert api.admin("POST", "/v1/admin/bans", wish).status == 201
            before, began = epoch(), time.monotonic()
            wait_for(lambda: json.loads(box.run("ban --list --json")) == [], 20, step)
            wait_for(lambda before=before: epoch() > before, 20, step)
            assert epoch() - before < time.monotonic() - began + 3
            token = user.login().data["session_token"]
            assert api.get("/v1/network", token).status == 200
            assert (verify(api, spent) != 200, verify(api, *tokens(api))) == (True, 200), step
            laptop.wait_for(lambda status, name=f"d{number}": name in str(status["peers"]), 40)
    assert Machine(network.client("late").host).join(api.invite()).up().host.pings(phone.address, 8)


def test_a_machines_clock_steps_both_ways_and_it_keeps_its_paths(network, box):
    nas, laptop = add_machine(network, "nas"), add_machine(network, "laptop")
    laptop.run("down")
    laptop.up(**(clock := Steppable(laptop.host)).env)
    assert laptop.host.pings(nas.address, 8)
    with without_loss(laptop.host, nas.host, nas.address):
        for step in (3, -3, 0):
            clock.set(step)
            time.sleep(2)
    box.stop()
    box.start()
    wait_for(lambda: laptop.host.pings(box.addresses()[0], 1), 30)
    laptop.wait_for(lambda status: status["state"] == "connected")
