"""Times rotations with many gated devices, while datagrams pass through the box's tunnel."""

import argparse
import contextlib
import http.client
import json
import re
import signal
import socket
import statistics
import tempfile
import time
from pathlib import Path

from tests.lab.api import start
from tests.lab.epochs import BY_HAND, Gated, memberships, rotate, signed
from tests.lab.hosts import Lab
from tests.lab.network import Network

PING_SECONDS = 0.002


class KeptConnection(http.client.HTTPConnection):
    """Thousands of calls, without a connection for each."""

    def __init__(self, api):
        super().__init__(*api.server)
        self._api = api

    def connect(self):
        self.sock = self._api.dial()
        self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def call(self, method, path, body=None, headers=None):
        self.request(method, path, body and json.dumps(body), headers or {})
        answer = self.getresponse()
        assert answer.status == 200, answer.read()
        return answer.read().decode()


def report_all(api, users, overall):
    with contextlib.closing(KeptConnection(api)) as connection:
        for name, user in users:
            connection.call("POST", f"/v1/benchmarks/{name}", signed(user.key, name, {"overall": overall}))


@contextlib.contextmanager
def pinging(host, address):
    """Yields a list that, afterwards, holds the number lost and the longest round trip in ms."""
    ping, outcome = host.spawn(f"ping -n -w 60 -i {PING_SECONDS} {address}"), []
    ping.wait_until(lambda: "time=" in ping.log)
    yield outcome
    time.sleep(0.2)
    ping.stop(signal.SIGINT)
    answers = {
        int(number): float(ms) for number, ms in re.findall(r"icmp_seq=(\d+).*time=([\d.]+)", ping.log)
    }
    outcome += max(answers) - len(answers), max(answers.values())


def timed_rotation(api, machine, address):
    with pinging(machine.host, address) as pings:
        began = time.monotonic()
        rotate(api)
        whole = time.monotonic() - began
    with contextlib.closing(KeptConnection(api)) as connection:
        metrics = connection.call("GET", "/metrics", headers={"X-Admin-Key": api.admin_key})
    return float(re.search(r"^beamd_epoch_rotation_seconds (\S+)", metrics, re.M)[1]), whole, *pings


def timed_pause(machine, address):
    with pinging(machine.host, address) as pings:
        time.sleep(0.5)
    return 0, 0, *pings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--devices", type=int, default=5000)
    options, _ = parser.parse_known_args()  # `make bench` gives every benchmark the same options
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        network = Network(lab)
        api = start(network, BY_HAND + "epoch.max_benchmark_age = 3600\n")
        link, address = api.invite(f"--gated --uses {options.devices}"), api.box.addresses()[0]
        users = [
            (f"node-{number}", api.device(f"node-{number}", link)) for number in range(1, options.devices)
        ]
        machine = Gated(network.client("machine").host, link)
        machine.run("attest scores.json")
        report_all(api, users, 1)
        rotate(api)
        machine.up()
        cases = {"a tenth": len(users) // 10, "all": len(users)}
        results = {}
        for _ in range(options.rounds):
            results.setdefault("no rotation", []).append(timed_pause(machine, address))
            results.setdefault("no verdict changes", []).append(timed_rotation(api, machine, address))
            for case in ("a tenth", "all"):
                for overall, word in ((0, "denied"), (1, "readmitted")):
                    report_all(api, users[: cases[case]], overall)
                    results.setdefault(f"{case} {word}", []).append(timed_rotation(api, machine, address))
                    assert list(memberships(api).values()).count("DENIED") == cases[case] * (not overall)
        print(
            f"\nOne rotation with {options.devices} gated devices, in s. Medians of {options.rounds} rounds."
        )
        print(f"{'':20}{'in force':>12}{'on record':>14}{'slowest':>9}{'pings lost':>12}{'longest ping':>14}")
        for case, rounds in results.items():
            in_force, whole, lost, longest = zip(*rounds, strict=True)
            print(
                f"{case:20}{statistics.median(in_force):12.3f}{statistics.median(whole):14.3f}"
                f"{max(whole):9.3f}{sum(lost):12}{statistics.median(longest):11.1f} ms"
            )
        print(f"The box's peak memory: {api.box.process.peak_mebibytes():.0f} MiB")


if __name__ == "__main__":
    main()
