"""Measures the engine against wireguard-go: alone, and as the box.

Each round runs every program in turn, so that a change in the machine's speed falls on all of them.
"""

import argparse
import contextlib
import json
import re
import statistics
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from beamd.native._engine import Engine
from tests.lab.hosts import Lab
from tests.lab.network import WEB4, Network
from tests.lab.tunnels import BEAM, STOCK, End, make_ends

CLIENTS, SMALL = 8, 64
MEASURES = {
    "stream": "One TCP stream, Gbit/s",
    "cpu": "CPU seconds of both ends per gigabyte of it",
    "small": f"UDP packets of {SMALL} bytes delivered, thousands a second",
    "ping": "Ping, ms",
    "memory": "Peak MiB",
    "eight": f"{CLIENTS} clients at once through the box, Gbit/s",
    "from stock": "From a stock client through the box, Gbit/s",
    "to stock": "To it, Gbit/s",
}


@contextlib.contextmanager
def fresh_lab():
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        yield lab


def listening(server, port=5201):
    listener = server.spawn(["iperf3", "--server", "--one-off", "--forceflush", f"--port={port}"])
    listener.wait_until(lambda: "listening" in listener.log)
    return listener


def received(client, address, seconds, *options):
    """Bytes a second, after a second's warm-up."""
    command = ["iperf3", "--json", "--omit=1", f"--time={seconds}", f"--client={address}", *options]
    return json.loads(client.run(command, seconds=seconds + 60))["end"]["sum_received"]["bits_per_second"] / 8


def gigabits(client, server, address, seconds, *options):
    listener = listening(server)
    rate = received(client, address, seconds, *options)
    listener.wait(10)
    return rate * 8 / 1e9


def bytes_in(host, link):
    [shown] = json.loads(host.run(f"ip -json -statistics link show {link}"))
    return shown["stats64"]["rx"]["bytes"]


def measure_tunnel(program, seconds):
    with fresh_lab() as lab:
        ends = one, other = make_ends(lab, program, program)
        one.dial(other)
        assert one.host.pings(other.inner4, 8)
        pings = one.host.run(f"ping -n -c200 -i0.005 {other.inner4}")
        cpu = sum(end.process.cpu_seconds() for end in ends)
        figures = {"stream": gigabits(one.host, other.host, other.inner4, seconds)}
        cpu = sum(end.process.cpu_seconds() for end in ends) - cpu
        figures["cpu"] = cpu / (bytes_in(other.host, "wg0") / 1e9)
        figures["memory"] = max(end.process.peak_mebibytes() for end in ends)
        figures["ping"] = statistics.median(map(float, re.findall(r"time=([\d.]+)", pings)))
        flood = "--udp", f"--length={SMALL}", "--bitrate=0"
        figures["small"] = gigabits(one.host, other.host, other.inner4, seconds, *flood) * 1e6 / 8 / SMALL
        return figures


def through_beamd(network, programs):
    network.box.start()
    for number, program in enumerate(programs):
        client = network.client(f"client{number}")
        client.host.env["WG_QUICK_USERSPACE_IMPLEMENTATION"] = program
        yield client.load(network.box.run(f"device add client{number} --full-tunnel")).host


def through_hub(network, hub_program, programs):
    """wireguard-go as the box, with the least NAT that does the job, and clients set up alike."""
    box = network.box.host
    box.run("ip address flush dev eth0 scope global")
    hub = End(box, 1, hub_program)
    box.run("ip route replace default via 198.51.100.254")
    box.run("sysctl -q net.ipv4.ip_forward=1")
    box.run(
        [
            "nft",
            "table ip nat { chain out { type nat hook postrouting priority 100; oif eth0 masquerade; }; }",
        ]
    )
    for number, program in enumerate(programs):
        client, key = network.client(f"client{number}"), box.run("wg genkey").strip()
        client.host.env["WG_QUICK_USERSPACE_IMPLEMENTATION"] = program
        address = f"10.77.0.{number + 2}"
        hub.set(f"peer {box.run('wg pubkey', stdin=key).strip()} allowed-ips {address}")
        yield client.load(
            f"[Interface]\nPrivateKey = {key}\nAddress = {address}\nMTU = 1280\n[Peer]\n"
            f"PublicKey = {hub.public_key}\nEndpoint = {hub.outer4}:51820\nAllowedIPs = 0.0.0.0/0\n"
        ).host


def measure_box(program, stock, seconds):
    """Clients run the box's own program, but for the one stock client."""
    with fresh_lab() as lab:
        network, programs = Network(lab), [stock, *[program] * CLIENTS]
        phone, *clients = (
            through_beamd(network, programs) if program == BEAM else through_hub(network, program, programs)
        )
        assert all(each.pings(WEB4, 8) for each in (phone, *clients))
        figures = {
            "from stock": gigabits(phone, network.router, WEB4, seconds),
            "to stock": gigabits(phone, network.router, WEB4, seconds, "--reverse"),
        }
        for number in range(CLIENTS):
            listening(network.router, 5300 + number)
        with ThreadPoolExecutor(CLIENTS) as pool:
            rates = pool.map(
                lambda at: received(clients[at], WEB4, seconds, f"--port={5300 + at}"), range(CLIENTS)
            )
        return figures | {"eight": sum(rates) * 8 / 1e9}


def measure_idle(seconds, idle_seconds):
    with fresh_lab() as lab:
        network = Network(lab)
        [client] = through_beamd(network, [BEAM])
        box = network.box.process
        for options in ([], ["--reverse"]):
            gigabits(client, network.router, WEB4, seconds, *options)
        before = box.cpu_seconds()
        time.sleep(idle_seconds)
        idle = (box.cpu_seconds() - before) / idle_seconds
        print(f"\nbeamd serve, one client: peak {box.peak_mebibytes():.0f} MiB; idle CPU {idle:.3%}")


def summary(figures):
    return f"{statistics.median(figures):.2f} ({min(figures):.2f} to {max(figures):.2f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wireguard-go", nargs="*", default=[], help=f"binaries to compare, beside {STOCK}")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=4, help="of each stream")
    parser.add_argument("--idle-seconds", type=int, default=30)
    options, _ = parser.parse_known_args()  # `make bench` gives every benchmark the same options

    names = {BEAM: f"beamd, on {Engine(False).cipher_library()}"}
    for path in (*options.wireguard_go, STOCK):
        version = subprocess.run([path, "--version"], capture_output=True, text=True, check=True).stdout
        names[str(Path(path).resolve())] = version.splitlines()[0]
    rival, results = list(names)[1], {}
    for _ in range(options.rounds):
        turns = [(program, measure_tunnel(program, options.seconds)) for program in names]
        turns += [(program, measure_box(program, rival, options.seconds)) for program in (BEAM, rival)]
        for program, figures in turns:
            for measure, figure in figures.items():
                results.setdefault(measure, {}).setdefault(program, []).append(figure)

    print(f"Medians of {options.rounds} rounds, with ranges: the figure, and ours over it in each round.")
    for measure, title in MEASURES.items():
        print(title)
        for program, figures in results[measure].items():
            ratios = [ours / theirs for ours, theirs in zip(results[measure][BEAM], figures, strict=True)]
            print(f"  {names[program]:38}{summary(figures):28}{summary(ratios)}")
    measure_idle(options.seconds, options.idle_seconds)


if __name__ == "__main__":
    main()
