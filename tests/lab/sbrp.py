"""A plain SBRP peer and its calls to the control plane, sharing no code with beamd."""

import json
import os
import struct

import wsproto
from wsproto import events
from wsproto.connection import ConnectionState

from tests.lab.api import User, unb64

INIT, ACCEPT, DATA, SIGNAL, PING, PONG, CONTROL = 1, 2, 3, 4, 0x10, 0x11, 0x20
READY, CLOSE = b"\0\0", b"\1\0"
CODES = {
    "forbidden": 0x0102,
    "daemon_not_found": 0x0201,
    "daemon_offline": 0x0202,
    "session_not_found": 0x0301,
    "session_expired": 0x0302,
    "malformed_frame": 0x0401,
    "payload_too_large": 0x0402,
    "invalid_frame_type": 0x0403,
    "invalid_session_id": 0x0404,
    "disallowed_sender": 0x0405,
    "internal_error": 0x0601,
    "rate_limited": 0x0901,
    "backpressure": 0x0902,
    "session_paused": 0x1001,
    "session_resumed": 0x1002,
    "session_ended": 0x1003,
    "session_pending": 0x1004,
}
RENEW, CREATE = "/api/trpc/daemon.renewToken", "/api/trpc/relay.createSession"


def frame(kind, sid=0, payload=b""):
    return struct.pack(">BIQ", kind, len(payload), sid) + payload


def control(name, sid=0):
    """With no text, so that comparing with it shows that the relay added none."""
    return frame(CONTROL, sid, CODES[name].to_bytes(2))


def claims_of(token):
    return json.loads(unb64(token.split(".")[1]))


def output(answer):
    """Of a tRPC call, which gives it in two places."""
    assert answer.status == 200, answer.body
    data = dict(answer.body["result"]["data"])
    assert data.pop("json") == data
    return data


def ticket(user, daemon_id):
    return output(user.call("POST", CREATE, {"json": {"daemonId": daemon_id}}))["token"]


def visit(user, daemon_id):
    return Peer(user.api, ticket(user, daemon_id))


class Registration:
    def __init__(self, user, **what):
        self.api, self.key = user.api, User(None).id
        self.answer = user.call("POST", "/v1/daemons", {"public_key": self.key} | what).data
        self.id, self.api_key = self.answer["daemon_id"], self.answer["api_key"]

    def token(self, wish=None):
        return output(self.api.post(RENEW, {"json": wish}, self.api_key))["presenceToken"]

    def connect(self, *, resume=False):
        return Peer(self.api, self.token({"resume": True} if resume else None))


class Peer:
    """A WebSocket to the relay. `status` is 101 if it opened."""

    def __init__(self, api, token, path="/relay", way="bearer"):
        self.socket, self._protocol = api.dial(), wsproto.WSConnection(wsproto.ConnectionType.CLIENT)
        self._waiting, self._token = [], token
        header = {"bearer": f"Bearer {token}", "bare": token}.get(way)
        target = f"{path}?token={token}" if way == "query" else path
        headers = [(b"Authorization", header.encode())] if header else []
        self.send(events.Request("box", target, extra_headers=headers))
        self.status = getattr(self._next(), "status_code", 101)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    @property
    def sid(self):
        return int.from_bytes(unb64(claims_of(self._token)["sid"]))

    def send(self, *items):
        """Bytes go as binary messages, and all in one write."""
        items = (events.BytesMessage(each) if isinstance(each, bytes) else each for each in items)
        self.socket.sendall(b"".join(map(self._protocol.send, items)))

    def _next(self):
        while not self._waiting:
            self._protocol.receive_data(self.socket.recv(1 << 18) or None)
            self._waiting += self._protocol.events()
        return self._waiting.pop(0)

    def receive(self):
        """The next message, or None at the close."""
        message = b""
        while not isinstance(event := self._next(), events.CloseConnection):
            if isinstance(event, events.Ping) and self._protocol.state is ConnectionState.OPEN:
                self.send(event.response())
            elif isinstance(event, events.BytesMessage):
                message += event.data
                if event.message_finished:
                    return message
        return None

    def rest(self):
        """Every message up to the close."""
        with self:
            return list(iter(self.receive, None))

    def news(self):
        """Every message that the relay had for it before now. The socket must stay open."""
        self.send(frame(PING, 0, mark := os.urandom(8)))
        messages = []
        while (message := self.receive()) != frame(PONG, 0, mark):
            assert message is not None, f"closed after {messages[-3:]}"
            messages.append(message)
        return messages
