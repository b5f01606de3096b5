"""Connecting, sessions and leases, and what the box's own relay makes of them."""

import itertools
import json
import time
import uuid

from tests.lab.api import Api, User, unb64
from tests.lab.leases import (
    ACK,
    BANNED,
    CHALLENGE,
    EXPIRED,
    INVALID_SIGNATURE,
    REJECT,
    RENEW,
    WRONG_RELAY,
    RelayPeer,
    attached_relay,
    bound_pair,
    claims_of,
    forward,
    lease_between,
    presentation,
    verified_claims,
)
from tests.lab.network import BOX4

FORBIDDEN, INVALID, NOT_FOUND = (403, "forbidden"), (400, "invalid_request"), (404, "not_found")
RELAY = (BOX4, 4000)


def devices(api, *names):
    invite = api.invite(f"--uses {len(names)}")
    return [api.device(name, invite) for name in names]


def connect(client, server, **more):
    return client.call("POST", "/v1/connect", {"server_id": server.id} | more)


def renew(user, leases):
    return user.call("POST", "/v1/leases/renew", {"lease_id": leases["lease_id"]})


def end(user, session_id):
    return user.call("POST", f"/v1/sessions/{session_id}/end")


def sessions(user):
    return {each["session_id"]: each for each in user.call("GET", "/v1/sessions").data["sessions"]}


def pending(user):
    return user.call("GET", "/v1/leases/pending").data["leases"]


def advertise(user, ip):
    endpoints = [{"ip": ip, "port": 4000, "proto": "udp"}]
    assert user.call("PUT", "/v1/device/endpoints", {"endpoints": endpoints}).data["endpoints"] == endpoints
    return endpoints


def next_offer(events):
    while "offers" not in (update := events.receive()):
        pass
    [offer] = update["offers"]
    return offer


def lease_keys(api):
    return [each for each in api.get("/.well-known/beam-keys").body["keys"] if each["purpose"] == "lease"]


def rejected(reason):
    return REJECT, reason.to_bytes(2)


class Relayed:
    """A session with both ends bound at the box's relay."""

    def __init__(self, network, client, server):
        self.leases, self._numbers = lease_between(client, server).data, itertools.count()
        self.id = self.leases["session_id"]
        self.client, self.server = bound_pair(network.router, RELAY, client, server, self.leases)

    def carries(self):
        self.client.socket.send(datagram := forward(self.id, next(self._numbers)))
        return self.server.receive() == datagram

    def present(self):
        return self.client.ask(presentation(self.leases["client_lease"]))


def test_a_lease_has_the_specs_claims_and_reaches_the_server_by_push_and_by_poll(api):
    client, server, third = devices(api, "client", "server", "third")
    [key], [relay] = lease_keys(api), client.call("GET", "/v1/relays").data["relays"]
    assert "Lease-Expires" not in server.call("GET", "/v1/leases/pending").headers
    with server.events() as events:
        events.receive()
        before = int(time.time())
        answer = lease_between(client, server)
        offer = next_offer(events)
    leases = answer.data
    claims = verified_claims(leases["client_lease"], key["public_key"])
    assert before <= (issued := claims["iat"]) <= time.time()
    assert claims == {
        "iss": "wavry-master", "sub": leases["session_id"], "jti": leases["lease_id"],
        "iat": issued, "nbf": issued, "exp": issued + 300,
        "relay_id": relay["relay_id"], "relay_endpoint": f"{BOX4}:4000", "allowed_ports": [4000],
        "peers": [client.id, server.id], "rate_limit": {"soft_mbps": 50, "hard_mbps": 100},
        "nonce": claims["nonce"], "seq_window": 4096, "role": "client",
    }  # fmt: skip
    assert verified_claims(leases["server_lease"], key["public_key"]) == claims | {"role": "server"}
    assert (len(unb64(claims["nonce"])), uuid.UUID(claims["jti"]).version) == (16, 4)
    assert (offer["role"], offer["peer_id"]) == ("server", client.id)
    assert offer["lease"]["lease"] == leases["server_lease"]

    [waiting] = pending(server)
    assert (waiting["client_id"], waiting["server_lease"]) == (client.id, leases["server_lease"])
    assert (pending(client), pending(third), sessions(third)) == ([], [], {})
    for each in (answer, server.call("GET", "/v1/leases/pending"), client.call("GET", "/v1/sessions")):
        assert each.headers["Lease-Expires"] == str(claims["exp"])
    with server.events() as late:
        assert next_offer(late)["lease"]["lease"] == leases["server_lease"]

    assert lease_between(third, server, client_id=client.id).refusal == FORBIDDEN
    assert lease_between(server, server, client_id=client.id).refusal == FORBIDDEN
    session = {"session_id": leases["session_id"]}
    assert lease_between(third, server, **session).refusal == NOT_FOUND
    for refused in (
        lease_between(client, third, **session),
        lease_between(server, client, **session),
        lease_between(client, client),
        lease_between(client, third, server_id="x"),
        lease_between(client, third, region="eu west"),
        lease_between(client, third, failed_relay_id="A" * 43),
        connect(client, third, failed_relay_id="A" * 43),
        connect(client, client),
        client.call("POST", "/v1/leases/request", {"server_id": third.id}),
        client.call("POST", "/v1/leases/renew", {}),
    ):
        assert refused.refusal == INVALID
    assert (list(sessions(client)), pending(server)[0]["lease_id"]) == ([claims["sub"]], claims["jti"])


def test_the_policy_decides_who_connects_and_who_learns_endpoints(network):
    network.box.policy.write_text('[[allow]]\nsource = "group:staff"\ndestination = "group:servers"\n')
    network.box.start(BEAMD_SERVER_REGISTRATION="open", BEAMD_LIMITS_EXEMPT="127.0.0.1")
    guest = User(api := Api(network.box))
    guest.token = guest.register("guest").data["session_token"]
    staff, server, outsider = (
        api.device(name, api.invite(f"--group {name}")) for name in ("staff", "servers", "outsider")
    )
    staffs, servers = advertise(staff, "192.168.1.5"), advertise(server, "2001:db8::77")
    with server.events() as events:
        events.receive()
        pairs = (outsider, server), (server, staff), (staff, outsider), (staff, guest), (staff, User(api))
        refusals = [ask(*pair) for pair in pairs for ask in (connect, lease_between)]
        assert len({(each.refusal, each.message) for each in refusals}) == 1
        for refused in (refusals[0], connect(guest, server), lease_between(guest, server)):
            assert refused.refusal == FORBIDDEN
        for path in ("/v1/sessions", "/v1/leases/pending"):
            assert guest.call("GET", path).refusal == FORBIDDEN

        answer = connect(staff, server)
        connected, offer = answer.data, next_offer(events)
        assert connected["candidates"] == [{"type": "direct", "priority": 1, "endpoints": servers}]
        assert (connected["server_wavry_id"], answer.headers["Lease-Expires"]) == (server.id, None)
        assert connected["ice_credentials"].keys() == {"ufrag", "pwd"}
        assert (offer["session_id"], offer["endpoints"]) == (connected["session_id"], staffs)
        moved = advertise(staff, "192.168.2.5")
        newer = next_offer(events)
        assert (newer["endpoints"], newer["revision"] > offer["revision"]) == (moved, True)

        [report] = sessions(server).values()
        assert (report["client_id"], report["server_id"], report["status"]) == (
            staff.id,
            server.id,
            "pending",
        )
        assert (sessions(staff), pending(server)) == (sessions(server), [])
        assert end(outsider, report["session_id"]).refusal == end(staff, "no-uuid").refusal == NOT_FOUND
        assert end(staff, report["session_id"].upper()).data["status"] == "ended"
        last = next_offer(events)
        assert (last["ended"], "endpoints" in last, sessions(server)) == (True, False, {})
        assert end(server, report["session_id"]).refusal == NOT_FOUND

    answer = connect(staff, server, relay=True)
    _, candidate = answer.data["candidates"]
    claims = claims_of(candidate.pop("lease"))
    endpoint = {"ip": BOX4, "port": 4000, "proto": "udp"}
    assert candidate == {"type": "relay", "priority": 2, "relay_id": claims["relay_id"], "endpoint": endpoint}
    assert (claims["role"], answer.headers["Lease-Expires"]) == ("client", str(claims["exp"]))
    assert sessions(staff)[claims["sub"]]["status"] == "active"


def test_renewal_and_a_new_lease_key_keep_a_session_going_and_deny_the_old_lease(network, api):
    client, server, third = devices(api, "client", "server", "third")
    relayed, [old_key] = Relayed(network, client, server), lease_keys(api)
    old = relayed.leases
    assert renew(third, old).refusal == NOT_FOUND
    api.box.run("keys rotate lease")
    assert relayed.present()[0] == ACK
    with client.events() as events:
        next_offer(events)
        answer = renew(server, old)
        assert next_offer(events)["lease"]["lease"] == answer.data["client_lease"]
    new_key, retiring = lease_keys(api)
    assert (retiring["public_key"], retiring["status"]) == (old_key["public_key"], "retiring")
    before = verified_claims(old["client_lease"], retiring["public_key"])
    after = verified_claims(answer.data["client_lease"], new_key["public_key"])
    changed = {name for name in before if before[name] != after[name]}
    assert {"jti", "nonce"} <= changed <= {"jti", "nonce", "iat", "nbf", "exp"}
    assert answer.headers["Lease-Expires"] == str(after["exp"])
    assert (renew(client, old).refusal, relayed.present()) == (NOT_FOUND, rejected(EXPIRED))
    assert relayed.carries()
    kind, terms = relayed.client.ask(presentation(answer.data["client_lease"], RENEW))
    assert (kind, int.from_bytes(terms[:8])) == (ACK, after["exp"] * 1000)

    api.box.run(f"keys retire {old_key['kid']}")
    assert relayed.present() == rejected(INVALID_SIGNATURE)
    relayed.client.socket.send(b"noise")
    relayed.client.socket.send(forward(relayed.id, 0))
    relayed.client.socket.send(forward(str(uuid.uuid4()), 0))
    assert relayed.carries()
    text = api.box.host.run(["curl", "-sH", f"X-Admin-Key: {api.admin_key}", "127.0.0.1:8081/metrics"])
    metrics = dict(line.rsplit(" ", 1) for line in text.splitlines())
    dropped = {"malformed": 1, "unbound": 1, "out_of_window": 1, "over_rate": 0, "lease_refused": 2}
    expected = {f'relay_dropped_packets_total{{reason="{why}"}}': count for why, count in dropped.items()} | {
        "relay_forwarded_packets_total": 2,
        "relay_forwarded_bytes_total": 70,
        "relay_sessions": 1,
        "relays_healthy": 1,
        "sessions": 1,
    }
    assert {name: float(metrics[f"beamd_{name}"]) for name in expected} == expected
    assert json.loads(api.box.run("status --json"))["relay_sessions"] == 1


def test_forwarding_has_stopped_by_the_time_that_the_call_which_ends_a_session_returns(network, api):
    client, ender, banned, leaver, denied, kept = devices(api, "client", "a", "b", "c", "d", "kept")
    bystander, policy = Relayed(network, client, kept), '[[allow]]\nsource = "device:client"\n'

    def ban(kind, target):
        assert api.admin("POST", "/v1/admin/bans", {"target_type": kind, "target_id": target}).status == 201

    for server, act, reason in (
        (ender, lambda: end(ender, *sessions(ender)), EXPIRED),
        (banned, lambda: ban("user", banned.id), BANNED),
        (leaver, lambda: leaver.call("DELETE", "/v1/device"), EXPIRED),
        (denied, lambda: api.box.set_policy(policy + 'destination = "device:kept"\n'), EXPIRED),
    ):
        relayed = Relayed(network, client, server)
        assert relayed.carries()
        act()
        assert (relayed.carries(), relayed.present()) == (False, rejected(reason))
        assert (renew(client, relayed.leases).refusal, list(sessions(client))) == (NOT_FOUND, [bystander.id])
        assert server is ender or lease_between(client, server).refusal == FORBIDDEN
        assert bystander.carries()

    ban("relay", claims_of(bystander.leases["client_lease"])["relay_id"])
    assert not bystander.carries()
    assert lease_between(client, kept).refusal == (503, "no_relays_available")


def test_a_reported_failure_moves_the_lease_to_another_relay(network, api):
    client, server = devices(api, "client", "server")
    relayed = Relayed(network, client, server)
    own_id = claims_of(relayed.leases["client_lease"])["relay_id"]
    link = api.invite("--role relay --uses 2")
    far, near = attached_relay(api, link, region="ap-south"), attached_relay(api, link, region="eu-west")

    def relay_of(answer):
        assert answer.data["session_id"] == relayed.id
        return claims_of(answer.data["client_lease"])["relay_id"]

    def failures():
        relays = client.call("GET", "/v1/relays").data["relays"]
        return {each["relay_id"]: each["reported_failures"] for each in relays if each["reported_failures"]}

    assert relay_of(lease_between(client, server, failed_relay_id=near.id)) == own_id
    assert (failures(), relayed.carries()) == ({}, True)
    with server.events() as events:
        next_offer(events)
        moved = lease_between(client, server, failed_relay_id=own_id, region="eu-west")
        assert next_offer(events)["lease"]["lease"] == moved.data["server_lease"]
    assert (relay_of(moved), failures(), relayed.carries()) == (near.id, {own_id: 1}, False)
    assert claims_of(moved.data["client_lease"])["relay_endpoint"] == "203.0.113.7:4000"
    assert relayed.present() == rejected(EXPIRED)
    assert relayed.client.ask(presentation(moved.data["client_lease"])) == rejected(WRONG_RELAY)
    assert relay_of(renew(client, moved.data)) == near.id

    assert relay_of(lease_between(client, server, failed_relay_id=near.id)) == far.id
    back = lease_between(client, server, failed_relay_id=far.id)
    assert relay_of(back) == own_id
    assert RelayPeer(network.router, RELAY, client.key).bind(back.data["client_lease"])[0] == ACK
    assert connect(server, client, failed_relay_id=own_id).data["candidates"][1]["relay_id"] == near.id

    for ask in (connect, lease_between):  # with no session left to bear the report out
        for session_id in sessions(client):
            end(client, session_id)
        answer = ask(client, server, failed_relay_id=near.id, region="eu-west")
        assert answer.data["offer"]["lease"]["relay_id"] != near.id


def test_sessions_are_limited_for_each_pair_and_each_client(api):
    client, *servers = devices(api, *(f"d{number}" for number in range(34)))
    opened = [connect(client, servers[0], relay=True).data["session_id"] for _ in range(10)]
    assert list(sessions(client)) == opened[2:]
    assert client.call("GET", "/v1/relays").data["relays"][0]["active_sessions"] == 8
    assert {connect(client, server).status for server in servers[1:32] for _ in range(8)} == {200}
    for refused in (connect(client, servers[32]), lease_between(client, servers[32])):
        assert (refused.refusal, refused.headers["Retry-After"]) == ((429, "rate_limited"), "10")
    assert connect(client, servers[1]).status == connect(servers[32], client).status == 200
    end(client, opened[-1])
    assert connect(client, servers[32]).status == 200

    one, other = servers[:2]
    first, second = (connect(one, other, tunnel=True).data["session_id"] for _ in range(2))
    assert (first in sessions(other), second in sessions(other)) == (False, True)


def test_the_settings_shape_the_leases_and_the_relay(network):
    network.box.config.write_text(
        "[relay]\nport = 4100\npublic_port = 443\nrequire_proof = false\nmax_sessions = 1\n"
        "lease_seconds = 900\nsoft_mbps = 30\nhard_mbps = 20\n"
    )
    network.box.start()
    client, server, third = devices(Api(network.box), "client", "server", "third")
    claims = claims_of(lease := lease_between(client, server).data["client_lease"])
    assert (claims["exp"] - claims["iat"], claims["relay_endpoint"]) == (900, f"{BOX4}:443")
    assert claims["rate_limit"] == {"soft_mbps": 20, "hard_mbps": 20}
    assert lease_between(client, third).refusal == (503, "no_relays_available")
    assert RelayPeer(network.router, ("2001:db8::1", 4100)).ask(presentation(lease))[0] == ACK

    network.box.config.write_text(network.box.config.read_text().replace("false", "true"))
    network.box.run("reload")
    assert RelayPeer(network.router, (BOX4, 4100)).ask(presentation(lease))[0] == CHALLENGE
