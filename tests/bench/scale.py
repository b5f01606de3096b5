"""Measures the box with many connected machines, many configured peers, and a saturated HTTPS port."""

import argparse
import operator
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.bench.epochs import pinging
from tests.bench.tunnel import fresh_lab, gigabits, through_beamd
from tests.lab.api import Api
from tests.lab.browser import admin_of
from tests.lab.crowd import Crowd, Simulated
from tests.lab.floods import flooder
from tests.lab.hosts import wait_for
from tests.lab.network import WEB4, Network
from tests.lab.tunnels import BEAM, key_pair

JOINS, BANS, USES = 200, 5, 100
PAGES = "", "devices", "devices?q=49", "map", "members", "log"


def timed(work, *arguments):
    began = time.monotonic()
    work(*arguments)
    return time.monotonic() - began


def ticks():
    """All of this machine's CPU time so far, and that which its hypervisor gave to others."""
    counts = [int(each) for each in Path("/proc/stat").read_text().split()[1:9]]
    return sum(counts), counts[7]


def invites(api, count):
    return [link for _ in range(0, count, USES) for link in [api.invite(f"--uses {USES}")] * USES][:count]


def time_joins(api, crowd):
    """One after another. Afterwards they leave, so that the crowd is as it was."""
    members = [crowd.new() for _ in range(JOINS)]
    times = []
    for member, link in zip(members, invites(api, JOINS), strict=True):
        times.append(timed(member.join, link))
        assert member.peers == len(crowd.members) - 1
    time.sleep(5)
    with ThreadPoolExecutor(20) as pool:
        list(pool.map(Simulated.leave, members))
    return statistics.median(times), statistics.quantiles(times, n=100)[-1], max(times)


def time_ban(api, crowd):
    time.sleep(2)
    victim, began = crowd.members[-1], time.monotonic()
    assert (
        api.admin("POST", "/v1/admin/bans", {"target_type": "device", "target_id": victim.name}).status == 201
    )
    crowd.drop(victim)
    time.sleep(1.5)
    wait_for(lambda: all(victim.name in each.gone for each in crowd.members), 60)
    return max(each.gone[victim.name] for each in crowd.members) - began


def time_restart(api, crowd):
    began = time.monotonic()
    api.box.stop()
    stopped = time.monotonic()
    api.box.start()
    wait_for(lambda: all(min(each.mapped_at, each.tunnel.heard) > stopped for each in crowd.members), 600)
    return time.monotonic() - began


def measure_crowd(size):
    with fresh_lab() as lab:
        network = Network(lab)
        api, crowd = Api(network.box), Crowd(network)
        api.box.start()
        with crowd.host.entered(), crowd:
            with ThreadPoolExecutor(4) as pool:
                members = [crowd.new() for _ in range(size)]
                list(pool.map(lambda member, link: member.join(link), members, invites(api, size)))
            time.sleep(5)
            began, joins = ticks(), time_joins(api, crowd)
            bans = [time_ban(api, crowd) for _ in range(BANS)]
            cpu = api.box.process.cpu_seconds()
            time.sleep(25)
            cpu, before = (api.box.process.cpu_seconds() - cpu) / 25, api.box.process.peak_mebibytes()
            restart = time_restart(api, crowd)
            passed, stolen = map(operator.sub, ticks(), began)
            print(f"\n{size} connected machines, with {stolen / passed:.0%} of the CPU time stolen")
            print(
                "  A join, ms: median {:.0f}, p99 {:.0f}, slowest {:.0f}".format(
                    *(each * 1000 for each in joins)
                )
            )
            print(f"  A ban reaches all, s: median {statistics.median(bans):.2f}, slowest {max(bans):.2f}")
            print(f"  All are back after a restart in {restart:.0f} s; CPU at rest {cpu:.1%}")
            print(f"  Peak MiB: {before:.0f} before restart, {api.box.process.peak_mebibytes():.0f} after")


def with_peers(lab, count):
    """A box with that many peers, of which one is connected."""
    network = Network(lab)
    peers = (
        f"[Peer]\nPublicKey = {key_pair()[1]}\nAllowedIPs = 10.44.{1 + number // 250}.{1 + number % 250}/32\n"
        for number in range(count - 1)
    )
    own = f"[Interface]\nPrivateKey = {key_pair()[0]}\nAddress = 10.44.0.1/16\nListenPort = 51820\n"
    network.box.start()
    network.box.run(f"import {network.box.host.write('wg0.conf', own + ''.join(peers))}")
    network.box.stop()
    [client] = through_beamd(network, [BEAM])
    assert (client.pings(WEB4, 8), len(network.box.devices())) == (True, count)
    return network, client


def measure_peers(count, rounds, seconds, idle_seconds):
    with fresh_lab() as one_lab, fresh_lab() as other_lab:
        boxes = (_, _), (network, _) = with_peers(one_lab, 1), with_peers(other_lab, count)
        speeds = [
            [gigabits(client, each.router, WEB4, seconds) for each, client in boxes] for _ in range(rounds)
        ]
        one, many = map(statistics.median, zip(*speeds, strict=True))
        cpu = network.box.process.cpu_seconds()
        time.sleep(idle_seconds)
        cpu = (network.box.process.cpu_seconds() - cpu) / idle_seconds
        print(f"\n{count} configured peers: {many:.2f} Gbit/s, against {one:.2f} with one: {many / one:.0%}")
        print(f"  Idle CPU {cpu:.2%}; peak {network.box.process.peak_mebibytes():.0f} MiB")
        admin = admin_of(Api(network.box))
        pages = (statistics.median(timed(admin.get, f"/admin/{page}") for _ in range(7)) for page in PAGES)
        print(
            "  Console, ms:",
            ", ".join(f"/{page} {took * 1000:.0f}" for page, took in zip(PAGES, pages, strict=True)),
        )


def measure_saturation(rounds, seconds):
    with fresh_lab() as lab:
        network = Network(lab)
        [client], flood, results = through_beamd(network, [BEAM]), flooder(network), []
        for _ in range(rounds):
            alone, process = gigabits(client, network.router, WEB4, seconds), flood("requests", seconds + 30)
            time.sleep(3)
            with pinging(client, WEB4) as pings:
                time.sleep(2)
            results.append((alone, gigabits(client, network.router, WEB4, seconds), *pings))
            process.stop()
            time.sleep(2)
        alone, beside, lost, longest = zip(*results, strict=True)
        alone, beside = statistics.median(alone), statistics.median(beside)
        print(
            f"\nWith the HTTPS port saturated: {beside:.2f} Gbit/s, against {alone:.2f}: {beside / alone:.0%}"
        )
        print(f"  {sum(lost)} pings lost; the longest took {max(longest):.0f} ms")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--machines", type=int, nargs="*", default=[200, 2000])
    parser.add_argument("--devices", type=int, default=5000)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seconds", type=int, default=4, help="of each TCP stream")
    parser.add_argument("--idle-seconds", type=int, default=30)
    options, _ = parser.parse_known_args()  # `make bench` gives every benchmark the same options
    for size in options.machines:
        measure_crowd(size)
    measure_peers(options.devices, options.rounds, options.seconds, options.idle_seconds)
    measure_saturation(min(options.rounds, 3), options.seconds)


if __name__ == "__main__":
    main()
