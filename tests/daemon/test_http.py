"""The HTTP routes, their credentials and their limits."""

import contextlib
import socket
import ssl
import time

from prometheus_client.parser import text_string_to_metric_families

from tests.lab.hosts import wait_for
from tests.lab.network import BOX4, BOX6

PLAIN = "http://127.0.0.1:8081"


def get(host, url, *options):
    body, _, status = host.run(["curl", "-sS", "-w", "\n%{http_code}", *options, url]).rpartition("\n")
    return int(status), body


def test_health_is_public_over_tls_and_plain_http_stays_on_loopback(network, box):
    pinned = ("--cacert", box.state / "tls.pem")
    assert get(network.router, f"https://{BOX4}:8443/healthz", *pinned) == (200, '{"status":"ok"}\n')
    assert get(box.host, f"{PLAIN}/healthz", "--http2-prior-knowledge")[0] == 200
    assert get(network.router, f"https://[{BOX6}]:8443/readyz", "--insecure")[0] == 200
    assert get(box.host, f"{PLAIN}/readyz")[0] == 200
    assert get(box.host, f"{PLAIN}/absent")[0] == 404
    assert get(box.host, f"{PLAIN}/healthz", "-XPOST")[0] == 405
    assert network.router.attempt(f"curl http://{BOX4}:8081/healthz").returncode == 7


def test_readiness_fails_while_the_host_cannot_be_made_right(network):
    box = network.box
    box.host.write("bin/nft", '#!/bin/sh\n[ ! -e /run/broken ] && exec /usr/sbin/nft "$@"').chmod(0o755)
    box.start()
    box.host.path("/run/broken").touch()
    box.host.run("/usr/sbin/nft flush ruleset")
    wait_for(lambda: get(box.host, f"{PLAIN}/readyz")[0] == 503)
    assert get(box.host, f"{PLAIN}/healthz")[0] == 200
    box.host.path("/run/broken").unlink()
    wait_for(lambda: get(box.host, f"{PLAIN}/readyz")[0] == 200)
    assert box.process.log.count("nft refused") == 1


def test_metrics_need_the_admin_key_or_the_token(network, box):
    network.join("phone")
    key, token = ((box.state / name).read_text().strip() for name in ("admin.key", "metrics.token"))
    for header, status in (
        (f"X-Admin-Key: {key}", 200),
        (f"Authorization: Bearer {key}", 200),
        (f"Authorization: bearer {token}", 200),
        (f"X-Admin-Key: {token}", 401),
        (f"Authorization: Basic {token}", 401),
        (f"Authorization: Bearer {token[:-1]}", 401),
        ("X-Admin-Key: schlüssel", 401),
        ("X-Admin-Key;", 401),
        ("X-Forwarded-For: 127.0.0.1", 401),
    ):
        assert get(box.host, f"{PLAIN}/metrics", "-H", header)[0] == status, header

    text = get(box.host, f"{PLAIN}/metrics", "--oauth2-bearer", token)[1]
    values = {
        each.name: each.value for family in text_string_to_metric_families(text) for each in family.samples
    }
    assert (
        values["beamd_devices"]
        == values["beamd_devices_online"]
        == values["beamd_wireguard_handshakes_total"]
        == 1
    )
    assert values["beamd_wireguard_received_bytes_total"] > 148
    assert "phone" not in text
    assert key not in box.process.log
    assert token not in box.process.log


def test_a_configured_admin_key_replaces_the_made_one(box):
    made = (box.state / "admin.key").read_text().strip()
    box.stop()
    box.start(ADMIN_API_KEY="k" * 32)
    assert [
        get(box.host, f"{PLAIN}/metrics", "-H", f"X-Admin-Key: {key}")[0] for key in ("k" * 32, made)
    ] == [200, 401]


def dial(host, address, port):
    connection = host.socket(address, seconds=5)
    connection.connect((address, port))
    return connection


def test_nonsense_ends_only_its_own_connection(box):
    for port in (8081, 8443):
        for nonsense in (
            b"\x16\3\1\0\1\0",
            b"GET /\xff HTTP/1.1\r\n\r\n",
            b"GET / HTTP/1.1\r\nA: " + b"a" * 20_000,
            b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + b"\xff" * 50,
        ):
            with dial(box.host, "127.0.0.1", port) as connection, contextlib.suppress(ConnectionError):
                connection.sendall(nonsense)
                connection.shutdown(socket.SHUT_WR)
                assert b" 200 " not in connection.recv(100)
    assert get(box.host, f"{PLAIN}/healthz")[0] == 200


def test_strangers_cannot_flood_the_log(network, box):
    for _ in range(30):
        with dial(box.host, "127.0.0.1", 8081) as connection, contextlib.suppress(ConnectionError):
            connection.sendall(b"GET / HTTP/1.1\r\nHost: a\r\nUpgrade: h2c\r\nHTTP2-Settings: !!!a\r\n\r\n")
            while connection.recv(1000):
                pass
    assert get(box.host, f"{PLAIN}/healthz")[0] == 200
    assert box.process.log.count(" ERROR ") <= 2
    box.process.log_path.write_text("")  # any tracebacks here are Hypercorn's, and expected


def test_one_address_cannot_take_every_connection(network, box):
    other = network.client("other").host
    with contextlib.ExitStack() as stack:
        for _ in range(64):
            stack.enter_context(dial(network.router, BOX4, 8443))
        assert stack.enter_context(dial(network.router, BOX4, 8443)).recv(1) == b""
        assert get(other, f"https://{BOX4}:8443/healthz", "--insecure")[0] == 200
    wait_for(lambda: network.router.attempt(f"curl -k https://{BOX4}:8443/healthz").returncode == 0)


def test_sigterm_ends_the_daemon_within_five_seconds_whatever_its_clients_do(network, box):
    own, token = box.addresses()[0], (box.state / "metrics.token").read_text().strip()
    box.host.run(["sysctl", "-q", "net.ipv4.tcp_wmem=4096 4096 4096", "net.ipv4.tcp_rmem=4096 4096 4096"])
    tls = ssl.create_default_context(cafile=box.state / "tls.pem")
    request = f"GET /metrics HTTP/1.1\r\nHost: box\r\nAuthorization: Bearer {token}\r\n\r\n".encode()
    with contextlib.ExitStack() as stack:
        for address, port in (("127.0.0.1", 8081), ("127.0.0.1", 8443), (own, 53)):
            stack.enter_context(dial(box.host, address, port)).send(b"\1")
        for path in (box.state / "admin.sock", box.host.path("/run/wireguard/beam0.sock")):
            stack.enter_context(socket.socket(socket.AF_UNIX)).connect(str(path))
        secure = tls.wrap_socket(dial(box.host, "127.0.0.1", 8443), server_hostname="localhost")
        for deaf in (dial(box.host, "127.0.0.1", 8081), secure):
            stack.enter_context(deaf).sendall(request * 20)
        wait_for(
            lambda: box.host.run("ss -Htno state established").count("persist") >= 2, what="stalled writes"
        )
        started = time.monotonic()
        box.stop()
        assert time.monotonic() - started < 5
