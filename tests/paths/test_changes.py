"""One connection, while the paths under it come and go."""

import json
import signal
import time

from tests.lab.hosts import wait_for
from tests.lab.nats import ALL, attach_relay, relays, two_homes
from tests.lab.network import BOX4, Box, troubles
from tests.lab.traffic import Eavesdropper, Transfer, connected

DOWN, UP = 10, 60


def test_one_transfer_survives_every_path_and_the_box_reads_none_of_it(network, box):
    (home, office), laptop, nas = two_homes(network)
    phone = network.join("phone")

    def step(path, seconds, **blocks):
        began = time.monotonic()
        home.block_udp(**blocks)
        laptop.wait_for_path("nas", path, seconds)
        transfer.wait_until_flowing()
        print(f"{path}: {time.monotonic() - began:.1f} s")

    with Eavesdropper(box.host, Transfer.MARK) as heard:
        with connected(laptop.host, nas.host, nas.address) as ends, Transfer(*ends) as transfer:
            step("direct", UP)
            wait_for(lambda: not json.loads(box.run("status --json"))["relay_sessions"], 30)
            step("relay", DOWN, hosts=[office.outer])
            step("websocket", DOWN, ports=ALL)
            step("relay", UP, hosts=[office.outer])
            step("direct", UP)
            step("websocket", DOWN, ports=ALL)
            step("direct", UP)
        assert heard.bytes > 4 << 20
        assert heard.sightings == 0
        with connected(laptop.host, phone.host, phone.address) as ends, Transfer(*ends):
            wait_for(lambda: heard.sightings, what="the capture to show what the box does decrypt")


def test_one_transfer_survives_renewals_and_the_death_of_attached_relays(network):
    box = network.box
    box.config.write_text("relay.lease_seconds = 10\n")
    box.start()
    attached = {each.outer: each for each in (attach_relay(network, "one"), attach_relay(network, "two"))}
    _, laptop, nas = two_homes(network, random_ports=True)

    def carrier(among):
        def found():
            reason = (laptop.path_to("nas") or {}).get("reason", "")
            return next((each for each in among if f"relay at {each}:4000" in reason), None)

        return wait_for(found, DOWN)

    with connected(laptop.host, nas.host, nas.address) as ends, Transfer(*ends) as transfer:
        first = attached.pop(carrier(attached))
        # Unrenewed, a lease of 10 s and its 30 s of grace would have run out.
        changes, began = laptop.process.log.count("the path to nas"), time.monotonic()
        wait_for(lambda: transfer.arrivals[-1] > began + 42, 60)
        assert laptop.process.log.count("the path to nas") == changes
        assert json.loads(first.run("status --json"))["sent_bytes"] > 4 << 20

        first.kill()
        second = attached.pop(carrier(attached))
        transfer.wait_until_flowing()
        assert relays(box)[first.id]["status"] == "unhealthy"

        second.process.send_signal(signal.SIGSTOP)  # so the box still takes it for healthy
        carrier([BOX4])
        transfer.wait_until_flowing()
        assert relays(box)[second.id]["reported_failures"] == 1


def test_attaching_banning_removing_and_detaching_a_relay(network):
    box = network.box
    box.config.write_text("relay.enabled = false\n")
    box.start()
    _, laptop, nas = two_homes(network, random_ports=True)
    assert laptop.host.pings(nas.address, 3)
    laptop.wait_for_path("nas", "websocket", reason="no UDP relay")

    relay, link = Box(network.client("relay").host), box.run("invite create --role relay").strip()
    assert "use it with `beam join`" in relay.refusal(f"attach {box.run('invite create')}")
    assert "use it with `beamd attach`" in (
        laptop.host.attempt(f"beam join {link}", env={"BEAM_STATE_DIR": "x"}).stderr
    )
    relay.start()
    relay.run("device add phone")
    assert "would lose their network" in relay.refusal(f"attach {link}")
    relay.run("device remove phone")
    relay.host.run("beamd attach -", stdin=link)
    assert "is attached already" in relay.refusal(f"attach {link}")
    assert "is only a relay" in relay.refusal("device list")
    assert "beam0" not in relay.host.run("ip link")
    laptop.wait_for_path("nas", "relay", UP)
    [relay_id] = relays(box)
    assert f"{BOX4}:8443" in relay.run("status")
    assert troubles(relay.host) == {}
    assert box.sql("SELECT wavry_id, role FROM satellites") == f"{relay_id}|relay"

    def carried():
        return json.loads(relay.run("status --json"))["relay_sessions"]

    box.run("ban nas")
    wait_for(lambda: not carried(), 2)
    box.run("unban nas")
    wait_for(lambda: laptop.host.pings(nas.address) and carried(), UP)
    box.stop()
    box.start()
    wait_for(lambda: relays(box)[relay_id]["status"] == "healthy", 20)

    box.run(f"ban -- {relay_id}")
    assert relays(box)[relay_id]["status"] == "banned"
    wait_for(lambda: "banned" in relay.run("status") and not carried(), 20)
    box.run(f"unban -- {relay_id}")
    box.run(f"relay remove {relay_id}")
    wait_for(lambda: "has removed this relay" in str(troubles(relay.host)), 30)
    relay.run("detach")
    assert json.loads(relay.run("status --json"))["attached_to"] is None
    assert "has been used" in relay.refusal(f"attach {link}")
