"""A plain Wavry client, written from the spec's messages and sharing no code with `beam`."""

import base64
import contextlib
import http.client
import json
from typing import NamedTuple

import wsproto
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from wsproto import events
from wsproto.extensions import PerMessageDeflate

from tests.lab.tunnels import key_pair

PLAIN = ("127.0.0.1", 8081)


def b64(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def unb64(text):
    return base64.urlsafe_b64decode(text + "==")


class Answer(NamedTuple):
    status: int
    headers: dict
    body: object

    @property
    def data(self):
        assert self.status < 300, self.body
        assert len(self.body["meta"]["request_id"]) == 36
        return self.body["data"]

    @property
    def refusal(self):
        assert len(self.body["meta"]["request_id"]) == 36
        assert self.body["error"].keys() == {"code", "message", "details"}, self.body
        return self.status, self.body["error"]["code"]

    @property
    def message(self):
        return self.body["error"]["message"]


class Api:
    """Calls from `host`, by default the box itself, to the port without TLS."""

    def __init__(self, box, host=None, server=PLAIN, source=None):
        self.box, self.host, self.server, self.source = box, host or box.host, server, source

    def dial(self):
        connection = self.host.socket(self.server[0])
        if self.source:
            connection.bind((self.source, 0))
        connection.connect(self.server)
        return connection

    def call(self, method, path, body=None, token=None, headers=None):
        headers = ({"Authorization": f"Bearer {token}"} if token else {}) | (headers or {})
        with contextlib.closing(http.client.HTTPConnection(*self.server)) as connection:
            connection.sock = self.dial()
            connection.request(method, path, json.dumps(body) if isinstance(body, dict) else body, headers)
            response = connection.getresponse()
            is_json, content = response.headers["Content-Type"] == "application/json", response.read()
            return Answer(
                response.status, response.headers, json.loads(content) if is_json else content.decode()
            )

    def post(self, path, body=None, token=None, headers=None):
        return self.call("POST", path, body, token, headers)

    def get(self, path, token=None, headers=None):
        return self.call("GET", path, None, token, headers)

    @property
    def admin_key(self):
        return self.box.host.path(self.box.state / "admin.key").read_text().strip()

    def admin(self, method, path, body=None):
        return self.call(method, path, body, headers={"X-Admin-Key": self.admin_key})

    def invite(self, options=""):
        return self.box.run(f"invite create {options}").strip()

    def device(self, name, invite=None):
        """A new user who has joined with a WireGuard key."""
        user = User(self)
        user.token = user.register(name, invite or self.invite(), wireguard_key=key_pair()[1]).data[
            "session_token"
        ]
        return user


class User:
    def __init__(self, api):
        self.api, self.key, self.token = api, Ed25519PrivateKey.generate(), None
        self.id = b64(self.key.public_key().public_bytes_raw())

    def begin(self, display_name, invite=None, **more):
        body = {"wavry_id": self.id, "display_name": display_name} | ({"invite": invite} if invite else {})
        return self.api.post("/v1/auth/register", body | more)

    def prove(self, kind, started):
        signature = b64(self.key.sign(unb64(started.data["challenge"])))
        return self.api.post(f"/v1/auth/{kind}/verify", {"wavry_id": self.id, "signature": signature})

    def register(self, display_name, invite=None, **more):
        started = self.begin(display_name, invite, **more)
        return self.prove("register", started) if started.status == 200 else started

    def login(self):
        started = self.api.post("/v1/auth/login", {"wavry_id": self.id})
        return self.prove("login", started) if started.status == 200 else started

    def call(self, method, path, body=None):
        return self.api.call(method, path, body, self.token)

    def events(self):
        return Events(self.api, self.token)


class Events:
    """The WebSocket. `status` is 101 if it opened."""

    def __init__(self, api, token, path="/v1/network/events"):
        self.socket, self._protocol, self._waiting = (
            api.dial(),
            wsproto.WSConnection(wsproto.ConnectionType.CLIENT),
            [],
        )
        headers = [(b"Authorization", f"Bearer {token}".encode())] if token else []
        self.send(events.Request("box", path, [PerMessageDeflate()], headers))
        answer = self._next()
        self.status, self.extensions = (
            getattr(answer, "status_code", 101),
            getattr(answer, "extensions", None),
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()

    def send(self, event):
        self.socket.sendall(self._protocol.send(event))

    def _next(self):
        while not self._waiting:
            self._protocol.receive_data(self.socket.recv(1 << 16) or None)
            self._waiting += self._protocol.events()
        return self._waiting.pop(0)

    def receive(self):
        """The next update, or the code and reason of the close."""
        text = ""
        while isinstance(event := self._next(), events.TextMessage):
            text += event.data
            if event.message_finished:
                return json.loads(text)
        return event.code, event.reason

    def is_quiet(self):
        self.socket.settimeout(0.5)
        try:
            return not self.receive()
        except TimeoutError:
            return True
        finally:
            self.socket.settimeout(20)


def start(network, settings):
    network.box.config.write_text(settings)
    network.box.start()
    return Api(network.box)
