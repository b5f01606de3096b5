"""Freebird's requests, made by hand, and a passkey in software."""

import hashlib
import json
import os
import struct

import cbor2
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from beamd.passes import Client
from beamd.wire import _voprf
from tests.lab.api import b64, unb64

EXEMPT = 'limits.exempt = ["127.0.0.1"]\n'
OPEN = EXEMPT + 'tokens.sybil = "none"\n'
PRIVATE, PUBLIC = "/v1/oprf/issue", "/v1/public/issue"


class Inside(Client):
    """The public client, calling from a test host."""

    def __init__(self, host, url="http://127.0.0.1:8081", **options):
        super().__init__(url, **options)
        self.host = host

    def _send(self, *request):
        with self.host.entered():
            return super()._send(*request)


def tokens(api, count=1, **options):
    return [each.token for each in Inside(api.host).get(count, **options)]


def element():
    return b64(_voprf.public_point(_voprf.random_scalar()))


def message():
    return b64(b"\1" + os.urandom(255))


def ask(api, count=1, proof=None, token=None):
    body = {"blinded_elements": [element() for _ in range(count)], "sybil_proof": proof}
    return api.post(f"{PRIVATE}/batch", body, token)


def outcome(answer):
    return (answer.status, answer.body["code"]) if answer.status != 200 else 200


def verify(api, token, path="/v1/verify"):
    return outcome(api.post(path, {"token_b64": token}))


def invitation(link):
    blob = unb64(link.partition("#")[0].rpartition("/")[2])
    return {"type": "invitation", "code": b64(blob[:16]), "signature": b64(blob[-64:])}


class Authenticator:
    def __init__(self, api, username):
        self.api, self.username, self.count = api, username, 0
        self.key, self.id = ec.generate_private_key(ec.SECP256R1()), os.urandom(16)
        self.origin = api.get("/webauthn/info").body["origin"]

    def _parts(self, kind, options, rp_id, flags):
        self.count += 1
        client = json.dumps(
            {"type": f"webauthn.{kind}", "challenge": options["challenge"], "origin": self.origin}
        )
        return client.encode(), hashlib.sha256(rp_id.encode()).digest() + struct.pack(
            ">BI", flags, self.count
        )

    def _result(self, started, **response):
        credential = {"id": b64(self.id), "rawId": b64(self.id), "type": "public-key"}
        response = {name: b64(value) for name, value in response.items()}
        return {"session_id": started.body["session_id"], "credential": credential | {"response": response}}

    def begin(self, token=None, **more):
        return self.api.post("/webauthn/register/start", {"username": self.username} | more, token)

    def attestation(self, started):
        options, point = started.body["options"]["publicKey"], self.key.public_key().public_numbers()
        client, data = self._parts("create", options, options["rp"]["id"], 0x45)
        key = cbor2.dumps({1: 2, 3: -7, -1: 1, -2: point.x.to_bytes(32), -3: point.y.to_bytes(32)})
        data += bytes(16) + len(self.id).to_bytes(2) + self.id + key
        whole = cbor2.dumps({"fmt": "none", "attStmt": {}, "authData": data})
        return self._result(started, clientDataJSON=client, attestationObject=whole)

    def enrol(self, token=None, **more):
        if (started := self.begin(token, **more)).status != 200:
            return started
        return self.api.post("/webauthn/register/finish", self.attestation(started))

    def assertion(self):
        started = self.api.post("/webauthn/authenticate/start", {"username": self.username})
        options = started.body["options"]["publicKey"]
        client, data = self._parts("get", options, options["rpId"], 0x05)
        signature = self.key.sign(data + hashlib.sha256(client).digest(), ec.ECDSA(hashes.SHA256()))
        return self._result(started, clientDataJSON=client, authenticatorData=data, signature=signature)

    def sign_in(self):
        return self.api.post("/webauthn/authenticate/finish", self.assertion())

    def proof(self, kind="webauthn"):
        told = self.sign_in().body
        return {
            "type": kind,
            "username": self.username,
            "auth_proof": told["proof"],
            "timestamp": told["authenticated_at"],
        }
