"""The UDP relay: the real packet loop and gate, on loopback sockets and a mock clock."""

import contextlib
import select
import uuid

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from beamd.native import _engine
from beamd.relay._udp_gate import Gate
from beamd.wire._leases import Orders
from beamd.wireguard._path import Path
from beamd.wireguard._sockets import UdpSockets
from tests.engine.rig import START, drain, udp_socket
from tests.lab.api import b64
from tests.lab.leases import (
    ACK,
    CHALLENGE,
    REJECT,
    forward,
    presentation,
    proven,
    signed_lease,
)

EPOCH, WINDOW = 1_800_000_000, 1024


def id_of(key):
    return b64(key.public_key().public_bytes_raw())


def new_id():
    return id_of(Ed25519PrivateKey.generate())


def rejected(reason):
    return REJECT, reason.to_bytes(2)


class Relay:
    """It also plays the box, which signs leases and gives orders."""

    def __init__(self, offload=True):
        self.now, self.id, self.box_key = START, new_id(), Ed25519PrivateKey.generate()
        self.cleanup, self._sockets = contextlib.ExitStack(), UdpSockets(0, offload=offload)
        self.cleanup.callback(self._sockets.close)
        self.where = ("127.0.0.1", self._sockets.port)
        self.engine = _engine.Engine(offload)
        self.engine.hear(_engine.HEAR_RELAY)
        self.engine.set_sockets(*self._sockets.descriptors)
        self.gate = Gate(self.engine, self.id, lambda: self.time)
        self.gate.obey(Orders([id_of(self.box_key)]))

    @property
    def time(self):
        return EPOCH + self.now - START

    def step(self):
        while select.select([self.engine, *self._sockets.descriptors], [], [], 0)[0]:
            self.engine.step(self.now)
            for message, path in self.engine.take_events()[2]:
                self.gate.receive(message, Path(*path), self.now)

    def advance(self, seconds):
        self.now += seconds
        self.gate.sweep(self.now)

    def count(self, name):
        return (self.engine.counters() | self.gate.counters)[name]


class End:
    """One socket. With a session and a role, it holds that end's key."""

    def __init__(self, relay, session=None, role=None, address="127.0.0.1"):
        self.relay, self.session, self.role = relay, session, role
        self.socket = relay.cleanup.enter_context(udp_socket(address))
        self.socket.connect(relay.where)

    def moved(self, address="127.0.0.1"):
        return End(self.relay, self.session, self.role, address)

    def lease(self, **changes):
        return signed_lease(self.session.claims | {"role": self.role} | changes, self.relay.box_key)

    def send(self, *datagrams):
        for datagram in datagrams:
            self.socket.send(datagram)
        self.relay.step()

    def ask(self, datagram):
        """The answer's type and body, or None."""
        self.send(datagram)
        [answer] = drain(self.socket) or [None]
        assert not answer or answer[:20] == datagram[:2] + answer[2:3] + b"\0" + datagram[4:20]
        return answer and (answer[2], answer[20:])

    def proof(self):
        kind, cookie = self.ask(presentation(self.lease()))
        assert kind == CHALLENGE
        return proven(self.lease(), cookie, self.session.keys[self.role])

    def bind(self):
        assert self.ask(self.proof())[0] == ACK
        return self

    def passes(self, receiver, *sequences, payload=b"payload"):
        """Which of these numbers get there."""
        sent = [forward(self.session.id, each, payload) for each in sequences]
        self.send(*sent)
        arrived = drain(receiver.socket)
        assert set(arrived) <= set(sent)
        return [int.from_bytes(each[20:28]) for each in arrived]


class Session:
    def __init__(self, relay, **changes):
        self.relay, self.id, self._sequence = relay, str(uuid.uuid4()), 0
        self.keys = {role: Ed25519PrivateKey.generate() for role in ("client", "server")}
        self.client, self.server = End(relay, self, "client"), End(relay, self, "server")
        self.grant(**changes)

    def grant(self, **changes):
        time = int(self.relay.time)
        self.claims = {
            "iss": "wavry-master",
            "sub": self.id,
            "iat": time,
            "exp": time + 300,
            "nbf": time,
            "jti": str(uuid.uuid4()),
            "relay_id": self.relay.id,
            "relay_endpoint": "127.0.0.1:4000",
            "peers": list(map(id_of, self.keys.values())),
            "allowed_ports": [4000],
            "rate_limit": {"soft_mbps": 50, "hard_mbps": 100},
            "nonce": b64(bytes(16)),
            "seq_window": WINDOW,
        } | changes
        self.relay.gate.obey(Orders(leases={self.id: self.claims["jti"]}))

    def bind(self):
        self.client.bind()
        self.server.bind()
        return self

    def carries(self):
        self._sequence += 1
        there = self.client.passes(self.server, self._sequence)
        assert self.server.passes(self.client, self._sequence) == there
        return bool(there)

    def talk(self, seconds):
        for _ in range(seconds // 10):
            self.relay.advance(10)
            assert self.carries()
