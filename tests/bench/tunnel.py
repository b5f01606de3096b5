"""Measures beam-wireguard against wireguard-go, and then the daemon's memory and idle CPU.

Each round runs every program in turn, the same one at both ends of one veth pair, so that a change
in the machine's speed falls on all of them.
"""

import argparse
import json
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from tests.lab.hosts import Lab
from tests.lab.network import Network
from tests.lab.tunnels import BEAM, STOCK, make_ends


def gigabits(client, server, address, seconds, *options):
    listener = server.spawn(["iperf3", "--server", "--one-off", "--forceflush"])
    listener.wait_until(lambda: "listening" in listener.log)
    report = client.run(
        ["iperf3", "--json", "--omit=1", f"--time={seconds}", f"--client={address}", *options],
        seconds=seconds + 60,
    )
    listener.wait(10)
    return json.loads(report)["end"]["sum_received"]["bits_per_second"] / 1e9


def measure_tunnel(program, seconds):
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        one, other = make_ends(lab, program, program)
        one.dial(other)
        assert one.host.pings(other.inner4, 8)
        pings = one.host.run(f"ping -n -c200 -i0.005 {other.inner4}")
        round_trip = statistics.median(map(float, re.findall(r"time=([\d.]+)", pings)))
        speed = gigabits(one.host, other.host, other.inner4, seconds)
        return speed, round_trip, max(end.process.peak_mebibytes() for end in (one, other))


def measure_daemon(seconds, idle_seconds):
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        network = Network(lab)
        box, client = network.box, network.client("client")
        box.start()
        client.host.env["WG_QUICK_USERSPACE_IMPLEMENTATION"] = BEAM
        client.load(box.run("device add client"))
        speeds = [
            gigabits(client.host, box.host, box.addresses()[0], seconds, *options)
            for options in ([], ["--reverse"])
        ]
        before = box.process.cpu_seconds()
        time.sleep(idle_seconds)
        idle = (box.process.cpu_seconds() - before) / idle_seconds
        print(f"\nbeamd serve, one client: {speeds[0]:.2f} Gbit/s in, {speeds[1]:.2f} Gbit/s out")
        print(
            f"peak memory {box.process.peak_mebibytes():.0f} MiB; idle CPU {idle:.3%} over {idle_seconds} s"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("wireguard_go", nargs="*", help=f"binaries to compare, beside {STOCK}")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=4, help="of each TCP stream")
    parser.add_argument("--idle-seconds", type=int, default=30)
    for others in (
        "--packets",
        "--devices",
        "--peers",
    ):  # `make bench` gives every benchmark the same options
        parser.add_argument(others, help=argparse.SUPPRESS)
    options = parser.parse_args()

    names = {BEAM: BEAM}
    for path in (*options.wireguard_go, STOCK):
        version = subprocess.run([path, "--version"], capture_output=True, text=True, check=True).stdout
        names[str(Path(path).resolve())] = version.splitlines()[0]
    rounds = [
        {program: measure_tunnel(program, options.seconds) for program in names}
        for _ in range(options.rounds)
    ]

    print(f"Medians of {options.rounds} rounds. Ratios are beam-wireguard's figure over the row's.")
    print(f"{'':28}{'Gbit/s':>8}{'range':>12}{'ratio':>7}{'ping ms':>10}{'ratio':>7}{'peak MiB':>10}")
    columns = {program: list(zip(*(each[program] for each in rounds), strict=True)) for program in names}
    our_speed, our_ping, _ = map(statistics.median, columns[BEAM])
    for program, name in names.items():
        speed, ping, memory = map(statistics.median, columns[program])
        spread = f"{min(columns[program][0]):.2f}-{max(columns[program][0]):.2f}"
        print(
            f"{name:28}{speed:8.2f}{spread:>12}{our_speed / speed:7.2f}"
            f"{ping:10.3f}{our_ping / ping:7.2f}{memory:10.0f}"
        )
    measure_daemon(options.seconds, options.idle_seconds)


if __name__ == "__main__":
    main()
