"""Requests past each limit, and those that have tripped the HTTP server."""

import contextlib
import re
import time
from concurrent.futures import ThreadPoolExecutor

import h2.config
import h2.connection
import h2.events
import pytest

from tests.lab.api import start
from tests.lab.hosts import wait_for
from tests.lab.tokens import OPEN

HUGE = 1 << 40
UPGRADE = (
    b"GET /v1/network/events HTTP/1.1\r\nHost: box\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
    b"Authorization: Bearer %s\r\n\r\n"
)


@pytest.fixture
def api(network):
    return start(network, OPEN)


def is_cut(connection, start, piece):
    """Whether the other end cuts an endless stream, well before any of its time limits."""
    until = time.monotonic() + 8
    with connection:
        try:
            connection.sendall(start)
            while time.monotonic() < until:
                connection.sendall(piece)
        except ConnectionError:
            return True
    return False


def test_no_route_or_socket_takes_endless_input_or_holds_it_in_memory(api):
    box, token = api.box, api.device("laptop").token
    paths = api.get("/openapi.json").body["paths"]
    routes = [
        (method.upper(), re.sub(r"{\w+}", "x", path))
        for path, methods in paths.items()
        for method, operation in methods.items()
        if "requestBody" in operation
    ]
    assert len(routes) > 40
    before, chunk = box.process.peak_mebibytes(), b"10000\r\n" + b"[" * 0x10000 + b"\r\n"

    def try_route(method, path):
        head = f"{method} {path} HTTP/1.1\r\nHost: box\r\n".encode()
        for framing in (b"Transfer-Encoding: chunked", b"Content-Length: %d" % HUGE):
            assert is_cut(api.dial(), head + framing + b"\r\n\r\n", chunk), path
        for body in ("[" * 60_000, '{"a":' * 12_000, "9" * 60_000):
            assert 300 < api.call(method, path, body, token, {"X-Admin-Key": api.admin_key}).status < 500, (
                path
            )

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(try_route, *zip(*routes, ("POST", "/admin/sign-in"), ("POST", "/me/add"), strict=True)))
    assert is_cut(api.dial(), b"GET /", b"a" * 65536)
    assert is_cut(api.dial(), b"GET / HTTP/1.1\r\n", b"a: b\r\n" * 10_000)
    assert api.get("/healthz", headers={"X": "a" * 20_000}).status in (400, 431)
    with api.dial() as events:
        events.sendall(UPGRADE % token.encode())
        assert b" 101 " in events.recv(100)
        assert is_cut(events, b"\x82\xff" + HUGE.to_bytes(8) + bytes(4), bytes(65536))
    assert box.process.peak_mebibytes() < before + 30


def test_a_frame_sent_before_the_accept_leaves_no_socket_behind(api):
    token = api.device("laptop").token
    with api.dial() as early:
        early.sendall(UPGRADE % token.encode() + b"\x89\x80" + bytes(4))
        with contextlib.suppress(ConnectionError):
            early.recv(1000)
    time.sleep(0.5)
    wait_for(lambda: api.admin("GET", "/v1/admin/stats").data["connected"] == 0)


class Http2:
    def __init__(self, connection):
        config = h2.config.H2Configuration(validate_outbound_headers=False)
        self.socket, self.protocol = connection, h2.connection.H2Connection(config)
        self.protocol.initiate_connection()

    def status(self, method, path, *, end_stream=True):
        """None if the connection ends first."""
        self.stream, status = self.protocol.get_next_available_stream_id(), None
        headers = [(b":method", method), (b":authority", b"box")]
        headers += [(b":scheme", b"http"), (b":path", path)] if path else []
        self.protocol.send_headers(self.stream, headers, end_stream)
        self.socket.sendall(self.protocol.data_to_send())
        with contextlib.suppress(ConnectionError):
            while data := self.socket.recv(65536):
                for event in self.protocol.receive_data(data):
                    if isinstance(event, h2.events.ResponseReceived):
                        status = int(dict(event.headers)[b":status"])
                    elif isinstance(event, h2.events.StreamEnded):
                        return status
        return None


def test_odd_http_2_is_refused_without_a_traceback(api):
    for request in (
        (b"GET", b"/\xc3\xa9"),
        (b"GET", b"/healthz?a=\xff"),
        (b"G\xff", b"/"),
        (b"CONNECT", None),
    ):
        with api.dial() as connection:
            assert Http2(connection).status(*request) is None
    with api.dial() as connection:
        client = Http2(connection)
        assert client.status(b"POST", b"/absent", end_stream=False) == 404
        time.sleep(0.2)
        client.protocol.send_data(client.stream, b"late", end_stream=True)
        assert client.status(b"GET", b"/healthz") == 200
