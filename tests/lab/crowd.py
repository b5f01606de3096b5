"""Many simulated machines on one host, each with its own address, keys, TLS connections and tunnel.

Each makes the calls that `beam` makes, on as many connections, and waits between attempts as it does.
They look for names in their maps and do not parse them, which would take the cores from the box.
"""

import contextlib
import gc
import http.client
import json
import os
import random
import resource
import selectors
import socket
import ssl
import struct
import threading
import time
from ipaddress import ip_network

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from beamd._backoff import delays
from beamd.wire._keys import decode_key, encode_key
from beamd.wireguard._cookies import Stamper
from beamd.wireguard._crypto import RejectedError, tai64n
from beamd.wireguard._handshake import KeyPair, ReceivedInitiation, SentInitiation
from beamd.wireguard._messages import CookieReply, Initiation, Response
from tests.lab.api import b64, unb64
from tests.lab.network import BOX4

ADDRESSES = ip_network("100.64.0.0/16")
PING = b"\x89\x80" + bytes(4)
PING_SECONDS, PROBE_SECONDS, REKEY_SECONDS, RETRY_SECONDS = 25, 5, 120, 5
UPGRADE = (
    "GET /v1/network/events HTTP/1.1\r\nHost: box\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: %s\r\nAuthorization: Bearer %s\r\n\r\n"
)


class Tunnel:
    """Handshakes in either role, and a probe of the box every few seconds."""

    def __init__(self, udp, keys, box_key):
        self.udp, self._keys, self._box_key, self._stamper = udp, keys, box_key, Stamper(box_key)
        self._sent = self._session = None
        self._counter = self._began = self._asked = self.heard = self.due = 0
        self.answered = threading.Event()

    def _send(self, message):
        with contextlib.suppress(OSError):
            self.udp.sendto(message, (BOX4, 51820))

    def _probe(self):
        self._counter += 1
        nonce = struct.pack("<4xQ", self._counter)
        sealed = ChaCha20Poly1305(self._session.send_key).encrypt(nonce, b"\1" + bytes(15), None)
        self._send(struct.pack("<IIQ", 4, self._session.remote_index, self._counter) + sealed)

    def tick(self, now):
        is_stale = now - self._began > REKEY_SECONDS or now - self.heard > 3 * PROBE_SECONDS
        if (is_stale or not self._session) and now - self._asked >= RETRY_SECONDS:
            self._sent = SentInitiation(
                self._keys, self._box_key, random.getrandbits(32), tai64n(time.time())
            )
            self._asked = now
            self._send(self._stamper.stamp(self._sent.message.pack(), now))
        if self._session:
            self._probe()
        self.due = now + PROBE_SECONDS

    def receive(self, now):
        with contextlib.suppress(OSError, RejectedError):
            kind = (message := self.udp.recv(2048))[0]
            if kind == 1:
                asked = ReceivedInitiation(self._keys, Initiation.unpack(message), [self._box_key])
                response, self._session = asked.respond(random.getrandbits(32), bytes(32))
                self._began = now
                self._send(self._stamper.stamp(response.pack(), now))
            elif kind == 2 and self._sent:
                self._session, self._began = self._sent.finish(Response.unpack(message), bytes(32)), now
                self._probe()
            elif kind == 3:
                self._stamper.accept(CookieReply.unpack(message), now)
            elif kind == 4:
                self.heard = now
                self.answered.set()


class Simulated:
    def __init__(self, crowd, number):
        self.crowd, self.name, self.address = crowd, f"sim-{number}", str(ADDRESSES[number + 1])
        self._identity, self._keys = Ed25519PrivateKey.generate(), KeyPair.of(X25519PrivateKey.generate())
        self.id, self._sbrp_key = (
            b64(each.public_key().public_bytes_raw())
            for each in (self._identity, Ed25519PrivateKey.generate())
        )
        self.token = self.tunnel = self.socket = None
        self.peers, self.mapped_at, self.gone, self.left = 0, 0, {}, threading.Event()

    def _dial(self):
        plain = socket.create_connection((BOX4, 8443), 5, (self.address, 0))
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        plain.settimeout(10)
        secured = self.crowd.tls.wrap_socket(plain)
        secured.settimeout(20)
        return secured

    def _ask(self, method, path, body=None, on=None):
        connection = http.client.HTTPConnection(BOX4, 8443)
        connection.sock, headers = (
            on or self.socket,
            {"Authorization": f"Bearer {self.token}"} if self.token else {},
        )
        connection.request(method, path, body and json.dumps(body), headers)
        answer = (response := connection.getresponse()).read()
        if response.status >= 300:
            raise ConnectionError(answer)
        return answer

    def leave(self):
        with self._dial() as connection:
            self._ask("DELETE", "/v1/device", on=connection)
        self.crowd.drop(self)

    def _meet(self):
        self.socket = self._dial()
        self._ask("GET", f"/.well-known/beam-trust?nonce={b64(os.urandom(32))}")

    def _fill(self):
        """It pings while it waits."""
        while (left := self._ping_at - time.monotonic()) > 0:
            self.socket.settimeout(left)
            with contextlib.suppress(TimeoutError):
                if not (data := self.socket.recv(1 << 14)):
                    raise ConnectionError("cut")
                self._buffer += data
                return
        self._ping_at = time.monotonic() + PING_SECONDS
        self.socket.settimeout(20)
        self.socket.sendall(PING)

    def _read(self, size):
        while len(self._buffer) < size:
            self._fill()
        data = bytes(self._buffer[:size])
        del self._buffer[:size]
        return data

    def _take(self):
        """One frame."""
        kind, size = self._read(2)
        size = size if size < 126 else int.from_bytes(self._read(2 if size == 126 else 8))
        if kind & 15 == 8:
            raise ConnectionError("closed")
        return self._read(size)

    def connect(self):
        """Returns the first part of its map."""
        self._meet()
        self._ask("PUT", "/v1/device", {"full_tunnel": False, "routes": [], "sbrp_key": self._sbrp_key})
        self.socket.sendall((UPGRADE % (b64(os.urandom(16)) + "==", self.token)).encode())
        self.socket.settimeout(10)
        self._buffer, self._ping_at = bytearray(self.socket.recv(1 << 14)), time.monotonic() + PING_SECONDS
        if b" 101 " not in self._read(self._buffer.index(b"\r\n\r\n") + 4):
            raise ConnectionError("no socket")
        parts = [self._take()]
        while parts[-1].endswith(b'"more":true}'):
            parts.append(self._take())
        self.peers, self.mapped_at = sum(each.count(b'"address":') for each in parts), time.monotonic()
        return parts[0]

    def join(self, invite):
        """All of `beam join` and `beam up`, until the box has answered inside the tunnel."""
        self._meet()
        wish = {"wavry_id": self.id, "display_name": self.name, "name": self.name, "invite": invite}
        asked = self._ask(
            "POST", "/v1/auth/register", wish | {"wireguard_key": encode_key(self._keys.public)}
        )
        proof = {
            "wavry_id": self.id,
            "signature": b64(self._identity.sign(unb64(json.loads(asked)["data"]["challenge"]))),
        }
        self.token = json.loads(self._ask("POST", "/v1/auth/register/verify", proof))["data"]["session_token"]
        self._ask("GET", "/v1/network")
        self.hang_up()
        box_key = self.connect().partition(b'"box_key":"')[2][:44].decode()
        (udp := socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)).bind((self.address, 0))
        self.tunnel = Tunnel(udp, self._keys, decode_key(box_key, "the box's key"))
        self.tunnel.tick(time.monotonic())
        self.crowd.adopt(self)
        assert self.tunnel.answered.wait(30)

    def hang_up(self):
        if self.socket:
            self.socket.close()
        self.socket = None

    def follow(self):
        waits = delays(20)
        while not self.left.is_set():
            try:
                if not self.socket:
                    self.connect()
                    waits = delays(20)
                if gone := self._take().partition(b'"gone":["')[2].partition(b'"')[0]:
                    self.gone[gone.decode()] = time.monotonic()
            except (OSError, ValueError, http.client.HTTPException):
                self.hang_up()
                self.left.wait(0.25 + next(waits))
        self.hang_up()


class Crowd:
    """Use it inside `host.entered()`: threads stay on the network where they were started."""

    def __init__(self, network, name="crowd"):
        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
        client = network.client(name)
        self.host, self.members, self._followers = client.host, [], []
        self.host.run(f"ip route add local {ADDRESSES} dev lo")
        network.box.host.run(f"ip route add {ADDRESSES} via {client.outer}")
        self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        self.tls.check_hostname, self.tls.verify_mode = False, ssl.CERT_NONE
        self._selector, self._stop, self._count = selectors.EpollSelector(), threading.Event(), 0
        self._thread = threading.Thread(target=self._run_tunnels)

    def __enter__(self):
        gc.disable()  # a pause of this process would be counted as the box's
        self._thread.start()
        return self

    def __exit__(self, *_):
        gc.enable()
        self._stop.set()
        self._thread.join()
        for member in list(self.members):
            self.drop(member)
        for follower in self._followers:
            follower.join(30)
        self._selector.close()

    def new(self):
        self._count += 1
        return Simulated(self, self._count)

    def adopt(self, member):
        self._selector.register(member.tunnel.udp, selectors.EVENT_READ, member.tunnel)
        self.members.append(member)
        self._followers.append(threading.Thread(target=member.follow, daemon=True))
        self._followers[-1].start()

    def drop(self, member):
        member.left.set()
        self.members.remove(member)
        self._selector.unregister(member.tunnel.udp)
        member.tunnel.udp.close()
        with contextlib.suppress(OSError, TypeError):
            socket.socket.shutdown(member.socket, socket.SHUT_RDWR)

    def _run_tunnels(self):
        swept = 0
        while not self._stop.is_set():
            for key, _ in self._selector.select(0.1):
                key.data.receive(time.monotonic())
            if (now := time.monotonic()) - swept > 0.1:
                swept = now
                for member in [each for each in self.members if each.tunnel.due <= now]:
                    member.tunnel.tick(now)
