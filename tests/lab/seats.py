"""A BiBEAM peer written from the manual, exits and forwarders to attach, and machines that ride them."""

import json
import os
import socket
import threading
import time
from contextlib import suppress
from datetime import UTC, datetime
from ipaddress import ip_address

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from tests.lab.api import Events, b64, unb64
from tests.lab.hosts import wait_for
from tests.lab.machines import Machine
from tests.lab.nats import attach
from tests.lab.tokens import EXEMPT, tokens
from tests.lab.tunnels import key_pair

OWN_EXIT = EXEMPT + "exit.enabled = true\n"
SMALL = 'server.mode = "development"\ncohort.floor = %d\n'
NOT_YET = (503, "admission.insufficient_cohort")


def stamp(offset=0):
    return datetime.fromtimestamp(time.time() + offset, UTC).isoformat().replace("+00:00", "Z")


def fault(answer):
    assert answer.status != 200
    assert answer.body["message"]
    return answer.status, answer.body["code"]


def claims_of(token):
    return json.loads(unb64(bytes(token).decode().removeprefix("v4.public."))[:-64])


def exit_passes(api, device, count=3):
    return tokens(api, count, version=5, audience="exit", session_token=device.token)


class Peer:
    def __init__(self, api, root_key=None):
        self.api, self.key, self.token = api, Ed25519PrivateKey.generate(), None
        self.root_key = root_key or unb64(api.get("/.well-known/beam-keys").body["root_key"])
        self.packed_id = b"\1" + os.urandom(15)
        number = int.from_bytes(self.packed_id)
        self.id = "".join(
            "0123456789ABCDEFGHJKMNPQRSTVWXYZ"[number >> 5 * place & 31] for place in range(25, -1, -1)
        )
        self.private_key, self.wireguard_key = key_pair()

    def application(self, at=None, **more):
        at = at or stamp()
        signed = (
            b"beamd.bibeam-register.v1\0"
            + self.root_key
            + self.packed_id
            + unb64(self.wireguard_key)
            + at.encode()
        )
        return {
            "peer_id": self.id,
            "addr_hint": "192.0.2.7:40100",
            "can_exit": False,
            "capacity_hint": 0,
            "at": at,
            "identity_key": b64(self.key.public_key().public_bytes_raw()),
            "wireguard_key": self.wireguard_key,
            "proof": b64(self.key.sign(signed)),
        } | more

    def register(self, session=None, **more):
        if (answer := self.api.post("/api/v1/register", self.application(**more), session)).status == 200:
            self.token = bytes(answer.body["session_token"]).decode()
        return answer

    def call(self, route, **more):
        return self.api.post(f"/api/v1/{route}", {"peer_id": self.id, "at": stamp()} | more, self.token)

    def match(self, **more):
        return self.call("match", **more)

    def events(self):
        return Events(self.api, self.token, "/api/v1/events")


def registered(api, **credential):
    peer = Peer(api)
    assert (answer := peer.register(**credential)).status == 200, answer.body
    return peer


def nodes(box):
    return {each["id"]: each for each in json.loads(box.run("exit list --json"))}


def attach_node(network, name, role, config=""):
    return attach(network, name, role, config, nodes)


class Rider(Machine):
    """A member's machine, for `beam exit`."""

    def __init__(self, network, name, host=None):
        outside = None if host else network.client(name)
        super().__init__(host or outside.host)
        self.outer = outside and outside.outer
        self.join(network.box.run(f"invite create --member {name}"))

    def begin(self, options="", **env):
        self.rider = self.host.spawn(f"{self.program} exit {options}", env)
        return self.hears("kill switch is up")

    def hears(self, words, times=1, seconds=30):
        self.rider.wait_until(lambda: self.rider.log.count(words) >= times, seconds)
        return self

    def ride(self, options=""):
        return self.begin(options).seated()

    def seated(self):
        self.hears("connected:")
        wait_for(lambda: "nameserver 198.18.0.1" in (self.host.directory / "resolv.conf").read_text())
        return self

    def seat(self):
        return self.status()["exit"]


class Capture:
    """The addresses in the IP headers on a host's outer link, and all the bytes."""

    def __init__(self, host, *, only_sent=False):
        self.flows, self.data, self._only_sent = set(), bytearray(), only_sent
        self._stop, self._thread = threading.Event(), threading.Thread(target=self._listen)
        with host.entered():
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0)
            self._socket.bind(("eth0", 3))  # ETH_P_ALL
        self._socket.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)  # SO_RCVBUFFORCE
        self._socket.settimeout(0.2)

    def _note(self, packet, protocol, kind):
        if kind == socket.PACKET_OTHERHOST or (self._only_sent and kind != socket.PACKET_OUTGOING):
            return
        if protocol == 0x0800:
            self.flows.add((str(ip_address(packet[12:16])), str(ip_address(packet[16:20]))))
        elif protocol == 0x86DD and not (
            packet[7] in (1, 255) and packet[6] in (0, 58)
        ):  # not the link's upkeep
            self.flows.add((str(ip_address(packet[8:24])), str(ip_address(packet[24:40]))))
        self.data += packet[:256]

    def _listen(self):
        while True:
            with suppress(TimeoutError):
                packet, (_, protocol, kind, *_) = self._socket.recvfrom(1 << 17)
                self._note(packet, protocol, kind)
                if not self._stop.is_set() or time.monotonic() < self._until:
                    continue
            if self._stop.is_set():
                return

    @property
    def addresses(self):
        return {address for flow in self.flows for address in flow}

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._until = time.monotonic() + 1
        self._stop.set()
        self._thread.join()
        self._socket.close()
