"""Relays registering with the box, staying in its pool, and leaving it."""

import json
import socket

from tests.lab.api import Api, User
from tests.lab.hosts import wait_for
from tests.lab.leases import EXPIRED, PlainRelay, attached_relay, claims_of, lease_between
from tests.lab.network import BOX4

FORBIDDEN, INVALID, NOT_FOUND = (403, "forbidden"), (400, "invalid_request"), (404, "not_found")
VERIFY = "/v1/relays/register/verify"


def healthy(user):
    """The relays that have registered, by id."""
    return {
        each["relay_id"]: each for each in user.call("GET", "/v1/relays").data["relays"] if not each["own"]
    }


def statuses(box):
    return [each["status"] for each in json.loads(box.run("relay list --json")) if not each["own"]]


def test_a_relay_needs_a_relays_invite_and_its_own_key_and_becomes_no_device(api):
    relay, link, device_link = PlainRelay(api), api.invite("--role relay"), api.invite("--uses 2")
    user = api.device("laptop", device_link)
    assert relay.register().refusal == relay.register(device_link).refusal == FORBIDDEN
    assert relay.register("no invite").refusal == INVALID
    assert User(api).register("nas", link).refusal == FORBIDDEN
    [own] = user.call("GET", "/v1/relays").data["relays"]
    for taken in (user.id, own["relay_id"], "A" * 43, "short"):
        assert relay.begin(link, relay_id=taken).refusal == INVALID

    started, rival = relay.begin(link, region="eu-west", asn=64500), PlainRelay(api)
    rivals_proof, proof = rival.proof(rival.begin(link)), relay.proof(started)
    forged = rival.proof(started) | {"relay_id": relay.id}
    assert api.post(VERIFY, forged).refusal == (401, "invalid_signature")
    assert Api(api.box, source="127.0.0.2").post(VERIFY, proof).refusal == (400, "challenge_expired")
    assert healthy(user) == {}
    answer = api.post(VERIFY, proof)
    assert (answer.status, answer.data["heartbeat_interval_ms"]) == (201, 30_000)
    assert answer.data["heartbeat_url"].startswith(f"https://{BOX4}:")
    assert answer.data["heartbeat_url"].endswith("/v1/relays/heartbeat")
    assert api.post(VERIFY, proof).refusal == (400, "challenge_expired")
    assert api.post(VERIFY, rivals_proof).refusal == FORBIDDEN

    assert healthy(user) == {
        relay.id: {
            "relay_id": relay.id, "status": "healthy", "own": False, "region": "eu-west", "asn": 64500,
            "endpoints": [{"ip": "203.0.113.7", "port": 4000, "proto": "udp"}], "features": ["udp"],
            "capacity": {"max_sessions": 100, "mbps": 1000}, "active_sessions": 0, "reported_failures": 0,
        }
    }  # fmt: skip
    stats = api.admin("GET", "/v1/admin/stats").data
    assert (stats["users"], stats["devices"], stats["members"], stats["relays"]) == (1, 1, 1, 2)
    assert User.begin(relay, "nas", device_link).refusal == INVALID
    assert user.call("POST", "/v1/connect", {"server_id": relay.id}).refusal == FORBIDDEN
    assert api.box.sql("SELECT count(*) FROM satellite WHERE registration LIKE '%invite%'") == "0"


def test_a_relays_token_and_a_devices_open_only_their_own_routes(api):
    link = api.invite("--role relay --uses 2")
    user, relay, other = api.device("laptop"), attached_relay(api, link), attached_relay(api, link)
    for method, path, body in (
        ("POST", "/v1/connect", {"server_id": user.id}),
        ("POST", "/v1/leases/request", {"client_id": relay.id, "server_id": user.id}),
        ("POST", "/v1/leases/renew", {"lease_id": "any"}),
        ("GET", "/v1/leases/pending", None),
        ("GET", "/v1/sessions", None),
        ("POST", "/v1/sessions/any/end", None),
        ("PUT", "/v1/device/endpoints", {"endpoints": []}),
        ("GET", "/v1/network", None),
        ("POST", "/v1/invites", {}),
        ("DELETE", "/v1/device", None),
        ("GET", "/v1/admin/stats", None),
        ("DELETE", f"/v1/relays/{other.id}", None),
    ):
        assert relay.call(method, path, body).refusal == FORBIDDEN, path
        assert api.call(method, path, body).refusal == (401, "unauthorized"), path
    assert user.call("DELETE", f"/v1/relays/{relay.id}").refusal == FORBIDDEN
    assert api.get("/v1/relays").refusal == PlainRelay(api).heartbeat().refusal == (401, "unauthorized")
    impostor = PlainRelay(api)
    impostor.id, impostor.token = user.id, user.token
    assert impostor.heartbeat().refusal == relay.heartbeat(relay_id=other.id).refusal == FORBIDDEN
    with relay.events() as events, impostor.orders() as orders:
        assert (events.status, orders.status) == (403, 403)

    for load in ({"active_sessions": -1}, {"bandwidth_mbps": "fast"}, {"uptime_secs": 1 << 70}):
        assert relay.heartbeat(**load).refusal == INVALID
    refreshed = relay.call("POST", "/v1/auth/refresh").data
    assert (refreshed["scope"], relay.heartbeat().refusal) == (["relay"], (401, "token_revoked"))
    relay.token = refreshed["session_token"]
    assert relay.heartbeat(active_sessions=12, bandwidth_mbps=450, uptime_secs=86400).status == 200
    assert [each["active_sessions"] for each in healthy(user).values()] == [12, 0]

    for ip in (
        "127.0.0.2", "::1", "::", "0.1.2.3", "224.0.0.1", "ff02::1", "255.255.255.255", "169.254.7.7",
        "fe80::1", "2001:db8::1%eth0", "::ffff:127.0.0.2", "relay.example", "203.0.113.7 ", "",
    ):  # fmt: skip
        endpoints = [{"ip": "203.0.113.7", "port": 1}, {"ip": ip, "port": 4000}]
        assert relay.begin(endpoints=endpoints).refusal == INVALID, ip
        assert user.call("PUT", "/v1/device/endpoints", {"endpoints": endpoints}).refusal == INVALID, ip
    good = {"ip": "2001:db8::7", "port": 4000, "proto": "udp"}
    for change in (
        *({"endpoints": [good | each]} for each in ({"port": 0}, {"port": 65536}, {"proto": "tcp"})),
        {"endpoints": []},
        {"endpoints": [good] * 17},
        {"capacity": {"max_sessions": 0, "mbps": 1}},
        {"capacity": {"max_sessions": 1, "mbps": 0}},
        {"region": "eu-west\n"},
        {"features": ["\x1b[2J"]},
    ):
        assert relay.begin(**change).refusal == INVALID, change
    spellings = [good | {"ip": ip} for ip in ("2001:DB8:0::7", "2001:db8::7", "0.0.0.0")]
    assert relay.register(endpoints=spellings).status == 201
    assert healthy(user)[relay.id]["endpoints"] == [good, good | {"ip": "127.0.0.1"}]


def test_bans_and_removal_move_a_relays_sessions_and_outlast_a_restart(api):
    box, link, devices = api.box, api.invite("--role relay --uses 3"), api.invite("--uses 2")
    client, server = api.device("client", devices), api.device("server", devices)
    banned, deleted, kept = (
        attached_relay(api, link, region=each) for each in ("eu-west", "eu-north", "ap-south")
    )

    def leased_relay():
        [pending] = server.call("GET", "/v1/leases/pending").data["leases"]
        return claims_of(pending["server_lease"])["relay_id"]

    lease_between(client, server, region="eu-west")
    assert leased_relay() == banned.id
    with banned.orders() as orders:
        orders.receive()
        ban = api.admin("POST", "/v1/admin/bans", {"target_type": "relay", "target_id": banned.id}).data
        wait_for(lambda: not isinstance(orders.receive(), dict), what="the socket's end")
    assert (leased_relay(), list(healthy(client))) == (deleted.id, [deleted.id, kept.id])
    assert banned.heartbeat().refusal == banned.register().refusal == (403, "relay_banned")

    path = f"/v1/relays/{deleted.id}"
    assert api.admin("DELETE", path).data["status"] == "removed"
    own_id = leased_relay()
    assert own_id not in (banned.id, deleted.id, kept.id)
    assert deleted.heartbeat().refusal == (401, "token_revoked")
    assert deleted.register().refusal == deleted.register(link).refusal == FORBIDDEN
    for other, refusal in (
        (deleted.id, NOT_FOUND),
        (client.id, NOT_FOUND),
        (own_id, INVALID),
        ("x", INVALID),
    ):
        assert api.admin("DELETE", f"/v1/relays/{other}").refusal == refusal

    box.kill()
    box.start()
    assert (statuses(box), healthy(client)) == (["banned", "unhealthy"], {})
    assert client.call("GET", "/v1/sessions").data == {"sessions": []}
    assert lease_between(client, server, region="ap-south").data["offer"]["lease"]["relay_id"] == own_id
    assert kept.heartbeat().status == 200
    assert healthy(client)[kept.id]["region"] == "ap-south"
    assert banned.register().refusal == (403, "relay_banned")
    api.admin("DELETE", f"/v1/admin/bans/{ban['ban_id']}")
    assert banned.register().status == deleted.register(api.invite("--role relay")).status == 201
    assert box.run(f"relay remove {kept.id}") == f"Removed {kept.id}.\n"
    assert list(healthy(client)) == [banned.id, deleted.id]


def test_a_relay_is_told_its_keys_and_sessions_and_loses_them_with_its_socket(api):
    devices = api.invite("--uses 2")
    client, server = api.device("client", devices), api.device("server", devices)
    relay = attached_relay(api, api.invite("--role relay"), features=["udp", "orders"])
    assert healthy(client) == {}

    def lease_keys():
        keys = api.get("/.well-known/beam-keys").body["keys"]
        return [each["public_key"] for each in keys if each["purpose"] == "lease"]

    def latest(leases):
        return {"leases": {leases["session_id"]: leases["lease_id"]}}

    with relay.orders() as older:
        assert older.receive() == {"keys": lease_keys()}
        leases = lease_between(client, server).data
        assert older.receive() == latest(leases)
        with relay.orders() as orders:
            assert orders.receive() == {"keys": lease_keys()} | latest(leases)
            assert not isinstance(older.receive(), dict)
            leases = client.call("POST", "/v1/leases/renew", {"lease_id": leases["lease_id"]}).data
            assert orders.receive() == latest(leases)
            api.box.run("keys rotate lease")
            assert orders.receive() == {"keys": lease_keys()} | latest(leases)
            client.call("POST", f"/v1/sessions/{leases['session_id']}/end")
            assert orders.receive() == {"ended": {leases["session_id"]: EXPIRED}}
            assert lease_between(client, server).data["offer"]["lease"]["relay_id"] == relay.id
    wait_for(lambda: not healthy(client))
    [moved] = server.call("GET", "/v1/leases/pending").data["leases"]
    assert moved["offer"]["lease"]["at_box"]


def test_a_box_whose_relay_port_is_taken_runs_and_has_no_relay_until_one_registers(network):
    box, api = network.box, Api(network.box)
    with box.host.socket(BOX4, socket.SOCK_DGRAM) as squatter:
        squatter.bind((BOX4, 4000))
        box.start()
    status = json.loads(box.host.attempt("beamd status --json").stdout)
    [problem] = status["problems"]
    assert ("UDP port 4000" in problem, status["relay_port"]) == (True, None)
    assert problem in box.host.attempt("beamd status").stdout
    metrics = box.host.run(["curl", "-sH", f"X-Admin-Key: {api.admin_key}", "127.0.0.1:8081/metrics"])
    assert "\nbeamd_relays_healthy 0.0\n" in metrics

    devices = api.invite("--uses 3")
    client, server, third = (api.device(name, devices) for name in ("client", "server", "third"))
    assert lease_between(client, server).refusal == (503, "no_relays_available")
    assert client.call("GET", "/v1/sessions").data == {"sessions": []}
    connected = client.call("POST", "/v1/connect", {"server_id": server.id, "relay": True})
    assert [each["type"] for each in connected.data["candidates"]] == ["direct"]
    assert "Lease-Expires" not in connected.headers

    relay = attached_relay(api, api.invite("--role relay"), capacity={"max_sessions": 1, "mbps": 10})
    assert lease_between(client, server).data["session_id"] == connected.data["session_id"]
    assert lease_between(client, third).refusal == (503, "no_relays_available")
    leases = lease_between(client, server, failed_relay_id=relay.id).data  # full, but of this session
    assert client.call("POST", "/v1/leases/renew", {"lease_id": leases["lease_id"]}).status == 200
    api.admin("DELETE", f"/v1/relays/{relay.id}")
    assert client.call("GET", "/v1/sessions").data == {"sessions": []}
