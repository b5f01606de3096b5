"""A plain peer of the UDP relay, written from the wire notes and sharing no code with `beam`."""

import contextlib
import json
import socket
import struct
import uuid

from tests.lab.api import unb64

PRESENT, ACK, REJECT, RENEW, CHALLENGE, FORWARD = 1, 2, 3, 4, 5, 0x10
EXPIRED, INVALID_SIGNATURE, WRONG_RELAY, SESSION_FULL, BANNED, RATE_LIMITED = range(1, 7)


def claims_of(lease):
    return json.loads(unb64(lease.split(".")[2])[:-64])


def header(kind, session):
    return bytes([0x57, 1, kind, 0]) + uuid.UUID(session).bytes


def presentation(lease, kind=PRESENT, role=None, session=None):
    claims = claims_of(lease)
    role = ["client", "server"].index(claims["role"]) if role is None else role
    return header(kind, session or claims["sub"]) + struct.pack(">BH", role, len(lease)) + lease.encode()


def proven(lease, cookie, key):
    claims = claims_of(lease)
    signed = (
        claims["relay_id"].encode() + uuid.UUID(claims["sub"]).bytes + bytes([claims["role"] == "server"])
    )
    return presentation(lease) + cookie + key.sign(b"beamd.relay-proof.v1\0" + signed + cookie)


def forward(session, sequence, payload=b"payload"):
    return header(FORWARD, session) + struct.pack(">Q", sequence) + payload


class RelayPeer:
    def __init__(self, host, relay, key=None):
        self.socket, self.key = host.socket(relay[0], socket.SOCK_DGRAM, 0.5), key
        self.socket.connect(relay)

    def receive(self):
        with contextlib.suppress(TimeoutError):
            return self.socket.recv(2000)
        return None

    def ask(self, datagram):
        """The answer's type and body, or None."""
        self.socket.send(datagram)
        return (answer := self.receive()) and (answer[2], answer[20:])

    def bind(self, lease):
        kind, body = self.ask(presentation(lease))
        return self.ask(proven(lease, body, self.key)) if kind == CHALLENGE else (kind, body)


def lease_between(client, server, **more):
    return client.call("POST", "/v1/leases/request", {"client_id": client.id, "server_id": server.id} | more)


def bound_pair(host, relay, client, server, leases):
    ends = RelayPeer(host, relay, client.key), RelayPeer(host, relay, server.key)
    for end, role in zip(ends, ("client", "server"), strict=True):
        assert end.bind(leases[f"{role}_lease"])[0] == ACK
    return ends
