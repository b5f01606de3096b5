"""Hosts that run `beam`."""

import json
import shlex
import textwrap

from tests.lab.hosts import wait_for
from tests.lab.network import one_line_failure


def altered(statements, entry="beamd.cli._beam import main"):
    """A command that runs those statements, and then the program."""
    return shlex.join(["python", "-c", f"{textwrap.dedent(statements)}\nfrom {entry} as main; main()"])


class Machine:
    def __init__(self, host):
        self.host, self.process, self.program = host, None, "beam"
        self.state = host.directory / "beam"
        host.env["BEAM_STATE_DIR"] = str(self.state)

    def run(self, arguments, **options):
        return self.host.run(f"beam {arguments}", **options)

    def refusal(self, arguments):
        return one_line_failure(self.host.attempt(f"beam {arguments}"))

    def join(self, link, options=""):
        self.run(f"join {link.strip()} --name {self.host.name} {options}")
        return self

    def start(self, options="", **env):
        self.process = self.host.spawn(f"{self.program} up {options}", env)
        self.process.wait_until(lambda: " is up on " in self.process.log)
        return self

    def up(self, options="", **env):
        status = self.start(options, **env).wait_for(lambda status: status["state"] == "connected")
        self.address, self.address6 = status["address"], status["address6"]
        return self

    def restart_altered(self, statements):
        self.run("down")
        self.program = altered(statements)
        return self.up()

    def status(self):
        return json.loads(self.run("status --json"))

    def wait_for(self, condition, seconds=30):
        """The first status that meets the condition."""
        try:
            return wait_for(lambda: condition(status := self.status()) and status, seconds)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.status()}\n{self.process.log}") from None

    def peers(self):
        return [peer["name"] for peer in self.status()["peers"]]

    def path_to(self, name, status=None):
        """Its entry in the status, if a path to it works."""
        status = status or self.status()
        entry = next((each for each in (*status["peers"], status["box_path"]) if each["name"] == name), None)
        return entry if entry and entry["round_trip_ms"] is not None else None

    def wait_for_path(self, name, path, seconds=30, reason=""):
        def has_it(status):
            return (
                (entry := self.path_to(name, status)) and entry["path"] == path and reason in entry["reason"]
            )

        self.wait_for(has_it, seconds)

    def resolves(self, name):
        return self.host.attempt(f"getent ahostsv4 {name}").stdout.partition(" ")[0]


def host_state(host):
    """All that `beam` may change on a machine."""
    script = (
        "ip -brief address show scope global; ip rule; ip -6 rule; ip route show table all | grep -v fe80;"
        " nft list ruleset; cat /etc/resolv.conf; ls /run/wireguard/;"
        " grep -r . /proc/sys/net/ipv[46]/conf/all/ /proc/sys/net/ipv[46]/conf/eth0/"
    )
    return sorted(host.attempt(["sh", "-c", script]).stdout.splitlines())


def add_machine(network, name, invite_options="", join_options=""):
    """A new host that has joined, and is connected."""
    link = network.box.run(f"invite create {invite_options}")
    return Machine(network.client(name).host).join(link, join_options).up()
