"""Rate limits, proxies, bodies, and the description of the routes."""

import re
from pathlib import Path

import jsonschema

from tests.lab.api import Api, User
from tests.lab.network import BOX4, BOX6, ROUTER4


def refusals(api, count, headers=None):
    """Of that many tries with a wrong admin key, how many were turned away unheard."""
    headers = {"X-Admin-Key": "wrong"} | (headers or {})
    return sum(api.get("/v1/admin/stats", headers=headers).status == 429 for _ in range(count))


def test_an_address_is_limited_as_its_ipv6_subnet_and_told_how_long(network):
    network.box.start(BEAMD_SERVER_PLAIN_LISTEN="8081")
    network.router.add_addresses("lo", "2001:db8:7::8", "2001:db8:8::8")
    first, neighbour, stranger = (
        Api(network.box, network.router, (BOX6, 8081), source)
        for source in ("2001:db8:7::7", "2001:db8:7::8", "2001:db8:8::8")
    )
    assert refusals(first, 11) == 1
    locked_out = neighbour.admin("GET", "/v1/admin/stats")
    assert locked_out.refusal == (429, "rate_limited")
    assert (
        1
        <= int(locked_out.headers["Retry-After"])
        == locked_out.body["error"]["details"]["retry_after"]
        <= 30
    )
    assert stranger.admin("GET", "/v1/admin/stats").status == 200

    nobody = User(stranger)
    statuses = [nobody.login().status for _ in range(100)]
    assert (set(statuses[:60]), 429 in statuses) == ({404}, True)
    assert any(first.get("/absent").status == 429 for _ in range(3000))


def test_an_identity_is_limited_from_whatever_address(box):
    user, other = (Api(box).device(name) for name in ("laptop", "nas"))
    statuses = [Api(box, source=f"127.0.0.{n + 2}").get("/v1/network", user.token).status for n in range(45)]
    assert (set(statuses[:30]), 429 in statuses) == ({200}, True)
    assert other.call("GET", "/v1/network").status == 200
    assert user.call("POST", "/v1/auth/logout").status == 200


def test_forwarding_headers_count_only_from_trusted_proxies(network):
    network.box.start(
        BEAMD_SERVER_PLAIN_LISTEN="8081",
        BEAMD_SERVER_TRUSTED_PROXIES=ROUTER4,
        BEAMD_LIMITS_EXEMPT="192.0.2.99",
    )
    direct, proxy = Api(network.box), Api(network.box, network.router, (BOX4, 8081))
    assert refusals(direct, 11, {"X-Forwarded-For": "192.0.2.99", "Remote-Addr": "192.0.2.99"}) == 1
    assert refusals(proxy, 11, {"X-Forwarded-For": "192.0.2.99, 192.0.2.1"}) == 1
    assert refusals(proxy, 1, {"X-Forwarded-For": f"192.0.2.1:5000, {ROUTER4}"}) == 1
    assert refusals(proxy, 1, {"X-Forwarded-For": "192.0.2.2"}) == 0
    assert refusals(proxy, 20, {"X-Forwarded-For": "192.0.2.99"}) == 0


def test_bodies_are_bounded_in_size_depth_and_time(api):
    with api.dial() as slow:
        slow.sendall(b"POST /v1/auth/login HTTP/1.1\r\nHost: box\r\nContent-Length: 9\r\n\r\n{")
        start = b'{"wavry_id": "%s", "more": ' % User(api).id.encode()
        for body, status, cause in (
            (start + b"[" * 15 + b"]" * 15 + b"}", 404, "not registered"),
            (start + b'"' + b'[\\"' * 999 + b'"}', 404, "not registered"),
            (start + b"[" * 16 + b"]" * 16 + b"}", 400, "more than 16 deep"),
            (b"[" * 60_000, 400, "more than 16 deep"),
            (start + b'"' + b"a" * 70_000 + b'"}', 413, "over 64 KiB"),
            (iter([b" " * 40_000] * 2), 413, "over 64 KiB"),
            (b'{"wavry_id": "\xff"}', 400, "not JSON"),
            (b'{"wavry_id": "\\ud800"}', 400, "not JSON"),
            (b"", 400, "not JSON"),
            (b"{}", 400, "missing required field `wavry_id`"),
        ):
            answer = api.post("/v1/auth/login", body)
            assert (answer.status, cause in answer.message) == (status, True), answer.message
        assert api.get("/v1/absent").refusal == (404, "not_found")
        assert api.get("/v1/auth/login").refusal == (405, "invalid_request")
        assert b" 408 " in slow.recv(100)


def test_a_malformed_target_host_or_upgrade_is_a_400(api):
    upgrade = (
        b"\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: a"
    )
    for target, host, status in (
        (b"/healthz", b"[::1]:8081", 200),
        (b"/healthz", b"xn--bcher-kva.example.", 200),
        (b"http://box/healthz", b"box", 200),
        (b"/healthz", b"a..b", 400),
        (b"/healthz", b"xn--a", 400),
        (b"/healthz", b"\xff", 400),
        (b"http://[/", b"box", 400),
        (b"?a", b"box", 400),
        (b"/v1/network/events", b"a..b" + upgrade, 400),
        (b"/v1/network/events", b"box" + upgrade + b"\r\nSec-WebSocket-Protocol: \xff", 401),
    ):
        with api.dial() as connection:
            connection.sendall(b"GET %s HTTP/1.1\r\nHost: %s\r\n\r\n" % (target, host))
            assert int(connection.recv(100).split()[1]) == status, (target, host)


def test_every_route_is_described_documented_and_refuses_those_without_its_credential(api):
    description, user = api.get("/openapi.json").body, api.device("laptop")
    manual = (Path(__file__).parents[2] / "docs/api.md").read_text()
    routes = {
        (method.upper(), path): operation
        for path, methods in description["paths"].items()
        for method, operation in methods.items()
    }
    assert set(re.findall(r"^\| `([A-Z]+) (\S+)`", manual, re.M)) == routes.keys()
    for (method, path), operation in routes.items():
        if operation["security"] and "101" not in operation["responses"]:
            for token in (None, "v4.local.AAAA"):
                assert (
                    api.call(method, path, {} if "requestBody" in operation else None, token).status == 401
                ), path
        if {"admin_key": []} in operation["security"] and path != "/v1/epoch":  # which any session may read
            assert user.call(method, path, {} if "requestBody" in operation else None).status in (401, 403), (
                path
            )

    for method, path, answer in (
        ("GET", "/v1/network", user.call("GET", "/v1/network")),
        ("GET", "/v1/invites", api.get("/v1/invites")),
        ("POST", "/v1/auth/login/verify", user.login()),
        ("GET", "/.well-known/beam-keys", api.get("/.well-known/beam-keys")),
        ("GET", "/v1/admin/stats", api.admin("GET", "/v1/admin/stats")),
    ):
        responses = routes[method, path]["responses"]
        schema = responses.get(str(answer.status), responses["default"])["content"]["application/json"][
            "schema"
        ]
        jsonschema.validate(answer.body, schema | {"components": description["components"]})
