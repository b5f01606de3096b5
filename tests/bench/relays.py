"""Measures a tunnel by each path, and the UDP relay against coturn. Each round runs every case in turn."""

import argparse
import ctypes
import os
import socket
import statistics
import struct
import subprocess
import tempfile
from pathlib import Path

from tests.bench.tunnel import gigabits
from tests.lab.api import Api
from tests.lab.hosts import Lab, wait_for
from tests.lab.leases import bound_pair, forward
from tests.lab.machines import add_machine
from tests.lab.network import Network

SETTINGS = 'limits.exempt = ["127.0.0.1"]\nrelay.soft_mbps = 1000000\nrelay.hard_mbps = 1000000\n'
PAYLOAD = 1200
RELAY, LOAD = "192.0.2.1", "192.0.2.2"
TURN_PORT, STUN_COOKIE, CHANNEL = 3478, 0x2112A442, 0x4000


def measure_paths(network, rounds, seconds):
    one, other = add_machine(network, "one"), add_machine(network, "other")
    allowed = {"direct": "1-65535", "relay": "4000, 51820", "websocket": "51820"}
    speeds = {path: [] for path in allowed}
    for _ in range(rounds):
        for path, ports in allowed.items():
            rule = f'oifname "eth0" udp dport != {{ {ports} }} drop'
            table = f"table inet bench {{ chain out {{ type filter hook output priority 0; {rule}; }}; }}"
            one.host.run(["nft", f"add table inet bench; delete table inet bench; {table}"])
            one.run("ping other --count 1")
            one.wait_for_path("other", path, 60)
            other.wait_for_path("one", path, 60)
            speeds[path].append(gigabits(one.host, other.host, other.address, seconds))
            assert one.path_to("other")["path"] == path
    print(f"\nOne TCP stream between two beam machines. Medians of {rounds} rounds.")
    print(f"{'':12}{'Gbit/s':>8}{'range':>12}{'of direct':>11}")
    for path, figures in speeds.items():
        speed, spread = statistics.median(figures), f"{min(figures):.2f}-{max(figures):.2f}"
        print(f"{path:12}{speed:8.2f}{spread:>12}{speed / statistics.median(speeds['direct']):11.0%}")
    for machine in (one, other):
        machine.run("down")


def turn_request(udp, method, *attributes):
    body = b"".join(struct.pack(">HH", kind, len(value)) + value for kind, value in attributes)
    udp.send(struct.pack(">HHI", method, len(body), STUN_COOKIE) + os.urandom(12) + body)
    assert int.from_bytes(udp.recv(2000)[:2]) == method | 0x100, "coturn refused"


def turn_flow(host, address):
    """A channel, which is TURN's cheapest form."""
    sender, receiver = (host.socket(address, socket.SOCK_DGRAM, 2) for _ in range(2))
    sender.connect((RELAY, TURN_PORT))
    receiver.bind((address, 0))
    port, ip = receiver.getsockname()[1] ^ STUN_COOKIE >> 16, int.from_bytes(socket.inet_aton(address))
    turn_request(sender, 0x003, (0x19, bytes([socket.IPPROTO_UDP, 0, 0, 0])))
    peer = struct.pack(">xBHI", 1, port, ip ^ STUN_COOKIE)
    turn_request(sender, 0x009, (0x0C, struct.pack(">Hxx", CHANNEL)), (0x12, peer))
    return sender, receiver, struct.pack(">HH", CHANNEL, PAYLOAD) + bytes(PAYLOAD)


def leased_flow(host, client, server):
    session = client.call("POST", "/v1/connect", {"server_id": server.id}).data["session_id"]
    request = {"client_id": client.id, "server_id": server.id, "session_id": session}
    ends = bound_pair(
        host, (RELAY, 4000), client, server, client.call("POST", "/v1/leases/request", request).data
    )
    return ends[0].socket, ends[1].socket, forward(session, 0, bytes(PAYLOAD))


def packets_per_cpu_second(pump, process, flows, number_at, packets):
    senders, receivers, datagrams = zip(*flows, strict=True)
    descriptors = [
        (ctypes.c_int * len(flows))(*(each.fileno() for each in ends)) for ends in (senders, receivers)
    ]
    buffer, before = ctypes.create_string_buffer(b"".join(datagrams)), process.cpu_seconds()
    arrived = pump(*descriptors, len(flows), buffer, len(datagrams[0]), number_at, ctypes.c_long(packets))
    spent = process.cpu_seconds() - before
    assert arrived > 0.95 * packets, f"only {arrived} of {packets} arrived"
    return arrived / spent


def measure_forwarding(network, turnserver, rounds, packets):
    box, load, library = network.box, network.lab.host("load"), network.lab.directory / "load.so"
    # A wire of its own: the kernel would charge a switch's work to the relay that sent through it.
    box.host.add_addresses(network.lab.wire(load, "eth0", box.host), f"{RELAY}/24")
    load.add_addresses("eth0", f"{LOAD}/24")
    subprocess.run(
        ["gcc", "-O2", "-shared", "-fPIC", "-o", library, Path(__file__).with_name("load.c")], check=True
    )
    pump, api = ctypes.CDLL(library).pump, Api(box)
    pump.restype = ctypes.c_long
    client, servers = api.device("client"), [api.device(f"server-{number}") for number in range(4)]
    options = f"-n --no-auth --no-tcp --no-tls --no-dtls --no-cli -L {RELAY} -E {RELAY}"
    coturn = box.host.spawn(f"{turnserver} {options} -l stdout --pidfile pid -b db")
    wait_for(lambda: f":{TURN_PORT} " in box.host.run("ss -uln"))

    print(f"\nRelayed datagrams of {PAYLOAD} bytes per CPU second of the relay. Medians of {rounds} rounds.")
    print(f"{'sessions':12}{'beamd':>10}{'coturn':>10}{'ratio':>7}{'range':>12}")
    kept = []  # coturn would refuse a port that it has seen before
    for count in (1, 8, 32):
        ours, theirs = [], []
        for _ in range(rounds):
            flows = [leased_flow(load, client, servers[number % 4]) for number in range(count)]
            ours.append(packets_per_cpu_second(pump, box.process, flows, 20, packets))
            kept += (flows := [turn_flow(load, LOAD) for _ in range(count)])
            theirs.append(packets_per_cpu_second(pump, coturn, flows, 0, packets))
        ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
        one, other, spread = (
            statistics.median(ours),
            statistics.median(theirs),
            f"{min(ratios):.2f}-{max(ratios):.2f}",
        )
        print(f"{count:<12}{one:10.0f}{other:10.0f}{one / other:7.2f}{spread:>12}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("turnserver", help="coturn's program")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=4, help="of each TCP stream")
    parser.add_argument("--packets", type=int, default=300_000, help="of each run through a relay")
    options, _ = parser.parse_known_args()  # `make bench` gives every benchmark the same options
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        network = Network(lab)
        network.box.config.write_text(SETTINGS)
        network.box.start()
        measure_paths(network, options.rounds, options.seconds)
        measure_forwarding(network, Path(options.turnserver).resolve(), options.rounds, options.packets)
        print(f"\nThe box's peak memory: {network.box.process.peak_mebibytes():.0f} MiB")


if __name__ == "__main__":
    main()
