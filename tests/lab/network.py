"""One small internet: a router, the box, and clients that load the box's files with stock wg-quick."""

import json
import signal

from tests.lab.hosts import wait_for
from tests.lab.tunnels import STOCK

BOX4, BOX6 = "198.51.100.1", "2001:db8::1"
ROUTER4, ROUTER6 = "198.51.100.254", "2001:db8::254"
# The router also plays these hosts. It has no route to the tunnel's subnet, and none out of the lab.
WEB4, WEB6 = "203.0.113.7", "2001:db8:7::7"
PRIVATE4, PRIVATE6, LINK_LOCAL4 = "192.168.77.7", "fd77:7::7", "169.254.77.7"


class Box:
    def __init__(self, host):
        self.host = host
        self.state = host.directory / "state"
        self.config = host.write("beamd.toml", "")
        self.policy = self.config.with_name("policy.toml")
        host.env |= {"BEAMD_STATE_DIR": str(self.state), "BEAMD_CONFIG": str(self.config)}
        self.process, self.program = None, "beamd"

    def start(self, **env):
        self.process = self.host.spawn(f"{self.program} serve", env)
        self.process.wait_until(lambda: "is ready" in self.process.log)

    def stop(self):
        assert self.process.stop() == 0, self.process.log

    def kill(self):
        self.process.stop(signal.SIGKILL)

    def run(self, arguments):
        return self.host.run(f"beamd {arguments}")

    def set_policy(self, text):
        self.policy.write_text(text)
        self.run("reload")

    def refusal(self, arguments, **env):
        """The message of a command that must fail with one line and no traceback."""
        command = f"beamd {arguments}" if isinstance(arguments, str) else ["beamd", *arguments]
        return one_line_failure(self.host.attempt(command, env=env))

    def devices(self):
        return {device["name"]: device for device in json.loads(self.run("device list --json"))}

    def addresses(self, link="beam0"):
        """The box's own IPv4 and IPv6 addresses in the tunnel."""
        [shown] = json.loads(self.host.run(f"ip -json address show {link} scope global"))
        return [address["local"] for address in shown["addr_info"] if address]

    def sql(self, query):
        return self.host.run(["sqlite3", "-cmd", ".timeout 3000", self.state / "beamd.db", query]).strip()


def one_line_failure(result):
    assert (result.returncode, result.stdout) == (1, ""), result.stderr
    [line] = result.stderr.splitlines()
    return line


def troubles(host, **env):
    """The problems that `beamd doctor` finds, by check."""
    result = host.attempt("beamd doctor --json", env=env)
    found = {each["check"]: each for each in json.loads(result.stdout) if each["level"] == "problem"}
    assert (result.returncode, result.stderr) == (bool(found), "")
    return found


class Client:
    def __init__(self, host, outer):
        self.host, self.outer = host, outer
        host.env["WG_QUICK_USERSPACE_IMPLEMENTATION"] = STOCK

    def load(self, file):
        self.file = file
        # Where the kernel has WireGuard, wg-quick would use that in place of the program under test.
        self.host.write("bin/ip", HIDE_KERNEL_WIREGUARD).chmod(0o755)
        self.host.run("cp /usr/bin/wg-quick bin/")
        self.host.run(["bin/wg-quick", "up", self.host.write("wg0.conf", file)])
        [shown] = json.loads(self.host.run("ip -json address show wg0 scope global"))
        self.address, self.address6, *_ = [*(each["local"] for each in shown["addr_info"] if each), None]
        return self


HIDE_KERNEL_WIREGUARD = """#!/bin/sh
case "$*" in "link add "*"wg0 type wireguard") exec "$WG_QUICK_USERSPACE_IMPLEMENTATION" wg0;; esac
exec /bin/ip "$@"
"""


class Network:
    def __init__(self, lab):
        self.lab = lab
        self.router = lab.host("router")
        self.router.run("ip link add switch type bridge")
        self.router.add_addresses("switch", f"{ROUTER4}/24", f"{ROUTER6}/64")
        self.router.add_addresses("lo", WEB4, WEB6, PRIVATE4, PRIVATE6, LINK_LOCAL4)
        self._numbers = iter(range(10, 200))
        self.box = Box(self.attach("box", 1))

    def attach(self, name, number, root=None):
        host = self.lab.host(name, root)
        self.router.run(f"ip link set {self.lab.wire(host, 'eth0', self.router)} master switch")
        host.add_addresses("eth0", f"198.51.100.{number}/24", f"2001:db8::{number}/64")
        host.run(f"ip route add default via {ROUTER4}")
        host.run(f"ip route add default via {ROUTER6}")
        return host

    def client(self, name):
        number = next(self._numbers)
        return Client(self.attach(name, number), f"198.51.100.{number}")

    def join(self, name, options=""):
        """Add a device, and connect a new host with its file."""
        client = self.client(name).load(self.box.run(f"device add {name} {options}"))
        wait_for(lambda: self.box.host.pings(client.address))  # which no policy forbids
        return client
