"""A plain peer of the UDP relay, written from the wire notes and sharing no code with `beam`."""

import contextlib
import dataclasses
import json
import socket
import struct
import uuid

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
from wsproto.events import Request

from tests.lab.api import Events, User, b64, unb64

PRESENT, ACK, REJECT, RENEW, CHALLENGE, FORWARD = 1, 2, 3, 4, 5, 0x10
EXPIRED, INVALID_SIGNATURE, WRONG_RELAY, SESSION_FULL, BANNED, RATE_LIMITED = range(1, 7)


def claims_of(lease):
    return json.loads(unb64(lease.split(".")[2])[:-64])


def _signed_part(payload):
    """PASETO's encoding of the version, the payload, no footer and no implicit assertion."""
    pieces = b"v4.public.", payload, b"", b""
    return struct.pack("<Q", len(pieces)) + b"".join(struct.pack("<Q", len(each)) + each for each in pieces)


def signed_lease(claims, key):
    payload = json.dumps(claims, separators=(",", ":")).encode()
    return "v4.public." + b64(payload + key.sign(_signed_part(payload)))


def verified_claims(lease, public_key):
    version, purpose, body = lease.split(".")
    assert (version, purpose) == ("v4", "public")
    payload, signature = unb64(body)[:-64], unb64(body)[-64:]
    Ed25519PublicKey.from_public_bytes(unb64(public_key)).verify(signature, _signed_part(payload))
    return json.loads(payload)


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


class PlainRelay(User):
    """A relay's dealings with the box. It forwards nothing."""

    def begin(self, invite=None, **more):
        body = {
            "relay_id": self.id,
            "endpoints": [{"ip": "203.0.113.7", "port": 4000, "proto": "udp"}],
            "capacity": {"max_sessions": 100, "mbps": 1000},
            "features": ["udp"],
        }
        return self.api.post("/v1/relays/register", body | ({"invite": invite} if invite else {}) | more)

    def proof(self, started):
        return {"relay_id": self.id, "signature": b64(self.key.sign(unb64(started.data["challenge"])))}

    def register(self, invite=None, **more):
        if (answer := self.begin(invite, **more)).status == 200:
            answer = self.api.post("/v1/relays/register/verify", self.proof(answer))
        if answer.status == 201:
            self.token = answer.data["relay_token"]
        return answer

    def heartbeat(self, **load):
        return self.call("POST", "/v1/relays/heartbeat", {"relay_id": self.id} | load)

    def orders(self):
        return Orders(self.api, self.token)


class Orders(Events):
    """The socket on which a relay takes its orders."""

    def send(self, event):
        if isinstance(event, Request):
            event = dataclasses.replace(event, target="/v1/relays/orders")
        super().send(event)


def attached_relay(api, invite, **more):
    relay = PlainRelay(api)
    assert relay.register(invite, **more).status == 201
    return relay
