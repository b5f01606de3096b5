"""Home routers, and faults on the way through them."""

import json

from tests.lab.hosts import wait_for
from tests.lab.machines import Machine
from tests.lab.network import Box

# As real ones do, it drops what nobody inside asked for, and does not turn a packet back into its LAN.
RULES = """
table ip router {
    set blocked_ports { type inet_service; flags interval; }
    set blocked_hosts { type ipv4_addr; }
    chain input { type filter hook input priority 0; policy drop; }
    chain forward {
        type filter hook forward priority 0; policy drop;
        iifname "lan" oifname "lan" accept
        meta l4proto udp jump faults
        iifname "lan" accept
        ct state established,related accept
    }
    chain faults {
        udp dport @blocked_ports drop
        udp sport @blocked_ports drop
        ct original ip daddr @blocked_hosts drop
    }
    chain out { type nat hook postrouting priority srcnat; oifname "eth0" masquerade %s; }
}
"""


class Nat:
    """Every one has the same LAN behind it. With `random_ports`, each flow gets a port of its own."""

    def __init__(self, network, name, *, random_ports=False):
        self.network, self._numbers = network, iter(range(10, 200))
        outside = network.client(name)
        self.host, self.outer = outside.host, outside.outer
        self.host.run("ip link add lan type bridge")
        self.host.add_addresses("lan", "192.168.1.1/24")
        self.host.run(["sh", "-c", "echo 1 > /proc/sys/net/ipv4/ip_forward"])
        self.host.run("nft -f -", stdin=RULES % ("fully-random" if random_ports else ""))

    def attach(self, name):
        host = self.network.lab.host(name)
        self.host.run(f"ip link set {self.network.lab.wire(host, 'eth0', self.host)} master lan")
        host.add_addresses("eth0", f"192.168.1.{next(self._numbers)}/24")
        host.run("ip route add default via 192.168.1.1")
        return host

    def machine(self, name):
        return Machine(self.attach(name)).join(self.network.box.run("invite create")).up()

    def block_udp(self, *, ports=(), hosts=()):
        """It replaces the blocks before it. `ports` may be ALL."""
        script = "flush set ip router blocked_ports; flush set ip router blocked_hosts;"
        for name, members in (("blocked_ports", ports), ("blocked_hosts", hosts)):
            if members:
                script += f"add element ip router {name} {{ {', '.join(map(str, members))} }};"
        self.host.run(["nft", script])


ALL = ["1-65535"]


def two_homes(network, *, random_ports=False):
    """A machine behind each of two NATs. They know of each other, and have not yet talked."""
    nats = [Nat(network, name, random_ports=random_ports) for name in ("home", "office")]
    laptop, nas = nats[0].machine("laptop"), nats[1].machine("nas")
    laptop.wait_for(lambda status: status["peers"])
    return nats, laptop, nas


def attach(network, name, role, config, listing):
    """Another beamd in that role, once `listing` shows it as healthy."""
    outside = network.client(name)
    satellite = Box(outside.host)
    satellite.config.write_text(config)
    link = network.box.run(f"invite create --role {role}")
    satellite.id = satellite.run(f"attach {link}").split()[6].rstrip(".")
    satellite.outer = outside.outer
    satellite.start()
    wait_for(lambda: listing(network.box)[satellite.id]["status"] == "healthy")
    return satellite


def attach_relay(network, name="relay", config=""):
    return attach(network, name, "relay", config, relays)


def relays(box):
    return {each["relay_id"]: each for each in json.loads(box.run("relay list --json"))}
