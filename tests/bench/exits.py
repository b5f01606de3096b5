"""Times the admission of a large cohort, and a seat's tunnel with and without forwarders."""

import argparse
import contextlib
import json
import resource
import socket
import statistics
import tempfile
import time
from pathlib import Path

from beamd.wire._seat_datagrams import knock, welcome
from tests.bench.epochs import KeptConnection
from tests.bench.tunnel import gigabits
from tests.lab.api import start
from tests.lab.hosts import Lab, wait_for
from tests.lab.network import WEB4, Network
from tests.lab.seats import OWN_EXIT, SMALL, Peer, Rider, attach_node, exit_passes, stamp
from tests.lab.tokens import EXEMPT

LIFTED = "exit.seat_mbps = 1000000\n"


def match(connection, peer):
    body = json.dumps({"peer_id": peer.id, "at": stamp()})
    connection.request("POST", "/api/v1/match", body, {"Authorization": f"Bearer {peer.token}"})


def admit_once(api, peers):
    """Seconds from the last peer's match until all have their event, the exit has taken every token, and
    each has also fetched its answer with another match."""
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(peer.events()) for peer in peers]
        connections = [stack.enter_context(contextlib.closing(KeptConnection(api))) for _ in range(250)]
        for first in range(1, len(peers), len(connections)):
            turn = list(zip(connections, peers[first:], strict=False))
            for each in turn:
                match(*each)
            for connection, _ in turn:
                assert json.load(connection.getresponse())["code"] == "admission.insufficient_cohort"

        began, connection = time.monotonic(), stack.enter_context(contextlib.closing(KeptConnection(api)))
        match(connection, peers[0])
        assignments = [each.receive()["assignment"]["SingleHop"] for each in sockets]
        pushed, _ = time.monotonic(), connection.getresponse().read()
        for number, assignment in enumerate(assignments):
            with api.host.socket("127.0.0.1", socket.SOCK_DGRAM) as udp:
                udp.bind((f"127.1.{number // 250}.{number % 250 + 1}", 0))
                token = bytes(assignment["session_token"])
                udp.sendto(knock(bytes(assignment["tunnel"]["door_key"]), token), ("127.0.0.1", 51821))
                assert udp.recv(100) == welcome(token)
        seated = time.monotonic()
        for peer in peers:
            match(connection, peer)
            assert json.load(connection.getresponse())["SingleHop"]["size"] == len(peers)
        times = pushed - began, seated - began, time.monotonic() - began
    for peer in peers:
        assert peer.call("disconnect", reason="").status == 200
    return times


def measure_admission(network, count, rounds):
    api = start(network, OWN_EXIT + f"cohort.floor = {count}\ntokens.exit_quota = {count}\n")
    wait_for(lambda: api.get("/api/v1/exits").body["exits"])
    device, root_key = api.device("laptop"), Peer(api).root_key
    peers = [Peer(api, root_key) for _ in range(count)]
    passes = [
        each for done in range(0, count, 100) for each in exit_passes(api, device, min(100, count - done))
    ]
    for peer, held in zip(peers, passes, strict=True):
        assert peer.register(exit_pass=held).status == 200
    results = zip(*(admit_once(api, peers) for _ in range(rounds)), strict=True)
    print(f"\n{count} waiting peers, from the last one's match. Seconds, over {rounds} rounds.")
    for name, times in zip(
        ("all have tokens", "the exit took all", "all matched again"), results, strict=True
    ):
        print(f"{name:20}{statistics.median(times):8.2f}{f'{min(times):.2f}-{max(times):.2f}':>12}")
    print(f"The box's peak memory: {api.box.process.peak_mebibytes():.0f} MiB")


def measure_hops(network, rounds, seconds):
    start(network, EXEMPT + SMALL % 1 + "cohort.rotation_mib = 1000000\n")
    attach_node(network, "far", "exit", LIFTED)
    for number in range(3):
        attach_node(network, f"hop{number}", "forwarder")
    alice, speeds = Rider(network, "alice"), {hops: [] for hops in (1, 2, 3, 4)}
    for _ in range(rounds):
        for hops, figures in speeds.items():
            figures.append(gigabits(alice.ride(f"--hops {hops}").host, network.router, WEB4, seconds))
            alice.rider.stop()
    print(f"\nOne TCP stream from a seat, through an attached exit. Medians of {rounds} rounds.")
    print(f"{'forwarders':12}{'Gbit/s':>8}{'range':>12}{'of none':>9}")
    for hops, figures in speeds.items():
        speed, spread = statistics.median(figures), f"{min(figures):.2f}-{max(figures):.2f}"
        print(f"{hops - 1:<12}{speed:8.2f}{spread:>12}{speed / statistics.median(speeds[1]):9.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=4, help="of each TCP stream")
    parser.add_argument("--peers", type=int, default=1000)
    options, _ = parser.parse_known_args()  # `make bench` gives every benchmark the same options
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    for measure, *arguments in (
        (measure_admission, options.peers, options.rounds),
        (measure_hops, options.rounds, options.seconds),
    ):
        with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
            measure(Network(lab), *arguments)


if __name__ == "__main__":
    main()
