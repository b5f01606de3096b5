"""Keeps the box busy with everything that comes and goes, and fails unless it ends as it began."""

import argparse
import json
import os
import re
import sys
import time
from pathlib import Path

from tests.bench.scale import invites
from tests.bench.tunnel import fresh_lab
from tests.lab.api import start
from tests.lab.browser import admin_of
from tests.lab.crowd import Crowd
from tests.lab.epochs import report
from tests.lab.hosts import wait_for
from tests.lab.machines import Machine, add_machine
from tests.lab.network import WEB4, Network
from tests.lab.seats import OWN_EXIT, SMALL, Rider
from tests.lab.tokens import tokens, verify
from tests.lab.traffic import exchange_files

SETTINGS = OWN_EXIT + SMALL % 1 + 'epoch.seconds = 5\ntokens.sybil = "none"\ntokens.quota = 100000\n'
STAYING, PASSING, WARM_UP_SECONDS, REST_SECONDS = 50, 25, 120, 130
MOST_GROWTH = 1.05
POLICY = '[[allow]]\nsource = "*"\ndestination = ["*", "box", "internet"]\n'
LEDGERS = {"audit_entry", "invite", "nullifier", "revoked_token", "token_key", "sqlite_sequence"}
"""Tables that are meant to grow, each up to its own limit."""
GAUGES = (
    "devices",
    "event_sockets",
    "sessions",
    "relay_sessions",
    "sbrp_connections",
    "seats_live",
    "seats_waiting",
)


class Soak:
    def __init__(self, network, api, crowd):
        self.network, self.api, self.box, self.crowd = network, api, api.box, crowd
        self.box.set_policy(POLICY)
        self.nas, self.phone = add_machine(network, "nas"), network.join("phone", "--full-tunnel")
        self.laptop, self.rider = Machine(network.client("laptop").host), Rider(network, "rider")
        self.admin, self.rounds = admin_of(api), 0
        for link in invites(api, STAYING):
            crowd.new().join(link)

    def _force_path(self):
        """Direct, relayed and by WebSocket, in turn."""
        block = ("udp dport 9", "ip daddr != 198.51.100.1 meta l4proto udp", "meta l4proto udp")[
            self.rounds % 3
        ]
        chain = f"chain out {{ type filter hook output priority 0; oif eth0 {block} drop; }}"
        self.laptop.host.run(
            "nft -f -", stdin=f"table inet soak; delete table inet soak\ntable inet soak {{ {chain}; }}"
        )

    def turn(self):
        api, box, self.rounds = self.api, self.box, self.rounds + 1
        passing = [self.crowd.new() for _ in range(PASSING)]
        for member, link in zip(passing, invites(api, PASSING), strict=True):
            member.join(link)
        box.run(f"ban {passing[0].name}")
        box.set_policy(POLICY + f'[[allow]]\nsource = "{passing[1].name}"\ndestination = "nas"\nports = 22\n')
        report(gated := api.device("gated", api.invite("--gated")), "gated", self.rounds % 2)
        assert all(verify(api, each) == 200 for each in tokens(api, 20))
        for page in ("", "live", "devices", "map", "log", "findings"):
            assert self.admin.get(f"/admin/{page}").status == 200

        self._force_path()
        self.laptop.join(api.invite()).up()
        wait_for(lambda: self.laptop.host.pings(self.nas.address, 1), 30)
        exchange_files(self.laptop.host, self.nas.host, self.nas.address, 2)
        wait_for(lambda: self.laptop.resolves("nas") == self.nas.address, 30)
        self.laptop.run("down")
        self.laptop.run("leave")
        exchange_files(self.phone.host, self.network.router, WEB4, 2)
        exchange_files(self.rider.ride("").host, self.network.router, WEB4, 2)
        self.rider.run("down")
        self.rider.rider.wait(10)

        box.run(f"unban {passing[0].name}")
        box.run(f"device remove {passing[0].name}")
        self.crowd.drop(passing[0])
        for member in passing[1:]:
            member.leave()
        assert gated.call("DELETE", "/v1/device").status == 200
        box.set_policy(POLICY)

    def _gauges(self):
        metrics = self.api.admin("GET", "/metrics").body
        return {each: float(re.search(rf"^beamd_{each} (\S+)", metrics, re.M)[1]) for each in GAUGES}

    def state_after(self, seconds):
        box, until = self.box, time.monotonic() + seconds
        while time.monotonic() < until:
            self.turn()
        time.sleep(REST_SECONDS)
        wait_for(lambda: self._gauges()["sbrp_connections"] == 0, 300)  # the NAS keeps its own for a while
        status, gauges = Path(f"/proc/{box.process.pid}/status").read_text(), self._gauges()
        tables = set(box.sql("SELECT name FROM sqlite_schema WHERE type = 'table'").split()) - LEDGERS
        time.sleep(1)
        return {
            "resident MiB": int(re.search(r"VmRSS:\s+(\d+)", status)[1]) / 1024,
            "descriptors": len(os.listdir(f"/proc/{box.process.pid}/fd")),
            "nftables": box.host.run("nft --stateless list ruleset"),
            "routes and rules": box.host.run(["sh", "-c", "ip route show table all; ip rule"]),
            "peers": sorted(box.host.run("wg show beam0 peers").split()),
            "rows": {each: box.sql(f"SELECT count(*) FROM {each}") for each in sorted(tables)},
            "gauges": gauges,
            "problems": json.loads(box.run("status --json"))["problems"],
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    minutes, has_leaked = parser.parse_args().minutes, False
    with fresh_lab() as lab:
        network = Network(lab)
        api, crowd = start(network, SETTINGS + "tokens.exit_quota = 1000\n"), Crowd(network)
        with crowd.host.entered(), crowd:
            soak = Soak(network, api, crowd)
            before, rounds = soak.state_after(min(WARM_UP_SECONDS, minutes * 60)), soak.rounds
            after = soak.state_after(minutes * 60)
        assert "Traceback" not in api.box.process.log
    print(f"{soak.rounds - rounds} rounds in {minutes} minutes, after {rounds} to warm up.")
    for name, was in before.items():
        now = after[name]
        is_back = now <= was * MOST_GROWTH if name == "resident MiB" else now == was
        shown = f"{was:.0f}, then {now:.0f}" if isinstance(was, int | float) else "the same"
        print(f"{name:18}{shown if is_back else f'CHANGED from {was} to {now}'}")
        has_leaked |= not is_back
    sys.exit(has_leaked)


if __name__ == "__main__":
    main()
